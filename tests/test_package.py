import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rcgrid as rc

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_importing_loads_no_heavy_library():
    heavy = {"arviz", "cvxpy", "dask", "matplotlib", "pymc", "pytensor", "scipy.stats", "xarray"}
    code = f"import sys, rcgrid; print(sorted({heavy!r} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_process_that_compiles_and_one_that_loads_the_cache_agree_to_the_last_bit(tmp_path):
    code = (
        "import numpy as np; from rcgrid.numerics.simplex.active_set import minimise;"
        "z = np.random.default_rng(0).random((200, 60));"
        "print(minimise(z.T @ z, z.T @ z.mean(axis=1), 0.3).tobytes().hex())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2)
    )
    assert any(tmp_path.iterdir())
    assert cold == warm


@pytest.mark.parametrize("name", rc.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(rc, name).__doc__


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_says_in_one_line_when_there_is_no_python(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "bin").mkdir()
    for tool in ("make", "sh"):
        os.symlink(shutil.which(tool), tmp_path / "bin" / tool)
    environment = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path)}
    done = subprocess.run(["make", "demo"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode != 0
    (line,) = (done.stdout + done.stderr).decode().splitlines()
    assert "Python 3.12 or 3.13" in line
