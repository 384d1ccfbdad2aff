"""What a chain holds. Compiled code changes the arrays in place, so a number is an array of one."""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.compiling import linked
from rcgrid.samplers.hierarchical.lanes import WIDTH, fill, if_less, load, store, total
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.prior import Prior


class Population(NamedTuple):
    """The parameters, as ``prior`` names them. ``shifts`` has one entry for each that exists."""

    shares: Floats  # (n_components,)
    concentration: Floats  # (1,)
    means: Floats  # (n_components, n_random)
    scales: Floats  # (n_components,)
    centre: Floats  # (n_random,)
    factor: Floats  # (n_random, n_random)
    widths: Floats  # (n_random,)
    separation: Floats  # (1,)
    tail: Floats  # (1,)
    shifts: Floats  # (n_shifts,)
    fixed: Floats  # (n_fixed,)


class People(NamedTuple):
    """Each person's tastes, labels, and ``evaluate``'s scores there, which every move keeps up."""

    tastes: Floats  # (n_random, n_people)
    scores: Floats  # (n_terms + 1, n_people)
    components: Ints  # (n_people,)
    levels: Ints  # (n_people,)


class Sites(NamedTuple):
    """A quadratic for each person's log-likelihood: ``slopes @ u - u @ curvatures @ u / 2``.

    It shapes the proposals only, so it need not be accurate. The curvatures' lower triangles are
    stored for sixteen people at a time.
    """

    curvatures: Floats  # (n_people / 16 * n_pairs, 16)
    slopes: Floats  # (n_random, n_people)
    steps: Floats  # (n_people,) each person's step size


@linked
def add_shifts(panel: Panel, shifts: Floats, sign: float, values: Floats) -> None:
    """Add or subtract what people's traits do to (n_random, n_people) ``values``."""
    traits = panel.traits
    for s in range(len(shifts)):
        j, trait, shift = panel.shifted[s, 0], panel.shifted[s, 1], sign * shifts[s]
        for i in range(0, values.shape[1], WIDTH):
            store(values, j, i, load(values, j, i) + shift * load(traits, trait, i))


@linked
def normals_of(
    panel: Panel, prior: Prior, population: Population, components: Ints, levels: Ints
) -> Floats:
    """(n_random + 1, n_people) The mean of each person's normal, and last its scale."""
    means, scales = population.means, population.scales
    n_random, n_people = means.shape[1], len(components)
    result, stretches = blank(n_random + 1, n_people), np.empty(len(prior.levels))
    for level in range(len(stretches)):
        stretches[level] = math.exp(population.tail[0] * prior.levels[level])
    for i in range(n_people):
        component = np.uint64(components[i])
        for j in range(n_random):
            result[j, i] = means[component, j]
        result[n_random, i] = scales[component] * stretches[levels[i]]
    add_shifts(panel, population.shifts, 1.0, result)
    return result


@linked
def take_where(taken: Floats, tastes: Floats, scores: Floats, people: People) -> None:
    """Give these tastes and scores to the people for whom (1, n_people) ``taken`` is 1."""
    for new, old in (tastes, people.tastes), (scores, people.scores):
        for j in range(len(new)):
            for i in range(0, new.shape[1], WIDTH):
                store(old, j, i, if_less(0.5, load(taken, 0, i), load(new, j, i), load(old, j, i)))


@linked
def weighted_sum(weights: Floats, values: Floats, row: int) -> float:
    """The sum over people of one row of ``values``."""
    sums = fill(0.0)
    for i in range(0, values.shape[1], WIDTH):
        sums += load(weights, 0, i) * load(values, row, i)
    return total(sums)


@linked
def cross_sums(weights: Floats, left: Floats, right: Floats, lower: bool) -> Floats:
    """``(left * weights) @ right.T``, or only its lower triangle."""
    result, part = np.zeros((len(left), len(right))), blank(1, left.shape[1])
    for j in range(len(left)):
        for i in range(0, left.shape[1], WIDTH):
            store(part, 0, i, load(weights, 0, i) * load(left, j, i))
        for m in range(min(j + 1, len(right)) if lower else len(right)):
            sums = fill(0.0)
            for i in range(0, left.shape[1], WIDTH):
                sums += load(part, 0, i) * load(right, m, i)
            result[j, m] = total(sums)
    return result


@linked
def apply_lower(factor: Floats, origin: Floats, values: Floats) -> None:
    """Replace each person's column of ``values`` by ``factor @ (column - origin)``."""
    for i in range(0, values.shape[1], WIDTH):
        for j in range(len(factor)):
            store(values, j, i, load(values, j, i) - origin[j])
        for j in range(len(factor) - 1, -1, -1):
            sums = fill(0.0)
            for m in range(j + 1):
                sums += factor[j, m] * load(values, m, i)
            store(values, j, i, sums)
