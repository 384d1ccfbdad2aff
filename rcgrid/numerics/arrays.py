"""Array types, and the decorator for the hot loops."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from rcgrid.numerics.caching import keep_on_disk

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Hashes = NDArray[np.uint64]

# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Unless it is inlined, a callee exists in two builds that order their sums differently, and a
    # process that compiled it would round differently from one that loaded it from the cache.
    "forceinline": True,
}


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A function as compiled code calls it: with no way in from Python, which is slow to build."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile it again for each constant that it is called with.
        return super().get_call_template([numba.types.unliteral(each) for each in args], kws)


class _Entry(CPUDispatcher):  # type: ignore[misc]
    """A function as Python calls it. Compiled code that names it gets its ``_Callee``."""

    def __init__(self, function: Any, *_: Any) -> None:
        self.callee = _Callee(function, {}, _OPTIONS | {"no_cpython_wrapper": True})
        super().__init__(function, {}, _OPTIONS | {"nogil": True})

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.callee)


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba, cached on disk and free of the GIL, so that threads can share it."""
    return function if numba.config.DISABLE_JIT else cast(F, keep_on_disk(_Entry(function)))


def aligned(values: NDArray[Any]) -> Singles:
    """A copy in single precision that starts on a cache line, which compiled loops read fastest."""
    spare = np.empty(values.size + 16, np.float32)
    copy = spare[-spare.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy
