"""Which rows were chosen, however the choice column spells it."""

import difflib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, fold, match
from rcgrid.data.places import Places, count_cases, describe_values
from rcgrid.data.values import MISSING, OTHER, YES, read_flags
from rcgrid.errors import DataError, _suggest
from rcgrid.numerics.arrays import Bools, Ints

_SPELLINGS = "0/1, True/False, yes/no, or the label of the chosen alternative on each row of a case"
_OUTSIDE = "If they chose none of the alternatives, pass outside_good=True"


@dataclass(frozen=True, kw_only=True)
class CodedRows:
    """Every row of a long table, in the user's order, unavailable ones included.

    Attributes
    ----------
    case, alternative
        (n,) The row's case, in canonical order, and its position in ``labels``.
    available
        (n,) Whether the row was on offer.
    """

    places: Places
    case: Ints
    alternative: Ints
    available: Bools
    labels: pd.Index
    n_cases: int

    def per_case(self, marked: Bools) -> Ints:
        """(n_cases,) How many rows of each case are marked."""
        return np.bincount(self.case[marked], minlength=self.n_cases)

    def refuse(self, cases: Bools, fault: str, remedy: str) -> None:
        """Raise if any case is marked, naming the first few."""
        if cases.any():
            where = self.places.cases(np.flatnonzero(cases[self.case]))
            raise DataError(f"{count_cases(int(cases.sum()))} {fault} ({where}). {remedy}")

    @property
    def restart_hint(self) -> str:
        if self.places.roles.person is not None:
            return ""
        return (
            ' If case numbers restart for each person, name the person column, as in person="id".'
        )


def read_choices(
    rows: CodedRows, name: str, *, outside_good: bool, labelled: bool
) -> tuple[Bools, bool]:
    """Mark the chosen rows, and say whether the column holds labels and not yes and no.

    ``labelled`` says that the column is already known to hold labels.
    """
    values = rows.places.table[name]
    flags = read_flags(values)
    labelled = labelled or _holds_labels(rows, values, flags, outside_good)
    if labelled:
        chosen = _chosen_by_label(rows, values, outside_good)
    else:
        chosen = _chosen_by_flag(rows, values, flags)
    counts = rows.per_case(chosen)
    rows.refuse(
        counts > 1,
        "more than one chosen row",
        f"Mark one row of each case in {name!r}.{rows.restart_hint}",
    )
    rows.refuse(
        rows.per_case(chosen & ~rows.available) > 0,
        "a chosen alternative that is marked unavailable",
        f"Correct {name!r} or the availability, or drop those cases. To withdraw an alternative "
        "in a scenario, call without_choices() first.",
    )
    if not outside_good:
        rows.refuse(counts == 0, "no chosen row", f"{_OUTSIDE}; otherwise correct or drop them.")
    return chosen, labelled


def outside_label(unknown: pd.Index, labels: pd.Index, *, blanks: bool) -> bool:
    """Whether these choices, which name no alternative, can only stand for the outside good."""
    if len({fold(label) for label in unknown}) + blanks > 1:
        return False
    words = [fold(label) for label in labels if isinstance(label, str)]
    return not any(difflib.get_close_matches(fold(x), words, cutoff=0.8) for x in unknown)


def unknown_choice(name: object, unknown: pd.Index, labels: pd.Index, outside_good: bool) -> str:
    """The sentences that follow a list of cases whose choice names no alternative."""
    outside = (
        "Mark the outside good in one way only: a missing value, or one label unlike the others."
        if outside_good
        else f"{_OUTSIDE}."
    )
    found = f"Column {name!r} holds {describe_values(unknown)} there."
    return f"{found} {_suggest(unknown[0], labels)} {outside}"


def _holds_labels(rows: CodedRows, values: pd.Series, flags: Ints, outside_good: bool) -> bool:
    """Alternatives may themselves be called 0 and 1, so the pattern decides, not the values."""
    is_flag = not (flags == OTHER).any()
    if is_flag:
        counts = rows.per_case(flags == YES)
        if counts.max() <= 1 and (outside_good or counts.min() == 1):
            return False
    codes, choices = factorize(values)
    if is_flag and len(choices) == 1 and rows.n_cases > 1:
        # All zeros or all ones is a faulty mark far more often than a unanimous sample.
        return False
    named = match(choices, rows.labels) >= 0
    _, varies = _case_codes(rows, codes)
    if is_flag:
        blank = (rows.available & (codes < 0)).any() and not outside_good
        return bool(named.any() and not varies.any() and not blank)
    # With a few faults of either kind, the reading that most cases support words the error.
    mostly_flags = (flags >= 0).mean() > 0.5 and not named.any()
    return bool(varies.mean() < 0.5 and not mostly_flags)


def _case_codes(rows: CodedRows, codes: Ints) -> tuple[Ints, Bools]:
    """Each case's value, ignoring missing ones, and whether its rows disagree."""
    of_case = np.full(rows.n_cases, -1, dtype=np.int64)
    # Some tables blank or zero an unavailable row, so the available rows have the last word.
    np.maximum.at(of_case, rows.case[rows.available], codes[rows.available])
    silent = of_case[rows.case] < 0
    np.maximum.at(of_case, rows.case[silent], codes[silent])
    differs = rows.available & (codes >= 0) & (codes != of_case[rows.case])
    return of_case, rows.per_case(differs) > 0


def _chosen_by_flag(rows: CodedRows, values: pd.Series, flags: Ints) -> Bools:
    other = (flags == OTHER) & rows.available
    if other.any():
        rows.refuse(
            rows.per_case(other) > 0,
            f"a choice that cannot be read, {describe_values(values[other])}",
            f"Column {values.name!r} must hold {_SPELLINGS}.",
        )
    rows.refuse(
        rows.per_case((flags == MISSING) & rows.available) > 0,
        f"a missing value (NaN) in the choice column {values.name!r}",
        "If a blank means not chosen, use fillna(0); for data to predict on, pass choice=None.",
    )
    return np.asarray(flags == YES)


def _chosen_by_label(rows: CodedRows, values: pd.Series, outside_good: bool) -> Bools:
    codes, choices = factorize(values)
    position = match(choices, rows.labels)
    # Spellings of one alternative agree with each other; unknown labels get codes of their own.
    n_labels = len(rows.labels)
    recoded = np.where(position >= 0, position, n_labels + np.arange(len(choices)))
    of_case, varies = _case_codes(rows, np.append(recoded, -1)[codes])
    rows.refuse(
        varies,
        f"more than one chosen alternative in {values.name!r}",
        f"The column must hold {_SPELLINGS}.{rows.restart_hint}",
    )
    strange = of_case >= n_labels
    if strange.any():
        unknown = choices[np.unique(of_case[strange]) - n_labels]
        blanks = bool((of_case < 0).any())
        if not (outside_good and outside_label(unknown, rows.labels, blanks=blanks)):
            remedy = unknown_choice(values.name, unknown, rows.labels, outside_good)
            rows.refuse(strange, "a choice that is not an alternative", remedy)
    chosen: Bools = (rows.alternative == of_case[rows.case]) & (rows.alternative >= 0)
    rows.refuse(
        (of_case >= 0) & ~strange & (rows.per_case(chosen) == 0),
        "a chosen alternative that is unavailable, since it has no row",
        "Add its row, correct the choice, or drop those cases.",
    )
    return chosen
