"""The parametric mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, Seed, Workspace, read_seed
from rcgrid.estimators.integration import Rule, check_rule
from rcgrid.estimators.maximum_likelihood import likelihood, parametric_fit, plain_start
from rcgrid.estimators.parametric import Family, check_shapes
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.maximise import Objective, Optimum, certify, climb, promised_gain
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.spec.kernels import Logit


@dataclass(frozen=True, kw_only=True)
class NormalMixedLogit(Estimator):
    """The mixed logit with normal coefficients, or others of a set shape.

    Parameters
    ----------
    correlated
        Whether the normal and lognormal coefficients may be correlated.
    distributions
        Shapes other than ``"normal"``, by coefficient: ``"lognormal"``, ``"negative_lognormal"``,
        ``"uniform"`` or ``"triangular"``.
    rule
        How to integrate. ``"halton"`` follows mlogit, and like ``"sobol"`` gives each person their
        own nodes. ``"quadrature"`` shares them: evenly spaced in one or two dimensions. ``"auto"``
        takes quadrature there and Sobol nodes beyond, and unless ``nodes`` is given adds nodes
        until more of them leave the log-likelihood unchanged.
    nodes
        The number of nodes for each person.
    max_iterations
        The most steps that the optimiser may take.
    seed
        For the Sobol nodes and the asymptotic draws.
    """

    correlated: bool = False
    distributions: Mapping[str, str] | None = None
    rule: str = "auto"
    nodes: int | None = None
    max_iterations: int = 500
    seed: Seed = 0

    def __post_init__(self) -> None:
        check_shapes(self.distributions)
        check_rule(self.rule, self.nodes)
        whole_number("max_iterations", self.max_iterations, 1)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def _estimate(self, workspace: Workspace) -> Fit:
        family, rule, optimum, warnings = self._search(workspace)
        details = {"integration": str(rule)}
        return parametric_fit(workspace, family, optimum, read_seed(self.seed), details, warnings)

    def _search(self, workspace: Workspace) -> tuple[Family, Rule, Optimum, tuple[str, ...]]:
        """The optimum, under the first rule that the next one confirms."""
        design = workspace.design
        n_random = len(design.random)
        if not n_random:
            raise SpecificationError(
                "A mixed logit needs a random coefficient, and the model has none. List one in "
                "Model(random=[...]), or use MultinomialLogit."
            )
        family = Family.of(design, self.distributions, self.correlated)
        # Only the compiled kernel is quick when each person has their own nodes.
        shared = type(workspace.kernel) is not Logit
        rule, *finer = Rule.ladder(self.rule, self.nodes, n_random, shared)

        def under(rule: Rule) -> Objective:
            nodes = rule.nodes(family, design.layout.n_people, read_seed(self.seed))
            return likelihood(workspace, family, *nodes)

        objective = under(rule)
        start = family.start(plain_start(workspace).coefficients)
        vector, value = self._climb(family, objective, start)
        warnings: tuple[str, ...] = ()
        for next_rule in finer:
            next_objective = under(next_rule)
            # Errors can cancel in the total by luck, so the slope there counts as well.
            next_value, scores = next_objective(vector)
            shift = abs(next_value - value) + promised_gain(scores)
            if shift <= rule.tolerance(value, n_random):
                break
            if next_rule is finer[-1]:
                warnings = (
                    f"The integration did not converge: going from {rule.count:,} nodes to "
                    f"{next_rule.count:,} moves the log-likelihood by {shift:.2f}. Pass a larger "
                    "nodes=, or make fewer coefficients random.",
                )
                break
            rule, objective = next_rule, next_objective
            vector, value = self._climb(family, objective, vector)
        return family, rule, certify(objective, vector), warnings

    def _climb(self, family: Family, objective: Objective, start: Floats) -> tuple[Floats, float]:
        vector, value = climb(objective, start, self.max_iterations)
        mirrored = family.with_positive_spreads(vector)
        if np.array_equal(mirrored, vector):
            return vector, value
        # Nodes are not symmetric, so the mirror image of an optimum is only near another one.
        return climb(objective, mirrored, self.max_iterations)
