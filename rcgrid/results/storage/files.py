"""Writing a file whole or not at all, and reading one with a clear word on what is wrong."""

import errno
import io
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid.errors import DataError, phrase, suggest
from rcgrid.results.storage.arrays import GROUP, INLINE, Record, Writer

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 2
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKED = {"zlib": True, "complevel": 4, "shuffle": True, "fletcher32": True}
_GROUP_NAME = re.compile(r"(?!fit_\d+$)[A-Za-z][A-Za-z0-9_]{0,99}")
_NOT_OURS = phrase("saved_file") + "."
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, as in 'fit.nc', not a {type(path).__name__}.")
    return Path(path).expanduser()


def open_file(path: Path) -> io.BufferedReader:
    shown = repr(str(path))
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        hint = suggest(path.name, (x.name for x in path.parent.glob("*.nc")), "Check the path.")
        raise DataError(f"There is no file {shown}. {hint}") from None
    except OSError as error:
        raise DataError(f"{shown} cannot be read: {error.strerror}. " + _NOT_OURS) from error
    start = stream.read(len(_HDF5))
    if start != _HDF5:
        stream.close()
        cause = "is empty or truncated" if _HDF5.startswith(start) else "is not an rcgrid file"
        raise DataError(f"{shown} {cause}. " + _NOT_OURS)
    return stream


def read_header(file: Any, shown: str) -> Record:
    if "rcgrid_format" not in file.attrs:
        raise DataError(
            f"{shown} is a netCDF or HDF5 file, but not an rcgrid file. "
            + _NOT_OURS
            + " For ArviZ's own files, use arviz.from_netcdf."
        )
    version = int(np.ravel(file.attrs["rcgrid_format"])[0])
    if version > FORMAT:
        raise DataError(
            f"{shown} has format {version}, from a newer rcgrid; this version reads up to format "
            f"{FORMAT}. Upgrade rcgrid to open it."
        )
    header: Record = json.loads(file[f"{GROUP}/header"][...].tobytes())
    return header


def save(
    path: object,
    content: str,
    trees: Mapping[str, "xr.DataTree"],
    record: Callable[[Writer], Record],
) -> None:
    """``trees`` are for ArviZ, by the group that each goes under; the record is for ``load``."""
    import xarray as xr

    target, writer = as_path(path), Writer()
    groups = {"/": xr.Dataset()}
    for prefix, tree in trees.items():
        for node in tree.subtree:
            name = (prefix + node.path).rstrip("/") or "/"
            groups[name] = _storable(node.to_dataset(inherit=False))
            # The weights are most of a posterior's file, so the record points to ArviZ's copy.
            if "weight" in node.data_vars:
                writer.offer(f"{name}/weight", np.asarray(node["weight"]))
    header = json.dumps({"content": content, "record": record(writer)}, allow_nan=False)
    variables = {"header": np.frombuffer(header.encode("ascii"), np.uint8), **writer.variables}
    groups[f"/{GROUP}"] = xr.Dataset(
        {
            name: ([f"{name}_dim{axis}" for axis in range(values.ndim)], values)
            for name, values in variables.items()
        }
    )
    groups["/"].attrs |= {"rcgrid_format": FORMAT, "rcgrid_content": content}
    with suppress(metadata.PackageNotFoundError):
        groups["/"].attrs["rcgrid_version"] = metadata.version("rcgrid")
    # Whatever the record points to is compressed, and so checksummed.
    encoding = {
        path: {
            name: {**_PACKED, "_FillValue": None}
            for name, variable in group.variables.items()
            if variable.dtype.kind in "fiub" and (name == "header" or variable.size > INLINE)
        }
        for path, group in groups.items()
    }
    # HDF5 writes to memory, since it does not recover from a full disk.
    image = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf", encoding=encoding)
    write_whole(target, image.getvalue(), f"Cannot save to {str(target)!r}")


def _storable(group: "xr.Dataset") -> "xr.Dataset":
    """The group without what netCDF refuses: attributes of other types, and NUL in text."""

    def text(value: object) -> str:
        return str(value).replace("\0", r"\x00").encode(errors="backslashreplace").decode()

    group = group.copy().drop_encoding()
    owners: list[Any] = [group, *group.variables.values()]
    for owner in owners:
        owner.attrs = {
            key: value if type(value) in (int, float) else text(value)
            for key, value in owner.attrs.items()
        }
    return group.assign_coords(
        {
            name: (labels.dims, np.array(list(map(text, labels.values)), dtype=object))
            for name, labels in group.coords.items()
            if labels.dtype.kind in "OU" and labels.ndim == 1
        }
    )


def write_whole(path: Path, content: bytes, refusal: str) -> None:
    """Write beside the file and rename, so that a kill at any moment leaves one version whole."""
    target = Path(os.path.realpath(path))
    token, kept = secrets.token_hex(4), None
    partial = target.parent / f".{target.name[:50]}.{token}.partial"
    try:
        if not target.parent.is_dir():
            raise DataError(f"{refusal}: its folder does not exist. Create it first.")
        if target.exists() and not target.is_file():
            raise DataError(f"{refusal}: it is a folder or a device. Give a file's name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise DataError(f"{refusal}: the file there is read-only. Choose another name.")
        with partial.open("xb") as stream:
            if target.exists():
                with suppress(OSError):  # Some file systems have no permissions to copy.
                    shutil.copymode(target, partial)
            stream.write(content)
            stream.flush()
            _sync(stream.fileno())
        try:
            partial.replace(target)
        except OSError as error:
            # The error may end a script, and with it the only other copy of a long fit.
            kept = partial
            with suppress(OSError):
                kept = partial.rename(target.with_stem(f"{target.stem[:50]}.new-{token}"))
            raise DataError(
                f"{refusal}: {error.strerror or error}. Any earlier file there is unchanged, and "
                f"the new one is kept as {str(kept)!r}. Close any program that has the earlier "
                "one open, and rename the new one."
            ) from error
    except OSError as error:
        raise DataError(
            f"{refusal}: {error.strerror}. Any earlier file there is unchanged. Save elsewhere."
        ) from error
    finally:
        if kept is None:
            with suppress(OSError):
                partial.unlink()


def _sync(descriptor: int) -> None:
    """Flush to the disk, on a file system that can."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def group_name(name: str, index: int) -> str:
    """The netCDF group of a comparison's estimator."""
    return f"/{name if name != GROUP and _GROUP_NAME.fullmatch(name) else f'fit_{index}'}"
