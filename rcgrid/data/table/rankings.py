"""Reading rankings and best-worst answers, as each row's place in its case."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.data.table.choices import read_choices
from rcgrid.data.table.places import Places, describe_values
from rcgrid.data.table.structure import ResponseColumns, Structure, coded_rows
from rcgrid.data.table.values import MISSING, OTHER, YES, read_flags, read_numbers
from rcgrid.errors import READ_OPTIONS, DataError, phrase, warn
from rcgrid.numerics.arrays import Ints
from rcgrid.numerics.layout import WORST


class RankColumn(ResponseColumns):
    """The column of ``from_ranks``."""

    def read(self, places: Places, structure: Structure) -> Structure:
        name, rows, coded = self.columns["rank"], structure.rows, coded_rows(places)
        every = read_numbers(places, name, rows)
        is_ranked = ~np.isnan(every) & coded.available
        coded.refuse_rows(
            (every > 0) & ~coded.available,
            "a rank on an alternative that is marked unavailable",
            f"Blank it in {name!r}, or correct the availability."
            + phrase("withdraw", what="an alternative"),
        )
        if (strange := is_ranked & (every < 1)).any():
            coded.refuse_rows(
                strange,
                f"a rank below 1, {describe_values(places.table[name][strange])}",
                "The best has rank 1, so add 1 to ranks that count from 0. If that value means "
                "unranked, make it blank, as by reading the file with missing=[...]."
                + READ_OPTIONS,
            )
        n_ranked = coded.per_case(is_ranked)
        remedy = "Leave them out of the table, or rank at least the best."
        coded.refuse(n_ranked == 0, f"no rank at all in {name!r}", remedy)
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
        turn = np.where(np.isnan(ranks), 0, np.arange(len(ranks)) - layout.case_starts[case] + 1)
        has_gap = np.bincount(case, (turn > 0) & (ranks != turn)) > 0
        coded.refuse(
            has_gap & (n_ranked < np.diff(layout.case_starts)),
            "a partial ranking that skips a place",
            "An unranked alternative counts as worse than all the ranked, so these must run 1, 2, "
            "3 from the best. For only the best and the worst, use " + phrase("best_worst") + ".",
        )
        if has_gap.any():
            warn(
                f"The ranks in {name!r} do not run 1, 2, 3 in "
                f"{places.cases(rows[has_gap[case]])}. Only their order is used, with the lowest "
                "as the best. If they are scores, or codes for no answer, convert them first. If "
                "alternatives were left out on purpose, number the ranks afresh."
            )
        return _with_places(structure, turn[np.argsort(order)], in_pairs=False)


@dataclass(frozen=True)
class BestWorstColumns(ResponseColumns):
    """The columns of ``from_best_worst``."""

    in_pairs: bool

    def read(self, places: Places, structure: Structure) -> Structure:
        columns, name = self.columns, self.columns["best"]
        if name == columns["worst"]:
            signs = np.nan_to_num(read_numbers(places, name, structure.rows))
            coded = coded_rows(places)
            coded.refuse_rows(
                coded.available & ~np.isin(signs, (-1, 0, 1)),
                f"something other than 1, -1 or 0 in {name!r}",
                "One column for both marks the best with 1 and the worst with -1.",
            )
            columns = {"best": f"{name} == 1", "worst": f"{name} == -1"}
            marks = {columns["best"]: signs == 1, columns["worst"]: signs == -1}
            places = replace(places, table=places.table.assign(**marks))
        coded, marked = coded_rows(_with_blanks_unmarked(places, columns.values())), []
        for role, name in columns.items():
            try:
                unanswered = "Mark it, or leave those cases out of the table."
                marked.append(read_choices(coded, name, unanswered=unanswered)[0])
            except DataError as error:
                raise DataError(f"For the {role}, in column {name!r}: " + str(error)) from None
        best, worst = marked
        remedy = "Correct them, or leave those cases out of the table."
        coded.refuse_rows(best & worst, "the same alternative as both best and worst", remedy)
        found = np.select([best, worst], [1, WORST], 0)[structure.rows]
        return _with_places(structure, found, in_pairs=self.in_pairs)


def _with_blanks_unmarked(places: Places, names: Iterable[str]) -> Places:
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
