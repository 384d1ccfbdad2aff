"""Which rows were chosen, however the choice column spells it."""

import difflib
import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, fold, is_number, match
from rcgrid.data.non_answers import error_cells, find_non_answers, says_no_answer
from rcgrid.data.table.places import Places, count_cases, describe_values
from rcgrid.data.table.values import MISSING, OTHER, YES, holds_numbers, read_flags
from rcgrid.errors import READ_OPTIONS, DataError, phrase, suggest
from rcgrid.numerics.arrays import Bools, Ints

_SPELLINGS = "0/1, True/False, yes/no, or the label of the chosen alternative on each row of a case"
_OUTSIDE = "If they chose none of the alternatives, pass " + phrase("true", name="outside_good")
_SHARES, _RANKS = phrase("layout", name="shares"), phrase("layout", name="ranks")
_OTHER_FORMATS = " For shares or counts use " + _SHARES + ", and for ranks " + _RANKS + "."
_ONE_WAY = "Mark the outside good in one way only: a missing value, or one label unlike the others."
_RESTART = ' If case numbers restart for each person, name the person column, as in person="id".'
# With an opt-out, choosing nothing already has its label, and an outside good would be a second.
_UNANSWERED = (
    "Choosing nothing is recorded as the opt-out, so these look unanswered. Leave them out of the "
    "table, or fill in what was chosen."
)
# The likeness, by difflib, of a word of five letters with one of them wrong.
_MISSPELT = 0.8


@dataclass(frozen=True)
class CodedRows:
    """Every row of a long table, in the user's order, unavailable ones included.

    Attributes
    ----------
    case, alternative
        (n,) The row's case, in canonical order, and its position in ``labels``.
    available
        (n,) Whether the row was on offer.
    person_of_case
        (n_cases,) Each case's position in ``people``.
    """

    places: Places
    case: Ints
    alternative: Ints
    available: Bools
    labels: pd.Index
    person_of_case: Ints
    people: pd.Index

    @property
    def n_cases(self) -> int:
        return len(self.person_of_case)

    def per_case(self, marked: Bools) -> Ints:
        """(n_cases,) How many rows of each case are marked."""
        return np.bincount(self.case[marked], minlength=self.n_cases)

    def refuse(self, cases: Bools, fault: str, remedy: str) -> None:
        """Raise if any case is marked, naming the first few."""
        if cases.any():
            where = self.places.cases(np.flatnonzero(cases[self.case]))
            raise DataError(f"{count_cases(int(cases.sum()))} {fault} ({where}). " + remedy)

    def refuse_rows(self, rows: Bools, fault: str, remedy: str) -> None:
        """``refuse`` the cases of the rows that are marked."""
        self.refuse(self.per_case(rows) > 0, fault, remedy)

    @property
    def restart_hint(self) -> str:
        return _RESTART if self.places.roles.person is None else ""


def read_choices(
    rows: CodedRows,
    name: str,
    outside_good: bool = False,
    has_opt_out: bool = False,
    labelled: bool = False,
    unanswered: str | None = None,
) -> tuple[Bools, bool]:
    """Mark the chosen rows, and say whether the column holds labels and not yes and no.

    ``labelled`` says that the column is already known to hold labels. ``unanswered`` is the remedy
    for a case with no choice, where that is not an outside good.
    """
    values = rows.places.table[name]
    flags = read_flags(values)
    _refuse_unanswered_cases(rows, name, flags)
    labelled = labelled or _holds_labels(rows, values, flags, outside_good)
    if labelled:
        chosen = _chosen_by_label(rows, values, outside_good, has_opt_out)
    else:
        chosen = _chosen_by_flag(rows, values, flags)
    counts = rows.per_case(chosen)
    remedy = f"Mark one row of each case in {name!r}.{rows.restart_hint}"
    rows.refuse(counts > 1, "more than one chosen row", remedy)
    rows.refuse_rows(
        chosen & ~rows.available,
        "a chosen alternative that is marked unavailable",
        f"Correct {name!r} or the availability." + phrase("withdraw", what="an alternative"),
    )
    if not outside_good:
        remedy = _UNANSWERED if has_opt_out else _OUTSIDE + "; otherwise mark the chosen row."
        rows.refuse(counts == 0, "no chosen row", unanswered or remedy)
    return chosen, labelled


def refuse_non_answers(places: Places, name: str) -> None:
    """Raise if the choice column of a wide table holds a non-answer."""
    found, source = _non_answers(places.table, name)
    if found.any():
        raise DataError(
            f"{count_cases(int(found.sum()))} a non-answer in {name!r} "
            f"({places.cases(np.flatnonzero(found))}). " + _unanswered(source, [])
        )


def are_faulty(unknown: pd.Index, labels: pd.Index, outside_good: bool, *, blanks: bool) -> bool:
    """Whether there are choices that name no alternative, and may not mean the outside good."""
    if not (len(unknown) and outside_good):
        return len(unknown) > 0
    if len({fold(label) for label in unknown}) + blanks > 1 or any(map(says_no_answer, unknown)):
        return True
    words = [fold(label) for label in labels if isinstance(label, str)]
    return any(difflib.get_close_matches(fold(x), words, cutoff=_MISSPELT) for x in unknown)


def unknown_choice(
    name: object,
    unknown: pd.Index,
    labels: pd.Index,
    outside_good: bool,
    has_opt_out: bool,
    keys: Sequence[str] = (),
) -> str:
    """The sentences that follow a list of cases whose choice names no alternative.

    ``keys`` are the columns that identify a case of a long table.
    """
    found = f"Column {name!r} holds {describe_values(unknown)} there."
    if refusals := [label for label in unknown if says_no_answer(label)]:
        return (
            f"{found} That is no answer, so it does not count as the outside good. To leave "
            f"those cases out, read the file with missing={_listed(*refusals)}, "
            f"{_dropping(name, keys)}. If they did choose nothing, read it with that missing= "
            f"and blank_non_answers={_listed(name)}." + READ_OPTIONS
        )
    if is_number(unknown[0]) and any(fold(x).startswith(f"{fold(unknown[0])} ") for x in labels):
        remedy = f"If the file has units there, keep them: read it with text={_listed(name)}."
        return f"{found} {remedy}" + READ_OPTIONS
    found += f" {suggest(unknown[0], labels)} "
    if outside_good:
        return found + _ONE_WAY
    if has_opt_out:
        return found + "If that means choosing nothing, write it as the opt-out is written."
    return found + _OUTSIDE + "."


def _non_answers(table: pd.DataFrame, name: str) -> tuple[Bools, str]:
    found, source = find_non_answers(table, name)
    return found | error_cells(table[name]), source


def _refuse_unanswered_cases(rows: CodedRows, name: str, flags: Ints) -> None:
    """Raise if a case has a non-answer, and no other row that says what was chosen."""
    found, source = _non_answers(rows.places.table, name)
    if not found.any():
        return
    answered = rows.per_case(~found & ((flags == YES) | (flags == OTHER))) > 0
    marked = rows.per_case(found & rows.available)
    # Dropping only some rows of a case would leave it looking like a choice of the outside good.
    is_partial = ((marked > 0) & (marked < rows.per_case(rows.available))).any()
    keys = rows.places.roles.keys if is_partial else []
    rows.refuse((marked > 0) & ~answered, f"a non-answer in {name!r}", _unanswered(source, keys))


def _unanswered(source: str, keys: list[str]) -> str:
    return (
        "The file has a missing-value code or a spreadsheet's error there, such as 9 for "
        "refused, .a or #REF!, so what was chosen is not known. Correct those cells, or leave "
        f"just those cases out: read the file with {_dropping(source, keys)}. If they did "
        f"choose the outside good, read it with blank_non_answers={_listed(source)}." + READ_OPTIONS
    )


def _dropping(name: object, keys: Sequence[str]) -> str:
    return f"drop_non_answers={_listed(name)}" + (f", drop_by={_listed(*keys)}" if keys else "")


def _listed(*names: object) -> str:
    """A list as both Python and a model file write it."""
    return json.dumps([str(name) for name in names], ensure_ascii=False)


def _holds_labels(rows: CodedRows, values: pd.Series, flags: Ints, outside_good: bool) -> bool:
    """Whether the column names the chosen alternative, as opposed to marking its row.

    Alternatives may be called 0 and 1, so the pattern within cases decides, not the values.
    """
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
    # The column is faulty either way. Read it as most cases suggest, so that the error fits.
    mostly_flags = (flags >= 0).mean() > 0.5 and not named.any()
    return bool(varies.mean() < 0.5 and not mostly_flags)


def _case_codes(rows: CodedRows, codes: Ints) -> tuple[Ints, Bools]:
    """Each case's value, ignoring missing ones, and whether its rows disagree."""
    of_case = np.full(rows.n_cases, -1, dtype=np.int64)
    # Some tables blank or zero an unavailable row, so those count only if no available row does.
    np.maximum.at(of_case, rows.case[rows.available], codes[rows.available])
    unknown = of_case[rows.case] < 0
    np.maximum.at(of_case, rows.case[unknown], codes[unknown])
    differs = rows.available & (codes >= 0) & (codes != of_case[rows.case])
    return of_case, rows.per_case(differs) > 0


def _chosen_by_flag(rows: CodedRows, values: pd.Series, flags: Ints) -> Bools:
    if (other := (flags == OTHER) & rows.available).any():
        rows.refuse_rows(
            other,
            f"a choice that cannot be read, {describe_values(values[other])}",
            f"Column {values.name!r} must hold {_SPELLINGS}."
            + (_OTHER_FORMATS if holds_numbers(values) else ""),
        )
    rows.refuse_rows(
        (flags == MISSING) & rows.available,
        f"a missing value (NaN) in the choice column {values.name!r}",
        "If a blank means not chosen, " + phrase("fill_zero") + ".",
    )
    return np.asarray(flags == YES)


def _chosen_by_label(
    rows: CodedRows, values: pd.Series, outside_good: bool, has_opt_out: bool
) -> Bools:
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
    is_unknown = of_case >= n_labels
    unknown = choices[np.unique(of_case[is_unknown]) - n_labels]
    if are_faulty(unknown, rows.labels, outside_good, blanks=bool((of_case < 0).any())):
        keys = rows.places.roles.keys
        remedy = unknown_choice(values.name, unknown, rows.labels, outside_good, has_opt_out, keys)
        rows.refuse(is_unknown, "a choice that is not an alternative", remedy)
    chosen: Bools = (rows.alternative == of_case[rows.case]) & (rows.alternative >= 0)
    rows.refuse(
        (of_case >= 0) & ~is_unknown & (rows.per_case(chosen) == 0),
        "a chosen alternative that is unavailable, since it has no row",
        "Add its row, or correct the choice.",
    )
    return chosen
