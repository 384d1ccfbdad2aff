"""Closed forms for a mixture of transformed normals. No set of nodes reaches a lognormal's tail."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.shapes import BOUNDED, SIGNS, signs_of
from rcgrid.tastes.draws import Mixtures

_NODE_VARIANCES = {"uniform": 1 / 3, "triangular": 1 / 6}


class Moments(NamedTuple):
    """Means (n_draws, n_random) and covariances (n_draws, n_random, n_random) over people."""

    means: Floats
    covariances: Floats

    @property
    def deviations(self) -> Floats:
        return np.sqrt(np.maximum(np.diagonal(self.covariances, axis1=1, axis2=2), 0.0))


def closed_form(mixtures: Mixtures, shapes: Sequence[str]) -> Moments:
    """The moments of the coefficients."""
    signs = signs_of(shapes)
    logged = signs != 0

    def of(centres: Floats, inner: Floats) -> Moments:
        variances = np.diagonal(inner, axis1=1, axis2=2)
        means = np.where(logged, signs * np.exp(centres + variances / 2), centres)
        units = np.where(logged, means, 1.0)
        relative = np.where(np.outer(logged, logged), np.expm1(inner), inner)
        return Moments(means, relative * units[:, :, None] * units[:, None, :])

    return _over_components(mixtures, shapes, of)


def ratio_moments(
    mixtures: Mixtures, shapes: Sequence[str], fixed: Floats, above: int, below: int, times: float
) -> Moments | None:
    """The moments of ``times`` one coefficient over another; None if the divisor can be 0.

    Positions count the random coefficients and then the (n_draws, n_fixed) fixed ones.
    """
    signs = np.append(signs_of(shapes), np.zeros(fixed.shape[1]))
    if below < len(shapes) and not signs[below]:
        return None
    # The ratio is a linear part times exp(powers @ normals), which tilts the linear part's mean.
    powers = np.zeros(len(signs))
    powers[[above, below]] = np.abs(signs[above]), -np.abs(signs[below])

    def of(centres: Floats, inner: Floats) -> Moments:
        means = np.hstack([centres, fixed])
        inner = np.pad(inner, [(0, 0), *[(0, fixed.shape[1])] * 2])
        pull, variance = inner[:, above] @ powers, inner @ powers @ powers
        level, spread = means[:, above], inner[:, above, above]
        if signs[above]:
            level, pull, spread = np.full_like(level, signs[above]), 0 * pull, 0 * spread
        unit = times * np.exp(means @ powers + variance / 2) / (signs[below] or means[:, below])
        second = ((level + 2 * pull) ** 2 + spread) * np.exp(variance)
        covariance = unit**2 * (second - (level + pull) ** 2)
        return Moments((unit * (level + pull))[:, None], covariance[:, None, None])

    return _over_components(mixtures, shapes, of)


def _over_components(
    mixtures: Mixtures, shapes: Sequence[str], of: Callable[[Floats, Floats], Moments]
) -> Moments:
    """The mixture's moments, from ``of`` each component's normal means and covariances."""
    variances = np.array([_NODE_VARIANCES.get(shape, 1.0) for shape in shapes])
    shapes_of = (mixtures.factors * variances) @ mixtures.factors.swapaxes(2, 3)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        parts = (
            of(
                mixtures.means[:, c],
                scales[:, None, None] ** 2 * shapes_of[:, c % shapes_of.shape[1]],
            )
            for c, scales in enumerate(mixtures.scales.T)
        )
        return mixed(parts, mixtures.shares)


def mixed(parts: Iterable[Moments], shares: Floats) -> Moments:
    """The moments of people who belong to the parts in these (n_draws, n_parts) shares."""
    means, within = [], np.zeros(1)
    for part, share in zip(parts, shares.T[:, :, None], strict=True):
        # A part with no share may be anything, infinite included.
        means.append(np.where(share > 0, part.means, 0.0))
        within = within + share[..., None] * np.where(share[..., None] > 0, part.covariances, 0.0)
    if len(means) == 1:
        return Moments(means[0], within)
    mean = np.einsum("dc,cdk->dk", shares, means)
    apart = (np.array(means) - mean).swapaxes(0, 1)
    return Moments(mean, within + (apart * shares[..., None]).swapaxes(1, 2) @ apart)


def marginal_cdf(mixtures: Mixtures, position: int, shape: str, limits: Floats) -> Floats:
    """(n_draws, n_limits) One coefficient's CDF."""
    from scipy.special import ndtr

    sign = SIGNS.get(shape, 0.0)
    spreads = mixtures.scales * np.linalg.norm(mixtures.factors[:, :, position], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        inner = np.log(np.maximum(sign * limits, 0.0)) if sign else limits
        t = (inner - mixtures.means[:, :, position, None]) / spreads[:, :, None]
    t = (sign or 1.0) * np.where(np.isnan(t), (sign or 1.0) * np.inf, t)
    if shape in BOUNDED:
        t = t.clip(-1, 1)
        values = (1 + t) / 2 if shape == "uniform" else 0.5 + t - t * np.abs(t) / 2
    else:
        values = ndtr(t)
    return np.asarray(np.minimum(np.einsum("dc,dcl->dl", mixtures.shares, values), 1.0))
