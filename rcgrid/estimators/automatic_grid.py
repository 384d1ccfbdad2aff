"""Placing a grid from the first step, and noticing when a grid is too narrow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.errors import SpecificationError, _suggest
from rcgrid.estimators.base import Workspace
from rcgrid.estimators.problem import GridProblem
from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.mixture_likelihood import maximise_weights
from rcgrid.results.fit import Fit

type Limits = Mapping[str, tuple[float | None, float | None]]

_REACH = 3.0
_SIDES = ("lower", "upper")
# A first step whose deviation collapses would give a grid with no width. The floor is in units of
# utility, per typical difference in the column, and as a share of the mean.
_LEAST_UTILITY_SD = 0.1
_LEAST_RELATIVE_SD = 0.2
# The band along an edge, as a share of the range, and the weight in it that asks for more room.
_BAND = 0.05
_GATHERED = 0.03
_PILED_UP = 0.15
_BEYOND_DOUBT = 0.4
# A wider grid is kept only if it gains this much log-likelihood; noise alone gains about 1.
_WORTH_WIDENING = 3.0
_PILOT_ROWS = 100_000
_PILOT_POINTS = 500


@dataclass(frozen=True, eq=False)
class _Region:
    """A box, thinned to a slanted band or an ellipsoid by the first step's correlations."""

    low: Floats
    high: Floats
    centre: Floats
    correlation: Floats

    def points(self, size: int) -> Floats:
        n_random = len(self.low)
        if n_random == 1:
            return np.linspace(self.low, self.high, size)
        factor = np.linalg.cholesky(0.9 * self.correlation + 0.1 * np.eye(n_random))
        below, above = self.centre - self.low, self.high - self.centre
        if n_random == 2:
            points = self.low + (self.high - self.low) * nodes.halton(8 * size + 100, 2)
            unit = (points - self.centre) / np.where(points < self.centre, below, above)
            across = np.abs(unit[:, 1] - np.sign(factor[1, 0]) * unit[:, 0])
            # About three deviations of the difference; with no correlation, the whole box.
            loose = 1 - abs(factor[1, 0])
            return np.asarray(points[across <= np.sqrt(2 * loose * (1 + loose))][:size])
        # Nearly all of a box lies in its corners as dimensions grow, where nobody's tastes are,
        # so the points follow a normal that is a little wider than the first step's.
        normal = nodes.normal_quantiles(nodes.sobol(3 * size + 100, n_random)) @ factor.T
        unit = 1.25 * normal / _REACH
        unit = unit[np.argsort(np.abs(unit).max(axis=1) > 1, kind="stable")[:size]].clip(-1, 1)
        return self.centre + unit * np.where(unit < 0, below, above)


def read_limits(limits: Limits | None, names: Sequence[str]) -> Floats:
    """(2, n_random) The least and the greatest value allowed, infinite where there is no limit."""
    box = np.array([[-np.inf], [np.inf]]).repeat(len(names), axis=1)
    if not isinstance(limits, Mapping | None):
        raise SpecificationError('limits must be a mapping, as in {"cost": (None, 0)}.')
    for name, pair in (limits or {}).items():
        if name not in names:
            raise SpecificationError(
                f"limits names {name!r}, which is not a random coefficient. {_suggest(name, names)}"
            )
        try:
            low, high = pair
            ends = [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
        except (TypeError, ValueError):
            ends = [np.nan, np.nan]
        if not ends[0] < ends[1]:
            raise SpecificationError(
                f"The limits of {name!r} are {pair!r}. Give the lower and then the upper, with "
                "None for no limit, as in (None, 0)."
            )
        box[:, names.index(name)] = ends
    return box


def place(workspace: Workspace, first: Fit, fixed: Floats, size: int | None, box: Floats) -> Floats:
    """(size, n_random) points over the first step's mean plus and minus three deviations.

    Sides where weight gathers are widened, judged by a pilot fit that is the same for every
    estimator, so that those compared share one grid.
    """
    n_random = len(workspace.design.random)
    size = size or {1: 100, 2: 250}.get(n_random, min(1000, 125 * 2 ** (n_random - 1)))
    require_memory(size * (16 * n_random + 256), f"A grid of {size:,} points", "Ask for fewer.")
    pilot_size = int(np.clip(size, 50 * n_random, _PILOT_POINTS))
    region = workspace.once(
        ("region", first, fixed.tobytes(), pilot_size, box.tobytes()),
        lambda: _widened(workspace, _first_region(workspace, first, box), fixed, pilot_size, box),
    )
    return np.ascontiguousarray(region.points(size))


def _first_region(workspace: Workspace, first: Fit, box: Floats) -> _Region:
    names = list(workspace.design.random)
    mean = first.distribution.mean()[names].to_numpy()
    covariance = first.distribution.cov().loc[names, names].to_numpy()
    floor = np.maximum(
        _LEAST_UTILITY_SD / workspace.design._scales[: len(names)],
        _LEAST_RELATIVE_SD * np.abs(mean),
    )
    sd = np.maximum(np.sqrt(np.maximum(covariance.diagonal(), 0.0)), floor)
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    centre = np.clip(mean, *box)
    low, high = np.clip([centre - _REACH * sd, centre + _REACH * sd], *box)
    # A centre on a limit would leave one side with no width, and half the points on top of it.
    centre = np.clip(centre, low + (high - low) / 5, high - (high - low) / 5)
    return _Region(low, high, centre, correlation.round(6))


def _widened(
    workspace: Workspace, region: _Region, fixed: Floats, size: int, box: Floats
) -> _Region:
    # Each round asks more gain than the last. People who always pick, say, the fastest option
    # are fitted a little better by any wider grid, and would drag it out until it is too coarse.
    for needed in _WORTH_WIDENING * 1.5 ** np.arange(8):
        points = region.points(size)
        value, weights = _pilot(GridProblem(workspace, points, fixed))
        ends = np.array([region.low, region.high])
        crowded = (_edge_weights(points, weights) > _GATHERED) & (ends != box)
        if not crowded.any():
            break
        low, high = np.clip(ends + 0.6 * crowded * (ends - region.centre), *box)
        wider = replace(region, low=low, high=high)
        # Only points outside are added, or a luckier spread inside would pass for a gain.
        added = wider.points(size)
        added = added[((added < region.low) | (added > region.high)).any(axis=1)]
        extended = GridProblem(workspace, np.vstack([points, added]), fixed)
        if _pilot(extended)[0] < value + needed:
            break
        region = wider
    return region


def _pilot(problem: GridProblem) -> tuple[float, Floats]:
    """The greatest log-likelihood on these points, and its weights; on a sample of large data."""
    sample = problem.design._sample(_PILOT_ROWS)
    weights = maximise_weights(problem.likelihood_blocks(sample), len(problem.points)).weights
    return problem.kernel.log_likelihood(sample, weights), weights


def _edge_weights(points: Floats, weights: Floats) -> Floats:
    """(2, n_random) The weight in the band along each coefficient's lower and upper edge."""
    low, high = points.min(axis=0), points.max(axis=0)
    band = _BAND * (high - low)
    return np.array([weights @ (points <= low + band), weights @ (points >= high - band)])


def edge_details(problem: GridProblem, weights: Floats) -> dict[str, str]:
    """A line for the summary if some weight rests on an edge, however little can be done."""
    held = _edge_weights(problem.points, weights)
    fair = _edge_weights(problem.points, np.full(len(weights), 1.0 / len(weights)))
    edges = [
        f"{held[side, k]:.0%} at the {_SIDES[side]} edge of {problem.design.random[k]}"
        for side, k in np.argwhere((held > _GATHERED) & (fair < _PILED_UP))
    ]
    return (
        {"edges": f"{', '.join(edges)}; means and sds depend on the grid's reach"} if edges else {}
    )


def edge_warnings(problem: GridProblem, weights: Floats, limits: Limits | None) -> tuple[str, ...]:
    """A warning for each edge with far more than its share of weight, unless it is a limit."""
    names, points = problem.design.random, problem.points
    held = _edge_weights(points, weights)
    fair = _edge_weights(points, np.full(len(points), 1.0 / len(points)))
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    # Points need not reach the ends of their box, so being near a limit counts as being on it.
    is_limit = np.abs(ends - read_limits(limits, names)) <= _BAND * (ends[1] - ends[0])
    piled = (held > np.maximum(_PILED_UP, 3 * fair)) & ~is_limit
    return tuple(
        f"{held[side, k]:.0%} of the weight lies at the {_SIDES[side]} edge of the "
        f"grid for {names[k]!r} ({ends[side, k]:.4g}), so tastes may reach beyond it. Unless that "
        "edge is a limit that you mean, pass a wider grid, as from rc.Grid.uniform."
        for side, k in np.argwhere(piled)
        if held[side, k] > _BEYOND_DOUBT or _gains_beyond(problem, weights, side, k)
    )


def _gains_beyond(problem: GridProblem, weights: Floats, side: int, k: int) -> bool:
    """Whether points past an edge would fit better. Sparse weights often land on one by chance."""
    if not problem.workspace.kernel.linear_utility:
        return True  # A user's kernel may not be defined out there.
    heaviest = np.argsort(-weights)[: _PILOT_POINTS // 2]
    spread = np.random.default_rng(0).permutation(len(weights))[: _PILOT_POINTS // 2]
    inside = problem.points[np.union1d(heaviest, spread)]
    values = problem.points[:, k]
    edge = (values.min(), values.max())[side]
    mirrored = inside.copy()
    mirrored[:, k] = 2 * edge - inside[:, k]
    wider = replace(problem, points=np.vstack([inside, mirrored]))
    return _pilot(wider)[0] > _pilot(replace(problem, points=inside))[0] + _WORTH_WIDENING
