"""Low-discrepancy points, and nodes for integrating over a standard normal."""

import math
from itertools import count, islice

import numpy as np

from rcgrid.numerics.arrays import Floats

# Multiples of this, modulo 1, are the most evenly spread of any number.
GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0


def halton(size: int, n_dimensions: int, skip: int = 1) -> Floats:
    """(size, n_dimensions) Halton terms in bases 2, 3, 5, ..., from term ``skip`` (term 0 is 0)."""
    # SciPy's terms are the same, but take twice as long, after 0.5 s to import scipy.stats.
    terms = np.zeros((size, n_dimensions))
    primes = (n for n in count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    for dimension, base in enumerate(islice(primes, n_dimensions)):
        # Each round adds one digit, so the work is linear in the length.
        sequence, step = np.zeros(1), 1.0
        while len(sequence) < size + skip:
            step /= base
            digits = min(base, -(-(size + skip) // len(sequence)))
            sequence = (sequence + step * np.arange(digits)[:, None]).ravel()
        terms[:, dimension] = sequence[skip : skip + size]
    return terms


def sobol(size: int, n_dimensions: int, seed: int = 0) -> Floats:
    """(size, n_dimensions) scrambled Sobol terms, strictly inside the unit cube."""
    from scipy.stats import qmc

    engine = qmc.Sobol(n_dimensions, rng=np.random.default_rng(seed))
    # Drawing a first term alone keeps SciPy from warning when size is not a power of two.
    terms: Floats = np.vstack([engine.random(1), engine.random(size - 1)])
    terms += 2.0**-31
    return terms


def normal_quantiles(terms: Floats) -> Floats:
    from scipy.special import ndtri

    quantiles: Floats = ndtri(terms)
    return quantiles


def shared_nodes(size: int, n_dimensions: int) -> tuple[Floats, Floats]:
    """About ``size`` standard normal nodes (n_nodes, n_dimensions) and their weights.

    Evenly spaced nodes converge far faster than Gauss-Hermite ones on the peaked likelihood of
    a panel. In two dimensions the lattice is skewed, so that every node has its own coordinates
    and the marginal CDFs are smooth. Beyond that a lattice is too sparse, and Sobol nodes with
    the exact mean and covariance take over.
    """
    if n_dimensions == 0 or size == 1:
        return np.zeros((1, n_dimensions)), np.ones(1)
    if n_dimensions > 2:
        half = normal_quantiles(sobol(max(size // 2, n_dimensions), n_dimensions))
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
        return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
    # With few nodes, a wide lattice would leave none where the mass is.
    radius = min(6.0, 1.1 * size ** (0.5 / n_dimensions))
    if n_dimensions == 1:
        nodes = np.linspace(-radius, radius, size)[:, None]
    else:
        half_count = max(1, round(size * 2 / math.pi))
        steps = np.arange(-half_count, half_count + 1)
        nodes = radius * np.column_stack([steps / half_count, 2 * ((steps * GOLDEN + 0.5) % 1) - 1])
        nodes = nodes[(nodes**2).sum(axis=1) <= radius**2]
    density = np.exp(-0.5 * (nodes**2).sum(axis=1))
    return nodes, density / density.sum()


def paired_nodes(size: int, n_dimensions: int) -> Floats:
    """(size, n_dimensions) normal nodes in mirror pairs, any run of which is evenly spread."""
    half = normal_quantiles(sobol(size // 2, n_dimensions))
    return np.stack([half, -half], axis=1).reshape(-1, n_dimensions)
