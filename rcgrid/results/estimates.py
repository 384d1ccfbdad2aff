"""The table of a fit's estimates, their covariance, and the statistics of its likelihood."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from rcgrid.answers.bounds import percent
from rcgrid.errors import explaining
from rcgrid.numerics.arrays import Floats
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.results.references import with_references
from rcgrid.results.uncertainty import Estimates, parameters_of
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.tastes.interval import check_prob


def estimates_table(fit: FitRecord, estimates: Estimates, prob: float) -> pd.DataFrame:
    """``Fit.table``, of the fit's parameters or of its moments."""
    check_prob(prob)
    table = with_references(
        within_limits(_columns(fit, estimates, prob)),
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
    table.attrs = {"errors": error_kind(fit), "prob": prob, "notes": [held.note] if held else []}
    return table


def _columns(fit: FitRecord, estimates: Estimates, prob: float) -> pd.DataFrame:
    table = estimates.table(prob)
    is_normal = np.isfinite(estimates.covariance.diagonal())
    is_tested = is_normal | (fit.draw_kind in ("bootstrap", "asymptotic"))
    # A deviation is positive in every draw, so its distance from 0 in errors tests nothing.
    is_tested &= is_normal | ~table.index.str.fullmatch(r"(sd|log_sd|half_width)\(.*\)")
    null = table.index.isin(dissimilarities(fit))
    z = ((table["estimate"] - null) / table["std_error"].where(lambda e: e > 0)).where(is_tested)
    table.insert(2, "z", z)
    table.insert(3, "p", [math.erfc(abs(each) / math.sqrt(2)) for each in z])
    if fit.draw_kind == "posterior":
        columns = convergence_columns(estimates.draws, fit.core.tastes.draws.shape)
        table = table.assign(**{name: columns.get(name, np.nan) for name in ("r_hat", "ess_bulk")})
    return table


def dissimilarities(fit: FitRecord) -> list[str]:
    is_nested = isinstance(fit.model.kernel, NestedLogit)
    return [name for name, _ in fit.core.terms.parameters] if is_nested else []


def within_limits(table: pd.DataFrame) -> pd.DataFrame:
    """With the intervals cut off where a spread or a correlation ends."""
    kinds = table.index.str.extract(r"^(sd|log_sd|half_width|corr)\(.*\)$", expand=False)
    least = np.select([kinds == "corr", kinds.notna()], [-1.0, 0.0], -np.inf)
    most = np.where(kinds == "corr", 1.0, np.inf)
    return table.assign(
        lower=np.maximum(table["lower"], least), upper=np.minimum(table["upper"], most)
    )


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
    if fit.wald_table is None:
        if len(estimates.draws) < 2:
            return None
        drawn = ~np.isnan(estimates.draws).all(axis=0)
        with np.errstate(invalid="ignore"):
            covariance = np.atleast_2d(np.cov(estimates.draws[:, drawn], rowvar=False))
        estimates = replace(estimates, values=estimates.values[drawn], covariance=covariance)
    names = estimates.values.index
    table = pd.DataFrame(estimates.covariance, names.copy(), names.copy())
    table.attrs = {"errors": error_kind(fit)}
    return explaining(table, fit.core.terms.fixed_names)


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
