"""Draws for any estimator, from refitting it on resampled clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import ConvergenceError, DataError, RcgridError
from rcgrid.estimators.base import (
    Estimator,
    Seed,
    Workspace,
    announce,
    read_seed,
    require_estimator,
)
from rcgrid.evaluation.parallel import check_workers, run_jobs
from rcgrid.evaluation.rare import Evidence, TopUp, name_coefficients
from rcgrid.evaluation.refit import holds_earlier_fit
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_at_most, require_memory
from rcgrid.numerics.threads import single_blas
from rcgrid.results.distribution import Distribution
from rcgrid.results.draws import Draws, MovedNodes
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid, whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data

# With fewer clusters than this, resampling them understates the spread.
_FEW_CLUSTERS = 20
_MOST_REPLICATES = 100_000
# Adding more than this share of the clusters to the resamples narrows every interval noticeably.
_MANY_ADDED = 0.05


def bootstrap(
    estimator: Estimator,
    model: Model,
    data: ChoiceData,
    replicates: int = 200,
    seed: Seed = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Fit:
    """The estimator's fit on all the data, with draws from refitting it on resampled clusters.

    Each replicate redoes the first step and the tuning, and keeps the grid. Copies of a cluster
    count as separate people, but stay in one fold. A replicate that cannot be fitted, or does not
    converge, is left out, counted in ``fit.details["bootstrap"]`` and warned of.

    A rare level or alternative may be absent from a resample, or never chosen in it. The resample
    is then topped up with the few clusters that it takes to estimate that coefficient. A warning
    counts these resamples and names the coefficients, whose own intervals are too narrow.

    Parameters
    ----------
    replicates
        The number of resamples. A longer run with the same seed starts with a shorter one's.
    workers
        Processes for the replicates. None follows an enclosing ``joblib.parallel_config``, or
        uses every core if the work is long. The result does not depend on it.
    progress
        Whether to show a bar, on a terminal or in a notebook.
    """
    require_estimator(estimator, "The first argument of bootstrap")
    require_choice_data(data)
    replicates, seed = whole_number("replicates", replicates, 2), read_seed(seed)
    check_workers(workers)
    clusters = _Clusters.of(data)
    workspace = Workspace(model, data)
    workspace.check_size(estimator)
    _require_room(replicates, getattr(estimator, "_least_points", 1), len(workspace.design.random))
    fit = workspace.fit(estimator)
    points = fit.distribution._points
    _require_room(replicates, *points.shape)

    top_ups, is_separated = _top_ups(workspace, clusters, replicates, seed)
    topped = [each for each in top_ups if len(each.clusters)]
    # A level too rare for the fit on all the data to converge is so in every resample as well.
    is_lenient = not fit.converged and (is_separated or bool(topped))
    job = _Refit(_on_grid_of(estimator, fit), workspace.terms, data, clusters, seed, is_lenient)
    items = [(replicate, each.clusters) for replicate, each in enumerate(top_ups)]
    results = list(run_jobs(job, items, workers, "Bootstrap", progress))
    kept = [result for result in results if not isinstance(result, str)]
    failures = [result for result in results if isinstance(result, str)]
    if len(kept) < 2:
        raise ConvergenceError(
            f"{len(failures):,} of {replicates:,} bootstrap replicates failed, which leaves no "
            f"interval. The first: {failures[0]}"
        )

    parameters = fit.parameters
    if parameters is not None and all(each.parameters is not None for each in kept):
        spread = np.std([each.parameters for each in kept], axis=0, ddof=1)
        parameters = parameters.assign(bootstrap_std_error=spread)
    counts = f"{replicates:,} resamples of {len(clusters):,} clusters, {len(failures):,} failed"
    counts += f", {len(topped):,} topped up for a rare level" if topped else ""
    warnings = _warnings(estimator, len(clusters), failures, replicates)
    warnings += _rarity_warnings(topped, kept, len(clusters), replicates)
    distribution = fit.distribution
    return announce(
        replace(
            fit,
            distribution=Distribution(
                distribution._names,
                points,
                distribution._weights,
                _gather(kept, fit),
                distribution._source,
            ),
            warnings=(*fit.warnings, *warnings),
            details={**fit.details, "bootstrap": counts},
            parameters=parameters,
            _sample_stats=None,
        )
    )


def _require_room(replicates: int, n_points: int, n_random: int) -> None:
    instead = "Use fewer replicates: 200 to 2,000 are usual."
    require_memory(
        3 * replicates * n_points * (n_random + 1),
        f"{replicates:,} replicates of {n_points * (n_random + 1):,} numbers each",
        instead,
    )
    require_at_most(replicates, _MOST_REPLICATES, f"{replicates:,} replicates", instead)


def _top_ups(
    workspace: Workspace, clusters: "_Clusters", replicates: int, seed: int
) -> tuple[list[TopUp], bool]:
    """What each resample lacks, and whether the whole data is itself perfectly separated."""
    with single_blas():
        evidence = Evidence.of(workspace.design)
        top_ups = [
            evidence.top_up(clusters.copies(seed, n) > 0, np.random.default_rng([seed, n, 1]))
            for n in range(replicates)
        ]
    return top_ups, not evidence.opposed.all()


def _rarity_warnings(
    topped: Sequence[TopUp], kept: Sequence["_Replicate"], n_clusters: int, total: int
) -> list[str]:
    warnings = []
    if topped:
        added = [len(each.clusters) for each in topped]
        others = ", and so are the others" if sum(added) > _MANY_ADDED * n_clusters * total else ""
        warnings.append(
            f"In {len(topped):,} of {total:,} bootstrap resamples, {name_coefficients(topped)} "
            "could not be estimated, as when a rare level or alternative is absent, or never "
            f"chosen. Each was topped up with the clusters that it needed, at most {max(added):,} "
            f"of the {n_clusters:,}. The intervals of these coefficients are therefore too narrow"
            f"{others}. To avoid this, merge rare levels."
        )
    if unconverged := sum(not each.converged for each in kept):
        warnings.append(
            f"{unconverged:,} of {total:,} bootstrap replicates did not converge. They are kept, "
            "since the fit on all the data did not converge either, so its warnings apply to the "
            "intervals too."
        )
    return warnings


def _warnings(estimator: Estimator, n_clusters: int, failures: list[str], total: int) -> list[str]:
    warnings = []
    if holds_earlier_fit(estimator):
        warnings.append(
            "The first step is an earlier Fit, which the bootstrap cannot redo, so the intervals "
            "ignore its error. Pass the estimator in place of the Fit."
        )
    if n_clusters < _FEW_CLUSTERS:
        warnings.append(
            f"The bootstrap resampled only {n_clusters} clusters, so its intervals are likely too "
            "narrow. Use finer clusters if they are independent."
        )
    if failures:
        warnings.append(
            f"{len(failures):,} of {total:,} bootstrap replicates failed and are left out, which "
            f"may narrow the intervals. The first: {failures[0]}"
        )
    return warnings


def _on_grid_of(estimator: Estimator, fit: Fit) -> Estimator:
    """The estimator with any automatic grid replaced by the one that it placed for this fit."""
    is_automatic = isinstance(getattr(estimator, "grid", "no grid"), int | np.integer | None)
    if not is_automatic:
        return estimator
    settings: Any = {
        "grid": Grid(fit.distribution._names, fit.distribution._points),
        "limits": None,
    }
    return replace(estimator, **settings)


@dataclass(frozen=True, eq=False)
class _Clusters:
    """The people with weight, grouped by cluster in the order of its hash, not of the rows."""

    people: Ints
    sizes: Ints

    @classmethod
    def of(cls, data: ChoiceData) -> "_Clusters":
        layout = data._layout
        counted = np.flatnonzero(layout.weights > 0)
        sizes = np.unique(layout.clusters[counted], return_counts=True)[1]
        if len(sizes) < 2:
            raise DataError(
                "The bootstrap resamples clusters, and the data has only one. Use finer clusters, "
                "or leave cluster= and person= out to resample cases."
            )
        return cls(counted[np.argsort(layout.clusters[counted], kind="stable")], sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def copies(self, seed: int, replicate: int) -> Ints:
        """(n_clusters,) How often each comes up in as many draws, with replacement."""
        rng = np.random.default_rng([seed, replicate])
        return np.bincount(rng.integers(len(self), size=len(self)), minlength=len(self))

    def resample(self, seed: int, replicate: int, added: Ints) -> Ints:
        """The people of the clusters drawn, and once those of the clusters added."""
        copies = self.copies(seed, replicate)
        copies[added] = 1
        return np.repeat(self.people, np.repeat(copies, self.sizes))


@dataclass(frozen=True, eq=False)
class _Replicate:
    """What the draws need of a fit, which is far less to send between processes."""

    points: Floats
    weights: Floats
    fixed: Floats
    parameters: Floats | None
    converged: bool


@dataclass(frozen=True, eq=False)
class _Refit:
    """Fits one replicate, or says why it failed."""

    estimator: Estimator
    terms: Terms
    data: ChoiceData
    clusters: _Clusters
    seed: int
    keeps_unconverged: bool

    def __call__(self, replicate_and_added: tuple[int, Ints]) -> _Replicate | str:
        people = self.clusters.resample(self.seed, *replicate_and_added)
        try:
            fit = Workspace(self.terms.model, self.data._take(people), self.terms).fit(
                self.estimator
            )
        except (RcgridError, np.linalg.LinAlgError) as error:
            return str(error)
        if not (fit.converged or self.keeps_unconverged):
            return " ".join(fit.warnings)
        table, distribution = fit.parameters, fit.distribution
        estimates = None if table is None else table["estimate"].to_numpy()
        return _Replicate(
            distribution._points, distribution._weights, fit._fixed, estimates, fit.converged
        )


def _gather(replicates: Sequence[_Replicate], fit: Fit) -> Draws:
    """The replicates as draws, in which a part that never moves is left to the estimate."""

    def moves(part: str, estimate: Floats) -> bool:
        return not all(np.array_equal(getattr(each, part), estimate) for each in replicates)

    # A replicate with fewer points than another repeats its last one, with no weight.
    size = max(len(each.weights) for each in replicates)
    points: Floats | MovedNodes | None = None
    if moves("points", fit.distribution._points):
        padded = [np.pad(e.points, [(0, size - len(e.points)), (0, 0)], "edge") for e in replicates]
        points = np.array(padded)
        # As movements of a parametric fit's nodes, they take a thousandth of the room.
        if fit.distribution._source is not None:
            points = fit.distribution._source.onto(points) or points
    weights = None
    if moves("weights", fit.distribution._weights):
        weights = np.array([np.pad(e.weights, (0, size - len(e.weights))) for e in replicates])
    fixed = np.array([each.fixed for each in replicates]) if moves("fixed", fit._fixed) else None
    shape = (1, len(replicates))
    return Draws(kind="bootstrap", shape=shape, weights=weights, points=points, fixed=fixed)
