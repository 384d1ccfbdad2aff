"""Moves of people's components and levels, and of the shares and the tail that govern them."""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.hierarchical.algebra import (
    acceptance,
    blank,
    copy_of,
    inverse_lower,
    solve_lower,
)
from rcgrid.samplers.hierarchical.people import transport
from rcgrid.samplers.hierarchical.simd import WIDTH, exp, fill, if_less, jit, load, store
from rcgrid.samplers.hierarchical.state import (
    ChainState,
    Prior,
    add_shifts,
    apply_lower,
    normals_of,
    take_where,
    weighted_sum,
)

# Shares stay above this, so that their logarithms are finite.
_LEAST_SHARE = 1e-100
# The slice sampler's first bracket on a pair's log-odds: from an even split to an empty component.
_BRACKET = 12.0
# A ratio of densities beyond this settles a person's label, and is clipped so as not to overflow.
_MOST_LOG_RATIO = 200.0
# A step in the log of the concentration: about twice its posterior's standard deviation.
_CONCENTRATION_STEP = 0.6


@jit
def _draw_concentration(
    prior: Prior, before: float, counts: Floats, rng: np.random.Generator
) -> float:
    """A random step given the components' numbers of people, with the shares integrated out."""
    after, log_ratio = before * math.exp(_CONCENTRATION_STEP * rng.standard_normal()), 0.0
    for value, sign in (after, 1.0), (before, -1.0):
        whole = len(counts) * value
        log_p = prior.concentration_shape * math.log(value) - prior.concentration_rate * value
        log_p += math.lgamma(whole)
        for count in counts:
            log_p += math.lgamma(value + count) - math.lgamma(value)
            whole += count
        log_ratio += sign * (log_p - math.lgamma(whole))
    return after if rng.random() < acceptance(log_ratio) else before


@jit
def draw_labels(state: ChainState, rng: np.random.Generator) -> None:
    """Draw each person's component and level given their tastes, and then the shares."""
    panel, prior, population, people, _ = state
    k, n_people = people.tastes.shape
    n_components, n_levels = prior.n_components, len(prior.levels)
    white, means = copy_of(people.tastes), copy_of(population.means)
    add_shifts(panel, population.shifts, -1.0, white)
    apply_lower(inverse_lower(population.factor), np.zeros(k), white)
    log_peaks, slopes = blank(n_components, n_levels), blank(n_components, n_levels)
    for c in range(n_components):
        solve_lower(population.factor, means[c])
        for level in range(n_levels):
            scale = population.scales[c] * math.exp(population.tail[0] * prior.levels[level])
            share = population.shares[c] * prior.level_shares[level]
            log_peaks[c, level] = math.log(share) - k * math.log(scale)
            slopes[c, level] = 0.5 / (scale * scale)
    odds, work = blank(n_components * n_levels, WIDTH), blank(1, WIDTH)
    counts = np.zeros(n_components)
    for i in range(0, n_people, WIDTH):
        top = fill(-np.inf)
        for c in range(n_components):
            distance = fill(0.0)
            for j in range(k):
                gap = load(white, j, i) - means[c, j]
                distance += gap * gap
            for level in range(n_levels):
                value = log_peaks[c, level] - slopes[c, level] * distance
                store(odds, c * n_levels + level, 0, value)
                top = if_less(top, value, value, top)
        running = fill(0.0)
        for label in range(len(odds)):
            running += exp(load(odds, label, 0) - top)
            store(odds, label, 0, running)
        for lane in range(WIDTH):
            work[0, lane] = rng.random()
        cut, passed = running * load(work, 0, 0), fill(0.0)
        for label in range(len(odds) - 1):
            passed += if_less(load(odds, label, 0), cut, 1.0, 0.0)
        store(work, 0, 0, passed)
        for lane in range(WIDTH):
            label = int(work[0, lane])
            people.components[i + lane] = label // n_levels
            people.levels[i + lane] = label % n_levels
            counts[label // n_levels] += panel.weights[0, i + lane]
    whole, concentration = 0.0, _draw_concentration(prior, population.concentration[0], counts, rng)
    population.concentration[0] = concentration
    for c in range(n_components):
        counts[c] = max(rng.standard_gamma(concentration + counts[c]), _LEAST_SHARE)
        whole += counts[c]
    for c in range(n_components):
        population.shares[c] = counts[c] / whole


@jit
def _partners(n: int, rng: np.random.Generator) -> Ints:
    """Pair off ``n`` labels at random. One that is left over is its own partner."""
    order, partners = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        j = int(rng.random() * (i + 1))
        order[i] = order[j]
        order[j] = i
    for i in range(n):
        partners[order[i]] = order[min(i ^ 1, n - 1)]
    return partners


@jit
def _split_density(log_odds: float, concentration: float, members: Floats, n: int) -> float:
    """The log density of a pair's log-odds, with its ``n`` members' labels summed out."""
    first, second = 1.0 / (1.0 + math.exp(-log_odds)), 1.0 / (1.0 + math.exp(log_odds))
    value, running = concentration * math.log(first * second), 1.0
    for i in range(n):
        mixed = first * members[i, 0] + second * members[i, 1]
        if members[i, 2] != 1.0:
            value += members[i, 2] * math.log(mixed)
            continue
        # One logarithm serves for many people of weight 1.
        running *= mixed
        if not _LEAST_SHARE < running < 1.0 / _LEAST_SHARE:
            value, running = value + math.log(running), 1.0
    return value + math.log(running)


@jit
def _draw_split(
    log_odds: float, concentration: float, members: Floats, n: int, rng: np.random.Generator
) -> float:
    """Slice sampling, from a bracket of fixed length that only shrinks."""
    level = _split_density(log_odds, concentration, members, n) + math.log(1.0 - rng.random())
    low = log_odds - _BRACKET * rng.random()
    high = low + _BRACKET
    while high - low > 1e-10:
        trial = low + (high - low) * rng.random()
        if _split_density(trial, concentration, members, n) > level:
            return trial
        if trial < log_odds:
            low = trial
        else:
            high = trial
    return log_odds


@jit
def swap_components(state: ChainState, rng: np.random.Generator) -> None:
    """Pair off the components, and offer each person the place in their partner that matches.

    Each pair's share is first split afresh with the labels summed out, so that a component can
    fill or empty in one move.
    """
    panel, prior, population, people, _ = state
    components, shares, n_people = people.components, population.shares, len(people.components)
    partners, others = _partners(prior.n_components, rng), components.copy()
    for i in range(n_people):
        others[i] = partners[components[i]]
    old = normals_of(state, components, people.levels)
    new = normals_of(state, others, people.levels)
    tastes, scores, ratios = transport(state, old, new)
    for i in range(n_people):
        logged = ratios[0, i]
        ratios[0, i] = math.exp(min(logged, _MOST_LOG_RATIO)) if math.isfinite(logged) else 0.0
    members = blank(n_people, 3)
    for c in range(prior.n_components):
        partner, n = partners[c], 0
        if partner <= c:
            continue
        for i in range(n_people):
            if (components[i] == c or others[i] == c) and panel.weights[0, i] > 0.0:
                side = int(components[i] != c)
                members[n, side], members[n, 1 - side] = 1.0, ratios[0, i]
                members[n, 2] = panel.weights[0, i]
                n += 1
        both, log_odds = shares[c] + shares[partner], math.log(shares[c] / shares[partner])
        log_odds = _draw_split(log_odds, population.concentration[0], members, n, rng)
        shares[c] = max(both / (1.0 + math.exp(-log_odds)), _LEAST_SHARE)
        shares[partner] = max(both / (1.0 + math.exp(log_odds)), _LEAST_SHARE)
    for i in range(n_people):
        there = shares[others[i]] * ratios[0, i]
        moves = rng.random() * (there + shares[components[i]]) < there
        ratios[0, i] = 1.0 if moves else 0.0
        if moves:
            components[i] = others[i]
    take_where(ratios, tastes, scores, people)


@jit
def move_labels(state: ChainState, rng: np.random.Generator) -> None:
    """Offer each person a component and a level drawn from the population, and carry them there."""
    _, prior, population, people, _ = state
    components, levels = people.components.copy(), people.levels.copy()
    for labels, shares in (components, population.shares), (levels, prior.level_shares):
        for i in range(len(labels)):
            rest, label = rng.random(), 0
            for other in range(len(shares) - 1):
                rest -= shares[other]
                label += rest > 0.0
            labels[i] = label
    old = normals_of(state, people.components, people.levels)
    new = normals_of(state, components, levels)
    tastes, scores, log_ratios = transport(state, old, new)
    for i in range(len(levels)):
        moves = rng.random() < acceptance(log_ratios[0, i])
        log_ratios[0, i] = 1.0 if moves else 0.0
        if moves:
            people.components[i], people.levels[i] = components[i], levels[i]
    take_where(log_ratios, tastes, scores, people)


@jit
def move_tail(state: ChainState, step: float, rng: np.random.Generator) -> float:
    """A random step of the tail that carries everyone along. Returns its chance of acceptance."""
    panel, prior, population, people, _ = state
    before = population.tail[0]
    after = before + step * rng.standard_normal()
    old = normals_of(state, people.components, people.levels)
    population.tail[0] = after
    new = normals_of(state, people.components, people.levels)
    tastes, scores, log_ratios = transport(state, old, new)
    log_ratio = weighted_sum(panel.weights, log_ratios, len(log_ratios) - 1)
    chance = acceptance(log_ratio + 0.5 * (before * before - after * after) / prior.tail_sd**2)
    if rng.random() < chance:
        log_ratios.fill(1.0)
        take_where(log_ratios, tastes, scores, people)
    else:
        population.tail[0] = before
    return chance
