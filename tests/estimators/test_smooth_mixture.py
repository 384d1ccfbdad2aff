"""SmoothMixture recovers known shapes, respects what it is told, and says when it falls short."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import rcgrid as rc
from comparisons.hard_designs import DESIGNS
from rcgrid import simulation as sim
from rcgrid.estimators.bayesian import smooth_mixture
from rcgrid.numerics.threads import single_thread
from tests.cases import MODEL, choices, long, slow_log_likelihoods

pytestmark = pytest.mark.slow

KNOWN = rc.SmoothMixture(box={"x": (-5.0, 5.0)}, fixed={"z": 0.7})


@pytest.fixture(scope="module")
def table():
    return choices(200, 6)


@pytest.fixture(scope="module")
def fit(table):
    return rc.SmoothMixture().fit(MODEL, long(table))


def test_it_finds_two_groups_where_a_normal_has_its_peak_between_them(fit):
    # Half of the people lie within 0.3 or so of -1.5, and half of 1.
    below_gap, above_gap = fit.distribution.cdf({"x": [-0.6, 0.1]})
    assert below_gap == pytest.approx(0.5, abs=0.1)
    assert above_gap - below_gap < 0.08  # a normal would put 0.21 there
    assert fit.fixed["z"] == pytest.approx(0.7, abs=0.12)


def test_it_is_an_ordinary_fit_with_posterior_draws(fit, table):
    distribution = fit.distribution
    assert fit.converged
    assert fit.draw_kind == "posterior"
    means = distribution.mean(draws=True)
    assert means.shape == (4, 200, 1)
    assert float(means.mean()) == pytest.approx(distribution.mean()["x"])
    # Seeing 200 people's tastes without noise would leave a standard error of 1.29 / sqrt(200).
    assert 0.08 < float(means.std()) < 0.16
    likelihoods = np.exp(slow_log_likelihoods(table, distribution.points, fit.fixed))
    assert fit.log_likelihood == pytest.approx(np.log(likelihoods @ distribution.weights).sum())
    assert fit.to_datatree()["sample_stats"]["acceptance_rate"].shape == (4, 200)


def test_its_draws_meet_the_bar_by_arvizs_own_measure(fit):
    import arviz as az

    names = ["coefficient_mean", "coefficient_sd", "fixed"]
    found = az.summary(fit.to_datatree(), var_names=names, round_to="none")
    assert found.r_hat.max() <= 1.01
    assert found.ess_bulk.min() >= 400


def test_a_fixed_coefficient_is_sampled_unless_it_is_asked_to_be_frozen(fit, table):
    # Much the same as the normal's error, since the data say much of it under any shape.
    normal = rc.NormalMixedLogit().fit(MODEL, long(table)).parameters.loc["z"]
    assert float(fit.fixed_draws().std()) == pytest.approx(normal.std_error, rel=0.15)
    frozen = rc.SmoothMixture(fixed="two_step").fit(MODEL, long(table))
    assert frozen.fixed["z"] == normal.estimate
    assert frozen.summary().table.loc["z", "std_error"] == pytest.approx(normal.std_error)


def test_intervals_hold_the_mean_of_a_population_with_a_distant_minority():
    # Intervals that cover 85% of the time pass 19 times in 20, and those that cover 28% once.
    design, hits = DESIGNS["minority of 10%"], 0
    for seed in range(6):
        with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
            fit = rc.SmoothMixture().fit(design.model, design.simulate(seed))
        low, high = np.quantile(fit.wtp("time", price="price").mean(draws=True), [0.05, 0.95])
        hits += low < design.truths["wtp"] < high
    assert hits >= 4


def test_every_chain_moves_where_choices_are_nearly_certain_and_the_first_step_is_far_off():
    rng = np.random.default_rng(0)
    person, alt = np.indices((500, 3)).reshape(2, -1)
    table = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "z"])
    tastes = rng.choice([-1.0, 6.0], 500, p=[0.7, 0.3])[person]
    utility = (tastes * table.x + 7 * table.z + rng.gumbel(size=1500)).to_numpy().reshape(-1, 3)
    chosen = np.repeat(utility.argmax(axis=1), 3) == alt
    data = long(table.assign(person=person, case=person, alt=alt, chosen=chosen))
    with pytest.warns(rc.ConvergenceWarning):  # Chains this short are not run again.
        fit = rc.SmoothMixture(first_step=rc.MultinomialLogit(), draws=50).fit(MODEL, data)
    assert fit.sample_stats["acceptance_rate"].mean("draw").min() > 0.1
    assert fit.fixed["z"] == pytest.approx(7.0, abs=3 * float(fit.fixed_draws().std()))


def test_it_beats_the_elastic_net_on_a_truth_that_is_not_a_few_normals():
    study = sim.run_study(
        sim.benchmark("heavy_tailed"),
        lambda e: {"smooth": rc.SmoothMixture(box=e.box), "net": rc.ElasticNet(grid=e.grid)},
        replications=2,
        workers=1,
    )
    errors = study["estimate"].sel(metric="rmise")
    assert errors.sel(estimator="smooth") < 0.75 * errors.sel(estimator="net")


def test_the_seed_settles_the_draws_whatever_the_number_of_threads(monkeypatch):
    data = long(choices(2000))  # several chunks
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    first = KNOWN.fit(MODEL, data).distribution.mean(draws=True)
    with single_thread():
        again = KNOWN.fit(MODEL, data).distribution.mean(draws=True)
    other = replace(KNOWN, seed=1).fit(MODEL, data).distribution.mean(draws=True)
    assert first.equals(again)
    assert not first.equals(other)
    assert float(other.mean()) == pytest.approx(float(first.mean()), abs=0.4 * float(first.std()))


def test_rescaling_a_column_rescales_its_coefficient_and_nothing_else(fit, table):
    data, frozen = long(table.assign(x=3e4 * table.x, z=table.z / 700)), replace(KNOWN, box=None)
    plain = frozen.fit(MODEL, long(table)).distribution
    scaled = replace(frozen, fixed={"z": 0.7 * 700}).fit(MODEL, data).distribution
    np.testing.assert_allclose(3e4 * scaled.points, plain.points, atol=1e-6)
    np.testing.assert_allclose(scaled.weights, plain.weights, atol=1e-6)
    # Sampled fixed coefficients bring rounding that sends the chains another way. With 400
    # effective draws in each, the difference of two means has a deviation of 0.07 of the draws'.
    found, expected = rc.SmoothMixture().fit(MODEL, data).fixed_draws() / 700, fit.fixed_draws()
    assert float(found.mean()) == pytest.approx(fit.fixed["z"], abs=0.25 * float(expected.std()))
    assert float(found.std()) == pytest.approx(float(expected.std()), rel=0.15)


def test_a_sampling_weight_counts_like_copies_of_the_person():
    table = choices(200, 6, tastes=np.repeat([-1.5, 1.0], 100))
    table["w"] = np.select([table.person < 20, table.person < 100], [0.0, 1.0], 3.0)
    below = KNOWN.fit(MODEL, long(table, weight="w")).distribution.cdf({"x": [-0.25]})
    assert below[0] == pytest.approx(80 / 380, abs=0.05)


def test_long_panels_give_back_the_peoples_own_tastes():
    tastes = np.random.default_rng(2).lognormal(0.0, 0.5, 30)
    distribution = KNOWN.fit(MODEL, long(choices(30, 1200, tastes=tastes))).distribution
    assert distribution.mean()["x"] == pytest.approx(tastes.mean(), abs=0.06)
    assert distribution.sd()["x"] == pytest.approx(tastes.std(), rel=0.2)


def test_a_box_hundreds_of_times_too_wide_does_no_harm(table):
    near = KNOWN.fit(MODEL, long(table)).distribution
    wide = replace(KNOWN, box={"x": (-900.0, 1500.0)}).fit(MODEL, long(table)).distribution
    knots = {"x": np.linspace(-3.0, 3.0, 13)}
    np.testing.assert_allclose(wide.cdf(knots), near.cdf(knots), atol=0.03)


def test_weight_at_the_edge_of_a_box_is_reported_but_not_at_a_limit(table):
    with pytest.warns(rc.RcgridWarning, match="upper edge of the box for 'x'"):
        boxed = replace(KNOWN, box={"x": (-5.0, 0.0)}).fit(MODEL, long(table))
    limited = replace(KNOWN, box=None, limits={"x": (None, 0.0)}).fit(MODEL, long(table))
    for each in (boxed, limited):
        assert each.converged
        assert each.distribution.points["x"].max() <= 0.0


def test_a_users_kernel_gives_the_same_fit_as_the_logit(table):
    model = replace(MODEL, kernel=lambda x, coefficients: softmax(x @ coefficients.T, axis=1))
    own, built_in = (KNOWN.fit(each, long(table)).distribution for each in (model, MODEL))
    knots = {"x": np.linspace(-3.0, 3.0, 13)}
    np.testing.assert_allclose(own.cdf(knots), built_in.cdf(knots), atol=0.02)


def test_update_takes_fixed_coefficients_that_assume_no_shape(table):
    fit = rc.SmoothMixture(fixed="update").fit(MODEL, long(table))
    expected = rc.GridLikelihood(fixed="update").fit(MODEL, long(table))
    pd.testing.assert_series_equal(fit.fixed, expected.fixed)


def test_it_learns_a_correlation_that_the_first_step_lacks_among_four_coefficients():
    names, rng = list("abcd"), np.random.default_rng(0)
    person, case, alt = np.indices((100, 12, 3)).reshape(3, -1)
    table = pd.DataFrame(rng.normal(size=(len(alt), 4)), columns=names)
    sets = long(table.assign(person=person, case=case, alt=alt), choice=None)
    model = rc.Model(random=names)
    tastes = sim.Normal(dict.fromkeys(names, 0.5), 1.0, 0.7).sample(100)
    data = sim.simulate_choices(model, sets, tastes, seed=1)
    with pytest.warns(rc.ConvergenceWarning):  # Short chains serve for a posterior mean.
        fit = rc.SmoothMixture(first_step=rc.MultinomialLogit(), draws=60).fit(model, data)
    found = fit.distribution
    np.testing.assert_allclose(found.mean(), tastes.mean(), atol=0.25)
    np.testing.assert_allclose(found.cov(), tastes.cov(), atol=0.5)
    assert found.cov().to_numpy().min() > 0.3


def test_chains_that_are_too_short_say_so(table):
    with pytest.warns(rc.ConvergenceWarning, match="did not converge.*draws=1000"):
        assert not replace(KNOWN, draws=10).fit(MODEL, long(table)).converged


def test_a_failed_first_step_counts_only_if_it_gives_fixed_coefficients(table):
    hurried = rc.SmoothMixture(first_step=rc.NormalMixedLogit(max_iterations=1, nodes=61))
    data = long(table[table.person < 50])
    with pytest.warns(rc.ConvergenceWarning, match="In the first step"):
        assert not hurried.fit(MODEL, data).converged
    assert replace(hurried, fixed={"z": 0.7}).fit(MODEL, data).converged


def test_a_column_that_predicts_every_choice_is_reported():
    data = long(choices(30, tastes=np.full(30, 1e6)))
    with pytest.warns(rc.ConvergenceWarning) as caught:
        rc.SmoothMixture(first_step=rc.MultinomialLogit()).fit(rc.Model(random=["x"]), data)
    assert any("Perfect separation" in str(each.message) for each in caught)


def test_pilots_that_have_not_found_the_mass_say_so(table, monkeypatch):
    monkeypatch.setattr(smooth_mixture, "_MOST_PILOTS", 1)
    with pytest.warns(rc.ConvergenceWarning) as caught:
        fit = replace(KNOWN, box={"x": (-60.0, 60.0)}).fit(MODEL, long(table))
    assert "still moving" in str(caught[0].message)
    assert not fit.converged


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"box": {"x": (1, -1)}}, "the lower first"),
        ({"box": (-1, 1)}, "Give a range for each"),
        ({"box": {"y": (-1, 1)}}, r"random coefficients are \['x'\]"),
        ({"box": {"x": (-1, 1)}, "limits": {"x": (None, 0)}}, "not both"),
        ({"limits": {"z": (None, 0)}}, "not a random coefficient"),
        ({"fixed": "both"}, "fixed must be"),
        ({"fixed": {}}, "no finite value for 'z'"),
        ({"first_step": rc.NormalMixedLogit}, "Call it"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "GB of memory"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_settings_are_refused_with_their_remedy(settings, message, table):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.SmoothMixture(**settings).fit(MODEL, long(table))


def test_a_model_without_random_coefficients_is_refused(table):
    with pytest.raises(rc.SpecificationError, match="MultinomialLogit"):
        rc.SmoothMixture().fit(rc.Model(fixed=["x", "z"]), long(table))
