"""From a parametric family to its maximum-likelihood fit, with standard errors."""

from dataclasses import replace

import numpy as np

from rcgrid.estimators.asymptotics import Asymptotics
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.ridges import ridge_warnings
from rcgrid.estimators.parametric.search import Search
from rcgrid.estimators.plain_fit import separation_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.maximise import Optimum
from rcgrid.results.fit import Fit

# In utility, per typical difference in the column.
_NO_EFFECT = 1e-4
# The step of the differences in the delta method, for parameters of order 1.
_DIFFERENCE = 1e-6


def parametric_fit(
    workspace: Workspace,
    found: Search,
    seed: int,
) -> Fit:
    family, optimum = found.family, found.optimum
    layout, vector = workspace.design.layout, optimum.parameters
    errors = Asymptotics.of(optimum, layout, ties_cases=len(family.free[0]) > 0)
    # A spread is the size of its entry, so a difference across 0 would cancel its slope.
    at = family.with_spreads_of_at_least(vector, 100 * _DIFFERENCE)
    steps = _DIFFERENCE * np.eye(len(vector))
    slopes = np.array([family.reported(at + s) - family.reported(at - s) for s in steps])
    slopes /= 2 * _DIFFERENCE
    parameters = errors.table(family.names, family.reported(vector), slopes)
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

    draws = errors.draws(seed, matched=False)
    if draws is not None and np.isfinite(slopes).all():
        draws = family.with_normal_spreads(vector, draws, slopes)
    return workspace.result_of(
        family.tastes(vector, None if draws is None else draws[None], "asymptotic"),
        log_likelihood=found.log_likelihood,
        converged=not failures,
        warnings=(*failures, *doubts, *errors.warnings),
        diagnostics=replace(found.diagnostics, covariance=errors.kind),
        details=found.details,
        parameters=parameters,
        _covariances=errors.covariances(slopes),
    )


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
