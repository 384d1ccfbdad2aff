"""Willingness to pay and consumer surplus: utility divided by the price coefficient."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.postestimation.fitted import Fitted, before_choices, case_coords
from rcgrid.postestimation.margins import At, Margin, margin_of
from rcgrid.postestimation.money import Money
from rcgrid.postestimation.prices import exact_ratio, missed_by_nodes, weak_price, why_no_mean
from rcgrid.postestimation.slopes import Slopes
from rcgrid.spec.design import Design
from rcgrid.spec.parameter_index import SCALE
from rcgrid.spec.terms import Terms
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.moments import Moments
from rcgrid.tastes.nodes import Nodes, State
from rcgrid.tastes.points import WeightedPoints
from rcgrid.tastes.statistics import Statistic

if TYPE_CHECKING:
    import xarray as xr


# Nodes may miss this share of a lognormal's mean ratio before a surplus on them is doubted.
_MISSED = 0.05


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
class _Ratios(WeightedPoints):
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
        # An infinite point must not spoil the draws that give it no weight: 0 times it is NaN.
        for state in super().population(draws):
            yield from [state] if np.isfinite(state.points).all() else state.batches(1)

    def evaluate(self, statistic: Statistic, draws: bool) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return super().evaluate(statistic, draws)


def wtp(
    fit: Fitted, attribute: str, price: str | None, change: float, at: At | None = None
) -> WillingnessToPay:
    price, scale = read_price(fit.terms, price), fit.terms.special.scale
    if not isinstance(change, Real) or not math.isfinite(change) or change == 0:
        raise SpecificationError(
            f"change must be a finite number other than 0, not {change!r}: -1 for a unit less of "
            "the attribute, 1 for a unit more."
        )
    below = margin_of(fit.terms, price, at, is_price=True)
    above = margin_of(fit.terms, attribute, at, is_price=False, change=change)
    if above == below:
        raise SpecificationError(
            f"{attribute!r} is both the attribute and the price. Name two coefficients, as in "
            'fit.wtp("time", price="cost").'
        )

    if scale is not None and above.constant:
        raise SpecificationError(
            f"{attribute!r} enters the offset, which is in units of utility and not of money. Fit "
            "the model without wtp_space to value it."
        )

    # The scale cancels from a ratio, and a unit of the price costs one unit of money.
    top, bottom = (Margin({}, -1.0) if scale in x.weights else x for x in (above, below))
    top = top.times(float(change))

    def ratios(state: State) -> Floats:
        return in_money(top.at_points(state), bottom.at_points(state))[:, None]

    tastes, n_random = fit.tastes, len(fit.terms.random)
    (estimate,), draws = tastes.population(False), tastes.draws
    points, weights = ratios(estimate), tastes.weights
    read = [*top.weights, *bottom.weights] or [n_random]
    if min(read) >= n_random:
        points, weights, draws = points[:1], np.ones(1), replace(draws, weights=None)
    elif draws.weights is not None:
        draws = replace(draws, weights=np.concatenate([s.weights for s in tastes.population(True)]))
    moving = None
    if (min(read) < n_random and fit.tastes.moves_points) or (
        max(read) >= n_random and draws.fixed is not None
    ):
        kept = 1 if min(read) >= n_random else None
        fit.require_room(True, 2 * len(weights), "Willingness to pay", "Use fewer draws.")
        moving = np.array([ratios(state)[:kept] for state in tastes.population(True)])
    if doubt := weak_price(fit, 0.95):
        warn(doubt)
    return WillingnessToPay.of(
        _Ratios(
            names=(attribute,),
            points=points,
            weights=weights,
            draws=replace(draws, points=moving, mixtures=None, fixed=None),
            moments=(
                exact_ratio(tastes, top, bottom, False),
                exact_ratio(tastes, top, bottom, True),
            ),
            why_no_mean=why_no_mean(tastes, bottom, price),
        )
    )


def consumer_surplus(
    fit: Fitted,
    before: ChoiceData,
    after: ChoiceData,
    price: str | None,
    aggregate: str | None,
    draws: bool,
    at: At | None = None,
) -> Any:
    if aggregate not in (None, "mean"):
        raise SpecificationError(f'aggregate must be "mean" or None, not {aggregate!r}.')
    price, scale = read_price(fit.terms, price), fit.terms.special.scale
    old, new, kernel = fit.terms.design(before), fit.terms.design(after), fit.kernel
    partner, order = _matching_cases(before, after), before.core.case_order
    money = Money.of(fit.terms, price, at, (before, after), partner)
    if scale is not None and scale not in money.extremes[0].weights:
        raise SpecificationError(
            f"This model is in the money of {fit.terms.model.wtp_space!r}, and so is its surplus. "
            "Leave price out."
        )
    # The price's coefficient in utility is minus the scale.
    sign, name = (1.0, price) if scale is None else (-1.0, SCALE)
    case_weights = old.layout.weights[old.layout.person_of_case]
    # Both scenarios are averaged with the first one's sampling weights.
    weights = np.empty(after.n_people)
    weights[new.layout.person_of_case[partner]] = case_weights
    new = replace(new, layout=replace(new.layout, weights=weights))
    if aggregate is None:
        what = f"The surplus of {before.n_cases:,} cases"
        fit.require_room(draws, before.n_cases, what, 'Pass aggregate="mean".')

    def worth_of(slopes: Slopes, chunk: Design, nodes: Nodes) -> Floats:
        """(n_draws, n_cases) The log-sums' worth, or with an aggregate its (n_draws, 1) sum."""
        person = chunk.layout.person_of_case
        prices = sign * slopes.by_case(chunk, nodes)
        if (prices == 0).any():
            raise SpecificationError(
                f"The coefficient of {price!r} is exactly 0 at a point with weight, where any "
                "change is worth an infinite amount. Make it fixed, or keep the grid away from "
                f"zero, as with limits={{{name!r}: {(None, -0.01) if sign > 0 else (0.01, None)}}}."
            )
        worth = kernel.log_sums(chunk, nodes.points, nodes.fixed) / -prices
        if aggregate is None:
            return nodes.average(worth, person)
        return nodes.sums(worth, person, chunk.layout.weights[person][None])

    def compute(state: State) -> Floats:
        first = before_choices(state, old, partial(worth_of, money.before))
        second = before_choices(state, new, partial(worth_of, money.after))
        if aggregate is None:
            return (second[:, partner] - first)[:, order]
        return np.asarray((second.sum(axis=1) - first.sum(axis=1)) / case_weights.sum())

    held = before.n_cases if aggregate is None else len(old.chunks(len(fit.tastes.weights)))
    values = fit.over_draws(draws, compute, held, old.layout.n_rows)
    estimate = next(fit.tastes.population(False))
    means = np.array([sign * fit.tastes.weights @ m.at_points(estimate) for m in money.extremes])
    cause = next(filter(None, (why_no_mean(fit.tastes, x, price) for x in money.extremes)), None)
    if means.min() < 0 < means.max():
        cause = (
            f"The marginal utility of {price!r} is positive in some cases and negative in others"
        )
    # On the same offers nobody gains more than the largest change in money, whatever their scale.
    is_bounded = scale is not None and _offers(old, np.arange(len(partner))) == _offers(
        new, partner
    )
    if cause and not is_bounded:
        warn(
            f"{cause}, so the change in consumer surplus, a mean of ratios to it, is meaningless. "
            "Make the coefficient fixed, or keep it away from zero."
        )
    elif means.max() > 0 and not is_bounded:
        warn(
            f"The coefficient of {price!r} is positive, so a gain shows as a negative surplus. If "
            "the column holds minus the price, reverse the sign of the result."
        )
    elif not is_bounded and (missed := missed_by_nodes(fit.tastes, money.extremes[0])) > _MISSED:
        warn(
            f"Ratios to the coefficient of {price!r} have so long a tail that the nodes miss their "
            f"mean by up to {missed:.0%}, and may so miss the worth of a change in anything but "
            "the price. The mean of fit.wtp is exact."
        )
    if draws:
        dims, coords = (["case"], case_coords(before)) if aggregate is None else ([], {})
        return fit.as_array(draws, values, dims, coords, "surplus_change")
    if aggregate is None:
        return pd.Series(values[0], index=before.core.cases[order], name="surplus_change")
    return float(values[0])


def _offers(design: Design, cases: Ints) -> bytes:
    """The alternatives of these cases and their offsets, whatever the order of the rows."""
    rank = np.argsort(cases)[design.layout.case_of_row]
    offset = np.zeros(len(rank)) if design.offset is None else design.offset
    parts = np.array([offset, design.alternatives, rank])
    return parts[:, np.lexsort(parts)].tobytes()


def _matching_cases(before: ChoiceData, after: ChoiceData) -> Ints:
    """(n_cases,) The position in ``after`` of each case of ``before``."""
    old, new = before.core.cases, after.core.cases
    if old.nlevels != new.nlevels:
        raise DataError("Only one of the two scenarios has a person column. Build both alike.")
    partner: Ints = new.get_indexer(old)
    if (partner < 0).any() or len(old) != len(new):
        lone = [*old[partner < 0].tolist(), *new[~new.isin(old)].tolist()]
        raise DataError(
            f"The two scenarios must have the same cases, but case {first_few(map(repr, lone))} "
            "is in only one. Make the second from the first, with assign or query, and leave "
            "every case an alternative."
        )
    return partner


def read_price(terms: Terms, price: str | None) -> str:
    """The price that was named, or else that of willingness-to-pay space."""
    own = terms.model.wtp_space
    if price is not None and (own is None or price != SCALE):
        return price
    if own is None:
        raise SpecificationError(
            'Name the coefficient that turns utility into money, as in price="cost". Only a model '
            "with wtp_space knows its price."
        )
    return own


def in_money(gain: Floats, prices: Floats) -> Floats:
    """A gain in utility over the marginal utility of money. No gain is worth 0 at any price."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # Subtracting from 0 never gives -0, so a gain that costs nothing is worth +inf.
        return np.where(gain == 0, 0.0, gain / (0.0 - prices))
