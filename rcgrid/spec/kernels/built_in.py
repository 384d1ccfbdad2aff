"""The kernels besides the logit that come with rcgrid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel


def _utilities(design: Design, points: Floats, fixed: Floats) -> Floats:
    return design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]


@dataclass(frozen=True)
class BinaryProbit(Kernel):
    """The normal CDF of the difference in utility between two options.

    A case has two alternatives, or one and an outside good. The difference of their errors has
    variance 1, as in the usual probit.

    Examples
    --------
    >>> model = rc.Model(fixed=["time", "price"], kernel=rc.BinaryProbit())
    >>> rc.MultinomialLogit().fit(model, rc.datasets.train()).fixed.round(2).to_dict()
    {'time': 0.5, 'price': 0.03}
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

    Examples
    --------
    >>> from scipy.special import softmax
    >>> def logit(x, coefficients):
    ...     return softmax(x @ coefficients.T, axis=1)
    >>> model = rc.Model(fixed=["time", "price"], kernel=rc.FunctionKernel(logit))
    >>> rc.MultinomialLogit().fit(model, rc.datasets.train()).fixed.round(2).to_dict()
    {'time': 0.84, 'price': 0.05}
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


def as_kernel(given: Kernel | Callable[[Floats, Floats], Floats]) -> Kernel:
    return given if isinstance(given, Kernel) else FunctionKernel(given)
