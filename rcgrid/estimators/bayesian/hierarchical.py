"""The hierarchical logit whose population is a mixture of normals (Rossi; Burda and others)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, Seed, read_seed, require_room_for_draws
from rcgrid.estimators.bayesian.posterior import (
    check_run,
    checked_posterior,
    sample_until_converged,
)
from rcgrid.estimators.parametric.family import read_shapes
from rcgrid.estimators.plain_fit import separation_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.memory import require_at_most
from rcgrid.numerics.transforms import TRANSFORMS, check_shapes
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import require_choice_data

if TYPE_CHECKING:
    from rcgrid.estimators.bayesian.hierarchical_posterior import ScaledModel

# Far more than choices can tell apart. Each one slows every answer.
_MOST_COMPONENTS = 200


@dataclass(frozen=True, kw_only=True)
class HierarchicalBayes(Estimator):
    """The posterior of a logit in which each person's coefficients come from a mixture of normals.

    This is the estimator for panels with many random coefficients, such as conjoint studies and
    scanner data. It samples every person's coefficients along with the population, so it needs no
    grid, no nodes and no first step. Fixed coefficients, and the shifts of a model with traits, are
    sampled too. The priors follow the data's scale, so the units of a column do not matter.

    Parameters
    ----------
    components
        The number of normals. 1 is the usual hierarchical model, a single correlated normal. With
        None there is room for 12, and those that the data do not need empty or overlap.
        Components share the shape of their covariance, and each has its own mean and scale.
    distributions
        Sign limits, by coefficient: ``"lognormal"`` or ``"negative_lognormal"``. The mixture is
        then that of the logarithm of the coefficient's size. A random ``"scale"`` is lognormal by
        default.
    heavy_tails
        Whether each component has heavy tails of its own, to a degree that is learned. It is meant
        for few components. With many, the wider ones make heavy tails already.
    draws
        The draws kept in each chain.
    tune
        The sweeps of each chain that are spent on tuning, and discarded. A sweep updates every
        parameter and every person.
    chains
        The number of chains. They run on threads.
    thin
        The sweeps from one draw to the next. With None the chains go on, and the draws are kept
        further apart, until R-hat is at most 1.01 and the effective size at least 400, or a limit
        is reached. That needs 800 draws in all; with fewer, every sweep is kept.
    seed
        It settles the result, whatever the number of cores.

    Examples
    --------
    >>> model = rc.Model(random=["time", "change"], fixed=["price"])
    >>> fit = rc.HierarchicalBayes(components=1).fit(model, rc.datasets.train())
    >>> fit.converged, fit.distribution.mean(draws=True).shape
    (True, (4, 500, 2))
    """

    components: int | None = None
    distributions: Mapping[str, str] | None = None
    heavy_tails: bool = False
    draws: int = 500
    tune: int = 400
    chains: int = 4
    thin: int | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        check_shapes(self.distributions)
        for name, shape in (self.distributions or {}).items():
            if reason := TRANSFORMS[shape].why_no_mixture:
                raise SpecificationError(
                    f"HierarchicalBayes mixes normals, {reason}, so {name!r} cannot be "
                    f'{shape}. Limit its sign with "lognormal" or "negative_lognormal", or use '
                    "BayesianNormalMixedLogit."
                )
        if not isinstance(self.heavy_tails, bool | np.bool_):
            raise SpecificationError(
                f"heavy_tails must be True or False, not {self.heavy_tails!r}."
            )
        for name in ("components", "thin"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)
        check_run(self.draws, self.tune, self.chains)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def pymc_model(self, model: Model, data: ChoiceData) -> Any:
        """The posterior that ``fit`` samples, as a ``pm.Model`` to extend or to sample yourself.

        Parameters
        ----------
        model, data
            As for ``fit``. People must have equal weights, or a weight of 0. With
            frequencies, each copy of a person gets coefficients of their own.

        Returns
        -------
        pymc.Model
            Read ``mean``, ``sd``, ``fixed`` and ``individual``, which are in the data's units; with
            traits the first two are the average person's. The free variables are for columns
            divided by their scales. People's components are summed out, so NUTS can sample it. The
            potential ``choice`` has a term for each person.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> built = rc.HierarchicalBayes(components=1).pymc_model(model, rc.datasets.train())
        >>> "individual" in built.named_vars
        True
        """
        from rcgrid.bayes.hierarchical import build

        require_choice_data(data)
        workspace = Workspace(model, ChoiceData(data.core.one_by_one("pymc_model")))
        self.check_size(workspace)
        scaled, design = self._scaled(workspace), workspace.design
        if not np.allclose(scaled.problem.layout.weights, 1.0):
            raise SpecificationError(
                "A sampling weight multiplies a person's log-likelihood with their coefficients "
                "integrated out, which a pm.Model that samples those coefficients cannot state. "
                "Leave the weights out, or use BayesianNormalMixedLogit.pymc_model."
            )
        if scaled.problem.form is not None:
            raise SpecificationError(
                "pymc_model writes out the logit in preference space only. For nests or wtp_space "
                "use fit, or BayesianNormalMixedLogit.pymc_model."
            )
        return build(scaled.problem, scaled.prior, scaled.units, design.random, design.fixed)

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
        >>> prior = rc.HierarchicalBayes(draws=10).sample_prior(model, rc.datasets.train())
        >>> prior.distribution.mean(draws=True).shape
        (4, 10, 1)
        """
        from rcgrid.samplers.hierarchical.sampling import sample_prior

        workspace = Workspace(model, data)
        self.check_size(workspace)
        scaled, shape = self._scaled(workspace), (int(self.chains), int(self.draws))
        draws = sample_prior(scaled.problem, scaled.prior, shape, np.random.default_rng(self.seed))
        return self._as_prior(workspace.result_of(scaled.tastes(draws, "prior")))

    def check_size(self, workspace: Workspace) -> None:
        from rcgrid.samplers.hierarchical.sampling import require_room
        from rcgrid.samplers.hierarchical.state import MOST_COMPONENTS

        design, components = workspace.design, int(self.components or MOST_COMPONENTS)
        k, n_fixed, chains = len(design.random), len(design.fixed), int(self.chains)
        require_at_most(
            components, _MOST_COMPONENTS, f"{components:,} components", "Leave components out."
        )
        # A run that extends itself holds up to four times its draws, and then a copy of them.
        numbers = 8 * (k * k + components * (k + 2) + n_fixed)
        require_room_for_draws(chains, int(self.draws), 0, numbers)
        require_room_for_draws(chains, int(self.draws) * int(self.thin or 1), int(self.tune), 0)
        require_room(design.layout, k, n_fixed, chains)

    def estimate(self, workspace: Workspace) -> Fit:
        from rcgrid.estimators.bayesian.hierarchical_posterior import GibbsRun
        from rcgrid.samplers.hierarchical.sampling import GibbsChains

        scaled, n_draws, n_chains = self._scaled(workspace), int(self.draws), int(self.chains)
        streams = np.random.default_rng(self.seed).spawn(n_chains)
        chains = GibbsChains(scaled.problem, scaled.prior, streams, int(self.tune))
        chains.draw(n_draws, self.thin and int(self.thin))
        run = GibbsRun(scaled, chains)
        tastes, convergence = sample_until_converged(run, n_chains * n_draws, scaled.fixed)
        stats, length = run.stats(), f"{chains.n_sweeps:,} sweeps, after {self.tune:,} of tuning"
        details = {"run": f"{n_chains} chains of {length}"}
        if (room := scaled.prior.n_components) > 1:
            used = np.median(stats["components"])
            details["components"] = f"{used:.0f} of {room} hold 5% or more; they may overlap"
        consequence = "the prior alone limits the size of the coefficient"
        separated = separation_warnings(workspace, consequence)
        fit = workspace.result_of(tastes, warnings=separated, details=details)
        simpler = "make fewer coefficients random" if self.components == 1 else "try components=1"
        name, advice = "Gibbs with interweaving", f", or {simpler}"
        return checked_posterior(
            fit, workspace, tastes, convergence, sampler=name, stats=stats, advice=advice
        )

    def _scaled(self, workspace: Workspace) -> "ScaledModel":
        from rcgrid.estimators.bayesian.hierarchical_posterior import ScaledModel

        self._require_random(workspace)
        if not workspace.kernel.evaluator.is_compiled:
            raise SpecificationError(
                "HierarchicalBayes has the derivatives of the logit and the nested logit compiled "
                f"into its sampler, so it cannot take the kernel {workspace.kernel!r}. Leave the "
                "kernel out, or use BayesianNormalMixedLogit or SmoothMixture."
            )
        shapes = read_shapes(workspace.design, self.distributions)
        return ScaledModel.of(workspace, shapes, self.components, bool(self.heavy_tails))
