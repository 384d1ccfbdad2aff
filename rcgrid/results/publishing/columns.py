"""One column of a side-by-side table: the numbers of a fit or of an answer, by named row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.postestimation.classes import has_classes, in_class
from rcgrid.postestimation.intervals import as_table, from_draws
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.results.estimates import estimates_table
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import moments_of, parameters_of

MEAN, DEVIATION = "Mean over people", "Standard deviation over people"
SPREAD = "Spread over people: 10th to 90th percentile"
_PLAIN, _AT_ZERO, _UNEXPLAINED = "Other parameters", "Mean for traits of 0", "Unexplained deviation"
_KINDS = {"log_mean": "Mean of the log", "log_sd": "Standard deviation of the log"}
_KINDS |= {"half_width": "Half-width"}
_CORRELATION, _SHIFT = "Correlation", "Shift by a trait"
# Any other group, such as a class, comes after these.
GROUPS = (MEAN, DEVIATION, _AT_ZERO, _SHIFT, _UNEXPLAINED, *_KINDS.values(), _CORRELATION, _PLAIN)
STATISTICS = ["estimate", "std_error", "p", "lower", "upper"]


@dataclass(frozen=True)
class Place:
    """A row. Those of one ``family``, such as the levels of an attribute, stay together."""

    group: str
    name: str
    label: str
    family: str = ""


@dataclass(frozen=True, eq=False)
class Entry:
    """The values of ``STATISTICS``. A reference level that is 0 by definition has no others."""

    values: pd.Series
    is_reference: bool = False


def of_fit(fit: FitRecord, prob: float, with_moments: bool) -> dict[Place, Entry]:
    """With moments, a fit whose parameters are not means and deviations gets those too."""
    own = _entries(estimates_table(fit, parameters_of(fit), prob))
    terms, found = fit.core.terms, {}
    family = {name: each.term for each in terms.categories for name in each.names}
    listed = list(in_place(terms, [term.name for term in (*terms.random, *terms.fixed)]))
    if fit.parameters is None or with_moments:
        moments = _entries(estimates_table(fit, moments_of(fit), prob))
        for name in listed:
            if entry := moments.get(f"mean({name})") or moments.get(name):
                found[Place(MEAN, name, name, family.get(name, ""))] = entry
        for name in listed if len(fit.core.tastes.weights) > 1 else ():
            if entry := moments.get(f"sd({name})"):
                found[Place(DEVIATION, f"sd({name})", name, family.get(name, ""))] = entry
        own = own if fit.parameters is not None else {x: own[x] for x in terms.fixed_names}
    if has_classes(fit.core):
        own |= _class_shares(fit, prob)
    for parameter, group, name, label in _places(fit, listed):
        if parameter in own:
            found[Place(group, name, label, family.get(label, ""))] = own.pop(parameter)
    for name, entry in own.items():
        group = _CORRELATION if name.startswith("corr(") else _PLAIN
        found[Place(group, name, name[5:-1] if group == _CORRELATION else name)] = entry
    return found


def _places(fit: FitRecord, listed: list[str]) -> Iterator[tuple[str, str, str, str]]:
    """Each parameter that the fit may have, with its group, its row's name and its label."""
    terms = fit.core.terms
    shifted = {terms.random_names[k] for k, _ in terms.traits.shifts}
    for each in terms.categories:
        if shifted & set(each.names):
            shifted.add(str(each.reference_name))
    for name in listed:
        if name in shifted:
            yield name, _AT_ZERO, f"intercept({name})", name
            yield f"sd({name})", _UNEXPLAINED, f"residual_sd({name})", name
        else:
            yield name, MEAN, name, name
            yield f"sd({name})", DEVIATION, f"sd({name})", name
        for kind, group in _KINDS.items():
            yield f"{kind}({name})", group, f"{kind}({name})", name
    for name in terms.traits.names(terms.random):
        yield name, _SHIFT, name, name.removeprefix("shift(")[:-1]
    odds = {f"log_odds({t.name})": f"log-odds of membership: {t.name}" for t in terms.traits.terms}
    labels = {"class_share": "share of people", **dict(zip(listed, listed, strict=True))}
    labels |= {"log_odds": "log-odds of membership", **odds}
    for c in range(len(fit.core.tastes.weights) if has_classes(fit.core) else 0):
        for name, label in labels.items():
            yield in_class(name, c), f"Class {c + 1}", in_class(name, c), label


def _class_shares(fit: FitRecord, prob: float) -> dict[str, Entry]:
    tastes = fit.core.tastes
    index = pd.Index([in_class("class_share", c) for c in range(len(tastes.weights))])
    return _entries(as_table(from_draws(tastes.weights, tastes.draws.weights, prob), index, prob))


def _entries(table: pd.DataFrame) -> dict[str, Entry]:
    rows = table.reindex(columns=STATISTICS).astype(float).iterrows()
    return {str(name).removesuffix(REFERENCE): _entry(str(name), row) for name, row in rows}


def _entry(name: str, row: pd.Series) -> Entry:
    is_zero = row["estimate"] == 0 and np.isnan(row["std_error"])
    return Entry(row, name.endswith(REFERENCE) and is_zero)


def of_answer(table: pd.DataFrame, name: str) -> dict[Place, Entry]:
    """From a table such as ``wtp_table``'s. With two levels in its index, the first is a group."""
    if "estimate" not in table or table.columns.nlevels > 1 or not table.index.is_unique:
        raise SpecificationError(
            f"The table {name!r} needs a column 'estimate' and a row for each quantity, as those "
            "of fit.table, wtp_table, part_worths, importance and uptake have."
        )
    found, spreads = {}, {}
    numbers = table.reindex(columns=[*STATISTICS, "people_q10", "people_q90"]).astype(float)
    for key, row in numbers.iterrows():
        *outer, inner = map(str, key if table.index.nlevels > 1 else [key])
        group, label = ", ".join(outer), inner.removesuffix(REFERENCE)
        family = label.partition("[")[0]
        place = Place(group, f"{group}: {label}" if group else label, label, family)
        found[place] = _entry(inner, row[STATISTICS])
        if not np.isnan(row["people_q10"]):
            ends = pd.Series([*[np.nan] * 3, row["people_q10"], row["people_q90"]], STATISTICS)
            spreads[Place(SPREAD, f"spread({place.name})", label, family)] = Entry(ends)
    return found | spreads


def aligned(columns: list[dict[Place, Entry]]) -> list[Place]:
    """Every column's rows once, group by group, with a new level beside its attribute's others."""
    order: list[Place] = []
    for column in columns:
        for place in column:
            if any(each.name == place.name for each in order):
                continue
            key = place.group, place.family
            kin = [k for k, x in enumerate(order) if place.family and (x.group, x.family) == key]
            order.insert(kin[-1] + 1 if kin else len(order), place)
    groups = list(dict.fromkeys([*GROUPS, *(each.group for each in order)]))
    return sorted(order, key=lambda each: (each.group == SPREAD, groups.index(each.group)))
