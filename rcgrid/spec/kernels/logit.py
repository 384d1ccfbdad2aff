"""The logit kernel, and its compiled short cuts."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit import loops
from rcgrid.numerics.logit.mixing import Mixing, Scores, Slopes, posterior
from rcgrid.numerics.logit.modes import Modes, find_modes
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel, drop_short_cuts
from rcgrid.spec.kernels.evaluator import Evaluator, LogOdds, columns_first, fixed_slopes
from rcgrid.spec.share_design import ShareDesign

# Below these a mixed probability has lost digits. The outside good's is what the others leave of 1.
_LEAST_INSIDE, _LEAST_OUTSIDE = 1e-100, 1e-3


@dataclass(frozen=True)
class Logit(Kernel):
    """A softmax over the available alternatives, and an outside good of utility 0 if any.

    It is the kernel of every model that names no other.

    Examples
    --------
    >>> rc.Model(fixed=["cost"]).kernel
    Logit()
    """

    linear_utility: ClassVar[bool] = True

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return _LogitEvaluator(self).matrix(design, points, fixed)

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return _LogitEvaluator(self).log_sums(design, points, fixed)

    @property
    def evaluator(self) -> Evaluator:
        """:meta private:"""
        return _LogitEvaluator(self)

    def __init_subclass__(cls) -> None:
        drop_short_cuts(cls)


class _LogitEvaluator(Evaluator):
    is_logit: ClassVar[bool] = True
    is_compiled: ClassVar[bool] = True

    def matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        out = np.empty((design.layout.n_rows, points.shape[-2]))
        loops.probabilities(_data(design, fixed), columns_first(points), out)
        return out

    def _log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        out = np.empty((design.layout.n_people, points.shape[-2]))
        loops.log_likelihoods(_data(design, fixed), columns_first(points), out)
        return out

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        # A row's utility less its log-probability, which the compiled loop gives far sooner.
        layout = design.layout
        n_cases, first = layout.n_cases, layout.case_starts[:-1]
        by_case = replace(
            layout, person_starts=np.arange(n_cases + 1), chosen=np.zeros(n_cases, np.int64)
        )
        if points.ndim == 3:
            points = points[layout.person_of_case]
            random = np.einsum("crk,ck->cr", points, design.x_random[first])
        else:
            random = design.x_random[first] @ points.T
        logs = self.log_likelihoods(replace(design.written_out, layout=by_case), points, fixed)
        return np.asarray(random + design.fixed_utility(fixed)[first, None] - logs)

    def log_chances(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        layout, sums = design.layout, self.log_sums(design, points, fixed)
        if points.ndim == 3:
            logs = np.einsum("nrk,nk->nr", points[layout.person_of_row], design.x_random)
        else:
            logs = design.x_random @ points.T
        logs += design.fixed_utility(fixed)[:, None]
        logs -= sums[layout.case_of_row]
        return np.vstack([logs, -sums]) if layout.outside_good else np.asarray(logs)

    def modes(
        self, design: Design, means: Floats, factors: Floats, transforms: Transforms, fixed: Floats
    ) -> Modes:
        arrays = np.array(means, order="C"), np.array(factors, order="C"), transforms.codes
        return Modes(*find_modes(_data(design, fixed), *arrays))

    def log_odds(self, design: Design, points: Floats, fixed: Floats) -> LogOdds:
        person = design.layout.person_of_row

        def utilities(picked: Ints) -> tuple[Floats, Floats]:
            of_row = picked[:, person]
            own = points[of_row] if points.ndim == 2 else points[person, of_row]
            random = np.einsum("drk,rk->dr", own, design.x_random)
            outside = np.zeros((len(picked), design.layout.n_cases))
            return random + design.fixed_utility(fixed), outside

        return utilities

    def utility_slopes(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return design.x

    def weighted_slopes(
        self, design: Design, points: Floats, fixed: Floats, log_weights: Floats
    ) -> Slopes:
        if isinstance(design, ShareDesign) and len(points) == len(log_weights) == 1:
            return self._slopes_by_market(design, points[0].T, fixed, log_weights[0])
        n_people = design.layout.n_people
        arrays = (
            np.require(
                np.repeat(each, n_people, 0) if len(each) == 1 else each, np.float64, ["C", "W"]
            )
            for each in (points, log_weights)
        )
        values, shares, slopes, by_offset = loops.weighted_slopes(_data(design, fixed), *arrays)
        return Slopes(values, shares, slopes, fixed_slopes(design, by_offset))

    def _slopes_by_market(
        self, design: ShareDesign, points: Floats, fixed: Floats, log_weights: Floats
    ) -> Slopes:
        markets, groups = design.markets, design.groups
        chances, is_outside = self.matrix(markets, points, fixed), design.layout.chosen < 0
        shares = chances.take(groups.options, axis=0, mode="clip")
        if is_outside.any():
            inside = np.add.reduceat(chances, markets.layout.case_starts[:-1])
            shares[is_outside] = 1.0 - inside[groups.market[is_outside]]
        shares *= np.exp(log_weights)
        totals = shares.sum(axis=1)
        if (totals > np.where(is_outside, _LEAST_OUTSIDE, _LEAST_INSIDE)).all():
            shares /= totals[:, None]
            values = np.log(totals)
        else:
            values, shares = posterior(self.log_likelihoods(design, points, fixed) + log_weights)
        slopes = groups.logit_slopes(markets.x, chances, shares, len(design.random))
        return Slopes(values, shares, *slopes)

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, people: Ints, scales: Floats
    ) -> Scores:
        if isinstance(design, ShareDesign):
            return self._exact_scores(design, mixing, fixed, people)
        normal = np.atleast_2d(mixing.mean), mixing.factor, mixing.transforms.codes
        values, by_mean, by_factor, by_offset = loops.mixture_scores(
            _data(design, fixed), people, mixing.nodes, mixing.log_weights, *normal
        )
        return Scores(values, fixed_slopes(design, by_offset), by_mean, by_factor)


def _data(design: Design, fixed: Floats) -> loops.LogitData:
    layout = design.layout
    starts = (layout.case_starts, layout.person_starts)
    shared = design.fixed_utility(fixed)
    return design.x_random, shared, *starts, layout.chosen, layout.outside_good
