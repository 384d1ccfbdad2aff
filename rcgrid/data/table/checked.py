"""The checked rows behind a ``ChoiceData``, as the rest of the package reads them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rcgrid.data.labels import match, multi_index, plain_index
from rcgrid.data.table import opt_out as opt_outs
from rcgrid.data.table.places import Places
from rcgrid.data.table.ranges import Ranges, ranges_of
from rcgrid.data.table.roles import Roles, free_name, resolve
from rcgrid.data.table.structure import (
    ResponseColumns,
    Structure,
    coded_rows,
    combined,
    find_structure,
    warn_of_fractions,
)
from rcgrid.data.table.values import holds_numbers, read_column, warn_of_amounts
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.folds import copy_hashes
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.shares import NOMINAL_SIZE, Groups


@dataclass(frozen=True, eq=False, repr=False)
class CheckedTable(Structure):
    """A long table with its roles and structure.

    Internal order is by person, case and alternative, and has only the available rows;
    `Structure` gives the shapes.
    """

    table: pd.DataFrame
    roles: Roles
    # As on `Places`: the columns of a wide table that each attribute came from, and a case's noun.
    sources: Mapping[str, Mapping[Hashable, str]]
    unit: str
    # A subsample's parent and its rows there, so that both give a text column the same levels.
    origin: "tuple[CheckedTable, Ints] | None" = None
    opt_out: Hashable | None = None
    # For the sample of partitioned data, the alternatives that only the rest offers, and the
    # ranges of the whole table's columns.
    labels_elsewhere: tuple[Hashable, ...] = ()
    ranges_elsewhere: Ranges = field(default_factory=dict)
    # For each new alternative that was declared, the label by which a fit is to know it.
    treated_as: Mapping[Hashable, Hashable] = field(default_factory=dict)
    # The columns of shares, ranks or best and worst, which take the place of a choice column.
    answers: ResponseColumns | None = None

    @classmethod
    def of(
        cls,
        places: Places,
        opt_out: Hashable | None,
        answers: ResponseColumns | None = None,
        outside_good: bool = False,
    ) -> "CheckedTable":
        """Check a long table, whose answers are in its choice column unless ``answers`` says."""
        table, roles = places.table, places.roles
        opt_out = opt_outs.find_opt_out(opt_out, table[roles.alternative])
        structure = find_structure(Places(table, roles), outside_good, opt_out is not None)
        warn_of_fractions(roles.frequency, structure.layout.frequencies)
        if answers is not None:
            structure = answers.read(places, structure)
        core = cls(table, roles, places.sources, places.unit, answers=answers, **vars(structure))
        # A wide table's attributes were blanked on the opt-out's rows as they were stacked.
        return replace(core, opt_out=opt_out) if places.sources else core.with_opt_out(opt_out)

    @property
    def treated_labels(self) -> list[Hashable]:
        """(n_alternatives,) The label by which a fit knows each. Several may share one."""
        return [self.treated_as.get(x, x) for x in self.alternatives.tolist()]

    @property
    def places(self) -> Places:
        return Places(self.table, self.roles, self.sources, self.unit)

    @property
    def named(self) -> dict[str, str]:
        """The column of each role, those of the answers included."""
        return self.roles.given() | ({} if self.answers is None else self.answers.columns)

    @property
    def person_of_table_row(self) -> Ints:
        """(n,) For every row of ``table``, available or not."""
        return self.layout.person_of_case[coded_rows(self.places).case]

    @property
    def opt_out_code(self) -> int:
        """The opt-out's position in ``alternatives``; -1 if none is on offer."""
        labels = self.alternatives
        return -1 if self.opt_out is None else int(match([self.opt_out], labels)[0])

    @property
    def opt_out_rows(self) -> Bools:
        """(n_rows,) Which rows are the opt-out's."""
        return np.asarray(self.alternative_codes == self.opt_out_code)

    @property
    def people(self) -> pd.Index:
        """(n_people,) The people's labels, in internal order."""
        name = self.roles.person or self.roles.case
        return plain_index(self.table[name].take(self.rows[self.layout.person_rows[:-1]]), name)

    @property
    def cases(self) -> pd.Index:
        """(n_cases,) The cases' labels, in internal order, led by the person if there is one."""
        rows = self.rows[self.layout.case_starts[:-1]]
        if self.roles.person is None:
            return plain_index(self.table[self.roles.case].take(rows), self.roles.case)
        return multi_index(self.table[self.roles.keys].take(rows))

    @property
    def case_order(self) -> Ints:
        """(n_cases,) Internal positions, in order of first appearance in the table."""
        return np.argsort(self.first_rows)

    @property
    def person_order(self) -> Ints:
        """(n_people,) Internal positions, in order of first appearance in the table."""
        starts = self.layout.person_starts[:-1]
        return np.argsort(np.minimum.reduceat(self.first_rows, starts))

    def row_index(self) -> pd.MultiIndex:
        """(person,) case and alternative of every row of ``table``."""
        return multi_index(self.table[[*self.roles.keys, self.roles.alternative]])

    def resolve(self, name: str) -> str:
        """The column's name as the table spells it."""
        return resolve(name, self.table.columns)

    def column(self, name: str, as_levels: bool = False, *, blanks: bool = False) -> pd.Series:
        """(n_rows,) A column in internal order, as ``read_column`` gives it.

        The opt-out's rows are not read: they get 0, or no category.
        """
        name = self.resolve(name)
        if self.origin is not None and not holds_numbers(self.table[name]):
            parent, rows = self.origin
            return parent.column(name, as_levels, blanks=blanks).take(rows).reset_index(drop=True)
        if self.opt_out is None:
            return read_column(self.places, name, self.rows, as_levels, blanks=blanks)
        read = np.flatnonzero(~self.opt_out_rows)
        values = read_column(self.places, name, self.rows[read], as_levels, blanks=blanks)
        none = None if isinstance(values.dtype, pd.CategoricalDtype) else 0.0
        return values.set_axis(read).reindex(pd.RangeIndex(len(self.rows)), fill_value=none)

    def ranges(self, names: Iterable[str]) -> Ranges:
        """The ranges of these columns of numbers, over the rows with attributes and weight."""
        rows = self.rows[~self.opt_out_rows & (self.layout.row_weights > 0)]
        found = [self.table.columns[k] for k in match(names, self.table.columns) if k >= 0]
        return ranges_of(
            (x, self.table[x].take(rows)) for x in found if x != self.roles.alternative
        )

    def warn_of_amounts(self, name: str, levels: pd.Index) -> None:
        """Warn if the levels of a text column read as numbers with units."""
        warn_of_amounts(self.places, self.resolve(name), self.rows, levels)

    def warn_of_opt_out_attributes(self, names: Iterable[str]) -> None:
        """Warn if, in these columns, the opt-out looks like an ordinary alternative."""
        if self.opt_out is None:
            return
        rows, case = self.opt_out_rows, self.layout.case_of_row
        columns = {name: self.table[self.resolve(name)].take(self.rows) for name in names}
        varied = [
            name for name, each in columns.items() if opt_outs.holds_attributes(each, rows, case)
        ]
        opt_outs.warn_of_attributes(self.opt_out, varied)

    def with_opt_out(self, label: Hashable | None) -> "CheckedTable":
        """The same data with this opt-out, which need not be on offer."""
        if label is None:
            return self
        rows = opt_outs.opt_out_rows(label, self.table[self.roles.alternative])
        table = opt_outs.without_placeholders(self.table, rows, self.named.values())
        return replace(self, table=table, origin=None, opt_out=label)

    def with_categories(self, name: str) -> "CheckedTable":
        """The same data with a column declared as categories, by its long or its wide name."""
        stacked = {own: each for each, sources in self.sources.items() for own in sources.values()}
        name = resolve(name, dict.fromkeys([*self.table.columns, *stacked]))
        name = name if name in self.table.columns else stacked[name]
        values = self.table[name]
        if self.opt_out is not None and values.dtype.kind == "f":
            # The opt-out's blank has made floats of codes, which should be named 1, not 1.0.
            values = values.convert_dtypes()
        return replace(self, table=self.table.assign(**{name: values.astype("category")}))

    def describe_column(self, name: str) -> str:
        """Name a column at the start of a sentence, with its own names if the table was wide."""
        return self.places.column(self.resolve(name), self.rows)

    def describe_cases(self, cases: Ints) -> str:
        """Name the cases at these internal positions, as in ``case 17, 204, 951``."""
        return self.places.cases(self.rows[self.layout.case_starts[:-1][cases]])

    def take(self, people: Ints, frequencies: Floats | None = None) -> "CheckedTable":
        """These people's available rows, in the order given. A repeat is another person.

        Data that has frequencies may be given new ones, one for each person taken.
        """
        people = np.asarray(people, dtype=np.int64)
        layout, rows = self.layout.take(people)
        if frequencies is not None:
            layout = replace(layout, frequencies=frequencies)
        raw_weights = self.raw_weights[people]
        table = self.table.take(self.rows[rows]).reset_index(drop=True)
        if frequencies is not None:
            table[self.roles.frequency] = frequencies[layout.person_of_row]
        return replace(
            self,
            table=table,
            origin=(self, rows),
            layout=replace(layout, weights=combined(raw_weights, layout.frequencies)),
            rows=np.arange(len(rows)),
            alternative_codes=self.alternative_codes[rows],
            raw_weights=raw_weights,
            first_rows=layout.case_starts[:-1],
        )

    def separated(self, people: Ints, frequencies: Floats) -> "CheckedTable":
        """``take`` of sorted people, whose repeats get labels such as ``7#2`` in a new column."""
        taken = self.take(people, frequencies)
        layout, numbers = taken.layout, np.arange(len(people)) - np.searchsorted(people, people)
        labels = self.people.astype(str)[people] + "#" + pd.Index(numbers + 1).astype(str)
        role = "case" if self.roles.person is None else "person"
        name = free_name(role, self.table.columns)
        if layout.copies_are_clusters:
            layout = replace(layout, clusters=copy_hashes(layout.clusters, numbers))
        if (frequencies == 1).all():
            layout = replace(layout, frequencies=None, copies_are_clusters=False)
        return replace(
            taken,
            table=taken.table.assign(**{name: labels[layout.person_of_row]}),
            roles=Roles(**self.roles.given() | {role: name}),
            layout=layout,
            unit="case",
        )

    def one_by_one(self, purpose: str) -> "CheckedTable":
        """The expanded data, in which each copy has rows of its own, as ``purpose`` needs."""
        if self.layout.shares is not None:
            return self._by_choice(purpose).one_by_one(purpose)
        counts = self.layout.frequencies
        if counts is None:
            return self
        if (counts % 1).any():
            raise DataError(
                f"{purpose} takes people one by one, but the frequencies in column "
                f"{self.roles.frequency!r} are not whole numbers. Round them."
            )
        require_memory(
            int(counts @ np.diff(self.layout.person_rows)) * (2 * self.table.shape[1] + 20),
            f"{purpose} takes people one by one, and the rows of {counts.sum():,.0f} people",
            "Use data with smaller frequencies.",
        )
        people = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        return self.separated(people, np.ones(len(people)))

    def _by_choice(self, purpose: str) -> "CheckedTable":
        """Shares as individual choices: a person for each option taken, with its count."""
        groups = Groups.of(self.layout)
        if self.layout.lacks_sizes or (groups.layout.counts % 1).any():
            raise DataError(
                f"{purpose} takes people one by one, but these shares do not give whole numbers of "
                "them. Round each share times its market's size, and pass that as count=."
            )
        people = self.without_answers().separated(groups.market, groups.layout.counts)
        return people.with_choices(groups.layout.chosen)

    def with_nominal_sizes(self) -> "CheckedTable":
        """The same data, in which markets that lack sizes get the likelihood's nominal one."""
        if not self.layout.lacks_sizes:
            return self
        layout = self.layout.with_frequencies(np.full(self.layout.n_people, NOMINAL_SIZE))
        return replace(self, layout=layout)

    def without_answers(self) -> "CheckedTable":
        """The same cases, to predict on. Markets keep their sizes, as frequencies."""
        table, roles, layout = self.table, replace(self.roles, choice=None), self.layout
        if layout.shares is not None and layout.frequencies is not None:
            name = self.named.get("size") or free_name("size", table.columns)
            table = table.assign(**{name: layout.frequencies[self.person_of_table_row]})
            roles = replace(roles, frequency=name, cluster=roles.cluster or roles.case)
        none = np.full(layout.n_cases, -1, dtype=np.int64)
        layout = replace(layout, chosen=none, shares=None, places=None, in_pairs=False)
        return replace(self, table=table, roles=roles, layout=layout, labelled=False, answers=None)

    def with_choices(self, chosen: Ints) -> "CheckedTable":
        """The same data with these choices: (n_cases,) positions within the case, -1 outside."""
        layout = replace(self.layout, chosen=np.array(chosen, dtype=np.int64))
        marks = np.zeros(len(self.table), dtype=np.int64)
        marks[self.rows[layout.chosen_rows]] = 1
        name = self.roles.choice or "chosen"
        if name in replace(self.roles, choice=None).given().values():
            name = free_name(name, self.table.columns)
        table, roles = self.table.assign(**{name: marks}), replace(self.roles, choice=name)
        return replace(self, table=table, roles=roles, layout=layout, labelled=False)

    def rebuilt(self, table: pd.DataFrame, *, same_choices: bool) -> "CheckedTable":
        """The same roles on a changed table, checked again."""
        places, labelled = Places(table, self.roles), same_choices and self.labelled
        structure = find_structure(
            places, self.layout.outside_good, self.opt_out is not None, labelled
        )
        if (answers := self.answers) is not None:
            answers = answers.settled(self.places, self) if same_choices else answers
            structure = answers.read(replace(self.places, table=table), structure)
        return replace(self, table=table, origin=None, answers=answers, **vars(structure))
