"""The model's prior, and what a chain holds. Compiled code changes the arrays in place.

Person i's tastes are ``means[c] + shifts @ traits[i] + scales[c] * exp(tail * level) * factor @ z``
for a component c, a level of -1, 0 or 1, and a standard normal z. With ``covariance = factor @
factor.T``::

    shares      ~ Dirichlet(concentration)
    concentration ~ Gamma(concentration_shape, concentration_rate)
    centre      ~ Normal(0, location_sd)           shifts ~ Normal(0, shift_sd)
    means[c]    ~ Normal(centre, separation * covariance)
    separation  ~ InverseGamma(separation_shape, separation_scale)
    scales[c]^2 ~ InverseGamma(scale_shape, scale_shape)
    covariance  ~ InverseWishart(freedom + n_random - 1, freedom * diag(widths^2))
    widths      ~ HalfNormal(width_sd)             tail ~ Normal(0, tail_sd)
    fixed       ~ Normal(0, fixed_sd)

The covariance's prior is Huang and Wand's (2013): each standard deviation is half Student's t.
A single component has the centre for its mean, and a scale of 1. A dissimilarity, and the fixed
scale of willingness-to-pay space, are lognormal with a median of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, fill, if_less, jit, load, store, total

# Room for more segments than choice data can usually tell apart. With fewer, chains take longer
# to pass between the ways of using them.
MOST_COMPONENTS = 12
# Effects on utility: wide enough for near-certain choices. A lognormal's are those of its log.
_LOCATION_SD, _LOG_LOCATION_SD = 10.0, 2.0
_WIDTH_SD, _LOG_WIDTH_SD = 2.5, 1.0
# Of a shift for one standard deviation of its trait.
_SHIFT_SD, _LOG_SHIFT_SD = 2.5, 1.0
# What turns a fixed coefficient's prior into that of a log. A dissimilarity's has a deviation of 1.
SCALE_RATE, DISSIMILARITY_RATE = _LOG_LOCATION_SD / _LOCATION_SD, 1.0 / _LOCATION_SD
_LEVEL_SHARES = (0.25, 0.5, 0.25)


class Prior(NamedTuple):
    """The hyperparameters. The arrays of deviations have one entry for each random coefficient."""

    n_components: int
    levels: Floats
    level_shares: Floats
    location_sd: Floats
    width_sd: Floats
    shift_sd: Floats
    fixed_sd: float = _LOCATION_SD
    # Clear segments pull the concentration far below 1, and the spare components empty. Otherwise
    # it stays near 2, since components that seldom get people back make the chains disagree.
    concentration_shape: float = 8.0
    concentration_rate: float = 4.0
    # The least whole number for which a standard deviation's prior has a third moment.
    freedom: float = 4.0
    # Components lie about one of their own standard deviations from the centre, on each axis.
    separation_shape: float = 3.0
    separation_scale: float = 2.0
    # Nine components in ten have a scale between 0.7 and 1.7.
    scale_shape: float = 4.0
    # At a tail of 0.5 the kurtosis is about that of Student's t with 8 degrees of freedom.
    tail_sd: float = 0.4


def default_prior(signs: Floats, components: int | None, heavy_tails: bool) -> Prior:
    """The prior for these signs, and for this many components, or a number to be learned."""
    logged = signs != 0
    return Prior(
        n_components=MOST_COMPONENTS if components is None else int(components),
        levels=np.array([-1.0, 0.0, 1.0] if heavy_tails else [0.0]),
        level_shares=np.array(_LEVEL_SHARES if heavy_tails else [1.0]),
        location_sd=np.where(logged, _LOG_LOCATION_SD, _LOCATION_SD),
        width_sd=np.where(logged, _LOG_WIDTH_SD, _WIDTH_SD),
        shift_sd=np.where(logged, _LOG_SHIFT_SD, _SHIFT_SD),
    )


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


class ChainState(NamedTuple):
    """What every move is given. It changes ``population`` and ``people`` in place."""

    panel: Panel
    prior: Prior
    population: Population
    people: People
    sites: Sites


@jit
def add_shifts(panel: Panel, shifts: Floats, sign: float, values: Floats) -> None:
    """Add or subtract what people's traits do to (n_random, n_people) ``values``."""
    traits = panel.traits
    for s in range(len(shifts)):
        j, trait, shift = panel.shifted[s, 0], panel.shifted[s, 1], sign * shifts[s]
        for i in range(0, values.shape[1], WIDTH):
            store(values, j, i, load(values, j, i) + shift * load(traits, trait, i))


@jit
def normals_of(state: ChainState, components: Ints, levels: Ints) -> Floats:
    """(n_random + 1, n_people) The mean of each person's normal, and last its scale."""
    panel, prior, population, _, _ = state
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


@jit
def take_where(taken: Floats, tastes: Floats, scores: Floats, people: People) -> None:
    """Give these tastes and scores to the people for whom (1, n_people) ``taken`` is 1."""
    for new, old in (tastes, people.tastes), (scores, people.scores):
        for j in range(len(new)):
            for i in range(0, new.shape[1], WIDTH):
                store(old, j, i, if_less(0.5, load(taken, 0, i), load(new, j, i), load(old, j, i)))


@jit
def weighted_sum(weights: Floats, values: Floats, row: int) -> float:
    """The sum over people of one row of ``values``."""
    sums = fill(0.0)
    for i in range(0, values.shape[1], WIDTH):
        sums += load(weights, 0, i) * load(values, row, i)
    return total(sums)


@jit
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


@jit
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
