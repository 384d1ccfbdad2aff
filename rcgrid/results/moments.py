"""Moments with a lognormal in them, in closed form: no affordable set of nodes reaches its tail."""

from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.results.draws import MovedNodes


class Moments(NamedTuple):
    """Means (n_draws, n_random) and covariances (n_draws, n_random, n_random) over people."""

    means: Floats
    covariances: Floats

    @property
    def deviations(self) -> Floats:
        return np.sqrt(np.maximum(np.diagonal(self.covariances, axis1=1, axis2=2), 0.0))


def closed_form(moved: MovedNodes, weights: Floats) -> Moments:
    """The moments of the coefficients, whose nodes have these (n_points,) weights."""
    logged, inner = moved.signs != 0, _inner_covariances(moved, weights)
    variances = np.diagonal(inner, axis1=1, axis2=2)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.where(logged, moved.signs * np.exp(moved.means + variances / 2), moved.means)
        units = np.where(logged, means, 1.0)
        relative = np.where(np.outer(logged, logged), np.expm1(inner), inner)
        return Moments(means, relative * units[:, :, None] * units[:, None, :])


def ratio_moments(
    moved: MovedNodes, weights: Floats, fixed: Floats, above: int, below: int, times: float
) -> Moments | None:
    """The moments of ``times`` one coefficient over another; None if the divisor can be 0.

    Positions count the random coefficients and then the (n_draws, n_fixed) fixed ones.
    """
    n_random = len(moved.signs)
    signs = np.append(moved.signs, np.zeros(fixed.shape[1]))
    if below < n_random and not signs[below]:
        return None
    means = np.hstack([moved.means, fixed])
    inner = np.pad(_inner_covariances(moved, weights), [(0, 0), *[(0, fixed.shape[1])] * 2])
    # The ratio is a linear part times exp(powers @ normals), which tilts the linear part's mean.
    powers = np.zeros(len(signs))
    powers[[above, below]] = np.abs(signs[above]), -np.abs(signs[below])
    pull, variance = inner[:, above] @ powers, inner @ powers @ powers
    level, spread = means[:, above], inner[:, above, above]
    if signs[above]:
        level, pull, spread = np.full_like(level, signs[above]), 0 * pull, 0 * spread
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        unit = times * np.exp(means @ powers + variance / 2) / (signs[below] or means[:, below])
        second = ((level + 2 * pull) ** 2 + spread) * np.exp(variance)
        covariance = unit**2 * (second - (level + pull) ** 2)
        return Moments((unit * (level + pull))[:, None], covariance[:, None, None])


def _inner_covariances(moved: MovedNodes, weights: Floats) -> Floats:
    """(n_draws, n_random, n_random) Of the coefficients before any is exponentiated."""
    # A bounded shape's nodes have a variance of their own, and are independent of the others.
    variances = np.where(moved.signs == 0, weights @ np.square(moved.nodes, order="C"), 1.0)
    return np.asarray((moved.factors * variances) @ moved.factors.swapaxes(1, 2))
