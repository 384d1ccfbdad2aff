"""Both ends for any quantity on one grid, from one maximum of the likelihood."""

from dataclasses import dataclass, replace
from operator import itemgetter
from statistics import NormalDist

import numpy as np

from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.evaluation.profile.ends import End, EndSearch
from rcgrid.evaluation.profile.quantity import Function, Quantity
from rcgrid.evaluation.profile.surface import Position, Surface
from rcgrid.numerics.arrays import Bools, Floats

# A search that passes the peak by this much log-likelihood shows that it was a local one, and the
# work starts again from the higher place, at most so many times.
_HIGHER, _RESTARTS = 0.02, 3
# Where a fixed coefficient is tried if the function jumps with it, as shares of the way from its
# estimate to each end of its own interval. At the ends nothing else has room to move.
_TRIED = (0.3, 0.55, 0.8)


@dataclass(frozen=True, eq=False)
class Bounds:
    """A quantity's mean at the maximum of the likelihood, and its interval."""

    estimate: float
    lower: End
    upper: End


class Profile:
    """The profile likelihood of a problem, whose fixed coefficients are known or only a start."""

    def __init__(
        self, problem: GridProblem, prob: float, *, is_known: bool, weights: Floats | None = None
    ) -> None:
        self.problem, self.prob, self.is_known = problem, prob, is_known
        self._drop = NormalDist().inv_cdf((1 + prob) / 2) ** 2 / 2
        self._surface = Surface(problem, np.full(len(problem.fixed), not is_known))
        self.peak = self._surface.summit(problem.fixed, weights)

    def quantity(self, function: Function) -> Quantity:
        design = self.problem.design
        return Quantity(function, (*design.random, *design.fixed), self.problem.points)

    def bounds(self, function: Function) -> Bounds:
        quantity = self.quantity(function)
        for _ in range(_RESTARTS):
            quantity.require_finite(self.peak.fixed)
            found, highest = self._bounds(quantity), self._surface.highest
            if highest is None or highest.value <= self.peak.value + _HIGHER:
                break
            self.peak = self._surface.summit(highest.fixed, highest.weights)
        return found

    def _bounds(self, quantity: Quantity) -> Bounds:
        peak, surface = self.peak, self._surface
        errors = np.zeros(len(peak.fixed))
        errors[surface.free] = np.sqrt(surface.covariance(peak).diagonal())
        read = quantity.reads(peak.fixed, errors / surface.scales)
        jumps = read & ~quantity.slopes(peak.fixed, surface.scales, read).any(axis=1)
        starts = [peak]
        if jumps.any():
            # No slope leads to the best value of such a coefficient, so several are tried.
            surface = Surface(self.problem, surface.free & ~jumps)
            starts = [surface.summit(at.fixed, at.weights) for at in (peak, *self._tried(jumps))]
        searches = [
            EndSearch(surface, quantity, read & ~jumps, peak, start, self._drop) for start in starts
        ]

        def furthest(sign: int) -> End:
            ends = [search.find(sign) for search in searches]
            return ends[int(np.nanargmax([sign * end.value for end in ends]))]

        return Bounds(float(quantity.at(peak.fixed) @ peak.weights), furthest(-1), furthest(1))

    def _tried(self, jumps: Bools) -> list[Position]:
        """Starts along the way to both ends of each marked coefficient's own interval."""
        peak, starts = self.peak, []
        for k in np.flatnonzero(jumps):
            name = self.problem.design.fixed[k]
            own = self._bounds(self.quantity(itemgetter(name)))
            for end in (own.lower, own.upper):
                way = end.position.fixed - peak.fixed
                starts += [replace(peak, fixed=peak.fixed + share * way) for share in _TRIED]
        return starts
