"""The table of willingness to pay: every attribute at once, for one unit more of each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import as_table, from_draws, normal_reach, percent, thinned
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.postestimation.margins import At, Margin, margin_of, valued_terms
from rcgrid.postestimation.prices import (
    at_means,
    comes_near_zero,
    exact_ratio,
    is_unclear,
    varies,
    weak_price,
    why_no_mean,
)
from rcgrid.postestimation.welfare import in_money, read_price
from rcgrid.spec.terms import Terms
from rcgrid.tastes import statistics
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.nodes import State
from rcgrid.tastes.points import Tastes

_QUANTILES = {"people_q10": 0.1, "people_median": 0.5, "people_q90": 0.9}
SPREAD = ["people_sd", *_QUANTILES, "people_positive"]


def priced(terms: Terms, price: str, at: At | None) -> tuple[Margin, dict[str, Margin]]:
    """The marginal utility of the price, and by label that of each thing that it may buy."""
    below, scale = margin_of(terms, price, at, is_price=True), terms.special.scale
    if scale is not None and scale not in below.weights:
        raise SpecificationError(
            f"This model is in the money of {terms.model.wtp_space!r}. Leave price out."
        )
    valued = valued_terms(terms, price, below, at)
    rows = {
        name + REFERENCE * bool(category): valued.get(name, Margin({}))
        for name, category in in_place(terms, valued).items()
    }
    # The scale cancels, and a unit of the price costs one unit of money.
    return below if scale is None else Margin({}, -1.0), rows


def paid_for(
    terms: Terms, attribute: str, change: float, label: Callable[[object], str] = str
) -> str:
    """What a payment buys, in words: "60 less time", or "form 'pill' in place of 'jab'"."""
    for each in terms.categories:
        if abs(change) == 1 and attribute in each.coefficients and each.reference is not None:
            level = each.levels[each.names.index(attribute)]
            if attribute == f"{each.attribute}[{level}]":
                new, old = (level, each.reference) if change > 0 else (each.reference, level)
                return f"{label(each.attribute)} '{label(new)}' in place of '{label(old)}'"
    for term in (*terms.random, *terms.fixed):
        if change == 1 and term.name == attribute and term.column is None:
            return f"{label(term.alternative)} in itself"
    return f"{abs(change):g} {'more' if change > 0 else 'less'} {label(attribute)}"


def wtp_table(
    fit: Fitted,
    price: str | None,
    at: At | None,
    statistic: str | None,
    prob: float,
    covariance: Floats,
    changes: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """``covariance`` is that of the means and the fixed coefficients, where it is known.

    With ``changes`` the rows are those attributes, each for that change in place of a unit more.
    """
    check_prob(prob)
    if statistic not in ("mean", "median", None):
        raise SpecificationError(f'statistic must be "mean", "median" or None, not {statistic!r}.')
    price = read_price(fit.terms, price)
    below, rows = priced(fit.terms, price, at)
    if changes is not None:
        rows = {
            name: margin_of(fit.terms, name, at, is_price=False, change=change).times(change)
            for name, change in changes.items()
        }
    if not rows:
        raise SpecificationError(f"The model has nothing but {price!r}, so nothing is paid for.")
    ratios = _Ratios(fit.tastes, list(rows.values()), below)
    statistic, notes, hides_mean = _settle(fit, ratios, price, statistic, prob)
    estimates = ratios.centres(statistic, False)[0]
    draws = ratios.centres(statistic, True) if fit.tastes.draws.size > 1 else None
    weak, scale = weak_price(fit, prob, below, price), fit.terms.special.scale
    # A fit in money with a shared scale is read as its twin in utility, whose errors are normal.
    money = below if scale is None or ratios.varies(Margin({scale: 1.0})) else Margin({scale: -1.0})
    if money is not below and draws is not None and fit.tastes.draws.kind == "asymptotic":
        moved = at_means(fit.tastes, money, True) / at_means(fit.tastes, money, False)
        draws = estimates + (draws - estimates) / moved[:, None]
    values = from_draws(estimates, draws, prob)
    for row, above in enumerate(rows.values()):
        is_linear = statistic == "mean" or not ratios.varies(above)
        if is_linear and not ratios.varies(below) and (above.weights or above.constant):
            exact = _fieller(fit.tastes, above, below, money, covariance, prob)
            values[row, 1:] = values[row, 1:] if exact is None else exact
    if not ratios.varies(below) and (
        is_unclear(fit.tastes, money, prob) or np.isinf(values[:, 2]).any()
    ):
        values[np.isfinite(values[:, 1]), 2:] = -np.inf, np.inf
        weak = (
            f"The {percent(prob)} interval of the coefficient of {price!r} includes zero, so those "
            "of willingness to pay have no bounds. These data do not say what money is worth."
        )
    if weak:
        notes.append(weak)
        warn(weak)
    corner = f"{statistic} WTP for one unit more"
    if hides_mean:
        means = zip(rows, ratios.centres("mean", False)[0], strict=True)
        listed = first_few((f"{name} {mean:.4g}" for name, mean in means if mean), 12)
        corner += ' (statistic="mean" for the mean)'
        notes.append(
            f"A long tail sets the means over people apart from these medians: {listed}. "
            'wtp_table(statistic="mean") gives them with their intervals.'
        )
    table = as_table(values, pd.Index(list(rows), name="coefficient", dtype="str"), prob, notes)
    table[SPREAD] = ratios.spread(statistic)
    what = "one unit more, or for a level in place of its reference"
    about = f"Willingness to pay for {what}, in units of {price}."
    over = f"The estimate is the {statistic} over people."
    is_spread = table["people_median"].notna().any()
    table.attrs |= {"statistic": statistic, "about": [about, *[over] * int(is_spread)]}
    return table.rename_axis(columns=corner)


def _settle(
    fit: Fitted, ratios: "_Ratios", price: str, statistic: str | None, prob: float
) -> tuple[str, list[str], bool]:
    """The statistic, what the reader must be told, and whether a default passes a sound mean by."""
    notes, (state,) = [], fit.tastes.population(False)
    is_random = ratios.varies(ratios.below)
    cause = why_no_mean(fit.tastes, ratios.below, price) if is_random else None
    if cause is None and is_random and is_unclear(fit.tastes, ratios.below, prob):
        cause = f"The coefficient of {price!r} may be zero, or beyond it, for some people"
    if cause and statistic != "median":
        outcome = (
            "Pass statistic='median'." if statistic else "The estimates are medians over people."
        )
        notes.append(f"{cause}, so the mean of willingness to pay is meaningless. {outcome}")
    if state.weights[0] @ np.sign(ratios.below.at_points(state)) > 0:
        notes.append(
            f"The coefficient of {price!r} is positive, so what people like shows as negative. If "
            "the column holds a payment to them, or minus the price, reverse the signs."
        )
    for note in notes:
        warn(note)
    hides_mean = not (statistic or cause) and comes_near_zero(fit.tastes, ratios.below)
    hides_mean &= is_random
    return statistic or ("median" if cause or hides_mean else "mean"), notes, hides_mean


@dataclass(frozen=True, eq=False)
class _Ratios:
    """Marginal utilities over minus that of the price."""

    tastes: Tastes
    above: list[Margin]
    below: Margin

    def varies(self, margin: Margin) -> bool:
        return varies(self.tastes, margin)

    def at_points(self, state: State) -> Floats:
        """(n_points, n_rows)"""
        gains = np.array([margin.at_points(state) for margin in self.above]).T
        return in_money(gains, self.below.at_points(state)[:, None])

    def centres(self, statistic: str, draws: bool) -> Floats:
        """(n_draws, n_rows) The mean or the median over people."""
        varying = any(map(self.varies, self.above))
        if not self.varies(self.below) and (statistic == "mean" or not varying):
            means = np.hstack([self.tastes.means(draws), self.tastes.fixed_values(draws)])
            gains = np.array([margin.at_values(means) for margin in self.above]).T
            return in_money(gains, self.below.at_values(means)[:, None])
        tastes = thinned(self.tastes)
        exact = [self._exact(tastes, m, draws) if statistic == "mean" else None for m in self.above]
        if all(each is not None for each in exact):
            return np.array([each[0] for each in exact if each is not None]).T
        found = np.concatenate([self._over(s, statistic) for s in tastes.population(draws)])
        for row, known in enumerate(exact):
            found[:, row] = found[:, row] if known is None else known[0]
        return found

    def _over(self, state: State, statistic: str) -> Floats:
        values = self.at_points(state)
        if statistic == "median":
            return statistics.quantiles(values, state.weights, np.array([0.5]))[:, 0]
        if np.isfinite(values).all() or state.weights.all():
            with np.errstate(invalid="ignore"):
                return state.weights @ values
        # An infinite point must not spoil the draws that give it no weight.
        return np.concatenate([self._over(each, statistic) for each in state.batches(1)])

    def _exact(self, tastes: Tastes, above: Margin, draws: bool) -> tuple[Floats, Floats] | None:
        """(n_draws,) means and deviations in closed form, which reach a lognormal's tail."""
        if not (above.weights or above.constant):
            zeros = np.zeros(tastes.draws.size if draws else 1)
            return zeros, zeros
        known = exact_ratio(tastes, above, self.below, draws)
        return None if known is None else (known.means[:, 0], known.deviations[:, 0])

    def spread(self, statistic: str) -> Floats:
        """(n_rows, 5) The columns of ``SPREAD``; NaN for what is the same for everyone."""
        (state,) = next(self.tastes.population(False)).batches(1)
        values, weights = self.at_points(state), state.weights
        with np.errstate(invalid="ignore", over="ignore"):
            deviations = statistics.standard_deviations(values, weights)[0]
        covariance, n_random = self.tastes.covariances(False)[0], len(self.tastes.names)
        for row, above in enumerate(self.above):
            if not self.varies(self.below):
                slopes = np.array([above.weights.get(k, 0.0) for k in range(n_random)])
                spread = np.sqrt(np.maximum(slopes @ covariance @ slopes, 0.0))
                deviations[row] = abs(in_money(spread, self.below.at_points(state)[0]))
            elif (exact := self._exact(self.tastes, above, False)) is not None:
                deviations[row] = exact[1][0]
            elif statistic == "median":
                deviations[row] = np.nan
        levels = statistics.quantiles(values, weights, np.array([*_QUANTILES.values()]))[0]
        found = np.column_stack([deviations, *levels, weights[0] @ (values > 0)])
        is_spread = [self.varies(m) or (self.varies(self.below) and m.weights) for m in self.above]
        return np.where(np.array([*map(bool, is_spread)])[:, None], found, np.nan)


def _fieller(
    tastes: Tastes, above: Margin, below: Margin, price: Margin, covariance: Floats, prob: float
) -> tuple[float, float, float] | None:
    """The delta method's error and Fieller's interval, for a ratio of two normal estimates.

    The interval is where simulation from their covariance (Krinsky and Robb) would end up. Unless
    ``price`` is ``below``, it is minus the scale, which turns ``above`` into utility.
    """
    used = sorted({*above.weights, *price.weights})
    block = covariance[np.ix_(used, used)]
    if not used or np.isnan(block).any():
        return None
    gain, money = at_means(tastes, above, False)[0], -at_means(tastes, price, False)[0]
    slopes = np.array([[above.weights.get(k, 0.0), -price.weights.get(k, 0.0)] for k in used])
    if price is not below:
        gain, slopes[:, 0] = gain * money, slopes @ [money, gain]
    (of_gain, both), (_, of_money) = slopes.T @ block @ slopes
    if money == 0:
        return np.inf, -np.inf, np.inf
    ratio, z2 = gain / money, normal_reach(prob) ** 2
    error = np.sqrt(max(of_gain - 2 * ratio * both + ratio**2 * of_money, 0.0)) / abs(money)
    a, b, c = money**2 - z2 * of_money, gain * money - z2 * both, gain**2 - z2 * of_gain
    if a <= 0:
        return error, -np.inf, np.inf
    reach = np.sqrt(max(b**2 - a * c, 0.0))
    return error, (b - reach) / a, (b + reach) / a
