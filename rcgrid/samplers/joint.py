"""The posterior of weights on points together with the fixed coefficients.

The two are strongly correlated, so updating them in turn would crawl. A sampler's surrogate is
therefore extended by a quadratic in the fixed coefficients, whose mode is linear in the weights. It
moves the weights with that quadratic integrated out, and the standardised distance from its mode by
an autoregressive step. Both are reversible, and one exact likelihood judges the pair.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rcgrid.numerics.arrays import Floats, Singles
from rcgrid.numerics.logit.mixing import Mixing, log_mixture
from rcgrid.numerics.threads import map_threads
from rcgrid.samplers.surrogate import Likelihoods, Surrogate
from rcgrid.samplers.tilting import Tilting
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# A step in units of utility. The curvature only shapes proposals, so it may be rough.
_DIFFERENCE = 1e-3
# The logit's probabilities are kept up to this many numbers (2 GB), and recomputed beyond it.
_MOST_KEPT = 500_000_000
# Kept probabilities take half the room of a chunk's, and no copies are made of them.
_CHUNKS_AT_ONCE = 4
# The work of one row at one point, in multiply-adds: if it is kept, and if the kernel must run.
_KEPT_COST, _KERNEL_COST = 1.5, 25.0
# Less work than this is done sooner than threads are started.
WORTH_THREADS = 2e7


@dataclass(frozen=True, eq=False)
class Expansion:
    """Given weights ``w``, the fixed coefficients are ``anchor + root @ (w @ modes + distance)``.

    The distance is standard normal, as far as the expansion holds.
    """

    anchor: Floats  # (n_fixed,)
    root: Floats  # (n_fixed, n_fixed)
    modes: Floats  # (n_points, n_fixed)

    def fixed(self, weights: Floats | Singles, distance: Floats | float = 0.0) -> Floats:
        return np.asarray(self.anchor + (weights @ self.modes + distance) @ self.root.T)

    def distance(self, weights: Floats, fixed: Floats) -> Floats:
        return np.linalg.solve(self.root, (fixed - self.anchor).T).T - weights @ self.modes

    def damped(self, centre: Floats, share: float) -> "Expansion":
        """One whose mode moves only this share as far when the weights leave the centre."""
        return replace(self, modes=share * self.modes + (1 - share) * centre @ self.modes)

    def integrated_out(self, surrogate: Surrogate) -> Surrogate:
        """The surrogate of the weights alone, from one at the anchor."""
        return surrogate._replace(
            factors=np.hstack([surrogate.factors, self.modes]),
            signs=np.append(surrogate.signs, np.full(self.modes.shape[1], -1.0)),
        )


def renewed(
    distances: Floats, shares: Floats | float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """(..., n_fixed) distances with shares of their variance drawn anew; the log-density's rise."""
    new = np.sqrt(1 - shares) * distances + np.sqrt(shares) * rng.standard_normal(distances.shape)
    return new, 0.5 * (distances**2 - new**2).sum(axis=-1)


class JointPosterior:
    """The likelihood at any fixed coefficients, and their independent normal priors around 0.

    It is quickest near the (n_fixed,) coefficients ``near``.
    """

    def __init__(
        self, kernel: Evaluator, design: Design, points: Floats, prior_sd: Floats, near: Floats
    ) -> None:
        self.kernel, self.points, self.prior_sd = kernel, points, prior_sd
        self.scales = design.scales[len(design.random) :]
        numbers = design.compact.layout.n_rows * len(points)
        is_kept = kernel.is_logit and numbers <= _MOST_KEPT and design.compact is design
        self.cost = numbers * (_KEPT_COST if is_kept else _KERNEL_COST) + 1e5
        counted = np.flatnonzero(design.layout.weights > 0)
        width = len(points) // (_CHUNKS_AT_ONCE if is_kept else 1)
        self._chunks = [design.take(people) for people in design.chunks(width, counted)]
        self._tiltings: list[Tilting | None] = [None] * len(self._chunks)
        if is_kept:
            keep = partial(Tilting.at, kernel, points=points, anchor=near)
            self._tiltings = list(map_threads(keep, self._chunks))

    def likelihoods(self, fixed: Floats) -> Likelihoods:
        logs = partial(self.kernel.log_likelihoods, points=self.points, fixed=fixed)
        sampling = np.concatenate([chunk.layout.weights for chunk in self._chunks])
        return Likelihoods.from_logs(
            np.concatenate(list(map_threads(logs, self._chunks))), sampling
        )

    def values(self, weights: Floats, fixed: Floats) -> Floats:
        """The log-likelihood plus the fixed coefficients' log prior, for a row of each."""

        def of_chunk(index: int) -> Floats:
            chunk, tilting = self._chunks[index], self._tiltings[index]
            if tilting and (found := tilting.evaluate(weights, fixed, False)):
                return found[0]
            logs = (self.kernel.log_likelihoods(chunk, self.points, each) for each in fixed)
            return np.asarray(list(map(log_mixture, logs, weights)) @ chunk.layout.weights)

        over = map_threads if self.cost * len(fixed) > WORTH_THREADS else map
        total = np.sum(list(over(of_chunk, range(len(self._chunks)))), axis=0)
        return np.asarray(total - 0.5 * ((fixed / self.prior_sd) ** 2).sum(axis=1))

    def slopes(self, weights: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `values` by the fixed coefficients and by the weights."""

        def of_chunk(index: int) -> tuple[Floats, Floats]:
            chunk, tilting = self._chunks[index], self._tiltings[index]
            if tilting and (found := tilting.evaluate(weights[None], fixed[None], True)):
                return found[1][0], found[2][0]
            scores = self.kernel.scores(chunk, Mixing.on_points(self.points, weights), fixed)
            logs = self.kernel.log_likelihoods(chunk, self.points, fixed) - scores.values[:, None]
            return chunk.layout.weights @ scores.fixed, chunk.layout.weights @ np.exp(logs)

        parts = zip(*map_threads(of_chunk, range(len(self._chunks))), strict=True)
        by_fixed, by_weight = (np.sum(part, axis=0) for part in parts)
        return by_fixed - fixed / self.prior_sd**2, by_weight

    def expansion(self, centre: Floats, anchor: Floats) -> Expansion:
        """Expand `values` at these weights and fixed coefficients."""
        scales, (gradient, by_weight) = self.scales, self.slopes(centre, anchor)
        moved = [self.slopes(centre, anchor + step) for step in np.diag(_DIFFERENCE / scales)]
        # In units of the columns' scales, so that the eigenvalues are comparable.
        curvature = np.array([(gradient - new) / scales for new, _ in moved]) / _DIFFERENCE
        cross = np.array([new - by_weight for _, new in moved]).T / _DIFFERENCE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        least = 1 / np.max(self.prior_sd * scales) ** 2
        root = vectors / np.sqrt(np.maximum(np.abs(values), least)) @ vectors.T
        return Expansion(anchor, root / scales[:, None], (cross + gradient / scales) @ root)
