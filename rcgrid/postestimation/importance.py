"""Part-worths, and each attribute's share of the range of utility."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.attributes import Attribute, Grouping, attributes_of
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import as_table, from_draws, normal_reach, thinned
from rcgrid.postestimation.levels import REFERENCE
from rcgrid.postestimation.prices import noting_weak_scale
from rcgrid.tastes import statistics
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.nodes import State
from rcgrid.tastes.points import Tastes

# An amount with more values than this is shown at its ends and at three between.
_MOST_SHOWN, _SHOWN = 7, 5


def part_worths(
    fit: Fitted,
    data: ChoiceData,
    grouping: Grouping,
    prob: float,
    covariance: Floats,
    omitted: Collection[str] = (),
) -> pd.DataFrame:
    """``covariance`` is that of the means and the fixed coefficients, where it is known."""
    check_prob(prob)
    labels, parts, attributes = [], [], attributes_of(fit.terms, data, grouping, omitted)
    for each in attributes:
        zero = each.rows.mean(axis=0) if each.reference is None else each.rows[each.reference]
        shown = np.arange(len(each.levels))
        if each.is_numbers and len(shown) > _MOST_SHOWN:
            shown = np.linspace(0, shown[-1], _SHOWN).round().astype(np.int64)
        labels += [
            (each.name, each.levels[k] + REFERENCE * (k == each.reference)) for k in shown.tolist()
        ]
        parts.append(each.rows[shown] - zero)
    rows, constants = _without_scale(fit, np.vstack(parts))
    rows[np.abs(rows) < 1e-12 * np.abs(rows).max(axis=0)] = 0.0
    tastes, size = _among(fit, data), rows.shape[1]

    def means(draws: bool) -> Floats:
        values = np.hstack([tastes.means(draws), tastes.fixed_values(draws)])[:, :size]
        return np.asarray(values @ rows.T + constants)

    values = from_draws(means(False)[0], means(True), prob)
    for row, weights in zip(values, rows, strict=True):
        used = np.flatnonzero(weights)
        variance = weights[used] @ covariance[np.ix_(used, used)] @ weights[used]
        if variance > 0:
            reach = normal_reach(prob) * np.sqrt(variance)
            row[1:] = np.sqrt(variance), row[0] - reach, row[0] + reach
    index = pd.MultiIndex.from_tuples(labels, names=["attribute", "level"])
    table, slopes = as_table(values, index, prob), rows[:, : len(tastes.names)]
    variances = np.einsum("ri,ij,rj->r", slopes, tastes.covariances(False)[0], slopes)
    is_spread = slopes.any(axis=1) & (len(tastes.weights) > 1)
    table["people_sd"] = np.where(is_spread, np.sqrt(np.maximum(variances, 0.0)), np.nan)
    price = fit.terms.model.wtp_space
    table.attrs["about"] = [f"Mean part-worths, in units of {price or 'utility'}."]
    table.attrs["amounts"] = [each.name for each in attributes if each.is_numbers]
    return noting_weak_scale(fit, table)


def importance(
    fit: Fitted, data: ChoiceData, grouping: Grouping, prob: float, omitted: Collection[str] = ()
) -> pd.DataFrame:
    check_prob(prob)
    attributes = attributes_of(fit.terms, data, grouping, omitted)
    tastes = thinned(_among(fit, data))
    corners = [_without_scale(fit, _corners(each)) for each in attributes]
    n_random = len(tastes.names)

    def shares(state: State) -> Floats:
        """(n_points, n_attributes)"""
        ranges = np.empty((len(corners), len(state.points)))
        for out, (rows, constants) in zip(ranges, corners, strict=True):
            used = np.flatnonzero(rows[:, :n_random].any(axis=0))
            shared = rows[:, n_random:] @ state.fixed[: rows.shape[1] - n_random] + constants
            out[:] = np.ptp(rows[:, used] @ state.points.T[used] + shared[:, None], axis=0)
        ranges += 1e-300  # To somebody who minds nothing, all matter alike.
        return np.asarray((ranges / ranges.sum(axis=0)).T)

    (state,) = tastes.population(False)
    draws = np.concatenate([each.weights @ shares(each) for each in tastes.population(True)])
    index = pd.Index([each.name for each in attributes], name="attribute", dtype="str")
    table = as_table(from_draws(state.weights[0] @ shares(state), draws, prob), index, prob)
    spread = statistics.standard_deviations(shares(state), state.weights)[0]
    table["people_sd"] = spread if len(tastes.weights) > 1 else np.nan
    about = "Each attribute's share of the range of utility, from its worst level to its best."
    table.attrs |= {"unit": "share", "about": [about]}
    return table.sort_values("estimate", ascending=False, kind="stable")


def _corners(attribute: Attribute) -> Floats:
    """The levels that can be best or worst. On a straight line, those are the two ends."""
    rows = attribute.rows - attribute.rows[0]
    units = np.abs(rows).max(axis=0)
    scaled = rows / np.where(units > 0, units, 1.0)
    if np.linalg.matrix_rank(scaled, 1e-9) > 1:
        return np.asarray(rows)
    along = scaled[:, units.argmax()]
    return np.asarray(rows[[along.argmin(), along.argmax()]])


def _without_scale(fit: Fitted, rows: Floats) -> tuple[Floats, Floats]:
    """The rows and (n,) constants. In money, the price has a coefficient of -1."""
    rows, constants = rows.copy(), np.zeros(len(rows))
    if (scale := fit.terms.special.scale) is not None:
        constants, rows[:, scale] = -rows[:, scale], 0.0
    return rows, constants


def _among(fit: Fitted, data: ChoiceData) -> Tastes:
    traits = fit.terms.traits_of(data)
    return fit.tastes.among(traits, data.core.layout.weights) if traits.size else fit.tastes
