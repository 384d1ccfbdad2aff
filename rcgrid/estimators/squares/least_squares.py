"""What FKRB and the elastic net share: the solve, its constraints, and Appendix B's update."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.problem import DENSE_POINTS, GridProblem
from rcgrid.estimators.grid.shortfalls import panel_warnings
from rcgrid.estimators.squares.restrictions import HOW_TO_CONSTRAIN, Constraint, build_constraints
from rcgrid.estimators.squares.update import alternate
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.simplex.convex import CheckedWeights, Restrictions, solve_simplex
from rcgrid.results.diagnostics import FitDiagnostics, Tuning
from rcgrid.results.fit import Fit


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

    def _own_shortfall(
        self, problem: GridProblem, weights: Floats, value: float, first: Fit | None
    ) -> tuple[str, ...]:
        # Constraints cost log-likelihood by the user's own choice.
        return () if self._constraints else panel_warnings(problem, weights, value, first)

    def _restrictions(self, problem: GridProblem) -> Restrictions | None:
        build = partial(build_constraints, self._constraints, problem.points, problem.design.random)
        return build if self._constraints else None

    def _trait_warnings(self, problem: GridProblem) -> tuple[str, ...]:
        is_about_means = all(getattr(each, "survives_shifts", False) for each in self._constraints)
        if is_about_means or not problem.design.traits.size:
            return ()
        return (
            "The constraints hold for people with average traits, and traits move everyone "
            "else, so fit.distribution may break them. Check it, or leave the traits out.",
        )

    def _least_squares(
        self, problem: GridProblem, penalty: float, bound: float | None, tuning: Tuning | None
    ) -> Solution:
        restrictions = self._restrictions(problem)
        fixed = None
        warnings: tuple[str, ...] = ()
        if self._updates(problem):

            def refit(moved: GridProblem, start: Floats | None) -> Floats:
                if restrictions is None and bound is None:
                    return moved.quadratic.solve(penalty, start)
                return _solve(moved, penalty, bound, restrictions).weights

            fixed, warnings = alternate(problem, refit)
            problem = problem.with_fixed(fixed)
        solved, is_converged = _solve(problem, penalty, bound, restrictions), not warnings
        warnings += self._trait_warnings(problem)
        if bound is not None:
            tuning = Tuning(penalty=solved.penalty, criterion="bound")
        return Solution(
            weights=solved.weights,
            fixed=fixed,
            tuning=tuning,
            converged=is_converged,
            warnings=warnings,
            diagnostics=FitDiagnostics(solver=solved.solver, optimality_gap=float(solved.gap)),
        )


def _solve(
    problem: GridProblem, penalty: float, bound: float | None, restrictions: Restrictions | None
) -> CheckedWeights:
    """cvxpy's weights; the tuned solver's on a large grid, or if cvxpy's fail the check."""
    n_points = len(problem.points)
    if bound is not None and bound * n_points <= 1 + 1e-12 and restrictions is None:
        return CheckedWeights(
            np.full(n_points, 1.0 / n_points), np.inf, 0.0, "the only feasible weights"
        )
    if restrictions is not None or n_points <= DENSE_POINTS:
        quadratic = problem.dense_quadratic()
        solved = solve_simplex(quadratic, penalty=penalty, bound=bound, restrictions=restrictions)
        if solved is not None:
            return solved
        if bound is not None:
            # An interior-point method is less exact on the cone than on the equivalent penalty.
            return _solve(problem, quadratic.penalty_for(bound), None, None)
    if bound is not None:
        penalty = problem.quadratic.penalty_for(bound)
    weights = problem.quadratic.solve(penalty)
    gap = max(problem.quadratic.gap(weights, penalty), 0.0)
    return CheckedWeights(weights, penalty, gap, "rcgrid's own")
