"""The multinomial logit and the parametric mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, phrase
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
from rcgrid.numerics.optimise.bfgs import Optimum, certify
from rcgrid.numerics.transforms import NORMAL, POINT, check_shapes
from rcgrid.results.fit import Fit
from rcgrid.results.parameters import CORRELATION
from rcgrid.spec.grid import whole_number

# In utility, per typical difference in the column.
_NO_EFFECT = 1e-4
# The step of the differences in the delta method, for parameters of order 1.
_DIFFERENCE = 1e-6
# Each is a whole search.
_MOST_STARTS = 1000


def parametric_fit(workspace: Workspace, found: Search, seed: int) -> Fit:
    family, optimum, vector = found.family, found.optimum, found.optimum.parameters
    errors = Asymptotics.of(workspace, optimum, ties_cases=family.has_spreads)
    # A spread is the size of its entry, so a difference across 0 would cancel its slope.
    at = family.with_spreads_of_at_least(vector, 100 * _DIFFERENCE)
    steps = _DIFFERENCE * np.eye(len(vector))
    slopes = (family.reported(at + steps) - family.reported(at - steps)) / (2 * _DIFFERENCE)
    estimates = pd.Series(family.reported(vector[None])[0], family.names)
    # On the boundary the delta method gives an error of 0, however little is known.
    is_correlation = np.array([each.kind == CORRELATION for each in family.parameters])
    at_limit = is_correlation & (np.abs(estimates.to_numpy()) > 0.9999)
    doubts = found.doubts + tuple(
        f"{name} is at its limit of {value:.0f}, so it has no standard error. Usually one of "
        "the two hardly varies over people: make it fixed, or drop "
        + phrase("true", name="correlated")
        + "."
        for name, value in estimates[at_limit].items()
    )
    failures = (*(open_questions(workspace, found) or _failures(optimum)), *found.failures)
    draws = errors.draws(seed, matched=False)
    if draws is not None and np.isfinite(slopes).all():
        draws = family.with_normal_spreads(vector, draws, slopes)
    tastes = family.tastes(vector, None if draws is None else draws[None], "asymptotic")
    rest = {"log_likelihood": found.log_likelihood, "details": found.details}
    return errors.fit(
        tastes, estimates, slopes, at_limit, found.diagnostics, failures, doubts, **rest
    )


def _collapses(family: Family, vector: Floats) -> tuple[str, ...]:
    """A warning for each coefficient of a set sign that has run off towards 0."""
    if family.transforms.is_linear.all():
        return ()
    tastes = family.tastes(vector)
    effects = np.abs(tastes.weights @ tastes.points) * family.scales[: len(family.random)]
    return tuple(
        f"The {each.name} coefficient {name!r} collapsed to 0, so the data favour the other sign. "
        f'Use "{each.negated.name}" or "{NORMAL.name}" for it.'
        for name, each, effect in zip(family.random, family.transforms, effects, strict=True)
        if each.sign and effect < _NO_EFFECT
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
        Whether the normal, lognormal and censored coefficients may be correlated.
    distributions
        Shapes other than ``"normal"``, by coefficient: ``"lognormal"``, ``"negative_lognormal"``,
        ``"uniform"``, ``"triangular"``, ``"censored"``, which is max(0, normal), or
        ``"negative_censored"``. A random ``"scale"`` is lognormal by default.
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
            count = whole_number("starts", self.starts, 1)
            require_at_most(count, _MOST_STARTS, f"{count:,} starts", "Use fewer.")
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
                + phrase("random")
                + ", or use "
                + phrase("logit")
                + "."
            )
        return Family.of(workspace, self.distributions, self.correlated)

    def _search(self, workspace: Workspace) -> Search:
        family, seed = self._family(workspace), read_seed(self.seed)
        searcher = Searcher(workspace, family, self.max_iterations, seed, self.starts)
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
        family = Family.of(workspace, dict.fromkeys(design.random, POINT.name), correlated=False)
        nodes = np.zeros((1, len(design.random), 1)), np.ones(1)
        by_person = partial(family.on_nodes, design, workspace.kernel.evaluator, *nodes)
        likelihood = Likelihood(by_person, design.layout)
        start = family.start(plain_start(workspace).coefficients)
        optimum = certify(likelihood, likelihood.climb(start, self.max_iterations)[0])
        found = Search(family, by_person, likelihood, optimum, optimum.value)
        return parametric_fit(workspace, found, read_seed(self.seed))
