"""Fits to market shares are those of the choices behind them, at the cost of the markets' rows."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import rcgrid as rc
from rcgrid.numerics.optimise.bfgs import climb
from rcgrid.spec.share_design import ShareDesign
from tests.data.markets import from_shares, markets, one_by_one

pytestmark = pytest.mark.slow

MODEL = rc.Model(random=["x"], fixed=["price"], offset="lift")
GRID = rc.Grid.from_points({"x": np.linspace(-3, 3.5, 14)})
KNOWN = {"grid": GRID, "fixed": {"price": -1.0}}


@cache
def both(outside_good=True):
    table = markets(outside_good=outside_good)
    assert (table["sold"] == 0).any()
    shares = from_shares(table, outside_good=outside_good)
    return shares, one_by_one(table, outside_good=outside_good)


def assert_alike(ours, theirs, tolerance=1e-5):
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=10 * tolerance)
    assert (ours.n_cases, ours.n_people) == (theirs.n_cases, theirs.n_people)
    assert ours.warnings == theirs.warnings
    assert_allclose(ours.fixed, theirs.fixed, atol=tolerance)
    assert_allclose(ours.distribution.mean(), theirs.distribution.mean(), atol=tolerance)
    assert_allclose(ours.distribution.sd(), theirs.distribution.sd(), atol=tolerance)
    if ours.parameters is not None:
        assert_allclose(ours.parameters, theirs.parameters, rtol=100 * tolerance, atol=tolerance)


@pytest.mark.parametrize("outside_good", [True, False])
@pytest.mark.parametrize(
    "estimator",
    [
        rc.MultinomialLogit(),
        rc.NormalMixedLogit(),
        rc.LatentClass(classes=2),
        rc.FKRB(**KNOWN),
        rc.ElasticNet(grid=GRID, penalty=5.0, fixed="update"),
        rc.ElasticNet(**KNOWN, penalty="mse"),
        rc.ElasticNet(**KNOWN, penalty="log_likelihood"),
        rc.ElasticNet(**KNOWN, loss="likelihood", folds=3),
        rc.GridLikelihood(grid=GRID, fixed="update"),
        rc.LogitMixedLogit(**KNOWN, size=4, draws=4),
    ],
    ids=lambda each: type(each).__name__,
)
def test_shares_with_sizes_give_the_fit_of_the_choices_behind_them(estimator, outside_good):
    assert_alike(*(estimator.fit(MODEL, data) for data in both(outside_good)), 1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"kernel": rc.NestedLogit({"first": ["a", "b", "c"]})},
        {"wtp_space": "price"},
        {"traits": ["rich"], "constants": True},
    ],
    ids=["nests", "money", "traits"],
)
@pytest.mark.parametrize(
    "estimator", [rc.NormalMixedLogit(starts=1), rc.LatentClass(classes=2, starts=2)]
)
def test_so_they_do_with_nests_in_money_and_with_traits(changes, estimator):
    model = rc.Model(random=["x"], fixed=["price"], offset="lift", **changes)
    with warnings.catch_warnings(action="ignore"):  # The truth has no nests.
        assert_alike(*(estimator.fit(model, data) for data in both()), 1e-3)


def test_so_they_do_where_the_rows_must_be_written_out():
    model = rc.Model(random=["x", "price"], traits={"price": ["rich"]}, offset="lift")
    estimator = rc.NormalMixedLogit(distributions={"price": "negative_lognormal"}, nodes=100)
    with warnings.catch_warnings(action="ignore"):  # So few nodes keep the test short.
        ours, theirs = (estimator.fit(model, data) for data in both())
    assert_allclose(ours.parameters["estimate"], theirs.parameters["estimate"], atol=1e-3)


@pytest.mark.parametrize(
    "estimator",
    [
        rc.DirichletMixture(**KNOWN, draws=200, chains=1),
        rc.SmoothMixture(draws=50),
        rc.BayesianNormalMixedLogit(draws=100, tune=50, chains=1),
        rc.HierarchicalBayes(components=1, draws=100, tune=100, chains=1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_posterior_from_shares_has_the_spread_of_so_many_people(estimator):
    with warnings.catch_warnings(action="ignore"):  # The chains are short.
        fit = estimator.fit(MODEL, both()[0])
    normal = rc.NormalMixedLogit().fit(MODEL, both()[1]).parameters.loc["x"]
    means = fit.distribution.mean(draws=True).values
    assert means.mean() == pytest.approx(normal["estimate"], abs=3 * normal["std_error"])
    assert 0.5 < means.std() / normal["std_error"] < 2


def test_the_pymc_model_has_the_likelihood_of_the_choices_with_their_offset():
    import pymc as pm

    from rcgrid import bayes

    shares, people = both()
    fit = rc.GridLikelihood(**KNOWN).fit(MODEL, people)
    logs = np.log(np.maximum(fit.distribution.weights.to_numpy(), 1e-300))
    with pm.Model(coords=bayes.coordinates(MODEL, shares)) as model:
        price = pm.Flat("price", shape=1)
        bayes.GridMixture(
            "y", logs, bayes.kernel_log_probabilities(MODEL, shares, GRID, price), shares
        )
    value = model.compile_logp(mode="FAST_COMPILE")({"price": [-1.0]})
    assert value == pytest.approx(fit.log_likelihood)
    assert len(bayes.by_person(shares, "rich")) == len(model.coords["person"])


@pytest.mark.parametrize("kernel", [rc.Logit(), rc.NestedLogit({"first": ["a", "b", "c"]})])
def test_a_billion_people_are_fitted_without_writing_a_market_out(kernel, monkeypatch):
    monkeypatch.setattr(ShareDesign, "written_out", property(lambda _: pytest.fail("written out")))
    data = from_shares(markets(size=3e7))
    model = rc.Model(random=["x"], fixed=["price"], offset="lift", kernel=kernel)
    with warnings.catch_warnings(action="ignore"):  # A dissimilarity may end a hair above 1.
        classes, net = rc.LatentClass(classes=2, starts=3).fit(model, data), rc.ElasticNet(grid=30)
        assert rc.bootstrap(net, model, data, replicates=2, workers=1).converged
    assert classes.converged
    assert_allclose(classes.distribution.points["x"], [1.5, -1.0], atol=2e-3)
    assert_allclose(classes.distribution.weights, [0.6, 0.4], atol=1e-3)
    classes.log_density(data), classes.class_profile(data, traits=["rich"])


def test_a_choice_that_is_all_but_impossible_keeps_its_exact_likelihood():
    table = markets(4)
    table.loc[table["sold"].idxmax(), "lift"] = -2000.0
    fits = []
    for data in (from_shares(table), one_by_one(table)):
        with warnings.catch_warnings(action="ignore"):
            fits.append(rc.MultinomialLogit().fit(MODEL, data))
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)
    assert fits[0].log_likelihood < -2000


def test_without_sizes_least_squares_counts_the_markets_alike():
    table = markets()
    fit = rc.ElasticNet(**KNOWN, penalty=0.3).fit(MODEL, from_shares(table, size=None))
    odds = np.exp(
        np.outer(table["x"], GRID.points["x"]) + table.eval("lift - price").values[:, None]
    )
    market = table["market"].factorize()[0]
    z = odds / (1 + np.add.reduceat(odds, np.flatnonzero(np.diff(market, prepend=-1)))[market])
    best = minimize(
        lambda w: ((table["share"].values - z @ w) ** 2).sum() + 0.3 * w @ w,
        np.full(14, 1 / 14),
        bounds=[(0, 1)] * 14,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )
    assert_allclose(fit.distribution.weights, best.x, atol=1e-5)


def test_without_sizes_a_first_step_and_a_bootstrap_work_and_no_likelihood_is_given(tmp_path):
    table = markets(size=500)
    fit = rc.bootstrap(rc.FKRB(grid=30), MODEL, from_shares(table, size=None), 3, workers=1)
    alike = rc.NormalMixedLogit().fit(MODEL, from_shares(table, size=77))
    assert fit.fixed["price"] == pytest.approx(alike.fixed["price"], abs=1e-3)
    errors = alike.parameters["robust_std_error"]
    assert fit.diagnostics.first_step_errors[0] == pytest.approx(errors["price"], rel=1e-2)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, rc.load(tmp_path / "fit.nc")):
        assert np.isnan(each.log_likelihood)
        assert "30 markets without sizes" in str(each)
        assert "log-likelihood -" not in str(each)


@pytest.mark.parametrize(
    "call",
    [
        rc.MultinomialLogit().fit,
        rc.GridLikelihood().fit,
        rc.ElasticNet(loss="likelihood").fit,
        rc.LatentClass().fit,
        rc.HierarchicalBayes().fit,
        rc.DirichletMixture().pymc_model,
        lambda model, data: rc.compare(model, data, {"a": rc.MultinomialLogit()}, workers=1),
        lambda model, data: rc.profile_interval(rc.FKRB(**KNOWN).fit(model, data), data, abs),
        lambda model, data: rc.simulation.simulate_choices(model, data),
    ],
)
def test_whatever_needs_a_number_of_people_says_so(call):
    with pytest.raises(rc.DataError, match="needs the number of people behind the shares"):
        call(MODEL, from_shares(markets(), size=None))


def test_without_sizes_a_comparison_goes_by_its_standard_errors_alone():
    narrow = rc.Grid.from_points({"x": [0.4, 0.6]})
    estimators = {"wide": rc.FKRB(**KNOWN), "narrow": rc.FKRB(**KNOWN | {"grid": narrow})}
    with warnings.catch_warnings(action="ignore"):  # The narrow grid is meant to be.
        found = rc.compare(MODEL, from_shares(markets(12), size=None), estimators, workers=1)
    assert found.table["elpd_diff"].abs().max() < 4
    assert found.verdict.startswith("wide predicts held-out choices better than narrow")


def test_a_search_ends_once_rounding_hides_its_gains():
    calls = []

    def objective(at):
        calls.append(at)
        noise = np.random.default_rng(len(calls)).normal(size=2)
        return -3e8 - 1e8 * at[0] ** 2 + 1e-7 * noise[0], np.array([[-2e8 * at[0] + 10 * noise[1]]])

    assert abs(climb(objective, np.ones(1), 500, covariance=np.full((1, 1), 1e-8))[0][0]) < 1e-6
    assert len(calls) < 40


def test_folds_and_resamples_are_the_markets():
    shares, people = both()
    estimators = {"logit": rc.MultinomialLogit(), "fkrb": rc.FKRB(**KNOWN)}
    ours, theirs = (
        rc.compare(MODEL, data, estimators, folds=3, workers=1) for data in (shares, people)
    )
    columns = ["elpd", "se", "elpd_diff", "dse"]
    assert_allclose(ours.table[columns], theirs.table[columns], atol=1e-4)
    assert ours.held_out == "markets, in 3 folds"
    ours, theirs = (
        rc.bootstrap(rc.MultinomialLogit(), MODEL, data, 5, workers=1) for data in (shares, people)
    )
    assert_allclose(ours.fixed_draws(), theirs.fixed_draws(), atol=1e-5)
    assert ours.diagnostics.clusters == 30
    with pytest.raises(rc.DataError, match="holds out whole markets"):
        rc.compare(MODEL, shares, estimators, hold_out="cases")


def test_a_product_sold_in_one_market_keeps_that_market_in_every_resample():
    table = markets()
    only, *_ = table.query("product == 'f' and sold > 0")["market"]
    table.loc[(table["product"] == "f") & (table["market"] != only), ["sold", "share"]] = 0
    model = rc.Model(fixed=["price"], constants=True)
    with pytest.warns(rc.RcgridWarning, match=r"'constant\[f\]' could not be estimated"):
        fit = rc.bootstrap(rc.MultinomialLogit(), model, from_shares(table), 8, workers=1)
    assert fit.diagnostics.failed_replicates == 0
    with pytest.raises(rc.SpecificationError, match="Nobody chose 'f'"):
        rc.MultinomialLogit().fit(model, from_shares(table[table["market"] != only]))


def test_a_product_that_nobody_buys_is_separation():
    table = markets().assign(dud=lambda t: 1.0 * (t["sold"] == 0))
    with pytest.warns(rc.ConvergenceWarning, match="Perfect separation: 'dud'"):
        rc.MultinomialLogit().fit(rc.Model(fixed=["price", "dud"]), from_shares(table))


@pytest.mark.parametrize("shock", [0.0, 0.5])
def test_bic_is_doubted_when_a_markets_people_share_a_shock(shock):
    data = from_shares(markets(size=2000, shock=shock))
    with warnings.catch_warnings(action="ignore"):
        fit = rc.LatentClass(classes=range(1, 3), starts=3).fit(MODEL, data)
    assert any("share a demand shock" in each for each in fit.warnings) == (shock > 0)


def test_answers_weigh_markets_by_size_in_the_data_and_in_scenarios():
    shares, people = both()
    fit = rc.FKRB(**KNOWN).fit(MODEL, shares)

    def answers(data):
        without = data.without_choices().query("product != 'a'")
        dearer = data.assign(price=lambda t: t["price"] + (t["product"] == "b"))
        return [
            fit.market_shares(data),
            fit.market_shares(without),
            fit.elasticities(data, "price", aggregate="share_weighted"),
            fit.diversion_ratios(data),
            fit.consumer_surplus(data, without, price="price", aggregate="mean"),
            fit.consumer_surplus(data, dearer, price="price", aggregate="mean"),
        ]

    for ours, theirs in zip(answers(shares), answers(people), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)
    sizes = shares.to_frame().groupby("market")["n"].first()
    assert fit.log_density(shares) @ sizes == pytest.approx(fit.log_likelihood)
    assert len(fit.predict(shares)) == len(shares.to_frame())
    with pytest.raises(rc.DataError, match="no individuals"):
        fit.individual(shares)


def test_a_profile_interval_is_that_of_the_choices():
    fit = rc.GridLikelihood(**KNOWN).fit(MODEL, both()[0])
    ours, theirs = (rc.profile_interval(fit, d, lambda b: b.x > 0, grid=GRID) for d in both())
    assert_allclose(ours, theirs, atol=1e-4)


def test_simulated_shares_are_shares_of_the_same_markets():
    table = markets(8, size=1500).assign(share=lambda t: 100 * t["share"])
    data, fit = from_shares(table), rc.FKRB(**KNOWN).fit(MODEL, both()[0])
    new = rc.simulation.simulate_choices(MODEL, data, fit.distribution, fixed=fit.fixed).to_frame()
    expected = fit.predict(data).to_numpy()
    errors = (new["share"] / 100 - expected) / np.sqrt(expected * (1 - expected) / table["n"])
    assert 0.6 < errors.std() < 1.4


def test_the_design_of_shares_survives_a_trip_to_another_process():
    design = rc.Workspace(MODEL, both()[0]).design
    assert_allclose(pickle.loads(pickle.dumps(design)).x, design.x)
