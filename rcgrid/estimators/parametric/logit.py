"""The multinomial logit."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rcgrid.estimators.base import Estimator, Seed, read_seed
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.maximum_likelihood import parametric_fit
from rcgrid.estimators.parametric.search import Likelihood, Search
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.maximise import certify, climb
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number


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
