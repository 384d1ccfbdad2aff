"""One column of a side-by-side table: the numbers of a fit or of an answer, by named row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.numerics import transforms
from rcgrid.numerics.transforms import COEFFICIENT
from rcgrid.postestimation.intervals import as_table, from_draws
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.results import parameters
from rcgrid.results.estimates import estimates_table
from rcgrid.results.parameters import CLASS_SHARE, Parameter, ParameterTable
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import moments_of, parameters_of

MEAN, DEVIATION = COEFFICIENT.heading, transforms.DEVIATION.heading
SPREAD = "Spread over people: 10th to 90th percentile"
_AT_ZERO, _UNEXPLAINED = "Mean for traits of 0", "Unexplained deviation"
# The parameters of shapes that are not moments of the coefficient.
_OF_SHAPES = dict.fromkeys(
    kind
    for each in transforms.TRANSFORMS.values()
    for kind in (each.location, each.spread)
    if kind and kind.heading not in (MEAN, DEVIATION)
)
# Any other group, such as a class, comes after these.
GROUPS = [MEAN, DEVIATION, _AT_ZERO, parameters.SHIFT.heading, _UNEXPLAINED]
GROUPS += [kind.heading for kind in (*_OF_SHAPES, parameters.CORRELATION, parameters.OTHER)]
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
    terms, table, found = fit.core.terms, ParameterTable.of_fit(fit), {}
    family = {name: each.term for each in terms.categories for name in each.names}
    listed = list(in_place(terms, [term.name for term in (*terms.random, *terms.fixed)]))
    if fit.parameters is None or with_moments:
        moments = _entries(estimates_table(fit, moments_of(fit), prob))
        for name in listed:
            if entry := moments.get(table.of(parameters.MEAN, name).name) or moments.get(name):
                found[Place(MEAN, name, name, family.get(name, ""))] = entry
        for name in listed if len(fit.core.tastes.weights) > 1 else ():
            if entry := moments.get(row := table.of(transforms.DEVIATION, name).name):
                found[Place(DEVIATION, row, name, family.get(name, ""))] = entry
        own = own if fit.parameters is not None else {x: own[x] for x in terms.fixed_names}
    if table.n_classes:
        own |= _class_shares(fit, table, prob)
    for each, group, name in _places(fit, table, listed):
        if each.name in own:
            found[Place(group, name, each.label, family.get(each.label, ""))] = own.pop(each.name)
    for each in table.named(own):
        kind = each.kind if each.kind == parameters.CORRELATION else parameters.OTHER
        found[Place(kind.heading, each.name, each.label)] = own[each.name]
    return found


def _places(
    fit: FitRecord, table: ParameterTable, listed: list[str]
) -> Iterator[tuple[Parameter, str, str]]:
    """Each parameter that the fit may have, with its group and its row's name."""
    shifted = {each.coefficients[0] for each in table.shifts}
    for category in fit.core.terms.categories:
        if shifted & set(category.names):
            shifted.add(str(category.reference_name))
    for name in listed:
        if name in shifted:
            yield table.of(COEFFICIENT, name), _AT_ZERO, f"intercept({name})"
            yield table.of(transforms.DEVIATION, name), _UNEXPLAINED, f"residual_sd({name})"
        for kind in (COEFFICIENT, transforms.DEVIATION, *_OF_SHAPES):
            yield (each := table.of(kind, name)), kind.heading, each.name
    yield from ((each, each.kind.heading, each.name) for each in table.shifts)
    by_class = [table.of(CLASS_SHARE), *(table.of(COEFFICIENT, x) for x in listed), *table.log_odds]
    for c in range(table.n_classes):
        for each in (table.in_class(x, c) for x in by_class):
            yield each, f"Class {c + 1}", each.name


def _class_shares(fit: FitRecord, table: ParameterTable, prob: float) -> dict[str, Entry]:
    tastes, share = fit.core.tastes, table.of(CLASS_SHARE)
    index = pd.Index([table.in_class(share, c).name for c in range(table.n_classes)])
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
