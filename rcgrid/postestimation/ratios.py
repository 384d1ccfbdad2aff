"""Utility over minus a price coefficient: its distribution over people, and when it has no mean."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rcgrid.errors import warn
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import TableInfo, normal_reach, noted, thinned
from rcgrid.spec.contrasts import Contrasts
from rcgrid.tastes import statistics
from rcgrid.tastes.classes import LatentClasses
from rcgrid.tastes.moments import Moments, mixed, ratio_moments
from rcgrid.tastes.nodes import State
from rcgrid.tastes.normals import TransformedNormals
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.shifted import Shifted

# A price coefficient is near zero within this share of its median, or beyond zero. That matters
# if it holds for this share of people, or if they carry this share of the mean of 1 / price.
_NEAR_ZERO, _NOTABLE_MASS, _NOTABLE_PULL = 0.1, 1e-3, 0.05
# A draw counts as one in which the price has no clear sign if so many people have the other.
_OTHER_SIGN = 0.01


def at_means(tastes: Tastes, values: Contrasts, draws: bool) -> Floats:
    """(n_draws, n) Their means over people."""
    if not values.is_linear:
        return np.vstack(
            [s.weights @ values.at(s.points, s.fixed) for s in tastes.population(draws)]
        )
    return values.at(tastes.means(draws), tastes.fixed_values(draws))


def varies(tastes: Tastes, values: Contrasts) -> bool:
    """Whether any of them differs among people."""
    return len(tastes.weights) > 1 and any(k < len(tastes.names) for k in values.used)


def in_money(gains: Floats, prices: Floats) -> Floats:
    """Gains in utility over the marginal utility of money. No gain is worth 0 at any price."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # Subtracting from 0 never gives -0, so a gain that costs nothing is worth +inf.
        return np.where(gains == 0, 0.0, gains / (0.0 - prices))


@dataclass(frozen=True, eq=False)
class Price:
    """The marginal utility of a price, one row of ``Contrasts``, over people with some tastes."""

    tastes: Tastes
    slope: Contrasts
    name: str

    @property
    def varies(self) -> bool:
        return varies(self.tastes, self.slope)

    def at(self, state: State) -> Floats:
        """(n_points,)"""
        return self.slope.at(state.points, state.fixed)[:, 0]

    @cached_property
    def _estimate(self) -> State:
        return next(self.tastes.population(False))

    @cached_property
    def median(self) -> float:
        prices = self.at(self._estimate)[:, None]
        return statistics.quantiles(prices, self._estimate.weights, np.array([0.5])).item()

    @cached_property
    def _sizes(self) -> Floats:
        """(n_points,) Over the median."""
        return self.at(self._estimate) / (self.median or np.inf)

    def _matters(self, limit: float, mass: float) -> bool:
        """Whether people up to this size are that many, or carry much of the mean of 1 / size."""
        weights, near = self.tastes.weights, self._sizes <= limit
        pull = weights / np.maximum(np.abs(self._sizes), 1e-200)
        return bool(weights[near].sum() >= mass or pull[near].sum() >= _NOTABLE_PULL * pull.sum())

    @property
    def comes_near_zero(self) -> bool:
        """Whether ratios to it have a long tail, with a mean or without."""
        return self._matters(_NEAR_ZERO, _NOTABLE_MASS)

    @cached_property
    def why_no_mean(self) -> str | None:
        """Why means of ratios to it cannot be trusted, if they cannot."""
        if not self.comes_near_zero:
            return None
        base, state = self.tastes.unshifted, self._estimate
        where, limit, least = "is near zero, or beyond it,", _NEAR_ZERO, self._sizes.min()
        if isinstance(base, TransformedNormals | LatentClasses):
            # A lognormal comes as close to 0 as you like, and a normal passes it, beyond any node.
            rest = self.at(replace(state, points=state.points * ~base.is_logged))
            reaches = (self.median * rest < 0).any() or (
                isinstance(base, TransformedNormals)
                and any(
                    x.reaches_zero for k, x in enumerate(base.transforms) if k in self.slope.used
                )
            )
            if least > 0 and not reaches and not self.is_unclear(0.95):
                return None
        elif least > _NEAR_ZERO**2:
            # The grid stops short of zero, so the mean is sound unless it follows where that is.
            where, limit = "lies at the grid's end, near zero,", min(2 * least, limit)
            if not self._matters(limit, np.inf):
                return None
        mass = self.tastes.weights[self._sizes <= limit].sum()
        return f"The coefficient of {self.name!r} {where} for {100 * mass:.3g}% of people"

    def is_unclear(self, prob: float) -> bool:
        """Whether some people's price has the other sign in more draws than a tail holds."""
        tastes = thinned(self.tastes)
        if self.varies:
            states = tastes.population(True)
            other = np.concatenate([s.weights @ (self.median * self.at(s) <= 0) for s in states])
        else:
            other = self.median * at_means(tastes, self.slope, True) <= 0
        return bool(np.mean(other >= _OTHER_SIGN) > (1 - prob) / 2)

    @property
    def in_utility(self) -> "Price":
        """In money the slope is -1, and that of utility is minus the scale."""
        if self.slope.scale is None:
            return self
        return replace(self, slope=Contrasts(-self.slope.matrix, None))

    @property
    def missed_by_nodes(self) -> float:
        """The most by which the nodes miss the mean of 1, or of a lognormal, over it."""
        places = [*np.flatnonzero(self.tastes.unshifted.is_logged), -1]
        ratios = Ratios(self, Contrasts(np.eye(self.slope.matrix.shape[1])[places], None))
        found = self.tastes.weights @ ratios.at(self._estimate)
        exact = [ratios.exact(row, False) for row in range(len(places))]
        return max(
            [0.0, *(abs(x / e.means.item() - 1) for x, e in zip(found, exact, strict=True) if e)]
        )


def weak_scale(fit: Fitted, prob: float) -> str | None:
    """What to say of a model in money whose shared scale is poorly determined.

    Within twice the reach of its interval from zero, an end of Fieller's interval for a ratio lies
    up to twice as far out as that of a symmetric one, or more.
    """
    name, tastes = fit.terms.model.wtp_space, fit.tastes
    # A bootstrap's percentiles are the same in both spaces.
    if name is None or tastes.draws.kind in ("bootstrap", "prior"):
        return None
    price = Price(tastes, fit.utility.coefficient(name), name).in_utility
    if price.varies:
        return None
    size, error = abs(price.median), at_means(tastes, price.slope, True).std()
    if not size < 2 * normal_reach(prob) * error:
        return None
    return (
        f"The coefficient of {name!r} is only {size / error:.1f} standard errors from zero, so a "
        "model fitted in money (wtp_space) and the same model in utility give very different "
        "intervals for willingness to pay. Trust the lopsided ones (Fieller's) in the wtp_table of "
        "the model in utility. Those of a fit in money are too short on the side away from zero."
    )


def noting_weak_scale(fit: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """A table of amounts of money, with a warning and a note if its intervals are too short."""
    if doubt := weak_scale(fit, TableInfo.of(table).prob or 0.95):
        warn(doubt)
        noted(table, doubt)
    return table


@dataclass(frozen=True, eq=False)
class Ratios:
    """Willingness to pay: gains in utility, each over minus the marginal utility of a price."""

    price: Price
    gains: Contrasts

    @property
    def varies(self) -> Bools:
        """(n,) Whether each differs among people."""
        own = [varies(self.price.tastes, self.gains[row]) for row in range(len(self.gains))]
        return np.asarray(own | (self.gains.matrix.any(axis=1) & self.price.varies))

    @property
    def is_linear(self) -> bool:
        """Whether they are linear in the random coefficients, whose moments then give theirs."""
        is_shared = self.gains.is_linear or not self.price.in_utility.varies
        return is_shared and not self.price.varies

    def at(self, state: State) -> Floats:
        """(n_points, n)"""
        return in_money(self.gains.at(state.points, state.fixed), self.price.at(state)[:, None])

    def states(self, tastes: Tastes, draws: bool) -> Iterator[State]:
        """With the ratios as their points."""
        for state in tastes.population(draws):
            yield from finite_states(State(self.at(state), state.weights, state.fixed))

    def centres(self, statistic: str, draws: bool) -> Floats:
        """(n_draws, n) The mean or the median over people."""
        tastes = self.price.tastes
        if self.is_linear and (statistic == "mean" or not self.varies.any()):
            return in_money(*(at_means(tastes, x, draws) for x in (self.gains, self.price.slope)))
        fewer = replace(self, price=replace(self.price, tastes=thinned(tastes)))
        states = self.states(fewer.price.tastes, draws)
        if statistic == "median":
            half = np.array([0.5])
            return np.vstack(
                [statistics.quantiles(s.points, s.weights, half)[:, 0] for s in states]
            )
        exact = [fewer.exact(row, draws) for row in range(len(self.gains))]
        if all(exact):
            return np.hstack([each.means for each in exact if each])
        with np.errstate(invalid="ignore"):
            found = np.vstack([state.weights @ state.points for state in states])
        return np.hstack([e.means if e else found[:, [row]] for row, e in enumerate(exact)])

    def exact(self, row: int, draws: bool) -> Moments | None:
        """The moments of one in closed form, where there is one. No nodes reach a long tail."""
        tastes, gain, slope = self.price.tastes, self.gains[row], self.price.slope
        if self.is_linear or not gain.matrix.any():
            prices = at_means(tastes, slope, draws)
            weights = gain.weights[0, : len(tastes.names)]
            variances = (weights @ tastes.covariances(draws) @ weights)[:, None]
            spreads = in_money(variances, -(prices**2))[:, :, None]
            return Moments(in_money(at_means(tastes, gain, draws), prices), spreads)
        base, n_random = tastes.unshifted, len(tastes.names)
        if not (isinstance(base, TransformedNormals) and gain.is_linear):
            return None
        if len(slope.used) != 1 or slope.constants.any():
            return None
        (below,), fixed = slope.used, tastes.fixed_values(draws)
        if below >= n_random:
            return None
        weights, price = gain.weights[0], -slope.weights[0, below]
        constants = fixed[:, : len(weights) - n_random] @ weights[n_random:] + gain.constants
        groups, shares = [base], np.ones(1)
        if isinstance(tastes, Shifted):
            groups, shares = list(tastes.by_profile()), tastes.profiles.shares
        how = base.transforms, weights[:n_random] / price, constants / price, below
        parts = [*filter(None, (ratio_moments(each.mixtures(draws), *how) for each in groups))]
        return mixed(parts, np.tile(shares, (len(fixed), 1))) if parts else None

    def fieller(self, row: int, covariance: Floats, prob: float) -> Floats | None:
        """The delta method's error and Fieller's bounds, if one is a ratio of normal estimates.

        They are where simulation from the covariance (Krinsky and Robb) would end up.
        """
        tastes, above, below = self.price.tastes, self.gains[row], self.price.slope
        used = sorted({*above.used, *below.used})
        block = covariance[np.ix_(used, used)]
        if not (used and above.matrix.any() and above.is_linear) or np.isnan(block).any():
            return None
        gain, money = at_means(tastes, above, False).item(), -at_means(tastes, below, False).item()
        slopes = np.column_stack([above.weights[0, used], -below.weights[0, used]])
        (of_gain, both), (_, of_money) = slopes.T @ block @ slopes
        if money == 0:
            return np.array([np.inf, -np.inf, np.inf])
        ratio, z2 = gain / money, normal_reach(prob) ** 2
        error = np.sqrt(max(of_gain - 2 * ratio * both + ratio**2 * of_money, 0.0)) / abs(money)
        a, b, c = money**2 - z2 * of_money, gain * money - z2 * both, gain**2 - z2 * of_gain
        reach = np.sqrt(max(b**2 - a * c, 0.0))
        return np.array(
            [error, *(((b - reach) / a, (b + reach) / a) if a > 0 else (-np.inf, np.inf))]
        )


def finite_states(state: State) -> Iterator[State]:
    """An infinite point must not spoil the draws that give it no weight: 0 times it is NaN."""
    yield from [state] if np.isfinite(state.points).all() else state.batches(1)
