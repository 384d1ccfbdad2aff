"""The first stage of a control function (Petrin and Train, 2010)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.expressions import Expression
from rcgrid.data.labels import factorize, fold, is_number, text_of
from rcgrid.data.table.places import describe_rows, describe_values
from rcgrid.data.table.roles import own_copy, resolve
from rcgrid.data.table.values import as_categories, holds_numbers, to_numbers
from rcgrid.errors import DataError, SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.regression import Regression

# Staiger and Stock's rule of thumb.
_WEAK = 10.0
# A table's ``attrs`` list its residuals under this key, so that a fit can say what they are.
_KEY = "rcgrid_residuals"


@dataclass(frozen=True, kw_only=True, eq=False)
class _Repeated(Regression):
    """Each row stands for ``frequencies`` rows, which the weights include."""

    frequencies: Floats

    @property
    def n_rows(self) -> int:
        return round(self.frequencies[self.weights > 0].sum())


@dataclass(frozen=True)
class Equation:
    """What is regressed on what, and on which rows."""

    endogenous: str
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    cluster: str | None
    weight: str | None
    frequency: str | None
    where: str | None

    def on(self, table: pd.DataFrame) -> tuple[Regression, Bools, list[str]]:
        """The regression, which of the table's rows it has, and the instruments' names."""
        used = table[resolve(self.endogenous, table.columns)].notna().to_numpy()
        if self.where is not None:
            used = used & (Expression.parse(self.where, "where").test(table) == 1)
        if not used.any():
            raise DataError(f"No row is left that has a value of {self.endogenous!r}. Check it.")
        rows = table[used]
        instruments, controls = (_columns(rows, each) for each in (self.instruments, self.controls))
        weights, frequencies = _weights(rows, self.weight), _weights(rows, self.frequency)
        regression = _Repeated(
            outcome=_numbers(rows, self.endogenous),
            instruments=np.column_stack(list(instruments.values()) or [np.zeros(len(rows))]),
            controls=np.column_stack([np.zeros((len(rows), 0)), *controls.values()]),
            weights=weights * frequencies,
            frequencies=frequencies,
        )
        return regression, used, list(instruments)

    def clusters(self, rows: pd.DataFrame, regression: Regression) -> Ints:
        """(n,) By default, rows that repeat one price and its instruments are one observation."""
        if self.cluster is None:
            values = np.column_stack([regression.outcome, regression.instruments])
            return np.unique(values, axis=0, return_inverse=True)[1].ravel()
        codes = factorize(rows[resolve(self.cluster, rows.columns)])[0]
        _refuse_blanks(rows, self.cluster, codes < 0)
        return codes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FirstStage:
    """The regression of a price on its instruments, as ``control_function`` returns it.

    Attributes
    ----------
    table
        A pandas copy of the table, with the residual as a column. Build the data from it.
    residual
        That column's name, to list among the model's ``fixed`` terms.
    coefficients
        By instrument, its ``estimate`` and its cluster-robust ``std_error``.
    f_statistic
        The usual F statistic for the instruments, which takes the rows as independent.
    effective_f
        Montiel Olea and Pflueger's, which allows for clusters and unequal variances. With one
        instrument it is the robust F. The instruments are called weak if it is under 10.
    r_squared, partial_r_squared
        The share of the price's variance that the regression explains; and the share, of what the
        controls leave, that the instruments explain.
    n_rows, n_clusters
        The size of the regression.
    warnings
        What it warned of.

    Examples
    --------
    >>> table = {"price": [2.0, 3.1, 3.9, 5.2, 5.8], "cost": [1, 2, 3, 4, 5]}
    >>> stage = rc.control_function(table, "price", instruments=["cost"])
    >>> stage.coefficients["estimate"].round(2).to_dict()
    {'cost': 0.97}
    """

    table: pd.DataFrame
    residual: str
    coefficients: pd.DataFrame
    f_statistic: float
    effective_f: float
    r_squared: float
    partial_r_squared: float
    n_rows: int
    n_clusters: int
    warnings: tuple[str, ...]
    _equation: Equation

    @property
    def core(self) -> Equation:
        """What the bootstrap redoes. :meta private:"""
        return self._equation

    def __repr__(self) -> str:
        count = len(self.coefficients)
        lines = [
            f"First stage of {self.core.endogenous!r} on {count} instrument{'s' * (count != 1)}",
            f"  data       {self.n_rows:,} rows in {self.n_clusters:,} clusters",
            f"  F          {self.f_statistic:,.1f}; effective F {self.effective_f:,.1f}",
            f"  R-squared  {self.r_squared:.3f}; partial {self.partial_r_squared:.3f}",
            f"  residual   column {self.residual!r} of .table",
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def control_function(
    table: Any,
    endogenous: str,
    *,
    instruments: str | Sequence[str],
    controls: str | Sequence[str] = (),
    cluster: str | None = None,
    weight: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
) -> FirstStage:
    """Regress a price on instruments, for a residual that stands in for unobserved quality.

    With the residual among a model's fixed terms, the price's coefficient is no longer biased by
    what made both the price and the demand high. That holds if the instruments move the price but
    not the demand, and if the unobserved quality is, apart from noise, linear in the residual.
    ``bootstrap`` with ``first_stage=`` gives intervals that allow for the residual's own error.

    Parameters
    ----------
    table
        A pandas, Polars or Arrow table with a row for each market or case and alternative. It is
        copied, and never changed.
    endogenous
        The column of the price. Rows on which it is blank, as an opt-out's are, are left out.
    instruments
        What moves the price and is not in utility, such as costs: columns, or expressions of them.
        Text and categories become dummies.
    controls
        Likewise, everything else in utility, with the column of alternatives if the model has
        constants. An intercept is always included.
    cluster
        The column of groups within which errors may be correlated, such as the market. By
        default, rows with the same price and instruments are a cluster, so a price that many
        people faced counts once.
    weight
        A column of weights for the regression: the data's sampling weights, or the markets' sizes.
    frequency
        The column that the data has as its ``frequency``. The regression and its statistics are
        then those of the expanded table.
    where
        A condition for the rows to use, such as ``"available == 1"``. Others get a blank residual.
    name
        The residual's column. By default it is the price's name followed by ``_residual``.

    Returns
    -------
    FirstStage
        The statistics, and the table with the residual. Weak instruments give a warning.

    Examples
    --------
    >>> table = {"price": [2.0, 3.1, 3.9, 5.2, 5.8], "cost": [1, 2, 3, 4, 5]}
    >>> stage = rc.control_function(table, "price", instruments=["cost"])
    >>> stage.residual, round(stage.f_statistic)
    ('price_residual', 310)
    """
    frame = own_copy(table)
    endogenous = resolve(endogenous, frame.columns)
    instruments, controls = _names("instruments", instruments), _names("controls", controls)
    equation = Equation(endogenous, instruments, controls, cluster, weight, frequency, where)
    if not instruments:
        raise SpecificationError("instruments is empty. List what moves the price, such as costs.")
    regression, used, names = equation.on(frame)
    name = f"{endogenous}_residual" if name is None else str(name)
    if fold(name) in map(fold, [endogenous, *instruments, *controls]):
        raise SpecificationError(f"name={name!r} is a column of the regression. Choose another.")
    clusters = equation.clusters(frame[used], regression)
    _check(regression, endogenous, names, clusters)

    found = regression.statistics(clusters)
    warnings: tuple[str, ...] = ()
    if not found.effective_f >= _WEAK:
        warnings = (
            f"The instruments for {endogenous!r} are weak: the effective F statistic is "
            f"{found.effective_f:.1f}, on {found.n_clusters:,} clusters, and should be well over "
            f"{_WEAK:.0f}. The correction is then noisy and leans towards no correction, and no "
            "interval can be trusted. Find instruments that move the price more, or drop those "
            "that hardly do.",
        )
        warn(warnings[0])
    residuals = np.full(len(frame), np.nan)
    residuals[used] = regression.residuals()
    frame[name] = residuals
    frame.attrs[_KEY] = sorted({*frame.attrs.get(_KEY, ()), name})
    columns = {"estimate": found.coefficients, "std_error": found.errors}
    return FirstStage(
        table=frame,
        residual=name,
        coefficients=pd.DataFrame(columns, pd.Index(names, name="instrument")),
        f_statistic=found.f_statistic,
        effective_f=found.effective_f,
        r_squared=found.r_squared,
        partial_r_squared=found.partial_r_squared,
        n_rows=regression.n_rows,
        n_clusters=found.n_clusters,
        warnings=warnings,
        _equation=equation,
    )


def residuals_among(columns: Iterable[str], table: pd.DataFrame) -> list[str]:
    """Those of a model's columns that ``control_function`` added to the table."""
    read = set(map(fold, columns))
    return [name for name in table.attrs.get(_KEY, ()) if fold(name) in read]


def _names(role: str, given: object) -> tuple[str, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame)
    names = list(given) if isinstance(given, Iterable) and is_list else [given]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(
            f'{role} takes the names of columns, as in {role}=["cost"]. Add the values to the '
            "table, and pass their names."
        )
    return tuple(dict.fromkeys(map(str, names)))


def _check(regression: Regression, price: str, names: list[str], clusters: Ints) -> None:
    n_columns = regression.instruments.shape[1] + regression.n_controls
    if regression.n_rows <= n_columns or len(np.unique(clusters)) < 2:
        raise DataError(
            f"The first stage has {regression.n_rows:,} rows in {len(np.unique(clusters)):,} "
            f"clusters, too few for {n_columns:,} coefficients. Use fewer instruments or controls."
        )
    if (idle := regression.idle_instruments()).any():
        named = [repr(name) for name, is_idle in zip(names, idle, strict=False) if is_idle]
        raise SpecificationError(
            f"The instrument {first_few(named)} is constant, or a combination of the controls and "
            "the other instruments, so it adds nothing. Leave it out. An instrument must not be in "
            "utility, and with a constant for each product it must differ over markets."
        )
    if regression.is_exact():
        raise SpecificationError(
            f"The instruments and controls give {price!r} exactly, which leaves no residual. Leave "
            "out any that is the price, or is made from it."
        )


def _values(table: pd.DataFrame, term: str) -> pd.Series:
    """A column if one has that name, and otherwise an expression."""
    try:
        return table[resolve(term, table.columns)]
    except DataError:
        if not any(sign in term for sign in "+-*/^()<>=`"):
            raise
    values = Expression.parse(term, "The term").evaluate(table)
    return pd.Series(values, index=table.index)


def _numbers(table: pd.DataFrame, term: str) -> Floats:
    values = _values(table, term)
    if not holds_numbers(values):
        if text := [each for each in factorize(values)[1] if not is_number(each)]:
            raise DataError(
                f"{term!r} must hold numbers, but it has {describe_values(pd.Index(text))}. Write "
                "them as plain numbers, and leave an opt-out's cell blank."
            )
        values = pd.to_numeric(values.astype(object))
    numbers: Floats = values.to_numpy(np.float64, na_value=np.nan)
    _refuse_blanks(table, term, ~np.isfinite(numbers))
    return numbers


def _weights(table: pd.DataFrame, term: str | None) -> Floats:
    weights = np.ones(len(table)) if term is None else _numbers(table, term)
    if weights.min() < 0 or not weights.any():
        raise DataError(f"The weights in {term!r} must be 0 or more, and not all 0.")
    return weights


def _columns(table: pd.DataFrame, terms: Sequence[str]) -> dict[str, Floats]:
    """By name, each term's numbers, or a dummy for each of its levels but the first."""
    found = {}
    for term in terms:
        values = _values(table, term)
        if holds_numbers(values):
            found[term] = _numbers(table, term)
            continue
        codes, levels = factorize(values, category_order=True)
        is_declared = isinstance(values.dtype, pd.CategoricalDtype)
        as_numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        if not is_declared and as_numbers.notna().mean() > 0.5:
            if not all(map(is_number, levels)):
                fault = f"{term!r} holds numbers as text, or text among numbers. "
                raise DataError(fault + to_numbers([term]) + as_categories([term]))
            found[term] = _numbers(table, term)
            continue
        _refuse_blanks(table, term, codes < 0)
        what = f"Dummies for the {len(levels):,} levels of {term!r}"
        require_memory(5 * len(table) * len(levels), what, "Use coarser categories.")
        for code in np.unique(codes)[1:]:
            found[f"{term}[{text_of(levels[code])}]"] = 1.0 * (codes == code)
    return found


def _refuse_blanks(table: pd.DataFrame, term: str, is_blank: Bools) -> None:
    if is_blank.any():
        raise DataError(
            f"{term!r} is blank or infinite in {describe_rows(table, np.flatnonzero(is_blank))}. "
            "Fill it in, or drop those markets from the table. Rows that were not on offer can be "
            "left out with where=."
        )
