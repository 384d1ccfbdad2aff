"""Stata and SPSS files, whose numbers may stand for labels or for the lack of an answer."""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import fold, text_of
from rcgrid.data.non_answers import says_no_answer
from rcgrid.data.table.roles import resolve
from rcgrid.errors import READ_OPTIONS, first_few, warn
from rcgrid.files.cells import NO_ANSWER, Cells, tidy, whole_as_integers
from rcgrid.files.containers import optional
from rcgrid.files.found import Found, Options
from rcgrid.files.typed import damage_reported, final_names, tidied
from rcgrid.numerics.arrays import Bools

type Labels = Mapping[Any, str]

_DURATION = re.compile(r"[DM]?TIME[0-9.]*")
_DATE = re.compile(r"%-?[td].*|(?:[AEJS]?DATE|DATETIME|YMDHMS)[0-9.]*")
_USUAL_MISSING_CODE = re.compile(r"-[0-9]+|9+[6-9]|88+|77+")
# This many codes without a label do not yet make a column a quantity.
_FEW_CODES = 4
# The only columns to warn of as partly labelled; None for all.
_checked_columns: ContextVar[frozenset[str] | None] = ContextVar("checked_columns", default=None)


def read_labelled(content: bytes, kind: str, options: Options) -> Found:
    """Read Stata or SPSS."""
    table, about, dates = _read(content, kind, options.encoding)
    names = final_names(table, options)
    as_labels = {resolve(name, names) for name in options.as_labels}
    as_codes = {resolve(name, names) for name in options.as_codes}
    as_text = {resolve(name, names) for name in options.text}
    checked = _checked_columns.get()
    columns, non_answers = {}, {}
    for name, (stored, values) in zip(names, table.items(), strict=True):
        values, marked = _answers(values, about, options)
        labels = about.variable_value_labels.get(stored, {})
        if name in as_codes:
            pass
        elif _DURATION.fullmatch(about.original_variable_types.get(stored) or ""):
            # pandas 3.0 warns of a blank here.
            values = pd.to_timedelta(values.fillna(0), unit="s").mask(values.isna())
        elif stored in dates:
            values = dates[stored].mask(marked)
        elif name in as_labels:
            values = _categories(values, labels)
        elif labels and options.value_labels:
            distinct = len(set(map(tidy, labels.values()))) == len(labels)
            if distinct and values.dropna().isin(list(labels)).all():
                values = _categories(values, labels)
            elif name not in as_text and (checked is None or fold(name) in checked):
                _warn_of_one_slope(name, values, labels)
        columns[name], non_answers[name] = values, marked
    return tidied(pd.DataFrame(columns, copy=False), options, non_answers)


@contextmanager
def labels_checked_only_in(columns: Iterable[str]) -> Iterator[None]:
    """Within this, other columns get no warning that they are partly labelled."""
    token = _checked_columns.set(frozenset(map(fold, columns)))
    try:
        yield
    finally:
        _checked_columns.reset(token)


def _read(
    content: bytes, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, Any, pd.DataFrame]:
    """Every cell as it is stored, what the file says of its columns, and the dates among them."""
    readstat = optional("pyreadstat", kind)
    read = readstat.read_dta if kind == "Stata" else readstat.read_sav
    # Not every release of pyreadstat reads from memory.
    with tempfile.TemporaryDirectory() as folder, damage_reported(kind):
        path = Path(folder, "table")
        path.write_bytes(content)
        table, about = read(
            str(path), encoding=encoding, user_missing=True, disable_datetime_conversion=True
        )
        formats = about.original_variable_types
        dated = [name for name in table if _DATE.fullmatch(formats.get(name) or "")]
        dates = read(str(path), encoding=encoding, usecols=dated)[0] if dated else pd.DataFrame()
    return table, about, dates


def _answers(values: pd.Series, about: Any, options: Options) -> tuple[pd.Series, Bools]:
    """A column without the codes that the file or the user calls missing, and (n,) their rows."""
    storage = about.readstat_variable_types.get(values.name)
    marked = np.zeros(len(values), dtype=bool)
    if storage != "string" and values.dtype.kind not in "if":
        # Stata's .a to .z come as letters among the numbers.
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        marked |= (numbers.isna() & values.notna()).to_numpy()
        values = numbers
    for span in about.missing_ranges.get(values.name, []):
        if storage == "string":
            marked |= (values == span["lo"]).to_numpy() & bool(span["lo"].strip())
        else:
            low, high = (np.nan if span[end] is None else span[end] for end in ("lo", "hi"))
            # An open end, LO or HI, may come as NaN.
            marked |= (values.notna() & ~(values < low) & ~(values > high)).to_numpy()
    if storage == "string":
        codes = Cells.of(values, options.missing).codes
        return values.mask(marked | (codes < 0)), marked | (codes == NO_ANSWER)
    precision = np.float32 if storage == "float" else np.float64
    marked |= options.missing.among(values.to_numpy(dtype=np.float64), precision)
    return whole_as_integers(values.mask(marked)), marked


def _categories(values: pd.Series, labels: Labels) -> pd.Series:
    """Categories in the order of the codes. One with no label of its own is named by its code."""
    named = {code: text_of(code) for code in values.dropna().unique().tolist()}
    named |= {code: tidy(label) or text_of(code) for code, label in labels.items()}
    uses = Counter(named.values())
    named = {
        code: named[code] if uses[named[code]] == 1 else f"{named[code]} ({text_of(code)})"
        for code in sorted(named, key=lambda code: (isinstance(code, str), code))
    }
    return pd.Series(pd.Categorical(values.map(named), list(named.values())))


def _warn_of_one_slope(name: str, values: pd.Series, labels: Labels) -> None:
    """Warn if a column that stays numbers looks like categories, and not like a scale."""
    if values.dtype.kind not in "if":
        return
    present = set(values.dropna().unique().tolist())
    bare = sorted(present - set(labels))
    named = sorted(code for code, label in labels.items() if _names_a_level(code, label))
    used = [code for code in named if code in present]
    is_quantity = len(bare) > max(len(used), _FEW_CODES) or any(code % 1 for code in bare)
    if len(named) < 2 or not used or is_quantity:
        return
    # A rating scale labels its ends, and perhaps its middle or every other point.
    steps = np.diff(named)
    if bare and named[0] < bare[0] and bare[-1] < named[-1] and steps.min() > 1 >= np.ptp(steps):
        return
    if bare:
        fault = f"none for {first_few(map(text_of, bare))}"
    elif len({tidy(labels[code]) for code in present}) < len(present):
        fault = "the same one for several codes"
    else:
        fault = "repeats one"
    shown = first_few((f"{text_of(code)} {tidy(labels[code])!r}" for code in used), 3)
    quoted = json.dumps(name, ensure_ascii=False)
    warn(
        f"Column {name!r} has value labels ({shown}) but {fault}, so it was read as numbers, and a "
        f"model would give it one slope. Read the file with as_labels=[{quoted}] for categories "
        f"with those labels, or with as_codes=[{quoted}] to confirm the numbers." + READ_OPTIONS
    )


def _names_a_level(code: Any, label: str) -> bool:
    """Whether a label names a category, as opposed to a non-answer or the number itself."""
    if isinstance(code, str) or says_no_answer(label):
        return False
    if re.match(rf"\W?{re.escape(text_of(code))}(?![0-9])(?! ?[-.:=)] ?[^\W\d])", tidy(label)):
        return False
    return _USUAL_MISSING_CODE.fullmatch(text_of(code)) is None
