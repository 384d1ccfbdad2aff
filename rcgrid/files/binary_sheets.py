"""The cells that hold errors in Excel's two binary formats, .xls and .xlsb."""

import struct
from collections.abc import Callable, Iterator

import numpy as np

type Cell = tuple[int, int]

# Record types of .xls.
_FORMULA, _END, _SHEET, _BOOLEAN_OR_ERROR, _BEGIN = 0x06, 0x0A, 0x85, 0x205, 0x809
# Record types of .xlsb.
_ROW, _ERROR, _FORMULA_ERROR, _BUNDLED_SHEET = 0, 3, 11, 156
_LAST_SECTOR = 0xFFFFFFFA


def xls_errors(content: bytes, position: int) -> list[Cell]:
    """The errors on the sheet at this position."""
    stream = _workbook_stream(content)
    starts = [data[:4] for kind, data in _xls_records(stream, 0) if kind == _SHEET]
    errors = []
    for kind, data in _xls_records(stream, int.from_bytes(starts[position], "little")):
        is_result = kind == _FORMULA and data[6] == 2 and data[12:14] == b"\xff\xff"
        if is_result or (kind == _BOOLEAN_OR_ERROR and data[7] == 1):
            errors.append(struct.unpack_from("<HH", data))
    return errors


def xlsb_errors(book: bytes, position: int, part: Callable[[str], bytes]) -> list[Cell]:
    """The errors on the sheet at this position. ``part`` gives the bytes behind a link."""
    about = [data for kind, data in _xlsb_records(book) if kind == _BUNDLED_SHEET][position]
    link = about[12 : 12 + 2 * int.from_bytes(about[8:12], "little")].decode("utf-16-le")
    errors, row = [], 0
    for kind, data in _xlsb_records(part(link)):
        if kind == _ROW:
            row = int.from_bytes(data[:4], "little")
        elif kind in (_ERROR, _FORMULA_ERROR):
            errors.append((row, int.from_bytes(data[:4], "little")))
    return errors


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records of the part that begins here, which may have charts nested in it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(part):
        kind, at = _seven_bits_a_byte(part, at)
        size, at = _seven_bits_a_byte(part, at)
        yield kind, part[at : at + size]
        at += size


def _seven_bits_a_byte(part: bytes, at: int) -> tuple[int, int]:
    value = 0
    for length, byte in enumerate(part[at : at + 4]):
        value |= (byte & 0x7F) << 7 * length
        if byte < 0x80:
            break
    return value, at + length + 1


def _workbook_stream(content: bytes) -> bytes:
    """An .xls is a small file system, whose files are chains of sectors."""
    size = 1 << content[30]
    sectors = content[size:]
    directory, _, small_limit, small_table, _, more, n_more = struct.unpack_from("<7I", content, 48)
    listed = _integers(content[76:512])
    for _ in range(min(n_more, len(sectors) // size)):
        *further, more = _integers(sectors[more * size : (more + 1) * size])
        listed += further
    pieces = (sectors[k * size : (k + 1) * size] for k in listed if k < _LAST_SECTOR)
    following = _integers(b"".join(pieces))
    listing = _chain(sectors, size, following, directory)
    entries = [listing[at : at + 128] for at in range(0, len(listing), 128)]
    names = [entry[:64].decode("utf-16-le", "replace").split("\0")[0].lower() for entry in entries]
    entry = entries[names.index("workbook" if "workbook" in names else "book")]
    start, length = struct.unpack_from("<II", entry, 116)
    if length >= small_limit:
        return _chain(sectors, size, following, start)[:length]
    small = _chain(sectors, size, following, struct.unpack_from("<I", entries[0], 116)[0])
    small_following = _integers(_chain(sectors, size, following, small_table))
    return _chain(small, 64, small_following, start)[:length]


def _chain(sectors: bytes, size: int, following: list[int], at: int) -> bytes:
    pieces: list[bytes] = []
    while at < len(following) and len(pieces) <= len(sectors) // size:
        pieces.append(sectors[at * size : (at + 1) * size])
        at = following[at]
    return b"".join(pieces)


def _integers(data: bytes) -> list[int]:
    return list(np.frombuffer(data, "<u4", len(data) // 4).tolist())
