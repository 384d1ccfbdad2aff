"""Checking a table of a model file against the annotated fields of a dataclass."""

import json
import types
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

from rcgrid.errors import SpecificationError, suggest

type Names = list[str] | str

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else names


def read_section[T](kind: type[T], given: object, where: str) -> T:
    """The dataclass ``kind``, made from the table ``[where]``, and so for the tables inside it."""
    table = check_keys(given, setting_names(kind), where, _homes(kind))
    hints, values = get_type_hints(kind), {}
    for field in fields(kind):  # type: ignore[arg-type]
        name = field.name
        if name not in table:
            if field.default is MISSING and field.default_factory is MISSING:
                raise SpecificationError(f"{_place(where)} lacks {name!r}. Add it.")
            continue
        inner = [each for each in _options(hints[name]) if is_dataclass(each)]
        if inner and isinstance(inner[0], type):
            values[name] = read_section(inner[0], table[name], f"{where}.{name}".lstrip("."))
        else:
            values[name] = check_value(table[name], hints[name], name, where)
    return kind(**values)


def setting_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def check_keys(
    given: object, known: Sequence[str], where: str, homes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """The table, if it is one and has only known keys. ``homes`` are sections of other keys."""
    if not isinstance(given, dict):
        raise SpecificationError(
            f"{where} must be a table, not {_shown(given)}. Put its keys under a line [{where}]."
        )
    for key in given:
        if key not in known:
            hint = suggest(key, known)
            if homes and key in homes:
                hint = f"It belongs under [{f'{where}.{homes[key]}'.lstrip('.')}]."
            raise SpecificationError(f"{_place(where)} has an unknown key, {key!r}. {hint}")
    return given


def check_value(value: Any, hint: Any, key: str, where: str) -> Any:
    if _suits(value, hint):
        return value
    words = " or ".join(dict.fromkeys(filter(None, map(_describe, _options(hint)))))
    raise SpecificationError(f"In {_place(where)}, {key} must be {words}, not {_shown(value)}.")


def _homes(kind: type) -> dict[str, str]:
    """For each key of the tables inside this one, the first that has it."""
    homes: dict[str, str] = {}
    for name, hint in get_type_hints(kind).items():
        for inner in filter(is_dataclass, _options(hint)):
            homes = dict.fromkeys(setting_names(inner), name) | homes
    return homes


def _place(where: str) -> str:
    return f"[{where}]" if where else "The file"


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
    if origin in (Mapping, dict):
        return isinstance(value, dict) and all(_suits(each, parts[1]) for each in value.values())
    if origin is tuple:
        is_pair = isinstance(value, list) and len(value) == len(parts)
        return is_pair and all(map(_suits, value, parts))
    if origin in (Sequence, Iterable, list):
        return isinstance(value, list) and all(_suits(each, parts[0]) for each in value)
    allowed = {float: (int, float), Hashable: (str, int, float, bool)}.get(hint, (hint,))
    return hint is Any or type(value) in allowed


def _describe(hint: Any) -> str:
    """What a value must be, or nothing for a kind that TOML cannot hold."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(map(_shown, parts))
    if origin is tuple:
        return 'a pair such as ["a", "b"]' if parts[0] is str else "a pair such as [-1.5, 0]"
    if origin in (Mapping, dict, Sequence, Iterable, list):
        holder = "a table" if origin in (Mapping, dict) else "a list"
        inner = " or ".join(filter(None, map(_describe, _options(parts[-1]))))
        return f"{holder} (each entry {inner})" if inner else holder
    return "a label" if hint is Hashable else _WORDS.get(hint, "")
