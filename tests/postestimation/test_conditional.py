import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.spec import design
from rcgrid.tastes.draws import Draws
from tests import cases
from tests.results import handmade

either_way = pytest.mark.parametrize("outside_good", [False, True])


def slow_weights(fit, rows):
    """(person x point) by Bayes' rule, in the order in which people first appear."""
    kernel = handmade.kernel(fit, rows)
    chosen = kernel.mul(rows.chosen, axis=0).groupby(rows.case).sum()
    nothing = rows.groupby("case").chosen.sum() == 0
    chosen[nothing] = 1 - kernel.groupby(rows.case).sum()[nothing]
    joint = chosen.groupby(rows.groupby("case").person.first()).prod() * fit.distribution.weights
    return joint.div(joint.sum(axis=1), axis=0).loc[rows.person.unique()]


@either_way
def test_market_shares_are_weighted_means_of_a_slow_logit(outside_good):
    rows = handmade.table(outside_good)
    data = handmade.data(rows, outside_good)
    fit = handmade.fit(data)
    assert_allclose(fit.predict(data), handmade.probabilities(fit, rows))
    assert_allclose(fit.market_shares(data), handmade.shares(fit, rows))
    assert list(fit.market_shares(data).index) == list("abcd")


def test_a_logit_with_constants_reproduces_the_weighted_shares_that_were_observed():
    rows = handmade.table(n_people=80)
    data = handmade.data(rows)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x"], constants=True), data)
    observed = rows[rows.chosen == 1].groupby("alt").weight.sum()
    assert_allclose(fit.market_shares(data), observed / observed.sum(), atol=1e-5)


def test_a_scenario_may_add_an_alternative_unless_it_would_need_a_constant():
    rows = handmade.table()
    data = handmade.data(rows)
    more = pd.concat([rows, rows[rows.alt == "a"].assign(alt="new")], ignore_index=True)
    scenario = handmade.data(more.drop(columns="chosen"), choice=None)
    shares = handmade.fit(data, cases.MODEL).market_shares(scenario)
    assert shares["new"] == pytest.approx(shares["a"])
    assert shares.sum() == pytest.approx(1)
    with pytest.raises(rc.DataError, match="'new' is new"):
        handmade.fit(data).market_shares(scenario)


def test_an_unseen_category_is_refused():
    data = handmade.data(handmade.table()).assign(brand=lambda t: np.where(t.x > 0, "p", "q"))
    fit = handmade.fit(data, rc.Model(random=["x"], fixed=["brand"]))
    with pytest.raises(rc.DataError, match="'r', which the fit has never seen"):
        fit.predict(data.assign(brand="r"))


@either_way
def test_individual_tastes_follow_bayes_rule(outside_good):
    rows = handmade.table(outside_good)
    data = handmade.data(rows, outside_good)
    fit = handmade.fit(data)
    weights, points = slow_weights(fit, rows), fit.distribution.points
    found = fit.individual(data)
    assert list(found.index) == list(weights.index)
    assert_allclose(fit.individual_weights(data), weights)
    assert_allclose(found["mean"], weights @ points)
    assert_allclose(found["sd"], np.sqrt(weights @ points**2 - (weights @ points) ** 2))


def test_at_the_likelihoods_maximum_peoples_weights_average_to_the_populations():
    data = cases.long(cases.choices(200, 4))
    fit = rc.GridLikelihood(grid=cases.GRID, fixed={"z": 0.7}).fit(cases.MODEL, data)
    assert_allclose(fit.individual_weights(data).mean(), fit.distribution.weights, atol=1e-6)


@either_way
@pytest.mark.parametrize("chunked", [False, True])
def test_prediction_given_earlier_choices_uses_each_persons_weights(
    outside_good, chunked, monkeypatch
):
    if chunked:
        monkeypatch.setattr(design, "_CHUNK_NUMBERS", 1)
        monkeypatch.setattr(design, "_LEAST_ROWS", 9)
    past, future = handmade.table(outside_good), handmade.table(outside_good, seed=1, n_people=16)
    past = past[past.person != 2]
    earlier, later = handmade.data(past, outside_good), handmade.data(future, outside_good)
    fit = handmade.fit(earlier)
    weights = slow_weights(fit, past).reindex(future.person).fillna(fit.distribution.weights)
    expected = (handmade.kernel(fit, future) * weights.to_numpy()).sum(axis=1)
    assert_allclose(fit.predict(later.without_choices(), given=earlier), expected)
    totals = (expected * future.weight).groupby(future.alt).sum()
    cases_weight = future.groupby("case").weight.first().sum()
    assert_allclose(fit.market_shares(later, given=earlier), totals / cases_weight)


def test_a_long_panel_does_not_underflow_in_a_draw_that_lacks_the_best_point():
    data = cases.long(cases.choices(2, 1500, tastes=np.array([3.0, 3.0])))
    weights = np.array([[0.5, 0.5, 0.0], [0.2, 0.3, 0.5]])
    draws = Draws(kind="bootstrap", shape=(1, 2), weights=weights)
    fit = handmade.fit_of(cases.MODEL, data, [[-3.0], [-2.0], [3.0]], weights[1], [0.7], draws)
    means = fit.individual(data, draws=True).sel(statistic="mean", coefficient="x")
    assert_allclose(means[0], [[-2, -2], [3, 3]])
    assert_allclose(fit.predict(data, given=data, draws=True).sum("row"), 3000)


def test_choices_that_cannot_be_conditioned_on_are_refused():
    rows = handmade.table()
    data = handmade.data(rows)
    fit = handmade.fit(data)
    with pytest.raises(rc.DataError, match="needs observed choices"):
        fit.individual(data.without_choices())
    with pytest.raises(rc.DataError, match="needs observed choices"):
        fit.predict(data, given=data.without_choices())
    with pytest.raises(rc.DataError, match="Nobody in the data"):
        fit.predict(data, given=handmade.data(rows.assign(person=rows.person + 100)))
    with pytest.raises(rc.DataError, match="Only one of the data and given="):
        fit.predict(data, given=handmade.data(rows, person=None))
    with pytest.raises(rc.SpecificationError, match="no random coefficients"):
        handmade.fit(data, rc.Model(fixed=["x"])).individual(data)
