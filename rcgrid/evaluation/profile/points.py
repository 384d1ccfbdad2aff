"""The points that a profile uses, and the signs that they, and not the data, set an end."""

import warnings
from dataclasses import replace

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid import grid_bounds, placing
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.profile.bounds import Bounds, Profile
from rcgrid.evaluation.profile.likelihood import Function
from rcgrid.numerics.arrays import Floats
from rcgrid.results.fit import Fit

# Beyond this many dimensions, no grid that can be searched in seconds is both wide and fine.
_MOST_RANDOM = 3
# A wider grid reaches this many times as far from its middle.
_STRETCH = 2.0
# The most points that a widening adds. Far from the data, neighbours are much alike.
_MOST_ADDED = 300
# Points taken from the fit itself, for each random coefficient.
_OWN_POINTS = 30
# The share of an interval's width by which the grid may move an end without being said to set it.
_MOVED = 0.1
# Ends that agree to this share differ only by rounding, however narrow the interval.
_SAME = 1e-9
# A spike is this many times further from the function's median than all but a tenth of its values.
_SPIKE, _MOST_VALUES = 5.0, 0.9


def points_for(fit: Fit, workspace: Workspace) -> Floats:
    """(n_points, n_random) The fit's own points if they are a grid, and otherwise a wide one."""
    tastes = fit.core.tastes
    if fit.diagnostics.grid_points is not None:
        return tastes.points
    n_random = len(tastes.names)
    if n_random > _MOST_RANDOM:
        raise SpecificationError(
            f"A profile interval needs a grid that is both wide and fine, and none is for "
            f"{n_random} random coefficients; the automatic one takes up to {_MOST_RANDOM}. Make "
            "fewer of them random, use the fit's own draws, or pass grid= with points of your own."
        )
    box = grid_bounds.read_limits(None, tastes.names)
    placed, tails = (
        placing.place(workspace, fit, tastes.fixed, None, box, tails)
        for tails in (placing.NONE, placing.ANY)
    )
    wide = np.vstack([placed, _beyond(placed)])
    # An even grid is too coarse for tastes that are skewed or in tight clusters; their own is not.
    order, count = np.lexsort(tastes.points.T), _OWN_POINTS * n_random
    marks = np.searchsorted(np.cumsum(tastes.weights[order]), (np.arange(count) + 0.5) / count)
    return np.unique(np.vstack([wide, _outside(tails, wide), tastes.points[order[marks]]]), axis=0)


def _beyond(points: Floats) -> Floats:
    """Points outside the box of these, from stretching them about its middle."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return _outside(middle + _STRETCH * (points - middle), points)


def _outside(far: Floats, points: Floats) -> Floats:
    """Some of the far points that lie outside the box of the others, the furthest among them."""
    far = far[((far < points.min(axis=0)) | (far > points.max(axis=0))).any(axis=1)]
    picked = np.random.default_rng(0).permutation(len(far))[:_MOST_ADDED]
    return np.asarray(
        far[np.union1d(picked, [*far.argmin(axis=0), *far.argmax(axis=0)])] if len(far) else far
    )


def grid_warnings(profile: Profile, function: Function, found: Bounds) -> list[str]:
    """A warning for each end that moves when the grid is widened, or that rests on a spike."""
    width = found.upper.value - found.lower.value
    if not np.isfinite(width):
        return []
    try:
        with warnings.catch_warnings(action="ignore"):
            wider = _on_a_wider_grid(profile, function)
    except Exception as error:
        # A user's kernel or function need not be defined off the grid, and may fail in any way.
        return [
            f"The ends could not be tried on a wider grid ({error}), so they may be set by the "
            "grid and not by the data."
        ]
    messages = []
    pairs = ((found.lower, wider.lower), (found.upper, wider.upper))
    for side, (end, other) in zip(grid_bounds.SIDES, pairs, strict=True):
        start = f"The {side} end ({end.value:.4g}) is set by the grid and not by the data"
        values = profile.quantity(function).at(end.position.fixed)
        away = np.abs(values - np.median(values))
        usual = np.quantile(away, _MOST_VALUES)
        if abs(other.value - end.value) > _MOVED * width and not np.isclose(
            other.value, end.value, rtol=_SAME, atol=0
        ):
            messages.append(
                f"{start}: on a grid that reaches twice as far it is {other.value:.4g}. It holds "
                "only if nobody's tastes lie beyond the grid. A share, or the mean of a function "
                "that is clipped, depends less on that."
            )
        elif usual > 0 and end.position.weights @ (away * (away > _SPIKE * usual)) > _MOVED * width:
            messages.append(
                f"{start}: it rests on a few points where the function is extreme, as a ratio is "
                "where a random denominator is near 0. Ask for a share, or clip the function."
            )
    return messages


def _on_a_wider_grid(profile: Profile, function: Function) -> Bounds:
    problem, peak = profile.problem, profile.peak
    points = np.vstack([problem.points, _beyond(problem.points)])
    is_defined = np.isfinite(replace(profile.quantity(function), points=points).at(peak.fixed))
    wider = replace(problem, points=points[is_defined], fixed=peak.fixed)
    weights = np.pad(peak.weights, (0, len(wider.points) - len(peak.weights)))
    return Profile(wider, profile.prob, is_known=profile.is_known, weights=weights).bounds(function)
