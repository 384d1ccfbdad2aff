"""Moves of people's components and levels, and of the shares and the tail that govern them."""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.hierarchical.algebra import (
    blank,
    chance_of,
    copy_of,
    inverse_lower,
    solve_lower,
)
from rcgrid.samplers.hierarchical.compiling import linked
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.people import transport
from rcgrid.samplers.hierarchical.simd import WIDTH, exp, fill, if_less, load, store
from rcgrid.samplers.hierarchical.state import (
    People,
    Population,
    Prior,
    Sites,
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
_MOST_GAIN = 200.0
# A step in the log of the concentration: about twice its posterior's standard deviation.
_CONCENTRATION_STEP = 0.6


@linked
def _draw_concentration(
    prior: Prior, before: float, counts: Floats, rng: np.random.Generator
) -> float:
    """A random step given the components' numbers of people, with the shares integrated out."""
    after, gain = before * math.exp(_CONCENTRATION_STEP * rng.standard_normal()), 0.0
    for value, sign in (after, 1.0), (before, -1.0):
        whole = len(counts) * value
        height = prior.concentration_shape * math.log(value) - prior.concentration_rate * value
        height += math.lgamma(whole)
        for count in counts:
            height += math.lgamma(value + count) - math.lgamma(value)
            whole += count
        gain += sign * (height - math.lgamma(whole))
    return after if rng.random() < chance_of(gain) else before


@linked
def draw_labels(
    panel: Panel, prior: Prior, population: Population, people: People, rng: np.random.Generator
) -> None:
    """Draw each person's component and level given their tastes, and then the shares."""
    k, n_people = people.tastes.shape
    n_components, n_levels = prior.n_components, len(prior.levels)
    white, means = copy_of(people.tastes), copy_of(population.means)
    add_shifts(panel, population.shifts, -1.0, white)
    apply_lower(inverse_lower(population.factor), np.zeros(k), white)
    heights, slopes = blank(n_components, n_levels), blank(n_components, n_levels)
    for c in range(n_components):
        solve_lower(population.factor, means[c])
        for level in range(n_levels):
            scale = population.scales[c] * math.exp(population.tail[0] * prior.levels[level])
            share = population.shares[c] * prior.level_shares[level]
            heights[c, level] = math.log(share) - k * math.log(scale)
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
                value = heights[c, level] - slopes[c, level] * distance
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


@linked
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


@linked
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


@linked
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


@linked
def swap_components(
    panel: Panel,
    prior: Prior,
    population: Population,
    people: People,
    sites: Sites,
    rng: np.random.Generator,
) -> None:
    """Pair off the components, and offer each person the place in their partner that matches.

    Each pair's share is first split afresh with the labels summed out, so that a component can
    fill or empty in one move.
    """
    components, shares, n_people = people.components, population.shares, len(people.components)
    partners, others = _partners(prior.n_components, rng), components.copy()
    for i in range(n_people):
        others[i] = partners[components[i]]
    old = normals_of(panel, prior, population, components, people.levels)
    new = normals_of(panel, prior, population, others, people.levels)
    tastes, scores, ratios = transport(panel, population, people, sites, old, new)
    for i in range(n_people):
        gain = ratios[0, i]
        ratios[0, i] = math.exp(min(gain, _MOST_GAIN)) if math.isfinite(gain) else 0.0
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


@linked
def move_labels(
    panel: Panel,
    prior: Prior,
    population: Population,
    people: People,
    sites: Sites,
    rng: np.random.Generator,
) -> None:
    """Offer each person a component and a level drawn from the population, and carry them there."""
    components, levels = people.components.copy(), people.levels.copy()
    for labels, shares in (components, population.shares), (levels, prior.level_shares):
        for i in range(len(labels)):
            rest, label = rng.random(), 0
            for other in range(len(shares) - 1):
                rest -= shares[other]
                label += rest > 0.0
            labels[i] = label
    old = normals_of(panel, prior, population, people.components, people.levels)
    new = normals_of(panel, prior, population, components, levels)
    tastes, scores, gains = transport(panel, population, people, sites, old, new)
    for i in range(len(levels)):
        moves = rng.random() < chance_of(gains[0, i])
        gains[0, i] = 1.0 if moves else 0.0
        if moves:
            people.components[i], people.levels[i] = components[i], levels[i]
    take_where(gains, tastes, scores, people)


@linked
def move_tail(
    panel: Panel,
    prior: Prior,
    population: Population,
    people: People,
    sites: Sites,
    step: float,
    rng: np.random.Generator,
) -> float:
    """A random step of the tail that carries everyone along. Returns its chance of acceptance."""
    before = population.tail[0]
    after = before + step * rng.standard_normal()
    old = normals_of(panel, prior, population, people.components, people.levels)
    population.tail[0] = after
    new = normals_of(panel, prior, population, people.components, people.levels)
    tastes, scores, gains = transport(panel, population, people, sites, old, new)
    gain = weighted_sum(panel.weights, gains, len(gains) - 1)
    chance = chance_of(gain + 0.5 * (before * before - after * after) / prior.tail_sd**2)
    if rng.random() < chance:
        gains.fill(1.0)
        take_where(gains, tastes, scores, people)
    else:
        population.tail[0] = before
    return chance
