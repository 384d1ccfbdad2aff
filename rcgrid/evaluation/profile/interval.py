"""``profile_interval``, and the band that it gives for a CDF."""

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import ConvergenceWarning, SpecificationError, warn
from rcgrid.estimators.grid.grid_bounds import SIDES
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.profile.bounds import Bounds, Profile
from rcgrid.evaluation.profile.likelihood import Function
from rcgrid.evaluation.profile.points import grid_warnings, points_for
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import single_blas
from rcgrid.results.diagnostics import GIVEN
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid
from rcgrid.tastes.draws import check_prob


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
        doubts = grid_warnings(profile, function, found)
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
            "points of their own. Use rc.bootstrap, or fit the model without traits: the "
            "distribution over all people then includes what the traits explain."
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
    points = points_for(fit, workspace) if grid is None else grid.in_order(terms.random_names)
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
