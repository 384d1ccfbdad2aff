"""Three latent classes on Electricity beside lcl-choice, in CPU seconds to the best maximum.

The peer needs an environment of its own. Set LCL_PYTHON to its Python.
"""

import json
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import rcgrid as rc
from comparisons.benchmarks.harness import Row, require_agreement

WORK = "Three latent classes, Electricity"
MODEL = rc.Model(random=["pf", "cl", "loc", "wk", "tod", "seas"])
BEST, SEEDS, PEER_SECONDS = -4298.028, 10, 90


def to_best(runs: np.ndarray) -> tuple[float, str]:
    """From rows of (seconds, log-likelihood), the time spent for each that reached the best."""
    require_agreement("The best log-likelihoods", abs(runs[:, 1].max() - BEST), 0.01)
    reached = int((runs[:, 1] > BEST - 0.01).sum())
    seconds = runs[:, 0].sum() / reached
    return seconds, f"{seconds:.2g} CPU s; {reached} of {len(runs)} seeds reach the best"


def ours(data: rc.ChoiceData, starts: int | None) -> np.ndarray:
    runs = []
    for seed in range(SEEDS + 1):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
            fit = rc.LatentClass(classes=3, starts=starts, seed=seed).fit(MODEL, data)
        runs.append([time.process_time() - started, fit.log_likelihood])
    return np.array(runs[1:])  # The first loads the compiled code.


def run() -> list[Row]:
    data = rc.datasets.electricity()
    settings = {f"{WORK}, one start": 1, "The same with the default ten starts": None}
    found = {work: to_best(ours(data, starts)) for work, starts in settings.items()}
    if not (python := os.environ.get("LCL_PYTHON")):
        reason = "skipped: needs LCL_PYTHON, a Python with lcl-choice"
        return [Row(work=work, ours=words, beside=reason) for work, (_, words) in found.items()]
    with tempfile.TemporaryDirectory() as folder:
        data.to_frame().to_csv(path := Path(folder, "electricity.csv"), index=False)
        script = Path(__file__).with_name("classes_peer.py")
        command = [python, "-I", str(script), str(path), str(SEEDS), str(PEER_SECONDS)]
        printed = subprocess.check_output(command, text=True, timeout=10 * PEER_SECONDS)
    first, *runs = json.loads(printed.splitlines()[-1])
    theirs, beside = to_best(np.array(runs))
    return [
        Row(
            work=work,
            ours=words,
            beside=f"lcl-choice, one start: {beside}; a process's first fit takes {first[0]:.0f} s",
            result=f"{theirs / seconds:.3g} times sooner",
            target="10 times sooner",
            met=bool(theirs >= 10 * seconds),
        )
        for work, (seconds, words) in found.items()
    ]
