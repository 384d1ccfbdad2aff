"""Small matrices as plain loops, which compile much faster than NumPy's forms."""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.simd import jit, jit_entry

# A pivot that rounding has taken below this share of its diagonal entry is raised to it.
LEAST_PIVOT = 1e-14
# Bytes in a cache line.
_LINE = 64


@jit_entry
def blank(n_rows: int, n_columns: int) -> Floats:
    """An empty matrix that starts on a cache line, so that no load of lanes straddles two."""
    spare = np.empty(n_rows * n_columns + _LINE // 8)
    first = (_LINE - np.int64(spare.ctypes.data) % _LINE) // 8
    return spare[first : first + n_rows * n_columns].reshape(n_rows, n_columns)


@jit
def assign(target: Floats, source: Floats) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@jit_entry
def copy_of(matrix: Floats) -> Floats:
    result = blank(matrix.shape[0], matrix.shape[1])
    assign(result, matrix)
    return result


@jit
def transposed(matrix: Floats) -> Floats:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@jit
def product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for m in range(left.shape[1]):
            value = left[i, m]
            if value != 0.0:
                for j in range(right.shape[1]):
                    result[i, j] += value * right[m, j]
    return result


@jit
def cholesky(matrix: Floats) -> Floats:
    """The lower factor, read from the lower triangle."""
    n = len(matrix)
    factor = np.zeros((n, n))
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j]
            for m in range(j):
                rest -= factor[i, m] * factor[j, m]
            if i == j:
                factor[i, i] = math.sqrt(max(rest, LEAST_PIVOT * matrix[i, i]))
            else:
                factor[i, j] = rest / factor[j, j]
    return factor


@jit
def inverse_lower(factor: Floats) -> Floats:
    n = len(factor)
    inverse = np.zeros((n, n))
    for i in range(n):
        inverse[i, i] = 1.0 / factor[i, i]
        for j in range(i):
            rest = 0.0
            for m in range(j, i):
                rest -= factor[i, m] * inverse[m, j]
            inverse[i, j] = rest * inverse[i, i]
    return inverse


@jit
def precision_of(factor: Floats) -> Floats:
    """The inverse of ``factor @ factor.T``."""
    inverse = inverse_lower(factor)
    return product(transposed(inverse), inverse)


@jit
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Replace ``vector`` by ``inv(factor) @ vector``."""
    for i in range(len(vector)):
        rest = vector[i]
        for j in range(i):
            rest -= factor[i, j] * vector[j]
        vector[i] = rest / factor[i, i]


@jit
def solve_upper(factor: Floats, vector: Floats) -> None:
    """Replace ``vector`` by ``inv(factor.T) @ vector``."""
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= factor[i, j] * value


@jit
def draw_normal(precision: Floats, vector: Floats, rng: np.random.Generator) -> None:
    """Replace ``vector`` by a normal draw with this precision and mean ``inv(precision) @ it``."""
    factor = cholesky(precision)
    solve_lower(factor, vector)
    for i in range(len(vector)):
        vector[i] += rng.standard_normal()
    solve_upper(factor, vector)


@jit
def acceptance(log_ratio: float) -> float:
    """The Metropolis acceptance probability; 0 for a proposal whose density overflowed."""
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
