"""Checking a table of a model file against the signature of the function that it stands for."""

import inspect
import json
import types
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

from rcgrid.errors import RcgridError, SpecificationError, suggest

type Names = list[str] | str

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_LISTS: tuple[Any, ...] = (Sequence, Iterable, list)
_TABLES = (Mapping, dict)


def listed[T](given: list[T] | T | None) -> list[T]:
    """A key that takes a list may be given one entry, or left out."""
    return given if isinstance(given, list) else [] if given is None else [given]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any error with where it arose."""
    try:
        yield
    except RcgridError as error:
        raise type(error)(f"{place}: " + str(error)) from None


@dataclass(frozen=True)
class Schema:
    """The keys of a table, each with its type, or with the ``Schema`` of a table inside it."""

    hints: Mapping[str, Any]
    required: Collection[str] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], *without: str, **others: Any) -> "Schema":
        """A key for each argument. ``others`` add keys, or give some another type in a file."""
        hints, every = get_type_hints(function), inspect.signature(function).parameters
        own = {name: each for name, each in every.items() if name not in without}
        required = [name for name, each in own.items() if each.default is each.empty]
        return cls({name: hints[name] for name in own} | others, required)

    def read(self, given: object, where: str) -> dict[str, Any]:
        """The table ``[where]``, if it has the keys that it must, and each has a suitable value."""
        if not isinstance(given, dict):
            raise SpecificationError(
                f"{where} must be a table, not {_shown(given)}. Put its keys under a line "
                f"[{where}]."
            )
        for key in given:
            if key not in self.hints:
                advice = self._home(key, where) or suggest(key, self.hints)
                raise SpecificationError(f"{place(where)} has an unknown key, {key!r}. {advice}")
        for key, hint in self.hints.items():
            if key in given:
                check_value(given[key], hint, key, where)
            elif key in self.required:
                raise SpecificationError(f"{place(where)} lacks {key!r}. Add it.")
        return given

    def _home(self, key: str, where: str) -> str | None:
        """Advice for a key that belongs in a table inside this one."""
        homes = (x for x, own in self.hints.items() if isinstance(own, Schema) and key in own.hints)
        home = next(homes, None)
        return home and f"It belongs under [{f'{where}.{home}'.lstrip('.')}]."


def check_value(value: Any, hint: Any, key: str, where: str) -> Any:
    if isinstance(hint, Schema):
        return hint.read(value, f"{where}.{key}".lstrip("."))
    if _suits(value, hint):
        return value
    raise SpecificationError(
        f"In {place(where)}, {key} must be {_describe(hint)}, not {_shown(value)}."
    )


def place(where: str) -> str:
    """A section as a message names it. From Python, its keys are the arguments of a function."""
    return where if where.startswith("rc.") else f"[{where}]" if where else "The file"


def _shown(value: object) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _options(hint: Any) -> list[Any]:
    if isinstance(hint, TypeAliasType):
        return _options(hint.__value__)
    if get_origin(hint) in (Union, types.UnionType):
        return [each for part in get_args(hint) for each in _options(part)]
    return [hint]


def _suits(value: Any, hint: Any) -> bool:
    return any(_is(value, option) for option in _options(hint))


def _is(value: Any, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Literal:
        return value in parts
    if origin in _TABLES:
        return isinstance(value, dict) and all(_suits(each, parts[1]) for each in value.values())
    if origin is tuple:
        is_pair = isinstance(value, list) and len(value) == len(parts)
        return is_pair and all(map(_suits, value, parts))
    if origin in _LISTS:
        return isinstance(value, list) and all(_suits(each, parts[0]) for each in value)
    allowed = {float: (int, float), Hashable: (str, int, float, bool)}.get(hint, (hint,))
    return hint is Any or type(value) in allowed


def _describe(hint: Any) -> str:
    """What a value must be. Types that TOML cannot hold are left out."""
    options = _options(hint)
    if str in options:
        options.sort(key=lambda option: get_origin(option) not in _LISTS)
    return " or ".join(dict.fromkeys(filter(None, map(_describe_one, options))))


def _describe_one(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(map(_shown, parts))
    if origin is tuple:
        return 'a pair such as ["a", "b"]' if parts[0] is str else "a pair such as [-1.5, 0]"
    if origin in (*_TABLES, *_LISTS):
        holder, inner = "a table" if origin in _TABLES else "a list", _describe(parts[-1])
        return f"{holder} (each entry {inner})" if inner else holder
    return "a label" if hint is Hashable else _WORDS.get(hint, "")
