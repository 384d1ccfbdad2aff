"""Warnings for a grid fit that is too coarse, or worse than its first step."""

import numpy as np

from rcgrid.estimators.grid.grid_bounds import PILOT_POINTS, PILOT_ROWS, pilot
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design

# A fit is far below another if it is by this much log-likelihood, and by this share of it.
# Smoothing, and the other's overfitting, cost a sound fit less.
_FAR_BELOW, _FAR_BELOW_SHARE = 20.0, 0.012
# A grid is thin if the median person's choices leave fewer points than this in play.
_FEW_POINTS = 5.0
# Rows times points: enough for a median, at a small part of the cost of the fit.
_SAMPLE_NUMBERS = 20_000_000


def _is_far_below(value: float, baseline: float, allowance: float = 1.0) -> bool:
    return baseline - value > allowance * max(_FAR_BELOW, _FAR_BELOW_SHARE * abs(baseline))


def panel_warnings(
    problem: GridProblem, weights: Floats, value: float, first: Fit | None
) -> tuple[str, ...]:
    """A warning if least squares on a panel ends far below what its grid allows."""
    layout = problem.design.layout
    baseline = _comparable(problem, first)
    if layout.n_cases == layout.n_people or (baseline and not _is_far_below(value, baseline)):
        return ()
    compared = f"its own first step ({value:.1f} against {baseline or 0:.1f})"
    if len(problem.points) <= 4 * PILOT_POINTS:
        own = problem.kernel.log_likelihood(problem.design.sample(PILOT_ROWS), weights)
        best = pilot(problem)[0]
        # The best weights overfit, and the more so the more coefficients they have.
        if not _is_far_below(own, best, 0.5 if baseline else 1.0 + problem.points.shape[1]):
            return ()
        if baseline and _is_far_below(value + best - own, baseline, 2.0):
            return ()  # No estimator would do much better on this grid.
        if baseline is None:
            compared = f"the best weights on its grid ({own:.1f} against {best:.1f})"
    elif baseline is None:
        return ()
    return (
        f"The fit's log-likelihood is far below that of {compared}. Least squares treats a "
        "person's cases as those of strangers, and can miss much of the spread of tastes. Use "
        'ElasticNet(loss="likelihood"), GridLikelihood or SmoothMixture, or with many random '
        "coefficients HierarchicalBayes.",
    )


def coarse_warnings(problem: GridProblem, value: float, first: Fit | None) -> tuple[str, ...]:
    """A warning if an automatic grid, which follows the first step, falls far short of it."""
    baseline = _comparable(problem, first)
    if baseline is None or not _is_far_below(value, baseline):
        return ()
    return (
        f"The fit's log-likelihood is far below that of its own first step ({value:.1f} against "
        f"{baseline:.1f}). Give the grid more points, loosen any penalty or constraint, or use "
        "NormalMixedLogit.",
    )


def _comparable(problem: GridProblem, first: Fit | None) -> float | None:
    """The first step's log-likelihood, unless it is of other data or another kernel."""
    workspace = problem.workspace
    if first is None or first.n_cases != workspace.source.n_cases:
        return None
    return first.log_likelihood if first.core.terms.kernel == workspace.kernel else None


def thin_warnings(problem: GridProblem, remedy: str) -> tuple[str, ...]:
    """A warning if people's likelihoods fall between the points.

    In one or two dimensions a few points a person still resolve the distribution.
    """
    n_points, n_random = problem.points.shape
    if n_random < 3:
        return ()

    def in_play(chunk: Design) -> Floats:
        logs = problem.kernel.log_likelihoods(chunk)[chunk.layout.weights > 0]
        scaled = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(scaled.sum(axis=1) ** 2 / (scaled**2).sum(axis=1))

    sample = problem.design.sample(max(_SAMPLE_NUMBERS // n_points, 1000))
    typical = np.median(np.concatenate(list(sample.map(in_play, n_points))))
    if typical >= min(_FEW_POINTS, n_points / 4):
        return ()
    return (
        f"{n_points:,} points are too thin for {n_random} random coefficients: a typical person's "
        f"choices rest on {typical:.1f} of them, so the distribution and each person's tastes are "
        f"unreliable. {remedy}",
    )
