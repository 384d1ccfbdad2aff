"""The estimator as a cvxpy problem on the Gram matrix, in its penalty form and its bound form."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgrid.errors import ConvergenceError, SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.simplex.quadratic import TOLERANCE, DenseQuadratic
from rcgrid.numerics.threads import single_blas

type Restrictions = Callable[[Any], list[Any]]

# The solvers' tolerances are absolute, and suit a gradient of about this size.
_SOLVER_SCALE = 1e3
# What an interior-point method can be held to under conic constraints.
_CONIC_TOLERANCE = 1e-6
# HiGHS gives exact zeros but takes only linear constraints. cvxpy's default, OSQP, stops too
# early to find the support when there is no penalty.
_SOLVERS: tuple[tuple[str, dict[str, float]], ...] = (
    ("HIGHS", {"qp_iteration_limit": 20_000}),
    ("CLARABEL", {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-13, "tol_feas": 1e-12}),
    ("CLARABEL", {}),
)


@dataclass(frozen=True, eq=False)
class CheckedWeights:
    """Checked weights, the penalty that they minimise under, and who found them."""

    weights: Floats
    penalty: float
    gap: float
    solver: str


def solve_simplex(
    quadratic: DenseQuadratic,
    *,
    penalty: float = 0.0,
    bound: float | None = None,
    restrictions: Restrictions | None = None,
) -> CheckedWeights | None:
    """Minimise ``||y - Zw||^2 + penalty ||w||^2`` on the simplex, with ``||w||^2 <= bound``.

    A solver's status is never trusted. Returns None if no solver passes the optimality check;
    with ``restrictions``, for which there is no other solver to turn to, that is an error.
    """
    import cvxpy as cp

    n_points = len(quadratic.linear)
    unit = quadratic.scale(penalty) / _SOLVER_SCALE
    hessian = (quadratic.gram + penalty * np.eye(n_points)) / unit
    weights = cp.Variable(n_points, nonneg=True)
    objective = cp.quad_form(weights, cp.psd_wrap(hessian)) - 2 * quadratic.linear / unit @ weights
    extra = restrictions(weights) if restrictions else []
    ball = [] if bound is None else [cp.norm(weights) <= np.sqrt(bound)]
    feasible = [cp.sum(weights) == 1, *extra, *ball]
    problem = cp.Problem(cp.Minimize(objective), feasible)

    for solver in _attempts(problem):
        found = np.maximum(weights.value, 0.0)
        found /= found.sum()
        implied, slack = penalty, 0.0
        if bound is not None:
            implied += unit * float(ball[0].dual_value) / (2 * np.sqrt(bound))
            slack = (implied - penalty) * abs(bound - found @ found) / quadratic.scale(implied)
        if extra:
            gradient = quadratic.gradient(found, penalty) / quadratic.scale(penalty)
            gap = _restricted_gap(found, gradient, weights, feasible)
        else:
            gap = quadratic.gap(found, implied) + slack
        if gap <= (_CONIC_TOLERANCE if extra else TOLERANCE):
            return CheckedWeights(found, implied, max(gap, 0.0), f"cvxpy ({solver})")
    if not extra:
        return None
    if not any(_attempts(cp.Problem(cp.Minimize(0), feasible))):
        raise SpecificationError(
            "The constraints are infeasible: no weights on this grid meet them all. Check that "
            f"they agree with each other{'' if bound is None else ' and with bound,'} and that the "
            "grid reaches the values they ask for."
        )
    raise ConvergenceError(
        "No solver found weights that meet the constraints and pass the optimality check. "
        "Rescale the constraints to numbers near 1, or loosen any that leave almost no room."
    )


def _attempts(problem: Any) -> Iterator[str]:
    """Run each solver in turn, and yield its name when it leaves an answer in the variables."""
    import cvxpy as cp

    for solver, options in _SOLVERS:
        try:
            with single_blas(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                problem.solve(solver=solver, warm_start=False, **options)
        except (cp.SolverError, ValueError, KeyError):
            # cvxpy raises the last two for a status that it does not know.
            continue
        answers = [each.value for each in problem.variables()]
        is_usable = all(each is not None and np.isfinite(each).all() for each in answers)
        if is_usable and problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            yield solver


def _restricted_gap(found: Floats, gradient: Floats, weights: Any, feasible: list[Any]) -> float:
    """The larger of the violation and the gain that any feasible direction still offers."""
    import cvxpy as cp

    weights.value = found
    violation = max(
        float(np.max(constraint.violation()))
        / max(1.0, *(float(np.max(np.abs(side.value))) for side in constraint.args))
        for constraint in feasible
    )
    linear = cp.Problem(
        cp.Minimize(_SOLVER_SCALE * (gradient - gradient.min()) @ weights), feasible
    )
    if not any(_attempts(linear)):
        return np.inf
    return max(violation, float(gradient @ (found - weights.value)))
