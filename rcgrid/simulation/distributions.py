"""The distributions from which truths are built."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.simulation.base import Function, Truth, cumulate
from rcgrid.spec.grid import Grid
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.statistics import weight_below

# Beyond this many standard deviations a limit is as good as infinite.
_FAR = 12.0
# Of Gauss-Legendre quadrature. The integrand is smooth unless a correlation nears 1.
_NODES = 48


def normal_cdf(limits: Floats, correlation: Floats) -> Floats:
    """(n,) The probability that standard normals lie below each row of (n, k) ``limits``.

    SciPy integrates one row at a time by quasi-Monte Carlo. Up to three dimensions this instead
    integrates Plackett's identity, the CDF's derivative in each correlation, from independence.
    """
    bounded = np.flatnonzero((limits < _FAR).any(axis=0))
    limits = np.clip(limits[:, bounded], -_FAR, _FAR)
    correlation = correlation[np.ix_(bounded, bounded)]
    pairs = [pair for pair in combinations(range(len(bounded)), 2) if correlation[pair] != 0]
    if pairs and len(bounded) > 3:
        normal = scipy.stats.multivariate_normal(cov=correlation, seed=0)
        return np.array(normal.cdf(limits), ndmin=1)
    total: Floats = scipy.special.ndtr(limits).prod(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # The cube crowds the nodes towards the end, where a strong correlation makes a sharp peak.
    for root, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        partway = (1 - root**3) * correlation + root**3 * np.eye(len(bounded))
        for pair in pairs:
            block, at = partway[np.ix_(pair, pair)], limits[:, pair]
            solved = at @ np.linalg.inv(block)
            slope = np.exp(-0.5 * (solved * at).sum(axis=1))
            slope /= 2 * np.pi * np.sqrt(1 - block[0, 1] ** 2)
            if len(bounded) == 3:
                other = 3 - sum(pair)
                link = partway[other, pair]
                spread = np.sqrt(1 - link @ np.linalg.solve(block, link))
                slope *= scipy.special.ndtr((limits[:, other] - solved @ link) / spread)
            total += 3 * root**2 * weight * correlation[pair] * slope
    return total


class Normal(Truth):
    """A multivariate normal.

    Parameters
    ----------
    mean
        The mean of each coefficient, by name.
    sd
        One positive number, or one for each coefficient: by name, or in the order of ``mean``.
    correlation
        One number for every pair, or a matrix in the order of ``mean``.

    Examples
    --------
    >>> truth = rc.simulation.Normal({"time": -1.0, "cost": -2.0}, sd=[1, 2], correlation=0.5)
    >>> truth.cov().to_numpy().tolist()
    [[1.0, 1.0], [1.0, 4.0]]
    """

    def __init__(self, mean: Mapping[str, float], sd: Any = 1.0, correlation: Any = 0.0) -> None:
        self._names = _names_of(mean, "mean", '{"time": -1.0}')
        size = len(self._names)
        self._mean = _numbers(list(dict(mean).values()), (size,), "mean")
        if isinstance(sd, Mapping | pd.Series):
            self.positions_of(list(sd.keys()), "the names in sd")
            sd = [sd[name] for name in self._names]
        self._sd = _numbers(sd, (size,), "sd")
        if (self._sd <= 0).any():
            raise SpecificationError(
                f"sd must be positive, not {sd!r}. For a point mass, use Discrete."
            )
        if isinstance(correlation, pd.DataFrame) and set(correlation) == set(self._names):
            correlation = correlation.reindex(index=self._index, columns=self._index)
        matrix = _numbers(correlation, (size, size), "correlation")
        if np.ndim(correlation) == 0:
            np.fill_diagonal(matrix, 1.0)
        is_shaped = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1.0)
        if not (is_shaped and np.linalg.eigvalsh(matrix)[0] > 1e-8):
            raise SpecificationError(
                "correlation must make a symmetric, positive definite matrix with ones on its "
                f"diagonal, but it gives {matrix.tolist()}. Put the scales in sd."
            )
        self._correlation = matrix

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """:meta private:"""
        standard = generator.standard_normal((size, len(self._names)))
        return self._mean + self._sd * (standard @ np.linalg.cholesky(self._correlation).T)

    def _moments(self) -> tuple[Floats, Floats]:
        return self._mean.copy(), self._correlation * np.outer(self._sd, self._sd)

    def evaluate(self, function: Function, points: Floats) -> Floats:
        """:meta private:"""
        standard = np.clip((points - self._mean) / self._sd, -1e6, 1e6)
        if function == "cdf":
            return normal_cdf(standard, self._correlation)
        if function == "pmf":
            return np.zeros(len(points))
        distance = (standard @ np.linalg.inv(self._correlation) * standard).sum(axis=1)
        scale = np.sqrt(np.linalg.det(2 * np.pi * self._correlation)) * self._sd.prod()
        return np.asarray(np.exp(-distance / 2) / scale)


class Independent(Truth):
    """Independent coefficients, each with its own distribution.

    Parameters
    ----------
    marginals
        A frozen ``scipy.stats`` distribution for each coefficient, continuous or discrete, as in
        ``{"time": stats.t(3, loc=-1)}``.

    Examples
    --------
    >>> from scipy import stats
    >>> rc.simulation.Independent({"time": stats.uniform(-2, 2), "cost": stats.norm(-3, 1)})
    Independent('time': mean -1, sd 0.5774; 'cost': mean -3, sd 1)
    """

    def __init__(self, marginals: Mapping[str, Any]) -> None:
        self._names = _names_of(marginals, "marginals", '{"time": stats.norm(-1, 0.5)}')
        self._marginals = tuple(dict(marginals).values())
        for name, marginal in zip(self._names, self._marginals, strict=True):
            support = marginal.support() if hasattr(marginal, "dist") else ()
            if np.shape(support) != (2,) or np.isnan(support).any():
                raise SpecificationError(
                    f"The distribution of {name!r} must be one frozen scipy.stats distribution "
                    "with valid parameters, such as stats.norm(-1, 0.5)."
                )

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """:meta private:"""
        columns = [each.rvs(size=size, random_state=generator) for each in self._marginals]
        return np.column_stack(columns).astype(np.float64)

    def _moments(self) -> tuple[Floats, Floats]:
        means, variances = np.array([each.stats("mv") for each in self._marginals]).T
        return means, np.diag(variances)

    def evaluate(self, function: Function, points: Floats) -> Floats:
        """:meta private:"""
        if not all(hasattr(each.dist, function) for each in self._marginals):
            return np.zeros(len(points))
        parts = [
            getattr(each, function)(x) for each, x in zip(self._marginals, points.T, strict=True)
        ]
        return np.asarray(np.prod(parts, axis=0))


class Discrete(Truth):
    """Point masses: a few types of people, or a large sample from any distribution.

    Parameters
    ----------
    points
        A ``rcgrid.Grid``, or a DataFrame or mapping with a column for each coefficient.
    weights
        (n_points,) Their relative sizes; equal by default.

    Examples
    --------
    >>> rc.simulation.Discrete({"time": [-3.0, -1.0]}, weights=[1, 3])
    Discrete('time': mean -1.5, sd 0.866)
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        grid = points if isinstance(points, Grid) else Grid.from_points(points)
        shares = _shares(weights, len(grid))
        self._names = grid.names
        self._points, self._weights = grid.values[shares > 0], shares[shares > 0]

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """:meta private:"""
        return self._points[generator.choice(len(self._points), size, p=self._weights)]

    def _moments(self) -> tuple[Floats, Floats]:
        mean = self._weights @ self._points
        return mean, (self._points - mean).T * self._weights @ (self._points - mean)

    def cdf_on_lattice(self, axes: Floats) -> Floats:
        """:meta private:"""
        return cumulate(self._points, self._weights, axes)

    def evaluate(self, function: Function, points: Floats) -> Floats:
        """:meta private:"""
        if function == "cdf":
            return np.asarray(weight_below(self._points, self._weights[None], points)[0])
        if function == "pdf":
            return np.zeros(len(points))
        # A lattice's coordinates carry rounding errors, so 0.3 must match 0.30000000000000004.
        scale = np.abs(points).max(axis=0) + 1e-100
        tree = scipy.spatial.KDTree(points / scale)
        distance, nearest = tree.query(self._points / scale, distance_upper_bound=1e-9)
        found = np.isfinite(distance)
        return np.bincount(nearest[found], self._weights[found], len(points)).astype(np.float64)


class Mixture(Truth):
    """Each person comes from one of several truths over the same coefficients.

    Parameters
    ----------
    parts
        The truths.
    weights
        (n_parts,) Their relative sizes; equal by default.

    Examples
    --------
    A fifth of people ignore time, and the rest have a normal coefficient:

    >>> from rcgrid.simulation import Discrete, Mixture, Normal
    >>> truth = Mixture([Discrete({"time": [0.0]}), Normal({"time": -2.0})], weights=[0.2, 0.8])
    >>> truth.mean().to_dict()
    {'time': -1.6}
    """

    def __init__(self, parts: Sequence[Truth], weights: Any = None) -> None:
        if not isinstance(parts, Sequence) or not parts:
            raise SpecificationError("parts must be a list of one or more truths.")
        truths = [as_truth(part) for part in parts]
        self._weights, self._names = _shares(weights, len(parts)), truths[0].names
        # Each part, and where its coefficients stand among the mixture's.
        self._parts = [(x, self.positions_of(x.names, "those of another part")) for x in truths]

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """:meta private:"""
        labels = generator.choice(len(self._parts), size, p=self._weights)
        out = np.empty((size, len(self._names)))
        for label, (part, columns) in enumerate(self._parts):
            rows = np.flatnonzero(labels == label)
            out[np.ix_(rows, columns)] = part.draw(len(rows), generator)
        return out

    def _moments(self) -> tuple[Floats, Floats]:
        means = np.array([part.mean()[self._index] for part, _ in self._parts])
        within = np.array([part.cov().loc[self._index, self._index] for part, _ in self._parts])
        mean = self._weights @ means
        between = (means - mean).T * self._weights @ (means - mean)
        return mean, between + np.tensordot(self._weights, within, axes=1)

    def evaluate(self, function: Function, points: Floats) -> Floats:
        """:meta private:"""
        values = [part.evaluate(function, points[:, columns]) for part, columns in self._parts]
        return np.asarray(self._weights @ values)

    def cdf_on_lattice(self, axes: Floats) -> Floats:
        """:meta private:"""
        tables = [part.cdf_on_lattice(axes[k]).transpose(np.argsort(k)) for part, k in self._parts]
        return np.tensordot(self._weights, tables, axes=1)


def as_truth(value: object) -> Truth:
    """A truth as it is, or the one that a fit's distribution stands for."""
    if isinstance(value, Distribution):
        return Discrete(value.points, value.weights)
    if not isinstance(value, Truth):
        raise SpecificationError(
            f"A truth must be a Normal, Independent, Discrete or Mixture from rcgrid.simulation, "
            f"or fit.distribution, not a {type(value).__name__}."
        )
    return value


def _names_of(given: object, what: str, example: str) -> tuple[str, ...]:
    if not isinstance(given, Mapping | pd.Series) or len(given) == 0:
        raise SpecificationError(f"{what} must name each coefficient, as in {example}.")
    return tuple(map(str, dict(given)))


def _numbers(given: Any, shape: tuple[int, ...], what: str) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), shape) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{what} must hold {' x '.join(map(str, shape))} finite numbers, not {given!r}."
        )
    return np.broadcast_to(values, shape).copy()


def _shares(given: Any, size: int) -> Floats:
    weights = _numbers(1.0 if given is None else given, (size,), "weights")
    if (weights < 0).any() or weights.sum() == 0:
        raise SpecificationError("weights must be 0 or more, and at least one must be positive.")
    return np.asarray(weights / weights.sum())
