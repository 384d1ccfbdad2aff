"""An estimator that a user writes, in either spelling, gives an ordinary fit."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import rcgrid as rc
from rcgrid.estimators.grid_estimator import GridEstimator, Solution
from tests.cases import GRID, MODEL, choices, long, slow_log_likelihoods

TABLE = choices(150, 6)


@dataclass(frozen=True, kw_only=True)
class OneStep(rc.GridEstimator):
    def solve(self, problem):
        return rc.Solution(weights=softmax(problem.log_likelihoods(), axis=1).mean(axis=0))


@dataclass(frozen=True, kw_only=True)
class Underscored(GridEstimator):
    def _solve(self, problem):
        return Solution(weights=softmax(problem.log_likelihoods(), axis=1).mean(axis=0))


@dataclass(frozen=True, kw_only=True)
class TwoPoints(rc.Estimator):
    weights: tuple = (0.5, 0.5)
    fixed: tuple = (0.7,)

    def estimate(self, workspace):
        return workspace.result([[-1.5], [1.0]], self.weights, self.fixed)


@pytest.mark.parametrize("kind", [OneStep, Underscored])
def test_a_grid_estimator_needs_only_its_weights(kind, tmp_path):
    fit = kind(grid=GRID, fixed={"z": 0.7}).fit(MODEL, long(TABLE))
    expected = softmax(slow_log_likelihoods(TABLE, GRID.points, {"z": 0.7}), axis=1).mean(axis=0)
    np.testing.assert_allclose(fit.distribution.weights, expected, atol=1e-12)
    fit.save(tmp_path / "fit.nc")
    assert rc.load(tmp_path / "fit.nc").estimator == kind.__name__


def test_any_estimator_gets_its_log_likelihood_and_can_be_compared():
    fit = TwoPoints().fit(MODEL, long(TABLE))
    logs = slow_log_likelihoods(TABLE, fit.distribution.points, {"z": 0.7})
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, b=0.5, axis=1).sum())
    scores = rc.compare(MODEL, long(TABLE), {"own": TwoPoints()}, folds=2, workers=1)
    assert scores.table.elpd["own"] == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"weights": (1, 1)}, "sum to 2"), ({"weights": (1,)}, "2 points"), ({"fixed": ()}, "needs")],
)
def test_a_result_of_the_wrong_shape_is_refused(settings, message):
    with pytest.raises(rc.SpecificationError, match=message):
        TwoPoints(**settings).fit(MODEL, long(TABLE))


def test_the_numbers_behind_the_details_are_numbers_and_survive_saving(tmp_path):
    fit = rc.bootstrap(rc.GridLikelihood(grid=GRID), MODEL, long(TABLE), 3, workers=1)
    found = fit.diagnostics
    assert (found.replicates, found.clusters, found.failed_replicates) == (3, 150, 0)
    assert 0 <= found.optimality_gap < 1e-8
    assert found.r_hat is None
    assert fit.details["bootstrap"] == "3 resamples of 150 clusters, 0 failed"
    fit.save(tmp_path / "fit.nc")
    assert rc.load(tmp_path / "fit.nc").diagnostics == found
