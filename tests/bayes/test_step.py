"""The step method in users' own models, under ``pm.sample``."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

from rcgrid import bayes
from rcgrid.spec.model import Model

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]

MODEL = Model(random=["x"], fixed=["z"])
POINTS = np.array([[-1.5], [1.0]])
SHARES = (np.arange(300) + 0.5) / 300
QUIET = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}


def log_likelihood_of_shares(data, logs):
    mixed = np.outer(SHARES, np.exp(logs[:, 0])) + np.outer(1 - SHARES, np.exp(logs[:, 1]))
    return np.log(mixed) @ data.core.layout.weights


def assert_mean(draws, log_density, values):
    expected = np.sum(np.exp(log_density - logsumexp(log_density)) * values)
    assert array_stats.ess(draws.to_numpy()) > 80
    assert abs(draws.mean() - expected) < 4 * array_stats.mcse(draws.to_numpy())


def test_the_step_works_beside_steps_for_the_kernel_and_the_concentration(
    simulate, obvious_log_likelihoods
):
    data = simulate(12, cases=3, uneven=True)
    with pm.Model():
        # Discrete, so that the posterior can be summed up and PyMC picks its own Gibbs step.
        strong, dense = pm.Bernoulli("strong", 0.5), pm.Bernoulli("dense", 0.5)
        log_weights = bayes.dirichlet_log_weights("weight", 2, concentration=3.0 + 5.0 * dense)
        kernel = bayes.kernel_log_probabilities(MODEL, data, POINTS, [0.3 + 0.5 * strong])
        bayes.GridMixture("choice", log_weights, kernel, data)
        tree = pm.sample(450, tune=20, step=bayes.MassExchange(log_weights), random_seed=0, **QUIET)
    by_kernel = [
        log_likelihood_of_shares(data, obvious_log_likelihoods(data, POINTS[:, 0], on_z))
        for on_z in (0.3, 0.8)
    ]
    by_prior = [stats.beta.logpdf(SHARES, shape, shape) for shape in (1.5, 4.0)]
    log_density = np.array(by_kernel)[:, None] + np.array(by_prior)
    assert_mean(tree.posterior["weight"][..., 0], log_density, SHARES)
    assert_mean(1.0 * tree.posterior["strong"], log_density, np.array([0, 1])[:, None, None])
    assert_mean(1.0 * tree.posterior["dense"], log_density, np.array([0, 1])[:, None])


def test_two_samples_and_any_other_term_on_the_weights_all_count(simulate, obvious_log_likelihoods):
    samples = [simulate(10, tastes=(-1.5,)), simulate(15, seed=1)]
    with pm.Model():
        log_weights = bayes.dirichlet_log_weights("weight", 2, concentration=2.0)
        for number, data in enumerate(samples):
            kernel = bayes.kernel_log_probabilities(MODEL, data, POINTS, [0.5])
            bayes.GridMixture(f"choice_{number}", log_weights, kernel, data)
        pm.Binomial("survey", 8, pm.math.exp(log_weights[0]), observed=4)
        pm.Potential("belief", log_weights[1])
        tree = pm.sample(300, tune=0, step=bayes.MassExchange(log_weights), random_seed=0, **QUIET)
    log_density = stats.binom.logpmf(4, 8, SHARES) + np.log(1 - SHARES)
    for data in samples:
        logs = obvious_log_likelihoods(data, POINTS[:, 0], 0.5)
        log_density += log_likelihood_of_shares(data, logs)
    assert_mean(tree.posterior["weight"][..., 0], log_density, SHARES)


def test_a_step_that_is_reused_or_pickled_gives_the_same_chain(simulate):
    data = simulate(80)
    with pm.Model():
        log_weights = bayes.dirichlet_log_weights("weight", 2)
        kernel = bayes.kernel_log_probabilities(MODEL, data, POINTS, [0.5])
        bayes.GridMixture("choice", log_weights, kernel, data)
        step = bayes.MassExchange(log_weights, points=POINTS)
        first, second = (pm.sample(5, tune=30, step=step, random_seed=1, **QUIET) for _ in range(2))
        point = pm.modelcontext(None).initial_point()
        pm.compute_log_likelihood(first, progressbar=False)
        predicted = pm.sample_posterior_predictive(first, random_seed=0, progressbar=False)
    assert first.posterior["weight"].equals(second.posterior["weight"])
    assert first.log_likelihood["choice"].shape == (1, 5, 80)
    assert predicted.posterior_predictive["choice"].shape == (1, 5, 80, 1)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(copy.step(point), step.step(point))
