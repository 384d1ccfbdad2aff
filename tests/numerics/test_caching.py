"""Compiled code, when its cache cannot be written or is damaged."""

import importlib.util
import io
import os
import subprocess
import sys
import tempfile

import pytest
from numba.core import config

from rcgrid import _progress
from rcgrid.numerics import caching

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX owners and homes")
SOURCES = {
    "compiled": "from rcgrid.numerics.compiling import compiled as jit",
    "entry": "from rcgrid.samplers.hierarchical.simd import jit_entry as jit",
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    for cached in (caching.spare_folder, _progress.announce_compiling):
        cached.cache_clear()
    yield
    caching.spare_folder.cache_clear()


@pytest.fixture(params=SOURCES)
def new(request, tmp_path, monkeypatch):
    """Gives the function as a new process would find it."""
    path = tmp_path / "tripling.py"
    path.write_text(f"{SOURCES[request.param]}\n@jit\ndef triple(x):\n    return 3 * x\n")

    def load():
        spec = importlib.util.spec_from_file_location("tripling", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tripling", module)
        spec.loader.exec_module(module)
        return module.triple

    return load


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """A file stands where each folder would go, which stops even the superuser."""
    for name in ("__pycache__", "file"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file" / "home"))
    monkeypatch.setenv("PYTENSOR_FLAGS", "floatX=float64")
    monkeypatch.delenv("PYTENSORRC", raising=False)


def is_loaded(triple):
    assert triple(14) == 42
    return bool(triple.build(0, is_entry=True).stats.cache_hits)


def overwritten(content):
    at = content.index(b"tripling")
    return content[: at + 200] + bytes(64) + content[at + 264 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:-20]),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", overwritten),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(new, tmp_path, suffix, damage):
    assert not is_loaded(new())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded(new()), is_loaded(new())] == [False, True]


def test_a_build_for_other_types_is_not_taken_for_this_one(new, tmp_path):
    triple = new()
    assert (triple(14), triple(0.5)) == (42, 1.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert new()(0.5) == 1.5


def test_a_cache_that_stops_being_writable_is_no_error(new, tmp_path):
    triple = new()
    assert triple(0.5) == 1.5
    (tmp_path / "__pycache__").rename(tmp_path / "gone")
    (tmp_path / "__pycache__").touch()
    assert not is_loaded(triple)


@posix
def test_without_a_home_the_cache_goes_to_a_private_temporary_folder(homeless, new):
    assert [is_loaded(new()), is_loaded(new())] == [False, True]
    assert list(caching.spare_folder().rglob("*.nbc"))
    assert caching.spare_folder().stat().st_mode & 0o777 == 0o700


@posix
def test_a_folder_that_others_can_write_is_not_used(homeless, new, tmp_path, monkeypatch):
    shared = tmp_path / "temporary" / f"rcgrid-cache-{os.geteuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert [is_loaded(new()), is_loaded(new())] == [False, False]
    assert not list(shared.iterdir())
    assert "set NUMBA_CACHE_DIR" in sys.stderr.getvalue()


@posix
def test_pytensor_imports_without_a_home(homeless, tmp_path):
    code = "import rcgrid, pytensor; print(pytensor.config.compiledir)"
    environment = os.environ | {"TMPDIR": str(tmp_path / "temporary")}
    shown = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert shown.startswith(str((tmp_path / "temporary").resolve()))


def test_pytensor_is_left_alone_where_there_is_a_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PYTENSOR_FLAGS", "")
    caching.house_pytensor()
    assert os.environ["PYTENSOR_FLAGS"] == ""


def test_a_terminal_is_told_once_of_compiling_and_not_of_loading(new, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    triple = new()
    assert (triple(14), triple(0.5)) == (42, 1.5)
    _progress.announce_compiling.cache_clear()
    assert is_loaded(new())
    assert sys.stderr.getvalue().count("rcgrid is compiling") == 1
