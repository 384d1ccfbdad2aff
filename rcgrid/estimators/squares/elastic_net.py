"""The estimator of Heiss, Hetzenecker and Osterhaus (2019)."""

import math
from dataclasses import dataclass
from numbers import Real

from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.squares.least_squares import LeastSquares
from rcgrid.estimators.squares.tuning import CRITERIA, choose_penalty, cross_validate
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.memory import require_memory
from rcgrid.results.diagnostics import Tuning
from rcgrid.spec.grid import whole_number


@dataclass(frozen=True, kw_only=True)
class ElasticNet(LeastSquares):
    """Least squares on the simplex with a ridge penalty (Heiss, Hetzenecker and Osterhaus, 2019).

    The penalty spreads weight over neighbouring points. It also takes the arguments of every
    grid estimator (``grid``, ``fixed``, ``first_step``, ``limits``) and ``constraints``.

    Parameters
    ----------
    penalty
        A number, on the scale of the plain sum of squares, or a rule. ``"mse"``,
        ``"log_likelihood"``, ``"inside_log_likelihood"`` and ``"accuracy"`` take the best held-out
        score; ``"one_se"`` takes the largest penalty within a standard error of the best ``mse``;
        ``"max"`` takes the largest on the path, with no cross-validation.
    bound
        In place of a penalty, the greatest sum of squared weights: from 1 / n_points to 1.
    folds, seed
        The number of folds, and the seed that assigns clusters to them.
    """

    penalty: float | str = "one_se"
    bound: float | None = None
    folds: int = 10
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("folds", self.folds, 2)
        object.__setattr__(self, "seed", read_seed(self.seed))
        rules = [*CRITERIA, "max"]
        if isinstance(self.penalty, str):
            if self.penalty not in rules:
                raise SpecificationError(
                    f"penalty={self.penalty!r} is not a rule. {suggest(self.penalty, rules)}"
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

    def check_size(self, workspace: Workspace) -> None:
        super().check_size(workspace)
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
        if self.bound is None:
            tuning = self._tune(problem)
            return self._least_squares(problem, tuning.penalty, None, tuning)
        n_points = len(problem.points)
        if self.bound * n_points < 1 - 1e-12:
            raise SpecificationError(
                f"bound={self.bound:g} cannot be met: even weights on {n_points:,} points have a "
                f"sum of squares of {1 / n_points:.6g}. Give a bound between that and 1."
            )
        return self._least_squares(problem, 0.0, float(self.bound), None)

    def _tune(self, problem: GridProblem) -> Tuning:
        if not isinstance(self.penalty, str):
            return Tuning(penalty=float(self.penalty), criterion="given")
        if self.penalty == "max":
            return Tuning(penalty=float(problem.penalties[0]), criterion="max")
        curve = problem.workspace.once(
            (problem, self.folds, self.seed, *map(id, self._constraints)),
            lambda: cross_validate(
                problem, self.folds, read_seed(self.seed), self._restrictions(problem)
            ),
        )
        penalty = choose_penalty(curve, self.penalty)
        return Tuning(penalty=penalty, criterion=self.penalty, curve=curve)
