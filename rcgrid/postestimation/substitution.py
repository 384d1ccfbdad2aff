"""Elasticities and diversion ratios: how each row's probability responds to a change in another."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed, fold, locate
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.logit.pairs import group_medians, group_sums, logit_responses, row_pairs
from rcgrid.numerics.memory import require_memory
from rcgrid.postestimation.fitted import Fitted, case_coords
from rcgrid.spec.contrasts import Contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.utility import BY_SCENARIO, Utility
from rcgrid.tastes.nodes import Nodes, State

if TYPE_CHECKING:
    import xarray as xr

# Near the cube root of the rounding error, which suits a central difference.
_DIFFERENCE = 1e-5
type Aggregate = Literal["mean", "median", "share_weighted"]

_AGGREGATES = ("mean", "median", "share_weighted")
_FEWER = "Name the few that matter in alternatives=[...]."


@dataclass(frozen=True, eq=False)
class Change(ABC):
    """Something done to one row of a case at a time."""

    kernel: Evaluator

    def responses(self, design: Design, wanted: Bools, state: State) -> tuple[Floats, Floats]:
        """(n_draws, n_rows) probabilities, and (n_draws, n_pairs) responses to the change.

        The pairs are those that ``row_pairs`` gives for the (n_alternatives,) wanted.
        """

        def on(chunk: Design) -> tuple[Floats, Floats]:
            layout, nodes = chunk.layout, state.before(chunk)
            matrix = self.kernel.matrix(chunk, nodes.points, nodes.fixed)
            changed, responding = row_pairs(layout, wanted[chunk.positions])
            pairs = self._pairs(chunk, nodes, matrix, changed, responding)
            return nodes.average(matrix, layout.person_of_row), pairs

        probabilities, responses = zip(*design.map(on, state.width), strict=True)
        return np.concatenate(probabilities, axis=1), np.concatenate(responses, axis=1)

    def _pairs(
        self, design: Design, nodes: Nodes, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        # Cases do not affect each other, so the first rows of all of them are changed at once,
        # then the second rows, and so on.
        layout = design.layout
        position = changed - layout.case_starts[layout.case_of_row[changed]]
        out, person = np.empty((len(nodes.weights), len(changed))), layout.person_of_row
        for place in np.unique(position):
            pairs = np.flatnonzero(position == place)
            moves = self._moves(design, nodes, matrix, np.unique(changed[pairs]))
            out[:, pairs] = nodes.average(moves[responding[pairs]], person[responding[pairs]])
        return out

    @abstractmethod
    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        """(n_rows, n_points) How the kernel moves when these rows, one a case at most, change."""


@dataclass(frozen=True, eq=False)
class Removal(Change):
    """The row is taken out of its case. One that is a person's only option stays."""

    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        layout = design.layout
        is_alone = np.diff(layout.case_starts)[layout.case_of_row[rows]] == 1
        kept = np.ones(layout.n_rows, dtype=bool)
        kept[rows[~is_alone]] = False
        starts = np.append(0, np.cumsum(kept))[layout.case_starts]
        fewer = replace(layout, case_starts=starts, chosen=np.full(layout.n_cases, -1))
        smaller = design.on_rows(fewer, np.flatnonzero(kept))
        after = np.zeros_like(matrix)
        after[kept] = self.kernel.matrix(smaller, nodes.points, nodes.fixed)
        if layout.outside_good:
            after[rows] = 0.0
        return after - matrix


@dataclass(frozen=True, eq=False)
class Derivative(Change):
    """A column rises on the row: exactly for the logit, and by differences for other kernels.

    Attributes
    ----------
    places, scales
        The columns of ``Contrasts`` that follow it, as their one row; and their usual sizes.
    slopes
        (n, n_places) For each row of the table, so that ``design.rows`` finds them in any chunk.
    by_shift
        What they gain for each unit of a (coefficient, trait) shift.
    """

    places: Contrasts
    scales: Floats
    slopes: Floats
    by_shift: Mapping[tuple[int, int], Floats]

    @classmethod
    def by(
        cls, column: str, fit: Fitted, data: ChoiceData, design: Design, *, relative: bool
    ) -> "Derivative":
        """If ``relative`` the column rises by a share of itself, and otherwise by an amount."""
        utility, column = fit.utility, _numbers_in_model(column, fit.utility, data)
        direct = utility.slopes(data, column, relative=relative)
        transforms = fit.tastes.unshifted.transforms
        shifts = utility.slopes_by_shift(data, column, transforms.is_logged, relative=relative)
        for each in (transforms[k] for k, _ in shifts):
            if not (each.is_linear or each.is_logged):
                raise SpecificationError(
                    f"{column!r} is a trait that shifts a {each.name} coefficient, which it moves "
                    f"for some people and not for others. {BY_SCENARIO}"
                )
        if direct is None and not shifts:
            raise SpecificationError(
                f"{column!r} enters the model only in steps, as through a comparison, so it has no "
                f"derivative. {BY_SCENARIO}"
            )
        parts, places = (
            [direct or utility.zeros(len(design.rows)), *shifts.values()],
            utility.zeros(1),
        )
        places.matrix[0, np.concatenate([each.columns for each in parts])] = 1.0
        tables = np.zeros((len(parts), len(data.core.table), len(places.columns)))
        tables[:, design.rows] = [each.matrix[:, places.columns] for each in parts]
        scales = np.append(design.column_scales[: len(utility.names)], 1.0)[places.columns]
        return cls(
            fit.kernel, places, scales, tables[0], dict(zip(shifts, tables[1:], strict=True))
        )

    def responses(self, design: Design, wanted: Bools, state: State) -> tuple[Floats, Floats]:
        if not self.by_shift or state.shift is None:
            return super().responses(design, wanted, state)
        gains = sum(state.shift.slopes[t, k] * each for (k, t), each in self.by_shift.items())
        return replace(self, slopes=self.slopes + gains, by_shift={}).responses(
            design, wanted, state
        )

    def _pairs(
        self, design: Design, nodes: Nodes, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        if not self.kernel.is_logit or nodes.own is not None:
            return super()._pairs(design, nodes, matrix, changed, responding)
        coefficient = partial(nodes.coefficient, people=np.arange(design.layout.n_people))
        values = np.ascontiguousarray(self.places.multipliers(coefficient, matrix.shape[1]))
        arrays = self.slopes[design.rows], values, design.layout.person_of_row
        return logit_responses(matrix, *arrays, nodes.weights, changed, responding)

    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        # Each case has its own step, since a slope such as that of a logarithm has no usual size.
        layout, slopes = design.layout, self.slopes[design.rows[rows]]
        sizes, steps = (
            np.abs(slopes / self.scales).max(axis=1, initial=0.0),
            np.ones(layout.n_cases),
        )
        steps[layout.case_of_row[rows]] = own = _DIFFERENCE / np.where(sizes > 0, sizes, 1.0)
        moves = np.zeros((layout.n_rows, self.places.matrix.shape[1]))
        moves[np.ix_(rows, self.places.columns)] = own[:, None] * slopes
        up, down = (
            self.kernel.matrix(design.moved(x), nodes.points, nodes.fixed) for x in (moves, -moves)
        )
        return np.asarray((up - down) / (2 * steps[layout.case_of_row, None]))


def _numbers_in_model(column: str, utility: Utility, data: ChoiceData) -> str:
    """The column as the model spells it, if the model reads it as numbers."""
    terms = utility.terms
    spellings = {
        composed(x): name for name in terms.columns for x in (data.core.resolve(name), name)
    }
    if not isinstance(column, str) or composed(column) not in spellings:
        if (place := utility.position(column)) is not None and (
            inputs := utility.inputs(utility.names[place])
        ):
            raise SpecificationError(
                f"{column!r} is a term, and not a column. Name the column that changes, which is "
                f"then followed through all its terms. {suggest(column, inputs)}"
            )
        raise SpecificationError(
            f"{column!r} is not a column of the model, so no probability responds to it. "
            f"{suggest(column, terms.columns)}"
        )
    if (name := spellings[composed(column)]) in terms.levels:
        raise SpecificationError(
            f"Column {column!r} holds categories ({first_few(terms.levels[name])}), so it has no "
            "derivative. Compare fit.market_shares on the data and on data.assign(...) with the "
            "category changed."
        )
    if fold(name) in map(fold, terms.kernel_columns):
        utility.require_in_utility([name], "A derivative")
    return name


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
    design = fit.utility.design(data)
    change = Derivative.by(column, fit, data, design, relative=True)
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
    design = fit.utility.design(data)
    change: Change = Removal(fit.kernel)
    if column is not None:
        change = Derivative.by(column, fit, data, design, relative=False)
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
