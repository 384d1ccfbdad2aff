"""A mixture of normals as weights on fixed points, from a vector whose prior is standard normal.

In the support's standard units, component k has

    weight      proportional to exp(unevenness * a_k)
    mean        COMMON * m + APART * sqrt(between) * m_k
    covariance  A_k A_k' + floor^2 I,   A_k = sqrt(1 - between) * exp(variety * s_k) * S_k
    shape       S_k = I + between * tilt + (COMMON * G + SHAPE * variety * G_k) / sqrt(n_random)

``between``, ``variety`` and ``unevenness`` are learned with the rest. With the first two small
the components coincide in one normal; with ``between`` near 1 they are tight clusters. ``tilt``
turns clusters away from the overall correlation, which their centres already account for.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rcgrid.numerics.arrays import Floats, compiled
from rcgrid.samplers.smooth.support import Support

type Singles = NDArray[np.float32]

# The prior was chosen on simulated data. The error of the CDF hardly depends on these, except
# that it grows when the means may spread more widely than the pilot found them.
_N_COMPONENTS = 6
_COMMON, _APART, _SHAPE = 0.2, 0.75, 0.7
# The mean and the deviation of the log-odds of `between`, and of the logs of the other two.
_BETWEEN = (1.6, 1.5)
_VARIETY = (-0.7, 0.6)
_UNEVENNESS = (0.2, 0.5)
# A density this far below its peak is raised to it, since subnormal numbers are slow.
_LOG_NEGLIGIBLE = np.float32(-40.0)


class NormalMixture:
    """Maps (n_chains, size) vectors to (n_chains, n_points) weights, and gradients back.

    A vector is a row for each component and a last one for what they share. A row holds a mean,
    a shape and three more numbers: ``a_k``, ``s_k`` and a spare, or the three learned settings.
    """

    def __init__(self, support: Support) -> None:
        z = support.standard
        n_random = z.shape[1]
        rows, columns = np.tril_indices(n_random)
        terms = np.vstack([np.ones(len(z)), z.T, (z[:, rows] * z[:, columns]).T])
        # A log-density is linear in these, so one product gives all components at all points.
        self._terms = np.vstack([terms, support.log_volumes]).astype(np.float32, order="C")
        # A component narrower than this would fall between the points.
        self._floor = round(0.6 * support.spacing, 6)
        correlation_root = support.factor / np.linalg.norm(support.factor, axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(correlation_root.T @ correlation_root)
        round_shape = (vectors * (np.exp(np.log(values).mean()) / values) ** 0.5) @ vectors.T
        self._tilt = (round_shape - np.eye(n_random)).round(6)
        self.shape = (_N_COMPONENTS + 1, n_random + n_random**2 + 3)
        self.size = self.shape[0] * self.shape[1]

    def weights(self, vectors: Floats) -> tuple[Singles, Callable[[Singles], Floats]]:
        """The weights, and the map from a gradient by them to one by the vectors, to call once."""
        rows = vectors.reshape(len(vectors), *self.shape)
        shares, means, factors, precisions, slopes = _components(rows, self._tilt, self._floor)
        densities = slopes @ self._terms
        flat = densities.reshape(-1, densities.shape[2])
        _below_peaks(flat, flat.max(axis=1))
        np.exp(flat, out=flat)
        plain = densities @ self._terms.T
        weights = ((shares / plain[:, :, 0]).astype(np.float32)[:, None] @ densities)[:, 0]

        def pull_back(gradient: Singles) -> Floats:
            np.multiply(densities, gradient[:, None], out=densities)
            tilted = densities @ self._terms.T
            by_row = _gradient(rows, self._tilt, shares, means, factors, precisions, plain, tilted)
            return by_row.reshape(vectors.shape)

        return weights, pull_back


@compiled
def _below_peaks(logs: Singles, peaks: Singles) -> None:
    for k in range(len(logs)):
        row, peak = logs[k], peaks[k]
        for r in range(len(row)):
            row[r] = max(row[r] - peak, _LOG_NEGLIGIBLE)


@compiled
def _settings(shared: Floats) -> tuple[float, float, float]:
    """``between``, ``variety`` and ``unevenness``."""
    between = 1.0 / (1.0 + np.exp(-_BETWEEN[0] - _BETWEEN[1] * shared[-3]))
    variety = np.exp(_VARIETY[0] + _VARIETY[1] * shared[-2])
    return between, variety, np.exp(_UNEVENNESS[0] + _UNEVENNESS[1] * shared[-1])


@compiled
def _invert(matrix: Floats) -> None:
    """Invert a small positive definite matrix in place; a call to LAPACK would cost more."""
    for k in range(len(matrix)):
        pivot = 1.0 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                multiple = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= multiple * matrix[k, j]


@compiled
def _components(
    rows: Floats, tilt: Floats, floor: float
) -> tuple[Floats, Floats, Floats, Floats, Singles]:
    """By chain and component: weight, mean, factor, precision, and the log-density's slopes."""
    n_chains, n, d = len(rows), rows.shape[1] - 1, len(tilt)
    shares, means = np.empty((n_chains, n)), np.empty((n_chains, n, d))
    factors, precisions = np.empty((n_chains, n, d, d)), np.zeros((n_chains, n, d, d))
    slopes = np.zeros((n_chains, n, 2 + d * (d + 3) // 2), dtype=np.float32)
    for c in range(n_chains):
        shared = rows[c, n]
        between, variety, unevenness = _settings(shared)
        top = rows[c, :n, -3].max()
        for k in range(n):
            own, mean, factor, precision = rows[c, k], means[c, k], factors[c, k], precisions[c, k]
            shares[c, k] = np.exp(unevenness * (own[-3] - top))
            scale = np.sqrt(1.0 - between) * np.exp(variety * own[-2])
            for i in range(d):
                mean[i] = _COMMON * shared[i] + _APART * np.sqrt(between) * own[i]
                for j in range(d):
                    at = d + i * d + j
                    noise = (_COMMON * shared[at] + _SHAPE * variety * own[at]) / np.sqrt(d)
                    factor[i, j] = scale * ((i == j) + between * tilt[i, j] + noise)
            for i in range(d):
                precision[i, i] = floor**2
                for j in range(d):
                    for m in range(d):
                        precision[i, j] += factor[i, m] * factor[j, m]
            _invert(precision)
            at = 1 + d
            for i in range(d):
                for j in range(d):
                    slopes[c, k, 1 + i] += precision[i, j] * mean[j]
                for j in range(i + 1):
                    slopes[c, k, at] = -precision[i, j] * (0.5 if i == j else 1.0)
                    at += 1
            slopes[c, k, -1] = 1.0
        shares[c] /= shares[c].sum()
    return shares, means, factors, precisions, slopes


@compiled
def _gradient(
    rows: Floats,
    tilt: Floats,
    shares: Floats,
    means: Floats,
    factors: Floats,
    precisions: Floats,
    plain: Singles,
    tilted: Singles,
) -> Floats:
    """The chain rule, from each component's moments without and with the gradient as a weight."""
    n_chains, n, d = means.shape
    out = np.zeros_like(rows)
    moments, second = np.empty(plain.shape[2]), np.empty((d, d))
    left, right = np.empty((d, d)), np.empty((d, d))
    for c in range(n_chains):
        shared, by_shared = rows[c, n], out[c, n]
        between, variety, unevenness = _settings(shared)
        overall = by_between = by_variety = by_unevenness = 0.0
        for k in range(n):
            overall += shares[c, k] * tilted[c, k, 0] / plain[c, k, 0]
        for k in range(n):
            own, by_own = rows[c, k], out[c, k]
            mean, factor, precision = means[c, k], factors[c, k], precisions[c, k]
            level = np.float64(tilted[c, k, 0]) / plain[c, k, 0]
            by_own[-3] = unevenness * shares[c, k] * (level - overall)
            by_unevenness += own[-3] * shares[c, k] * (level - overall)
            for m in range(len(moments)):
                moments[m] = (tilted[c, k, m] - level * plain[c, k, m]) / plain[c, k, 0]
                moments[m] *= shares[c, k]
            at = 1 + d
            for i in range(d):
                by_mean = 0.0
                for j in range(d):
                    by_mean += precision[i, j] * moments[1 + j]
                by_shared[i] += _COMMON * by_mean
                by_own[i] = _APART * np.sqrt(between) * by_mean
                by_between += _APART * 0.5 * own[i] * by_mean / np.sqrt(between)
                for j in range(i + 1):
                    centred = moments[at] - moments[1 + i] * mean[j] - moments[1 + j] * mean[i]
                    second[i, j] = second[j, i] = centred
                    at += 1
            _multiply(precision, factor, left)
            _multiply(second, left, right)
            _multiply(precision, right, left)  # now the gradient by the factor
            scale, by_log_scale = np.sqrt(1.0 - between) * np.exp(variety * own[-2]), 0.0
            for i in range(d):
                for j in range(d):
                    at, by_noise = d + i * d + j, scale * left[i, j] / np.sqrt(d)
                    by_log_scale += left[i, j] * factor[i, j]
                    by_between += scale * left[i, j] * tilt[i, j]
                    by_shared[at] += _COMMON * by_noise
                    by_own[at] = _SHAPE * variety * by_noise
                    by_variety += _SHAPE * own[at] * by_noise
            by_own[-2] = variety * by_log_scale
            by_variety += own[-2] * by_log_scale
            by_between -= 0.5 * by_log_scale / (1.0 - between)
        by_shared[-3] = _BETWEEN[1] * between * (1.0 - between) * by_between
        by_shared[-2] = _VARIETY[1] * variety * by_variety
        by_shared[-1] = _UNEVENNESS[1] * unevenness * by_unevenness
    return out


@compiled
def _multiply(first: Floats, second: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for m in range(len(out)):
                total += first[i, m] * second[m, j]
            out[i, j] = total
