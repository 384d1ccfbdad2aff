"""The likelihood of weights on a grid and of the fixed coefficients, and the quantity profiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.logit.mixing import Mixing, log_mixture
from rcgrid.numerics.optimise.bfgs import climb
from rcgrid.numerics.simplex.likelihood import Blocks, MeanPenalty, maximise_weights

type Function = Callable[[pd.DataFrame], Any]

# The step of a central difference, in utility: short beside any standard error, and above rounding.
_DIFFERENCE = 1e-6
# The moves, in standard errors, that show whether a function reads a fixed coefficient at all.
_PROBES = (-4.0, -1.0, 1.0, 4.0)
# What may be left to gain in the weights, and in the fixed coefficients, in log-likelihood. An end
# lies about 1.4 below the maximum, so these move it by under a thousandth of the interval's width.
_WEIGHTS_GAIN, _FIXED_GAIN = 1e-4, 5e-4
# Of the search for the fixed coefficients. It only ends one that has stalled.
_MOST_STEPS = 100
# Relative to its diagonal, this keeps the curvature invertible where neighbouring points are alike.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function on (n_points, n_random) points. ``names`` are the random and then the fixed."""

    function: Function
    names: tuple[str, ...]
    points: Floats

    def at(self, fixed: Floats) -> Floats:
        """(n_points,) Its values, which need not be finite."""
        n_points = len(self.points)
        columns = np.hstack([self.points, np.tile(fixed, (n_points, 1))])
        try:
            with np.errstate(all="ignore"):
                given = self.function(pd.DataFrame(columns, columns=list(self.names)))
        except (KeyError, AttributeError) as error:
            raise SpecificationError(
                f"The function failed ({type(error).__name__}: {error}). It is given a DataFrame "
                f"with a row for each point, and the columns {list(self.names)}."
            ) from error
        try:
            values = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape not in ((n_points,), (n_points, 1)):
            raise SpecificationError(
                f"The function must return a number, or true or false, for each of the "
                f"{n_points:,} rows that it is given, as lambda b: b[{self.names[0]!r}] > 0 does. "
                "The mean over people is taken afterwards."
            )
        return values.ravel()

    def require_finite(self, fixed: Floats) -> None:
        faulty = np.flatnonzero(~np.isfinite(self.at(fixed)))
        if len(faulty):
            pairs = zip(self.names, self.points[faulty[0]], strict=False)
            where = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            raise SpecificationError(
                f"The function is NaN or infinite at {len(faulty):,} of the points, such as "
                f"{where}, so it has no mean. Pass a grid on which it is defined, or ask for a "
                "share, such as that above some value."
            )

    def slopes(self, fixed: Floats, scales: Floats, read: Bools) -> Floats:
        """(n_fixed, n_points) Derivatives by the scaled fixed coefficients that are ``read``."""
        slopes = np.zeros((len(fixed), len(self.points)))
        for k in np.flatnonzero(read):
            step = _DIFFERENCE / scales[k] * (np.arange(len(fixed)) == k)
            slopes[k] = (self.at(fixed + step) - self.at(fixed - step)) / (2 * _DIFFERENCE)
        return slopes

    def reads(self, fixed: Floats, errors: Floats) -> Bools:
        """(n_fixed,) Which fixed coefficients move it, within a few of their standard errors."""
        values = self.at(fixed)
        return np.array(
            [
                move.any()
                and any((self.at(fixed + size * move) != values).any() for size in _PROBES)
                for move in np.diag(errors)
            ],
            dtype=bool,
        )


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """Weights and fixed coefficients, with their log-likelihood in all and by person."""

    weights: Floats  # (n_points,)
    fixed: Floats  # (n_fixed,)
    value: float
    by_person: Floats  # (n_people,), without sampling weights
    scores: Floats  # (n_people, n_free), by the scaled free coefficients, likewise


@dataclass(frozen=True, eq=False)
class MeanTarget:
    """A cost of ``stiffness / 2`` times the squared distance of a quantity's mean from a value.

    ``read`` (n_fixed,) marks the fixed coefficients in which the quantity has a slope.
    """

    quantity: Quantity
    read: Bools
    value: float
    stiffness: float

    def penalty_at(self, fixed: Floats) -> MeanPenalty:
        return MeanPenalty(self.quantity.at(fixed), self.value, self.stiffness)


class Surface:
    """A grid problem in which the fixed coefficients marked in ``free`` may move.

    Attributes
    ----------
    highest
        The likeliest position met so far.
    """

    def __init__(self, problem: GridProblem, free: Bools) -> None:
        self.problem, self.free = problem, free
        self.design = problem.design
        self.scales = self.design.scales[len(self.design.random) :]
        self.highest: ProfilePoint | None = None

        @lru_cache(maxsize=1)
        def blocks(fixed: bytes) -> Blocks:
            return problem.with_fixed(np.frombuffer(fixed).copy()).likelihood_blocks(self.design)

        self._blocks = blocks

    def maximum(
        self, fixed: Floats, weights: Floats | None, target: MeanTarget | None = None
    ) -> ProfilePoint:
        """The maximum of the log-likelihood, less any penalty, from this start."""
        best, penalised, gradient = self._best_weights(fixed, weights, target)
        if not self.free.any():
            return best
        scales = self.scales[self.free]
        start, first = fixed[self.free] * scales, (penalised, gradient)

        def objective(scaled: Floats) -> tuple[float, Floats]:
            nonlocal best, penalised
            if scaled is start:
                return first
            moved = fixed.copy()
            moved[self.free] = scaled / scales
            if target is not None and not np.isfinite(target.quantity.at(moved)).all():
                return -np.inf, first[1]
            position, value, slope = self._best_weights(moved, best.weights, target)
            if value > penalised:
                best, penalised = position, value
            return value, slope

        covariance = self.covariance(best, target)
        climb(objective, start, _MOST_STEPS, covariance=covariance, settled=2 * _FIXED_GAIN)
        return best

    def covariance(self, at: ProfilePoint, target: MeanTarget | None = None) -> Floats:
        """(n_free, n_free) Of the scaled free coefficients, roughly: unused points stay unused."""
        used, n_free = np.flatnonzero(at.weights), int(self.free.sum())
        ratios = np.exp(self._log_likelihoods(at.weights, at.fixed) - at.by_person[:, None])
        scores = np.hstack([at.scores, ratios - 1.0])
        curvature = (self.design.layout.weights * scores.T) @ scores
        if target is not None:
            values = target.quantity.at(at.fixed)
            slope = np.append(
                self.slopes(at, target.quantity, target.read), values[used] - values @ at.weights
            )
            curvature += target.stiffness * np.outer(slope, slope)
        # The added 1 keeps a step within about a unit of utility where the surface is flat.
        curvature += np.diag(1.0 + _RIDGE * curvature.diagonal())
        return np.asarray(np.linalg.inv(curvature)[:n_free, :n_free])

    def slopes(self, at: ProfilePoint, quantity: Quantity, read: Bools) -> Floats:
        """(n_free,) Of the quantity's mean, by the scaled free coefficients."""
        return np.asarray(quantity.slopes(at.fixed, self.scales, read)[self.free] @ at.weights)

    def _best_weights(
        self, fixed: Floats, start: Floats | None, target: MeanTarget | None
    ) -> tuple[ProfilePoint, float, Floats]:
        """The best point at these coefficients, its penalised value, and the (1, n_free) gradient.

        By the envelope theorem the weights can be held still in the gradient.
        """
        people = self.design.layout.weights
        penalty = None if target is None else target.penalty_at(fixed)
        blocks, gap = self._blocks(fixed.tobytes()), _WEIGHTS_GAIN / people.sum()
        n_points = len(self.problem.points)
        weights = maximise_weights(blocks, n_points, start, mean_penalty=penalty, gap=gap).weights
        at = self._position(weights, fixed)
        if self.highest is None or at.value > self.highest.value:
            self.highest = at
        penalised, gradient = at.value, people @ at.scores
        if target is not None and penalty is not None:
            miss = float(target.value - penalty.values @ weights)
            penalised -= target.stiffness * miss**2 / 2
            gradient += target.stiffness * miss * self.slopes(at, target.quantity, target.read)
        return at, penalised, gradient[None]

    def _position(self, weights: Floats, fixed: Floats) -> ProfilePoint:
        if self.free.any():
            mixing = Mixing.on_points(self.problem.points, weights)
            found = self.problem.workspace.kernel.evaluator.scores(self.design, mixing, fixed)
            by_person, scores = found.values, (found.fixed / self.scales)[:, self.free]
        else:
            by_person = log_mixture(self._log_likelihoods(weights, fixed), weights[weights > 0])
            scores = np.zeros((len(by_person), 0))
        value = float(self.design.layout.weights @ by_person)
        return ProfilePoint(weights, fixed, value, by_person, scores)

    def _log_likelihoods(self, weights: Floats, fixed: Floats) -> Floats:
        """(n_people, n_used) At the points that have weight."""
        return GridProblem(
            self.problem.workspace, self.problem.points[weights > 0], fixed
        ).log_likelihoods()
