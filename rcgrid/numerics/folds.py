"""Folds from a seeded hash of the cluster, so that row order and partitions do not matter."""

from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Hashes, Ints

# Below this many clusters a fold, chance would leave the folds uneven, or one empty.
_DEAL_BELOW = 50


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
        """The fold of each of these clusters."""
        scrambled = scramble(clusters ^ self.key)
        if self.dealt is not None:
            return np.searchsorted(self.dealt, scrambled) % self.count
        return (scrambled % np.uint64(self.count)).astype(np.int64)


def scramble(hashes: Hashes) -> Hashes:
    """The SplitMix64 finaliser: one to one, and every output bit depends on every input bit."""
    mixed = (hashes ^ (hashes >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(mixed ^ (mixed >> np.uint64(31)))
