"""The rows that survey tools put between the column names and the answers."""

import re
from collections.abc import Sequence
from dataclasses import replace

from rcgrid.data.files.cells import is_gap, looks_numeric
from rcgrid.data.files.finding import Head, numeric_columns
from rcgrid.data.files.options import Options

_IMPORT_KEY = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_QUESTION_NAME = re.compile(r"Q(?:ID)?[0-9].*", re.IGNORECASE)
# Qualtrics describes its own columns in the row of questions.
_OWN_COLUMNS = frozenset(["responseid", "startdate", "enddate", "recordeddate", "ipaddress"])
# An export's own rows stand right under the names; further down they would be answers.
_MAX_TITLE_ROWS = 5


def without_survey_rows(head: Head, options: Options) -> Options:
    """The options, with the line of names and the rows below it to skip, for a survey's export."""
    lines = [line for line, row in head.items() if any(row)]
    rows = [head[line] for line in lines]
    found = _with_import_keys(rows) or _with_questions(rows)
    if found is None or options.header == 0:
        return options
    above = [line for line in lines[found[0] : found[1] + 1] if line not in options.skip]
    header = options.header or next(iter(above), None)
    if header not in above:
        return options
    return replace(options, header=header, skip=options.skip | set(above) - {header})


def _with_import_keys(rows: Sequence[Sequence[str]]) -> tuple[int, int] | None:
    """The positions of the names and of the keys, which may have the questions between them."""
    for last, row in enumerate(rows[1 : _MAX_TITLE_ROWS + 3], start=1):
        keys = sum(bool(_IMPORT_KEY.match(cell)) for cell in row)
        if 2 * keys > sum(map(bool, row)):
            has_questions = last > 1 and sum(map(bool, rows[last - 2])) >= keys
            return last - 1 - has_questions, last
    return None


def _with_questions(rows: Sequence[Sequence[str]]) -> tuple[int, int] | None:
    """The positions of the names and of the questions below them."""
    most = max((sum(map(bool, row)) for row in rows[: _MAX_TITLE_ROWS + 2]), default=0)
    for first, names in enumerate(rows[:-1][:_MAX_TITLE_ROWS]):
        if 2 * sum(map(bool, names)) > most:
            is_survey = _are_questions(names, rows[first + 1], rows[first + 2 :])
            return (first, first + 1) if is_survey else None
    return None


def _are_questions(
    names: Sequence[str], row: Sequence[str], below: Sequence[Sequence[str]]
) -> bool:
    pairs = [(_letters(name), _letters(cell)) for name, cell in zip(names, row, strict=False)]
    if any(cell in _OWN_COLUMNS and name in (cell, "v1") for name, cell in pairs):
        return True
    # SurveyMonkey leaves its own columns empty there.
    if ("respondentid", "") in pairs and {"Response", "Open-Ended Response"} & set(row):
        return True
    # Otherwise the row must be unlike any answer, since it is left out without a word.
    if len(row) != len(names) or any(is_gap(cell) or looks_numeric(cell) for cell in row):
        return False
    if any(cell == other for answers in below for cell, other in zip(row, answers, strict=False)):
        return False
    numeric = [k for k in numeric_columns(below) if k < len(row)]
    asks = [k for k, cell in enumerate(row) if cell.endswith("?") and " " in cell]
    numbered = [k for k, name in enumerate(names) if _QUESTION_NAME.fullmatch(name)]
    if set(asks) & set(numeric) or (len(numbered) > 1 and set(numbered) <= set(asks)):
        return True
    return bool(numeric and numbered and (asks or len({row[k] for k in numeric}) > 1))


def _letters(text: str) -> str:
    return re.sub(r"\W|_", "", text).casefold()
