"""How rows group into cases, and cases into people."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rcgrid.numerics.arrays import Floats, Hashes, Ints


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
        throughout data without choices.
    weights
        (n_people,) Sampling weights. Over the whole data set the positive ones have mean 1.
    clusters
        (n_people,) A hash of each person's cluster label, the same on every machine.
    outside_good
        Whether each case also offers an alternative of utility 0, which has no row.
    """

    case_starts: Ints
    person_starts: Ints
    chosen: Ints
    weights: Floats
    clusters: Hashes
    outside_good: bool

    @property
    def n_rows(self) -> int:
        return int(self.case_starts[-1])

    @property
    def n_cases(self) -> int:
        return len(self.case_starts) - 1

    @property
    def n_people(self) -> int:
        return len(self.person_starts) - 1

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
        """(n_rows,) 1 on a chosen row, else 0."""
        outcome = np.zeros(self.n_rows)
        outcome[self.chosen_rows] = 1.0
        return outcome

    def take(self, people: Ints) -> tuple["Layout", Ints]:
        """The layout of these people, repeats allowed, and their rows. Weights stay as they are."""
        person_starts, cases = _gather(self.person_starts, people)
        case_starts, rows = _gather(self.case_starts, cases)
        taken = replace(
            self,
            case_starts=case_starts,
            person_starts=person_starts,
            chosen=self.chosen[cases],
            weights=self.weights[people],
            clusters=self.clusters[people],
        )
        return taken, rows

    def chunks(self, max_rows: int, people: Ints | None = None) -> list[Ints]:
        """Split people into runs of about ``max_rows`` rows. A person is never split."""
        if people is None:
            people = np.arange(self.n_people)
        sizes = np.diff(self.person_rows)[people]
        run = (np.cumsum(sizes) - sizes) // max(max_rows, 1)
        edges = [*np.flatnonzero(np.diff(run, prepend=-1)), len(people)]
        return [people[start:stop] for start, stop in pairwise(edges)]


def _gather(starts: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The new starts of these groups, and the old positions of their members."""
    sizes = starts[groups + 1] - starts[groups]
    new_starts = np.zeros(len(groups) + 1, dtype=np.int64)
    np.cumsum(sizes, out=new_starts[1:])
    members = np.repeat(starts[groups] - new_starts[:-1], sizes) + np.arange(new_starts[-1])
    return new_starts, members
