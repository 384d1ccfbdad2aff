"""Independent jobs through joblib, with progress, using each core once."""

import io
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from rcgrid._progress import track
from rcgrid.errors import SpecificationError
from rcgrid.numerics.memory import require_at_most
from rcgrid.numerics.threads import single_thread, thread_count

# Starting worker processes takes a few seconds, so less work than this stays in the caller's.
_WORTH_WORKERS = 15.0
_MOST_WORKERS = 1000


def run_jobs[T, R](
    function: Callable[[T], R],
    items: Sequence[T],
    workers: int | None,
    description: str,
    progress: bool = True,
) -> Iterator[R]:
    """Yield ``function(item)`` in order, as each is ready.

    ``workers=None`` follows an enclosing ``joblib.parallel_config``, such as a Dask backend, and
    otherwise uses every core once the work proves long enough to repay starting them.
    """
    check_workers(workers)
    return track(_results(function, items, workers), description, len(items), progress)


def check_workers(workers: int | None) -> None:
    if workers is None:
        return
    if not isinstance(workers, int) or workers < -1 or workers == 0:
        raise SpecificationError(
            f"workers must be a positive whole number, -1 for every core, or None, not {workers!r}."
        )
    require_at_most(
        workers, _MOST_WORKERS, f"Starting {workers:,} workers", "Use no more than there are cores."
    )


def _results[T, R](
    function: Callable[[T], R], items: Sequence[T], workers: int | None
) -> Iterator[R]:
    from joblib import Parallel, delayed
    from joblib.parallel import LokyBackend, get_active_backend

    if workers is None:
        backend, workers = get_active_backend()
        if not isinstance(backend, LokyBackend):
            workers = workers or -1
    done = 0
    while done < len(items) and workers in (None, 1):
        started = time.perf_counter()
        result = function(items[done])
        done += 1
        ahead = (time.perf_counter() - started) * (len(items) - done)
        # The first job also pays for imports and compilation, so it is no guide to the rest.
        if workers is None and 1 < done < len(items) - 1 and ahead > _WORTH_WORKERS:
            workers = thread_count()
        yield result
    if done < len(items):
        jobs = (delayed(_alone)(function, item) for item in items[done:])
        with _standard_streams():
            yield from Parallel(n_jobs=workers, return_as="generator", max_nbytes=None)(jobs)


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Stand in for those that pythonw or a service lacks, since joblib's workers need them."""
    with ExitStack() as stack:
        if sys.stdout is None:
            stack.enter_context(redirect_stdout(io.StringIO()))
        if sys.stderr is None:
            stack.enter_context(redirect_stderr(io.StringIO()))
            # Unless this is set, each worker asks for crash reports on its standard error.
            if "PYTHONFAULTHANDLER" not in os.environ:
                os.environ["PYTHONFAULTHANDLER"] = ""
                stack.callback(os.environ.pop, "PYTHONFAULTHANDLER", None)
        yield


def _alone[T, R](function: Callable[[T], R], item: T) -> R:
    with single_thread():
        return function(item)
