"""Compare estimators by how well they predict people they have not seen."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import RcgridError, SpecificationError, _warn
from rcgrid.estimators.base import (
    Estimator,
    Seed,
    Workspace,
    announce,
    read_seed,
    require_estimator,
)
from rcgrid.estimators.elastic_net import ElasticNet
from rcgrid.estimators.fkrb import FKRB
from rcgrid.estimators.normal import NormalMixedLogit
from rcgrid.evaluation.parallel import run_jobs
from rcgrid.evaluation.refit import holds_earlier_fit
from rcgrid.evaluation.score_table import score_table
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.folds import Folds
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.prediction import log_density
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data


def default_estimators() -> dict[str, Estimator]:
    from rcgrid.estimators.dirichlet import DirichletMixture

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
    rule = Folds.for_clusters(workspace.source.clusters, folds, read_seed(seed), stream=1)
    layout = data._layout
    job = _Folds(workspace.terms, data, dict(estimators), rule.of(layout.clusters))
    for warning in warnings:
        _warn(warning)

    # The fit on all the data comes first, so that a mistake shows before any fold is run.
    whole, *parts = run_jobs(job, [None, *range(folds)], workers, "Comparing", progress)
    held_out = np.empty((len(estimators), data.n_people))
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
            _warn(warnings[-1])

    names, order = list(estimators), data._person_order
    return Comparison(
        table=score_table(names, held_out, whole.log_densities @ layout.weights, layout, folds),
        pointwise=xr.DataArray(
            (held_out * layout.weights)[:, order],
            coords={"estimator": names, "person": np.asarray(data._people[order])},
            name="log_density",
        ),
        fits=whole.fits,
        folds=folds,
        warnings=tuple(warnings),
    )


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
        if isinstance(each, Fit) or holds_earlier_fit(each):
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
            return _Scored(np.array([log_density(f, self.data) for f in fits.values()]), fits, {})
        try:
            fits = self._fit(self.data._take(np.flatnonzero(self.fold_of != fold)))
        except RcgridError as error:
            raise type(error)(
                f"With fold {fold + 1} held out, the rest could not be fitted. If only a few "
                "people have some category or alternative, merge it with another or drop it. "
                f"In that fold: {error}"
            ) from error
        held_out = self.data._take(np.flatnonzero(self.fold_of == fold))
        failures = {name: " ".join(f.warnings) for name, f in fits.items() if not f.converged}
        return _Scored(np.array([log_density(f, held_out) for f in fits.values()]), {}, failures)

    def _fit(self, data: ChoiceData) -> dict[str, Fit]:
        workspace = Workspace(self.terms.model, data, self.terms)
        return {
            name: each if isinstance(each, Fit) else workspace.fit(each)
            for name, each in self.estimators.items()
        }
