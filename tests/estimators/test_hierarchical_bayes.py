"""``HierarchicalBayes`` from the outside: what it recovers, what it ignores and what it refuses."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax

import rcgrid as rc
from rcgrid.numerics.threads import single_thread
from rcgrid.study.sections import read_estimator
from tests.reference import reference_table

pytestmark = pytest.mark.slow

MODEL = rc.Model(random=["a", "b"], fixed=["c"])
SHORT = rc.HierarchicalBayes(components=2, draws=10, tune=10, chains=2)
short_runs = pytest.mark.filterwarnings("ignore::rcgrid.ConvergenceWarning")


def table_of(tastes, n_cases, seed=0):
    """Choices among three alternatives, by people with these (n_people, 3) coefficients."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(len(tastes)), n_cases)
    x = rng.normal(size=(len(person), 3, 3))
    best = (np.einsum("cjk,ck->cj", x, tastes[person]) + rng.gumbel(size=x.shape[:2])).argmax(1)
    return pd.DataFrame(x.reshape(-1, 3), columns=["a", "b", "c"]).assign(
        person=person.repeat(3),
        case=np.arange(len(person)).repeat(3),
        alt=np.tile(np.arange(3), len(person)),
        choice=(best[:, None] == np.arange(3)).ravel().astype(int),
        age=(20.0 + person % 5 * 10).repeat(3),
    )


def data_of(table, **options):
    return rc.ChoiceData.from_long(
        table, case="case", alternative="alt", choice="choice", person="person", **options
    )


def normal_table(n_people, n_cases):
    rng = np.random.default_rng(1)
    return table_of(rng.normal([1.0, -1.0, 0.5], [0.8, 0.5, 0.0], (n_people, 3)), n_cases)


def draws_of(fit):
    """(chain, draw, quantity) The means, the deviations and the fixed coefficients."""
    tastes = fit.distribution
    return np.dstack([tastes.mean(draws=True), tastes.sd(draws=True), fit.fixed_draws()])


def assert_same_posterior(ours, theirs):
    """Quartiles of (chain, draw, quantity) draws agree within four Monte Carlo errors."""
    for one, other in zip(np.moveaxis(ours, 2, 0), np.moveaxis(theirs, 2, 0), strict=True):
        for cut in np.quantile(np.append(one, other), [0.25, 0.5, 0.75]):
            below = [(each < cut).astype(float) for each in (one, other)]
            error = np.hypot(*(float(az.mcse(each)) for each in below))
            assert error < 0.04
            assert abs(below[0].mean() - below[1].mean()) < 4 * error


def test_the_defaults_converge_on_two_segments_that_no_normal_can_follow():
    rng = np.random.default_rng(2)
    centres = np.where(rng.random((400, 1)) < 0.3, [2.0, 1.0, 0.5], [-1.0, -1.0, 0.5])
    tastes = rng.normal(centres, [0.3, 0.3, 0.0])
    fit = rc.HierarchicalBayes().fit(MODEL, data_of(table_of(tastes, 10)))
    assert fit.diagnostics.r_hat <= 1.01
    assert fit.diagnostics.effective_size >= 400
    levels = np.linspace(0.05, 0.95, 19)
    found = fit.distribution.quantile(levels)["a"].to_numpy()
    normal = stats.norm.ppf(levels, tastes[:, 0].mean(), tastes[:, 0].std())
    errors = [
        np.linalg.norm(stats.ecdf(tastes[:, 0]).cdf.evaluate(x) - levels) for x in (found, normal)
    ]
    assert errors[0] < 0.7 * errors[1]
    assert fit.fixed["c"] == pytest.approx(0.5, abs=0.08)


@short_runs
def test_a_fit_is_saved_scored_by_person_and_compared(tmp_path):
    data = data_of(normal_table(40, 6))
    fit = replace(SHORT, draws=50).fit(MODEL, data)
    fit.save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    assert np.array_equal(loaded.predict(data, draws=True), fit.predict(data, draws=True))
    with pytest.warns(UserWarning, match="Pareto"):
        assert az.loo(fit.to_datatree(data), pointwise=True).elpd_i.size == 40
    with pytest.warns(rc.RcgridWarning, match="did not converge"):
        comparison = rc.compare(MODEL, data, {"hb": SHORT}, hold_out=2)
    assert comparison.fits["hb"].estimator == "HierarchicalBayes"


def test_nuts_on_the_pymc_model_finds_the_same_posterior():
    import pymc as pm

    shapes = {"b": "negative_lognormal"}
    estimator = rc.HierarchicalBayes(components=2, heavy_tails=True, distributions=shapes)
    table = normal_table(30, 6)
    table = table[(table.case % 4 > 0) | (table.alt > 0) | (table.choice == 1)]
    table = table[(table.case % 5 > 0) | (table.alt < 2)]
    model, data = replace(MODEL, traits={"b": ["age"]}), data_of(table, outside_good=True)
    with estimator.pymc_model(model, data):
        tree = pm.sample(
            600,
            tune=250,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    theirs = np.concatenate([tree["posterior"][name] for name in ("mean", "sd", "fixed")], axis=2)
    average = replace(estimator, thin=8).fit(model, data).core.tastes.unshifted
    ours = np.hstack([average.means(True), average.deviations(True), average.draws.fixed])
    assert_same_posterior(ours.reshape(4, 500, -1), theirs)


def test_the_pymc_model_adds_an_offset_to_utility():
    import pymc as pm

    table = normal_table(5, 4)
    built = SHORT.pymc_model(replace(MODEL, offset="a / 2"), data_of(table))
    wanted = [built[name] for name in ("choice", "individual", "fixed")]
    logs, tastes, fixed = pm.draw(wanted, random_seed=0, mode="FAST_COMPILE")
    utility = (table[["a", "b"]] * tastes[table.person]).sum(axis=1) + fixed * table.c + table.a / 2
    expected = log_softmax(utility.to_numpy().reshape(-1, 3), axis=1).ravel() @ table.choice
    assert logs.sum() == pytest.approx(expected)


def test_weights_give_nearly_the_posterior_of_the_weighted_likelihood():
    table = normal_table(200, 8)
    # Those who like `a` count for more, so that ignoring the weights would show.
    liking = (table.a * table.choice).groupby(table.person).transform("mean")
    data = data_of(table.assign(w=np.exp(0.6 * stats.zscore(liking))), weight="w")
    ours = draws_of(rc.HierarchicalBayes(components=1).fit(MODEL, data)).reshape(-1, 5)
    best = rc.NormalMixedLogit(correlated=True).fit(MODEL, data)
    estimate = np.concatenate([best.distribution.mean(), best.distribution.sd(), best.fixed])
    assert np.all(np.abs(ours.mean(axis=0) - estimate) < 0.5 * ours.std(axis=0))


@short_runs
def test_people_of_weight_zero_are_absent():
    table = normal_table(40, 4)
    weighted = data_of(table.assign(w=(table.person >= 10) * 1.0), weight="w")
    expected = draws_of(SHORT.fit(MODEL, data_of(table[table.person >= 10])))
    assert draws_of(SHORT.fit(MODEL, weighted)) == pytest.approx(expected, rel=1e-3)


@short_runs
def test_units_of_columns_and_traits_rescale_the_draws_and_nothing_else():
    table, model = normal_table(40, 4), replace(MODEL, traits=["age"])
    estimator = replace(SHORT, distributions={"b": "negative_lognormal"})
    other = table.assign(a=table.a * 1024, b=table.b / 64, c=table.c * 8, age=table.age * 4)
    before, after = (draws_of(estimator.fit(model, data_of(each))) for each in (table, other))
    assert after * [1024, 1 / 64, 1024, 1 / 64, 8, 4096, 4] == pytest.approx(before, rel=1e-6)


def test_shifts_of_a_normal_and_of_a_lognormal_coefficient_are_recovered():
    rng, age = np.random.default_rng(3), np.arange(300) % 5 * 10 - 20.0
    a, b = rng.normal(1 + 0.04 * age, 0.5), -rng.lognormal(-0.02 * age, 0.4)
    data = data_of(table_of(np.column_stack([a, b, np.full(300, 0.5)]), 8))
    estimator = rc.HierarchicalBayes(components=1, distributions={"b": "negative_lognormal"})
    fit = estimator.fit(replace(MODEL, traits=["age"]), data)
    shifts = draws_of(fit).reshape(-1, 7)[:, 5:]
    assert np.all(np.abs(shifts.mean(axis=0) - [0.04, -0.02]) < 3 * shifts.std(axis=0))
    assert shifts.std(axis=0).max() < 0.005
    assert fit.distribution.points["b"].max() < 0


@short_runs
def test_the_seed_settles_the_draws_whatever_the_threads():
    data = data_of(normal_table(40, 4))
    with single_thread():
        alone = draws_of(SHORT.fit(MODEL, data))
    assert np.array_equal(draws_of(SHORT.fit(MODEL, data)), alone)
    assert not np.array_equal(draws_of(replace(SHORT, seed=1).fit(MODEL, data)), alone)


def test_a_short_run_and_perfect_separation_are_warned_of():
    table = normal_table(40, 4)
    with pytest.warns(rc.ConvergenceWarning) as caught:
        fit = SHORT.fit(MODEL, data_of(table.assign(c=table.choice * (table.case < 9))))
    assert not fit.converged
    assert "did not converge" in str(caught[0].message)
    assert "Perfect separation: 'c'" in str(caught[1].message)


def test_a_prior_deviation_is_a_half_normal_over_the_root_of_a_chi_squared():
    table = normal_table(40, 4)
    fit = rc.HierarchicalBayes(components=1).sample_prior(MODEL, data_of(table))
    differences = table.b - table.b.groupby(table.case).transform("first")
    effects = draws_of(fit)[..., 3].ravel() * np.sqrt(np.mean(differences**2))
    assert stats.kstest(effects, lambda x: 2 * stats.t.cdf(x / 2.5, 4) - 1).pvalue > 0.001


@pytest.mark.parametrize(
    ("settings", "model", "message"),
    [
        ({"components": 0}, MODEL, "components"),
        ({"components": 10**6}, MODEL, "Leave components out"),
        ({"thin": 0.5}, MODEL, "thin"),
        ({"draws": 10**9}, MODEL, "fewer draws"),
        ({"heavy_tails": "yes"}, MODEL, "True or False"),
        ({"distributions": {"a": "uniform"}}, MODEL, "have no bounds"),
        ({"distributions": {"c": "lognormal"}}, MODEL, "not a random coefficient"),
        ({}, rc.Model(fixed=["a"]), "has none"),
        ({}, replace(MODEL, kernel=rc.BinaryProbit()), "cannot take the kernel"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(settings, model, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.HierarchicalBayes(**settings).fit(model, data_of(normal_table(10, 2)))


def test_the_pymc_model_refuses_unequal_weights():
    data = data_of(normal_table(10, 2), weight="age")
    with pytest.raises(rc.SpecificationError, match="sampling weight"):
        rc.HierarchicalBayes().pymc_model(MODEL, data)


def test_a_model_file_names_it(tmp_path):
    given = {"components": 3, "heavy_tails": True, "distributions": {"a": "lognormal"}, "thin": 2}
    found = read_estimator(given, "hierarchical_bayes", "estimators", tmp_path)
    assert found == rc.HierarchicalBayes(**given)


def test_one_component_predicts_the_camera_study_as_bayesm_does():
    table = reference_table("camera")
    model = rc.Model(random=list(table.columns[4:]))
    table["case"] = 100 * table.person + table.task
    early, late = table[table.task <= 12], table[table.task > 12]
    fit = rc.HierarchicalBayes(components=1).fit(model, data_of(early))
    chances = np.asarray(fit.predict(data_of(late), given=data_of(early)))
    # bayesm's rhierMnlRwMixture, with one normal and 20,000 iterations.
    assert np.log(chances[late.choice == 1]).sum() == pytest.approx(-1013.0, abs=2.0)
