"""How alike the grid's points look to the data."""

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.diagnostics.moments import column_moments, design_for
from rcgrid.results.fit import Fit

# Probabilities that vary by less than this, relative to their size, differ only by rounding.
_ROUNDING = 1e-13


def point_correlations(fit: Fit, data: ChoiceData) -> pd.DataFrame:
    """The correlation between the choice probabilities at each pair of a fit's points.

    It is taken over the data's rows, with their sampling weights. A point whose probabilities
    never vary, such as the origin when all choice sets have one size, has NaN.

    Returns
    -------
    DataFrame (point x point), in the grid's order.
    """
    moments = column_moments(fit, design_for(fit, data))
    spread = np.sqrt(np.maximum(moments.covariance.diagonal(), 0.0))
    spread[spread <= _ROUNDING * moments.mean] = np.nan
    values = np.clip(moments.covariance / spread / spread[:, None], -1.0, 1.0)
    return pd.DataFrame(values).rename_axis(index="point", columns="other")


def correlation_quartile(fit: Fit, data: ChoiceData) -> float:
    """The third quartile of the absolute :func:`point_correlations`, over distinct pairs."""
    matrix = point_correlations(fit, data).to_numpy()
    pairs = np.abs(matrix[np.triu_indices(len(matrix), 1)])
    pairs = pairs[~np.isnan(pairs)]
    return float(np.quantile(pairs, 0.75)) if len(pairs) else np.nan
