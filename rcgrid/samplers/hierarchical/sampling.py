"""Run the chains side by side, or draw from the prior."""

from functools import partial

import numpy as np

from rcgrid._progress import track
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.threads import map_threads, single_blas
from rcgrid.samplers.hierarchical.chain import TUNING_PAUSES, Chain
from rcgrid.samplers.hierarchical.panel import Problem, copies_of, pack
from rcgrid.samplers.hierarchical.state import Population, Prior

# The chains meet this many times in a round of draws, for the progress bar to move.
_PAUSES = 10
# A run grows by a factor between these. Smaller steps would stop it on a lucky R-hat.
_GROWTH = (1.25, 2.0)
# A run that extends itself stops at this many sweeps between draws; on large data, when the sweeps
# between draws hold this many numbers, which is about a quarter of a second's work.
_MOST_THIN, _MOST_NUMBERS = 100, 4e7


class GibbsChains:
    """Tuned chains, and the draws that they have made so far.

    Each chain has its own stream of random numbers, so the threads do not change a draw.
    """

    def __init__(
        self, problem: Problem, prior: Prior, streams: list[np.random.Generator], tune: int
    ) -> None:
        panel, started = pack(problem), track(streams, "Starting (slow only once)", len(streams))
        with single_blas():
            self._chains = [Chain(panel, prior, problem.x_fixed.shape[1], rng) for rng in started]
        tunings = [chain.tune(tune) for chain in self._chains]
        for _ in track(range(TUNING_PAUSES), "Tuning", TUNING_PAUSES):
            list(map_threads(next, tunings))

    def draw(self, n_draws: int, thin: int | None) -> None:
        """Keep ``n_draws`` a chain, ``thin`` sweeps apart. With None the run can be lengthened."""
        most_thin = thin or min(_MOST_THIN, int(_MOST_NUMBERS // self._chains[0].size))
        self._n_draws, self._spacing, self._most_sweeps = n_draws, thin or 1, n_draws * most_thin
        self._history = self._more(n_draws, "Sampling")

    @property
    def n_sweeps(self) -> int:
        """The sweeps of each chain that the draws are spread over."""
        return int(self._history.shape[1]) * self._spacing

    @property
    def is_at_limit(self) -> bool:
        return self.n_sweeps >= self._most_sweeps

    @property
    def kept(self) -> Population:
        """(chain, draw, ...) arrays, evenly spaced over the run."""
        rows = np.arange(1, self._n_draws + 1) * self._history.shape[1] // self._n_draws - 1
        return self._chains[0].unflatten(self._history[:, rows])

    def lengthen(self, factor: float) -> None:
        """Make the run about this many times as long, within its limits."""
        # The history holds a state every `spacing` sweeps, and is halved when that leaves enough.
        if (length := self._history.shape[1]) >= 2 * self._n_draws:
            self._history, self._spacing = self._history[:, 1 - length % 2 :: 2], 2 * self._spacing
        length = self._history.shape[1]
        wanted = min(length * np.clip(factor, *_GROWTH), self._most_sweeps / self._spacing)
        more = self._more(int(np.ceil(wanted)) - length, "Sampling until chains agree")
        self._history = np.concatenate([self._history, more], axis=1)

    def _more(self, n_draws: int, description: str) -> Floats:
        """(chain, draw, n_numbers) Further states of each chain."""
        sizes, pieces = np.diff(np.arange(_PAUSES + 1) * n_draws // _PAUSES), []
        for size in track(sizes, description, _PAUSES):
            draw = partial(Chain.draw, n_draws=int(size), thin=self._spacing)
            pieces.append(np.stack(list(map_threads(draw, self._chains))))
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
