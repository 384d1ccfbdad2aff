"""Fitting with a kernel matrix that was computed elsewhere."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, SpecificationError, first_few
from rcgrid.estimators.base import announce
from rcgrid.estimators.grid.estimator import GridEstimator
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.formulas.expansion import Term
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import AbsentKernel
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data

# Probabilities computed in single precision may stray this far outside 0 to 1.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class _MatrixKernel(Kernel):
    matrix: Floats
    column_of: dict[bytes, int]

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        columns = [self.column_of[point.tobytes()] for point in points]
        return np.asarray(self.matrix[np.ix_(design.rows, columns)])


def fit_matrix(estimator: GridEstimator, matrix: Any, data: ChoiceData) -> Fit:
    """Fit a grid estimator to choice probabilities that you computed, as from a dynamic model.

    Parameters
    ----------
    estimator
        A grid estimator whose ``grid`` is the ``Grid`` that the matrix was computed on.
    matrix
        (n_rows, n_points) The probability of each row of ``data.to_frame()`` at each point.
        Unavailable rows are ignored. A memory-mapped array is read a chunk at a time.
    data
        The choices, people, clusters and weights.

    Returns
    -------
    Fit
        It has a distribution, but cannot predict, since it has no kernel for other rows.

    Examples
    --------
    Two types of people: one nearly always takes the bus, and the other nearly never.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"trip": [1, 1, 2, 2], "mode": ["bus", "car", "bus", "car"]})
    >>> table = table.assign(cost=[2, 5, 3, 4], chosen=[1, 0, 0, 1])
    >>> data = rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice="chosen")
    >>> matrix = [[0.9, 0.1], [0.1, 0.9], [0.9, 0.1], [0.1, 0.9]]
    >>> estimator = rc.FKRB(grid=rc.Grid.from_points({"type": [1, 2]}))
    >>> rc.fit_matrix(estimator, matrix, data).distribution.weights.round(2).tolist()
    [0.5, 0.5]
    """
    require_choice_data(data)
    grid = estimator.grid if isinstance(estimator, GridEstimator) else None
    if not isinstance(grid, Grid):
        raise SpecificationError(
            "fit_matrix needs a grid estimator that holds the points of the matrix's columns, as "
            "in rc.ElasticNet(grid=rc.Grid.from_points(points))."
        )
    values = np.asarray(matrix)
    _check(values, grid, data)
    column_of = {point.tobytes(): column for column, point in enumerate(grid.values)}
    if len(column_of) < len(grid):
        raise SpecificationError(
            "The grid repeats a point, so two columns of the matrix cannot be told apart. Drop "
            "one, or add the coordinate in which they differ."
        )
    terms = Terms(
        model=Model(random=grid.names, kernel=_MatrixKernel(values, column_of)),
        random=tuple(Term(name) for name in grid.names),
        fixed=(),
        levels={},
        alternatives=(),
        outside_good=data.outside_good,
        opt_out=data.opt_out,
    )
    fit = Workspace(terms.model, data, terms, needs_sizes=False).fit(estimator)
    absent = AbsentKernel(
        "This fit came from a kernel matrix, so it has no probabilities for rows of data. Multiply "
        "a matrix of your own by fit.distribution.weights, or fit with an rc.Kernel."
    )
    return announce(replace(fit, _terms=replace(terms, model=replace(terms.model, kernel=absent))))


def _check(values: Any, grid: Grid, data: ChoiceData) -> None:
    expected = (len(data.core.row_index()), len(grid))
    if values.shape != expected or values.dtype.kind not in "fiub":
        raise DataError(
            f"The kernel matrix has shape {values.shape} and type {values.dtype}. Give numbers, "
            f"with a row for each row of the table and a column for each point: {expected}."
        )
    rows = data.core.rows
    bad = ~((values.min(axis=1)[rows] >= -_ROUNDING) & (values.max(axis=1)[rows] <= 1 + _ROUNDING))
    if bad.any():
        raise DataError(
            f"The kernel matrix holds NaN or values outside [0, 1] (row "
            f"{first_few(np.sort(rows[bad]))}). Give probabilities, not utilities or their logs."
        )
