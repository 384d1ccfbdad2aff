"""Holding warnings back, to attribute them to a fit or to mark the numbers that they concern."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rcgrid.errors import RcgridError, warn
from rcgrid.study.wording import collected_warnings


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that takes rcgrid's warnings, each once and as given. Others are not shown."""
    try:
        with collected_warnings(str) as held:
            yield held
    except Exception:
        warn_of(held)  # A warning often explains the error that follows it.
        raise


def warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def unless_refused[T](what: str, compute: Callable[[], T]) -> T | None:
    """``compute()``, or a warning: an extra that cannot be had must not cost the fit."""
    try:
        return compute()
    except RcgridError as error:
        warn(f"{what} is left out. " + str(error))
        return None
