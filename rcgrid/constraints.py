"""What you know of the distribution, for ``FKRB(constraints=...)`` and ``ElasticNet``.

Each is a function of the weights and the points, as a constraint of your own is.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Floats

__all__ = ["KnownMean", "WrongSignShare"]

# As a share of the largest value: what rounding leaves where a grid was meant to have 0.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class KnownMean:
    """The mean of a random coefficient over people is known.

    Parameters
    ----------
    coefficient
        Its name.
    value
        Its mean, which must lie within the grid.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> known = rc.constraints.KnownMean("time", -0.025)
    >>> fit = rc.FKRB(grid=20, constraints=known).fit(model, rc.datasets.mode_canada())
    >>> round(float(fit.distribution.mean()["time"]), 4)
    -0.025
    """

    coefficient: str
    value: float

    # Traits are measured from their means, so they leave the mean of tastes alone.
    survives_shifts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.value, Real) or not math.isfinite(self.value):
            raise SpecificationError(
                f'The mean must be a finite number, as in KnownMean("time", -0.02), not '
                f"{self.value!r}."
            )
        object.__setattr__(self, "value", float(self.value))

    def __call__(self, weights: Any, points: pd.DataFrame) -> list[Any]:
        values = _column(points, self.coefficient)
        rounding = _ROUNDING * np.abs(values).max()
        if not values.min() - rounding <= self.value <= values.max() + rounding:
            raise SpecificationError(
                f"{self!r} is infeasible: the grid has {self.coefficient!r} only from "
                f"{values.min():.4g} to {values.max():.4g}. Check its units, or widen the grid."
            )
        # Solvers' tolerances are absolute, so the row is brought to order 1 whatever the units.
        distances = values - np.clip(self.value, values.min(), values.max())
        return [distances / (np.abs(distances).max() or 1.0) @ weights == 0]


@dataclass(frozen=True)
class WrongSignShare:
    """At most this share of people have a coefficient of the wrong sign. Zero is not wrong.

    Parameters
    ----------
    coefficient
        Its name.
    expected
        The right sign: ``"positive"`` or ``"negative"``.
    at_most
        The greatest share, from 0 to 1, that may have the other.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> negative = rc.constraints.WrongSignShare("time", expected="negative")
    >>> fit = rc.FKRB(grid=20, constraints=negative).fit(model, rc.datasets.mode_canada())
    >>> fit.distribution.cdf({"time": [0.0]}).round(4)
    array([1.])
    """

    coefficient: str
    expected: Literal["positive", "negative"]
    at_most: float = 0.0

    def __post_init__(self) -> None:
        if self.expected not in ("positive", "negative"):
            raise SpecificationError(
                f'expected must be "positive" or "negative", not {self.expected!r}, as in '
                'WrongSignShare("time", expected="negative", at_most=0.05).'
            )
        if not isinstance(self.at_most, Real) or not 0 <= float(self.at_most) <= 1:
            raise SpecificationError(
                f"at_most is a share, from 0 to 1, not {self.at_most!r}. For 5%, pass 0.05."
            )
        object.__setattr__(self, "at_most", float(self.at_most))

    def __call__(self, weights: Any, points: pd.DataFrame) -> list[Any]:
        values = _column(points, self.coefficient) * (1 if self.expected == "positive" else -1)
        is_wrong = values < -_ROUNDING * np.abs(values).max()
        if is_wrong.all() and self.at_most < 1:
            raise SpecificationError(
                f"{self!r} is infeasible: no point of the grid has a {self.expected} "
                f"{self.coefficient!r}. Check the sign, or widen the grid."
            )
        return [is_wrong.astype(np.float64) @ weights <= self.at_most]


def _column(points: pd.DataFrame, name: str) -> Floats:
    if name not in list(points.columns):
        raise SpecificationError(
            f"A constraint names {name!r}, which is not a random coefficient. "
            f"{suggest(name, points.columns)}"
        )
    return np.asarray(points[name], dtype=np.float64)
