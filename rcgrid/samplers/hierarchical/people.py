"""Moves of each person's tastes, given the population.

Both use the normal approximation to a person's posterior: their site times their normal. Its
precision is factored afresh for each move, so the proposals follow the population as it changes.
A *root* is that lower factor, packed by rows, with the reciprocals on its diagonal.
"""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import (
    LEAST_PIVOT,
    acceptance,
    blank,
    copy_of,
    precision_of,
)
from rcgrid.samplers.hierarchical.likelihood import evaluate
from rcgrid.samplers.hierarchical.simd import WIDTH, Lanes, fill, if_less, jit, load, sqrt, store
from rcgrid.samplers.hierarchical.state import ChainState, take_where

_LEAPFROGS = 3
_ACCEPTANCE = 0.8
# Three such steps go a third of the way round a normal's orbit; more would start to come back.
LONGEST_STEP = 0.7
# Each trajectory's step is this much longer or shorter at most, so that none gets stuck.
_JITTER = 0.3


@jit
def _factorise(
    curvatures: Floats, precision: Floats, normals: Floats, i: int, roots: Floats, at: int
) -> None:
    """Write the root of the sixteen people from ``i`` on into ``roots``, from row ``at``."""
    k = len(precision)
    scale = load(normals, k, i)
    tightness, first = 1.0 / (scale * scale), i // WIDTH * (k * (k + 1) // 2)
    for m in range(k):
        above = at + m * (m + 1) // 2
        pivot = fill(1.0)
        for j in range(m, k):
            row = j * (j + 1) // 2
            entry = load(curvatures, first + row + m, 0) + precision[j, m] * tightness
            rest = entry
            for p in range(m):
                rest -= load(roots, at + row + p, 0) * load(roots, above + p, 0)
            if j == m:
                least = LEAST_PIVOT * precision[j, j] * tightness
                pivot = 1.0 / sqrt(if_less(least, rest, rest, least))
                store(roots, above + m, 0, pivot)
            else:
                store(roots, at + row + m, 0, rest * pivot)


@jit
def _solve_lower(roots: Floats, at: int, vector: Floats) -> None:
    for j in range(len(vector)):
        row, rest = at + j * (j + 1) // 2, load(vector, j, 0)
        for m in range(j):
            rest -= load(roots, row + m, 0) * load(vector, m, 0)
        store(vector, j, 0, rest * load(roots, row + j, 0))


@jit
def _solve_upper(roots: Floats, at: int, vector: Floats) -> None:
    for j in range(len(vector) - 1, -1, -1):
        row = at + j * (j + 1) // 2
        value = load(vector, j, 0) * load(roots, row + j, 0)
        store(vector, j, 0, value)
        for m in range(j):
            store(vector, m, 0, load(vector, m, 0) - load(roots, row + m, 0) * value)


@jit
def _pull(precision: Floats, normals: Floats, tastes: Floats, i: int, force: Floats) -> Lanes:
    """Write the gradient of the normal's log density into ``force``, and return its exponent."""
    k = len(precision)
    scale, exponent = load(normals, k, i), fill(0.0)
    tightness = 1.0 / (scale * scale)
    for j in range(k):
        sums = fill(0.0)
        for m in range(k):
            sums += precision[j, m] * (load(normals, m, i) - load(tastes, m, i))
        store(force, j, 0, sums * tightness)
        exponent += sums * (load(tastes, j, i) - load(normals, j, i))
    return 0.5 * tightness * exponent


@jit
def move_people(
    state: ChainState, normals: Floats, roots: Floats, rate: float, rng: np.random.Generator
) -> None:
    """Hamiltonian Monte Carlo for each person. Step sizes adapt at this ``rate``."""
    panel, _, population, people, sites = state
    k, n_people = people.tastes.shape
    n_pairs, last = k * (k + 1) // 2, len(people.scores) - 1
    precision, curvatures = precision_of(population.factor), sites.curvatures
    tastes, scores = copy_of(people.tastes), copy_of(people.scores)
    momenta, steps = blank(k, n_people), blank(1, n_people)
    log_ratios, force = np.zeros((1, n_people)), blank(k, WIDTH)
    for i in range(n_people):
        steps[0, i] = sites.steps[i] * (1.0 + _JITTER * (2.0 * rng.random() - 1.0))
    for j in range(k):
        for i in range(n_people):
            momenta[j, i] = rng.standard_normal()
    for leap in range(_LEAPFROGS + 1):
        for i in range(0, n_people, WIDTH):
            at, step = i // WIDTH * n_pairs, load(steps, 0, i)
            if leap == 0:
                _factorise(curvatures, precision, normals, i, roots, at)
            log_density = _pull(precision, normals, tastes, i, force) + load(scores, last, i)
            for j in range(k):
                store(force, j, 0, load(force, j, 0) + load(scores, j, i))
            _solve_lower(roots, at, force)
            kick = step * (1.0 if 0 < leap < _LEAPFROGS else 0.5)
            before, after = log_density, log_density
            for j in range(k):
                old = load(momenta, j, i)
                new = old + kick * load(force, j, 0)
                before -= 0.5 * old * old
                after -= 0.5 * new * new
                store(momenta, j, i, new)
                store(force, j, 0, new)
            if leap == _LEAPFROGS:
                store(log_ratios, 0, i, after - load(log_ratios, 0, i))
                continue
            if leap == 0:
                store(log_ratios, 0, i, before)
            _solve_upper(roots, at, force)
            for j in range(k):
                store(tastes, j, i, load(tastes, j, i) + step * load(force, j, 0))
        if leap < _LEAPFROGS:
            evaluate(panel, tastes, population.fixed, scores)
    for i in range(n_people):
        chance = acceptance(log_ratios[0, i])
        log_ratios[0, i] = 1.0 if rng.random() < chance else 0.0
        if rate > 0.0:
            adapted = sites.steps[i] * math.exp(rate * (chance - _ACCEPTANCE))
            sites.steps[i] = min(adapted, LONGEST_STEP)
    take_where(log_ratios, tastes, scores, people)


@jit
def transport(state: ChainState, old: Floats, new: Floats) -> tuple[Floats, Floats, Floats]:
    """Carry people from their ``old`` normals to ``new`` ones, as ``normals_of`` gives them.

    Each keeps their standardised place in the approximate posterior, so someone whose choices say
    much stays put, and someone whose choices say little moves with the normal. Swapping the two
    normals undoes the move.

    Returns
    -------
    tuple
        The tastes, their scores, and (1, n_people) the log of each person's ratio of densities,
        the Jacobian included.
    """
    panel, _, population, people, sites = state
    k, n_people = people.tastes.shape
    n_pairs, last = k * (k + 1) // 2, len(people.scores) - 1
    precision, curvatures, slopes = precision_of(population.factor), sites.curvatures, sites.slopes
    start, tastes, scores = people.tastes, copy_of(people.tastes), copy_of(people.scores)
    roots, log_ratios = blank(2 * n_pairs, WIDTH), blank(1, n_people)
    leaving, arriving, slope = blank(k, WIDTH), blank(k, WIDTH), blank(k, WIDTH)
    volumes, second = blank(1, n_people), n_pairs
    for i in range(0, n_people, WIDTH):
        first = i // WIDTH * n_pairs
        _factorise(curvatures, precision, old, i, roots, second - n_pairs)
        _factorise(curvatures, precision, new, i, roots, second)
        before = _pull(precision, old, start, i, leaving)
        _pull(precision, new, start, i, arriving)
        for j in range(k):
            row, sums = first + j * (j + 1) // 2, load(slopes, j, i)
            for m in range(j):
                entry = load(curvatures, row + m, 0)
                sums -= entry * load(start, m, i)
                store(slope, m, 0, load(slope, m, 0) - entry * load(start, j, i))
            store(slope, j, 0, sums - load(curvatures, row + j, 0) * load(start, j, i))
        for j in range(k):
            store(leaving, j, 0, load(leaving, j, 0) + load(slope, j, 0))
            store(arriving, j, 0, load(arriving, j, 0) + load(slope, j, 0))
        # A normal's gradient, solved by its root, is minus the standardised place.
        _solve_lower(roots, second - n_pairs, leaving)
        _solve_lower(roots, second, arriving)
        for j in range(k):
            store(arriving, j, 0, load(arriving, j, 0) - load(leaving, j, 0))
        _solve_upper(roots, second, arriving)
        volume, narrowing = fill(1.0), load(old, k, i) / load(new, k, i)
        for j in range(k):
            store(tastes, j, i, load(start, j, i) + load(arriving, j, 0))
            diagonal = j * (j + 3) // 2
            volume *= narrowing * load(roots, second + diagonal, 0) / load(roots, diagonal, 0)
        store(volumes, 0, i, volume)
        store(log_ratios, 0, i, _pull(precision, new, tastes, i, arriving) - before)
    evaluate(panel, tastes, population.fixed, scores)
    for i in range(n_people):
        log_ratios[0, i] += scores[last, i] - people.scores[last, i] + math.log(volumes[0, i])
    return tastes, scores, log_ratios
