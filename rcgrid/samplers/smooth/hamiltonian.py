"""Hamiltonian Monte Carlo for a mixture of normals, with all chains in one array.

Trajectories follow the surrogate likelihood, and their ends are accepted on the exact one, so the
chains target the exact posterior while reading the data once a trajectory.
"""

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.smooth.normal_mixture import NormalMixture, Singles
from rcgrid.samplers.smooth.packed import Packed, exact_values, improved, surrogate_around
from rcgrid.samplers.surrogate import Likelihoods

# Enough for R-hat. They share each matrix product, so cost little more than one.
N_CHAINS = 4
# A quarter turn under the standard normal prior, which makes what the data leave free independent.
_LENGTH = 1.5
# Bounds the cost of a trajectory when the step is tiny.
_MOST_LEAPS = 300
# Above the optimum of 0.65, since the exact likelihood then refuses some more.
_ACCEPTANCE = 0.75
# A trajectory has diverged if it loses this much log-density, as in Stan and PyMC.
_DIVERGENT = 1000.0
# A step is short if it is under this share of the tuned one, as a third of them are.
_SHORT = 0.7
# The stiffness varies from place to place, and a short step now and then frees a chain.
_JITTER = (0.3, 1.5)
# Chains start a little inside the prior, under a surrogate centred roughly on the data.
_FIRST_SPREAD, _FIRST_EM_STEPS = 0.7, 20


class Chains:
    """Chains that start apart, and are tuned and drawn from any number of times."""

    def __init__(
        self, mixture: NormalMixture, likelihoods: Likelihoods, generator: np.random.Generator
    ) -> None:
        self._mixture, self._likelihoods, self._generator = mixture, likelihoods, generator
        self._vectors = _FIRST_SPREAD * generator.standard_normal((N_CHAINS, mixture.size))
        self._step = 0.5 / np.sqrt(1.0 + likelihoods.sampling_weights.sum())
        broad = mixture.weights(self._vectors)[0].mean(axis=0)
        self.centre_on(improved(likelihoods, broad, _FIRST_EM_STEPS)[None])

    def tune(self, iterations: int, most_leaps: int = _MOST_LEAPS) -> Singles:
        """Adapt the step, on the surrogate alone; the later half of the weights visited."""
        visited, steps = [], []
        for iteration in range(iterations):
            vectors, _, change = self._propose(most_leaps)
            chances = np.exp(np.minimum(change, 0.0))
            accepted = self._generator.random(N_CHAINS) < chances
            self._vectors[accepted] = vectors[accepted]
            # A chain in a stiff corner must be able to move too, so the worst counts for more.
            shortfall = _ACCEPTANCE - 0.8 * chances.mean() - 0.2 * chances.min()
            self._step *= np.exp(-2.0 * shortfall / np.sqrt(iteration + 4))
            self._step = min(self._step, _LENGTH / 4)
            visited.append(self._mixture.weights(self._vectors)[0])
            steps.append(self._step)
        self._step = np.exp(np.log(steps[iterations // 2 :]).mean())
        return np.concatenate(visited[iterations // 2 :])

    def shorten_steps(self) -> None:
        self._step /= 2

    def centre_on(self, draws: Singles) -> None:
        """Rebuild the surrogate around these (n_draws, n_points) weights."""
        self._surrogate = Packed.of(surrogate_around(self._likelihoods, draws))

    def draw(self, count: int, thin: int = 1) -> tuple[Singles, Floats, Floats, float]:
        """Weights (n_chains, count, n_points), and how the trajectories to each went.

        That is their mean chance of acceptance, and the share of them that diverged. Last comes
        that share among all those with short steps. A long step often diverges and does no harm,
        but where a short one does, the chains cannot go.
        """
        current = self._mixture.weights(self._vectors)[0]
        error = self._error(current)
        draws = np.empty((N_CHAINS, count, current.shape[1]), dtype=np.float32)
        acceptance, diverged = np.zeros((2, N_CHAINS, count))
        short = []
        for draw in np.arange(count).repeat(thin):
            vectors, weights, change = self._propose(_MOST_LEAPS)
            new_error = self._error(weights)
            chances = np.exp(np.minimum(change + new_error - error, 0.0))
            accepted = self._generator.random(N_CHAINS) < chances
            self._vectors[accepted], current[accepted] = vectors[accepted], weights[accepted]
            error[accepted] = new_error[accepted]
            draws[:, draw] = current
            acceptance[:, draw] += chances / thin
            diverged[:, draw] += (change < -_DIVERGENT) / thin
            short += list(change[self._stretch[:, 0] < _SHORT] < -_DIVERGENT)
        return draws, acceptance, diverged, float(np.mean(short or [0.0]))

    def _error(self, weights: Singles) -> Floats:
        return exact_values(self._likelihoods, weights) - self._surrogate.value(weights)

    def _force(self, vectors: Floats) -> tuple[Singles, Floats]:
        """The weights, and the gradient of the log-posterior under the surrogate."""
        weights, pull_back = self._mixture.weights(vectors)
        return weights, pull_back(self._surrogate.gradient(weights)) - vectors

    def _propose(self, most_leaps: int) -> tuple[Floats, Singles, Floats]:
        """The end of a trajectory, its weights, and the log of its acceptance ratio."""
        leaps = min(round(_LENGTH / self._step), most_leaps)
        self._stretch = self._generator.uniform(*_JITTER, (N_CHAINS, 1))
        steps = self._step * self._stretch
        vectors = self._vectors.copy()
        momenta = self._generator.standard_normal(vectors.shape)

        def height(weights: Singles) -> Floats:
            squares: Floats = (vectors**2 + momenta**2).sum(axis=1)
            return self._surrogate.value(weights) - 0.5 * squares

        # A trajectory that diverges overflows, and is then rejected.
        with np.errstate(all="ignore"):
            first, force = self._force(vectors)
            start = height(first)
            momenta += 0.5 * steps * force
            for leap in range(leaps, 0, -1):
                vectors += steps * momenta
                weights, force = self._force(vectors)
                momenta += steps * force if leap > 1 else 0.5 * steps * force
            change = height(weights) - start
        failed = ~np.isfinite(change)
        weights[failed], change[failed] = first[failed], -np.inf
        return vectors, weights, change
