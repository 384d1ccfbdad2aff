"""The compiled evaluator of the nested logit, and of either logit in willingness-to-pay space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit import nested
from rcgrid.numerics.logit.mixing import Mixing, Scores, Slopes
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator, columns_first, fixed_slopes
from rcgrid.spec.share_design import ShareDesign

# The probabilities have no limit at a dissimilarity of 0, so one nearer than this counts as this.
_LEAST_DISSIMILARITY = 1e-4

# From a design to each row's nest or -1, and the place of each nest's parameter among the fixed.
type Nesting = Callable[[Design], tuple[Ints, Ints]]


def money_and_scales(design: Design, fixed: Floats) -> tuple[Floats, Floats]:
    """(n_rows,) What the fixed coefficients are worth less the price, and (n_people,) the scales.

    A random scale is still to be added. In preference space money is utility, and the scale is 1.
    """
    special, n_random = design.special, len(design.random)
    if special.scale is None:
        return design.x_fixed @ fixed, np.ones(design.layout.n_people)
    every = np.append(np.zeros(n_random), fixed)
    scales = np.full(design.layout.n_people, every[special.scale])
    for at, trait in special.scale_shifts:
        scales += every[at] * design.traits[:, trait]
    every[special.of_scale], every[special.scale] = 0.0, -1.0
    money = design.x_fixed @ every[n_random:]
    if special.scale < n_random:
        money -= design.x_random[:, special.scale]
    return money, scales


@dataclass(frozen=True)
class Scaled(Evaluator):
    """Exact derivatives by every coefficient, the scale and the dissimilarities included."""

    nesting: Nesting

    is_compiled: ClassVar[bool] = True

    def nests(self, design: Design) -> tuple[Ints, Ints]:
        return self.nesting(design)

    def _choices(self, design: Design, fixed: Floats) -> nested.Choices:
        layout, at = design.layout, design.special.scale
        (nests, places), (shared, scales) = self.nests(design), money_and_scales(design, fixed)
        values = np.asarray(fixed, dtype=np.float64)[places]
        return nested.Choices(
            x=design.x_random,
            shared=shared,
            offset=np.zeros(layout.n_rows) if design.offset is None else np.array(design.offset),
            scales=scales,
            scale_at=at if at is not None and at < len(design.random) else -1,
            nests=nests,
            dissimilarities=np.copysign(np.maximum(np.abs(values), _LEAST_DISSIMILARITY), values),
            case_starts=layout.case_starts,
            person_starts=layout.person_starts,
            chosen=layout.chosen,
            outside_good=bool(layout.outside_good),
        )

    def _evaluate(
        self, design: Design, points: Floats, fixed: Floats, wanted: int, height: int
    ) -> Floats:
        out = np.zeros((height, points.shape[-2]))
        nested.evaluate(self._choices(design, fixed), columns_first(points), wanted, out)
        return out

    def matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self._evaluate(design, points, fixed, nested.PROBABILITIES, design.layout.n_rows)

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self._evaluate(design, points, fixed, nested.LOG_SUMS, design.layout.n_cases)

    def _log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self._evaluate(design, points, fixed, nested.LOG_LIKELIHOODS, design.layout.n_people)

    def log_chances(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        layout = design.layout
        height = layout.n_rows + layout.n_cases * layout.outside_good
        every = layout.n_rows + layout.n_cases
        return self._evaluate(design, points, fixed, nested.LOG_PROBABILITIES, every)[:height]

    def weighted_slopes(
        self, design: Design, points: Floats, fixed: Floats, log_weights: Floats
    ) -> Slopes:
        arrays = (np.require(each, np.float64, ["C", "W"]) for each in (points, log_weights))
        values, shares, by_points, by_shared, by_scales, by_nests = nested.weighted_slopes(
            self._choices(design, fixed), *arrays
        )
        special, n_random = design.special, len(design.random)
        by_fixed = fixed_slopes(design, by_shared)
        if special.scale is not None and special.scale >= n_random:
            by_fixed[:, special.scale - n_random] = by_scales
        for at, trait in special.scale_shifts:
            by_fixed[:, at - n_random] = by_scales * design.traits[:, trait]
        for place, by_nest in zip(self.nests(design)[1], by_nests.T, strict=True):
            by_fixed[:, place] += by_nest
        return Slopes(values, shares, by_points, by_fixed)

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, people: Ints, scales: Floats
    ) -> Scores:
        if isinstance(design, ShareDesign) and mixing.is_shared:
            # Differences read a market once, and not once a product.
            return super()._scores(design, mixing, fixed, people, scales)
        return self._exact_scores(design, mixing, fixed, people)
