"""The estimator of Fox, Kim, Ryan and Bajari (2011)."""

from dataclasses import dataclass

from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.squares.least_squares import LeastSquares


@dataclass(frozen=True, kw_only=True)
class FKRB(LeastSquares):
    """Least squares on the simplex (Fox, Kim, Ryan and Bajari, 2011).

    It puts weight on few points. It takes the arguments of every grid estimator (``grid``,
    ``fixed``, ``first_step``, ``limits``) and ``constraints``.
    """

    def solve(self, problem: GridProblem) -> Solution:
        return self._least_squares(problem, penalty=0.0, bound=None, tuning=None)
