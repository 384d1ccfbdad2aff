"""FKRB's least squares (Fox, Kim, Ryan and Bajari, 2011), on which the elastic net builds.

With ``fixed="update"``, the paper alternates the weights with a weighted logit. At its fixed point
the mixture likelihood's score for the fixed coefficients is zero, at the weights that those
coefficients give. Alternating converges slowly, because the two absorb each other's moves, so this
solves that equation directly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from rcgrid._progress import track
from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.grid_warnings import panel_warnings
from rcgrid.estimators.grid.problem import DENSE_POINTS, GridProblem, KernelOnGrid
from rcgrid.estimators.squares.restrictions import HOW_TO_CONSTRAIN, Constraint, build_constraints
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import HELD_OUT_SUMS, Folds
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.optimise.bfgs import outer_product
from rcgrid.numerics.simplex.convex import CheckedWeights, Restrictions, solve_simplex
from rcgrid.numerics.simplex.quadratic import DenseQuadratic
from rcgrid.numerics.threads import map_threads
from rcgrid.results.diagnostics import FitDiagnostics, Tuning
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design

# In standard errors: how far from the fixed point one more round of alternation may move.
_TOLERANCE = 1e-4
# In standard errors too: the Jacobian is a poor guide further off.
_LONGEST_STEP = 3.0
# Each refits the weights, so a flow that never rests must end in a warning.
_MOST_STEPS = 400
# Steps lengthen, within these times, while the Jacobian errs by less than this share of the score.
_MOST_JACOBIAN_ERROR, _TIMES = 0.7, (0.05, 1e6)
# Differences for a fresh Jacobian: above the solver's noise, and short of most kinks.
_DIFFERENCES = (1e-3, 0.05)
# Under constraints every solve goes through cvxpy, so only every eleventh penalty is tried, and 0.
_CONSTRAINED_STEPS = [*range(0, 100, 11), 100]


def _score_sums(design: Design, kernel: KernelOnGrid, weights: Floats) -> Floats:
    """The score, stacked on top of the scores' outer product."""
    scores = kernel.fixed_scores(design, weights)
    return np.vstack([scores.sum(axis=0), outer_product(scores, design.layout.frequencies)])


def alternate(
    problem: GridProblem, refit: Callable[[GridProblem, Floats | None], Floats]
) -> tuple[Floats, tuple[str, ...]]:
    """The fixed coefficients at the fixed point, and a warning if it was not reached."""
    weights = refit(problem, None)

    def sums(moved: GridProblem) -> Floats:
        function = partial(_score_sums, kernel=moved.kernel, weights=weights)
        return problem.workspace.source.total(function)

    # In these coordinates a unit is a standard error, and adding the score is one Newton step.
    outer = sums(problem)[1:]
    spread = np.sqrt(outer.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(outer / np.outer(spread, spread))
    basis = vectors / np.sqrt(np.maximum(values, 1e-10)) / spread[:, None]

    def score(position: Floats) -> Floats:
        nonlocal weights
        moved = problem.with_fixed(problem.fixed + basis @ position)
        weights = refit(moved, weights)
        return np.asarray(basis.T @ sums(moved)[0])

    position, remaining = _integrate_to_rest(score, len(problem.fixed))
    fixed = problem.fixed + basis @ position
    if remaining <= _TOLERANCE:
        return fixed, ()
    return fixed, (
        f'fixed="update" did not converge: the fixed coefficients still move by {remaining:.2g} '
        'standard errors a round. Use a larger penalty, a coarser grid, or fixed="two_step".',
    )


def _integrate_to_rest(score: Callable[[Floats], Floats], size: int) -> tuple[Floats, float]:
    """Follow the flow ``dx/dt = score(x)`` to rest, by implicit steps that lengthen.

    A step of time 1 is about one round of alternation, and an endless one is Newton's. A plain
    root finder stalls at the kinks where a point enters or leaves the support; the flow crosses
    them, and ends where alternation would.
    """
    identity = np.eye(size)
    position = np.zeros(size)
    here, jacobian, time, age = score(position), -identity, 1.0, 0
    for _ in range(_MOST_STEPS):
        if np.abs(here).max() <= _TOLERANCE:
            break
        # Where the flow speeds up, too long an implicit step would run backwards against it.
        growth = np.linalg.eigvals(jacobian).real.max()
        step = np.linalg.solve(max(1 / time, 1.5 * growth) * identity - jacobian, here)
        step *= min(1.0, _LONGEST_STEP / np.linalg.norm(step))
        there = score(position + step)
        residual = there - here - jacobian @ step
        jacobian = jacobian + np.outer(residual, step) / (step @ step)  # Broyden's update
        error = np.linalg.norm(residual) / np.linalg.norm(here)
        time = float(np.clip(time * (3.0 if error < _MOST_JACOBIAN_ERROR else 0.5), *_TIMES))
        if np.linalg.norm(there) < 3 * np.linalg.norm(here):
            position, here = position + step, there
        age += 1
        if error > _MOST_JACOBIAN_ERROR and age > size:
            difference = float(np.clip(np.abs(here).max(), *_DIFFERENCES))
            moved = np.array([score(position + difference * unit) for unit in identity])
            jacobian, age = (moved - here).T / difference, 0
    return position, float(np.abs(here).max())


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """The sum of squares as the loss of a grid problem, under any constraints."""

    problem: GridProblem
    restrictions: Restrictions | None

    def held_out_scores(self, folds: Folds) -> tuple[Floats, dict[str, Floats]]:
        """The path of penalties, and every criterion's held-out score along it."""
        problem, is_free, n_folds = self.problem, self.restrictions is None, folds.count
        training = problem.training_quadratics(folds, dense=not is_free)
        penalties = problem.penalties if is_free else problem.penalties[_CONSTRAINED_STEPS]

        def path(fold: int) -> Floats:
            quadratic = training(fold)
            if is_free:
                return quadratic.path(penalties)
            assert isinstance(quadratic, DenseQuadratic)
            solve = partial(solve_simplex, quadratic, restrictions=self.restrictions)
            pairs = ((solve(penalty=each), each) for each in penalties)
            return np.array([found.weights if found else quadratic.solve(p) for found, p in pairs])

        by_fold = (map_threads if is_free else map)(path, range(n_folds))
        is_slow = not is_free or len(problem.points) > DENSE_POINTS
        paths = np.array(list(track(by_fold, "Cross-validating", n_folds, show=is_slow)))
        held_out = partial(problem.kernel.held_out, folds=folds, paths=paths)
        totals = problem.workspace.source.total(held_out)
        sums = dict(zip(HELD_OUT_SUMS, totals.swapaxes(0, 1), strict=True))
        errors, cases = sums["squares"] / sums["rows"], sums["cases"].sum(axis=0)
        return penalties, {
            "mse": errors.mean(axis=0),
            "mse_se": errors.std(axis=0, ddof=1) / np.sqrt(n_folds),
            "log_likelihood": sums["log_likelihood"].sum(axis=0) / cases,
            "inside_log_likelihood": sums["inside_log_likelihood"].sum(axis=0) / cases,
            "accuracy": sums["correct"].sum(axis=0) / cases,
        }

    def solution(self, tuning: Tuning | None, bound: float | None, updates: bool) -> Solution:
        """The weights at a tuned penalty, or within a bound on their sum of squares, or neither."""
        penalty = tuning.penalty if tuning else 0.0

        def refit(moved: GridProblem, start: Floats | None) -> Floats:
            if self.restrictions is None and bound is None:
                return moved.quadratic.solve(penalty, start)
            return self._solve(moved, penalty, bound).weights

        fixed, warnings = alternate(self.problem, refit) if updates else (None, ())
        problem = self.problem if fixed is None else self.problem.with_fixed(fixed)
        solved = self._solve(problem, penalty, bound)
        return Solution(
            weights=solved.weights,
            fixed=fixed,
            tuning=tuning if bound is None else Tuning(penalty=solved.penalty, criterion="bound"),
            converged=not warnings,
            warnings=warnings,
            diagnostics=FitDiagnostics(solver=solved.solver, optimality_gap=float(solved.gap)),
        )

    def _solve(self, problem: GridProblem, penalty: float, bound: float | None) -> CheckedWeights:
        """cvxpy's weights; the tuned solver's on a large grid, or if cvxpy's fail the check."""
        n_points, extra = len(problem.points), self.restrictions
        if bound is not None and bound * n_points <= 1 + 1e-12 and extra is None:
            even = np.full(n_points, 1.0 / n_points)
            return CheckedWeights(even, np.inf, 0.0, "the only feasible weights")
        if extra is not None or n_points <= DENSE_POINTS:
            quadratic = problem.dense_quadratic()
            if solved := solve_simplex(quadratic, penalty=penalty, bound=bound, restrictions=extra):
                return solved
            if bound is not None:
                # An interior-point method is less exact on the cone than on the equivalent penalty.
                return self._solve(problem, quadratic.penalty_for(bound), None)
        if bound is not None:
            penalty = problem.quadratic.penalty_for(bound)
        weights = problem.quadratic.solve(penalty)
        gap = max(problem.quadratic.gap(weights, penalty), 0.0)
        return CheckedWeights(weights, penalty, gap, "rcgrid's own")


@dataclass(frozen=True, kw_only=True)
class LeastSquares(GridEstimator):
    """Least squares on the simplex.

    Parameters
    ----------
    constraints
        What you know of the weights: a function, or a list of them, that takes the weights (a
        cvxpy variable) and the points (a DataFrame) and returns one cvxpy constraint or several.
        ``rc.constraints`` has ready-made ones.
    """

    constraints: Constraint | Sequence[Constraint] | None = None

    takes_partitions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(map(callable, self._constraints)):
            raise SpecificationError(f"constraints must be functions. {HOW_TO_CONSTRAIN}")

    @property
    def is_least_squares(self) -> bool:
        """:meta private:"""
        return True

    @property
    def _constraints(self) -> tuple[Constraint, ...]:
        if isinstance(self.constraints, Sequence):
            return tuple(self.constraints)
        return () if self.constraints is None else (self.constraints,)

    def check_size(self, workspace: Workspace) -> None:
        super().check_size(workspace)
        if self._constraints:
            what = f"Constraints on {self.least_points:,} points, with their whole Gram matrix,"
            require_memory(9 * self.least_points**2, what, "Use fewer points.")

    def _method_warnings(
        self, problem: GridProblem, weights: Floats, value: float, first: Fit | None
    ) -> tuple[str, ...]:
        # Constraints cost log-likelihood by the user's own choice.
        is_blamed = self.is_least_squares and not self._constraints
        return panel_warnings(problem, weights, value, first) if is_blamed else ()

    def _restrictions(self, problem: GridProblem) -> Restrictions | None:
        build = partial(build_constraints, self._constraints, problem.points, problem.design.random)
        return build if self._constraints else None

    def _warned_of_traits(self, problem: GridProblem, solution: Solution) -> Solution:
        is_about_means = all(getattr(each, "survives_shifts", False) for each in self._constraints)
        if is_about_means or not problem.design.traits.size:
            return solution
        warning = (
            "The constraints hold for people with average traits, and traits move everyone "
            "else, so fit.distribution may break them. Check it, or leave the traits out."
        )
        return replace(solution, warnings=(*solution.warnings, warning))


@dataclass(frozen=True, kw_only=True)
class FKRB(LeastSquares):
    """Least squares on the simplex (Fox, Kim, Ryan and Bajari, 2011).

    It regresses the choices on their probabilities at each point of a grid, with weights that are
    not negative and sum to 1. It puts weight on few points.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.FKRB(grid=20).fit(model, rc.datasets.mode_canada())
    >>> fit.distribution.mean().round(3).to_dict()
    {'time': -0.023}
    """

    def solve(self, problem: GridProblem) -> Solution:
        loss = SumOfSquares(problem, self._restrictions(problem))
        return self._warned_of_traits(problem, loss.solution(None, None, self._updates(problem)))
