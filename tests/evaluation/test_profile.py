"""Profile intervals, against the same problems solved by cvxpy and by SciPy."""

from dataclasses import replace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import chi2

import rcgrid as rc
from tests.cases import MODEL, choices, long, slow_log_likelihoods

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The .* end .* is set by the grid"),
]

GRID = rc.Grid.uniform({"x": (-3.0, 3.0)}, per_axis=13)
X = GRID.points.x.to_numpy()
TABLE = choices(120, 3)
DATA = long(TABLE)
# Shorter steps keep the solver clear of the edges of its exponential cones.
CAREFUL = {"solver": "CLARABEL", "max_step_fraction": 0.8}
KNOWN = rc.GridLikelihood(grid=GRID, fixed={"z": 0.7})


@pytest.fixture(scope="module")
def known():
    return KNOWN.fit(MODEL, DATA)


@pytest.fixture(scope="module")
def frozen():
    return rc.FKRB(grid=GRID).fit(MODEL, DATA)


def by_cvxpy(logs, values, prob=0.9):
    """The mean at the maximum, and its least and greatest value within the allowed drop."""
    weights = cp.Variable(len(values), nonneg=True)
    value = cp.sum(cp.log(np.exp(logs - logs.max(axis=1, keepdims=True)) @ weights))
    top = cp.Problem(cp.Maximize(value), [cp.sum(weights) == 1]).solve()
    estimate = values @ weights.value
    allowed = [cp.sum(weights) == 1, value >= top - chi2.ppf(prob, 1) / 2]
    ends = [
        cp.Problem(aim(values @ weights), allowed).solve(**CAREFUL)
        for aim in (cp.Minimize, cp.Maximize)
    ]
    return [estimate, *ends]


def by_scipy(function, z=None):
    """The ends by SLSQP over the weights and z together, or with z held at each of some values."""
    x, other, chosen = (
        TABLE[name].to_numpy().reshape(120, 3, 3, 1) for name in ("x", "z", "chosen")
    )

    def value(v):
        utility = x * X + other * v[-1]
        logs = ((utility * chosen).sum(axis=2) - np.log(np.exp(utility).sum(axis=2))).sum(axis=1)
        return logsumexp(logs, axis=1, b=np.maximum(v[:-1], 1e-12)).sum() / 100

    def least(objective, start, held, *more):
        rules = [{"type": "eq", "fun": lambda v: v[:-1].sum() - 1}, *more]
        bounds = [(0, 1)] * len(X) + [held]
        return minimize(objective, start, bounds=bounds, constraints=rules, tol=1e-9)

    top = least(lambda v: -value(v), np.append(np.full(len(X), 1 / len(X)), 0.7), (0.2, 2))
    near = {"type": "ineq", "fun": lambda v: value(v) + top.fun + chi2.ppf(0.9, 1) / 200}
    return [
        sign
        * min(
            least(lambda v, s=sign: s * function(X, v[-1]) @ v[:-1], top.x, held, near).fun
            for held in ([(0.2, 2)] if z is None else [(each, each) for each in z])
        )
        for sign in (1, -1)
    ]


@pytest.mark.parametrize(
    ("function", "prob"),
    [(lambda b: b.x > 0, 0.9), (lambda b: b.x / b.z, 0.95), (lambda b: b.x > 2.9, 0.5)],
)
def test_with_known_fixed_coefficients_it_matches_cvxpy(known, function, prob):
    found = rc.profile_interval(known, DATA, function, prob)
    logs = slow_log_likelihoods(TABLE, GRID.points, {"z": 0.7})
    values = function(GRID.points.assign(z=0.7)).to_numpy(float)
    assert found.index.tolist() == ["estimate", "lower", "upper"]
    np.testing.assert_allclose(found, by_cvxpy(logs, values, prob), atol=5e-4)


def test_it_matches_cvxpy_with_two_random_coefficients_and_an_outside_good():
    table = choices(120, 2, outside_good=True)
    data, grid = long(table, outside_good=True), rc.Grid.uniform({"z": (0, 2), "x": (-3, 3)}, 6)
    fit = rc.GridLikelihood(grid=grid).fit(rc.Model(random=["x", "z"]), data)
    logs = slow_log_likelihoods(table, grid.points, {}, outside_good=True)
    expected = by_cvxpy(logs, grid.points.eval("x * z").to_numpy())
    np.testing.assert_allclose(
        rc.profile_interval(fit, data, lambda b: b.x * b.z), expected, atol=1e-3
    )


@pytest.mark.parametrize("function", [lambda x, z: x / z, lambda x, z: z + 0 * x])
def test_fixed_coefficients_that_were_not_given_are_profiled_too(frozen, function):
    found = rc.profile_interval(frozen, DATA, lambda b: function(b.x, b.z))
    np.testing.assert_allclose(found[["lower", "upper"]], by_scipy(function), atol=1e-3)


def test_a_share_that_jumps_with_a_fixed_coefficient_is_searched_on_both_sides_of_the_jump(frozen):
    # The point 1.0 counts only where z is below its estimate by a fraction of its error.
    z = rc.profile_interval(frozen, DATA, lambda b: b.z).estimate
    edge = z - 0.02
    found = rc.profile_interval(frozen, DATA, lambda b: b.x / b.z > 1 / edge)
    expected = by_scipy(lambda x, z: 1.0 * (x / z > 1 / edge), z=[edge - 1e-3, z])
    np.testing.assert_allclose(found[["lower", "upper"]], expected, atol=0.01)


def test_a_kernel_of_ones_own_gives_the_same_interval(frozen):
    class Own(rc.Logit):
        """The logit, without its compiled short cuts."""

    own = rc.GridLikelihood(grid=GRID, fixed="update", first_step=frozen).fit(
        replace(MODEL, kernel=Own()), DATA
    )
    ends = [rc.profile_interval(each, DATA, lambda b: b.x / b.z) for each in (own, frozen)]
    np.testing.assert_allclose(*ends, atol=1e-3)


def test_copying_people_within_their_cluster_adds_no_information(known):
    parts = [TABLE.assign(home=TABLE.person, person=3 * TABLE.person + k) for k in range(3)]
    copies = long(pd.concat(parts), cluster="home")
    once, thrice = (rc.profile_interval(known, data, lambda b: b.x) for data in (DATA, copies))
    np.testing.assert_allclose(thrice, once, atol=0.03 * (once.upper - once.lower))


def test_sampling_weights_count_in_the_estimate_and_tiny_ones_add_no_information(known):
    logs = slow_log_likelihoods(TABLE, GRID.points, {"z": 0.7})
    data = long(TABLE.assign(w=np.where(TABLE.person < 60, 7.0, 1e-6)), weight="w")
    expected = by_cvxpy(logs[:60], X)
    np.testing.assert_allclose(rc.profile_interval(known, data, lambda b: b.x), expected, atol=2e-3)


def seen_points(fit):
    seen = []
    rc.profile_interval(fit, DATA, lambda b: seen.append(b.x.to_numpy()) or b.x > 0)
    return seen[0]


def test_a_grid_fit_keeps_its_points_and_its_given_values_through_a_file(known, tmp_path):
    replace(known, estimator="Mine").save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(seen_points(loaded), X)
    assert rc.profile_interval(loaded, DATA, lambda b: b.z).tolist() == pytest.approx([0.7] * 3)


def test_any_other_fit_gets_a_wide_grid():
    fit = rc.NormalMixedLogit().fit(MODEL, DATA)
    standard = (seen_points(fit) - fit.distribution.mean().item()) / fit.distribution.sd().item()
    assert standard.min() < -5.9
    assert standard.max() > 5.9


@pytest.mark.filterwarnings("error")
def test_it_warns_of_an_end_that_the_grid_sets_and_of_no_other(known):
    rc.profile_interval(known, DATA, lambda b: b.x > 0)
    short = rc.Grid.uniform({"x": (-1.0, 3.0)}, per_axis=9)
    with pytest.warns(rc.RcgridWarning, match="end .* is set by the grid") as caught:
        rc.profile_interval(known, DATA, lambda b: b.x, grid=short)
    assert "lower" in str(caught[0].message)
    with pytest.warns(rc.RcgridWarning, match="upper end .* denominator is near 0"):
        rc.profile_interval(known, DATA, lambda b: 1 / (b.x + 1e-3))


def test_a_ratio_to_a_coefficient_that_may_be_zero_has_no_bound(frozen):
    z = rc.profile_interval(frozen, DATA, lambda b: b.z)
    pole = (z.lower + z.estimate) / 2
    with pytest.warns(rc.RcgridWarning, match="do not bound the upper end"):
        found = rc.profile_interval(frozen, DATA, lambda b: 1 / (b.z - pole))
    assert found.upper == np.inf
    assert found.lower == pytest.approx(1 / (z.upper - pole), rel=0.01)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("x > 0", "must take a frame"),
        (lambda b: b.time, r"columns \['x', 'z'\]"),
        (lambda b: b.x.mean(), "for each of the 13 rows"),
        (lambda b: b.z / b.x, "infinite at 1 of the points, such as x = 0"),
    ],
)
def test_a_faulty_function_is_explained(known, function, words):
    with pytest.raises(rc.SpecificationError, match=words):
        rc.profile_interval(known, DATA, function)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (rc.Model(fixed=["x"]), "no random coefficient"),
        (rc.Model(random=["x"], traits=["age"]), "traits give each person"),
        (rc.Model(random=["x", "z", "constant[b]", "constant[c]"]), "4 random coefficients"),
    ],
)
def test_a_model_that_no_grid_suits_is_refused_with_the_reason(model, words):
    data = long(TABLE.assign(age=TABLE.person % 5))
    workspace = rc.Workspace(model, data)
    design = workspace.design
    fit = workspace.result(np.zeros((1, len(design.random))), [1.0], np.zeros(len(design.fixed)))
    with pytest.raises(rc.SpecificationError, match=words):
        rc.profile_interval(fit, data, lambda b: b.x)


def test_the_band_of_the_cdf_plot_is_the_interval_for_each_share(known):
    ax = rc.plots.cdf(known, profile=DATA, prob=0.8)
    lower, upper = (line.get_xydata() for line in ax.lines if line.get_marker() == ".")
    plt.close(ax.figure)
    logs = slow_log_likelihoods(TABLE, GRID.points, {"z": 0.7})
    for k in (6, 14):
        expected = by_cvxpy(logs, 1.0 * (lower[k, 0] >= X), 0.8)[1:]
        np.testing.assert_allclose([lower[k, 1], upper[k, 1]], expected, atol=5e-4)
