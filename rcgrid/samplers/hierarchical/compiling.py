"""Compile functions that call each other across files, without a stale cache.

A whole sweep of the sampler is one compiled call, or chains on threads would queue for the GIL.
numba's cache watches only a function's own file, so an entry point here is cached under a name that
also holds a digest of all the compiled code in this folder.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from rcgrid.numerics.compiling import compiled
from rcgrid.samplers.hierarchical.simd import WIDTH


def linked[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls.

    Sums keep their order, so a build that was loaded rounds like one that was just compiled.
    """
    return compiled(function, fast_math=False)


def entry[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls too."""
    function.__qualname__ += f"_{_digest()}_{WIDTH}"
    return compiled(function, fast_math=False, one_build=True)


@cache
def _digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    code = b"".join(source for source in sources if re.search(rb"@linked|@entry|numba", source))
    return hashlib.sha256(code).hexdigest()[:8]
