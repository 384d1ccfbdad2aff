"""Compare estimators by how well they predict people they have not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.answers.density import log_density
from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, RcgridError, SpecificationError, warn
from rcgrid.estimators.base import Estimator, Seed, announce, read_seed, require_estimator
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.squares.elastic_net import ElasticNet
from rcgrid.estimators.squares.fkrb import FKRB
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.parallel import run_jobs
from rcgrid.evaluation.rare import Evidence, name_coefficients
from rcgrid.evaluation.score_table import score_table
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.folds import Folds
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data

_NEVER_HELD_OUT = -1


def default_estimators() -> dict[str, Estimator]:
    from rcgrid.estimators.mixtures.dirichlet import DirichletMixture

    return {
        "fkrb": FKRB(),
        "elastic_net": ElasticNet(),
        "dirichlet": DirichletMixture(),
        "normal": NormalMixedLogit(),
    }


def compare(
    model: Model,
    data: ChoiceData,
    estimators: Mapping[str, Estimator | Fit] | None = None,
    *,
    folds: int = 5,
    seed: Seed = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Score estimators by their held-out log density per person, on the same folds.

    Inside each fold everything is fitted again: the first step (once, for all the estimators
    that share it), an automatic grid and the penalty.

    A rare level or alternative may be absent from the people that a fold is fitted on, or never
    chosen by them. The few clusters that it takes to estimate its coefficient are then never held
    out, and no estimator is scored on them. A warning gives their number and the coefficients.

    Parameters
    ----------
    estimators
        By name. By default ``"fkrb"``, ``"elastic_net"``, ``"dirichlet"`` and ``"normal"``.
    folds, seed
        The number of folds, and the seed that assigns clusters to them.
    workers
        Processes for the folds. None follows an enclosing ``joblib.parallel_config``, or uses
        every core if the work is long. The result does not depend on it.
    progress
        Whether to show a bar, on a terminal or in a notebook.
    """
    import xarray as xr

    estimators = default_estimators() if estimators is None else estimators
    warnings = _check(estimators)
    whole_number("folds", folds, 2)
    require_choice_data(data)
    workspace = Workspace(model, data)
    for each in estimators.values():
        if not isinstance(each, Fit):
            each.check_size(workspace)
    fold_of, unscored = _assign_folds(workspace.design, folds, read_seed(seed))
    warnings += unscored
    job = _Folds(workspace.terms, data, dict(estimators), fold_of)
    for warning in warnings:
        warn(warning)

    # The fit on all the data comes first, so that a mistake shows before any fold is run.
    whole, *parts = run_jobs(job, [None, *range(folds)], workers, "Comparing", progress)
    held_out = np.zeros((len(estimators), data.n_people))
    for fold, part in enumerate(parts):
        held_out[:, job.fold_of == fold] = part.log_densities
    for name, fit in whole.fits.items():
        announce(fit, f"{name}: ")
        failed = [part.failures[name] for part in parts if name in part.failures]
        if failed:
            warnings.append(
                f"{name} did not converge in {len(failed)} of {folds} folds, which its score "
                f"includes. {failed[0]}"
            )
            warn(warnings[-1])

    names, order, layout = list(estimators), data.core.person_order, workspace.design.layout
    order = order[fold_of[order] != _NEVER_HELD_OUT]
    layout = replace(layout, weights=layout.weights * (fold_of != _NEVER_HELD_OUT))
    return Comparison(
        table=score_table(names, held_out, whole.log_densities @ layout.weights, layout, folds),
        pointwise=xr.DataArray(
            (held_out * layout.weights)[:, order],
            coords={"estimator": names, "person": np.asarray(data.core.people[order])},
            name="log_density",
        ),
        fits=whole.fits,
        folds=folds,
        warnings=tuple(warnings),
    )


def _assign_folds(design: Design, folds: int, seed: int) -> tuple[Ints, list[str]]:
    """(n_people,) Each person's fold, and a warning if some must never be held out."""
    layout, evidence = design.layout, Evidence.of(design)
    counted = layout.weights > 0
    fold_of = Folds.for_clusters(layout.clusters[counted], folds, seed, 1).of(layout.clusters)
    of_cluster = np.empty(evidence.n_clusters, dtype=np.int64)
    of_cluster[evidence.cluster_of[counted]] = fold_of[counted]
    top_ups = [
        evidence.top_up(of_cluster != fold, np.random.default_rng([seed, fold]))
        for fold in range(folds)
    ]
    needed = np.concatenate([each.clusters for each in top_ups])
    if not len(needed):
        return fold_of, []
    cause = (
        f"In {sum(len(each.clusters) > 0 for each in top_ups)} of {folds} folds, "
        f"{name_coefficients(top_ups)} could not be estimated without the people held out, as when "
        "a rare level or alternative is absent from the rest, or never chosen there."
    )
    if evidence.n_clusters - len(needed) < 2:
        raise DataError(
            f"{cause} That leaves too few to score. Merge rare levels, or use finer clusters."
        )
    is_needed = np.isin(evidence.cluster_of, needed)
    warning = (
        f"{cause} So {is_needed.sum():,} of {layout.n_people:,} people stayed in every fit and are "
        "left out of the scores. All the estimators are scored on the same people. To score "
        "everyone, merge rare levels."
    )
    return np.where(is_needed, _NEVER_HELD_OUT, fold_of), [warning]


def _check(estimators: Mapping[str, Estimator | Fit]) -> list[str]:
    if not (
        isinstance(estimators, Mapping)
        and estimators
        and all(isinstance(name, str) for name in estimators)
    ):
        raise SpecificationError(
            'estimators must map names to estimators, as in {"fkrb": rc.FKRB(), "enet": '
            "rc.ElasticNet()}."
        )
    warnings = []
    for name, each in estimators.items():
        if not isinstance(each, Fit):
            require_estimator(each, repr(name))
        if isinstance(each, Fit) or each.rests_on_a_fit:
            warnings.append(
                f"{name} rests on an earlier Fit, which has seen the held-out people if it came "
                "from this data, so its score is flattered. Pass the estimator in place of the Fit."
            )
    return warnings


@dataclass(frozen=True, eq=False)
class _Scored:
    log_densities: Floats  # (n_estimators, n_people scored)
    fits: dict[str, Fit]
    failures: dict[str, str]


@dataclass(frozen=True, eq=False)
class _Folds:
    """Fits and scores one fold, or for None all the data."""

    terms: Terms
    data: ChoiceData
    estimators: dict[str, Estimator | Fit]
    fold_of: Ints

    def __call__(self, fold: int | None) -> _Scored:
        if fold is None:
            fits = self._fit(self.data)
            return _Scored(
                np.array([log_density(f.core, self.data) for f in fits.values()]), fits, {}
            )
        if not (self.fold_of == fold).any():
            return _Scored(np.zeros((len(self.estimators), 0)), {}, {})
        try:
            fits = self._fit(ChoiceData(self.data.core.take(np.flatnonzero(self.fold_of != fold))))
        except RcgridError as error:
            raise type(error)(
                f"With fold {fold + 1} held out, the rest could not be fitted. More folds would "
                f"leave more people to fit on. In that fold: {error}"
            ) from error
        held_out = ChoiceData(self.data.core.take(np.flatnonzero(self.fold_of == fold)))
        failures = {name: " ".join(f.warnings) for name, f in fits.items() if not f.converged}
        return _Scored(
            np.array([log_density(f.core, held_out) for f in fits.values()]), {}, failures
        )

    def _fit(self, data: ChoiceData) -> dict[str, Fit]:
        workspace = Workspace(self.terms.model, data, self.terms)
        return {
            name: each if isinstance(each, Fit) else workspace.fit(each)
            for name, each in self.estimators.items()
        }
