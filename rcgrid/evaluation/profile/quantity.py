"""The user's function of the coefficients, on the points of a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Bools, Floats

type Function = Callable[[pd.DataFrame], Any]

# The step of a central difference, in utility: short beside any standard error, and above rounding.
_DIFFERENCE = 1e-6
# The moves, in standard errors, that show whether a function reads a fixed coefficient at all.
_PROBES = (-4.0, -1.0, 1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function on (n_points, n_random) points. ``names`` are the random and then the fixed."""

    function: Function
    names: tuple[str, ...]
    points: Floats

    def at(self, fixed: Floats) -> Floats:
        """(n_points,) Its values, which need not be finite."""
        n_points = len(self.points)
        columns = np.hstack([self.points, np.tile(fixed, (n_points, 1))])
        try:
            with np.errstate(all="ignore"):
                given = self.function(pd.DataFrame(columns, columns=list(self.names)))
        except (KeyError, AttributeError) as error:
            raise SpecificationError(
                f"The function failed ({type(error).__name__}: {error}). It is given a DataFrame "
                f"with a row for each point, and the columns {list(self.names)}."
            ) from error
        try:
            values = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape not in ((n_points,), (n_points, 1)):
            raise SpecificationError(
                f"The function must return a number, or true or false, for each of the "
                f"{n_points:,} rows that it is given, as lambda b: b[{self.names[0]!r}] > 0 does. "
                "The mean over people is taken afterwards."
            )
        return values.ravel()

    def require_finite(self, fixed: Floats) -> None:
        faulty = np.flatnonzero(~np.isfinite(self.at(fixed)))
        if len(faulty):
            pairs = zip(self.names, self.points[faulty[0]], strict=False)
            where = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            raise SpecificationError(
                f"The function is NaN or infinite at {len(faulty):,} of the points, such as "
                f"{where}, so it has no mean. Pass a grid on which it is defined, or ask for a "
                "share, such as that above some value."
            )

    def slopes(self, fixed: Floats, scales: Floats, read: Bools) -> Floats:
        """(n_fixed, n_points) Derivatives by the scaled fixed coefficients that are ``read``."""
        slopes = np.zeros((len(fixed), len(self.points)))
        for k in np.flatnonzero(read):
            step = _DIFFERENCE / scales[k] * (np.arange(len(fixed)) == k)
            slopes[k] = (self.at(fixed + step) - self.at(fixed - step)) / (2 * _DIFFERENCE)
        return slopes

    def reads(self, fixed: Floats, errors: Floats) -> Bools:
        """(n_fixed,) Which fixed coefficients move it, within a few of their standard errors."""
        values = self.at(fixed)
        return np.array(
            [
                move.any()
                and any((self.at(fixed + size * move) != values).any() for size in _PROBES)
                for move in np.diag(errors)
            ],
            dtype=bool,
        )
