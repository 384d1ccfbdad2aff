"""The parametric mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, Seed, read_seed
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.integration import Rule, check_rule
from rcgrid.estimators.parametric.maximum_likelihood import likelihood, parametric_fit
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.sizes import require_room_for_nodes
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.maximise import Objective, Optimum, certify, climb, promised_gain
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.tastes.shapes import check_shapes


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """An optimum and its rule. Too few nodes are a failure if rcgrid chose them, else a doubt."""

    family: Family
    rule: Rule
    objective: Objective
    optimum: Optimum
    failures: tuple[str, ...]
    doubts: tuple[str, ...]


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
        The number of nodes for each person. They are used as given, and the fit warns if a finer
        rule gives another log-likelihood.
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

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_nodes(int(self.nodes or 0), len(workspace.design.random))

    def estimate(self, workspace: Workspace) -> Fit:
        found = self._search(workspace)
        return parametric_fit(
            workspace,
            found.family,
            found.objective,
            found.optimum,
            read_seed(self.seed),
            FitDiagnostics(rule=found.rule.name, nodes=int(found.rule.count)),
            found.failures,
            found.doubts,
        )

    def _search(self, workspace: Workspace) -> Search:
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
        shared = not workspace.kernel.evaluator.is_logit
        rule, *finer = Rule.ladder(self.rule, self.nodes, n_random, shared)

        def under(rule: Rule) -> Objective:
            nodes = rule.nodes(family, design.layout.n_people, read_seed(self.seed))
            return likelihood(workspace, family, *nodes)

        objective = under(rule)
        start = family.start(plain_start(workspace).coefficients)
        vector, value = self._climb(family, objective, start)
        is_given = self.rule != "auto" or self.nodes is not None
        warnings: tuple[str, ...] = ()
        for next_rule in finer:
            next_objective = under(next_rule)
            # Errors can cancel in the total by luck, so the slope there counts as well.
            next_value, scores = next_objective(vector)
            gain, tolerance = promised_gain(scores), rule.tolerance(value, n_random, is_given)
            if is_given and abs(next_value - value) <= tolerance < abs(next_value - value) + gain:
                # Near a deviation of 0 the scores promise far more than there is.
                gain = climb(next_objective, vector, 4)[1] - next_value
            shift = abs(next_value - value) + gain
            if shift <= tolerance:
                break
            if next_rule is finer[-1]:
                cause = "The nodes are too few" if is_given else "The integration did not converge"
                other = "leave nodes and rule out" if is_given else "make fewer coefficients random"
                warnings = (
                    f"{cause}: a finer rule ({next_rule}) than the one used ({rule}) moves the "
                    f"log-likelihood by {shift:.2f}, and the estimates with it. Pass a larger "
                    f"nodes=, or {other}.",
                )
                break
            rule, objective = next_rule, next_objective
            vector, value = self._climb(family, objective, vector)
        return Search(
            family=family,
            rule=rule,
            objective=objective,
            optimum=certify(objective, vector),
            failures=() if is_given else warnings,
            doubts=warnings if is_given else (),
        )

    def _climb(self, family: Family, objective: Objective, start: Floats) -> tuple[Floats, float]:
        vector, value = climb(objective, start, self.max_iterations)
        mirrored = family.with_positive_spreads(vector)
        if np.array_equal(mirrored, vector):
            return vector, value
        # Nodes are not symmetric, so the mirror image of an optimum is only near another one.
        return climb(objective, mirrored, self.max_iterations)
