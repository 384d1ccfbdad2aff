"""Maximum likelihood for weights on given points, by Newton steps on the simplex.

Each step minimises the second-order model over the points that carry weight and the most
promising others. It reaches EM's optimum in a dozen steps where EM takes many thousands.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.simplex import active_set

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
# EM is sure-footed far from the optimum. Newton's limit only ends a search that has stalled.
_EM_STEPS, _MOST_STEPS = 5, 200
# Below this share of a person's best likelihood, Newton's steps would be slow to reach them.
_BADLY_SERVED = 1e-3
# Keeps subnormal numbers, which are slow, out of the products.
_LOG_FLOOR = -100.0


@dataclass(frozen=True, eq=False)
class LikeliestWeights:
    """The weights, the log-likelihood of the scaled rows, and the optimality gap."""

    weights: Floats
    value: float
    gap: float


@dataclass(frozen=True, eq=False)
class Pull:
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


def maximise_weights(
    blocks: Blocks,
    n_points: int,
    start: Floats | None = None,
    *,
    pull: Pull | None = None,
    penalty: float = 0.0,
    gap: float = TOLERANCE / 10,
) -> LikeliestWeights:
    """Maximise ``sum_i a_i log (L w)_i``. At the optimum no point's mean of ``L / Lw`` passes 1.

    With a ``pull``, its cost is taken off what is maximised, and so is ``penalty * w'w``. The
    search ends within ``gap``.
    """
    weights = _first_weights(blocks, n_points) if start is None else start.copy()
    people = np.concatenate(list(blocks(lambda _, sampling: sampling)))
    shares, ridge = people / people.sum(), 2 * penalty / people.sum()
    for _ in range(_MOST_STEPS):
        fitted, ratios = _ratios(blocks, weights)
        ratios /= people.sum()
        linear = 2.0 * ratios
        if pull is not None:
            # Scaled so that a step d from these weights costs (centred @ d - miss)^2 / 2 a person.
            root, mean = np.sqrt(pull.stiffness / people.sum()), pull.values @ weights
            centred, miss = root * (pull.values - mean), root * (pull.target - mean)
            ratios, linear = ratios + miss * centred, linear + miss * centred
        if ridge:
            ratios = ratios - ridge * (weights - weights @ weights)
        best = LikeliestWeights(weights, float(people @ np.log(fitted)), float(ratios.max() - 1.0))
        if best.gap <= gap:
            break
        promising = np.argsort(-ratios)[:_NEW_POINTS]
        working = np.union1d(np.flatnonzero(weights), promising[ratios[promising] > 1.0])
        hessian = _curvature(blocks, weights, working) / people.sum()
        if pull is not None:
            hessian += np.outer(centred[working], centred[working])
        # A dense start would have the active set drop its points one by one.
        warm = weights[working] if np.count_nonzero(weights) <= _NEW_POINTS else None
        target = np.zeros(n_points)
        target[working] = active_set.minimise(hessian, linear[working], ridge, warm)
        change = _fitted(blocks, target - weights) / fitted
        step = target - weights
        rise, bend = -ridge * float(weights @ step), ridge * float(step @ step)
        if pull is not None:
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

    ``rise`` and ``bend`` are the slope and the curvature that a pull or a penalty adds to it.
    """
    length = min(1.0, (1.0 - 1.0 / _MOST_SHRINKAGE) / max(-change.min(), 1e-300))
    slope = shares @ change + rise

    def gain(length: float) -> float:
        return float(shares @ np.log1p(length * change) + length * (rise - length * bend / 2))

    while length > 1e-10 and gain(length) < 0.1 * length * slope - 1e-15:
        length /= 2
    return float(length)
