"""Writing the report and its tables, and ``rc.report``."""

import os
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, warn
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.formatting import latex, markup, word
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.record import signature_of
from rcgrid.spec.terms import require_choice_data
from rcgrid.study.csv_files import write_csv
from rcgrid.study.gathering import held_warnings, warn_of
from rcgrid.study.loading import Loaded
from rcgrid.study.model_file import ModelFile, as_path
from rcgrid.study.report.analysis import Analysis, Result, check_report, named_fits
from rcgrid.study.report.answers import ANSWERS
from rcgrid.study.report.page import render_report
from rcgrid.study.scenarios import check_scenarios, read_scenarios
from rcgrid.study.schema import check_value
from rcgrid.study.sections import ReportSection

_WHERE = "rc.report"
# The file that holds all the tables, by format.
FOR_PAPER = {"word": "tables.docx", "latex": "tables.tex", "markdown": "tables.md"}
FOR_PAPER["html"] = "tables.html"


def report(
    result: Fit | Comparison | Mapping[str, Fit],
    data: ChoiceData,
    path: str | os.PathLike[str] | None = None,
    *,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    **settings: Any,
) -> dict[str, pd.DataFrame]:
    """Write one page of findings, tables and figures, and return the tables behind it.

    It is the page that the command line writes. An answer that cannot be had is left out, with a
    warning. The page lists those warnings, and those that the fits carry.

    Parameters
    ----------
    result
        A fit, a comparison, or fits by name. A single fit is named after its method.
    data
        The data that was fitted.
    path
        The HTML file to write, which replaces any earlier one. Its folder must exist. With None
        no file is written.
    scenarios
        By name, a mapping with the keys of a model file's ``[scenarios.NAME]``: ``set``, ``on`` and
        ``remove`` to change the data, or ``profiles`` to offer a few options; and ``against``.
    **settings
        The keys of a model file's ``[report]``: ``title``, ``prob``, ``price``, ``wtp``, ``at``,
        ``labels``, ``attributes``, ``traits``, ``elasticities``, ``profile`` and ``tables``. The
        files of ``tables`` go beside the page and start with its name: ``report-tables.docx``, and
        for ``"csv"`` one for each table, such as ``report-estimates.csv``.

    Returns
    -------
    dict
        Every table that applies, as a DataFrame, by the name of its file in the command line's
        results folder: ``"estimates"``, ``"importance"``, ``"scenarios"`` and so on.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"], constants=True), data)
    >>> scenarios = {"No trains": {"remove": "train"}}
    >>> tables = rc.report(fit, data, "report.html", price="cost", scenarios=scenarios)
    >>> tables["scenarios"]["scenario"].unique().tolist()
    ['as it is', 'No trains']
    """
    require_choice_data(data)
    return write_report(result, Loaded(data=data), path, {"scenarios": scenarios, **settings})


def write_report(
    result: Result,
    loaded: Loaded,
    path: object,
    given: Mapping[str, Any],
    file: ModelFile | None = None,
    earlier: Iterable[str] = (),
) -> dict[str, pd.DataFrame]:
    """``given`` override any settings of the file's. ``earlier`` warnings are only listed."""
    target = None if path is None else as_path(path, "report.html")
    if target is not None and (target.is_dir() or not target.parent.is_dir()):
        raise DataError(f"{target} cannot be written. Name a file in a folder that exists.")
    analysis = _checked(result, loaded, _as_in_a_file(given), file)
    known = [*earlier, *(analysis.comparison.warnings if analysis.comparison else ())]
    for name, fit in analysis.fits.items():
        known += [text if isinstance(result, Fit) else f"{name}: " + text for text in fit.warnings]
    with held_warnings() as warnings:
        _warn_of_other_data(analysis)
        tables = {x.name: table for x in ANSWERS if (table := x.table(analysis)) is not None}
        if target is not None:
            prefix = f"{target.stem}-"
            for name, table in tables.items() if "csv" in analysis.settings.tables else ():
                write_csv(table, target.with_name(f"{prefix}{name}.csv"))
            write_for_paper(analysis, target.parent, prefix)
            write_page(analysis, target, chain(known, warnings))
    warn_of(warnings)
    return tables


def _checked(
    result: Result, loaded: Loaded, given: dict[str, Any], file: ModelFile | None
) -> Analysis:
    fits, sections = named_fits(result), file.sections if file else {}
    tables = given.pop("scenarios", sections.get("scenarios", {}))
    scenarios = read_scenarios(check_value(tables, Mapping[str, Any], "scenarios", _WHERE))
    is_in_money = any(fit.model.wtp_space for fit in fits.values())
    settings = ReportSection.read(sections.get("report", {}) | given, _WHERE, is_in_money)
    terms = [fit.core.terms for fit in fits.values()]
    check_report(settings, terms, loaded.data, _WHERE)
    check_scenarios(scenarios, terms, loaded.data, file.derived if file else {})
    comparison = result if isinstance(result, Comparison) else None
    return Analysis(loaded, fits, comparison, settings, scenarios, file)


def _warn_of_other_data(analysis: Analysis) -> None:
    own = signature_of(analysis.data) if analysis.data.has_choices else np.nan
    fitted = (x.sample.signature for x in analysis.fits.values() if x.sample)
    if any(each is not None and not np.isclose(each, own, 1e-9, 1e-6) for each in fitted):
        warn(
            "The data's choices are not those that were fitted. The estimates come from those, and "
            "the sizes, shares and importance from this data. Pass the data that was fitted."
        )


def _as_in_a_file(given: Any) -> Any:
    """With the types that TOML gives. A key that is None is left out."""
    if isinstance(given, Mapping | pd.Series):
        return {str(key): _as_in_a_file(x) for key, x in given.items() if x is not None}
    if isinstance(given, list | tuple | np.ndarray | pd.Index):
        return [_as_in_a_file(each) for each in given]
    return given.item() if isinstance(given, np.generic) else given


def write_page(analysis: Analysis, path: Path, warnings: Iterable[str]) -> None:
    page = render_report(analysis, warnings)
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def write_for_paper(analysis: Analysis, folder: Path, prefix: str = "") -> None:
    """All the tables, in one file of each format that the settings list."""
    formats = [name for name in analysis.settings.tables if name in FOR_PAPER]
    parts = (part for x in ANSWERS if formats for part in (x.for_paper or x.parts)(analysis))
    sheets = [part for part in parts if isinstance(part, Sheet)]
    for name in formats:
        path = folder / f"{prefix}{FOR_PAPER[name]}"
        if name == "word":
            word.write(sheets, path)
            continue
        if name == "latex":
            text = latex.whole("\n".join(latex.write(x, None, False) for x in sheets))
        elif name == "html":
            text = "\n".join(['<!doctype html><meta charset="utf-8">', *map(markup.html, sheets)])
        else:
            text = "\n".join(map(markup.markdown, sheets))
        path.write_text(text, encoding="utf-8")
