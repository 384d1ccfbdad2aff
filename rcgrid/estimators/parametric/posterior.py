"""The posterior of a parametric family's parameters, on the scale of `Family`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rcgrid.estimators.base import PRIOR_EFFECT, Seed, read_seed
from rcgrid.estimators.parametric.design_effects import DesignEffects
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.integration import Rule
from rcgrid.estimators.parametric.search import Search
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.mixing import log_mixture, move_nodes
from rcgrid.numerics.maximise import climb
from rcgrid.spec.design import Design

# Prior standard deviations: of a spread, and for a lognormal coefficient of the mean and the spread
# of its log.
_PRIOR_SPREAD, _PRIOR_LOG_MEAN, _PRIOR_LOG_SPREAD = 5.0, 2.5, 1.0
_DIFFERENCE = 1e-5


def prior_sd(family: Family) -> Floats:
    """(n_parameters,) The standard deviations of independent normal priors around 0."""
    linear, rows = family.signs == 0, family.free[0]
    # A row of the factor shares its coefficient's prior variance among its entries.
    spreads = np.where(linear, _PRIOR_SPREAD, _PRIOR_LOG_SPREAD) / np.sqrt(np.bincount(rows))
    means = np.where(linear, PRIOR_EFFECT, _PRIOR_LOG_MEAN)
    return np.concatenate([np.full(len(family.fixed), PRIOR_EFFECT), means, spreads[rows]])


class Posterior:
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
        design, fixed, mean, factor = family.bound(self._workspace.design, vector)
        points = move_nodes(nodes[0].T, mean, factor, family.signs)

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
        rows, columns = self.found.family.free
        on_diagonal = np.append(np.zeros(len(vector) - len(rows)), rows == columns)
        return np.asarray(np.where(vector < 0, -1.0, 1.0) * on_diagonal)

    def laplace(self) -> tuple[Floats, Floats]:
        """The mode, and a root of a covariance that roughly matches the spread."""
        counts = self._workspace.design.layout.frequencies
        start = np.clip(self.found.optimum.parameters, -3 * self._sd, 3 * self._sd)
        frequencies = None if counts is None else np.append(counts, 1.0)
        mode, top = climb(self._with_scores, start, 200, frequencies=frequencies)
        moved = [self.with_gradient(mode + step)[1] for step in _DIFFERENCE * np.eye(len(mode))]
        curvature = (self.with_gradient(mode)[1] - np.array(moved)) / _DIFFERENCE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1 / self._sd.max() ** 2))
        # A spread near 0 is flat at the mode and steep beyond, so each axis is checked further out.
        for axis in root.T:
            while top - max(self.log_density(mode + way * axis) for way in (2, -2)) > 4:
                axis *= 0.7
        return mode, root
