"""Other people's machines: their Pythons, their terminals, and the bounds that we promise them."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs sh and signals"),
]


@pytest.fixture
def interrupted(tmp_path):
    """Runs Python, and presses Ctrl-C as the first library loads."""
    (tmp_path / "numpy.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    options = {"env": environment, "cwd": tmp_path, "capture_output": True, "text": True}
    return lambda *words: subprocess.run([sys.executable, *words], **options)


@pytest.mark.parametrize("start", [["-m", "rcgrid"], ["bin/rcgrid"]])
def test_ctrl_c_during_start_up_prints_one_line(interrupted, tmp_path, start):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/rcgrid").write_text("from rcgrid.cli.app import main\nmain()\n")
    done = interrupted(*start, "demo", "--overwrite")
    assert (done.returncode, done.stderr) == (130, "Interrupted. Nothing was written.\n")


def test_a_program_that_imports_rcgrid_keeps_its_own_ctrl_c(interrupted):
    code = "try:\n import rcgrid\nexcept KeyboardInterrupt:\n print('mine')"
    assert interrupted("-c", code, "rcgrid").stdout == "mine\n"


def test_once_the_command_is_at_work_ctrl_c_lets_it_clear_up(tmp_path):
    (tmp_path / "rcgrid").write_text(
        "import signal\nfrom rcgrid.cli import app, commands\n"
        "commands._announce = lambda stage: signal.raise_signal(signal.SIGINT)\napp.main()\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "rcgrid", "demo"], cwd=tmp_path, env=environment)
    assert done.returncode == 130
    assert os.listdir(tmp_path) == ["rcgrid"]


def test_worker_processes_run_where_there_is_no_standard_error():
    code = "from rcgrid.evaluation.parallel import *; print(*run_jobs(abs, [-1, -2], 2, 'Work'))"
    command = ["sh", "-c", '"$0" -c "$1" 2>&-', sys.executable, code]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "1 2\n"


def test_a_notebook_that_still_holds_an_old_pandas_is_told_to_restart(monkeypatch):
    monkeypatch.setattr("pandas.__version__", "2.2.3")
    with pytest.raises(ImportError, match=r"pandas 2\.2\.3 loaded.*Restart session"):
        runpy.run_path(str(ROOT / "rcgrid/_startup.py"))


@pytest.mark.parametrize(
    ("pythons", "expected"),
    [
        ({"python3": "3.15", "python3.13": "3.13"}, "python3.13"),
        ({"python3": "3.14", "python3.12": "3.12"}, "python3.12"),
        ({"python3": "3.11", "python": "3.14"}, "python"),
        ({"python3": "3.15", "python": "3.9"}, ""),
    ],
)
def test_a_tested_python_is_preferred_and_one_without_wheels_is_not_taken(
    tmp_path, pythons, expected
):
    for name, version in pythons.items():
        pretend = (
            "import ensurepip, platform, sys, sysconfig, venv; sysconfig.get_config_vars(); "
            f"sys.version_info = ({version.replace('.', ', ')}); sys.executable = '{name}'"
        )
        (tmp_path / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{pretend}$2" "$3"\n')
        (tmp_path / name).chmod(0o755)
    command = [shutil.which("sh"), ROOT / "scripts/find_python.sh"]
    found = subprocess.check_output(command, env={"PATH": str(tmp_path), "HOME": str(tmp_path)})
    assert found.decode().strip() == expected


def test_the_least_versions_are_the_lower_bounds_and_every_requirement_needs_one():
    least_versions = runpy.run_path(str(ROOT / "scripts/check_install.py"))["least_versions"]
    text = """
        [project]
        dependencies = ["a[x]>=1.2,<3", "b>=2; python_version < '3'"]
        optional-dependencies = { io = ["c>=4"], dask = [], dev = ["d"] }
    """
    assert least_versions(text) == ["a==1.2", "c==4"]
    with pytest.raises(SystemExit, match="Give c a lower bound"):
        least_versions(text.replace("c>=4", "c"))
