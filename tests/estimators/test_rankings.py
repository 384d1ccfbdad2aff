"""Rankings and best-worst answers: published values, direct sums, and what is of first choices."""

import warnings
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.simulation import Discrete, simulate_choices
from tests.reference import reference_table

KINDS = ["ranks", "sequential", "pairs"]
MODEL = rc.Model(random=["x"], fixed=["price"], offset="lift")
POINTS, WEIGHTS = np.array([-1.0, 1.5]), np.array([0.4, 0.6])
KNOWN = {"grid": rc.Grid.from_points({"x": POINTS}), "fixed": {"price": -1.0}}


def answers(n_people, tasks, seed=0):
    """Uneven tasks with arbitrary answers: some first ranks, and a best and a worst."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 6, n_people * tasks)
    task = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame(rng.normal(size=(len(task), 3)), columns=["x", "price", "lift"])
    table = table.assign(id=task // tasks, task=task, noise=rng.random(len(task)))
    order = table.groupby("task")["noise"].rank()
    return table.assign(
        item=table.groupby("task").cumcount(),
        place=order.where(order <= rng.integers(1, sizes + 1)[task]),
        best=order == 1,
        worst=order == sizes[task],
    )


def build(table, kind, **roles):
    roles = {"case": "task", "alternative": "item", "person": "id"} | roles
    if kind == "ranks":
        return rc.ChoiceData.from_ranks(table, rank="place", **roles)
    return rc.ChoiceData.from_best_worst(table, best="best", worst="worst", method=kind, **roles)


@cache
def simulated(kind, n_people=150, tasks=4):
    truth = Discrete(pd.DataFrame({"x": POINTS}), WEIGHTS)
    data = build(answers(n_people, tasks), kind)
    return simulate_choices(MODEL, data, truth, fixed={"price": -1.0})


@cache
def true_fit():
    class Truth(rc.Estimator):
        def estimate(self, workspace):
            return workspace.result(POINTS[:, None], WEIGHTS, [-1.0])

    return Truth().fit(MODEL, simulated("ranks"))


def chance(rows, taste, kind):
    """Of one task's answer. A partial ranking's is the sum over the full ones that agree."""
    odds = np.exp(taste * rows["x"] - rows["price"] + rows["lift"]).to_numpy()
    best, worst = rows["best"].argmax(), rows["worst"].argmax()
    if kind == "pairs":
        return odds[best] / odds[worst] / sum(a / b for a, b in permutations(odds, 2))
    if kind == "sequential":
        return odds[best] / odds.sum() / odds[worst] / (1 / np.delete(odds, best)).sum()
    named = rows["place"].to_numpy().argsort()[: rows["place"].count()].tolist()
    orders = [list(o) for o in permutations(range(len(odds))) if list(o[: len(named)]) == named]
    return sum((odds[o] / np.cumsum(odds[o][::-1])[::-1]).prod() for o in orders)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(KINDS), st.sampled_from(["id", None]))
def test_all_the_stages_of_a_task_share_the_persons_tastes(seed, kind, person):
    table = answers(3, 2, seed)
    by_task = table.groupby(["id", "task"]).apply(
        lambda rows: pd.Series([chance(rows, taste, kind) for taste in POINTS])
    )
    expected = np.log(by_task.groupby(person or "task").prod() @ WEIGHTS)
    data = build(table.sample(frac=1, random_state=seed), kind, person=person)
    assert_allclose(true_fit().log_density(data).sort_index(), expected)


def test_the_game_rankings_give_mlogits_estimates():
    data = rc.ChoiceData.from_ranks(
        reference_table("game"), case="chid", alternative="platform", rank="ch"
    )
    model = rc.Model(fixed=["own"], by_alternative=["hours", "age"], constants=True, base="PC")
    fit = rc.MultinomialLogit().fit(model, data)
    assert fit.log_likelihood == pytest.approx(-516.552, abs=1e-3)
    assert (fit.n_cases, fit.n_people) == (91, 91)
    found = fit.parameters.loc[["own", "constant[Xbox]", "hours[Xbox]"], ["estimate", "std_error"]]
    assert_allclose(found, [[0.96337, 0.19040], [2.73377, 1.53610], [-0.17301, 0.04570]], atol=2e-5)


@pytest.mark.parametrize(
    ("method", "value", "expected"),
    [
        ("pairs", -1318.006, {"origin": 1.13096, "price": 2.01292, "safety": 2.07194}),
        ("sequential", -1309.708, {"origin": 1.31284}),
    ],
)
def test_the_rice_answers_give_the_reference_estimates(method, value, expected):
    data = build(reference_table("rice_best_worst"), method, case="question", person="person")
    fit = rc.MultinomialLogit().fit(rc.Model(constants=True, base="washfree"), data)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-3)
    for item, estimate in expected.items():
        assert fit.fixed[f"constant[{item}]"] == pytest.approx(estimate, abs=2e-5)
    if method == "pairs":
        error = fit.parameters.loc["constant[origin]", "std_error"]
        assert error == pytest.approx(0.11785, abs=1e-5)


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        *((rc.LatentClass(classes=2), kind) for kind in KINDS),
        *((rc.HierarchicalBayes(draws=100, tune=100, chains=1), kind) for kind in KINDS),
        (rc.NormalMixedLogit(), "ranks"),
        (rc.GridLikelihood(grid=30, fixed="update"), "sequential"),
        (rc.LogitMixedLogit(grid=50, draws=0), "pairs"),
        (rc.ElasticNet(grid=30, loss="likelihood"), "ranks"),
        (rc.FKRB(grid=30), "pairs"),
        (rc.DirichletMixture(grid=30, draws=100, chains=1), "sequential"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_every_estimator_recovers_the_tastes_behind_simulated_answers(estimator, kind):
    with warnings.catch_warnings(action="ignore"):  # The chains are short.
        fit = estimator.fit(MODEL, simulated(kind))
    # With 150 people the mean of 0.5 has a standard error of about 0.11.
    assert fit.distribution.mean()["x"] == pytest.approx(0.5, abs=0.35)
    assert fit.distribution.sd()["x"] == pytest.approx(1.225, abs=0.35)
    assert fit.fixed["price"] == pytest.approx(-1.0, abs=0.2)
    assert (fit.n_cases, fit.n_people) == (600, 150)


def test_the_elastic_net_and_its_folds_are_those_of_the_first_choices():
    data, grid = simulated("sequential"), rc.Grid.from_points({"x": np.linspace(-3, 3, 13)})
    firsts = rc.ChoiceData.from_long(
        data.to_frame(), case="task", alternative="item", person="id", choice="best"
    )
    with warnings.catch_warnings(action="ignore"):  # Least squares misses some of a panel.
        ours, theirs = (
            rc.ElasticNet(**KNOWN | {"grid": grid}).fit(MODEL, d) for d in (data, firsts)
        )
    assert_allclose(ours.tuning.curve["mse"], theirs.tuning.curve["mse"])
    assert_allclose(ours.distribution.weights, theirs.distribution.weights, atol=1e-8)


def test_least_squares_is_exact_on_all_the_rankings_in_their_true_numbers():
    """On the stages as cases it is not: what is left after a first choice depends on tastes."""
    task = pd.DataFrame({"item": [0, 1, 2], "x": [-1.0, 0.0, 1.0], "price": [0.3, 0.0, 0.1]})
    parts = [task.assign(task=n, place=order) for n, order in enumerate(permutations([1, 2, 3]))]
    parts = [rows.assign(lift=0.0, best=0, worst=0) for rows in parts]
    for rows in parts:
        rows["n"] = round(1e9 * WEIGHTS @ [chance(rows, taste, "ranks") for taste in POINTS])
    fit = rc.FKRB(**KNOWN).fit(MODEL, build(pd.concat(parts), "ranks", person=None, frequency="n"))
    assert_allclose(fit.distribution.weights, WEIGHTS, atol=1e-6)
    assert "first choices alone" in str(fit)
    stages = pd.concat(rows[rows["place"] >= n].assign(stage=n) for rows in parts for n in (1, 2))
    roles = {"case": "stage", "alternative": "item", "person": "task", "frequency": "n"}
    by_hand = rc.ChoiceData.from_long(stages.eval("top = place == stage"), choice="top", **roles)
    assert abs(rc.FKRB(**KNOWN).fit(MODEL, by_hand).distribution.weights[0] - WEIGHTS[0]) > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_money_gives_the_same_likelihood_and_nests_are_refused(kind):
    data, names = simulated(kind), ["x", "price"]
    plain, money = (
        rc.MultinomialLogit().fit(rc.Model(fixed=names, offset="lift", wtp_space=price), data)
        for price in (None, "price")
    )
    assert money.log_likelihood == pytest.approx(plain.log_likelihood)
    with pytest.raises(rc.SpecificationError, match="only under the logit"):
        rc.MultinomialLogit().fit(rc.Model(fixed=names, kernel=rc.NestedLogit({"a": [0, 1]})), data)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_and_their_kin_are_of_first_choices(kind):
    table, fit = answers(20, 2), true_fit()
    firsts = rc.ChoiceData.from_long(
        table, case="task", alternative="item", person="id", choice="best"
    )

    def results(data):
        fewer = data.without_choices().query("item != 1")
        return [
            fit.predict(data),
            fit.market_shares(data.assign(price=0.0)),
            fit.elasticities(data, "price"),
            fit.diversion_ratios(data),
            fit.consumer_surplus(data, fewer, price="price"),
        ]

    for ours, theirs in zip(results(build(table, kind)), results(firsts), strict=True):
        assert_allclose(ours, theirs)
    with pytest.raises(rc.DataError, match=r"ranked or named.*without_choices"):
        build(table, kind).query("item != 1")


@pytest.mark.parametrize("kind", ["ranks", "sequential"])
def test_a_held_out_task_is_scored_whole_and_its_hit_is_the_first_choices(kind):
    data, fit = simulated(kind), true_fit()
    with pytest.warns(rc.RcgridWarning, match="rests on an earlier Fit"):
        found = rc.compare(MODEL, data, {"true": fit}, hold_out=1, workers=1)
    earlier, last = data.query("task % 4 < 3"), data.query("task % 4 == 3")
    score = fit.log_density(data).sum() - fit.log_density(earlier).sum()
    table = last.to_frame().assign(p=fit.predict(last, given=earlier).to_numpy())
    picks = table.loc[table.groupby("task")["p"].idxmax(), "place" if kind == "ranks" else "best"]
    assert_allclose(
        found.table.loc["true", ["elpd", "hit_rate"]].tolist(), [score, (picks == 1).mean()]
    )


def test_with_no_panel_a_task_is_one_unit_of_folds_and_resamples():
    data, logit = build(simulated("ranks").to_frame(), "ranks", person=None), rc.MultinomialLogit()
    assert rc.compare(MODEL, data, {"a": logit}, folds=2, workers=1).pointwise.shape == (1, 600)
    assert rc.bootstrap(logit, MODEL, data, 2, workers=1).diagnostics.clusters == 600
    with pytest.raises(rc.DataError, match="no person column"):
        rc.compare(MODEL, data, {"a": logit}, hold_out="cases")


def test_a_tree_has_the_likelihood_of_whole_answers_and_replicates_first_choices(tmp_path):
    data = simulated("sequential")
    with warnings.catch_warnings(action="ignore"):  # The chain is short.
        fit = rc.DirichletMixture(**KNOWN, draws=50, chains=1).fit(MODEL, data)
    tree = fit.to_datatree(data)
    total = tree["log_likelihood"]["choice"].sum("person").mean()
    assert float(total) == pytest.approx(fit.log_likelihood, abs=3)
    assert tree["posterior_predictive"]["choice"].shape == (1, 50, 600)
    fit.save(tmp_path / "fit.nc")
    assert "best-worst answers (sequential)" in str(rc.load(tmp_path / "fit.nc"))


def test_an_item_that_is_never_the_best_has_a_constant_unless_it_is_always_the_last():
    orders = [[1, 2, 3], [2, 1, 3], [1, 3, 2]]
    table = pd.DataFrame({"task": np.repeat([0, 1, 2], 3), "item": list("abc") * 3})
    table = table.assign(place=np.ravel(orders)).eval("best = place == 1\nworst = place == 3")
    for kind in KINDS:
        data = build(table.assign(n=10), kind, person=None, frequency="n")
        fit = rc.MultinomialLogit().fit(rc.Model(constants=True), data)
        assert fit.converged
        with pytest.raises(rc.SpecificationError, match="Nobody chose 'c'"):
            rc.MultinomialLogit().fit(fit.model, build(table[:6], kind, person=None))


def ranked(places):
    table = {"task": [7] * 3 + [8] * 3, "item": list("abcabc"), "place": places}
    return build(table, "ranks", person=None)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([1, 2, 3, 1, 2, 2], r"1 case has tied ranks in 'place' \(case 8\)"),
        ([1, 1, None, 1.5, 1.5, 3], r"2 cases have tied ranks in 'place' \(case 7, 8\)"),
        ([1, None, 3, 1, 2, 3], r"partial ranking that skips a place \(case 7\)"),
        ([1, 2, 3, 1, 0, 0], r"a rank below 1, 0 \(case 8\)"),
        ([1, 2, 3, None, None, None], r"no rank at all in 'place' \(case 8\)"),
        ([1, 2, 3, 1, "2nd", "3"], "holds '2nd' in case 8"),
    ],
)
def test_ranks_that_say_no_order_are_refused_with_their_cases(places, message):
    with pytest.raises(rc.DataError, match=message):
        ranked(places)


def test_a_full_ranking_with_gaps_keeps_its_order_and_is_warned_of():
    with pytest.warns(rc.RcgridWarning, match="do not run 1, 2, 3 in case 8"):
        assert ranked([1, 2, 3, 99, 1, 4]).core.layout.places.tolist() == [1, 2, 3, 3, 1, 2]


def test_best_and_worst_may_be_marks_labels_or_one_signed_column():
    table = answers(5, 2).assign(item=lambda t: "item " + t["item"].astype(str))
    expected = build(table, "pairs").core.layout.places
    labels = {
        name: table["item"].where(table[name]).groupby(table["task"]).transform("first")
        for name in ("best", "worst")
    }
    assert_allclose(build(table.assign(**labels), "pairs").core.layout.places, expected)
    blanks = table.assign(best=table["best"].map({True: "yes"}))
    assert_allclose(build(blanks, "pairs").core.layout.places, expected)
    signed = table.assign(both=1 * table["best"] - table["worst"])
    data = rc.ChoiceData.from_best_worst(signed, case="task", best="both", worst="both")
    assert_allclose(data.core.layout.places, expected)
    with pytest.raises(rc.DataError, match="both best and worst"):
        build(table.assign(worst=table["best"]), "pairs")
    with pytest.raises(rc.DataError, match=r"For the worst.*no chosen row \(case 3 of person 1\)"):
        build(table.assign(worst=table["worst"] & (table["task"] != 3)), "pairs")
    with pytest.raises(rc.SpecificationError, match="Did you mean 'pairs'"):
        build(table, "pair")
