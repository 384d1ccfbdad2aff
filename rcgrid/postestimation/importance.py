"""Part-worths, and each attribute's share of the range of utility."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.postestimation.attributes import Grouping, Offered
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import TableInfo, as_table, from_draws, normal_reach, thinned
from rcgrid.postestimation.levels import REFERENCE
from rcgrid.postestimation.ratios import at_means, noting_weak_scale
from rcgrid.spec.contrasts import Contrasts
from rcgrid.tastes import statistics
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.nodes import State

# An amount with more values than this is shown at its ends and at three between.
_MOST_SHOWN, _SHOWN = 7, 5
# The draws whose weights are held at a time.
_BATCH = 250


def part_worths(
    fit: Fitted, data: ChoiceData, grouping: Grouping, prob: float, covariance: Floats
) -> pd.DataFrame:
    """``covariance`` is that of the means and the fixed coefficients, where it is known."""
    check_prob(prob)
    offered, labels, parts = Offered.of(fit.utility, data), [], []
    attributes, shares = offered.attributes(grouping), offered.kinds[1]
    for each in attributes:
        zero = each.rows if each.reference is None else each.rows[:, [each.reference]]
        shown = np.arange(len(each.levels))
        if each.is_numbers and len(shown) > _MOST_SHOWN:
            shown = np.linspace(0, shown[-1], _SHOWN).round().astype(np.int64)
        labels += [
            (each.name, each.levels[k] + REFERENCE * (k == each.reference)) for k in shown.tolist()
        ]
        parts.append(each.rows[:, shown] - zero.mean(axis=1, keepdims=True))
    rows = np.vstack([x[0] if len(x) == 1 else np.tensordot(shares, x, 1) for x in parts])
    rows[np.abs(rows) < 1e-12 * np.abs(rows).max(axis=0)] = 0.0
    worths, tastes = Contrasts(rows, fit.terms.special.scale), fit.tastes_among(data)
    values = from_draws(at_means(tastes, worths, False)[0], at_means(tastes, worths, True), prob)
    slopes = worths.weights[:, : len(tastes.names)]
    variances = np.einsum("ri,ij,rj->r", slopes, tastes.covariances(False)[0], slopes)
    spreads = np.sqrt(np.maximum(variances, 0.0))
    spreads[~slopes.any(axis=1) | (len(tastes.weights) == 1)] = np.nan

    (state,), done = fit.tastes.states(False), 0
    for part in parts:
        own = slice(done, done := done + part.shape[1])
        if len(part) > 1 or not worths[own].is_linear:  # No covariance gives this spread.
            crossed, kind = state.across(offered.traits, shares)
            found = _at_points(part, worths.scale, crossed, kind)
            spread = statistics.standard_deviations(found, crossed.weights)[0]
            spreads[own] = np.where(np.ptp(found, axis=0) > 0, spread, np.nan)
    for row, (value, weights) in enumerate(zip(values, worths.weights, strict=True)):
        used = np.flatnonzero(weights)
        variance = weights[used] @ covariance[np.ix_(used, used)] @ weights[used]
        if variance > 0 and worths[row].is_linear:
            reach = normal_reach(prob) * np.sqrt(variance)
            value[1:] = np.sqrt(variance), value[0] - reach, value[0] + reach
    table = as_table(values, pd.MultiIndex.from_tuples(labels, names=["attribute", "level"]), prob)
    table["people_sd"], unit = spreads, fit.terms.model.wtp_space or "utility"
    amounts = [each.name for each in attributes if each.is_numbers]
    info = TableInfo(about=[f"Mean part-worths, in units of {unit}."], amounts=amounts)
    return noting_weak_scale(fit, info.on(table))


def importance(fit: Fitted, data: ChoiceData, grouping: Grouping, prob: float) -> pd.DataFrame:
    check_prob(prob)
    offered = Offered.of(fit.utility, data)
    attributes, people = offered.attributes(grouping), (offered.traits, offered.kinds[1])
    corners, scale = [_corners(each.rows) for each in attributes], fit.terms.special.scale

    def shares(draws: bool) -> Iterator[tuple[Floats, Floats]]:
        """(n_draws, n_points) weights, and the (n_points, n_attributes) shares at those points."""
        for batch in (
            x for each in thinned(fit.tastes).states(draws) for x in each.batches(_BATCH)
        ):
            state, kind = batch.across(*people)
            ranges = np.array([np.ptp(_at_points(x, scale, state, kind), axis=1) for x in corners])
            ranges += 1e-300  # To somebody who minds nothing, all matter alike.
            yield state.weights, (ranges / ranges.sum(axis=0)).T

    ((weights, values),) = shares(False)
    draws = np.concatenate([np.matmul(*each) for each in shares(True)])
    index = pd.Index([each.name for each in attributes], name="attribute", dtype="str")
    table = as_table(from_draws(weights[0] @ values, draws, prob), index, prob)
    spread = statistics.standard_deviations(values, weights)[0]
    table["people_sd"] = spread if len(values) > 1 else np.nan
    about = "Each attribute's share of the range of utility, from its worst level to its best."
    table = table.sort_values("estimate", ascending=False, kind="stable")
    return TableInfo(unit="share", about=[about]).on(table)


def _at_points(rows: Floats, scale: int | None, state: State, kind: Ints) -> Floats:
    """(n_points, n_levels) The values of an ``Attribute``'s rows, each for its point's kind."""
    if len(rows) == 1:
        return Contrasts(rows[0], scale).at(state.points, state.fixed)
    used = np.flatnonzero(rows.any(axis=(0, 1)))
    values = Contrasts(np.eye(rows.shape[2])[used], scale).at(state.points, state.fixed)
    return np.asarray(np.einsum("nlk,nk->nl", rows[:, :, used][kind], values))


def _corners(rows: Floats) -> Floats:
    """The levels that can be best or worst. On a straight line, those are the two ends."""
    rows = rows - rows[:, :1]
    flat = np.hstack(list(rows))
    units = np.abs(flat).max(axis=0)
    scaled = flat / np.where(units > 0, units, 1.0)
    if np.linalg.matrix_rank(scaled, 1e-9) > 1:
        return rows
    along = scaled[:, units.argmax()]
    return np.asarray(rows[:, [along.argmin(), along.argmax()]])
