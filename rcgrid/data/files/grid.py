"""Finding the table in a grid of cells, among titles, notes and empty rows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from statistics import median_low

import numpy as np
import pandas as pd

from rcgrid.data.files.cells import (
    Cells,
    is_gap,
    looks_numeric,
    tidy,
    type_columns,
    whole_as_integers,
)
from rcgrid.data.files.options import Options
from rcgrid.data.labels import text_of
from rcgrid.data.tables import free_name, resolve
from rcgrid.errors import DataError, _first_few, _warn

# The tidy cells of a file's first rows, by line number.
type Head = Mapping[int, Sequence[str]]

HEAD_ROWS = 200
_MAX_NOTES = 20


def find_header(head: Head, options: Options) -> int:
    """The line that holds the column names; 0 if there is none."""
    rows = {line: row for line, row in head.items() if any(row) and line not in options.skip}
    if options.header:
        if options.header not in rows:
            raise DataError(f"Line {options.header} holds no column names. Correct header=.")
        return options.header
    if not rows:
        raise DataError("The table is empty. Export it again.")
    if options.header == 0:
        return 0
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    with_numbers = [line for line, row in rows.items() if any(map(looks_numeric, row))]
    broad = [line for line in with_numbers if 2 * filled[line] > max(filled.values())]
    if not broad:
        # With no numbers to go by, the names are on the first row that is about full.
        most = max(filled.values())
        return next(line for line in rows if filled[line] >= (most - 1 if most > 2 else most))
    body = [rows[line] for line in broad[len(broad) // 2 :]]
    numeric = _numeric_columns(body)
    width = max(map(len, body))
    typical = median_low(sum(map(bool, row)) for row in body)

    # Names are words that stand above numbers; titles are too, but fill fewer cells.
    candidates = []
    for line, row in rows.items():
        cells = [row[k] for k in numeric if k < len(row) and not is_gap(row[k])]
        words = sum(not looks_numeric(cell) for cell in cells)
        as_broad_as_data = filled[line] >= typical - 1 and filled[line] > 1
        has_names = any(filled[earlier] >= typical - 1 for earlier in candidates)
        if words and (2 * words > len(cells) or not has_names):
            candidates.append(line)
        elif cells and as_broad_as_data and (has_names or filled[line] >= typical):
            break
    candidates = [line for line in candidates if 2 * filled[line] > typical]
    if not candidates:
        if options.names is not None:
            return 0
        first = next(line for line in rows if filled[line] >= typical - 1)
        raise DataError(
            f"No line looks like column names; line {first} holds {_first_few(rows[first])}. "
            f"Pass header={first} if those are the names, or give them with names=."
        )

    def rank(line: int) -> tuple[bool, int, bool]:
        row = rows[line]
        return not any(row[width:]), min(filled[line], width), not row[0].startswith("#")

    best = [line for line in candidates if rank(line) == max(map(rank, candidates))]
    if len(best) > 1 and best[-2] + 1 in rows and rows[best[-2]] != rows[best[-1]]:
        raise DataError(
            f"Lines {_first_few(best)} could each hold the column names. Say which with header=, "
            f"and leave out any below it with skip=, as in header={best[0]}, skip={best[1:]}."
        )
    return best[-1]


def _numeric_columns(rows: Iterable[Sequence[str]]) -> list[int]:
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
    if options.names is not None:
        if len(options.names) != len(kept):
            raise DataError(f"It has {len(kept)} columns, but names= has {len(options.names)}.")
        names = list(options.names)
    else:
        names = [given[k] or free_name(f"column_{k + 1}", given) for k in kept]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(
            f"Several columns have the same name ({_first_few(map(repr, repeated))}). "
            "Rename them in the file, or name all columns with names=."
        )
    return dict(zip(kept, names, strict=True))


def build_table(
    body: pd.DataFrame, header: Sequence[str], options: Options, *, shown: set[str], usual: str = ""
) -> pd.DataFrame:
    """Name and type the rows below the header.

    Parameters
    ----------
    body
        Indexed by line, with columns by position: numbers already parsed, or cells as typed.
    shown, usual
        As in `type_columns`.
    """
    columns = [_examine(body[k], ()) for k in body]
    filled = np.column_stack([_is_filled(column) for column in columns])
    keep = filled.any(axis=1) & ~body.index.isin(options.skip)
    notes = _notes(body, filled, keep, header)
    if notes:
        keep[notes] = False
        left_out, start = body.index[notes].tolist(), body.iloc[notes[0]][filled[notes[0]]].iloc[0]
        _warn(
            f"Line {_first_few(left_out)} of the file ({start!r}) is a note or a repeat of the "
            f"header, and was left out. Pass skip={left_out} to confirm that."
        )
    if not keep.all():
        body = body[keep]
    if options.missing or (filled.any(axis=1) & ~keep).any():
        columns = [_examine(body[k], options.missing) for k in body]
    elif not keep.all():
        columns = [
            Cells(c.codes[keep], c.values) if isinstance(c, Cells) else c[keep] for c in columns
        ]

    names = name_columns(header, filled[keep].any(axis=0).tolist(), options)
    as_typed = {resolve(name, names.values()) for name in options.text}
    table, undecided = {}, {}
    for position, name in names.items():
        column = columns[position]
        if not isinstance(column, Cells):
            table[name] = whole_as_integers(column.reset_index(drop=True))
        elif name in as_typed:
            table[name] = column.as_text()
        else:
            undecided[name] = column
    lines = body.index.to_numpy()
    table |= type_columns(undecided, lines, decimal=options.decimal, shown=shown, usual=usual)
    return pd.DataFrame({name: table[name] for name in names.values()}, copy=False)


def _examine(column: pd.Series, missing: Iterable[str]) -> Cells | pd.Series:
    return column if column.dtype.kind in "if" else Cells.of(column, missing)


def _is_filled(column: Cells | pd.Series) -> np.ndarray:
    return np.asarray(column.codes >= 0 if isinstance(column, Cells) else column.notna())


def _notes(
    body: pd.DataFrame, filled: np.ndarray, keep: np.ndarray, header: Sequence[str]
) -> list[int]:
    """The positions of lone remarks below the table, and of repeats of the header within it."""

    def cells(row: int) -> list[str]:
        return [tidy(text_of(cell)) for cell in body.iloc[row][filled[row]]]

    names = [name for name in header if name]
    rows = np.flatnonzero(keep)
    if len(names) < 3 or len(rows) == 0:
        return []
    notes = []
    for row in rows[: -_MAX_NOTES - 1 : -1]:
        # One word alone may be the identifier of a row whose values are missing.
        if filled[row].sum() > 1 or not (" " in cells(row)[0] or cells(row)[0].startswith("#")):
            break
        notes.append(int(row))
    last = body[max(k for k, name in enumerate(header) if name)]
    if last.dtype.kind not in "if":
        echoes = np.flatnonzero(keep & last.isin([names[-1]]).to_numpy())
        notes += [int(row) for row in echoes[:1000] if cells(row) == names]
    return sorted(notes)
