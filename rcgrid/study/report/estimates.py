"""The estimates, how each fit was tuned, and how well the fits predict."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid import plots
from rcgrid.evaluation.likelihood_ratio import likelihood_ratio
from rcgrid.plots import canvas
from rcgrid.results.estimates import estimates_table
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import Cell, Row, Sheet, number
from rcgrid.results.publishing.table import table
from rcgrid.results.uncertainty import moments_of
from rcgrid.study.gathering import unless_refused
from rcgrid.study.report.analysis import Analysis, by_fit, once
from rcgrid.study.report.attributes import classes
from rcgrid.study.report.parts import Parts, figure_of, labelled, with_note

_SCORES = {
    "elpd": ("Held-out log-likelihood", 1),
    "se": ("Its standard error", 1),
    "hit_rate": ("Share of choices predicted", 3),
    "elpd_diff": ("Difference from the best", 1),
    "dse": ("Standard error of the difference", 1),
    "weight": ("Weight in the best blend", 2),
}


@by_fit("The table of estimates")
def estimates(analysis: Analysis, fit: Fit) -> pd.DataFrame:
    """The summary's table, with the tests of its rows."""
    prob = analysis.prob
    shown = fit.summary(prob).full_table
    is_wald = fit.wald_table is not None
    tests = fit.table(prob) if is_wald else estimates_table(fit, moments_of(fit), prob)
    tested = shown.assign(z=tests["z"], p=tests["p"]) if tests["z"].notna().any() else shown
    return tested.rename_axis("quantity")


def show_estimates(analysis: Analysis) -> Parts:
    fits = analysis.comparison or analysis.fits
    sheet = table(fits, below="interval", prob=analysis.prob, stars=False).core
    if classes(analysis) and len(analysis.fits) > 1:
        rows = [row for row in sheet.rows if not row.group.startswith("Class ")]
        sheet = with_note(replace(sheet, rows=rows), "For classes, see Segments.")
    yield labelled(analysis, sheet, "Estimates")


def estimates_for_paper(analysis: Analysis) -> Parts:
    yield labelled(analysis, table(analysis.comparison or analysis.fits).core, "Estimates")


@by_fit("The table of statistics")
def statistics(_: Analysis, fit: Fit) -> pd.DataFrame:
    return fit.statistics.to_frame("value")


@by_fit("The table of covariance")
def covariance(_: Analysis, fit: Fit) -> pd.DataFrame | None:
    if (matrix := fit.covariance) is None:
        return None
    return matrix.stack().rename_axis(["parameter", "other"]).to_frame("covariance")


@by_fit("The table of selection")
def selection(_: Analysis, fit: Fit) -> pd.DataFrame | None:
    return None if fit.selection is None else fit.selection.rename_axis("size")


@by_fit("The table of cross_validation")
def penalties(_: Analysis, fit: Fit) -> pd.DataFrame | None:
    curve = None if fit.tuning is None else fit.tuning.curve
    return None if curve is None else curve.to_dataframe()


def show_penalties(analysis: Analysis) -> Parts:
    for name in penalties(analysis):
        caption = f"The choice of the elastic net's penalty, for {name}. A larger one smooths more."
        draw = partial(plots.cross_validation, {name: analysis.fits[name]})
        yield partial(figure_of, caption, draw)


def scores(analysis: Analysis) -> pd.DataFrame | None:
    if (comparison := analysis.comparison) is None:
        return None
    return comparison.table[comparison.summary().table.columns].reset_index(names="estimator")


def held_out(analysis: Analysis) -> pd.DataFrame | None:
    comparison = analysis.comparison
    return None if comparison is None else comparison.pointwise.to_series().reset_index()


def show_scores(analysis: Analysis) -> Parts:
    if (comparison := analysis.comparison) is None:
        return
    found, names = comparison.table, list(comparison.fits)
    found = found.assign(elpd_diff=found["elpd"] - found["elpd"].max())
    rows = [
        Row("", key, label, [Cell(number(found[key][name], decimals)) for name in names])
        for key, (label, decimals) in _SCORES.items()
        if key in found
    ]
    given = ", given the same person's other choices" * (comparison.hold_out != "people")
    note = (
        f"Held out: {comparison.held_out}. The score is the log of the probability that a fit "
        f"gave to the held-out choices{given}. Higher is better."
    )
    yield labelled(analysis, Sheet(names, rows, [note]), "Scores on held-out choices")

    def draw(ax: Any) -> None:
        plots.score_differences(comparison, ax=ax)
        canvas.name_axes(ax, "held-out log-likelihood, less the best", title="")

    caption = (
        "Bars are one and two standard errors. A difference may be chance if its thin bar "
        "reaches 0, or if it lies in the shaded strip."
    )
    if len(names) > 1:
        yield partial(figure_of, caption, draw, 1.0 + 0.35 * len(names))


@once
def tests(analysis: Analysis) -> pd.DataFrame | None:
    fits, rows = analysis.fits, []
    for small, large in analysis.file.tests if analysis.file and analysis.comparison else ():
        if {small, large} <= fits.keys():  # Only some of the file's estimators may be compared.
            test = partial(likelihood_ratio, fits[small], fits[large])
            if found := unless_refused(f"The test of {small} within {large}", test):
                row = {"small": small, "large": large, **asdict(found)}
                row["boundary"] = ", ".join(found.boundary)
                rows.append(row | {"robust_p": np.nan} if found.robust_p is None else row)
    return pd.DataFrame(rows) if rows else None


def show_tests(analysis: Analysis) -> Parts:
    if (found := tests(analysis)) is None:
        return
    header = ["Statistic", "Parameters added", "p"]
    if found["robust_p"].notna().any():
        header.append("p, allowing for clusters and weights")
    rows = []
    for x in found.itertuples():
        cells = [Cell(number(x.statistic, 2)), Cell(str(x.df)), _p(x.p), _p(x.robust_p)]
        rows.append(Row("", "", f"{x.small} within {x.large}", cells[: len(header)]))
    notes = ["A small p favours the larger model."]
    if found["boundary"].ne("").any():
        notes.append("Where it adds a spread, p allows for 0 being a boundary.")
    yield Sheet(header, rows, notes, "Likelihood-ratio tests")


def _p(value: float) -> Cell:
    return Cell("below 0.001" if value < 0.001 else number(value, 3))
