"""The order of the moves in a sweep, and the tuning of their step sizes."""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.conjugate import draw_population
from rcgrid.samplers.hierarchical.interweaving import Metric, interweave
from rcgrid.samplers.hierarchical.labels import draw_labels, move_labels, move_tail, swap_components
from rcgrid.samplers.hierarchical.people import move_people
from rcgrid.samplers.hierarchical.scale_moves import move_components, stretch_widths
from rcgrid.samplers.hierarchical.simd import jit, jit_entry
from rcgrid.samplers.hierarchical.state import ChainState, normals_of

_INTERWEAVE, _WIDTHS, _COMPONENTS, _TAIL = range(4)
FIRST_STEPS = (0.2, 0.5, 0.5, 0.05)
# Longer trajectories would start to come back to where they began.
_LONGEST_STEPS = (0.6, 1.0, 0.7, 1.0)
# The usual aims for Hamiltonian moves, and for a random walk in one dimension.
_ACCEPTANCES = (0.8, 0.8, 0.8, 0.45)
# A step is this share of its tuned size at least, so that a narrow place does not hold the chain.
_LEAST_JITTER, _MOST_JITTER = 0.5, 1.3
# The widths' move matters only to a coefficient that hardly varies, so most sweeps leave it out.
_WIDTHS_EVERY = 3
# A mixture's components are what mixes slowest, so they move this many times in a sweep.
_COMPONENT_ROUNDS = 2


class Proposals(NamedTuple):
    """The interweaving's metric, and the step sizes of the population's four moves."""

    metric: Metric
    steps: Floats


@jit
def _jittered(steps: Floats, move: int, rng: np.random.Generator) -> float:
    return float(steps[move]) * (_LEAST_JITTER + (_MOST_JITTER - _LEAST_JITTER) * rng.random())


@jit
def _adapt(steps: Floats, move: int, chance: float, rate: float) -> None:
    adapted = steps[move] * math.exp(rate * (chance - _ACCEPTANCES[move]))
    steps[move] = min(adapted, _LONGEST_STEPS[move])


@jit_entry
def run_sweeps(
    state: ChainState,
    tuned: Proposals,
    start: int,
    stop: int,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Run the sweeps numbered from ``start`` up to ``stop``, adapting steps at this ``rate``."""
    (_, prior, _, people, sites), (metric, steps) = state, tuned
    roots, is_mixture = blank(*sites.curvatures.shape), prior.n_components > 1
    for sweep in range(start, stop):
        normals = normals_of(state, people.components, people.levels)
        move_people(state, normals, roots, rate, rng)
        if is_mixture or len(prior.levels) > 1:
            move_labels(state, rng)
        for _ in range(_COMPONENT_ROUNDS if is_mixture else 1):
            if is_mixture:
                swap_components(state, rng)
                step = _jittered(steps, _COMPONENTS, rng)
                _adapt(steps, _COMPONENTS, move_components(state, step, rng), rate)
            if is_mixture or len(prior.levels) > 1:
                draw_labels(state, rng)
            if len(prior.levels) > 1:
                step = _jittered(steps, _TAIL, rng)
                _adapt(steps, _TAIL, move_tail(state, step, rng), rate)
            draw_population(state, rng)
        step = _jittered(steps, _INTERWEAVE, rng)
        _adapt(steps, _INTERWEAVE, interweave(state, metric, step, rng), rate)
        if sweep % _WIDTHS_EVERY == 0:
            step = _jittered(steps, _WIDTHS, rng)
            _adapt(steps, _WIDTHS, stretch_widths(state, step, rng), rate)
