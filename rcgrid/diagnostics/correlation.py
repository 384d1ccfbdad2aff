"""How alike the grid's points look to the data."""

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design

# Probabilities that vary by less than this, relative to their size, differ only by rounding.
_ROUNDING = 1e-13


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
    require_fit(fit)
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
    design, n_points = fit.core.terms.design(data), len(points)
    require_room(n_points)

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


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This takes a Fit and its data, not a {type(fit).__name__}. Call "
            "estimator.fit(model, data) first."
        )


def require_room(n_points: int) -> None:
    require_memory(
        8 * n_points**2, f"Comparing every pair of {n_points:,} points", "Fit on a smaller grid."
    )
