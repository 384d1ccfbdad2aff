"""A grid's bounds: the limits that a user sets, and warnings of weight piled up at an edge."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rcgrid.data.labels import respelt
from rcgrid.errors import SpecificationError, phrase, suggest
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.simplex.likelihood import maximise_weights

type Limits = Mapping[str, tuple[float | None, float | None]]

SIDES = ("lower", "upper")
# The band along an edge, as a share of the range, and the weight in it that asks for more room.
_BAND = 0.05
GATHERED = 0.03
# Enough there to suspect that the grid cuts the distribution off, and enough to be sure.
PILED_UP = 0.15
_BEYOND_DOUBT = 0.4
# A wider grid is kept only if it gains this much log-likelihood; noise alone gains about 1.
WORTH_WIDENING = 3.0
# A pilot runs once for each widening, and need only show where the weight lies.
PILOT_ROWS = 100_000
PILOT_POINTS = 500


def read_limits(limits: Limits | None, names: Sequence[str]) -> Floats:
    """(2, n_random) The least and the greatest value allowed, infinite where there is no limit."""
    box = np.array([[-np.inf], [np.inf]]).repeat(len(names), axis=1)
    if not isinstance(limits, Mapping | None):
        raise SpecificationError('limits must be a mapping, as in {"cost": (None, 0)}.')
    for name, pair in respelt(limits, names).items():
        if name not in names:
            raise SpecificationError(
                f"limits names {name!r}, which is not a random coefficient. {suggest(name, names)}"
            )
        try:
            low, high = pair
            ends = [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
        except (TypeError, ValueError):
            ends = [np.nan, np.nan]
        if not ends[0] < ends[1]:
            raise SpecificationError(
                f"The limits of {name!r} are {pair!r}. Give the lower and then the upper, with "
                + phrase("no_limit")
                + "."
            )
        box[:, names.index(name)] = ends
    return box


def pilot(problem: GridProblem) -> tuple[float, Floats]:
    """The greatest log-likelihood on these points, and its weights; on a sample of large data."""
    sample = problem.design.sample(PILOT_ROWS)
    weights = maximise_weights(problem.likelihood_blocks(sample), len(problem.points)).weights
    return problem.kernel.log_likelihood(sample, weights), weights


def edge_weights(points: Floats, weights: Floats, box: Floats | None = None) -> Floats:
    """(2, n_random) The weight in the band along each edge of a box, by default the points' own."""
    low, high = (points.min(axis=0), points.max(axis=0)) if box is None else box
    band = _BAND * (high - low)
    return np.array([weights @ (points <= low + band), weights @ (points >= high - band)])


def edge_details(problem: GridProblem, weights: Floats) -> dict[str, str]:
    """A line for the summary if some weight rests on an edge, however little can be done."""
    held = edge_weights(problem.points, weights)
    fair = edge_weights(problem.points, np.full(len(weights), 1.0 / len(weights)))
    edges = [
        f"{held[side, k]:.0%} at the {SIDES[side]} edge of {problem.design.random[k]}"
        for side, k in np.argwhere((held > GATHERED) & (fair < PILED_UP))
    ]
    return (
        {"edges": f"{', '.join(edges)}; means and sds depend on the grid's reach"} if edges else {}
    )


def edge_warnings(problem: GridProblem, weights: Floats, limits: Limits | None) -> tuple[str, ...]:
    """A warning for each edge with far more than its share of weight, unless it is a limit."""
    names, points = problem.design.random, problem.points
    held = edge_weights(points, weights)
    fair = edge_weights(points, np.full(len(points), 1.0 / len(points)))
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    # Points need not reach the ends of their box, so being near a limit counts as being on it.
    is_limit = np.abs(ends - read_limits(limits, names)) <= _BAND * (ends[1] - ends[0])
    piled = (held > np.maximum(PILED_UP, 3 * fair)) & ~is_limit
    return tuple(
        f"{held[side, k]:.0%} of the weight lies at the {SIDES[side]} edge of the grid for "
        f"{names[k]!r} ({ends[side, k]:.4g}), so tastes may reach beyond it. Unless that edge "
        "is a limit that you mean, pass a wider grid, as " + phrase("uniform_grid") + "."
        for side, k in np.argwhere(piled)
        if held[side, k] > _BEYOND_DOUBT or _gains_beyond(problem, weights, side, k)
    )


def _gains_beyond(problem: GridProblem, weights: Floats, side: int, k: int) -> bool:
    """Whether points past an edge would fit better. Sparse weights often land on one by chance."""
    if not problem.workspace.kernel.linear_utility:
        return True  # A user's kernel may not be defined out there.
    heaviest = np.argsort(-weights)[: PILOT_POINTS // 2]
    spread = np.random.default_rng(0).permutation(len(weights))[: PILOT_POINTS // 2]
    inside = problem.points[np.union1d(heaviest, spread)]
    values = problem.points[:, k]
    edge = (values.min(), values.max())[side]
    mirrored = inside.copy()
    mirrored[:, k] = 2 * edge - inside[:, k]
    wider = replace(problem, points=np.vstack([inside, mirrored]))
    return pilot(wider)[0] > pilot(replace(problem, points=inside))[0] + WORTH_WIDENING
