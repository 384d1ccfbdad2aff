"""The mean of willingness to pay where it exists, and its intervals where the price is weak."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rcgrid as rc
from comparisons.money_coverage import IN_MONEY, IN_UTILITY, choices
from rcgrid.numerics.nodes import shared_nodes
from rcgrid.numerics.transforms import standardise
from rcgrid.tastes.draws import Mixtures
from rcgrid.tastes.normals import TransformedNormals
from tests.results import handmade

DATA = handmade.data(handmade.table())
MODEL = rc.Model(random=["x", "z", "cost"], fixed=["size"])
LOGIT = rc.MultinomialLogit()


def fit_with(shapes, means, factor, model=MODEL):
    fit = handmade.fit_of(model, DATA, [[0.0] * 3], [1.0], [0.5])
    nodes, weights = shared_nodes(4096, 3)
    tastes = TransformedNormals.of(
        Mixtures.single(np.array([means], float), np.array([factor], float)),
        shapes,
        standardise(nodes, shapes),
        names=fit.core.tastes.names,
        weights=weights,
        fixed=np.array([0.5]),
    )
    return replace(fit, distribution=rc.Distribution.of(tastes))


SHAPES = ("lognormal", "normal", "negative_lognormal")
MEANS, FACTOR = [0.2, 1.0, -0.3], np.array([[0.6, 0, 0], [0.4, 0.7, 0], [0.5, -0.4, 0.8]])


def over_normals(function):
    """The mean and deviation of a function of x, z and the price, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    at = np.indices((30, 30, 30)).reshape(3, -1)
    x, z, cost = FACTOR @ nodes[at] + np.array(MEANS)[:, None]
    values, weights = function(np.exp(x), z, np.exp(cost)), weights[at].prod(0) / weights.sum() ** 3
    return weights @ values, np.sqrt(weights @ values**2 - (weights @ values) ** 2)


def test_ratios_to_a_lognormal_have_exact_means_and_no_warning():
    fit = fit_with(SHAPES, MEANS, FACTOR)
    table = fit.wtp_table("cost", statistic="mean")
    ratios = {
        "x": lambda x, z, c: x / c,
        "z": lambda x, z, c: z / c,
        "size": lambda x, z, c: 0.5 / c,
    }
    for name, ratio in ratios.items():
        value, expected = fit.wtp(name, "cost", change=1), over_normals(ratio)
        assert_allclose([value.mean().item(), value.sd().item()], expected)
        assert_allclose(table.loc[name, ["estimate", "people_sd"]], expected)
    more = DATA.assign(x=lambda t: t.x + 1)
    surplus = fit.consumer_surplus(DATA, more, price="cost", aggregate="mean")
    assert surplus == pytest.approx(table.estimate["x"], rel=0.01)


def test_the_default_stays_the_median_and_says_where_the_mean_is():
    table = fit_with(SHAPES, MEANS, FACTOR).wtp_table("cost")
    assert table.estimate["x"] == pytest.approx(np.exp(0.2 + 0.3), rel=0.01)
    assert 'statistic="mean"' in table.columns.name
    assert f"x {over_normals(lambda x, z, c: x / c)[0]:.4g}" in table.attrs["notes"][0]


def test_a_sum_of_coefficients_and_an_offset_over_a_lognormal_is_exact_too():
    model = rc.Model(random=["x", "x:z", "cost"], fixed=["size"], offset="0.3 * x")
    value = fit_with(SHAPES, MEANS, FACTOR, model).wtp("x", "cost", change=1, at={"z": 2})
    expected = over_normals(lambda x, z, c: (x + 2 * z + 0.3) / c)
    assert_allclose([value.mean().item(), value.sd().item()], expected)


@pytest.mark.parametrize(
    ("shape", "law"),
    [("uniform", stats.uniform(0.01, 1.98)), ("triangular", stats.triang(0.5, 0.01, 1.98))],
)
def test_a_bounded_price_has_a_mean_ratio_unless_it_spans_zero(shape, law):
    shapes = ("lognormal", "normal", shape)
    value = fit_with(shapes, [0, 0, -1], np.diag([1, 1, 0.99])).wtp("x", "cost", change=1)
    first, second = (
        np.exp(k**2 / 2)
        * integrate.quad(lambda c, k=k: law.pdf(c) / c**k, 0.01, 1.99, points=[1])[0]
        for k in (1, 2)
    )
    assert_allclose([value.mean().item(), value.sd().item()], [first, (second - first**2) ** 0.5])
    with pytest.warns(rc.RcgridWarning, match="meaningless"):
        fit_with(shapes, [0, 0, -1], np.diag([1, 1, 1.1])).wtp("x", "cost").mean()


def test_a_normal_price_is_warned_of_for_means_only():
    fit = fit_with(("normal",) * 3, [1, 1, -1], np.diag([1, 1, 0.5]))
    fit.wtp("x", "cost").quantile(0.5)
    fit.wtp_table("cost", statistic="median")
    with pytest.warns(rc.RcgridWarning, match="meaningless"):
        fit.wtp_table("cost", statistic="mean")


def test_a_surplus_says_when_its_nodes_miss_a_lognormals_tail():
    fit = fit_with(SHAPES, MEANS, np.diag([1, 1, 3.0]))
    with pytest.warns(rc.RcgridWarning, match="nodes miss"):
        fit.consumer_surplus(DATA, DATA.assign(x=lambda t: t.x + 1), price="cost")


def test_a_grid_that_stops_short_of_zero_has_a_mean_unless_people_gather_at_its_end():
    def mean(weights):
        points = [[1.0, 0.0, price] for price in (-0.02, -0.08, -1.0)]
        fit = handmade.fit_of(MODEL, DATA, points, weights, [0.5])
        return fit.wtp_table("cost", statistic="mean").estimate["x"]

    assert mean([0.0, 0.1, 0.9]) == pytest.approx(0.1 / 0.08 + 0.9)
    with pytest.warns(rc.RcgridWarning, match="at the grid's end"):
        mean([0.1, 0.0, 0.9])


@pytest.mark.filterwarnings("ignore:The likelihood is flat")
def test_with_a_weak_price_a_fit_in_money_says_to_trust_fiellers_interval():
    data = choices(0.25, seed=0)
    utility, money = LOGIT.fit(IN_UTILITY, data), LOGIT.fit(IN_MONEY, data)
    (b, c), ((bb, bc), (_, cc)) = utility.fixed, utility.covariance.to_numpy()
    z2 = stats.norm.ppf(0.975) ** 2
    # The amounts w at which a test of b + w c = 0 just rejects.
    expected = np.sort(np.roots([c**2 - z2 * cc, 2 * (b * c - z2 * bc), b**2 - z2 * bb]))
    table = utility.wtp_table("price")
    assert_allclose(table.loc["x", ["lower", "upper"]], expected, rtol=1e-3)
    answers = money.table, money.wtp_table, lambda: money.part_worths(data), lambda: money.wtp("x")
    for symmetric in answers:
        with pytest.warns(rc.RcgridWarning, match="very different intervals.*Trust.*too short"):
            symmetric()
    assert "Fieller" in str(rc.table({"money": money}))
    utility.table()


def test_a_well_determined_price_is_not_warned_of():
    data = choices(0.8, seed=0)
    money = LOGIT.fit(IN_MONEY, data)
    tables = money.table(), money.wtp_table(), LOGIT.fit(IN_UTILITY, data).wtp_table("price")
    assert not any(table.attrs["notes"] for table in tables)
    assert_allclose(tables[1].iloc[:, :2], tables[2].iloc[:, :2], rtol=1e-4)
