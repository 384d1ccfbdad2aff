"""Where compiled code can be kept, if the usual folders cannot be written."""

import os
import stat
import sys
import tempfile
from functools import cache
from pathlib import Path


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
