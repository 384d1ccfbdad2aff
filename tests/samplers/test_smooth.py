"""The parts of SmoothMixture's sampler, each against a slow and obvious computation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from rcgrid.samplers.smooth.hamiltonian import Chains
from rcgrid.samplers.smooth.normal_mixture import NormalMixture
from rcgrid.samplers.smooth.packed import Packed, exact_values, improved, surrogate_around
from rcgrid.samplers.smooth.support import spread_points
from rcgrid.samplers.surrogate import Likelihoods


def unbounded(n_random, size):
    bounds = np.array([[-np.inf], [np.inf]]).repeat(n_random, axis=1)
    return spread_points(np.arange(n_random, dtype=float), 0.5 + np.eye(n_random), bounds, size)


def noisy_readings(support, n_people, noise, seed=0):
    """People whose first coefficient is seen with normal noise, with uneven sampling weights."""
    rng = np.random.default_rng(seed)
    seen = rng.choice([-0.7, 1.5], n_people) + noise * rng.normal(size=n_people)
    scaled = np.exp(-0.5 * ((seen[:, None] - support.points[:, 0]) / noise) ** 2) + 1e-13
    return Likelihoods(scaled.astype(np.float32).T, rng.uniform(0.5, 1.5, n_people))


@given(st.integers(1, 5), st.integers(0, 1000), st.floats(1e-3, 50))
def test_points_stay_within_their_bounds_wherever_the_mean_is(n_random, seed, width):
    rng = np.random.default_rng(seed)
    root, low = rng.normal(size=(n_random, n_random)), 5 * rng.normal(size=n_random)
    bounds = np.array([low, low + width])
    support = spread_points(np.zeros(n_random), root @ root.T + 0.01 * np.eye(n_random), bounds, 64)
    assert ((support.points >= bounds[0]) & (support.points <= bounds[1])).all()
    assert np.isfinite(support.log_volumes).all()


@pytest.mark.parametrize(("n_random", "size"), [(1, 256), (2, 987), (3, 2048), (6, 4096)])
def test_the_cells_integrate_a_normal_density_to_one(n_random, size):
    support = unbounded(n_random, size)
    density = stats.norm.pdf(support.standard).prod(axis=1)
    assert density @ np.exp(support.log_volumes) == pytest.approx(1.0, abs=0.01)
    assert all(len(np.unique(column)) == size for column in support.points.T)


def test_the_cells_fill_a_box():
    box = np.array([[-1.0, 0.0], [2.0, 4.0]])
    support = spread_points(np.array([0.0, 1.0]), np.array([[1.0, 0.6], [0.6, 2.0]]), box, 987)
    area = np.exp(support.log_volumes).sum() * np.linalg.det(support.factor)
    assert area == pytest.approx(12.0, rel=0.005)


def test_components_that_coincide_make_the_frames_own_normal():
    support = unbounded(2, 987)
    mixture = NormalMixture(support)
    rows = np.zeros(mixture.shape)
    rows[-1, -3] = -10.0  # nothing between the components
    weights = mixture.weights(rows.reshape(1, -1))[0][0]
    np.testing.assert_allclose(weights @ support.points, [0.0, 1.0], atol=0.002)
    covariance = np.cov(support.points.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(covariance, 0.5 + np.eye(2), rtol=0.02)  # the floor adds under 2%


@pytest.mark.parametrize("n_random", [1, 2, 4])
def test_the_mixtures_gradient_matches_finite_differences(n_random):
    support = unbounded(n_random, 500)
    mixture, rng = NormalMixture(support), np.random.default_rng(n_random)
    vector = rng.normal(size=(1, mixture.size))
    slope = np.sin(support.points @ rng.normal(size=n_random))
    steps = 0.01 * np.eye(mixture.size)
    up, down = (mixture.weights(vector + move)[0] @ slope for move in (steps, -steps))
    found = mixture.weights(vector)[1](slope[None].astype(np.float32))[0]
    assert np.abs(found).max() > 0.02
    np.testing.assert_allclose(found, (up - down) / 0.02, atol=2e-4)


@pytest.mark.parametrize(("n_people", "noise"), [(30, 1.0), (3000, 1.0), (3000, 0.3)])
def test_the_surrogate_follows_the_likelihood_and_its_own_gradient(n_people, noise):
    support = unbounded(1, 256)
    likelihoods, rng = noisy_readings(support, n_people, noise), np.random.default_rng(1)
    centre = improved(likelihoods, np.full(256, 1 / 256, np.float32), 30)
    tilts = rng.normal(size=(200, 5)) @ np.cos(np.arange(1, 6)[:, None] * support.points.T)
    draws = softmax(np.log(centre) + 3 * tilts / np.sqrt(n_people), axis=1).astype(np.float32)
    exact = (
        np.log(draws.astype(float) @ likelihoods.scaled.astype(float))
        @ likelihoods.sampling_weights
    )
    np.testing.assert_allclose(exact_values(likelihoods, draws), exact, atol=0.01)

    surrogate = Packed.of(surrogate_around(likelihoods, draws[:100]))
    assert len(surrogate.rows) < 150
    assert (surrogate.value(draws) - exact)[100:].std() < min(0.5, exact.std() / 3)
    move = 0.05 * (draws[1:5] - draws[:1])
    rise = surrogate.value(draws[:1] + move) - surrogate.value(draws[:1] - move)
    np.testing.assert_allclose(2 * move @ surrogate.gradient(draws[:1])[0], rise, atol=0.005)


def test_the_chains_reach_the_exact_posterior_even_on_a_wrong_surrogate():
    support = unbounded(1, 64)
    mixture, likelihoods = NormalMixture(support), noisy_readings(support, 20, 0.7)
    rng = np.random.default_rng(0)
    prior = mixture.weights(rng.normal(size=(40_000, mixture.size)))[0]
    importance = softmax(np.log(prior @ likelihoods.scaled) @ likelihoods.sampling_weights)
    means = prior @ support.points[:, 0]
    expected = importance @ means
    spread = np.sqrt(importance @ (means - expected) ** 2)

    chains = Chains(mixture, likelihoods, rng)
    chains.tune(30)
    # Alone, this tilt would move the posterior mean by about 0.8 of its standard deviation.
    rows = chains._surrogate.rows.copy()
    rows[0] += 0.8 * support.points[:, 0] / spread
    chains._surrogate = Packed(rows=rows, sampling=chains._surrogate.sampling)
    found = chains.draw(1000)[0] @ support.points[:, 0]
    assert found.mean() == pytest.approx(expected, abs=0.15 * spread)
    assert found.std() == pytest.approx(spread, rel=0.1)
