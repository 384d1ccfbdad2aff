"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path

import pandas as pd

_PLAIN_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose labels a spreadsheet will show as text, with its numbers in full."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    safe.columns = [_as_text(name) for name in table.columns]
    # With these line ends, a label that holds either character is quoted.
    text = safe.to_csv(index=False, lineterminator="\r\n")
    # Excel needs the mark to read UTF-8, but older R trips on it, so it is there only if needed.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(label: object) -> object:
    if isinstance(label, str) and _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label):
        return f"'{label}"
    return label
