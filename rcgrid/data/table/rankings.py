"""Reading rankings and best-worst answers, as each row's place in its case."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rcgrid.data.table.choices import read_choices
from rcgrid.data.table.places import Places, describe_values
from rcgrid.data.table.structure import Structure, coded_rows
from rcgrid.data.table.values import MISSING, OTHER, YES, read_flags, read_numbers
from rcgrid.errors import DataError, warn
from rcgrid.numerics.arrays import Ints
from rcgrid.numerics.layout import WORST


@dataclass(frozen=True)
class RankColumn:
    """The column of ``from_ranks``."""

    rank: str

    @property
    def columns(self) -> dict[str, str]:
        return {"rank": self.rank}

    @property
    def noun(self) -> str:
        return "rankings"

    def read(self, places: Places, structure: Structure) -> Structure:
        name, rows, coded = self.rank, structure.rows, coded_rows(places)
        every = read_numbers(places, name, rows)
        is_ranked = ~np.isnan(every) & coded.available
        coded.refuse(
            coded.per_case((every > 0) & ~coded.available) > 0,
            "a rank on an alternative that is marked unavailable",
            f"Blank it in {name!r}, or correct the availability. To withdraw an alternative in a "
            "scenario, call without_choices() first.",
        )
        if (strange := is_ranked & (every < 1)).any():
            coded.refuse(
                coded.per_case(strange) > 0,
                f"a rank below 1, {describe_values(places.table[name][strange])}",
                "The best has rank 1, so add 1 to ranks that count from 0. If that value means "
                "unranked, make it blank, as by reading the file with missing=[...].",
            )
        n_ranked = coded.per_case(is_ranked)
        coded.refuse(
            n_ranked == 0,
            f"no rank at all in {name!r}",
            "Leave them out of the table, or rank at least the best.",
        )
        layout, ranks = structure.layout, every[rows]
        order = np.lexsort((ranks, layout.case_of_row))  # A blank sorts last.
        ranks, case = ranks[order], layout.case_of_row
        coded.refuse(
            np.bincount(case[1:], (np.diff(ranks) == 0) & (np.diff(case) == 0), len(n_ranked)) > 0,
            f"tied ranks in {name!r}",
            "Each rank can be given once. Blank the alternatives that are tied for last, which "
            "then count as unranked; for a tie higher up, blank it and all below it."
            f"{coded.restart_hint}",
        )
        turn = np.arange(len(ranks)) - layout.case_starts[case] + 1
        has_gap = np.bincount(case, ranks != np.where(np.isnan(ranks), 0, turn)) > (
            np.diff(layout.case_starts) - n_ranked
        )
        coded.refuse(
            has_gap & (n_ranked < np.diff(layout.case_starts)),
            "a partial ranking that skips a place",
            "An unranked alternative counts as worse than all the ranked, so these must run 1, 2, "
            "3 from the best. For only the best and the worst, use from_best_worst.",
        )
        if has_gap.any():
            warn(
                f"The ranks in {name!r} do not run 1, 2, 3 in "
                f"{places.cases(rows[has_gap[case]])}. Only their order is used, with the lowest "
                "as the best. If they are scores, or codes for no answer, convert them first. If "
                "alternatives were left out on purpose, number the ranks afresh."
            )
        found = np.empty(len(ranks), dtype=np.int64)
        found[order] = np.where(np.isnan(ranks), 0, turn)
        return _with_places(structure, found, in_pairs=False)

    def settled(self, places: Places, structure: Structure) -> Self:
        return self


@dataclass(frozen=True)
class BestWorstColumns:
    """The columns of ``from_best_worst``."""

    best: str
    worst: str
    in_pairs: bool

    @property
    def columns(self) -> dict[str, str]:
        return {"best": self.best, "worst": self.worst}

    @property
    def noun(self) -> str:
        return f"best-worst answers ({'pairs' if self.in_pairs else 'sequential'})"

    def read(self, places: Places, structure: Structure) -> Structure:
        coded = coded_rows(_with_blanks_unmarked(places, (self.best, self.worst)))
        if self.best == self.worst:
            signs = np.nan_to_num(read_numbers(places, self.best, structure.rows))
            coded.refuse(
                coded.per_case(coded.available & ~np.isin(signs, (-1, 0, 1))) > 0,
                f"something other than 1, -1 or 0 in {self.best!r}",
                "One column for both marks the best with 1 and the worst with -1.",
            )
            marks = places.table.assign(
                **{f"{self.best} == 1": signs == 1, f"{self.best} == -1": signs == -1}
            )
            both = replace(self, best=f"{self.best} == 1", worst=f"{self.best} == -1")
            return both.read(replace(places, table=marks), structure)
        marked = []
        for role, name in self.columns.items():
            try:
                unanswered = "Mark it, or leave those cases out of the table."
                marked.append(read_choices(coded, name, unanswered=unanswered)[0])
            except DataError as error:
                raise DataError(f"For the {role}, in column {name!r}: {error}") from None
        best, worst = marked
        coded.refuse(
            coded.per_case(best & worst) > 0,
            "the same alternative as both best and worst",
            "Correct them, or leave those cases out of the table.",
        )
        found = np.select([best, worst], [1, WORST], 0)[structure.rows]
        return _with_places(structure, found, in_pairs=self.in_pairs)

    def settled(self, places: Places, structure: Structure) -> Self:
        return self


def _with_blanks_unmarked(places: Places, names: tuple[str, str]) -> Places:
    """A task needs one mark in each column, so a blank beside marks can only mean no mark."""
    flags = {name: read_flags(places.table[name]) for name in names}
    marks = {
        name: each == YES
        for name, each in flags.items()
        if (each == MISSING).any() and not (each == OTHER).any()
    }
    return replace(places, table=places.table.assign(**marks))


def _with_places(structure: Structure, places: Ints, *, in_pairs: bool) -> Structure:
    chosen = np.flatnonzero(places == 1) - structure.layout.case_starts[:-1]
    layout = replace(structure.layout, chosen=chosen, places=places, in_pairs=in_pairs)
    return replace(structure, layout=layout)
