"""Sixteen numbers that compiled code treats as one: the same quantity for sixteen people.

A person's loops are too short for the compiler to vectorise, so the sampler runs them for sixteen
people at once.

Lanes take ``+ - * /`` with each other and with numbers. They have the precision of the array that
they were loaded from, and where two precisions meet the result is double. ``vectors.py`` gives the
functions here their instructions. If it cannot, ``WIDTH`` is 1 and their own bodies are compiled.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np

from rcgrid._progress import announce_slower_compiling
from rcgrid.numerics.compiling import compiled

type Lanes = Any
# For functions that only compiled code calls. Sums keep their order, so a build that was loaded
# rounds like one that was just compiled.
jit = partial(compiled, fast_math=False)


def load(array: Any, row: int, column: int) -> Lanes:
    """``array[row, column : column + WIDTH]`` of a C-ordered matrix, with no check of bounds."""
    return array[row, column]


def store(array: Any, row: int, column: int, values: Lanes) -> None:
    """Write what ``load`` reads."""
    array[row, column] = values


def fill(value: Any) -> Lanes:
    """The same number in every lane, in single precision if it is a ``float32``."""
    return value


def if_less(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """``where(left < right, then, otherwise)``."""
    return then if left < right else otherwise


def total(values: Lanes) -> float:
    """The sum over the lanes."""
    return float(values)


def sqrt(values: Lanes) -> Lanes:
    """The square roots."""
    return np.sqrt(values)


def log(values: Lanes) -> Lanes:
    """The logarithms, which are taken one lane at a time."""
    return np.log(values)


def exp(values: Lanes) -> Lanes:
    """The exponentials, of arguments clipped to within 300 of 0, or 50 in single precision."""
    most = 50.0 if isinstance(values, np.float32) else 300.0
    return np.exp(if_less(values, -most, -most, if_less(most, values, most, values)))


def _use_each(singles: Any, doubles: Any) -> float:
    """-1 for each lane, if ``singles`` holds 4."""
    x = load(singles, 0, 0)
    store(doubles, 0, 0, if_less(x, 5.0, sqrt(log(exp(x * x))), fill(0.0)) / 2.0 - x)
    return total(load(doubles, 0, 0) + 1.0)


def _width(functions: tuple[Any, ...]) -> int:
    """1 unless vectors work. The data are laid out by it, so it must be known from the start."""
    with suppress(Exception):
        from rcgrid.samplers.hierarchical import vectors

        vectors.register(*functions)
        shape, trial = (1, vectors.WIDTH), jit(_use_each)
        found = trial(np.full(shape, 4.0, np.float32), np.zeros(shape))
        if abs(found + vectors.WIDTH) < 1e-3:
            return vectors.WIDTH
    announce_slower_compiling()
    return 1


_FUNCTIONS = load, store, fill, if_less, total, sqrt, log, exp
WIDTH = _width(_FUNCTIONS)
if WIDTH == 1:
    load, store, fill, if_less, total, sqrt, log, exp = map(numba.njit, _FUNCTIONS)
# For functions that Python calls too. A whole sweep is one such call, across several files, or
# chains on threads would queue for the GIL.
jit_entry = partial(compiled, fast_math=False, is_large=True, variant=WIDTH)
