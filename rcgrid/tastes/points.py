"""The base class of tastes, and tastes that are weights on points."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.transforms import NORMAL, Transforms
from rcgrid.tastes import statistics
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.moments import Moments
from rcgrid.tastes.nodes import State
from rcgrid.tastes.statistics import Statistic, weight_below


@dataclass(frozen=True, kw_only=True, eq=False)
class Tastes(ABC):
    """The random coefficients' distribution and the fixed ones, at the estimate and in draws.

    Every form can be laid out as weighted points, which serve for statistics and figures.
    Quantities for particular people come from its ``states``.
    """

    names: tuple[str, ...]
    points: Floats  # (n_points, n_random)
    weights: Floats  # (n_points,)
    fixed: Floats = field(default_factory=lambda: np.zeros(0))  # (n_fixed,)
    draws: Draws = field(default_factory=Draws)
    # If so the points are nodes of integration, whose number and weights say nothing of the data.
    is_parametric: bool = False

    @abstractmethod
    def population(self, draws: bool) -> Iterator[State]:
        """All the points with their weights: at the estimate, or in every draw in order."""

    @abstractmethod
    def gathered(self, replicates: Sequence[Self]) -> Self:
        """These tastes, with the replicates' estimates as bootstrap draws."""

    def states(self, draws: bool) -> Iterator[State]:
        """What answers are computed from: the estimate, or every draw in order."""
        return self.population(draws)

    @property
    def unshifted(self) -> "Tastes":
        """The tastes of someone with average traits, which are what an estimator works on."""
        return self

    @property
    def moves_points(self) -> bool:
        """Whether draws have points of their own."""
        return self.draws.points is not None or self.draws.mixtures is not None

    @property
    def transforms(self) -> Transforms:
        """From the latent variables, which traits shift, to the coefficients."""
        return Transforms([NORMAL] * len(self.names))

    @property
    def is_logged(self) -> Bools:
        return self.transforms.is_logged

    @property
    def mean_slopes(self) -> Floats:
        """(n_random,) How far a unit's shift of its latent variable moves a coefficient's mean."""
        transforms = self.unshifted.transforms
        slopes = transforms.chain(np.ones_like(self.points.T), self.points.T) @ self.weights
        # No nodes reach a lognormal's tail, whose slope is the coefficient itself.
        exact = [1.0, self.means(False)[0]]
        return np.select([transforms.is_linear, transforms.is_logged], exact, slopes)

    def among(self, traits: Floats, weights: Floats) -> "Tastes":
        """Those of people with these (n_people, n_traits) centred traits and sampling weights."""
        return self

    def placed(self, traits: Floats) -> "Tastes":
        """Those of the same people, with each of these (n_traits,) traits that is not NaN."""
        return self

    def with_draws(self, draws: Draws) -> Self:
        return replace(self, draws=draws)

    def fixed_values(self, draws: bool) -> Floats:
        """(n_draws, n_fixed), or (1, n_fixed) at the estimate."""
        if draws and self.draws.fixed is not None:
            return self.draws.fixed.copy()
        return np.tile(self.fixed, (self.draws.size if draws else 1, 1))

    def position(self, name: str) -> int:
        if name not in self.names:
            raise SpecificationError(
                f"{name!r} is not a random coefficient. {suggest(name, self.names)}"
            )
        return self.names.index(name)

    def evaluate(self, statistic: Statistic, draws: bool) -> Floats:
        """(n_draws, ...) The statistic in every draw, or (1, ...) at the estimate."""
        # Without the fixed coefficients, draws that differ only in their weights go in one step.
        states = self.with_draws(replace(self.draws, fixed=None)).population(draws)
        return np.concatenate([statistic(each.points, each.weights) for each in states])

    def marginal_cdf(self, position: int, limits: Floats, draws: bool) -> Floats:
        """(n_draws, n_limits) One coefficient's CDF."""
        return self.evaluate(lambda p, w: weight_below(p[:, [position]], w, limits[:, None]), draws)

    def exact_moments(self, draws: bool) -> Moments | None:
        """The moments in closed form, where the points would get them wrong."""
        return None

    def means(self, draws: bool) -> Floats:
        exact = self.exact_moments(draws)
        return exact.means if exact else self.evaluate(statistics.means, draws)

    def deviations(self, draws: bool) -> Floats:
        exact = self.exact_moments(draws)
        return exact.deviations if exact else self.evaluate(statistics.standard_deviations, draws)

    def covariances(self, draws: bool) -> Floats:
        exact = self.exact_moments(draws)
        return exact.covariances if exact else self.evaluate(statistics.covariances, draws)

    def _resampled(self, replicates: Sequence["Tastes"], **parts: Any) -> Self:
        fixed = _if_moved([each.fixed for each in replicates], self.fixed)
        shape = (1, len(replicates))
        return self.with_draws(Draws(kind="bootstrap", shape=shape, fixed=fixed, **parts))


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedPoints(Tastes):
    """Tastes that lie on the points, so that every integral is an exact sum."""

    def population(self, draws: bool) -> Iterator[State]:
        each = self.draws if draws else Draws()
        weights = each.weights
        if weights is None:
            weights = np.broadcast_to(self.weights, (each.size, len(self.weights)))
        if each.points is None and each.fixed is None:
            yield State(self.points, weights, self.fixed)
            return
        for draw, fixed in enumerate(self.fixed_values(True)):
            points = self.points if each.points is None else each.points[draw]
            yield State(points, weights[draw : draw + 1], fixed)

    def gathered(self, replicates: Sequence[Self]) -> Self:
        # A replicate with fewer points than another repeats its last one, with no weight.
        spare = [max(len(e.weights) for e in replicates) - len(e.weights) for e in replicates]
        pairs = list(zip(replicates, spare, strict=True))
        points = [np.pad(each.points, [(0, n), (0, 0)], "edge") for each, n in pairs]
        weights = [np.pad(each.weights, (0, n)) for each, n in pairs]
        return self._resampled(
            replicates,
            points=_if_moved(points, self.points),
            weights=_if_moved(weights, self.weights),
        )


def _if_moved(parts: Sequence[Floats], estimate: Floats) -> Floats | None:
    """The parts as draws; None if they never move, which leaves them to the estimate."""
    return None if all(np.array_equal(each, estimate) for each in parts) else np.array(parts)
