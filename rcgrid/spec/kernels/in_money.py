"""Willingness-to-pay space: the map from coefficients in money to those of utility."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.kernels.scaled import Scaled, money_and_scales


@dataclass(frozen=True, repr=False)
class InMoney(Kernel):
    """A kernel of linear utility, given ``scale * (w'x - price)`` for that utility."""

    inner: Kernel

    linear_utility: ClassVar[bool] = True

    @cached_property
    def own_parameters(self) -> Mapping[str, float]:
        return self.inner.own_parameters

    def own_warnings(self, values: Mapping[str, float]) -> Sequence[str]:
        return self.inner.own_warnings(values)

    def check_identified(self, design: Design) -> None:
        self.inner.check_identified(design)

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self.evaluator.matrix(design, points, fixed)

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self.evaluator.log_sums(design, points, fixed)

    @property
    def evaluator(self) -> Evaluator:
        inner = self.inner.evaluator
        return Scaled(self, inner.nests) if inner.is_compiled else _Mapped(self, inner)

    def __repr__(self) -> str:
        return repr(self.inner)


@dataclass(frozen=True)
class _Mapped(Evaluator):
    """Any other kernel is handed utility's own coefficients."""

    inner: Evaluator

    def matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self.inner.matrix(*_in_utility(design, points, fixed))

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return self.inner.log_sums(*_in_utility(design, points, fixed))


def _in_utility(design: Design, points: Floats, fixed: Floats) -> tuple[Design, Floats, Floats]:
    special, n_random = design.special, len(design.random)
    assert special.scale is not None
    money, scales = money_and_scales(design, fixed)
    plain = replace(design.written_out, special=replace(special, scale=None, scale_shifts=()))
    own = [at - n_random for at in special.own]
    utility = np.zeros(len(fixed))
    if special.scale >= n_random:
        utility = scales[0] * fixed
        utility[special.scale - n_random] = -scales[0]
        points = scales[0] * points
    else:
        # A random scale makes every coefficient random. The fixed ones move as one, so their sum
        # takes the place of the price's column.
        x_random = design.x_random.copy()
        x_random[:, special.scale] = money
        plain = replace(plain, x_random=x_random)
        scale = points[..., special.scale] + (scales[:, None] if scales.any() else 0.0)
        points = scale[..., None] * points
        points[..., special.scale] = scale
    utility[own] = fixed[own]
    return plain, points, utility
