"""The decorator that compiles with numba and caches on disk.

It tries three ways in turn: numba's private parts, its documented ones with a cache, and those
without a cache. So a release that has changed the private parts costs time and nothing else.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from traceback import walk_tb
from typing import Any, cast

import numba
from numba.extending import typeof_impl

from rcgrid._progress import announce_slower_compiling

_FAST_MATH: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    # Unless it is inlined, a callee exists in two builds that order their sums differently, and a
    # process that compiled it would round differently from one that loaded it from the cache.
    "forceinline": True,
}
_PRIVATE, _CACHED, _UNCACHED = range(3)
# The way of the call that this thread is making, which the functions that it names must follow.
_calling = threading.local()


class Compiled:
    """A function with two builds: an entry that Python calls, and a callee for compiled code."""

    def __init__(self, function: Any, options: dict[str, Any], one_build: bool) -> None:
        update_wrapper(self, function)
        self._function, self._options, self._one_build = function, options, one_build
        self._builds: dict[tuple[int, bool], Any] = {}
        self.way = _PRIVATE

    def build(self, way: int, *, is_entry: bool) -> Any:
        """numba's dispatcher, which compiles when it is first called."""
        is_entry = is_entry or self._one_build
        if (key := (way, is_entry)) not in self._builds:
            options = self._options | {"nogil": is_entry}
            if way == _PRIVATE:
                from rcgrid.numerics.numba_internals import build

                built = build(self._function, options, is_entry)
            else:
                built = numba.njit(cache=way == _CACHED and is_entry, **options)(self._function)
            self._builds.setdefault(key, built)
        return self._builds[key]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        way = self.way
        while True:
            _calling.way, entry = way, None
            try:
                entry = self.build(way, is_entry=True)
                result = entry(*args, **kwargs)
            except Exception as error:
                way += 1
                # A function that began to run may have changed its arguments, so it is not rerun.
                if way > _UNCACHED or not (entry is None or _is_from_numba(error)):
                    raise
                announce_slower_compiling()
            else:
                self.way = way
                return result

    def __reduce__(self) -> str:
        return str(self._function.__name__)


def _is_from_numba(error: Exception) -> bool:
    """Whether it arose in compiling or loading. Compiled code runs outside numba's Python."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return any(module.startswith("numba.") for module in modules)


@typeof_impl.register(Compiled)  # type: ignore[untyped-decorator]
def _type_of_callee(function: Compiled, context: Any) -> Any:
    return numba.typeof(function.build(getattr(_calling, "way", _PRIVATE), is_entry=False))


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


def compiled[F: Callable[..., Any]](
    function: F, *, fast_math: bool = True, is_large: bool = False, variant: int = 0
) -> F:
    """Compile with numba, cached on disk and free of the GIL, so that threads can share it.

    numba's cache watches only a function's own file. A digest of its folder joins the cache's key,
    so it may call compiled code in any file there.

    Parameters
    ----------
    fast_math
        Without it sums keep their order, and loops are compiled as they are written.
    is_large
        Whether it is so slow to build that compiled callers should use its cached entry too.
    variant
        A further part of the key: a constant that the source does not fix.
    """
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}_{variant}"
    options = {"error_model": "numpy", **(_FAST_MATH if fast_math else {})}
    is_disabled = numba.config.DISABLE_JIT
    return function if is_disabled else cast(F, Compiled(function, options, is_large))
