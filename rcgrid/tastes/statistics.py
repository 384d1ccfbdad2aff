"""Statistics of weighted points, for many vectors of weights at once."""

from collections.abc import Callable

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints

# The least weight that counts as positive, as in the paper.
POSITIVE_WEIGHT = 1e-3

# A statistic of (n_points, n_random) points under each row of (n_draws, n_points) weights.
type Statistic = Callable[[Floats, Floats], Floats]


def means(points: Floats, weights: Floats) -> Floats:
    return weights @ points


def standard_deviations(points: Floats, weights: Floats) -> Floats:
    centred = points - weights.mean(axis=0) @ points
    return np.sqrt(np.maximum(weights @ centred**2 - (weights @ centred) ** 2, 0.0))


def covariances(points: Floats, weights: Floats) -> Floats:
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


def weight_below(points: Floats, weights: Floats, limits: Floats) -> Floats:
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


def nearest(points: Floats, centres: Floats) -> Ints:
    """(n_points,) The position of the centre that is closest to each point."""
    lengths, size = (centres**2).sum(axis=1), max(1, 2**18 // len(centres))
    blocks = np.split(points, range(size, len(points), size))
    return np.concatenate([(lengths - 2 * block @ centres.T).argmin(axis=1) for block in blocks])


def symmetric_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)
