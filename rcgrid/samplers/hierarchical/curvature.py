"""The curvature of the likelihood, averaged over states of a chain, which shapes the proposals."""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.hierarchical.algebra import copy_of
from rcgrid.samplers.hierarchical.compiling import entry
from rcgrid.samplers.hierarchical.interweaving import Metric, overall_moments
from rcgrid.samplers.hierarchical.lanes import WIDTH
from rcgrid.samplers.hierarchical.likelihood import information
from rcgrid.samplers.hierarchical.nests import any_information
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.prior import Prior
from rcgrid.samplers.hierarchical.state import People, Population, Sites

# Numbers in one chunk of the runs' information: 8 MB.
_CHUNK_NUMBERS = 2**20
# Added to the metric's diagonal, as a share of it, so that rounding cannot spoil its root.
_RIDGE = 1e-9
# The metric is a sum over people, so it settles once states have held this many of them in all.
_ENOUGH_PEOPLE = 4000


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
        informed = information if is_plain else any_information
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
        held = (
            firmness * self._precision[np.ix_(rows, rows)] / count * (columns[:, None] == columns)
        )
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


@entry
def _add_runs(by_run: Floats, owners: Ints, by_person: Floats) -> None:
    for run in range(len(owners)):
        for pair in range(by_person.shape[1]):
            by_person[owners[run], pair] += by_run[pair, run]


def _pairs(index: Ints) -> Ints:
    """Where each pair of these indices lies in a lower triangle that is packed by rows."""
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    places: Ints = high * (high + 1) // 2 + low
    return places
