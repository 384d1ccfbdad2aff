"""The multinomial logit and the parametric mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.asymptotics import Asymptotics
from rcgrid.estimators.base import Estimator, Seed, read_seed, require_room_for_nodes
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.identification import identification_warnings
from rcgrid.estimators.parametric.integration import check_rule
from rcgrid.estimators.parametric.search import Likelihood, Search, Searcher
from rcgrid.estimators.plain_fit import plain_start, separation_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_at_most
from rcgrid.numerics.optimise.bfgs import Optimum, certify, climb
from rcgrid.numerics.transforms import check_shapes
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number

# In utility, per typical difference in the column.
_NO_EFFECT = 1e-4
# The step of the differences in the delta method, for parameters of order 1.
_DIFFERENCE = 1e-6
# Each is a whole search.
_MOST_STARTS = 1000


def parametric_fit(
    workspace: Workspace,
    found: Search,
    seed: int,
) -> Fit:
    family, optimum = found.family, found.optimum
    layout, vector = workspace.design.layout, optimum.parameters
    errors = Asymptotics.of(optimum, layout, ties_cases=len(family.free[0]) > 0)
    # A spread is the size of its entry, so a difference across 0 would cancel its slope.
    at = family.with_spreads_of_at_least(vector, 100 * _DIFFERENCE)
    steps = _DIFFERENCE * np.eye(len(vector))
    slopes = np.array([family.reported(at + s) - family.reported(at - s) for s in steps])
    slopes /= 2 * _DIFFERENCE
    parameters = errors.table(family.names, family.reported(vector), slopes)
    own = open_questions(workspace, found) or _failures(optimum)
    failures = (*own, *found.failures)
    # On the boundary the delta method gives an error of 0, however little is known.
    extreme = [name for name in family.correlations if abs(parameters.estimate[name]) > 0.9999]
    parameters.loc[extreme, ["std_error", "robust_std_error"]] = np.nan
    doubts = found.doubts + tuple(
        f"{name} is at its limit of {parameters.estimate[name]:.0f}, so it has no standard error. "
        "Usually one of the two hardly varies over people: make it fixed, or drop correlated=True."
        for name in extreme
    )

    draws = errors.draws(seed, matched=False)
    if draws is not None and np.isfinite(slopes).all():
        draws = family.with_normal_spreads(vector, draws, slopes)
    return workspace.result_of(
        family.tastes(vector, None if draws is None else draws[None], "asymptotic"),
        log_likelihood=found.log_likelihood,
        converged=not failures,
        warnings=(*failures, *doubts, *errors.warnings),
        diagnostics=replace(found.diagnostics, covariance=errors.kind),
        details=found.details,
        parameters=parameters,
        _covariances=errors.covariances(slopes),
    )


def _collapses(family: Family, vector: Floats) -> tuple[str, ...]:
    """A warning for each lognormal coefficient that has run off towards 0."""
    effects = (
        np.abs(family.fitted_nodes[1] @ family.points(vector)) * family.scales[: len(family.signs)]
    )
    return tuple(
        f"The {shape} coefficient {name!r} collapsed to 0, so the data favour the other sign. Use "
        f'"{"lognormal" if sign < 0 else "negative_lognormal"}" or "normal" for it.'
        for name, shape, sign, effect in zip(
            family.random, family.shapes, family.signs, effects, strict=True
        )
        if sign and effect < _NO_EFFECT
    )


def open_questions(workspace: Workspace, found: Search) -> tuple[str, ...]:
    """Why the likelihood has no single maximum, if it has none."""
    return (
        _collapses(found.family, found.optimum.parameters)
        or separation_warnings(
            workspace, "the likelihood has no maximum and the size of the coefficient means nothing"
        )
        or identification_warnings(workspace, found.family, found.rough, found.optimum)
    )


def _failures(optimum: Optimum) -> tuple[str, ...]:
    if optimum.converged:
        return ()
    cause = "the log-likelihood was still rising"
    if np.isnan(optimum.covariance).any():
        cause = "the log-likelihood is flat or curves upward there, so there are no standard errors"
    return (
        f"The optimiser did not converge: {cause}. Raise max_iterations, or if the data may not "
        "support this many parameters, make fewer coefficients random or correlated.",
    )


@dataclass(frozen=True, kw_only=True)
class NormalMixedLogit(Estimator):
    """The mixed logit with normal coefficients, or others of a set shape.

    It maximises the simulated likelihood. The *nodes* over which it integrates are what other
    programs call draws.

    Parameters
    ----------
    correlated
        Whether the normal and lognormal coefficients may be correlated.
    distributions
        Shapes other than ``"normal"``, by coefficient: ``"lognormal"``, ``"negative_lognormal"``,
        ``"uniform"`` or ``"triangular"``. A random ``"scale"`` is lognormal by default.
    rule
        How to integrate. ``"adapted"`` places each person's nodes where their own choices point.
        ``"halton"`` follows mlogit, and like ``"sobol"`` draws each person's nodes from the
        population. ``"quadrature"`` shares them: evenly spaced in one or two dimensions. ``"auto"``
        takes the best of these for the data, and unless ``nodes`` is given adds nodes until more
        of them leave the log-likelihood unchanged.
    nodes
        The number of nodes for each person. They are used as given, and the fit warns if a finer
        rule gives another log-likelihood.
    starts
        The number of points to search from. By default it is one, the plain logit; in
        willingness-to-pay space five, of which the first is the fit in preference space.
    max_iterations
        The most steps that the optimiser may take.
    seed
        For the Sobol nodes, any further starts and the asymptotic draws.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.NormalMixedLogit().fit(model, rc.datasets.mode_canada())
    >>> fit.distribution.mean().round(3).to_dict(), fit.distribution.sd().round(3).to_dict()
    ({'time': -0.026}, {'time': 0.016})
    """

    correlated: bool = False
    distributions: Mapping[str, str] | None = None
    rule: str = "auto"
    nodes: int | None = None
    starts: int | None = None
    max_iterations: int = 500
    seed: Seed = 0

    def __post_init__(self) -> None:
        check_shapes(self.distributions)
        check_rule(self.rule, self.nodes)
        if self.starts is not None:
            require_at_most(
                whole_number("starts", self.starts, 1),
                _MOST_STARTS,
                f"{self.starts:,} starts",
                "Use fewer.",
            )
        whole_number("max_iterations", self.max_iterations, 1)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_nodes(int(self.nodes or 0), len(workspace.design.random))

    def estimate(self, workspace: Workspace) -> Fit:
        return parametric_fit(workspace, self._search(workspace), read_seed(self.seed))

    def _family(self, workspace: Workspace) -> Family:
        if not workspace.design.random:
            raise SpecificationError(
                "A mixed logit needs a random coefficient, and the model has none. List one in "
                "Model(random=[...]), or use MultinomialLogit."
            )
        return Family.of(workspace, self.distributions, self.correlated)

    def _search(self, workspace: Workspace) -> Search:
        searcher = Searcher(
            workspace,
            self._family(workspace),
            self.max_iterations,
            read_seed(self.seed),
            self.starts,
        )
        return searcher.run(self.rule, self.nodes)


@dataclass(frozen=True, kw_only=True)
class MultinomialLogit(Estimator):
    """The plain logit by maximum likelihood, or the same for the model's own kernel.

    Everyone has the same tastes, so the distribution of any random coefficients is one point.

    Parameters
    ----------
    max_iterations
        The most steps that the optimiser may take.
    seed
        For the asymptotic draws.

    Examples
    --------
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), rc.datasets.mode_canada())
    >>> fit.fixed.round(3).to_dict()
    {'time': -0.016, 'cost': -0.02}
    """

    max_iterations: int = 500
    seed: Seed = 0

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations, 1)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def estimate(self, workspace: Workspace) -> Fit:
        design = workspace.design
        family = Family.of(workspace, dict.fromkeys(design.random, "point"), correlated=False)
        nodes = np.zeros((1, len(design.random), 1)), np.ones(1)
        by_person = partial(family.on_nodes, design, workspace.kernel.evaluator, *nodes)
        objective = Likelihood(by_person, design.layout)
        start = family.start(plain_start(workspace).coefficients)
        top = climb(objective, start, self.max_iterations, frequencies=design.layout.frequencies)
        optimum = certify(objective, top[0])
        found = Search(
            family=family,
            by_person=by_person,
            rough=objective,
            optimum=optimum,
            log_likelihood=optimum.value,
        )
        return parametric_fit(workspace, found, read_seed(self.seed))
