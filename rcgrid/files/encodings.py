"""From the bytes of a text file to UTF-8."""

import codecs
import re
import unicodedata
from itertools import pairwise

from rcgrid.errors import READ_OPTIONS, DataError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The letters beyond ASCII that each code page's languages use. A table has too few words for
# statistical detectors, which take short Western text for other code pages.
_LATIN = {
    "cp1252": ["àáâãäåæçèéêëìíîïñòóôõöøœùúûüß", "áæðéíóöúýþ"],
    "cp1250": ["ąćęłńóśźż", "áäčďéěíĺľňóôřšťúůýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"],
    "cp1254": ["âçğ\u0131\u0307öşü"],
    "cp1257": ["ąčęėįšųūž", "āčēģīķļņšūž"],
}
_SCRIPTS = {"cp1251": "CYRILLIC", "cp1253": "GREEK", "cp1255": "HEBREW", "cp1256": "ARABIC"}
_OTHERS = ["cp932", "gbk", "cp949", "cp850", "mac_roman"]
# Signs that may stand anywhere, and signs that are not found inside a word.
_SIGNS = set("€\u2013\u2014\u2018\u2019“”„…«»°\u00b4·•\u00a0\u00ad\u00b5\u00d7")
_EDGE_SIGNS = set("£¥¢§©®™±²³¼½¾ºª¿¡‰№")
# Every encoding is tried on each of these, and more would seldom change the winner.
_SAMPLED_WORDS = 2000
# Shares of the bytes that are 0. UTF-16 has many at even places and few at odd ones, or the
# reverse; other text has only strays, and binary files have more.
_MANY_ZEROS, _FEW_ZEROS, _STRAY_ZEROS = 1 / 8, 1 / 50, 1 / 200


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text as UTF-8, with no byte-order mark and with plain line ends."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(content)
    if encoding is not None:
        content = _recode(content, encoding)
    elif b"\x00" not in content and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError as error:
            _refuse_mixture(content, error.start)
            content = _recode(content, _code_page(content))
    content = content.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a\x00")
    if 0 < content.count(b"\x00") < len(content) * _STRAY_ZEROS and b"\x01" not in content:
        line = _line_at(content, content.find(b"\x00"))
        raise DataError(f"Line {line} holds a NUL byte. Remove it, or export the table again.")
    if b"\x00" in content or content.startswith(b"%PDF"):
        raise DataError(
            "It is neither text nor an Excel, Parquet, Feather, Stata or SPSS file. "
            "Export the table in one of those formats."
        )
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _recode(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except LookupError:
        raise DataError(f'There is no encoding {encoding!r}. Try "utf-8" or "cp1252".') from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} is not valid {encoding}. Pass the right encoding=, or save the file "
            "again as UTF-8." + READ_OPTIONS
        ) from error


def _line_at(content: bytes, position: int) -> int:
    return len((content[:position] + b".").splitlines())


def _refuse_mixture(content: bytes, position: int) -> None:
    """No encoding reads a file that is UTF-8 but for a few bytes, as when two were joined."""
    text = content.decode(errors="replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - bad > 2 * bad:
        raise DataError(
            f"It is UTF-8, but line {_line_at(content, position)} holds a byte that is not "
            f"(0x{content[position]:02X}). Retype that value, and save the file as UTF-8."
        )


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each digit and separator."""
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) * _MANY_ZEROS and min(even, odd) < len(head) * _FEW_ZEROS:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes) -> str:
    """The code page in which the file's words are words of some language."""
    runs = dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", content))
    words = [run for run in runs if not run.isascii()][:_SAMPLED_WORDS]
    readings: dict[tuple[str, ...], str] = {}
    for page in [*_LATIN, *_SCRIPTS]:
        reading = _decoded(words, page)
        if reading and _is_plausible(reading, page):
            readings.setdefault(reading, page)
    pages = list(readings.values())
    if len(pages) == 1:
        return pages[0]
    if "cp1252" in pages:
        ours, theirs = next(
            pair for pair in zip(*list(readings)[:2], strict=True) if pair[0] != pair[1]
        )
        warn(
            "The file does not say its encoding. It was read as Western European, which gives "
            f'{ours!r}; pass encoding="cp1252" to confirm that, or encoding="{pages[1]}" if it '
            f"should be {theirs!r}." + READ_OPTIONS
        )
        return "cp1252"
    word = max(words[:20], key=len)
    shown = {page: _decoded([word], page) for page in pages or [*_LATIN, *_SCRIPTS, *_OTHERS]}
    choices = {text[0]: page for page, text in reversed(shown.items()) if text}
    listed = "; ".join(f'"{page}" gives {text!r}' for text, page in reversed(choices.items()))
    line = _line_at(content, content.find(word))
    raise DataError(
        "It is not UTF-8, and its encoding is ambiguous. Pass the encoding= that reads line "
        f"{line} rightly: {listed}." + READ_OPTIONS
    )


def _decoded(words: list[bytes], page: str) -> tuple[str, ...]:
    try:
        return tuple(word.decode(page) for word in words)
    except UnicodeDecodeError:
        return ()


def _is_plausible(reading: tuple[str, ...], page: str) -> bool:
    parts = "".join(" " if char in _SIGNS else char for char in " ".join(reading)).split()
    stripped = (part.strip("".join(_EDGE_SIGNS)) for part in parts)
    words = [word for word in stripped if not word.isascii()]
    # A lone letter is no evidence: the pound sign is one in other code pages.
    if page != "cp1252" and all(len(word) == 1 for word in words):
        return False
    for word in words:
        pairs = pairwise(word)
        if any(a.islower() and a != "ß" and b.isupper() and not b.isascii() for a, b in pairs):
            return False
    if page in _SCRIPTS:
        names = (unicodedata.name(char, "") for char in set("".join(words)))
        return max(map(len, words)) > 2 and all(name.startswith(_SCRIPTS[page]) for name in names)
    if any(re.search(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{3}$", word) for word in words):
        return False
    letters = {char for char in "".join(words).lower() if not char.isascii()}
    return any(letters <= set(alphabet) for alphabet in _LATIN[page])
