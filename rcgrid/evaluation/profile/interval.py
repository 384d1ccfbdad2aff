"""``profile_interval`` and a CDF's band: their points, and warnings of ends that the points set."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import ConvergenceWarning, SpecificationError, phrase, warn
from rcgrid.estimators.grid import placing
from rcgrid.estimators.grid.grid_bounds import SIDES, read_limits
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.profile.bounds import Bounds, Profile
from rcgrid.evaluation.profile.likelihood import Function
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import single_blas
from rcgrid.results.diagnostics import GIVEN
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid
from rcgrid.tastes.draws import check_prob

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


def profile_interval(
    fit: Fit, data: ChoiceData, function: Function, prob: float = 0.9, *, grid: Grid | None = None
) -> pd.Series:
    """An interval for the mean over people of a function of the coefficients, assuming no shape.

    Its ends are the least and the greatest mean among all weights on a grid that a likelihood-ratio
    test does not reject. The fixed coefficients are free to move too, unless the fit was given
    their values. Sampling weights and clusters rescale the test by their design effect.

    Parameters
    ----------
    fit
        It supplies the model and the grid: exactly its own points if it comes from a grid
        estimator, and otherwise a wide automatic grid around its tastes. Its weights, and any
        penalty, prior or constraints behind them, play no part.
    data
        The choices, usually those that were fitted.
    function
        It takes a DataFrame of coefficients, with a row for each point and a column for each
        random and fixed coefficient. It returns a number for each row, or true or false for a
        share of people.
    prob
        The level of the interval.
    grid
        Points to use in place of those.

    Returns
    -------
    pandas.Series
        ``estimate``, ``lower`` and ``upper``. The estimate is the mean at the likeliest weights,
        so it may differ from the fit's own. An end that the data do not bound is infinite.

    Warns
    -----
    RcgridWarning
        If an end is set by the grid and not by the data, or is infinite.

    Raises
    ------
    SpecificationError
        If the model has traits or no random coefficient, or more than three and no grid.

    Examples
    --------
    The share of travellers who seem to like a longer trip, since this column is minus the time:

    >>> data = rc.datasets.train()
    >>> fit = rc.GridLikelihood(grid=20).fit(rc.Model(random=["time"], fixed=["price"]), data)
    >>> rc.profile_interval(fit, data, lambda b: b.time < 0).round(2).to_dict()
    {'estimate': 0.29, 'lower': 0.0, 'upper': 0.73}
    """
    if not callable(function):
        raise SpecificationError(
            f"function must take a frame of coefficients, as lambda b: b.time > 0 does; it cannot "
            f"be a {type(function).__name__}."
        )
    with single_blas():
        profile = profile_of(fit, data, prob, grid)
        found = profile.bounds(function)
        doubts = _grid_warnings(profile, function, found)
    _warn_of_open_ends(found)
    for message in doubts:
        warn(message)
    return pd.Series(
        {"estimate": found.estimate, "lower": found.lower.value, "upper": found.upper.value}
    )


def cdf_band(fit: Fit, data: ChoiceData, name: str, limits: Floats, prob: float) -> Floats:
    """(2, n_limits) Pointwise intervals for the share of people at or below each rising limit."""
    with single_blas():
        profile = profile_of(fit, data, prob, None)
        values = np.sort(profile.problem.points[:, fit.core.tastes.position(name)])
        # Limits between the same two points ask the same question.
        _, first, which = np.unique(np.searchsorted(values, limits, "right"), True, True)
        found = [profile.bounds(lambda b, at=at: b[name] <= at) for at in limits[first]]  # type: ignore[misc]
    for each in found:
        _warn_of_open_ends(each)
    return np.array([[each.lower.value, each.upper.value] for each in found])[which].T


def profile_of(fit: Fit, data: ChoiceData, prob: float, grid: Grid | None) -> Profile:
    """The likelihood on the fit's points or the grid's, ready to bound any function."""
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"A profile interval needs a Fit, not a {type(fit).__name__}. The call is "
            "rc.profile_interval(fit, data, function)."
        )
    check_prob(prob)
    if not isinstance(grid, Grid | None):
        raise SpecificationError(
            f"grid must be an rc.Grid, as from rc.Grid.uniform, not a {type(grid).__name__}."
        )
    terms = fit.core.terms
    if not terms.random:
        raise SpecificationError(
            "A profile interval is for a distribution of tastes, and this model has no random "
            "coefficient. The fit's summary and draws give its intervals."
        )
    if terms.traits.shifts:
        raise SpecificationError(
            "A profile interval puts everyone on the same points, but traits give each person "
            "points of their own. Use "
            + phrase("bootstrap")
            + ", or fit the model without traits: the distribution over all people then includes "
            "what the traits explain."
        )
    workspace = Workspace(terms.model, data, terms)
    if workspace.is_partitioned:
        raise SpecificationError(
            "A profile interval needs the data in memory. Pass data.sample, or a pandas table."
        )
    layout = workspace.design.layout
    if layout.n_clusters < 2:
        raise SpecificationError(
            "The data have one person or one cluster, which gives no interval. Check person= and "
            "cluster=."
        )
    points = _points_for(fit, workspace) if grid is None else grid.in_order(terms.random_names)
    problem = GridProblem(workspace, points, fit.core.tastes.fixed.copy())
    return Profile(problem, prob, is_known=fit.details.get("fixed") == GIVEN)


def _warn_of_open_ends(found: Bounds) -> None:
    for side, end in zip(SIDES, (found.lower, found.upper), strict=True):
        if np.isinf(end.value):
            warn(
                f"The data do not bound the {side} end. If the function is a ratio, its "
                "denominator may be 0, and values beyond the other end may be possible as well."
            )
        elif not end.is_settled:
            warn(
                f"The search for the {side} end did not converge: it lies at {end.value:.4g} or "
                "further out. Check that the function is continuous in the fixed coefficients, "
                "and that it divides by none that may be 0.",
                ConvergenceWarning,
            )


def _points_for(fit: Fit, workspace: Workspace) -> Floats:
    """(n_points, n_random) The fit's own points if they are a grid, and otherwise a wide one."""
    tastes = fit.core.tastes
    if fit.diagnostics.grid_points is not None:
        return tastes.points
    n_random = len(tastes.names)
    if n_random > _MOST_RANDOM:
        raise SpecificationError(
            "A profile interval needs a grid that is both wide and fine, and none is for "
            f"{n_random} random coefficients; the automatic one takes up to {_MOST_RANDOM}. Make "
            "fewer of them random, use the fit's own draws, or " + phrase("own_grid") + "."
        )
    box = read_limits(None, tastes.names)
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


def _grid_warnings(profile: Profile, function: Function, found: Bounds) -> list[str]:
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
    for side, (end, other) in zip(SIDES, pairs, strict=True):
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
    problem, optimum = profile.problem, profile.optimum
    points = np.vstack([problem.points, _beyond(problem.points)])
    is_defined = np.isfinite(replace(profile.quantity(function), points=points).at(optimum.fixed))
    wider = replace(problem, points=points[is_defined], fixed=optimum.fixed)
    weights = np.pad(optimum.weights, (0, len(wider.points) - len(optimum.weights)))
    return Profile(wider, profile.prob, is_known=profile.is_known, weights=weights).bounds(function)
