"""Maximum likelihood for weights on given points, with or without a ridge penalty.

``maximise_weights`` takes Newton steps on the simplex. Each minimises the second-order model over
the points that carry weight and the most promising others. It reaches EM's optimum in a dozen steps
where EM takes many thousands.

``RidgeLikelihood`` maximises ``sum_i a_i log (L w)_i - penalty * w'w``, with L held whole. Its
weights are the projection on the simplex of ``L'(a u) / (2 penalty)``, where ``u`` is 1 over each
person's likelihood. Newton's method on ``u``, the dual problem, therefore needs no active set, and
each step solves a system no larger than the people or the points in use.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.simplex import active_set
from rcgrid.numerics.simplex.convex import Restrictions, solve_simplex
from rcgrid.numerics.simplex.quadratic import DenseQuadratic
from rcgrid.numerics.threads import stop_if_abandoned

# Calls a function on each block of people: their (n, n_points) likelihoods, every row scaled to
# a maximum of 1, and their (n,) sampling weights. The results come back in a fixed order.
type Blocks = Callable[[Callable[[Floats, Floats], Any]], Iterable[Any]]

# The largest gap accepted. The log-likelihood is within this, per person, of its maximum.
TOLERANCE = 1e-8
# A step costs the square of the points in play, so few start and few join at a time.
_NEW_POINTS = 100
_FIRST_POINTS = 300
# A step may divide a person's likelihood by at most this, since Newton steps on a logarithm
# recover from a value near zero only by doubling.
_MOST_SHRINKAGE = 30.0
# EM is reliable far from the optimum. Newton's limit only ends a search that has stalled.
_EM_STEPS, _MOST_STEPS = 5, 200
# Below this share of a person's best likelihood, Newton's steps would be slow to reach them.
_BADLY_SERVED = 1e-3
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -100.0
# These only end a search that has stalled.
_MOST_DUAL_STEPS, _MOST_RESTRICTED_STEPS = 40, 60
# Without a start, the penalty is approached from above, by this factor at a time.
_APPROACH = 10.0
# Below this share of the people, a penalty makes the dual problem too sensitive to rounding.
_LEAST_DUAL_PENALTY = 1e-6


@dataclass(frozen=True, eq=False)
class WeightsOptimum:
    """The weights, the log-likelihood of the scaled rows, and the optimality gap."""

    weights: Floats
    value: float
    gap: float


class MeanPenalty(NamedTuple):
    """A cost of ``stiffness / 2 * (values @ weights - target) ** 2``, in log-likelihood."""

    values: Floats  # (n_points,)
    target: float
    stiffness: float


def scaled_likelihoods(log_likelihoods: Floats) -> tuple[Floats, Floats]:
    """Likelihoods with each row's largest set to 1, and the logs of those. Works in place."""
    tops = log_likelihoods.max(axis=1)
    log_likelihoods -= tops[:, None]
    np.maximum(log_likelihoods, _LOG_FLOOR, out=log_likelihoods)
    return np.exp(log_likelihoods, out=log_likelihoods), tops


def one_block(likelihoods: Floats, sampling: Floats) -> Blocks:
    """Likelihoods that are held whole."""
    return lambda function: [function(likelihoods, sampling)]


def maximise_weights(
    blocks: Blocks,
    n_points: int,
    start: Floats | None = None,
    *,
    mean_penalty: MeanPenalty | None = None,
    penalty: float = 0.0,
    gap: float = TOLERANCE / 10,
) -> WeightsOptimum:
    """Maximise ``sum_i a_i log (L w)_i``. At the optimum no point's mean of ``L / Lw`` passes 1.

    Any ``mean_penalty`` is taken off what is maximised, and so is ``penalty * w'w``. The search
    ends within ``gap``.
    """
    weights = _first_weights(blocks, n_points) if start is None else start.copy()
    people = np.concatenate(list(blocks(lambda _, sampling: sampling)))
    shares, ridge = people / people.sum(), 2 * penalty / people.sum()
    for _ in range(_MOST_STEPS):
        fitted, ratios = _ratios(blocks, weights)
        ratios /= people.sum()
        linear = 2.0 * ratios
        if mean_penalty is not None:
            # Scaled so that a step d from these weights costs (centred @ d - miss)^2 / 2 a person.
            values, aim, stiffness = mean_penalty
            root, mean = np.sqrt(stiffness / people.sum()), values @ weights
            centred, miss = root * (values - mean), root * (aim - mean)
            ratios, linear = ratios + miss * centred, linear + miss * centred
        if ridge:
            ratios = ratios - ridge * (weights - weights @ weights)
        best = WeightsOptimum(weights, float(people @ np.log(fitted)), float(ratios.max() - 1.0))
        if best.gap <= gap:
            break
        promising = np.argsort(-ratios)[:_NEW_POINTS]
        working = np.union1d(np.flatnonzero(weights), promising[ratios[promising] > 1.0])
        hessian = _curvature(blocks, weights, working) / people.sum()
        if mean_penalty is not None:
            hessian += np.outer(centred[working], centred[working])
        # A dense start would have the active set drop its points one by one.
        warm = weights[working] if np.count_nonzero(weights) <= _NEW_POINTS else None
        target = np.zeros(n_points)
        target[working] = active_set.minimise(hessian, linear[working], ridge, warm)
        step = target - weights
        change = _fitted(blocks, step) / fitted
        rise, bend = -ridge * float(weights @ step), ridge * float(step @ step)
        if mean_penalty is not None:
            moved = float(centred @ target)
            rise, bend = rise + miss * moved, bend + moved**2
        length = step_length(change, shares, rise, bend)
        weights = target if length == 1.0 else weights + length * step
    return best


def _first_weights(blocks: Blocks, n_points: int) -> Floats:
    """Even weights on a spread of points and on the best point of anyone they serve badly."""
    spread = np.random.default_rng(0).permutation(n_points)[:_FIRST_POINTS]
    weights = np.zeros(n_points)
    weights[spread] = 1.0
    if n_points > _FIRST_POINTS:
        for points in blocks(
            lambda block, _: block[block[:, spread].max(axis=1) < _BADLY_SERVED].argmax(axis=1)
        ):
            weights[points] = 1.0
    weights /= weights.sum()
    for _ in range(_EM_STEPS):
        weights = weights * _ratios(blocks, weights)[1]
        weights /= weights.sum()
    return weights


def _fitted(blocks: Blocks, weights: Floats) -> Floats:
    return np.concatenate(list(blocks(lambda block, _: block @ weights)))


def _ratios(blocks: Blocks, weights: Floats) -> tuple[Floats, Floats]:
    def one(block: Floats, sampling: Floats) -> tuple[Floats, Floats]:
        fitted = block @ weights
        return fitted, (sampling / fitted) @ block

    all_fitted, total = [], np.zeros(len(weights))
    for fitted, ratios in blocks(one):
        all_fitted.append(fitted)
        total += ratios
    return np.concatenate(all_fitted), total


def _curvature(blocks: Blocks, weights: Floats, working: Ints) -> Floats:
    def one(block: Floats, sampling: Floats) -> Floats:
        part = block.take(working, axis=1)
        part *= (np.sqrt(sampling) / (part @ weights[working]))[:, None]
        return part.T @ part

    return sum(blocks(one), np.zeros((len(working), len(working))))


def step_length(change: Floats, shares: Floats, rise: float = 0.0, bend: float = 0.0) -> float:
    """Backtrack until the gain is a fair part of what the slope promises.

    ``rise`` and ``bend`` are the slope and the curvature that the penalties add to it.
    """
    length = min(1.0, (1.0 - 1.0 / _MOST_SHRINKAGE) / max(-change.min(), 1e-300))
    slope = shares @ change + rise

    def gain(length: float) -> float:
        return float(shares @ np.log1p(length * change) + length * (rise - length * bend / 2))

    while length > 1e-10 and gain(length) < 0.1 * length * slope - 1e-15:
        length /= 2
    return float(length)


@dataclass(frozen=True, eq=False)
class RidgeLikelihood:
    """(n_people, n_points) likelihoods, each row scaled to a greatest of 1, and the weights a."""

    likelihoods: Floats
    people: Floats

    def without(self, held_out: Floats) -> "RidgeLikelihood":
        """The same with this much of each person's weight taken out."""
        left = self.people - held_out
        kept = left > 1e-9 * self.people
        return replace(self, likelihoods=self.likelihoods[kept], people=left[kept])

    @property
    def uniform_penalty(self) -> float:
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
                start, higher = np.full(n_points, 1 / n_points), self.uniform_penalty
                while (higher := higher / _APPROACH) > penalty:
                    start = self._by_dual(higher, start, 1e-2)[0]
            weights, is_solved = self._by_dual(penalty, start, gap)
            if is_solved:
                return weights
        blocks = one_block(self.likelihoods, self.people)
        return maximise_weights(blocks, n_points, penalty=penalty, gap=gap).weights

    def _by_dual(self, penalty: float, start: Floats, gap: float) -> tuple[Floats, bool]:
        from scipy.linalg.lapack import dposv

        people, roots = self.people, np.sqrt(self.people)

        def at(inverses: Floats) -> tuple[Floats, float]:
            pulls = (people * inverses) @ self.likelihoods
            weights = _projected(pulls / (2 * penalty))
            return weights, float(weights @ (pulls - penalty * weights) - people @ np.log(inverses))

        # A start may come from other people, and serve one of these very badly.
        least = 0.01 * people / people.sum() / len(start)
        inverses = 1 / np.maximum(self.likelihoods @ start, least)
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
