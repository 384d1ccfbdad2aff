"""Array types, and the decorator for the hot loops."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Hashes = NDArray[np.uint64]

# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba, cached on disk and free of the GIL, so that threads can share it."""
    # Unless it is inlined, a callee exists in two builds that order their sums differently, and a
    # process that compiled it would round differently from one that loaded it from the cache.
    jit = numba.njit(
        cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", forceinline=True
    )
    return cast(F, jit(function))
