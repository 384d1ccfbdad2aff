"""DirichletMixture, against posteriors integrated numerically and against NUTS."""

import logging
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.bayes.sampling import graph_work
from rcgrid.numerics import threads
from rcgrid.samplers.exchange.chain import ExchangeChain

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*edge:rcgrid.RcgridWarning")]
short_chains = pytest.mark.filterwarnings("ignore::rcgrid.ConvergenceWarning")

DESIGN = sim.paper_continuous(n_cases=200, n_points=12)
BRIEF = rc.DirichletMixture(grid=DESIGN.grid, draws=20, tune=20, chains=2)


@pytest.fixture(scope="module")
def data():
    return DESIGN.simulate()


def mean_and_error(draws):
    values = np.moveaxis(np.asarray(draws), (0, 1), (-2, -1))
    return values.mean(axis=(-2, -1)), array_stats.mcse(values)


@short_chains
def test_mass_exchange_and_nuts_agree_within_monte_carlo_error(data):
    estimator = rc.DirichletMixture(grid=DESIGN.grid, draws=700, chains=2)
    trees = [
        each.fit(DESIGN.model, data).to_datatree()
        for each in (estimator, replace(estimator, sampler="nuts", tune=300))
    ]
    for read in (
        lambda tree: tree["posterior"]["weight"],
        lambda tree: tree["posterior"]["weight"] ** 2,
        lambda tree: tree["posterior"]["coefficient_sd"],
        lambda tree: np.log(tree["sample_stats"]["concentration"]),
    ):
        (ours, our_error), (theirs, their_error) = (mean_and_error(read(tree)) for tree in trees)
        np.testing.assert_array_less(abs(ours - theirs), 4 * np.hypot(our_error, their_error))


@short_chains
@pytest.mark.parametrize(("n_cases", "per_person"), [(60, 1), (600, 6)])
def test_update_samples_the_joint_posterior_of_weights_and_fixed_coefficients(n_cases, per_person):
    model, grid = rc.Model(random=["x1"], fixed=["x2"]), rc.Grid.from_points({"x1": [-1.0, 1.0]})
    sets = sim.benchmark("normal", n_cases=n_cases, cases_per_person=per_person).simulate()
    data = sim.simulate_choices(model, sets, sim.Discrete(grid), fixed={"x2": 0.7})
    settings = {"concentration": 3.0, "draws": 600, "tune": 100, "chains": 2}
    fit = rc.DirichletMixture(grid=grid, fixed="update", **settings).fit(model, data)

    table = data.to_frame()
    x1, x2, chosen = (table[name].to_numpy().reshape(-1, 4) for name in ("x1", "x2", "chosen"))
    shares, slopes = (np.arange(200) + 0.5) / 200, np.linspace(-1, 3, 201)
    utility = x1[..., None, None] * [[-1.0], [1.0]] + x2[..., None, None] * slopes
    logs = np.einsum("cj,cjrs->crs", chosen, utility) - np.log1p(np.exp(utility).sum(axis=1))
    people = np.exp(logs.reshape(-1, per_person, 2, len(slopes)).sum(axis=1))[..., None]
    density = np.log(people[:, 0] * shares + people[:, 1] * (1 - shares)).sum(axis=0)
    prior_sd = 10 / fit.core.utility.design(data).scales[1]
    density += stats.beta.logpdf(shares, 1.5, 1.5) + stats.norm.logpdf(slopes, 0, prior_sd)[:, None]
    mass = np.exp(density - logsumexp(density))

    share = fit.to_datatree()["posterior"]["weight"].to_numpy()[..., 0] - mass.sum(0) @ shares
    slope = fit.fixed_draws().to_numpy()[..., 0] - mass.sum(1) @ slopes
    shares, slopes = shares - mass.sum(0) @ shares, (slopes - mass.sum(1) @ slopes)[:, None]
    assert array_stats.ess(slope) > 200
    for i, j in [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]:
        found, error = mean_and_error(share**i * slope**j)
        assert abs(found - np.sum(mass * shares**i * slopes**j)) < 4 * error


@short_chains
def test_a_seed_settles_the_draws_whatever_the_number_of_threads(data, monkeypatch):
    def draws(estimator, n_threads):
        monkeypatch.setattr(threads._local, "limit", n_threads, raising=False)
        return estimator.fit(DESIGN.model, data).distribution.mean(draws=True).to_numpy()

    alone = draws(BRIEF, 1)
    np.testing.assert_array_equal(draws(BRIEF, 2), alone)
    assert not np.allclose(alone[0], alone[1])
    assert not np.allclose(draws(replace(BRIEF, seed=1), 1), alone)


def test_short_chains_say_what_to_change_and_nothing_else(data, capfd, caplog):
    level = logging.getLogger("pymc").level
    with pytest.warns(rc.ConvergenceWarning, match=r"effective sample size is \d+.*draws=1000"):
        fit = BRIEF.fit(DESIGN.model, data)
    assert not fit.converged
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert logging.getLogger("pymc").level == level


@pytest.mark.parametrize("fault", ["interrupt", "error"])
def test_a_stopped_chain_gives_no_fit_and_leaves_no_thread(data, monkeypatch, fault, request):
    # A shell that runs the tests in the background has them ignore the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    advance, calls = ExchangeChain.advance, []

    def stopping(chain, rng):
        calls.append(None)
        if len(calls) == 50 and fault == "error":
            raise FloatingPointError
        if len(calls) == 50:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(chain, rng)

    monkeypatch.setattr(ExchangeChain, "advance", stopping)
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else FloatingPointError):
        replace(BRIEF, draws=20_000).fit(DESIGN.model, data)
    assert len(calls) < 5000
    assert threading.active_count() <= before


def test_the_pymc_model_has_the_likelihood_that_a_fit_reports(data):
    estimator = replace(BRIEF, concentration=2.0)
    built = estimator.pymc_model(DESIGN.model, data)
    with graph_work():
        logp = built.compile_logp([built["choice"]], mode="FAST_COMPILE")(built.initial_point())
    # Both stand at even weights.
    assert logp == pytest.approx(estimator.sample_prior(DESIGN.model, data).log_likelihood)


def test_prior_draws_have_the_dirichlets_variance(data):
    prior = replace(BRIEF, concentration=2.0, draws=2000).sample_prior(DESIGN.model, data)
    weights = prior.to_datatree()["prior"]["weight"]
    found, error = mean_and_error((weights**2).sum("point"))
    assert prior.draw_kind == "prior"
    assert abs(found - (2 / 12 + 1) / 3) < 4 * error


@short_chains
def test_a_kernel_matrix_gives_the_draws_of_the_kernel_it_came_from(data):
    table, points = data.to_frame(), DESIGN.grid.points
    odds = np.exp(table[["x1", "x2"]].to_numpy() @ points.to_numpy().T).reshape(200, 4, -1)
    matrix = (odds / (1 + odds.sum(axis=1, keepdims=True))).reshape(800, -1)
    np.testing.assert_allclose(
        rc.fit_matrix(BRIEF, matrix, data).distribution.weights,
        BRIEF.fit(DESIGN.model, data).distribution.weights,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"sampler": "NUTS "}, "Did you mean 'nuts'"),
        ({"concentration": -1.0}, "positive number"),
        ({"concentration": float("nan")}, "positive number"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"tune": -1}, "tune must be a whole number"),
        ({"chains": 1.5}, "chains must be a whole number"),
    ],
)
def test_a_bad_setting_is_refused_at_once(setting, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.DirichletMixture(**setting)
