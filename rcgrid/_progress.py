"""Progress on long work, silent unless someone is watching."""

import multiprocessing
import sys
import time
from collections.abc import Iterable, Iterator
from functools import cache

_NOT_KEPT = "To do it only once, set NUMBA_CACHE_DIR to a folder that can be written."


def on_terminal() -> bool:
    """Whether standard error is a terminal. Under pythonw or a service there may be none at all."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):
        return False


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and sys.stderr is not None


@cache
def announce_compiling(is_kept: bool) -> None:
    then = "Later runs will not wait for this." if is_kept else _NOT_KEPT
    _announce(f"rcgrid is compiling for this machine. {then}")


@cache
def announce_slower_compiling() -> None:
    _announce(
        "rcgrid cannot use its shortcuts with this release of numba, so it may be slower. For full "
        "speed, install the release that its constraints.txt names."
    )


def _announce(text: str) -> None:
    """Explain a wait, but not again from each worker process."""
    if (on_terminal() or _in_notebook()) and multiprocessing.parent_process() is None:
        # The return and the padding cover a progress bar that is on the line already.
        sys.stderr.write(f"\r{text:79}\n")
        sys.stderr.flush()


def track[T](items: Iterable[T], description: str, total: int, show: bool = True) -> Iterator[T]:
    """Yield ``items``, with a bar on a terminal's standard error or a count in a notebook."""
    if show and on_terminal():
        return _with_bar(items, description, total)
    if show and _in_notebook():
        return _with_count(items, description, total)
    return iter(items)


def _with_bar[T](items: Iterable[T], description: str, total: int) -> Iterator[T]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        for item in items:
            yield item
            bar.advance(task)


def _with_count[T](items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """One line, rewritten in place. rich's bar would need ipywidgets here, and warns without it."""
    shown, line = time.monotonic(), ""
    try:
        for done, item in enumerate(items, 1):
            if time.monotonic() - shown > 0.5:
                shown, line = time.monotonic(), f"{description}: {done:,} of {total:,}".ljust(60)
                sys.stderr.write(f"\r{line}")
                sys.stderr.flush()
            yield item
    finally:
        if line:
            sys.stderr.write(f"\r{' ' * len(line)}\r")
            sys.stderr.flush()
