"""Maximum likelihood for weights on a grid (Train, 2008)."""

from collections.abc import Callable
from dataclasses import dataclass

from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.optimise.bfgs import climb, promised_gain
from rcgrid.numerics.simplex.likelihood import TOLERANCE, WeightsOptimum, maximise_weights
from rcgrid.results.diagnostics import FitDiagnostics

# The gain in log-likelihood that a further step in the fixed coefficients may still promise.
_REMAINING_GAIN = 1e-5
# Of the search for the fixed coefficients. It only ends one that has stalled.
_MOST_STEPS = 300


@dataclass(frozen=True, kw_only=True)
class GridLikelihood(GridEstimator):
    """Maximum likelihood for the weights on the grid (Train, 2008).

    It reaches the optimum of the EM algorithm by Newton steps, and checks that it has. Unlike the
    least-squares estimators it uses the fact that one person's cases share their tastes.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> fit = rc.GridLikelihood(grid=20).fit(model, rc.datasets.train())
    >>> fit.converged, round(fit.log_likelihood)
    (True, -1803)
    """

    def solve(self, problem: GridProblem) -> Solution:
        fixed: Floats | None = None
        warnings: tuple[str, ...] = ()
        if self._updates(problem):
            fixed, warnings = profile_fixed(problem, lambda *at: _best_weights(*at).weights)
            problem = problem.with_fixed(fixed)
        best = _best_weights(problem, None)
        return newton_solution(best.weights, best.gap, fixed, warnings, TOLERANCE)


def _best_weights(problem: GridProblem, start: Floats | None) -> WeightsOptimum:
    return maximise_weights(problem.likelihood_blocks(problem.design), len(problem.points), start)


def newton_solution(
    weights: Floats, gap: float, fixed: Floats | None, warnings: tuple[str, ...], allowed: float
) -> Solution:
    """The solution of a likelihood, with a further warning if its ``gap`` is over that allowed."""
    if not gap <= allowed:
        warnings += (
            f"The weights did not converge: the optimality gap is {gap:.1e} a person, where "
            f"{allowed:.0e} is allowed. Use fewer grid points.",
        )
    return Solution(
        weights=weights,
        fixed=fixed,
        converged=not warnings,
        warnings=warnings,
        diagnostics=FitDiagnostics(solver="Newton's method", optimality_gap=max(gap, 0.0)),
    )


def profile_fixed(
    problem: GridProblem,
    best: Callable[[GridProblem, Floats | None], Floats],
    cost: Callable[[Floats], float] = lambda weights: 0.0,
) -> tuple[Floats, tuple[str, ...]]:
    """The best fixed coefficients, and a warning if they were not reached.

    At each value of them ``best(problem, start)`` gives the weights that maximise the
    log-likelihood less their ``cost``. By the envelope theorem the gradient can hold those still.
    """
    design = problem.design
    scales = design.scales[len(design.random) :]
    weights = None

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal weights
        moved = problem.with_fixed(scaled / scales)
        weights = best(moved, weights)
        value = moved.log_likelihood(weights) - cost(weights)
        return value, moved.kernel.fixed_scores(design, weights) / scales

    frequencies = design.layout.frequencies
    scaled, _ = climb(objective, problem.fixed * scales, _MOST_STEPS, frequencies=frequencies)
    gain = promised_gain(objective(scaled)[1], frequencies)
    if gain <= _REMAINING_GAIN:
        return scaled / scales, ()
    return scaled / scales, (
        f'fixed="update" did not converge: the log-likelihood can still rise by about {gain:.1g}. '
        'Use a coarser grid, or fixed="two_step".',
    )
