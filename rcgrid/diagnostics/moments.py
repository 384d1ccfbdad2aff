"""The means and covariances of the kernel's columns, from one pass over the data."""

from dataclasses import dataclass

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    """Over rows, with their sampling weights: (n_points,) means and their covariance matrix."""

    mean: Floats
    covariance: Floats


def design_for(fit: Fit, data: ChoiceData) -> Design:
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This takes a Fit and its data, not a {type(fit).__name__}. Call "
            "estimator.fit(model, data) first."
        )
    return fit._terms.design(data)


def column_moments(fit: Fit, design: Design) -> ColumnMoments:
    points = fit.distribution._points
    require_memory(
        8 * len(points) ** 2,
        f"Comparing every pair of {len(points):,} points",
        "Fit on a smaller grid.",
    )

    def matrix(chunk: Design) -> Floats:
        return fit._terms.kernel._matrix(chunk, points, fit._fixed)

    # Measured from one of its own values, a constant column is exactly zero.
    origin = matrix(design._take(np.array([design.layout.weights.argmax()])))[0]

    def sums(chunk: Design) -> Floats:
        shifted, weights = matrix(chunk) - origin, chunk.layout.row_weights
        rooted = shifted * np.sqrt(weights)[:, None]
        return np.vstack([weights @ shifted, rooted.T @ rooted])

    parts = design._map(sums, min(len(points), 2**20 // len(points) + 1))
    total = sum(parts, np.zeros((len(points) + 1, len(points)))) / design.layout.row_weights.sum()
    return ColumnMoments(origin + total[0], total[1:] - np.outer(total[0], total[0]))
