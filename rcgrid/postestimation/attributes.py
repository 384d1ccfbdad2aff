"""Attributes, as against coefficients: the utility of each of their levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import factorize, fold, locate, text_of
from rcgrid.data.table.roles import free_name
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.spec.utility import ALTERNATIVE, Utility

type Grouping = Sequence[str] | Mapping[str, str | Sequence[str]] | None

# A column of numbers is tried at so many of its values, and at so many to see where it matters.
_MOST_VALUES, _PROBES = 41, 5
# It is tried against so many kinds of people, and so many rows of the other columns, or if there
# are many kinds of people the second number.
_MOST_KINDS, _MOST_OTHERS, _LEAST_OTHERS = 500, 500, 20


@dataclass(frozen=True, kw_only=True, eq=False)
class Attribute:
    """Some columns, and the values that they take together.

    Attributes
    ----------
    rows
        (n_kinds or 1, n_levels, n_terms + 1) For each kind of person, the matrix of the levels'
        ``Contrasts``: the mean utility of the rows that have the attribute, set to each in turn.
    reference
        The position of the level that the others are measured against; None for their mean.
    is_numbers
        Whether the levels are amounts, in rising order.
    """

    name: str
    levels: list[str]
    rows: Floats
    reference: int | None
    is_numbers: bool = False


@dataclass(frozen=True, eq=False)
class Offered:
    """The rows of some data that have attributes and weight, with the columns a model reads."""

    utility: Utility
    data: ChoiceData
    table: pd.DataFrame
    rows: Ints

    @classmethod
    def of(cls, utility: Utility, data: ChoiceData) -> "Offered":
        terms = utility.terms
        if not terms.kernel.linear_utility:
            raise SpecificationError(
                "Part-worths and importance need a utility that is linear in the coefficients, and "
                f"the kernel {terms.kernel!r} does not say that it has one. If it does, give its "
                "class linear_utility = True."
            )
        data = terms.with_opt_out(data)
        utility.design(data)  # This checks the data.
        utility, core = replace(utility, terms=terms.completed(data)), data.core
        rows = np.flatnonzero(~core.opt_out_rows & (core.layout.row_weights > 0))
        table = core.table[list(dict.fromkeys(map(core.resolve, terms.columns)))]
        labels = pd.Series(core.treated_labels, dtype=object).take(core.alternative_codes[rows])
        table = table.take(core.rows[rows]).assign(**{ALTERNATIVE: labels.to_numpy()})
        return cls(utility, data, table.reset_index(drop=True), rows)

    def attributes(self, grouping: Grouping) -> list[Attribute]:
        """Those asked for, or every column that describes the options, and any constants."""
        found = [
            self._constants(name) if columns is None else self._attribute(name, columns)
            for name, columns in self._groups(grouping).items()
        ]
        if not (kept := [each for each in found if len(each.levels) > 1]):
            raise SpecificationError(
                "No column of the model varies among the options of this data. Pass data in which "
                "the attributes take all their levels, such as the data that was fitted."
            )
        return kept

    @cached_property
    def kinds(self) -> tuple[Ints, Floats]:
        """A row of ``table`` for each kind of person, by their columns, and each kind's share."""
        layout = self.data.core.layout
        people, first = np.unique(layout.person_of_row[self.rows], return_index=True)
        picked, shares = _spread(
            self.table[self._of_people].take(first), layout.weights[people], _MOST_KINDS
        )
        return first[picked], shares

    @property
    def traits(self) -> Floats:
        """(n_kinds, n_traits)"""
        people = self.data.core.layout.person_of_row[self.rows[self.kinds[0]]]
        return self.utility.terms.traits_of(self.data)[people]

    @cached_property
    def _read(self) -> list[str]:
        return self._spelt(self.utility.columns)

    def _spelt(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(map(self.data.core.resolve, names)))

    def _varies(self, column: str, groups: Ints) -> bool:
        codes, own = factorize(self.table[column])[0], groups[self.rows]
        return bool(((np.diff(codes) != 0) & (np.diff(own) == 0)).any())

    @cached_property
    def _of_options(self) -> list[str]:
        """The columns that describe what is offered, and not the person or the occasion."""
        layout = self.data.core.layout
        if len(np.unique(layout.case_of_row[self.rows])) < len(self.rows):
            return [x for x in self._read if self._varies(x, layout.case_of_row)]
        # A lone offer is taken or left, and its attributes vary only from case to case.
        general = self._spelt(self.utility.through(self._read, ALTERNATIVE).columns)
        is_panel = layout.n_cases > layout.n_people
        return [x for x in general if not is_panel or self._varies(x, layout.person_of_row)]

    @cached_property
    def _of_people(self) -> list[str]:
        person = self.data.core.layout.person_of_row
        others = sorted({*self.table} - {*self._of_options, ALTERNATIVE})
        return [name for name in others if not self._varies(name, person)]

    def _groups(self, grouping: Grouping) -> dict[str, list[str] | None]:
        """The columns of each attribute; None for the constants."""
        read, labelled = self._read, bool(self.utility.constants)
        label, residuals = free_name("alternative", read), self._spelt(self.utility.terms.residuals)
        # Beside constants, the column of the alternatives' labels is the same attribute.
        passed = [*residuals, *[self.data.core.roles.alternative] * labelled]
        usual: dict[str, list[str] | None] = {x: [x] for x in self._of_options if x not in passed}
        usual |= {label: None} if labelled else {}
        if grouping is None:
            return usual

        def known(name: str) -> str:
            if (place := locate([name], read)[0]) < 0:
                raise SpecificationError(
                    f"attributes names {name!r}, which is not a column that the model reads. "
                    f"{suggest(name, read)}"
                )
            return read[int(place)]

        if not isinstance(grouping, Mapping):
            names = [grouping] if isinstance(grouping, str) else grouping
            return {x: None if x == label and labelled else [known(x)] for x in names}
        given = {
            str(name): [known(x) for x in ([columns] if isinstance(columns, str) else columns)]
            for name, columns in grouping.items()
        }
        owner = {column: name for name, columns in given.items() for column in columns}
        if len(owner) < sum(map(len, given.values())) or not all(given.values()):
            raise SpecificationError(
                "In attributes, give each name some columns, and each column once."
            )
        if clashes := [name for name in given if name in usual and name not in owner]:
            raise SpecificationError(
                f"attributes gives the name {first_few(map(repr, clashes))} to other columns, but "
                "it is an attribute already. Choose another name, or list that column with them."
            )
        merged = {owner.get(x, x): given[owner[x]] if x in owner else y for x, y in usual.items()}
        return merged | given

    def _attribute(self, name: str, columns: list[str]) -> Attribute:
        self.utility.require_in_utility(columns, "A part-worth")
        terms, part = self.utility.terms, self.utility.through(columns)
        others = [x for x in self._spelt(part.columns) if x not in columns]
        if part.alternatives or any(terms.absent_from(x) for x in others):
            others.append(ALTERNATIVE)
        known = next((x for x in terms.levels if fold(x) in map(fold, columns)), None)
        kind = self.table[columns[0]].dtype
        is_numbers = len(columns) == 1 and known is None and kind.kind in "iuf"
        has = self._reached(part, columns, others, is_numbers)
        levels = _levels(self.table.loc[has, columns], _MOST_VALUES if is_numbers else None)

        own = [x for x in others if x in self._of_people]
        people = self.table[own].take(self.kinds[0] if own else [0])
        rest = self.table.loc[has, [x for x in others if x not in own]]
        weights = self.data.core.layout.row_weights[self.rows[has]]
        picked, shares = _spread(rest, weights, max(_MOST_OTHERS // len(people), _LEAST_OTHERS))
        rows = _crossed(part, people, levels, rest.take(picked))
        # A row may lack what a level needs beside it, as a bicycle lacks an e-bike's battery.
        is_known = np.isfinite(rows).all(axis=(0, 1, 3))
        if not is_known.any():
            _crossed(part, people, levels, rest.take(picked), strict=True)
        reference: int | None = 0
        if known is not None and len(columns) == 1:
            place = locate([terms.reference_of(known)], levels.iloc[:, 0].tolist())[0]
            reference = None if terms.model.coding == "effects" else max(int(place), 0)
        return Attribute(
            name=name,
            levels=[_level_name(row, columns) for row in levels.itertuples(index=False)],
            rows=np.average(rows[:, :, is_known], axis=2, weights=shares[is_known]),
            reference=reference,
            is_numbers=is_numbers,
        )

    def _reached(
        self, part: Utility, columns: list[str], others: list[str], is_numbers: bool
    ) -> Bools:
        """Which rows have the attribute: their alternative has it, and it moves their utility."""
        absent = set.intersection(*(set(part.terms.absent_from(x)) for x in columns))
        has = ~part.terms.reader(self.data).rows_of(absent)[self.rows]
        if not others or not has.any():
            return has if has.any() else ~has
        first, kind = _distinct(self.table[others])
        probes = _levels(self.table.loc[has, columns], _PROBES if is_numbers else None)
        rows = _crossed(part, probes, self.table[others].take(first))
        moves = has & (np.fmax.reduce(rows) > np.fmin.reduce(rows)).any(axis=1)[kind]
        return np.asarray(moves if moves.any() else has)

    def _constants(self, name: str) -> Attribute:
        """The alternatives themselves, to each kind of person, with typical attributes."""
        core, utility = self.data.core, self.utility
        codes, first = np.unique(core.alternative_codes[self.rows], return_index=True)
        labels = [core.treated_labels[k] for k in codes]
        naming = [x for x in self.table if x in (ALTERNATIVE, core.roles.alternative)]
        personal, rest = utility.split([*self._of_people, *naming])
        own = [x for x in self._spelt(personal.columns) if x in self._of_people]
        people = self.table[own].take(self.kinds[0] if own else [0])
        rows = np.nan_to_num(_crossed(personal, people, self.table[naming].take(first)))
        rows += rest.of_alternatives(self.data, labels).matrix
        has_constant = locate(labels, utility.constants) >= 0
        names = [text_of(each) for each in core.alternatives[codes]]
        return Attribute(name=name, levels=names, rows=rows, reference=int(np.argmin(has_constant)))


def _crossed(utility: Utility, *tables: pd.DataFrame, strict: bool = False) -> Floats:
    """(*lengths, n_terms + 1) The utility of every combination of a row from each table."""
    shape = [len(table) for table in tables]
    picks = np.indices(shape).reshape(len(shape), -1)
    parts = [t.take(rows).reset_index(drop=True) for t, rows in zip(tables, picks, strict=True)]
    return utility.rows(utility.offers(pd.concat(parts, axis=1)), strict=strict).matrix.reshape(
        *shape, -1
    )


def _distinct(table: pd.DataFrame) -> tuple[Ints, Ints]:
    """The first row of each kind, in order with the first column slowest, and each row's kind."""
    codes = [factorize(values, category_order=True)[0] for _, values in table.items()]
    stacked = np.column_stack([np.zeros(len(table), dtype=np.int64), *codes])
    _, first, kind = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    return first, kind.ravel()


def _levels(table: pd.DataFrame, most: int | None) -> pd.DataFrame:
    """The distinct rows, or so many of them from the least to the greatest."""
    first = _distinct(table.iloc[:, ::-1])[0]
    if most is not None and len(first) > most:
        first = first[np.linspace(0, len(first) - 1, most).round().astype(np.int64)]
    return table.take(first)


def _spread(table: pd.DataFrame, weights: Floats, most: int) -> tuple[Ints, Floats]:
    """One row of each kind and its share, or an even spread of them if they are many."""
    first, kind = _distinct(table)
    shares = np.bincount(kind, weights) / weights.sum()
    if len(first) <= most:
        return first, shares
    picked = np.searchsorted(np.cumsum(shares[:-1]), (np.arange(most) + 0.5) / most)
    return first[picked], np.full(most, 1 / most)


def _level_name(values: Sequence[Hashable], columns: list[str]) -> str:
    def text(value: Hashable) -> str:
        if pd.isna(value):
            return "blank"
        return f"{value:.6g}" if isinstance(value, float) and value % 1 else text_of(value)

    if len(columns) == 1:
        return text(values[0])
    pairs = list(zip(columns, values, strict=True))
    if all(value in (0, 1) for value in values):  # Dummies are named by the one that is on.
        return " + ".join(name for name, value in pairs if value) or "none of these"
    return ", ".join(f"{name} {text(value)}" for name, value in pairs)
