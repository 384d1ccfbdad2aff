"""Fits that could mislead say so, and their sound twins stay quiet."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import rcgrid as rc
from rcgrid.samplers.smooth import hamiltonian
from tests.cases import GRID, MODEL, choices, long, slow_log_likelihoods


def chosen(utility, columns, rng):
    """A long table from (person, case, alternative) utilities and columns of that shape."""
    noisy = utility + rng.gumbel(size=utility.shape)
    person, case, alternative = np.indices(utility.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "person": person,
            "case": person * utility.shape[1] + case,
            "alt": np.array(list("abcd"))[alternative],
            "chosen": (noisy == noisy.max(axis=2, keepdims=True)).ravel(),
            **{name: np.broadcast_to(x, utility.shape).ravel() for name, x in columns.items()},
        }
    )


def said(estimator, model, data):
    """The fit, and all that it warned of as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimator.fit(model, data)
    assert [str(each.message) for each in caught] == list(fit.warnings)
    return fit, " ".join(fit.warnings)


def binary(seed, n_cases=1, sd=0.0, n_people=1000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_people, n_cases, 2, 2))
    utility = x @ [-1.0, 0.8]
    if sd:
        utility[:, :, 1] += sd * rng.normal(size=(n_people, 1))
    return long(chosen(utility, {"price": x[..., 0], "quality": x[..., 1]}, rng))


RANDOM_CONSTANT = rc.Model(random=["constant[b]"], fixed=["price", "quality"])


@pytest.mark.parametrize(
    "estimator", [rc.NormalMixedLogit(), rc.ElasticNet(), rc.GridLikelihood(fixed="update")]
)
def test_a_ridge_is_named_and_passed_on(estimator):
    fit, text = said(estimator, RANDOM_CONSTANT, binary(3))
    assert "ridge in 'price', 'quality', 'sd(constant[b])'" in text
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_price_that_is_halved_by_a_ridge_is_never_given_in_silence(seed):
    # With one binary choice each, a random constant only rescales the logit's own error.
    assert "ridge" in said(rc.NormalMixedLogit(), RANDOM_CONSTANT, binary(seed, sd=2.0))[1]


@pytest.mark.parametrize("sd", [0.0, 2.0])
def test_a_panel_settles_the_same_model(sd):
    fit = rc.NormalMixedLogit().fit(RANDOM_CONSTANT, binary(0, 6, sd, 300))
    assert fit.fixed["price"] == pytest.approx(-1, abs=0.2)


@pytest.mark.slow
def test_a_posterior_says_when_its_prior_decides():
    brief = rc.BayesianNormalMixedLogit(nodes=61, draws=10, tune=5, chains=1)
    assert "prior decides" in said(brief, RANDOM_CONSTANT, binary(3))[1]


def test_columns_that_nearly_repeat_each_other_are_named():
    table = choices().assign(twin=lambda t: t.z + 1e-4 * np.cos(t.index))
    fit, text = said(rc.MultinomialLogit(), rc.Model(fixed=["x", "z", "twin"]), long(table))
    assert "ridge in 'z', 'twin':" in text
    assert not fit.converged


@pytest.mark.parametrize("rule", [{}, {"rule": "halton", "nodes": 50}])
@pytest.mark.parametrize("seed", range(5))
def test_three_parameters_for_two_shares_never_converge(seed, rule):
    female = (np.arange(1000) % 2)[:, None, None]
    table = chosen(np.zeros((1000, 1, 2)), {"female": female}, np.random.default_rng(seed))
    model = rc.Model(random=["constant[b]"], by_alternative=["female"])
    fit, text = said(rc.NormalMixedLogit(**rule), model, long(table))
    assert not fit.converged
    assert "not identified" in text or "flat along a ridge" in text
    assert "'sd(constant[b])'" in text


@pytest.mark.parametrize(
    "estimator",
    [
        rc.FKRB(grid=rc.Grid.uniform({"constant[b]": (-4, 4)}, 9)),
        rc.SmoothMixture(box={"constant[b]": (-4, 4)}, draws=20),
    ],
)
def test_one_share_cannot_give_a_distribution_even_with_no_first_step(estimator):
    table = chosen(np.zeros((300, 1, 2)) + np.array([0, 1.0]), {}, np.random.default_rng(0))
    fit, text = said(estimator, rc.Model(random=["constant[b]"]), long(table))
    assert "not identified" in text
    assert not fit.converged


def softmax_kernel(x, coefficients):
    return softmax(x @ coefficients.T, axis=1)


@pytest.mark.parametrize("estimator", [rc.FKRB, rc.ElasticNet, rc.GridLikelihood])
@pytest.mark.parametrize("kernel", [rc.Logit(), rc.BinaryProbit(), softmax_kernel])
def test_a_grid_that_steps_over_the_tastes_is_found_with_no_first_step(estimator, kernel):
    data = long(choices(600, n_alternatives=2, tastes=np.ones(600)).assign(x=lambda t: 100 * t.x))
    grid = rc.Grid.uniform({"x": (-5, 5)}, per_axis=20)
    text = said(estimator(grid=grid), rc.Model(random=["x"], kernel=kernel), data)[1]
    assert "as well as a plain logit" in text
    assert "'x' near 0.00" in text


def test_a_box_on_the_wrong_side_is_found():
    data = long(choices(300, tastes=np.ones(300)))
    estimator = rc.SmoothMixture(limits={"x": (None, 0)}, draws=20)
    assert "as well as a plain logit" in said(estimator, MODEL, data)[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimator", [rc.FKRB(grid=GRID), rc.GridLikelihood(), rc.ElasticNet()])
def test_a_sensible_grid_is_quiet_where_the_plain_logit_is_true(estimator, seed):
    data = long(choices(1000, tastes=np.full(1000, 0.75), seed=seed))
    assert estimator.fit(MODEL, data).warnings == ()


@pytest.mark.slow
def test_least_squares_far_below_its_first_step_on_a_panel_names_a_better_estimator():
    rng = np.random.default_rng(0)
    price = np.array([1.0, 1.15, 1.1, 0.7]) + 0.15 * rng.normal(size=(130, 25, 4))
    loyalty = [1, 1, 1, 4] * rng.normal(size=(130, 1, 4)) + [0, 0.5, 2.5, -0.5]
    data = long(chosen(-3 * price + loyalty, {"price": price}, rng))
    model = rc.Model(random=["price"], constants=True)
    text = said(rc.ElasticNet(), model, data)[1]
    assert "far below that of its own first step" in text
    assert 'Use ElasticNet(loss="likelihood"), GridLikelihood' in text
    assert "far below" not in said(rc.GridLikelihood(), model, data)[1]


@pytest.mark.parametrize(("n_random", "is_thin"), [(3, False), (12, True)])
def test_a_grid_too_thin_for_its_coefficients_says_so(n_random, is_thin):
    rng = np.random.default_rng(0)
    x = rng.choice([0.0, 1.0], size=(100, 15, 3, n_random))
    tastes = 1.2 * rng.normal(size=(100, n_random))
    columns = {f"a{k}": x[..., k] for k in range(n_random)}
    data = long(chosen(np.einsum("ntjk,nk->ntj", x, tastes), columns, rng))
    grid = rc.Grid.sobol(dict.fromkeys(columns, (-3.5, 3.5)), 1000)
    text = said(rc.GridLikelihood(grid=grid), rc.Model(random=list(columns)), data)[1]
    assert (f"too thin for {n_random} random coefficients" in text) == is_thin


def test_a_plain_logit_on_a_panel_draws_from_the_robust_covariance():
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), rc.datasets.swissmetro())
    spread, table = fit.fixed_draws().std(("chain", "draw")), fit.summary(prob=0.8).table
    np.testing.assert_allclose(spread, table.robust_std_error, rtol=0.1)
    assert (spread > 3 * table.std_error).all()
    expected = stats.norm(table.estimate, table.robust_std_error).interval(0.8)
    np.testing.assert_allclose([table.lower, table.upper], expected)


def test_one_persons_panel_keeps_its_classical_draws():
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "z"]), long(choices(1, 200)))
    spread = fit.fixed_draws().std(("chain", "draw"))
    np.testing.assert_allclose(spread, fit.parameters.std_error, rtol=0.1)


def test_a_summarys_interval_follows_prob_and_keeps_a_deviation_above_zero():
    fit = rc.NormalMixedLogit().fit(MODEL, long(choices(300, tastes=np.ones(300))))
    table = fit.summary(prob=0.99).table
    expected = stats.norm(table.estimate, table.std_error).interval(0.99)
    np.testing.assert_allclose(table.upper, expected[1])
    np.testing.assert_allclose(table.lower, [*expected[0][:2], 0.0])
    with pytest.raises(rc.SpecificationError, match="prob must be between"):
        fit.summary(prob=95)


def priced(seed=0, n=400):
    rng = np.random.default_rng(seed)
    price, quality = rng.uniform(1, 4, size=(n, 1, 3)), rng.normal(size=(n, 1, 3))
    tastes = 1 + rng.normal(size=(n, 1, 1))
    return chosen(tastes * quality - price, {"price": price, "quality": quality}, rng)


@pytest.mark.parametrize("estimator", [rc.MultinomialLogit(), rc.NormalMixedLogit()])
@pytest.mark.parametrize("code", [999, 99_999, 1e9])
@pytest.mark.parametrize("count", [1, 60])
def test_huge_prices_on_unchosen_rows_give_the_fit_without_those_rows(estimator, code, count):
    table, model = priced(), rc.Model(random=["quality"], fixed=["price"])
    rows = table.index[~table.chosen][: 2 * count : 2]
    expected = estimator.fit(model, long(table.drop(rows)))
    table.loc[rows, "price"] = code
    fit = estimator.fit(model, long(table))
    np.testing.assert_allclose(fit.parameters, expected.parameters, rtol=2e-3)


def test_separation_is_still_found_beside_a_huge_value():
    table = priced().assign(leak=lambda t: t.chosen * (t.case > 390) * 1.0)
    table.loc[table.index[~table.chosen][0], "price"] = 99_999
    text = said(rc.MultinomialLogit(), rc.Model(fixed=["price", "leak"]), long(table))[1]
    assert "Perfect separation: 'leak' predicts" in text


def test_a_huge_price_on_a_chosen_row_is_said_to_decide_the_coefficient():
    table = priced()
    table.loc[table.index[table.chosen][0], "price"] = 99_999
    text = said(rc.MultinomialLogit(), rc.Model(fixed=["price", "quality"]), long(table))[1]
    assert "A few values of 'price'" in text


@pytest.mark.parametrize("estimator", [rc.MultinomialLogit(), rc.GridLikelihood(grid=20)])
def test_an_outside_good_that_nobody_chose_is_warned_of_once(estimator):
    model = rc.Model(random=["quality"], fixed=["price"])
    text = said(estimator, model, long(priced(), outside_good=True))[1]
    assert text.count("Nobody chose the outside good") == 1


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["auto", "halton", "sobol", "quadrature"])
def test_given_nodes_are_used_and_checked(rule):
    data = long(choices(150, 20, tastes=np.random.default_rng(0).normal(0, 2.5, 150)))
    fit, text = said(rc.NormalMixedLogit(rule=rule, nodes=7), MODEL, data)
    assert fit.details["integration"].endswith(" 7 nodes")
    assert "The nodes are too few" in text
    assert rc.NormalMixedLogit(rule=rule, nodes=2048).fit(MODEL, data).warnings == ()


def test_smooth_mixture_counts_divergent_trajectories(monkeypatch):
    data, estimator = long(choices(200)), rc.SmoothMixture(draws=30)
    leap = hamiltonian.leapfrog

    def one_in_ten_diverges(*given):
        rise, value = leap(*given)
        return -np.inf if rng.random() < 0.1 else rise, value

    rng = np.random.default_rng(0)
    monkeypatch.setattr(hamiltonian, "leapfrog", one_in_ten_diverges)
    fit, text = said(estimator, MODEL, data)
    assert "of its trajectories diverged" in text
    assert float(fit.details["divergences"].split("%")[0]) == pytest.approx(10, abs=4)
    assert fit.to_datatree().sample_stats["diverging"].any()
    assert not fit.converged


@pytest.mark.parametrize("failing", [{"HIGHS"}, {"HIGHS", "CLARABEL"}])
def test_an_unknown_solver_status_falls_back(monkeypatch, failing):
    estimator, data = rc.ElasticNet(grid=GRID, fixed={"z": 0.7}, penalty=5.0), long(choices())
    expected, solve = estimator.fit(MODEL, data), cp.Problem.solve

    def unknown(self, solver, **options):
        if solver in failing:
            raise ValueError("Cannot unpack invalid solution")
        return solve(self, solver=solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", unknown)
    fit = estimator.fit(MODEL, data)
    assert not any(name in fit.details["solver"] for name in failing)
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-5)


def test_one_code_in_two_columns_does_not_make_them_collinear():
    table, model = (
        priced().assign(quality=lambda t: -t.quality),
        rc.Model(fixed=["price", "quality"]),
    )
    row = table.index[~table.chosen][0]
    expected = rc.MultinomialLogit().fit(model, long(table.drop(row))).fixed
    table.loc[row, ["price", "quality"]] = 999_999_999
    np.testing.assert_allclose(rc.MultinomialLogit().fit(model, long(table)).fixed, expected, 1e-4)


@pytest.mark.parametrize("rule", ["quadrature", "adapted"])
def test_a_deviation_at_zero_has_the_error_that_its_curvature_gives(rule):
    checked = 0
    for seed in range(4):  # With no spread in tastes, about half of the estimates are exactly 0.
        table = choices(100, 6, tastes=np.ones(100), seed=seed)
        found = rc.NormalMixedLogit(rule=rule).fit(MODEL, long(table)).parameters
        if found.estimate["sd(x)"] < 1e-3:
            points = pd.DataFrame({"x": found.estimate["x"] + np.array([0, -0.01, 0.01])})
            logs = slow_log_likelihoods(table, points, {"z": found.estimate["z"]})
            loss = (logs[:, 0] - np.log(np.exp(logs[:, 1:]).mean(axis=1))).sum()
            assert found.std_error["sd(x)"] == pytest.approx(0.01 / np.sqrt(2 * loss), rel=0.03)
            checked += 1
    assert checked


def test_robust_errors_from_two_clusters_are_doubted():
    data = long(choices(100, 3).assign(town=lambda t: t.person % 2), cluster="town")
    assert "only 2 clusters" in said(rc.MultinomialLogit(), MODEL, data)[1]


def test_a_level_that_a_sample_of_large_data_lacks_is_not_called_unidentified(monkeypatch):
    monkeypatch.setattr("rcgrid.estimators.parametric.identification._SAMPLE_ROWS", 300)
    table = choices(600)
    sampled = long(table).core.layout.clusters.argsort()[:150]
    is_rare = ~table.person.isin(sampled) & (table.person < 100) & (table.alt == "a")
    data, model = (
        long(table.assign(rare=1.0 * is_rare)),
        rc.Model(random=["x"], fixed=["z", "rare"]),
    )
    assert not rc.Workspace(model, data).design.sample(300).x_fixed[:, 1].any()
    assert rc.NormalMixedLogit().fit(model, data).converged
