"""Fixed coefficients estimated together with least-squares weights (the paper's Appendix B).

The paper alternates the weights with a weighted logit. At its fixed point the mixture likelihood's
score for the fixed coefficients is zero, at the weights that those coefficients give. Alternating
creeps there, because the two absorb each other's moves, so this solves that equation directly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rcgrid.estimators.grid.passes import KernelOnGrid
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.maximise import outer_product
from rcgrid.spec.design import Design

# In standard errors: how far from the fixed point one more round of alternation may move.
_TOLERANCE = 1e-4
# In standard errors too: the Jacobian is a poor guide further off.
_LONGEST_STEP = 3.0
# Each refits the weights, so a flow that never rests must end in a warning.
_MOST_STEPS = 400
# Steps lengthen, within these times, while the Jacobian errs by less than this share of the score.
_MOST_SURPRISE, _TIMES = 0.7, (0.05, 1e6)
# Differences for a fresh Jacobian: above the solver's noise, and short of most kinks.
_NUDGES = (1e-3, 0.05)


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

    position, remaining = _follow(score, len(problem.fixed))
    fixed = problem.fixed + basis @ position
    if remaining <= _TOLERANCE:
        return fixed, ()
    return fixed, (
        f'fixed="update" did not converge: the fixed coefficients still move by {remaining:.2g} '
        'standard errors a round. Use a larger penalty, a coarser grid, or fixed="two_step".',
    )


def _follow(score: Callable[[Floats], Floats], size: int) -> tuple[Floats, float]:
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
        surprise = there - here - jacobian @ step
        jacobian = jacobian + np.outer(surprise, step) / (step @ step)  # Broyden's update
        error = np.linalg.norm(surprise) / np.linalg.norm(here)
        time = float(np.clip(time * (3.0 if error < _MOST_SURPRISE else 0.5), *_TIMES))
        if np.linalg.norm(there) < 3 * np.linalg.norm(here):
            position, here = position + step, there
        age += 1
        if error > _MOST_SURPRISE and age > size:
            nudge = float(np.clip(np.abs(here).max(), *_NUDGES))
            moved = np.array([score(position + nudge * unit) for unit in identity])
            jacobian, age = (moved - here).T / nudge, 0
    return position, float(np.abs(here).max())
