"""The estimator of Fox, Kim, Ryan and Bajari (2011)."""

from dataclasses import dataclass

from rcgrid.estimators.grid_estimator import Solution
from rcgrid.estimators.least_squares import LeastSquares
from rcgrid.estimators.problem import GridProblem


@dataclass(frozen=True, kw_only=True)
class FKRB(LeastSquares):
    """Least squares on the simplex (Fox, Kim, Ryan and Bajari, 2011).

    It puts weight on few points. It takes the arguments of every grid estimator (``grid``,
    ``fixed``, ``first_step``, ``limits``) and ``constraints``.
    """

    def _solve(self, problem: GridProblem) -> Solution:
        return self._least_squares(problem, penalty=0.0, bound=None, tuning=None)
