"""The table of a fit's estimates and reference levels, their covariance, and its statistics."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from rcgrid.errors import explaining, first_few
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import COEFFICIENT
from rcgrid.postestimation.intervals import TableInfo, percent
from rcgrid.postestimation.levels import REFERENCE, with_a_reference
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.parameters import (
    DISSIMILARITY,
    LOCATIONS,
    MEAN,
    SPREADS,
    Parameter,
    ParameterTable,
    names_of,
)
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import Estimates, covariance_of_draws, moments_of, parameters_of
from rcgrid.spec.terms import Terms
from rcgrid.tastes.draws import check_prob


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
    locations, parameters = _locations(estimates), ParameterTable.of_fit(fit)
    for category, c in product(with_a_reference(fit.core.terms), locations):
        if not set(category.coefficients) <= set(locations[c]):
            continue
        levels = [locations[c][each] for each in category.coefficients]
        reference = parameters.of(COEFFICIENT, str(category.reference_name))
        name = (reference if c is None else parameters.in_class(reference, c)).name + REFERENCE
        place, labels = category.levels.index(category.reference), names_of(levels)
        order[name] = order[labels[place - 1]] + 0.25 if place else order[labels[0]] - 0.25
        if category.coding == "dummy":
            rows[name] = {"estimate": 0.0}
            continue
        source = estimates
        if any(each.kind not in (COEFFICIENT, MEAN) for each in levels):
            # Latent means do not add up, and the coefficients' own do.
            source = moments_of(fit)
            labels = [_locations(source)[None][each].name for each in category.coefficients]
        rows[name] = columns(source.sum_of(dict.fromkeys(labels, -1.0), name))
    if not rows:
        return table
    full = table.reindex(pd.Index(sorted(order, key=order.__getitem__), name=table.index.name))
    for name, row in rows.items():
        kept = [column for column in row if column in table]
        full.loc[name, kept] = [row[column] for column in kept]
    return full


def _locations(estimates: Estimates) -> dict[int | None, dict[str, Parameter]]:
    """By class and then by coefficient, the parameter that says where it lies."""
    found: dict[int | None, dict[str, Parameter]] = {}
    for each in estimates.parameters:
        if each.kind in LOCATIONS:
            found.setdefault(each.in_class, {})[each.coefficients[0]] = each
    return found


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


def estimates_table(fit: FitRecord, estimates: Estimates, prob: float) -> pd.DataFrame:
    """``Fit.table``, of the fit's parameters or of its moments."""
    check_prob(prob)
    table = with_references(
        within_bounds(_columns(fit, estimates, prob), estimates.parameters),
        fit,
        estimates,
        lambda one: dict(_columns(fit, one, prob).iloc[0]),
    )
    words = [error_words(fit)]
    if table["lower"].notna().any():
        words.append(f"{percent(prob)} intervals")
    if dissimilarities(fit) and table["z"].notna().any():
        words.append("dissimilarity tested against 1")
    table = table.rename_axis(index="parameter", columns=", ".join(words))
    held = HeldFixed.of(fit)
    return TableInfo(errors=error_kind(fit), prob=prob, notes=[held.note] if held else []).on(table)


def _columns(fit: FitRecord, estimates: Estimates, prob: float) -> pd.DataFrame:
    table = estimates.table(prob)
    is_normal = np.isfinite(estimates.covariance.diagonal())
    is_tested = is_normal | (fit.draw_kind in ("bootstrap", "asymptotic"))
    # A deviation is positive in every draw, so its distance from 0 in errors tests nothing.
    is_tested &= is_normal | [each.kind not in SPREADS for each in estimates.parameters]
    null = np.array([each.kind.null for each in estimates.parameters])
    z = ((table["estimate"] - null) / table["std_error"].where(lambda e: e > 0)).where(is_tested)
    table.insert(2, "z", z)
    table.insert(3, "p", [math.erfc(abs(each) / math.sqrt(2)) for each in z])
    if fit.draw_kind == "posterior":
        columns = convergence_columns(estimates.draws, fit.core.tastes.draws.shape)
        table = table.assign(**{name: columns.get(name, np.nan) for name in ("r_hat", "ess_bulk")})
    return table


def dissimilarities(fit: FitRecord) -> list[str]:
    return [each.name for each in ParameterTable.of_fit(fit).fixed if each.kind == DISSIMILARITY]


def within_bounds(table: pd.DataFrame, parameters: Sequence[Parameter]) -> pd.DataFrame:
    """With the intervals cut off where a spread or a correlation ends."""
    least, most = np.transpose([each.kind.bounds for each in parameters])
    return table.assign(lower=table["lower"].clip(least), upper=table["upper"].clip(None, most))


def convergence_columns(draws: Floats, shape: tuple[int, int]) -> dict[str, Floats]:
    """The bulk effective size, and with several chains R-hat, of (n_draws, n) draws."""
    from arviz_stats.base import array_stats

    known = np.isfinite(draws).all(axis=0)
    values = draws[:, known].reshape(*shape, known.sum())
    measures = {"ess_bulk": array_stats.ess, "r_hat": array_stats.rhat}
    columns = {name: np.full(len(known), np.nan) for name in list(measures)[: 1 + (shape[0] > 1)]}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, column in columns.items() if known.any() else ():
            column[known] = measures[name](values, chain_axis=0, draw_axis=1)
    return columns | {"ess_bulk": np.round(columns["ess_bulk"])}


def error_kind(fit: FitRecord) -> str:
    """One of "classical", "robust", "bootstrap", "posterior", "prior" or "none"."""
    if fit.wald_table is not None:
        return fit.diagnostics.covariance or "classical"
    return {"point": "none", "asymptotic": "classical"}.get(fit.draw_kind, fit.draw_kind)


def error_words(fit: FitRecord) -> str:
    """Where the errors come from, in a few words."""
    kind, held = error_kind(fit), HeldFixed.of(fit)
    words = f"{kind} {'sd' if kind in ('posterior', 'prior') else 'errors'}"
    if held is None or held.errors is None:
        return "point estimates" if kind == "none" else words
    return "first step's errors" if kind == "none" else f"{words} (fixed: first step's)"


def covariance_of(fit: FitRecord) -> pd.DataFrame | None:
    estimates = parameters_of(fit)
    names, covariance = estimates.values.index, estimates.covariance
    if fit.wald_table is None:
        if len(estimates.draws) < 2:
            return None
        drawn = ~np.isnan(estimates.draws).all(axis=0)
        names, covariance = names[drawn], covariance_of_draws(estimates.draws[:, drawn])
    table = pd.DataFrame(covariance, names.copy(), names.copy())
    return explaining(TableInfo(errors=error_kind(fit)).on(table), fit.core.terms.fixed_names)


def n_parameters(fit: FitRecord) -> float:
    """NaN for weights on a grid, and for a mixture whose size the posterior settles."""
    if fit.parameters is not None:
        return len(fit.parameters)
    if fit.selection is not None and {"bic", "n_parameters"} <= set(fit.selection):
        return float(fit.selection["n_parameters"].iloc[fit.selection["bic"].argmin()])
    return math.nan


def statistics_of(fit: FitRecord) -> pd.Series:
    value, count = fit.log_likelihood, n_parameters(fit)
    null = math.nan if fit.sample is None else fit.sample.null_log_likelihood
    # The criteria correct a maximum for its optimism, and a posterior's mean is no maximum.
    charged = math.nan if fit.draw_kind in ("posterior", "prior") else count
    found = {
        "log_likelihood": value,
        "null_log_likelihood": null,
        "n_parameters": count,
        "aic": 2 * charged - 2 * value,
        "bic": math.log(max(fit.n_cases, 1)) * charged - 2 * value,
        "pseudo_r2": 1 - value / (null or math.nan),
        "adjusted_pseudo_r2": 1 - (value - charged) / (null or math.nan),
        "n_cases": fit.n_cases,
        "n_people": fit.n_people,
    }
    if (markets := fit.diagnostics.markets) is not None:
        found["n_markets"] = markets
        if math.isnan(value):  # Shares without sizes have no number of people.
            found |= {"n_cases": math.nan, "n_people": math.nan}
    return pd.Series(found, name=fit.estimator, dtype=np.float64).rename_axis("statistic")
