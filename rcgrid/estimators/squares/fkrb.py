"""The estimator of Fox, Kim, Ryan and Bajari (2011)."""

from dataclasses import dataclass

from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.squares.least_squares import LeastSquares


@dataclass(frozen=True, kw_only=True)
class FKRB(LeastSquares):
    """Least squares on the simplex (Fox, Kim, Ryan and Bajari, 2011).

    It regresses the choices on their probabilities at each point of a grid, with weights that are
    not negative and sum to 1. It puts weight on few points.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.FKRB(grid=20).fit(model, rc.datasets.mode_canada())
    >>> fit.distribution.mean().round(3).to_dict()
    {'time': -0.023}
    """

    def solve(self, problem: GridProblem) -> Solution:
        return self._least_squares(problem, penalty=0.0, bound=None, tuning=None)
