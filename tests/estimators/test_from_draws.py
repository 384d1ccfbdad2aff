"""Draws from a user's own model, as a fit."""

import re

import numpy as np
import pytest
import xarray as xr

import rcgrid as rc
from rcgrid import simulation as sim

MODEL = rc.Model(random=["x1"], fixed=["x2", "x3"])
GRID = rc.Grid.from_points({"x1": [-2.0, 0.0, 2.0]})
KNOWN = {"x3": 0.2, "x2": 0.5}
WEIGHTS = xr.DataArray(
    np.random.default_rng(0).dirichlet([5, 2, 3], (4, 500)), dims=("chain", "draw", "point")
)


@pytest.fixture(scope="module")
def data():
    return sim.benchmark("normal", n_random=3, n_cases=30).simulate()


def test_the_fit_has_the_draws_and_their_mean(data):
    fit = rc.fit_from_draws(MODEL, data, GRID, WEIGHTS.transpose("point", ...), KNOWN)
    np.testing.assert_allclose(fit.distribution.mean(draws=True)[..., 0], WEIGHTS.data @ [-2, 0, 2])
    np.testing.assert_allclose(fit.distribution.weights, WEIGHTS.mean(("chain", "draw")))
    assert fit.fixed.to_dict() == KNOWN
    assert fit.converged


def test_draws_of_fixed_coefficients_are_matched_by_label_or_else_by_order(data):
    values = np.random.default_rng(1).normal([0.5, 0.2], 0.01, (4, 500, 2))
    unlabelled = xr.DataArray(values, dims=("chain", "draw", "term"))
    for fixed in (unlabelled, unlabelled.assign_coords(term=["x2", "x3"]).isel(term=[1, 0])):
        fit = rc.fit_from_draws(MODEL, data, GRID, WEIGHTS, fixed)
        np.testing.assert_array_equal(fit.fixed_draws(), values)


@pytest.mark.parametrize("n_chains", [1, 4])
def test_chains_that_drift_are_warned_of(data, n_chains):
    drifting = WEIGHTS.copy()
    drifting[0, :250] = drifting.data[0, :250, ::-1]
    # The reversed weights may also fit worse than a plain logit, which has its own warning.
    with pytest.warns(rc.ConvergenceWarning) as given:
        assert not rc.fit_from_draws(MODEL, data, GRID, drifting[:n_chains], KNOWN).converged
    assert any(re.search(r"R-hat is \d", str(each.message)) for each in given)


@pytest.mark.parametrize(
    ("weights", "fixed", "message"),
    [
        (WEIGHTS.expand_dims(person=30), KNOWN, "differ by person"),
        (np.log(WEIGHTS), KNOWN, "np.exp"),
        (WEIGHTS.where(WEIGHTS < 0.8), KNOWN, "never NaN"),
        (WEIGHTS[..., :2], KNOWN, "the grid has 3 points"),
        (WEIGHTS.data, KNOWN, "must be a DataArray"),
        (WEIGHTS, None, "fixed coefficients are"),
        (WEIGHTS, {"x2": 1.0, "x3": np.nan}, "finite numbers"),
        (WEIGHTS, WEIGHTS[:, :9, :2], "same chains and draws"),
    ],
)
def test_draws_that_are_not_one_distribution_on_the_grid_are_refused(data, weights, fixed, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.fit_from_draws(MODEL, data, GRID, weights, fixed)
