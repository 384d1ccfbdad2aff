import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import entr

import rcgrid as rc
from rcgrid.constraints import KnownMean, WrongSignShare
from rcgrid.numerics.folds import Folds
from tests import cases

ROWS = cases.choices(400, 2)
DATA = cases.long(ROWS)
GRID = rc.Grid.uniform({"x": (-4.0, 4.0)}, 9)
X = GRID.points["x"].to_numpy()
ON_GRID = {"grid": GRID, "fixed": {"z": 0.7}}

# Each as the library takes it, and as SciPy does.
KNOWLEDGE = {
    "mean": (KnownMean("x", 0.3), "eq", lambda w: X @ w - 0.3),
    "sign": (WrongSignShare("x", "negative", 0.2), "ineq", lambda w: 0.2 - w[X > 0].sum()),
    "series": (lambda w, p: p["x"] ** 2 @ w <= 1.2, "ineq", lambda w: 1.2 - X**2 @ w),
    "tiny": (lambda w, p: (1e-7 * p.x) ** 2 @ w <= 1.2e-14, "ineq", lambda w: 1.2 - X**2 @ w),
    "tiny mean": (lambda w, p: 1e-10 * p.x @ w == 3e-11, "eq", lambda w: X @ w - 0.3),
    "entropy": (lambda w, p: cp.sum(cp.entr(w)) >= 2.0, "ineq", lambda w: entr(w).sum() - 2.0),
    "smooth": (
        lambda w, p: [cp.sum_squares(cp.diff(w)) <= 0.02],
        "ineq",
        lambda w: 0.02 - (np.diff(w) ** 2).sum(),
    ),
}


def slow_weights(name, penalty=0.0, bound=None, rows=ROWS, z=0.7):
    kernel, outcome = cases.slow_kernel(rows, GRID.points, {"z": z}), rows.chosen.to_numpy()
    hessian = (kernel.T @ kernel + penalty * np.eye(len(X))) / len(rows)
    linear = kernel.T @ outcome / len(rows)
    conditions = [("eq", lambda w: w.sum() - 1), KNOWLEDGE[name][1:]]
    conditions += [("ineq", lambda w: bound - w @ w)] if bound else []
    return minimize(
        lambda w: (w @ hessian @ w - 2 * linear @ w, 2 * (hessian @ w - linear)),
        np.full(len(X), 1 / len(X)),
        jac=True,
        bounds=[(1e-12, 1)] * len(X),
        constraints=[{"type": kind, "fun": function} for kind, function in conditions],
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x


@pytest.mark.parametrize("name", KNOWLEDGE)
@pytest.mark.parametrize("form", [{}, {"penalty": 5.0}, {"bound": 0.25}])
def test_constrained_weights_match_another_optimiser(name, form):
    estimator = rc.ElasticNet if form else rc.FKRB
    fit = estimator(constraints=KNOWLEDGE[name][0], **ON_GRID, **form).fit(cases.MODEL, DATA)
    weights = fit.distribution.weights.to_numpy()
    assert_allclose(weights, slow_weights(name, **form), atol=1e-4)
    assert KNOWLEDGE[name][2](weights) == pytest.approx(0, abs=1e-6)


def test_a_slack_constraint_changes_nothing():
    slack = [WrongSignShare("x", "negative", 0.99), lambda w, p: cp.sum(w) - 1 == 0]
    free, held = (rc.FKRB(constraints=c, **ON_GRID).fit(cases.MODEL, DATA) for c in (None, slack))
    assert_allclose(held.distribution.weights, free.distribution.weights, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(-9, 9), st.floats(-1.5, -0.2))
def test_ready_made_constraints_hold_in_any_units(power, mean):
    def weights(unit):
        known = [KnownMean("x", mean / unit), WrongSignShare("x", "negative", at_most=0.1)]
        estimator = rc.FKRB(grid=rc.Grid.from_points(GRID.points / unit), fixed={"z": 0.7})
        data = DATA.assign(x=ROWS.x * unit)
        return replace(estimator, constraints=known).fit(cases.MODEL, data).distribution.weights

    found = weights(10.0**power)
    assert X @ found == pytest.approx(mean, abs=1e-7)
    assert found[X > 0].sum() <= 0.1 + 1e-7
    assert_allclose(found, weights(1.0), atol=1e-6)


def test_a_zero_that_rounding_has_moved_is_not_the_wrong_sign():
    grid = rc.Grid.from_points({"x": [-3.0, -2.0, -1.0, 4e-16, 1.0]})
    estimator = rc.FKRB(grid=grid, fixed={"z": 0.7}, constraints=WrongSignShare("x", "negative"))
    weights = estimator.fit(cases.MODEL, DATA).distribution.weights
    assert weights[3] > 0.5
    assert weights[4] == 0


def test_cross_validation_scores_constrained_fits():
    estimator = rc.ElasticNet(penalty="mse", folds=2, constraints=KNOWLEDGE["mean"][0], **ON_GRID)
    fit = estimator.fit(cases.MODEL, DATA)
    fold = Folds.for_clusters(DATA.core.layout.clusters, 2, 0).of(DATA.core.layout.clusters)[
        ROWS.person
    ]
    for point in (fit.tuning.curve.isel(penalty=at) for at in (0, -1)):
        errors = []
        for held_out in (fold == 0, fold == 1):
            weights = slow_weights("mean", point["penalty"].item(), rows=ROWS[~held_out])
            predicted = cases.slow_kernel(ROWS[held_out], GRID.points, {"z": 0.7}) @ weights
            errors.append(((ROWS.chosen[held_out] - predicted) ** 2).mean())
        assert point["mse"] == pytest.approx(np.mean(errors), rel=1e-6)
    assert_allclose(fit.distribution.weights, slow_weights("mean", fit.tuning.penalty), atol=1e-4)


def test_updated_fixed_coefficients_are_a_fixed_point_under_constraints():
    estimator = rc.ElasticNet(
        grid=GRID, penalty=5.0, fixed="update", constraints=KnownMean("x", 0.3)
    )
    fit = estimator.fit(cases.MODEL, DATA)
    weights, z = fit.distribution.weights.to_numpy(), fit.fixed["z"]
    assert_allclose(weights, slow_weights("mean", 5.0, z=z), atol=1e-4)
    up, down = (
        np.log(
            np.exp(cases.slow_log_likelihoods(ROWS, GRID.points, {"z": z + step})) @ weights
        ).sum()
        for step in (1e-5, -1e-5)
    )
    assert (up - down) / 2e-5 == pytest.approx(0, abs=0.01)


def test_every_bootstrap_replicate_meets_the_constraints():
    estimator = rc.FKRB(constraints=KnownMean("x", 0.3), **ON_GRID)
    distribution = rc.bootstrap(estimator, cases.MODEL, DATA, 3).distribution
    assert_allclose(distribution.mean(draws=True), 0.3, atol=1e-7)
    assert distribution.sd(draws=True).std() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraints": KnownMean("x", 5)}, "infeasible: the grid has 'x' only from -4 to 4"),
        ({"constraints": [KnownMean("x", 1), WrongSignShare("x", "negative", 0.1)]}, "infeasible"),
        ({"constraints": lambda w, p: cp.sum(cp.entr(w)) >= 3}, "infeasible"),
        ({"constraints": lambda w, p: 1e-10 * p.x @ w == 5e-10}, "infeasible"),
        ({"constraints": KnownMean("x", 3.9), "bound": 0.2}, "infeasible.*with bound"),
        ({"constraints": KnownMean("z", 0)}, "'z', which is not a random coefficient"),
        ({"constraints": lambda w, p: cp.sum_squares(w) >= 0.5}, "not convex"),
        ({"constraints": lambda w, p: w <= cp.Variable(9, boolean=True)}, "no integer variables"),
        ({"constraints": lambda w, p: p.x @ w == np.nan}, "holds NaN"),
        ({"constraints": lambda w, p: p.x @ w}, "returned something else"),
        ({"constraints": lambda w, p: p["y"] @ w == 0}, r"raised KeyError.*columns \['x'\]"),
        ({"constraints": {"x": 0.3}}, "must be functions"),
    ],
)
def test_constraints_that_cannot_be_used_say_why(settings, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.ElasticNet(**ON_GRID, **settings).fit(cases.MODEL, DATA)


def test_ready_made_constraints_are_values_and_check_their_arguments():
    cap = WrongSignShare("x", expected="negative", at_most=np.float64(0.05))
    assert repr(cap) == "WrongSignShare(coefficient='x', expected='negative', at_most=0.05)"
    assert pickle.loads(pickle.dumps(cap)) == cap
    assert rc.FKRB(constraints=KnownMean("x", 1)) == rc.FKRB(constraints=KnownMean("x", 1.0))
    assert rc.FKRB(constraints=KnownMean("x", 1)) != rc.FKRB(constraints=KnownMean("x", 2))
    with pytest.raises(rc.SpecificationError, match="finite number"):
        KnownMean("x", np.nan)
    with pytest.raises(rc.SpecificationError, match=r"For 5%, pass 0\.05"):
        WrongSignShare("x", "negative", 5)
    with pytest.raises(rc.SpecificationError, match='"positive" or "negative"'):
        WrongSignShare("x", 0.05)
    with pytest.raises(rc.SpecificationError, match="no point of the grid has a negative"):
        WrongSignShare("x", "negative")(None, GRID.points + 5)
