"""Reference levels, as rows and as a note in the tables of a fit."""

import re
from collections.abc import Callable, Mapping

import pandas as pd

from rcgrid.answers.levels import REFERENCE, with_a_reference
from rcgrid.errors import first_few
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import Estimates, moments_of
from rcgrid.spec.terms import Terms


def with_references(
    table: pd.DataFrame,
    fit: FitRecord,
    estimates: Estimates,
    columns: Callable[[Estimates], Mapping[str, float]],
) -> pd.DataFrame:
    """A table of these estimates, with a row for each reference level among its attribute's.

    Under effects coding that level is minus the sum of the others, and ``columns`` gives its row.
    """
    order = {label: float(place) for place, label in enumerate(table.index)}
    rows: dict[str, Mapping[str, float]] = {}
    for category in with_a_reference(fit.core.terms):
        place = category.levels.index(category.reference)
        for suffix in _suffixes(category.coefficients[0], table):
            labels = [_label(name + suffix, table) for name in category.coefficients]
            if not all(label in order for label in labels):
                continue
            name = f"{category.reference_name}{suffix}{REFERENCE}"
            order[name] = order[labels[place - 1]] + 0.25 if place else order[labels[0]] - 0.25
            if category.coding == "dummy":
                rows[name] = {"estimate": 0.0}
                continue
            source = estimates
            if any(f"log_mean({each})" in labels for each in category.coefficients):
                source = moments_of(fit)
                labels = [_label(each, source.values) for each in category.coefficients]
            rows[name] = columns(source.sum_of(dict.fromkeys(labels, -1.0), name))
    if not rows:
        return table
    full = table.reindex(pd.Index(sorted(order, key=order.__getitem__), name=table.index.name))
    for name, row in rows.items():
        kept = [column for column in row if column in table]
        full.loc[name, kept] = [row[column] for column in kept]
    return full


def _suffixes(name: str, table: pd.DataFrame) -> list[str]:
    """What follows a coefficient's name in its rows: nothing, or a class such as ``[class 1]``."""
    found = (re.fullmatch(rf"{re.escape(name)}(\[class \d+\])", label) for label in table.index)
    return [each[1] for each in found if each] or [""]


def _label(name: str, table: pd.DataFrame | pd.Series) -> str:
    """The row that locates a coefficient."""
    return next((x for x in (f"mean({name})", f"log_mean({name})") if x in table.index), name)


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
