"""The multivariate normal CDF at many points at once."""

from itertools import combinations

import numpy as np

from rcgrid.numerics.arrays import Floats

# Beyond this many standard deviations a limit is as good as infinite.
_FAR = 12.0
# Of Gauss-Legendre quadrature. The integrand is smooth unless a correlation nears 1.
_NODES = 48


def normal_cdf(limits: Floats, correlation: Floats) -> Floats:
    """(n,) The probability that standard normals lie below each row of (n, k) ``limits``.

    SciPy integrates one row at a time by quasi-Monte Carlo. Up to three dimensions this instead
    integrates Plackett's identity, the CDF's derivative in each correlation, from independence.
    """
    from scipy.special import ndtr

    bounded = np.flatnonzero((limits < _FAR).any(axis=0))
    limits = np.clip(limits[:, bounded], -_FAR, _FAR)
    correlation = correlation[np.ix_(bounded, bounded)]
    pairs = [pair for pair in combinations(range(len(bounded)), 2) if correlation[pair] != 0]
    if pairs and len(bounded) > 3:
        from scipy.stats import multivariate_normal

        normal = multivariate_normal(cov=correlation, seed=0)
        return np.array(normal.cdf(limits), ndmin=1)
    total: Floats = ndtr(limits).prod(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # The cube crowds the nodes towards the end, where a strong correlation makes a sharp peak.
    for root, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        partway = (1 - root**3) * correlation + root**3 * np.eye(len(bounded))
        for pair in pairs:
            block, at = partway[np.ix_(pair, pair)], limits[:, pair]
            solved = at @ np.linalg.inv(block)
            slope = np.exp(-0.5 * (solved * at).sum(axis=1))
            slope /= 2 * np.pi * np.sqrt(1 - block[0, 1] ** 2)
            if len(bounded) == 3:
                other = 3 - sum(pair)
                link = partway[other, pair]
                spread = np.sqrt(1 - link @ np.linalg.solve(block, link))
                slope *= ndtr((limits[:, other] - solved @ link) / spread)
            total += 3 * root**2 * weight * correlation[pair] * slope
    return total
