"""The files that ``fit`` and ``compare`` write, and the summary that they print."""

import io
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from PIL import Image

from rcgrid import plots
from rcgrid.cli.folder import RECORD
from rcgrid.cli.printing import as_json, data_record, data_text, records, table_text
from rcgrid.postestimation.intervals import percent
from rcgrid.results.estimates import error_kind
from rcgrid.results.fit import Fit
from rcgrid.results.formatting import markup
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.frozen import HeldFixed
from rcgrid.study.csv_files import write_csv
from rcgrid.study.model_file import ModelFile
from rcgrid.study.report import estimates, heterogeneity, payments, responses
from rcgrid.study.report.analysis import Analysis
from rcgrid.study.report.answers import ANSWERS
from rcgrid.study.report.page import versions
from rcgrid.study.report.writing import FOR_PAPER, write_for_paper, write_page
from rcgrid.study.residuals import RESIDUALS
from rcgrid.study.wording import paragraph, reworded

# The files that are written only for a model file that asks.
OPTIONAL = [*(f"{each.name}.csv" for each in ANSWERS if each.asked_by), *FOR_PAPER.values()]


def file_names(file: ModelFile) -> list[str]:
    """All that this model file can lead to."""
    names = ["report.html", "fit.nc", "comparison.nc", "distributions.png", RECORD, RESIDUALS]
    names += [f"{x.name}.csv" for x in ANSWERS if x.asked_by is None or x.asked_by(file)]
    return names + [name for kind, name in FOR_PAPER.items() if kind in file.report.tables]


def write_results(
    analysis: Analysis, folder: Path, names: Collection[str], warnings: list[str]
) -> tuple[list[str], str]:
    """Write those of ``names`` that apply. The result lists them, and is followed by the JSON."""
    tables = {}
    for answer in ANSWERS:
        is_file = f"{answer.name}.csv" in names
        if (is_file or answer.in_json) and (table := answer.table(analysis)) is not None:
            tables[answer.name] = table
            if is_file:
                write_csv(table, folder / f"{answer.name}.csv")
    write_for_paper(analysis, folder)
    _write_pictures(analysis, folder, warnings)
    written = [name for name in names if name == RECORD or (folder / name).exists()]
    closing = {"warnings": warnings, "files": written, "versions": versions()}
    record = as_json(_record(analysis, tables) | closing)
    (folder / RECORD).write_text(f"{record}\n", encoding="utf-8")
    return written, record


def _write_pictures(analysis: Analysis, folder: Path, warnings: list[str]) -> None:
    """The overview of every random coefficient, one below another, and then the report."""
    matplotlib.use("agg")  # No window may open, whatever the user's own default is.
    from matplotlib import pyplot

    strips = []
    for name in analysis.random:
        axes: Any = plots.distributions(analysis.with_random(name), name, prob=analysis.prob)
        figure, image = np.ravel(axes)[0].figure, io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=130)
        finally:
            pyplot.close(figure)
        strips.append(np.asarray(Image.open(image).convert("RGB")))
    if strips:
        Image.fromarray(np.concatenate(strips)).save(folder / "distributions.png")
    write_page(analysis, folder / "report.html", warnings)


def _record(analysis: Analysis, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    record: dict[str, Any] = {"data": data_record(analysis.loaded, analysis.fits.values())}
    record["prob"] = analysis.prob
    if (comparison := analysis.comparison) is not None:
        facts = ("verdict", "hold_out", "n_held_out_cases", "folds")
        record["comparison"] = {key: getattr(comparison, key) for key in facts}
        record["comparison"]["scores"] = records(tables["comparison"])
    if "likelihood_ratio" in tables:
        record["likelihood_ratio"] = records(tables["likelihood_ratio"])
    record["fits"] = {name: _fit_record(fit) for name, fit in analysis.fits.items()}
    for answer in ANSWERS:
        if answer.in_json and (table := tables.get(answer.name)) is not None:
            for name, own in record["fits"].items():
                own[answer.name] = records(table[table["estimator"] == name].iloc[:, 1:])
    return record


def _fit_record(fit: Fit) -> dict[str, Any]:
    scalars = {"log_likelihood": fit.log_likelihood}
    if fit.tuning is not None:
        scalars["penalty"] = fit.tuning.penalty
    record = {"estimator": fit.estimator, "converged": bool(fit.converged)}
    record |= records(pd.DataFrame([scalars]))[0]
    record |= {"draws": fit.draw_kind, "details": dict(fit.details)}
    record["statistics"] = records(fit.statistics.to_frame().T)[0]
    record["errors"] = error_kind(fit)
    if (held := HeldFixed.of(fit)) is not None:
        record["note_on_fixed"] = held.note
    return record


def summary(analysis: Analysis) -> list[str]:
    """Its paragraphs, without the warnings, which come together at the end."""
    comparison, fits = analysis.comparison, analysis.fits
    found = [data_text(analysis.loaded, fits.values())]
    if comparison is None:
        found.append(reworded(replace(fits[analysis.lead], warnings=()).summary(analysis.prob)))
    else:
        moments = pd.DataFrame.from_dict({name: _moments(x) for name, x in fits.items()}, "index")
        title = f"Held-out log density (elpd; higher is better)\nHeld out: {comparison.held_out}"
        moments = moments.T if len(analysis.random) > 2 else moments
        found += [
            f"Fitted on all the data\n{table_text(moments)}",
            f"{title}\n{table_text(comparison.summary().table)}",
            paragraph(comparison.verdict),
        ]
        edges = {name: fit.details.get("edges") for name, fit in fits.items()}
        found += [paragraph(f"{name} has {words}.") for name, words in edges.items() if words]
    if profiles := heterogeneity.profiles(analysis):
        table = pd.concat(each.add_prefix(f"{name}: ", axis=0) for name, each in profiles.items())
        title = f"Means over people, with {percent(analysis.prob)} profile intervals"
        found.append(f"{title}\n{table_text(table)}")
    paid = list(payments.show_for_changes(analysis)) or payments.show_for_one_unit(analysis)
    parts = (*paid, *responses.show_outcomes(analysis), *estimates.show_tests(analysis))
    return found + [markup.text(part) for part in parts if isinstance(part, Sheet)]


def _moments(fit: Fit) -> dict[str, float | str]:
    mean, sd = fit.distribution.mean(), fit.distribution.sd()
    row = {"log-likelihood": fit.log_likelihood, "converged": "yes" if fit.converged else "NO"}
    for name in mean.index:
        row |= {f"mean({name})": mean[name], f"sd({name})": sd[name]}
    return row
