"""The surrogate likelihood for Hamiltonian trajectories: fitted to draws, packed for BLAS.

Single precision halves the time, and its error is far below what a sampler can notice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.smooth.normal_mixture import Singles
from rcgrid.samplers.surrogate import NEGLIGIBLE_CURVATURE, Likelihoods, Surrogate, expansion_errors

# The standard deviation over the posterior, in log-likelihood, that the surrogate's error may have.
_TOLERATED_ERROR = 0.35
# The rank doubles until some probes find nothing, which shows that no direction was missed.
_FIRST_RANK, _MOST_FILLED = 128, 0.85
# Keeps logarithms and ratios finite in single precision.
_TINY = np.float32(1e-20)
# BLAS copies a larger matrix before it multiplies, which with a few chains triples the time.
_BLOCK_NUMBERS = 2**17


@dataclass(frozen=True, kw_only=True, eq=False)
class Packed:
    """A ``Surrogate`` as one matrix: its slope, its factors, and the exact people's likelihoods."""

    rows: Singles
    sampling: Singles

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Packed":
        rows: Any = np.vstack([surrogate.slope, surrogate.factors.T, surrogate.exact.T])
        return cls(rows=rows, sampling=surrogate.exact_weights.astype(np.float32))

    def value(self, weights: Singles) -> Floats:
        """(n_chains,) at (n_chains, n_points) weights."""
        products, split = _products(weights, self.rows).astype(np.float64), self._split
        logs = np.log(products[:, split:] + _TINY) @ self.sampling
        return np.asarray(products[:, 0] - 0.5 * (products[:, 1:split] ** 2).sum(axis=1) + logs)

    def gradient(self, weights: Singles) -> Singles:
        products, split = _products(weights, self.rows), self._split
        products[:, 0] = 1.0
        products[:, 1:split] *= -1.0
        products[:, split:] = self.sampling / (products[:, split:] + _TINY)
        parts = [products[:, block] @ self.rows[block] for block in _blocks(self.rows)]
        return sum(parts[1:], parts[0])

    @property
    def _split(self) -> int:
        return len(self.rows) - len(self.sampling)


def exact_values(likelihoods: Likelihoods, weights: Singles) -> Floats:
    """(n_chains,) The log-likelihood at (n_chains, n_points) weights."""
    products = _products(weights, likelihoods.scaled.T)
    return np.asarray(np.log(products + _TINY) @ likelihoods.sampling_weights)


def improved(likelihoods: Likelihoods, weights: Singles, steps: int) -> Singles:
    """(n_points,) weights after some EM steps."""
    scaled, sampling = likelihoods.scaled.T, likelihoods.sampling_weights
    shares = (sampling / sampling.sum()).astype(np.float32)
    for _ in range(steps):
        ratios = (shares / (scaled @ weights + _TINY)) @ scaled
        weights = np.asarray(weights * ratios + _TINY, dtype=np.float32)
    return weights


def surrogate_around(likelihoods: Likelihoods, draws: Singles) -> Surrogate:
    """One that is accurate around these (n_draws, n_points) weights."""
    scaled, sampling = likelihoods.scaled.T, likelihoods.sampling_weights
    # One EM step finds some weight for anyone whom all the draws neglect.
    centre = draws.mean(axis=0)
    centre = 0.9 * centre + 0.1 * improved(likelihoods, centre, 1)
    mixed = scaled @ centre + _TINY
    ratios = (scaled @ draws.T + _TINY) / mixed[:, None]
    order, spread = expansion_errors(ratios.astype(np.float64).T, sampling)
    exact = np.sort(order[np.searchsorted(np.maximum.accumulate(spread), _TOLERATED_ERROR) :])
    root = np.sqrt(sampling).astype(np.float32)
    root[exact] = 0.0
    factors: Any = _factors(scaled, root, mixed, centre, (len(root) - len(exact)) // 2)
    if factors is None:
        exact, root, factors = np.arange(len(root)), 0 * root, scaled[:0]
    slope = (root**2 / mixed) @ scaled - root @ root
    return Surrogate(slope, factors.T, np.ones(len(factors)), scaled[exact].T, sampling[exact])


def _factors(
    scaled: Singles, root: Singles, mixed: Singles, centre: Singles, most: int
) -> Singles | None:
    """The curvature's leading factors, by random projection; None if over ``most`` are needed.

    The scores ``root * (scaled / mixed - 1)`` are never formed.
    """
    reach = np.sqrt(centre + np.float32(0.1 / len(centre)))
    rank, generator = _FIRST_RANK, np.random.default_rng(0)
    while rank <= most:
        probes = generator.standard_normal((len(centre), rank), np.float32) * reach[:, None]
        images = root[:, None] * (scaled @ probes / mixed[:, None] - probes.sum(axis=0))
        basis = root[:, None] * _orthonormal(images.astype(np.float64)).astype(np.float32)
        rows = (basis / mixed[:, None]).T @ scaled - basis.sum(axis=0)[:, None]
        weighted = (rows * reach).astype(np.float64)
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        kept = values > NEGLIGIBLE_CURVATURE
        if kept.sum() <= _MOST_FILLED * rank:
            return np.asarray(vectors[:, kept].T @ rows, dtype=np.float32)
        rank *= 2
    return None


def _blocks(rows: Singles) -> list[slice]:
    size = max(1, _BLOCK_NUMBERS // rows.shape[1])
    return [slice(start, start + size) for start in range(0, len(rows), size)]


def _products(weights: Singles, rows: Singles) -> Singles:
    """``weights @ rows.T``"""
    return np.concatenate([weights @ rows[block].T for block in _blocks(rows)], axis=1)


def _orthonormal(columns: Floats) -> Floats:
    """A basis of the columns' span, without the directions that are only rounding error."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-10 * max(values[-1], 1e-10)
    return np.asarray(columns @ (vectors[:, kept] / np.sqrt(values[kept])))
