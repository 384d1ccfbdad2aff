"""Willingness-to-pay space against preference space, simulation and slow integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import rcgrid as rc
from rcgrid.estimators.workspace import Workspace
from tests.kernels import slow

pytestmark = pytest.mark.slow

IN_MONEY = rc.Model(random=["x"], fixed=["z"], wtp_space="price", traits=["age"])
RANDOM_SCALE = rc.Model(random=["x", "price"], fixed=["z"], wtp_space="price", traits=["age"])
TRUTH = pd.Series(
    {
        "z": 0.6,
        "shift(x, age)": 0.5,
        "shift(scale, age)": 0.3,
        "x": 1.0,
        "log_mean(scale)": -0.2,
        "sd(x)": 0.8,
        "log_sd(scale)": 0.5,
    }
)


@pytest.fixture(scope="module")
def table():
    offers = slow.table(200, 10, labels="abc")
    noise = np.random.default_rng(1).normal(size=(200, 2))[offers.person]
    worth = 1 + 0.5 * offers.age + 0.8 * noise[:, 0]
    scale = np.exp(-0.2 + 0.3 * offers.age + 0.5 * noise[:, 1])
    return slow.choose(offers, scale * (worth * offers.x + 0.6 * offers.z - offers.price))


@pytest.fixture(scope="module")
def random_scale(table):
    return rc.NormalMixedLogit().fit(RANDOM_SCALE, slow.data(table))


def test_a_random_scale_is_lognormal_and_is_recovered(random_scale):
    found = random_scale.parameters.loc[TRUTH.index]
    assert (abs(found.estimate - TRUTH) < 3 * found.std_error).all()
    assert (found.std_error < 0.12).all()
    assert random_scale.details["starts"].endswith("of 5 led to the best optimum")


def slow_nodes(fit, table):
    """(n_rows, n_nodes) scales and utilities on a product lattice, and the nodes' weights."""
    b, line = fit.parameters.estimate, np.linspace(-5, 5, 31)
    first, second = (each.ravel() for each in np.meshgrid(line, line))
    weights = np.exp(-(first**2 + second**2) / 2)
    x, z, price, age = (table[[name]].to_numpy() for name in ("x", "z", "price", "age"))
    worth = b["x"] + b["shift(x, age)"] * age + b["sd(x)"] * first
    scale = np.exp(
        b["log_mean(scale)"] + b["shift(scale, age)"] * age + b["log_sd(scale)"] * second
    )
    return scale, scale * (worth * x + b["z"] * z - price), weights / weights.sum()


def test_a_random_scales_likelihood_is_that_of_slow_integration(random_scale, table):
    _, utility, weights = slow_nodes(random_scale, table)
    logs = utility[table.chosen == 1] - logsumexp(utility.reshape(2000, 3, -1), axis=1)
    by_person = logsumexp(logs.reshape(200, 10, -1).sum(axis=1), b=weights, axis=1)
    assert random_scale.log_likelihood == pytest.approx(by_person.sum(), abs=0.2)
    np.testing.assert_allclose(random_scale.log_density(slow.data(table)), by_person, atol=0.02)


def test_answers_under_a_random_scale_are_those_of_slow_integration(random_scale, table, tmp_path):
    random_scale.save(tmp_path / "fit.nc")
    fit, before = rc.load(tmp_path / "fit.nc"), table[table.case % 100 == 0]

    def slow_answers(offers):
        scale, utility, weights = slow_nodes(fit, offers)
        sums = logsumexp(utility.reshape(20, 3, -1), axis=1)
        return np.exp(utility - sums.repeat(3, axis=0)) @ weights, (sums / scale[::3]) @ weights

    def raised(share):
        return before.assign(price=before.price * (1 + share * (before.alt == "a")))

    (chances, old), data = slow_answers(before), slow.data(before)
    np.testing.assert_allclose(fit.predict(data), chances, atol=1e-3)
    surplus = fit.consumer_surplus(data, slow.data(raised(0.3)))
    np.testing.assert_allclose(surplus, slow_answers(raised(0.3))[1] - old, atol=2e-3)
    expected = (slow_answers(raised(1e-6))[0] / chances - 1).reshape(20, 3) * 1e6
    found = fit.elasticities(data, "price", aggregate=None).sel(changed="a")
    np.testing.assert_allclose(found, expected, atol=0.01)
    value, own = fit.wtp("x", change=2), fit.distribution
    assert value.mean()["x"] == pytest.approx(2 * own.mean()["x"])
    assert value.sd()["x"] == pytest.approx(2 * own.sd()["x"])
    assert fit.wtp("z", "price").mean()["z"] == pytest.approx(-fit.fixed["z"])


@pytest.mark.parametrize(
    "estimator",
    [
        rc.GridLikelihood(grid=120),
        rc.HierarchicalBayes(components=1, chains=2, draws=150, tune=100),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_other_estimators_find_the_same_worth_and_a_positive_scale(estimator, table, random_scale):
    if isinstance(estimator, rc.GridEstimator):
        estimator = replace(estimator, first_step=random_scale)
    found, normal = (
        f.distribution for f in (estimator.fit(RANDOM_SCALE, slow.data(table)), random_scale)
    )
    errors = normal.mean(draws=True).std(("chain", "draw")).values
    assert (abs(found.mean() - normal.mean()) < 2 * errors).all()
    assert found.core.unshifted.points[:, 1].min() > 0


@pytest.mark.parametrize("kernel", [rc.Logit(), rc.BinaryProbit()])
def test_a_fixed_scale_gives_the_fit_of_preference_space(kernel, table):
    table = table[(table.person < 80) & (table.alt != "c")].assign(age=lambda t: 1.0 * (t.age > 0))
    table = table[table.groupby("case").chosen.transform("sum") == 1]
    data, model = slow.data(table), replace(IN_MONEY, kernel=kernel)
    dearer = data.assign(price=lambda t: t.price + (t.alt == "a"))
    money, utility = (
        rc.NormalMixedLogit(nodes=41, starts=1).fit(each, data)
        for each in (model, replace(model, wtp_space=None))
    )
    b = utility.parameters.estimate
    expected = (b / -b["price"]).rename({"price": "scale"})
    expected["scale"] = -b["price"]
    pd.testing.assert_series_equal(money.parameters.estimate, expected, rtol=1e-4)
    np.testing.assert_allclose(money.predict(dearer), utility.predict(dearer), atol=1e-5)
    pairs = [("x", "price"), ("price", "z"), ("x", "z")]
    for ours, theirs in (
        [fit.wtp(*pair).quantile(0.3) for fit in (money, utility)] for pair in pairs
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    for column in ("price", "x"):
        ours, theirs = (fit.elasticities(data, column) for fit in (money, utility))
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    if kernel == rc.Logit():
        theirs = utility.consumer_surplus(data, dearer, price="price")
        np.testing.assert_allclose(money.consumer_surplus(data, dearer), theirs, atol=1e-5)


def test_the_prices_unit_changes_the_coefficients_unit_and_nothing_else(random_scale, table):
    data = slow.data(table.assign(price=1e4 * table.price))
    fit = rc.NormalMixedLogit().fit(RANDOM_SCALE, data)
    assert fit.log_likelihood == pytest.approx(random_scale.log_likelihood, abs=1e-3)
    expected = random_scale.distribution.mean() * [1e4, 1e-4]
    pd.testing.assert_series_equal(fit.distribution.mean(), expected, rtol=1e-3)
    # The first step shifts the scale's log, which has no unit, and a grid shifts the scale.
    on_grid = rc.GridLikelihood(grid=120, first_step=fit).fit(RANDOM_SCALE, data)
    shift = fit.fixed["shift(scale, age)"] * expected["scale"]
    assert on_grid.fixed["shift(scale, age)"] == pytest.approx(shift, rel=1e-3)
    assert on_grid.log_likelihood > fit.log_likelihood - 10


def test_a_scale_near_zero_spoils_the_surplus_only_of_a_change_in_what_is_on_offer(table):
    points = pd.DataFrame({"x": [1.0, 1.0], "scale": [1e-6, 1.5]})
    model, data = rc.Model(random=["x", "price"], wtp_space="price"), slow.data(table)
    fit = rc.GridLikelihood(grid=rc.Grid.from_points(points)).run(Workspace(model, data))
    assert fit.distribution.weights[0] > 0.01
    dearer = slow.data(table.assign(price=table.price + 1)[::-1])
    np.testing.assert_allclose(fit.consumer_surplus(data, dearer), -1.0, atol=1e-6)
    with pytest.warns(rc.RcgridWarning, match="near zero"):
        fit.consumer_surplus(data, slow.data(table[table.alt != "a"], choice=None))


def test_simulated_choices_are_drawn_in_money(table):
    model, truth = rc.Model(fixed=["x"], wtp_space="price"), pd.Series({"x": 3.0, "scale": 0.4})
    data = rc.simulation.simulate_choices(model, slow.data(table), None, fixed=truth)
    found = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "price"]), data).parameters
    assert (abs(found.estimate - [1.2, -0.4]) < 3 * found.std_error).all()


def test_a_price_that_nobody_heeds_is_named_as_the_cause(table):
    fit = rc.MultinomialLogit().run(
        Workspace(rc.Model(fixed=["x"], wtp_space="size"), slow.data(table))
    )
    assert not fit.converged
    assert "too little effect" in fit.warnings[0]


def test_a_price_that_attracts_is_warned_of(table):
    data = slow.data(table.assign(price=-table.price))
    with pytest.warns(rc.RcgridWarning, match="scale is not positive"):
        rc.MultinomialLogit().fit(rc.Model(fixed=["x"], wtp_space="price"), data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"wtp_space": True}, "name of the price"),
        ({"wtp_space": "prize"}, "price"),
        ({"wtp_space": "alt"}, "one for each level"),
        ({"wtp_space": "constant[b]"}, "holds the price"),
        ({"wtp_space": "price", "fixed": ["scale"]}, "Rename that column"),
        ({"wtp_space": "price", "fixed": ["price[b]"]}, "also enters"),
        ({"wtp_space": "price", "fixed": ["price:age"]}, "also enters"),
        ({"wtp_space": "price", "kernel": lambda x, b: x}, "linear in the coefficients"),
    ],
)
def test_a_price_that_is_no_amount_of_money_is_refused(terms, message, table):
    data = slow.data(table.assign(scale=table.z))
    with pytest.raises(rc.RcgridError, match=message):
        rc.MultinomialLogit().fit(rc.Model(**{"fixed": ["x"]} | terms), data)


@pytest.mark.parametrize("estimator", [rc.NormalMixedLogit, rc.HierarchicalBayes])
@pytest.mark.parametrize(
    ("shapes", "message"),
    [({"price": "lognormal"}, "named 'scale'"), ({"scale": "negative_lognormal"}, "is positive")],
)
def test_habits_from_preference_space_are_put_right(estimator, shapes, message, table):
    with pytest.raises(rc.SpecificationError, match=message):
        estimator(distributions=shapes).fit(RANDOM_SCALE, slow.data(table))
