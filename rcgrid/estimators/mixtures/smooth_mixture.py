"""A Bayesian mixture of normals that learns how smooth the distribution is."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, Seed, read_seed, require_room_for_draws
from rcgrid.estimators.first_step import FirstStep, moments_of, with_first_step
from rcgrid.estimators.grid import grid_bounds
from rcgrid.estimators.grid.grid_bounds import Limits
from rcgrid.estimators.grid.grid_warnings import thin_warnings
from rcgrid.estimators.grid.likelihood import GridLikelihood
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.mixtures.smooth_posterior import Sampler
from rcgrid.estimators.parametric.design_effects import DesignEffects
from rcgrid.estimators.parametric.identification import spread_warnings
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Ranges, read_ranges, whole_number


@dataclass(frozen=True, kw_only=True)
class SmoothMixture(Estimator):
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
        object.__setattr__(self, "fixed", self._first.fixed)
        object.__setattr__(self, "first_step", self._first.source)
        object.__setattr__(self, "seed", read_seed(self.seed))

    @property
    def _first(self) -> FirstStep:
        return FirstStep.of(self.first_step, self.fixed)

    @property
    def _limits(self) -> Limits | None:
        return self.limits if self.box is None else self.box

    @property
    def rests_on_a_fit(self) -> bool:
        """:meta private:"""
        return self._first.rests_on_a_fit

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_draws(4, int(self.draws), 0, numbers_per_draw=2000)

    def estimate(self, workspace: Workspace) -> Fit:
        design = workspace.design
        names = list(design.random)
        bounds = self._bounds(workspace, names)
        fixed, first = self._fixed(workspace)
        samples_fixed = self.fixed == "sample" and len(fixed) > 0
        relied_on = first
        if self.box is None:
            first = first or self._first.fit(workspace)
            # One that only tells the pilots where to start may be rough, but not infinite.
            if plain_start(workspace).separating.any():
                relied_on = first
            mean, covariance = moments_of(first, names)
        else:
            mean, covariance = bounds.mean(axis=0), np.diag((bounds[1] - bounds[0]) ** 2 / 12)
        effects = DesignEffects.of(workspace)
        sampler = Sampler(
            design=design.tempered(effects.overall),
            kernel=workspace.kernel.evaluator,
            fixed=fixed,
            samples_fixed=samples_fixed,
            bounds=bounds,
            generator=np.random.default_rng(self.seed),
        )
        posterior = sampler.run(mean, covariance, self.draws)
        tastes = posterior.tastes
        points, weights, fixed = tastes.points, tastes.weights, tastes.fixed
        diagnostics = FitDiagnostics(
            sampler="Hamiltonian Monte Carlo",
            divergent_share=float(posterior.run.diverged.mean()),
            **posterior.convergence.figures,
        )
        failures = (*posterior.warnings, *(spread_warnings(workspace) if not relied_on else ()))
        problem = GridProblem(workspace, points, fixed)
        remedy = "Use HierarchicalBayes or NormalMixedLogit, which need no points."
        warnings = [*failures, *thin_warnings(problem, remedy), *effects.warnings]
        if relied_on is not None:
            warnings += self._first.warnings(workspace, relied_on)
        # Here "update" freezes them too, at a better first step's.
        frozen = replace(self._first, fixed="two_step") if self.fixed == "update" else self._first
        if self.box is not None:
            warnings += _edge_warnings(names, points, weights, bounds)
        return workspace.result(
            points,
            weights,
            fixed,
            tastes.draws,
            log_likelihood=problem.log_likelihood(weights),
            converged=not failures and (relied_on is None or relied_on.converged),
            warnings=tuple(warnings),
            diagnostics=with_first_step(diagnostics, workspace, first),
            details=frozen.details(workspace) | effects.details,
            sample_stats=posterior.sample_stats(),
        )

    def _bounds(self, workspace: Workspace, names: list[str]) -> Floats:
        """(2, n_random) The least and greatest value of each coefficient, which may be infinite."""
        if not names:
            raise SpecificationError(
                "SmoothMixture estimates the distribution of random coefficients, and the model "
                "has none. List one in Model(random=[...]), or use MultinomialLogit."
            )
        if self.box is not None and set(self.box) != set(names):
            raise SpecificationError(
                f"The box names {list(self.box)}, but the model's random coefficients are {names}. "
                "Give a range for each, or use limits to bound only some."
            )
        return grid_bounds.read_limits(workspace.limits(self._limits), names)

    def _fixed(self, workspace: Workspace) -> tuple[Floats, Fit | None]:
        """The fixed coefficients, and the fit that gave them if one was needed."""
        names = workspace.design.fixed
        if (known := self._first.known(names)) is not None:
            return known, None
        if self.fixed == "update":
            updated = GridLikelihood(
                fixed="update", first_step=self.first_step, limits=self._limits
            )
            first = workspace.fit(updated)
        else:
            first = self._first.fit(workspace)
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
