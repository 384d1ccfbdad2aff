"""The jobs of a comparison: each fits and scores one fold, or for None all the data."""

from dataclasses import dataclass, field

import numpy as np

from rcgrid.answers.density import log_density
from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import RcgridError
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.case_scores import Split
from rcgrid.evaluation.splits import NEVER_HELD_OUT
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.results.fit import Fit
from rcgrid.spec.terms import Terms


@dataclass(frozen=True, eq=False)
class Scored:
    """A job's result. Only a fold has ``failures``, and only all the data has ``fits``."""

    scores: Floats  # (n_estimators, n people or cases)
    hits: Floats | None = None
    fits: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contest:
    """Each model with its estimators, and the data that they are compared on.

    ``data`` is ``whole``, with the copies of a person separated if they are held out separately.
    """

    models: list[tuple[Terms, dict[str, Estimator | Fit]]]
    whole: ChoiceData
    data: ChoiceData

    @property
    def size(self) -> int:
        return sum(len(estimators) for _, estimators in self.models)

    def fit(self, data: ChoiceData) -> dict[str, Fit]:
        fits = {}
        for terms, estimators in self.models:
            workspace = Workspace(terms.model, data, terms, needs_sizes=False)
            for name, each in estimators.items():
                fits[name] = each if isinstance(each, Fit) else workspace.fit(each)
        return fits

    def refit(self, rest: ChoiceData, context: str) -> tuple[dict[str, Fit], dict[str, str]]:
        """The fits on part of the data, and the warnings of those that did not converge."""
        try:
            fits = self.fit(rest)
        except RcgridError as error:
            raise type(error)(f"{context}: {error}") from error
        return fits, {name: " ".join(f.warnings) for name, f in fits.items() if not f.converged}


@dataclass(frozen=True, eq=False)
class PeopleFolds:
    """Scores by person, for (n_people,) folds."""

    contest: Contest
    fold_of: Ints

    def __call__(self, fold: int | None) -> Scored:
        data = self.contest.data
        if fold is None:
            fits = self.contest.fit(self.contest.whole)
            return Scored(np.array([log_density(f.core, data) for f in fits.values()]), fits=fits)
        if not (self.fold_of == fold).any():
            return Scored(np.zeros((self.contest.size, 0)))
        fits, failures = self.contest.refit(
            ChoiceData(data.core.take(np.flatnonzero(self.fold_of != fold))),
            f"With fold {fold + 1} held out, the rest could not be fitted. More folds would "
            "leave more people to fit on. In that fold",
        )
        held_out = ChoiceData(data.core.take(np.flatnonzero(self.fold_of == fold)))
        scores = np.array([log_density(f.core, held_out) for f in fits.values()])
        return Scored(scores, failures=failures)


@dataclass(frozen=True, eq=False)
class CaseFolds:
    """Scores and hits by case, for (n_cases,) folds."""

    contest: Contest
    fold_of: Ints

    def __call__(self, fold: int | None) -> Scored:
        if fold is None:
            return self._in_sample()
        if not (self.fold_of == fold).any():
            return Scored(np.zeros((self.contest.size, 0)))
        split = Split.of(self.contest.data, self.fold_of == fold)
        fits, failures = self.contest.refit(
            split.rest,
            "With some of each person's cases held out, the rest could not be fitted. More folds, "
            "or a smaller hold_out, would leave more to fit on. On the rest",
        )
        scores, hits = np.stack([split.score(fit.core) for fit in fits.values()], axis=1)
        return Scored(scores, hits, failures=failures)

    def _in_sample(self) -> Scored:
        """The same predictions by the fits on all the data, whose lead is ArviZ's ``p``."""
        fits = self.contest.fit(self.contest.whole)
        scores = np.zeros((len(fits), len(self.fold_of)))
        for fold in np.setdiff1d(self.fold_of, NEVER_HELD_OUT):
            split = Split.of(self.contest.data, self.fold_of == fold)
            scores[:, split.is_held] = [split.score(fit.core)[0] for fit in fits.values()]
        return Scored(scores, fits=fits)
