"""Finding the table in a grid of cells, among titles, notes, empty rows and a survey's headers."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np
import pandas as pd

from rcgrid.data.labels import text_of
from rcgrid.data.non_answers import is_error_text
from rcgrid.data.table.roles import free_name, refuse_repeated_names, resolve
from rcgrid.errors import READ_OPTIONS, DataError, first_few, warn
from rcgrid.files.cells import (
    BLANK,
    NO_ANSWER,
    Cells,
    MissingCodes,
    NumberFormat,
    is_gap,
    looks_numeric,
    tidy,
    whole_as_integers,
    without,
)
from rcgrid.files.found import Found, Options
from rcgrid.numerics.arrays import Bools

# The tidy cells of a file's first rows, by line number.
type Head = Mapping[int, Sequence[str]]

# Titles, notes and repeats of the names are judged a row at a time, so the searches are bounded.
HEAD_ROWS = 200
_MAX_NOTES = 20
_MAX_ECHOES = 1000
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)
_IMPORT_KEY = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_QUESTION_NAME = re.compile(r"Q(?:ID)?[0-9].*", re.IGNORECASE)
# Qualtrics describes its own columns in the row of questions.
_OWN_COLUMNS = frozenset(["responseid", "startdate", "enddate", "recordeddate", "ipaddress"])
# An export's own rows stand right under the names; further down they would be answers.
_MAX_TITLE_ROWS = 5


def find_header(head: Head, options: Options) -> int:
    """The line that holds the column names; 0 if there is none."""
    rows = {line: row for line, row in head.items() if any(row) and line not in options.skip}
    if options.header and options.header not in rows:
        fault = f"Line {options.header} holds no column names. Correct header=."
        raise DataError(fault + READ_OPTIONS)
    if not rows:
        raise DataError("The table is empty. Export it again.")
    if options.header is not None:
        return options.header
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    with_numbers = [line for line, row in rows.items() if any(map(looks_numeric, row))]
    broad = [line for line in with_numbers if 2 * filled[line] > max(filled.values())]
    if not broad:
        # With no numbers to go by, the names are on the first full row. An index has no name.
        most = max(filled.values())
        unnamed = {line: not row[0] and most > 2 for line, row in rows.items()}
        return next(line for line in rows if filled[line] + unnamed[line] >= most)
    body = [rows[line] for line in broad[len(broad) // 2 :]]
    numeric = numeric_columns(body)
    width = max(map(len, body))
    typical = median_low(sum(map(bool, row)) for row in body)

    candidates, wordy = _lines_above_numbers(rows, numeric, typical)
    if not candidates:
        if options.names is not None:
            return 0
        first = next(line for line in rows if filled[line] >= typical - 1)
        raise DataError(
            f"No line looks like column names; line {first} holds {first_few(rows[first])}. Pass "
            f"header={first} if those are the names, or give them with names=." + READ_OPTIONS
        )

    def rank(line: int) -> tuple[bool, int, bool]:
        row = rows[line]
        return not any(row[width:]), min(filled[line], width), not row[0].startswith("#")

    best = [line for line in candidates if rank(line) == max(map(rank, candidates))]
    # A full line that an empty one sets off is a title; words right below names are units.
    if len(best) > 1 and (best[-2] + 1 not in rows or rows[best[-2]] == rows[best[-1]]):
        best = best[-1:]
    if rivals := [line for line in wordy if line >= best[0] and rows[line] != rows[best[0]]]:
        raise DataError(
            f"Lines {first_few([best[0], *rivals])} all have words above numbers, like column "
            "names or units. Give the line of the names with header=, and leave out any below it "
            f"that are not data with skip=, as in header={best[0]}, skip={rivals}." + READ_OPTIONS
        )
    return best[0]


def _lines_above_numbers(
    rows: Head, numeric: list[int], typical: int
) -> tuple[list[int], list[int]]:
    """The lines before the data that could be its header, and those that are mostly words.

    ``numeric`` are the positions of the number columns, and ``typical`` is how many cells a row
    of data fills. Titles stand above numbers as names do, but fill fewer cells.
    """
    candidates, wordy, has_names = [], [], False
    for line, row in rows.items():
        filled = sum(map(bool, row))
        cells = [row[k] for k in numeric if k < len(row) and not is_gap(row[k])]
        words = sum(not looks_numeric(cell) for cell in cells)
        broad = filled >= max(typical - 1, 2)
        if 2 * words > len(cells) or (words and not has_names):
            if words == len(cells):
                wordy.append(line)
            if 2 * filled > typical:
                candidates.append(line)
            has_names = has_names or (broad and (filled >= typical or not row[0]))
        elif cells and (has_names or filled >= typical):
            break
    return candidates, wordy


def numeric_columns(rows: Iterable[Sequence[str]]) -> list[int]:
    """The positions of the columns that hold more numbers than words."""
    votes: Counter[int] = Counter()
    for row in rows:
        for position, cell in enumerate(row):
            if not is_gap(cell):
                votes[position] += 1 if looks_numeric(cell) else -1
    return [position for position, vote in votes.items() if vote > 0]


def name_columns(header: Sequence[str], used: Sequence[bool], options: Options) -> dict[int, str]:
    """The name of each column that has a name or any data, by position."""
    given = [" ".join(tidy(name).splitlines()) for name in header]
    given += [""] * (len(used) - len(given))
    kept = [k for k, name in enumerate(given) if name or (k < len(used) and used[k])]
    names = options.names
    if names is None:
        names = tuple(given[k] or free_name(f"column_{k + 1}", given) for k in kept)
    elif len(names) != len(kept):
        raise DataError(f"It has {len(kept)} columns, but names= has {len(names)}." + READ_OPTIONS)
    refuse_repeated_names(
        names, "Rename them in the file, or name all columns with names=." + READ_OPTIONS
    )
    return dict(zip(kept, names, strict=True))


def build_table(
    body: pd.DataFrame, header: Sequence[str], options: Options, number_format: NumberFormat
) -> Found:
    """Name and type the rows below the header.

    ``body`` is indexed by line, with columns by position: parsed numbers, or cells as typed.
    """
    body = body.drop(index=list(options.skip), errors="ignore") if options.skip else body
    columns = [_examine(body[k]) for k in body]
    filled = _filled_cells(columns)
    keep = np.asarray(filled.any(axis=1))
    if notes := _notes(body, filled, header):
        keep[notes] = False
        left_out, start = body.index[notes].tolist(), body.iloc[notes[0]][filled[notes[0]]].iloc[0]
        warn(
            f"Line {first_few(left_out)} of the file ({start!r}) is a note, a total or a repeat of "
            f"the header, and was left out. Pass skip={left_out} to confirm that." + READ_OPTIONS
        )
    if notes or options.missing:
        columns = [_examine(body[k][keep], options.missing) for k in body]
    elif not keep.all():
        columns = [
            Cells(x.codes[keep], x.values) if isinstance(x, Cells) else x[keep] for x in columns
        ]

    names = name_columns(header, filled[keep].any(axis=0).tolist(), options)
    as_typed = {resolve(name, names.values()) for name in options.text}
    named = {name: columns[position] for position, name in names.items()}
    number_format = number_format.seeing(
        cells for name, cells in named.items() if isinstance(cells, Cells) and name not in as_typed
    )
    lines = body.index.to_numpy()[keep]
    found = Found()
    for name, column in named.items():
        if isinstance(column, Cells):
            values = (
                column.as_text() if name in as_typed else number_format.read(name, column, lines)
            )
            marked = column.codes == NO_ANSWER
            if values.dtype.kind in "if" and column.unit:
                found.units[name] = column.unit
        else:
            values, marked = column.reset_index(drop=True), np.zeros(len(column), dtype=bool)
        if options.missing.numbers and values.dtype.kind in "if":
            coded = options.missing.among(values.to_numpy(dtype=np.float64))
            values, marked = without(values, coded), marked | coded
        found.columns[name], found.non_answers[name] = whole_as_integers(values), marked
    return found


def _examine(column: pd.Series, missing: MissingCodes | None = None) -> Cells | pd.Series:
    return column if column.dtype.kind in "if" else Cells.of(column, missing)


def _filled_cells(columns: Sequence[Cells | pd.Series]) -> Bools:
    """(n, n_columns) The cells that are not blank.

    Rows below the table do not count if they hold only the errors of formulas dragged too far.
    """
    codes = [
        x.codes if isinstance(x, Cells) else np.int8(BLANK) * x.isna().to_numpy() for x in columns
    ]
    filled = np.column_stack([each != BLANK for each in codes])
    has_value = np.any([each >= 0 for each in codes], axis=0)
    is_below = ~np.logical_or.accumulate(has_value[::-1])[::-1]
    filled[is_below & (filled.sum(axis=1) < filled.any(axis=0).sum())] = False
    return filled


def _notes(body: pd.DataFrame, filled: Bools, header: Sequence[str]) -> list[int]:
    """The positions of remarks and totals below the table, and of repeats of its header."""

    def cells(row: int) -> list[str]:
        return [tidy(text_of(cell)) for cell in body.iloc[row][filled[row]]]

    names = [name for name in header if name]
    if len(names) < 3:
        return []
    notes = []
    for row in np.flatnonzero(filled.any(axis=1))[: -_MAX_NOTES - 1 : -1]:
        first, *rest = cells(row)
        if is_error_text(first):
            break
        # One word alone may be the identifier of a row whose values are missing.
        remark = not rest and re.fullmatch(r"[\w.-]+", first) is None
        total = _TOTAL.fullmatch(first) is not None and all(
            looks_numeric(cell) or is_error_text(cell) for cell in rest
        )
        if not remark and not (total and len(rest) + 1 < len(names)):
            break
        notes.append(int(row))
    # A row of units may hold only dashes, for columns that have none.
    top = int(filled.any(axis=1).argmax())
    if set(cells(top)) == {"-"} and not filled[top].all() and top not in notes:
        notes.append(top)
    last = body[max(k for k, name in enumerate(header) if name)]
    if last.dtype.kind not in "if":
        echoes = np.flatnonzero(last.isin([names[-1]]).to_numpy())
        notes += [int(row) for row in echoes[:_MAX_ECHOES] if cells(row) == names]
    return sorted(notes)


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
