"""From a model file's table to ChoiceData, to fit on or to predict on: read, derive, build."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data import datasets
from rcgrid.data.expressions import Expression
from rcgrid.data.labels import fold
from rcgrid.data.table.opt_out import opt_out_rows, without_placeholders
from rcgrid.data.table.roles import free_name, resolve, with_numbered_rows
from rcgrid.errors import DataError, SpecificationError, phrase, warn
from rcgrid.files.labelled import labels_checked_only_in
from rcgrid.files.read_table import read_table
from rcgrid.spec.formulas.size import refuse_long_spelling
from rcgrid.spec.formulas.term import split_product
from rcgrid.study.building import Loaded, build
from rcgrid.study.model_file import ModelFile
from rcgrid.study.residuals import amounts
from rcgrid.study.schema import listed
from rcgrid.study.sections import LayoutSection

_RAW_FILES = {"mode_canada": "ModeCanada", "train": "train_data"}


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
    control = file.sections.get("control_function")
    return build(table, source, listed(file.filter), layout, listed(file.data.categorical), control)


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
    return build(table, source, usable, layout, categorical)


def _layout_to_predict(file: ModelFile, present: set[str], needed: set[str]) -> LayoutSection:
    """Without what only fitting needs, and without the roles that the table lacks."""
    layout = file.layout.as_long if file.layout.name in ("ranks", "best_worst") else file.layout
    optional = (
        x for x in ("person", "weight", "frequency", "size", "count") if isinstance(layout[x], str)
    )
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
