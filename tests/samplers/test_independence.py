"""The independence sampler, on densities whose moments are known."""

import numpy as np
import pytest
from scipy import stats

from rcgrid.samplers.independence import Proposal, sample

SIZES = {"draws": 2000, "tune": 100, "chains": 4}


def test_it_draws_a_skewed_density_on_a_half_line_from_a_misplaced_proposal():
    def with_gradient(x):
        return 7 * np.log(x[0]) - x[0] - 2 * (x[1] - x[0]) ** 2, np.array(
            [7 / x[0] - 1 + 4 * (x[1] - x[0]), -4 * (x[1] - x[0])]
        )

    proposal = Proposal(np.array([6.0, 6.5]), np.array([[3.0, 0], [2.5, 1.0]]), np.array([1, 0]))
    rng = np.random.default_rng(0)
    vectors, kept = sample(lambda x: with_gradient(x)[0], with_gradient, proposal, rng=rng, **SIZES)
    levels = [0.05, 0.5, 0.95]
    found = stats.gamma(8).cdf(np.quantile(vectors[..., 0], levels))
    np.testing.assert_allclose(found, levels, atol=0.015)
    assert np.diff(vectors).std() == pytest.approx(0.5, rel=0.04)
    moved = (np.diff(vectors[..., 0]) != 0).mean()
    assert moved >= kept["acceptance_rate"].mean() - 0.02


def test_it_declines_a_funnel():
    def with_gradient(x):
        squares = np.exp(-x[0]) * x[1:] @ x[1:] / 2
        slopes = np.append(-x[0] / 9 - 2.5 + squares, -np.exp(-x[0]) * x[1:])
        return -(x[0] ** 2) / 18 - 2.5 * x[0] - squares, slopes

    proposal, rng = Proposal(np.zeros(6), np.eye(6), np.zeros(6)), np.random.default_rng(0)
    assert sample(lambda x: with_gradient(x)[0], with_gradient, proposal, rng=rng, **SIZES) is None
