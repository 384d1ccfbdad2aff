"""Dividing by a price coefficient: the ratio's exact moments, and when they cannot be trusted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rcgrid.errors import warn
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import BOUNDED, SIGNS
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import normal_reach, thinned
from rcgrid.postestimation.margins import Margin
from rcgrid.tastes.classes import LatentClasses
from rcgrid.tastes.moments import Moments, mixed, ratio_moments
from rcgrid.tastes.normals import TransformedNormals
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.shifted import Shifted
from rcgrid.tastes.statistics import quantiles

# A price coefficient is near zero within this share of its median, or beyond zero. That matters
# if it holds for this share of people, or if they carry this share of the mean of 1 / price.
_NEAR_ZERO = 0.1
_NOTABLE_MASS = 1e-3
_NOTABLE_PULL = 0.05
# A draw counts as one in which the price has no clear sign if so many people have the other.
_OTHER_SIGN = 0.01


def exact_ratio(tastes: Tastes, above: Margin, below: Margin, draws: bool) -> Moments | None:
    """The moments of ``above`` over minus ``below``, where nodes would miss a tail."""
    base, one = tastes.unshifted, len(tastes.names) + len(tastes.fixed)
    divisor = below.single if below.weights else (one, below.constant)
    if not isinstance(base, TransformedNormals) or divisor is None:
        return None
    (bottom, over), shapes = divisor, dict(enumerate(base.shapes))
    is_logged = any(shapes.get(k) in SIGNS for k in (*above.weights, bottom))
    if not (is_logged or shapes.get(bottom) in BOUNDED or bottom == one):
        return None
    fixed = np.pad(tastes.fixed_values(draws), [(0, 0), (0, 1)], constant_values=1.0)
    times = -np.array([*above.weights.values(), above.constant]) / over
    groups, shares = [base], np.ones(1)
    if isinstance(tastes, Shifted):
        groups = [x for x in tastes._by_profile() if isinstance(x, TransformedNormals)]  # noqa: SLF001
        shares = tastes.profiles.shares
    how = base.shapes, fixed, [*above.weights, one], bottom, times
    parts = [*filter(None, (ratio_moments(each.mixtures(draws), *how) for each in groups))]
    return mixed(parts, np.tile(shares, (len(fixed), 1))) if parts else None


def missed_by_nodes(tastes: Tastes, price: Margin) -> float:
    """The most by which the nodes miss the mean of 1, or of a lognormal, over the price."""
    state, missed = next(tastes.population(False)), 0.0
    logged = np.flatnonzero(tastes.unshifted.is_logged).tolist()
    for above in (Margin({}, 1.0), *(Margin({k: 1.0}) for k in logged)):
        if exact := exact_ratio(tastes, above, price, False):
            found = state.weights[0] @ (above.at_points(state) / -price.at_points(state))
            missed = max(missed, abs(found / exact.means.item() - 1))
    return missed


def _sizes(tastes: Tastes, price: Margin) -> tuple[Floats, Floats, float]:
    """The price's coefficient at each point over its median, the weights, and the median's sign."""
    state = next(tastes.population(False))
    prices = price.at_points(state)
    median = quantiles(prices[:, None], state.weights, np.array([0.5])).item()
    return prices / (median or np.inf), state.weights[0], np.sign(median)


def _matters(sizes: Floats, weights: Floats, limit: float, mass: float) -> bool:
    """Whether people at or below this size are that many, or carry much of the mean of 1 / size."""
    pull, near = weights / np.maximum(np.abs(sizes), 1e-200), sizes <= limit
    return bool(weights[near].sum() >= mass or pull[near].sum() >= _NOTABLE_PULL * pull.sum())


def comes_near_zero(tastes: Tastes, price: Margin) -> bool:
    """Whether ratios to this coefficient have a long tail, with a mean or without."""
    return _matters(*_sizes(tastes, price)[:2], _NEAR_ZERO, _NOTABLE_MASS)


def why_no_mean(tastes: Tastes, price: Margin, name: str) -> str | None:
    """Why means of ratios to this coefficient cannot be trusted, if they cannot."""
    if not comes_near_zero(tastes, price):
        return None
    base, (sizes, weights, sign) = tastes.unshifted, _sizes(tastes, price)
    where, limit, least = "is near zero, or beyond it,", _NEAR_ZERO, sizes.min()
    if isinstance(base, TransformedNormals | LatentClasses):
        # A lognormal comes as close to 0 as you like, and a normal passes it, beyond any node.
        state = next(tastes.population(False))
        rest = price.at_points(replace(state, points=state.points * ~base.is_logged))
        shapes = dict(enumerate(getattr(base, "shapes", ())))
        reaches = (sign * rest < 0).any() or "normal" in map(shapes.get, price.weights)
        if least > 0 and not reaches and not is_unclear(tastes, price, 0.95):
            return None
    elif least > _NEAR_ZERO**2:
        # The grid stops short of zero, so the mean is sound unless it follows where that is.
        where, limit = "lies at the grid's end, near zero,", min(2 * least, limit)
        if not _matters(sizes, weights, limit, np.inf):
            return None
    mass = weights[sizes <= limit].sum()
    return f"The coefficient of {name!r} {where} for {100 * mass:.3g}% of people"


def varies(tastes: Tastes, margin: Margin) -> bool:
    """Whether it differs among people."""
    return any(k < len(tastes.names) for k in margin.weights) and len(tastes.weights) > 1


def at_means(tastes: Tastes, margin: Margin, draws: bool) -> Floats:
    """(n_draws,) Its mean over people."""
    return margin.at_values(np.hstack([tastes.means(draws), tastes.fixed_values(draws)]))


def is_unclear(tastes: Tastes, price: Margin, prob: float) -> bool:
    """Whether some people's price has the other sign in more draws than a tail holds."""
    sign, tastes = _sizes(tastes, price)[2], thinned(tastes)
    if varies(tastes, price):
        states = tastes.population(True)
        other = np.concatenate([s.weights @ (sign * price.at_points(s) <= 0) for s in states])
    else:
        other = sign * at_means(tastes, price, True) <= 0
    return bool(np.mean(other >= _OTHER_SIGN) > (1 - prob) / 2)


def weak_price(fit: Fitted, prob: float, price: Margin | None = None, name: str = "") -> str | None:
    """What to say of a shared price coefficient, by default the scale, that is poorly determined.

    Within twice the reach of its interval from zero, an end of Fieller's interval for a ratio lies
    up to twice as far out as that of a symmetric one, or more.
    """
    if (scale := fit.terms.special.scale) is not None:
        price, name = Margin({scale: 1.0}), str(fit.terms.model.wtp_space)
    tastes = fit.tastes
    # A bootstrap's percentiles are the same in both spaces.
    if price is None or varies(tastes, price) or tastes.draws.kind in ("bootstrap", "prior"):
        return None
    (estimate,), error = at_means(tastes, price, False), at_means(tastes, price, True).std()
    if not abs(estimate) < 2 * normal_reach(prob) * error:
        return None
    return (
        f"The coefficient of {name!r} is only {abs(estimate) / error:.1f} standard errors from "
        "zero, so a model fitted in money (wtp_space) and the same model in utility give very "
        "different intervals for willingness to pay. Trust the lopsided ones (Fieller's) in the "
        "wtp_table of a maximum-likelihood fit, in either space. The others of a fit in money, as "
        "among its estimates, are too short on the side away from zero."
    )


def noting_weak_scale(fit: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """A table of amounts of money, with a warning and a note if its intervals are too short."""
    if doubt := weak_price(fit, table.attrs["prob"]):
        warn(doubt)
        table.attrs["notes"] = [*table.attrs["notes"], doubt]
    return table
