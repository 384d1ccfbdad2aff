"""Data as the least-squares estimators see it: something to sum over."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rcgrid.numerics.arrays import Hashes
from rcgrid.spec.design import Design


class Source(Protocol):
    """People's rows, in this process or spread over a cluster."""

    @property
    def n_cases(self) -> int: ...

    @property
    def n_people(self) -> int: ...

    @property
    def clusters(self) -> Hashes:
        """The cluster hashes of those with a positive weight: all, or enough to set the folds."""

    def total[T](self, function: Callable[[Design], T]) -> T:
        """The sum of ``function`` over the parts of the data."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """One part, in this process."""

    design: Design

    @property
    def n_cases(self) -> int:
        return self.design.layout.n_cases

    @property
    def n_people(self) -> int:
        return self.design.layout.n_people

    @property
    def clusters(self) -> Hashes:
        return self.design.layout.clusters[self.design.layout.weights > 0]

    def total[T](self, function: Callable[[Design], T]) -> T:
        return function(self.design)
