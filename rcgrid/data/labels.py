"""Identifiers of any type: their order, their text and their hash."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Hashes, Ints
from rcgrid.numerics.folds import scramble

# As Python prints an integer, and short enough to fit 64 bits.
_INTEGER = r"0|-?[1-9][0-9]{0,17}"
_INTEGER_LIMIT = 10**18
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0*")


def is_number(label: object) -> bool:
    return isinstance(label, Real | Decimal | np.bool_)


def text_of(label: object) -> str:
    """The canonical text of a label: 7, 7.0 and "7" all give "7"."""
    if isinstance(label, float | np.floating | Decimal) and float(label).is_integer():
        return str(int(label))
    return str(label)


def composed(text: str) -> str:
    """The text with each accented letter as one character. It can also be stored as two."""
    return unicodedata.normalize("NFC", text)


def fold(label: object) -> str:
    """The text by which labels match when letter case and outer spaces do not count."""
    text = composed(text_of(label).strip().casefold())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def match(wanted: Iterable[object], known: Iterable[object]) -> Ints:
    """The position of each label among ``known``, exactly or else folded; -1 if not one fits."""
    labels, known = list(wanted), list(known)
    found = locate(labels, known)
    if (found < 0).any():
        folded: dict[str, int] = {}
        for position, text in enumerate(map(fold, known)):
            folded[text] = -1 if text in folded else position
        found[found < 0] = [folded.get(fold(labels[i]), -1) for i in np.flatnonzero(found < 0)]
    return found


def locate(wanted: Iterable[object], known: Iterable[object]) -> Ints:
    """The position of each label among ``known``, or of one that prints alike; else -1."""
    labels, exact = list(wanted), {label: position for position, label in enumerate(known)}
    found = np.array([exact.get(label, -1) for label in labels], dtype=np.int64)
    if (found < 0).any():
        printed = {composed(text_of(label)): position for label, position in exact.items()}
        rest = np.flatnonzero(found < 0)
        found[rest] = [printed.get(composed(text_of(labels[i])), -1) for i in rest]
    return found


def respelt[T](given: Mapping[str, T] | None, names: Iterable[str]) -> dict[str, T]:
    """The mapping with the accents of its keys stored as in ``names``."""
    spelt = {composed(name): name for name in names}
    return {spelt.get(composed(str(key)), key): value for key, value in (given or {}).items()}


def multi_index(columns: pd.DataFrame) -> pd.MultiIndex:
    """An index of these columns, whose levels are plain and may mix types."""
    coded = [factorize(values) for _, values in columns.items()]
    return pd.MultiIndex(
        levels=[labels for _, labels in coded],
        codes=[codes for codes, _ in coded],
        names=list(columns.columns),
        verify_integrity=False,
    )


def plain_index(values: pd.Series | pd.Index, name: str | None = None) -> pd.Index:
    """These labels as an index that is neither categorical nor of several levels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = np.asarray(values)
    elif isinstance(values.dtype, np.dtype | pd.StringDtype):
        labels = values.array
    else:
        labels = values.to_numpy()
    return pd.Index(labels, name=name, tupleize_cols=False)


def factorize(values: pd.Series, *, category_order: bool = False) -> tuple[Ints, pd.Index]:
    """Code a column by its distinct labels, sorted. Missing and blank values get -1.

    Texts that differ only in how their accents are stored are one label.

    Returns
    -------
    codes
        (n,) Each value's position among the labels.
    labels
        The labels that occur; in the order of the categories, if asked and there are any.
    """
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {values.name!r} holds lists or other nested values. "
            "Give each row one number or one piece of text."
        ) from error
    labels = plain_index(uniques)
    keys = with_composed_text(labels)
    if category_order and isinstance(values.dtype, pd.CategoricalDtype):
        order = np.argsort(uniques.codes)
    else:
        order = _sort_order(keys)
    if labels.inferred_type == "string":
        order = order[np.asarray(labels.str.strip() != "")[order]]
    elif labels.dtype == object:
        order = order[[not (isinstance(x, str) and not x.strip()) for x in labels[order]]]
    rank = np.full(len(labels) + 1, -1, dtype=np.int64)
    if keys is not labels and keys.has_duplicates:
        rank[order] = pd.factorize(keys[order])[0]
        labels = labels.where(~keys.duplicated(keep=False), keys)
        return rank[codes], labels[order[~keys[order].duplicated()]]
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]


def with_composed_text(labels: pd.Index) -> pd.Index:
    """The labels with ``composed`` text; the same object if that changes none."""
    if labels.dtype.kind not in "OU":
        return labels
    listed = labels.tolist()
    if unicodedata.is_normalized("NFC", " ".join([x for x in listed if isinstance(x, str)])):
        return labels
    texts = [composed(x) if isinstance(x, str) else x for x in listed]
    return pd.Index(texts, dtype=labels.dtype, name=labels.name, tupleize_cols=False)


def hash_labels(labels: pd.Index) -> Hashes:
    """(n,) A hash of each label's canonical text, the same on every machine and in any company."""
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy()
        small = (values > -_INTEGER_LIMIT) & (values < _INTEGER_LIMIT)
        if small.all() and (values.astype(np.int64) == values).all():
            return _hash_integers(values.astype(np.int64))
    if labels.inferred_type != "string":
        labels = pd.Index([text_of(label) for label in labels], dtype=object)
    texts = labels.to_numpy(dtype=object)
    hashes: Hashes = pd.util.hash_array(texts, hash_key="rcgrid clusters.", categorize=False)
    integer = np.asarray(labels.str.fullmatch(f"(?:{_INTEGER})"), dtype=bool)
    hashes[integer] = _hash_integers(texts[integer].astype(np.int64))
    return hashes


def _hash_integers(integers: Ints) -> Hashes:
    """SplitMix64, which is one to one: a million integers are hashed without printing them."""
    return scramble(integers.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15))


def _sort_order(labels: pd.Index) -> Ints:
    """Numbers first, by value, even when stored as text; then everything else, by its text."""
    if labels.inferred_type == "string":
        order: Ints = labels.argsort()
        digits = np.asarray(labels.str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?"), dtype=bool)
        if not digits.any():
            return order
        value = np.full(len(labels), np.inf)
        value[digits] = labels[digits].astype(np.float64)
        return order[np.argsort(value[order], kind="stable")]
    if labels.dtype != object:
        return np.asarray(labels.argsort(), dtype=np.int64)
    keys = [_sort_key(label) for label in labels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)


def _sort_key(label: object) -> tuple[float, str, str]:
    text = text_of(label)
    numeric = not isinstance(label, bool | np.bool_) and (
        is_number(label) or re.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?", text)
    )
    return (float(text) if numeric else np.inf, text, type(label).__name__)
