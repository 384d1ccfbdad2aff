"""The hierarchical logit as a ``pm.Model``, with people's components summed out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import padded
from rcgrid.samplers.hierarchical.panel import Problem
from rcgrid.samplers.hierarchical.state import Prior

# The utility of a place in a choice set that holds no alternative. -inf would spoil the gradient.
_ABSENT = -1e30


def build(
    problem: Problem, prior: Prior, units: Floats, random: Sequence[str], fixed: Sequence[str]
) -> Any:
    """The model of people of equal weight.

    ``units`` divide the random coefficients, the fixed ones and the shifts, to give the data's own
    units. ``fixed`` names the last two.
    """
    k, signs = len(random), problem.signs
    coords = {
        "coefficient": list(random),
        "term": list(fixed),
        "component": np.arange(prior.n_components),
        "person": np.arange(problem.layout.n_people),
    }
    with pm.Model(coords=coords) as model:
        centre = pm.Normal("centre", 0.0, prior.location_sd, dims="coefficient")
        factor = _factor(prior, k)
        shares, offsets, scales = _components(prior, k)
        tastes = centre + _standard_tastes(shares, offsets, scales) @ factor.T

        n_fixed, (coefficient, trait) = problem.x_fixed.shape[1], problem.shifted.T
        utilities = pt.zeros(problem.layout.n_rows)
        if len(fixed):
            deviations = np.append(np.full(n_fixed, prior.fixed_sd), prior.shift_sd[coefficient])
            effects = pm.Normal("scaled_fixed", 0.0, deviations, dims="term")
            pm.Deterministic("fixed", effects / units[k:], dims="term")
            if n_fixed:
                utilities = problem.x_fixed @ effects[:n_fixed]
            if len(trait):
                tastes += (problem.traits[:, trait] * effects[n_fixed:]) @ np.eye(k)[coefficient]
        logged = signs != 0
        tastes = pt.where(logged, signs * pt.exp(tastes * logged), tastes)
        pm.Deterministic("individual", tastes / units[:k], dims=("person", "coefficient"))
        person = problem.layout.person_of_case[problem.layout.case_of_row]
        utilities += (problem.x_random * tastes[person]).sum(axis=1)
        if problem.offset is not None:
            utilities += problem.offset
        pm.Potential("choice", _log_likelihoods(problem, utilities), dims="person")

        means, variances = centre + offsets @ factor.T, scales[:, None] ** 2 * (factor**2).sum(1)
        first = pt.where(logged, signs * pt.exp(logged * (means + variances / 2)), means)
        within = pt.where(logged, first**2 * pt.expm1(logged * variances), variances)
        mean = shares @ first
        deviation = pt.sqrt(shares @ (within + (first - mean) ** 2))
        pm.Deterministic("mean", mean / units[:k], dims="coefficient")
        pm.Deterministic("sd", deviation / units[:k], dims="coefficient")
    return model


def _factor(prior: Prior, k: int) -> Any:
    """The covariance's lower root, by Bartlett's decomposition of the inverse Wishart."""
    widths = pm.HalfNormal("widths", prior.width_sd, dims="coefficient")
    diagonal = pm.ChiSquared("bartlett_diagonal", prior.freedom + np.arange(k), dims="coefficient")
    bartlett = pt.diag(pt.sqrt(diagonal))
    if k > 1:
        below = pm.Normal("bartlett_below", shape=k * (k - 1) // 2)
        bartlett = pt.set_subtensor(bartlett[np.tril_indices(k, -1)], below)
    inverse = pt.linalg.solve_triangular(bartlett, np.eye(k), lower=True)
    return np.sqrt(prior.freedom) * widths[:, None] * inverse


def _components(prior: Prior, k: int) -> tuple[Any, Any, Any]:
    """The share, standardised mean and scale of each level of each component."""
    n, n_levels = prior.n_components, len(prior.levels)
    shares, offsets, scales, stretches = pt.ones(1), pt.zeros((1, k)), pt.ones(1), pt.ones(1)
    if n > 1:
        weight = pm.Gamma("concentration", prior.concentration_shape, prior.concentration_rate)
        shares = pm.Dirichlet("shares", weight * np.ones(n), dims="component")
        separation = pm.InverseGamma("separation", prior.separation_shape, prior.separation_scale)
        offsets = pt.sqrt(separation) * pm.Normal("offsets", dims=("component", "coefficient"))
        shape = prior.scale_shape
        scales = pt.sqrt(pm.InverseGamma("squared_scales", shape, shape, dims="component"))
    if n_levels > 1:
        stretches = pt.exp(pm.HalfNormal("tail", prior.tail_sd) * prior.levels)
    component, level = np.divmod(np.arange(n * n_levels), n_levels)
    return (
        shares[component] * prior.level_shares[level],
        offsets[component],
        scales[component] * stretches[level],
    )


def _standard_tastes(shares: Any, offsets: Any, scales: Any) -> Any:
    """Standard normal tastes, which a potential turns into the mixture."""
    standard = pm.Normal("standard", dims=("person", "coefficient"))
    if shares.type.shape != (1,):
        distances = ((standard[:, None] - offsets) ** 2).sum(axis=2) / scales**2
        heights = pt.log(shares) - offsets.shape[1] * pt.log(scales) - distances / 2
        ratios = pt.logsumexp(heights, axis=1) + (standard**2).sum(axis=1) / 2
        pm.Potential("mixture", ratios, dims="person")
    return standard


def _log_likelihoods(problem: Problem, utilities: Any) -> Any:
    """(n_people,) From each row's utility."""
    layout = problem.layout
    # The rows are followed by the outside good, and last, at -1, by an absent alternative.
    rows, outside = padded(layout.case_starts), layout.n_rows
    if layout.outside_good:
        rows = np.column_stack([rows, np.full(len(rows), outside)])
    chosen = np.where(layout.chosen < 0, outside, layout.case_starts[:-1] + layout.chosen)
    extended = pt.concatenate([utilities, np.array([0.0, _ABSENT])])
    by_case = extended[chosen] - pt.logsumexp(extended[rows], axis=1)
    return pt.inc_subtensor(pt.zeros(layout.n_people)[layout.person_of_case], by_case)
