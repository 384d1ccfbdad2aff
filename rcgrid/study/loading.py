"""From a model file's table to ChoiceData, to fit or to predict on: read, derive, filter, build."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data import datasets
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.data.expressions import Expression
from rcgrid.data.labels import fold
from rcgrid.data.response_formats import with_market_column
from rcgrid.data.table.opt_out import find_opt_out, opt_out_rows, without_placeholders
from rcgrid.data.table.places import count_cases, describe_values
from rcgrid.data.table.roles import free_name, resolve, with_numbered_rows
from rcgrid.errors import DataError, SpecificationError, phrase, warn
from rcgrid.files.labelled import labels_checked_only_in
from rcgrid.files.read_table import read_table
from rcgrid.numerics.arrays import Bools, Ints
from rcgrid.results.fit import Fit
from rcgrid.spec.formulas.size import refuse_long_spelling
from rcgrid.spec.formulas.term import split_product
from rcgrid.study.model_file import ModelFile
from rcgrid.study.residuals import amounts, first_stage
from rcgrid.study.schema import listed
from rcgrid.study.sections import LayoutSection

_OPTIONAL_ROLES = ("person", "weight", "frequency", "size", "count")
_RAW_FILES = {"mode_canada": "ModeCanada", "train": "train_data"}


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


def _build(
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


def load_to_fit(file: ModelFile, path: Path | None = None) -> Loaded:
    """The model file's data, or that at ``path``."""
    layout = file.layout
    if not layout.responses:
        lack = 'choices. Add choice = "..."'
        if layout.name == "shares":
            lack = 'shares. Add share = "..." or count = "..."'
        raise SpecificationError(
            f"{file.path.name}: fitting needs the {lack} under [{layout.name}]."
        )
    with labels_checked_only_in(_slopes(file)):
        table, source = _read(file, path or file.data_file, file.data.read)
    table = _derive(_for_arithmetic(table, layout), file.derived)
    clauses, control = listed(file.filter), file.sections.get("control_function")
    return _build(table, source, clauses, layout, listed(file.data.categorical), control)


def load_to_predict(
    file: ModelFile, path: Path | None, columns: Iterable[str], *, filtered: bool, is_own: bool
) -> Loaded:
    """Data without choices, which need only have what leads to the model's ``columns``."""
    with labels_checked_only_in([]):
        table, source = _read(file, path, file.data.read) if is_own else _read_another(file, path)
    present = {fold(name) for name, column in table.items() if column.notna().any()}
    absent = _inputs(file.layout.responses, file.derived)[0] - present
    clauses = file.filter.clauses() if filtered and file.filter is not None else []
    usable = [c for c in clauses if not _inputs(c.columns, file.derived)[0] & absent]
    if len(usable) < len(clauses):
        warn("The file has no choices, so the part of the filter that tests them was not applied.")
    needed = {fold(name) for name in columns}
    categorical = [name for name in listed(file.data.categorical) if fold(name) in needed]
    layout = _layout_to_predict(file, present, needed)
    needed |= {*layout.columns, *(name for clause in usable for name in clause.columns)}
    table = _derive(_for_arithmetic(table, layout), _inputs(needed, file.derived)[1])
    if layout["count"] is not None:
        # The counts' totals become sizes, which the filter then leaves as they are.
        keys = [table[resolve(name, table.columns)] for name in listed(layout["market"])]
        totals = amounts(table, layout["count"]).groupby(keys, observed=True).transform("sum")
        size = free_name("size", table.columns)
        table, layout = table.assign(**{size: totals}), layout.changed(count=None, size=size)
    return _build(table, source, usable, layout, categorical)


def _layout_to_predict(file: ModelFile, present: set[str], needed: set[str]) -> LayoutSection:
    """Without what only fitting needs, and without the roles that the table lacks."""
    layout = file.layout.as_long if file.layout.name in ("ranks", "best_worst") else file.layout
    optional = [key for key in _OPTIONAL_ROLES if isinstance(layout[key], str)]
    lacking = [key for key in optional if not _inputs([layout[key]], file.derived)[0] <= present]
    layout = layout.changed(**dict.fromkeys(["choice", "share", "percent", "cluster", *lacking]))
    if layout["size"] is not None or layout["outside_good"]:
        layout = layout.changed(count=None)  # Counts are kept only to give the sizes.
    used = {name: x for name, x in (layout["attributes"] or {}).items() if fold(name) in needed}
    return layout.changed(attributes=used or None)


def _slopes(file: ModelFile) -> list[str]:
    """The file's columns that enter the model as they are read."""
    terms = []
    for model in file.variants.values():
        own = [x for key in ("random", "fixed", "by_alternative") for x in listed(model.get(key))]
        offset = listed(model.get("offset") or None)
        refuse_long_spelling([*own, *offset])
        terms += [*own, *(piece for term in (*own, *offset) for piece in split_product(term))]
    names = {fold(name) for term in terms for name in (term, term.partition("[")[0])}
    for term in terms:
        with suppress(SpecificationError):  # It is a column's name, or is refused later.
            formula = Expression.parse(term, "")
            names |= {fold(name) for name in formula.columns if formula.has_slope(name)}
    names -= {fold(name) for name in listed(file.data.categorical)}
    used = [x for name, x in (file.layout["attributes"] or {}).items() if fold(name) in names]
    return [*names, *(str(column) for columns in used for column in columns.values())]


def _read(
    file: ModelFile, path: Path | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    if path is not None:
        return read_table(path, **options), path.name
    data = file.data
    if data.dataset is None:
        raise SpecificationError(
            f'{file.path.name} names no data. Add file = "..." under [data], or pass '
            + phrase("data_file")
            + "."
        )
    if any(value != [] and value is not True for value in data.read.values()):
        raise SpecificationError("[data.read] does not apply to a bundled dataset. Leave it out.")
    source = f"the bundled data set {data.dataset}"
    if data.raw:
        return datasets.read_bundled(_RAW_FILES.get(data.dataset, data.dataset)), source
    return getattr(datasets, data.dataset)().to_frame(), source


def _read_another(file: ModelFile, path: Path | None) -> tuple[pd.DataFrame, str]:
    """A file other than the one that ``[data.read]`` describes.

    The options about that file's lines are tried only if this one cannot be read without them:
    ``skip`` would drop rows of data.
    """
    options = file.data.read
    general = {key: options[key] for key in ("missing", "value_labels") if key in options}
    for key in ("text", "as_labels", "as_codes"):
        general[key] = [name for name in listed(options.get(key)) if name != file.layout["choice"]]
    try:
        return _read(file, path, general)
    except DataError:
        return _read(file, path, options)


def _inputs(
    names: Iterable[str], derived: Mapping[str, Expression]
) -> tuple[set[str], dict[str, Expression]]:
    """The file's columns (folded) and the derived ones, in order, that these names rest on."""
    needed, kept = {fold(name) for name in names}, []
    for name, formula in reversed(list(derived.items())):
        if fold(name) in needed:
            needed = (needed - {fold(name)}) | {fold(each) for each in formula.columns}
            kept.append((name, formula))
    return needed, dict(reversed(kept))


def _for_arithmetic(table: pd.DataFrame, layout: LayoutSection) -> pd.DataFrame:
    """The table without any "-" on the opt-out's rows that makes text of a column of numbers."""
    if layout.name == "wide" or layout["opt_out"] is None:
        return table
    try:
        if layout["alternative"] is None:
            numbered, name = with_numbered_rows(table, layout["case"], layout["person"])
        else:
            numbered, name = table, resolve(layout["alternative"], table.columns)
    except DataError:  # The column is derived, or its absence is reported later.
        return table
    roles = {fold(each) for each in layout.as_long.columns}
    spared = [column for column in table.columns if fold(column) in roles]
    return without_placeholders(table, opt_out_rows(layout["opt_out"], numbered[name]), spared)


def _derive(table: pd.DataFrame, derived: Mapping[str, Expression]) -> pd.DataFrame:
    for name, formula in derived.items():
        values = formula.evaluate(table)
        if values.dtype != object and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            # Identifiers and categories should be named 1, not 1.0.
            values = values.astype(np.int64)
        # Names match in any letter case, so a column in another case is the one being replaced.
        twins = [old for old in table.columns if fold(old) == fold(name)]
        replaced = [name] if name in twins else twins[:1] if len(twins) == 1 else []
        column = pd.Series(values, index=table.index, name=name)
        noted = table.attrs
        table = pd.concat([table.drop(columns=replaced), column], axis=1)
        table.attrs = noted
    return table
