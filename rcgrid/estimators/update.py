"""Fixed coefficients estimated together with least-squares weights (the paper's Appendix B).

The paper alternates the weights with a weighted logit. At its fixed point the mixture likelihood's
score for the fixed coefficients is zero, at the weights that those coefficients give. Alternating
creeps there, because the two absorb each other's moves, so this solves that equation directly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rcgrid.estimators.passes import KernelOnGrid
from rcgrid.estimators.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design

# In standard errors: how far from the fixed point one more round of alternation may move.
_TOLERANCE = 1e-4


def _score_sums(design: Design, kernel: KernelOnGrid, weights: Floats) -> Floats:
    """The score, stacked on top of the scores' outer product."""
    scores = kernel.fixed_scores(design, weights)
    return np.vstack([scores.sum(axis=0), scores.T @ scores])


def alternate(
    problem: GridProblem, refit: Callable[[GridProblem, Floats | None], Floats]
) -> tuple[Floats, tuple[str, ...]]:
    """The fixed coefficients at the fixed point, and a warning if it was not reached."""
    from scipy.optimize import root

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

    def jacobian(position: Floats) -> Floats:
        here = score(position)
        return (
            np.array([score(position + step) - here for step in 1e-2 * np.eye(len(here))]).T / 1e-2
        )

    position = np.zeros(len(problem.fixed))
    for _ in range(12):
        # Plain rounds keep the search on the path that alternation takes, and carry it across
        # the kinks, where a point enters or leaves the support, at which the root finder stalls.
        for _ in range(3):
            step = score(position)
            position = position + step / max(1.0, float(np.linalg.norm(step)) / 5)
        found = root(score, position, jac=jacobian, options={"xtol": 1e-7, "maxfev": 60})
        if np.abs(found.fun).max() <= _TOLERANCE:
            return problem.fixed + basis @ found.x, ()
        for _ in range(20):
            position = position + 0.7 * np.clip(score(position), -2.0, 2.0)
    return problem.fixed + basis @ position, (
        'fixed="update" did not converge: the fixed coefficients still move by '
        f"{np.abs(score(position)).max():.2g} standard errors a round. Use a larger penalty, a "
        'coarser grid, or fixed="two_step".',
    )
