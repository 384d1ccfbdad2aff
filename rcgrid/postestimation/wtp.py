"""Willingness to pay: its distribution for one attribute, and a table of it for them all."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Literal, overload

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import TableInfo, as_table, from_draws, percent
from rcgrid.postestimation.margins import At, Margins
from rcgrid.postestimation.ratios import Price, Ratios, finite_states, varies, weak_scale
from rcgrid.spec.contrasts import Contrasts
from rcgrid.tastes import statistics
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.moments import Moments
from rcgrid.tastes.nodes import State
from rcgrid.tastes.points import WeightedPoints

if TYPE_CHECKING:
    import xarray as xr

_QUANTILES = {"people_q10": 0.1, "people_median": 0.5, "people_q90": 0.9}
SPREAD = ["people_sd", *_QUANTILES, "people_positive"]


class WillingnessToPay(Distribution):
    """The distribution over people of what they would pay, as ``fit.wtp`` gives it.

    It has the methods of a ``Distribution``, for one coefficient named after the attribute.
    Somebody whose price coefficient is exactly 0 would pay an infinite amount. If that coefficient
    can reach zero, ``mean``, ``sd`` and ``cov`` warn; quantiles and the CDF stay sound.

    Parameters
    ----------
    names, points, weights, draws
        As for a ``Distribution``, to make one by hand.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> fit.wtp("time", price="cost", change=-60).mean().round().to_dict()
    {'time': 58.0}
    """

    @overload
    def wrong_sign_share(
        self, expected: Literal["positive", "negative"] | None = ..., *, draws: Literal[False] = ...
    ) -> float: ...
    @overload
    def wrong_sign_share(
        self, expected: Literal["positive", "negative"] | None = ..., *, draws: Literal[True]
    ) -> "xr.DataArray": ...
    @overload
    def wrong_sign_share(
        self, expected: Literal["positive", "negative"] | None = ..., *, draws: bool = ...
    ) -> "float | xr.DataArray": ...
    def wrong_sign_share(
        self, expected: Literal["positive", "negative"] | None = None, *, draws: bool = False
    ) -> "float | xr.DataArray":
        """The share of people whose willingness to pay has the wrong sign. Zero is not wrong.

        Parameters
        ----------
        expected
            The right sign. By default it is the sign that most people have, at the estimate.
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        float or xarray.DataArray
            From 0 to 1; with draws, (chain, draw).

        Examples
        --------
        >>> rc.WillingnessToPay(["time"], [[-5.0], [20.0]], [0.1, 0.9]).wrong_sign_share()
        0.1
        """
        if expected not in ("positive", "negative", None):
            raise SpecificationError(
                f'expected must be "positive" or "negative", not {expected!r}.'
            )
        if expected is None:
            majority = self.core.weights @ np.sign(self.core.points[:, 0])
            expected = "positive" if majority >= 0 else "negative"
        sign = 1.0 if expected == "positive" else -1.0
        shares = self.core.evaluate(lambda p, w: w @ (sign * p[:, 0] < 0), draws)
        return (
            self.core.draws.label(shares, [], {}, "wrong_sign_share") if draws else float(shares[0])
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Amounts(WeightedPoints):
    """Points that may be infinite, with any closed forms at the estimate and in the draws."""

    moments: tuple[Moments | None, Moments | None]
    why_no_mean: str | None

    def exact_moments(self, draws: bool) -> Moments | None:
        # Means, deviations and covariances all begin here, and nothing else does.
        if self.why_no_mean:
            warn(
                f"{self.why_no_mean}, so the mean and the standard deviation of willingness to pay "
                "are meaningless. Report its quantiles or its CDF, or keep the coefficient away "
                "from zero, as a lognormal does."
            )
        return self.moments[draws]

    def population(self, draws: bool) -> Iterator[State]:
        return (each for state in super().population(draws) for each in finite_states(state))

    def evaluate(self, statistic: statistics.Statistic, draws: bool) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return super().evaluate(statistic, draws)


def price_at(fit: Fitted, price: str | None, at: At | None) -> tuple[Margins, Price]:
    """The marginal utilities at a place, and among them the price's, for the people there."""
    margins = Margins.at(fit.utility, at)
    name, tastes = margins.price_named(price), fit.tastes.placed(margins.traits)
    return margins, Price(tastes, margins.of(name, is_price=True), name)


def for_sale(margins: Margins, price: Price) -> dict[str, Contrasts]:
    if price.slope.scale is not None and price.slope.scale not in price.slope.columns:
        money = margins.utility.terms.model.wtp_space
        raise SpecificationError(f"This model is in the money of {money!r}. Leave price out.")
    return margins.for_sale(price.name, price.slope)


def wtp(
    fit: Fitted, attribute: str, price: str | None, change: float, at: At | None = None
) -> WillingnessToPay:
    if not isinstance(change, Real) or not math.isfinite(change) or change == 0:
        raise SpecificationError(
            f"change must be a finite number other than 0, not {change!r}: -1 for a unit less of "
            "the attribute, 1 for a unit more."
        )
    margins, money = price_at(fit, price, at)
    ratios, tastes = Ratios(money, margins.of(attribute, float(change))), money.tastes
    if np.array_equal(ratios.gains.matrix, float(change) * money.slope.matrix):
        raise SpecificationError(
            f"{attribute!r} is both the attribute and the price. Name two coefficients, as in "
            'fit.wtp("time", price="cost").'
        )
    used, draws = [*ratios.gains.used, *money.slope.used], tastes.draws
    is_random = any(k < len(tastes.names) for k in used)
    kept, moving = None if is_random else 1, None
    if not is_random:
        draws = replace(draws, weights=None)
    elif draws.weights is not None:
        draws = replace(draws, weights=np.concatenate([s.weights for s in tastes.population(True)]))
    reads_fixed = any(k >= len(tastes.names) for k in used)
    if (is_random and tastes.moves_points) or (reads_fixed and draws.fixed is not None):
        fit.require_room(
            True, 2 * len(tastes.weights[:kept]), "Willingness to pay", "Use fewer draws."
        )
        moving = np.array([ratios.at(state)[:kept] for state in tastes.population(True)])
    if doubt := weak_scale(fit, 0.95):
        warn(doubt)
    return WillingnessToPay.of(
        _Amounts(
            names=(attribute,),
            points=ratios.at(next(tastes.population(False)))[:kept],
            weights=tastes.weights if is_random else np.ones(1),
            draws=replace(draws, points=moving, mixtures=None, fixed=None),
            moments=(ratios.exact(0, False), ratios.exact(0, True)),
            why_no_mean=money.why_no_mean,
        )
    )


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
    margins, money = price_at(fit, price, at)
    rows = for_sale(margins, money)
    if changes is not None:
        rows = {name: margins.of(name, change) for name, change in changes.items()}
    if not rows:
        raise SpecificationError(
            f"The model has nothing but {money.name!r}, so nothing is paid for."
        )
    ratios = Ratios(money, Contrasts.stacked(rows.values()))
    statistic, notes, hides_mean = _settle(money, statistic, prob)
    values, doubt = _with_intervals(ratios, statistic, covariance, prob)
    notes += filter(None, [doubt, weak_scale(fit, prob)])
    for note in notes:
        warn(note)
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
    table[SPREAD] = _spread(ratios, statistic)
    what = "one unit more, or for a level in place of its reference"
    about = f"Willingness to pay for {what}, in units of {money.name}."
    over = f"The estimate is the {statistic} over people."
    info = TableInfo(statistic=statistic, about=[about, over] if ratios.varies.any() else [about])
    return info.on(table).rename_axis(columns=corner)


def _settle(price: Price, statistic: str | None, prob: float) -> tuple[str, list[str], bool]:
    """The statistic to report, notes on the price, and whether a sound mean is passed over."""
    notes, cause = [], price.why_no_mean if price.varies else None
    if cause is None and price.varies and price.is_unclear(prob):
        cause = f"The coefficient of {price.name!r} may be zero, or beyond it, for some people"
    if cause and statistic != "median":
        outcome = (
            "Pass statistic='median'." if statistic else "The estimates are medians over people."
        )
        notes.append(f"{cause}, so the mean of willingness to pay is meaningless. {outcome}")
    if price.median > 0:
        notes.append(
            f"The coefficient of {price.name!r} is positive, so what people like shows as "
            "negative. If the column holds a payment to them, or minus the price, reverse the "
            "signs."
        )
    is_long = cause or (price.varies and price.comes_near_zero)
    return (
        statistic or ("median" if is_long else "mean"),
        notes,
        bool(is_long and not (cause or statistic)),
    )


def _with_intervals(
    ratios: Ratios, statistic: str, covariance: Floats, prob: float
) -> tuple[Floats, str | None]:
    """What ``from_draws`` gives, with Fieller's intervals where they apply, and any warning."""
    tastes, estimates = ratios.price.tastes, ratios.centres(statistic, False)[0]
    draws = ratios.centres(statistic, True) if tastes.draws.size > 1 else None
    price, values = ratios.price, from_draws(estimates, draws, prob)
    if price.varies:
        return values, None
    for row, value in enumerate(values):
        if statistic == "mean" or not varies(tastes, ratios.gains[row]):
            exact = ratios.fieller(row, covariance, prob)
            value[1:] = value[1:] if exact is None else exact
    if price.is_unclear(prob) or np.isinf(values[:, 2]).any():
        values[np.isfinite(values[:, 1]), 2:] = -np.inf, np.inf
        return values, (
            f"The {percent(prob)} interval of the coefficient of {price.name!r} includes zero, so "
            "those of willingness to pay have no bounds. These data do not say what money is worth."
        )
    return values, None


def _spread(ratios: Ratios, statistic: str) -> Floats:
    """(n_rows, 5) The columns of ``SPREAD``; NaN for what is the same for everyone."""
    (state,) = ratios.states(ratios.price.tastes, False)
    with np.errstate(invalid="ignore", over="ignore"):
        deviations = statistics.standard_deviations(state.points, state.weights)[0]
    for row in range(len(deviations)):
        if exact := ratios.exact(row, False):
            deviations[row] = exact.deviations.item()
        elif statistic == "median":
            deviations[row] = np.nan
    levels = statistics.quantiles(state.points, state.weights, np.array([*_QUANTILES.values()]))[0]
    found = np.column_stack([deviations, *levels, state.weights[0] @ (state.points > 0)])
    return np.where(ratios.varies[:, None], found, np.nan)
