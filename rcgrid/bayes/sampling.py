"""Run ``pm.sample`` quietly, a chain to a thread, with results that ignore the thread count.

Threads and not PyMC's processes: the hot loops free the GIL, the likelihoods are not copied, and
nothing is forked, which a notebook, a Dask worker or a threaded caller would not survive.
"""

import logging
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from rcgrid._progress import track
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import process_wide, single_blas, single_thread, thread_count

_LOCK = threading.RLock()
# Timings are left out, so that a seed settles the whole result.
_STATS = ("blocks_accepted", "n_exchanges", "diverging", "energy", "n_steps", "step_size")
_LOGGERS = ("pymc", "pymc.sampling.mcmc", "pymc.stats.convergence")
# Above the usual 0.8, since the posterior narrows where a deviation or a weight nears 0.
_TARGET_ACCEPT = 0.9


@dataclass(frozen=True)
class Trace:
    """Arrays (chain, draw, ...) of a model's free variables, and of the sampler's statistics."""

    values: dict[str, Floats]
    stats: dict[str, Floats]


class _Stopped(Exception):
    """Ends a chain whose caller has given up."""


@contextmanager
def graph_work() -> Iterator[None]:
    """Build or compile graphs, one thread at a time, since PyTensor's settings are global.

    The C compiler is off: small graphs that run in Python would wait seconds for it.
    """
    with _LOCK, pytensor.config.change_flags(cxx=""):
        yield


@process_wide
def _muted() -> ExitStack:
    """Silence PyMC's log, and put the user's levels back afterwards."""
    levels = ExitStack()
    for logger in map(logging.getLogger, _LOGGERS):
        levels.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
    return levels


def sample_with_step(
    model: Any,
    new_step: Callable[[], Any],
    *,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    initial: Callable[[np.random.Generator], dict[str, Floats]] | None = None,
) -> Trace:
    """Run each chain through ``pm.sample`` with its own step, started at ``initial(rng)``.

    Only the free variables are recorded, whose one transform may be the log, so no function is
    compiled for the trace. The caller's thread just waits: Ctrl-C reaches it, and not PyMC, which
    would return the draws so far.
    """
    stop = threading.Event()
    ticks: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    tick_every, length = 20, tune + draws
    with graph_work():
        point = model.initial_point(random_seed=0)
        arrays = list(zip(model.free_RVs, point.values(), strict=True))
        logged = [model.rvs_to_transforms[variable] is not None for variable in model.free_RVs]

    def untransformed(*values: Floats) -> list[Floats]:
        return [np.exp(value) if log else value for value, log in zip(values, logged, strict=True)]

    def run(chain_rng: np.random.Generator) -> Any:
        with single_thread(), ExitStack() as setting_up:

            def after_draw(trace: Any, draw: Any) -> None:
                setting_up.close()
                if stop.is_set():
                    raise _Stopped
                if (draw.draw_idx + 1) % tick_every == 0:
                    ticks.put(None)
                if draw.draw_idx + 1 == length:
                    setting_up.enter_context(graph_work())

            setting_up.enter_context(graph_work())
            try:
                trace = pm.backends.NDArray(
                    model=model,
                    vars=model.free_RVs,
                    fn=untransformed,
                    var_shapes={variable.name: array.shape for variable, array in arrays},
                    var_dtypes={variable.name: array.dtype for variable, array in arrays},
                )
                return pm.sample(
                    draws,
                    tune=tune,
                    chains=1,
                    cores=1,
                    blas_cores=None,
                    step=new_step(),
                    initvals=None if initial is None else initial(chain_rng),
                    random_seed=chain_rng,
                    model=model,
                    trace=trace,
                    callback=after_draw,
                    quiet=True,
                    compute_convergence_checks=False,
                )
            except BaseException as error:
                ticks.put(error)
                raise

    threads = min(thread_count(), chains)
    with _muted(), ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(run, chain_rng) for chain_rng in rng.spawn(chains)]
            total = chains * (length // tick_every)
            for _ in track(range(total), "Sampling", total, show=threads > 1):
                if (error := ticks.get()) is not None:
                    raise error
            trees = [future.result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

    def stack(group: str, name: str) -> Floats:
        return np.concatenate([tree[group][name].to_numpy() for tree in trees])

    return Trace(
        {variable.name: stack("posterior", variable.name) for variable in model.free_RVs},
        {name: stack("sample_stats", name) for name in _STATS if name in trees[0]["sample_stats"]},
    )


def sample_with_nutpie(
    model: Any, *, draws: int, tune: int, chains: int, rng: np.random.Generator
) -> Trace:
    """Run nutpie's NUTS."""
    import nutpie

    names = [variable.name for variable in model.free_RVs]
    with graph_work(), _muted():
        compiled = nutpie.compile_pymc_model(model, var_names=names)
    with single_blas():
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=max(tune, 1),
            chains=chains,
            cores=min(thread_count(), chains),
            seed=int(rng.integers(2**31)),
            target_accept=_TARGET_ACCEPT,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        # Left to wait by itself, nutpie would answer Ctrl-C with the draws so far.
        try:
            tree = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    return Trace(
        {name: tree["posterior"][name].to_numpy() for name in names},
        {name: tree["sample_stats"][name].to_numpy() for name in _STATS[2:]},
    )
