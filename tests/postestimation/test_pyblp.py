"""On Nevo's cereals, PyBLP's demand shocks and nodes give PyBLP's answers.

Those shocks make its own distribution fit the shares exactly, so this tests the arithmetic alone.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc

pytestmark = pytest.mark.slow

pyblp = pytest.importorskip("pyblp")
SIGMA = np.array([6.0, 0.08])


@pytest.fixture(scope="module")
def solved():
    """PyBLP's results, our fit on a grid with its nodes among others, and the data."""
    pyblp.options.verbose = False
    table = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    linear = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    rule = pyblp.Integration("product", 3)
    with warnings.catch_warnings(action="ignore"):  # Its own, of newer libraries.
        problem = pyblp.Problem(
            (linear, pyblp.Formulation("0 + prices + sugar")), table, integration=rule
        )
        results = problem.solve(
            np.diag(SIGMA), method="1s", optimization=pyblp.Optimization("return")
        )
    agents, alpha = pyblp.build_integration(rule, 2), results.beta.item()
    decoys = np.array([[0.8, 0.8], [-0.8, 0.8], [0.8, -0.8], [-0.8, -0.8], [3.0, 0.0], [0.0, -3.0]])
    points = np.vstack([agents.nodes, decoys]) * SIGMA + [alpha, 0.0]
    grid = rc.Grid.from_points(pd.DataFrame(points, columns=["prices", "sugar"]))
    # With the products' effects, which PyBLP absorbs.
    table["shock"] = results.delta.ravel() - alpha * table["prices"]
    data = rc.ChoiceData.from_shares(
        table, market="market_ids", alternative="product_ids", share="shares", outside_good=True
    )
    fit = rc.FKRB(grid=grid).fit(rc.Model(random=["prices", "sugar"], offset="shock"), data)
    return results, fit, data, np.append(agents.weights, np.zeros(len(decoys)))


def in_our_order(matrices, data):
    """PyBLP's stacked matrices, which follow the table's order of products."""
    order = pd.Index(data.to_frame()["product_ids"][:24]).get_indexer(data.alternatives)
    return matrices.reshape(94, 24, 24)[:, order][:, :, order]


def test_least_squares_finds_its_weights_and_so_its_shares(solved):
    results, fit, data, weights = solved
    assert_allclose(fit.distribution.weights, weights, atol=1e-4)
    assert_allclose(fit.predict(data), results.compute_shares().ravel(), rtol=1e-5)


def test_its_shares_at_other_prices_which_leave_the_shocks_alone(solved):
    results, fit, data, _ = solved
    prices = data.to_frame().eval("prices * (1 + 0.2 * (firm_ids == 1))").to_numpy()
    theirs = results.compute_shares(prices).ravel()
    assert_allclose(fit.predict(data.assign(prices=prices)), theirs, rtol=1e-5)


def test_its_elasticities(solved):
    results, fit, data, _ = solved
    theirs = in_our_order(results.compute_elasticities(), data).swapaxes(1, 2)
    assert_allclose(fit.elasticities(data, "prices"), theirs, rtol=1e-5)


@pytest.mark.parametrize("column", ["prices", None])
def test_its_diversion_ratios_for_a_rise_in_price_and_for_a_withdrawal(solved, column):
    results, fit, data, _ = solved
    of = results.compute_diversion_ratios if column else results.compute_long_run_diversion_ratios
    for market in ("C01Q1", "C65Q2"):
        theirs = in_our_order(np.tile(of(market_id=market), (94, 1)), data)[0]
        ours = fit.diversion_ratios(data.query(f"market_ids == '{market}'"), column).to_numpy()
        # Its diagonal holds what goes to the outside good.
        assert_allclose(np.nan_to_num(ours) + np.diag(1 - np.nansum(ours, 1)), theirs, rtol=1e-5)


def test_the_control_function_gives_the_price_coefficient_of_two_stage_least_squares(solved):
    table = solved[2].to_frame()
    instruments = [f"demand_instruments{n}" for n in range(20)]
    stage = rc.control_function(table, "prices", instruments=instruments, controls="product_ids")
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    x = np.column_stack(
        [stage.table[["prices", stage.residual]], pd.get_dummies(table["product_ids"])]
    )
    slope = np.linalg.lstsq(x.astype(float), np.log(table["shares"] / outside))[0][0]
    assert slope == pytest.approx(-30.098, abs=1e-3)
