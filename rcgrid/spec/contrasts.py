"""Utilities, and their differences and slopes, as weights on the coefficients."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Contrasts:
    """What ``Utility`` answers with, so that one answer serves any coefficients or draws of them.

    Values are in the model's own unit. In willingness-to-pay space that is money: the price then
    has a coefficient of -1, and the offset, which is utility, one of 1 over the scale.

    Attributes
    ----------
    matrix
        (n, n_terms + 1) On the random terms, the fixed ones, and last the offset.
    scale
        In willingness-to-pay space, the position of the scale, whose column is the price.
    """

    matrix: Floats
    scale: int | None

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Any) -> "Contrasts":
        return replace(self, matrix=np.atleast_2d(self.matrix[rows]))

    def __add__(self, other: "Contrasts") -> "Contrasts":
        return replace(self, matrix=self.matrix + other.matrix)

    def __sub__(self, other: "Contrasts") -> "Contrasts":
        return replace(self, matrix=self.matrix - other.matrix)

    def __mul__(self, factor: float) -> "Contrasts":
        return replace(self, matrix=factor * self.matrix)

    @classmethod
    def stacked(cls, parts: Iterable["Contrasts"]) -> "Contrasts":
        every = list(parts)
        return cls(np.vstack([each.matrix for each in every]), every[0].scale)

    @cached_property
    def columns(self) -> Ints:
        """Those of the matrix that are not all 0."""
        return np.flatnonzero(self.matrix.any(axis=0))

    @cached_property
    def weights(self) -> Floats:
        """(n, n_terms) With ``constants``, the part of each value that is linear."""
        return np.where(np.arange(self.matrix.shape[1] - 1) == self.scale, 0.0, self.matrix[:, :-1])

    @property
    def constants(self) -> Floats:
        return self.matrix[:, -1] if self.scale is None else -self.matrix[:, self.scale]

    @cached_property
    def is_linear(self) -> bool:
        return self.scale is None or not self.matrix[:, -1].any()

    @cached_property
    def used(self) -> list[int]:
        """The positions of the coefficients that the values depend on."""
        found: list[int] = np.flatnonzero(self.weights.any(axis=0)).tolist()
        return found if self.is_linear or self.scale is None else [*found, self.scale]

    def at(self, random: Floats, fixed: Floats) -> Floats:
        """(m, n) At (m, n_random) coefficients, and fixed ones: one vector, or one for each."""
        n_random, weights = random.shape[1], self.weights
        # Coefficients without weight are left out, since one may be infinite.
        used = np.array(self.used, dtype=np.int64)
        varying, shared = used[used < n_random], used[used >= n_random]
        values = random[:, varying] @ weights[:, varying].T + self.constants
        values += fixed[..., shared - n_random] @ weights[:, shared].T
        if not self.is_linear and (at := self.scale) is not None:
            scale = random[:, [at]] if at < n_random else fixed[..., [at - n_random]]
            values += self.matrix[:, -1] / scale
        return np.asarray(values)

    def multipliers(self, coefficient: Callable[[int], Floats], n_points: int) -> Floats:
        """(1 or n, n_columns, n_points) What turns ``columns`` into utility, even from money.

        ``coefficient`` gives the (1 or n, n_points) values of the one at a position.
        """
        ones, offset = np.ones((1, n_points)), self.matrix.shape[1] - 1
        unit = ones if self.scale is None else coefficient(self.scale)
        each = [
            ones if k == offset else -unit if k == self.scale else unit * coefficient(k)
            for k in self.columns.tolist()
        ]
        return np.stack(np.broadcast_arrays(ones, *each), axis=1)[:, 1:]
