"""Array types, and the decorator for the hot loops."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rcgrid.numerics.compiling import compiled as compiled

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Hashes = NDArray[np.uint64]


def aligned(values: NDArray[Any]) -> Singles:
    """A copy in single precision that starts on a cache line, which compiled loops read fastest."""
    spare = np.empty(values.size + 16, np.float32)
    copy = spare[-spare.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy
