"""The folder of results: claimed before the work starts, and filled only once all is ready."""

import json
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from rcgrid.errors import SpecificationError, _first_few

RECORD = "results.json"
_PLAIN_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")


@contextmanager
def results_folder(
    folder: Path, names: Collection[str], inputs: Iterable[Path | None], overwrite: bool
) -> Iterator[Path]:
    """Yield an empty folder to write some of ``names`` in, and then move them to ``folder``.

    If the work fails or is interrupted, ``folder`` is left as it was.
    """
    if folder.exists() and not folder.is_dir():
        raise SpecificationError(f"--out {folder} is a file. Name a folder.")
    _check_free(folder, names, inputs, overwrite)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        yield staging
        written = {path.name for path in staging.iterdir()}
        # Tables of an earlier run would otherwise pass for this run's.
        stale = (_listed_earlier(folder) & set(names)) - written if overwrite else set()
        for name in written:
            (staging / name).replace(folder / name)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        for each in made:
            with suppress(OSError):
                each.rmdir()


def _check_free(
    folder: Path, names: Collection[str], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    taken = [folder / name for name in names if (folder / name).exists()]
    sources = [path for path in inputs if path is not None and path.exists()]
    for path in taken:
        if path.is_dir() or any(path.samefile(source) for source in sources):
            what = "a folder" if path.is_dir() else "an input"
            raise SpecificationError(
                f"{path} is {what}, and a result would replace it. Choose another --out."
            )
    if taken and not overwrite:
        raise SpecificationError(
            f"{folder} already holds {_first_few((path.name for path in taken), 3)}. Choose "
            "another folder with --out, or pass --overwrite to replace earlier results."
        )


def _listed_earlier(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / RECORD).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()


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
