"""Keep compiled code on disk where that is possible, and compile afresh where it is not."""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.serialize import dumps

from rcgrid._progress import announce_compiling


def keep_on_disk[D](dispatcher: D) -> D:
    """numba's ``cache=True``, except that no state of the disk is an error."""
    if hasattr(dispatcher, "py_func"):  # With NUMBA_DISABLE_JIT it is a plain function.
        try:
            store = _Store(dispatcher.py_func)
        except (RuntimeError, OSError):
            store = _NoStore()
        setattr(dispatcher, "_cache", store)  # noqa: B010
    return dispatcher


@cache
def spare_folder() -> Path | None:
    """A temporary folder for caches, which this user's processes share and no one else can write.

    What is cached gets run, so a folder of that name which someone else made is never used.
    """
    try:
        if sys.platform == "win32":  # Each user has a temporary folder of their own.
            folder = Path(tempfile.gettempdir(), "rcgrid-cache")
            folder.mkdir(exist_ok=True)
            return folder
        folder = Path(tempfile.gettempdir(), f"rcgrid-cache-{os.geteuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    is_private = found.st_uid == os.geteuid() and not found.st_mode & 0o022
    return folder if stat.S_ISDIR(found.st_mode) and is_private else None


def house_pytensor() -> None:
    """Point PyTensor at the spare folder if it could not be imported for want of a home."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    is_chosen = "compiledir" in flags or "PYTENSORRC" in os.environ
    if sys.platform == "win32" or is_chosen or os.path.exists(home / ".pytensorrc"):
        return
    usual = home / ".pytensor"
    nearest = next((place for place in (usual, *usual.parents) if os.path.exists(place)), usual)
    is_writable = os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)
    if not is_writable and (folder := spare_folder()):
        own = f"base_compiledir={folder / 'pytensor'}"
        os.environ["PYTENSOR_FLAGS"] = f"{flags},{own}" if flags else own


class _SpareLocator(caching.UserWideCacheLocator):  # type: ignore[misc]
    """The last place to try, after NUMBA_CACHE_DIR, the package's folder and the user's cache."""

    def get_cache_path(self) -> str:
        if (folder := spare_folder()) is None:
            raise OSError("There is no temporary folder to use.")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores a checksum, since damaged machine code would crash or, worse, give wrong numbers."""

    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        caching.UserWideCacheLocator,
        _SpareLocator,
    )

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(content))


class _Store(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise almost anything.
            found = None
            with suppress(OSError):
                self.flush()
        # Processes that save at the same moment can leave one build under another's name.
        if found is not None and tuple(found.signature.args) == tuple(signature):
            return found
        announce_compiling(is_kept=True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        # The disk may be full, or a damaged index impossible to replace.
        with suppress(Exception):
            super().save_overload(signature, result)


class _NoStore(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        announce_compiling(is_kept=False)
