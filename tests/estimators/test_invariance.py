"""However the same choices are written down, every estimator gives the same answer."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rcgrid as rc
from tests.cases import GRID, MODEL, choices, long, uneven

pytestmark = pytest.mark.slow

ESTIMATORS = {
    "logit": rc.MultinomialLogit(),
    "normal": rc.NormalMixedLogit(),
    "halton": rc.NormalMixedLogit(rule="halton", nodes=40),
    "lognormal": rc.NormalMixedLogit(distributions={"x": "lognormal"}, nodes=61),
    "fkrb": rc.FKRB(grid=25),
    "elastic_net": rc.ElasticNet(grid=25, penalty="mse"),
    "update": rc.ElasticNet(grid=25, fixed="update"),
    "likelihood": rc.GridLikelihood(grid=25),
}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


@pytest.fixture(scope="module")
def full():
    return choices(150, 4, tastes=np.random.default_rng(1).lognormal(0, 0.7, 150))


@pytest.fixture(scope="module")
def table(full):
    return uneven(full)


def numbers(fit):
    return np.concatenate([fit.distribution.mean(), fit.distribution.sd(), fit.fixed])


def assert_same(one, other, tolerance=1e-7):
    np.testing.assert_allclose(numbers(one), numbers(other), rtol=tolerance, atol=tolerance)


@every_estimator
def test_row_order_the_table_library_and_text_identifiers_do_not_matter(estimator, table):
    shuffled = table.sample(frac=1, random_state=0).astype({"person": str})
    shuffled["chosen"] = shuffled.chosen.map({1: "Yes", 0: "NO"})
    data = long(pl.from_pandas(shuffled))
    fit, expected = estimator.fit(MODEL, data), estimator.fit(MODEL, long(table))
    assert_same(fit, expected)
    predicted = fit.predict(data)
    assert predicted.index.tolist() == list(shuffled[["person", "case", "alt"]].itertuples(False))
    np.testing.assert_allclose(predicted, expected.predict(long(table)).iloc[shuffled.index])


@every_estimator
def test_an_availability_column_equals_missing_rows(estimator, full, table):
    marked = (
        full[full.case.isin(table.case)].merge(table.assign(on=1), how="left").fillna({"on": 0})
    )
    marked.loc[marked.on == 0, "x"] = np.nan
    data = long(marked, available="on")
    fit = estimator.fit(MODEL, data)
    assert_same(fit, estimator.fit(MODEL, long(table)))
    assert (fit.predict(data).to_numpy()[marked.on == 0] == 0).all()


@every_estimator
def test_rescaling_a_column_rescales_its_coefficient_and_nothing_else(estimator, table):
    fit = estimator.fit(MODEL, long(table.assign(x=table.x * 1e6, z=table.z / 1e5)))
    expected = estimator.fit(MODEL, long(table))
    np.testing.assert_allclose(numbers(fit) * [1e6, 1e6, 1e-5], numbers(expected), 1e-5, 1e-9)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)


@every_estimator
def test_scaling_all_the_weights_changes_nothing(estimator, table):
    fits = [
        estimator.fit(MODEL, long(table.assign(w=scale * (1 + table.person % 3)), weight="w"))
        for scale in (1.0, 1e4)
    ]
    assert_same(*fits, tolerance=1e-5)
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


@pytest.mark.parametrize("name", ["logit", "normal", "fkrb", "likelihood"])
def test_a_weight_of_two_is_a_duplicated_person_and_zero_an_absent_one(name, table):
    weighted = table.assign(w=table.person % 3)
    copies = weighted[weighted.w == 2].eval("person = person + 1000").eval("case = case + 10000")
    repeated = pd.concat([weighted[weighted.w > 0], copies])
    estimator = ESTIMATORS[name]
    if name in ("fkrb", "likelihood"):
        estimator = replace(estimator, grid=rc.Grid.uniform({"x": (-5, 12)}, 18))
    assert_same(
        estimator.fit(MODEL, long(weighted, weight="w")), estimator.fit(MODEL, long(repeated)), 1e-4
    )


@pytest.mark.filterwarnings("ignore:.*Least squares treats a person's cases")
@pytest.mark.parametrize(
    "estimator",
    [rc.NormalMixedLogit(), rc.GridLikelihood(grid=GRID), rc.ElasticNet(grid=GRID, penalty=1.0)],
)
def test_people_with_two_thousand_cases_do_not_underflow(estimator):
    tastes = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
    data = long(choices(5, 2000, tastes=tastes))
    fit = estimator.fit(MODEL, data)
    assert fit.log_density(data).between(-2300, -800).all()
    assert fit.distribution.mean()["x"] == pytest.approx(0, abs=0.15)
    if fit.tuning is None:  # Least squares does not use the panel, so it knows much less.
        assert fit.distribution.sd()["x"] == pytest.approx(tastes.std(), abs=0.2)


def test_thousands_of_labels_cost_the_memory_of_eight():
    few = choices(750, 1, 8)
    many = few.assign(alt=np.arange(len(few)))
    estimator, peaks, fits = rc.ElasticNet(grid=GRID), [], []
    estimator.fit(MODEL, long(few))
    for table in (few, many):
        tracemalloc.start()
        data = long(table)
        fits.append(estimator.fit(MODEL, data))
        fits[-1].predict(data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_same(*fits)
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("name", ["logit", "normal", "elastic_net"])
def test_people_with_no_weight_change_no_error_penalty_or_likelihood(name, table):
    fit = ESTIMATORS[name].fit(MODEL, long(table.assign(w=1 * (table.person < 60)), weight="w"))
    expected = ESTIMATORS[name].fit(MODEL, long(table[table.person < 60]))
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    np.testing.assert_allclose(fit.summary().table, expected.summary().table, rtol=1e-4)
