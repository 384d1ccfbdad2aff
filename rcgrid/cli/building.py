"""From a model file's table, with its derived columns, to ChoiceData: filter, and lay out."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from rcgrid.cli.model_file import Long, Wide
from rcgrid.cli.other_answers import ControlFunction, OtherAnswers, Shares
from rcgrid.cli.residuals import first_stage
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.data.expressions import Expression
from rcgrid.data.response_formats import with_market_column
from rcgrid.data.table.opt_out import find_opt_out, opt_out_rows
from rcgrid.data.table.places import count_cases, describe_values
from rcgrid.data.table.roles import free_name, resolve, with_numbered_rows
from rcgrid.errors import DataError, warn
from rcgrid.numerics.arrays import Bools, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Loaded:
    """The data, where it came from, and what became of its rows.

    Of the rows dropped, ``rows_unknown`` went because a missing value hid the filter's answer.
    ``cases_dropped`` lost their chosen row to the filter, and went whole.
    """

    data: ChoiceData
    source: str
    rows_read: int
    rows_dropped: int = 0
    rows_unknown: int = 0
    cases_dropped: int = 0
    first_stage: FirstStage | None = None

    def facts(self) -> dict[str, str]:
        rows = f"{self.rows_read:,} read, {self.rows_dropped:,} dropped by the filter"
        if self.rows_unknown:
            rows += f" ({self.rows_unknown:,} for a missing value)"
        if self.cases_dropped:
            rows += f", with the whole of {self.cases_dropped:,} cases whose chosen row it drops"
        size = f"{self.data.n_cases:,} cases, {self.data.n_people:,} people"
        if self.data.core.unit == "market":
            size = f"{self.data.n_cases:,} markets"
        if self.data.core.layout.frequencies is not None:
            size += f", standing for {self.data.core.layout.total_people:,.0f} people"
        facts = {"source": self.source, "rows": rows, "used": size}
        layout = self.data.core.layout
        if layout.shares is not None and layout.outside_good:
            left = layout.outside_shares
            facts["outside good"] = f"{left.min():.1%} to {left.max():.1%} of a market"
        if (stage := self.first_stage) is not None:
            facts["first stage"] = (
                f"F {stage.f_statistic:,.1f}; effective F {stage.effective_f:,.1f}, on "
                f"{stage.n_clusters:,} clusters"
            )
        return facts

    def record(self) -> dict[str, object]:
        figures = ("f_statistic", "effective_f", "partial_r_squared", "n_rows", "n_clusters")
        stage = self.first_stage
        return {
            "source": self.source,
            "rows_read": self.rows_read,
            "rows_dropped": self.rows_dropped,
            "rows_dropped_for_missing_values": self.rows_unknown,
            "cases_dropped_with_their_chosen_row": self.cases_dropped,
            "cases": self.data.n_cases,
            "people": self.data.n_people,
            **({"first_stage": {key: getattr(stage, key) for key in figures}} if stage else {}),
        }


def build(
    table: pd.DataFrame,
    source: str,
    clauses: list[Expression],
    layout: Long | Wide,
    categorical: list[str],
    answers: OtherAnswers | None,
    control: ControlFunction | None,
) -> Loaded:
    tests = np.array([np.ones(len(table)), *(clause.test(table) for clause in clauses)])
    keep = (tests == 1).all(axis=0)
    unknown = ~keep & ~(tests == 0).any(axis=0)
    cases_dropped, opt_out, stage = 0, layout.opt_out, None
    if isinstance(answers, Shares):
        table, market = with_market_column(table, answers.market)
        layout = replace(layout, case=market)
    if isinstance(layout, Long):
        if layout.alternative is None:
            # Options are numbered as in the file, whatever the filter drops.
            table, name = with_numbered_rows(table, layout.case, layout.person)
            layout = replace(layout, alternative=name)
        if opt_out is not None:
            labels = table[resolve(layout.alternative, table.columns)]
            if layout.choice is not None or (answers and answers.answers):
                opt_out = find_opt_out(opt_out, labels)
            # Its blank attributes hide the filter's answer, so the opt-out stays with its case.
            cases = _cases(table, layout)
            stays = unknown & opt_out_rows(opt_out, labels) & np.isin(cases, cases[keep])
            keep, unknown = keep | stays, unknown & ~stays
        # The filter may withdraw the opt-out, and a file to predict on need not offer it.
        layout = replace(layout, opt_out=None)
        if layout.choice is not None and not keep.all():
            keep, cases_dropped = _without_lost_cases(table, keep, layout)
    if not keep.any():
        raise DataError(
            f"The filter drops all {len(table):,} rows of {source}. It says which rows to keep: "
            "check it, or when predicting, pass --no-filter."
        )
    if isinstance(layout, Long):
        kept = table[keep]
        if control is not None:
            markets = answers if isinstance(answers, Shares) else None
            roles = replace(layout, opt_out=opt_out)
            stage = first_stage(kept, control, roles, categorical, markets)
            kept = stage.table
        if answers is None:
            data = ChoiceData.from_long(kept, **asdict(layout))
        else:
            data = answers.build(kept, layout.case, layout.alternative)
            if isinstance(answers, Shares):
                answers.warn_of_lost_sales(table, keep, _cases(table, layout))
        data = ChoiceData(data.core.with_opt_out(opt_out))
    else:
        case = layout.case or free_name("case", [*table.columns, *layout.attributes])
        if layout.case is None:
            # Cases are named after their rows in the file, whatever the filter drops.
            table = table.assign(**{case: np.arange(1, len(table) + 1)})
        layout = replace(layout, case=case)
        data = ChoiceData.from_wide(table[keep], **asdict(layout))
    for name in categorical:
        data = ChoiceData(data.core.with_categories(name))
    return Loaded(
        data=data,
        source=source,
        rows_read=len(table),
        rows_dropped=int((~keep).sum()),
        rows_unknown=int(unknown.sum()),
        cases_dropped=cases_dropped,
        first_stage=stage,
    )


def _cases(table: pd.DataFrame, layout: Long) -> Ints:
    """(n_rows,) A number for each row's case."""
    keys = [resolve(name, table.columns) for name in (layout.person, layout.case) if name]
    return np.asarray(table.groupby(keys, sort=False, dropna=False, observed=True).ngroup())


def _without_lost_cases(table: pd.DataFrame, keep: Bools, layout: Long) -> tuple[Bools, int]:
    """Also drop each case that loses its chosen row, which would pass for an outside choice."""
    cases = _cases(table, layout)
    kept_rows = np.bincount(cases, keep)
    split = np.flatnonzero(((kept_rows > 0) & (kept_rows < np.bincount(cases)))[cases])
    if not len(split):
        return keep, 0
    roles = replace(
        layout, available=None, cluster=None, weight=None, frequency=None, outside_good=True
    )
    try:
        whole = ChoiceData.from_long(table.iloc[split], **asdict(roles))
    except DataError:
        if layout.outside_good:
            raise
        # The filter may be there to remove the faulty rows. A case left with no choice is refused.
        return keep, 0
    chosen = split[whole.core.rows[whole.core.layout.chosen_rows]]
    lost = chosen[~keep[chosen]]
    if len(lost):
        labels = table[resolve(layout.alternative, table.columns)].take(lost)
        example = repr(labels.value_counts().index.tolist()[0])
        warn(
            f"{count_cases(len(lost))} a chosen row that the filter drops (they chose "
            f"{describe_values(labels)}), so they are left out whole, and the fit describes only "
            "the others. To keep them, let the filter keep those rows. If that is an opt-out with "
            f"blank attributes, put opt_out = {example} under [long], in place of the filter and "
            "of any outside_good."
        )
    return keep & ~np.isin(cases, cases[lost]), len(lost)
