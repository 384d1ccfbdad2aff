"""Quicker compiling and a safer cache, from numba's private parts.

Anything here may fail on another release of numba. ``compiling.py`` then does without it.
"""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.typed_passes import NativeLowering

from rcgrid._progress import announce_compiling
from rcgrid.numerics.caching import spare_folder


def build(function: Any, options: dict[str, Any], is_entry: bool) -> Any:
    """A dispatcher. Only an entry has a way in from Python, which is slow to build, and a cache."""
    options = options | {"no_cfunc_wrapper": True, "no_cpython_wrapper": not is_entry}
    if "fastmath" not in options:
        options["pipeline_class"] = _SmallCompiler
    elif not is_entry:
        return _Callee(function, {}, options | {"nopython": True})
    dispatcher = numba.njit(**options)(function)
    if is_entry:
        try:
            store = _Store(function)
        except (RuntimeError, OSError):  # Unlike with cache=True, no state of the disk is an error.
            store = _NoStore()
        del dispatcher._cache  # noqa: SLF001  This fails if numba keeps it under another name.
        dispatcher._cache = store  # noqa: SLF001
    return dispatcher


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile it again for each constant that it is called with.
        return super().get_call_template([numba.types.unliteral(each) for each in args], kws)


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


class _SpareLocator(caching.UserWideCacheLocator):  # type: ignore[misc]
    """The last place to try, after NUMBA_CACHE_DIR, the package's folder and the user's cache."""

    def get_cache_path(self) -> str:
        if (folder := spare_folder()) is None:
            raise OSError("There is no temporary folder to use.")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores a checksum, since damaged machine code would crash or, worse, give wrong numbers."""

    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        caching.UserWideCacheLocator,
        _SpareLocator,
    )

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(content))


class _Store(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise almost anything.
            found = None
            with suppress(OSError):
                self.flush()
        # Processes that save at the same moment can leave one build under another's name.
        if found is not None and tuple(found.signature.args) == tuple(signature):
            return found
        announce_compiling(is_kept=True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        # The disk may be full, or a damaged index impossible to replace.
        with suppress(Exception):
            super().save_overload(signature, result)


class _NoStore(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        announce_compiling(is_kept=False)
