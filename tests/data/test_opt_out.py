"""An opt-out is the same model as zeros and a constant put in by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.bayes import by_person
from rcgrid.simulation import simulate_choices

LOGIT = rc.MultinomialLogit()
MODEL = rc.Model(fixed=["cost", "form"])
BY_HAND = rc.Model(fixed=["constant[Neither]", "cost", "form[Pill]", "form[Shot]"])
GRID = rc.Grid.uniform({"cost": (-0.06, 0.02)}, per_axis=9)


def survey(n=400):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "task": np.repeat(np.arange(n), 3),
            "alt": ["P", "Q", "Neither"] * n,
            "cost": rng.choice([10.0, 25, 50, 100], 3 * n),
            "form": rng.choice(["Pill", "Shot", "Drip"], 3 * n),
            "age": np.repeat(rng.normal(size=n), 3),
        }
    )
    table.loc[table.alt == "Neither", ["cost", "form"]] = np.nan
    utility = (0.5 - 0.02 * table.cost + (table.form == "Pill")).fillna(0) + rng.gumbel(size=3 * n)
    return table.assign(y=1 * (utility == utility.groupby(table.task).transform("max")))


def long(table, **roles):
    usual = {"case": "task", "alternative": "alt", "choice": "y", "opt_out": "Neither"}
    return rc.ChoiceData.from_long(table, **usual | roles)


def by_hand(table):
    columns = {f"form[{level}]": 1.0 * (table.form == level) for level in ("Pill", "Shot")}
    columns["constant[Neither]"] = 1.0 * (table.alt == "Neither")
    return long(table.assign(cost=table.cost.fillna(0), **columns), opt_out=None)


@pytest.fixture(scope="module")
def fits():
    return LOGIT.fit(MODEL, long(survey())), LOGIT.fit(BY_HAND, by_hand(survey()))


@pytest.mark.parametrize(
    ("cost", "form"), [(np.nan, None), (999.0, "Pill"), (np.inf, "none"), ("-", "-"), ("", "7")]
)
def test_every_term_is_zero_on_its_row_whatever_the_row_holds(fits, cost, form):
    table = survey()
    costs = table.cost.astype(str) if isinstance(cost, str) else table.cost
    is_out = table.alt == "Neither"
    data = long(table.assign(cost=costs.mask(is_out, cost), form=table.form.mask(is_out, form)))
    pd.testing.assert_series_equal(LOGIT.fit(MODEL, data).fixed, fits[1].fixed)


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({}, "constant[Neither] cost"),
        ({"constants": True}, "constant[Neither] constant[Q] cost"),
        ({"constants": True, "base": "Neither"}, "constant[P] constant[Q] cost"),
        ({"base": "Neither"}, "cost"),
        ({"by_alternative": ["age"]}, "constant[Neither] cost age[P] age[Q]"),
    ],
)
def test_it_has_a_constant_unless_it_is_made_the_base(settings, names):
    fit = LOGIT.fit(rc.Model(fixed=["cost"], **settings), long(survey()))
    assert fit.fixed.index.tolist() == names.split()


def test_as_the_base_it_is_an_outside_good():
    table = survey()
    outside = long(table[table.alt != "Neither"], opt_out=None, outside_good=True)
    settings = {"fixed": ["cost", "form"], "by_alternative": ["age"], "constants": True}
    fit = LOGIT.fit(rc.Model(base="Neither", **settings), long(table))
    expected = LOGIT.fit(rc.Model(**settings), outside)
    pd.testing.assert_series_equal(fit.fixed, expected.fixed, atol=1e-5)


@pytest.mark.parametrize("alternatives", [["P", "Q", "Neither"], ["P", "Q"]])
def test_a_wide_table_needs_no_columns_for_it(fits, alternatives):
    table = survey()
    wide = table.pivot(index="task", columns="alt", values=["cost", "form"]).infer_objects()
    wide.columns = [f"{name}_{alt}" for name, alt in wide.columns]
    data = rc.ChoiceData.from_wide(
        wide.assign(picked=table.alt[table.y == 1].to_numpy()),
        choice="picked",
        alternatives=alternatives,
        attributes={name: {alt: f"{name}_{alt}" for alt in "PQ"} for name in ("cost", "form")},
        opt_out="Neither",
    )
    pd.testing.assert_series_equal(LOGIT.fit(MODEL, data).fixed, fits[1].fixed, atol=1e-5)


def test_answers_equal_those_of_columns_made_by_hand(fits, tmp_path):
    table = survey()
    fits[0].save(tmp_path / "fit.nc")
    before, after = by_hand(table), by_hand(table.assign(cost=table.cost + 5))
    expected = fits[1].elasticities(before, "cost", aggregate="mean")
    for fit in (fits[0], rc.load(tmp_path / "fit.nc")):
        for data in (long(table.fillna({"cost": 7})), long(table, opt_out=None)):
            dearer = data.assign(cost=lambda t: t.cost + 5)
            np.testing.assert_allclose(fit.predict(dearer), fits[1].predict(after))
            np.testing.assert_allclose(fit.elasticities(data, "cost", aggregate="mean"), expected)
            assert fit.diversion_ratios(data, "cost").sel(changed="Neither").isnull().all()
            np.testing.assert_allclose(
                fit.consumer_surplus(data, dearer, price="cost"),
                fits[1].consumer_surplus(before, after, price="cost"),
            )


def test_a_scenario_may_withdraw_it_or_add_a_product(fits):
    forced, expected = (
        fit.predict(data.without_choices().query("alt != 'Neither'"))
        for fit, data in zip(fits, (long(survey()), by_hand(survey())), strict=True)
    )
    np.testing.assert_allclose(forced, expected)
    new = pd.DataFrame({"task": 0, "alt": ["R", "Neither"], "cost": [10, None], "form": "Drip"})
    odds = np.exp(10 * fits[1].fixed["cost"] - fits[1].fixed["constant[Neither]"])
    assert fits[0].predict(long(new, choice=None)).iloc[0] == pytest.approx(odds / (1 + odds))


def test_a_query_that_withdraws_it_by_accident_says_how_to_keep_it():
    data = long(survey()).without_choices()
    with pytest.warns(rc.RcgridWarning, match="lost the opt-out.*or `alt` == 'Neither'"):
        data.query("cost < 100")
    assert "Neither" in data.query("cost < 100 or `alt` == 'Neither'").alternatives


def test_folds_resamples_and_simulations_keep_it(fits):
    pairs = [(MODEL, long(survey())), (BY_HAND, by_hand(survey()))]
    scores = [rc.compare(*pair, {"logit": LOGIT}, folds=2, workers=1).pointwise for pair in pairs]
    np.testing.assert_allclose(*scores)
    spreads = [rc.bootstrap(LOGIT, *pair, 3, workers=1).parameters for pair in pairs]
    pd.testing.assert_frame_equal(*spreads)
    drawn = [simulate_choices(*pair, fixed=fits[1].fixed) for pair in pairs]
    assert drawn[0].opt_out == "Neither"
    assert drawn[0].to_frame().y.equals(drawn[1].to_frame().y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcgrid.RcgridWarning")
@pytest.mark.parametrize("roles", [{}, {"alternative": None, "opt_out": 3}])
def test_partitions_give_the_fit_in_memory_though_some_lack_it(roles):
    table = survey().query("task > 150 or alt != 'Neither' or y == 1")
    table = table[~table.task.isin(table.task[(table.alt == "Neither") & (table.task <= 150)])]
    model = rc.Model(random=["cost"], fixed=["form"])
    estimator = rc.FKRB(grid=GRID, first_step=LOGIT)
    fit = estimator.fit(model, long(dd.from_pandas(table, npartitions=7), **roles))
    expected = estimator.fit(model, long(table))
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-5)


@pytest.mark.filterwarnings("ignore::rcgrid.RcgridWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        rc.ElasticNet(grid=GRID, first_step=LOGIT),
        rc.GridLikelihood(grid=GRID, first_step=LOGIT),
        rc.NormalMixedLogit(nodes=15),
    ],
)
def test_mixed_estimators_give_the_fit_of_columns_made_by_hand(estimator):
    fit = estimator.fit(rc.Model(random=["cost"], fixed=["form"]), long(survey()))
    model = rc.Model(random=["cost"], fixed=[name for name in BY_HAND.fixed if name != "cost"])
    expected = estimator.fit(model, by_hand(survey()))
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)


def test_a_trait_is_read_from_the_other_rows():
    table = survey()
    np.testing.assert_allclose(by_person(long(table), "age"), table.age[::3])


def test_mistakes_are_refused_with_a_remedy():
    table = survey()
    with pytest.raises(rc.DataError, match=r"'cost' has a missing value.*opt_out='Neither'"):
        LOGIT.fit(MODEL, long(table, opt_out=None))
    with pytest.raises(rc.DataError, match="Did you mean 'Neither'"):
        long(table, opt_out="Niether")
    with pytest.raises(rc.DataError, match="one alternative"):
        long(table, opt_out=["Neither"])
    with pytest.raises(rc.SpecificationError, match="every column is 0 on the opt-out"):
        LOGIT.fit(rc.Model(fixed=["age[Neither]"]), long(table))
    buyers = table[table.task.isin(table.task[(table.y == 1) & (table.alt != "Neither")])]
    with pytest.raises(rc.SpecificationError, match="Nobody chose the opt-out"):
        LOGIT.fit(rc.Model(fixed=["cost"], base="Neither"), long(buyers))
    forced = LOGIT.fit(MODEL, long(buyers).query("alt != 'Neither'"))
    with pytest.raises(rc.DataError, match="fitted with no opt-out"):
        forced.predict(long(table))
