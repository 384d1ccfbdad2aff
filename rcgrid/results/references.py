"""Reference levels, as rows and as a note in the tables of a fit."""

import re

import numpy as np
import pandas as pd

from rcgrid.errors import first_few
from rcgrid.results.record import FitRecord
from rcgrid.spec.formulas.categories import Category
from rcgrid.spec.terms import Terms
from rcgrid.tastes.interval import interval


def with_references(table: pd.DataFrame, fit: FitRecord, prob: float) -> pd.DataFrame:
    """A table of estimates, with a row for each reference level among those of its attribute.

    A product of several categories gets none, since most of its cells would be such rows.
    """
    terms = fit.core.terms
    crossed = {
        term.column
        for term in terms.in_utility
        if sum(factor.level is not None for factor in term.factors) > 1
    }
    shown = [
        each
        for each in terms.categories
        if each.reference is not None and each.is_complete and each.term not in crossed
    ]
    if not shown:
        return table
    order = {label: float(place) for place, label in enumerate(table.index)}
    rows: dict[str, dict[str, float]] = {}
    for category in shown:
        place = category.levels.index(category.reference)
        for suffix in _suffixes(category.coefficients[0], table):
            labels = [_label(name + suffix, table) for name in category.coefficients]
            if all(label in order for label in labels):
                label = f"{category.reference_name}{suffix} (reference)"
                rows[label] = _row(category, table.loc[labels], fit, prob)
                order[label] = order[labels[place - 1]] + 0.25 if place else order[labels[0]] - 0.25
    full = table.reindex(pd.Index(sorted(order, key=order.__getitem__), name=table.index.name))
    for label, row in rows.items():
        full.loc[label, list(row)] = list(row.values())
    return full


def _suffixes(name: str, table: pd.DataFrame) -> list[str]:
    """What follows a coefficient's name in its rows: nothing, or a class such as ``[class 1]``."""
    found = (re.fullmatch(rf"{re.escape(name)}(\[class \d+\])", label) for label in table.index)
    return [each[1] for each in found if each] or [""]


def _label(name: str, table: pd.DataFrame) -> str:
    """The row that locates a coefficient."""
    return next((x for x in (f"mean({name})", f"log_mean({name})") if x in table.index), name)


def _row(category: Category, others: pd.DataFrame, fit: FitRecord, prob: float) -> dict[str, float]:
    """The reference's value; and under effects coding its error, if draws gave the others'."""
    if category.coding == "dummy":
        return {"estimate": 0.0}
    names = category.coefficients
    means = [
        fit.distribution.mean()[name] if label == f"log_mean({name})" else value
        for name, (label, value) in zip(names, others["estimate"].items(), strict=True)
    ]
    row, tastes = {"estimate": -sum(means)}, fit.core.tastes
    drawn = [*tastes.names, *(() if tastes.draws.fixed is None else fit.core.terms.fixed_names)]
    if fit.wald_table is not None or tastes.draws.size < 2 or not set(names) <= set(drawn):
        return row
    draws = np.hstack([tastes.means(True), tastes.fixed_values(True)])
    values = -draws[:, [drawn.index(name) for name in names]].sum(axis=1)
    lower, upper = interval(tastes.draws.label(values, [], {}, "reference"), prob).values
    return row | {"std_error": values.std(ddof=1), "lower": lower, "upper": upper}


def reference_note(terms: Terms) -> str | None:
    """Which levels the others are measured against, those of traits and products included."""
    used = {each.attribute for each in terms.categories if each.reference is not None}
    used |= {factor.source for term in terms.traits.terms for factor in term.factors}
    listed = [f"{name} = {terms.reference_of(name)}" for name in terms.levels if name in used]
    if not listed:
        return None
    note = f"Reference levels: {first_few(listed, 50)}."
    if terms.model.coding == "effects":
        note += " With effects coding, an attribute's levels add up to 0, the reference included."
    return note
