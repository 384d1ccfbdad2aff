import json
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from typer.testing import CliRunner

import rcgrid as rc
from rcgrid.cli.app import app
from rcgrid.evaluation.splits import split_cases
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility

pytestmark = pytest.mark.slow

MODEL = rc.Model(random=["x"], fixed=["z"])
LOGIT = {"logit": rc.MultinomialLogit()}
GRID = rc.Grid.uniform({"x": (-5, 7)}, 13)
BOTH = {"grid": rc.GridLikelihood(grid=GRID, first_step=rc.MultinomialLogit()), **LOGIT}


def logsumexp(values, axis=0):
    return np.logaddexp.reduce(values, axis=axis)


def survey(*, outside=False, opt_out=False, n=60):
    """4 to 7 tasks a person, labelled out of order, each with 2 or 3 options."""
    rng, rows = np.random.default_rng(3), []
    for person in range(n):
        taste = rng.normal(1, 1)
        for task in rng.permutation(4 + person % 4):
            labels = ["a", "b", "c"][: rng.integers(2, 4)]
            x, z = rng.normal(size=(2, len(labels)))
            utility = np.append(taste * x - z, [0.0] * (outside or opt_out))
            best = (utility + rng.gumbel(size=len(utility))).argmax()
            options = [*zip(labels, x, z, strict=True), *[("none", np.nan, np.nan)] * opt_out]
            rows += [(person, task, *each, int(j == best)) for j, each in enumerate(options)]
    table = pd.DataFrame(rows, columns=["id", "task", "alt", "x", "z", "y"])
    return table.assign(w=1.0 + table.id % 3, town=table.id // 3)


def as_data(table, **roles):
    roles = {"case": "task", "alternative": "alt", "choice": "y", "person": "id"} | roles
    return rc.ChoiceData.from_long(table, **roles)


def last(table, n):
    tasks = table[["id", "task"]].drop_duplicates().groupby("id").tail(n)
    return table.set_index(["id", "task"]).index.isin(pd.MultiIndex.from_frame(tasks))


def folds_of(table, folds, seed):
    data = as_data(table)
    fold_of = split_cases(
        data, Utility.of(Terms.learn(MODEL, data)).design(data), "cases", folds, seed
    )[0]
    return pd.Series(fold_of, data.core.cases)


def by_hand(estimator, table, held, **roles):
    """Each held-out task's score and hit, by Bayes' rule on the fit's points."""
    fit = estimator.fit(MODEL, as_data(table[~held], **roles))
    weights, fixed = np.asarray(fit.distribution.weights), fit.fixed.to_dict()
    points, rows = fit.distribution.points["x"].to_numpy()[weights > 0], []

    def tasks(own):
        return [own[own.task == task] for task in np.unique(own.task)]

    def logs(task):
        utility = np.outer(task.x, points) + fixed["z"] * task.z[:, None]
        if "opt_out" in roles:
            utility[task.alt == "none"] = fixed["constant[none]"]
        if roles.get("outside_good"):
            utility = np.vstack([utility, np.zeros(len(points))])
        return utility - logsumexp(utility, axis=0), task.y.argmax() if task.y.any() else -1

    records = table.assign(held=held).to_records()
    for person in np.unique(records.id):
        own = records[records.id == person]
        belief = np.log(weights[weights > 0])
        for each, chosen in (logs(task) for task in tasks(own[~own.held])):
            belief = belief + each[chosen]
        for each, chosen in (logs(task) for task in tasks(own[own.held])):
            mixed = logsumexp(each + belief - logsumexp(belief), axis=1)
            rows.append((person, mixed[chosen], mixed[chosen] == mixed.max()))
    return pd.DataFrame(rows, columns=["id", "score", "hit"])


@pytest.fixture(scope="module")
def table():
    return survey()


@pytest.fixture(scope="module")
def compared(table):
    return rc.compare(MODEL, as_data(table), BOTH, hold_out=2)


@pytest.mark.parametrize("extra", [{"outside_good": True}, {"opt_out": "none"}])
def test_last_cases_are_scored_as_by_hand_with_weights_and_clusters(extra):
    table = survey(outside="outside_good" in extra, opt_out="opt_out" in extra)
    roles = {"weight": "w", "cluster": "town", **extra}
    comparison = rc.compare(MODEL, as_data(table, **roles), BOTH, hold_out=2)
    cases = by_hand(BOTH["grid"], table, last(table, 2), **roles)
    weights = (1 + cases.id % 3) / 2
    scores, row = weights * cases.score, comparison.table.loc["grid"]
    assert np.allclose(comparison.pointwise.sel(estimator="grid"), scores.groupby(cases.id).sum())
    assert row.elpd == pytest.approx(scores.sum())
    assert row.se == pytest.approx(np.sqrt(20) * scores.groupby(cases.id // 3).sum().std(ddof=0))
    assert row.hit_rate == pytest.approx(np.average(cases.hit, weights=weights))
    assert (comparison.folds, comparison.n_held_out_cases) == (1, 120)


def test_folds_of_cases_are_scored_as_by_hand_in_any_order_of_rows(table):
    shuffled = as_data(table.sample(frac=1, random_state=0))
    comparison = rc.compare(MODEL, shuffled, BOTH, hold_out="cases", folds=2, seed=4)
    fold = folds_of(table, 2, 4)[pd.MultiIndex.from_frame(table[["id", "task"]])].to_numpy()
    cases = pd.concat([by_hand(BOTH["grid"], table, fold == each) for each in range(2)])
    assert comparison.table.elpd["grid"] == pytest.approx(cases.score.sum())
    assert comparison.table.hit_rate["grid"] == pytest.approx(cases.hit.mean())


def test_folds_are_even_for_each_person_and_overall_and_follow_the_seed(table):
    folds = folds_of(table, 5, 0)
    counts = pd.crosstab(folds.index.get_level_values(0), folds.to_numpy())
    assert np.ptp(counts.to_numpy(), axis=1).max() == 1
    assert np.ptp(counts.sum().to_numpy()) <= 1
    assert 0.1 < (folds == folds_of(table, 5, 1)).mean() < 0.3


def test_a_tie_shares_its_hit(table):
    held = last(table, 1)
    twins = table.assign(x=table.x.mask(held, 0.3), z=table.z.mask(held, 0.1))
    row = rc.compare(MODEL, as_data(twins), LOGIT, hold_out=1).table.iloc[0]
    sizes = table[held].groupby("id").size()
    assert (row.hit_rate, row.elpd) == pytest.approx(((1 / sizes).mean(), -np.log(sizes).sum()))


@pytest.mark.parametrize("outside", [False, True])
def test_a_probability_that_underflows_is_scored_in_logs_and_named(outside):
    table = survey(outside=outside)
    held, chosen = last(table, 2), table.groupby(["id", "task"]).y.transform("sum")
    wrong = held & (table.id == 7) & (table.y == 0)
    table = table.assign(z=table.z.mask(wrong, -3000.0))
    if outside:
        table.loc[held & (table.id == 7), "y"] = 0
        table.loc[held & (chosen == 0) & (table.id > 40), "z"] = -40.0
    with pytest.warns(rc.RcgridWarning) as caught:
        comparison = rc.compare(MODEL, as_data(table, outside_good=outside), LOGIT, hold_out=2)
    assert any("to 2 of the held-out choices" in str(each.message) for each in caught)
    cases = by_hand(LOGIT["logit"], table, held, outside_good=outside)
    assert np.allclose(comparison.pointwise[0], cases.groupby("id").score.sum())


def test_a_choice_that_a_kernel_rules_out_has_a_finite_score_and_is_named(table):
    def kernel(x, coefficients):
        return softmax(x @ coefficients.T, axis=1)

    wrong = last(table, 1) & (table.id == 7) & (table.y == 1)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "z"], kernel=kernel), as_data(table))
    data = as_data(table.assign(z=table.z.mask(wrong, 5000.0)))
    with pytest.warns(rc.RcgridWarning) as caught:
        comparison = rc.compare(fit.model, data, {"fit": fit}, hold_out=1)
    assert any("of person 7" in str(each.message) for each in caught)
    assert comparison.pointwise.sel(person=7).item() == pytest.approx(np.log(1e-300))


@pytest.mark.parametrize(("hold_out", "words"), [(4, "16 of 60"), ("cases", "1 of 60")])
def test_people_with_too_few_cases_are_fitted_but_not_scored(table, hold_out, words):
    table = table[(table.id != 1) | (table.task == 0)]
    with pytest.warns(rc.RcgridWarning, match=f"{words} people have"):
        comparison = rc.compare(MODEL, as_data(table), LOGIT, hold_out=hold_out, folds=2)
    assert comparison.pointwise.sizes["person"] == 60 - int(words.split()[0])
    if hold_out == 4:
        held = last(table, 4) & (table.groupby("id").task.transform("nunique") > 4)
        expected = by_hand(LOGIT["logit"], table, held).score.sum()
        assert comparison.table.elpd.item() == pytest.approx(expected)


def test_a_person_of_weight_zero_is_as_good_as_absent(table):
    table = table.assign(w=table.w * (table.id > 4))
    one, other = (
        rc.compare(MODEL, as_data(each, weight="w"), LOGIT, hold_out="cases", folds=2).table
        for each in (table, table[table.w > 0])
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_level_seen_only_in_held_out_cases_keeps_some_in_the_fit(table):
    is_rare = last(table, 1) & (table.alt == "a") & (table.id < 20)
    data = as_data(table.assign(kind=np.where(is_rare, "rare", "plain")))
    with pytest.warns(rc.RcgridWarning, match=r"kind\[rare\].* of those 60 cases stayed"):
        comparison = rc.compare(rc.Model(fixed=["x", "z", "kind"]), data, LOGIT, hold_out=1)
    assert 55 <= comparison.n_held_out_cases <= 58
    assert comparison.pointwise.min() > -10


def test_what_cannot_be_held_out_is_refused_with_the_reason(table):
    trips = table.assign(task=table.id * 10 + table.task)
    for data, hold_out, reason in [
        (as_data(trips, person=None), "cases", "no person column"),
        (as_data(table[table.task == 0]), 1, "only one case"),
        (as_data(table), 7, "nobody has more than 7"),
        (as_data(table.assign(town=0), cluster="town"), 1, "Fewer than two clusters"),
        *((as_data(table), bad, "hold_out must be") for bad in ("tasks", 0, 0.2, True, None)),
    ]:
        with pytest.raises(rc.RcgridError, match=reason):
            rc.compare(MODEL, data, LOGIT, hold_out=hold_out)


def test_the_result_says_what_was_held_out_and_still_plots(compared):
    words = "each person's last 2 cases (120 in all)"
    assert words in compared.verdict
    assert words in compared.summary()
    assert "hit_rate" in compared.summary().table
    assert compared.table.weight.sum() == pytest.approx(1)
    az.plot_compare(compared.table)
    axes = rc.plots.score_differences(compared)
    assert words in axes.get_title() + axes.get_title("left")
    plt.close("all")


def test_a_saved_comparison_keeps_what_was_held_out(compared, tmp_path):
    compared.save(tmp_path / "c.nc")
    assert rc.load(tmp_path / "c.nc").summary() == compared.summary()


def test_a_file_that_does_not_say_what_was_held_out_held_out_people():
    comparison = rc.load(Path(__file__).parents[1] / "results/format_1/comparison.nc")
    assert (comparison.hold_out, comparison.n_held_out_cases) == ("people", None)


def test_a_model_file_holds_out_cases(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("t.csv", index=False)
    Path("m.toml").write_text(
        "data.file = 't.csv'\nmodel.fixed = ['x', 'z']\ncompare.hold_out = 2\n"
        "long = { case = 'task', alternative = 'alt', choice = 'y', person = 'id' }"
    )
    result = CliRunner().invoke(app, ["compare", "m.toml", "--estimator", "logit", "--out", "o"])
    record = json.loads(Path("o/results.json").read_text())["comparison"]
    cases = by_hand(LOGIT["logit"], table, last(table, 2))
    assert (record["hold_out"], record["n_held_out_cases"]) == (2, 120)
    assert record["scores"][0]["hit_rate"] == pytest.approx(cases.hit.mean())
    for text in (result.stdout, Path("o/report.html").read_text(encoding="utf-8")):
        assert "last 2 cases" in text
        assert f"{cases.hit.mean():.3g}" in text
