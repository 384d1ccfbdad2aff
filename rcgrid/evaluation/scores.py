"""Held-out scores: the job that fits and scores one fold, and ArviZ's table of the results."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import RcgridError, joined
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.splits import NEVER_HELD_OUT, take_cases
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.simplex.likelihood import maximise_weights, one_block, scaled_likelihoods
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.individuals import log_density, log_likelihoods
from rcgrid.postestimation.prediction import predict
from rcgrid.results.fit import Fit
from rcgrid.spec.terms import Terms

# A choice with a score under this was as good as ruled out.
RULED_OUT = float(np.log(1e-100))
# Where the likelihood of a user's kernel puts a probability of 0.
_LOG_FLOOR = float(np.log(1e-300))
# Probabilities within this share of the greatest differ by rounding alone.
_TIE = 1e-9
# Below these a probability has lost digits. The outside good's is what the others leave of 1.
_LEAST_INSIDE, _LEAST_OUTSIDE = 1e-100, 1e-8
# With fewer than this, ArviZ flags a comparison as unreliable.
_FEW_CLUSTERS = 100


@dataclass(frozen=True, eq=False)
class CaseSplit:
    """Data parted into the (n_cases,) cases ``is_held`` and the rest, which has every person."""

    data: ChoiceData
    is_held: Bools
    held: ChoiceData
    rest: ChoiceData

    @classmethod
    def of(cls, data: ChoiceData, is_held: Bools) -> "CaseSplit":
        return cls(data, is_held, take_cases(data, is_held), take_cases(data, ~is_held))

    def score(self, fit: Fitted) -> tuple[Floats, Floats]:
        """(n_held,) The log-probability of each held-out choice given the rest, and its hit.

        A hit is 1 if the choice was the likeliest, and 1 / k if it was one of k that tie for that.
        Of a ranking or a best-worst task, the score is the whole answer's and the hit the best's.
        """
        layout = self.held.core.layout
        starts, is_inside = layout.case_starts[:-1], layout.chosen >= 0
        inside = predict(fit, self.held, self.rest, False).to_numpy()
        outside = np.maximum(1 - np.add.reduceat(inside, starts), 0.0) * layout.outside_good
        chosen = outside.copy()
        chosen[is_inside] = inside[layout.chosen_rows]

        bar = np.maximum(np.maximum.reduceat(inside, starts), outside) * (1 - _TIE)
        n_best = np.bincount(layout.case_of_row, inside >= bar[layout.case_of_row])
        hits = (chosen >= bar) / (n_best + (outside >= bar))

        is_lost = chosen < np.where(is_inside, _LEAST_INSIDE, _LEAST_OUTSIDE)
        is_lost |= layout.places is not None
        scores = np.log(np.where(is_lost, 1.0, chosen))
        if is_lost.any():
            scores[is_lost] = self._in_logs(fit, np.flatnonzero(self.is_held)[is_lost])
        return scores, hits

    def _in_logs(self, fit: Fitted, cases: Ints) -> Floats:
        """The log-likelihood of each case's person with it, less theirs without it."""
        (state,) = fit.tastes.states(False)
        person_of_case = self.data.core.layout.person_of_case
        people = person_of_case[cases]
        turns = np.arange(len(cases)) - np.searchsorted(people, people)
        scores = np.empty(len(cases))
        for turn in range(turns.max() + 1):
            now = turns == turn
            keep = ~self.is_held & np.isin(person_of_case, people[now])
            without = fit.observed(take_cases(self.data, keep))
            keep[cases[now]] = True
            with_it = fit.observed(take_cases(self.data, keep))
            with np.errstate(divide="ignore", invalid="ignore"):
                scores[now] = log_likelihoods(state, with_it, fit.kernel)
                scores[now] -= log_likelihoods(state, without, fit.kernel)
        # A kernel may give exactly 0, and no total or difference could be taken of its log.
        return np.where(np.isfinite(scores), scores, _LOG_FLOOR)


@dataclass(frozen=True, eq=False)
class FoldScores:
    """A job's result. Only a fold has ``failures``, and only all the data has ``fits``."""

    scores: Floats  # (n_estimators, n people or cases)
    hits: Floats | None = None
    fits: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FoldJob:
    """Fits every model with its estimators and scores them, on one fold or on all the data.

    Attributes
    ----------
    whole, data
        The data; and the same with a person's copies separated, if they are held out separately.
    fold_of, by_case
        (n_people,) folds, or with ``by_case`` (n_cases,), which are also given hits.
    """

    models: list[tuple[Terms, dict[str, Estimator | Fit]]]
    whole: ChoiceData
    data: ChoiceData
    fold_of: Ints
    by_case: bool

    def __call__(self, fold: int | None) -> FoldScores:
        if fold is None:
            return self._in_sample()
        is_held = self.fold_of == fold
        if not is_held.any():
            return FoldScores(np.zeros((sum(len(own) for _, own in self.models), 0)))
        if self.by_case:
            split = CaseSplit.of(self.data, is_held)
            fits, failures = self._refit(
                split.rest,
                "With some of each person's cases held out, the rest could not be fitted. More "
                "folds, or a smaller hold_out, would leave more to fit on. On the rest",
            )
            scores, hits = np.stack([split.score(fit.core) for fit in fits.values()], axis=1)
            return FoldScores(scores, hits, failures=failures)
        fits, failures = self._refit(
            ChoiceData(self.data.core.take(np.flatnonzero(~is_held))),
            f"With fold {fold + 1} held out, the rest could not be fitted. More folds would "
            "leave more people to fit on. In that fold",
        )
        held_out = ChoiceData(self.data.core.take(np.flatnonzero(is_held)))
        scores = np.array([log_density(fit.core, held_out) for fit in fits.values()])
        return FoldScores(scores, failures=failures)

    def _in_sample(self) -> FoldScores:
        """The same predictions by the fits on all the data, whose lead is ArviZ's ``p``."""
        fits, data = self._fit(self.whole), self.data
        if not self.by_case:
            return FoldScores(
                np.array([log_density(f.core, data) for f in fits.values()]), fits=fits
            )
        scores = np.zeros((len(fits), len(self.fold_of)))
        for fold in np.setdiff1d(self.fold_of, NEVER_HELD_OUT):
            split = CaseSplit.of(data, self.fold_of == fold)
            scores[:, split.is_held] = [split.score(fit.core)[0] for fit in fits.values()]
        return FoldScores(scores, fits=fits)

    def _fit(self, data: ChoiceData) -> dict[str, Fit]:
        fits = {}
        for terms, estimators in self.models:
            workspace = Workspace(terms.model, data, terms, needs_sizes=False)
            for name, each in estimators.items():
                fits[name] = each if isinstance(each, Fit) else workspace.fit(each)
        return fits

    def _refit(self, rest: ChoiceData, context: str) -> tuple[dict[str, Fit], dict[str, str]]:
        """The fits on part of the data, and the warnings of those that did not converge."""
        try:
            fits = self._fit(rest)
        except RcgridError as error:
            raise type(error)(f"{context}: " + str(error)) from error
        return fits, {name: joined(f.warnings, " ") for name, f in fits.items() if not f.converged}


def kfold_elpd(scores: Floats, in_sample: float, n_folds: int) -> Any:
    """Held-out scores in ArviZ's container, whose constructor is not stable: call it only here."""
    import xarray as xr
    from arviz_stats.utils import ELPDDataLOOKFold

    return ELPDDataLOOKFold(
        elpd=float(scores.sum()),
        se=float(np.sqrt(len(scores) * scores.var())),
        p=in_sample - float(scores.sum()),
        n_samples=1,
        n_data_points=len(scores),
        scale="log",
        warning=False,
        good_k=None,
        elpd_i=xr.DataArray(scores, dims="cluster"),
        n_folds=n_folds,
    )


def _as_if_repeated(sums: Floats, times: Floats) -> Floats:
    """Rows with the total and the scatter of (n, n_estimators) ``sums``, each taken ``times`` over.

    Those two are all that ArviZ reads, and it knows no frequencies.
    """
    if (times == 1).all() or (times.sum() < _FEW_CLUSTERS and not (times % 1).any()):
        return np.repeat(sums, times.astype(np.int64), axis=0)
    total = times @ sums
    apart = np.sqrt(times / 2)[:, None] * (sums - total / times.sum())
    rows = np.vstack([apart, -apart, np.zeros((_FEW_CLUSTERS, len(total)))])
    return np.asarray(rows + total / len(rows))


def score_table(
    names: Sequence[str], held_out: Floats, in_sample: Floats, layout: Layout, n_folds: int
) -> pd.DataFrame:
    """From unweighted (n_estimators, n_people) log densities and weighted in-sample totals."""
    from arviz_stats import compare

    # Clusters are what is independent, so the standard errors are taken over them.
    sums = _as_if_repeated(*layout.cluster_sums((layout.weights * held_out).T))
    scores = {
        name: kfold_elpd(own, total, n_folds)
        for name, own, total in zip(names, sums.T.copy(), in_sample.tolist(), strict=True)
    }
    with warnings.catch_warnings():
        # With many estimators ArviZ warns when differences are small; the verdict says that.
        warnings.filterwarnings("ignore", message="Difference in performance|All models have")
        table = compare(scores, method="pseudo-BMA", round_to="none")
    # ArviZ's own stacking underflows on long panels, and knows no sampling weights.
    densities = scaled_likelihoods(held_out.T.copy())[0]
    stacked = maximise_weights(one_block(densities, layout.weights), len(names))
    table["weight"] = pd.Series(stacked.weights, index=list(names))
    return table
