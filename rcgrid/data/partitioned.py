"""Choice data that stays in the partitions of a Dask DataFrame."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import factorize, hash_labels, locate
from rcgrid.data.table.opt_out import find_opt_out, require_one_label
from rcgrid.data.table.ranges import Ranges, joined_ranges
from rcgrid.data.table.roles import Roles, free_name, is_dask, with_numbered_rows
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Hashes
from rcgrid.numerics.folds import cluster_hashes
from rcgrid.numerics.threads import single_thread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartitionedData:
    """Choices too many for one process, for ``FKRB`` and ``ElasticNet``.

    Those sum their Gram matrices over the partitions, on the active Dask scheduler. The result
    does not depend on how the table is partitioned.

    Attributes
    ----------
    n_cases, n_people
        The size of the whole table, whatever its frequencies.
    sample
        Whole clusters, picked by a hash of their labels, in memory. The first step, an automatic
        grid and the checks of the model use these. It is everyone, if there are few enough.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> table = dd.from_pandas(rc.datasets.mode_canada().to_frame(), npartitions=3)
    >>> rc.ChoiceData.from_long(table, case="case", alternative="alt", choice="choice")
    PartitionedData: 3,593 cases of 3,593 people in 3 partitions, with a sample of 3,593 in memory
    """

    n_cases: int
    n_people: int
    sample: ChoiceData
    _parts: Sequence[Any]
    _reader: "_PartitionReader"
    _mean_weight: float
    _clusters: Hashes
    _totals: tuple[float, float]

    @classmethod
    def from_long(
        cls,
        table: Any,
        *,
        case: str,
        alternative: str | None = None,
        choice: str | None = None,
        person: str | None = None,
        cluster: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        frequency: str | None = None,
        outside_good: bool = False,
        opt_out: Hashable | None = None,
        sample: int = 100_000,
    ) -> "PartitionedData":
        """Check a long Dask table, as from ``dask.dataframe.read_parquet``.

        If a case or a person is spread over several partitions, their rows are shuffled together.

        Parameters
        ----------
        table
            A Dask DataFrame with one row for each case and alternative.
        case, alternative, choice, person, cluster, available, weight, frequency
            The column for this role, as in ``ChoiceData.from_long``.
        outside_good, opt_out
            As in ``ChoiceData.from_long``.
        sample
            About how many people to hold in memory.

        Returns
        -------
        PartitionedData
            For the ``fit`` of ``FKRB`` or ``ElasticNet``.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> table = dd.from_pandas(rc.datasets.mode_canada().to_frame(), npartitions=3)
        >>> roles = {"case": "case", "alternative": "alt", "choice": "choice"}
        >>> data = rc.PartitionedData.from_long(table, **roles, sample=500)
        >>> data.n_people, data.sample.n_people
        (3593, 500)
        """
        if not is_dask(table):
            raise DataError(
                f"Expected a Dask DataFrame, but got a {type(table).__name__}. For a table in "
                "memory, use ChoiceData.from_long."
            )
        if isinstance(sample, bool) or not isinstance(sample, int) or sample < 1:
            raise DataError(f"sample must be a number of people, 1 or more, not {sample!r}.")
        if table.index.name is not None and table.index.name not in table.columns:
            table = table.reset_index()
        table = table.rename(columns=str)
        require_one_label(opt_out)
        is_unlabelled = alternative is None
        if alternative is None:
            # A running count keeps the order of the rows through a shuffle.
            alternative = free_name("alternative", table.columns)
            table = table.assign(**{alternative: 1})
            table = table.assign(**{alternative: table[alternative].cumsum()})
        roles = Roles(case, alternative, choice, person, cluster, available, weight, frequency)
        roles = roles.resolved(table.columns)
        reader = _PartitionReader(roles, outside_good, opt_out)
        parts = _whole_people(table, roles.person or roles.case)
        if is_unlabelled:
            from dask import delayed

            parts = [delayed(reader.numbered)(part) for part in parts]
        censuses = _each(parts, reader.census)
        parts = [part for part, census in zip(parts, censuses, strict=True) if census]
        counted = [census for census in censuses if census]
        clusters = np.sort(np.concatenate([census.clusters for census in counted]))
        if not len(clusters):
            named = " or ".join(map(repr, reader.weight_columns))
            raise DataError(f"Every weight in {named} is 0. Give some people a positive one.")
        last = clusters[sample - 1] if sample < len(clusters) else np.iinfo(np.uint64).max
        rows = [each for each in _each(parts, reader.rows_up_to, np.uint64(last)) if len(each)]
        offered = pd.concat([census.alternatives.to_series() for census in counted])
        labels = factorize(offered)[1]
        reader = replace(reader, opt_out=find_opt_out(opt_out, offered))
        held = reader.read(pd.concat(rows, ignore_index=True))
        elsewhere = tuple(labels[locate(labels, held.alternatives) < 0].tolist())
        ranges = joined_ranges(census.ranges for census in counted)
        held = ChoiceData(replace(held.core, labels_elsewhere=elsewhere, ranges_elsewhere=ranges))
        return cls(
            n_cases=sum(census.n_cases for census in counted),
            n_people=sum(census.n_people for census in counted),
            sample=held,
            _parts=parts,
            _reader=reader,
            _mean_weight=sum(each.weight for each in counted) / sum(c.weighed for c in counted),
            _clusters=np.unique(np.concatenate([census.units for census in counted])),
            _totals=(sum(c.total_cases for c in counted), sum(c.total_people for c in counted)),
        )

    def __repr__(self) -> str:
        return (
            f"PartitionedData: {self.n_cases:,} cases of {self.n_people:,} people in "
            f"{len(self._parts):,} partitions, with a sample of {self.sample.n_people:,} in memory"
        )

    @property
    def cluster_hashes(self) -> Hashes:
        """The hashes of the clusters that have a positive weight. :meta private:"""
        return self._clusters

    @property
    def totals(self) -> tuple[float, float]:
        """The numbers of cases and of people, with every copy. :meta private:"""
        return self._totals

    def total[T](self, function: Callable[[ChoiceData], T]) -> T:
        """The sum of ``function`` over the partitions, added in pairs, in a fixed order.

        :meta private:
        """
        from dask import delayed

        task = delayed(partial(self._reader.apply, function, 1.0 / self._mean_weight), pure=False)
        terms = [task(part) for part in self._parts]
        while len(terms) > 1:
            sums = map(delayed(operator.add), terms[::2], terms[1::2])
            terms = [*sums, *terms[len(terms) // 2 * 2 :]]
        result: T = terms[0].compute()
        return result


@dataclass(frozen=True, eq=False)
class _Census:
    """What one partition holds."""

    n_cases: int
    n_people: int
    total_cases: float
    total_people: float
    weight: float
    weighed: float  # the people with a positive weight, with every copy
    clusters: Hashes  # the cluster of each person with a positive weight
    units: Hashes  # the same, with each copy of a person as a cluster of its own
    alternatives: pd.Index
    ranges: Ranges


@dataclass(frozen=True)
class _PartitionReader:
    """Turns one partition into checked data."""

    roles: Roles
    outside_good: bool
    opt_out: Hashable | None

    def read(self, frame: pd.DataFrame) -> ChoiceData:
        given: dict[str, Any] = self.roles.given()
        data = ChoiceData.from_long(frame, **given, outside_good=self.outside_good)
        return ChoiceData(data.core.with_opt_out(self.opt_out))

    def numbered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows numbered within each case, from their running count over the whole table."""
        name = self.roles.alternative
        ordered = frame.sort_values(name).drop(columns=name)
        return with_numbered_rows(ordered, self.roles.case, self.roles.person)[0]

    @property
    def weight_columns(self) -> list[str]:
        return [name for name in (self.roles.weight, self.roles.frequency) if name is not None]

    def has_weight(self, frame: pd.DataFrame) -> bool:
        """Whether anyone here has a weight. A partition may be empty, or hold only zeros."""
        return bool(frame[self.weight_columns].ne(0).all(axis=1).any())

    def unweighted(self, frame: pd.DataFrame) -> "_PartitionReader":
        """A reader that takes a partition in which nobody counts."""
        name = self.roles.frequency
        kept = name if name is not None and frame[name].ne(0).any() else None
        return replace(self, roles=replace(self.roles, weight=None, frequency=kept))

    def census(self, frame: pd.DataFrame) -> _Census | None:
        if not len(frame):
            return None
        has_weight = self.has_weight(frame)
        data = (self if has_weight else self.unweighted(frame)).read(frame)
        layout = replace(data.core.layout, weights=data.core.layout.weights * has_weight)
        is_present = data.core.roles.frequency == self.roles.frequency
        counted = layout.weights > 0
        return _Census(
            n_cases=data.n_cases,
            n_people=data.n_people,
            total_cases=layout.total_cases * is_present,
            total_people=layout.total_people * is_present,
            weight=float((data.core.raw_weights * layout.counts).sum()) * has_weight,
            weighed=float(layout.counts[counted].sum()),
            clusters=layout.clusters[counted],
            units=cluster_hashes(layout),
            alternatives=data.alternatives,
            ranges=data.core.ranges(data.columns) if has_weight else {},
        )

    def rows_up_to(self, frame: pd.DataFrame, last: np.uint64) -> pd.DataFrame:
        codes, labels = factorize(frame[self.roles.cluster or self.roles.person or self.roles.case])
        return frame[(hash_labels(labels) <= last)[codes]]

    def apply[T](self, function: Callable[[ChoiceData], T], scale: float, frame: pd.DataFrame) -> T:
        """A function of one partition, whose sampling weights are multiplied by ``scale``."""
        has_weight = self.has_weight(frame)
        core = (self if has_weight else self.unweighted(frame)).read(frame).core
        weights = core.raw_weights * (scale * has_weight) * core.layout.counts
        core = replace(core, layout=replace(core.layout, weights=weights))
        # Dask runs one task on each core already.
        with single_thread():
            return function(ChoiceData(core))


def _each(parts: Sequence[Any], function: Callable[..., Any], *arguments: Any) -> list[Any]:
    import dask

    return list(dask.compute(*(dask.delayed(function)(part, *arguments) for part in parts)))


def _person_hashes(frame: pd.DataFrame, key: str) -> Hashes:
    return hash_labels(factorize(frame[key])[1])


def _whole_people(table: Any, key: str) -> list[Any]:
    """The table's partitions, shuffled if need be so that each person lies in one."""
    hashes = np.concatenate(_each(table[[key]].to_delayed(), _person_hashes, key))
    if not len(hashes):
        raise DataError("The table is empty: it has no rows. Check the files or filter behind it.")
    if len(np.unique(hashes)) < len(hashes):
        # Plain tasks, unlike a peer-to-peer shuffle, are simply run again if a worker is lost.
        table = table.shuffle(on=key, shuffle_method="tasks")
    return list(table.to_delayed())
