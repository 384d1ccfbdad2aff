"""Run the chains side by side, and for longer if they do not yet agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rcgrid._progress import track
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.threads import map_threads, single_blas
from rcgrid.samplers.hierarchical.chain import TUNING_PAUSES, Chain
from rcgrid.samplers.hierarchical.panel import Form, copies_of, pack
from rcgrid.samplers.hierarchical.state import Population, Prior

# The chains meet this many times in a round of draws, for the progress bar to move.
_PAUSES = 10
# A run grows by a factor between these. Smaller steps would stop it on a lucky R-hat.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
# A run that extends itself stops at this many sweeps between draws; on large data, when the sweeps
# between draws hold this many numbers, which is about a quarter of a second's work.
_MOST_THIN, _MOST_NUMBERS = 100, 4e7


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The data of a hierarchical logit.

    Attributes
    ----------
    x_random, x_fixed
        (n_rows, n_random) and (n_rows, n_fixed), divided by their typical differences in a case.
    layout
        How the rows group into cases and people.
    signs
        (n_random,) 0 for a normal coefficient, or the sign of a lognormal one.
    traits
        (n_people, n_traits), with means of 0 and standard deviations of 1.
    shifted
        (n_shifts, 2) The coefficient and the trait of each shift.
    offset
        (n_rows,) What enters utility with a coefficient of 1, or None.
    form
        Any scale and nests, or None.
    """

    x_random: Floats
    x_fixed: Floats
    layout: Layout
    signs: Floats
    traits: Floats
    shifted: Ints
    offset: Floats | None = None
    form: Form | None = None


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long to run. With a ``thin`` of None the run goes on until it is long enough."""

    draws: int
    tune: int
    chains: int
    thin: int | None = 1


def sample(
    problem: Problem,
    prior: Prior,
    schedule: Schedule,
    rng: np.random.Generator,
    shortfall: Callable[[Population], float] = lambda draws: 0.0,
) -> tuple[Population, int]:
    """Draws as (chain, draw, ...) arrays, and the sweeps of each chain that they are spread over.

    ``shortfall`` says about how many times as long a run should be, and 0 if it is long enough.
    Each chain has its own random numbers, so the threads do not change a draw.
    """
    panel = pack(
        problem.x_random,
        problem.x_fixed,
        problem.layout,
        problem.signs,
        problem.traits,
        problem.shifted,
        problem.offset,
        problem.form,
    )
    streams = track(rng.spawn(schedule.chains), "Starting (slow only once)", schedule.chains)
    with single_blas():
        chains = [Chain(panel, prior, problem.x_fixed.shape[1], stream) for stream in streams]
    tunings = [chain.tune(schedule.tune) for chain in chains]
    for _ in track(range(TUNING_PAUSES), "Tuning", TUNING_PAUSES):
        list(map_threads(next, tunings))

    # The history holds a state every `spacing` sweeps, and is halved when that leaves enough.
    n_draws, spacing = schedule.draws, schedule.thin or 1
    most = n_draws * (schedule.thin or min(_MOST_THIN, int(_MOST_NUMBERS // chains[0].size)))
    history = _draw(chains, n_draws, spacing, "Sampling")
    while True:
        length = history.shape[1]
        kept = chains[0].unflatten(history[:, np.arange(1, n_draws + 1) * length // n_draws - 1])
        if length * spacing >= most or not (growth := shortfall(kept)):
            return kept, length * spacing
        if length >= 2 * n_draws:
            history, spacing = history[:, 1 - length % 2 :: 2], 2 * spacing
        length = history.shape[1]
        wanted = min(length * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH), most / spacing)
        more = _draw(chains, int(np.ceil(wanted)) - length, spacing, "Sampling until chains agree")
        history = np.concatenate([history, more], axis=1)


def _draw(chains: list[Chain], n_draws: int, thin: int, description: str) -> Floats:
    """(chain, draw, n_numbers) Further draws of each chain."""
    sizes = np.diff(np.arange(_PAUSES + 1) * n_draws // _PAUSES)
    pieces = [
        np.stack(list(map_threads(partial(Chain.draw, n_draws=int(size), thin=thin), chains)))
        for size in track(sizes, description, _PAUSES)
    ]
    return np.concatenate(pieces, axis=1)


def sample_prior(
    problem: Problem, prior: Prior, shape: tuple[int, int], rng: np.random.Generator
) -> Population:
    """Independent draws from the prior, as (chain, draw, ...) arrays of this shape."""
    k, n = len(problem.signs), prior.n_components
    widths = np.abs(rng.normal(0.0, prior.width_sd, (*shape, k)))
    bartlett = np.tril(rng.standard_normal((*shape, k, k)), -1)
    bartlett += np.sqrt(rng.chisquare(prior.freedom + np.arange(k), (*shape, 1, k))) * np.eye(k)
    factor = np.sqrt(prior.freedom) * widths[..., None] * np.tril(np.linalg.inv(bartlett))
    centre = rng.normal(0.0, prior.location_sd, (*shape, k))
    separation = prior.separation_scale / rng.gamma(prior.separation_shape, size=(*shape, 1))
    offsets = np.sqrt(separation[..., None]) * rng.standard_normal((*shape, n, k))
    scales = np.sqrt(prior.scale_shape / rng.gamma(prior.scale_shape, size=(*shape, n)))
    shift_sd = prior.shift_sd[problem.shifted[:, 0]]
    concentration = rng.gamma(prior.concentration_shape, 1 / prior.concentration_rate, (*shape, 1))
    masses = rng.gamma(concentration, size=(*shape, n))
    return Population(
        shares=masses / masses.sum(axis=-1, keepdims=True),
        concentration=concentration,
        means=centre[..., None, :] + (n > 1) * offsets @ factor.swapaxes(-1, -2),
        scales=scales if n > 1 else np.ones_like(scales),
        centre=centre,
        factor=factor,
        widths=widths,
        separation=separation,
        tail=rng.normal(0.0, prior.tail_sd, (*shape, 1)),
        shifts=rng.normal(0.0, shift_sd, (*shape, len(shift_sd))),
        fixed=rng.normal(0.0, prior.fixed_sd, (*shape, problem.x_fixed.shape[1])),
    )


def require_room(layout: Layout, n_random: int, n_others: int, chains: int) -> None:
    """Refuse what would not fit in memory. ``n_others`` counts fixed coefficients and shifts."""
    n_terms, copies = n_random + n_others, copies_of(layout)
    position = n_random * (n_random + 1) // 2 + n_terms
    # In each chain: a few triangles and vectors for each person, and a few copies of the metric.
    each = int(copies.sum()) * (2 * n_random**2 + 10 * n_terms) + 5 * position**2
    require_memory(
        int(copies @ np.diff(layout.person_rows)) * (2 * n_terms + 10) + chains * each,
        f"Sampling {n_random:,} random coefficients for {copies.sum():,} people in {chains} chains",
        "Use fewer chains, or make fewer coefficients random."
        + " For so many people behind so few rows, use another estimator." * bool(copies.max() > 1),
    )
