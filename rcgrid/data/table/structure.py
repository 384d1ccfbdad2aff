"""From a long table to its checked structure: rows in cases, cases in people, and their weights.

Of sampling weights only the ratios matter. Frequencies count people.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, hash_labels
from rcgrid.data.table.choices import CodedRows, read_choices
from rcgrid.data.table.places import Places, describe_rows, describe_values
from rcgrid.data.table.roles import UNLABELLED, Roles
from rcgrid.data.table.values import YES, read_column, read_flags, to_numbers, warn_of_near_twins
from rcgrid.errors import DataError, phrase, warn
from rcgrid.numerics.arrays import Bools, Floats, Hashes, Ints
from rcgrid.numerics.layout import Layout

# Weights computed row by row may differ by this share within a person.
_ROUNDING = 1e-9
# Beyond this, a sum over people loses single people to rounding.
MOST_PEOPLE = 1e13
# For messages, by role: its plural, what its values are, and why each person has only one.
_WORDS = {
    "weight": ("weights", "Sampling weights", "A sampling weight belongs to a person"),
    "frequency": (
        "frequencies",
        "Numbers of people",
        "A frequency is the number of people who faced the same cases and chose alike",
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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


@dataclass(frozen=True)
class ResponseColumns(ABC):
    """Columns that say more than one choice does: shares, ranks, or the best and the worst.

    ``columns`` has their names by role, and ``noun`` says what they hold.
    """

    columns: dict[str, str]
    noun: str

    @abstractmethod
    def read(self, places: Places, structure: Structure) -> Structure:
        """A structure that has no choices, with these answers in its layout."""

    def settled(self, places: Places, structure: Structure) -> Self:
        """The same, with what was inferred from this table fixed for any subset of its rows."""
        return self


def find_structure(
    places: Places, outside_good: bool, has_opt_out: bool, labelled: bool = False
) -> Structure:
    """Check a long table and put its rows in canonical order."""
    roles, coded = places.roles, coded_rows(places)
    sizes = coded.per_case(coded.available)
    coded.refuse(sizes == 0, "no available alternative", "Correct their availability.")

    marked = np.zeros(len(coded.case), dtype=bool)
    if roles.choice is not None:
        marked, labelled = read_choices(coded, roles.choice, outside_good, has_opt_out, labelled)
    rows, case_starts = _canonical_rows(coded), _starts(sizes)
    found = np.flatnonzero(marked[rows])
    cases = coded.case[rows[found]]
    chosen = np.full(coded.n_cases, -1, dtype=np.int64)
    chosen[cases] = found - case_starts[cases]

    codes = coded.alternative[rows]
    offered = np.bincount(codes, minlength=len(coded.labels)) > 0
    alternatives = coded.labels[offered].rename(roles.alternative)
    warn_of_near_twins(f"Column {roles.alternative!r}", alternatives)
    first_rows = np.full(coded.n_cases, len(marked), dtype=np.int64)
    np.minimum.at(first_rows, coded.case, np.arange(len(marked)))

    person_starts = _starts(np.bincount(coded.person_of_case))
    person_rows = case_starts[person_starts]
    raw_weights, frequencies = _read_weights(places, rows, person_rows)
    layout = Layout(
        case_starts=case_starts,
        person_starts=person_starts,
        chosen=chosen,
        weights=combined(raw_weights, frequencies),
        clusters=_clusters(places, rows, person_rows, coded.people),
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
    """Code the case, the alternative and the availability of every row of a long table."""
    table, roles = places.table, places.roles
    case, person_of_case, people = code_cases(table, roles)
    available = np.ones(len(table), dtype=bool)
    if roles.available is not None:
        available = read_availability(places, roles.available)
    alternative, labels = factorize(table[roles.alternative], category_order=True)
    coded = CodedRows(places, case, alternative, available, labels, person_of_case, people)
    as_text = phrase("read_as_text", name=roles.alternative)
    coded.refuse_rows(
        available & (alternative < 0),
        f"a missing value (NaN) in the alternative column {roles.alternative!r}",
        "Fill it in. If an alternative is called NA or None, "
        + as_text
        + ", which keeps such names.",
    )
    return coded


def read_availability(places: Places, name: str) -> Bools:
    """(n,) An availability column, which must say yes or no on every row."""
    flags = read_flags(places.table[name])
    if len(unclear := np.flatnonzero(flags < 0)):
        held = describe_values(places.table[name].take(unclear))
        remedy = "It must hold 0/1, True/False or yes/no on every row."
        places.refuse(unclear, f"The availability column {name!r} holds {held}", remedy)
    return np.asarray(flags == YES)


def identifiers(table: pd.DataFrame, name: str) -> tuple[Ints, pd.Index]:
    """Code a column of identifiers, none of which may be missing."""
    codes, labels = factorize(table[name])
    if codes.min() < 0:
        raise DataError(
            f"Column {name!r} has a missing value (NaN) in "
            f"{describe_rows(table, np.flatnonzero(codes < 0))}. Fill it in; if it is written only "
            "on the first row of each group, copy it down " + phrase("fill_down") + "."
        )
    return codes, labels


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64, copy=False)


def code_cases(table: pd.DataFrame, roles: Roles) -> tuple[Ints, Ints, pd.Index]:
    """Each row's case, each case's person, and the people's labels."""
    case, case_labels = identifiers(table, roles.case)
    if roles.person is None:
        return case, np.arange(len(case_labels)), case_labels
    person, person_labels = identifiers(table, roles.person)
    case, pairs = pd.factorize(person * len(case_labels) + case, sort=True)
    return case, pairs // len(case_labels), person_labels


def _canonical_rows(coded: CodedRows) -> Ints:
    """The available rows by case, then by alternative, which no case may repeat."""
    rows = np.flatnonzero(coded.available)
    key = (coded.case * len(coded.labels) + coded.alternative)[rows]
    if (key[1:] > key[:-1]).all():
        return rows
    order = np.argsort(key)
    key, rows = key[order], rows[order]
    if len(repeats := rows[1:][key[1:] == key[:-1]]):
        coded.refuse(
            np.bincount(coded.case[repeats], minlength=coded.n_cases) > 0,
            f"a repeated alternative, {describe_values(coded.labels[coded.alternative[repeats]])}",
            f"Give each row of a case its own label.{coded.restart_hint}" + UNLABELLED,
        )
    return rows


def _clusters(places: Places, rows: Ints, person_rows: Ints, people: pd.Index) -> Hashes:
    name = places.roles.cluster
    if name is None:
        return hash_labels(people)
    codes, labels = factorize(places.table[name])
    codes = codes[rows]
    remedy = "Fill it in, or " + phrase("none", name="cluster")
    places.refuse(rows[codes < 0], f"The cluster column {name!r} has a missing value (NaN)", remedy)
    of_person = codes[person_rows[:-1]]
    differs = codes != np.repeat(of_person, np.diff(person_rows))
    if differs.any():
        raise DataError(
            f"The cluster in column {name!r} varies within {places.people(rows[differs])}. Each "
            "person must lie in one cluster: if identifiers restart in each cluster, make them "
            "unique; otherwise choose a coarser cluster."
        )
    return hash_labels(labels)[of_person]


def _read_weights(places: Places, rows: Ints, person_rows: Ints) -> tuple[Floats, Floats | None]:
    """(n_people,) The sampling weights as given, and the frequencies unless they are all 1."""
    roles, weights = places.roles, np.ones(len(person_rows) - 1)
    if roles.weight is not None:
        weights = _of_each_person(places, "weight", roles.weight, rows, person_rows)
    if roles.frequency is None:
        return weights, None
    counts = _of_each_person(places, "frequency", roles.frequency, rows, person_rows)
    # A share times a size is whole but for rounding.
    counts = np.where(np.abs(counts - np.rint(counts)) <= 1e-12 * counts, np.rint(counts), counts)
    if counts.max() > MOST_PEOPLE:
        raise DataError(
            f"The frequency column {roles.frequency!r} counts up to {counts.max():.3g} people. "
            "Check that it is the right column; for sampling weights, use weight=."
        )
    if not (weights * counts).any():
        raise DataError(
            f"Everyone has 0 in column {roles.weight!r} or in column {roles.frequency!r}, so "
            "nobody counts. Correct them."
        )
    return weights, None if (counts == 1).all() else counts


def combined(weights: Floats, frequencies: Floats | None) -> Floats:
    """Frequencies times sampling weights whose positive ones have mean 1 over all the copies.

    Somebody with a weight of 0 is thus absent.
    """
    counts = np.ones(len(weights)) if frequencies is None else frequencies
    counted = (weights > 0) & (counts > 0)
    if not counted.any():  # Only a subsample can be all zeros.
        return np.zeros(len(weights))
    # Dividing by the largest first keeps the sum of huge weights finite.
    scaled: Floats = np.where(counted, weights, 0.0) / weights[counted].max()
    return np.asarray(counts * (scaled / np.average(scaled[counted], weights=counts[counted])))


def warn_of_fractions(name: str | None, frequencies: Floats | None) -> None:
    """Fractions of people are usually sampling weights under the wrong name."""
    if frequencies is not None and (frequencies % 1).any():
        warn(
            f"The frequency column {name!r} holds numbers that are not whole. They count as that "
            "many people, so their size sets the standard errors. If they are sampling weights, "
            "name the column as the weight in place of the frequency."
        )


def _of_each_person(places: Places, role: str, name: str, rows: Ints, person_rows: Ints) -> Floats:
    column = read_column(places, name, rows)
    if isinstance(column.dtype, pd.CategoricalDtype):
        fault = f"The {role} column {name!r} holds text or categories ({describe_values(column)}). "
        raise DataError(fault + to_numbers([name]) + ".")
    values, (plural, noun, meaning) = column.to_numpy(), _WORDS[role]
    remedy = f"{noun} must be zero or more: correct them."
    places.refuse(rows[values < 0], f"Column {name!r} has negative {plural}", remedy)
    if not values.any():
        fault = f"Every {role} in column {name!r} is zero."
        raise DataError(f"{fault} Correct it, or " + phrase("none", name=role))
    own: Floats = values[person_rows[:-1]]
    differs = np.abs(values - np.repeat(own, np.diff(person_rows))) > _ROUNDING * values
    if differs.any():
        raise DataError(
            f"The {role} in column {name!r} varies within {places.people(rows[differs])}. "
            f"{meaning}: put the same value on all of their rows."
        )
    return own
