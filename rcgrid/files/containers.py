"""A file's bytes, unpacked, and what kind of table they hold."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import IO

from rcgrid.errors import DataError, first_few, suggest

# Programs lie in their suffixes (an ".xls" is often text), so the first bytes decide.
_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1\x00|\xff\xff\xff\xff",
    "Excel": rb"\xd0\xcf\x11\xe0|PK\x03\x04",
    "SPSS": rb"\$FL[23]",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
# Of archives and compression within each other. One that holds itself would never end.
_MAX_LAYERS = 3
_DAMAGED = (lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error)


def read_unpacked(path: str | PathLike[str] | IO[bytes] | IO[str]) -> tuple[str, bytes]:
    """The kind of file (``"text"`` unless it has a known signature) and its content."""
    content = _read(path)
    try:
        for _ in range(_MAX_LAYERS):
            content = _unpack(content)
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, *_DAMAGED) as error:
        raise DataError(
            f"It is compressed, but damaged, cut short or locked ({error}). Get a fresh copy."
        ) from error
    kinds = (kind for kind, signature in _SIGNATURES.items() if re.match(signature, content))
    return next(kinds, "text"), content


def optional(module: str, kind: str) -> ModuleType:
    """Import a reader of the ``io`` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f'{kind} files need the package {module}. Install it with: pip install "rcgrid[io]"'
        ) from error


def _read(source: str | PathLike[str] | IO[bytes] | IO[str]) -> bytes:
    if not isinstance(source, str | PathLike):
        if not hasattr(source, "read"):
            raise DataError(f"Expected a path or an open file, not a {type(source).__name__}.")
        content = source.read()
        return codecs.BOM_UTF8 + content.encode() if isinstance(content, str) else content
    path = Path(source).expanduser()
    try:
        return path.read_bytes()
    except FileNotFoundError:
        if "://" in str(source):
            raise DataError("It is an address, not a file. Download it first.") from None
        hint = suggest(path.name, (x.name for x in path.parent.glob("*")), "Check the path.")
        raise DataError(f"There is no such file in {path.absolute().parent}. {hint}") from None
    except OSError as error:
        raise DataError(f"{error.strerror}. Give the path of one readable file.") from error


def _unpack(content: bytes) -> bytes:
    """Take off one layer of compression or archiving, if there is one."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.decompress(content)
    if re.match(rb"BZh[1-9]1AY&SY", content):
        return bz2.decompress(content)
    if content.startswith(b"\xfd7zXZ\x00"):
        return lzma.decompress(content)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        arrow = optional("pyarrow", "Zstandard")
        return bytes(arrow.input_stream(arrow.py_buffer(content), compression="zstd").read())
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                return archive.read(_only_member(archive.namelist()))
    if content[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in content[:257]:
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            member = tar.extractfile(_only_member([m.name for m in tar if m.isfile()]))
            return member.read() if member else b""
    return content


def _only_member(names: list[str]) -> str:
    # Folders and the hidden files that macOS adds are not what the user packed.
    files = [name for name in names if name.rpartition("/")[2][:1] not in ("", ".")]
    if len(files) != 1:
        raise DataError(
            f"The archive holds {len(files)} files ({first_few(files)}). "
            "Unpack it, and read the one with the table."
        )
    return files[0]
