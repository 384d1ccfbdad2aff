"""The PyMC models in ``models/`` recover what was put into simulated choices."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import rcgrid as rc
from models import gaussian_process_weights, income_weights
from rcgrid import simulation as sim

pytestmark = pytest.mark.slow

SETS = sim.benchmark("normal", n_random=1, n_cases=1200, cases_per_person=6)


def sample(built):
    # In Python, since compiling would take longer than these few draws.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        settings = {"nuts_sampler": "pymc", "quiet": True, "compute_convergence_checks": False}
        return pm.sample(
            50, tune=60, chains=1, model=built, random_seed=0, max_treedepth=4, **settings
        ).posterior


def test_the_income_model_recovers_the_tilt():
    rng, points = np.random.default_rng(0), np.array([-1.5, 0.0, 1.5])
    income = rng.normal(50, 10, 200)
    index = -1.0 * np.outer(stats.zscore(income), stats.zscore(points))
    tastes = pd.DataFrame({"x1": points[np.argmax(index + rng.gumbel(size=index.shape), axis=1)]})
    sets = SETS.simulate().assign(income=lambda table: income[table.person])
    data = sim.simulate_choices(SETS.model, sets, tastes)
    grid = rc.Grid.from_points({"x1": points})
    tilt = sample(income_weights.build(SETS.model, data, grid))["tilt"]
    assert tilt.std() < 0.25
    assert abs(tilt.mean() + 1.0) < 3 * tilt.std()


@pytest.mark.filterwarnings("ignore::rcgrid.ConvergenceWarning")
def test_the_gaussian_process_model_recovers_a_smooth_distribution():
    data = sim.simulate_choices(SETS.model, SETS.simulate(), sim.Normal({"x1": -0.5}, 0.7))
    grid = rc.Grid.uniform({"x1": (-3.0, 3.0)}, per_axis=21)
    posterior = sample(gaussian_process_weights.build(SETS.model, data, grid, bases=8))
    distribution = rc.fit_from_draws(SETS.model, data, grid, posterior["weight"]).distribution
    between = np.arange(-2.85, 3, 0.3)
    errors = distribution.cdf({"x1": between}) - stats.norm.cdf(between, -0.5, 0.7)
    # Kolmogorov's 1% bound for 200 people whose tastes were seen; the prior alone is off by 0.3.
    assert abs(errors).max() < 1.63 / np.sqrt(200)
