"""Move the whole population with everyone's standardised tastes held still.

When choices say little about each person, the conjugate draws barely move: the tastes pin the
population, and the population pins the tastes. Here the tastes are ``mean + root @ z + shifts @
traits``, for the mixture's overall mean and the lower root of its overall covariance. With z held,
those, the shifts and the fixed coefficients move together against the choices themselves (Yu and
Meng, 2011). None of this depends on the labels, so one metric serves throughout.

A *position* is the mean, the root's lower triangle by rows, the shifts, and the fixed coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import (
    acceptance,
    assign,
    cholesky,
    copy_of,
    inverse_lower,
    product,
    solve_lower,
    solve_upper,
    transposed,
)
from rcgrid.samplers.hierarchical.likelihood import evaluate
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, fill, jit, jit_entry, load, store
from rcgrid.samplers.hierarchical.state import (
    ChainState,
    Population,
    Prior,
    add_shifts,
    apply_lower,
    cross_sums,
    weighted_sum,
)

_LEAPFROGS = 4


class Metric(NamedTuple):
    """The mass matrix, as the lower root of a position's precision.

    The prior's curvature in a row of the root grows as that coefficient's width shrinks. Below
    ``narrow`` (n_random,), it is more than the metric allows for, so that row takes shorter steps.
    """

    root: Floats
    narrow: Floats


@jit_entry
def overall_moments(prior: Prior, population: Population) -> tuple[Floats, Floats]:
    """The mixture's mean, and the lower root of its covariance."""
    means, shares = population.means, population.shares
    n_components, k = means.shape
    mean, within, stretch = np.zeros(k), 0.0, 0.0
    for level in range(len(prior.levels)):
        variance = math.exp(2 * population.tail[0] * prior.levels[level])
        stretch += prior.level_shares[level] * variance
    for c in range(n_components):
        within += shares[c] * stretch * population.scales[c] ** 2
        for j in range(k):
            mean[j] += shares[c] * means[c, j]
    covariance = product(population.factor, transposed(population.factor))
    for j in range(k):
        for m in range(j + 1):
            covariance[j, m] *= within
            for c in range(n_components):
                covariance[j, m] += shares[c] * (means[c, j] - mean[j]) * (means[c, m] - mean[m])
    return mean, cholesky(covariance)


@jit
def _root_at(position: Floats, k: int) -> Floats:
    root = np.zeros((k, k))
    for j in range(k):
        for m in range(j + 1):
            root[j, m] = position[k + j * (j + 1) // 2 + m]
    return root


@jit
def _add_prior(
    prior: Prior, widths: Floats, unmix: Floats, offset: Floats, position: Floats, force: Floats
) -> float:
    """The log prior of the mean and the root, whose gradient is added to ``force``.

    The factor is ``root @ inv(unmix)``, and the centre is ``mean + root @ offset``.
    """
    k = len(widths)
    root = _root_at(position, k)
    inverse = inverse_lower(root)
    scaled, value = copy_of(inverse), 0.0
    for j in range(k):
        for m in range(j + 1):
            scaled[j, m] *= widths[m]
    white = product(unmix, scaled)
    pull = product(transposed(product(unmix, inverse)), product(white, transposed(scaled)))
    for j in range(k):
        row, centre = k + j * (j + 1) // 2, position[j]
        for m in range(j + 1):
            centre += root[j, m] * offset[m]
        slope = centre / prior.location_sd[j] ** 2
        # The inverse Wishart's power of the determinant, less the Jacobian of the factor.
        power = prior.freedom + k + j
        value -= 0.5 * slope * centre + power * np.log(root[j, j])
        force[j] -= slope
        force[row + j] -= power / root[j, j]
        for m in range(j + 1):
            value -= 0.5 * prior.freedom * white[j, m] ** 2
            force[row + m] += prior.freedom * pull[j, m] - slope * offset[m]
    return value


@jit
def _choices_and_effects(
    panel: Panel, prior: Prior, standard: Floats, scores: Floats, position: Floats, force: Floats
) -> float:
    """The log-likelihood and the log prior of shifts and fixed coefficients; sets ``force``."""
    k, weights, last = len(standard), panel.weights, len(scores) - 1
    value = weighted_sum(weights, scores, last)
    by_root = cross_sums(weights, scores[:k], standard, True)
    at = k
    for j in range(k):
        force[j] = weighted_sum(weights, scores, j)
        for m in range(j + 1):
            force[at] = by_root[j, m]
            at += 1
    if len(panel.shifted):
        by_shift = cross_sums(weights, scores[:k], panel.traits, False)
        for s in range(len(panel.shifted)):
            j = panel.shifted[s, 0]
            slope = position[at] / prior.shift_sd[j] ** 2
            force[at] = by_shift[j, panel.shifted[s, 1]] - slope
            value -= 0.5 * slope * position[at]
            at += 1
    for j in range(k, last):
        slope = position[at] / prior.fixed_sd**2
        force[at] = weighted_sum(weights, scores, j) - slope
        value -= 0.5 * slope * position[at]
        at += 1
    return value


@jit
def _place(panel: Panel, standard: Floats, position: Floats, tastes: Floats) -> None:
    k = len(standard)
    for i in range(0, standard.shape[1], WIDTH):
        for j in range(k):
            row, sums = k + j * (j + 1) // 2, fill(position[j])
            for m in range(j + 1):
                sums += position[row + m] * load(standard, m, i)
            store(tastes, j, i, sums)
    first = k * (k + 3) // 2
    add_shifts(panel, position[first : first + len(panel.shifted)], 1.0, tastes)


@jit
def _carry(point: Floats, mean: Floats, stretch: Floats, position: Floats) -> None:
    """Move a point from its place around ``mean`` to the same place at the new position."""
    for j in range(len(point) - 1, -1, -1):
        value = position[j]
        for m in range(j + 1):
            value += stretch[j, m] * (point[m] - mean[m])
        point[j] = value


@jit
def interweave(state: ChainState, metric: Metric, step: float, rng: np.random.Generator) -> float:
    """One trajectory of Hamiltonian Monte Carlo. Returns its chance of acceptance."""
    panel, prior, population, people, _ = state
    k, size = len(people.tastes), len(metric.root)
    shifts, fixed = population.shifts, population.fixed
    mean, root = overall_moments(prior, population)
    inverse, unmix = inverse_lower(root), product(inverse_lower(population.factor), root)
    tastes, scores = copy_of(people.tastes), copy_of(people.scores)
    standard = copy_of(people.tastes)
    add_shifts(panel, shifts, -1.0, standard)
    apply_lower(inverse, mean, standard)
    position, momentum, force = np.empty(size), np.empty(size), np.empty(size)
    offset, steps, first_fixed = np.empty(k), np.empty(size), size - len(fixed)
    steps.fill(step)
    for j in range(k):
        position[j], offset[j] = mean[j], population.centre[j] - mean[j]
        for m in range(j + 1):
            position[k + j * (j + 1) // 2 + m] = root[j, m]
            steps[k + j * (j + 1) // 2 + m] *= min(1.0, population.widths[j] / metric.narrow[j])
    solve_lower(root, offset)
    for s in range(len(shifts)):
        position[first_fixed - len(shifts) + s] = shifts[s]
    for j in range(len(fixed)):
        position[first_fixed + j] = fixed[j]
    log_ratio = 0.0
    for p in range(size):
        momentum[p] = rng.standard_normal()
        log_ratio += 0.5 * momentum[p] ** 2
    for leap in range(_LEAPFROGS + 1):
        log_density = _choices_and_effects(panel, prior, standard, scores, position, force)
        log_density += _add_prior(prior, population.widths, unmix, offset, position, force)
        if not math.isfinite(log_density):
            return 0.0
        for p in range(size):
            force[p] *= steps[p]
        solve_lower(metric.root, force)
        for p in range(size):
            momentum[p] += force[p] * (1.0 if 0 < leap < _LEAPFROGS else 0.5)
            force[p] = momentum[p]
        if leap == _LEAPFROGS:
            log_ratio += log_density
            break
        if leap == 0:
            log_ratio -= log_density
        solve_upper(metric.root, force)
        for p in range(size):
            position[p] += steps[p] * force[p]
        _place(panel, standard, position, tastes)
        evaluate(panel, tastes, position[first_fixed:], scores)
    for p in range(size):
        log_ratio -= 0.5 * momentum[p] ** 2
    chance = acceptance(log_ratio)
    if rng.random() < chance:
        stretch = product(_root_at(position, k), inverse)
        assign(population.factor, product(stretch, population.factor))
        _carry(population.centre, mean, stretch, position)
        for c in range(prior.n_components):
            _carry(population.means[c], mean, stretch, position)
        for s in range(len(shifts)):
            shifts[s] = position[first_fixed - len(shifts) + s]
        for j in range(len(fixed)):
            fixed[j] = position[first_fixed + j]
        assign(people.tastes, tastes)
        assign(people.scores, scores)
    return chance
