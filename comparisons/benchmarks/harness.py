"""What every benchmark uses: a row of results, a stopwatch, and a fresh process to measure in."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Row:
    """One line of the table. ``met`` is None where there is no target, or the peer is missing."""

    work: str
    ours: str
    beside: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None


def timed[T](function: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """The result, and the least wall time in seconds of ``repeats`` calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return result, min(times)


def isolated[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result of a module's function in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    result = function(*arguments)
    if sys.platform == "darwin":
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # Linux's getrusage carries the parent's peak over into a new process; this figure does not.
    with open("/proc/self/status") as status:
        peak = next(line for line in status if line.startswith("VmHWM"))
    return result, int(peak.split()[1]) * 1024 / 1e9


def require_agreement(what: str, difference: float, allowed: float) -> None:
    """A ratio means nothing unless both sides reached the same answer."""
    if not difference <= allowed:
        raise SystemExit(f"{what} differ by {difference:.3g}, and {allowed:.3g} is allowed.")


def paper_fit(estimator: Any, n_cases: int, n_points: int, repeats: int = 1) -> tuple[Any, float]:
    """An estimator's fit on the paper's continuous design, and its time once compiled."""
    from rcgrid.simulation import paper_continuous

    small, design = (
        paper_continuous(n_cases=cases, n_points=points)
        for cases, points in [(100, 10), (n_cases, n_points)]
    )
    data = design.simulate()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".* edge of the grid")
        replace(estimator, grid=small.grid).fit(small.model, small.simulate())
        return timed(lambda: replace(estimator, grid=design.grid).fit(design.model, data), repeats)
