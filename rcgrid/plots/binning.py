"""The numbers behind the figures of distributions: ranges, bins, bands and a truth's CDF."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.statistics import POSITIVE_WEIGHT, quantiles, weight_below

# Draws behind a band when each has its own points, and so its own pass.
_BAND_DRAWS = 400
# The values at which a smooth band is computed.
_BAND_KNOTS = 80


class HasCdf(Protocol):
    """A known distribution: one from ``rcgrid.simulation``, or a ``Distribution``."""

    def cdf(self, at: Any, /) -> Any:
        """The joint CDF at each row of a DataFrame with a column for some of the coefficients."""


def true_cdf(truth: HasCdf, at: Mapping[str, Floats]) -> Floats:
    if not callable(getattr(truth, "cdf", None)):
        raise SpecificationError(
            "truth must have a cdf method, as the distributions of rcgrid.simulation and "
            f"fit.distribution do, and a {type(truth).__name__} has none."
        )
    return np.asarray(truth.cdf(pd.DataFrame(at)), dtype=np.float64)


def true_masses(truth: HasCdf, name: str, values: Floats) -> Floats:
    """The truth's probability of being nearest to each of the sorted values."""
    return np.diff(true_cdf(truth, {name: edges_around(values)}))


def edges_around(values: Floats) -> Floats:
    """(n + 1,) The edges of cells around sorted values, halfway between neighbours."""
    if len(values) == 1:
        half = abs(float(values[0])) / 2 or 0.5
        return np.array([values[0] - half, values[0] + half])
    padded = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def shares(values: Floats, onto: Floats) -> Any:
    """(len(onto), len(values)) sparse. Splits each value between its two neighbours in ``onto``.

    That keeps the mean and avoids a ragged outline. Values beyond the outer cells are left out.
    """
    from scipy.sparse import csr_array

    edges = edges_around(onto)
    inside = np.tile((values >= edges[0]) & (values <= edges[-1]), 2)
    place = np.interp(values, onto, np.arange(len(onto)))
    left = np.floor(place).astype(np.int64)
    targets = np.append(left, np.minimum(left + 1, len(onto) - 1))
    parts = np.append(1 - (place - left), place - left) * inside
    sources = np.tile(np.arange(len(values)), 2)
    return csr_array((parts, (targets, sources)), shape=(len(onto), len(values)))


def check_optional_prob(prob: float | None) -> None:
    if prob is not None and not (isinstance(prob, float) and 0 < prob < 1):
        raise SpecificationError(
            f"prob must be between 0 and 1, as in 0.9, or None for no intervals, not {prob!r}."
        )


def central(draws: Floats, prob: float) -> Floats:
    """(2, ...) The equal-tailed interval over the first axis."""
    return np.asarray(np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0))


def thinned(whole: Distribution, at_most: int) -> Distribution:
    return Distribution.of(whole.core.with_draws(whole.core.draws.thinned(at_most)))


@dataclass(frozen=True, eq=False)
class Marginal:
    """One coefficient of a distribution."""

    distribution: Distribution
    name: str

    @property
    def values(self) -> Floats:
        """(n_points,)"""
        return self.distribution.core.points[:, self.distribution.core.position(self.name)]

    def quantiles(self, levels: Sequence[float] | Floats) -> Floats:
        weights = self.distribution.core.weights[None]
        return quantiles(self.values[:, None], weights, np.array(levels))[0, :, 0]

    def reach(self, tail: float) -> Floats:
        """Its range without the tails. For a single point, that of its draws."""
        if len(self.values) > 1:
            return self.quantiles([tail, 1 - tail])
        draws = self.distribution.mean(draws=True).sel(coefficient=self.name).values
        return np.append(np.quantile(draws, [tail, 1 - tail], method="nearest"), self.values)

    def support(self, at_most: int) -> Floats | None:
        """Its distinct values, sorted, if they are few enough to show one by one."""
        distinct = np.unique(self.values)
        # Scattered points in several dimensions each have a value of their own, which says little.
        is_scattered = len(self.distribution.core.names) > 1 and len(distinct) > 60
        return distinct if len(distinct) <= at_most and not is_scattered else None

    def cdf(self, at: Floats, prob: float | None) -> tuple[Floats, Floats | None]:
        """The CDF and its band, which normals give without laying out each draw's points."""

        def below(values: Floats, weights: Floats) -> Floats:
            return weight_below(values[:, None], weights, at[:, None])

        tastes = thinned(self.distribution, _BAND_DRAWS).core
        if prob is None or tastes.draws.mixtures is None or len(tastes.names) < 3:
            return self.curve(below, prob)
        knots = at[np.linspace(0, len(at) - 1, _BAND_KNOTS).astype(np.int64)]
        band = central(tastes.marginal_cdf(tastes.position(self.name), knots, True), prob)
        return self.curve(below, None)[0], np.array([np.interp(at, knots, x) for x in band])

    def curve(
        self, statistic: Callable[[Floats, Floats], Floats], prob: float | None
    ) -> tuple[Floats, Floats | None]:
        """A statistic of (n_points,) values and (n_draws, n_points) weights, and its band."""
        whole = self.distribution
        column = whole.core.position(self.name)
        estimate = statistic(self.values, whole.core.weights[None])[0]
        if prob is None or whole.core.draws.size < 2:
            return estimate, None
        if whole.core.moves_points:
            whole = thinned(whole, _BAND_DRAWS)
        values = whole.core.evaluate(lambda p, w: statistic(p[:, column], w), True)
        return estimate, central(values, prob)


def span(marginals: Sequence[Marginal], tail: float = 0.002) -> tuple[float, float]:
    """A range that holds all but the tails of every marginal, with a little room."""
    ends = np.concatenate([each.reach(tail) for each in marginals])
    if not np.isfinite(ends).all():
        # Those whose price coefficient is 0 would pay any amount. The rest set the range.
        held = [each.values[each.distribution.core.weights > POSITIVE_WEIGHT] for each in marginals]
        ends = np.concatenate([ends, *held, [0.0]])
        ends = ends[np.isfinite(ends)]
    low, high = float(ends.min()), float(ends.max())
    room = 0.06 * (high - low) or abs(low) / 2 or 1.0
    return low - room, high + room


def span_with_truth(marginals: Sequence[Marginal], truth: HasCdf | None) -> tuple[float, float]:
    """The same, widened for a truth that reaches where the fits do not."""
    low, high = span(marginals)
    if truth is None:
        return low, high
    probes = np.linspace(low - 5 * (high - low), high + 5 * (high - low), 441)
    reached = true_cdf(truth, {marginals[0].name: probes})
    first = max(int((reached < 0.002).sum()) - 1, 0)
    last = min(int((reached <= 0.998).sum()), len(probes) - 1)
    return min(low, float(probes[first])), max(high, float(probes[last]))
