"""Section 3 of Heiss, Hetzenecker and Osterhaus (2019), on the design of a least-squares fit.

The theory takes one point's column from y and from every other column, divides the sum of squares
by the number of rows, and penalises the R - 1 weights that remain.
"""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.diagnostics.report import Theory
from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.problem import KernelOnGrid
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.terms import require_sizes

# Probabilities that vary by less than this, relative to their size, differ only by rounding.
_ROUNDING = 1e-13
# An interior-point solver leaves weights of this size where the answer is zero.
_ZERO_WEIGHT = 1e-8
# Relative to the gradient, how far from optimal least-squares weights may be.
_OPTIMAL = 1e-6


def point_correlations(fit: Fit, data: ChoiceData) -> pd.DataFrame:
    """The correlation between the choice probabilities at each pair of a fit's points.

    It is taken over the data's rows, with their sampling weights. A point whose probabilities
    never vary, such as the origin when all choice sets have one size, has NaN.

    Parameters
    ----------
    fit
        It supplies the points, the kernel and the fixed coefficients.
    data
        The cases, usually those that were fitted.

    Returns
    -------
    pandas.DataFrame
        A row and a column for each point, in the grid's order.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.diagnostics.point_correlations(fit, data).shape
    (20, 20)
    """
    _require_fit(fit)
    values = correlation_matrix(fit, data, fit.core.tastes.unshifted.points)
    return pd.DataFrame(values).rename_axis(index="point", columns="other")


def correlation_quartile(fit: Fit, data: ChoiceData) -> float:
    """The third quartile of the absolute ``point_correlations``, over distinct pairs.

    Near 1, the data can hardly tell many of the points apart.

    Parameters
    ----------
    fit
        It supplies the points, the kernel and the fixed coefficients.
    data
        The cases, usually those that were fitted.

    Returns
    -------
    float
        From 0 to 1, or NaN if no pair has a correlation.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> round(rc.diagnostics.correlation_quartile(fit, data), 2)
    0.96
    """
    matrix = point_correlations(fit, data).to_numpy()
    pairs = np.abs(matrix[np.triu_indices(len(matrix), 1)])
    pairs = pairs[~np.isnan(pairs)]
    return float(np.quantile(pairs, 0.75)) if len(pairs) else np.nan


def correlation_matrix(fit: Fit, data: ChoiceData, points: Floats) -> Floats:
    """(n_points, n_points) The same for any points, under the fit's kernel and fixed values."""
    design, n_points = fit.core.utility.design(data), len(points)
    _require_room(n_points)

    def matrix(chunk: Design) -> Floats:
        return fit.core.terms.kernel.evaluator.matrix(chunk, points, fit.core.tastes.fixed)

    # Measured from one of its own values, a constant column is exactly zero.
    origin = matrix(design.take(np.array([design.layout.weights.argmax()])))[0]

    def sums(chunk: Design) -> Floats:
        shifted, weights = matrix(chunk) - origin, chunk.layout.row_weights
        rooted = shifted * np.sqrt(weights)[:, None]
        return np.vstack([weights @ shifted, rooted.T @ rooted])

    parts = design.map(sums, min(n_points, 2**20 // n_points + 1))
    total = sum(parts, np.zeros((n_points + 1, n_points))) / design.layout.row_weights.sum()
    covariance = total[1:] - np.outer(total[0], total[0])
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    spread[spread <= _ROUNDING * (origin + total[0])] = np.nan
    return np.asarray(np.clip(covariance / spread / spread[:, None], -1.0, 1.0))


def _require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This takes a Fit and its data, not a {type(fit).__name__}. Call "
            "estimator.fit(model, data) first."
        )


def _require_room(n_points: int) -> None:
    require_memory(
        8 * n_points**2, f"Comparing every pair of {n_points:,} points", "Fit on a smaller grid."
    )


def check_theory(
    fit: Fit,
    data: ChoiceData,
    *,
    true_weights: Any = None,
    left_out: int | None = None,
    multiplier: float | None = None,
    delta: float = 0.05,
) -> Theory:
    """The conditions for recovering the support, and the error bounds, for FKRB or an elastic net.

    Parameters
    ----------
    fit, data
        A fit and the data that it was fitted on.
    true_weights
        (n_points,) The true weight on each point, as ``truth.mass(fit.distribution.points)`` gives
        in a simulation. Without them the fit's own are plugged in, and the result says so.
    left_out
        The position of the point that the theory leaves out; by default the last. Lambda is zero
        unless the fit gives it no weight.
    multiplier
        Lambda, the multiplier of the constraint that the other weights sum to at most 1. By
        default it is read from the fit's optimality conditions.
    delta
        The bounds hold with probability ``1 - delta``.

    Returns
    -------
    Theory
        The conditions and the bounds. Print it for a table that says which hold.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> theory = rc.diagnostics.check_theory(fit, data)
    >>> theory.support, theory.n_points
    ('plugged in', 20)
    """
    weights, penalty = _read_fit(fit)
    n_points = len(weights)
    left = _read_settings(n_points, left_out, multiplier, delta)
    truth = _read_truth(true_weights, weights)
    design = fit.core.observed(data).for_squares
    require_sizes(data, "The bounds' sample size")
    _require_room(n_points)
    tastes = fit.core.tastes
    kernel = KernelOnGrid(fit.core.terms.kernel, tastes.unshifted.points, tastes.fixed)
    sums = kernel.cross_products(design, None, None)
    n_rows = float(sums.n_rows[0])
    gram, mu = sums.gram[0] / n_rows, penalty / n_rows

    notes = []
    if true_weights is None:
        notes.append(
            "The fit's own weights stand in for the true ones, so this describes the fit and "
            "guarantees nothing about the truth."
        )
    gradient = gram @ weights - sums.linear[0] / n_rows + mu * weights
    lam = 0.0 if weights[left] > _ZERO_WEIGHT else float(gradient[left] - gradient.min())
    if weights @ gradient - gradient.min() > _OPTIMAL * (gram.max() + mu):
        lam = math.nan
        notes.append(
            "These are not the least-squares weights on this data, so they give no lambda and the "
            "bounds are not about them. Pass an FKRB or ElasticNet fit without constraints, and "
            "its own data."
        )
    lam = lam if multiplier is None else float(multiplier)

    others = np.arange(n_points) != left
    differenced = (gram - gram[left] - gram[:, [left]] + gram[left, left])[np.ix_(others, others)]
    rounding = n_points * np.finfo(np.float64).eps * gram.max()
    theta = truth[others]
    active = theta > 0
    s = int(active.sum())
    layout, n_units = design.layout, design.layout.n_clusters
    per_unit = float(layout.counts * (layout.weights > 0) @ np.diff(layout.person_rows)) / n_units

    on_active = differenced[np.ix_(active, active)]
    xi_active = _least_eigenvalue(on_active, rounding) if s else math.nan
    nic = neic = rho = math.nan
    if xi_active != 0:
        nic = neic = _irrepresentable(differenced, active, 0.0, np.ones(s))
    if mu > 0:
        pull = 1 + mu / lam * theta[active] if lam > 0 else np.full(s, np.nan)
        neic = _irrepresentable(differenced, active, mu, pull)
    xi_active += mu
    first = second = math.nan
    if xi_active > 0:
        shrunk = np.linalg.solve(on_active + mu * np.eye(s), on_active @ theta[active] - lam)
        rho = float(np.abs(shrunk).min())
        first = 2 * s * per_unit * math.exp(-n_units * (xi_active * rho) ** 2 / (2 * s))
        if neic == -math.inf:
            second = 0.0  # It bounds the chance of selecting an inactive point, and there is none.
        elif neic < 1:
            margin = (1 - neic) * lam * xi_active / (s**1.5 + xi_active)
            second = 2 * (n_points - 1) * per_unit * math.exp(-n_units * margin**2 / 2)

    # The theorems hold for any k with gamma <= k * lambda, and are tightest at equality.
    xi = _least_eigenvalue(differenced, rounding)
    gamma = math.sqrt(2 * math.log(2 * (n_points - 1) * per_unit / delta) / n_units)
    noise, shrinkage = math.sqrt(n_points - 1) * gamma, math.sqrt(s) * float(theta.max())
    bound = 2 * (noise + mu * shrinkage) / (xi + mu) if xi + mu > 0 else math.inf

    notes += _caveats(design.layout, lam, mu > 0 and truth[left] > 0, xi, nic, neic)
    error = float(np.linalg.norm((weights - truth)[others]))
    return Theory(
        support="plugged in" if true_weights is None else "true",
        left_out=left,
        n_points=n_points,
        n_active=s,
        penalty=mu,
        multiplier=lam,
        nic=nic,
        neic=neic,
        active_eigenvalue=xi_active,
        rho=rho,
        rate_terms=(float(first), float(second)),
        least_eigenvalue=xi + mu,
        unpenalised_eigenvalue=xi,
        delta=float(delta),
        gamma=gamma,
        k=gamma / lam if lam > 0 else math.nan,
        weight_bound=bound,
        unpenalised_weight_bound=2 * noise / xi if xi > 0 else math.inf,
        penalty_tightens=shrinkage * xi < noise,
        cdf_bound=2 * math.sqrt(n_points - 1) * bound,
        weight_error=math.nan if true_weights is None else error,
        notes=tuple(notes),
    )


def _least_eigenvalue(matrix: Floats, rounding: float) -> float:
    least = float(np.linalg.eigvalsh(matrix)[0])
    return least if least > rounding else 0.0


def _irrepresentable(gram: Floats, active: Bools, mu: float, pull: Floats) -> float:
    """The largest, over the inactive points, of the conditions' left side."""
    inner = gram[np.ix_(active, active)] + mu * np.eye(len(pull))
    values = gram[np.ix_(~active, active)] @ np.linalg.solve(inner, pull)
    return float(values.max(initial=-np.inf))


def _caveats(
    layout: Layout, lam: float, shrinks_left_out: bool, xi: float, nic: float, neic: float
) -> list[str]:
    sizes = layout.cluster_sums(layout.counts * np.diff(layout.person_rows))[0]
    cases = {
        "Lambda is zero, so k and the NEIC with a penalty, which divide by it, are undefined. Name "
        "a point without weight as left_out, or give multiplier. The bounds need only gamma.": (
            lam == 0
        ),
        "The left-out point is active. The theory does not penalise its weight and rcgrid does, "
        "so the bounds are for a slightly different estimator.": shrinks_left_out,
        "The active points' columns are collinear to rounding error, so the NIC is undefined.": (
            math.isnan(nic)
        ),
        "The columns are collinear to rounding error, so without a penalty there is no bound.": (
            xi == 0
        ),
        "The second term of RCDG needs an NEIC below 1.": neic >= 1,
        "The theory assumes unweighted units with equally many rows. Here J is the average number "
        "of rows in a cluster, so the rates and bounds are approximate.": bool(
            np.ptp(sizes) > 0 or np.ptp(layout.sampling_weights[layout.counts > 0]) > 0
        ),
    }
    return [note for note, applies in cases.items() if applies]


def _read_fit(fit: Fit) -> tuple[Floats, float]:
    _require_fit(fit)
    weights = fit.core.tastes.unshifted.weights
    if fit.core.tastes.is_parametric or len(weights) < 2:
        raise SpecificationError(
            f"The theory is about weights on a grid of two or more points, and this "
            f"{fit.estimator} fit has none. Pass an FKRB or ElasticNet fit."
        )
    if fit.tuning is not None and fit.tuning.loss != "squares":
        raise SpecificationError(
            "The theory is about least squares, and this fit's penalty is on the likelihood. Pass "
            'a fit with loss="squares".'
        )
    penalty = 0.0 if fit.tuning is None else fit.tuning.penalty
    if math.isinf(penalty):
        raise SpecificationError(
            "This fit's bound allows only even weights, which is an infinite penalty. Fit with a "
            "larger bound."
        )
    return weights, penalty


def _read_settings(n_points: int, left_out: Any, multiplier: Any, delta: Any) -> int:
    if not (isinstance(delta, Real) and 0 < float(delta) <= 1):
        raise SpecificationError(
            f"delta must be above 0 and at most 1, such as 0.05, not {delta!r}."
        )
    is_valid = isinstance(multiplier, Real) and 0 <= float(multiplier) < math.inf
    if multiplier is not None and not is_valid:
        raise SpecificationError(
            f"multiplier must be a finite number, 0 or more, or None, not {multiplier!r}."
        )
    left = -1 if left_out is None else left_out
    if not (isinstance(left, Integral) and -n_points <= int(left) < n_points):
        raise SpecificationError(
            f"left_out must be a position in fit.distribution.points, from 0 to {n_points - 1}, "
            f"not {left_out!r}."
        )
    return int(left) % n_points


def _read_truth(given: Any, fitted: Floats) -> Floats:
    if given is None:
        return np.where(fitted > _ZERO_WEIGHT, fitted, 0.0)
    if isinstance(given, pd.Series) and set(given.index) == set(range(len(fitted))):
        given = given.sort_index()
    try:
        truth = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        truth = np.zeros(0)
    if truth.shape != fitted.shape or not (truth >= 0).all() or abs(truth.sum() - 1) > 1e-6:
        raise SpecificationError(
            f"true_weights must hold a weight for each of the fit's {len(fitted):,} points, 0 or "
            "more and summing to 1. If the truth lies on the grid, "
            "truth.mass(fit.distribution.points) gives them."
        )
    return truth
