"""Points that follow a mean and a covariance, inside bounds, and thin out far into the tails."""

import math
from dataclasses import dataclass

import numpy as np

from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Floats

# The least and the greatest radius, in standard deviations, and how far the points go beyond it.
_RADIUS, _MARGIN = (2.0, 40.0), 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Support:
    """Points, each standing for a cell of coefficient space.

    Attributes
    ----------
    points
        (n_points, n_random)
    standard
        (n_points, n_random) The same, as ``z`` in ``points = mean + factor @ z``.
    log_volumes
        (n_points,) The size of each point's cell, in standard units.
    factor
        (n_random, n_random) Lower triangular.
    radius
        (n_random,) How far a group of people may lie along each axis, in standard units.
    """

    points: Floats
    standard: Floats
    log_volumes: Floats
    factor: Floats
    radius: Floats

    @property
    def spacing(self) -> tuple[float, float, float]:
        """``a, b, c`` for which neighbours at ``z`` are about ``a * (1 + b * z @ z)**c`` apart."""
        n_random = self.points.shape[1]
        freedom, width = _student(n_random)
        rate, power = 1 / (freedom * width**2), (freedom + n_random) / (2 * n_random)
        growth = power * np.log1p(rate * (self.standard**2).sum(axis=1))
        return math.exp(float(np.median(self.log_volumes / n_random - growth))), rate, power


def spread_points(
    mean: Floats, covariance: Floats, bounds: Floats, size: int, distances: Floats
) -> Support:
    """``size`` points, densest at the mean, within (2, n_random) ``bounds`` that may be infinite.

    They follow a multivariate Student's t, whose tails reach a group that lies as far from the mean
    as the (n_random,) ``distances``. Each coordinate is a quantile, truncated given the earlier
    ones. So no point is rejected, and every point has coordinates of its own.
    """
    from scipy import stats
    from scipy.special import stdtr, stdtrit

    n_random = len(mean)
    factor = np.linalg.cholesky(covariance)
    radius = np.clip(1 / np.linalg.norm(factor / distances[:, None], axis=0), *_RADIUS).round(4)
    freedom, width = _student(n_random)
    steps = np.arange(size) + 0.5
    lattice = np.column_stack([steps / size, steps * nodes.GOLDEN % 1])
    unit = lattice[:, :n_random] if n_random <= 2 else nodes.sobol(size, n_random)
    standard, log_volumes = np.zeros((size, n_random)), np.full(size, -math.log(size))
    for k in range(n_random):
        low, high = (bounds[:, k, None] - mean[k] - standard @ factor[k]) / factor[k, k]
        # Where the frame has left the bounds, a sliver of them is kept, with next to no volume.
        end = radius[k] + _MARGIN
        low, high = np.clip(low, -end, end - 1e-3), np.clip(high, 1e-3 - end, end)
        scale = np.sqrt((freedom * width**2 + (standard**2).sum(axis=1)) / (freedom + k))
        # Shares of the upper tail would be lost in rounding, so they are taken from the lower.
        side = np.where(low > 0, -1.0, 1.0)
        start = stdtr(freedom + k, side * low / scale)
        share = np.abs(stdtr(freedom + k, side * high / scale) - start)
        quantile = side * stdtrit(freedom + k, start + side * share * unit[:, k])
        standard[:, k] = scale * quantile
        log_volumes += np.log(scale * share) - stats.t.logpdf(quantile, freedom + k)
    points = np.clip(mean + standard @ factor.T, *bounds)
    return Support(
        points=points, standard=standard, log_volumes=log_volumes, factor=factor, radius=radius
    )


def _student(n_random: int) -> tuple[float, float]:
    """The degrees of freedom and the scale. Width costs resolution in every dimension at once."""
    return max((1 + n_random) / 2, 3 * n_random - 5), 1 + 0.6 / n_random
