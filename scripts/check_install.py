"""Check what pyproject.toml promises of other people's machines.

    python scripts/check_install.py platforms    # wheels exist for each system and Python
    python scripts/check_install.py least        # rcgrid works at its lower bounds

Without an argument it does both. It needs uv, and installs only into a temporary folder.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]
EXTRAS = ("io", "dask")
PYTHONS = ("3.12", "3.13", "3.14")
PLATFORMS = {
    "x86_64-manylinux_2_28": PYTHONS,
    "aarch64-manylinux_2_28": PYTHONS,
    "aarch64-apple-darwin": PYTHONS,
    "x86_64-apple-darwin": PYTHONS[:2],
    "x86_64-pc-windows-msvc": PYTHONS,
}
OLDEST_MACOS = "13.0"
TEST_TOOLS = ("hypothesis", "openpyxl", "polars", "pytest")


def run(*command: object, **options) -> None:
    done = subprocess.run([str(word) for word in command], check=False, **options)
    if done.returncode:
        raise SystemExit(f"Failed: {' '.join(map(str, command))}")


def least_versions(pyproject: str) -> list[str]:
    """Each requirement that applies on this machine, pinned to its lower bound."""
    project = tomllib.loads(pyproject)["project"]
    extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    pins = []
    for requirement in map(Requirement, [*project["dependencies"], *extras]):
        bounds = [each.version for each in requirement.specifier if each.operator == ">="]
        if not bounds and not requirement.marker:
            raise SystemExit(f"Give {requirement.name} a lower bound in pyproject.toml.")
        if bounds and (not requirement.marker or requirement.marker.evaluate()):
            pins.append(f"{requirement.name}=={bounds[0]}")
    return pins


def platforms() -> None:
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    resolve = [*UV, "pip", "compile", "pyproject.toml", "--extra=io", "--only-binary=:all:"]
    resolve += ["--constraint=constraints.txt", f"--python={sys.executable}"]
    for platform, pythons in PLATFORMS.items():
        for python in pythons:
            target = [f"--python-platform={platform}", f"--python-version={python}"]
            run(*resolve, *target, cwd=ROOT, env=environment, stdout=subprocess.DEVNULL)
        print(f"{platform} has wheels for Python {', '.join(pythons)}", flush=True)


def least() -> None:
    pins = least_versions((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    pinned = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    tools = [re.search(rf"^{name}==.*", pinned, re.MULTILINE)[0] for name in TEST_TOOLS]
    print("Installing", *pins, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, "env", "Scripts" if os.name == "nt" else "bin", "python")
        run(*UV, "venv", f"--python={sys.executable}", Path(folder, "env"))
        package = f"{ROOT}[{','.join(EXTRAS)}]"
        run(*UV, "pip", "install", f"--python={python}", package, *pins, *tools)
        # From outside the checkout, so that it is the installed copy that runs.
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        outside = {"cwd": folder, "env": environment}
        command = python.with_name("rcgrid")
        run(command, "fit", "--help", stdout=subprocess.DEVNULL, **outside)
        run(command, "demo", **outside)
        # Old libraries call what their newer neighbours have deprecated, which users never see.
        pytest = [python, "-m", "pytest", "-q", "-W", "ignore::DeprecationWarning"]
        pytest += ["-o", "pythonpath=", "-p", "no:cacheprovider"]
        run(*pytest, ROOT / "tests/files", **outside)
        run(python, ROOT / "scripts/use_libraries.py", **outside)


if __name__ == "__main__":
    checks = {"platforms": platforms, "least": least}
    if unknown := set(sys.argv[1:]) - set(checks):
        raise SystemExit(f"There is no check {unknown.pop()!r}.\n\n{__doc__}")
    for name in sys.argv[1:] or checks:
        checks[name]()
