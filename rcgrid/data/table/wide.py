"""From one row per case to one row per case and alternative."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, fold, is_number, match
from rcgrid.data.table.choices import are_faulty, refuse_non_answers, unknown_choice
from rcgrid.data.table.opt_out import holds_attributes, require_one_label, warn_of_attributes
from rcgrid.data.table.places import Places, count_cases
from rcgrid.data.table.roles import Roles, free_name, resolve
from rcgrid.data.table.structure import code_cases, read_availability
from rcgrid.data.table.values import holds_numbers
from rcgrid.errors import DataError, first_few, phrase, suggest, warn
from rcgrid.numerics.arrays import Bools, Ints

type Sources = Mapping[Any, str | float]

# The likeness, by difflib, of a label of seven letters with one of them wrong.
_MISSPELT = 0.85
# Under this key a table's ``attrs`` have the units that were typed with its numbers.
_UNITS = "rcgrid.units"


class WideTable:
    """A wide table and its alternatives, which knows the columns that stacking has used up."""

    def __init__(
        self, table: pd.DataFrame, alternatives: Mapping[Any, Hashable] | Iterable[Hashable]
    ) -> None:
        if isinstance(alternatives, Mapping):
            codes, labels = list(alternatives), list(alternatives.values())
        elif isinstance(alternatives, set | frozenset):
            codes = labels = list(factorize(pd.Series(list(alternatives)))[1])
        else:
            codes = labels = [] if isinstance(alternatives, str) else list(alternatives)
        self.table = table
        self.codes = codes
        self.labels = pd.Index(labels, tupleize_cols=False)
        self.used: set[str] = set()
        self.sources: dict[str, dict[Hashable, str]] = {}
        self.opt_out = -1
        self._ignored: list[str] = []
        if not labels or self.labels.has_duplicates or self.labels.hasnans:
            raise DataError(
                "alternatives= must name each alternative once, as in ['train', 'car'], or map the "
                "values of the choice column to names, as in " + phrase("choice_codes") + "."
            )

    def with_opt_out(self, opt_out: Hashable | None, choice: str | None) -> Hashable | None:
        """The opt-out's label. One that is not listed joins the alternatives."""
        if opt_out is None:
            return None
        require_one_label(opt_out)
        self.opt_out = int(self._find([opt_out], codes_first=False)[0])
        if self.opt_out < 0:
            if choice is None:
                is_meant = not difflib.get_close_matches(
                    fold(opt_out), map(fold, self.labels), cutoff=_MISSPELT
                )
            else:
                choices = factorize(self.table[resolve(choice, self.table.columns)])[1]
                is_meant = bool(match([opt_out], choices)[0] >= 0)
            if not is_meant:
                raise DataError(
                    f"opt_out={opt_out!r} is not an alternative. {suggest(opt_out, self.labels)} "
                    "Otherwise add it to alternatives=."
                )
            self.opt_out, self.codes = len(self.labels), [*self.codes, opt_out]
            self.labels = pd.Index([*self.labels, opt_out], tupleize_cols=False)
        label: Hashable = self.labels.tolist()[self.opt_out]
        return label

    def with_cases(self, case: str | None, taken: Iterable[str]) -> str:
        """The case column; where there is none, one made of the index, or of row numbers."""
        if case is not None:
            return case
        name = free_name("case", [*self.table.columns, *taken])
        index = self.table.index
        usable = index.nlevels == 1 and index.is_unique and not index.hasnans
        self.table = self.table.assign(**{name: index if usable else np.arange(len(index))})
        return name

    def to_long(
        self,
        given: Mapping[str, str | None],
        attributes: Mapping[str, Sources],
        available: Sources | None,
        outside_good: bool,
    ) -> Places:
        """The long table, each case's rows together. ``given`` has the column of each role."""
        names = {role: resolve(x, self.table.columns) for role, x in given.items() if x is not None}
        roles = Roles(alternative=free_name("alternative", [*self.table, *attributes]), **names)
        if roles.choice is not None and roles.choice in (roles.case, roles.person):
            raise DataError(f"Column {roles.choice!r} cannot be the choice and an identifier too.")
        roles = roles.resolved([*self.table.columns, roles.alternative])
        places = Places(self.table, roles)
        _refuse_repeated_cases(places)
        n_cases, n_alternatives = len(self.table), len(self.labels)
        position = np.tile(np.arange(n_alternatives), n_cases)
        made: dict[str, Any] = {roles.alternative: pd.Categorical.from_codes(position, self.labels)}
        if roles.choice is not None:
            chosen = self._chosen(places, roles.choice, outside_good)
            made[roles.choice] = (np.repeat(chosen, n_alternatives) == position).astype(np.int64)
        if available:
            name = free_name("available", [*self.table.columns, *attributes])
            made[name] = self._availability(places, name, available)
            roles = replace(roles, available=name)
        stacked = {str(name): self._stack(name, sources) for name, sources in attributes.items()}
        warn_of_attributes(self.labels.tolist()[self.opt_out], self._ignored)

        special = roles.given().values()
        carried = [name for name in self.table if name in special or name not in self.used]
        if taken := [name for name in stacked if name in carried]:
            raise DataError(
                f"The attribute {taken[0]!r} has the name of another column of the table. "
                "Call the attribute something else."
            )
        made |= stacked
        rows = np.repeat(np.arange(n_cases), n_alternatives)
        made |= {name: self.table[name].array.take(rows) for name in carried if name not in made}
        table = pd.DataFrame({name: made[name] for name in [*roles.keys, *made]}, copy=False)
        return Places(table, roles, self.sources)

    def _find(self, wanted: Iterable[object], *, codes_first: bool) -> Ints:
        """The alternative that each value stands for, by its code or its name; else -1."""
        values = list(wanted)
        by_code, by_label = match(values, self.codes), match(values, self.labels)
        first, second = (by_code, by_label) if codes_first else (by_label, by_code)
        return np.where(first >= 0, first, second)

    def _sources(self, what: str, sources: Sources, default: float) -> list[pd.Series | float]:
        """A column or a number for each alternative."""
        if not isinstance(sources, Mapping) or not sources:
            raise DataError(
                f"{what} must map alternatives to columns, as in "
                + phrase("own_column", label=self.labels.tolist()[0])
                + ". A column that is the same for all alternatives needs no entry."
            )
        found: list[pd.Series | float] = [default] * len(self.labels)
        positions = self._find(sources, codes_first=False)
        for position, (key, source) in zip(positions, sources.items(), strict=True):
            if position < 0:
                raise DataError(
                    f"{what} names {key!r}, which is not an alternative. "
                    f"{suggest(key, self.labels)}"
                )
            if (positions == position).sum() > 1:
                raise DataError(f"{what} names the alternative {key!r} twice. Keep one entry.")
            if is_number(source):
                found[position] = float(source)
            else:
                name = resolve(source, self.table.columns)
                self.used.add(name)
                found[position] = self.table[name]
        return found

    def _record(self, name: str, found: list[pd.Series | float]) -> None:
        pairs = zip(self.labels, found, strict=True)
        self.sources[name] = {label: x.name for label, x in pairs if isinstance(x, pd.Series)}

    def _stack(self, name: str, sources: Sources) -> Any:
        found = self._sources(f"The attribute {name!r}", sources, default=0.0)
        if self.opt_out >= 0:
            if self._describes_opt_out(found):
                self._ignored.append(str(name))
            found[self.opt_out] = np.nan
        self._record(str(name), found)
        columns = [source for source in found if isinstance(source, pd.Series)]
        _warn_of_unlike_units(name, columns)
        filled = [k for k, x in enumerate(found) if isinstance(x, float) and k != self.opt_out]
        numeric = all(holds_numbers(column) for column in columns)
        stacked = np.empty((len(self.table), len(found)), dtype=np.float64 if numeric else object)
        for position, source in enumerate(found):
            if isinstance(source, pd.Series):
                source = source.to_numpy(dtype=stacked.dtype, na_value=np.nan)
            stacked[:, position] = source
        if numeric:
            return stacked.ravel()
        if not any(map(_any_number, columns)):  # Text has no 0, so it is blank where left out.
            stacked[:, filled], filled = np.nan, []
        if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
            levels = [level for column in columns for level in column.cat.categories]
            levels += [found[position] for position in filled]
            return pd.Categorical(stacked.ravel(), categories=list(dict.fromkeys(levels)))
        return stacked.ravel()

    def _describes_opt_out(self, found: list[pd.Series | float]) -> bool:
        """Whether an attribute has a column for the opt-out that is like those of the others."""
        if not isinstance(found[self.opt_out], pd.Series):
            return False
        columns = {k: each for k, each in enumerate(found) if isinstance(each, pd.Series)}
        n_cases = len(self.table)
        return holds_attributes(
            pd.concat([each.astype(object) for each in columns.values()], ignore_index=True),
            np.repeat(np.array(list(columns)) == self.opt_out, n_cases),
            np.tile(np.arange(n_cases), len(columns)),
        )

    def _availability(self, places: Places, name: str, sources: Sources) -> Bools:
        offered = np.empty((len(self.table), len(self.labels)), dtype=bool)
        self._record(name, found := self._sources("available=", sources, default=1.0))
        for k, each in enumerate(found):
            offered[:, k] = (
                each != 0 if isinstance(each, float) else read_availability(places, each.name)
            )
        return offered.ravel()

    def _chosen(self, places: Places, name: str, outside_good: bool) -> Ints:
        """(n_cases,) The position of the chosen alternative; -1 for none."""
        refuse_non_answers(places, name)
        codes, choices = factorize(self.table[name])
        position = self._find(choices, codes_first=True)
        unknown = choices[position < 0]
        known = pd.Index([*self.codes, *self.labels], dtype=object, tupleize_cols=False).unique()
        chosen = np.append(position, -1)[codes]
        if are_faulty(unknown, known, outside_good, blanks=bool((codes < 0).any())):
            rows = np.flatnonzero((chosen < 0) & (codes >= 0))
            remedy = unknown_choice(name, unknown, known, outside_good, self.opt_out >= 0)
            remedy += " Otherwise add it to alternatives=, or to opt_out= if it has no attributes."
            raise DataError(
                f"{count_cases(len(rows))} a choice that is not an alternative "
                f"({places.cases(rows)}). " + remedy
            )
        return chosen


def _any_number(column: pd.Series) -> bool:
    return bool(pd.to_numeric(factorize(column)[1].astype(object), errors="coerce").notna().any())


def _refuse_repeated_cases(places: Places) -> None:
    if len(
        repeats := np.flatnonzero(pd.Index(code_cases(places.table, places.roles)[0]).duplicated())
    ):
        hint = (
            "" if places.roles.person else " If case numbers restart for each person, pass person=."
        )
        remedy = (
            phrase("number_rows") + " to number the rows, or use " + phrase("layout", name="long")
        )
        raise DataError(
            "A wide table has one row for each case, but some are repeated "
            f"({places.cases(repeats)}). " + remedy + f" if each row is one alternative.{hint}"
        )


def remember_units(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Note each column's unit on the table, with its range, which shows a later conversion."""
    if units:
        table.attrs[_UNITS] = {
            name: (unit, float(table[name].min()), float(table[name].max()))
            for name, unit in units.items()
        }


def _warn_of_unlike_units(attribute: str, columns: Iterable[pd.Series]) -> None:
    """Warn if the columns of one attribute of a wide table were typed in different units."""
    typed = {}
    for column in columns:
        if known := column.attrs.get(_UNITS, {}).get(column.name):
            unit, low, high = known
            if column.dtype.kind in "iuf" and low <= column.min() and column.max() <= high:
                typed[unit] = f"{column.name!r} in {unit}"
    if len(typed) > 1:
        warn(
            f"The attribute {attribute!r} joins columns that the file gives in different units "
            f"({first_few(typed.values())}). Multiply them into one unit first; in a model file, "
            "with a derived column."
        )
