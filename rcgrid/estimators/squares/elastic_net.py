"""The estimator of Heiss, Hetzenecker and Osterhaus (2019), and its penalty on the likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from rcgrid._progress import track
from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Seed, read_seed, require_one_of
from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.likelihood import newton_solution, profile_fixed
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.squares.least_squares import LeastSquares, SumOfSquares
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.simplex.convex import Restrictions
from rcgrid.numerics.simplex.likelihood import TOLERANCE, RidgeLikelihood, scaled_likelihoods
from rcgrid.numerics.simplex.quadratic import matching_penalty
from rcgrid.numerics.threads import map_threads
from rcgrid.results.diagnostics import Tuning
from rcgrid.spec.grid import whole_number

if TYPE_CHECKING:
    import xarray as xr

_LIKELIHOOD_RULES = ("log_likelihood", "one_se")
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
    """The mixture likelihood as the loss, which lets a person's cases share their tastes."""

    problem: GridProblem
    restrictions: Restrictions | None

    @cached_property
    def _scaled(self) -> tuple[RidgeLikelihood, Floats]:
        """The problem on arrays, and the log of what each person's row was divided by."""
        likelihoods, tops = scaled_likelihoods(self.problem.log_likelihoods())
        return RidgeLikelihood(likelihoods, self.problem.design.layout.weights), tops

    @cached_property
    def ridge(self) -> RidgeLikelihood:
        whole = self._scaled[0]
        return whole if whole.people.all() else whole.without(0 * whole.people)

    def solve(
        self, ridge: RidgeLikelihood, penalty: float, start: Floats | None, gap: float | None = None
    ) -> tuple[Floats, float]:
        if self.restrictions is not None:
            return ridge.restricted(penalty, self.restrictions, start, gap or _CONSTRAINED_GAP / 10)
        weights = ridge.solve(penalty, start, gap or TOLERANCE / 10)
        return weights, ridge.gap(weights, penalty)

    def held_out_scores(self, folds: Folds) -> tuple[Floats, dict[str, Floats]]:
        """A path of penalties, and the held-out log-likelihood of people's choices along it."""
        layout, (whole, tops), n_folds = self.problem.design.layout, self._scaled, folds.count
        portions, held = folds.portions(layout), np.zeros((n_folds, layout.n_people))
        held[portions.folds, portions.people] = portions.frequencies
        held *= layout.sampling_weights
        steps = _STEPS if self.restrictions is None else _CONSTRAINED_STEPS
        largest, least = whole.uniform_penalty, _LEAST_PENALTY * len(self.problem.points)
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
        curve = {"log_likelihood": totals / cases, "log_likelihood_se": errors / cases}
        return penalties[: len(totals)], curve

    def solution(self, tuning: Tuning | None, bound: float | None, updates: bool) -> Solution:
        """The weights at a tuned penalty; or else at the one whose sum of squares is ``bound``."""

        def best(moved: GridProblem, start: Floats | None) -> Floats:
            there = replace(self, problem=moved)
            return there.solve(there.ridge, (tuning or there.bounded(bound)).penalty, start)[0]

        def cost(weights: Floats) -> float:
            return tuning.penalty * float(weights @ weights) if tuning else 0.0

        fixed, warnings = profile_fixed(self.problem, best, cost) if updates else (None, ())
        there = self if fixed is None else replace(self, problem=self.problem.with_fixed(fixed))
        used = tuning or there.bounded(bound)
        weights, gap = self.solve(there.ridge, used.penalty, None)
        if bound is not None and weights @ weights > bound * (1 + 1e-4):
            raise SpecificationError(
                f"The constraints are infeasible with bound={bound:g}: weights that meet them have "
                f"a sum of squares of at least {weights @ weights:.4g}. Raise it."
            )
        if self.restrictions is None:
            return replace(newton_solution(weights, gap, fixed, warnings, TOLERANCE), tuning=used)
        found = newton_solution(weights, gap, fixed, warnings, _CONSTRAINED_GAP)
        diagnostics = replace(found.diagnostics, solver="Newton's method through cvxpy")
        return replace(found, tuning=used, diagnostics=diagnostics)

    def bounded(self, bound: float | None) -> Tuning:
        """The penalty at which the sum of the squared weights is at most ``bound``."""

        def solve(penalty: float, start: Floats | None) -> Floats:
            return self.solve(self.ridge, penalty, start)[0]

        assert bound is not None
        penalty = matching_penalty(solve, bound, np.log(self.ridge.uniform_penalty) + 12.0)
        return Tuning(penalty=penalty, criterion="bound", loss="likelihood")


CRITERIA = ("one_se", "mse", "log_likelihood", "inside_log_likelihood", "accuracy")
type Loss = SumOfSquares | PenalisedLikelihood


def cross_validate(loss: Loss, n_folds: int, seed: int) -> "xr.Dataset":
    """Every criterion's held-out score along the path of penalties."""
    import xarray as xr

    folds = Folds.for_clusters(loss.problem.workspace.source.clusters, n_folds, seed)
    penalties, scores = loss.held_out_scores(folds)
    columns = {name: ("penalty", values) for name, values in scores.items()}
    return xr.Dataset(columns, coords={"penalty": penalties}, attrs={"folds": n_folds})


def choose_penalty(curve: "xr.Dataset", criterion: str) -> float:
    """The penalty that a criterion picks; among ties, the largest."""
    if "mse" in curve:
        loss = curve["mse"].values if criterion in ("one_se", "mse") else -curve[criterion].values
        allowance = curve["mse_se"].values[loss.argmin()] if criterion == "one_se" else 1e-13
    else:
        loss = -curve["log_likelihood"].values
        allowance = curve["log_likelihood_se"].values if criterion == "one_se" else 0.0
    return float(curve["penalty"].values[np.argmax(loss <= loss.min() + allowance)])


class _Default(str):
    """A rule that the caller did not choose, and so may give way to the loss's own."""


@dataclass(frozen=True, kw_only=True)
class ElasticNet(LeastSquares):
    """Least squares on the simplex with a ridge penalty (Heiss, Hetzenecker and Osterhaus, 2019).

    The penalty spreads weight over neighbouring points.

    Parameters
    ----------
    loss
        ``"squares"`` is the paper's, which treats a person's cases as those of strangers.
        ``"likelihood"`` puts the same penalty on the log-likelihood of each person's choices
        together, which suits a panel. Its penalty is a number on the scale of the log-likelihood,
        ``"log_likelihood"`` (its default), or ``"one_se"`` for the largest within a standard error
        of that.
    penalty
        A number, on the scale of the plain sum of squares, or a rule. ``"mse"``,
        ``"log_likelihood"``, ``"inside_log_likelihood"`` and ``"accuracy"`` take the best held-out
        score; ``"one_se"`` takes the largest penalty within a standard error of the best ``mse``;
        ``"max"`` takes the largest on the path, with no cross-validation.
    bound
        In place of a penalty, the greatest sum of squared weights: from 1 / n_points to 1.
    folds, seed
        The number of folds, and the seed that assigns clusters to them.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.ElasticNet(grid=20).fit(model, rc.datasets.mode_canada())
    >>> fit.tuning.criterion, round(float(fit.distribution.mean()["time"]), 3)
    ('one_se', -0.026)
    """

    loss: Literal["squares", "likelihood"] = "squares"
    penalty: float | str = _Default("one_se")
    bound: float | None = None
    folds: int = 10
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("folds", self.folds, 2)
        object.__setattr__(self, "seed", read_seed(self.seed))
        require_one_of("loss", self.loss, ("squares", "likelihood"))
        rules = [*CRITERIA, "max"] if self.loss == "squares" else list(_LIKELIHOOD_RULES)
        if isinstance(self.penalty, str):
            if self.penalty not in rules:
                of_loss = "" if self.loss == "squares" else " for the likelihood"
                raise SpecificationError(
                    f"penalty={self.penalty!r} is not a rule{of_loss}. "
                    f"{suggest(self.penalty, rules)}"
                )
        elif not (isinstance(self.penalty, Real) and 0 <= float(self.penalty) < math.inf):
            raise SpecificationError(
                f"penalty must be a finite number, 0 or more, or one of {rules}, not "
                f"{self.penalty!r}."
            )
        if self.bound is not None:
            if self.penalty != "one_se":
                raise SpecificationError("penalty and bound set the same thing. Pass only one.")
            if not (isinstance(self.bound, Real) and 0 < float(self.bound) <= 1):
                raise SpecificationError(
                    f"bound is a sum of squared weights, from 1/n_points to 1, not {self.bound!r}."
                )
        elif self.loss == "likelihood" and isinstance(self.penalty, _Default):
            object.__setattr__(self, "penalty", "log_likelihood")

    @property
    def is_least_squares(self) -> bool:
        """:meta private:"""
        return self.loss == "squares"

    def check_size(self, workspace: Workspace) -> None:
        super().check_size(workspace)
        if self.loss == "likelihood" and workspace.is_partitioned:
            raise SpecificationError(
                'loss="likelihood" needs the data in memory. Fit it on data.sample or on a pandas '
                'table, or use loss="squares".'
            )
        if self.bound is None and self.penalty in CRITERIA:
            # This refuses more folds than there are clusters.
            Folds.for_clusters(workspace.source.clusters, self.folds, read_seed(self.seed))
            # Each fold's weights are held twice, at each of the path's 101 penalties.
            require_memory(
                2 * 101 * int(self.folds) * self.least_points,
                f"Cross-validating {self.least_points:,} points in {self.folds:,} folds",
                'Use fewer points or folds, or penalty="max", which needs no cross-validation.',
            )

    def solve(self, problem: GridProblem) -> Solution:
        n_points = len(problem.points)
        if self.bound is not None and self.bound * n_points < 1 - 1e-12:
            raise SpecificationError(
                f"bound={self.bound:g} cannot be met: even weights on {n_points:,} points have a "
                f"sum of squares of {1 / n_points:.6g}. Give a bound between that and 1."
            )
        kind = SumOfSquares if self.is_least_squares else PenalisedLikelihood
        loss = kind(problem, self._restrictions(problem))
        tuning = self._tune(loss) if self.bound is None else None
        bound = None if self.bound is None else float(self.bound)
        return self._warned_of_traits(problem, loss.solution(tuning, bound, self._updates(problem)))

    def _tune(self, loss: Loss) -> Tuning:
        problem, rule = loss.problem, self.penalty
        if not isinstance(rule, str):
            return Tuning(penalty=float(rule), criterion="given", loss=self.loss)
        if rule == "max":
            return Tuning(penalty=float(problem.penalties[0]), criterion="max")
        key = (problem, self.loss, self.folds, self.seed, *map(id, self._constraints))
        validate = partial(cross_validate, loss, self.folds, read_seed(self.seed))
        curve = problem.workspace.once(key, validate)
        penalty = choose_penalty(curve, rule)
        return Tuning(penalty=penalty, criterion=str(rule), curve=curve, loss=self.loss)
