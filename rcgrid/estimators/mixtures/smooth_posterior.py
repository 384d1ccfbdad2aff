"""The run behind ``SmoothMixture``: pilots that find the mass, then chains until they agree."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rcgrid.estimators.base import fixed_prior_sd
from rcgrid.numerics.arrays import Floats, Singles
from rcgrid.numerics.memory import require_memory
from rcgrid.samplers.joint import JointPosterior
from rcgrid.samplers.smooth.hamiltonian import N_CHAINS, Chains, Run
from rcgrid.samplers.smooth.normal_mixture import NormalMixture
from rcgrid.samplers.smooth.support import Support, spread_points
from rcgrid.samplers.smooth.target import Target
from rcgrid.samplers.surrogate import Likelihoods
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.convergence import (
    LEAST_DRAWS_TO_PASS,
    LEAST_EFFECTIVE_SIZE,
    Convergence,
    watched_quantities,
)
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints

if TYPE_CHECKING:
    import xarray as xr

# Multiples of 64, so that the loops over them run wholly in vector registers.
_POINTS = {1: 192, 2: 896, 3: 2048}
_POINTS_BEYOND = 4096
# A pilot takes this many rows, or this many people if they have more.
_PILOT_ROWS, _PILOT_PEOPLE = 20_000, 500
# Pilots end when the mean moves under one deviation, and the spread changes within these ratios. It
# may shrink more than it grows, since points that are too wide still cover the mass.
_MOST_PILOTS, _SETTLED = 8, (0.35, 1.4)
# The least spread of the points, in utility per typical difference in the column. The first pilot
# gets more, since a first step's deviations often collapse.
_LEAST_SD, _LEAST_FIRST_SD = 0.1, 0.5
# A pilot's points count as no further out than this many deviations, beyond one for each dimension.
# A distant few would otherwise set the spread, and leave the rest on a handful of points.
_FURTHEST_SQUARED = 8.0
# A group may lie this far out, in utility per typical difference. That all but settles a choice.
_DECISIVE_UTILITY = 8.0
# Blocks between the draws of the first run, and of the longest. Runs lengthen until the chains
# agree, or until a chain's draw takes this many multiply-adds, so that a run lasts a minute or two.
_FIRST_THINNING, _MOST_THINNING, _MOST_WORK = 2, 64, 1.5e9
# Of the trajectories with short steps. On sound fits hardly any diverge.
_MOST_DIVERGENT = 0.02
# A chain that accepts under this share of its moves sits on a false peak of the surrogate.
_STUCK = 0.1
# Iterations, and most leaps in each. Trajectories stay short while the surrogate is still rough.
_FIRST_TUNING, _PILOT_TUNING, _SECOND_TUNING = (20, 15), (60, 25), (30, 60)
_LATER_TUNING, _LAST_TUNING = (80, 100), 40
# The surrogate is centred again, at most so often, until it errs by this little log-likelihood.
_MOST_CENTRINGS, _CLOSE_ENOUGH = 6, 0.5
# Enough to show whom the surrogate serves badly; each costs a pass over the people.
_CENTRING_DRAWS = 150
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -30.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """The mean and the draws of the weights and the fixed coefficients, and how sampling went."""

    tastes: WeightedPoints
    run: Run
    convergence: Convergence
    warnings: tuple[str, ...]

    def sample_stats(self) -> "xr.Dataset":
        draws, run = self.tastes.draws, self.run
        stats = draws.label(run.acceptance.ravel(), [], {}, "acceptance_rate").to_dataset()
        return stats.assign(diverging=(("chain", "draw"), run.diverged > 0))


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampler:
    """Samples within (2, n_random) ``bounds``. Fixed coefficients start or stay at ``fixed``."""

    design: Design
    kernel: Evaluator
    fixed: Floats
    samples_fixed: bool
    bounds: Floats
    generator: np.random.Generator

    def run(self, mean: Floats, covariance: Floats, n_draws: int) -> Posterior:
        """Look first around this mean and covariance, and keep ``n_draws`` in each chain."""
        design = self.design
        require_memory(
            (design.layout.n_people + 4 * N_CHAINS * n_draws) * (self._size + 500),
            f"{design.layout.n_people:,} people and {n_draws:,} draws at {self._size:,} points",
            "Fit a sample of the people, keep fewer draws, or use ElasticNet, which takes the data "
            "in chunks.",
        )
        support, warnings = self._locate(mean, covariance)
        chains = self.tuned(support)
        run = chains.draw(n_draws, _FIRST_THINNING)
        while True:
            tastes = self._tastes(support, run)
            found = Convergence.of(watched_quantities(tastes, design.fixed))
            faults = (*_divergence_warnings(run), *found.warnings(n_draws, tunes=False))
            is_spent = run.thinning >= _MOST_THINNING or chains.cost * run.thinning > _MOST_WORK
            can_pass = N_CHAINS * n_draws >= LEAST_DRAWS_TO_PASS
            if not faults or is_spent or not can_pass:
                return Posterior(
                    tastes=tastes, run=run, convergence=found, warnings=(*warnings, *faults)
                )
            run = _longer(chains, run, found)

    def tuned(self, support: Support) -> Chains:
        """Chains on all the data, ready to draw from."""
        chains = self._start(self.design, support, self.samples_fixed)
        chains.target.centre_on(chains.tune(*_SECOND_TUNING))
        for _ in range(_MOST_CENTRINGS):
            chains.target.centre_on(chains.tune(*_LATER_TUNING))
            if chains.target.misfit < _CLOSE_ENOUGH and not chains.were_lost:
                chains.tune(_LAST_TUNING)
                if not chains.were_lost:
                    return chains
        chains.tune(_LAST_TUNING)
        return chains

    def _tastes(self, support: Support, run: Run) -> WeightedPoints:
        weights = run.weights.reshape(-1, self._size).astype(np.float64)
        weights /= weights.sum(axis=1, keepdims=True)
        fixed = run.fixed.reshape(len(weights), -1) if self.samples_fixed else None
        return WeightedPoints(
            names=self.design.random,
            points=support.points,
            weights=weights.mean(axis=0),
            fixed=self.fixed if fixed is None else fixed.mean(axis=0),
            draws=Draws(
                kind="posterior", shape=run.weights.shape[:2], weights=weights, fixed=fixed
            ),
        )

    @property
    def _size(self) -> int:
        return _POINTS.get(self.bounds.shape[1], _POINTS_BEYOND)

    def _locate(self, mean: Floats, covariance: Floats) -> tuple[Support, tuple[str, ...]]:
        """Move the points, and the prior with them, until a pilot finds the mass among them."""
        design = self.design
        rows_each = design.compact.layout.n_rows // design.layout.n_people + 1
        sample = design.sample(max(_PILOT_ROWS, _PILOT_PEOPLE * rows_each))
        support = self._place(mean, covariance, _LEAST_FIRST_SD)
        for _ in range(_MOST_PILOTS):
            before, visited = support, self._start(sample, support, False).tune(*_PILOT_TUNING)
            weights = visited.mean(axis=0, dtype=np.float64)
            weights /= weights.sum()
            squares = (before.standard**2).sum(axis=1) / (len(mean) + _FURTHEST_SQUARED)
            kept = 1 / np.sqrt(np.maximum(squares, 1.0))[:, None]
            points = before.points + (kept - 1) * before.standard @ before.factor.T
            mean = weights @ points
            support = self._place(mean, (weights * (points - mean).T) @ (points - mean), _LEAST_SD)
            stretch = np.linalg.svdvals(np.linalg.solve(before.factor, support.factor))
            shift = np.abs(weights @ (kept * before.standard)).max()
            if shift < 1.0 and stretch.min() > _SETTLED[0] and stretch.max() < _SETTLED[1]:
                return support, ()
        return support, (
            f"The search for the distribution did not converge: after {_MOST_PILOTS} pilot runs "
            "its mean or its spread was still moving, as when some people always choose by one "
            "column alone. Give a box of plausible values, or a narrower one.",
        )

    def _place(self, mean: Floats, covariance: Floats, least_sd: float) -> Support:
        scales = self.design.scales[: len(mean)]
        least = np.minimum(least_sd / scales, (self.bounds[1] - self.bounds[0]) / 8)
        mean = np.clip(_rounded(mean, scales), *self.bounds)
        covariance = _rounded(covariance, np.outer(scales, scales))
        # The second term keeps the matrix positive definite whatever the rounding did.
        covariance += np.diag(least**2 + 1e-6 * covariance.diagonal())
        furthest = np.minimum(_DECISIVE_UTILITY / scales, np.abs(self.bounds - mean).max(axis=0))
        return spread_points(mean, covariance, self.bounds, self._size, furthest)

    def _start(self, people: Design, support: Support, samples_fixed: bool) -> Chains:
        design, kernel = self.design, self.kernel
        fixed = _rounded(self.fixed, design.scales[len(people.random) :])

        def likelihoods_at(fixed: Floats) -> Likelihoods:
            def block(chunk: Design) -> Singles:
                logs = kernel.log_likelihoods(chunk, support.points, fixed)
                logs -= logs.max(axis=1, keepdims=True)
                scaled: Singles = np.exp(np.maximum(logs, _LOG_FLOOR).astype(np.float32))
                return scaled[chunk.layout.weights > 0]

            sampling = people.layout.weights[people.layout.weights > 0]
            return Likelihoods(np.concatenate(list(people.map(block, self._size))).T, sampling)

        joint = None
        if samples_fixed:
            joint = JointPosterior(kernel, design, support.points, fixed_prior_sd(design), fixed)
        target = Target(likelihoods_at, fixed, joint)
        chains = Chains(NormalMixture(support), target, self.generator)
        target.centre_on(chains.tune(*_FIRST_TUNING))
        return chains


def _longer(chains: Chains, run: Run, found: Convergence) -> Run:
    """A run that came close is doubled. One that did not is the warm-up of a longer one."""
    n_draws = run.weights.shape[1]
    if found.effective_size > LEAST_EFFECTIVE_SIZE / 3 and not _divergence_warnings(run):
        return run.halved().then(chains.draw(n_draws - n_draws // 2, 2 * run.thinning))
    if run.acceptance.mean(axis=1).min() < _STUCK:
        chains.target.take_care()
    chains.target.centre_on(_spaced(run.weights.reshape(-1, run.weights.shape[2])))
    if _divergence_warnings(run):
        chains.shorten_steps()
    return chains.draw(n_draws, 3 * run.thinning)


def _divergence_warnings(run: Run) -> tuple[str, ...]:
    if run.stuck.sum() <= _MOST_DIVERGENT * run.short.sum():
        return ()
    share = run.stuck.sum() / run.short.sum()
    return (
        f"The sampler did not converge: even with short steps, {share:.1%} of its trajectories "
        "diverged, so part of the posterior may be missing. Give a box of plausible values, or use "
        "DirichletMixture.",
    )


def _spaced(draws: Singles) -> Singles:
    return draws[:: max(1, len(draws) // _CENTRING_DRAWS)]


def _rounded(values: Floats, scales: Floats) -> Floats:
    """To single precision in units of utility.

    The chains magnify the last bit of their input, which a column's units would otherwise change.
    """
    return (values * scales).astype(np.float32) / scales
