"""A Bayesian mixture of normals that learns how smooth the distribution is.

Pilot runs find the mass, and then the chains run until they agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import (
    Estimator,
    Seed,
    fixed_prior_sd,
    read_seed,
    require_room_for_draws,
)
from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.bayesian.posterior import (
    ExtendableRun,
    checked_posterior,
    sample_until_converged,
)
from rcgrid.estimators.first_step import TwoStepEstimator, moments_of, with_first_step
from rcgrid.estimators.grid import grid_bounds
from rcgrid.estimators.grid.grid_bounds import Limits
from rcgrid.estimators.grid.grid_warnings import thin_warnings
from rcgrid.estimators.grid.likelihood import GridLikelihood
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.parametric.identification import spread_warnings
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats, Singles
from rcgrid.numerics.memory import require_memory
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.samplers.joint import JointPosterior
from rcgrid.samplers.smooth.hamiltonian import N_CHAINS, HmcChains
from rcgrid.samplers.smooth.support import Support, spread_points
from rcgrid.samplers.smooth.target import Target
from rcgrid.samplers.smooth.trajectory import NormalMixture
from rcgrid.samplers.surrogate import Likelihoods
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Ranges, read_ranges, whole_number
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.convergence import LEAST_EFFECTIVE_SIZE, Convergence
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints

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
class SmoothSampler:
    """Samples within (2, n_random) ``bounds``. Fixed coefficients start or stay at ``fixed``."""

    design: Design
    kernel: Evaluator
    fixed: Floats
    samples_fixed: bool
    bounds: Floats
    generator: np.random.Generator

    def tuned(self, support: Support) -> HmcChains:
        """HmcChains on all the data, ready to draw from."""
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

    @property
    def _size(self) -> int:
        return _POINTS.get(self.bounds.shape[1], _POINTS_BEYOND)

    def locate(self, mean: Floats, covariance: Floats, n_draws: int) -> tuple[Support, list[str]]:
        """Move the points, and the prior with them, until a pilot finds the mass among them.

        The search starts at this mean and covariance. It gives a warning if it does not settle.
        """
        design = self.design
        require_memory(
            (design.layout.n_people + 4 * N_CHAINS * n_draws) * (self._size + 500),
            f"{design.layout.n_people:,} people and {n_draws:,} draws at {self._size:,} points",
            "Fit a sample of the people, keep fewer draws, or use ElasticNet, which takes the data "
            "in chunks.",
        )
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
                return support, []
        return support, [
            f"The search for the distribution did not converge: after {_MOST_PILOTS} pilot runs "
            "its mean or its spread was still moving, as when some people always choose by one "
            "column alone. Give a box of plausible values, or a narrower one."
        ]

    def _place(self, mean: Floats, covariance: Floats, least_sd: float) -> Support:
        scales = self.design.scales[: len(mean)]
        least = np.minimum(least_sd / scales, (self.bounds[1] - self.bounds[0]) / 8)
        mean = np.clip(_rounded(mean, scales), *self.bounds)
        covariance = _rounded(covariance, np.outer(scales, scales))
        # The second term keeps the matrix positive definite whatever the rounding did.
        covariance += np.diag(least**2 + 1e-6 * covariance.diagonal())
        furthest = np.minimum(_DECISIVE_UTILITY / scales, np.abs(self.bounds - mean).max(axis=0))
        return spread_points(mean, covariance, self.bounds, self._size, furthest)

    def _start(self, people: Design, support: Support, samples_fixed: bool) -> HmcChains:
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
        chains = HmcChains(NormalMixture(support), target, self.generator)
        target.centre_on(chains.tune(*_FIRST_TUNING))
        return chains


class HmcRun(ExtendableRun):
    """Tuned chains on these points, and their ``draws``: ``n_draws`` in each."""

    def __init__(self, sampler: SmoothSampler, support: Support, n_draws: int) -> None:
        self._sampler, self._points, self._chains = sampler, support.points, sampler.tuned(support)
        self.draws = self._chains.draw(n_draws, _FIRST_THINNING)

    def tastes(self) -> WeightedPoints:
        sampler, shape = self._sampler, self.draws.weights.shape[:2]
        weights = self.draws.weights.reshape(-1, len(self._points)).astype(np.float64)
        weights /= weights.sum(axis=1, keepdims=True)
        fixed = self.draws.fixed.reshape(len(weights), -1) if sampler.samples_fixed else None
        return WeightedPoints(
            names=sampler.design.random,
            points=self._points,
            weights=weights.mean(axis=0),
            fixed=sampler.fixed if fixed is None else fixed.mean(axis=0),
            draws=Draws(kind="posterior", shape=shape, weights=weights, fixed=fixed),
        )

    def is_at_limit(self) -> bool:
        thinning = self.draws.thinning
        return thinning >= _MOST_THINNING or self._chains.cost * thinning > _MOST_WORK

    def lengthen(self, convergence: Convergence) -> None:
        """A run that came close is doubled. One that did not is the warm-up of a longer one."""
        chains, draws, (_, n_draws, n_points) = self._chains, self.draws, self.draws.weights.shape
        if convergence.effective_size > LEAST_EFFECTIVE_SIZE / 3 and not self.divergence_warnings():
            later = chains.draw(n_draws - n_draws // 2, 2 * draws.thinning)
            self.draws = draws.halved_then(later)
            return
        if draws.acceptance.mean(axis=1).min() < _STUCK:
            chains.target.damp()
        visited = draws.weights.reshape(-1, n_points)
        chains.target.centre_on(visited[:: max(1, len(visited) // _CENTRING_DRAWS)])
        if self.divergence_warnings():
            chains.shorten_steps()
        self.draws = chains.draw(n_draws, 3 * draws.thinning)

    def divergence_warnings(self) -> tuple[str, ...]:
        stuck, short = self.draws.stuck.sum(), self.draws.short.sum()
        if stuck <= _MOST_DIVERGENT * short:
            return ()
        return (
            f"The sampler did not converge: even with short steps, {stuck / short:.1%} of its "
            "trajectories diverged, so part of the posterior may be missing. Give a box of "
            "plausible values, or use DirichletMixture.",
        )


def _rounded(values: Floats, scales: Floats) -> Floats:
    """To single precision in units of utility.

    The chains magnify the last bit of their input, which a column's units would otherwise change.
    """
    return (values * scales).astype(np.float32) / scales


@dataclass(frozen=True, kw_only=True)
class SmoothMixture(TwoStepEstimator):
    """The posterior of a mixture of normals whose smoothness is learned from the data.

    The prior spans a single normal, skewed and heavy-tailed shapes, and tight clusters, so there
    is nothing to tune. The mixture is evaluated on points that are placed where a pilot run
    finds the mass. The estimate is the posterior mean, and the draws are posterior draws.

    Parameters
    ----------
    box
        The range of every random coefficient, as for a grid: ``{"time": (-0.06, 0.03)}``. No
        weight falls outside it. With None the first step shows where to look.
    fixed
        ``"sample"`` samples the fixed coefficients with the rest, so that every interval includes
        their error. ``"two_step"`` freezes them at the first step's, and ``"update"`` at those of
        ``GridLikelihood(fixed="update")``, which assume no shape. A mapping gives known values.
    first_step
        An estimator or an earlier fit. It is not run when there is a box and no fixed
        coefficient is unknown.
    limits
        In place of a box, the least and greatest value of some coefficients, either of which may
        be None: ``{"cost": (None, 0)}``.
    draws
        The draws kept in each of four chains. The chains run for as long as it takes these to
        have an R-hat of at most 1.01 and an effective size of 400, and are thinned.
    seed
        It settles the result, whatever the number of cores.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> fit = rc.SmoothMixture().fit(model, rc.datasets.train().query("person <= 60"))
    >>> fit.distribution.mean(draws=True).shape
    (4, 200, 1)
    """

    box: Ranges | None = None
    fixed: str | Mapping[str, float] = "sample"
    first_step: Estimator | Fit = field(default_factory=NormalMixedLogit)
    limits: Limits | None = None
    draws: int = 200
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.box is not None:
            read_ranges(self.box)
            if self.limits is not None:
                raise SpecificationError(
                    "A box limits every coefficient already. Pass box or limits, not both."
                )
        whole_number("draws", self.draws, 8)
        super().__post_init__()
        object.__setattr__(self, "seed", read_seed(self.seed))

    @property
    def _limits(self) -> Limits | None:
        return self.limits if self.box is None else self.box

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_draws(N_CHAINS, int(self.draws), 0, numbers_per_draw=2000)

    def estimate(self, workspace: Workspace) -> Fit:
        design = workspace.design
        names = list(design.random)
        bounds = self._bounds(workspace, names)
        fixed, first = self._fixed(workspace)
        relied_on = first
        if self.box is None:
            first = first or self._fit_first_step(workspace)
            # One that only tells the pilots where to start may be rough, but not infinite.
            if plain_start(workspace).separating.any():
                relied_on = first
            mean, covariance = moments_of(first, names)
        else:
            mean, covariance = bounds.mean(axis=0), np.diag((bounds[1] - bounds[0]) ** 2 / 12)
        sampler = SmoothSampler(
            design=design.tempered(DesignEffects.of(workspace).overall),
            kernel=workspace.kernel.evaluator,
            fixed=fixed,
            samples_fixed=self.fixed == "sample" and len(fixed) > 0,
            bounds=bounds,
            generator=np.random.default_rng(self.seed),
        )
        support, unsettled = sampler.locate(mean, covariance, self.draws)
        run = HmcRun(sampler, support, self.draws)
        tastes, convergence = sample_until_converged(run, N_CHAINS * self.draws, design.fixed)
        failures = (*unsettled, *run.divergence_warnings())
        failures += () if relied_on else spread_warnings(workspace)
        problem = GridProblem(workspace, tastes.points, tastes.fixed)
        remedy = "Use HierarchicalBayes or NormalMixedLogit, which need no points."
        warnings = [*failures, *thin_warnings(problem, remedy)]
        if relied_on is not None:
            warnings += self._first_step_warnings(workspace, relied_on)
        # Here "update" freezes them too, at a better first step's.
        fixed_by = "two_step" if self.fixed == "update" else self.fixed
        if self.box is not None:
            warnings += _edge_warnings(names, tastes.points, tastes.weights, bounds)
        diagnostics = FitDiagnostics(divergent_share=float(run.draws.diverged.mean()))
        fit = workspace.result_of(
            tastes,
            log_likelihood=problem.log_likelihood(tastes.weights),
            converged=not failures and (relied_on is None or relied_on.converged),
            warnings=tuple(warnings),
            diagnostics=with_first_step(diagnostics, workspace, first),
            details=self._fixed_details(workspace, fixed_by),
        )
        name = "Hamiltonian Monte Carlo"
        stats = {"acceptance_rate": run.draws.acceptance, "diverging": run.draws.diverged > 0}
        return checked_posterior(
            fit, workspace, tastes, convergence, sampler=name, stats=stats, has_tune=False
        )

    def _bounds(self, workspace: Workspace, names: list[str]) -> Floats:
        """(2, n_random) The least and greatest value of each coefficient, which may be infinite."""
        self._require_random(workspace)
        if self.box is not None and set(self.box) != set(names):
            raise SpecificationError(
                f"The box names {list(self.box)}, but the model's random coefficients are {names}. "
                "Give a range for each, or use limits to bound only some."
            )
        return grid_bounds.read_limits(workspace.limits(self._limits), names)

    def _fixed(self, workspace: Workspace) -> tuple[Floats, Fit | None]:
        """The fixed coefficients, and the fit that gave them if one was needed."""
        names = workspace.design.fixed
        if (known := self._known_fixed(names)) is not None:
            return known, None
        if self.fixed == "update":
            updated = GridLikelihood(
                fixed="update", first_step=self.first_step, limits=self._limits
            )
            first = workspace.fit(updated)
        else:
            first = self._fit_first_step(workspace)
        return first.fixed[list(names)].to_numpy(copy=True), first


def _edge_warnings(names: list[str], points: Floats, weights: Floats, box: Floats) -> list[str]:
    """A warning for each side of the box whose outermost twentieth holds much of the weight."""
    held = grid_bounds.edge_weights(points, weights, box)
    return [
        f"{held[side, k]:.0%} of the weight lies at the {grid_bounds.SIDES[side]} edge of the box "
        f"for {names[k]!r} ({box[side, k]:.4g}), so tastes may reach beyond it. Widen the box, or "
        "if that edge is a limit that you mean, pass it in limits."
        for side, k in np.argwhere(held > grid_bounds.PILED_UP)
    ]
