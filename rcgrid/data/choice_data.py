"""The checked table that every estimator takes."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from rcgrid.data.labels import match, multi_index, plain_index, respelt
from rcgrid.data.opt_out import find_opt_out, opt_out_rows, without_placeholders
from rcgrid.data.places import Places
from rcgrid.data.scenarios import (
    refuse_lost_choices,
    selected_rows,
    warn_of_emptied_cases,
    warn_of_lost_opt_out,
)
from rcgrid.data.structure import Structure, find_structure, with_mean_one
from rcgrid.data.tables import Roles, free_name, is_dask, own_copy, resolve, with_numbered_rows
from rcgrid.data.values import holds_numbers, read_column, warn_of_amounts
from rcgrid.data.wide import WideTable
from rcgrid.errors import _first_few
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.layout import Layout

__all__ = ["ChoiceData"]


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData:
    """Choices among alternatives, checked once and never changed.

    Build it with `from_long` or `from_wide`. A *case* is one choice. One *person*'s cases share
    their tastes. A *cluster*, by default the person, is the unit of folds, resampling and robust
    standard errors.
    """

    _table: pd.DataFrame
    _roles: Roles
    _structure: Structure
    # A subsample's parent and its rows there, so that both give a text column the same levels.
    _origin: "tuple[ChoiceData, Ints] | None" = None
    _opt_out: Hashable | None = None
    # As on `Places`: the columns of a wide table that each attribute came from.
    _sources: Mapping[str, Mapping[Hashable, str]] = field(default_factory=dict)
    # For the sample of partitioned data, the alternatives that only the rest offers.
    _labels_elsewhere: tuple[Hashable, ...] = ()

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
        outside_good: bool = False,
        opt_out: Hashable | None = None,
    ) -> "ChoiceData":
        """Take a table with one row for each case and alternative, in any order.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed. A Dask table stays
            where it is, and gives a `PartitionedData`.
        case
            The column that says which choice a row belongs to. Case numbers may restart for each
            person.
        alternative
            The column of the alternatives' labels. With None, the rows of each case are numbered
            from 1 in the table's order, in a new column ``alternative``.
        choice
            A column of 0/1, True/False or yes/no, or of the chosen alternative's label on each
            row of its case. None for data to predict on.
        person
            Whose case it is. With None, each case is its own person.
        cluster
            A group of people to keep together in folds and resampling.
        available
            Whether the row was on offer. Leaving a row out has the same effect.
        weight
            Each person's sampling weight. Only relative sizes matter.
        outside_good
            Whether each case also offers an alternative of utility 0, which has no row.
        opt_out
            The label of an alternative that has a row but no attributes, such as ``"Neither"``.
            Every term of a model is 0 on that row, whatever it holds, and the opt-out gets a
            constant of its own.
        """
        others: dict[str, Any] = {
            "case": case,
            "choice": choice,
            "person": person,
            "cluster": cluster,
            "available": available,
            "weight": weight,
        }
        if is_dask(table):
            from rcgrid.data.partitioned import PartitionedData

            partitioned = PartitionedData.from_long(
                table, alternative=alternative, outside_good=outside_good, opt_out=opt_out, **others
            )
            return cast("ChoiceData", partitioned)
        frame = own_copy(table)
        if alternative is None:
            frame, alternative = with_numbered_rows(frame, case, person)
        roles = Roles(alternative=alternative, **others).resolved(frame.columns)
        if opt_out is not None:
            opt_out = find_opt_out(opt_out, frame[roles.alternative])
        structure = find_structure(frame, roles, outside_good=outside_good)
        return cls(frame, roles, structure)._with_opt_out(opt_out)

    @classmethod
    def from_wide(
        cls,
        table: Any,
        *,
        alternatives: Mapping[Any, Hashable] | Iterable[Hashable],
        attributes: Mapping[str, Mapping[Any, str | float]] | None = None,
        choice: str | None = None,
        available: Mapping[Any, str] | None = None,
        case: str | None = None,
        person: str | None = None,
        cluster: str | None = None,
        weight: str | None = None,
        outside_good: bool = False,
        opt_out: Hashable | None = None,
    ) -> "ChoiceData":
        """Take a table with one row for each case. Unused columns are carried along.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed.
        alternatives
            Their names, or a mapping from the values of the choice column to their names.
        attributes
            For each attribute, the column (or the one number) that holds it for each
            alternative, as in ``{"time": {"train": "TRAIN_TT", "car": "CAR_TT"}}``. An
            alternative that is left out gets 0, so the attribute does not enter its utility.
        choice
            The column that names the chosen alternative. None for data to predict on.
        available
            The availability column of each alternative that is not always on offer.
        case
            The column that identifies a case. By default the table's index, or the row number.
        person, cluster, weight, outside_good, opt_out
            As in `from_long`.
        """
        wide = WideTable(own_copy(table), alternatives)
        opt_out = wide.with_opt_out(opt_out, choice)
        roles = Roles(
            case=wide.with_cases(case, attributes or {}),
            alternative="alternative",
            choice=choice,
            person=person,
            cluster=cluster,
            weight=weight,
        )
        frame, roles = wide.to_long(roles, attributes or {}, available, outside_good=outside_good)
        structure = find_structure(frame, roles, outside_good=outside_good)
        return cls(frame, roles, structure, _opt_out=opt_out, _sources=wide.sources)

    @property
    def n_cases(self) -> int:
        """The number of choices."""
        return self._layout.n_cases

    @property
    def n_people(self) -> int:
        """The number of people; with no person column, the number of cases."""
        return self._layout.n_people

    @property
    def alternatives(self) -> pd.Index:
        """The labels that are available at least once."""
        return self._structure.alternatives.copy()

    @property
    def outside_good(self) -> bool:
        """Whether each case also offers an alternative of utility 0."""
        return self._layout.outside_good

    @property
    def opt_out(self) -> Hashable | None:
        """The label of the alternative that has no attributes, or None."""
        return self._opt_out

    @property
    def has_choices(self) -> bool:
        """Whether the data says what was chosen, as fitting needs."""
        return self._roles.choice is not None

    @property
    def columns(self) -> pd.Index:
        """The names of the long table's columns."""
        return self._table.columns.copy()

    def to_frame(self) -> pd.DataFrame:
        """A copy of the long table, in the order given, unavailable rows included."""
        return self._table.copy()

    def assign(self, /, **columns: Any) -> "ChoiceData":
        """New data with columns added or replaced, as by `pandas.DataFrame.assign`."""
        columns = respelt(columns, self._table.columns)
        table = self.to_frame().assign(**columns)
        # pandas may keep a view of an array that it is given.
        table = table.assign(**{name: table[name].copy() for name in columns})
        sources = {name: each for name, each in self._sources.items() if name not in columns}
        data = replace(self, _table=table, _origin=None, _sources=sources)
        if columns.keys().isdisjoint(self._roles.given().values()):
            return data
        return data._rebuilt(table, same_choices=self._roles.choice not in columns)

    def query(self, condition: str | Callable[[pd.DataFrame], Any]) -> "ChoiceData":
        """New data with only the rows that meet a condition.

        Parameters
        ----------
        condition
            An expression for `pandas.DataFrame.query`, such as ``"alt != 'air'"``, or a function
            from the long table to one boolean for each row. To drop an alternative that somebody
            chose, call `without_choices` first.
        """
        keep = selected_rows(self.to_frame(), condition)
        refuse_lost_choices(self._places, self._structure, keep)
        warn_of_emptied_cases(self._places, self._structure, keep)
        if self._opt_out is not None and isinstance(condition, str):
            warn_of_lost_opt_out(self._places, self._structure, keep, self._opt_out_rows, condition)
        return self._rebuilt(self._table[keep], same_choices=True)

    def without_choices(self) -> "ChoiceData":
        """The same data, to predict on. The choice column stays, as an ordinary column."""
        layout = replace(self._layout, chosen=np.full(self.n_cases, -1, dtype=np.int64))
        structure = replace(self._structure, layout=layout, labelled=False)
        return replace(self, _roles=replace(self._roles, choice=None), _structure=structure)

    def __repr__(self) -> str:
        size = f"{self.n_cases:,} case{'s' * (self.n_cases != 1)}"
        if self._roles.person is not None:
            size += f" of {self.n_people:,} {'person' if self.n_people == 1 else 'people'}"
        outside = ", and an outside good" if self.outside_good else ""
        if self._opt_out is not None:
            outside += f" (opt-out: {self._opt_out})"
        roles = self._roles.given()
        others = [name for name in self._table.columns if name not in roles.values()]
        return (
            f"ChoiceData: {size}{'' if self.has_choices else ', without choices'}\n"
            f"  alternatives: {_first_few(self.alternatives, 8)}{outside}\n"
            f"  roles: {', '.join(f'{role}={name!r}' for role, name in roles.items())}\n"
            f"  other columns: {_first_few(others, 12) or 'none'}"
        )

    # The rest is for the package. Internal order is by person, case and alternative, and has
    # only the available rows; `Structure` gives the shapes.

    @property
    def _layout(self) -> Layout:
        return self._structure.layout

    @property
    def _raw_weights(self) -> Floats:
        return self._structure.raw_weights

    @property
    def _rows(self) -> Ints:
        return self._structure.rows

    @property
    def _alternative_codes(self) -> Ints:
        return self._structure.alternative_codes

    @property
    def _places(self) -> Places:
        return Places(self._table, self._roles, self._sources)

    @property
    def _opt_out_code(self) -> int:
        """The opt-out's position in ``alternatives``; -1 if none is on offer."""
        return -1 if self._opt_out is None else int(match([self._opt_out], self.alternatives)[0])

    @property
    def _opt_out_rows(self) -> Bools:
        """(n_rows,) Which rows are the opt-out's."""
        return np.asarray(self._alternative_codes == self._opt_out_code)

    @property
    def _people(self) -> pd.Index:
        """(n_people,) The people's labels, in internal order."""
        name = self._roles.person or self._roles.case
        return plain_index(self._table[name].take(self._rows[self._layout.person_rows[:-1]]), name)

    @property
    def _cases(self) -> pd.Index:
        """(n_cases,) The cases' labels, in internal order, led by the person if there is one."""
        rows = self._rows[self._layout.case_starts[:-1]]
        if self._roles.person is None:
            return plain_index(self._table[self._roles.case].take(rows), self._roles.case)
        return multi_index(self._table[[self._roles.person, self._roles.case]].take(rows))

    @property
    def _case_order(self) -> Ints:
        """(n_cases,) Internal positions, in order of first appearance in the table."""
        return np.argsort(self._structure.first_rows)

    @property
    def _person_order(self) -> Ints:
        """(n_people,) Internal positions, in order of first appearance in the table."""
        starts = self._layout.person_starts[:-1]
        return np.argsort(np.minimum.reduceat(self._structure.first_rows, starts))

    def _row_index(self) -> pd.MultiIndex:
        """(person,) case and alternative of every row of `to_frame`."""
        names = [self._roles.person, self._roles.case, self._roles.alternative]
        return multi_index(self._table[[name for name in names if name is not None]])

    def _resolve(self, name: str) -> str:
        """The column's name as the table spells it."""
        return resolve(name, self._table.columns)

    def _column(self, name: str) -> pd.Series:
        """(n_rows,) A column in internal order, as finite floats or as categories.

        The opt-out's rows are not read: they get 0, or no category.
        """
        name = self._resolve(name)
        if self._origin is not None and not holds_numbers(self._table[name]):
            parent, rows = self._origin
            return parent._column(name).take(rows).reset_index(drop=True)
        if self._opt_out is None:
            return read_column(self._places, name, self._rows)
        read = np.flatnonzero(~self._opt_out_rows)
        values = read_column(self._places, name, self._rows[read])
        values = values.set_axis(read).reindex(pd.RangeIndex(len(self._rows)))
        return values if isinstance(values.dtype, pd.CategoricalDtype) else values.fillna(0.0)

    def _warn_of_amounts(self, name: str, levels: pd.Index) -> None:
        """Warn if the levels of a text column read as numbers with units."""
        warn_of_amounts(self._places, self._resolve(name), self._rows, levels)

    def _with_opt_out(self, label: Hashable | None) -> "ChoiceData":
        """The same data with this opt-out, which need not be on offer."""
        if label is None:
            return self
        rows = opt_out_rows(label, self._table[self._roles.alternative])
        table = without_placeholders(self._table, rows, self._roles.given().values())
        return replace(self, _table=table, _origin=None, _opt_out=label)

    def _with_categories(self, name: str) -> "ChoiceData":
        """The same data with a column declared as categories, by its long or its wide name."""
        stacked = {own: each for each, sources in self._sources.items() for own in sources.values()}
        name = resolve(name, dict.fromkeys([*self._table.columns, *stacked]))
        name = name if name in self._table.columns else stacked[name]
        values = self._table[name]
        if self._opt_out is not None and values.dtype.kind == "f":
            # The opt-out's blank has made floats of codes, which should be named 1, not 1.0.
            values = values.convert_dtypes()
        return replace(self, _table=self._table.assign(**{name: values.astype("category")}))

    def _describe_column(self, name: str) -> str:
        """Name a column at the start of a sentence, with its own names if the table was wide."""
        return self._places.column(self._resolve(name), self._rows)

    def _describe_cases(self, cases: Ints) -> str:
        """Name the cases at these internal positions, as in ``case 17, 204, 951``."""
        return self._places.cases(self._rows[self._layout.case_starts[:-1][cases]])

    def _take(self, people: Ints) -> "ChoiceData":
        """These people's available rows, in the order given. A repeat is another person."""
        people = np.asarray(people, dtype=np.int64)
        layout, rows = self._layout.take(people)
        raw_weights = self._raw_weights[people]
        structure = replace(
            self._structure,
            layout=replace(layout, weights=with_mean_one(raw_weights)),
            rows=np.arange(len(rows)),
            alternative_codes=self._alternative_codes[rows],
            raw_weights=raw_weights,
            first_rows=layout.case_starts[:-1],
        )
        table = self._table.take(self._rows[rows]).reset_index(drop=True)
        return replace(self, _table=table, _structure=structure, _origin=(self, rows))

    def _with_choices(self, chosen: Ints) -> "ChoiceData":
        """The same data with these choices: (n_cases,) positions within the case, -1 outside."""
        layout = replace(self._layout, chosen=np.array(chosen, dtype=np.int64))
        marks = np.zeros(len(self._table), dtype=np.int64)
        marks[self._rows[layout.chosen_rows]] = 1
        name = self._roles.choice or "chosen"
        if name in replace(self._roles, choice=None).given().values():
            name = free_name(name, self._table.columns)
        return replace(
            self,
            _table=self._table.assign(**{name: marks}),
            _roles=replace(self._roles, choice=name),
            _structure=replace(self._structure, layout=layout, labelled=False),
        )

    def _rebuilt(self, table: pd.DataFrame, *, same_choices: bool) -> "ChoiceData":
        labelled = same_choices and self._structure.labelled
        structure = find_structure(
            table, self._roles, outside_good=self.outside_good, labelled=labelled
        )
        return replace(self, _table=table, _structure=structure, _origin=None)
