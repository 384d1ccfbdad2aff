"""The parametric mixed logit in PyMC, with each person's coefficients integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.estimators.base import (
    PRIOR_EFFECT,
    Seed,
    read_seed,
    require_one_of,
    require_room_for_draws,
)
from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.bayesian.posterior import check_run, checked_posterior
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.integration import Rule
from rcgrid.estimators.parametric.normal import NormalMixedLogit, open_questions
from rcgrid.estimators.parametric.search import ByPerson, Search
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.mixing import log_mixture
from rcgrid.numerics.optimise.bfgs import climb, observed_information
from rcgrid.numerics.threads import single_blas
from rcgrid.results.fit import Fit
from rcgrid.samplers import independence
from rcgrid.spec.design import Design
from rcgrid.spec.model import Model
from rcgrid.tastes.convergence import Convergence, watched_quantities
from rcgrid.tastes.draws import DrawKind

if TYPE_CHECKING:
    from rcgrid.bayes.sampling import Trace

# Prior standard deviations: of a spread, and for a lognormal coefficient of the mean and the spread
# of its log.
_PRIOR_SPREAD, _PRIOR_LOG_MEAN, _PRIOR_LOG_SPREAD = 5.0, 2.5, 1.0
_DIFFERENCE = 1e-5


def prior_sd(family: Family) -> Floats:
    """(n_parameters,) The standard deviations of independent normal priors around 0."""
    is_logged, rows = family.transforms.is_logged, family.free[0]
    # A row of the factor shares its coefficient's prior variance among its entries.
    spreads = np.where(is_logged, _PRIOR_LOG_SPREAD, _PRIOR_SPREAD) / np.sqrt(np.bincount(rows))
    means = np.where(is_logged, _PRIOR_LOG_MEAN, PRIOR_EFFECT)
    return np.concatenate([np.full(len(family.fixed), PRIOR_EFFECT), means, spreads[rows]])


class _NormalPosterior:
    """The priors times the likelihood, on the nodes that the search settled on with this seed."""

    def __init__(self, workspace: Workspace, found: Search, seed: Seed) -> None:
        self.found, self._workspace, self._sd = found, workspace, prior_sd(found.family)
        self._weights = workspace.design.layout.weights / DesignEffects.of(workspace).overall
        self._values: Callable[[Floats], Floats] = lambda vector: found.by_person(vector)[0]
        if found.diagnostics.rule == "quadrature":
            rule = Rule("quadrature", found.diagnostics.nodes or 0)
            self._values = partial(
                self._on_shared_nodes, *rule.nodes(found.family, 1, read_seed(seed))
            )

    def _on_shared_nodes(self, nodes: Floats, weights: Floats, vector: Floats) -> Floats:
        """Each person's log-likelihood, in under half the time that it takes with its gradient."""
        family, kernel = self.found.family, self._workspace.kernel.evaluator
        design, mixing, fixed = family.mixing(self._workspace.design, nodes, weights, vector)
        if not mixing.is_shared:
            return self.found.by_person(vector)[0]
        points = family.transforms.values(mixing.mean[:, None] + mixing.factor @ nodes[0]).T

        def of_chunk(chunk: Design) -> Floats:
            return log_mixture(kernel.log_likelihoods(chunk, points, fixed), weights)

        return np.concatenate(list(design.map(of_chunk, len(weights))))

    def by_person(self, vector: Floats) -> tuple[Floats, Floats]:
        """Each person's weighted log-likelihood, and its gradient."""
        values, gradients = self.found.by_person(vector)
        return self._weights * values, self._weights[:, None] * gradients

    def log_density(self, vector: Floats) -> float:
        return float(self._weights @ self._values(vector) - 0.5 * np.sum((vector / self._sd) ** 2))

    def with_gradient(self, vector: Floats) -> tuple[float, Floats]:
        value, scores = self._with_scores(vector)
        return value, scores.sum(axis=0)

    def _with_scores(self, vector: Floats) -> tuple[float, Floats]:
        values, scores = self.by_person(vector)
        prior = -0.5 * np.sum((vector / self._sd) ** 2)
        return float(values.sum() + prior), np.vstack([scores, -vector / self._sd**2])

    def signs(self, vector: Floats) -> Floats:
        """Those of the factor's diagonal, and 0 elsewhere. Any other signs mirror these."""
        return np.asarray(np.where(vector < 0, -1.0, 1.0) * self.found.family.is_spread)

    def laplace(self) -> tuple[Floats, Floats]:
        """The mode, and a root of a covariance that roughly matches the spread."""
        counts = self._workspace.design.layout.frequencies
        start = np.clip(self.found.optimum.parameters, -3 * self._sd, 3 * self._sd)
        frequencies = None if counts is None else np.append(counts, 1.0)
        mode, top = climb(self._with_scores, start, 200, frequencies=frequencies)
        information = observed_information(
            self._with_scores,
            mode,
            self._with_scores(mode)[1],
            is_smooth=self.found.family.transforms.is_smooth,
            frequencies=frequencies,
            step=_DIFFERENCE,
        )
        values, vectors = np.linalg.eigh(information)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1 / self._sd.max() ** 2))
        # A spread near 0 is flat at the mode and steep beyond, so each axis is checked further out.
        for axis in root.T:
            while top - max(self.log_density(mode + way * axis) for way in (2, -2)) > 4:
                axis *= 0.7
        return mode, root


@dataclass(frozen=True, kw_only=True)
class BayesianNormalMixedLogit(NormalMixedLogit):
    """The posterior of the mixed logit with normal coefficients, or others of a set shape.

    A ``NormalMixedLogit`` with the same settings settles the integration rule and starts the
    sampler. The priors follow the data's scale: over its column's typical difference within a case,
    the effect on utility of a fixed coefficient or a mean is Normal(0, 10), and that of a standard
    deviation HalfNormal(5).

    Parameters
    ----------
    draws, tune, chains
        The draws kept in each chain, those spent on tuning before them, and the number of chains.
    sampler
        ``"auto"`` proposes independent draws where the posterior is close to normal, which is far
        quicker, and otherwise uses PyMC's NUTS. ``"nuts"`` always does.
    seed
        It settles the result, whatever the number of cores.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> fit = rc.BayesianNormalMixedLogit(draws=400, chains=2).fit(model, rc.datasets.train())
    >>> fit.draw_kind, fit.distribution.mean(draws=True).shape
    ('posterior', (2, 400, 1))
    """

    draws: int = 750
    tune: int = 100
    chains: int = 4
    sampler: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("sampler", self.sampler, ("auto", "nuts"))
        check_run(self.draws, self.tune, self.chains)

    def pymc_model(self, model: Model, data: ChoiceData) -> Any:
        """The ``pm.Model`` that ``fit`` samples, to extend or sample yourself.

        Parameters
        ----------
        model, data
            As for ``fit``.

        Returns
        -------
        pymc.Model
            Its free variable ``scaled`` holds the fixed coefficients, the means and the Cholesky
            factor of the covariance, times their columns' scales. The factor's signs are arbitrary,
            so read ``fixed``, ``mean`` and ``sd``. The potential ``choice`` has a term for each
            person.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> rc.BayesianNormalMixedLogit().pymc_model(model, rc.datasets.train()).free_RVs
        [scaled]
        """
        with single_blas():
            workspace = Workspace(model, data)
            super().check_size(workspace)
            found = self._search(workspace)
        by_person = _NormalPosterior(workspace, found, self.seed).by_person
        return _build(found.family, by_person, found.optimum.parameters)

    def sample_prior(self, model: Model, data: ChoiceData) -> Fit:
        """Draws from the prior, as a fit.

        Parameters
        ----------
        model, data
            As for ``fit``. The data give the columns' scales, and the choices are not used.

        Returns
        -------
        Fit
            Its answers with ``draws=True`` show what the prior expects of them.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> rc.BayesianNormalMixedLogit(draws=10).sample_prior(model, rc.datasets.train()).draw_kind
        'prior'
        """
        workspace = Workspace(model, data)
        self._require_room(workspace, tune=0)
        family = self._family(workspace)
        spread = prior_sd(family)
        noise = np.random.default_rng(self.seed).normal(size=(self.chains, self.draws, len(spread)))
        return self._as_prior(_result(workspace, family, spread * noise, "prior"))

    def check_size(self, workspace: Workspace) -> None:
        super().check_size(workspace)
        self._require_room(workspace, int(self.tune))

    def _require_room(self, workspace: Workspace, tune: int) -> None:
        n_random, n_fixed = len(workspace.design.random), len(workspace.design.fixed)
        # A draw is copied several times, and PyMC keeps some tens of statistics with it.
        numbers = 8 * (n_fixed + n_random + n_random**2) + 64
        require_room_for_draws(int(self.chains), int(self.draws), tune, numbers)

    def estimate(self, workspace: Workspace) -> Fit:
        from rcgrid.bayes.sampling import Trace

        found = self._search(workspace)
        family, rng = found.family, np.random.default_rng(self.seed)
        posterior = _NormalPosterior(workspace, found, self.seed)
        mode, root = posterior.laplace()
        settings: dict[str, Any] = {"draws": self.draws, "tune": self.tune, "chains": self.chains}
        drawn = None
        if self.sampler == "auto":
            proposal = independence.Proposal(mode, root, posterior.signs(mode))
            functions = posterior.log_density, posterior.with_gradient
            drawn = independence.sample(*functions, proposal, rng=rng.spawn(1)[0], **settings)
        if drawn is None:
            name, sample = "NUTS", _by_nuts(posterior, mode, root, rng, settings)
        else:
            name = "independence Metropolis-Hastings"
            sample = Trace({"scaled": drawn[0]}, drawn[1])
        vectors = sample.values["scaled"]
        fit = _result(workspace, family, vectors, "posterior")
        watched = watched_quantities(fit.core.tastes, family.fixed)
        reported = family.reported(np.concatenate(vectors)).T.reshape(-1, *vectors.shape[:2])
        convergence = Convergence.of(watched | dict(zip(family.names, reported, strict=True)))
        simpler = "make fewer coefficients random or correlated"
        unsettled = tuple(
            f"The prior decides what the data leave open. {cause}"
            for cause in open_questions(workspace, found)
        )
        warnings = (*found.failures, *unsettled, *found.doubts)
        fit = replace(fit, warnings=warnings, diagnostics=found.diagnostics)
        return checked_posterior(
            replace(fit, converged=not found.failures),
            workspace,
            fit.core.tastes,
            convergence,
            sampler=name,
            stats=sample.stats,
            advice=f", or {simpler}",
            divergence_advice=f"Raise tune, or {simpler}.",
        )


def _by_nuts(
    posterior: _NormalPosterior,
    mode: Floats,
    root: Floats,
    rng: np.random.Generator,
    sizes: dict[str, Any],
) -> "Trace":
    import pymc as pm
    from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

    from rcgrid.bayes.sampling import sample_with_step

    built = _build(posterior.found.family, posterior.by_person, mode)
    return sample_with_step(
        built,
        lambda: pm.NUTS(
            model=built,
            potential=QuadPotentialFull(root @ root.T),
            step_scale=1.0,
            max_treedepth=7,
            # The graph is one call of compiled code, so compiling the graph gains nothing.
            compile_kwargs={"mode": "FAST_COMPILE"},
        ),
        rng=rng,
        initial=lambda rng: {"scaled": mode + root @ rng.normal(0.0, 1.5, len(mode))},
        **sizes,
    )


def _build(family: Family, by_person: ByPerson, start: Floats) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    from rcgrid.bayes.kernel import ValuesAndSlopes
    from rcgrid.bayes.sampling import graph_work

    n_fixed, n_random = len(family.fixed), len(family.random)
    with graph_work(), pm.Model(coords={"coefficient": family.random}, model=None) as built:
        # Free signs, and not a log transform, keep the posterior round when a spread is near 0.
        scaled = pm.Normal("scaled", 0.0, prior_sd(family), initval=start)
        pm.Potential("choice", ValuesAndSlopes(by_person)(scaled)[0])
        unscaled = scaled / family.units
        if n_fixed:
            built.add_coord("term", family.fixed)
            pm.Deterministic("fixed", unscaled[:n_fixed], dims="term")
        shift = family.split(np.zeros(len(start)))[1]
        pm.Deterministic("mean", unscaled[n_fixed:][:n_random] + shift, dims="coefficient")
        in_row = (family.free[0] == np.arange(n_random)[:, None]).astype(float)
        variances = pt.sum(unscaled[n_fixed + n_random :] ** 2 * in_row, axis=1)
        pm.Deterministic("sd", pt.sqrt(variances), dims="coefficient")
    return built


def _result(workspace: Workspace, family: Family, vectors: Floats, kind: DrawKind) -> Fit:
    """The fit with these (chain, draw, parameter) vectors, and their means as its estimate."""
    vectors = family.with_positive_spreads(vectors)
    flat = vectors.reshape(-1, vectors.shape[2])
    reported, factors = family.reported(flat), family.split(flat)[2]
    # The mean of the factors would understate a spread, so spreads and correlations are averaged.
    spreads = np.linalg.norm(factors, axis=2, keepdims=True)
    correlation = np.einsum("dik,djk->ij", factors / spreads, factors / spreads) / len(flat)
    factor = spreads.mean(axis=0) * np.linalg.cholesky(correlation)
    estimate, first = flat.mean(axis=0), family.first_entry
    estimate[first:] = factor[family.free] * family.units[first:]

    return workspace.result_of(
        family.tastes(estimate, vectors, kind),
        parameters=pd.DataFrame(
            {"estimate": reported.mean(axis=0), "std_error": reported.std(axis=0)},
            index=pd.Index(family.names, name="parameter"),
        ),
    )
