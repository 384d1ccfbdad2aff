"""From a parametric family to its maximum-likelihood fit, with standard errors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.ridges import ridge_warnings
from rcgrid.estimators.parametric.search import Search
from rcgrid.estimators.plain_fit import separation_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.maximise import Optimum
from rcgrid.results.fit import Fit

_ASYMPTOTIC_DRAWS = 500
# In utility, per typical difference in the column.
_NO_EFFECT = 1e-4
# The step of the differences in the delta method, for parameters of order 1.
_DIFFERENCE = 1e-6
# With fewer clusters than this, a sandwich can come out many times too small.
_FEW_CLUSTERS = 10


def parametric_fit(
    workspace: Workspace,
    found: Search,
    seed: int,
) -> Fit:
    family, optimum = found.family, found.optimum
    layout, vector = workspace.design.layout, optimum.parameters
    robust = _sandwich(optimum, layout)
    # A spread is the size of its entry, so a difference across 0 would cancel its slope.
    at = family.with_spreads_of_at_least(vector, 100 * _DIFFERENCE)
    steps = _DIFFERENCE * np.eye(len(vector))
    slopes = np.array([family.reported(at + s) - family.reported(at - s) for s in steps])
    slopes /= 2 * _DIFFERENCE
    parameters = pd.DataFrame(
        {
            "estimate": family.reported(vector),
            "std_error": _standard_errors(slopes, optimum.covariance),
            "robust_std_error": _standard_errors(slopes, robust),
        },
        index=pd.Index(family.names, name="parameter"),
    )
    own = open_questions(workspace, found) or _failures(optimum)
    failures = (*own, *found.failures)
    # On the boundary the delta method gives an error of 0, however little is known.
    extreme = [name for name in family.correlations if abs(parameters.estimate[name]) > 0.9999]
    parameters.loc[extreme, ["std_error", "robust_std_error"]] = np.nan
    doubts = found.doubts + tuple(
        f"{name} is at its limit of {parameters.estimate[name]:.0f}, so it has no standard error. "
        "Usually one of the two hardly varies over people: make it fixed, or drop correlated=True."
        for name in extreme
    )

    is_robust = _needs_robust(layout, family)
    covariance = robust if is_robust else optimum.covariance
    n_clusters = layout.n_clusters
    if is_robust and n_clusters < max(_FEW_CLUSTERS, len(vector) + 1):
        doubts += (
            f"The robust standard errors and the intervals rest on only {n_clusters} clusters, so "
            "they may be far too small. Use finer clusters if those are independent, or report the "
            "larger of the two errors.",
        )
    draws = None
    if np.isfinite(covariance).all():
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        noise = np.random.default_rng(seed).standard_normal((1, _ASYMPTOTIC_DRAWS, len(vector)))
        draws = vector + noise @ root
    return workspace.result_of(
        family.tastes(vector, draws, "asymptotic"),
        log_likelihood=found.log_likelihood,
        converged=not failures,
        warnings=(*failures, *doubts),
        diagnostics=replace(found.diagnostics, covariance="robust" if is_robust else "classical"),
        details=found.details,
        parameters=parameters,
    )


def _needs_robust(layout: Layout, family: Family) -> bool:
    """Whether the likelihood treats as independent, or as equal, choices that are not."""
    counted = layout.weights > 0
    if layout.is_clustered or not np.isin(layout.sampling_weights, (0, 1)).all():
        return True
    # With no random coefficient nothing ties a person's cases together. But a sandwich needs
    # more people than parameters, or it gives some combination of them no error at all.
    is_panel = np.diff(layout.person_starts)[counted].max() > 1
    return bool(is_panel and not len(family.free[0]) and layout.n_clusters > len(family.units))


def _standard_errors(slopes: Floats, covariance: Floats) -> Floats:
    variances: Floats = np.einsum("pi,pq,qi->i", slopes, covariance, slopes)
    return np.sqrt(np.maximum(variances, 0.0))


def _sandwich(optimum: Optimum, layout: Layout) -> Floats:
    """The cluster-robust covariance, with the usual factor G / (G - 1) for G clusters."""
    sums, times = layout.cluster_sums(optimum.scores)
    if times.sum() < 2:
        return np.full_like(optimum.covariance, np.nan)
    meat = (sums.T * times) @ sums * times.sum() / (times.sum() - 1)
    return np.asarray(optimum.covariance @ meat @ optimum.covariance)


def _collapses(family: Family, vector: Floats) -> tuple[str, ...]:
    """A warning for each lognormal coefficient that has run off towards 0."""
    effects = (
        np.abs(family.fitted_nodes[1] @ family.points(vector)) * family.scales[: len(family.signs)]
    )
    return tuple(
        f"The {shape} coefficient {name!r} collapsed to 0, so the data favour the other sign. Use "
        f'"{"lognormal" if sign < 0 else "negative_lognormal"}" or "normal" for it.'
        for name, shape, sign, effect in zip(
            family.random, family.shapes, family.signs, effects, strict=True
        )
        if sign and effect < _NO_EFFECT
    )


def open_questions(workspace: Workspace, found: Search) -> tuple[str, ...]:
    """Why the likelihood has no single maximum, if it has none."""
    return (
        _collapses(found.family, found.optimum.parameters)
        or separation_warnings(
            workspace, "the likelihood has no maximum and the size of the coefficient means nothing"
        )
        or ridge_warnings(workspace, found.family, found.rough, found.optimum)
    )


def _failures(optimum: Optimum) -> tuple[str, ...]:
    if optimum.converged:
        return ()
    cause = "the log-likelihood was still rising"
    if np.isnan(optimum.covariance).any():
        cause = "the log-likelihood is flat or curves upward there, so there are no standard errors"
    return (
        f"The optimiser did not converge: {cause}. Raise max_iterations, or if the data may not "
        "support this many parameters, make fewer coefficients random or correlated.",
    )
