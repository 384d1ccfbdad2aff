"""Monte Carlo studies: many estimators on many simulated data sets."""

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import ConvergenceWarning, SpecificationError, first_few, warn
from rcgrid.estimators.base import Estimator, Seed, read_seed, require_estimator
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.parallel import run_jobs
from rcgrid.numerics.arrays import Floats
from rcgrid.results.fit import Fit
from rcgrid.results.storage.files import write_whole
from rcgrid.simulation.experiment import METRICS, Experiment
from rcgrid.simulation.fingerprint import fingerprint
from rcgrid.spec.grid import whole_number

if TYPE_CHECKING:
    import xarray as xr

type Measure = Callable[[Fit, ChoiceData], float]

type Estimators = Mapping[str, Estimator]


@dataclass(frozen=True)
class _Outcome:
    """What one estimator made of one data set. ``error`` is empty unless it failed."""

    metrics: dict[str, float] = field(default_factory=dict)
    converged: bool = False
    error: str = ""
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class _Replication:
    """One simulated data set and the fits to it. ``folder`` belongs to these settings alone."""

    experiment: Experiment
    estimators: Mapping[str, Estimator]
    measures: Mapping[str, Measure]
    seed: int
    folder: Path | None

    def run(self) -> dict[str, _Outcome]:
        data = self.experiment.simulate(self.seed)
        workspace: Workspace | None = None
        outcomes = {}
        for name, estimator in self.estimators.items():
            started = time.process_time()
            try:
                workspace = workspace or Workspace(self.experiment.model, data)
                fit = workspace.fit(estimator)
            except (MemoryError, OSError, ImportError):
                raise  # The machine's fault, which must not be kept as the estimator's result.
            except Exception as error:
                message = f"{type(error).__name__}: {error}"
                outcomes[name] = _Outcome(error=message, seconds=time.process_time() - started)
                continue
            seconds = time.process_time() - started
            metrics = self.experiment.score(fit).to_dict() | self._measure(fit, data)
            outcomes[name] = _Outcome(metrics, bool(fit.converged), seconds=seconds)
        # Results return in order, so a worker that waited to hand this over could lose it.
        if self.folder is not None and self.folder.is_dir():
            self.save(outcomes)
        return outcomes

    def load(self) -> dict[str, _Outcome] | None:
        """The saved outcomes; None if there are none, or if the file is damaged."""
        if self.folder is None:
            return None
        try:
            saved = json.loads((self.folder / f"{self.seed}.json").read_bytes())
            if saved["settings"] != self.folder.name or saved["seed"] != self.seed:
                return None
            return {name: _Outcome(**saved["outcomes"][name]) for name in self.estimators}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self, outcomes: Mapping[str, _Outcome]) -> None:
        """Write the whole file or none of it."""
        if self.folder is None:
            return
        saved = {name: asdict(outcome) for name, outcome in outcomes.items()}
        record = {"settings": self.folder.name, "seed": self.seed, "outcomes": saved}
        path = self.folder / f"{self.seed}.json"
        write_whole(path, json.dumps(record).encode(), f"Cannot write {str(path)!r}")

    def _measure(self, fit: Fit, data: ChoiceData) -> dict[str, float]:
        values = {}
        for name, measure in self.measures.items():
            value = measure(fit, data)
            try:
                values[name] = float(value)
            except (TypeError, ValueError):
                raise SpecificationError(
                    f"The measure {name!r} returned a {type(value).__name__}. Return one number, "
                    "or NaN where it does not apply."
                ) from None
        return values


def run_study(
    experiments: Experiment | Mapping[str, Experiment],
    estimators: Estimators | Callable[[Experiment], Estimators],
    *,
    replications: int = 200,
    measures: Mapping[str, Measure] | None = None,
    seed: Seed = 0,
    folder: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Fit every estimator to the same simulated data sets, and average their metrics.

    The estimators of one replication share their first step and their cross-validation.

    Parameters
    ----------
    experiments
        One, or several by name.
    estimators
        By name; or a function that gives them for an experiment, to use its ``grid``.
    replications
        The number of data sets that each experiment draws.
    measures
        More metrics by name, each a function of a fit and its data that returns a number.
    seed
        It settles every data set, whatever the number of workers.
    folder
        Where to keep each finished replication. The same call then resumes, and a larger
        ``replications`` adds to it. Work done under any other setting is left alone and unused.
    workers
        The number of processes. By default all cores, once the work repays starting them.
    progress
        Whether to show progress in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        Led by ``experiment`` if there are several. ``estimate`` and ``se`` (estimator, metric) are
        the mean over replications of each metric of ``Experiment.score``, for ``rmise`` the root
        mean square, and its Monte Carlo error. ``n_failed`` (estimator) counts the fits that raised
        an error, which the averages leave out, and ``n_unconverged`` those that did not converge,
        which they keep. Each replication has its ``value`` (estimator, metric, replication), and
        ``converged``, ``error`` and the CPU ``seconds`` (estimator, replication).
        ``experiment.simulate`` turns the coordinate ``seed`` back into a replication's data.

    Examples
    --------
    >>> experiment = rc.simulation.paper_discrete(n_points=25)
    >>> estimators = {"fkrb": rc.FKRB(grid=experiment.grid)}
    >>> study = rc.simulation.run_study(experiment, estimators, replications=3)
    >>> study["estimate"].sel(metric="rmise").to_series().round(2).to_dict()
    {'fkrb': 0.06}
    """
    named = _read_experiments(experiments)
    extra = _read_measures({} if measures is None else measures)
    root = read_seed(seed)
    seeds = [
        int(np.random.SeedSequence([root, index]).generate_state(1, np.uint64)[0] >> 1)
        for index in range(whole_number("replications", replications, 1))
    ]
    jobs: list[_Replication] = []
    for experiment in named.values():
        chosen = _read_estimators(estimators(experiment) if callable(estimators) else estimators)
        place = None if folder is None else _place(folder, (experiment, chosen, extra))
        experiment.prepare()  # once here, and not in every worker
        jobs += [_Replication(experiment, chosen, extra, each, place) for each in seeds]
    done = {job: saved for job in jobs if (saved := job.load()) is not None}
    pending = [job for job in jobs if job not in done]
    title = f"Replicating ({len(done):,} already done)" if done else "Replicating"
    results = run_jobs(_Replication.run, pending, workers, title, progress)
    for job, outcomes in zip(pending, results, strict=True):
        done[job] = outcomes
        if job.load() is None:  # a worker on another machine cannot reach the folder
            job.save(outcomes)

    study = _collect(list(named), seeds, [done[job] for job in jobs])
    _report(study)
    return study.squeeze("experiment", drop=True) if isinstance(experiments, Experiment) else study


def _is_named(given: object) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(given, Mapping) and all(isinstance(name, str) for name in given)


def _read_experiments(given: object) -> dict[str, Experiment]:
    named = {"": given} if isinstance(given, Experiment) else given
    if not (_is_named(named) and named and all(isinstance(x, Experiment) for x in named.values())):
        raise SpecificationError(
            "experiments must be an Experiment, or several under text names, as in "
            '{"skewed": benchmark("skewed")}.'
        )
    return dict(named)


def _read_estimators(given: object) -> Estimators:
    if not (_is_named(given) and given):
        raise SpecificationError(
            'estimators must give each estimator a text name, as in {"fkrb": rc.FKRB()}.'
        )
    for name, estimator in given.items():
        require_estimator(estimator, f"estimators[{name!r}]")
    return dict(given)


def _read_measures(given: object) -> dict[str, Measure]:
    if not (_is_named(given) and all(map(callable, given.values()))):
        raise SpecificationError(
            "measures must name functions of a fit and its data, as in "
            '{"fit": lambda fit, data: fit.log_likelihood}.'
        )
    built_in = ("mean_error[", "sd_error[", "fixed_error[")
    if taken := [repr(name) for name in given if name in METRICS or name.startswith(built_in)]:
        raise SpecificationError(f"{first_few(taken)} is a built-in metric. Use another name.")
    return dict(given)


def _place(folder: str | os.PathLike[str], settings: object) -> Path:
    place = Path(folder).expanduser().absolute() / fingerprint(settings)
    try:
        place.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SpecificationError(
            f"Replications cannot be kept in {os.fspath(folder)!r}: {error.strerror}. Give a "
            "folder that you can write to."
        ) from error
    return place


def _collect(
    experiments: list[str], seeds: list[int], results: Sequence[Mapping[str, _Outcome]]
) -> "xr.Dataset":
    import xarray as xr

    estimators = list(dict.fromkeys(name for result in results for name in result))
    found = (name for result in results for each in result.values() for name in each.metrics)
    metrics = list(dict.fromkeys([*METRICS, *found]))
    shape = (len(experiments), len(estimators), len(seeds))
    value, seconds = np.full((*shape, len(metrics)), np.nan), np.full(shape, np.nan)
    converged, error = np.zeros(shape, dtype=bool), np.full(shape, "", dtype=object)
    for position, result in enumerate(results):
        experiment, replication = divmod(position, len(seeds))
        for name, each in result.items():
            at = (experiment, estimators.index(name), replication)
            value[at] = [each.metrics.get(metric, np.nan) for metric in metrics]
            converged[at], error[at], seconds[at] = each.converged, each.error, each.seconds

    value = value.swapaxes(2, 3)
    estimate, se = _mean_and_error(value)
    first = metrics.index("rmise")
    squares, squares_se = _mean_and_error(value[:, :, first] ** 2)
    estimate[:, :, first] = np.sqrt(squares)
    se[:, :, first] = squares_se / np.maximum(2 * np.sqrt(squares), 1e-300)  # the delta method
    failed, lead = error != "", ("experiment", "estimator")
    return xr.Dataset(
        {
            "estimate": ((*lead, "metric"), estimate),
            "se": ((*lead, "metric"), se),
            "n_failed": (lead, failed.sum(axis=2)),
            "n_unconverged": (lead, (~converged & ~failed & ~np.isnan(seconds)).sum(axis=2)),
            "value": ((*lead, "metric", "replication"), value),
            "converged": ((*lead, "replication"), converged),
            "error": ((*lead, "replication"), error),
            "seconds": ((*lead, "replication"), seconds),
        },
        coords={
            "experiment": experiments,
            "estimator": estimators,
            "metric": metrics,
            "replication": np.arange(len(seeds)),
            "seed": ("replication", np.array(seeds, dtype=np.int64)),
        },
    )


def _mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """Over the last axis, leaving out NaN; NaN where too few values remain."""
    known = ~np.isnan(values)
    count = known.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values.sum(axis=-1, where=known) / count
        squares = ((values - mean[..., None]) ** 2).sum(axis=-1, where=known)
        return mean, np.sqrt(squares / (count * (count - 1)))


def _report(study: "xr.Dataset") -> None:
    for name in study["estimator"].values.tolist():
        own = study.sel(estimator=name)
        total = int(own["seconds"].count())
        if errors := Counter(message for message in own["error"].values.flat if message):
            warn(
                f"{name!r} failed in {errors.total():,} of {total:,} replications, which its "
                f'averages leave out; study["error"] has each message. The commonest: '
                f"{errors.most_common(1)[0][0]}"
            )
        if unconverged := int(own["n_unconverged"].sum()):
            warn(
                f"{name!r} did not converge in {unconverged:,} of {total:,} replications, which "
                'its averages include; study["converged"] marks them.',
                ConvergenceWarning,
            )
