"""The folder of results: claimed before the work starts, and filled only once all is ready."""

import json
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rcgrid.errors import DataError, SpecificationError, first_few

RECORD = "results.json"


@contextmanager
def results_folder(
    folder: Path,
    names: Collection[str],
    inputs: Iterable[Path | None],
    overwrite: bool,
    others: Collection[str] = (),
) -> Iterator[Path]:
    """Yield an empty folder to write some of ``names`` in, and then move them to ``folder``.

    If the work fails or is interrupted, ``folder`` is left as it was. If the results are ready but
    cannot all be put in place, none is, and they are kept in a folder that the error names.
    ``others`` are results that only another run writes, and go only if that run listed them.
    """
    if folder.exists() and not folder.is_dir():
        raise SpecificationError(f"--out {folder} is a file. Name a folder.")
    _check_free(folder, names, inputs, overwrite)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    staging, kept = folder / f".unfinished-{token}", None
    staging.mkdir()
    try:
        yield staging
        written = {path.name for path in staging.iterdir()}
        # Tables of an earlier run would otherwise pass for this run's.
        stale = (_listed_earlier(folder) & {*names, *others}) - written if overwrite else set()
        failure = _swap(
            staging, folder, written | stale, folder / f"old-results-{token}", overwrite
        )
        if failure is not None:
            kept = staging
            with suppress(OSError):
                kept = staging.rename(folder / f"new-results-{token}")
            raise DataError(
                f"{failure} The new results are kept in {kept} and are complete. Use them from "
                "there, or move them into place once nothing has the earlier ones open."
            )
    finally:
        if kept is None:
            shutil.rmtree(staging, ignore_errors=True)
        for each in made:
            with suppress(OSError):
                each.rmdir()


def _swap(new: Path, folder: Path, names: set[str], old: Path, overwrite: bool) -> str | None:
    """Make ``names`` in ``folder`` as they are in ``new``: all of them, or none and say why.

    Only copies are moved, so ``new`` and ``old`` each hold a whole set whatever happens.
    """
    earlier = {name for name in names if os.path.lexists(folder / name)}
    if not overwrite and any((folder / name).exists() for name in earlier):
        return f"Other results appeared in {folder} during this run, and are unchanged."
    # The record lists the other files, so it goes last.
    ordered = sorted(names, key=lambda name: (name == RECORD, name))
    name, changed = "", []
    try:
        for name in earlier:
            old.mkdir(exist_ok=True)
            _copy(folder / name, old / name)
        for name in ordered:
            changed.append(name)
            _mirror(new / name, folder / name)
    except BaseException as error:
        # A step that the system refused has changed nothing; an interrupted one may have.
        stuck = _undo(changed[:-1] if isinstance(error, OSError) else changed, old, folder)
        if stuck:
            whole = f" The earlier results are kept in {old} and are whole." if earlier else ""
            return (
                f"Writing {folder / name} failed, and {first_few(stuck)} could not be put back, "
                f"so the files directly in {folder} are mixed.{whole}"
            )
        shutil.rmtree(old, ignore_errors=True)
        if not isinstance(error, OSError):
            raise
        return (
            f"{folder / name} cannot be replaced ({error.strerror or error}). It may be open in "
            "another program, such as Excel. The earlier results are all unchanged."
        )
    shutil.rmtree(old, ignore_errors=True)
    return None


def _undo(names: list[str], old: Path, folder: Path) -> list[str]:
    """Put these back as they were, and return those that cannot be."""
    stuck = []
    for name in names:
        try:
            _mirror(old / name, folder / name)
        except OSError:
            try:  # Writing in place needs neither a rename nor room for a second copy.
                _copy(old / name, folder / name)
            except OSError:
                stuck.append(name)
    return stuck


def _mirror(source: Path, target: Path) -> None:
    """In one step, make ``target`` a copy of ``source``, or remove it if there is no source."""
    if not os.path.lexists(source):
        target.unlink(missing_ok=True)
        return
    partial = source.with_name(f".{source.name}.partial")
    try:
        _copy(source, partial)
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy(source: Path, target: Path) -> None:
    shutil.copyfile(source, target, follow_symlinks=False)
    with suppress(OSError):  # Some file systems have no permissions or times to copy.
        shutil.copystat(source, target, follow_symlinks=False)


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
            f"{folder} already holds {first_few((path.name for path in taken), 3)}. Choose "
            "another folder with --out, or pass --overwrite to replace earlier results."
        )


def _listed_earlier(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / RECORD).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
