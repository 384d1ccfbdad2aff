"""A distribution of coefficients: points, and weights on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, explaining
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.grid import as_frame
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import Tastes, WeightedPoints
from rcgrid.tastes.statistics import quantiles, weight_below

if TYPE_CHECKING:
    import xarray as xr


class Distribution:
    """The estimated distribution of the random coefficients, as ``fit.distribution`` gives it.

    Each method gives the estimate as a pandas object or, with ``draws=True``, a DataArray led by
    (chain, draw) for ArviZ and ``interval``.

    Parameters
    ----------
    names
        The coefficients. You need these arguments only to make a distribution by hand.
    points
        (n_points, n_random) Their values, in the order of ``names``.
    weights
        (n_points,) The share of people at each point.
    draws
        The draws of a fit, which only the package's own estimators supply.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> fit.distribution.quantile([0.25, 0.75]).round(3)
    coefficient   time
    quantile
    0.25        -0.037
    0.75        -0.015
    """

    def __init__(
        self, names: Sequence[str], points: Floats, weights: Floats, draws: Draws | None = None
    ) -> None:
        self.core: Tastes = WeightedPoints(
            names=tuple(names),
            points=np.array(points, dtype=np.float64, order="C"),
            weights=np.array(weights, dtype=np.float64),
            draws=draws or Draws(),
        )

    @classmethod
    def of(cls, tastes: Tastes) -> Self:
        """The public view of these tastes. :meta private:"""
        view = cls.__new__(cls)
        view.core = tastes
        return view

    @property
    def points(self) -> pd.DataFrame:
        """The points (point x coefficient), in the grid's order.

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.points["time"].tolist()
        [-3.0, -1.0]
        """
        frame = pd.DataFrame(self.core.points.copy(), columns=self._index)
        return frame.rename_axis(index="point")

    @property
    def weights(self) -> pd.Series:
        """The weight on each point; for a posterior, its mean over draws.

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.weights.tolist()
        [0.25, 0.75]
        """
        return pd.Series(self.core.weights.copy(), name="weight").rename_axis("point")

    @overload
    def mean(self, *, draws: Literal[False] = ...) -> pd.Series: ...
    @overload
    def mean(self, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def mean(self, *, draws: bool = ...) -> "pd.Series | xr.DataArray": ...
    def mean(self, *, draws: bool = False) -> "pd.Series | xr.DataArray":
        """The mean of each coefficient over people.

        Parameters
        ----------
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        pandas.Series or xarray.DataArray
            By coefficient; with draws, (chain, draw, coefficient).

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.mean().to_dict()
        {'time': -1.5}
        """
        return self._by_coefficient(self.core.means(draws), "mean", draws)

    @overload
    def sd(self, *, draws: Literal[False] = ...) -> pd.Series: ...
    @overload
    def sd(self, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def sd(self, *, draws: bool = ...) -> "pd.Series | xr.DataArray": ...
    def sd(self, *, draws: bool = False) -> "pd.Series | xr.DataArray":
        """The standard deviation of each coefficient over people.

        This is the spread of tastes, and not a standard error.

        Parameters
        ----------
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        pandas.Series or xarray.DataArray
            By coefficient; with draws, (chain, draw, coefficient).

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.sd().round(3).to_dict()
        {'time': 0.866}
        """
        return self._by_coefficient(self.core.deviations(draws), "sd", draws)

    @overload
    def cov(self, *, draws: Literal[False] = ...) -> pd.DataFrame: ...
    @overload
    def cov(self, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def cov(self, *, draws: bool = ...) -> "pd.DataFrame | xr.DataArray": ...
    def cov(self, *, draws: bool = False) -> "pd.DataFrame | xr.DataArray":
        """The covariance of the coefficients over people.

        Parameters
        ----------
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            A row and a column for each coefficient; with draws, (chain, draw, coefficient, other).

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.cov().to_numpy()
        array([[0.75]])
        """
        values = self.core.covariances(draws)
        if not draws:
            return pd.DataFrame(values[0], index=self._index, columns=self._index)
        coords = {"coefficient": list(self.core.names), "other": list(self.core.names)}
        return self.core.draws.label(values, list(coords), coords, "cov")

    @overload
    def quantile(self, q: float, *, draws: Literal[False] = ...) -> pd.Series: ...
    @overload
    def quantile(
        self, q: Sequence[float] | Floats, *, draws: Literal[False] = ...
    ) -> pd.DataFrame: ...
    @overload
    def quantile(
        self, q: float | Sequence[float] | Floats, *, draws: Literal[True]
    ) -> "xr.DataArray": ...
    @overload
    def quantile(
        self, q: float | Sequence[float] | Floats, *, draws: bool = ...
    ) -> "pd.Series | pd.DataFrame | xr.DataArray": ...
    def quantile(
        self, q: float | Sequence[float] | Floats, *, draws: bool = False
    ) -> "pd.Series | pd.DataFrame | xr.DataArray":
        """The least value of each coefficient at which its CDF reaches ``q``.

        Parameters
        ----------
        q
            A share of people from 0 to 1, such as 0.5 for the median, or a list of them.
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        pandas.Series, pandas.DataFrame or xarray.DataArray
            For one ``q`` a Series by coefficient, and for several a row for each. With draws, the
            same led by (chain, draw).

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.quantile([0.1, 0.5])["time"].tolist()
        [-3.0, -1.0]
        """
        levels = np.atleast_1d(np.asarray(q, dtype=np.float64))
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise SpecificationError(f"q must be between 0 and 1, not {q!r}. The median is 0.5.")
        values = self.core.evaluate(lambda p, w: quantiles(p, w, levels), draws)
        if np.ndim(q) == 0:
            return self._by_coefficient(values[:, 0], "quantile", draws)
        if not draws:
            return pd.DataFrame(values[0], pd.Index(levels, name="quantile"), self._index)
        coords = {"quantile": levels, "coefficient": list(self.core.names)}
        return self.core.draws.label(values, list(coords), coords, "quantile")

    @overload
    def cdf(self, at: Any, *, draws: Literal[False] = ...) -> Floats: ...
    @overload
    def cdf(self, at: Any, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def cdf(self, at: Any, *, draws: bool = ...) -> "Floats | xr.DataArray": ...
    def cdf(self, at: Any, *, draws: bool = False) -> "Floats | xr.DataArray":
        """The share of people whose coefficients are all at or below those in each row of ``at``.

        Parameters
        ----------
        at
            A DataFrame or a mapping with a column for each coefficient. Leave some out to get the
            marginal CDF of the others: ``cdf({"time": [0.0]})``.
        draws
            Whether to give its value in every draw, for an interval.

        Returns
        -------
        numpy.ndarray or xarray.DataArray
            (n_rows,) The joint CDF; with draws, (chain, draw, row).

        Examples
        --------
        >>> tastes = rc.Distribution(["time"], [[-3.0], [-1.0]], [0.25, 0.75])
        >>> tastes.cdf({"time": [-2.0, 0.0]}).tolist()
        [0.25, 1.0]
        """
        frame = as_frame(at, "The values for the CDF")
        columns = [self.core.position(name) for name in frame.columns]
        limits = frame.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if not columns or np.isnan(limits).any():
            raise SpecificationError(
                "The values for the CDF must be numbers, with no NaN, in columns named after "
                f"some of {list(self.core.names)}."
            )
        if len(columns) == 1:
            values = self.core.marginal_cdf(columns[0], limits[:, 0], draws)
        else:
            values = self.core.evaluate(lambda p, w: weight_below(p[:, columns], w, limits), draws)
        if not draws:
            return np.asarray(values[0])
        coords = {f"{name}_at": ("row", limits[:, i]) for i, name in enumerate(frame.columns)}
        return self.core.draws.label(
            values, ["row"], {"row": np.arange(len(limits)), **coords}, "cdf"
        )

    def __repr__(self) -> str:
        moments = zip(self.core.names, self.mean(), self.sd(), strict=True)
        listed = "; ".join(f"{name!r}: mean {mean:.4g}, sd {sd:.4g}" for name, mean, sd in moments)
        return (
            f"Distribution({len(self.core.weights):,} points; {listed or 'no random coefficients'})"
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.core.names, name="coefficient", dtype="str")

    def _by_coefficient(self, values: Floats, name: str, draws: bool) -> Any:
        if not draws:
            return explaining(pd.Series(values[0], index=self._index, name=name), self.core.names)
        return self.core.draws.label(
            values, ["coefficient"], {"coefficient": list(self.core.names)}, name
        )
