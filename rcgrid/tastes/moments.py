"""Closed forms for a mixture of transformed normals. No set of nodes reaches a lognormal's tail."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import BOUNDED, SIGNS, signs_of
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
    mixtures: Mixtures,
    shapes: Sequence[str],
    fixed: Floats,
    above: int | Sequence[int],
    below: int,
    times: float | Floats,
) -> Moments | None:
    """The moments of a sum of coefficients, each ``times`` a weight, over another coefficient.

    Positions count the random coefficients and then the (n_draws, n_fixed) fixed ones. It is None
    for a normal divisor.
    """
    signs = np.append(signs_of(shapes), np.zeros(fixed.shape[1]))
    tops, shape = np.atleast_1d(above), shapes[below] if below < len(shapes) else "point"
    if shape == "normal" or (shape in BOUNDED and below in tops):
        return None
    # Each part is a linear factor times exp(powers @ normals), which tilts that factor's mean.
    is_linear, logs = signs[tops] == 0, np.diag(np.abs(signs))
    powers, weights = logs[tops] - logs[below], np.atleast_1d(times)

    def of(centres: Floats, inner: Floats) -> Moments:
        means = np.hstack([centres, fixed])
        inner = np.pad(inner, [(0, 0), *[(0, fixed.shape[1])] * 2])
        shared = powers @ inner @ powers.T
        units = weights * np.exp(means @ powers.T + shared.diagonal(0, 1, 2) / 2)
        pulls = inner[:, tops] @ powers.T * is_linear[:, None]
        levels = np.where(is_linear, means[:, tops], signs[tops]) + pulls.diagonal(0, 1, 2)
        tilted = levels[:, :, None] + pulls
        products = tilted * tilted.swapaxes(1, 2) + inner[:, tops][..., tops] * np.outer(
            is_linear, is_linear
        )
        first, second = _reciprocal_moments(shape, means[:, below], inner[:, below, below])
        mean = first * (units * levels).sum(axis=1)
        square = second * np.einsum("dk,dkm,dm->d", units, products * np.exp(shared), units)
        return Moments(mean[:, None], (square - mean**2)[:, None, None])

    return _over_components(mixtures, shapes, of)


def _reciprocal_moments(shape: str, centres: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The means of 1 / x and its square, but for a lognormal's exponential.

    A bounded shape that spans zero has the principal value, and no finite square.
    """
    if shape not in BOUNDED:
        first = np.full_like(centres, SIGNS[shape]) if shape in SIGNS else 1 / centres
        return first, first**2
    r = np.maximum(np.sqrt(variances / _NODE_VARIANCES[shape]) / np.abs(centres), 1e-4)
    up, down = np.log1p(r), np.log1p(np.where(r < 1, -r, r - 2))
    first, second = (up - down) / (2 * r), 1 / (1 - r**2)
    if shape == "triangular":
        first, second = ((1 + r) * up + (1 - r) * down) / r**2, -(up + down) / r**2
    return first / centres, np.where(r < 1, second, np.inf) / centres**2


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
