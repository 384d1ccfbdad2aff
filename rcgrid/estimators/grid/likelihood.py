"""Maximum likelihood for weights on a grid (Train, 2008)."""

from dataclasses import dataclass

from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.maximise import climb, promised_gain
from rcgrid.numerics.simplex.likelihood import TOLERANCE, LikeliestWeights, maximise_weights
from rcgrid.results.diagnostics import FitDiagnostics

# The gain in log-likelihood that a further step in the fixed coefficients may still promise.
_REMAINING_GAIN = 1e-5
# Of the search for the fixed coefficients. It only ends one that has stalled.
_MOST_STEPS = 300


@dataclass(frozen=True, kw_only=True)
class GridLikelihood(GridEstimator):
    """Maximum likelihood for the weights on the grid (Train, 2008).

    It reaches the optimum of the EM algorithm by Newton steps, and checks that it has. Unlike
    the least-squares estimators it uses the fact that one person's cases share their tastes. It
    takes the arguments of every grid estimator: ``grid``, ``fixed``, ``first_step``, ``limits``.
    """

    def solve(self, problem: GridProblem) -> Solution:
        fixed, warnings = None, []
        if self._updates(problem):
            fixed, gain = _profile(problem)
            problem = problem.with_fixed(fixed)
            if not gain <= _REMAINING_GAIN:
                warnings.append(
                    f'fixed="update" did not converge: the log-likelihood can still rise by about '
                    f'{gain:.1g}. Use a coarser grid, or fixed="two_step".'
                )
        best = _best_weights(problem, None)
        if not best.gap <= TOLERANCE:
            warnings.append(
                f"The weights did not converge: the optimality gap is {best.gap:.1e} a person, "
                f"where {TOLERANCE:.0e} is allowed. Use fewer grid points."
            )
        return Solution(
            weights=best.weights,
            fixed=fixed,
            converged=not warnings,
            warnings=tuple(warnings),
            diagnostics=FitDiagnostics(solver="Newton's method", optimality_gap=max(best.gap, 0.0)),
        )


def _best_weights(problem: GridProblem, start: Floats | None) -> LikeliestWeights:
    return maximise_weights(problem.likelihood_blocks(problem.design), len(problem.points), start)


def _profile(problem: GridProblem) -> tuple[Floats, float]:
    """Maximise over the fixed coefficients, with the best weights at each value of them.

    By the envelope theorem the weights can be held still in the gradient.
    """
    design = problem.design
    scales = design.scales[len(design.random) :]
    weights = None

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal weights
        moved = problem.with_fixed(scaled / scales)
        weights = _best_weights(moved, weights).weights
        return moved.log_likelihood(weights), moved.kernel.fixed_scores(design, weights) / scales

    frequencies = design.layout.frequencies
    scaled, _ = climb(objective, problem.fixed * scales, _MOST_STEPS, frequencies=frequencies)
    return scaled / scales, promised_gain(objective(scaled)[1], frequencies)
