"""Non-centred moves of the widths and of each component, which carry people's tastes along.

Both are Hamiltonian trajectories in a metric made afresh from the sites, and from nothing that the
move itself changes.
"""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import (
    acceptance,
    assign,
    blank,
    cholesky,
    copy_of,
    precision_of,
    solve_lower,
    solve_upper,
)
from rcgrid.samplers.hierarchical.interweaving import overall_moments
from rcgrid.samplers.hierarchical.likelihood import evaluate
from rcgrid.samplers.hierarchical.simd import WIDTH, fill, jit, load, store, total
from rcgrid.samplers.hierarchical.state import (
    ChainState,
    add_shifts,
    normals_of,
    take_where,
    weighted_sum,
)

_WIDTH_LEAPFROGS = 2
_COMPONENT_LEAPFROGS = 4


@jit
def _kick(
    root: Floats, force: Floats, momentum: Floats, step: float, leap: int, last: int
) -> float:
    """Update the momentum, and turn ``force`` into the next change of position.

    Returns the kinetic energy at either end of the trajectory.
    """
    solve_lower(root, force)
    energy = 0.0
    for p in range(len(force)):
        old = momentum[p]
        momentum[p] += step * force[p] * (1.0 if 0 < leap < last else 0.5)
        energy += 0.5 * (old if leap == 0 else momentum[p]) ** 2
        force[p] = step * momentum[p] if leap < last else 0.0
    solve_upper(root, force)
    return energy


@jit
def stretch_widths(state: ChainState, step: float, rng: np.random.Generator) -> float:
    """Stretch each coefficient about its mean, with its width. Returns the chance of acceptance.

    A width may pass through 0, so a coefficient that hardly varies does not trap the chain.
    """
    panel, prior, population, people, sites = state
    k, n_people = people.tastes.shape
    widths, weights, curvatures = population.widths, panel.weights, sites.curvatures
    mean, last = overall_moments(prior, population)[0], len(people.scores) - 1
    units, tastes, scores = copy_of(people.tastes), copy_of(people.tastes), copy_of(people.scores)
    add_shifts(panel, population.shifts, -1.0, units)
    sums, metric = np.zeros((k * (k + 1) // 2, WIDTH)), np.zeros((k, k))
    for i in range(0, n_people, WIDTH):
        first, pair = i // WIDTH * len(sums), 0
        for j in range(k):
            store(units, j, i, (load(units, j, i) - mean[j]) * (1.0 / widths[j]))
            part = load(weights, 0, i) * load(units, j, i)
            for m in range(j + 1):
                entry = part * load(units, m, i) * load(curvatures, first + pair, 0)
                store(sums, pair, 0, load(sums, pair, 0) + entry)
                pair += 1
    position, offset, momentum, force = widths.copy(), np.empty(k), np.empty(k), np.empty(k)
    for j in range(k):
        momentum[j], offset[j] = rng.standard_normal(), (population.centre[j] - mean[j]) / widths[j]
        for m in range(j + 1):
            metric[j, m] = total(load(sums, j * (j + 1) // 2 + m, 0))
        metric[j, j] += 1.0 / prior.width_sd[j] ** 2 + (offset[j] / prior.location_sd[j]) ** 2
    root, log_ratio = cholesky(metric), 0.0
    for leap in range(_WIDTH_LEAPFROGS + 1):
        log_density = weighted_sum(weights, scores, last)
        for j in range(k):
            pull, centre = fill(0.0), mean[j] + position[j] * offset[j]
            for i in range(0, n_people, WIDTH):
                pull += load(weights, 0, i) * load(scores, j, i) * load(units, j, i)
            by_width = position[j] / prior.width_sd[j] ** 2
            by_centre = centre / prior.location_sd[j] ** 2
            force[j] = total(pull) - by_width - by_centre * offset[j]
            log_density -= 0.5 * (by_width * position[j] + by_centre * centre)
        log_density -= _kick(root, force, momentum, step, leap, _WIDTH_LEAPFROGS)
        if leap == _WIDTH_LEAPFROGS:
            log_ratio += log_density
            break
        if leap == 0:
            log_ratio -= log_density
        for j in range(k):
            position[j] += force[j]
            for i in range(0, n_people, WIDTH):
                store(tastes, j, i, load(tastes, j, i) + force[j] * load(units, j, i))
        evaluate(panel, tastes, population.fixed, scores)
    chance = acceptance(log_ratio)
    if rng.random() < chance:
        for j in range(k):
            stretch = position[j] / widths[j]
            widths[j], population.centre[j] = abs(position[j]), mean[j] + position[j] * offset[j]
            for c in range(prior.n_components):
                population.means[c, j] = mean[j] + stretch * (population.means[c, j] - mean[j])
            for m in range(j + 1):
                population.factor[j, m] *= stretch * math.copysign(1.0, position[m])
        assign(people.tastes, tastes)
        assign(people.scores, scores)
    return chance


@jit
def _component_metrics(state: ChainState, units: Floats, n_components: int) -> Floats:
    """(n_components, n_pairs + 1) The members' information on the mean, and last on the scale."""
    panel, _, _, people, sites = state
    k, n_people = units.shape
    n_pairs, curvatures, weights = k * (k + 1) // 2, sites.curvatures, panel.weights
    metrics, work = np.zeros((n_components, n_pairs + 1)), blank(1, WIDTH)
    for i in range(0, n_people, WIDTH):
        first, pair, square = i // WIDTH * n_pairs, 0, fill(0.0)
        for j in range(k):
            for m in range(j + 1):
                entry = load(curvatures, first + pair, 0) * (1.0 if m == j else 2.0)
                square += entry * load(units, j, i) * load(units, m, i)
                pair += 1
        store(work, 0, 0, square)
        for lane in range(WIDTH):
            c, weight = np.uint64(people.components[i + lane]), weights[0, i + lane]
            for pair in range(n_pairs):
                metrics[c, pair] += weight * curvatures[np.uint64(first + pair), lane]
            metrics[c, n_pairs] += weight * work[0, lane]
    return metrics


@jit
def move_components(state: ChainState, step: float, rng: np.random.Generator) -> float:
    """Move each component's mean and scale with its members, accepting each by itself.

    Returns the chance of acceptance, averaged by the shares.
    """
    panel, prior, population, people, _ = state
    k, n_people = people.tastes.shape
    n_components, components, weights = prior.n_components, people.components, panel.weights
    units, tastes, scores = copy_of(people.tastes), copy_of(people.tastes), copy_of(people.scores)
    normals = normals_of(state, components, people.levels)
    for i in range(n_people):
        narrowing = 1.0 / population.scales[components[i]]
        for j in range(k):
            units[j, i] = (units[j, i] - normals[j, i]) * narrowing
    packed = _component_metrics(state, units, n_components)
    precision, tightness = precision_of(population.factor), 1.0 / population.separation[0]
    positions, momenta = blank(n_components, k + 1), blank(n_components, k + 1)
    roots, shape = np.zeros((n_components, k + 1, k + 1)), prior.scale_shape
    for c in range(n_components):
        for j in range(k):
            positions[c, j] = population.means[c, j]
            for m in range(j + 1):
                roots[c, j, m] = packed[c, j * (j + 1) // 2 + m] + precision[j, m] * tightness
        # The second term is the prior's curvature at a scale of 1.
        positions[c, k], roots[c, k, k] = population.scales[c], packed[c, -1] + 4.0 * shape
        assign(roots[c], cholesky(roots[c]))
        for j in range(k + 1):
            momenta[c, j] = rng.standard_normal()
    log_ratios, last = np.zeros(n_components), len(scores) - 1
    for leap in range(_COMPONENT_LEAPFROGS + 1):
        forces, log_ps = np.zeros((n_components, k + 1)), np.zeros(n_components)
        for i in range(n_people):
            own, weight, along = np.uint64(components[i]), weights[0, i], 0.0
            for j in range(k):
                forces[own, j] += weight * scores[j, i]
                along += scores[j, i] * units[j, i]
            forces[own, k] += weight * along
            log_ps[own] += weight * scores[last, i]
        for c in range(n_components):
            scale = positions[c, k]
            log_ps[c] -= (2.0 * shape + 1.0) * np.log(scale) + shape / scale**2
            forces[c, k] += 2.0 * shape / scale**3 - (2.0 * shape + 1.0) / scale
            for j in range(k):
                pull = 0.0
                for m in range(k):
                    pull += precision[j, m] * tightness * (population.centre[m] - positions[c, m])
                forces[c, j] += pull
                log_ps[c] += 0.5 * pull * (positions[c, j] - population.centre[j])
            log_ps[c] -= _kick(roots[c], forces[c], momenta[c], step, leap, _COMPONENT_LEAPFROGS)
            if leap == 0 or leap == _COMPONENT_LEAPFROGS:
                log_ratios[c] = log_ps[c] - log_ratios[c]
            for j in range(k + 1):
                positions[c, j] += forces[c, j]
        if leap < _COMPONENT_LEAPFROGS:
            for i in range(n_people):
                own = np.uint64(components[i])
                for j in range(k):
                    tastes[j, i] += forces[own, j] + forces[own, k] * units[j, i]
            evaluate(panel, tastes, population.fixed, scores)
    average, taken = 0.0, blank(1, n_people)
    for c in range(n_components):
        chance = acceptance(log_ratios[c])
        average += population.shares[c] * chance
        log_ratios[c] = 1.0 if rng.random() < chance else 0.0
        if log_ratios[c]:
            population.scales[c] = positions[c, k]
            for j in range(k):
                population.means[c, j] = positions[c, j]
    for i in range(n_people):
        taken[0, i] = log_ratios[components[i]]
    take_where(taken, tastes, scores, people)
    return average
