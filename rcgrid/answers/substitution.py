"""Elasticities and diversion ratios."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rcgrid.answers.changes import Change, Derivative, Removal
from rcgrid.answers.fitted import Fitted, case_coords
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import locate
from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.pairs import group_medians, group_sums, row_pairs
from rcgrid.spec.design import Design
from rcgrid.tastes.nodes import State

if TYPE_CHECKING:
    import xarray as xr

type Aggregate = Literal["mean", "median", "share_weighted"]

_AGGREGATES = ("mean", "median", "share_weighted")
_FEWER = "Name the few that matter in alternatives=[...]."


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The pairs of rows behind a (changed, responding) table, and the cell of each."""

    labels: pd.Index
    wanted: Bools  # (n_alternatives,)
    codes: Ints  # (n_labels,) positions in data.alternatives
    changed: Ints  # (n_pairs,) rows
    responding: Ints  # (n_pairs,) rows
    cells: Ints  # (n_pairs,)
    weights: Floats  # (n_pairs,) sampling weights

    @classmethod
    def of(cls, data: ChoiceData, design: Design, codes: Ints) -> "_Pairs":
        layout, place = design.layout, np.full(len(data.alternatives), -1)
        place[codes] = np.arange(len(codes))
        of_row = place[design.positions]
        n_pairs = int((np.bincount(layout.case_of_row[of_row >= 0]) ** 2).sum())
        require_memory(12 * n_pairs, f"{n_pairs:,} pairs of alternatives within cases", _FEWER)
        changed, responding = row_pairs(layout, of_row >= 0)
        cells = of_row[changed] * len(codes) + of_row[responding]
        labels, weights = data.alternatives[codes], layout.row_weights[changed]
        return cls(labels, place >= 0, codes, changed, responding, cells, weights)

    @property
    def held(self) -> int:
        return len(self.cells) + len(self.codes) ** 2

    @property
    def coords(self) -> dict[str, Any]:
        return {dim: (dim, np.asarray(self.labels)) for dim in ("changed", "responding")}

    def square(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], len(self.codes), len(self.codes))

    def sums(self, values: Floats) -> Floats:
        """(n_draws, changed, responding) Weighted sums of (n_draws, n_pairs) values over cases."""
        return self.square(group_sums(values * self.weights, self.cells, len(self.codes) ** 2))


def elasticities(
    fit: Fitted,
    data: ChoiceData,
    column: str,
    aggregate: Aggregate | None,
    alternatives: Iterable[Hashable] | None,
    draws: bool,
) -> "xr.DataArray":
    if aggregate is not None and aggregate not in _AGGREGATES:
        raise SpecificationError(
            f"aggregate={aggregate!r} is not a way to sum up cases. "
            f"{suggest(aggregate, _AGGREGATES)}"
        )
    data = fit.terms.with_opt_out(data)
    design = fit.terms.design(data)
    change = Derivative.by(column, fit.terms, data, design, relative=True)
    codes = _codes(data, alternatives)
    n_cells, n_cases = len(codes) ** 2, data.n_cases if aggregate is None else 1
    what = f"Elasticities among {len(codes):,} alternatives"
    if aggregate is None:
        remedy = f'Pass aggregate="mean", or part of the data. Or: {_FEWER}'
        fit.require_room(draws, n_cases * n_cells, f"{what} in {n_cases:,} cases", remedy)
    fit.require_room(draws, n_cells, what, _FEWER)
    table = _Pairs.of(data, design, codes)
    rank = np.argsort(data.core.case_order)[design.layout.case_of_row[table.changed]]
    row_weights = design.layout.row_weights

    def compute(state: State) -> Floats:
        probabilities, slopes = change.responses(design, table.wanted, state)
        if aggregate == "share_weighted":
            totals = group_sums(probabilities * row_weights, design.positions, len(table.wanted))
            return _ratio(table.sums(slopes), totals[:, None, codes])
        values = _ratio(slopes, probabilities[:, table.responding])
        if aggregate == "mean":
            known = ~np.isnan(values)
            return _ratio(table.sums(np.where(known, values, 0.0)), table.sums(1.0 * known))
        if aggregate == "median":
            return table.square(group_medians(values, table.weights, table.cells, n_cells))
        out = np.full((len(values), n_cases, n_cells), np.nan)
        out[:, rank, table.cells] = values
        return table.square(out)

    values = fit.over_draws(draws, compute, table.held + n_cases * n_cells + len(row_weights))
    dims, coords = ["changed", "responding"], table.coords
    if aggregate is None:
        dims, coords = ["case", *dims], case_coords(data) | coords
    return fit.as_array(draws, values, dims, coords, "elasticity")


def diversion_ratios(
    fit: Fitted,
    data: ChoiceData,
    column: str | None,
    alternatives: Iterable[Hashable] | None,
    draws: bool,
) -> "xr.DataArray":
    data = fit.terms.with_opt_out(data)
    design = fit.terms.design(data)
    change: Change = Removal(fit.kernel)
    if column is not None:
        change = Derivative.by(column, fit.terms, data, design, relative=False)
    codes = _codes(data, alternatives)
    what = f"Diversion ratios among {len(codes):,} alternatives"
    fit.require_room(draws, len(codes) ** 2, what, _FEWER)
    table, own = _Pairs.of(data, design, codes), np.arange(len(codes))

    def compute(state: State) -> Floats:
        gains = table.sums(change.responses(design, table.wanted, state)[1])
        ratios = _ratio(gains, -gains[:, own, own][:, :, None])
        ratios[:, own, own] = np.nan
        return ratios

    values = fit.over_draws(draws, compute, table.held + design.layout.n_rows)
    return fit.as_array(draws, values, list(table.coords), table.coords, "diversion_ratio")


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator is 0. Adding 0 turns -0, which prints oddly, into 0."""
    out = np.full(numerator.shape, np.nan)
    np.divide(numerator, denominator, out=out, where=denominator != 0)
    out += 0.0
    return out


def _codes(data: ChoiceData, alternatives: Iterable[Hashable] | None) -> Ints:
    """The positions in ``data.alternatives`` of those asked for."""
    position = {label: code for code, label in enumerate(data.alternatives.tolist())}
    if alternatives is None:
        return np.arange(len(position))
    is_list = isinstance(alternatives, Iterable) and not isinstance(alternatives, str)
    labels = list(alternatives) if is_list else [alternatives]
    for label in labels:
        if not isinstance(label, Hashable) or locate([label], position)[0] < 0:
            raise SpecificationError(
                f"{label!r} is not an alternative of this data. {suggest(label, position)}"
            )
    if not labels:
        raise SpecificationError("alternatives is empty. List some, or pass None for all of them.")
    return np.asarray(pd.unique(locate(labels, position)))
