"""Run a peer that is written in R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import rcgrid as rc
from rcgrid.numerics.folds import Folds


def missing(package: str) -> str | None:
    """Why this R package cannot be used, if it cannot."""
    check = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return None
    return f"skipped: needs R with {package} (Debian's r-cran-{package})"


def run_r(script: str, data: rc.ChoiceData, grid: rc.Grid) -> np.ndarray:
    """Hand a script the paper's design, with the folds that rcgrid uses, and read its numbers."""
    layout = data.core.layout
    fold = Folds.for_clusters(layout.clusters, 10, seed=0).of(layout.clusters)
    x = data.to_frame()[["x1", "x2"]].to_numpy()[data.core.rows]
    rows = np.column_stack(
        [layout.case_of_row + 1, fold[layout.case_of_row] + 1, layout.outcome, x]
    )
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.txt"), rows)
        np.savetxt(Path(folder, "points.txt"), grid.points)
        for name in ("kernel.R", script):
            shutil.copy(Path(__file__).with_name(name), folder)
        subprocess.run(["Rscript", script], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return np.loadtxt(Path(folder, "result.txt"))
