"""The elastic net's penalty on the mixture likelihood, which lets a person's cases share tastes."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rcgrid._progress import track
from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.likelihood import profile_fixed, weight_warnings
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.simplex.convex import Restrictions
from rcgrid.numerics.simplex.likelihood import TOLERANCE, scaled_likelihoods
from rcgrid.numerics.simplex.penalised_likelihood import Ridge
from rcgrid.numerics.simplex.quadratic import matching_penalty
from rcgrid.numerics.threads import map_threads
from rcgrid.results.diagnostics import FitDiagnostics, Tuning

if TYPE_CHECKING:
    import xarray as xr

RULES = ("log_likelihood", "one_se")
# The path falls from weights that are nearly even to this much a point, in so many steps a decade.
# Under constraints every step of every solve goes through cvxpy, so there are fewer.
_LEAST_PENALTY, _STEPS, _CONSTRAINED_STEPS = 0.003, 3, 1.5
# It ends early, once the held-out score has fallen for a decade and by this much.
_FALLEN = 2.0
# A fold's weights need only be good enough to score: the gap, and the gain under constraints.
_FOLD_GAP = 1e-4
# Below this a gain is lost in the error of cvxpy's solvers.
_CONSTRAINED_GAP = 1e-7


@dataclass(frozen=True, eq=False)
class PenalisedLikelihood:
    """A grid problem with this loss, under any constraints."""

    problem: GridProblem
    restrictions: Restrictions | None

    @cached_property
    def _scaled(self) -> tuple[Ridge, Floats]:
        """The problem on arrays, and the log of what each person's row was divided by."""
        likelihoods, tops = scaled_likelihoods(self.problem.log_likelihoods())
        return Ridge(likelihoods, self.problem.design.layout.weights), tops

    @cached_property
    def ridge(self) -> Ridge:
        whole = self._scaled[0]
        return whole if whole.people.all() else whole.without(0 * whole.people)

    def solve(
        self, ridge: Ridge, penalty: float, start: Floats | None, gap: float | None = None
    ) -> tuple[Floats, float]:
        if self.restrictions is not None:
            return ridge.restricted(penalty, self.restrictions, start, gap or _CONSTRAINED_GAP / 10)
        weights = ridge.solve(penalty, start, gap or TOLERANCE / 10)
        return weights, ridge.gap(weights, penalty)

    def cross_validate(self, n_folds: int, seed: int) -> "xr.Dataset":
        """The held-out log-likelihood of people's choices along the path of penalties."""
        import xarray as xr

        layout, (whole, tops) = self.problem.design.layout, self._scaled
        folds = Folds.for_clusters(self.problem.workspace.source.clusters, n_folds, seed)
        portions, held = folds.portions(layout), np.zeros((n_folds, layout.n_people))
        held[portions.folds, portions.people] = portions.frequencies
        held *= layout.sampling_weights
        steps = _STEPS if self.restrictions is None else _CONSTRAINED_STEPS
        largest, least = whole.evening_penalty, _LEAST_PENALTY * len(self.problem.points)
        penalties = largest * 10 ** -np.arange(0, np.log10(largest / least), 1 / steps)

        def score(job: tuple[Floats, float, Floats]) -> float:
            out, penalty, start = job
            weights = self.solve(whole.without(out), penalty, start, _FOLD_GAP)[0]
            return float(out @ (np.log(whole.likelihoods @ weights) + tops))

        scores, start = [], None
        is_slow = self.restrictions is not None or whole.likelihoods.size > 10**7
        for penalty in track(penalties, "Cross-validating", len(penalties), show=is_slow):
            start = self.solve(self.ridge, penalty, start, _FOLD_GAP)[0]
            scores.append(list(map_threads(score, [(out, penalty, start) for out in held])))
            totals = np.sum(scores, axis=1)
            if len(totals) - 1 - totals.argmax() >= steps and totals[-1] < totals.max() - _FALLEN:
                break
        # People differ far more than penalties do, so the error is that of the paired difference.
        errors = np.subtract(scores, scores[totals.argmax()]).std(axis=1, ddof=1) * np.sqrt(n_folds)
        cases = layout.weights @ np.diff(layout.person_starts)
        return xr.Dataset(
            {
                "log_likelihood": ("penalty", totals / cases),
                "log_likelihood_se": ("penalty", errors / cases),
            },
            coords={"penalty": penalties[: len(totals)]},
            attrs={"folds": n_folds},
        )

    def at_penalty(self, tuning: Tuning, updates: bool) -> Solution:
        def best(moved: GridProblem, start: Floats | None) -> Floats:
            return self.solve(self._on(moved).ridge, tuning.penalty, start)[0]

        def cost(weights: Floats) -> float:
            return tuning.penalty * float(weights @ weights)

        fixed, warnings = profile_fixed(self.problem, best, cost) if updates else (None, ())
        return self._solution(fixed, warnings, tuning)

    def at_bound(self, bound: float, updates: bool) -> Solution:
        """The weights whose sum of squares is at most ``bound``, by the penalty that gives it."""

        def best(moved: GridProblem, start: Floats | None) -> Floats:
            there = self._on(moved)
            return there.solve(there.ridge, there.penalty_for(bound), start)[0]

        fixed, warnings = profile_fixed(self.problem, best) if updates else (None, ())
        penalty = self._at(fixed).penalty_for(bound)
        tuning = Tuning(penalty=penalty, criterion="bound", loss="likelihood")
        solution = self._solution(fixed, warnings, tuning)
        if solution.weights @ solution.weights > bound * (1 + 1e-4):
            raise SpecificationError(
                f"The constraints are infeasible with bound={bound:g}: weights that meet them have "
                f"a sum of squares of at least {solution.weights @ solution.weights:.4g}. Raise it."
            )
        return solution

    def penalty_for(self, bound: float) -> float:
        def solve(penalty: float, start: Floats | None) -> Floats:
            return self.solve(self.ridge, penalty, start)[0]

        return matching_penalty(solve, bound, np.log(self.ridge.evening_penalty) + 12.0)

    def _on(self, problem: GridProblem) -> "PenalisedLikelihood":
        return PenalisedLikelihood(problem, self.restrictions)

    def _at(self, fixed: Floats | None) -> "PenalisedLikelihood":
        return self if fixed is None else self._on(self.problem.with_fixed(fixed))

    def _solution(
        self, fixed: Floats | None, warnings: tuple[str, ...], tuning: Tuning
    ) -> Solution:
        weights, gap = self.solve(self._at(fixed).ridge, tuning.penalty, None)
        is_free = self.restrictions is None
        warnings += weight_warnings(gap, TOLERANCE if is_free else _CONSTRAINED_GAP)
        solver = "Newton's method" if is_free else "Newton's method through cvxpy"
        return Solution(
            weights=weights,
            fixed=fixed,
            tuning=tuning,
            converged=not warnings,
            warnings=warnings,
            diagnostics=FitDiagnostics(solver=solver, optimality_gap=max(gap, 0.0)),
        )


def likeliest(curve: "xr.Dataset", rule: object) -> float:
    """The best penalty; or the largest that is within a standard error of it."""
    scores = curve["log_likelihood"].values
    allowance = curve["log_likelihood_se"].values if rule == "one_se" else 0.0
    return float(curve["penalty"].values[np.argmax(scores >= scores.max() - allowance)])
