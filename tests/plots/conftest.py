import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import rcgrid as rc

# Two dollar signs would start mathematics, and a leading underscore hides a legend's entry.
PRICE, TIME = "_cost $\\frac$", "time"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def names():
    return PRICE, TIME


@pytest.fixture(scope="session")
def data():
    rng, n = np.random.default_rng(0), 500
    x = rng.normal(size=(n, 3, 2))
    tastes = np.where(rng.random((n, 1, 1)) < 0.4, [-2.0, -0.5], [-1.0, 1.0])
    utility = (x * tastes).sum(axis=2) + rng.gumbel(size=(n, 3))
    table = pd.DataFrame(
        {
            "case": np.repeat(np.arange(n), 3),
            "alt": np.tile(["$a$", "_b", "c"], n),
            "chosen": (utility == utility.max(axis=1, keepdims=True)).ravel(),
            PRICE: x[..., 0].ravel(),
            TIME: x[..., 1].ravel(),
        }
    )
    return rc.ChoiceData.from_long(table, case="case", alternative="alt", choice="chosen")


@pytest.fixture(scope="session")
def model():
    return rc.Model(random=[PRICE, TIME])


@pytest.fixture(scope="session")
def lattice():
    return rc.Grid.uniform({PRICE: (-3.0, -0.5), TIME: (-2.0, 2.5)}, {PRICE: 6, TIME: 7})


@pytest.fixture(scope="session")
def comparison(model, data, lattice):
    estimators = {
        "_$x_$": rc.ElasticNet(grid=lattice, folds=3),
        "second": rc.ElasticNet(grid=lattice, penalty="log_likelihood", folds=3),
        "logit": rc.MultinomialLogit(),
    }
    return rc.compare(model, data, estimators, folds=2, workers=1)


@pytest.fixture(scope="session")
def posterior(model, data, lattice):
    """A fit whose draws of the weights are known, and those draws."""
    draws = np.random.default_rng(1).dirichlet(np.ones(len(lattice)), size=(2, 600))
    weights = xr.DataArray(draws, dims=["chain", "draw", "point"])
    return rc.fit_from_draws(model, data, lattice, weights), draws.reshape(1200, -1)
