"""Willingness to pay: for one unit more of everything, and for the changes that are listed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid import plots
from rcgrid.plots import canvas
from rcgrid.postestimation.intervals import TableInfo
from rcgrid.postestimation.levels import REFERENCE, paid_for
from rcgrid.postestimation.wtp import wtp_table
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.frozen import noting_held
from rcgrid.results.publishing.columns import SPREAD
from rcgrid.results.uncertainty import mean_covariance
from rcgrid.study.gathering import held_warnings
from rcgrid.study.report.analysis import Analysis, ByFit, by_fit, once
from rcgrid.study.report.attributes import ranking
from rcgrid.study.report.heterogeneity import quantiles_of
from rcgrid.study.report.parts import Parts, about_bands, figure_of, sheet_of
from rcgrid.study.report.words import MOST_NAMED, WITHHELD, amount


@by_fit("Willingness to pay")
def for_one_unit(analysis: Analysis, fit: Fit) -> pd.DataFrame | None:
    return _table(analysis, fit, None)


@by_fit("Willingness to pay")
def for_changes(analysis: Analysis, fit: Fit) -> pd.DataFrame | None:
    changes = analysis.settings.changes
    return _table(analysis, fit, changes) if changes else None


def _table(
    analysis: Analysis, fit: Fit, changes: Mapping[str, float] | None
) -> pd.DataFrame | None:
    terms, price = fit.core.terms, analysis.price_of(fit)
    if price is None or len(terms.random) + len(terms.fixed) < 2:
        return None
    how = analysis.settings.at, None, analysis.prob, mean_covariance(fit), changes
    table = noting_held(fit, wtp_table(fit.core, price, *how))
    return table.drop(list(terms.residuals), errors="ignore")


@once
def spreads(analysis: Analysis) -> ByFit:
    """The quantiles over people of the payment for each change, and the interval of its mean."""
    settings = analysis.settings
    centres = {analysis.fits[name]: table for name, table in for_changes(analysis).items()}

    def compute(fit: Fit) -> pd.DataFrame | None:
        if fit not in centres:
            return None
        parts = []
        for attribute, change in settings.changes.items():
            part = quantiles_of(fit.wtp(attribute, settings.price, change=change, at=settings.at))
            part.insert(0, "change", change)
            part["paid_for"] = paid_for(fit.core.terms, attribute, change)
            if TableInfo.of(centres[fit]).statistic == "mean":
                bounds = centres[fit].loc[[attribute], ["lower", "upper"]]
                part[["mean_lower", "mean_upper"]] = bounds.to_numpy()
            parts.append(part)
        return pd.concat(parts).rename_axis("attribute")

    return analysis.for_each("The table of wtp", compute)


def show_for_one_unit(analysis: Analysis) -> Parts:
    if tables := for_one_unit(analysis):
        yield _sheet(analysis, tables, "one unit more")


def show_for_changes(analysis: Analysis) -> Parts:
    """The table, and the spread of each payment in which people differ."""
    if not (tables := for_changes(analysis)):
        return
    settings, labels = analysis.settings, analysis.labels
    fits, changes = {name: analysis.fits[name] for name in tables}, settings.changes.items()
    first, renamed = next(iter(fits.values())), {}
    for name, fit in fits.items():
        words = {x: f"for {labels.paid_for(fit, x, change)}" for x, change in changes}
        renamed[name] = tables[name].rename(index=words)
    yield _sheet(analysis, renamed, "these changes")

    def draw(attribute: str, change: float, ax: Any) -> None:
        how: Any = {"change": change, "at": settings.at, "prob": settings.prob}
        with held_warnings():  # The table has given them.
            plots.wtp(fits, attribute, settings.price, **how, ax=ax)
        canvas.name_axes(ax, f"payment, in units of {labels(analysis.price_of(first))}")

    for attribute, change in changes:
        if any(np.isfinite(x["people_median"][attribute]) for x in tables.values()):
            what, bands = labels.paid_for(first, attribute, change), about_bands(settings.prob)
            caption = f"How people differ in what they would pay for {what}. {bands}"
            yield partial(figure_of, caption, partial(draw, attribute, change))


def _sheet(analysis: Analysis, tables: ByFit, what: str) -> Sheet:
    about = ["A negative amount is what people would pay to avoid it."]
    if at := analysis.settings.at:
        places = ", ".join(f"{analysis.labels(name)} = {value}" for name, value in at.items())
        about.append(f"Valued at {places}.")
    described = {}
    for name, each in tables.items():
        own = f"The estimate is the {TableInfo.of(each).statistic} over people."
        described[name] = TableInfo(about=[own, *about]).on(each.copy(deep=False))
    caption = f"What people would pay for {what}{in_units(analysis, tables)}"
    sheet = sheet_of(analysis, described, caption)
    # With a heading each, the averages and the spreads cannot be confused.
    average = "Average payment, with its interval"
    rows = [row if row.group == SPREAD else replace(row, group=average) for row in sheet.rows]
    return replace(sheet, rows=rows)


def in_units(analysis: Analysis, tables: ByFit) -> str:
    """Words for the money of these fits, if they all have the same."""
    prices = {analysis.price_of(analysis.fits[name]) for name in tables}
    return f", in units of {analysis.labels(prices.pop())}" if len(prices) == 1 else ""


def what_people_would_pay(analysis: Analysis) -> list[str]:
    """For the changes that are listed, or else for the most important attributes."""
    fit, labels = analysis.fits[analysis.lead], analysis.labels
    is_listed = analysis.lead in for_changes(analysis)
    table = (for_changes if is_listed else for_one_unit)(analysis).get(analysis.lead)
    if table is None:
        return []
    if TableInfo.of(table).warned:
        return [f"What people would pay is {WITHHELD}."]
    rows = table[~table.index.str.endswith(REFERENCE) & np.isfinite(table["estimate"])]
    if not is_listed:
        columns = {t.name: t.columns for t in fit.core.terms.in_utility}
        of = [next(iter(columns.get(name, [name])), "") for name in rows.index]
        sizes, order = rows["estimate"].abs(), ranking(analysis).index
        rows = rows.loc[[sizes[np.equal(of, x)].idxmax() for x in order if x in of]]
    clauses = []
    for name, row in rows.head(MOST_NAMED + 1).iterrows():
        what = labels.paid_for(fit, name, analysis.settings.changes[name] if is_listed else 1.0)
        is_liked = row["estimate"] >= 0
        paid = amount(row, sign=1.0 if is_liked else -1.0)
        clauses.append(f"{paid} {'for' if is_liked else 'to avoid'} {what}")
    who = "The median person" if TableInfo.of(table).statistic == "median" else "On average, people"
    unit = labels(analysis.price_of(fit))
    return [f"{who} would pay, in units of {unit}: {'; '.join(clauses)}."] if clauses else []
