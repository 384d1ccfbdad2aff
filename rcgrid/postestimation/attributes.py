"""Attributes, as against coefficients: what each level adds to the model's columns."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import factorize, locate, text_of
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.roles import free_name
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.spec.formulas.columns import Columns, in_term
from rcgrid.spec.formulas.term import Term
from rcgrid.spec.terms import Terms

type Grouping = Sequence[str] | Mapping[str, str | Sequence[str]] | None

# The name of the attribute whose levels are the alternatives' constants.
ALTERNATIVE = "alternative"
# A column of numbers is tried at so many of its values, and against so many rows of the others.
_MOST_VALUES, _MOST_OTHERS = 41, 500


@dataclass(frozen=True, kw_only=True, eq=False)
class Attribute:
    """Some columns, and the values that they take together.

    Attributes
    ----------
    rows
        (n_levels, n_random + n_fixed) The mean of each term over the data, with the attribute set
        to each level in turn. Times the coefficients, these are the levels' utilities.
    reference
        The position of the level that the others are measured against; None for their mean.
    is_numbers
        Whether the levels are amounts, in rising order.
    """

    name: str
    levels: list[str]
    rows: Floats
    reference: int | None
    is_numbers: bool


def attributes_of(
    terms: Terms, data: ChoiceData, grouping: Grouping, omitted: Collection[str]
) -> list[Attribute]:
    """Those asked for, or every column that describes the options, and any constants."""
    if not terms.kernel.linear_utility:
        raise SpecificationError(
            "Part-worths and importance need a utility that is linear in the coefficients, and "
            f"the kernel {terms.kernel!r} does not say that it has one. If it does, give its class "
            "linear_utility = True."
        )
    core = terms.with_opt_out(data).core
    terms.design(data)  # This checks the data.
    offered = _Offered.of(terms, core)
    found = [
        offered.constants(name) if columns is None else offered.attribute(name, columns)
        for name, columns in _groups(offered, grouping).items()
        if name not in omitted
    ]
    if not (kept := [each for each in found if len(each.levels) > 1]):
        raise SpecificationError(
            "No column of the model varies among the options of this data. Pass data in which the "
            "attributes take all their levels, such as the data that was fitted."
        )
    return kept


def _groups(offered: "_Offered", grouping: Grouping) -> dict[str, list[str] | None]:
    """The columns of each attribute; None for the constants."""
    read, terms = list(offered.table.columns), offered.terms
    labelled = any(t.column is None and t.alternative != terms.opt_out for t in offered.listed)
    label = free_name(ALTERNATIVE, read)
    usual: dict[str, list[str] | None] = {x: [x] for x in read if offered.describes_options(x)}
    usual |= {label: None} if labelled else {}
    if grouping is None:
        return usual

    def known(name: str) -> str:
        if (place := locate([name], read)[0]) < 0:
            raise SpecificationError(
                f"attributes names {name!r}, which is not a column that the model reads. "
                f"{suggest(name, read)}"
            )
        return str(read[place])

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
            f"attributes gives the name {first_few(map(repr, clashes))} to other columns, but it "
            "is an attribute already. Choose another name, or list that column with them."
        )
    merged = {owner.get(x, x): given[owner[x]] if x in owner else own for x, own in usual.items()}
    return merged | given


@dataclass(frozen=True, eq=False)
class _Offered:
    """The rows that have attributes and weight, with the columns that the terms read."""

    terms: Terms
    core: CheckedTable
    table: pd.DataFrame
    rows: Ints

    @classmethod
    def of(cls, terms: Terms, core: CheckedTable) -> "_Offered":
        rows = np.flatnonzero(~core.opt_out_rows & (core.layout.row_weights > 0))
        names = [core.resolve(x) for term in (*terms.random, *terms.fixed) for x in term.columns]
        table = core.table[list(dict.fromkeys(names))].take(core.rows[rows])
        return cls(terms, core, table.reset_index(drop=True), rows)

    @property
    def listed(self) -> list[Term]:
        return [*self.terms.random, *self.terms.fixed]

    def reads(self, term: Term) -> set[str]:
        return set(map(self.core.resolve, term.columns))

    def _varies(self, column: str, groups: Ints) -> bool:
        codes, own = factorize(self.table[column])[0], groups[self.rows]
        return bool(((np.diff(codes) != 0) & (np.diff(own) == 0)).any())

    def describes_options(self, column: str) -> bool:
        """Whether it describes what is offered, and not the person or the occasion."""
        layout = self.core.layout
        if self._varies(column, layout.case_of_row):
            return True
        # A lone offer is taken or left, and its attributes vary only from case to case.
        is_alone = len(np.unique(layout.case_of_row[self.rows])) == len(self.rows)
        is_general = any(t.alternative is None and column in self.reads(t) for t in self.listed)
        is_panel = layout.n_cases > layout.n_people
        return (
            is_alone and is_general and (not is_panel or self._varies(column, layout.person_of_row))
        )

    def attribute(self, name: str, columns: list[str]) -> Attribute:
        coded = [factorize(self.table[each], category_order=True) for each in columns]
        codes = np.column_stack([each for each, _ in coded])
        first = np.unique(codes[:, ::-1], axis=0, return_index=True)[1]
        known = next((x for x in self.terms.levels if locate([x], columns)[0] >= 0), None)
        is_numbers = len(columns) == 1 and pd.api.types.is_numeric_dtype(self.table[columns[0]])
        is_numbers &= known is None and not pd.api.types.is_bool_dtype(self.table[columns[0]])
        if is_numbers and len(first) > _MOST_VALUES:
            first = first[np.linspace(0, len(first) - 1, _MOST_VALUES).round().astype(np.int64)]
        values = self.table[columns].take(first)
        reference: int | None = 0
        if known is not None and len(columns) == 1:
            place = locate([self.terms.reference_of(known)], values.iloc[:, 0].tolist())[0]
            reference = None if self.terms.model.coding == "effects" else max(int(place), 0)
        related = [k for k, term in enumerate(self.listed) if self.reads(term) & set(columns)]
        return Attribute(
            name=name,
            levels=[_level_name(row, columns) for row in values.itertuples(index=False)],
            rows=self._means(related, values),
            reference=reference,
            is_numbers=is_numbers,
        )

    def constants(self, name: str) -> Attribute:
        """Each alternative's constant, with its own terms at their means over all the rows."""
        positions = self.terms.positions(ChoiceData(self.core))
        codes = np.unique(self.core.treated_codes[self.rows])
        specific = [k for k, term in enumerate(self.listed) if term.alternative is not None]
        means = self._means(specific, pd.DataFrame(index=[0]), on_all=True)[0]
        owners = np.array([positions.get(term.alternative, -1) for term in self.listed])
        is_own = (owners == codes[:, None]) & np.isin(np.arange(len(owners)), specific)
        has_constant = (is_own & [term.column is None for term in self.listed]).any(axis=1)
        return Attribute(
            name=name,
            levels=[text_of(self.core.treated_labels[k]) for k in codes],
            rows=is_own * means,
            reference=int(np.argmin(has_constant)),
            is_numbers=False,
        )

    def _means(self, related: list[int], values: pd.DataFrame, on_all: bool = False) -> Floats:
        """(n_values, n_terms) Of these terms, with each row of values in place of the data's."""
        listed, out = self.listed, np.zeros((len(values), len(self.listed)))
        read = {column for k in related for column in self.reads(listed[k])}
        others = self.table[[x for x in self.table if x in read and x not in values]]
        alternatives = self.core.treated_codes[self.rows]
        is_specific = any(listed[k].alternative is not None for k in related) and not on_all
        first, shares = self._distinct(others, alternatives * is_specific)
        each, row = np.divmod(np.arange(len(values) * len(first)), len(first))
        parts = values.take(each), others.take(first[row])
        crossed = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        crossed = crossed.assign(**{"[case]": np.arange(len(row)), "[row]": 0})
        data = ChoiceData.from_long(crossed, case="[case]", alternative="[row]", outside_good=True)
        columns = Columns(data.core, self.terms.levels)
        positions = self.terms.positions(ChoiceData(self.core))
        for k in related:
            term, weights = listed[k], shares
            if term.alternative is not None and not on_all:
                weights = shares * (alternatives[first] == positions[term.alternative])
            with in_term(term.column, term.factors):
                out[:, k] = columns.product(term.factors).reshape(len(values), -1) @ weights
        return out

    def _distinct(self, others: pd.DataFrame, alternatives: Ints) -> tuple[Ints, Floats]:
        """One row of each kind and its share, or an even spread of them if they are many."""
        codes = np.column_stack([alternatives, *(factorize(x)[0] for _, x in others.items())])
        _, first, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        shares = np.bincount(kind.ravel(), self.core.layout.row_weights[self.rows])
        shares /= shares.sum()
        if len(first) <= _MOST_OTHERS:
            return first, shares
        marks = (np.arange(_MOST_OTHERS) + 0.5) / _MOST_OTHERS
        picked = np.searchsorted(np.cumsum(shares[:-1]), marks)
        return first[picked], np.full(_MOST_OTHERS, 1 / _MOST_OTHERS)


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
