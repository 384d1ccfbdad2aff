"""The log-likelihood of weights on many points, and a stand-in whose cost does not grow with N.

Let ``u_i`` be person i's likelihood over that at a centre. The stand-in replaces ``log u`` by
``(u - 1) - (u - 1)^2 / 2``, whose sum over people is a quadratic of low rank in the weights, and
keeps the logarithm for those whom that serves worst. Single precision halves the time, and its
error is far below what a sampler can notice.
"""

from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.normal_mixture import Singles

# Weights hardly move far enough in any direction for curvature below this to show.
_NEGLIGIBLE_CURVATURE = 0.3
# The standard deviation over the posterior, in log-likelihood, that the stand-in's error may have.
_TOLERATED_ERROR = 0.35
_FIRST_RANK = 128
_TINY = np.float32(1e-20)
# BLAS copies a larger matrix before it multiplies, which with a few chains triples the time.
_BLOCK_NUMBERS = 2**17


@dataclass(frozen=True, kw_only=True, eq=False)
class StandIn:
    """``slope @ w - |factors @ w|^2 / 2 + sampling @ log(exact @ w)``, up to a constant.

    ``rows`` stacks the (n_points,) slope, the factors and the exact people's likelihoods.
    """

    rows: Singles
    sampling: Singles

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


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Likelihoods (n_people, n_points), each row scaled to a maximum of 1, and sampling weights."""

    scaled: Singles
    sampling: Floats

    def value(self, weights: Singles) -> Floats:
        """(n_chains,) at (n_chains, n_points) weights."""
        return np.asarray(np.log(_products(weights, self.scaled) + _TINY) @ self.sampling)

    def improved(self, weights: Singles, steps: int) -> Singles:
        """(n_points,) weights after some EM steps."""
        shares = (self.sampling / self.sampling.sum()).astype(np.float32)
        for _ in range(steps):
            ratios = (shares / (self.scaled @ weights + _TINY)) @ self.scaled
            weights = np.asarray(weights * ratios + _TINY, dtype=np.float32)
        return weights

    def stand_in(self, draws: Singles) -> StandIn:
        """One that is accurate around these (n_draws, n_points) weights."""
        # One EM step finds some weight for anyone whom all the draws neglect.
        centre = draws.mean(axis=0)
        centre = 0.9 * centre + 0.1 * self.improved(centre, 1)
        mixed = self.scaled @ centre + _TINY
        ratios = (self.scaled @ draws.T + _TINY) / mixed[:, None]
        exact = self._worst_served(ratios.astype(np.float64))
        root = np.sqrt(self.sampling).astype(np.float32)
        root[exact] = 0.0
        factors = self._factors(root, mixed, centre, (len(root) - len(exact)) // 2)
        if factors is None:
            rows = np.vstack([np.zeros_like(centre), self.scaled])
            return StandIn(rows=rows, sampling=self.sampling.astype(np.float32))
        slope = (root**2 / mixed) @ self.scaled - root @ root
        rows = np.vstack([slope, factors, self.scaled[exact]])
        return StandIn(rows=rows, sampling=self.sampling[exact].astype(np.float32))

    def _worst_served(self, ratios: Floats) -> Ints:
        """The fewest people without whom the error is tolerable, from (n_people, n_draws) ``u``."""
        errors = self.sampling[:, None] * (np.log(ratios) - (ratios - 1) * (3 - ratios) / 2)
        order = np.argsort(errors.var(axis=1), kind="stable")
        spread = np.cumsum(errors[order], axis=0).std(axis=1)
        served = np.searchsorted(np.maximum.accumulate(spread), _TOLERATED_ERROR)
        return np.sort(order[served:])

    def _factors(self, root: Singles, mixed: Singles, centre: Singles, most: int) -> Singles | None:
        """The curvature's leading factors, by random projection; None if over ``most`` are needed.

        The scores ``root * (scaled / mixed - 1)`` are never formed.
        """
        reach = np.sqrt(centre + np.float32(0.1 / len(centre)))
        rank, generator = _FIRST_RANK, np.random.default_rng(0)
        while rank <= most:
            probes = generator.standard_normal((len(centre), rank), np.float32) * reach[:, None]
            images = root[:, None] * (self.scaled @ probes / mixed[:, None] - probes.sum(axis=0))
            basis = root[:, None] * _orthonormal(images.astype(np.float64)).astype(np.float32)
            rows = (basis / mixed[:, None]).T @ self.scaled - basis.sum(axis=0)[:, None]
            weighted = (rows * reach).astype(np.float64)
            values, vectors = np.linalg.eigh(weighted @ weighted.T)
            kept = values > _NEGLIGIBLE_CURVATURE
            if kept.sum() <= 0.85 * rank:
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
