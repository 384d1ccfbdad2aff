import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import rcgrid as rc
from rcgrid.estimators.grid import problem
from rcgrid.estimators.squares import elastic_net
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.folds import Folds
from tests.cases import (
    GRID,
    MODE_CANADA,
    MODEL,
    choices,
    long,
    slow_kernel,
    slow_log_likelihoods,
    slow_simplex,
    uneven,
)

KNOWN = {"z": 0.7}


@pytest.fixture(scope="module")
def table():
    table = uneven(choices(200, 2, outside_good=True))
    return table.assign(weight=1.0 + table.person % 3)


@pytest.fixture(scope="module")
def data(table):
    return long(table, outside_good=True, weight="weight")


def weighted_rows(table):
    weights = table.weight / table.groupby("person").weight.first().mean()
    kernel = slow_kernel(table, GRID.points, KNOWN, outside_good=True)
    return kernel, table.chosen.to_numpy(), weights.to_numpy()


@pytest.mark.parametrize("penalty", [0.0, 0.5, 40.0])
def test_the_weights_solve_the_stated_problem_and_come_from_cvxpy(table, data, penalty):
    kernel, outcome, weights = weighted_rows(table)
    expected = slow_simplex(kernel * np.sqrt(weights)[:, None], outcome * np.sqrt(weights), penalty)
    fit = rc.ElasticNet(grid=GRID, fixed=KNOWN, penalty=penalty).fit(MODEL, data)
    np.testing.assert_allclose(fit.distribution.weights, expected, atol=1e-5)
    assert fit.details["solver"].startswith("cvxpy")


@pytest.mark.parametrize("penalty", [0.5, 40.0, 3000.0])
def test_the_bound_form_equals_the_penalty_form(data, penalty):
    expected = rc.ElasticNet(grid=GRID, fixed=KNOWN, penalty=penalty).fit(MODEL, data)
    weights = expected.distribution.weights
    fit = rc.ElasticNet(grid=GRID, fixed=KNOWN, bound=weights @ weights).fit(MODEL, data)
    np.testing.assert_allclose(fit.distribution.weights, weights, atol=1e-5)
    assert fit.tuning.penalty == pytest.approx(penalty, rel=1e-2)


def test_the_ends_of_the_bound_are_even_weights_and_fkrb(data):
    even, free = (
        rc.ElasticNet(grid=GRID, fixed=KNOWN, bound=bound).fit(MODEL, data) for bound in (1 / 21, 1)
    )
    fkrb = rc.FKRB(grid=GRID, fixed=KNOWN).fit(MODEL, data)
    np.testing.assert_allclose(even.distribution.weights, 1 / 21)
    np.testing.assert_allclose(free.distribution.weights, fkrb.distribution.weights, atol=1e-4)


def test_all_six_rules_pick_what_a_slow_cross_validation_picks(table, data):
    kernel, outcome, weights = weighted_rows(table)
    largest = 1000 * ((weights * outcome) @ kernel).max() / weights.sum()
    penalties = np.append(np.geomspace(largest, 1e-4 * largest, 100), 0)
    clusters = data.core.layout.clusters
    of_person = pd.Series(Folds.for_clusters(clusters, 3, 0).of(clusters), data.core.people)
    fold = of_person[table.person].to_numpy()
    predicted = np.empty((len(table), 101))
    for held in (fold == k for k in range(3)):
        root = np.sqrt(weights[~held])
        rows = (kernel[~held] * root[:, None], outcome[~held] * root)
        predicted[held] = kernel[held] @ np.array([slow_simplex(*rows, p) for p in penalties]).T

    squares = (outcome[:, None] - predicted) ** 2
    errors = np.array([np.average(squares[fold == k], 0, weights[fold == k]) for k in range(3)])
    by_case = pd.DataFrame(predicted).groupby(table.case)
    outside, inside = 1 - by_case.sum(), table.groupby("case").chosen.sum() == 1
    own = (
        pd.DataFrame(predicted * outcome[:, None])
        .groupby(table.case)
        .sum()
        .where(inside, outside, axis=0)
    )
    share = table.groupby("case").weight.first().pipe(lambda w: w / w.sum())
    curve = {
        "mse": errors.mean(axis=0),
        "mse_se": errors.std(axis=0, ddof=1) / np.sqrt(3),
        "log_likelihood": share @ np.log(own),
        "inside_log_likelihood": (share * inside) @ np.log(own),
        "accuracy": share @ (own >= np.maximum(by_case.max(), outside)),
    }
    best = curve["mse"].argmin()
    expected = {name: penalties[np.argmax(np.round(curve[name], 12))] for name in list(curve)[2:]}
    expected |= {"mse": penalties[best], "max": largest}
    expected["one_se"] = penalties[curve["mse"] <= curve["mse"][best] + curve["mse_se"][best]].max()

    for rule, penalty in expected.items():
        fit = rc.ElasticNet(grid=GRID, fixed=KNOWN, penalty=rule, folds=3).fit(MODEL, data)
        assert fit.tuning.penalty == pytest.approx(penalty), rule
    for name, values in curve.items():
        np.testing.assert_allclose(fit.tuning.curve[name], np.array(values, float), atol=1e-6)


def test_the_criteria_in_one_workspace_share_one_cross_validation(data):
    workspace = Workspace(MODEL, data)
    fits = [workspace.fit(rc.ElasticNet(grid=GRID, penalty=rule)) for rule in elastic_net.CRITERIA]
    assert all(fit.tuning.curve is fits[0].tuning.curve for fit in fits)
    other = workspace.fit(rc.ElasticNet(grid=GRID, seed=1))
    assert not other.tuning.curve.equals(fits[0].tuning.curve)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [rc.FKRB, rc.ElasticNet, lambda **s: rc.ElasticNet(penalty="mse", folds=3, **s)],
    ids=["fkrb", "one_se", "mse"],
)
def test_a_large_grid_gives_the_dense_answer_without_a_whole_gram_matrix(estimator, monkeypatch):
    data, model = (
        long(choices(500, outside_good=True), outside_good=True),
        rc.Model(random=["x", "z"]),
    )
    settings = estimator(grid=rc.Grid.halton({"x": (-5, 5), "z": (-2, 3)}, 500))
    dense = settings.fit(model, data)
    monkeypatch.setattr(problem, "DENSE_POINTS", 100)
    monkeypatch.setattr(problem, "_DENSE_IF_HIGH_RANK", 100)
    monkeypatch.setattr("rcgrid.estimators.squares.least_squares.DENSE_POINTS", 100)
    monkeypatch.delattr(problem, "DenseQuadratic")
    large = settings.fit(model, data)
    np.testing.assert_allclose(large.distribution.weights, dense.distribution.weights, atol=1e-6)
    if dense.tuning:
        np.testing.assert_allclose(large.tuning.curve.mse, dense.tuning.curve.mse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.0, 20.0])
def test_the_update_ends_where_plain_alternation_does(penalty):
    table = choices(150, 3)
    z = 0.0
    for _ in range(60):
        weights = slow_simplex(slow_kernel(table, GRID.points, {"z": z}), table.chosen, penalty)
        logs = slow_log_likelihoods(table, GRID.points, {"z": z})
        shares = softmax(logs + np.log(weights + 1e-300), axis=1)
        before, z = (
            z,
            minimize_scalar(
                lambda v, h=shares: -(h * slow_log_likelihoods(table, GRID.points, {"z": v})).sum(),
                (z, z + 0.1),
                tol=1e-7,
            ).x,
        )
        if abs(z - before) < 1e-6:
            break
    fit = rc.ElasticNet(grid=GRID, penalty=penalty, fixed="update").fit(MODEL, long(table))
    assert fit.fixed["z"] == pytest.approx(z, abs=1e-4)
    np.testing.assert_allclose(fit.distribution.weights, weights, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [rc.FKRB, rc.ElasticNet, rc.GridLikelihood])
def test_the_update_converges_on_mode_canada(estimator):
    data = rc.datasets.mode_canada()
    fit, frozen = (estimator(fixed=how).fit(MODE_CANADA, data) for how in ("update", "two_step"))
    assert fit.converged
    assert not np.allclose(fit.fixed, frozen.fixed, rtol=1e-3)


def test_grid_likelihood_reaches_the_optimum_of_em(table, data):
    grid = rc.Grid.uniform({"x": (-3, 3)}, 7)  # coarse enough for EM to get there
    likelihoods = np.exp(slow_log_likelihoods(table, grid.points, KNOWN, outside_good=True))
    sampling = table.groupby("person").weight.first().pipe(lambda w: w / w.mean()).to_numpy()
    weights = np.full(7, 1 / 7)
    for _ in range(20_000):
        weights = weights * ((sampling / (likelihoods @ weights)) @ likelihoods) / sampling.sum()
    fit = rc.GridLikelihood(grid=grid, fixed=KNOWN).fit(MODEL, data)
    assert 0 <= fit.log_likelihood - sampling @ np.log(likelihoods @ weights) + 1e-7 < 1e-3
    np.testing.assert_allclose(fit.distribution.weights, weights, atol=1e-4)


def test_grid_likelihood_is_the_same_when_the_likelihoods_are_not_kept(data, monkeypatch):
    estimator = rc.GridLikelihood(grid=rc.Grid.uniform({"x": (-5, 5)}, 700), fixed=KNOWN)
    kept = estimator.fit(MODEL, data)
    monkeypatch.setattr(problem, "_KEPT_LIKELIHOODS", 0)
    assert estimator.fit(MODEL, data).log_likelihood == pytest.approx(kept.log_likelihood, abs=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": "onese"}, "Did you mean 'one_se'"),
        ({"penalty": -1}, "0 or more"),
        ({"penalty": 1, "bound": 0.5}, "only one"),
        ({"bound": 0.001, "grid": GRID}, "cannot be met.*0.047619"),
        ({"folds": 1}, "folds must be"),
        ({"grid": GRID.points}, "Grid.from_points"),
        ({"grid": rc.Grid.uniform({"X1": (0, 1)}, 3)}, r"\['X1'\].*\['x'\].*one column for each"),
        ({"fixed": ["z"]}, r"belong in rc.Model"),
        ({"fixed": {"zz": 1}}, "Did you mean 'z'"),
        ({"fixed": {"z": np.nan}}, "no finite value for 'z'"),
        ({"first_step": rc.NormalMixedLogit}, r"Call it: NormalMixedLogit\(\)"),
        ({"limits": {"x": (0, -1)}}, "lower and then the upper"),
        ({"limits": {"x": (0, 1)}, "grid": GRID}, "never changed"),
    ],
)
def test_bad_settings_are_refused_with_the_remedy(data, settings, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.ElasticNet(**settings).fit(MODEL, data)


def test_a_model_or_first_step_that_does_not_suit_is_refused(data):
    fixed_only = rc.Model(fixed=["x", "z"])
    with pytest.raises(rc.SpecificationError, match=r"has none.*MultinomialLogit"):
        rc.FKRB().fit(fixed_only, data)
    with pytest.raises(rc.SpecificationError, match="first step with the same model"):
        rc.FKRB(first_step=rc.MultinomialLogit().fit(fixed_only, data)).fit(MODEL, data)
