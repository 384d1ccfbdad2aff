"""Evenly spread points that follow a mean and a covariance, inside bounds."""

import math
from dataclasses import dataclass

import numpy as np

from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Floats

# No point lies further than this many standard deviations along an axis of the frame.
_REACH = 6.0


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
    """

    points: Floats
    standard: Floats
    log_volumes: Floats
    factor: Floats

    @property
    def spacing(self) -> float:
        """The distance between neighbours where the mass is, in standard units."""
        return math.exp(float(np.quantile(self.log_volumes, 0.25)) / self.points.shape[1])


def spread_points(mean: Floats, covariance: Floats, bounds: Floats, size: int) -> Support:
    """``size`` points, densest at the mean, within (2, n_random) ``bounds`` that may be infinite.

    Each coordinate is a logistic quantile, truncated given the earlier ones. So no point is
    rejected, every point has coordinates of its own, and heavy tails still find points.
    """
    from scipy.special import expit, logit

    n_random = len(mean)
    factor = np.linalg.cholesky(covariance)
    # Width costs resolution in every dimension at once, so there is less of it in many.
    width = 0.55 + 0.9 / n_random**1.2
    steps = np.arange(size) + 0.5
    lattice = np.column_stack([steps / size, steps * nodes.GOLDEN % 1])
    unit = lattice[:, :n_random] if n_random <= 2 else nodes.sobol(size, n_random)
    standard, log_volumes = np.zeros((size, n_random)), np.full(size, -math.log(size))
    for k in range(n_random):
        low, high = (bounds[:, k, None] - mean[k] - standard @ factor[k]) / factor[k, k]
        # Where the frame has left the bounds, a sliver of them is kept, with next to no volume.
        low, high = np.clip(low, -_REACH, _REACH - 1e-3), np.clip(high, 1e-3 - _REACH, _REACH)
        start, share = expit(low / width), expit(high / width) - expit(low / width)
        level = start + share * unit[:, k]
        standard[:, k] = width * logit(level)
        log_volumes += np.log(width * share / (level * (1 - level)))
    points = np.clip(mean + standard @ factor.T, *bounds)
    return Support(points=points, standard=standard, log_volumes=log_volumes, factor=factor)
