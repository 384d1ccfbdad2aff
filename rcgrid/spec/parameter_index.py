"""The coefficients that do not simply multiply a column: the scale, and a kernel's own."""

from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats

# The name that the price's coefficient takes in willingness-to-pay space.
SCALE = "scale"
# A kernel's parameter is taken to matter once it moves by this share of its start, or of 1.
_TELLING_MOVE = 0.5


@dataclass(frozen=True, kw_only=True)
class ParameterIndex:
    """Where they are. Positions count the random coefficients, and then the fixed ones.

    Attributes
    ----------
    scale
        In willingness-to-pay space, the position of the scale, whose column is the price.
    scale_shifts
        For each shift of the scale, its position and that of its trait.
    own, starts
        The positions of the kernel's own parameters, whose columns are 0, and where a search for
        each begins.
    """

    scale: int | None = None
    scale_shifts: tuple[tuple[int, int], ...] = ()
    own: tuple[int, ...] = ()
    starts: tuple[float, ...] = ()

    @property
    def of_scale(self) -> list[int]:
        """The positions of the scale and of its shifts."""
        return [] if self.scale is None else [self.scale, *(at for at, _ in self.scale_shifts)]

    def scales(self, of_columns: Floats) -> Floats:
        """What makes each coefficient of order 1. Money counts in the price's usual difference."""
        scales = of_columns.copy()
        if self.scale is not None:
            scales /= of_columns[self.scale]
            scales[self.of_scale] = of_columns[self.of_scale]
        scales[list(self.own)] = 1 / (_TELLING_MOVE * np.maximum(np.abs(self.starts), 1.0))
        return scales

    def at_starts(self, scaled: Floats, scales: Floats) -> Floats:
        """These scaled coefficients, with the kernel's own where their search begins."""
        result, own = scaled.copy(), list(self.own)
        result[own] = scales[own] * self.starts
        return result

    def from_utility(self, scaled: Floats, scale: float | Floats) -> Floats:
        """Utility's scaled coefficients as the model's, in money at this scaled ``scale``."""
        result = scaled / scale
        result[self.of_scale] = -scaled[self.of_scale]
        result[list(self.own)] = scaled[list(self.own)]
        return result
