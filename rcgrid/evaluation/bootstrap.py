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
from rcgrid.evaluation.parallel import run_jobs
from rcgrid.evaluation.refit import holds_earlier_fit
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.results.distribution import Distribution
from rcgrid.results.draws import Draws, MovedNodes
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid, whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data

# With fewer clusters than this, resampling them understates the spread.
_FEW_CLUSTERS = 20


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
    clusters = _Clusters.of(data)
    workspace = Workspace(model, data)
    fit = workspace.fit(estimator)
    points = fit.distribution._points
    require_memory(
        3 * replicates * (points.size + len(points)),
        f"{replicates:,} replicates on {len(points):,} points",
        "Use fewer replicates.",
    )

    job = _Refit(_on_grid_of(estimator, fit), workspace.terms, data, clusters, seed)
    results = list(run_jobs(job, range(replicates), workers, "Bootstrap", progress))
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
    distribution = fit.distribution
    return announce(
        replace(
            fit,
            distribution=Distribution(
                distribution._names, points, distribution._weights, _gather(kept, fit)
            ),
            warnings=(*fit.warnings, *_warnings(estimator, len(clusters), failures, replicates)),
            details={**fit.details, "bootstrap": counts},
            parameters=parameters,
            _sample_stats=None,
        )
    )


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

    def resample(self, rng: np.random.Generator) -> Ints:
        """The people of as many clusters as there are, drawn with replacement."""
        copies = np.bincount(rng.integers(len(self), size=len(self)), minlength=len(self))
        return np.repeat(self.people, np.repeat(copies, self.sizes))


@dataclass(frozen=True, eq=False)
class _Replicate:
    """What the draws need of a fit, which is far less to send between processes."""

    points: Floats
    weights: Floats
    fixed: Floats
    parameters: Floats | None


@dataclass(frozen=True, eq=False)
class _Refit:
    """Fits one replicate, or says why it failed."""

    estimator: Estimator
    terms: Terms
    data: ChoiceData
    clusters: _Clusters
    seed: int

    def __call__(self, replicate: int) -> _Replicate | str:
        people = self.clusters.resample(np.random.default_rng([self.seed, replicate]))
        try:
            fit = Workspace(self.terms.model, self.data._take(people), self.terms).fit(
                self.estimator
            )
        except (RcgridError, np.linalg.LinAlgError) as error:
            return str(error)
        if not fit.converged:
            return " ".join(fit.warnings)
        table, distribution = fit.parameters, fit.distribution
        estimates = None if table is None else table["estimate"].to_numpy()
        return _Replicate(distribution._points, distribution._weights, fit._fixed, estimates)


def _gather(replicates: Sequence[_Replicate], fit: Fit) -> Draws:
    """The replicates as draws, in which a part that never moves is left to the estimate."""

    def moves(part: str, estimate: Floats) -> bool:
        return not all(np.array_equal(getattr(each, part), estimate) for each in replicates)

    # A replicate with fewer points than another repeats its last one, with no weight.
    size = max(len(each.weights) for each in replicates)
    points: Floats | MovedNodes | None = None
    if moves("points", fit.distribution._points):
        padded = [np.pad(e.points, [(0, size - len(e.points)), (0, 0)], "edge") for e in replicates]
        points = _as_moved_nodes(np.array(padded), fit._draws.points)
    weights = None
    if moves("weights", fit.distribution._weights):
        weights = np.array([np.pad(e.weights, (0, size - len(e.weights))) for e in replicates])
    fixed = np.array([each.fixed for each in replicates]) if moves("fixed", fit._fixed) else None
    shape = (1, len(replicates))
    return Draws(kind="bootstrap", shape=shape, weights=weights, points=points, fixed=fixed)


def _as_moved_nodes(points: Floats, like: Floats | MovedNodes | None) -> Floats | MovedNodes:
    """A parametric fit's draws as movements of its nodes, which take a thousandth of the room."""
    if not isinstance(like, MovedNodes) or like.nodes.shape != points.shape[1:]:
        return points
    linear = points.copy()
    with np.errstate(all="ignore"):
        linear[:, :, like.signs != 0] = np.log(np.abs(points[:, :, like.signs != 0]))
        fitted = np.linalg.pinv(np.column_stack([np.ones(len(like.nodes)), like.nodes])) @ linear
        moved = replace(
            like, means=fitted[:, 0].copy(), factors=fitted[:, 1:].swapaxes(1, 2).copy()
        )
        errors = np.array(
            [np.abs(moved[draw] - own).max(axis=0) for draw, own in enumerate(points)]
        )
    return moved if (errors <= 1e-11 * np.abs(points).max(axis=1)).all() else points
