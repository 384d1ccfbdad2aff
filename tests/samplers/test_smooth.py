"""The parts of SmoothMixture's sampler, each against a slow and obvious computation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import rcgrid as rc
from rcgrid.estimators.workspace import Workspace
from rcgrid.samplers.joint import JointPosterior
from rcgrid.samplers.smooth.hamiltonian import HmcChains
from rcgrid.samplers.smooth.support import spread_points
from rcgrid.samplers.smooth.target import Target, em_steps, exact_values, surrogate_around
from rcgrid.samplers.smooth.trajectory import NormalMixture, evaluate, leapfrog, packed
from rcgrid.samplers.surrogate import Likelihoods, Surrogate, surrogate_values
from tests.cases import MODEL, choices, long

pytestmark = pytest.mark.slow


def unbounded(n_random, size, distance=10.0):
    bounds = np.array([[-np.inf], [np.inf]]).repeat(n_random, axis=1)
    mean, distances = np.arange(n_random, dtype=float), np.full(n_random, distance)
    return spread_points(mean, 0.5 + np.eye(n_random), bounds, size, distances)


def linear(slope):
    nothing = np.zeros((len(slope), 0))
    return packed(Surrogate(slope, nothing, np.zeros(0), nothing, np.zeros(0)))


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
    covariance = root @ root.T + 0.01 * np.eye(n_random)
    support = spread_points(np.zeros(n_random), covariance, bounds, 64, np.full(n_random, 10.0))
    assert ((support.points >= bounds[0]) & (support.points <= bounds[1])).all()
    assert np.isfinite(support.log_volumes).all()


@pytest.mark.parametrize(("n_random", "size"), [(1, 192), (2, 896), (3, 2048), (6, 4096)])
def test_the_cells_integrate_a_normal_density_to_one(n_random, size):
    support = unbounded(n_random, size)
    density = stats.norm.pdf(support.standard).prod(axis=1)
    assert density @ np.exp(support.log_volumes) == pytest.approx(1.0, abs=0.01)
    assert all(len(np.unique(column)) == size for column in support.points.T)


def test_the_cells_fill_a_box():
    box = np.array([[-1.0, 0.0], [2.0, 4.0]])
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    support = spread_points(np.array([0.0, 1.0]), covariance, box, 987, np.full(2, 10.0))
    area = np.exp(support.log_volumes).sum() * np.linalg.det(support.factor)
    assert area == pytest.approx(12.0, rel=0.005)


def test_components_that_coincide_make_the_frames_own_normal():
    support = unbounded(2, 987)
    mixture = NormalMixture(support)
    rows = np.zeros(mixture.shape)
    rows[-1, -3] = -10.0  # nothing between the components
    weights = mixture.weights(rows[None])[0]
    np.testing.assert_allclose(weights @ support.points, [0.0, 1.0], atol=0.002)
    covariance = np.cov(support.points.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(covariance, 0.5 + np.eye(2), rtol=0.02)  # the floor adds under 2%


@pytest.mark.parametrize("n_random", [1, 2, 4])
def test_the_mixtures_gradient_matches_finite_differences(n_random):
    support = unbounded(n_random, 500)
    mixture, rng = NormalMixture(support), np.random.default_rng(n_random)
    vector, found = 1.3 * rng.normal(size=mixture.shape), np.zeros(mixture.shape)
    slope = np.sin(support.points @ rng.normal(size=n_random))
    steps = 0.003 * np.eye(vector.size).reshape(-1, *mixture.shape)
    near, far = (
        (mixture.weights(vector + move) - mixture.weights(vector - move)) @ slope
        for move in (steps, 2 * steps)
    )
    given = mixture.prior, mixture.terms, linear(slope)
    leapfrog(*given, vector, np.zeros(mixture.shape), 0.0, 0, mixture.buffers(), found)
    assert np.abs(found).max() > 0.02
    np.testing.assert_allclose(found.ravel(), (8 * near - far) / 0.036, atol=2e-4)


def test_the_prior_allows_a_minority_many_deviations_out_only_where_there_is_room():
    def share_of_draws_with_one(distance):
        support = unbounded(1, 192, distance)
        mixture = NormalMixture(support)
        weights = mixture.weights(np.random.default_rng(0).normal(size=(2000, *mixture.shape)))
        return np.mean(weights @ (np.abs(support.standard[:, 0]) > 5.5) > 0.03)

    assert 0.1 < share_of_draws_with_one(15.0) < 0.5
    assert share_of_draws_with_one(2.0) < 0.01


@pytest.mark.parametrize(("n_people", "noise"), [(30, 1.0), (3000, 1.0), (3000, 0.3)])
def test_the_surrogate_follows_the_likelihood_and_its_own_gradient(n_people, noise):
    support = unbounded(1, 256)
    likelihoods, rng = noisy_readings(support, n_people, noise), np.random.default_rng(1)
    centre = em_steps(likelihoods, np.full(256, 1 / 256, np.float32), 30)
    tilts = rng.normal(size=(200, 5)) @ np.cos(np.arange(1, 6)[:, None] * support.points.T)
    draws = softmax(np.log(centre) + 3 * tilts / np.sqrt(n_people), axis=1).astype(np.float32)
    exact = (
        np.log(draws.astype(float) @ likelihoods.scaled.astype(float))
        @ likelihoods.sampling_weights
    )
    np.testing.assert_allclose(exact_values(likelihoods, draws), exact, atol=0.01)

    surrogate = surrogate_around(likelihoods, draws[:100])
    assert len(packed(surrogate).rows) < 150
    values, gradient = surrogate_values(surrogate, draws.astype(float)), np.empty(256, np.float32)
    assert (values - exact)[100:].std() < min(0.5, exact.std() / 3)
    assert evaluate(packed(surrogate), draws[0], gradient, True) == pytest.approx(
        values[0], abs=0.01
    )
    move = 0.05 * (draws[1:5] - draws[0]).astype(float)
    up, down = (surrogate_values(surrogate, draws[0] + each) for each in (move, -move))
    np.testing.assert_allclose(2 * move @ gradient, up - down, atol=0.005)


def moments(values, importance):
    mean = importance @ values
    return mean, np.sqrt(importance @ (values - mean) ** 2)


def test_the_chains_reach_the_exact_posterior_even_on_a_wrong_surrogate():
    support = unbounded(1, 64)
    mixture, likelihoods = NormalMixture(support), noisy_readings(support, 20, 0.7)
    rng = np.random.default_rng(0)
    prior = mixture.weights(rng.normal(size=(40_000, *mixture.shape)))
    importance = softmax(np.log(prior @ likelihoods.scaled) @ likelihoods.sampling_weights)
    expected, spread = moments(prior @ support.points[:, 0], importance)

    target = Target(lambda fixed: likelihoods, np.zeros(0))
    chains = HmcChains(mixture, target, rng)
    target.centre_on(chains.tune(30))
    # Alone, this tilt would move the posterior mean by about 0.8 of its standard deviation.
    target.surrogate.rows[0] += 0.8 * support.points[:, 0] / spread
    found = chains.draw(1000, 1).weights @ support.points[:, 0]
    assert found.mean() == pytest.approx(expected, abs=0.15 * spread)
    assert found.std() == pytest.approx(spread, rel=0.1)


def test_the_chains_reach_the_joint_posterior_of_weights_and_a_fixed_coefficient():
    support, rng = unbounded(1, 64, 4.0), np.random.default_rng(0)
    mixture, design = NormalMixture(support), Workspace(MODEL, long(choices(12, 3))).design
    kernel, axis = rc.Logit().evaluator, np.linspace(-1.5, 3.5, 41)
    prior = mixture.weights(rng.normal(size=(10_000, *mixture.shape))).astype(float)
    each = (np.exp(kernel.log_likelihoods(design, support.points, z[None])) for z in axis)
    logs = np.array([np.log(prior @ own.T).sum(axis=1) for own in each])
    importance = softmax(logs + stats.norm(0, 2).logpdf(axis)[:, None])

    joint = JointPosterior(kernel, design, support.points, np.array([2.0]), np.zeros(1))

    def in_single(fixed):
        found = joint.likelihoods(fixed)
        return Likelihoods(found.scaled.astype(np.float32), found.sampling_weights)

    chains = HmcChains(mixture, Target(in_single, np.zeros(1), joint), rng)
    for _ in range(2):
        chains.target.centre_on(chains.tune(30))
    run = chains.draw(1000, 1)
    for found, (expected, spread) in [
        (run.fixed, moments(axis, importance.sum(axis=1))),
        (run.weights @ support.points, moments(prior @ support.points[:, 0], importance.sum(0))),
    ]:
        assert found.mean() == pytest.approx(expected, abs=0.1 * spread)
        assert found.std() == pytest.approx(spread, rel=0.1)
