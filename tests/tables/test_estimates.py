from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcgrid as rc
from tests.spec.experiment import DATA, LOGIT, TABLE, build
from tests.tables.conftest import EFFECTS, KINDS, MODEL

pytestmark = pytest.mark.slow

COLUMNS = ["estimate", "std_error", "z", "p", "lower", "upper"]
PROFILES = {
    "A": {"form": "pill", "pain": "mild", "wait": 1, "cost": 25},
    "B": {"form": "drip", "pain": "severe", "wait": 0, "cost": 5},
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimator_has_every_table_and_keeps_it_when_saved(fits, kind, tmp_path):
    fits[kind].save(tmp_path / "fit.nc")
    fit, loaded = fits[kind], rc.load(tmp_path / "fit.nc")
    for ask in (
        lambda f: f.table(),
        lambda f: f.statistics.to_frame(),
        lambda f: pd.DataFrame(f.covariance),
        lambda f: f.wtp_table("cost"),
        lambda f: f.uptake(PROFILES),
    ):
        pd.testing.assert_frame_equal(ask(fit), ask(loaded))
    table = fit.table()
    assert list(table.columns[:6]) == COLUMNS
    assert table.index.str.fullmatch(r"pain\[mild\].* \(reference\)").any()
    assert table.estimate.notna().all()
    if fit.covariance is not None:
        errors = table.std_error[fit.covariance.index]
        np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), errors)
    assert fit.importance(DATA).estimate.sum() == pytest.approx(1)
    assert fit.uptake(PROFILES).estimate.sum() == pytest.approx(1)


def test_the_logit_has_the_textbook_sandwich_and_says_that_it_is_robust(fits):
    fit, design = fits["logit"], rc.Workspace(MODEL, DATA).design
    names = [*design.random, *design.fixed]
    x = np.hstack([design.x_random, design.x_fixed]).reshape(-1, 3, len(names))
    shares = np.exp(x @ fit.parameters.estimate[names].to_numpy())
    shares /= shares.sum(axis=1, keepdims=True)
    centred = x - np.einsum("cj,cjk->ck", shares, x)[:, None]
    bread = np.linalg.inv(np.einsum("cj,cjk,cjl->kl", shares, centred, centred))
    scores = centred[np.arange(len(x)), design.layout.chosen].reshape(80, 5, -1).sum(axis=1)
    expected = bread @ scores.T @ scores @ bread * 80 / 79
    np.testing.assert_allclose(fit.covariance.loc[names, names], expected, rtol=1e-3, atol=1e-8)

    table = fit.table(0.975)
    assert table.columns.name == "robust errors, 97.5% intervals"
    rows, errors = table.loc[names], np.sqrt(expected.diagonal())
    np.testing.assert_allclose(rows.p, 2 * stats.norm.sf(abs(rows.estimate) / errors), rtol=0.02)
    np.testing.assert_allclose(rows.upper, stats.norm.ppf(0.9875, rows.estimate, errors), rtol=1e-3)
    assert fits["normal"].table().attrs["errors"] == "classical"


def test_under_effects_coding_the_reference_has_the_row_it_would_have_as_a_coefficient(fits):
    other = LOGIT.fit(replace(EFFECTS, reference={"form": "drip"}), DATA)
    for ask in (lambda f: f.table(), lambda f: f.summary().full_table):
        found, expected = ask(fits["effects"]), ask(other).loc["form[jab]"]
        np.testing.assert_allclose(found.loc["form[jab] (reference)"], expected, rtol=1e-3)
    # A grid froze the same logit's coefficients, and keeps that logit's errors.
    frozen = fits["grid"].table().loc["form[jab] (reference)"]
    np.testing.assert_allclose(frozen, other.table().loc["form[jab]"], rtol=1e-3)


def test_a_class_profile_has_the_reference_levels(fits):
    table = fits["classes"].class_profile(DATA, price="cost")
    tastes = table.loc["taste"]
    assert list(tastes.index) == ["wait", "pain[mild] (reference)", "pain[severe]"]
    np.testing.assert_allclose(tastes.estimate.iloc[1], -tastes.estimate.iloc[2])
    np.testing.assert_allclose(tastes.std_error.iloc[1], tastes.std_error.iloc[2])
    assert (table.estimate.loc["wtp", "pain[mild] (reference)"] == 0).all()


def test_a_dissimilarity_is_tested_against_one(fits):
    table = fits["nested"].table()
    row = table.loc["dissimilarity[some]"]
    assert row.z == pytest.approx((row.estimate - 1) / row.std_error)
    assert "against 1" in table.columns.name


def test_a_posterior_has_its_diagnostics_and_no_tests(fits):
    import arviz_stats

    draws = fits["posterior"].distribution.mean(draws=True)
    row = fits["posterior"].table().loc["mean(wait)"]
    assert [row.lower, row.upper] == pytest.approx(np.quantile(draws, [0.025, 0.975]))
    assert row.r_hat == pytest.approx(arviz_stats.rhat(draws).item())
    assert row.ess_bulk == round(arviz_stats.ess(draws).item())
    assert np.isnan([row.z, row.p, fits["posterior"].statistics.aic]).all()


def test_a_bootstrap_gives_the_parameters_the_spread_of_their_replicates(fits):
    parameters, table = fits["bootstrap"].parameters, fits["bootstrap"].table()
    np.testing.assert_allclose(table.std_error[parameters.index], parameters.bootstrap_std_error)
    assert table.attrs["errors"] == "bootstrap"


@pytest.mark.parametrize("kind", ["lognormal", "classes"])
def test_without_a_stored_covariance_the_draws_give_it(fits, kind):
    exact, rebuilt = fits[kind].covariance, replace(fits[kind], _covariances={}).covariance
    units = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(rebuilt / units, exact / units, atol=0.2)
    assert np.abs(exact / units - np.eye(len(exact))).max(axis=None) > 0.5


def test_files_of_format_1_have_tables():
    folder = Path(__file__).parents[1] / "results" / "format_1"
    every = {"one": rc.load(folder / "fit.nc"), **rc.load(folder / "comparison.nc").fits}
    for fit in every.values():
        table, summary = fit.table(0.9), fit.summary(0.9).table
        np.testing.assert_allclose(table.estimate[summary.index], summary.estimate)
        if "lower" in summary:
            np.testing.assert_allclose(table.lower[summary.index], summary.lower)
        assert np.isnan(fit.statistics.null_log_likelihood)
    assert list(rc.table(every).to_frame()) == list(every)


def test_the_statistics_of_the_swissmetro_logit_are_biogemes():
    model = rc.Model(fixed=["time", "cost"], constants=True)
    found = LOGIT.fit(model, rc.datasets.swissmetro()).statistics
    expected = {"null_log_likelihood": -6964.663, "aic": 10670.504, "bic": 10697.784}
    expected |= {"n_parameters": 4, "pseudo_r2": 0.235, "adjusted_pseudo_r2": 0.234}
    assert dict(found[list(expected)]) == pytest.approx(expected, abs=2e-3)


def test_frequencies_give_the_statistics_of_the_expanded_data(fits):
    roles = {"case": "task", "alternative": "option", "choice": "chosen", "person": "id"}
    counted = rc.ChoiceData.from_long(TABLE.assign(n=2), **roles, opt_out="Neither", frequency="n")
    doubled = build(pd.concat([TABLE, TABLE.assign(id=TABLE.id + 100)]))
    one, other = (LOGIT.fit(MODEL, data).statistics for data in (counted, doubled))
    pd.testing.assert_series_equal(one, other)
    assert one.null_log_likelihood == pytest.approx(-800 * np.log(3))
    assert fits["smooth weights"].statistics.n_parameters == 2 + len(fits["logit"].fixed)


def test_a_ranking_counts_as_one_case_and_its_null_is_one_over_the_orders():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"case": np.repeat(range(50), 4), "x": rng.normal(size=200)})
    table = table.assign(alt=np.tile(range(4), 50), noisy=-table.x - rng.gumbel(size=200))
    table["place"] = table.groupby("case").noisy.rank()
    data = rc.ChoiceData.from_ranks(table, case="case", alternative="alt", rank="place")
    fit = LOGIT.fit(rc.Model(fixed=["x"]), data)
    assert fit.statistics.null_log_likelihood == pytest.approx(-50 * np.log(24))
    assert fit.statistics.n_cases == 50
    assert list(fit.importance(data).estimate) == [1]
    first = rc.ChoiceData.from_long(
        table.assign(y=table.place == 1), case="case", alternative="alt", choice="y"
    )
    with pytest.raises(rc.DataError, match="different data"):
        rc.likelihood_ratio(fit, LOGIT.fit(rc.Model(fixed=["x"], constants=True), first))


def test_shares_count_people_only_if_they_have_sizes():
    x = np.random.default_rng(0).normal(size=(30, 2))
    shares = np.exp(x) / (1 + np.exp(x).sum(axis=1, keepdims=True))
    table = pd.DataFrame({"m": np.repeat(range(30), 2), "alt": [0, 1] * 30, "n": 100})
    table = table.assign(x=x.ravel(), s=shares.ravel())
    roles = {"market": "m", "alternative": "alt", "share": "s", "outside_good": True}
    model, fkrb = rc.Model(random=["x"]), rc.FKRB(grid=rc.Grid.uniform({"x": (0, 2)}, 5))
    sized = fkrb.fit(model, rc.ChoiceData.from_shares(table, **roles, size="n")).statistics
    assert sized.null_log_likelihood == pytest.approx(-3000 * np.log(3))
    assert (sized.n_people, sized.n_markets) == (3000, 30)
    fit = fkrb.fit(model, rc.ChoiceData.from_shares(table, **roles))
    assert dict(fit.statistics.dropna()) == {"n_markets": 30}
    assert "People" not in str(rc.table(fit))
    expected = {1: 1 / (1 + np.exp(-1)), "outside good": 1 / (1 + np.exp(1))}
    assert dict(fit.uptake({"x": 1}).estimate) == pytest.approx(expected, abs=1e-3)
