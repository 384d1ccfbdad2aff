"""A mixture of normals as weights on points, and one compiled Hamiltonian trajectory of it.

The loops over points run in single precision.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Singles, aligned, compiled
from rcgrid.samplers.smooth.components import (
    N_COMPONENTS,
    Components,
    Hyperparameters,
    build,
    empty_components,
    prior_on,
    pull_back,
)
from rcgrid.samplers.smooth.support import Support
from rcgrid.samplers.surrogate import Surrogate

# The loops take this many terms, and this many rows of a surrogate, at once.
TERMS_AT_ONCE, ROWS_AT_ONCE = 3, 4
# A density this far below its peak is raised to it, since subnormal numbers are slow.
_LOG_NEGLIGIBLE = np.float32(-30.0)
_TINY = 1e-20
_LOG_TWO, _HALF, _ONE = np.float32(math.log(2.0)), np.float32(0.5), np.float32(1.0)
_SERIES = tuple(np.float32(1 / math.factorial(k)) for k in range(2, 7))


class Packed(NamedTuple):
    """A log-likelihood of the weights: the sum of ``a p - b p^2 / 2 + c log p`` over products p."""

    rows: Singles  # (n_rows, n_points) each gives a product with the weights
    multiples: Floats  # (n_rows, 3) its a, b and c


def packed(surrogate: Surrogate) -> Packed:
    rows = np.vstack([surrogate.slope, surrogate.factors.T, surrogate.exact.T])
    padding, split = ((0, -len(rows) % ROWS_AT_ONCE), (0, 0)), 1 + len(surrogate.signs)
    multiples = np.zeros((len(rows), 3))
    multiples[0, 0], multiples[1:split, 1] = 1.0, surrogate.signs
    multiples[split:, 2] = surrogate.exact_weights
    return Packed(aligned(np.pad(rows, padding)), np.pad(multiples, padding))


class Buffers(NamedTuple):
    """One chain's working arrays."""

    components: Components
    densities: Singles  # (n_components, n_points), not normalised
    totals: Floats  # (n_components,)
    weights: Singles  # (n_points,)
    gradient: Singles  # (n_points,)


@compiled
def _exp(x: np.float32) -> np.float32:
    """Of a number from -30 to 0, in a form that vectorises."""
    power = np.floor(x / _LOG_TWO + _HALF)
    t = x - power * _LOG_TWO
    series = _SERIES[0] + t * (_SERIES[1] + t * (_SERIES[2] + t * (_SERIES[3] + t * _SERIES[4])))
    two_to_the_power = np.int32((np.int32(power) + np.int32(127)) << np.int32(23)).view(np.float32)
    return np.float32((_ONE + t * (_ONE + t * series)) * two_to_the_power)


@compiled
def _weigh(terms: Singles, work: Buffers) -> None:
    """The weights of the mixture in the buffers. Each component is normalised by itself."""
    densities, totals, weights = work.densities, work.totals, work.weights
    slopes, shares, n_points = work.components.slopes, work.components.shares, terms.shape[1]
    bits = densities.view(np.int32)
    for r in range(n_points):
        weights[r] = 0.0
    for k in range(len(totals)):
        for r in range(n_points):
            densities[k, r] = 0.0
        for t in range(0, len(terms), TERMS_AT_ONCE):
            a, b = np.float32(slopes[k, t]), np.float32(slopes[k, t + 1])
            c = np.float32(slopes[k, t + 2])
            for r in range(n_points):
                densities[k, r] += a * terms[t, r] + b * terms[t + 1, r] + c * terms[t + 2, r]
        # The least of floats does not vectorise. That of their bits does, with negatives flipped.
        key = np.int32(2**31 - 1)
        for r in range(n_points):
            key = min(key, np.int32(bits[k, r] ^ ((bits[k, r] >> 31) & 0x7FFFFFFF)))
        peak = np.int32(key ^ ((key >> 31) & 0x7FFFFFFF)).view(np.float32)
        total = np.float32(0.0)
        for r in range(n_points):
            below = peak - densities[k, r]
            densities[k, r] = _exp(below if below > _LOG_NEGLIGIBLE else _LOG_NEGLIGIBLE)
            total += densities[k, r]
        totals[k], share = total, np.float32(shares[k] / total)
        for r in range(n_points):
            weights[r] += share * densities[k, r]


@compiled
def _slope(multiples: Floats, row: int, product: np.float32) -> np.float32:
    a, b, c = multiples[row, 0], multiples[row, 1], multiples[row, 2]
    return np.float32(a - b * product + c / (abs(product) + _TINY))


@compiled
def _value(multiples: Floats, row: int, product: np.float32) -> float:
    a, b, c = multiples[row, 0], multiples[row, 1], multiples[row, 2]
    return float((a - 0.5 * b * product) * product + c * math.log(abs(product) + _TINY))


@compiled
def evaluate(surrogate: Packed, weights: Singles, gradient: Singles, with_value: bool) -> float:
    """Fill in the gradient by the weights, reading the rows once. The value is 0 unless asked."""
    (rows, multiples), value, n_points = surrogate, 0.0, len(weights)
    for r in range(n_points):
        gradient[r] = 0.0
    for i in range(0, len(rows), ROWS_AT_ONCE):
        a = b = c = d = np.float32(0.0)
        for r in range(n_points):
            a += rows[i, r] * weights[r]
            b += rows[i + 1, r] * weights[r]
            c += rows[i + 2, r] * weights[r]
            d += rows[i + 3, r] * weights[r]
        if with_value:
            value += _value(multiples, i, a) + _value(multiples, i + 1, b)
            value += _value(multiples, i + 2, c) + _value(multiples, i + 3, d)
        a, b = _slope(multiples, i, a), _slope(multiples, i + 1, b)
        c, d = _slope(multiples, i + 2, c), _slope(multiples, i + 3, d)
        for r in range(n_points):
            gradient[r] += (
                a * rows[i, r] + b * rows[i + 1, r] + c * rows[i + 2, r] + d * rows[i + 3, r]
            )
    return value


@compiled
def _take_moments(terms: Singles, work: Buffers) -> None:
    """Each component's mean of the gradient, and the gradient's covariance with the terms."""
    densities, totals, gradient = work.densities, work.totals, work.gradient
    levels, moments, n_points = work.components.levels, work.components.moments, terms.shape[1]
    for k in range(len(totals)):
        level = np.float32(0.0)
        for r in range(n_points):
            level += densities[k, r] * gradient[r]
        level = np.float32(level / totals[k])
        levels[k] = level
        for t in range(0, len(terms), TERMS_AT_ONCE):
            a = b = c = np.float32(0.0)
            for r in range(n_points):
                tilted = densities[k, r] * (gradient[r] - level)
                a += tilted * terms[t, r]
                b += tilted * terms[t + 1, r]
                c += tilted * terms[t + 2, r]
            moments[k, t], moments[k, t + 1] = a / totals[k], b / totals[k]
            moments[k, t + 2] = c / totals[k]


@partial(compiled, is_large=True)
def leapfrog(
    prior: Hyperparameters,
    terms: Singles,
    surrogate: Packed,
    rows: Floats,
    momenta: Floats,
    step: float,
    n_steps: int,
    work: Buffers,
    force: Floats,
) -> tuple[float, float]:
    """Move ``rows`` and ``momenta`` in place, under the surrogate and a standard normal prior.

    Returns the rise in log-density, the momenta's included, and the surrogate's value at the end.
    The weights there are left in ``work``, and the surrogate's gradient by the rows in ``force``.
    """
    rise = value = 0.0
    for done in range(n_steps + 1):
        at_an_end = done == 0 or done == n_steps
        build(prior, rows, work.components)
        _weigh(terms, work)
        value = evaluate(surrogate, work.weights, work.gradient, at_an_end)
        _take_moments(terms, work)
        pull_back(prior, rows, work.components, force)
        kick, before, after = 0.5 * step if at_an_end else step, 0.0, 0.0
        for i in range(rows.shape[0]):
            for j in range(rows.shape[1]):
                before += rows[i, j] ** 2 + momenta[i, j] ** 2
                momenta[i, j] += kick * (force[i, j] - rows[i, j])
                after += rows[i, j] ** 2 + momenta[i, j] ** 2
                if done < n_steps:
                    rows[i, j] += step * momenta[i, j]
        if not after < 1e6:
            return -np.inf, 0.0
        if done == 0:
            rise -= value - 0.5 * before
        if done == n_steps:
            rise += value - 0.5 * after
    return rise, value


class NormalMixture:
    """Maps vectors of this ``shape``, whose prior is standard normal, to weights on the points."""

    def __init__(self, support: Support) -> None:
        z = support.standard
        self.n_points, self._n_random = z.shape
        rows, columns = np.tril_indices(self._n_random)
        # A log-density is linear in these, so one product gives a component at all the points.
        terms = np.vstack([support.log_volumes, z.T, (z[:, rows] * z[:, columns]).T])
        self.terms = aligned(np.pad(terms, ((0, -len(terms) % TERMS_AT_ONCE), (0, 0))))
        self.prior = prior_on(support)
        self.shape = (N_COMPONENTS + 1, self._n_random + self._n_random**2 + 3)

    def buffers(self) -> Buffers:
        densities = aligned(np.zeros((N_COMPONENTS, self.n_points)))
        weights, gradient = (aligned(np.zeros(self.n_points)) for _ in range(2))
        parts = empty_components(self._n_random, len(self.terms))
        return Buffers(parts, densities, np.zeros(N_COMPONENTS), weights, gradient)

    def weights(self, vectors: Floats) -> Singles:
        """(n_vectors, n_points)"""
        rows = np.zeros((ROWS_AT_ONCE, self.n_points), np.float32)
        flat, own = Packed(rows, np.zeros((ROWS_AT_ONCE, 3))), self.buffers()
        found = np.empty((len(vectors), self.n_points), np.float32)
        still, force = np.zeros(self.shape), np.zeros(self.shape)
        for vector, out in zip(vectors, found, strict=True):
            leapfrog(self.prior, self.terms, flat, vector, still, 0.0, 0, own, force)
            out[:] = own.weights
        return found
