"""The least-squares objective on the simplex, its optimality check, and the penalty path."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcgrid.errors import ConvergenceError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.simplex import active_set
from rcgrid.numerics.threads import stop_if_abandoned

# The largest optimality gap accepted, relative to the size of the gradient.
TOLERANCE = 1e-8
# The paper's largest grid. Finer ones get a longer path, since w'w shrinks as points are added.
_PAPER_POINTS = 289


class Quadratic(ABC):
    """``w'Gw - 2c'w + penalty w'w``, where G is Z'Z and c is Z'y, however G is held."""

    linear: Floats

    @abstractmethod
    def times(self, weights: Floats) -> Floats:
        """``G @ weights``."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """G's diagonal, or anything of about its size."""

    @abstractmethod
    def descend(self, penalty: float, start: Floats | None) -> Floats:
        """The tuned solver's weights, unchecked."""

    @cached_property
    def _base_scale(self) -> float:
        return active_set.problem_scale(self.diagonal(), self.linear, 0.0)

    def scale(self, penalty: float) -> float:
        """The size of the gradient."""
        return self._base_scale + penalty / len(self.linear)

    def gradient(self, weights: Floats, penalty: float) -> Floats:
        """Half the gradient."""
        return self.times(weights) - self.linear + penalty * weights

    def gap(self, weights: Floats, penalty: float) -> float:
        """How far the optimality conditions are from holding, over every point, relative to scale.

        They hold when no point has a lower gradient than the weighted mean. By convexity the
        gap also bounds half the distance to the least objective.
        """
        gradient = self.gradient(weights, penalty)
        return float(weights @ gradient - gradient.min()) / self.scale(penalty)

    def solve(self, penalty: float, start: Floats | None = None) -> Floats:
        """The tuned solver's weights, checked."""
        stop_if_abandoned()
        weights = self.descend(penalty, start)
        gap = self.gap(weights, penalty)
        if not gap <= TOLERANCE:
            raise ConvergenceError(
                f"The weights at penalty {penalty:.4g} fail the optimality check (gap {gap:.1e}, "
                f"allowed {TOLERANCE:.0e}). Use fewer grid points or a larger penalty."
            )
        return weights

    def path(self, penalties: Floats) -> Floats:
        """(n_penalties, n_points) checked weights, each started from the one before."""
        path = np.empty((len(penalties), len(self.linear)))
        for index, penalty in enumerate(penalties):
            path[index] = self.solve(penalty, path[index - 1] if index else None)
        return path

    def penalty_for(self, bound: float) -> float:
        """The penalty whose solution has ``w'w = bound``; 0 if the bound is slack."""
        high = np.log(self.scale(0.0) * len(self.linear)) + 25.0
        return matching_penalty(self.solve, bound, high)


def matching_penalty(
    solve: Callable[[float, Floats | None], Floats], bound: float, high: float
) -> float:
    """Where ``solve(penalty, start)`` has ``w'w = bound``. At ``exp(high)`` weights are even."""
    from scipy.optimize import brentq

    weights = solve(0.0, None)
    if weights @ weights <= bound:
        return 0.0

    def excess(log_penalty: float) -> float:
        nonlocal weights
        weights = solve(np.exp(log_penalty), weights)
        return float(weights @ weights - bound)

    # Down from that penalty, until w'w passes bound.
    if excess(high) >= 0:
        return float(np.exp(high))
    for low in high - 2.0 * np.arange(1, 32):
        if excess(low) >= 0:
            return float(np.exp(brentq(excess, low, low + 2.0, xtol=1e-10)))
    return float(np.exp(low))


@dataclass(frozen=True, eq=False)
class DenseQuadratic(Quadratic):
    """G as a whole (n_points, n_points) matrix."""

    gram: Floats
    linear: Floats

    def diagonal(self) -> Floats:
        return self.gram.diagonal()

    def times(self, weights: Floats) -> Floats:
        return self.gram @ weights

    def descend(self, penalty: float, start: Floats | None) -> Floats:
        return active_set.minimise(self.gram, self.linear, penalty, start)


def penalty_path(linear: Floats, n_rows: float) -> Floats:
    """The 101 penalties that cross-validation tries, from the largest down to 0."""
    largest = 1000.0 * linear.max() / n_rows * max(1.0, len(linear) / _PAPER_POINTS)
    return np.append(largest * np.logspace(0.0, -4.0, 100), 0.0)
