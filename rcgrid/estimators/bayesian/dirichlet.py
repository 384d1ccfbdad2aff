"""The Bayesian mixture on a grid, with a Dirichlet prior on its weights."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.estimators.base import (
    Seed,
    announce,
    fixed_prior_sd,
    read_seed,
    require_one_of,
    require_room_for_draws,
)
from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.bayesian.posterior import check_run, checked_posterior
from rcgrid.estimators.grid import placing
from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.problem import GridProblem, require_room_for_likelihoods
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.threads import single_blas
from rcgrid.results.fit import Fit
from rcgrid.samplers.exchange.dirichlet import (
    LOG_CONCENTRATION_PRIOR,
    check_concentration,
    to_log_weights,
)
from rcgrid.spec.model import Model
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints

if TYPE_CHECKING:
    import pymc as pm

    from rcgrid.bayes.sampling import Trace


@dataclass(frozen=True, kw_only=True)
class DirichletMixture(GridEstimator):
    """The posterior of the weights on the grid, under a symmetric Dirichlet prior, by PyMC.

    Only with ``fixed="sample"``, for which ``"update"`` is another word here, do its intervals
    include the uncertainty of the fixed coefficients.

    Parameters
    ----------
    concentration
        The sum of the Dirichlet's parameters; a smaller one favours fewer points. None learns it,
        under a log-normal prior with median 10 and log standard deviation 1.
    sampler
        ``"exchange"`` is ``rcgrid.bayes.MassExchange``. ``"nuts"``, by nutpie, has the same
        target and is far slower.
    draws, tune, chains
        The draws kept in each chain, those spent on tuning before them, and the number of chains.
        ``tune=None`` is 300 for mass exchange and 1,000 for NUTS.
    seed
        It settles the result, whatever the number of cores.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> fit = rc.DirichletMixture(grid=10, draws=500, chains=2).fit(model, rc.datasets.train())
    >>> fit.distribution.mean(draws=True).shape
    (2, 500, 1)
    """

    concentration: float | None = None
    sampler: str = "exchange"
    draws: int = 1000
    tune: int | None = None
    chains: int = 4
    seed: Seed = 0

    _tails: ClassVar[float] = placing.HINTED
    _samples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.concentration is not None:
            check_concentration(self.concentration)
        require_one_of("sampler", self.sampler, ("exchange", "nuts"))
        check_run(self.draws, 0 if self.tune is None else self.tune, self.chains)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def pymc_model(self, model: Model, data: ChoiceData) -> "pm.Model":
        """The ``pm.Model`` that ``fit`` samples, after any first step, to extend or sample.

        Parameters
        ----------
        model, data
            As for ``fit``.

        Returns
        -------
        pymc.Model
            It has ``weight``, with the variables of ``rcgrid.bayes.dirichlet_log_weights``; the
            observed ``choice``; a record of the grid, ``points``; and ``fixed`` if they are
            updated.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> rc.DirichletMixture(grid=20).pymc_model(model, rc.datasets.train()).observed_RVs
        [choice]
        """
        return self._build(self._prepared(model, data))

    def sample_prior(self, model: Model, data: ChoiceData) -> Fit:
        """Draws from the prior, as a fit.

        Parameters
        ----------
        model, data
            As for ``fit``. The choices serve only a first step, if there is one.

        Returns
        -------
        Fit
            Its answers with ``draws=True`` show what the prior expects of them.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> prior = rc.DirichletMixture(grid=20).sample_prior(model, rc.datasets.train())
        >>> prior.distribution.mean(draws=True).shape
        (4, 1000, 1)
        """
        self._require_room(self.least_points)
        problem, rng = self._prepared(model, data), np.random.default_rng(self.seed)
        size, n_points = self.chains * self.draws, len(problem.points)
        self._require_room(n_points)
        totals = np.full(size, self.concentration or np.nan)
        if self.concentration is None:
            totals = rng.lognormal(*LOG_CONCENTRATION_PRIOR, size)
        gamma = rng.standard_gamma(totals[:, None] / n_points + 1, (size, n_points))
        weights = np.exp(to_log_weights(np.log(gamma), rng.standard_normal(gamma.shape), totals))
        fixed = None
        if self._updates(problem):
            fixed = fixed_prior_sd(problem.design) * rng.standard_normal((size, len(problem.fixed)))
            problem = problem.with_fixed(np.zeros(len(problem.fixed)))
        mean = np.full(n_points, 1 / n_points)
        draws = Draws(kind="prior", shape=(self.chains, self.draws), weights=weights, fixed=fixed)
        return self._as_prior(problem.workspace.result(problem.points, mean, problem.fixed, draws))

    def _prepared(self, model: Model, data: ChoiceData) -> GridProblem:
        with single_blas():
            workspace = Workspace(model, data)
            super().check_size(workspace)
            problem, first = self._prepare(workspace)
        if first is not None:
            announce(first, "In the first step: ")
        return problem

    def solve(self, problem: GridProblem) -> Solution:
        self._require_room(len(problem.points))
        sample = self._sample(problem)
        values, shape = sample.values, (self.chains, self.draws)
        totals = values.get("weight_concentration", np.full(shape, self.concentration or np.nan))
        logs = to_log_weights(np.log(values["weight_gamma"]), values["weight_normal"], totals)
        weights = np.exp(logs).reshape(-1, len(problem.points))
        fixed = values["fixed"].reshape(len(weights), -1) if "fixed" in values else None
        draws = Draws(kind="posterior", shape=shape, weights=weights, fixed=fixed)

        names, mean = problem.design.random, weights.mean(axis=0)
        low, median, high = np.quantile(totals, [0.05, 0.5, 0.95])
        learned = f"{median:.3g}, learned (90% interval {low:.3g} to {high:.3g})"
        concentration = learned if self.concentration is None else f"{median:g}, given"
        solution = Solution(
            weights=mean,
            fixed=None if fixed is None else fixed.mean(axis=0),
            draws=draws,
            details={"concentration": concentration},
        )
        is_nuts = self.sampler == "nuts"
        return checked_posterior(
            solution,
            problem.workspace,
            WeightedPoints(names=names, points=problem.points, weights=mean, draws=draws),
            sampler="NUTS" if is_nuts else "mass exchange",
            stats=sample.stats | {"concentration": totals},
            advice=', or use sampler="exchange"' if is_nuts else ", or use fewer points",
            divergence_advice='Use sampler="exchange".',
        )

    def check_size(self, workspace: Workspace) -> None:
        super().check_size(workspace)
        self._require_room(self.least_points)
        require_room_for_likelihoods(workspace.design.layout.n_people, self.least_points)

    def _require_room(self, n_points: int) -> None:
        chains, draws, tune = int(self.chains), int(self.draws), int(self.tune or 0)
        require_room_for_draws(chains, draws, tune, numbers_per_draw=64)
        require_memory(
            8 * chains * (draws + tune) * n_points,
            f"{chains:,} chains of {draws + tune:,} draws of {n_points:,} weights",
            "Use fewer draws or fewer points.",
        )

    def _build(self, problem: GridProblem) -> Any:
        import pymc as pm

        from rcgrid.bayes import GridMixture, dirichlet_log_weights
        from rcgrid.bayes.kernel import log_probabilities
        from rcgrid.bayes.mixture import people_of
        from rcgrid.bayes.sampling import graph_work

        design, data = problem.design, problem.workspace.data
        coords = {
            "point": range(len(problem.points)),
            "coefficient": design.random,
            "person": people_of(data).tolist(),
            "turn": range(np.diff(design.layout.person_starts).max()),
        }
        with graph_work(), pm.Model(coords=coords, model=None) as built:
            pm.Data("points", problem.points.copy(), dims=("point", "coefficient"))
            log_weights = dirichlet_log_weights(
                "weight", len(problem.points), concentration=self.concentration, dims="point"
            )
            fixed = problem.fixed
            if self._updates(problem):
                built.add_coord("term", design.fixed)
                fixed = pm.Normal("fixed", 0.0, fixed_prior_sd(design), dims="term", initval=fixed)
            kernel = log_probabilities(problem.workspace.kernel, design, problem.points, fixed)
            effect, dims = DesignEffects.of(problem.workspace).overall, ("person", "turn")
            GridMixture("choice", log_weights, kernel, data, design_effect=effect, dims=dims)
        return built

    def _sample(self, problem: GridProblem) -> "Trace":
        from rcgrid.bayes import sampling
        from rcgrid.bayes.step import JointExchange, PreparedExchange
        from rcgrid.samplers.joint import JointPosterior
        from rcgrid.samplers.surrogate import Likelihoods

        built = self._build(problem)
        design = problem.design.tempered(DesignEffects.of(problem.workspace).overall)
        rng = np.random.default_rng(self.seed)
        settings: dict[str, Any] = {"draws": self.draws, "chains": self.chains, "rng": rng}
        if self.sampler == "nuts":
            tune = 1000 if self.tune is None else self.tune
            return sampling.sample_with_nutpie(built, tune=tune, **settings)

        likelihoods = Likelihoods.from_logs(problem.log_likelihoods(), design.layout.weights)
        given: dict[str, Any] = {"likelihoods": likelihoods, "concentration": self.concentration}
        step: PreparedExchange
        if self._updates(problem):
            kernel, prior_sd = problem.workspace.kernel.evaluator, fixed_prior_sd(design)
            joint = JointPosterior(kernel, design, problem.points, prior_sd, problem.fixed)
            step = JointExchange(joint, problem.fixed, model=built, **given)
        else:
            step = PreparedExchange(problem.points, model=built, **given)
        tune = step.default_tune_steps if self.tune is None else self.tune
        return sampling.sample_with_step(built, partial(copy.copy, step), tune=tune, **settings)
