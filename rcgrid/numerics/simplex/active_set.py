"""The tuned solver of ``min w'Gw - 2c'w + penalty w'w`` on the simplex: a primal active set.

It keeps an upper Cholesky factor of the Hessian on the support, and updates it as points enter
and leave, so a warm start costs one factorisation and a few triangular solves.
"""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled

# Relative to the problem's scale. The ridge only steadies the steps when points repeat or
# outnumber the rows: the gradient, and so the solution, are those of the problem as stated.
_RIDGE = 1e-12
# Well inside the gap that callers accept, and above rounding.
_GAP = 1e-11


@compiled
def _solve_transposed(factor: Floats, size: int, vector: Floats) -> None:
    for i in range(size):
        vector[i] /= factor[i, i]
        value, row, rest = vector[i], factor[i, i + 1 : size], vector[i + 1 : size]
        for j in range(len(rest)):
            rest[j] -= value * row[j]


@compiled
def _solve(factor: Floats, size: int, vector: Floats) -> None:
    _solve_transposed(factor, size, vector)
    for i in range(size - 1, -1, -1):
        total, row, rest = 0.0, factor[i, i + 1 : size], vector[i + 1 : size]
        for j in range(len(rest)):
            total += row[j] * rest[j]
        vector[i] = (vector[i] - total) / factor[i, i]


@compiled
def _factorise(
    factor: Floats, gram: Floats, support: Ints, size: int, shift: float, ridge: float
) -> None:
    for i in range(size):
        row = factor[i, i:size]
        for j in range(len(row)):
            row[j] = gram[support[i], support[i + j]] + shift
        row[0] += ridge
        # Four rows at a time, because this loop is bound by its loads and stores.
        for m in range(0, i - 3, 4):
            a, b = factor[m, i:size], factor[m + 1, i:size]
            c, d = factor[m + 2, i:size], factor[m + 3, i:size]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for j in range(len(row)):
                row[j] -= a0 * a[j] + b0 * b[j] + c0 * c[j] + d0 * d[j]
        for m in range(i - i % 4, i):
            a = factor[m, i:size]
            a0 = a[0]
            for j in range(len(row)):
                row[j] -= a0 * a[j]
        pivot = np.sqrt(max(row[0], ridge))
        for j in range(len(row)):
            row[j] /= pivot
        row[0] = pivot


@compiled
def _append(
    factor: Floats, gram: Floats, support: Ints, size: int, shift: float, ridge: float
) -> None:
    """Extend the factor by the point ``support[size]``."""
    point = support[size]
    column = np.empty(size)
    for i in range(size):
        column[i] = gram[point, support[i]] + shift
    _solve_transposed(factor, size, column)
    pivot = gram[point, point] + shift + ridge
    for i in range(size):
        factor[i, size] = column[i]
        pivot -= column[i] ** 2
    factor[size, size] = np.sqrt(max(pivot, ridge))


@compiled
def _remove(factor: Floats, support: Ints, size: int, position: int) -> None:
    """Delete a column, and rotate the rows below it back into a triangle."""
    for j in range(position, size - 1):
        support[j] = support[j + 1]
    for i in range(size):
        row = factor[i, max(position, i - 1) : size]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for i in range(position, size - 1):
        upper, lower = factor[i, i : size - 1], factor[i + 1, i : size - 1]
        length = np.hypot(upper[0], lower[0])
        cosine, sine = upper[0] / length, lower[0] / length
        for j in range(len(upper)):
            upper[j], lower[j] = (
                cosine * upper[j] + sine * lower[j],
                cosine * lower[j] - sine * upper[j],
            )


@compiled
def _sum(vector: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += vector[i]
    return total


@compiled
def _descend(gram: Floats, linear: Floats, penalty: float, scale: float, weights: Floats) -> None:
    n_points = len(linear)
    support = np.empty(n_points, dtype=np.int64)
    # Loops stand in for NumPy's functions and for copies between slices, which compile slowly.
    size = 0
    for r in range(n_points):
        if weights[r] != 0.0:
            support[size] = r
            size += 1
    factor = np.empty((n_points, n_points))
    ridge = penalty + _RIDGE * scale
    # Steps sum to zero, so a constant added to the Gram matrix changes only its conditioning.
    _factorise(factor, gram, support, size, scale, ridge)
    gradient, step, ones = np.empty(n_points), np.empty(n_points), np.empty(n_points)
    face_solved = False
    for _ in range(50 * n_points + 100):
        for r in range(n_points):
            gradient[r] = penalty * weights[r] - linear[r]
        for i in range(size):
            weight, row = weights[support[i]], gram[support[i]]
            for r in range(n_points):
                gradient[r] += weight * row[r]
        level, best, least = 0.0, 0, gradient[0]
        for r in range(n_points):
            level += weights[r] * gradient[r]
        for r in range(n_points):
            if gradient[r] < least:
                best, least = r, gradient[r]
        if level - gradient[best] <= _GAP * scale:
            return
        enters = face_solved
        for i in range(size):
            enters &= support[i] != best
        if enters:
            support[size] = best
            _append(factor, gram, support, size, scale, ridge)
            size += 1

        for i in range(size):
            step[i], ones[i] = level - gradient[support[i]], 1.0
        _solve(factor, size, step)
        _solve(factor, size, ones)
        multiplier = _sum(step, size) / _sum(ones, size)
        length, blocking = 1.0, -1
        for i in range(size):
            step[i] -= multiplier * ones[i]
            if weights[support[i]] + length * step[i] < 0.0:
                length, blocking = -weights[support[i]] / step[i], i
        for i in range(size):
            weights[support[i]] = max(weights[support[i]] + length * step[i], 0.0)
        face_solved = blocking < 0
        if blocking >= 0:
            weights[support[blocking]] = 0.0
            _remove(factor, support, size, blocking)
            size -= 1
        total = _sum(weights, n_points)
        for r in range(n_points):
            weights[r] /= total


def problem_scale(diagonal: Floats, linear: Floats, penalty: float) -> float:
    """The size of the objective's gradient, against which an optimality gap is judged."""
    return float(max(diagonal.max(), np.abs(linear).max()) + penalty / len(linear)) or 1.0


def minimise(gram: Floats, linear: Floats, penalty: float, start: Floats | None = None) -> Floats:
    """The (n_points,) weights, from ``start`` or else from the best single point. Not checked."""
    diagonal = gram.diagonal()
    if start is None:
        weights = np.zeros(len(linear))
        weights[np.argmin(diagonal - 2 * linear)] = 1.0
    else:
        weights = start / start.sum()
    scale = problem_scale(diagonal, linear, penalty)
    _descend(np.ascontiguousarray(gram), linear, float(penalty), scale, weights)
    return weights
