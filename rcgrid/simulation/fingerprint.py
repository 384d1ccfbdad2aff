"""A digest of everything that settles a study's results, equal in any process that has the same.

Pickle's bytes will not do: it names a function without its code, and varies with object identity.
"""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, GetSetDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError

_PACKAGE = Path(__file__).parent.parent
# Folders that only show results, so that a change in them keeps finished work.
_PRESENTATION = ("cli", "plots")


def fingerprint(value: object) -> str:
    """32 hexadecimal digits that follow the value's contents and rcgrid's own source.

    A user's function counts with its code, its defaults, and the variables and functions that it
    refers to. An installed library's counts by name and version.
    """
    return _Digests().of((_own_source(), np.__version__, value)).hex()[:32]


class _Digests:
    def __init__(self) -> None:
        # Each value is kept with its digest, so that its id is not given to another.
        self._known: dict[int, tuple[object, bytes]] = {}

    def of(self, value: Any) -> bytes:
        if value is None or type(value) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(value).encode()).digest()
        if type(value) is bytes:
            return hashlib.sha256(b"bytes" + value).digest()
        if id(value) not in self._known:
            self._known[id(value)] = (value, b"a value that contains this one")
            digest = hashlib.sha256(b"parts")
            for part in self._parts(value):
                digest.update(self.of(part))
            self._known[id(value)] = (value, digest.digest())
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, ModuleType):
            return ["module", value.__name__, _version(value.__name__)]
        return [type(value), *self._contents(value)]

    def _contents(self, value: Any) -> list[Any]:
        if type(value) in (tuple, list):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value))
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            data = value.tolist() if value.dtype.kind in "OT" else value.tobytes()
            return [str(value.dtype), value.shape, data]
        if isinstance(value, pd.DataFrame):
            return [value.index, value.columns, *(column for _, column in value.items())]
        if isinstance(value, pd.Series):
            return [value.name, value.index, value.dtype, value.to_numpy()]
        if isinstance(value, pd.Index):
            return [list(value.names), value.dtype, value.to_numpy()]
        if type(value) is dict or type(value).__name__ == "mappingproxy":
            return list(value.items())
        if isinstance(value, FunctionType):
            return _function_parts(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, classmethod):
            return [value.__func__]
        if callable(value) and hasattr(value, "__wrapped__"):  # numba.njit, functools.cache
            return [value.__wrapped__]
        if isinstance(value, np.ufunc | GetSetDescriptorType):  # compiled, so known by name
            return [value.__name__]
        if isinstance(value, np.random.RandomState) and value is np.random.get_state.__self__:  # type: ignore[attr-defined]
            return []  # Every SciPy distribution holds it, and a simulation never draws from it.
        return _state(value)


def _state(value: Any) -> list[Any]:
    """What the object says would rebuild it, without the results that it has cached."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception as error:
        raise SpecificationError(
            f"The study's settings refer to a {type(value).__name__}, whose contents cannot be "
            "read, so saved replications could not be told from those of other settings. Create "
            "it inside the function that uses it, or run without a folder."
        ) from error
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if len(parts) > 2 and isinstance(parts[2], dict):
        parts[2] = {
            name: each
            for name, each in sorted(parts[2].items(), key=lambda item: str(item[0]))
            if not isinstance(getattr(type(value), str(name), None), cached_property)
            and name != "_cache"  # where pandas and xarray keep theirs
        }
    return parts


def _class_parts(kind: type) -> list[Any]:
    module = sys.modules.get(kind.__module__)
    is_built_in = kind.__module__ in sys.builtin_module_names
    if is_built_in or _is_installed(getattr(module, "__file__", None)):
        return ["class", kind.__module__, kind.__qualname__, _version(kind.__module__)]
    members = {
        name: member
        for name, member in sorted(vars(kind).items())
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return ["class", kind.__qualname__, kind.__bases__, members]


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    enclosed = []
    for cell in function.__closure__ or ():
        try:
            enclosed.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            enclosed.append(None)
    if _is_installed(code.co_filename):
        return [function.__module__, code.co_qualname, _version(function.__module__), enclosed]
    referred = _reached(function, enclosed)
    return [code, function.__defaults__, function.__kwdefaults__, enclosed, referred]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _reached(function: FunctionType, enclosed: list[Any]) -> list[Any]:
    """The globals that a function reads, and what it may read from the user's own modules."""
    steps = [each for each in _instructions(function.__code__) if each.opcode in dis.hasname]
    names = sorted({each.argval for each in steps})
    read = {each.argval for each in steps if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = [(name, function.__globals__[name]) for name in sorted(read & {*function.__globals__})]
    pending, seen = [*enclosed, *(value for _, value in found)], set()
    for value in pending:
        if isinstance(value, ModuleType) and value.__name__ not in seen:
            seen.add(value.__name__)
            if not _is_installed(getattr(value, "__file__", "<frozen>")):
                members = [(name, vars(value)[name]) for name in names if name in vars(value)]
                found += members
                pending += [member for _, member in members]
    return found


@cache
def _is_installed(file: str | None) -> bool:
    """Whether a source file belongs to Python, to an installed library or to rcgrid."""
    if file is None:
        return False
    path = Path(file)
    return (
        file.startswith("<frozen")
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or any(path.is_relative_to(root) for root in (_PACKAGE, sysconfig.get_path("stdlib")))
    )


def _version(module: str | None) -> str:
    top = sys.modules.get((module or "").partition(".")[0])
    return str(vars(top).get("__version__", "")) if top else ""


@cache
def _own_source() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        if path.relative_to(_PACKAGE).parts[0] not in _PRESENTATION:
            digest.update(path.read_bytes())
    return digest.digest()
