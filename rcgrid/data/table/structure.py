"""From a long table to its checked structure: rows in cases, cases in people."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, hash_labels
from rcgrid.data.table.choices import CodedRows, read_choices
from rcgrid.data.table.places import Places, describe_rows, describe_values
from rcgrid.data.table.roles import Roles
from rcgrid.data.table.values import YES, read_flags, warn_of_near_twins
from rcgrid.data.table.weights import combined, read_weights
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Bools, Floats, Hashes, Ints
from rcgrid.numerics.layout import Layout


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    """The available rows of a table, in an order that does not depend on the table's.

    Attributes
    ----------
    rows
        (n_rows,) The position in the table of each available row.
    alternative_codes
        (n_rows,) Each row's position in ``alternatives``.
    raw_weights
        (n_people,) The sampling weights as given.
    first_rows
        (n_cases,) Where each case first appears in the table.
    labelled
        Whether the choice column holds labels of alternatives, and not yes and no.
    """

    layout: Layout
    rows: Ints
    alternatives: pd.Index
    alternative_codes: Ints
    raw_weights: Floats
    first_rows: Ints
    labelled: bool


class Answers(Protocol):
    """Columns that say more than one choice does: shares, ranks, or the best and the worst."""

    @property
    def columns(self) -> dict[str, str]:
        """Their names, by role."""

    @property
    def noun(self) -> str:
        """What they hold, in words."""

    def read(self, places: Places, structure: Structure) -> Structure:
        """A structure that has no choices, with these answers in its layout."""

    def settled(self, places: Places, structure: Structure) -> Self:
        """The same, with whatever was inferred from this table held for any part of it."""


def find_structure(
    table: pd.DataFrame,
    roles: Roles,
    *,
    outside_good: bool,
    labelled: bool = False,
    has_opt_out: bool = False,
) -> Structure:
    """Check a long table and put its rows in canonical order."""
    places = Places(table, roles)
    case, person_of_case, person_labels = _code_cases(table, roles)
    coded = _code_rows(places, case, len(person_of_case))
    sizes = coded.per_case(coded.available)
    coded.refuse(sizes == 0, "no available alternative", "Correct their availability.")

    chosen = np.full(coded.n_cases, -1, dtype=np.int64)
    if roles.choice is not None:
        marked, labelled = read_choices(
            coded,
            roles.choice,
            outside_good=outside_good,
            labelled=labelled,
            has_opt_out=has_opt_out,
        )
    rows = _canonical_rows(coded)
    case_starts = _starts(sizes)
    if roles.choice is not None:
        found = np.flatnonzero(marked[rows])
        cases = case[rows[found]]
        chosen[cases] = found - case_starts[cases]

    codes = coded.alternative[rows]
    offered = np.bincount(codes, minlength=len(coded.labels)) > 0
    alternatives = coded.labels[offered].rename(roles.alternative)
    warn_of_near_twins(f"Column {roles.alternative!r}", alternatives)
    first_rows = np.full(coded.n_cases, len(table), dtype=np.int64)
    np.minimum.at(first_rows, case, np.arange(len(table)))

    person_starts = _starts(np.bincount(person_of_case))
    person_rows = case_starts[person_starts]
    raw_weights, frequencies = read_weights(places, rows, person_rows)
    layout = Layout(
        case_starts=case_starts,
        person_starts=person_starts,
        chosen=chosen,
        weights=combined(raw_weights, frequencies),
        clusters=_clusters(places, rows, person_rows, person_labels),
        outside_good=bool(outside_good),
        frequencies=frequencies,
        copies_are_clusters=frequencies is not None and roles.cluster is None,
    )
    return Structure(
        layout=layout,
        rows=rows,
        alternatives=alternatives,
        alternative_codes=codes if offered.all() else (np.cumsum(offered) - 1)[codes],
        raw_weights=raw_weights,
        first_rows=first_rows,
        labelled=labelled,
    )


def coded_rows(places: Places) -> CodedRows:
    """All the rows of a table that has been checked."""
    case, person_of_case, _ = _code_cases(places.table, places.roles)
    return _code_rows(places, case, len(person_of_case))


def read_availability(places: Places, name: str) -> Bools:
    """(n,) An availability column, which must say yes or no on every row."""
    flags = read_flags(places.table[name])
    unclear = np.flatnonzero(flags < 0)
    if len(unclear):
        raise DataError(
            f"The availability column {name!r} holds "
            f"{describe_values(places.table[name].take(unclear))} in {places.cases(unclear)}. "
            "It must hold 0/1, True/False or yes/no on every row."
        )
    return np.asarray(flags == YES)


def identifiers(table: pd.DataFrame, name: str) -> tuple[Ints, pd.Index]:
    """Code a column of identifiers, none of which may be missing."""
    codes, labels = factorize(table[name])
    if codes.min() < 0:
        raise DataError(
            f"Column {name!r} has a missing value (NaN) in "
            f"{describe_rows(table, np.flatnonzero(codes < 0))}. Fill it in; if it is written "
            "only on the first row of each group, copy it down with ffill()."
        )
    return codes, labels


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64, copy=False)


def _code_cases(table: pd.DataFrame, roles: Roles) -> tuple[Ints, Ints, pd.Index]:
    """Each row's case, each case's person, and the people's labels."""
    case, case_labels = identifiers(table, roles.case)
    if roles.person is None:
        return case, np.arange(len(case_labels)), case_labels
    person, person_labels = identifiers(table, roles.person)
    case, pairs = pd.factorize(person * len(case_labels) + case, sort=True)
    return case, pairs // len(case_labels), person_labels


def _code_rows(places: Places, case: Ints, n_cases: int) -> CodedRows:
    table, roles = places.table, places.roles
    available = np.ones(len(table), dtype=bool)
    if roles.available is not None:
        available = read_availability(places, roles.available)
    alternative, labels = factorize(table[roles.alternative], category_order=True)
    coded = CodedRows(
        places=places,
        case=case,
        alternative=alternative,
        available=available,
        labels=labels,
        n_cases=n_cases,
    )
    coded.refuse(
        coded.per_case(available & (alternative < 0)) > 0,
        f"a missing value (NaN) in the alternative column {roles.alternative!r}",
        "Fill it in. If an alternative is called NA or None, read the file with "
        f"rcgrid.read_table(path, text={roles.alternative!r}), which keeps such names.",
    )
    return coded


def _canonical_rows(coded: CodedRows) -> Ints:
    """The available rows by case, then by alternative, which no case may repeat."""
    rows = np.flatnonzero(coded.available)
    key = (coded.case * len(coded.labels) + coded.alternative)[rows]
    if (key[1:] > key[:-1]).all():
        return rows
    order = np.argsort(key)
    key, rows = key[order], rows[order]
    repeats = rows[1:][key[1:] == key[:-1]]
    if len(repeats):
        cases = np.zeros(coded.n_cases, dtype=bool)
        cases[coded.case[repeats]] = True
        coded.refuse(
            cases,
            f"a repeated alternative, {describe_values(coded.labels[coded.alternative[repeats]])}",
            f"Give each row of a case its own label.{coded.restart_hint} If the options have no "
            "labels, pass alternative=None.",
        )
    return rows


def _clusters(places: Places, rows: Ints, person_rows: Ints, people: pd.Index) -> Hashes:
    name = places.roles.cluster
    if name is None:
        return hash_labels(people)
    codes, labels = factorize(places.table[name])
    codes = codes[rows]
    if codes.min() < 0:
        raise DataError(
            f"The cluster column {name!r} has a missing value (NaN) in "
            f"{places.cases(rows[codes < 0])}. Fill it in, or pass cluster=None."
        )
    of_person = codes[person_rows[:-1]]
    differs = codes != np.repeat(of_person, np.diff(person_rows))
    if differs.any():
        raise DataError(
            f"The cluster in column {name!r} varies within {places.people(rows[differs])}. Each "
            "person must lie in one cluster: if identifiers restart in each cluster, make them "
            "unique; otherwise choose a coarser cluster."
        )
    return hash_labels(labels)[of_person]
