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
from typing import Any, cast

import numba
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from rcgrid.numerics.caching import keep_on_disk


class _SmallLower(Lower):  # type: ignore[misc]
    """The loops are short, or vectorised by hand. Unrolled, they compile and run more slowly."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(NativeLowering):  # type: ignore[misc]
    _name = "rcgrid_small_lowering"
    lowering_class = _SmallLower


class _SmallCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [
                (_SmallLowering if step is NativeLowering else step, description)
                for step, description in pipeline.passes
            ]
            pipeline.finalize()
        return pipelines


_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": _SmallCompiler,
}


def linked[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls, which saves building a way in from Python.

    Sums keep their order, so a build that was loaded rounds like one that was just compiled.
    """
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def entry[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls too, cached on disk and free of the GIL."""
    function.__qualname__ += f"_{_digest()}"
    return cast(F, keep_on_disk(numba.njit(nogil=True, **_OPTIONS)(function)))


@cache
def _digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    compiled = b"".join(source for source in sources if re.search(rb"@linked|@entry|numba", source))
    return hashlib.sha256(compiled).hexdigest()[:8]
