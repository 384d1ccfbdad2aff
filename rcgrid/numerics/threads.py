"""One pool of threads for chunked work, with BLAS held to one thread inside it.

numba's own thread pools are avoided: OpenMP does not survive the fork that PyMC uses, and the
fallback pool cannot be entered from two threads, as a Dask worker would.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, wraps
from typing import Any

type Context = AbstractContextManager[Any]

_THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_local = threading.local()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def thread_count() -> int:
    """How many threads this piece of work may use."""
    limit: int | None = getattr(_local, "limit", None)
    if limit is not None:
        return limit
    for name in _THREAD_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return max(1, min(int(os.environ[name]), _cores()))
    return _cores()


def process_wide(setting: Callable[[], Context]) -> Callable[[], Context]:
    """Let holders of a process-wide setting overlap: the first makes it, and the last undoes it."""
    lock, made, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def hold() -> Iterator[None]:
        nonlocal holders
        with lock:
            if holders == 0:
                made.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if holders == 0:
                    made.close()

    return wraps(setting)(hold)


@process_wide
def single_blas() -> Any:
    """Hold BLAS to one thread, and put the user's setting back afterwards."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep the enclosed work on the calling thread: for one job among several parallel ones."""
    before = getattr(_local, "limit", None)
    _local.limit = 1
    try:
        with single_blas():
            yield
    finally:
        _local.limit = before


def stop_if_abandoned() -> None:
    """For a long item to call now and then: Ctrl-C reaches only the thread that waits for it."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def map_threads[T, R](function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield ``function(item)`` in order, so that a sum does not depend on the thread count.

    Only a few items are in flight, which bounds memory and lets Ctrl-C through promptly.
    """
    threads = min(thread_count(), len(items))
    abandoned = threading.Event()

    def alone(item: T) -> R:
        _local.abandoned = abandoned
        with single_thread():
            return function(item)

    with single_blas():
        if threads <= 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(threads)
        pending: deque[Future[R]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(alone, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
