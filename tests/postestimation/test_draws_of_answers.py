"""Every answer in every draw, however the draws are held and whichever estimator made them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.postestimation import fitted as batches
from tests.results import handmade

pytestmark = pytest.mark.slow

ROWS = handmade.table(outside_good=True)
DATA = handmade.data(ROWS, outside_good=True)
DEARER = handmade.data(handmade.moved(ROWS, "cost", "a", 1.2), outside_good=True)
ANSWERS = {
    "predict": lambda fit, **k: fit.predict(DATA, **k),
    "given": lambda fit, **k: fit.predict(DEARER, given=DATA, **k),
    "shares": lambda fit, **k: fit.market_shares(DATA, **k),
    "elasticities": lambda fit, **k: fit.elasticities(DATA, "x", **k),
    "mean": lambda fit, **k: fit.elasticities(DATA, "cost", aggregate="mean", **k),
    "median": lambda fit, **k: fit.elasticities(DATA, "x", aggregate="median", **k),
    "weighted": lambda fit, **k: fit.elasticities(DATA, "z", aggregate="share_weighted", **k),
    "removal": lambda fit, **k: fit.diversion_ratios(DATA, **k),
    "diversion": lambda fit, **k: fit.diversion_ratios(DATA, "cost", **k),
    "surplus": lambda fit, **k: fit.consumer_surplus(DATA, DEARER, price="cost", **k),
    "total": lambda fit, **k: fit.consumer_surplus(
        DATA, DEARER, price="cost", aggregate="mean", **k
    ),
    "wtp": lambda fit, **k: fit.wtp("x", price="cost").quantile([0.25, 0.75], **k),
    "fixed wtp": lambda fit, **k: fit.wtp("z", price="cost").mean(**k),
    "band": lambda fit, **k: fit.wtp("x", price="cost").cdf({"x": [-1.0, 0.0, 1.0]}, **k),
    "wrong": lambda fit, **k: fit.wtp("x", price="cost").wrong_sign_share("positive", **k),
    "individual": lambda fit, **k: fit.individual(DATA, **k),
    "weights": lambda fit, **k: fit.individual_weights(DATA, **k),
}
FIXED_PRICE = rc.Model(random=["x"], fixed=["z", "cost"])


def check_each_draw(fit):
    for name, answer in ANSWERS.items():
        found = answer(fit, draws=True)
        assert found.dims[:2] == ("chain", "draw"), name
        expected = np.array([np.ravel(answer(one)) for one in handmade.each_draw(fit)])
        assert_allclose(found.values.reshape(expected.shape), expected, atol=1e-7, err_msg=name)
        assert rc.interval(found).dims == (*found.dims[2:], "bound")


@pytest.mark.filterwarnings("ignore:The 5 shared points are too coarse")
@pytest.mark.filterwarnings("ignore:Ratios to the coefficient of 'cost' have so long a tail")
@pytest.mark.parametrize("varying", handmade.VARYING)
@pytest.mark.parametrize("model", [FIXED_PRICE, rc.Model(random=["x", "cost"], fixed=["z"])])
def test_each_draw_gives_what_a_fit_of_that_draw_alone_gives(model, varying, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_NUMBERS", 500)
    check_each_draw(handmade.fit(DATA, model, varying))


def test_peoples_weights_say_where_each_draws_points_are():
    fit = handmade.fit(DATA, FIXED_PRICE, "own points")
    weights = fit.individual_weights(DATA, draws=True)
    means = fit.individual(DATA, draws=True).sel(statistic="mean", coefficient="x")
    assert_allclose((weights * weights["x_at"]).sum("point"), means)


def test_a_point_estimate_has_one_draw_and_no_interval():
    shares = handmade.fit(DATA).market_shares(DATA, draws=True)
    assert shares.shape == (1, 1, 4)
    with pytest.raises(rc.SpecificationError, match=r"rc\.bootstrap"):
        rc.interval(shares)


GRID = rc.Grid.uniform({"x": (-3.0, 3.0)}, 7)
ESTIMATORS = {
    "fkrb": lambda *given: rc.bootstrap(rc.FKRB(grid=GRID), *given, replicates=3),
    "logit": rc.MultinomialLogit().fit,
    "normal": rc.NormalMixedLogit().fit,
    "dirichlet": rc.DirichletMixture(grid=GRID, draws=10, tune=10, chains=1).fit,
    "smooth": rc.SmoothMixture().fit,
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_gives_every_answer_before_and_after_saving(name, tmp_path):
    rows = handmade.table(outside_good=True, n_people=100)
    # The choices ignore the table's cost, so the model is given one that they do mind.
    data = handmade.data(rows.assign(cost=-rows.z, z=rows["size"]), outside_good=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RcgridWarning)  # The chains are short.
        fit = ESTIMATORS[name](FIXED_PRICE, data)
    fit.save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    assert loaded.to_datatree().identical(fit.to_datatree())
    assert loaded.predict(DATA).equals(fit.predict(DATA))
    assert_allclose(fit.predict(DATA), handmade.probabilities(fit, ROWS))
    own = loaded.core.tastes
    few = rc.Distribution.of(own.with_draws(own.draws.thinned(2)))
    check_each_draw(replace(loaded, distribution=few))
