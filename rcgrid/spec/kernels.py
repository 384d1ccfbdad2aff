"""The kernels that come with rcgrid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics import logit
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.mixing import Mixing, Scores
from rcgrid.spec.design import Design
from rcgrid.spec.kernel import Kernel


def _columns_first(points: Floats) -> Floats:
    # A copy, since numba compiles again for every mix of read-only and strided arrays.
    return np.array(points.T, dtype=np.float64, order="C")


def _utilities(design: Design, points: Floats, fixed: Floats) -> Floats:
    return design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]


@dataclass(frozen=True)
class Logit(Kernel):
    """A softmax over the available alternatives, and an outside good of utility 0 if any."""

    linear_utility: ClassVar[bool] = True

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        layout = design.layout
        out = np.empty((layout.n_rows, len(points)))
        logit.probabilities(
            design.x_random,
            design.x_fixed @ fixed,
            _columns_first(points),
            layout.case_starts,
            layout.outside_good,
            out,
        )
        return out

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        # A row's utility less its log-probability, which the compiled loop gives far sooner.
        n_cases, first = design.layout.n_cases, design.layout.case_starts[:-1]
        by_case = replace(
            design.layout, person_starts=np.arange(n_cases + 1), chosen=np.zeros(n_cases, np.int64)
        )
        logs = Logit._log_likelihoods(self, replace(design, layout=by_case), points, fixed)
        return design.x_random[first] @ points.T + (design.x_fixed[first] @ fixed)[:, None] - logs

    def __init_subclass__(cls) -> None:
        # The compiled short cuts below would silently bypass a subclass's own probabilities.
        for name in ("_matrix", "_log_likelihoods", "_scores"):
            setattr(cls, name, getattr(Kernel, name))
        if "probabilities" in vars(cls) and "log_sums" not in vars(cls):
            setattr(cls, "log_sums", Kernel.log_sums)  # noqa: B010

    def _matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self.probabilities(design, points, fixed)

    def _log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        layout = design.layout
        out = np.empty((layout.n_people, len(points)))
        logit.log_likelihoods(
            design.x_random,
            design.x_fixed @ fixed,
            _columns_first(points),
            layout.case_starts,
            layout.person_starts,
            layout.chosen,
            layout.outside_good,
            out,
        )
        return out

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, node_set: Ints, scales: Floats
    ) -> Scores:
        layout = design.layout
        values, by_mean, by_factor, by_offset = logit.mixture_scores(
            design.x_random,
            design.x_fixed @ fixed,
            layout.case_starts,
            layout.person_starts,
            layout.chosen,
            layout.outside_good,
            mixing.nodes,
            node_set,
            mixing.log_weights,
            mixing.mean,
            mixing.factor,
            mixing.signs,
        )
        by_fixed = np.add.reduceat(design.x_fixed * by_offset[:, None], layout.person_rows[:-1])
        return Scores(values, by_fixed, by_mean, by_factor)


@dataclass(frozen=True)
class BinaryProbit(Kernel):
    """The normal CDF of the difference in utility between two options.

    A case has two alternatives, or one and an outside good. The difference of their errors has
    variance 1, as in the usual probit.
    """

    linear_utility: ClassVar[bool] = True

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        from scipy.special import ndtr

        layout = design.layout
        sizes = np.diff(layout.case_starts)
        if sizes.max() + layout.outside_good > 2:
            raise SpecificationError(
                f"BinaryProbit takes two options in a case, but one has "
                f"{sizes.max() + layout.outside_good}, counting any outside good. Use the logit "
                "kernel, or keep two alternatives."
            )
        index = _utilities(design, points, fixed)
        if not layout.outside_good:
            pairs = layout.case_starts[:-1][sizes == 2]
            difference = index[pairs] - index[pairs + 1]
            index[:] = np.inf  # an only alternative is certain
            index[pairs], index[pairs + 1] = difference, -difference
        result: Floats = ndtr(index)
        return result


@dataclass(frozen=True, repr=False)
class FunctionKernel(Kernel):
    """A kernel from a plain function. ``Model(kernel=function)`` makes one for you.

    Parameters
    ----------
    function
        Takes ``x`` (n_cases, n_alternatives, n_terms) and ``coefficients`` (n_points, n_terms),
        and returns probabilities (n_cases, n_alternatives, n_points). The random terms come
        first, then the fixed ones. Cases are passed in groups of equal size, with their available
        alternatives in the order of ``data.alternatives`` of the data that was fitted.
    """

    function: Callable[[Floats, Floats], Floats]

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        starts, x = design.layout.case_starts, design.x
        coefficients = np.hstack([points, np.tile(fixed, (len(points), 1))])
        sizes = np.diff(starts)
        out = np.empty((len(x), len(points)))
        for size in np.unique(sizes):
            rows = starts[:-1][sizes == size, None] + np.arange(size)
            rows = np.take_along_axis(rows, design.alternatives[rows].argsort(axis=1), axis=1)
            values = np.asarray(self.function(x[rows], coefficients))
            if values.shape != (*rows.shape, len(points)):
                raise SpecificationError(
                    f"{self!r} returned an array of shape {values.shape}. Return (n_cases, "
                    f"n_alternatives, n_points), here {(*rows.shape, len(points))}."
                )
            out[rows] = values
        return out

    def __repr__(self) -> str:
        return f"FunctionKernel({getattr(self.function, '__name__', self.function)})"


@dataclass(frozen=True, repr=False)
class AbsentKernel(Kernel):
    """Stands in for a kernel that a fit does not hold, and says why when it is needed."""

    reason: str

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        raise SpecificationError(self.reason)
