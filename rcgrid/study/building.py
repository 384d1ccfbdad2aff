"""From a model file's table, with its derived columns, to ChoiceData: filter, and lay out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.data.expressions import Expression
from rcgrid.data.response_formats import with_market_column
from rcgrid.data.table.opt_out import find_opt_out, opt_out_rows
from rcgrid.data.table.places import count_cases, describe_values
from rcgrid.data.table.roles import free_name, resolve, with_numbered_rows
from rcgrid.errors import DataError, phrase, warn
from rcgrid.numerics.arrays import Bools, Ints
from rcgrid.results.fit import Fit
from rcgrid.study.residuals import amounts, first_stage
from rcgrid.study.sections import LayoutSection


@dataclass(frozen=True, kw_only=True, eq=False)
class Loaded:
    """The data, where it came from, and what became of its rows. Data from Python has no source.

    Of the rows dropped, ``rows_unknown`` went because a missing value hid the filter's answer.
    ``cases_dropped`` lost their chosen row to the filter, and went whole.
    """

    data: ChoiceData
    source: str | None = None
    rows_read: int = 0
    rows_dropped: int = 0
    rows_unknown: int = 0
    cases_dropped: int = 0
    first_stage: FirstStage | None = None

    def facts(self, fits: Iterable[Fit] = ()) -> dict[str, str]:
        """In words, by topic. ``fits`` are those that were fitted on it."""
        layout = self.data.core.layout
        rows = f"{self.rows_read:,} read, {self.rows_dropped:,} dropped by the filter"
        if self.rows_unknown:
            rows += f" ({self.rows_unknown:,} for a missing value)"
        if self.cases_dropped:
            rows += f", with the whole of {self.cases_dropped:,} cases whose chosen row it drops"
        size = f"{self.data.n_cases:,} cases, {self.data.n_people:,} people"
        if self.data.core.unit == "market":
            size = f"{self.data.n_cases:,} markets"
        if layout.frequencies is not None:
            size += f", standing for {layout.total_people:,.0f} people"
        if (effective := effective_people(fits)) is not None:
            size += f"; with the weights, {effective:,.0f} effective people"
        facts = {"source": self.source, "rows": rows} if self.source else {}
        facts["used"] = size
        if layout.shares is not None and layout.outside_good:
            left = layout.outside_shares
            facts["outside good"] = f"{left.min():.1%} to {left.max():.1%} of a market"
        if (stage := self.first_stage) is not None:
            facts["first stage"] = (
                f"F {stage.f_statistic:,.1f}; effective F {stage.effective_f:,.1f}, on "
                f"{stage.n_clusters:,} clusters"
            )
        return facts


def effective_people(fits: Iterable[Fit]) -> float | None:
    """With sampling weights, Kish's effective size of the sample that these were fitted on."""
    return next(filter(None, (fit.diagnostics.effective_people for fit in fits)), None)


def build(
    table: pd.DataFrame,
    source: str,
    clauses: list[Expression],
    layout: LayoutSection,
    categorical: list[str],
    control: Mapping[str, Any] | None = None,
) -> Loaded:
    tests = np.array([np.ones(len(table)), *(clause.test(table) for clause in clauses)])
    keep = (tests == 1).all(axis=0)
    unknown = ~keep & ~(tests == 0).any(axis=0)
    table, layout = _with_labels(table, layout)
    cases_dropped, opt_out, stage = 0, None, None
    if layout.name != "wide":
        # The filter may withdraw the opt-out, and a file to predict on need not offer it.
        opt_out, layout = layout["opt_out"], layout.changed(opt_out=None)
    if opt_out is not None:
        labels = table[resolve(layout["alternative"], table.columns)]
        if layout.responses:
            opt_out = find_opt_out(opt_out, labels)
        # Its blank attributes hide the filter's answer, so the opt-out stays with its case.
        cases = _cases(table, layout)
        stays = unknown & opt_out_rows(opt_out, labels) & np.isin(cases, cases[keep])
        keep, unknown = keep | stays, unknown & ~stays
    if layout.name == "long" and layout.responses and not keep.all():
        keep, cases_dropped = _without_lost_cases(table, keep, layout)
    if not keep.any():
        raise DataError(
            f"The filter drops all {len(table):,} rows of {source}. It says which rows to keep: "
            "check it, or when predicting, pass " + phrase("no_filter") + "."
        )
    kept = table[keep]
    if control is not None:
        stage = first_stage(kept, control, layout.changed(opt_out=opt_out), categorical)
        kept = stage.table
    core = layout.build(kept).core
    if layout.name == "shares":
        _warn_of_lost_sales(table, keep, layout)
    if opt_out is not None:
        core = core.with_opt_out(opt_out)
    for name in categorical:
        core = core.with_categories(name)
    return Loaded(
        data=ChoiceData(core),
        source=source,
        rows_read=len(table),
        rows_dropped=int((~keep).sum()),
        rows_unknown=int(unknown.sum()),
        cases_dropped=cases_dropped,
        first_stage=stage,
    )


def _with_labels(table: pd.DataFrame, layout: LayoutSection) -> tuple[pd.DataFrame, LayoutSection]:
    """Label the markets, cases or options that need it, as in the file, before any is dropped."""
    if layout.name == "shares":
        table, name = with_market_column(table, layout["market"])
        return table, layout.changed(market=name)
    if layout.name == "wide" and layout["case"] is None:
        name = free_name("case", [*table.columns, *(layout["attributes"] or ())])
        return table.assign(**{name: np.arange(1, len(table) + 1)}), layout.changed(case=name)
    if layout.name != "wide" and layout["alternative"] is None:
        table, name = with_numbered_rows(table, layout["case"], layout["person"])
        return table, layout.changed(alternative=name)
    return table, layout


def _cases(table: pd.DataFrame, layout: LayoutSection) -> Ints:
    """(n_rows,) A number for each row's case."""
    keys = [resolve(layout[x], table.columns) for x in ("person", "case", "market") if layout[x]]
    return np.asarray(table.groupby(keys, sort=False, dropna=False, observed=True).ngroup())


def _warn_of_lost_sales(table: pd.DataFrame, keep: Bools, layout: LayoutSection) -> None:
    """Say what becomes of those who bought a product that the filter drops from a market."""
    markets = _cases(table, layout)
    for name in layout.responses:
        lost = ~keep & np.isin(markets, markets[keep]) & (amounts(table, name) > 0).to_numpy()
        if lost.any():
            fate = "count as taking the outside good" if layout["outside_good"] else "are left out"
            warn(
                f"The filter drops {lost.sum():,} rows with sales from markets that it keeps, "
                f"so those buyers {fate}. To keep them, let the filter keep those rows."
            )


def _without_lost_cases(
    table: pd.DataFrame, keep: Bools, layout: LayoutSection
) -> tuple[Bools, int]:
    """Also drop each case that loses its chosen row, which would pass for an outside choice."""
    cases = _cases(table, layout)
    kept_rows = np.bincount(cases, keep)
    split = np.flatnonzero(((kept_rows > 0) & (kept_rows < np.bincount(cases)))[cases])
    if not len(split):
        return keep, 0
    roles = layout.changed(available=None, cluster=None, weight=None, frequency=None)
    try:
        whole = roles.changed(outside_good=True).build(table.iloc[split])
    except DataError:
        if layout["outside_good"]:
            raise
        # The filter may be there to remove the faulty rows. A case left with no choice is refused.
        return keep, 0
    chosen = split[whole.core.rows[whole.core.layout.chosen_rows]]
    lost = chosen[~keep[chosen]]
    if len(lost):
        labels = table[resolve(layout["alternative"], table.columns)].take(lost)
        example = repr(labels.value_counts().index.tolist()[0])
        warn(
            f"{count_cases(len(lost))} a chosen row that the filter drops (they chose "
            f"{describe_values(labels)}), so they are left out whole, and the fit describes only "
            "the others. To keep them, let the filter keep those rows. If that is an opt-out with "
            f"blank attributes, put opt_out = {example} under [long], in place of the filter and "
            "of any outside_good."
        )
    return keep & ~np.isin(cases, cases[lost]), len(lost)
