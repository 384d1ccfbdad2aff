"""A fit's estimates with their joint uncertainty: a normal approximation, or draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.classes import in_class
from rcgrid.postestimation.intervals import as_table, from_draws, normal_reach
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.tastes.classes import LatentClasses


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named quantities. One with a variance is taken as normal, and any other goes by its draws.

    Attributes
    ----------
    covariance, draws
        (n, n) and (n_draws, n), with NaN for what is not known.
    """

    values: pd.Series
    covariance: Floats
    draws: Floats

    def sum_of(self, weights: Mapping[str, float], name: str) -> "Estimates":
        """A weighted sum of some of them."""
        used, times = self.values.index.get_indexer(list(weights)), np.array([*weights.values()])
        variance = times @ self.covariance[np.ix_(used, used)] @ times
        return Estimates(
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
    if fit.wald_table is not None:
        covariance = normal_covariance(fit, fit.diagnostics.error_column)
        return Estimates(values, covariance, np.full((1, size), np.nan))
    return Estimates(values, np.full((size, size), np.nan), _parameter_draws(fit))


def moments_of(fit: FitRecord) -> Estimates:
    """The mean and the deviation over people of each random coefficient, then the fixed ones."""
    tastes, names = fit.core.tastes, fit.core.tastes.names
    index = [*(f"mean({n})" for n in names), *(f"sd({n})" for n in names), *fit.fixed.index]
    estimate, draws = (
        np.hstack([tastes.means(each), tastes.deviations(each), tastes.fixed_values(each)])
        for each in (False, True)
    )
    if tastes.draws.fixed is None:
        draws[:, 2 * len(names) :] = np.nan
    own = own_moments(fit)
    return Estimates(
        pd.Series(estimate[0], pd.Index(index, name="parameter", dtype="str")),
        _known_covariance(fit, [own.get(name, name) for name in index]),
        draws,
    )


def own_moments(fit: FitRecord) -> dict[str, str | None]:
    """For each of ``mean(x)`` and ``sd(x)``, the parameter that it is, if it is one."""
    terms, own = fit.core.terms, () if fit.parameters is None else fit.parameters.index
    shifted = {k for k, _ in terms.traits.shifts}
    return {
        moment: parameter if parameter in own and k not in shifted else None
        for k, name in enumerate(terms.random_names)
        for moment, parameter in ((f"mean({name})", name), (f"sd({name})", f"sd({name})"))
    }


def mean_covariance(fit: FitRecord) -> Floats:
    """Of the random coefficients' means and the fixed ones, by a normal approximation; or NaN."""
    own, terms = own_moments(fit), fit.core.terms
    means = [own[f"mean({name})"] for name in terms.random_names]
    return _known_covariance(fit, [*means, *terms.fixed_names])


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
    return _scaled(correlations_of(_parameter_draws(fit)) if is_drawn else None, errors)


def correlations_of(draws: Floats) -> Floats:
    """(n, n) from (n_draws, n)."""
    centred = draws - draws.mean(axis=0)
    return normalised(centred.T @ centred)


def normalised(covariance: Floats) -> Floats:
    """The correlations."""
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.sqrt(covariance.diagonal())
        return np.asarray(covariance / np.outer(errors, errors))


def _scaled(correlations: object, errors: Floats) -> Floats:
    matrix = np.full((len(errors),) * 2, np.nan if correlations is None else correlations, float)
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix * np.outer(errors, errors))


def fixed_correlations(fit: FitRecord) -> pd.DataFrame:
    """Those of the errors of the fixed coefficients, which a first step passes on."""
    names, draws = list(fit.core.terms.fixed_names), fit.core.tastes.draws
    if fit.wald_table is None and draws.fixed is not None and draws.size > 1:
        return pd.DataFrame(correlations_of(draws.fixed), names, names)
    return pd.DataFrame(normalised(_known_covariance(fit, [*names])), names, names)


def _parameter_draws(fit: FitRecord) -> Floats:
    """(n_draws, n_parameters) ``fit.parameters`` in each draw, read back from the tastes."""
    assert fit.parameters is not None
    terms, draws = fit.core.terms, fit.core.tastes.draws
    fixed, centres = fit.core.tastes.fixed_values(True), np.array(terms.traits.centres)
    found: dict[str, Floats] = dict(zip(terms.fixed_names, fixed.T, strict=True))
    if isinstance(fit.core.tastes, LatentClasses):
        odds = ["log_odds", *(f"log_odds({term.name})" for term in terms.traits.terms)]
        if draws.points is not None and draws.log_odds is not None:
            log_odds = draws.log_odds - draws.log_odds[:, :1]
            log_odds[..., 0] -= log_odds[..., 1:] @ centres
            values = np.concatenate([draws.points, log_odds], axis=2)
            for k, name in enumerate([*terms.random_names, *odds]):
                found |= {in_class(name, c): values[:, c, k] for c in range(values.shape[1])}
    elif (mixtures := draws.mixtures) is not None and mixtures.shares.shape[1] == 1:
        means = mixtures.means[:, 0].copy()
        for place, (k, trait) in enumerate(terms.traits.shifts, -len(terms.traits.shifts)):
            means[:, k] -= fixed[:, place] * centres[trait]
        factors = mixtures.scales[:, 0, None, None] * mixtures.factors[:, 0]
        spreads = np.linalg.norm(factors, axis=2)
        for k, name in enumerate(terms.random_names):
            found |= dict.fromkeys([name, f"log_mean({name})"], means[:, k])
            found |= {f"{kind}({name})": spreads[:, k] for kind in ("sd", "log_sd", "half_width")}
        for (k, one), (m, other) in permutations(enumerate(terms.random_names), 2):
            if (name := f"corr({one}, {other})") in fit.parameters.index:
                products = (factors[:, k] * factors[:, m]).sum(axis=1)
                found[name] = products / np.maximum(spreads[:, k] * spreads[:, m], 1e-300)
    unknown = np.full(draws.size, np.nan)
    return np.array([found.get(name, unknown) for name in fit.parameters.index]).T
