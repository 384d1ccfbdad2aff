"""From a model file's table to ChoiceData: read, derive, filter, lay out."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rcgrid.cli.model_file import Long, ModelFile, Reading, Wide, listed
from rcgrid.data import datasets
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.expressions import Expression
from rcgrid.data.files.read_table import read_table
from rcgrid.data.files.stored.labelled import labels_checked_only_in
from rcgrid.data.labels import fold
from rcgrid.data.table.opt_out import find_opt_out, opt_out_rows, without_placeholders
from rcgrid.data.table.places import count_cases, describe_values
from rcgrid.data.table.roles import free_name, resolve, with_numbered_rows
from rcgrid.errors import DataError, SpecificationError, warn
from rcgrid.numerics.arrays import Bools, Ints
from rcgrid.spec.formulas.factors import split_product

_RAW_FILES = {"mode_canada": "ModeCanada", "train": "train_data"}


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

    def facts(self) -> dict[str, str]:
        rows = f"{self.rows_read:,} read, {self.rows_dropped:,} dropped by the filter"
        if self.rows_unknown:
            rows += f" ({self.rows_unknown:,} for a missing value)"
        if self.cases_dropped:
            rows += f", with the whole of {self.cases_dropped:,} cases whose chosen row it drops"
        size = f"{self.data.n_cases:,} cases, {self.data.n_people:,} people"
        if self.data.core.layout.frequencies is not None:
            size += f", standing for {self.data.core.layout.total_people:,.0f} people"
        return {"source": self.source, "rows": rows, "used": size}

    def record(self) -> dict[str, str | int]:
        return {
            "source": self.source,
            "rows_read": self.rows_read,
            "rows_dropped": self.rows_dropped,
            "rows_dropped_for_missing_values": self.rows_unknown,
            "cases_dropped_with_their_chosen_row": self.cases_dropped,
            "cases": self.data.n_cases,
            "people": self.data.n_people,
        }


def load_to_fit(file: ModelFile, path: Path | None) -> Loaded:
    """The model file's data, or that at ``path``."""
    if file.layout.choice is None:
        section = "long" if isinstance(file.layout, Long) else "wide"
        raise SpecificationError(
            f'{file.path.name}: fitting needs the choices. Add choice = "..." under [{section}].'
        )
    with labels_checked_only_in(_slopes(file)):
        table, source = _read(file, path or file.data_file, [file.sections.data.read])
    table = _derive(_for_arithmetic(table, file.layout), file.derived)
    clauses = [] if file.filter is None else [file.filter]
    return _build(table, source, clauses, file.layout, listed(file.sections.data.categorical))


def load_to_predict(
    file: ModelFile, path: Path | None, columns: Iterable[str], *, filtered: bool, is_own: bool
) -> Loaded:
    """Data without choices, which need only have what leads to the model's ``columns``.

    Unless the file is the model file's own (``is_own``), the options that describe one file's
    lines are tried only if it cannot be read without them: ``skip`` would drop rows of data.
    """
    reading, layout = file.sections.data.read, file.layout
    text = [name for name in listed(reading.text) if name != layout.choice]
    general = Reading(
        text=text,
        missing=reading.missing,
        value_labels=reading.value_labels,
        as_labels=[name for name in listed(reading.as_labels) if name != layout.choice],
        as_codes=[name for name in listed(reading.as_codes) if name != layout.choice],
    )
    with labels_checked_only_in([]):
        table, source = _read(file, path, [reading] if is_own else [general, reading])
    present = {fold(name) for name, column in table.items() if column.notna().any()}

    def is_known(name: str | None) -> bool:
        return name is not None and _inputs({name}, file.derived)[0] <= present

    choice = _inputs({layout.choice}, file.derived)[0] if layout.choice else set()
    clauses = file.filter.clauses() if filtered and file.filter is not None else []
    usable = [c for c in clauses if not _inputs(c.columns, file.derived)[0] & (choice - present)]
    if len(usable) < len(clauses):
        warn("The file has no choices, so the part of the filter that tests them was not applied.")
    layout = replace(
        layout,
        choice=None,
        cluster=None,
        person=layout.person if is_known(layout.person) else None,
        weight=layout.weight if is_known(layout.weight) else None,
        frequency=layout.frequency if is_known(layout.frequency) else None,
    )
    needed = {fold(name) for name in columns}
    categorical = [name for name in listed(file.sections.data.categorical) if fold(name) in needed]
    if isinstance(layout, Wide):
        used = {name: each for name, each in layout.attributes.items() if fold(name) in needed}
        layout = replace(layout, attributes=used)
        sources = [s for each in (*used.values(), layout.available or {}) for s in each.values()]
    else:
        sources = [layout.alternative or "", layout.available or ""]
    roles = [layout.case, layout.person, layout.weight, layout.frequency]
    needed |= {*map(str, sources), *filter(None, roles)}
    needed |= {name for clause in usable for name in clause.columns}
    table = _derive(_for_arithmetic(table, layout), _inputs(needed, file.derived)[1])
    return _build(table, source, usable, layout, categorical)


def _slopes(file: ModelFile) -> list[str]:
    """The file's columns that enter the model as they are read."""
    model = file.sections.model
    terms = [*listed(model.random), *listed(model.fixed), *listed(model.by_alternative)]
    terms += [piece for term in (*terms, model.offset or "") for piece in split_product(term)]
    names = {fold(name) for term in terms for name in (term, term.partition("[")[0])}
    for term in terms:
        with suppress(SpecificationError):  # It is a column's name, or is refused later.
            formula = Expression.parse(term, "")
            names |= {fold(name) for name in formula.columns if formula.has_slope(name)}
    names -= {fold(name) for name in listed(file.sections.data.categorical)}
    stacked = file.layout.attributes if isinstance(file.layout, Wide) else {}
    used = [columns for name, columns in stacked.items() if fold(name) in names]
    return [*names, *(str(column) for columns in used for column in columns.values())]


def _read(file: ModelFile, path: Path | None, readings: list[Reading]) -> tuple[pd.DataFrame, str]:
    if path is not None:
        try:
            return read_table(path, **asdict(readings[0])), path.name
        except DataError:
            if len(readings) == 1 or readings[0] == readings[1]:
                raise
            return _read(file, path, readings[1:])
    data = file.sections.data
    if data.dataset is None:
        raise SpecificationError(
            f'{file.path.name} names no data. Add file = "..." under [data], or pass --data FILE.'
        )
    if data.read != Reading():
        raise SpecificationError("[data.read] does not apply to a bundled dataset. Leave it out.")
    source = f"the bundled data set {data.dataset}"
    if data.raw:
        return datasets.read_bundled(_RAW_FILES.get(data.dataset, data.dataset)), source
    return getattr(datasets, data.dataset)().to_frame(), source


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


def _for_arithmetic(table: pd.DataFrame, layout: Long | Wide) -> pd.DataFrame:
    """The table without any "-" on the opt-out's rows that makes text of a column of numbers."""
    if not isinstance(layout, Long) or layout.opt_out is None:
        return table
    try:
        if layout.alternative is None:
            numbered, name = with_numbered_rows(table, layout.case, layout.person)
        else:
            numbered, name = table, resolve(layout.alternative, table.columns)
    except DataError:  # The column is derived, or its absence is reported later.
        return table
    roles = {fold(each) for each in asdict(layout).values() if isinstance(each, str)}
    spared = [column for column in table.columns if fold(column) in roles]
    return without_placeholders(table, opt_out_rows(layout.opt_out, numbered[name]), spared)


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


def _build(
    table: pd.DataFrame,
    source: str,
    clauses: list[Expression],
    layout: Long | Wide,
    categorical: list[str],
) -> Loaded:
    answers = np.array([np.ones(len(table)), *(clause.test(table) for clause in clauses)])
    keep = (answers == 1).all(axis=0)
    unknown = ~keep & ~(answers == 0).any(axis=0)
    cases_dropped, opt_out = 0, layout.opt_out
    if isinstance(layout, Long):
        if layout.alternative is None:
            # Options are numbered as in the file, whatever the filter drops.
            table, name = with_numbered_rows(table, layout.case, layout.person)
            layout = replace(layout, alternative=name)
        if opt_out is not None:
            labels = table[resolve(layout.alternative, table.columns)]
            if layout.choice is not None:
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
        data = ChoiceData.from_long(table[keep], **asdict(layout))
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
