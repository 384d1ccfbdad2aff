"""A fit with frequencies is that of the table in which each person is repeated so often."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.numerics.folds import Folds, cluster_hashes
from tests.cases import GRID, MODEL, choices, long

PLAIN, LOGIT = rc.Model(fixed=["x", "z"]), rc.MultinomialLogit()
NORMAL = rc.NormalMixedLogit(rule="quadrature", nodes=61)


def counted(n_people=120, n_cases=3, most=4):
    table, rng = choices(n_people, n_cases), np.random.default_rng(1)
    n, w = rng.integers(0, most + 1, n_people), rng.uniform(0.5, 2.0, n_people)
    return table.assign(n=n[table.person], w=w[table.person], town=table.person % 25)


def expand(table):
    rows = table.loc[table.index.repeat(table.n)]
    copy = rows.groupby(level=0).cumcount()
    return rows.assign(person=1000 * rows.person + copy).reset_index(drop=True)


def both(table, **roles):
    return long(table, frequency="n", **roles), long(expand(table), **roles)


def two_products(chose_a, chose_b):
    """Two rows of counts, whose logit has a closed form."""
    table = {"case": [1, 1, 2, 2], "alt": list("abab"), "chosen": [1, 0, 0, 1]}
    table = pd.DataFrame(table | {"n": np.repeat([chose_a, chose_b], 2)})
    return long(table, person=None, frequency="n")


@pytest.mark.parametrize("roles", [{}, {"cluster": "town"}, {"weight": "w"}])
@pytest.mark.parametrize(("estimator", "model"), [(LOGIT, PLAIN), (NORMAL, MODEL)])
def test_estimates_and_both_errors_are_those_of_the_expanded_data(estimator, model, roles):
    short, full = (estimator.fit(model, data) for data in both(counted(), **roles))
    pd.testing.assert_frame_equal(short.parameters, full.parameters, rtol=1e-4)
    assert short.log_likelihood == pytest.approx(full.log_likelihood)
    assert (short.n_cases, short.n_people) == (full.n_cases, full.n_people)
    assert short.diagnostics.covariance == full.diagnostics.covariance


@pytest.mark.parametrize(
    "estimator",
    [
        rc.FKRB(grid=GRID, fixed={"z": 0.7}),
        rc.ElasticNet(grid=GRID, penalty="max", fixed={"z": 0.7}),
        rc.ElasticNet(grid=GRID, penalty=30.0, fixed="update", first_step=LOGIT),
        rc.GridLikelihood(grid=GRID, fixed="update", first_step=LOGIT),
    ],
)
def test_weights_on_a_grid_are_those_of_the_expanded_data(estimator):
    short, full = (estimator.fit(MODEL, data) for data in both(counted(300, 1)))
    np.testing.assert_allclose(short.distribution.weights, full.distribution.weights, atol=1e-3)
    np.testing.assert_allclose(short.fixed, full.fixed, atol=1e-3)
    assert short.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-2)


def test_cross_validation_by_named_clusters_is_that_of_the_expanded_data():
    estimator = rc.ElasticNet(grid=GRID, fixed={"z": 0.7}, folds=5)
    short, full = (estimator.fit(MODEL, data) for data in both(counted(300, 1), cluster="town"))
    np.testing.assert_allclose(short.tuning.curve["mse"], full.tuning.curve["mse"], rtol=1e-6)
    assert short.tuning.penalty == pytest.approx(full.tuning.penalty)


@pytest.mark.parametrize("size", [1, 1000, 10**7])
def test_two_counts_give_the_log_odds_and_its_textbook_error(size):
    fit = LOGIT.fit(rc.Model(constants=True), two_products(30 * size, 70 * size))
    row, error = fit.parameters.iloc[0], np.sqrt((1 / 30 + 1 / 70) / size)
    assert row.estimate == pytest.approx(np.log(7 / 3), abs=0.01 * error)
    assert row.std_error == pytest.approx(error, rel=1e-3)
    assert fit.diagnostics.covariance == "classical"


@pytest.mark.slow
def test_the_bootstrap_draws_people_and_not_rows():
    fit = rc.bootstrap(LOGIT, rc.Model(constants=True), two_products(300, 700), 150, workers=1)
    # 150 replicates measure a deviation to about 6%.
    error = np.sqrt(1 / 300 + 1 / 700)
    assert fit.parameters.bootstrap_std_error.iloc[0] == pytest.approx(error, rel=0.2)
    assert fit.diagnostics.clusters == 1000


def test_a_comparison_holds_out_people_and_not_rows(tmp_path):
    data, estimators = two_products(3000, 7000), {"logit": LOGIT}
    found = rc.compare(rc.Model(constants=True), data, estimators, workers=1)
    row = found.table.loc["logit"]
    assert row.elpd == pytest.approx(3000 * np.log(0.3) + 7000 * np.log(0.7), abs=4)
    assert row.se == pytest.approx(np.sqrt(10_000 * 0.21) * np.log(7 / 3), rel=0.01)
    assert found.pointwise.sum().item() == pytest.approx(row.elpd)
    found.save(tmp_path / "comparison.nc")
    assert "10,000" in rc.load(tmp_path / "comparison.nc").summary()


@pytest.mark.parametrize(("hold_out", "roles"), [(1, {}), ("people", {"cluster": "town"})])
def test_a_comparison_whose_split_is_the_same_gives_the_expanded_table(hold_out, roles):
    estimators = {"logit": LOGIT, "grid": rc.GridLikelihood(grid=GRID, fixed={"z": 0.7})}
    short, full = (
        rc.compare(MODEL, data, estimators, hold_out=hold_out, folds=3, workers=1)
        for data in both(counted(), **roles)
    )
    columns = ["elpd", "se", "dse", "p"]
    pd.testing.assert_frame_equal(short.table[columns], full.table[columns], atol=1e-3)
    assert short.n_held_out_cases == full.n_held_out_cases


def test_every_copy_of_every_case_is_held_out_once():
    short, full = (
        rc.compare(PLAIN, data, {"logit": LOGIT}, hold_out="cases", folds=3, workers=1)
        for data in both(counted())
    )
    assert short.n_held_out_cases == full.n_held_out_cases
    assert short.table.elpd.iloc[0] == pytest.approx(full.table.elpd.iloc[0], rel=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 1, 2, 15, 16, 17, 400, 10**9]), min_size=6, max_size=6))
def test_folds_share_out_every_copy_whoever_else_is_there(counts):
    table = choices(8).assign(n=lambda t: np.array([*counts, 20, 20])[t.person])
    layout = long(table, frequency="n").core.layout
    folds = Folds.for_clusters(cluster_hashes(layout), 4, 0)
    whole, alone = folds.portions(layout), folds.portions(layout.take(np.array([6]))[0])
    np.testing.assert_array_equal(np.bincount(whole.people, whole.frequencies), [*counts, 20, 20])
    np.testing.assert_array_equal(whole.frequencies[whole.people == 6], alone.frequencies)


def test_folds_vary_as_they_would_if_each_copy_fell_at_random():
    layout = long(choices(400).assign(n=5000), frequency="n").core.layout
    sizes = Folds.for_clusters(cluster_hashes(layout), 5, 0).portions(layout).frequencies
    sizes = sizes.reshape(400, 5)
    np.testing.assert_allclose(sizes.mean(axis=0), 1000, atol=6)
    np.testing.assert_allclose(sizes.std(axis=0), np.sqrt(5000 * 0.2 * 0.8), rtol=0.15)


def test_a_profile_interval_is_that_of_the_expanded_data():
    estimator = rc.GridLikelihood(grid=GRID, fixed={"z": 0.7})
    short, full = (
        rc.profile_interval(estimator.fit(MODEL, data), data, lambda b: b.x > 0, grid=GRID)
        for data in both(counted())
    )
    np.testing.assert_allclose(short, full, atol=2e-3)


@pytest.mark.slow
def test_a_posterior_and_its_leave_one_out_are_those_of_the_expanded_data():
    estimator = rc.DirichletMixture(grid=GRID, fixed={"z": 0.7}, draws=500, chains=2)
    datasets = both(counted(60, 3, 8))
    fits = [estimator.fit(MODEL, data) for data in datasets]
    short, full = (fit.distribution.mean(draws=True).to_numpy() for fit in fits)
    assert short.mean() == pytest.approx(full.mean(), abs=0.2 * full.std())
    assert short.std() == pytest.approx(full.std(), rel=0.15)
    short, full = (fits[0].to_datatree(data)["log_likelihood/choice"] for data in datasets)
    np.testing.assert_allclose(np.sort(short[0, 0]), np.sort(full[0, 0]))


def test_latent_classes_have_the_criteria_of_the_expanded_data():
    short, full = (rc.LatentClass(classes=2, starts=3).fit(MODEL, data) for data in both(counted()))
    np.testing.assert_allclose(short.selection.bic, full.selection.bic)
    pd.testing.assert_frame_equal(short.parameters, full.parameters, rtol=1e-3)


def test_partitions_count_the_same_people():
    dask = pytest.importorskip("dask.dataframe")
    table, estimator = counted(200, 1, 30), rc.ElasticNet(grid=GRID, fixed={"z": 0.7}, folds=3)
    table.loc[table.person < 50, "n"] = 0
    parts, whole = (
        estimator.fit(MODEL, long(each, frequency="n", weight="w"))
        for each in (dask.from_pandas(table, npartitions=4), table)
    )
    np.testing.assert_allclose(parts.tuning.curve["mse"], whole.tuning.curve["mse"], rtol=1e-6)
    assert parts.n_people == whole.n_people == table.n.sum() / 3


def test_a_wide_table_takes_frequencies():
    wide = pd.DataFrame({"pick": ["a", "b"], "n": [30, 70]})
    data = rc.ChoiceData.from_wide(wide, alternatives=["a", "b"], choice="pick", frequency="n")
    fit = LOGIT.fit(rc.Model(constants=True), data)
    assert fit.log_likelihood == pytest.approx(30 * np.log(0.3) + 70 * np.log(0.7))
    assert "standing for 100 people" in repr(data)


def test_simulated_copies_choose_independently():
    model, fixed = rc.Model(constants=True), {"constant[b]": np.log(3)}
    data = rc.simulation.simulate_choices(model, two_products(1000, 1000), fixed=fixed)
    assert data.assign(chosen=lambda t: t.chosen).n_people == 2000
    assert data.to_frame().query("alt == 'b'").chosen.mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    ("n", "words"),
    [
        ([-1, -1, 2, 2], "negative frequencies in case 1"),
        ([1, 2, 2, 2], "varies within case 1"),
        ([1, 1, None, None], "frequency on all of their rows"),
        ([0, 0, 0, 0], "Every frequency"),
        (list("aabb"), "holds text"),
        ([1, 1, 1e300, 1e300], "counts up to"),
    ],
)
def test_what_is_no_number_of_people_is_refused(n, words):
    with pytest.raises(rc.DataError, match=words):
        long(two_products(1, 2).to_frame().assign(n=n), person=None, frequency="n")


def test_fractions_count_as_they_stand_with_a_warning():
    with pytest.warns(rc.RcgridWarning, match="not whole"):
        data = two_products(30.5, 70.25)
    error = LOGIT.fit(rc.Model(constants=True), data).parameters.std_error.iloc[0]
    assert error == pytest.approx(np.sqrt(1 / 30.5 + 1 / 70.25), rel=1e-3)
