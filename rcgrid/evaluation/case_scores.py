"""How well a fit predicts some of people's cases from their other ones."""

from dataclasses import dataclass

import numpy as np

from rcgrid.answers.density import log_likelihoods
from rcgrid.answers.fitted import Fitted
from rcgrid.answers.prediction import predict
from rcgrid.data.choice_data import ChoiceData
from rcgrid.evaluation.splits import take_cases
from rcgrid.numerics.arrays import Bools, Floats, Ints

# A choice with a score under this was as good as ruled out.
RULED_OUT = float(np.log(1e-100))
# Where the likelihood of a user's kernel puts a probability of 0.
_LOG_FLOOR = float(np.log(1e-300))
# Probabilities within this share of the greatest differ by rounding alone.
_TIE = 1e-9
# Below these a probability has lost digits. The outside good's is what the others leave of 1.
_LEAST_INSIDE, _LEAST_OUTSIDE = 1e-100, 1e-8


@dataclass(frozen=True, eq=False)
class Split:
    """Data parted into the (n_cases,) cases ``is_held`` and the rest, which has every person."""

    data: ChoiceData
    is_held: Bools
    held: ChoiceData
    rest: ChoiceData

    @classmethod
    def of(cls, data: ChoiceData, is_held: Bools) -> "Split":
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
