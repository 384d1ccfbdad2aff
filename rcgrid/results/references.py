"""Reference levels, as rows and as a note in the tables of a fit."""

import pandas as pd

from rcgrid.errors import first_few
from rcgrid.results.record import FitRecord
from rcgrid.spec.terms import Terms


def with_references(table: pd.DataFrame, fit: FitRecord) -> pd.DataFrame:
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
    order, rows = {label: float(place) for place, label in enumerate(table.index)}, {}
    for category in shown:
        labels = [_label(name, table) for name in category.coefficients]
        if not all(label in order for label in labels):
            continue
        place = category.levels.index(category.reference)
        means = [
            fit.distribution.mean()[name] if label.startswith("log_") and label != name else value
            for name, label, value in zip(
                category.coefficients, labels, table["estimate"][labels], strict=True
            )
        ]
        label = f"{category.reference_name} (reference)"
        rows[label] = category.contrasts[place] @ means + 0.0
        order[label] = order[labels[place - 1]] + 0.25 if place else order[labels[0]] - 0.25
    full = table.reindex(pd.Index(sorted(order, key=order.__getitem__), name=table.index.name))
    full.loc[list(rows), "estimate"] = list(rows.values())
    return full


def _label(name: str, table: pd.DataFrame) -> str:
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
