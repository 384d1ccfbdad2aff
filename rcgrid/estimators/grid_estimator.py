"""Another way to import ``rc.GridEstimator`` and ``rc.Solution``, on which programs rely."""

from rcgrid.estimators.grid.estimator import GridEstimator, Solution

__all__ = ["GridEstimator", "Solution"]
