"""The ends of an interval: the extreme means that a likelihood-ratio test does not reject.

The mean is pulled towards a target by a quadratic cost. Each solution is a point of the profile
likelihood, and the pull there is the profile's slope, so Newton's method can move the target.
A linear reward would do for known fixed coefficients, but it skips what is not concave.
"""

from dataclasses import dataclass, replace
from operator import itemgetter
from statistics import NormalDist

import numpy as np

from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.evaluation.profile.likelihood import (
    Function,
    MeanTarget,
    ProfilePoint,
    Quantity,
    Surface,
)
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.layout import Layout

# The pull's stiffness, and the first target's distance, in units of the least error that the mean
# could have: that of a sample in which everyone's tastes were seen.
_STIFFNESS, _FIRST_DISTANCE = 4.0, 6.0
# A target moves at most this many times further in a step, and there are at most so many steps.
_GROWTH, _MOST_STEPS = 5.0, 40
# A drop within this share of the allowed one is near enough for the profile's slope to do the rest.
_NEAR = 0.01
# Targets this close, as a share of their distance, have a jump of the profile between them.
_CLOSED = 1e-3
# A mean that has gone this many times beyond the function's size at the estimate has no bound.
_BOUNDLESS = 100.0
# Differences below this share of the function's size are rounding.
_ROUNDING = 1e-9
# Below this drop, people's log-likelihoods differ too little to show a design effect.
_LEAST_DROP = 1e-3
# The design effect is measured at the end, which it moves. This many rounds settle both.
_DESIGN_ROUNDS = 3
# A search that passes the optimum by this much log-likelihood shows that it was a local one. The
# work then starts again from the higher point, at most so many times.
_HIGHER, _RESTARTS = 0.02, 3
# Where a fixed coefficient is tried if the function jumps with it, as shares of the way from its
# estimate to each end of its own interval. At the ends nothing else has room to move.
_TRIED = (0.3, 0.55, 0.8)


@dataclass(frozen=True, eq=False)
class Endpoint:
    """A bound, and the position near it. One that ``is_settled`` passed the search's check."""

    value: float
    position: ProfilePoint
    is_settled: bool = True


@dataclass(frozen=True, eq=False)
class EndpointSearch:
    """The ends for one quantity, from ``start``, within a ``drop`` of the ``optimum``.

    ``start`` is the surface's own maximum. That is below the optimum if the surface holds still a
    coefficient that is free there.
    """

    surface: Surface
    quantity: Quantity
    read: Bools
    optimum: ProfilePoint
    start: ProfilePoint
    drop: float

    def find(self, sign: int) -> Endpoint:
        """The lower end for a sign of -1, and the upper for 1."""
        layout = self.surface.design.layout
        effect = design_effect(layout, np.ones(layout.n_people), by_cluster=False)
        end, distance = Endpoint(np.nan, self.start), None
        for _ in range(_DESIGN_ROUNDS):
            end, distance = self._search(sign, effect * self.drop, end.position, distance)
            if self.optimum.value - end.position.value < _LEAST_DROP:
                break
            differences = end.position.by_person - self.optimum.by_person
            before, effect = effect, design_effect(layout, differences, by_cluster=True)
            if abs(effect - before) <= _NEAR * before:
                break
        return end

    def _search(
        self, sign: int, allowed: float, at: ProfilePoint, distance: float | None
    ) -> tuple[Endpoint, float | None]:
        """The end at this drop, and its target's distance from the mean at the start."""
        values = self.quantity.at(self.start.fixed)
        centre, size = float(values @ self.start.weights), float(np.abs(values).max())
        inside, error = Endpoint(centre, self.start), self._least_error()
        if self.optimum.value - self.start.value >= allowed:
            return Endpoint(np.nan, self.start), None
        if error <= _ROUNDING * size:
            return inside, None
        # Unless the fixed coefficients move it, a mean lies between the function's extremes.
        limit = np.inf if self.read.any() else float((sign * (values - centre)).max())
        stiffness, distance = _STIFFNESS / error**2, distance or _FIRST_DISTANCE * error
        near, far = 0.0, np.inf
        for _ in range(_MOST_STEPS):
            target = MeanTarget(self.quantity, self.read, centre + sign * distance, stiffness)
            at = self.surface.maximum(at.fixed, at.weights, target)
            moved = sign * (float(self.quantity.at(at.fixed) @ at.weights) - centre)
            drop, slope = self.optimum.value - at.value, stiffness * (distance - moved)
            if abs(drop - allowed) <= _NEAR * allowed and slope > 0:
                moved = min(moved + (allowed - drop) / slope, limit)
                return Endpoint(centre + sign * moved, at), distance
            if drop > allowed:
                far = distance
            elif moved >= limit - _ROUNDING * size:
                return Endpoint(float(sign * (sign * values).max()), at), distance
            elif moved > _BOUNDLESS * max(size, error):
                return Endpoint(sign * np.inf, at), distance
            else:
                near = distance
                if moved > sign * (inside.value - centre):
                    inside = Endpoint(centre + sign * moved, at)
            if near >= (1 - _CLOSED) * far:
                return inside, near
            distance = _GROWTH * distance
            if drop > 0 and slope > 0:
                # The root of the drop is nearly linear in the mean.
                ratio = np.sqrt(allowed / drop)
                guess = moved + 2 * drop * (ratio - 1) / slope + slope * ratio / stiffness
                distance = min(distance, float(guess))
            if not near < distance < far:
                distance = (near + min(far, _GROWTH * near or far)) / 2
        return replace(inside, is_settled=False), near

    def _least_error(self) -> float:
        at, n_people = self.start, self.surface.design.layout.weights.sum()
        values = self.quantity.at(at.fixed)
        variance = at.weights @ (values - values @ at.weights) ** 2 / n_people
        # With nobody where the function differs, one person there is the scale.
        variance += (np.ptp(values) / n_people) ** 2
        if self.read.any():
            slopes = self.surface.slopes(at, self.quantity, self.read)
            variance += slopes @ self.surface.covariance(at) @ slopes
        return float(np.sqrt(variance))


def design_effect(layout: Layout, scores: Floats, *, by_cluster: bool) -> float:
    """How many times further the log-likelihood falls by chance than in a simple random sample.

    It is the variance of the weighted (n_people,) scores, summed within clusters or not, over the
    information in them: Rao and Scott's correction, which is exactly 1 with no weights or clusters.
    """
    weights, scores = layout.weights, np.where(layout.weights > 0, scores, 0.0)
    variance = (weights * layout.sampling_weights) @ scores**2
    if by_cluster and layout.is_clustered:
        sums = layout.cluster_sums(weights * (scores - np.average(scores, weights=weights)))[0]
        variance = sums @ sums * len(sums) / (len(sums) - 1)
    return float(variance / (weights @ scores**2))


@dataclass(frozen=True, eq=False)
class Bounds:
    """A quantity's mean at the maximum of the likelihood, and its interval."""

    estimate: float
    lower: Endpoint
    upper: Endpoint


class Profile:
    """The profile likelihood of a problem, whose fixed coefficients are known or only a start."""

    def __init__(
        self, problem: GridProblem, prob: float, *, is_known: bool, weights: Floats | None = None
    ) -> None:
        self.problem, self.prob, self.is_known = problem, prob, is_known
        self._drop = NormalDist().inv_cdf((1 + prob) / 2) ** 2 / 2
        self._surface = Surface(problem, np.full(len(problem.fixed), not is_known))
        self.optimum = self._surface.maximum(problem.fixed, weights)

    def quantity(self, function: Function) -> Quantity:
        design = self.problem.design
        return Quantity(function, (*design.random, *design.fixed), self.problem.points)

    def bounds(self, function: Function) -> Bounds:
        quantity = self.quantity(function)
        for _ in range(_RESTARTS):
            quantity.require_finite(self.optimum.fixed)
            found, highest = self._bounds(quantity), self._surface.highest
            if highest is None or highest.value <= self.optimum.value + _HIGHER:
                break
            self.optimum = self._surface.maximum(highest.fixed, highest.weights)
        return found

    def _bounds(self, quantity: Quantity) -> Bounds:
        optimum, surface = self.optimum, self._surface
        errors = np.zeros(len(optimum.fixed))
        errors[surface.free] = np.sqrt(surface.covariance(optimum).diagonal())
        read = quantity.reads(optimum.fixed, errors / surface.scales)
        jumps = read & ~quantity.slopes(optimum.fixed, surface.scales, read).any(axis=1)
        starts = [optimum]
        if jumps.any():
            # No slope leads to the best value of such a coefficient, so several are tried.
            surface = Surface(self.problem, surface.free & ~jumps)
            tried = (optimum, *self._tried(jumps))
            starts = [surface.maximum(at.fixed, at.weights) for at in tried]
        searches = [
            EndpointSearch(surface, quantity, read & ~jumps, optimum, start, self._drop)
            for start in starts
        ]

        def furthest(sign: int) -> Endpoint:
            ends = [search.find(sign) for search in searches]
            return ends[int(np.nanargmax([sign * end.value for end in ends]))]

        estimate = float(quantity.at(optimum.fixed) @ optimum.weights)
        return Bounds(estimate, furthest(-1), furthest(1))

    def _tried(self, jumps: Bools) -> list[ProfilePoint]:
        """Starts along the way to both ends of each marked coefficient's own interval."""
        optimum, starts = self.optimum, []
        for k in np.flatnonzero(jumps):
            name = self.problem.design.fixed[k]
            own = self._bounds(self.quantity(itemgetter(name)))
            for end in (own.lower, own.upper):
                way = end.position.fixed - optimum.fixed
                starts += [replace(optimum, fixed=optimum.fixed + share * way) for share in _TRIED]
        return starts
