"""Compiled code, on a release of numba whose private parts have changed."""

import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import caching, config

from rcgrid.numerics import numba_internals
from rcgrid.numerics.compiling import compiled
from rcgrid.samplers.hierarchical import algebra, simd

pytestmark = pytest.mark.slow


def square(x):
    return x * x


def add_square(total, x):
    total[0] += square(x)
    if x < 0:
        raise ValueError("negative")


@pytest.fixture
def new(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    def build(**options):
        monkeypatch.setitem(globals(), "square", compiled(square, **options))
        return compiled(add_square, **options)

    return build


@pytest.mark.parametrize(
    ("owner", "method", "fast_math", "is_cached"),
    [
        (numba_internals._Callee, "get_call_template", True, True),
        (numba_internals._SmallLower, "pre_lower", False, True),
        (numba_internals._Store, "load_overload", True, True),
        (caching.Cache, "__init__", True, False),
    ],
)
def test_a_method_with_other_arguments_is_done_without(
    new, tmp_path, monkeypatch, owner, method, fast_math, is_cached
):
    monkeypatch.setattr(owner, method, lambda: None)
    function, total = new(fast_math=fast_math), np.ones(1)
    function(total, 3.0)
    assert (total[0], function.way > 0) == (10.0, True)
    assert any(tmp_path.rglob("*.nbc")) == is_cached


def test_a_function_that_fails_as_it_runs_is_not_run_again(new):
    function, total = new(), np.ones(1)
    with pytest.raises(ValueError, match="negative"):
        function(total, -3.0)
    with pytest.raises(numba.TypingError):
        function(total, None)
    function(total, 1.0)
    assert (total[0], function.way) == (11.0, 0)


def test_the_numba_that_we_develop_with_needs_no_fallback():
    algebra.blank(1, 1)
    assert (algebra.blank.way, simd.WIDTH) == (0, 16)


def test_a_compiled_function_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(algebra.blank)) is algebra.blank


CHANGED = """
import sys
import numpy as np
from numba.core import caching, cgutils

def only_for_numba(*args, real=cgutils.get_item_pointer, **options):
    if sys._getframe(1).f_globals["__name__"].startswith("rcgrid"):
        raise TypeError("It takes other arguments now.")
    return real(*args, **options)

cgutils.get_item_pointer = only_for_numba
del caching.CompileResultCacheImpl

from rcgrid.samplers.hierarchical import simd, state

values = np.arange(32.0).reshape(1, 32)
print(simd.WIDTH, state.weighted_sum(values, values, 0))
"""


def test_rcgrid_imports_without_them_and_takes_people_one_at_a_time(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error", "-c", CHANGED]
    shown = subprocess.check_output(command, env=environment, text=True)
    assert shown.split() == ["1", str(float(sum(k * k for k in range(32))))]
