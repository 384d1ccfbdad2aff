"""Placing a grid from the first step."""

from dataclasses import dataclass, replace

import numpy as np

from rcgrid.estimators.first_step import moments_of
from rcgrid.estimators.grid.grid_bounds import (
    GATHERED,
    PILOT_POINTS,
    WORTH_WIDENING,
    edge_weights,
    pilot,
)
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit

# In the first step's deviations; a normal has 0.3% of its mass beyond.
_HALF_WIDTH = 3.0
# A first step whose deviation collapses would give a grid with no width. The floor is in units of
# utility, per typical difference in the column, and as a share of the mean.
_LEAST_UTILITY_SD = 0.1
_LEAST_RELATIVE_SD = 0.2
# The default size, by the number of random coefficients. Fitting costs about its square.
_SIZES, _MOST_POINTS = {1: 100, 2: 250, 3: 500}, 1000
# Of the first step's correlations towards 0, since a perfect one would put the points on a line.
_SHRINKAGE = 0.1
# A crowded side grows by this share in a round, so the rounds can reach 40 times as far.
_WIDENING, _MOST_ROUNDS = 0.6, 8
# The data tell a strong taste from a stronger one only faintly, so widening gains little even
# where a minority lies far outside. A side that may hide one gets a thin tail of points, out to
# this much utility per typical difference, where the column all but settles a choice alone.
_DECISIVE_UTILITY, _LONGEST_TAIL = 6.5, 8.0
# The higher, the less a tail thins the points near the centre.
_GRADING = 3
# The log-likelihood that a side's outer half must be worth for it to get a tail. For a point
# estimate that is a test at the 10% level, since a needless tail adds to its error. An interval
# must allow for whatever the data lean towards, and one that assumes nothing, for anything.
SHOWN, HINTED, ANY, NONE = 1.35, -1.0, -np.inf, np.inf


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
        shrunk = (1 - _SHRINKAGE) * self.correlation + _SHRINKAGE * np.eye(n_random)
        factor = np.linalg.cholesky(shrunk)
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
        unit = 1.25 * normal / _HALF_WIDTH
        unit = unit[np.argsort(np.abs(unit).max(axis=1) > 1, kind="stable")[:size]].clip(-1, 1)
        return self.centre + unit * np.where(unit < 0, below, above)


def place(
    workspace: Workspace,
    first: Fit,
    fixed: Floats,
    size: int | None,
    box: Floats,
    tails: float = SHOWN,
) -> Floats:
    """(size, n_random) points over the first step's mean plus and minus three deviations.

    Sides where weight gathers are widened, and get a tail if they are worth ``tails``. Both are
    judged by a pilot fit that is the same for every estimator.
    """
    n_random = len(workspace.design.random)
    size = size or _SIZES.get(n_random, _MOST_POINTS)
    require_memory(size * (16 * n_random + 256), f"A grid of {size:,} points", "Ask for fewer.")
    pilot_size = int(np.clip(size, 50 * n_random, PILOT_POINTS))
    key = (first, fixed.tobytes(), pilot_size, box.tobytes())
    region = workspace.once(
        ("region", *key),
        lambda: _widened(workspace, _first_region(workspace, first, box), fixed, pilot_size, box),
    )
    points, sides = region.points(size), np.array([region.low, region.high]) - region.centre
    decisive = _DECISIVE_UTILITY / workspace.design.scales[:n_random]
    far = region.centre + sides * np.clip(decisive / np.abs(sides), 1.0, _LONGEST_TAIL)
    added = np.clip(far, *box) - region.centre - sides
    is_short = np.abs(added) > 1e-9 * np.abs(sides)
    gains = np.zeros_like(sides)
    if np.isfinite(tails) and is_short.any():
        problem = GridProblem(workspace, region.points(pilot_size), fixed)
        gains = workspace.once(("gains", *key), lambda: _tail_gains(problem, region, is_short))
    outwards = np.maximum((points[:, None] - region.centre) / sides, 0.0) ** _GRADING
    points = points + (outwards * added * (is_short & (gains >= tails))).sum(axis=1)
    return np.ascontiguousarray(np.clip(points, *box))


def _tail_gains(problem: GridProblem, region: _Region, asked: Bools) -> Floats:
    """(2, n_random) The log-likelihood that a side's outer half adds; -inf if it is empty."""
    value, weights = pilot(problem)
    sides = np.array([region.low, region.high]) - region.centre
    outwards = (problem.points[:, None] - region.centre) / sides
    gains = np.full_like(sides, -np.inf)
    for side, k in np.argwhere(asked & (np.tensordot(weights, outwards > 2 / 3, 1) > GATHERED)):
        # The points are drawn in and not dropped, or the loss would be that of a thinner grid.
        inner = problem.points.copy()
        inner[outwards[:, side, k] > 0.5, k] = region.centre[k] + sides[side, k] / 2
        gains[side, k] = value - pilot(replace(problem, points=inner))[0]
    return gains


def _first_region(workspace: Workspace, first: Fit, box: Floats) -> _Region:
    names = list(workspace.design.random)
    mean, covariance = moments_of(first, names)
    floor = np.maximum(
        _LEAST_UTILITY_SD / workspace.design.scales[: len(names)],
        _LEAST_RELATIVE_SD * np.abs(mean),
    )
    sd = np.maximum(np.sqrt(np.maximum(covariance.diagonal(), 0.0)), floor)
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    centre = np.clip(mean, *box)
    low, high = np.clip([centre - _HALF_WIDTH * sd, centre + _HALF_WIDTH * sd], *box)
    # A centre on a limit would leave one side with no width, and half the points on top of it.
    centre = np.clip(centre, low + (high - low) / 5, high - (high - low) / 5)
    return _Region(low, high, centre, correlation.round(6))


def _widened(
    workspace: Workspace, region: _Region, fixed: Floats, size: int, box: Floats
) -> _Region:
    # Each round asks more gain than the last. People who always pick, say, the fastest option
    # are fitted a little better by any wider grid, and would drag it out until it is too coarse.
    for needed in WORTH_WIDENING * 1.5 ** np.arange(_MOST_ROUNDS):
        points = region.points(size)
        value, weights = pilot(GridProblem(workspace, points, fixed))
        ends = np.array([region.low, region.high])
        crowded = (edge_weights(points, weights) > GATHERED) & (ends != box)
        if not crowded.any():
            break
        low, high = np.clip(ends + _WIDENING * crowded * (ends - region.centre), *box)
        wider = replace(region, low=low, high=high)
        # Only points outside are added, or a luckier spread inside would pass for a gain.
        added = wider.points(size)
        added = added[((added < region.low) | (added > region.high)).any(axis=1)]
        extended = GridProblem(workspace, np.vstack([points, added]), fixed)
        if pilot(extended)[0] < value + needed:
            break
        region = wider
    return region
