"""Draws of the logit-mixed logit, by refitting it with random weights on the people.

A normal approximation would not do: the log-weight of a nearly empty region is very uncertain
downwards only, and a draw as far upwards would put everyone there.
"""

from dataclasses import replace

import numpy as np

from rcgrid._progress import track
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.simplex.likelihood import scaled_likelihoods
from rcgrid.numerics.simplex.log_linear import Weighting
from rcgrid.numerics.threads import map_threads
from rcgrid.tastes.draws import Draws

# A climb ends when a step promises less than this: the estimate's, and a draw's.
SETTLED, _DRAW_SETTLED = 1e-9, 0.01
# The step of the differences in the fixed coefficients, in utility.
_DIFFERENCE = 1e-3
# With fewer clusters than this, reweighting them understates the spread.
_FEW_CLUSTERS = 20


def at_fixed(found: Weighting, problem: GridProblem, settled: float) -> Weighting:
    """The same basis and people, refitted at this problem's fixed coefficients."""
    likelihoods = scaled_likelihoods(problem.log_likelihoods())[0]
    return replace(found.problem, likelihoods=likelihoods).maximum(found.vector, settled, 0.01)


def reweighted_draws(
    problem: GridProblem, found: Weighting, count: int, seed: int, *, moves_fixed: bool
) -> tuple[Draws | None, tuple[str, ...]]:
    """The draws and any doubt of them. Fixed coefficients move by one Newton step in each."""
    design, layout = problem.design, problem.design.layout
    if not count:
        return None, ()
    covariance = _fixed_covariance(problem, found) if moves_fixed else None

    def draw(number: int) -> tuple[Floats, Floats]:
        factors = _factors(layout, np.random.default_rng([seed, number]))
        model = replace(found.problem, people=layout.weights * factors)
        refit, fixed = model.maximum(found.vector, _DRAW_SETTLED, 0.01), problem.fixed
        if covariance is not None:
            fixed = fixed + covariance @ (
                factors @ problem.kernel.fixed_scores(design, refit.weights)
            )
            refit = at_fixed(refit, problem.with_fixed(fixed), _DRAW_SETTLED)
        return refit.weights, fixed

    is_slow = moves_fixed or count * found.problem.likelihoods.size > 10**9
    results = track(map_threads(draw, range(count)), "Draws", count, show=is_slow)
    weights, fixed = map(np.array, zip(*results, strict=True))
    draws = Draws(
        kind="bootstrap", shape=(1, count), weights=weights, fixed=fixed if moves_fixed else None
    )
    if layout.n_clusters >= _FEW_CLUSTERS:
        return draws, ()
    return draws, (
        f"The draws reweight only {layout.n_clusters} clusters, so their intervals are likely too "
        "narrow. Use finer clusters if they are independent.",
    )


def _factors(layout: Layout, rng: np.random.Generator) -> Floats:
    """(n_people,) An exponential weight for each cluster, as in the Bayesian bootstrap."""
    clusters, position = np.unique(layout.clusters, return_inverse=True)
    copies = np.ones(len(clusters))
    if layout.copies_are_clusters:
        copies = np.bincount(position, layout.counts) + 1e-300
    return np.asarray((rng.gamma(copies) / copies)[position])


def _fixed_covariance(problem: GridProblem, found: Weighting) -> Floats:
    """From the curvature of the likelihood with the weights refitted."""
    design = problem.design
    scales = design.scales[len(design.random) :]

    def slopes(step: Floats) -> Floats:
        moved = problem.with_fixed(problem.fixed + step / scales)
        scores = moved.kernel.fixed_scores(design, at_fixed(found, moved, SETTLED).weights)
        return np.asarray(scores.sum(axis=0) / scales)

    bends = np.array([slopes(-step) - slopes(step) for step in _DIFFERENCE * np.eye(len(scales))])
    inverse = np.linalg.pinv((bends + bends.T) / (4 * _DIFFERENCE), hermitian=True)
    return np.asarray(inverse / np.outer(scales, scales))
