"""The run behind ``SmoothMixture``: pilots that find the mass, then chains until they agree."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.samplers.smooth.hamiltonian import N_CHAINS, Chains
from rcgrid.samplers.smooth.normal_mixture import NormalMixture, Singles
from rcgrid.samplers.smooth.support import Support, spread_points
from rcgrid.samplers.surrogate import Likelihoods
from rcgrid.spec.design import Design
from rcgrid.tastes.convergence import Convergence, watched_quantities
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints

if TYPE_CHECKING:
    import xarray as xr

# In two dimensions, a Fibonacci number gives the most even lattice.
_POINTS = {1: 256, 2: 987, 3: 2048}
_POINTS_BEYOND = 4096
# A pilot takes this many rows, or this many people if they have more.
_PILOT_ROWS, _PILOT_PEOPLE = 20_000, 500
# Pilots end when the mean moves under one deviation, and the spread changes within these ratios. It
# may shrink more than it grows, since points that are too wide still cover the mass.
_MOST_PILOTS, _SETTLED = 8, (0.35, 1.4)
# The least spread of the points, in utility per typical difference in the column. The first pilot
# gets more, since a first step's deviations often collapse.
_LEAST_SD, _LEAST_FIRST_SD = 0.1, 0.5
# The thinning of each run in turn, until the chains agree.
_THINNING = (1, 2, 4)
# At this effective size, sampling adds 1% to the estimate's squared error.
_MOST_R_HAT, _LEAST_EFFECTIVE_SIZE = 1.05, 100
# Of the trajectories with short steps. On sound fits hardly any diverge.
_MOST_DIVERGENT = 0.02
# Iterations, and most leaps in each. Trajectories stay short while the surrogate is still rough.
_FIRST_TUNING, _PILOT_TUNING, _SECOND_TUNING = (20, 15), (30, 25), (24, 60)
_LAST_TUNING, _RETUNING = 24, 30
# Enough to show whom the surrogate serves badly; each costs a pass over the people.
_CENTRING_DRAWS = 150
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -30.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """The mean and the draws of the weights on the points, and how the sampling went."""

    points: Floats  # (n_points, n_random)
    weights: Floats  # (n_points,)
    draws: Draws
    acceptance: Floats  # (n_chains, n_draws)
    diverged: Floats  # (n_chains, n_draws) the share of the trajectories that led to each
    convergence: Convergence
    warnings: tuple[str, ...]

    def sample_stats(self) -> "xr.Dataset":
        stats = self.draws.label(self.acceptance.ravel(), [], {}, "acceptance_rate").to_dataset()
        return stats.assign(diverging=(("chain", "draw"), self.diverged > 0))


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampler:
    """Samples within (2, n_random) ``bounds``, with the (n_fixed,) coefficients frozen."""

    workspace: Workspace
    fixed: Floats
    bounds: Floats
    generator: np.random.Generator

    def run(self, mean: Floats, covariance: Floats, n_draws: int) -> Posterior:
        """Look first around this mean and covariance, and keep ``n_draws`` in each chain."""
        design = self.workspace.design
        require_memory(
            (design.layout.n_people + 4 * N_CHAINS * n_draws) * (self._size + 500),
            f"{design.layout.n_people:,} people and {n_draws:,} draws at {self._size:,} points",
            "Fit a sample of the people, keep fewer draws, or use ElasticNet, which takes the data "
            "in chunks.",
        )
        support, warnings = self._locate(mean, covariance)
        chains = self._start(design, support)
        chains.centre_on(chains.tune(*_SECOND_TUNING))
        chains.tune(_LAST_TUNING)
        for thin in _THINNING:
            visited, acceptance, diverged, on_short_steps = chains.draw(n_draws, thin)
            visited = visited.reshape(-1, self._size)
            weights = visited / visited.sum(axis=1, keepdims=True, dtype=np.float64)
            draws = Draws(kind="posterior", shape=(N_CHAINS, n_draws), weights=weights)
            estimate = WeightedPoints(
                names=design.random,
                points=support.points,
                weights=weights.mean(axis=0),
                draws=draws,
            )
            found = Convergence.of(watched_quantities(estimate, ()))
            agree = found.r_hat <= _MOST_R_HAT and found.effective_size >= _LEAST_EFFECTIVE_SIZE
            is_smooth = on_short_steps <= _MOST_DIVERGENT
            if (agree and is_smooth) or thin == _THINNING[-1]:
                break
            # A run that fell short serves as a longer warm-up for the next.
            chains.centre_on(visited[:: max(1, len(visited) // _CENTRING_DRAWS)])
            chains.tune(_RETUNING)
            if not is_smooth:
                chains.shorten_steps()
        if not is_smooth:
            warnings += (
                f"The sampler did not converge: {diverged.mean():.1%} of its trajectories "
                "diverged, so part of the posterior may be missing. Give a box of plausible "
                "values, or use DirichletMixture.",
            )
        if not agree:
            warnings += (
                f"The sampler did not converge: R-hat is {found.r_hat:.3f} for {found.r_hat_of} "
                f"and the effective sample size {found.effective_size:.0f} for "
                f"{found.effective_size_of}, where at most {_MOST_R_HAT} and at least "
                f"{_LEAST_EFFECTIVE_SIZE} are needed. Sample for longer, as with "
                f"draws={max(4 * n_draws, 200)}.",
            )
        return Posterior(
            points=support.points,
            weights=estimate.weights,
            draws=draws,
            acceptance=acceptance,
            diverged=diverged,
            convergence=found,
            warnings=warnings,
        )

    @property
    def _size(self) -> int:
        return _POINTS.get(self.bounds.shape[1], _POINTS_BEYOND)

    def _locate(self, mean: Floats, covariance: Floats) -> tuple[Support, tuple[str, ...]]:
        """Move the points, and the prior with them, until a pilot finds the mass among them."""
        design = self.workspace.design
        rows_each = design.layout.n_rows // design.layout.n_people + 1
        sample = design.sample(max(_PILOT_ROWS, _PILOT_PEOPLE * rows_each))
        support = self._place(mean, covariance, _LEAST_FIRST_SD)
        for _ in range(_MOST_PILOTS):
            visited = self._start(sample, support).tune(*_PILOT_TUNING)
            weights = visited.mean(axis=0, dtype=np.float64)
            weights /= weights.sum()
            before, mean = support, weights @ support.points
            centred = support.points - mean
            support = self._place(mean, (weights * centred.T) @ centred, _LEAST_SD)
            stretch = np.linalg.svdvals(np.linalg.solve(before.factor, support.factor))
            shift = np.abs(weights @ before.standard).max()
            if shift < 1.0 and stretch.min() > _SETTLED[0] and stretch.max() < _SETTLED[1]:
                return support, ()
        return support, (
            f"The search for the distribution did not converge: after {_MOST_PILOTS} pilot runs "
            "its mean or its spread was still moving, as when some people always choose by one "
            "column alone. Give a box of plausible values, or a narrower one.",
        )

    def _place(self, mean: Floats, covariance: Floats, least_sd: float) -> Support:
        scales = self.workspace.design.scales[: len(mean)]
        least = np.minimum(least_sd / scales, (self.bounds[1] - self.bounds[0]) / 8)
        mean = np.clip(_rounded(mean, scales), *self.bounds)
        covariance = _rounded(covariance, np.outer(scales, scales))
        # The second term keeps the matrix positive definite whatever the rounding did.
        covariance += np.diag(least**2 + 1e-6 * covariance.diagonal())
        return spread_points(mean, covariance, self.bounds, self._size)

    def _start(self, people: Design, support: Support) -> Chains:
        fixed = _rounded(self.fixed, self.workspace.design.scales[len(people.random) :])

        def block(chunk: Design) -> Singles:
            logs = self.workspace.kernel.evaluator.log_likelihoods(chunk, support.points, fixed)
            logs -= logs.max(axis=1, keepdims=True)
            scaled: Singles = np.exp(np.maximum(logs, _LOG_FLOOR).astype(np.float32))
            return scaled[chunk.layout.weights > 0]

        sampling = people.layout.weights[people.layout.weights > 0]
        likelihoods = Likelihoods(np.concatenate(list(people.map(block, self._size))).T, sampling)
        chains = Chains(NormalMixture(support), likelihoods, self.generator)
        chains.centre_on(chains.tune(*_FIRST_TUNING))
        return chains


def _rounded(values: Floats, scales: Floats) -> Floats:
    """To single precision in units of utility.

    The chains magnify the last bit of their input, which a column's units would otherwise change.
    """
    return (values * scales).astype(np.float32) / scales
