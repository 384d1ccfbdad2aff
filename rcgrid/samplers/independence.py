"""Metropolis-Hastings with independent proposals, for a posterior that is close to normal.

A draw then costs one evaluation without derivatives, where NUTS takes about seven with them. The
proposal is a Student's t, fitted to the gradients at pilot draws. Where it serves badly the sampler
declines, and never returns draws that stick.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rcgrid._progress import track
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import map_threads, thread_count

_FREEDOM = 15.0
# A round of the pilot needs this many draws for each parameter.
_PILOT_ROUNDS, _LEAST_EACH = 2, 4
# The effective share of the importance weights: the least that will do, and enough for one
# proposal to make a draw.
_LEAST_EFFICIENCY, _AMPLE_EFFICIENCY = 0.4, 0.7
# A chain waits at a proposal for about its weight over the mean weight.
_LONGEST_WAIT = 25.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """A Student's t, cut to where the parameters have these ``signs``; a sign of 0 is either."""

    centre: Floats
    root: Floats
    signs: Floats

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """(count, n_parameters) draws and their log-density; fewer, if it is mostly cut off."""
        size, many = len(self.centre), 8 * count
        z = rng.standard_normal((many, size)) / np.sqrt(
            rng.chisquare(_FREEDOM, (many, 1)) / _FREEDOM
        )
        vectors = self.centre + z @ self.root.T
        kept = np.flatnonzero((vectors * self.signs >= 0).all(axis=1))[:count]
        return vectors[kept], -(_FREEDOM + size) / 2 * np.log1p((z[kept] ** 2).sum(1) / _FREEDOM)

    def refitted(self, vectors: Floats, gradients: Floats, weights: Floats) -> "Proposal":
        """Around the normal whose gradients are nearest to these, if there is one."""
        z = np.linalg.solve(self.root, (vectors - self.centre).T).T
        roots = np.sqrt(weights)[:, None]
        columns = np.column_stack([np.ones(len(z)), z])
        fitted = np.linalg.lstsq(roots * columns, roots * (gradients @ self.root))[0]
        values, axes = np.linalg.eigh(-(fitted[1:] + fitted[1:].T) / 2)
        if values.min() <= 0:
            return self
        root = self.root @ (axes / np.sqrt(values)) @ axes.T
        centre = self.centre + self.root @ (axes / values) @ axes.T @ fitted[0]
        return replace(self, centre=centre, root=root)


def sample(
    log_density: Callable[[Floats], float],
    with_gradient: Callable[[Floats], tuple[float, Floats]],
    proposal: Proposal,
    *,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
) -> tuple[Floats, dict[str, Floats]] | None:
    """(chains, draws, n_parameters) draws and their statistics; None if the proposal will not do.

    The ``tune`` draws of all the chains together make the pilot.
    """
    size = chains * tune // _PILOT_ROUNDS
    for _ in range(_PILOT_ROUNDS):
        vectors, proposed = proposal.draw(size, rng)
        if len(vectors) < max(size, _LEAST_EACH * len(proposal.centre)):
            return None
        values, gradients = map(
            np.array, zip(*map_threads(with_gradient, list(vectors)), strict=True)
        )
        weights = _weights(values - proposed)
        proposal = proposal.refitted(vectors, np.nan_to_num(gradients), weights)
    efficiency = 1 / np.mean(weights**2)
    if not efficiency >= _LEAST_EFFICIENCY:
        return None

    thin = 1 if efficiency >= _AMPLE_EFFICIENCY else 2
    length = draws * thin
    vectors, proposed = proposal.draw(chains * length, rng)
    if len(vectors) < chains * length:
        return None
    evaluated = map_threads(log_density, list(vectors))
    values = np.array(list(track(evaluated, "Sampling", len(vectors), show=thread_count() > 1)))
    weights = _weights(values - proposed)
    if not (weights.max() <= _LONGEST_WAIT and 1 / np.mean(weights**2) >= _LEAST_EFFICIENCY):
        return None
    # A start picked by importance is from the posterior already, so nothing need be discarded.
    current = rng.choice(len(weights), chains, p=weights / weights.sum())
    visited, chances = np.empty((length, chains), np.int64), np.empty((length, chains))
    for step, offered in enumerate(np.arange(len(weights)).reshape(length, chains)):
        chances[step] = np.minimum(weights[offered] / weights[current], 1.0)
        visited[step] = current = np.where(rng.random(chains) < chances[step], offered, current)
    kept = visited[thin - 1 :: thin].T
    return vectors[kept], {
        "acceptance_rate": chances.reshape(draws, thin, chains).mean(axis=1).T,
        "diverging": np.zeros(kept.shape, bool),
        "energy": -values[kept],
        "n_steps": np.full(kept.shape, thin),
    }


def _weights(logs: Floats) -> Floats:
    """With a mean of 1. A density that could not be computed counts as 0."""
    logs = np.nan_to_num(logs, nan=-1e300)
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.mean())
