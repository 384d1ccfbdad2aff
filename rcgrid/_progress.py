"""A progress bar for long work, on standard error, silent unless someone is watching."""

import sys
from collections.abc import Iterable, Iterator


def track[T](items: Iterable[T], description: str, total: int, show: bool = True) -> Iterator[T]:
    """Yield ``items``, drawing a bar when on a terminal or in a notebook."""
    if not show or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield from items
        return

    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        for item in items:
            yield item
            bar.advance(task)
