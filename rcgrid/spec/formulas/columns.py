"""The values of terms on particular data, and their slopes by a column."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, is_number, locate, match
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.values import holds_numbers
from rcgrid.errors import DataError, first_few
from rcgrid.files.units import split_unit
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.spec.formulas.term import Factor

type Levels = Mapping[str, tuple[Hashable, ...]]


@contextmanager
def in_term(name: str | None, factors: Sequence[Factor]) -> Iterator[None]:
    """Name the term in an error, unless it is a plain column, which the error names already."""
    try:
        yield
    except DataError as error:
        is_plain = len(factors) == 1 and factors[0].source == name and not factors[0].is_expression
        if is_plain or str(error).startswith(f"In the term {name!r}"):
            raise
        raise DataError(f"In the term {name!r}: {error}") from None


def locate_levels(wanted: Sequence[Hashable], levels: Sequence[Hashable]) -> Ints:
    """``locate``, or else 70 for "70%" and back: a file of nothing but amounts loses their unit."""

    def bare(label: Hashable) -> Hashable:
        found = split_unit(pd.Series([label])) if isinstance(label, str) else None
        return label if found is None else found[0].item()

    found = locate(wanted, levels)
    # One level that is not found is an error, so the search stops there.
    for k in np.flatnonzero(found < 0).tolist():
        known = [bare(x) if is_number(x) != is_number(wanted[k]) else None for x in levels]
        if (place := match([bare(wanted[k])], known)[0]) < 0:
            break
        found[k] = place
    return found


class Columns:
    """Reads each column and expression once. All arrays are (n_rows,), in internal order."""

    def __init__(self, data: CheckedTable, levels: Levels) -> None:
        self.data, self._levels = data, levels
        self._series: dict[str, pd.Series] = {}
        self._codes: dict[str, Floats] = {}

    def has_read(self, factor: Factor) -> bool:
        return factor.source in self._series

    def series(self, factor: Factor) -> pd.Series:
        """A factor's source, as finite floats or categories. The opt-out gets 0, or none."""
        if factor.source not in self._series:
            self._series[factor.source] = (
                self._evaluate(factor)
                if factor.is_expression
                else self.data.column(factor.source, as_levels=factor.source in self._levels)
            )
        return self._series[factor.source]

    def codes(self, factor: Factor) -> Floats:
        """The source's numbers, or its positions among the known levels, with -1 for none."""
        if factor.source not in self._codes:
            self._codes[factor.source] = self._read(factor)
        return self._codes[factor.source]

    def value(self, factor: Factor) -> Floats:
        codes = self.codes(factor)
        if factor.level is None:
            return codes
        levels = self._levels[factor.source]
        values: Floats = (codes == levels.index(factor.level)).astype(np.float64)
        if factor.against is not None:
            values -= codes == levels.index(factor.against)
        return values

    def product(self, factors: Sequence[Factor]) -> Floats:
        values = self.value(factors[0]) if factors else np.ones(self.data.layout.n_rows)
        for factor in factors[1:]:
            with np.errstate(over="ignore", invalid="ignore"):
                values = values * self.value(factor)
            self._require_finite(values, factors, "The product")
        return values

    def of_case(self, factors: Sequence[Factor]) -> Floats:
        """The product that each case's other rows share, so that the opt-out can have it too."""
        low, high = self.range_in_case(self.product(factors))
        if len(varies := np.flatnonzero(high > low)):
            raise DataError(
                f"The opt-out has no attributes, so its constant can only be multiplied by what "
                f"the whole case shares, such as the person's age. But this differs among the rows "
                f"of {self.data.describe_cases(varies)}."
            )
        return np.asarray(np.nan_to_num(low)[self.data.layout.case_of_row])

    def range_in_case(self, values: Floats) -> tuple[Floats, Floats]:
        """(n_cases, ...) The least and the greatest value but the opt-out's; NaN without any."""
        read = np.where(self.data.opt_out_rows, np.nan, values.T).T
        starts = self.data.layout.case_starts[:-1]
        return np.fmin.reduceat(read, starts), np.fmax.reduceat(read, starts)

    def slopes(self, factors: Sequence[Factor], column: str, *, relative: bool) -> Floats | None:
        """The product's derivative by a column, times that column if ``relative``.

        It is None if no factor has one.
        """
        rise = np.ones(self.data.layout.n_rows)
        if relative:
            own = self.data.table[column].take(self.data.rows)
            own = own if holds_numbers(own) else own.astype(object)
            numbers = pd.to_numeric(own, errors="coerce").to_numpy(np.float64, na_value=0.0)
            rise = np.where(self.data.opt_out_rows, 0.0, numbers)
        total = None
        for place, factor in enumerate(factors):
            if (slope := self._slope(factor, column, rise)) is not None:
                others = self.product([*factors[:place], *factors[place + 1 :]])
                with np.errstate(invalid="ignore"):
                    part = np.where(self.data.opt_out_rows | (others == 0), 0.0, slope * others)
                total = part if total is None else total + part
        if total is not None:
            self._require_finite(total, factors, f"Its slope by {column!r}")
        return total

    def degree(self, factors: Sequence[Factor], column: str) -> int:
        """0 if the product does not read the column, 1 if it is linear in it, or else more."""

        def is_column(name: str) -> bool:
            return self.data.resolve(name) == column

        return sum(each.degree(is_column) for each in factors)

    def inputs(self, factor: Factor, *, with_opt_out: bool = False) -> pd.DataFrame:
        """The columns that a factor reads, on the available rows but as a rule the opt-out's."""
        names = list(dict.fromkeys(map(self.data.resolve, factor.columns)))
        return self.data.table[names].take(self.data.rows[with_opt_out | ~self.data.opt_out_rows])

    def _slope(self, factor: Factor, column: str, rise: Floats) -> Floats | None:
        if factor.level is not None or column not in map(self.data.resolve, factor.columns):
            return None
        if not factor.is_expression:
            return rise
        described = ~self.data.opt_out_rows
        found = factor.expression.slopes(self.inputs(factor), column, rise[described])
        if found is None:
            return None
        slopes = np.zeros(len(rise))
        slopes[described] = found
        return slopes

    def _evaluate(self, factor: Factor) -> pd.Series:
        if self.data.origin is not None:
            # A column that is blank throughout a subsample would not show that it holds text.
            parent, rows = self.data.origin
            return Columns(parent, self._levels).series(factor).take(rows).reset_index(drop=True)
        found, described = factor.expression.values(self.inputs(factor)), ~self.data.opt_out_rows
        values = np.zeros(len(described))
        if found.dtype != object:
            values[described] = found
            self._require_finite(values, [factor], "Its value")
            return pd.Series(values)
        codes = np.full(len(described), -1)
        codes[described], levels = factorize(pd.Series(found, dtype=object))
        self._require_finite(np.where(described & (codes < 0), np.nan, 0.0), [factor], "Its value")
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    def _require_finite(self, values: Floats, factors: Sequence[Factor], what: str) -> None:
        if not len(rows := self.data.rows[~np.isfinite(values)]):
            return
        names = dict.fromkeys(self.data.resolve(n) for each in factors for n in each.columns)
        first, cases = self.data.table[list(names)].iloc[rows[0]], self.data.places.cases(rows)
        if len(blank := first.index[first.isna()]):
            raise DataError(
                f"{what} is missing in {cases}. On the first such row, column {blank[0]!r} is "
                f"blank. Give blanks a value, as in fill({blank[0]}, 0), or mark alternatives that "
                "were not on offer with available=, or an opt-out with opt_out=."
            )
        held = first_few(f"{name} is {_shown(value)}" for name, value in first.items())
        raise DataError(
            f"{what} is not a finite number in {cases}. On the first such row, "
            f"{held or 'as on any other'}. Look for a logarithm of zero, a division by zero or a "
            "root of a negative number. Give those rows a value of their own, as in "
            "ifelse(x > 0, log(x), 0), or shift the column, as in log(x + 1)."
        )

    def _read(self, factor: Factor) -> Floats:
        values, data = self.series(factor), self.data
        if factor.source not in self._levels:
            if isinstance(values.dtype, pd.CategoricalDtype):
                raise DataError(
                    f"{self._describe(factor)} held numbers when the model was fitted, but here it "
                    "holds text or categories. Give it plain numbers, in the same unit."
                )
            return np.asarray(values, dtype=np.float64)
        values = values.mask(data.opt_out_rows).astype("category").cat.remove_unused_categories()
        known, present = self._levels[factor.source], values.cat.categories
        codes = locate_levels(present.tolist(), known)
        if unseen := present[codes < 0].tolist():
            where: Bools = values.isin(unseen).to_numpy()
            raise DataError(
                f"{self._describe(factor)} has the category {first_few(map(repr, unseen))}, which "
                f"the fit has never seen, in {data.places.cases(data.rows[where])}. Recode it as "
                f"one of {first_few(map(repr, known), 12)}, or fit again on data that includes it."
            )
        return np.asarray(np.append(codes, -1.0)[np.asarray(values.cat.codes)])

    def _describe(self, factor: Factor) -> str:
        return "It" if factor.is_expression else self.data.describe_column(factor.source)


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str) else f"{value:g}"
