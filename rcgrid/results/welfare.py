"""Willingness to pay and consumer surplus: utility divided by the price coefficient."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import locate
from rcgrid.errors import DataError, SpecificationError, _first_few, _suggest, _warn
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.results.batches import as_array, case_coords, over_draws, require_room
from rcgrid.results.distribution import Distribution, quantiles
from rcgrid.results.draws import MovedNodes, State
from rcgrid.results.moments import Moments, ratio_moments
from rcgrid.spec.design import Design
from rcgrid.spec.terms import Terms

if TYPE_CHECKING:
    from rcgrid.results.fit import Fit

# A price coefficient is near zero within this share of its median, or beyond zero. That matters
# if it holds for this share of people, or if they carry this share of the mean of 1 / price.
_NEAR_ZERO = 0.1
_NOTABLE_MASS = 1e-3
_NOTABLE_PULL = 0.05


class WillingnessToPay(Distribution):
    """The distribution over people of what they would pay, as ``fit.wtp`` gives it.

    It has the methods of a ``Distribution``, for one coefficient named after the attribute.
    Somebody whose price coefficient is exactly 0 would pay an infinite amount.
    """

    # The closed forms at the estimate and in the draws, where a lognormal needs them.
    _moments: tuple[Moments | None, Moments | None] = (None, None)

    def wrong_sign_share(
        self, expected: Literal["positive", "negative"] | None = None, *, draws: bool = False
    ) -> Any:
        """The share of people whose willingness to pay has the wrong sign. Zero is not wrong.

        Parameters
        ----------
        expected
            The right sign. By default it is the sign that most people have, at the estimate.

        Returns
        -------
        A float, or with ``draws=True`` a DataArray (chain, draw).
        """
        if expected not in ("positive", "negative", None):
            raise SpecificationError(
                f'expected must be "positive" or "negative", not {expected!r}.'
            )
        if expected is None:
            majority = self._weights @ np.sign(self._points[:, 0])
            expected = "positive" if majority >= 0 else "negative"
        sign = 1.0 if expected == "positive" else -1.0
        shares = self._evaluate(lambda p, w: w @ (sign * p[:, 0] < 0), draws)
        return self._draws.label(shares, [], {}, "wrong_sign_share") if draws else float(shares[0])

    def _exact(self, draws: bool) -> Moments | None:
        return self._moments[draws]

    def _states(self, draws: bool) -> Iterator[State]:
        # An infinite point must not spoil the draws that give it no weight: 0 times it is NaN.
        for state in super()._states(draws):
            if np.isfinite(state.points).all():
                yield state
                continue
            for weights in state.weights:
                yield State(state.points[weights > 0], weights[None, weights > 0], state.fixed)

    def _evaluate(self, statistic: Any, draws: bool) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return super()._evaluate(statistic, draws)


def wtp(fit: "Fit", attribute: str, price: str, change: float) -> WillingnessToPay:
    above, below = _position(fit._terms, attribute), _position(fit._terms, price)
    if above == below:
        raise SpecificationError(
            f"{attribute!r} is both the attribute and the price. Name two coefficients, as in "
            'fit.wtp("time", price="cost").'
        )
    if not isinstance(change, Real) or not math.isfinite(change) or change == 0:
        raise SpecificationError(
            f"change must be a finite number other than 0, not {change!r}: -1 for a unit less of "
            "the attribute, 1 for a unit more."
        )

    def ratios(state: State) -> Floats:
        gain = float(change) * _coefficient(state, above)
        return _in_money(gain, _coefficient(state, below))[:, None]

    draws, n_random = fit._draws, len(fit._terms.random)
    points, weights = ratios(fit._estimate), fit.distribution._weights
    if min(above, below) >= n_random:
        points, weights, draws = points[:1], np.ones(1), replace(draws, weights=None)
    moving = None
    if (min(above, below) < n_random and draws.points is not None) or (
        max(above, below) >= n_random and draws.fixed is not None
    ):
        kept = 1 if min(above, below) >= n_random else None
        require_room(fit, True, 2 * len(weights), "Willingness to pay", "Use fewer draws.")
        moving = np.array([ratios(state)[:kept] for state in fit._states(True)])
    if cause := _near_zero(fit, below, price):
        _warn(
            f"{cause}, so the mean and the standard deviation of willingness to pay are "
            "meaningless. Report its quantiles or its CDF, or keep the coefficient away from zero."
        )
    paid = WillingnessToPay([attribute], points, weights, replace(draws, points=moving, fixed=None))

    def exact(moved: object, fixed: Floats | None, size: int) -> Moments | None:
        moved = fit.distribution._source if moved is None else moved
        if fit.distribution._source is None or not isinstance(moved, MovedNodes):
            return None
        if not any(moved.signs[k] for k in (above, below) if k < n_random):
            return None
        fixed = np.tile(fit._fixed, (size, 1)) if fixed is None else fixed
        return ratio_moments(moved.repeated(size), weights, fixed, above, below, -float(change))

    paid._moments = exact(None, None, 1), exact(draws.points, draws.fixed, draws.size)
    return paid


def consumer_surplus(
    fit: "Fit",
    before: ChoiceData,
    after: ChoiceData,
    price: str,
    aggregate: str | None,
    draws: bool,
) -> Any:
    if aggregate not in (None, "mean"):
        raise SpecificationError(f'aggregate must be "mean" or None, not {aggregate!r}.')
    below, kernel = _position(fit._terms, price), fit._terms.kernel
    old, new = fit._terms.design(before), fit._terms.design(after)
    partner, order = _matching_cases(before, after), before._case_order
    case_weights = old.layout.weights[old.layout.person_of_case]
    # Both scenarios are averaged with the first one's sampling weights.
    weights = np.empty(after.n_people)
    weights[new.layout.person_of_case[partner]] = case_weights
    new = replace(new, layout=replace(new.layout, weights=weights))
    if aggregate is None:
        what = f"The surplus of {before.n_cases:,} cases"
        require_room(fit, draws, before.n_cases, what, 'Pass aggregate="mean".')

    def compute(state: State) -> Floats:
        prices = _coefficient(state, below)
        if (prices == 0).any():
            raise SpecificationError(
                f"The coefficient of {price!r} is exactly 0 at a point with weight, where any "
                "change is worth an infinite amount. Make it fixed, or keep the grid away from "
                f"zero, as with limits={{{price!r}: (None, -0.01)}}."
            )

        def level(design: Design) -> Floats:
            """(n_draws, n_cases), or with an aggregate (n_draws, n_chunks) sums over cases."""

            def on(chunk: Design) -> Floats:
                sums = np.asarray(kernel.log_sums(chunk, state.points, state.fixed))
                if sums.shape != (chunk.layout.n_cases, len(prices)):
                    raise SpecificationError(
                        f"log_sums of {kernel!r} returned an array of shape {sums.shape}. Return "
                        f"(n_cases, n_points), here {(chunk.layout.n_cases, len(prices))}."
                    )
                if aggregate is not None:
                    sums = chunk.layout.weights[chunk.layout.person_of_case][None] @ sums
                return np.asarray(state.weights / -prices @ sums.T)

            return np.concatenate(list(design._map(on, len(prices))), axis=1)

        if aggregate is None:
            return (level(new)[:, partner] - level(old))[:, order]
        return np.asarray((level(new).sum(axis=1) - level(old).sum(axis=1)) / case_weights.sum())

    held = before.n_cases if aggregate is None else len(old._chunks(len(fit.distribution._weights)))
    values = over_draws(fit, draws, compute, held, old.layout.n_rows)
    if cause := _near_zero(fit, below, price):
        _warn(
            f"{cause}, so the change in consumer surplus, a mean of ratios to it, is meaningless. "
            "Make the coefficient fixed, or keep it away from zero."
        )
    elif fit.distribution._weights @ _coefficient(fit._estimate, below) > 0:
        _warn(
            f"The coefficient of {price!r} is positive, so a gain shows as a negative surplus. If "
            "the column holds minus the price, reverse the sign of the result."
        )
    if draws:
        dims, coords = (["case"], case_coords(before)) if aggregate is None else ([], {})
        return as_array(fit, draws, values, dims, coords, "surplus_change")
    if aggregate is None:
        return pd.Series(values[0], index=before._cases[order], name="surplus_change")
    return float(values[0])


def _matching_cases(before: ChoiceData, after: ChoiceData) -> Ints:
    """(n_cases,) The position in ``after`` of each case of ``before``."""
    old, new = before._cases, after._cases
    if old.nlevels != new.nlevels:
        raise DataError("Only one of the two scenarios has a person column. Build both alike.")
    partner: Ints = new.get_indexer(old)
    if (partner < 0).any() or len(old) != len(new):
        lone = [*old[partner < 0].tolist(), *new[~new.isin(old)].tolist()]
        raise DataError(
            f"The two scenarios must have the same cases, but case {_first_few(map(repr, lone))} "
            "is in only one. Make the second from the first, with assign or query, and leave "
            "every case an alternative."
        )
    return partner


def _position(terms: Terms, name: str) -> int:
    """A coefficient's position among the random and then the fixed ones."""
    every = [*terms.random, *terms.fixed]
    names = [term.name for term in every]
    if isinstance(name, str) and (position := int(locate([name], names)[0])) >= 0:
        return position
    several = [repr(term.name) for term in every if name is not None and term.column == name]
    if several:
        raise SpecificationError(
            f"Column {name!r} has coefficients by alternative or by category. Name one of them: "
            f"{_first_few(several, 12)}."
        )
    raise SpecificationError(f"{name!r} is not a coefficient of the model. {_suggest(name, names)}")


def _coefficient(state: State, position: int) -> Floats:
    """(n_points,) Its value at each point, whether it is random or fixed."""
    n_points, n_random = state.points.shape
    if position < n_random:
        return state.points[:, position]
    return np.full(n_points, state.fixed[position - n_random])


def _in_money(gain: Floats, prices: Floats) -> Floats:
    """A gain in utility over the marginal utility of money. No gain is worth 0 at any price."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # Subtracting from 0 never gives -0, so a gain that costs nothing is worth +inf.
        return np.where(gain == 0, 0.0, gain / (0.0 - prices))


def _near_zero(fit: "Fit", position: int, price: str) -> str | None:
    """Why means of ratios to this coefficient cannot be trusted, if they cannot."""
    (state,) = fit._states(False)
    prices, weights = _coefficient(state, position), state.weights[0]
    median = quantiles(prices[:, None], state.weights, np.array([0.5])).item()
    near = prices * np.sign(median) <= _NEAR_ZERO * abs(median)
    pull = weights / np.maximum(np.abs(prices), 1e-200)
    mass = weights[near].sum()
    if mass < _NOTABLE_MASS and pull[near].sum() < _NOTABLE_PULL * pull.sum():
        return None
    return (
        f"The coefficient of {price!r} is near zero, or beyond it, for {100 * mass:.3g}% of people"
    )
