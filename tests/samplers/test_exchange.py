"""The sampler on plain arrays: it must hit the exact posterior, however poor its surrogate."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp

from rcgrid.errors import SpecificationError
from rcgrid.samplers.exchange import moves
from rcgrid.samplers.exchange.blocks import expand
from rcgrid.samplers.exchange.chain import Adaptation, ExchangeChain, Start
from rcgrid.samplers.surrogate import Likelihoods

pytestmark = pytest.mark.slow

LEARNED = np.array([np.log(10.0), 1.0])


def run(logs, *, sampling=None, concentration=None, draws=2500, tune=100, spoil=None):
    """Log weights (draws, n_points), log concentrations and the mean acceptance."""
    sampling = np.ones(len(logs)) if sampling is None else sampling
    start, rng = Start.find(Likelihoods.from_logs(logs, sampling)), np.random.default_rng(0)
    prior = LEARNED if concentration is None else np.zeros(0)
    chain = ExchangeChain(start, Adaptation.begin(start, tune), prior)
    chain.place(np.full(logs.shape[1], -np.log(logs.shape[1])), np.log(concentration or 10.0))
    for _ in range(tune):
        chain.learn(None, chain.advance(rng)[0])
    if logs.shape[1] < 20:
        chain.tuning.n_moves = 100
    if spoil:
        spoil(chain)
    rows = []
    for _ in range(draws):
        accepted, _ = chain.advance(rng)
        rows.append([*chain.log_weights, chain.log_total, accepted])
    rows = np.array(rows)
    return rows[:, :-2], rows[:, -2], rows[:, -1].mean()


def assert_mean(series, expected):
    """Within four Monte Carlo errors, of a series that mixes well enough to have any power."""
    series = np.asarray(series, dtype=float).reshape(len(series), -1).T[:, None]
    assert array_stats.ess(series, method="mean").min() > 300
    error = array_stats.mcse(series, method="mean")
    np.testing.assert_array_less(np.abs(series.mean(axis=(1, 2)) - expected), 4 * error)


def three_point_logs(n_people, n_cases, seed=1):
    rng = np.random.default_rng(seed)
    chances = np.array([0.2, 0.45, 0.8])
    successes = rng.binomial(n_cases, rng.choice(chances, n_people, p=[0.55, 0.05, 0.4]))[:, None]
    return successes * np.log(chances) + (n_cases - successes) * np.log1p(-chances)


def integrate(logs, sampling, concentration):
    """Posterior means of the weights, their squares and the log concentration, on a lattice."""
    ratios = np.sinh(np.linspace(-7, 7, 281))
    first, second = (axis.ravel() for axis in np.meshgrid(ratios, ratios))
    log_weights = np.column_stack([first, np.zeros_like(first), second])
    log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
    weights = np.exp(log_weights)
    kinds, kind = np.unique(logs - logs.max(axis=1, keepdims=True), axis=0, return_inverse=True)
    density = np.log(weights @ np.exp(kinds).T + 1e-300) @ np.bincount(kind, sampling)
    density += np.log(np.hypot(1, first) * np.hypot(1, second))
    log_totals = np.log([concentration]) if concentration else np.linspace(-3, 7, 51)
    totals = np.exp(log_totals)
    density = density[:, None] + log_weights.sum(axis=1, keepdims=True) * totals / 3
    density += gammaln(totals) - 3 * gammaln(totals / 3) + stats.norm.logpdf(log_totals, *LEARNED)
    mass = np.exp(density - logsumexp(density))
    return mass.sum(1) @ weights, mass.sum(1) @ weights**2, mass.sum(0) @ log_totals


@pytest.mark.parametrize(
    ("n_people", "n_cases", "concentration", "weighted"),
    [(50, 1, None, False), (400, 4, 0.6, True), (400, 4, None, False), (90, 4000, None, True)],
)
def test_draws_on_three_points_match_the_integrated_posterior(
    n_people, n_cases, concentration, weighted
):
    logs = three_point_logs(n_people, n_cases)
    sampling = np.resize([0.0, 0.5, 2.5] if weighted else [1.0], n_people)
    log_weights, log_totals, _ = run(logs, sampling=sampling, concentration=concentration)
    means, squares, log_total = integrate(logs, sampling, concentration)
    assert_mean(np.exp(log_weights), means)
    assert_mean(np.exp(2 * log_weights), squares)
    if concentration is None:
        assert_mean(log_totals, log_total)


def test_the_correction_undoes_a_surrogate_that_is_plainly_wrong():
    def spoil(chain):
        right = expand(chain.likelihoods, chain.tuning.centre, np.arange(0))
        chain.surrogate = right._replace(
            slope=right.slope + np.array([15.0, 0, 0]), factors=0.7 * right.factors
        )

    logs = three_point_logs(400, 4)
    log_weights, _, acceptance = run(logs, concentration=3.0, spoil=spoil)
    means, squares, _ = integrate(logs, np.ones(400), 3.0)
    assert acceptance < 0.7
    assert_mean(np.exp(log_weights), means)
    assert_mean(np.exp(2 * log_weights), squares)


@pytest.mark.parametrize("concentration", [0.8, 200.0])
def test_with_no_information_draws_match_the_prior(concentration):
    log_weights, _, _ = run(np.zeros((5, 70)), concentration=concentration, draws=1500)
    shape = concentration / 70
    assert_mean(np.exp(log_weights[:, :35]).sum(axis=1), 0.5)
    assert_mean(np.exp(2 * log_weights).sum(axis=1), (shape + 1) / (concentration + 1))
    assert_mean(log_weights.mean(axis=1), digamma(shape) - digamma(concentration))


def test_with_no_information_a_learned_concentration_matches_its_prior():
    _, log_totals, _ = run(np.zeros((5, 30)), draws=1500)
    assert_mean(log_totals, LEARNED[0])
    assert_mean((log_totals - LEARNED[0]) ** 2, 1.0)


@pytest.mark.parametrize("tune", [0, 200])
def test_people_whose_points_are_known_give_the_conjugate_posterior(tune):
    # The limit of a long panel, where a quadratic is at its worst for those alone at a point.
    counts = np.array([60, 30, 8, 3, 1, 1, 1, *[0] * 73])
    logs = np.where(np.repeat(np.eye(80), counts, axis=0) > 0, -2000.0, -3000.0)
    log_weights, _, acceptance = run(
        logs, concentration=4.0, draws=4500 if tune else 2000, tune=tune
    )
    assert acceptance > 0.6
    expected = digamma(counts[:9] + 0.05) - digamma(counts.sum() + 4.0)
    assert_mean(log_weights[50:, :9], expected)  # An untuned chain has had no warm-up.


@given(st.integers(1, 40), st.integers(1, 12), st.integers(0, 2**16))
def test_the_exact_likelihood_is_the_obvious_one_up_to_each_persons_best(n_people, n_points, seed):
    rng = np.random.default_rng(seed)
    logs, sampling = rng.normal(-2000, 30, (n_people, n_points)), rng.random(n_people)
    log_weights = np.log(rng.dirichlet(np.ones(n_points)))
    likelihoods = Likelihoods.from_logs(logs, sampling)
    value = moves.log_likelihood(likelihoods.scaled, sampling, log_weights)
    expected = sampling @ (logsumexp(logs + log_weights, axis=1) - logs.max(axis=1))
    assert value == pytest.approx(expected, abs=1e-9)


@given(st.integers(1, 90), st.integers(1, 12), st.floats(-6, 9), st.integers(0, 2**16))
def test_draws_stay_on_the_simplex(n_people, n_points, log_total, seed):
    logs = np.random.default_rng(seed).normal(-50, 20, (n_people, n_points))
    log_weights, _, _ = run(logs, concentration=np.exp(log_total), draws=3, tune=20)
    assert np.isfinite(log_weights).all()
    np.testing.assert_allclose(logsumexp(log_weights, axis=1), 0, atol=1e-10)


def test_a_person_whom_no_point_explains_is_named():
    with pytest.raises(SpecificationError, match=r"positions 1\. Widen the grid"):
        Likelihoods.from_logs(np.array([[0.0, -1.0], [-np.inf, -np.inf]]), np.ones(2))
