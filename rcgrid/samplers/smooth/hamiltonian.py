"""Hamiltonian Monte Carlo for a mixture of normals, a chain to a thread.

Trajectories follow the surrogate likelihood. A block of them is then accepted or undone on the
exact one, so the chains target the exact posterior while reading the data once a block.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rcgrid._progress import track
from rcgrid.numerics.arrays import Floats, Singles
from rcgrid.numerics.threads import map_threads, stop_if_abandoned, thread_count
from rcgrid.samplers.joint import WORTH_THREADS, renewed
from rcgrid.samplers.smooth.target import Target, em_steps
from rcgrid.samplers.smooth.trajectory import NormalMixture, leapfrog

N_CHAINS = 4
# A quarter turn under the standard normal prior, which makes what the data leave free independent.
_LENGTH = 1.5
# Bounds the cost of a trajectory when the step is tiny.
_MOST_STEPS = 300
_ACCEPTANCE = 0.75
# A trajectory has diverged if it loses this much log-density, as in Stan and PyMC.
_DIVERGENT = 1000.0
# A step is short if it is under this share of the tuned one, as a third of them are.
_SHORT = 0.7
# The stiffness varies from place to place, and a short step now and then frees a chain.
_JITTER = (0.3, 1.5)
# Chains start a little inside the prior, under a surrogate centred roughly on the data.
_FIRST_SPREAD, _FIRST_EM_STEPS = 0.7, 20
# The trajectories in a block: as many as cost what its check does, within these limits.
_BLOCK = (3, 8)
# Far from its centre a surrogate may have false peaks. Tuning looks at the exact likelihood after
# this many trajectories, and brings back a chain that has lost this much more than it seemed to.
_UNCHECKED, _LOST = 5, 15.0
# If a chain is lost at over this share of the looks, the next surrogate is damped.
_MOST_LOST = 0.3
# The share of the fixed coefficients' variance that a block draws anew is one of these. Small ones
# get through where their posterior is far from normal.
_RENEWALS = (*[1.0] * 10, 0.3, 0.03)


class ChainDraws(NamedTuple):
    """Arrays led by (chain, draw). A draw's statistics are means over the trajectories to it.

    ``diverged`` is of its last trajectory alone, as in any thinned run that ArviZ reads.
    """

    weights: Singles
    fixed: Floats
    acceptance: Floats
    # A long step often diverges and does no harm, but where a short one does, chains cannot go.
    short: Floats
    stuck: Floats
    diverged: Floats
    thinning: int  # the blocks between draws

    def halved_then(self, later: "ChainDraws") -> "ChainDraws":
        """Every second draw, and after those the later ones, which are thinned twice as much."""
        pairs: Any = zip(self[:-1], later[:-1], strict=True)
        joined = (np.concatenate([old[:, 1::2], new], axis=1) for old, new in pairs)
        return ChainDraws._make([*joined, later.thinning])


class _ChainPosition(NamedTuple):
    vector: Floats
    weights: Singles
    value: float  # under the surrogate


class _HmcChain:
    def __init__(self, mixture: NormalMixture, target: Target, rng: np.random.Generator) -> None:
        self._mixture, self._target, self._rng = mixture, target, rng
        self._work, self._force = mixture.buffers(), np.zeros(mixture.shape)
        vector = _FIRST_SPREAD * rng.standard_normal(mixture.shape)
        self.place = _ChainPosition(vector, mixture.weights(vector[None])[0], 0.0)

    def advance(self, count: int, step: float, n_steps: int) -> Floats:
        """Some trajectories on the surrogate, and the means of the statistics that a run keeps."""
        mixture, rng, stats = self._mixture, self._rng, []
        given = mixture.prior, mixture.terms, self._target.surrogate
        for _ in range(count):
            stop_if_abandoned()
            vector, stretch = self.place.vector.copy(), rng.uniform(*_JITTER)
            start = vector, rng.standard_normal(vector.shape)
            rise, value = leapfrog(*given, *start, step * stretch, n_steps, self._work, self._force)
            if not n_steps or rng.standard_exponential() > -rise:
                self.place = _ChainPosition(vector, self._work.weights.copy(), value)
            diverged, is_short = not rise > -_DIVERGENT, bool(stretch < _SHORT)
            chance = 0.0 if diverged else math.exp(min(rise, 0.0))
            stats.append((chance, is_short, diverged and is_short))
        return np.array([*(sum(each) / count for each in zip(*stats, strict=True)), diverged])


class HmcChains:
    """Chains that start apart, and are tuned and drawn from any number of times."""

    def __init__(self, mixture: NormalMixture, target: Target, rng: np.random.Generator) -> None:
        self.target, self._n_terms, self.were_lost = target, len(mixture.terms), False
        self._chains = [_HmcChain(mixture, target, each) for each in rng.spawn(N_CHAINS)]
        self._rng, self._distances = rng, np.zeros((N_CHAINS, target.expansion.modes.shape[1]))
        self._step = 0.5 / np.sqrt(1.0 + target.likelihoods.sampling_weights.sum())
        broad = np.mean(self._weights, axis=0)
        target.start_near(em_steps(target.likelihoods, broad, _FIRST_EM_STEPS))

    def _n_steps(self, most: int = _MOST_STEPS) -> int:
        return min(round(_LENGTH / self._step), most)

    @property
    def _weights(self) -> Singles:
        return np.array([chain.place.weights for chain in self._chains])

    @property
    def _trajectory_cost(self) -> float:
        n_rows, n_points = self.target.surrogate.rows.shape
        return float(2 * self._n_steps() * n_points * (n_rows + 6 * self._n_terms + 40))

    @property
    def _block(self) -> int:
        return int(np.clip(self.target.cost / self._trajectory_cost, *_BLOCK))

    @property
    def cost(self) -> float:
        """The work of one chain's block, in multiply-adds: a count, never a timing."""
        return self._block * self._trajectory_cost + self.target.cost

    def _advance(self, count: int, n_steps: int) -> Floats:
        advance = partial(_HmcChain.advance, count=count, step=self._step, n_steps=n_steps)
        is_long = N_CHAINS * count * self._trajectory_cost > WORTH_THREADS
        return np.array(list((map_threads if is_long else map)(advance, self._chains)))

    def tune(self, iterations: int, most_steps: int = _MOST_STEPS) -> Singles:
        """Adapt the step, on the surrogate alone; the later half of the weights visited."""
        visited, steps, lost = [], [], []
        self._advance(1, 0)
        values = self._values(self._distances)
        for done in range(0, iterations, _UNCHECKED):
            before = [chain.place for chain in self._chains]
            seen = np.empty((_UNCHECKED, *self._weights.shape), np.float32)
            for turn in range(_UNCHECKED):
                chances = self._advance(1, self._n_steps(most_steps))[:, 0]
                # A chain in a stiff corner must be able to move too, so the worst counts for more.
                deficit = _ACCEPTANCE - 0.8 * chances.mean() - 0.2 * chances.min()
                self._step *= np.exp(-2.0 * deficit / np.sqrt(done + turn + 4))
                self._step = min(self._step, _LENGTH / 4)
                steps.append(self._step)
                seen[turn] = self._weights
            rises = self._values(self._distances) - values
            is_lost = rises[0] < np.minimum(rises[1], 0.0) - _LOST
            for index in np.flatnonzero(is_lost):
                self._chains[index].place, seen[:, index] = before[index], before[index].weights
            values += np.where(is_lost, 0.0, rises)
            visited += list(seen)
            lost.append(is_lost)
        self.were_lost = bool(np.mean(lost, axis=0).max() > _MOST_LOST)
        if self.were_lost:
            self.target.damp()
        self._step = np.exp(np.log(steps[len(steps) // 2 :]).mean())
        return np.concatenate(visited[len(visited) // 2 :])

    def shorten_steps(self) -> None:
        self._step /= 2

    def draw(self, count: int, thinning: int) -> ChainDraws:
        """``count`` draws in each chain, each after ``thinning`` blocks."""
        block, n_steps, expansion = self._block, self._n_steps(), self.target.expansion
        self._advance(1, 0)  # Their values may be those of an older surrogate.
        errors, stats = np.subtract(*self._values(self._distances)), np.zeros((4, N_CHAINS, count))
        weights, fixed = [], []
        for draw in track(range(count), "Sampling", count, show=thread_count() > 1):
            for _ in range(thinning):
                before = [chain.place for chain in self._chains]
                means = self._advance(block, n_steps)
                shares = self._rng.choice(_RENEWALS, (N_CHAINS, 1))
                distances, rises = renewed(self._distances, shares, self._rng)
                new_errors = np.subtract(*self._values(distances))
                chances = np.exp(np.minimum(new_errors - errors - rises, 0.0))
                accepted = self._rng.random(N_CHAINS) < chances
                errors[accepted] = new_errors[accepted]
                self._distances[accepted] = distances[accepted]
                for index in np.flatnonzero(~accepted):
                    self._chains[index].place = before[index]
                means[:, 0] *= chances
                stats[:, :, draw] += means.T / thinning
            stats[-1, :, draw] = means[:, -1]
            weights.append(self._weights)
            fixed.append(expansion.fixed(weights[-1], self._distances))
        by_chain = (np.stack(each, axis=1) for each in (weights, fixed))
        return ChainDraws._make([*by_chain, *stats, thinning])

    def _values(self, distances: Floats) -> Floats:
        """(2, n_chains) The exact log-density and the surrogate's."""
        exact = self.target.values(self._weights, distances)
        return np.array([exact, [chain.place.value for chain in self._chains]])
