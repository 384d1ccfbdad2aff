"""From a model file's table to ChoiceData, to fit on or to predict on: read, derive, build."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rcgrid.cli.building import Loaded, build
from rcgrid.cli.model_file import Long, ModelFile, Reading, Wide
from rcgrid.cli.sections import listed
from rcgrid.data import datasets
from rcgrid.data.expressions import Expression
from rcgrid.data.labels import fold
from rcgrid.data.table.opt_out import opt_out_rows, without_placeholders
from rcgrid.data.table.roles import resolve, with_numbered_rows
from rcgrid.errors import DataError, SpecificationError, warn
from rcgrid.files.labelled import labels_checked_only_in
from rcgrid.files.read_table import read_table
from rcgrid.spec.formulas.size import refuse_long_spelling
from rcgrid.spec.formulas.term import split_product

__all__ = ["Loaded", "load_to_fit", "load_to_predict"]

_RAW_FILES = {"mode_canada": "ModeCanada", "train": "train_data"}


def load_to_fit(file: ModelFile, path: Path | None) -> Loaded:
    """The model file's data, or that at ``path``."""
    answers = file.sections.answers
    if answers is not None and not answers.answers:
        raise SpecificationError(
            f'{file.path.name}: fitting needs the shares. Add share = "..." or count = "..." under '
            "[shares]."
        )
    if answers is None and file.layout.choice is None:
        section = "long" if isinstance(file.layout, Long) else "wide"
        raise SpecificationError(
            f'{file.path.name}: fitting needs the choices. Add choice = "..." under [{section}].'
        )
    with labels_checked_only_in(_slopes(file)):
        table, source = _read(file, path or file.data_file, [file.sections.data.read])
    table = _derive(_for_arithmetic(table, file.layout), file.derived)
    clauses = [] if file.filter is None else [file.filter]
    categorical, control = listed(file.sections.data.categorical), file.sections.control_function
    return build(table, source, clauses, file.layout, categorical, answers, control)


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

    answers, markets = file.sections.answers, file.sections.shares
    choice = _inputs(filter(None, answers.answers if answers else [layout.choice]), file.derived)[0]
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
    if markets is not None:
        markets = markets.to_predict(is_known)
        needed |= {*markets.markets, *markets.answers, str(markets.size)}
    needed |= {name for clause in usable for name in clause.columns}
    table = _derive(_for_arithmetic(table, layout), _inputs(needed, file.derived)[1])
    if markets is not None:
        table, markets = markets.with_sizes(table)
    return build(table, source, usable, layout, categorical, markets, None)


def _slopes(file: ModelFile) -> list[str]:
    """The file's columns that enter the model as they are read."""
    models = [each.section for each in file.variants.values()]
    terms = []
    for m in models:
        own = [x for names in (m.random, m.fixed, m.by_alternative) for x in listed(names)]
        refuse_long_spelling([*own, *filter(None, [m.offset])])
        terms += own
    offsets = [model.offset or "" for model in models]
    terms += [piece for term in (*terms, *offsets) for piece in split_product(term)]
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
