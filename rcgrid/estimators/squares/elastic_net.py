"""The estimator of Heiss, Hetzenecker and Osterhaus (2019)."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from rcgrid._progress import track
from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.problem import DENSE_POINTS, GridProblem
from rcgrid.estimators.squares.least_squares import LeastSquares
from rcgrid.estimators.squares.on_likelihood import RULES, PenalisedLikelihood, likeliest
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.scoring import HELD_OUT_SUMS
from rcgrid.numerics.simplex.convex import Restrictions, solve_simplex
from rcgrid.numerics.simplex.quadratic import DenseQuadratic, Quadratic
from rcgrid.numerics.threads import map_threads
from rcgrid.results.diagnostics import Tuning
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number

if TYPE_CHECKING:
    import xarray as xr

CRITERIA = ("one_se", "mse", "log_likelihood", "inside_log_likelihood", "accuracy")
# Under constraints every solve goes through cvxpy, so only every eleventh penalty is tried, and 0.
_CONSTRAINED_STEPS = [*range(0, 100, 11), 100]
_LOSSES = ("squares", "likelihood")


def cross_validate(
    problem: GridProblem, n_folds: int, seed: int, restrictions: Restrictions | None
) -> "xr.Dataset":
    """Every criterion's held-out score along the path of penalties."""
    import xarray as xr

    source = problem.workspace.source
    folds = Folds.for_clusters(source.clusters, n_folds, seed)
    training = problem.training_quadratics(folds, dense=restrictions is not None)
    penalties = problem.penalties
    if restrictions is None:
        walks = map_threads(lambda fold: training(fold).path(penalties), range(n_folds))
    else:
        penalties = penalties[_CONSTRAINED_STEPS]
        walks = (_constrained_path(training(f), penalties, restrictions) for f in range(n_folds))
    is_slow = restrictions is not None or len(problem.points) > DENSE_POINTS
    paths = np.array(list(track(walks, "Cross-validating", n_folds, show=is_slow)))
    totals = source.total(partial(problem.kernel.held_out, folds=folds, paths=paths))

    sums = dict(zip(HELD_OUT_SUMS, totals.swapaxes(0, 1), strict=True))
    errors, cases = sums["squares"] / sums["rows"], sums["cases"].sum(axis=0)
    scores = {
        "mse": errors.mean(axis=0),
        "mse_se": errors.std(axis=0, ddof=1) / np.sqrt(n_folds),
        "log_likelihood": sums["log_likelihood"].sum(axis=0) / cases,
        "inside_log_likelihood": sums["inside_log_likelihood"].sum(axis=0) / cases,
        "accuracy": sums["correct"].sum(axis=0) / cases,
    }
    return xr.Dataset(
        {name: ("penalty", values) for name, values in scores.items()},
        coords={"penalty": penalties},
        attrs={"folds": n_folds},
    )


def _constrained_path(
    quadratic: Quadratic, penalties: Floats, restrictions: Restrictions
) -> Floats:
    assert isinstance(quadratic, DenseQuadratic)
    solved = [solve_simplex(quadratic, penalty=p, restrictions=restrictions) for p in penalties]
    return np.array(
        [
            quadratic.solve(penalty) if each is None else each.weights
            for each, penalty in zip(solved, penalties, strict=True)
        ]
    )


def choose_penalty(curve: "xr.Dataset", criterion: str) -> float:
    """The penalty that a criterion picks; among ties, the largest."""
    loss = curve["mse"].values if criterion in ("one_se", "mse") else -curve[criterion].values
    allowance = curve["mse_se"].values[loss.argmin()] if criterion == "one_se" else 1e-13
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
        if self.loss not in _LOSSES:
            raise SpecificationError(
                f"loss={self.loss!r} is not a loss. {suggest(self.loss, _LOSSES)}"
            )
        rules = [*CRITERIA, "max"] if self.loss == "squares" else list(RULES)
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
        if self.loss == "likelihood":
            return self._on_likelihood(problem)
        if self.bound is not None:
            return self._least_squares(problem, 0.0, float(self.bound), None)
        tuning = self._tune(problem)
        return self._least_squares(problem, tuning.penalty, None, tuning)

    def _on_likelihood(self, problem: GridProblem) -> Solution:
        penalised = PenalisedLikelihood(problem, self._restrictions(problem))
        if self.bound is not None:
            solution = penalised.at_bound(float(self.bound), self._updates(problem))
        else:
            curve = None
            if isinstance(self.penalty, str):
                validate = partial(penalised.cross_validate, self.folds, read_seed(self.seed))
                curve = problem.workspace.once(self._curve_key(problem), validate)
            tuning = Tuning(
                penalty=float(self.penalty) if curve is None else likeliest(curve, self.penalty),
                criterion="given" if curve is None else str(self.penalty),
                curve=curve,
                loss=self.loss,
            )
            solution = penalised.at_penalty(tuning, self._updates(problem))
        return replace(solution, warnings=(*solution.warnings, *self._trait_warnings(problem)))

    def _own_shortfall(
        self, problem: GridProblem, weights: Floats, value: float, first: Fit | None
    ) -> tuple[str, ...]:
        if self.loss == "likelihood":
            return ()
        return super()._own_shortfall(problem, weights, value, first)

    def _curve_key(self, problem: GridProblem) -> Hashable:
        return (problem, self.loss, self.folds, self.seed, *map(id, self._constraints))

    def _tune(self, problem: GridProblem) -> Tuning:
        if not isinstance(self.penalty, str):
            return Tuning(penalty=float(self.penalty), criterion="given")
        if self.penalty == "max":
            return Tuning(penalty=float(problem.penalties[0]), criterion="max")
        curve = problem.workspace.once(
            self._curve_key(problem),
            lambda: cross_validate(
                problem, self.folds, read_seed(self.seed), self._restrictions(problem)
            ),
        )
        penalty = choose_penalty(curve, self.penalty)
        return Tuning(penalty=penalty, criterion=str(self.penalty), curve=curve)
