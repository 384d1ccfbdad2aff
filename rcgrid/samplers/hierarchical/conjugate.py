"""Draws of the population's parameters given everyone's tastes and labels."""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import (
    assign,
    blank,
    cholesky,
    copy_of,
    draw_normal,
    inverse_lower,
    precision_of,
    product,
)
from rcgrid.samplers.hierarchical.simd import jit
from rcgrid.samplers.hierarchical.state import (
    ChainState,
    Population,
    Prior,
    add_shifts,
    apply_lower,
    cross_sums,
    normals_of,
)


@jit
def _draw_means(state: ChainState, gaps: Floats, weights: Floats, rng: np.random.Generator) -> None:
    """The centre with the means integrated out, then the means. ``gaps`` follow them."""
    _, prior, population, people, _ = state
    means, centre, components = population.means, population.centre, people.components
    n_components, k = means.shape
    separation = population.separation[0] if n_components > 1 else 0.0
    counts, sums = np.zeros(n_components), np.zeros((n_components, k))
    for i in range(len(components)):
        c = np.uint64(components[i])
        counts[c] += weights[0, i]
        for j in range(k):
            gaps[j, i] += means[c, j]
            sums[c, j] += weights[0, i] * gaps[j, i]
    precision, pooled, count = precision_of(population.factor), np.zeros(k), 0.0
    for g in range(n_components):
        count += counts[g] / (1.0 + separation * counts[g])
        for j in range(k):
            pooled[j] += sums[g, j] / (1.0 + separation * counts[g])
    for j in range(k):
        centre[j] = 0.0
        for m in range(k):
            centre[j] += precision[j, m] * pooled[m]
            precision[j, m] *= count
        precision[j, j] += 1.0 / prior.location_sd[j] ** 2
    draw_normal(precision, centre, rng)
    for g in range(n_components):
        variance = separation / (1.0 + separation * counts[g])
        for j in range(k):
            pooled[j] = math.sqrt(variance) * rng.standard_normal()
            means[g, j] = centre[j] + variance * (sums[g, j] - counts[g] * centre[j])
            for m in range(j + 1):
                means[g, j] += population.factor[j, m] * pooled[m]
    for i in range(len(components)):
        c = np.uint64(components[i])
        for j in range(k):
            gaps[j, i] -= means[c, j]


@jit
def _draw_shifts(
    state: ChainState, gaps: Floats, weights: Floats, rng: np.random.Generator
) -> None:
    panel, prior, population, _, _ = state
    shifts, shifted, inverse = population.shifts, panel.shifted, precision_of(population.factor)
    add_shifts(panel, shifts, 1.0, gaps)
    pulls = product(inverse, cross_sums(weights, gaps, panel.traits, False))
    squares = cross_sums(weights, panel.traits, panel.traits, False)
    precision = blank(len(shifts), len(shifts))
    for s in range(len(shifts)):
        j, trait = shifted[s, 0], shifted[s, 1]
        shifts[s] = pulls[j, trait]
        for r in range(len(shifts)):
            precision[s, r] = inverse[j, shifted[r, 0]] * squares[trait, shifted[r, 1]]
        precision[s, s] += 1.0 / prior.shift_sd[j] ** 2
    draw_normal(precision, shifts, rng)
    add_shifts(panel, shifts, -1.0, gaps)


@jit
def _draw_covariance(
    prior: Prior, population: Population, squares: Floats, count: float, rng: np.random.Generator
) -> None:
    """The covariance given ``count`` people's sums of ``squares``, and then its widths."""
    means, centre, widths = population.means, population.centre, population.widths
    n_components, k = means.shape
    if n_components > 1:
        count += n_components
        for c in range(n_components):
            for j in range(k):
                gap = (means[c, j] - centre[j]) / population.separation[0]
                for m in range(j + 1):
                    squares[j, m] += gap * (means[c, m] - centre[m])
    # Bartlett's decomposition, in the order that gives the inverse Wishart's lower factor.
    bartlett = np.zeros((k, k))
    for j in range(k):
        squares[j, j] += prior.freedom * widths[j] ** 2
        bartlett[j, j] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (prior.freedom + count + j)))
        for m in range(j):
            bartlett[j, m] = rng.standard_normal()
    assign(population.factor, product(cholesky(squares), inverse_lower(bartlett)))
    precision = precision_of(population.factor)
    for j in range(k):
        rate = 0.5 * (prior.freedom * precision[j, j] + 1.0 / prior.width_sd[j] ** 2)
        widths[j] = math.sqrt(rng.standard_gamma(0.5 * (prior.freedom + k)) / rate)


@jit
def _draw_scales(
    state: ChainState, gaps: Floats, weights: Floats, rng: np.random.Generator
) -> None:
    """The components' scales, and their separation."""
    panel, prior, population, people, _ = state
    means, scales, inverse = population.means, population.scales, inverse_lower(population.factor)
    n_components, k = means.shape
    apply_lower(inverse, np.zeros(k), gaps)
    counts, squares = np.zeros(n_components), np.zeros(n_components)
    for i in range(len(people.components)):
        distance = 0.0
        for j in range(k):
            distance += gaps[j, i] * gaps[j, i]
        counts[people.components[i]] += panel.weights[0, i]
        squares[people.components[i]] += weights[0, i] * distance
    apart = 0.0
    for c in range(n_components):
        rate = prior.scale_shape + 0.5 * squares[c] * scales[c] ** 2
        scales[c] = math.sqrt(rate / rng.standard_gamma(prior.scale_shape + 0.5 * k * counts[c]))
        for j in range(k):
            gap = 0.0
            for m in range(j + 1):
                gap += inverse[j, m] * (means[c, m] - population.centre[m])
            apart += gap * gap
    shape = prior.separation_shape + 0.5 * k * n_components
    population.separation[0] = (prior.separation_scale + 0.5 * apart) / rng.standard_gamma(shape)


@jit
def _trade_scales(prior: Prior, population: Population, rng: np.random.Generator) -> None:
    """Widen the covariance and narrow all that multiplies it, which only the prior notices."""
    scales, widths, k = population.scales, population.widths, len(population.widths)
    shape = len(scales) * prior.scale_shape + prior.separation_shape + 0.5 * k
    rate = prior.separation_scale / population.separation[0]
    for c in range(len(scales)):
        rate += prior.scale_shape / scales[c] ** 2
    for j in range(k):
        rate += 0.5 * (widths[j] / prior.width_sd[j]) ** 2
    stretch = math.sqrt(rng.standard_gamma(shape) / rate)
    population.separation[0] /= stretch * stretch
    for c in range(len(scales)):
        scales[c] /= stretch
    for j in range(k):
        widths[j] *= stretch
        for m in range(j + 1):
            population.factor[j, m] *= stretch


@jit
def draw_population(state: ChainState, rng: np.random.Generator) -> None:
    """Draw the means, shifts, covariance and scales in turn."""
    panel, prior, population, people, _ = state
    k, n_people = people.tastes.shape
    normals = normals_of(state, people.components, people.levels)
    gaps, weights, count = copy_of(people.tastes), copy_of(panel.weights), 0.0
    for i in range(n_people):
        count += weights[0, i]
        weights[0, i] /= normals[k, i] * normals[k, i]
    for j in range(k):
        for i in range(n_people):
            gaps[j, i] -= normals[j, i]
    _draw_means(state, gaps, weights, rng)
    if len(population.shifts):
        _draw_shifts(state, gaps, weights, rng)
    _draw_covariance(prior, population, cross_sums(weights, gaps, gaps, True), count, rng)
    if prior.n_components > 1:
        _draw_scales(state, gaps, weights, rng)
        _trade_scales(prior, population, rng)
