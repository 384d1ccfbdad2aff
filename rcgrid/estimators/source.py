"""Data as the least-squares estimators see it: something to sum over."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Hashes
from rcgrid.numerics.folds import cluster_hashes
from rcgrid.spec.design import Design
from rcgrid.spec.terms import Terms


class Source(Protocol):
    """People's rows, in this process or spread over a cluster. Its sizes count every copy."""

    @property
    def n_cases(self) -> int: ...

    @property
    def n_people(self) -> int: ...

    @property
    def clusters(self) -> Hashes:
        """The cluster hashes of those with a positive weight."""

    def total[T](self, function: Callable[[Design], T]) -> T:
        """The sum of ``function`` over the parts of the data."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """One part, in this process."""

    design: Design

    @property
    def n_cases(self) -> int:
        return round(self.design.layout.total_cases)

    @property
    def n_people(self) -> int:
        return round(self.design.layout.total_people)

    @property
    def clusters(self) -> Hashes:
        return cluster_hashes(self.design.layout)

    def total[T](self, function: Callable[[Design], T]) -> T:
        return function(self.design)


@dataclass(frozen=True, eq=False)
class Partitioned:
    """The partitions of a Dask table, each summed where it lies."""

    data: PartitionedData
    terms: Terms

    @property
    def n_cases(self) -> int:
        return round(self.data.totals[0])

    @property
    def n_people(self) -> int:
        return round(self.data.totals[1])

    @property
    def clusters(self) -> Hashes:
        return self.data.cluster_hashes

    def total[T](self, function: Callable[[Design], T]) -> T:
        return self.data.total(partial(_on_design, function, self.terms))


def _on_design[T](function: Callable[[Design], T], terms: Terms, part: ChoiceData) -> T:
    try:
        design = terms.design(part)
    except DataError as error:
        raise DataError(
            f"{error} With partitioned data, categories and alternatives are learned from the "
            "sample: if one is rare, pass a larger sample= to PartitionedData.from_long."
        ) from error
    return function(design)
