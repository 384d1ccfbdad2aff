"""The nested logit as a user meets it: estimates, answers, files, warnings and refusals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from tests.kernels import slow

TRUTH = {"first": 0.5, "second": 0.75}
NAMES = ["dissimilarity[first]", "dissimilarity[second]"]
KERNEL = rc.NestedLogit(slow.NESTS)
PLAIN = rc.Model(fixed=["x", "price"], kernel=KERNEL)
MIXED = rc.Model(random=["x"], fixed=["price"], traits=["age"], kernel=KERNEL)


def simulated(n_people, n_cases, spread=0.0, truth=TRUTH):
    offers = slow.table(n_people, n_cases)
    tastes = 1 + spread * (
        offers.age + np.random.default_rng(1).normal(size=n_people)[offers.person]
    )
    return slow.choose(offers, tastes * offers.x - 0.8 * offers.price, slow.NESTS, truth)


@pytest.fixture(scope="module")
def panel():
    return slow.data(simulated(160, 8, 0.6))


@pytest.fixture(scope="module")
def normal(panel):
    return rc.NormalMixedLogit().fit(MIXED, panel)


def test_dissimilarities_are_recovered_under_a_random_coefficient_with_traits(normal):
    truth = pd.Series([0.5, 0.75, -0.8, 0.6, 0.6], [*NAMES, "price", "sd(x)", "shift(x, age)"])
    found = normal.parameters.loc[truth.index]
    assert (abs(found.estimate - truth) < 3 * found.std_error).all()
    assert (found.std_error < 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        rc.GridLikelihood(grid=25, fixed="update"),
        rc.ElasticNet(grid=25, penalty=10.0, fixed="update"),
        rc.HierarchicalBayes(components=1, chains=2, draws=150, tune=100),
        rc.NormalMixedLogit(rule="adapted"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_other_estimators_find_the_same_dissimilarities(estimator, panel, normal):
    fit = estimator.fit(MIXED, panel)
    assert (abs(fit.fixed - normal.fixed)[NAMES] < normal.parameters.std_error[NAMES]).all()


def test_a_first_step_with_other_members_in_its_nests_is_refused(panel, normal):
    other = replace(MIXED, kernel=rc.NestedLogit({"first": ["a", "d"], "second": ["c", "e"]}))
    with pytest.raises(rc.SpecificationError, match="another set of nests"):
        rc.FKRB(first_step=normal).fit(other, panel)


def test_the_asymptotic_errors_are_those_of_the_slow_likelihood():
    table = simulated(3000, 1)
    fit = rc.MultinomialLogit().fit(PLAIN, slow.data(table))
    x, chosen = table[["x", "price"]].to_numpy(), table.chosen.to_numpy().reshape(-1, 5).T == 1

    def height(b):
        values = dict(zip(slow.NESTS, b[2:], strict=True))
        chances = slow.chances((x @ b[:2]).reshape(-1, 5).T, "abcde", slow.NESTS, values)[0]
        return np.log(chances[chosen]).sum()

    at, steps = fit.fixed.to_numpy(), 1e-3 * np.eye(4)
    assert fit.log_likelihood == pytest.approx(height(at))
    curvature = [
        [
            height(at + a - b) + height(at - a + b) - height(at + a + b) - height(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(curvature) / 4e-6).diagonal())
    assert fit.parameters.std_error.to_numpy() == pytest.approx(errors, rel=1e-3)


@pytest.fixture(scope="module")
def small():
    table = simulated(3000, 1)
    return table[table.case < 20], rc.MultinomialLogit().fit(PLAIN, slow.data(table))


def slow_answers(fit, table):
    utility = table[["x", "price"]].to_numpy() @ fit.fixed[["x", "price"]].to_numpy()
    values = dict(zip(slow.NESTS, fit.fixed[NAMES], strict=True))
    return [part[:, 0] for part in slow.by_case(table, utility[:, None], slow.NESTS, values)]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(price=t.price + (t.alt == "a")),
        lambda t: t[t.alt != "a"],
        lambda t: t.replace({"alt": {"b": "a new one"}}),
        lambda t: t.assign(alt=pd.Categorical(t.alt, list("edcba"))),
    ],
)
def test_predictions_and_surplus_follow_the_nests_in_any_scenario_and_after_loading(
    change, small, tmp_path
):
    table, fit = small
    fit.save(tmp_path / "fit.nc")
    after = change(table)
    (_, old), (expected, new) = slow_answers(fit, table), slow_answers(fit, after)
    before, scenario = (slow.data(each, choice=None) for each in (table, after))
    scenario = scenario.treat_as(dict.fromkeys(set(after.alt) - set(table.alt)))
    for each in (fit, rc.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.predict(scenario), expected)
        surplus = each.consumer_surplus(before, scenario, price="price")
        np.testing.assert_allclose(surplus, (new - old) / -fit.fixed["price"], atol=1e-12)


def test_elasticities_are_the_textbooks(small):
    table, fit = small
    chance = slow_answers(fit, table)[0].reshape(-1, 5)
    effect = fit.fixed["price"] * table.price.to_numpy().reshape(-1, 5)[:, 0]
    inverse, within = 1 / fit.fixed[NAMES[0]], chance[:, 0] / chance[:, :2].sum(axis=1)
    elsewhere = -effect * chance[:, 0]
    sibling = elsewhere + effect * (1 - inverse) * within
    expected = np.column_stack([sibling + effect * inverse, sibling, *[elsewhere] * 3])
    found = fit.elasticities(slow.data(table), "price", aggregate=None).sel(changed="a")
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_opt_out_stands_against_a_nest_of_the_products():
    offers = slow.table(1500, 1, labels="abn")
    utility = np.where(offers.alt == "n", -1.5, offers.x - 0.8 * offers.price)
    table = slow.choose(offers, utility, {"buy": ["a", "b"]}, {"buy": 0.5})
    table.loc[table.alt == "n", ["x", "price"]] = np.nan
    model = rc.Model(fixed=["x"], wtp_space="price", kernel=rc.NestedLogit({"buy": ["a", "b"]}))
    found = rc.MultinomialLogit().fit(model, slow.data(table, opt_out="n")).parameters
    truth = {"x": 1.25, "scale": 0.8, "constant[n]": -1.5 / 0.8, "dissimilarity[buy]": 0.5}
    assert (abs(found.estimate - pd.Series(truth)[found.index]) < 3 * found.std_error).all()


def test_a_nest_of_one_has_no_parameter_and_labels_may_be_numbers(tmp_path):
    table = simulated(300, 1).assign(alt=lambda t: t.alt.map(ord) - 96)
    model = replace(PLAIN, kernel=rc.NestedLogit({"first": [1, 2], "lone": 4}))
    rc.MultinomialLogit().fit(model, slow.data(table)).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.fixed.index.tolist() == ["x", "price", "dissimilarity[first]"]
    assert fit.core.terms.model.kernel == model.kernel


@pytest.mark.parametrize(
    "estimator", [rc.MultinomialLogit(), rc.FKRB(grid=10, first_step=rc.MultinomialLogit())]
)
def test_a_dissimilarity_above_one_is_warned_of_once(estimator):
    data = slow.data(simulated(800, 1, truth={"first": 1.8, "second": 0.6}))
    with pytest.warns(rc.RcgridWarning, match=r"'dissimilarity\[first\]' is .*outside \(0, 1\]"):
        fit = estimator.fit(rc.Model(random=["x"], fixed=["price"], kernel=KERNEL), data)
    assert fit.converged
    assert len(fit.warnings) == 1


def test_a_negative_dissimilarity_is_warned_of():
    assert "less often" in KERNEL.own_warnings({"dissimilarity": -0.2})[0]
    assert not KERNEL.own_warnings({"dissimilarity": 1.0})


@pytest.mark.parametrize(
    ("nests", "message"),
    [
        ([["a", "b"]], "each nest's name"),
        ({"n": []}, "is empty"),
        ({"n": ["a"], "m": "b"}, "plain logit"),
        ({"n": ["a", "b"], "m": ["b", "c"]}, "one nest only"),
        ({"n": {"m": ["a", "b"]}}, "cannot hold another"),
        ({"n": ["a", "B "]}, "not an alternative"),
        ({"n": list("abcde")}, "cannot be told from"),
        ({"n": ["d", "e"]}, "No case offers two"),
    ],
)
def test_nests_that_cannot_be_estimated_are_refused(nests, message):
    table = simulated(40, 1)
    lost = table.alt == np.where(table.case % 2, "d", "e")
    table = table[~lost & ~table.case.isin(table.case[lost & (table.chosen == 1)])]
    with pytest.raises(rc.SpecificationError, match=message):
        rc.MultinomialLogit().fit(replace(PLAIN, kernel=rc.NestedLogit(nests)), slow.data(table))


class Mine(rc.Kernel):
    """One nest, written slowly, with the log of its dissimilarity as a parameter."""

    linear_utility = True

    def __init__(self, starts):
        self.own_parameters = starts

    def probabilities(self, design, points, fixed):
        utility = design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]
        by_case = utility.reshape(-1, 5, len(points)).swapaxes(0, 1)
        values = {"n": np.exp(self.own_values(design, fixed)["log"])}
        found = slow.chances(by_case, design.labels, {"n": ["a", "b"]}, values)[0]
        return found.swapaxes(0, 1).reshape(utility.shape)


def test_a_users_parameter_is_estimated_as_the_compiled_one_is_and_survives_saving(tmp_path):
    data, kernel = slow.data(simulated(300, 1)), Mine({"log": 0.0})
    theirs, ours = (
        rc.MultinomialLogit().fit(rc.Model(fixed=["x"], wtp_space="price", kernel=each), data)
        for each in (kernel, rc.NestedLogit({"n": ["a", "b"]}))
    )
    (log, log_error), (value, error) = (f.parameters.iloc[-1, :2] for f in (theirs, ours))
    assert [np.exp(log), np.exp(log) * log_error] == pytest.approx([value, error], rel=1e-3)
    theirs.save(tmp_path / "fit.nc")
    assert rc.load(tmp_path / "fit.nc").fixed["log"] == log
    loaded = rc.load(tmp_path / "fit.nc", kernel=kernel)
    np.testing.assert_allclose(loaded.predict(data), ours.predict(data), atol=1e-5)
    with pytest.raises(rc.SpecificationError, match="had the parameters"):
        rc.load(tmp_path / "fit.nc", kernel=Mine({"other": 0.0}))


@pytest.mark.parametrize(
    ("starts", "message"),
    [(["log"], "value to start from"), ({"log": np.nan}, "finite"), ({"x": 1.0}, "Rename one")],
)
def test_a_users_parameters_are_checked(starts, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.MultinomialLogit().fit(replace(PLAIN, kernel=Mine(starts)), slow.data(simulated(20, 1)))
