"""A known distribution of coefficients: what a simulation draws from and judges a fit against."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.grid import as_frame, whole_number

# As scipy.stats names them.
type Function = Literal["cdf", "pdf", "pmf"]


class Truth(ABC):
    """A known distribution of coefficients, to simulate from and to judge a fit against.

    It is what ``Normal``, ``Independent``, ``Discrete`` and ``Mixture`` share. For any other
    distribution, give a large sample of it to ``Discrete``.

    Examples
    --------
    >>> isinstance(rc.simulation.Normal({"time": -1.0}), rc.simulation.Truth)
    True
    """

    _names: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.names
        ('time', 'cost')
        """
        return self._names

    def sample(self, size: int, seed: Seed = 0) -> pd.DataFrame:
        """Draw the coefficients of independent people.

        Parameters
        ----------
        size
            The number of people.
        seed
            A whole number or a NumPy Generator.

        Returns
        -------
        pandas.DataFrame
            A row for each person and a column for each coefficient.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.sample(100).shape
        (100, 2)
        """
        generator = np.random.default_rng(read_seed(seed))
        return pd.DataFrame(self.draw(whole_number("size", size, 1), generator), None, self._index)

    def mean(self) -> pd.Series:
        """The mean of each coefficient.

        Returns
        -------
        pandas.Series
            By coefficient.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.mean().to_dict()
        {'time': -1.0, 'cost': -2.0}
        """
        return pd.Series(self._moments()[0], self._index, name="mean")

    def sd(self) -> pd.Series:
        """The standard deviation of each coefficient.

        Returns
        -------
        pandas.Series
            By coefficient.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.sd().to_dict()
        {'time': 0.5, 'cost': 0.5}
        """
        return pd.Series(np.sqrt(self._moments()[1].diagonal()), self._index, name="sd")

    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.cov().to_numpy().tolist()
        [[0.25, 0.0], [0.0, 0.25]]
        """
        return pd.DataFrame(self._moments()[1], self._index, self._index)

    def cdf(self, at: Any) -> Floats:
        """The share of people whose coefficients are all at or below those in each row of ``at``.

        Parameters
        ----------
        at
            A DataFrame or a mapping with a column for each coefficient. Leave some out to get the
            marginal CDF of the others.

        Returns
        -------
        numpy.ndarray
            (n_rows,) The joint CDF.

        Examples
        --------
        >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=0.5)
        >>> truth.cdf({"time": [-1.0, 0.0]}).round(3).tolist()
        [0.5, 0.977]
        """
        return np.clip(self._at("cdf", at, "The values for the CDF"), 0.0, 1.0)

    def density(self, at: Any) -> Floats:
        """The density of the continuous part at each row; point masses do not count.

        Parameters
        ----------
        at
            A DataFrame or a mapping with a column for every coefficient.

        Returns
        -------
        numpy.ndarray
            (n_rows,) The joint density.

        Examples
        --------
        >>> rc.simulation.Normal({"time": 0.0}).density({"time": [0.0]}).round(3).tolist()
        [0.399]
        """
        return self._at("pdf", at, "The values for the density")

    def mass(self, at: Any) -> Floats:
        """The probability of exactly each row: on a grid that holds the truth, the true weights.

        Parameters
        ----------
        at
            A DataFrame or a mapping with a column for every coefficient.

        Returns
        -------
        numpy.ndarray
            (n_rows,) The probabilities, which are 0 for a continuous truth.

        Examples
        --------
        >>> truth = rc.simulation.Discrete({"time": [-3.0, -1.0]}, weights=[1, 3])
        >>> truth.mass({"time": [-3.0, -2.0, -1.0]}).tolist()
        [0.25, 0.0, 0.75]
        """
        return self._at("pmf", at, "The points")

    def __repr__(self) -> str:
        moments = zip(self._names, self.mean(), self.sd(), strict=True)
        listed = "; ".join(f"{name!r}: mean {mean:.4g}, sd {sd:.4g}" for name, mean, sd in moments)
        return f"{type(self).__name__}({listed})"

    @abstractmethod
    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """(size, n_random) :meta private:"""

    @abstractmethod
    def _moments(self) -> tuple[Floats, Floats]:
        """The mean (n_random,) and the covariance (n_random, n_random), as new arrays."""

    @abstractmethod
    def evaluate(self, function: Function, points: Floats) -> Floats:
        """(n,) The CDF, density or mass at (n, n_random) points. A CDF's may be infinite.

        :meta private:
        """

    def cdf_on_lattice(self, axes: Floats) -> Floats:
        """The CDF on the lattice of (n_random, n) ascending axes, with one dimension for each.

        :meta private:
        """
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return self.evaluate("cdf", mesh.reshape(-1, len(axes))).reshape(mesh.shape[:-1])

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="coefficient", dtype="str")

    def positions_of(self, names: Sequence[str], whose: str) -> list[int]:
        """Where each of ``names`` stands among this truth's, which must be the same ones.

        :meta private:
        """
        if set(names) != set(self._names):
            raise SpecificationError(
                f"The truth describes {list(self._names)}, but {whose} are {list(names)}. Use the "
                "same names in both."
            )
        return [self._names.index(name) for name in names]

    def _at(self, function: Function, at: Any, what: str) -> Floats:
        """``evaluate`` at a user's points. Only a CDF may leave out some coefficients."""
        frame, partial = as_frame(at, what), function == "cdf"
        for name in frame.columns:
            if name not in self._names:
                raise SpecificationError(
                    f"{name!r} is not a coefficient of the truth. {suggest(name, self._names)}"
                )
        numbers = frame.apply(pd.to_numeric, errors="coerce").astype(np.float64)
        if frame.shape[1] < (1 if partial else len(self._names)) or numbers.isna().any(axis=None):
            raise SpecificationError(
                f"{what} must be numbers, with no NaN, in columns named after "
                f"{'some' if partial else 'each'} of {list(self._names)}."
            )
        points = numbers.reindex(columns=list(self._names), fill_value=np.inf).to_numpy()
        return self.evaluate(function, points)


def cumulate(points: Floats, weights: Floats, axes: Floats) -> Floats:
    """The CDF of weighted points on a lattice, in time that grows with their sum, not product."""
    shape = (axes.shape[1],) * len(axes)
    cells = np.array([np.searchsorted(axis, x) for axis, x in zip(axes, points.T, strict=True)])
    counted = (cells < axes.shape[1]).all(axis=0)
    flat = np.ravel_multi_index(tuple(cells[:, counted]), shape)
    table = np.bincount(flat, weights[counted], int(np.prod(shape))).astype(float).reshape(shape)
    for axis in range(len(axes)):
        table = table.cumsum(axis=axis)
    return table
