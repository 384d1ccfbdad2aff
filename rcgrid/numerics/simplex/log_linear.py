"""Maximum likelihood for weights whose logs are linear in some functions of the points."""

from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.ascent import Climb

# The likelihood may keep rising as a region is emptied. A normal prior this wide on each
# parameter, in log-weight, ends that and changes nothing else that can be seen.
_PRIOR_SD = 1000.0
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -200.0
_MOST_STEPS = 300


@dataclass(frozen=True, eq=False)
class LogLinear:
    """The problem.

    Attributes
    ----------
    likelihoods, people
        (n_people, n_points) with each row scaled to a greatest of 1, and the people's weights.
    basis
        (n_points, n_functions) Standardised and uncorrelated over the points.
    """

    likelihoods: Floats
    people: Floats
    basis: Floats

    def at(self, vector: Floats) -> "Weighting":
        logs = self.basis @ vector
        weights = np.exp(np.maximum(logs - logs.max(), _LOG_FLOOR))
        weights /= weights.sum()
        fitted = self.likelihoods @ weights
        value = float(self.people @ np.log(fitted)) - self.cost(vector)
        return Weighting(self, vector, value, weights, fitted)

    def nearest(self, other: "Weighting") -> Floats:
        """The parameters that best give the logs of those weights, where there is weight."""
        roots = np.sqrt(other.weights + 1e-3 / len(other.weights))
        functions = np.column_stack([roots, self.basis * roots[:, None]])
        logs = other.problem.basis @ other.vector
        return np.asarray(np.linalg.lstsq(functions, logs * roots)[0][1:])

    def cost(self, vector: Floats) -> float:
        """What the prior takes off the log-likelihood."""
        return float(vector @ vector / (2 * _PRIOR_SD**2))

    def maximum(self, start: Floats, settled: float, caution: float = 1.0) -> "Weighting":
        """The end of the climb from here, once a step promises less than ``settled``."""
        return Climb(self.at(start), caution).run(_MOST_STEPS, settled).place


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights at a vector of parameters, and each person's scaled likelihood under them."""

    problem: LogLinear
    vector: Floats
    value: float
    weights: Floats
    fitted: Floats

    @property
    def remaining_gain(self) -> float:
        """What a Newton step promises; infinite if this is no maximum."""
        gradient, complete, lost = self.derivatives()
        values, vectors = np.linalg.eigh(complete - lost)
        return float((gradient @ vectors) ** 2 @ (0.5 / values)) if values[0] > 0 else np.inf

    def moved(self, step: Floats) -> "Weighting":
        return self.problem.at(self.vector + step)

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the information if everyone's point were known, and what is lost of it."""
        problem, people = self.problem, self.problem.people
        centred = problem.basis - self.weights @ problem.basis
        weighted = centred * self.weights[:, None]
        scores = problem.likelihoods @ weighted / self.fitted[:, None]
        ratios = (people / self.fitted) @ problem.likelihoods
        prior = np.eye(len(self.vector)) / _PRIOR_SD**2
        lost = (weighted.T * ratios) @ centred - (scores.T * people) @ scores
        return (
            people @ scores - prior @ self.vector,
            people.sum() * weighted.T @ centred + prior,
            lost,
        )
