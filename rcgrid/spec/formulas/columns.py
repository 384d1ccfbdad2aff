"""The values of terms on particular data, and their slopes by a column."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, fold, is_number, locate, match
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.values import holds_numbers, refuse_missing
from rcgrid.errors import DataError, first_few
from rcgrid.files.units import split_unit
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.spec.formulas.term import Factor, Term, error_in_term

type Levels = Mapping[str, tuple[Hashable, ...]]
# By folded column, the alternatives that it does not belong to.
type Absent = Mapping[str, tuple[Hashable, ...]]


@contextmanager
def in_term(name: str | None, factors: Sequence[Factor]) -> Iterator[None]:
    """Name the term in an error, unless it is a plain column, which the error names already."""
    try:
        yield
    except DataError as error:
        is_plain = len(factors) == 1 and factors[0].source == name and not factors[0].is_expression
        if is_plain or getattr(error, "term", "") == name:
            raise
        raise error_in_term(name, str(error)) from None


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
    """Reads each column and expression once. All arrays are (n_rows,), in internal order.

    A blank is an error only where it would reach utility. It does not on an alternative that the
    column is ``absent`` from, on one that the term is not for, or beside a factor of 0.
    """

    def __init__(self, data: CheckedTable, levels: Levels, absent: Absent | None = None) -> None:
        self.data, self._levels, self._absent = data, levels, absent
        self._series: dict[tuple[str, int | None], pd.Series] = {}
        self._codes: dict[tuple[str, int | None], Floats] = {}

    def has_read(self, factor: Factor) -> bool:
        return factor.key in self._series

    def series(self, factor: Factor) -> pd.Series:
        """A factor's source, as floats or categories. The opt-out gets 0, or none."""
        if factor.key not in self._series:
            self._series[factor.key] = (
                self._evaluate(factor)
                if factor.is_expression
                else self.data.column(factor.source, factor.source in self._levels, blanks=True)
            )
        return self._series[factor.key]

    def codes(self, factor: Factor) -> Floats:
        """The source's numbers, or its positions among the known levels, with -1 for none."""
        if factor.key not in self._codes:
            codes = self._read(factor)
            if (is_unknown := ~np.isfinite(codes)).any():
                is_excused = np.any([self._is_left_out(x) for x in factor.columns], axis=0)
                none = -1.0 if factor.source in self._levels else 0.0
                codes = np.where(is_unknown, np.where(is_excused, none, np.nan), codes)
            self._codes[factor.key] = codes
        return self._codes[factor.key]

    def rows_of(self, labels: Iterable[Hashable]) -> Bools:
        """Which rows are of these alternatives, or are treated as them."""
        return np.asarray(
            (locate(self.data.treated_labels, labels) >= 0)[self.data.alternative_codes]
        )

    def absent_from(self, column: str) -> tuple[Hashable, ...]:
        """The alternatives where a column is always blank, or always 0 but varies elsewhere."""
        if self._absent is not None:
            return self._absent.get(fold(column), ())
        data, values = self.data, self.data.table[self.data.resolve(column)].take(self.data.rows)
        is_blank, is_empty = _blanks(values), _empties(values)
        size, codes = len(data.alternatives), data.alternative_codes
        offered, filled, used = (
            np.bincount(codes[each & ~data.opt_out_rows], minlength=size) > 0
            for each in (True, ~is_blank, ~is_empty)
        )
        has = used if not used[offered].all() and values[used[codes]].nunique() > 1 else filled
        return tuple(data.alternatives[offered & ~has & has.any()].tolist())

    def filled_on(self, column: str, labels: Iterable[Hashable], *, with_zeros: bool) -> list[Any]:
        """Those of these alternatives on which a column has a value, which may have to be not 0."""
        data, values = self.data, self.data.table[self.data.resolve(column)].take(self.data.rows)
        is_filled = ~(_blanks(values) if with_zeros else _empties(values)) & self.rows_of(labels)
        return list(data.alternatives[np.unique(data.alternative_codes[is_filled])].tolist())

    def varies_in_cases(self, column: str) -> bool:
        """Whether it tells some case's rows apart, even by a blank."""
        codes = factorize(self.data.table[self.data.resolve(column)].take(self.data.rows))[0]
        return bool(np.subtract(*self.range_in_case(codes.astype(np.float64))).any())

    def term(self, term: Term, *, strict: bool = True) -> Floats:
        """Its values, and 0 on other alternatives. Unless ``strict``, an unknown value is NaN."""
        own = None if term.alternative is None else self._rows_for(term)
        if own is not None and term.factors and (own & self.data.opt_out_rows).any():
            return own * self._of_case(term.factors)
        return self.product(term.factors, own, strict=strict)

    def product(
        self, factors: Sequence[Factor], rows: Bools | None = None, *, strict: bool = True
    ) -> Floats:
        """On these rows or on all, with 0 on any others."""
        values = np.ones(self.data.layout.n_rows) if rows is None else rows.astype(np.float64)
        for factor in factors:
            own = self._value(factor)
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.where((values == 0) | (own == 0), 0.0, values * own)
        if strict and not (is_known := np.isfinite(values)).all():
            for factor in factors:
                is_unknown = np.isnan(self.codes(factor)) & ~is_known
                if not factor.is_expression:
                    name, read = self.data.resolve(factor.source), ~self.data.opt_out_rows
                    refuse_missing(
                        self.data.places, name, self.data.rows[is_unknown], self.data.rows[read]
                    )
                self._refuse(is_unknown, [factor], "Its value")
            self._refuse(~is_known, factors, "The product")
        return values

    def range_in_case(self, values: Floats) -> tuple[Floats, Floats]:
        """(n_cases, ...) The least and the greatest value but the opt-out's; NaN without any."""
        read = np.where(self.data.opt_out_rows, np.nan, values.T).T
        starts = self.data.layout.case_starts[:-1]
        return np.fmin.reduceat(read, starts), np.fmax.reduceat(read, starts)

    def slopes(self, term: Term, column: str, *, relative: bool) -> Floats | None:
        """Its derivative by a column, times that column if ``relative``; None if it has none."""
        column, factors = self.data.resolve(column), term.factors
        rise = np.ones(self.data.layout.n_rows)
        if relative:
            own = self.data.table[column].take(self.data.rows)
            own = own if holds_numbers(own) else own.astype(object)
            rise = pd.to_numeric(own, errors="coerce").to_numpy(np.float64, na_value=0.0)
        rows = ~self.data.opt_out_rows & (term.alternative is None or self._rows_for(term))
        total = None
        for place, factor in enumerate(factors):
            if (slope := self._slope(factor, column, rise)) is not None:
                others = self.product([*factors[:place], *factors[place + 1 :]], rows, strict=False)
                with np.errstate(invalid="ignore"):
                    part = np.where((others == 0) | (slope == 0), 0.0, slope * others)
                total = part if total is None else total + part
        if total is not None and not np.isfinite(total).all():
            total[self._is_left_out(column)] = 0.0
            self._refuse(~np.isfinite(total), factors, f"Its slope by {column!r}")
        return total

    def inputs(self, factor: Factor, *, with_opt_out: bool = False) -> pd.DataFrame:
        """The columns that a factor reads, on the available rows but as a rule the opt-out's."""
        names = list(dict.fromkeys(map(self.data.resolve, factor.columns)))
        return self.data.table[names].take(self.data.rows[with_opt_out | ~self.data.opt_out_rows])

    def _rows_for(self, term: Term) -> Bools:
        is_opt_out = (
            self.data.opt_out is not None and match([term.alternative], [self.data.opt_out])[0] == 0
        )
        return self.data.opt_out_rows if is_opt_out else self.rows_of([term.alternative])

    def _is_left_out(self, column: str) -> Bools:
        """Where a column that is absent is blank, or has the 0 that a wide table gave it."""
        name, data = self.data.resolve(column), self.data
        is_blank = _blanks(data.table[name].take(data.rows))
        unnamed = ~self.rows_of(data.sources[name]) if name in data.sources else False
        return np.asarray(self.rows_of(self.absent_from(column)) & (is_blank | unnamed))

    def _value(self, factor: Factor) -> Floats:
        codes = self.codes(factor)
        if factor.level is None:
            return codes
        levels = self._levels[factor.source]
        values = np.where(np.isnan(codes), np.nan, codes == levels.index(factor.level))
        if factor.against is not None:
            values -= codes == levels.index(factor.against)
        return values

    def _of_case(self, factors: Sequence[Factor]) -> Floats:
        """The product that each case's other rows share, so that the opt-out can have it too."""
        low, high = self.range_in_case(self.product(factors))
        if len(varies := np.flatnonzero(high > low)):
            raise DataError(
                f"The opt-out has no attributes, so its constant can only be multiplied by what "
                f"the whole case shares, such as the person's age. But this differs among the rows "
                f"of {self.data.describe_cases(varies)}."
            )
        return np.asarray(np.nan_to_num(low)[self.data.layout.case_of_row])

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
        if found.dtype != object:
            values = np.zeros(len(described))
            values[described] = found
            return pd.Series(values)
        codes = np.full(len(described), -1)
        codes[described], levels = factorize(pd.Series(found, dtype=object))
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    def _refuse(self, is_unknown: Bools, factors: Sequence[Factor], what: str) -> None:
        if not len(rows := self.data.rows[is_unknown]):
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
            if isinstance(values.dtype, pd.CategoricalDtype) and values.notna().any():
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
        found = np.append(codes, np.nan)[np.asarray(values.cat.codes)]
        return np.where(data.opt_out_rows, -1.0, found)

    def _describe(self, factor: Factor) -> str:
        return "It" if factor.is_expression else self.data.describe_column(factor.source)


def _blanks(values: pd.Series) -> Bools:
    return np.asarray(values.isna() if holds_numbers(values) else factorize(values)[0] < 0)


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str) else f"{value:g}"


def _empties(values: pd.Series) -> Bools:
    """Blanks and zeros."""
    if not holds_numbers(values):
        return _blanks(values)
    return np.asarray(values.to_numpy(np.float64, na_value=0.0) == 0)
