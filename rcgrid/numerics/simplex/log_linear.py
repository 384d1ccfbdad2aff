"""Maximum likelihood for weights whose logs are linear in some functions of the points."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.optimise.em_newton import Climb

# A combination of the functions that varies less than this, beside the most, is rounding.
_RANK = 1e-8
# The likelihood may keep rising as a region is emptied. A normal prior this wide on each
# parameter, in log-weight, ends that and changes nothing else that can be seen.
_PRIOR_SD = 1000.0
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -200.0
_MOST_STEPS = 300


def _unit(values: Floats) -> Floats:
    """From -1 to 1."""
    return np.asarray(2 * (values - values.min()) / (np.ptp(values) or 1.0) - 1)


def _knots(values: Floats, n_pieces: int) -> Floats:
    """Each piece has as many distinct values, so it is narrow where the points are dense."""
    return np.asarray(np.quantile(np.unique(values), np.linspace(0, 1, n_pieces + 1)[1:-1]))


def _polynomial(unit: Floats, size: int) -> Floats:
    return np.asarray(np.polynomial.legendre.legvander(unit, size)[:, 1:])


def _spline(unit: Floats, size: int) -> Floats:
    """Quadratic pieces that join smoothly. One piece is a normal, and a size of 1 a line."""
    bends = np.maximum(unit[:, None] - _knots(unit, max(size - 1, 1)), 0.0) ** 2
    return np.column_stack([unit, unit**2, bends])[:, :size]


def _step(unit: Floats, size: int) -> Floats:
    return np.asarray(unit[:, None] > _knots(unit, size + 1), dtype=np.float64)


BASES: dict[str, Callable[[Floats, int], Floats]] = {
    "spline": _spline,
    "polynomial": _polynomial,
    "step": _step,
}


def basis_on(points: Floats, kind: str, size: int, cross: bool) -> Floats:
    """(n_points, n_functions) with means of 0, variances of 1 and no correlation over the points.

    They span ``size`` functions of each coefficient, and with ``cross`` the product of each pair.
    Any that the points cannot tell apart are left out.
    """
    units = [_unit(values) for values in points.T]
    columns = [BASES[kind](unit, size) for unit in units]
    columns += [(one * other)[:, None] for one, other in combinations(units, 2) if cross]
    functions = np.hstack(columns)
    vectors, sizes, _ = np.linalg.svd(functions - functions.mean(axis=0), full_matrices=False)
    return np.ascontiguousarray(vectors[:, sizes > _RANK * max(sizes[0], 1.0)] * len(points) ** 0.5)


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

    def maximum(self, start: Floats, settled: float, damping: float = 1.0) -> "Weighting":
        """The end of the climb from here, once a step promises less than ``settled``."""
        return Climb(self.at(start), damping).run(_MOST_STEPS, settled).place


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
        """The gradient, and the complete and the missing information (Louis, 1982)."""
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
