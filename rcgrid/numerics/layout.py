"""How rows group into cases, and cases into people."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Hashes, Ints

# The place of the row that a best-worst answer calls the worst.
WORST = -1


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """The ragged structure of choice data: one row per case and available alternative.

    A case's rows are adjacent, and so are a person's cases, so memory follows the rows however
    uneven the choice sets or the panel.

    Attributes
    ----------
    case_starts
        (n_cases + 1,) The first row of each case, then the number of rows.
    person_starts
        (n_people + 1,) The first case of each person, then the number of cases.
    chosen
        (n_cases,) The chosen row's position within its case; -1 for the outside good, and
        throughout data without choices and market shares. Of a ranking, its first choice.
    weights
        (n_people,) What each person counts for in any sum: their frequency times their sampling
        weight. Over the whole data set, copies included, the positive sampling weights have mean 1.
    clusters
        (n_people,) A hash of each person's cluster label, the same on every machine.
    outside_good
        Whether each case also offers an alternative of utility 0, which has no row.
    frequencies
        (n_people,) How many people each one stands for, called their *copies*; None for 1 each.
        They need not be whole.
    copies_are_clusters
        Whether each copy is a cluster of its own. Otherwise they all lie in their person's.
    shares
        (n_rows,) For market shares, each row's. A market is one person with one case, and its
        frequency is its size. Without sizes there are no frequencies.
    places
        (n_rows,) For rankings and best-worst answers: 1 for the best, 2 for the next and so on,
        ``WORST``, or 0 for a row that was not named.
    in_pairs
        Whether the best and the worst were picked as a pair, and not in turn.
    is_later
        (n_cases,) Where the cases are the stages of such answers, which are not their task's first.
    """

    case_starts: Ints
    person_starts: Ints
    chosen: Ints
    weights: Floats
    clusters: Hashes
    outside_good: bool
    frequencies: Floats | None = None
    copies_are_clusters: bool = False
    shares: Floats | None = None
    places: Ints | None = None
    in_pairs: bool = False
    is_later: Bools | None = None

    @property
    def n_rows(self) -> int:
        return int(self.case_starts[-1])

    @property
    def n_cases(self) -> int:
        return len(self.case_starts) - 1

    @property
    def n_people(self) -> int:
        return len(self.person_starts) - 1

    @property
    def counts(self) -> Floats:
        """(n_people,) The frequencies, or ones."""
        return np.ones(self.n_people) if self.frequencies is None else self.frequencies

    @property
    def sampling_weights(self) -> Floats:
        """(n_people,) The weight of one copy of each person."""
        return self.weights / np.where(self.counts > 0, self.counts, 1.0)

    @property
    def design_effect(self) -> float:
        """Kish's: the number of people over that of an unweighted sample that says as much."""
        sampling = self.sampling_weights[self.weights > 0]
        if np.allclose(sampling, sampling[:1], rtol=1e-12, atol=0.0):
            return 1.0
        return float(np.average(sampling, weights=self.weights[self.weights > 0]))

    @property
    def total_people(self) -> float:
        """The number of people, with every copy."""
        return float(self.counts.sum())

    @property
    def total_cases(self) -> float:
        """The number of cases, with every copy. The stages of a task count as one."""
        if self.is_later is not None:
            return float(self.counts[self.person_of_case] @ ~self.is_later)
        return float(self.counts @ np.diff(self.person_starts))

    @property
    def lacks_sizes(self) -> bool:
        """Whether these are shares of markets whose numbers of people are not known."""
        return self.shares is not None and self.frequencies is None

    @property
    def n_clusters(self) -> int:
        """The number of independent units that have weight."""
        counted = self.weights > 0
        if self.copies_are_clusters:
            return round(self.counts[counted].sum())
        return len(np.unique(self.clusters[counted]))

    @property
    def is_clustered(self) -> bool:
        """Whether some cluster holds more than one person."""
        people = np.maximum(self.counts[self.weights > 0], 1.0).sum()
        return not self.copies_are_clusters and self.n_clusters < people

    def cluster_sums(self, weighted: Floats) -> tuple[Floats, Floats]:
        """Weighted (n_people, ...) values summed within clusters, and how often each sum occurs.

        A variance over clusters takes each of the (n, ...) sums that (n,) number of times.
        """
        counted = self.weights > 0
        if self.copies_are_clusters:
            return (weighted[counted].T / self.counts[counted]).T, self.counts[counted]
        labels, cluster = np.unique(self.clusters[counted], return_inverse=True)
        sums = np.zeros((len(labels), *weighted.shape[1:]))
        np.add.at(sums, cluster, weighted[counted])
        return sums, np.ones(len(labels))

    def with_frequencies(self, frequencies: Floats) -> "Layout":
        """The same people, with these (n_people,) numbers of copies."""
        return replace(self, frequencies=frequencies, weights=self.sampling_weights * frequencies)

    @cached_property
    def case_of_row(self) -> Ints:
        return np.repeat(np.arange(self.n_cases), np.diff(self.case_starts))

    @cached_property
    def person_of_case(self) -> Ints:
        return np.repeat(np.arange(self.n_people), np.diff(self.person_starts))

    @property
    def person_of_row(self) -> Ints:
        return self.person_of_case[self.case_of_row]

    @property
    def person_rows(self) -> Ints:
        """(n_people + 1,) The first row of each person, then the number of rows."""
        return self.case_starts[self.person_starts]

    @cached_property
    def row_weights(self) -> Floats:
        return np.repeat(self.weights, np.diff(self.person_rows))

    @property
    def chosen_rows(self) -> Ints:
        """The chosen row of each case that has one."""
        return (self.case_starts[:-1] + self.chosen)[self.chosen >= 0]

    @property
    def outcome(self) -> Floats:
        """(n_rows,) 1 on a chosen row, else 0; or the rows' market shares."""
        if self.shares is not None:
            return self.shares
        outcome = np.zeros(self.n_rows)
        outcome[self.chosen_rows] = 1.0
        return outcome

    @property
    def outside_shares(self) -> Floats:
        """(n_cases,) What ``outcome`` leaves to the outside good, rounding apart."""
        left = 1.0 - np.add.reduceat(self.outcome, self.case_starts[:-1])
        return np.where((left > 1e-13) & self.outside_good, left, 0.0)

    @property
    def wins(self) -> Floats:
        """(n_rows,) Above 0 where anybody preferred the row to some other, or simply chose it."""
        if self.places is None:
            return self.outcome
        case, last = self.case_of_row, np.diff(self.case_starts)[self.case_of_row]
        has_worst = np.bincount(case, self.places == WORST)[case] > 0
        is_ranked = (self.places == 1) | ((self.places > 0) & (self.places < last))
        return np.asarray(np.where(has_worst, self.places != WORST, is_ranked), dtype=np.float64)

    def take(self, people: Ints) -> tuple["Layout", Ints]:
        """The layout of these people, repeats allowed, and their rows. Weights stay as they are."""
        person_starts, cases = _gather(self.person_starts, people)
        case_starts, rows = _gather(self.case_starts, cases)
        return self._of(people, person_starts, cases, case_starts, rows), rows

    def of_people(self, people: Ints) -> "Layout":
        """``take`` at a cost that follows the cases, for a layout without shares or places."""
        person_starts, cases = _gather(self.person_starts, people)
        case_starts = np.append(0, np.cumsum(np.diff(self.case_starts)[cases]))
        return self._of(people, person_starts, cases, case_starts, people[:0])

    def _of(
        self, people: Ints, person_starts: Ints, cases: Ints, case_starts: Ints, rows: Ints
    ) -> "Layout":
        return replace(
            self,
            case_starts=case_starts,
            shares=None if self.shares is None else self.shares[rows],
            places=None if self.places is None else self.places[rows],
            person_starts=person_starts,
            chosen=self.chosen[cases],
            weights=self.weights[people],
            clusters=self.clusters[people],
            frequencies=None if self.frequencies is None else self.frequencies[people],
            is_later=None if self.is_later is None else self.is_later[cases],
        )

    def of_cases(self, keep: Bools) -> tuple["Layout", Ints]:
        """The layout of these (n_cases,) cases, which leave everyone one, and their rows."""
        rows = np.flatnonzero(keep[self.case_of_row])
        people, cases = np.arange(self.n_people), np.flatnonzero(keep)
        person_starts = np.append(0, np.cumsum(keep))[self.person_starts]
        case_starts = np.append(0, np.cumsum(np.diff(self.case_starts)[keep]))
        return self._of(people, person_starts, cases, case_starts, rows), rows

    def chunks(self, max_rows: int, people: Ints | None = None) -> list[Ints]:
        """Split people into runs of about ``max_rows`` rows. A person is never split."""
        if people is None:
            people = np.arange(self.n_people)
        sizes = np.diff(self.person_rows)[people]
        return runs(people, np.cumsum(sizes) - sizes, max_rows)


def runs(people: Ints, rows_before: Ints, max_rows: int) -> list[Ints]:
    """Split people wherever the rows before them pass a multiple of ``max_rows``."""
    edges = [*np.flatnonzero(np.diff(rows_before // max(max_rows, 1), prepend=-1)), len(people)]
    return [people[start:stop] for start, stop in pairwise(edges)]


def padded(starts: Ints, width: int = 0) -> Ints:
    """(n_groups, at least ``width``) The members of groups that have these starts, and then -1."""
    sizes = np.diff(starts)
    places = np.arange(max(sizes.max(), width))
    return np.where(places < sizes[:, None], starts[:-1, None] + places, -1)


def _gather(starts: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The new starts of these groups, and the old positions of their members."""
    sizes = starts[groups + 1] - starts[groups]
    new_starts = np.zeros(len(groups) + 1, dtype=np.int64)
    np.cumsum(sizes, out=new_starts[1:])
    members = np.repeat(starts[groups] - new_starts[:-1], sizes) + np.arange(new_starts[-1])
    return new_starts, members
