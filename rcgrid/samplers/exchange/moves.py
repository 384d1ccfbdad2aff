"""Metropolis moves on the weights and the concentration, aimed at a surrogate posterior.

Every move is reversible, and a block is a palindrome of randomly chosen moves, so a block is
reversible too. That is what lets one accept-or-reject step on the exact likelihood correct it.

Notation: ``shape`` is the Dirichlet parameter of one point, the concentration over ``n_points``.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.samplers.surrogate import Surrogate

# The surrogate counts a weight below exp(_LOG_DUST) as 0, so most moves among tiny weights touch
# no vector. Like _FLOOR, which absorbs rounding in running sums, it changes the surrogate only.
_LOG_DUST = -20.0
_FLOOR = 1e-12
# A Newton move is tried only while the lighter point holds this share of the pair's mass.
_LEAST_SHARE = 1e-3
# Negative, so that a Newton move overshoots the conditional mode and travels further.
_CORRELATION = -0.7
# Cumulative shares of the ways to pick a pair: any point and a neighbour; a point by mass and any
# other; a point by mass and a neighbour. The rest picks both by mass.
_ANY_AND_NEAR, _HEAVY_AND_ANY, _HEAVY_AND_NEAR = 0.1, 0.25, 0.85
# Cumulative shares of the ways to redivide it: as the prior would; by a random walk of the
# log-odds. The rest, and every pair picked by mass alone, takes a Newton move.
_FROM_PRIOR, _WALK = 0.4, 0.55
# The shares of moves of the concentration that stretch the small weights alone, and that stretch
# any. The rest leave the weights alone, which suits data that pin them down.
_TAIL_MOVES, _STRETCHING_MOVES = 0.7, 0.9
# Each reads every weight, so a round has only these, and about as many exchanges for each point.
_CONCENTRATION_MOVES = 4


class Neighbours(NamedTuple):
    """Whom a point trades with."""

    nearest: Ints  # (n_points, n_near), the nearest first
    back: Floats  # (n_points, n_near) the chance of being picked in return, over that of picking
    ranks: Ints  # a column of ``nearest`` is picked by picking one of these


@compiled
def _log(x: float) -> float:
    """The logarithm of a positive normal number, in a form that vectorises."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa between 2**-0.5 and 2**0.5.
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    high = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17 + t / 19)))
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * high))))
    return float(exponent * 0.6931471805599453 + 2.0 * s * series)


@compiled
def _mass(log_weight: float) -> float:
    return math.exp(log_weight) if log_weight > _LOG_DUST else 0.0


@compiled
def _evaluate(surrogate: Surrogate, log_weights: Floats, scores: Floats, mixed: Floats) -> float:
    """The surrogate's value; fills ``scores`` (rank,) and ``mixed`` (n_exact,) on the way."""
    slope, factors, signs, exact, exact_weights = surrogate
    for k in range(len(scores)):
        scores[k] = 0.0
    for n in range(len(mixed)):
        mixed[n] = 0.0
    value = 0.0
    for r in range(len(log_weights)):
        mass = _mass(log_weights[r])
        if mass > 0.0:
            value += mass * slope[r]
            for k in range(len(scores)):
                scores[k] += mass * factors[r, k]
            for n in range(len(mixed)):
                mixed[n] += mass * exact[r, n]
    for k in range(len(scores)):
        value -= 0.5 * signs[k] * scores[k] ** 2
    for n in range(len(mixed)):
        value += exact_weights[n] * _log(mixed[n] + _FLOOR)
    return value


@compiled
def _log_odds_of_beta(shape: float, rng: np.random.Generator) -> float:
    """The log-odds of a Beta(shape, shape) draw, which itself would round to 0 or 1."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape) / rng.standard_gamma(shape))
    while True:  # Jöhnk's method.
        x, y = -rng.standard_exponential() / shape, -rng.standard_exponential() / shape
        if max(x, y) < -0.7 or math.exp(x) + math.exp(y) <= 1.0:
            return x - y


@compiled
def _exchange(
    surrogate: Surrogate,
    neighbours: Neighbours,
    log_weights: Floats,
    shape: float,
    n_moves: int,
    scores: Floats,
    mixed: Floats,
    rng: np.random.Generator,
) -> None:
    """Redivide the mass of ``n_moves`` random pairs, keeping ``scores`` and ``mixed`` current."""
    slope, factors, signs, exact, exact_weights = surrogate
    nearest, back, ranks = neighbours
    n_points = len(log_weights)
    # A binary tree of sums, to pick a point in proportion to its mass.
    leaves = 1
    while leaves < n_points:
        leaves *= 2
    tree = np.zeros(2 * leaves)
    for r in range(n_points):
        tree[leaves + r] = _mass(log_weights[r])
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    noise = math.sqrt(1.0 - _CORRELATION**2)

    for _ in range(n_moves):
        pairing, division = rng.random(), rng.random()
        by_mass, both_by_mass = pairing >= _ANY_AND_NEAR, pairing >= _HEAVY_AND_NEAR
        newton = both_by_mass or (by_mass and division >= _WALK)
        i = j = 0
        for _pick in range(by_mass + both_by_mass):
            target, node = rng.random() * tree[1], 1
            while node < leaves:
                right = target >= tree[2 * node]
                target -= right * tree[2 * node]
                node = 2 * node + right
            i, j = min(node - leaves, n_points - 1), i
        if not by_mass:
            i = int(rng.random() * n_points)
        returned = 1.0
        if by_mass and pairing < _HEAVY_AND_ANY:
            j = int(rng.random() * n_points)
        elif not both_by_mass:
            rank = ranks[int(rng.random() * len(ranks))]
            j, returned = nearest[i, rank], back[i, rank]
        if i == j:
            continue

        old_i, old_j = tree[leaves + i], tree[leaves + j]
        total = old_i + old_j
        if newton and min(old_i, old_j) <= _LEAST_SHARE * total:
            continue
        log_ratio = gradient = curvature = 0.0
        if newton:
            # Along the pair's line: the quadratic's slope and curvature, then the exact people's.
            # A weak pull to the middle keeps the proposal inside when the data say little.
            gradient = slope[i] - slope[j] + 4.0 * (old_j - old_i) / total**2
            curvature = 8.0 / total**2
            for k in range(len(scores)):
                gap = factors[i, k] - factors[j, k]
                gradient -= signs[k] * gap * scores[k]
                curvature += signs[k] * gap * gap
            pull, precision = gradient, curvature
            for n in range(len(mixed)):
                gap = (exact[i, n] - exact[j, n]) / (mixed[n] + _FLOOR)
                pull += exact_weights[n] * gap
                precision += exact_weights[n] * gap * gap
            if precision <= 0.0:
                continue
            deviate = rng.standard_normal()
            shift = (1.0 - _CORRELATION) * pull / precision + noise * deviate / math.sqrt(precision)
            new_i, new_j = old_i + shift, old_j - shift
            if min(new_i, new_j) <= max(_LEAST_SHARE * total, math.exp(_LOG_DUST)):
                continue
            log_i, log_j = math.log(new_i), math.log(new_j)
            log_ratio = (shape - 1.0) * (log_i + log_j - log_weights[i] - log_weights[j])

            pull_back, precision_back = gradient - shift * curvature, curvature
            for n in range(len(mixed)):
                gap = exact[i, n] - exact[j, n]
                gap /= max(mixed[n] + shift * gap, 0.0) + _FLOOR
                pull_back += exact_weights[n] * gap
                precision_back += exact_weights[n] * gap * gap
            if precision_back <= 0.0:
                continue
            miss = (shift + (1.0 - _CORRELATION) * pull_back / precision_back) / noise
            log_ratio += 0.5 * (deviate**2 - miss**2 * precision_back)
            odds = math.sqrt(precision_back / precision)
        else:
            apart = abs(log_weights[i] - log_weights[j])
            heavy = max(log_weights[i], log_weights[j])
            if apart < 37.0:
                heavy += math.log(1.0 + math.exp(-apart))
            walk = _FROM_PRIOR <= division < _WALK
            if walk:
                log_odds = log_weights[i] - log_weights[j] + 1.5 * rng.standard_normal()
            else:
                log_odds = _log_odds_of_beta(shape, rng)
            if abs(log_odds) < 37.0:
                heavy -= math.log(1.0 + math.exp(-abs(log_odds)))
            log_i, log_j = heavy + min(log_odds, 0.0), heavy - max(log_odds, 0.0)
            new_i, new_j = _mass(log_i), _mass(log_j)
            odds = 1.0
            if walk:
                log_ratio = shape * (log_i + log_j - log_weights[i] - log_weights[j])

        change_i, change_j = new_i - old_i, new_j - old_j
        if change_i == 0.0 and change_j == 0.0 and log_ratio == 0.0:
            log_weights[i], log_weights[j] = log_i, log_j
            continue
        # The chance of picking this pair depends on the state, and so enters the ratio.
        if both_by_mass:
            odds *= new_i * new_j / (old_i * old_j)
        elif by_mass:
            odds *= (new_i + returned * new_j) / (old_i + returned * old_j)
            odds *= tree[1] / (tree[1] + change_i + change_j)
        log_ratio += change_i * slope[i] + change_j * slope[j]
        for k in range(len(scores)):
            change = change_i * factors[i, k] + change_j * factors[j, k]
            log_ratio -= signs[k] * change * (scores[k] + 0.5 * change)
        for n in range(len(mixed)):
            after = max(mixed[n] + change_i * exact[i, n] + change_j * exact[j, n], 0.0)
            log_ratio += exact_weights[n] * _log((after + _FLOOR) / (mixed[n] + _FLOOR))
        if not rng.random() < odds * math.exp(log_ratio):
            continue

        log_weights[i], log_weights[j] = log_i, log_j
        for k in range(len(scores)):
            scores[k] += change_i * factors[i, k] + change_j * factors[j, k]
        for n in range(len(mixed)):
            mixed[n] = max(mixed[n] + change_i * exact[i, n] + change_j * exact[j, n], 0.0)
        left, other = leaves + i, leaves + j
        tree[left], tree[other] = new_i, new_j
        while left > 1:
            left, other = left // 2, other // 2
            tree[left] = tree[2 * left] + tree[2 * left + 1]
            tree[other] = tree[2 * other] + tree[2 * other + 1]


@compiled
def _log_prior(log_total: float, sum_of_logs: float, n_points: int, prior: Floats) -> float:
    """The density of the log concentration and of the weights' log-ratios."""
    total = math.exp(log_total)
    dirichlet = math.lgamma(total) - n_points * math.lgamma(total / n_points)
    standardised = float((log_total - prior[0]) / prior[1])
    return dirichlet + total / n_points * sum_of_logs - 0.5 * standardised**2


@compiled
def _move_concentration(
    surrogate: Surrogate,
    log_weights: Floats,
    log_total: float,
    prior: Floats,
    value: float,
    scores: Floats,
    mixed: Floats,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """One move of the log concentration. Returns it and the surrogate's value, ``value`` before.

    Given the weights the concentration is pinned down, above all by the tiny ones, about which
    the data say nothing. So the weights are carried along, as the prior would carry them.
    """
    n_points = len(log_weights)
    step = rng.standard_normal() * math.exp(-2.5 * rng.random())
    moved = log_weights.copy()
    top = 0
    for r in range(n_points):
        top = r if moved[r] > moved[top] else top
    kind, rest = rng.random(), 0.0
    if kind < _TAIL_MOVES:
        # Stretch the logs below a threshold; the heaviest point makes up the difference.
        threshold, stretch, log_jacobian = -2.0 - 7.0 * rng.random(), math.exp(-step), 0.0
        for r in range(n_points):
            if r != top:
                if moved[r] < threshold:
                    moved[r] = threshold + stretch * (moved[r] - threshold)
                    log_jacobian -= step
                rest += math.exp(moved[r])
        if rest >= 1.0:
            return log_total, value
        moved[top] = math.log1p(-rest)
        for r in range(n_points):
            if moved[r] > moved[top]:
                return log_total, value
        log_jacobian += log_weights[top] - moved[top]
    else:
        # Stretch all logs as their prior spread stretches, or not at all.
        before, after = math.exp(log_total) / n_points, math.exp(log_total + step) / n_points
        stretch = math.sqrt(
            (1 / after**2 + 1 / (after + 0.5)) / (1 / before**2 + 1 / (before + 0.5))
        )
        stretch = stretch if kind < _STRETCHING_MOVES else 1.0
        for r in range(n_points):
            moved[r] = stretch * (log_weights[r] - log_weights[top])
            rest += math.exp(moved[r])
        for r in range(n_points):
            moved[r] -= math.log(rest)
        log_jacobian = (n_points - 1) * math.log(stretch)

    sum_before = sum_after = 0.0
    for r in range(n_points):
        sum_before += log_weights[r]
        sum_after += moved[r]
    log_ratio = log_jacobian + _log_prior(log_total + step, sum_after, n_points, prior)
    log_ratio -= _log_prior(log_total, sum_before, n_points, prior)
    # Two stages, so that what the prior refuses costs no pass over the surrogate.
    if not rng.standard_exponential() > -log_ratio:
        return log_total, value
    new_value = _evaluate(surrogate, moved, scores, mixed)
    if not rng.standard_exponential() > value - new_value:
        return log_total, value
    for r in range(n_points):
        log_weights[r] = moved[r]
    return log_total + step, new_value


@compiled
def run_block(
    surrogate: Surrogate,
    neighbours: Neighbours,
    log_weights: Floats,
    log_total: float,
    prior: Floats,
    n_moves: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Make about ``n_moves`` exchanges, changing ``log_weights`` in place.

    Parameters
    ----------
    log_total
        The log of the concentration.
    prior
        (2,) The mean and standard deviation of its normal prior; empty to hold it fixed.

    Returns
    -------
    The new log concentration, and by how much the surrogate rose.
    """
    scores, mixed = np.zeros(len(surrogate.signs)), np.zeros(len(surrogate.exact_weights))
    n_points = len(log_weights)
    start = value = _evaluate(surrogate, log_weights, scores, mixed)
    rounds = 1 + n_moves // (_CONCENTRATION_MOVES * n_points + 100)
    for finished in range(rounds + 1):
        for _ in range(_CONCENTRATION_MOVES if len(prior) else 0):
            log_total, value = _move_concentration(
                surrogate, log_weights, log_total, prior, value, scores, mixed, rng
            )
        if finished < rounds:
            _evaluate(surrogate, log_weights, scores, mixed)
            shape, share = math.exp(log_total) / n_points, n_moves // rounds
            _exchange(surrogate, neighbours, log_weights, shape, share, scores, mixed, rng)
            value = _evaluate(surrogate, log_weights, scores, mixed)
    return log_total, value - start


@compiled
def log_likelihood(likelihoods: Floats, sampling_weights: Floats, log_weights: Floats) -> float:
    """The exact log-likelihood, from likelihoods (n_points, n_people) that are at most 1."""
    mixed = np.zeros(len(sampling_weights))
    for r in range(len(log_weights)):
        if log_weights[r] > -700.0:
            weight = math.exp(log_weights[r])
            for n in range(len(mixed)):
                mixed[n] += weight * likelihoods[r, n]
    value = 0.0
    for n in range(len(mixed)):
        value += sampling_weights[n] * _log(max(mixed[n], 1e-305))
    return value


@compiled
def run_corrected_blocks(
    surrogate: Surrogate,
    neighbours: Neighbours,
    likelihoods: Floats,
    sampling_weights: Floats,
    log_weights: Floats,
    log_total: float,
    prior: Floats,
    value: float,
    lengths: Ints,
    rng: np.random.Generator,
) -> tuple[float, float, int]:
    """Run one block of each length, each accepted or undone on the exact log-likelihood.

    ``value`` is the exact log-likelihood at the start. Returns the log concentration, the exact
    log-likelihood and the number of blocks accepted; ``log_weights`` changes in place.
    """
    accepted = 0
    for n_moves in lengths:
        moved = log_weights.copy()
        new_total, rise = run_block(surrogate, neighbours, moved, log_total, prior, n_moves, rng)
        new_value = log_likelihood(likelihoods, sampling_weights, moved)
        if rng.standard_exponential() > rise - (new_value - value):
            for r in range(len(moved)):
                log_weights[r] = moved[r]
            log_total, value, accepted = new_total, new_value, accepted + 1
    return log_total, value, accepted
