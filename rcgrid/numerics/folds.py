"""Cross-validation: folds, and the scores of held-out predictions for many penalties at once.

Folds come from a seeded hash of the cluster, so that row order and partitions do not matter.
"""

from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Hashes, Ints, compiled
from rcgrid.numerics.layout import Layout

# Below this many clusters a fold, chance would leave the folds uneven, or one empty.
_DEAL_BELOW = 50
# So many of a person's copies have a hash each. Any more are divided among the folds in bulk.
_NAMED_COPIES = 16
HELD_OUT_SUMS = ("squares", "log_likelihood", "inside_log_likelihood", "correct", "rows", "cases")
# The outside good's probability is one minus a sum, so anything smaller is rounding.
_LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True, eq=False)
class Portions:
    """(n,) ``frequencies`` of the copies of ``people`` lie in ``folds``. Sorted by person."""

    people: Ints
    folds: Ints
    frequencies: Floats


@dataclass(frozen=True, eq=False)
class Folds:
    """A rule that gives any cluster its fold.

    With many clusters the fold is the scrambled hash modulo the count. With few, they are dealt
    out in the order of that hash, and ``dealt`` lists them so.
    """

    count: int
    key: np.uint64
    dealt: Hashes | None

    @classmethod
    def for_clusters(cls, clusters: Hashes, count: int, seed: int, stream: int = 0) -> "Folds":
        """Nested cross-validations take different ``stream``s, or an inner fold would be empty."""
        key = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0]
        distinct = np.unique(scramble(clusters ^ key))
        if len(distinct) < count:
            raise SpecificationError(
                f"{count} folds need at least {count} clusters, but the data has {len(distinct)}. "
                "Pass a smaller folds=, or use finer clusters."
            )
        return cls(count, key, distinct if len(distinct) < _DEAL_BELOW * count else None)

    def of(self, clusters: Hashes) -> Ints:
        """The fold of each of these clusters. For the people of a layout, use ``portions``."""
        scrambled = scramble(clusters ^ self.key)
        if self.dealt is not None:
            return np.searchsorted(self.dealt, scrambled) % self.count
        return (scrambled % np.uint64(self.count)).astype(np.int64)

    def portions(self, layout: Layout) -> Portions:
        """Where everyone lies. Copies that are clusters fall into folds independently."""
        if not layout.copies_are_clusters:
            return Portions(np.arange(layout.n_people), self.of(layout.clusters), layout.counts)
        people, hashes, sizes = _named_copies(layout)
        cells = people * self.count + self.of(hashes)
        table = np.bincount(cells, sizes, layout.n_people * self.count).reshape(-1, self.count)
        rest = np.rint(layout.counts - table.sum(axis=1))
        if len(many := np.flatnonzero(rest)):
            table[many] += self._at_random(rest[many], layout.clusters[many])
        people, folds = np.nonzero(table)
        return Portions(people, folds, table[people, folds])

    def _at_random(self, totals: Floats, hashes: Hashes) -> Floats:
        """(n, count) Multinomial parts of (n,) whole totals, each decided by its hash alone.

        Even parts would make every fold a copy of the rest, and so hide all overfitting.
        """
        from scipy.stats import binom

        parts, left = np.empty((len(totals), self.count)), totals.copy()
        for fold in range(self.count - 1):
            bits = copy_hashes(hashes ^ self.key, np.full(len(hashes), fold + 1)) >> np.uint64(12)
            parts[:, fold] = binom.ppf((bits + 0.5) / 2**52, left, 1 / (self.count - fold))
            left -= parts[:, fold]
        parts[:, -1] = left
        return parts


def cluster_hashes(layout: Layout) -> Hashes:
    """What ``Folds.for_clusters`` takes: the hashes of the clusters that have weight."""
    if not layout.copies_are_clusters:
        return layout.clusters[layout.weights > 0]
    people, hashes, _ = _named_copies(layout)
    return hashes[layout.weights[people] > 0]


def copy_hashes(hashes: Hashes, numbers: Ints) -> Hashes:
    """A hash for each numbered copy of a person. Copy 0 has the person's own."""
    return np.where(numbers == 0, hashes, scramble(scramble(hashes) + numbers.astype(np.uint64)))


def _named_copies(layout: Layout) -> tuple[Ints, Hashes, Floats]:
    """The person, hash and size of everyone's first copies. The very first has any fraction."""
    whole = np.ceil(layout.counts)
    named = np.minimum(whole, _NAMED_COPIES).astype(np.int64)
    people = np.repeat(np.arange(layout.n_people), named)
    numbers = np.arange(len(people)) - (np.cumsum(named) - named)[people]
    sizes = 1.0 - (numbers == 0) * (whole - layout.counts)[people]
    return people, copy_hashes(layout.clusters[people], numbers), sizes


def scramble(hashes: Hashes) -> Hashes:
    """The SplitMix64 finaliser: one to one, and every output bit depends on every input bit."""
    mixed = (hashes ^ (hashes >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(mixed ^ (mixed >> np.uint64(31)))


def held_out_sums(predicted: Floats, layout: Layout) -> Floats:
    """(HELD_OUT_SUMS, n_penalties) weighted sums, from (n_rows, n_penalties) probabilities."""
    weights = layout.weights[layout.person_of_case]
    if layout.shares is None:
        return _of_choices(
            predicted, layout.case_starts, layout.chosen, weights, layout.outside_good
        )
    # The squares are the shares' own errors. Those of people's choices add a constant a market,
    # which would only blur the standard error over folds.
    starts, rows = layout.case_starts[:-1], layout.row_weights
    outside, best = 1 - np.add.reduceat(predicted, starts), np.maximum.reduceat(predicted, starts)
    best = np.maximum(best, outside * layout.outside_good)
    people, others = rows * layout.shares, weights * layout.outside_shares
    inside = people @ np.log(np.maximum(predicted, _LEAST_PROBABILITY))
    sums = (
        rows @ (layout.shares[:, None] - predicted) ** 2,
        inside + others @ np.log(np.maximum(outside, _LEAST_PROBABILITY)),
        inside,
        people @ (predicted >= best[layout.case_of_row]) + others @ (outside >= best),
        rows.sum(),
        weights.sum(),
    )
    return np.array(np.broadcast_arrays(*sums))


@compiled
def _of_choices(
    predicted: Floats, case_starts: Ints, chosen: Ints, weights: Floats, outside_good: bool
) -> Floats:
    n_penalties = predicted.shape[1]
    sums = np.zeros((6, n_penalties))
    outside, best = np.empty(n_penalties), np.empty(n_penalties)
    for case in range(len(chosen)):
        first, last, weight = case_starts[case], case_starts[case + 1], weights[case]
        outside[:], best[:] = 1.0, 0.0
        for row in range(first, last):
            outcome = 1.0 if row - first == chosen[case] else 0.0
            for p in range(n_penalties):
                value = predicted[row, p]
                sums[0, p] += weight * (outcome - value) ** 2
                outside[p] -= value
                best[p] = value if value > best[p] else best[p]
        is_inside = chosen[case] >= 0
        own = predicted[first + chosen[case]] if is_inside else outside
        for p in range(n_penalties):
            score = weight * np.log(max(own[p], _LEAST_PROBABILITY))
            sums[1, p] += score
            if is_inside:
                sums[2, p] += score
            if own[p] >= best[p] and not (outside_good and own[p] < outside[p]):
                sums[3, p] += weight
        sums[4, 0] += weight * (last - first)
        sums[5, 0] += weight
    sums[4, :], sums[5, :] = sums[4, 0], sums[5, 0]
    return sums
