"""One chain: where it starts, the curvature that shapes its proposals, its tuning and its draws."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.threads import stop_if_abandoned
from rcgrid.samplers.hierarchical.algebra import blank, copy_of
from rcgrid.samplers.hierarchical.interweaving import Metric, overall_moments
from rcgrid.samplers.hierarchical.likelihood import evaluate, general_information, information
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, jit_entry
from rcgrid.samplers.hierarchical.state import ChainState, People, Population, Prior, Sites
from rcgrid.samplers.hierarchical.sweep import FIRST_STEPS, Proposals, run_sweeps

# Numbers in one chunk of the runs' information: 8 MB.
_CHUNK_NUMBERS = 2**20
# Added to the metric's diagonal, as a share of it, so that rounding cannot spoil its root.
_RIDGE = 1e-9
# The metric is a sum over people, so it settles once states have held this many of them in all.
_ENOUGH_PEOPLE = 4000
# Tuning's windows: where each ends as a share of it, how many states give the next curvature, and
# how fast steps adapt. They lengthen as the chain settles; the last ones only settle the steps.
_WINDOWS = (
    (0.02, 2, 0.5),
    (0.05, 2, 0.5),
    (0.1, 3, 0.3),
    (0.2, 4, 0.2),
    (0.4, 6, 0.1),
    (0.8, 20, 0.1),
    (0.9, 0, 0.1),
    (1.0, 0, 0.03),
)
# By the end of these windows people's tastes reflect their choices, and can be sorted into groups.
_SPLITS = (0.05, 0.1)
_SORTING_ROUNDS = 10
# Chains start with tastes of about this effect on utility, and this far apart.
_FIRST_WIDTH, _FIRST_SCATTER = 0.5, 0.3
_FIRST_PERSON_STEP = 0.4
# The sweeps of one compiled call hold about this many numbers. That is a few tenths of a second's
# work, and Ctrl-C is heard between calls.
_NUMBERS_PER_CALL = 2**24


class Curvature:
    """Sums over states, from which the people's sites and the interweaving's metric are made."""

    def __init__(self, panel: Panel, prior: Prior) -> None:
        self._panel, self._prior, self._count = panel, prior, 0
        k, n_people = len(panel.signs), panel.weights.shape[1]
        self._by_person = np.zeros((n_people, k * (k + 1) // 2))
        self._tastes, self._slopes = np.zeros((k, n_people)), np.zeros((k, n_people))
        self._metric: Floats | float = 0.0
        self._metric_count = 0
        self._precision, self._log_widths = np.zeros((k, k)), np.zeros(k)

    def add(self, population: Population, people: People) -> None:
        """Count this state."""
        panel, k = self._panel, len(people.tastes)
        mean, root = overall_moments(self._prior, population)
        inverse, gaps = np.linalg.inv(root), people.tastes - mean[:, None]
        for (j, trait), shift in zip(panel.shifted, population.shifts, strict=True):
            gaps[j] -= shift * panel.traits[trait]
        # Each entry of a position multiplies one feature of a person, in one term of utility.
        features = np.vstack([np.ones_like(panel.weights), inverse @ gaps, panel.traits])
        rows, columns = np.tril_indices(k)
        fixed = np.arange(k, k + len(population.fixed))
        term = np.concatenate([np.arange(k), rows, panel.shifted[:, 0], fixed])
        feature = np.concatenate(
            [np.zeros(k, int), 1 + columns, 1 + k + panel.shifted[:, 1], 0 * fixed]
        )
        left, right = np.tril_indices(len(features))
        n_terms, n_blocks = k + len(fixed), len(panel.owners)
        sums = np.zeros((n_terms * (n_terms + 1) // 2, len(left)))
        size = max(1, _CHUNK_NUMBERS // (WIDTH * max(sums.shape)))
        is_needed = self._metric_count * panel.weights.size < _ENOUGH_PEOPLE
        is_plain = panel.scale_at < 0 and not len(panel.dissimilarities)
        informed = information if is_plain else general_information
        for start in range(0, n_blocks, size):
            stop = min(start + size, n_blocks)
            by_run = informed(panel, people.tastes, population.fixed, start, stop)
            owners = panel.owners[start:stop].ravel()
            _add_runs(by_run, owners, self._by_person)
            if is_needed:
                own = features[:, owners]
                sums += (by_run * panel.weights[0, owners]) @ (own[left] * own[right]).T
        if is_needed:
            self._metric = self._metric + sums[_pairs(term), _pairs(feature)]
            self._metric_count += 1
        self._tastes += people.tastes
        self._slopes += people.scores[:k]
        self._precision += inverse.T @ inverse
        self._log_widths += np.log(population.widths)
        self._count += 1

    def result(self, steps: Floats) -> tuple[Sites, Metric]:
        """The sites, with these step sizes, and the metric."""
        k, count, prior = len(self._tastes), self._count, self._prior
        rows, columns = np.tril_indices(k)
        curvatures, tastes = self._by_person / count, self._tastes / count
        slopes = self._slopes / count
        for j, pairs in enumerate(_pairs(np.arange(k))):
            slopes[j] += (curvatures[:, pairs] * tastes.T).sum(axis=1)
        blocks = curvatures.reshape(-1, WIDTH, len(rows)).transpose(0, 2, 1)
        sites = Sites(copy_of(np.ascontiguousarray(blocks).reshape(-1, WIDTH)), slopes, steps)

        metric = np.asarray(self._metric) / self._metric_count
        # The prior holds each column of the root about as firmly as this many people would.
        firmness = prior.freedom + 2 * k
        held = firmness * self._precision[np.ix_(rows, rows)] / count
        held *= columns[:, None] == columns
        triangle = slice(k, k + len(rows))
        metric[triangle, triangle] += held
        deviations = np.full(len(metric), prior.fixed_sd)
        deviations[:k], deviations[triangle] = prior.location_sd, np.inf
        shift_sd = prior.shift_sd[self._panel.shifted[:, 0]]
        deviations[triangle.stop : triangle.stop + len(shift_sd)] = shift_sd
        metric += np.diag(deviations**-2 + _RIDGE * np.diag(metric))
        prior_share = (np.diag(held) / np.diag(metric)[triangle])[rows == columns]
        narrow = np.exp(self._log_widths / count) * np.sqrt(prior_share)
        return sites, Metric(np.ascontiguousarray(np.linalg.cholesky(metric)), narrow)


@jit_entry
def _add_runs(by_run: Floats, owners: Ints, by_person: Floats) -> None:
    for run in range(len(owners)):
        for pair in range(by_person.shape[1]):
            by_person[owners[run], pair] += by_run[pair, run]


def _pairs(index: Ints) -> Ints:
    """Where each pair of these indices lies in a lower triangle that is packed by rows."""
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    places: Ints = high * (high + 1) // 2 + low
    return places


class Chain:
    """A Markov chain over the population and everyone's tastes."""

    def __init__(self, panel: Panel, prior: Prior, n_fixed: int, rng: np.random.Generator) -> None:
        self.panel, self.prior, self.rng, self.n_sweeps = panel, prior, rng, 0
        k, n_people, n_components = len(panel.signs), panel.weights.shape[1], prior.n_components
        centre = _FIRST_SCATTER * rng.standard_normal(k) - (panel.signs != 0)
        widths = _FIRST_WIDTH * np.exp(_FIRST_SCATTER * rng.standard_normal(k))
        self.population = Population(
            shares=np.full(n_components, 1 / n_components),
            concentration=np.full(1, prior.concentration_shape / prior.concentration_rate),
            means=np.tile(centre, (n_components, 1)),
            scales=np.ones(n_components),
            centre=centre,
            factor=np.diag(widths),
            widths=widths,
            separation=np.ones(1),
            tail=_FIRST_SCATTER * rng.standard_normal(1) * (len(prior.levels) > 1),
            shifts=np.zeros(len(panel.shifted)),
            fixed=np.zeros(n_fixed),
        )
        self.people = People(
            tastes=blank(k, n_people),
            scores=blank(k + n_fixed + 1, n_people),
            components=rng.integers(n_components, size=(n_people,)),
            levels=rng.integers(len(prior.levels), size=(n_people,)),
        )
        self.people.tastes[:] = (centre + widths * rng.standard_normal((n_people, k))).T
        evaluate(panel, self.people.tastes, self.population.fixed, self.people.scores)
        curvature = Curvature(panel, prior)
        curvature.add(self.population, self.people)
        self.sites, metric = curvature.result(np.full(n_people, _FIRST_PERSON_STEP))
        self.proposals = Proposals(metric, np.array(FIRST_STEPS))
        state = ChainState(panel, prior, self.population, self.people, self.sites)
        # No sweep runs, but any compiling happens here, on the thread that Ctrl-C can reach.
        run_sweeps(state, self.proposals, 0, 0, 0.0, rng)

    @property
    def size(self) -> int:
        """The numbers in the data and the sites, which a sweep's time is in proportion to."""
        return self.panel.x.size + self.sites.curvatures.size

    def advance(self, n_sweeps: int, rate: float = 0.0) -> None:
        """Run this many sweeps, with step sizes that adapt at this ``rate``."""
        state = ChainState(self.panel, self.prior, self.population, self.people, self.sites)
        at_once = max(1, _NUMBERS_PER_CALL // self.size)
        stop = self.n_sweeps + n_sweeps
        for start in range(self.n_sweeps, stop, at_once):
            stop_if_abandoned()
            run_sweeps(state, self.proposals, start, min(start + at_once, stop), rate, self.rng)
        self.n_sweeps = stop

    def tune(self, n_sweeps: int) -> Iterator[None]:
        """Adapt the proposals over this many sweeps, pausing ``TUNING_PAUSES`` times."""
        for (begin, _, _), (end, n_states, rate) in pairwise([(0.0, 0, 0.0), *_WINDOWS]):
            curvature = Curvature(self.panel, self.prior)
            stops = np.rint(n_sweeps * np.linspace(begin, end, max(n_states, 1) + 1))
            for length in np.diff(stops):
                self.advance(int(length), rate)
                if n_states:
                    curvature.add(self.population, self.people)
                yield
            if n_states:
                self.sites, metric = curvature.result(self.sites.steps)
                self.proposals = self.proposals._replace(metric=metric)
            if end in _SPLITS and self.prior.n_components > 1:
                self._split()

    def _split(self) -> None:
        """Start the components afresh, from k-means on people's tastes.

        Spare components merge more easily than one that covers two segments comes apart.
        """
        population, n = self.population, self.prior.n_components
        present = np.flatnonzero(self.panel.weights[0])
        tastes = self.people.tastes.T[present]
        for (j, trait), shift in zip(self.panel.shifted, population.shifts, strict=True):
            tastes[:, j] -= shift * self.panel.traits[trait, present]
        means = tastes[self.rng.choice(len(tastes), n, replace=len(tastes) < n)]
        for _ in range(_SORTING_ROUNDS):
            labels = np.argmin((means**2).sum(axis=1) - 2 * tastes @ means.T, axis=1)
            for label in np.unique(labels):
                means[label] = tastes[labels == label].mean(axis=0)
        gaps = tastes - means[labels]
        # The prior's part keeps the covariance regular when there are few people.
        squares = gaps.T @ gaps + self.prior.freedom * np.diag(population.widths**2)
        population.factor[:] = np.linalg.cholesky(squares / (len(gaps) + self.prior.freedom))
        population.means[:], population.scales[:], population.shares[:] = means, 1.0, 1 / n
        self.people.components[present] = labels

    def draw(self, n_draws: int, thin: int) -> Floats:
        """(n_draws, n_numbers) The population after every ``thin`` sweeps, flattened in order."""
        views = [part.reshape(-1) for part in self.population]
        draws = np.empty((n_draws, sum(map(len, views))))
        for row in draws:
            self.advance(thin)
            np.concatenate(views, out=row)
        return draws

    def unflatten(self, draws: Floats) -> Population:
        """Rows of ``draw`` as a population whose arrays have their leading axes."""
        ends = np.cumsum([part.size for part in self.population])
        pieces = zip(np.split(draws, ends[:-1], axis=-1), self.population, strict=True)
        return Population(*(each.reshape(*draws.shape[:-1], *like.shape) for each, like in pieces))


TUNING_PAUSES = sum(max(n_states, 1) for _, n_states, _ in _WINDOWS)
