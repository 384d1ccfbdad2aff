"""The elastic net on the likelihood, held to the same problem stated in cvxpy."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.simplex.likelihood import RidgeLikelihood
from tests.cases import GRID, MODEL, choices, long, slow_log_likelihoods

NET = rc.ElasticNet(loss="likelihood", grid=GRID, fixed={"z": 0.7}, folds=3)
POINTS = GRID.points.x.to_numpy()


@cache
def panel():
    table = choices(90, 4, tastes=np.random.default_rng(1).uniform(-2, 2, 90))
    return table, long(table)


def likelihoods(z=0.7):
    return np.exp(slow_log_likelihoods(panel()[0], pd.DataFrame({"x": POINTS}), {"z": z}))


def stated(matrix, penalty, people=1.0, constraints=lambda weights: []):
    """The estimator, as cvxpy solves it: the weights and the objective."""
    tops, weights = matrix.max(axis=1), cp.Variable(matrix.shape[1], nonneg=True)
    logs = cp.log(matrix / tops[:, None] @ weights) + np.log(tops)
    objective = cp.sum(cp.multiply(people, logs)) - penalty * cp.sum_squares(weights)
    problem = cp.Problem(cp.Maximize(objective), [cp.sum(weights) == 1, *constraints(weights)])
    problem.solve(solver="CLARABEL")
    return weights.value, problem.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # The comparison judges that.
def test_the_whole_tuned_path_is_cvxpys():
    _, data = panel()
    fit, matrix, layout = NET.fit(MODEL, data), likelihoods(), data.core.layout
    fold = Folds.for_clusters(layout.clusters, 3, 0).of(layout.clusters)[data.core.person_order]
    curve = fit.tuning.curve
    scores = np.array(
        [
            [np.log(matrix[fold == k] @ stated(matrix[fold != k], p)[0]).sum() for k in range(3)]
            for p in curve.penalty.values
        ]
    )
    np.testing.assert_allclose(curve.log_likelihood, scores.sum(axis=1) / 360, atol=2e-4)
    best = scores.sum(axis=1).argmax()
    assert 0 < best < len(scores) - 1
    assert (fit.tuning.penalty, fit.tuning.criterion) == (curve.penalty[best], "log_likelihood")
    expected = stated(matrix, fit.tuning.penalty)[0]
    np.testing.assert_allclose(fit.distribution.weights, expected, atol=1e-4)

    apart = scores - scores[best]
    within = apart.sum(axis=1) >= -np.sqrt(3) * apart.std(axis=1, ddof=1)
    cautious = replace(NET, penalty="one_se").fit(MODEL, data)
    assert cautious.tuning.penalty == curve.penalty.values[within].max()


@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(5, 30), (40, 8), (25, 25)]),
    penalty=st.sampled_from([0.0, 1e-7, 1e-3, 1.0, 1e3, 1e13]),
    sharpness=st.sampled_from([1.0, 30.0]),
)
def test_any_solution_meets_the_conditions_of_optimality(seed, shape, penalty, sharpness):
    rng = np.random.default_rng(seed)
    logs = sharpness * rng.normal(size=shape)
    matrix = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))
    people = rng.lognormal(size=shape[0])
    weights = RidgeLikelihood(matrix, people).solve(penalty)
    gradient = (people / (matrix @ weights)) @ matrix - 2 * penalty * weights
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert gradient.max() - gradient @ weights <= 1e-8 * (people.sum() + penalty)


def test_no_penalty_is_the_plain_likelihood_and_a_bound_is_a_penalty():
    _, data = panel()
    plain = rc.GridLikelihood(grid=GRID, fixed={"z": 0.7}).fit(MODEL, data)
    assert replace(NET, penalty=0).fit(MODEL, data).log_likelihood == pytest.approx(
        plain.log_likelihood
    )
    fit = rc.ElasticNet(loss="likelihood", grid=GRID, fixed={"z": 0.7}, bound=0.12).fit(MODEL, data)
    expected = stated(likelihoods(), 0.0, constraints=lambda w: [cp.sum_squares(w) <= 0.12])[0]
    np.testing.assert_allclose(fit.distribution.weights, expected, atol=1e-4)
    np.testing.assert_allclose(stated(likelihoods(), fit.tuning.penalty)[0], expected, atol=1e-4)


@pytest.mark.slow
def test_constraints_and_sampling_weights_give_cvxpys_answer():
    table, _ = panel()
    people = np.resize([0.5, 1.5], 90)
    data = long(table.assign(w=people[table.person]), weight="w")
    known = [rc.constraints.KnownMean("x", 0.1), lambda w, p: cp.sum_squares(cp.diff(w)) <= 0.02]
    fit = replace(NET, constraints=known).fit(MODEL, data)
    expected = stated(
        likelihoods(),
        fit.tuning.penalty,
        people,
        lambda w: [POINTS @ w == 0.1, cp.sum_squares(cp.diff(w)) <= 0.02],
    )[0]
    assert fit.converged
    np.testing.assert_allclose(fit.distribution.weights, expected, atol=2e-4)
    with pytest.raises(rc.SpecificationError, match="infeasible"):
        replace(NET, constraints=lambda w, p: w <= 0.01).fit(MODEL, data)
    with pytest.raises(rc.SpecificationError, match="infeasible with bound"):
        rc.ElasticNet(
            loss="likelihood",
            grid=GRID,
            fixed={"z": 0.7},
            bound=0.1,
            constraints=lambda w, p: w[8] >= 0.5,
        ).fit(MODEL, data)


def test_updated_coefficients_maximise_the_penalised_likelihood():
    estimator = replace(NET, penalty=50.0, fixed="update", first_step=rc.MultinomialLogit())
    z = estimator.fit(MODEL, panel()[1]).fixed["z"]
    below, at, above = (stated(likelihoods(z + step), 50.0)[1] for step in (-0.02, 0, 0.02))
    assert abs(above - below) < 0.05 * (2 * at - above - below)


def test_frequencies_count_as_people():
    table, _ = panel()
    copies = table.assign(person=table.person + 1000, case=-1 - table.case)
    net = replace(NET, penalty=40.0)
    counted, expanded = long(table.assign(n=2), frequency="n"), long(pd.concat([table, copies]))
    np.testing.assert_allclose(
        *(net.fit(MODEL, d).distribution.weights for d in (counted, expanded))
    )
    assert NET.fit(MODEL, counted).converged


@pytest.mark.slow
def test_it_is_bootstrapped_saved_and_plotted_beside_least_squares(tmp_path):
    _, data = panel()
    rc.bootstrap(NET, MODEL, data, replicates=5, workers=1).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.tuning.loss == "likelihood"
    assert 0.05 < fit.distribution.mean(draws=True).std() < 0.4
    squares = rc.ElasticNet(grid=GRID, fixed={"z": 0.7}, folds=3).fit(MODEL, data)
    ax = rc.plots.cross_validation({"squares": squares, "likelihood": fit})
    assert ax.get_ylabel() == "held-out log-likelihood per case"
    np.testing.assert_allclose(ax.lines[2].get_ydata()[::-1], fit.tuning.curve.log_likelihood)
    with pytest.raises(rc.SpecificationError, match="alone"):
        rc.plots.cross_validation(fit, "mse")


def test_the_default_rule_follows_the_loss_and_a_chosen_one_stays():
    assert rc.ElasticNet().penalty == "one_se"
    assert replace(rc.ElasticNet(), loss="likelihood").penalty == "log_likelihood"
    assert rc.ElasticNet(loss="likelihood", penalty="one_se").penalty == "one_se"
    with pytest.raises(rc.SpecificationError, match="not a rule for the likelihood"):
        rc.ElasticNet(loss="likelihood", penalty="mse")
    with pytest.raises(rc.SpecificationError, match="Did you mean 'likelihood'"):
        rc.ElasticNet(loss="likelyhood")
