"""Maximise ``sum_i a_i log (L w)_i - penalty * w'w`` on the simplex, with L held whole.

The weights are the projection on the simplex of ``L'(a u) / (2 penalty)``, where ``u`` is 1 over
each person's likelihood. Newton's method on ``u``, the dual problem, therefore needs no active
set, and each step solves a system no larger than the people or the points in use.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.simplex.convex import Restrictions, solve_simplex
from rcgrid.numerics.simplex.likelihood import TOLERANCE, maximise_weights, step_length
from rcgrid.numerics.simplex.quadratic import DenseQuadratic
from rcgrid.numerics.threads import stop_if_abandoned

# These only end a search that has stalled.
_MOST_DUAL_STEPS, _MOST_RESTRICTED_STEPS = 40, 60
# Without a start, the penalty is approached from above, by this factor at a time.
_APPROACH = 10.0
# Below this share of the people, a penalty makes the dual problem too sensitive to rounding.
_LEAST_DUAL_PENALTY = 1e-6


@dataclass(frozen=True, eq=False)
class Ridge:
    """(n_people, n_points) likelihoods, each row scaled to a greatest of 1, and the weights a."""

    likelihoods: Floats
    people: Floats

    def without(self, held_out: Floats) -> "Ridge":
        """The same with this much of each person's weight taken out."""
        left = self.people - held_out
        kept = left > 1e-9 * self.people
        return replace(self, likelihoods=self.likelihoods[kept], people=left[kept])

    @property
    def evening_penalty(self) -> float:
        """About where the weights begin to differ from even ones."""
        return float(self.people.sum() * self.likelihoods.shape[1])

    def gap(self, weights: Floats, penalty: float) -> float:
        """The most by which the objective can be below its maximum, over the gradient's size."""
        gradient = (self.people / (self.likelihoods @ weights)) @ self.likelihoods
        gradient -= 2 * penalty * weights
        size = self.people.sum() + 2 * penalty / len(weights)
        return float((gradient.max() - gradient @ weights) / size)

    def solve(
        self, penalty: float, start: Floats | None = None, gap: float = TOLERANCE / 10
    ) -> Floats:
        """Weights within ``gap``, unless the search stalls; ``self.gap`` tells."""
        stop_if_abandoned()
        n_points = self.likelihoods.shape[1]
        if penalty > _LEAST_DUAL_PENALTY * self.people.sum():
            if start is None:
                start, higher = np.full(n_points, 1 / n_points), self.evening_penalty
                while (higher := higher / _APPROACH) > penalty:
                    start = self._by_dual(higher, start, 1e-2)[0]
            weights, is_solved = self._by_dual(penalty, start, gap)
            if is_solved:
                return weights

        def blocks(function: Callable[[Floats, Floats], Any]) -> list[Any]:
            return [function(self.likelihoods, self.people)]

        return maximise_weights(blocks, n_points, penalty=penalty, gap=gap).weights

    def _by_dual(self, penalty: float, start: Floats, gap: float) -> tuple[Floats, bool]:
        from scipy.linalg.lapack import dposv

        people, roots = self.people, np.sqrt(self.people)

        def at(inverses: Floats) -> tuple[Floats, float]:
            pulls = (people * inverses) @ self.likelihoods
            weights = _projected(pulls / (2 * penalty))
            return weights, float(weights @ (pulls - penalty * weights) - people @ np.log(inverses))

        # A start may come from other people, and serve one of these very badly.
        inverses = 1 / np.maximum(
            self.likelihoods @ start, 0.01 * people / people.sum() / len(start)
        )
        weights, value = at(inverses)
        for _ in range(_MOST_DUAL_STEPS):
            misses = roots * (1 - inverses * (self.likelihoods @ weights))
            if misses @ misses < gap * people.sum() and self.gap(weights, penalty) <= gap:
                return weights, True
            used = self.likelihoods.compress(weights > 0, axis=1)
            used -= used.mean(axis=1, keepdims=True)
            used *= (roots * inverses / np.sqrt(2 * penalty))[:, None]
            is_tall = used.shape[0] > used.shape[1]
            system = used.T @ used if is_tall else used @ used.T
            system.flat[:: len(system) + 1] += 1.0
            _, solved, failed = dposv(system.T, misses @ used if is_tall else misses, overwrite_a=1)
            if failed:
                break
            step = misses - used @ solved if is_tall else solved
            length = min(1.0, 0.9 / max(-(step / roots).min(), 1e-300))
            for _ in range(30):
                trial = inverses * (1 + length * step / roots)
                weights, lower = at(trial)
                if lower <= value - 0.1 * length * (misses @ step) + 1e-13 * people.sum():
                    break
                length /= 2
            inverses, value = trial, lower
        return weights, False

    def restricted(
        self, penalty: float, restrictions: Restrictions, start: Floats | None, gap: float
    ) -> tuple[Floats, float]:
        """Under cvxpy constraints, from a ``start`` that meets them: the weights, and their gap.

        Each Newton step is a least-squares problem, whose solution cvxpy finds and checks.
        """
        n_points, shares = self.likelihoods.shape[1], self.people / self.people.sum()
        if start is None:
            level = DenseQuadratic(np.eye(n_points), np.zeros(n_points))
            evenest = solve_simplex(level, restrictions=restrictions)
            assert evenest is not None
            start = evenest.weights
        weights, ridge, gain = start, 2 * penalty / self.people.sum(), np.inf
        for _ in range(_MOST_RESTRICTED_STEPS):
            stop_if_abandoned()
            fitted = self.likelihoods @ weights
            part = self.likelihoods * (np.sqrt(shares) / fitted)[:, None]
            model = DenseQuadratic(part.T @ part, 2 * np.sqrt(shares) @ part)
            solved = solve_simplex(model, penalty=ridge, restrictions=restrictions)
            assert solved is not None
            step = solved.weights - weights
            change, rise = self.likelihoods @ step / fitted, -ridge * float(weights @ step)
            gain = float(shares @ change + rise)
            weights = weights + step_length(change, shares, rise, ridge * float(step @ step)) * step
            if gain <= gap:
                break
        return weights, max(gain, 0.0)


def _projected(values: Floats) -> Floats:
    """The nearest point of the simplex."""
    ordered = np.sort(values)[::-1]
    levels = (np.cumsum(ordered) - 1) / np.arange(1, len(values) + 1)
    weights = np.maximum(values - levels.max(), 0.0)
    return np.asarray(weights / weights.sum())
