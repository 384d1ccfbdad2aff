"""A fit's estimates with their joint uncertainty: a normal approximation, or draws."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import COEFFICIENT, DEVIATION, ParameterKind
from rcgrid.postestimation.intervals import as_table, from_draws, normal_reach
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.parameters import MEAN, OTHER, Parameter, ParameterTable, names_of
from rcgrid.results.record import FitRecord


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named quantities. One with a variance is taken as normal, and any other goes by its draws.

    Attributes
    ----------
    covariance, draws
        (n, n) and (n_draws, n), with NaN for what is not known.
    """

    parameters: list[Parameter]
    values: pd.Series
    covariance: Floats
    draws: Floats

    def sum_of(self, weights: Mapping[str, float], name: str) -> "Estimates":
        """A weighted sum of some of them."""
        used, times = self.values.index.get_indexer(list(weights)), np.array([*weights.values()])
        variance = times @ self.covariance[np.ix_(used, used)] @ times
        return Estimates(
            [Parameter(name, OTHER, ())],
            pd.Series([self.values.to_numpy()[used] @ times], [name]),
            np.array([[np.maximum(variance, 0.0)]]),
            (self.draws[:, used] @ times)[:, None],
        )

    def table(self, prob: float) -> pd.DataFrame:
        """The estimate, the error and the interval of each."""
        values, errors = self.values.to_numpy(), np.sqrt(self.covariance.diagonal())
        found, reach = from_draws(values, self.draws, prob), normal_reach(prob) * errors
        normal = np.column_stack([values, errors, values - reach, values + reach])
        found = np.where(np.isnan(errors)[:, None], found, normal)
        return as_table(found, self.values.index, prob)


def parameters_of(fit: FitRecord) -> Estimates:
    """A parametric fit's own parameters; for any other, ``moments_of``."""
    if fit.parameters is None:
        return moments_of(fit)
    values, size = fit.parameters["estimate"].astype(float), len(fit.parameters)
    listed = listed_parameters(fit)
    if fit.wald_table is not None:
        covariance = normal_covariance(fit, fit.diagnostics.error_column)
        return Estimates(listed, values, covariance, np.full((1, size), np.nan))
    return Estimates(listed, values, np.full((size, size), np.nan), _parameter_draws(fit))


def listed_parameters(fit: FitRecord) -> list[Parameter]:
    """What each row of ``fit.parameters`` is."""
    return ParameterTable.of_fit(fit).named(() if fit.parameters is None else fit.parameters.index)


def moments_of(fit: FitRecord) -> Estimates:
    """The mean and the deviation over people of each random coefficient, then the fixed ones."""
    tastes, table = fit.core.tastes, ParameterTable.of_fit(fit)
    moments = [table.of(kind, name) for kind in (MEAN, DEVIATION) for name in tastes.names]
    estimate, draws = (
        np.hstack([tastes.means(each), tastes.deviations(each), tastes.fixed_values(each)])
        for each in (False, True)
    )
    if tastes.draws.fixed is None:
        draws[:, len(moments) :] = np.nan
    listed = [*moments, *table.fixed]
    values = pd.Series(estimate[0], pd.Index(names_of(listed), name="parameter", dtype="str"))
    own = [*_own_moments(fit, COEFFICIENT), *_own_moments(fit, DEVIATION), *fit.fixed.index]
    return Estimates(listed, values, _known_covariance(fit, own), draws)


def _own_moments(fit: FitRecord, kind: ParameterKind) -> list[str | None]:
    """Each random coefficient's parameter of this kind, if no traits shift it."""
    terms, table = fit.core.terms, ParameterTable.of_fit(fit)
    shifted = {k for k, _ in terms.traits.shifts}
    return [
        None if k in shifted else table.of(kind, name).name
        for k, name in enumerate(terms.random_names)
    ]


def mean_covariance(fit: FitRecord) -> Floats:
    """Of the random coefficients' means and the fixed ones, by a normal approximation; or NaN."""
    return _known_covariance(fit, [*_own_moments(fit, COEFFICIENT), *fit.core.terms.fixed_names])


def _known_covariance(fit: FitRecord, names: list[str | None]) -> Floats:
    known = pd.DataFrame()
    if (table := fit.wald_table) is not None:
        covariance = normal_covariance(fit, fit.diagnostics.error_column)
        known = pd.DataFrame(covariance, table.index, table.index)
    elif (held := HeldFixed.of(fit)) is not None and held.errors is not None:
        covariance = _scaled(fit.diagnostics.first_step_correlations, held.errors)
        known = pd.DataFrame(covariance, held.values.index, held.values.index)
    return np.array(known.reindex(index=names, columns=names), dtype=np.float64)


def normal_covariance(fit: FitRecord, column: str) -> Floats:
    """Of ``fit.parameters``, behind one of its columns of standard errors."""
    assert fit.parameters is not None
    errors = fit.parameters.reindex(columns=[column])[column].to_numpy(np.float64)
    stored = fit.covariances.get(column)
    if stored is not None and len(stored) == len(errors):
        return np.where(np.isnan(np.outer(errors, errors)), np.nan, stored)
    # An older file has the errors and the draws, which give the correlations to about 0.04.
    is_drawn = fit.draw_kind == "asymptotic" and column == fit.diagnostics.error_column
    drawn = _correlations(covariance_of_draws(_parameter_draws(fit))) if is_drawn else None
    return _scaled(drawn, errors)


def _correlations(covariance: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.sqrt(covariance.diagonal())
        return np.asarray(covariance / np.outer(errors, errors))


def covariance_of_draws(draws: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.atleast_2d(np.cov(draws, rowvar=False))


def _scaled(correlations: object, errors: Floats) -> Floats:
    matrix = np.full((len(errors),) * 2, np.nan if correlations is None else correlations, float)
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix * np.outer(errors, errors))


def fixed_correlations(fit: FitRecord) -> pd.DataFrame:
    """Those of the errors of the fixed coefficients, which a first step passes on."""
    names, draws = list(fit.core.terms.fixed_names), fit.core.tastes.draws
    if fit.wald_table is None and draws.fixed is not None and draws.size > 1:
        return pd.DataFrame(_correlations(covariance_of_draws(draws.fixed)), names, names)
    return pd.DataFrame(_correlations(_known_covariance(fit, [*names])), names, names)


def _parameter_draws(fit: FitRecord) -> Floats:
    """(n_draws, n_parameters) ``fit.parameters`` in each draw, read back from the tastes."""
    table, wanted = ParameterTable.of_fit(fit), listed_parameters(fit)
    fixed, draws = fit.core.tastes.fixed_values(True), fit.core.tastes.draws
    if draws.points is not None and draws.log_odds is not None:
        return table.of_classes(wanted, fixed, draws.points, draws.log_odds)
    if (mixtures := draws.mixtures) is not None and mixtures.shares.shape[1] == 1:
        factors = mixtures.scales[:, 0, None, None] * mixtures.factors[:, 0]
        return table.of_normals(wanted, fixed, mixtures.means[:, 0], factors)
    return table.of_fixed(wanted, fixed)
