"""The multinomial logit."""

from dataclasses import dataclass

import numpy as np

from rcgrid.estimators.base import Estimator, Seed, read_seed
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.maximum_likelihood import likelihood, parametric_fit
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.maximise import certify, climb
from rcgrid.results.diagnostics import FitDiagnostics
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
    """

    max_iterations: int = 500
    seed: Seed = 0

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations, 1)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def estimate(self, workspace: Workspace) -> Fit:
        design = workspace.design
        family = Family(
            random=design.random,
            fixed=design.fixed,
            shapes=("point",) * len(design.random),
            correlated=False,
            scales=design.scales,
        )
        objective = likelihood(workspace, family, np.zeros((1, len(design.random), 1)), np.ones(1))
        start = family.start(plain_start(workspace).coefficients)
        optimum = certify(objective, climb(objective, start, self.max_iterations)[0])
        return parametric_fit(
            workspace, family, objective, optimum, read_seed(self.seed), FitDiagnostics()
        )
