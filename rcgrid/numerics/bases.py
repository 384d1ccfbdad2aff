"""Functions of points, in which the logit-mixed logit's log-weights are linear."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from rcgrid.numerics.arrays import Floats

# A combination of the functions that varies less than this, beside the most, is rounding.
_RANK = 1e-8


def _unit(values: Floats) -> Floats:
    """From -1 to 1."""
    return np.asarray(2 * (values - values.min()) / (np.ptp(values) or 1.0) - 1)


def _knots(values: Floats, n_pieces: int) -> Floats:
    """Each piece has as many distinct values, so it is narrow where the points are dense."""
    return np.asarray(np.quantile(np.unique(values), np.linspace(0, 1, n_pieces + 1)[1:-1]))


def _polynomial(unit: Floats, size: int) -> Floats:
    return np.asarray(np.polynomial.legendre.legvander(unit, size)[:, 1:])


def _spline(unit: Floats, size: int) -> Floats:
    """Quadratic pieces that join smoothly. One piece is a normal, and a size of 1 a line."""
    bends = np.maximum(unit[:, None] - _knots(unit, max(size - 1, 1)), 0.0) ** 2
    return np.column_stack([unit, unit**2, bends])[:, :size]


def _step(unit: Floats, size: int) -> Floats:
    return np.asarray(unit[:, None] > _knots(unit, size + 1), dtype=np.float64)


BASES: dict[str, Callable[[Floats, int], Floats]] = {
    "spline": _spline,
    "polynomial": _polynomial,
    "step": _step,
}


def basis_on(points: Floats, kind: str, size: int, cross: bool) -> Floats:
    """(n_points, n_functions) with means of 0, variances of 1 and no correlation over the points.

    They span ``size`` functions of each coefficient, and with ``cross`` the product of each pair.
    Any that the points cannot tell apart are left out.
    """
    units = [_unit(values) for values in points.T]
    columns = [BASES[kind](unit, size) for unit in units]
    columns += [(one * other)[:, None] for one, other in combinations(units, 2) if cross]
    functions = np.hstack(columns)
    vectors, sizes, _ = np.linalg.svd(functions - functions.mean(axis=0), full_matrices=False)
    return np.ascontiguousarray(vectors[:, sizes > _RANK * max(sizes[0], 1.0)] * len(points) ** 0.5)
