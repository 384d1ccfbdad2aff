"""The prior: the components of a mixture of normals, from a vector that is standard normal.

In the support's standard units, component k has

    weight      proportional to exp(unevenness * a_k) / (1 + stretch_k)^rarity
    mean        common * m + apart * sqrt(between) * m_k + stretch_k * m_k
    covariance  A_k A_k' + floor_k^2 I,   A_k = sqrt(1 - between) * exp(variety * s_k) * S_k
    shape       S_k = I + between * tilt + (common * G + shape * variety * G_k) / sqrt(n_random)

``between``, ``variety`` and ``unevenness`` are learned with the rest. With the first two small
the components coincide in one normal; with ``between`` near 1 they are tight clusters. ``tilt``
turns clusters away from the overall correlation, which their centres already account for.

``stretch_k`` goes with the sixth power of the length of ``m_k``. It is next to nothing for most
components, and gives tails like a Cauchy's, up to the support's radius. The data seldom say how far
off a minority lies, and a prior with normal tails would answer for them: as near as they allow.
``floor_k`` follows the spacing of the points, between which a narrower component would fall.

A vector is a row for each component and a last one for what they share. A row holds a mean, a
shape and three more numbers: ``a_k``, ``s_k`` and a spare, or the three learned settings.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, compiled
from rcgrid.samplers.smooth.support import Support

N_COMPONENTS = 6
# One component in ten strays further than this share of the radius beyond two standard deviations,
# up to a most. So there are long tails only where the bounds and the columns leave room for them.
_STRAY, _MOST_STRAY = 0.45, 5.0
# From this many dimensions on none strays. The points out there are too few to hold a group, and a
# component on them inflates every variance.
_TOO_SPARSE = 4
_FLOOR = 0.6


class Hyperparameters(NamedTuple):
    """The prior's constants: four from the support, and the rest chosen on simulated data."""

    tilt: Floats
    radius: Floats
    spacing: tuple[float, float, float]
    stray: float
    common: float = 0.2
    apart: float = 0.75
    shape: float = 0.7
    rarity: float = 0.4
    # The mean and the deviation of the log-odds of `between`, and of the logs of the other two.
    between: tuple[float, float] = (1.6, 1.5)
    variety: tuple[float, float] = (-0.7, 0.6)
    unevenness: tuple[float, float] = (0.2, 0.5)


def prior_on(support: Support) -> Hyperparameters:
    from scipy.special import chdtri

    n_random, (spacing, *growth) = len(support.factor), support.spacing
    correlation_root = support.factor / np.linalg.norm(support.factor, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(correlation_root.T @ correlation_root)
    round_shape = (vectors * (np.exp(np.log(values).mean()) / values) ** 0.5) @ vectors.T
    stray = min(_STRAY * (float(support.radius.mean()) - 2.0), _MOST_STRAY)
    stray *= min(max((_TOO_SPARSE - n_random) / 2, 0.0), 1.0)
    return Hyperparameters(
        tilt=(round_shape - np.eye(n_random)).round(6),
        radius=support.radius,
        spacing=(round(_FLOOR * spacing, 6), growth[0], growth[1]),
        stray=stray / float(chdtri(n_random, 0.1)) ** 3.5,
    )


class Components(NamedTuple):
    """Buffers for one mixture, so that a trajectory allocates nothing as it goes."""

    shares: Floats  # (n_components,)
    scales: Floats  # (n_components,)
    floors: Floats  # (n_components,) squared
    means: Floats  # (n_components, n_random)
    factors: Floats  # (n_components, n_random, n_random)
    precisions: Floats  # (n_components, n_random, n_random)
    slopes: Floats  # (n_components, n_terms) of minus the log-density, by the points' terms
    levels: Floats  # (n_components,) the mean over a component of the gradient by the weights
    moments: Floats  # (n_components, n_terms) its covariance with the terms
    spare: Floats  # (3, n_random, n_random)


def empty_components(n_random: int, n_terms: int) -> Components:
    n, square = N_COMPONENTS, (n_random, n_random)
    shapes = [n, n, n, (n, n_random), (n, *square), (n, *square), (n, n_terms), n, (n, n_terms)]
    return Components(*(np.zeros(shape) for shape in [*shapes, (3, *square)]))


@compiled
def _settings(prior: Hyperparameters, rows: Floats) -> tuple[float, float, float]:
    """``between``, ``variety`` and ``unevenness``."""
    between = 1.0 / (1.0 + math.exp(-prior.between[0] - prior.between[1] * rows[-1, -3]))
    variety = math.exp(prior.variety[0] + prior.variety[1] * rows[-1, -2])
    return between, variety, math.exp(prior.unevenness[0] + prior.unevenness[1] * rows[-1, -1])


@compiled
def build(prior: Hyperparameters, rows: Floats, out: Components) -> None:
    """Fill in the mixture that the (n_components + 1, n_numbers) rows stand for."""
    shares, scales, floors, means, factors, precisions, slopes = out[:7]
    tilt, radius, (n, d) = prior.tilt, prior.radius, means.shape
    between, variety, unevenness = _settings(prior, rows)
    apart, noise, total = prior.apart * math.sqrt(between), 1.0 / math.sqrt(d), 0.0
    for k in range(n):
        scales[k] = math.sqrt(1.0 - between) * math.exp(variety * rows[k, -2])
        square = distance = 0.0
        for i in range(d):
            square += rows[k, i] ** 2
        stretch = prior.stray * square**3
        shares[k] = math.exp(unevenness * rows[k, -3] - prior.rarity * math.log1p(stretch))
        total += shares[k]
        for i in range(d):
            stray = stretch * rows[k, i]
            stray /= math.sqrt(1.0 + (stray / radius[i]) ** 2)
            means[k, i] = prior.common * rows[n, i] + apart * rows[k, i] + stray
            distance += means[k, i] ** 2
            for j in range(d):
                at = d + i * d + j
                own = prior.common * rows[n, at] + prior.shape * variety * rows[k, at]
                factors[k, i, j] = scales[k] * ((i == j) + between * tilt[i, j] + noise * own)
        least, rate, power = prior.spacing
        floors[k] = least**2 * (1.0 + rate * distance) ** (2.0 * power)
        for i in range(d):
            for j in range(d):
                entry = floors[k] * (i == j)
                for m in range(d):
                    entry += factors[k, i, m] * factors[k, j, m]
                precisions[k, i, j] = entry
        # Inverted in place, since a call to LAPACK would cost more.
        for m in range(d):
            pivot, precisions[k, m, m] = 1.0 / precisions[k, m, m], 1.0
            for j in range(d):
                precisions[k, m, j] *= pivot
            for i in range(d):
                if i != m:
                    multiple, precisions[k, i, m] = precisions[k, i, m], 0.0
                    for j in range(d):
                        precisions[k, i, j] -= multiple * precisions[k, m, j]
        at, slopes[k, 0] = 1 + d, -1.0
        for i in range(d):
            slopes[k, 1 + i] = 0.0
            for j in range(d):
                slopes[k, 1 + i] -= precisions[k, i, j] * means[k, j]
            for j in range(i + 1):
                slopes[k, at] = precisions[k, i, j] * (0.5 if i == j else 1.0)
                at += 1
    for k in range(n):
        shares[k] /= total


@compiled
def pull_back(prior: Hyperparameters, rows: Floats, built: Components, out: Floats) -> None:
    """The chain rule: from the ``levels`` and ``moments`` of a gradient to one by the rows."""
    shares, scales, floors, means, factors, precisions, _, levels, moments, spare = built
    tilt, radius, (n, d) = prior.tilt, prior.radius, means.shape
    between, variety, unevenness = _settings(prior, rows)
    apart, noise = prior.apart * math.sqrt(between), 1.0 / math.sqrt(d)
    overall = by_between = by_variety = by_unevenness = 0.0
    for k in range(n):
        overall += shares[k] * levels[k]
    for at in range(out.shape[1]):
        out[n, at] = 0.0
    for k in range(n):
        out[k, -3], out[k, -1] = unevenness * shares[k] * (levels[k] - overall), 0.0
        by_unevenness += rows[k, -3] * shares[k] * (levels[k] - overall)
        at = 1 + d
        for i in range(d):
            for j in range(i + 1):
                cross = moments[k, 1 + i] * means[k, j] + moments[k, 1 + j] * means[k, i]
                spare[0, i, j] = spare[0, j, i] = moments[k, at] - cross
                at += 1
        # Between two precisions, those second moments are twice the gradient by the covariance.
        for step in range(2):
            for i in range(d):
                for j in range(d):
                    entry = 0.0
                    for m in range(d):
                        entry += precisions[k, i, m] * spare[step, j, m]
                    spare[step + 1, i, j] = entry
        by_log_scale = trace = square = distance = 0.0
        for i in range(d):
            trace += shares[k] * spare[2, i, i]
            square += rows[k, i] ** 2
            distance += means[k, i] ** 2
            for j in range(d):
                at, by_factor = d + i * d + j, 0.0
                for m in range(d):
                    by_factor += shares[k] * spare[2, i, m] * factors[k, m, j]
                by_noise = scales[k] * noise * by_factor
                by_log_scale += by_factor * factors[k, i, j]
                by_between += scales[k] * by_factor * tilt[i, j]
                by_variety += prior.shape * rows[k, at] * by_noise
                out[n, at] += prior.common * by_noise
                out[k, at] = prior.shape * variety * by_noise
        out[k, -2] = variety * by_log_scale
        by_variety += rows[k, -2] * by_log_scale
        by_between -= 0.5 * by_log_scale / (1.0 - between)

        _, rate, power = prior.spacing
        widening = 2.0 * power * rate * trace * floors[k] / (1.0 + rate * distance)
        stretch = prior.stray * square**3
        along = -prior.rarity * shares[k] * (levels[k] - overall) / (1.0 + stretch)
        for i in range(d):
            by_mean = widening * means[k, i]
            for j in range(d):
                by_mean += shares[k] * precisions[k, i, j] * moments[k, 1 + j]
            damping = 1.0 + (stretch * rows[k, i] / radius[i]) ** 2
            by_stray = by_mean / (damping * math.sqrt(damping))
            along += by_stray * rows[k, i]
            out[n, i] += prior.common * by_mean
            out[k, i] = apart * by_mean + stretch * by_stray
            by_between += 0.5 * apart * rows[k, i] * by_mean / between
        for i in range(d):
            out[k, i] += 6.0 * prior.stray * square**2 * along * rows[k, i]
    out[n, -3] = prior.between[1] * between * (1.0 - between) * by_between
    out[n, -2] = prior.variety[1] * variety * by_variety
    out[n, -1] = prior.unevenness[1] * unevenness * by_unevenness
