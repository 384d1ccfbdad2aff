"""A distribution of coefficients: points, and weights on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, _suggest
from rcgrid.numerics.arrays import Floats
from rcgrid.results.draws import Draws, MovedNodes, State
from rcgrid.results.moments import Moments, closed_form
from rcgrid.spec.grid import as_frame

# A statistic of (n_points, n_random) points under each row of (n_draws, n_points) weights.
type Statistic = Callable[[Floats, Floats], Floats]


class Distribution:
    """The estimated distribution of the random coefficients, as ``fit.distribution`` gives it.

    Each method gives the estimate as a pandas object or, with ``draws=True``, a DataArray led by
    (chain, draw) for ArviZ and ``interval``.
    """

    def __init__(
        self,
        names: Sequence[str],
        points: Floats,
        weights: Floats,
        draws: Draws | None = None,
        source: MovedNodes | None = None,
    ) -> None:
        self._names = tuple(names)
        self._points = np.array(points, dtype=np.float64, order="C")
        self._weights = np.array(weights, dtype=np.float64)
        # These hold a fit's draws of the fixed coefficients too, so that they stay paired.
        self._draws = draws or Draws()
        # The parametric distribution that the points stand for, if any.
        self._source = source

    @property
    def points(self) -> pd.DataFrame:
        """The points (point x coefficient), in the grid's order."""
        frame = pd.DataFrame(self._points.copy(), columns=self._index)
        return frame.rename_axis(index="point")

    @property
    def weights(self) -> pd.Series:
        """The weight on each point; for a posterior, its mean over draws."""
        return pd.Series(self._weights.copy(), name="weight").rename_axis("point")

    def mean(self, *, draws: bool = False) -> Any:
        """The mean of each coefficient."""
        return self._by_coefficient(self._means(draws), "mean", draws)

    def sd(self, *, draws: bool = False) -> Any:
        """The standard deviation of each coefficient over people."""
        return self._by_coefficient(self._deviations(draws), "sd", draws)

    def cov(self, *, draws: bool = False) -> Any:
        """The covariance of the coefficients over people (coefficient x other coefficient)."""
        exact = self._exact(draws)
        values = exact.covariances if exact else self._evaluate(_covariances, draws)
        if not draws:
            return pd.DataFrame(values[0], index=self._index, columns=self._index)
        coords = {"coefficient": list(self._names), "other": list(self._names)}
        return self._draws.label(values, list(coords), coords, "cov")

    def quantile(self, q: float | Sequence[float] | Floats, *, draws: bool = False) -> Any:
        """The least value of each coefficient at which its CDF reaches ``q``.

        One ``q`` gives a Series by coefficient, and several a DataFrame (quantile x coefficient).
        """
        levels = np.atleast_1d(np.asarray(q, dtype=np.float64))
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise SpecificationError(f"q must be between 0 and 1, not {q!r}. The median is 0.5.")
        values = self._evaluate(lambda p, w: quantiles(p, w, levels), draws)
        if np.ndim(q) == 0:
            return self._by_coefficient(values[:, 0], "quantile", draws)
        if not draws:
            return pd.DataFrame(values[0], pd.Index(levels, name="quantile"), self._index)
        coords = {"quantile": levels, "coefficient": list(self._names)}
        return self._draws.label(values, list(coords), coords, "quantile")

    def cdf(self, at: Any, *, draws: bool = False) -> Any:
        """The joint CDF at each row of ``at``, as an array.

        Parameters
        ----------
        at
            A DataFrame or a mapping with a column for each coefficient. Leave some out to get the
            marginal CDF of the others: ``cdf({"time": [0.0]})``.
        """
        frame = as_frame(at, "The values for the CDF")
        columns = [self._position(name) for name in frame.columns]
        limits = frame.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if not columns or np.isnan(limits).any():
            raise SpecificationError(
                "The values for the CDF must be numbers, with no NaN, in columns named after "
                f"some of {list(self._names)}."
            )
        values = self._evaluate(lambda p, w: joint_cdf(p[:, columns], w, limits), draws)
        if not draws:
            return values[0]
        coords = {f"{name}_at": ("row", limits[:, i]) for i, name in enumerate(frame.columns)}
        return self._draws.label(values, ["row"], {"row": np.arange(len(limits)), **coords}, "cdf")

    def __repr__(self) -> str:
        moments = zip(self._names, self.mean(), self.sd(), strict=True)
        listed = "; ".join(f"{name!r}: mean {mean:.4g}, sd {sd:.4g}" for name, mean, sd in moments)
        return f"Distribution({len(self._weights):,} points; {listed or 'no random coefficients'})"

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="coefficient", dtype="str")

    def _position(self, name: str) -> int:
        if name not in self._names:
            raise SpecificationError(
                f"{name!r} is not a random coefficient. {_suggest(name, self._names)}"
            )
        return self._names.index(name)

    def _states(self, draws: bool) -> Iterator[State]:
        estimate = State(self._points, self._weights[None], np.zeros(0))
        return replace(self._draws, fixed=None).states(estimate) if draws else iter([estimate])

    def _evaluate(self, statistic: Statistic, draws: bool) -> Floats:
        """(n_draws, ...) The statistic in every draw, or (1, ...) at the estimate."""
        return np.concatenate([statistic(s.points, s.weights) for s in self._states(draws)])

    def _exact(self, draws: bool) -> Moments | None:
        """The moments in closed form, where the points would get them wrong."""
        moved = self._draws.points if draws and self._draws.points is not None else self._source
        if self._source is None or not isinstance(moved, MovedNodes) or not moved.signs.any():
            return None
        return closed_form(moved.repeated(self._draws.size if draws else 1), self._weights)

    def _means(self, draws: bool) -> Floats:
        exact = self._exact(draws)
        return exact.means if exact else self._evaluate(means, draws)

    def _deviations(self, draws: bool) -> Floats:
        exact = self._exact(draws)
        return exact.deviations if exact else self._evaluate(standard_deviations, draws)

    def _by_coefficient(self, values: Floats, name: str, draws: bool) -> Any:
        if not draws:
            return pd.Series(values[0], index=self._index, name=name)
        return self._draws.label(values, ["coefficient"], {"coefficient": list(self._names)}, name)


def means(points: Floats, weights: Floats) -> Floats:
    return weights @ points


def standard_deviations(points: Floats, weights: Floats) -> Floats:
    centred = points - weights.mean(axis=0) @ points
    return np.sqrt(np.maximum(weights @ centred**2 - (weights @ centred) ** 2, 0.0))


def _covariances(points: Floats, weights: Floats) -> Floats:
    centred = points - weights.mean(axis=0) @ points
    offsets = weights @ centred
    products = np.tensordot(weights, centred[:, :, None] * centred[:, None, :], axes=1)
    return products - offsets[:, :, None] * offsets[:, None, :]


def quantiles(points: Floats, weights: Floats, levels: Floats) -> Floats:
    """(n_draws, n_levels, n_random)"""
    out = np.empty((len(weights), len(levels), points.shape[1]))
    # Rounding in the sums must not push a level past the point that reaches it exactly.
    targets = np.maximum(levels - 1e-12, 1e-300)
    for k, values in enumerate(points.T):
        order = np.argsort(values)
        for draw, cumulative in enumerate(np.cumsum(weights[:, order], axis=1)):
            out[draw, :, k] = values[order[np.searchsorted(cumulative, targets * cumulative[-1])]]
    return out


def joint_cdf(points: Floats, weights: Floats, limits: Floats) -> Floats:
    """(n_draws, n_limits) The weight at or below each row of (n_limits, n_random) ``limits``."""
    used = weights.any(axis=0)
    points, weights = points[used], weights[:, used]
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        cumulative = np.pad(np.cumsum(weights[:, order], axis=1), [(0, 0), (1, 0)])
        reached = np.searchsorted(points[order, 0], limits[:, 0], side="right")
        return np.minimum(cumulative[:, reached], 1.0)
    out = np.empty((len(weights), len(limits)))
    size = max(1, 2**18 // len(points))
    for start in range(0, len(limits), size):
        block = limits[start : start + size]
        below = points[:, :1] <= block[:, 0]
        for k in range(1, points.shape[1]):
            below &= points[:, k, None] <= block[:, k]
        out[:, start : start + size] = weights @ below
    return np.minimum(out, 1.0)
