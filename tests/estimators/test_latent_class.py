"""Latent classes: the best maxima, a slow likelihood, and what the fit says when it falls short."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import rcgrid as rc
from rcgrid.estimators.classes import latent_class
from rcgrid.estimators.classes.likelihood import ClassData, ClassLikelihood
from tests.cases import MODEL, choices, long, slow_kernel, slow_log_likelihoods, uneven
from tests.reference import reference_table

ELECTRICITY = rc.Model(random=["pf", "cl", "loc", "wk", "tod", "seas"])
SWISSMETRO = rc.Model(
    random=["constant[train]", "constant[car]", "time", "cost"], constants=True, base="swissmetro"
)
ROUTES = rc.Model(random=["tt", "tc", "hw", "ch"], constants=True, base=2)
BY_AGE = replace(MODEL, traits=["age"])
TWO = rc.LatentClass(classes=2)


def routes():
    return rc.ChoiceData.from_wide(
        reference_table("swiss_route"),
        choice="choice",
        alternatives={1: 1, 2: 2},
        attributes={name: {1: f"{name}1", 2: f"{name}2"} for name in ROUTES.random},
        person="ID",
    )


def electricity(condition="case > 0"):
    return lambda: rc.datasets.electricity().query(condition)


def segments(n_people=300, n_cases=6, seed=0, **more):
    """The older a person, the likelier they are to be in the minority that likes ``x``."""
    rng = np.random.default_rng([seed, 1])
    age = rng.integers(20, 70, n_people)
    likes = rng.logistic(size=n_people) < 0.06 * (age - 55)
    table = choices(n_people, n_cases, seed=seed, tastes=np.where(likes, 1.0, -1.5), **more)
    return table.assign(age=age[table.person], group=np.where(likes, "a", "b")[table.person])


@cache
def fitted():
    table = segments()
    return table, long(table), TWO.fit(BY_AGE, long(table))


def slow_joint(table, estimates, outside_good=False):
    """(n_people, 2) The log-probability of each class with the person's choices, and without."""
    points = pd.DataFrame({"x": estimates[["x[class 1]", "x[class 2]"]].to_numpy()})
    age = table.groupby("person").age.first().to_numpy()
    odds = estimates["log_odds[class 2]"] + estimates["log_odds(age)[class 2]"] * age
    prior = np.log(softmax(np.column_stack([0 * odds, odds]), axis=1))
    return prior + slow_log_likelihoods(table, points, {"z": estimates["z"]}, outside_good), prior


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "load", "classes", "best", "seeds"),
    [
        # Ten seeds where single climbs usually end lower.
        (SWISSMETRO, rc.datasets.swissmetro, 2, -4318.840, 1),
        (replace(SWISSMETRO, traits=["ga", "male"]), rc.datasets.swissmetro, 2, -4234.148, 1),
        (ELECTRICITY, electricity("case <= 750"), 2, -790.916, 10),
        (ELECTRICITY, electricity("person <= 100"), 2, -1211.352, 1),
        (ELECTRICITY, electricity("person <= 100"), 3, -1117.998, 1),
        (ELECTRICITY, electricity("person <= 100"), 4, -1067.619, 1),
        # Fifteen starts of EM reach only -1040.488.
        (ELECTRICITY, electricity("person <= 100"), 5, -1040.448, 10),
        (ELECTRICITY, electricity(), 2, -4526.829, 1),
        (ELECTRICITY, electricity(), 3, -4298.028, 1),
        (ROUTES, routes, 2, -1551.935, 10),
        (replace(ROUTES, traits=["commute", "car_availability"]), routes, 2, -1549.119, 10),
    ],
)
def test_every_seed_reaches_the_best_known_maximum(model, load, classes, best, seeds):
    workspace = TWO.workspace_for(model, load())
    for seed in range(seeds):
        fit = workspace.fit(rc.LatentClass(classes=classes, seed=seed))
        assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
        assert fit.converged
        assert fit.diagnostics.starts_agreed >= 3


def test_swissmetros_estimates_and_errors_are_the_published_ones():
    found = TWO.fit(SWISSMETRO, rc.datasets.swissmetro()).parameters
    first, second = (
        [-1.877498, -0.035920, -2.477541, -2.140882],
        [0.483416, -0.269419, 0.021807, 0.146610],
    )
    errors = [0.122563, 0.057925, 0.109098, 0.091001, 0.082592, 0.116980, 0.056645, 0.088748]
    assert found.estimate.tolist() == pytest.approx([*first, *second, -1.301254], abs=2e-5)
    assert found.std_error.tolist() == pytest.approx([*errors, 0.096544], abs=2e-5)


def test_a_class_that_ignores_time_is_biogemes():
    model = rc.Model(random=["time"], fixed=["cost"], constants=True)
    fit = replace(TWO, held=[{"time": 0}]).fit(model, rc.datasets.swissmetro(panel=False))
    assert fit.log_likelihood == pytest.approx(-5208.498, abs=1e-3)
    assert fit.distribution.points.time.tolist() == pytest.approx([0, -2.797932], abs=1e-3)
    assert fit.distribution.weights[0] == pytest.approx(0.250792, abs=1e-4)
    assert "time[class 1]" not in fit.parameters.index


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    outside_good=st.booleans(),
    n_alternatives=st.integers(2, 5),
    size=st.sampled_from([1.0, 3.0]),
)
def test_the_likelihood_and_its_derivatives_are_the_slow_ones(
    seed, outside_good, n_alternatives, size
):
    table = uneven(segments(12, 3, seed, n_alternatives=n_alternatives, outside_good=outside_good))
    workspace = TWO.workspace_for(BY_AGE, long(table, outside_good=outside_good))
    people = ClassData.of(workspace.design, workspace.kernel.evaluator)
    surface = ClassLikelihood(people, np.full((2, 1), np.nan))
    vector = size * np.random.default_rng(seed).uniform(-1, 1, 5)
    values = vector / np.r_[people.scales[[1, 0, 0]], people.trait_scales]
    values[3] -= values[4] * workspace.terms.traits.centres[0]
    names = ["z", "x[class 1]", "x[class 2]", "log_odds[class 2]", "log_odds(age)[class 2]"]
    joint = slow_joint(table, pd.Series(values, names), outside_good)[0]
    place = surface.at(vector)
    assert place.value == pytest.approx(logsumexp(joint, axis=1).sum(), rel=1e-7)

    gradient, complete, lost = place.derivatives()
    pairs = [(surface.at(vector + step), surface.at(vector - step)) for step in 1e-5 * np.eye(5)]
    slopes = [(up.value - down.value) / 2e-5 for up, down in pairs]
    bends = [(down.scores - up.scores).sum(axis=0) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)
    np.testing.assert_allclose(complete - lost, bends, atol=1e-6)


def test_the_answers_follow_each_persons_own_chances():
    table, data, fit = fitted()
    joint, prior = slow_joint(table, fit.parameters.estimate)
    np.testing.assert_allclose(fit.log_density(data), logsumexp(joint, axis=1))
    np.testing.assert_allclose(fit.class_probabilities(data), softmax(joint, axis=1), atol=1e-12)
    np.testing.assert_allclose(fit.individual_weights(data), softmax(joint, axis=1), atol=1e-12)
    unseen = long(table, choice=None)
    np.testing.assert_allclose(fit.class_probabilities(unseen, given_choices=False), np.exp(prior))
    np.testing.assert_allclose(fit.distribution.weights, np.exp(prior).mean(axis=0))
    old = table.groupby("person").age.first() > 50
    among = fit.distribution_for(data.query("age > 50"))
    np.testing.assert_allclose(among.weights, np.exp(prior[old]).mean(axis=0))
    assert among.mean(draws=True).mean() == pytest.approx(among.mean().item(), abs=0.01)

    kernel = slow_kernel(table, fit.distribution.points, fit.fixed)

    def expected(logs):
        return (kernel * softmax(logs, axis=1)[table.person]).sum(axis=1)

    np.testing.assert_allclose(fit.predict(data), expected(prior))
    np.testing.assert_allclose(fit.predict(data, given=data), expected(joint))
    later = table.assign(age=table.age + 10)
    aged = slow_joint(later, fit.parameters.estimate)[0]
    np.testing.assert_allclose(fit.predict(long(later), given=data), expected(aged))


def test_an_elasticity_is_the_change_in_a_prediction():
    table, data, fit = fitted()
    dearer = long(table.assign(x=table.x * (1 + 1e-6 * (table.alt == "a"))))
    change = (fit.market_shares(dearer) / fit.market_shares(data) - 1) / 1e-6
    found = fit.elasticities(data, "x", aggregate="share_weighted").sel(changed="a")
    np.testing.assert_allclose(found, change, atol=1e-5)


@pytest.mark.slow
def test_the_profile_has_sizes_tastes_worth_and_traits():
    table, data, fit = fitted()
    profile = fit.class_profile(data, price="z", traits=["group"])
    found, estimates = profile["estimate"], fit.parameters.estimate
    tastes = ["x[class 1]", "x[class 2]"]
    np.testing.assert_allclose(found.loc["size", "share"], fit.distribution.weights)
    np.testing.assert_allclose(found.loc["wtp", "x"], -estimates[tastes] / estimates["z"])
    errors = fit.parameters.std_error[tastes]
    np.testing.assert_allclose(profile["std_error"].loc["taste", "x"], errors)
    chances = softmax(slow_joint(table, estimates)[0], axis=1)
    ages = table.groupby("person").age.first().to_numpy()
    np.testing.assert_allclose(found.loc["trait", "age"], ages @ chances / chances.sum(axis=0))
    assert found.loc["trait", "group[a]"].tolist() == pytest.approx([0, 1], abs=0.05)
    assert ((profile["lower"] <= found) & (found <= profile["upper"])).all(axis=None)
    # These classes are nearly certain, so a mean's error is nearly the usual one.
    usual = [ages[member].std() / np.sqrt(member.sum()) for member in (chances > 0.5).T]
    assert profile["std_error"].loc["trait", "age"].tolist() == pytest.approx(usual, rel=0.15)
    with pytest.warns(rc.RcgridWarning, match="beyond it, in class 2"):
        fit.class_profile(data, price="x")


@pytest.mark.slow
def test_the_figure_shows_the_profile():
    _, data, fit = fitted()
    axes = rc.plots.class_profile(fit, data, price="z")
    drawn = [ax.collections[-1].get_offsets()[:, 0] for ax in axes]
    np.testing.assert_allclose(drawn, fit.class_profile(data, price="z")["estimate"])
    assert axes[-1].get_title() == "mean of age"


def test_a_range_returns_the_best_by_bic():
    table, data, two = fitted()
    fit = rc.LatentClass(classes=range(1, 4)).fit(BY_AGE, data)
    found = fit.selection
    assert fit.parameters.equals(two.parameters)
    assert found.n_parameters.tolist() == [2, 5, 8]
    assert found.log_likelihood[1] == pytest.approx(
        rc.MultinomialLogit().fit(MODEL, data).log_likelihood
    )
    np.testing.assert_allclose(
        found.bic, np.log(1800) * found.n_parameters - 2 * found.log_likelihood
    )
    np.testing.assert_allclose(found.aic, 2 * found.n_parameters - 2 * found.log_likelihood)
    chances = softmax(slow_joint(table, fit.parameters.estimate)[0], axis=1)
    assert found.entropy[2] == pytest.approx(1 + (chances * np.log2(chances)).sum() / 300)
    assert f"BIC {found.bic[3]:.1f}" in fit.summary()


@pytest.mark.slow
def test_a_saved_fit_answers_alike(tmp_path):
    _, data, fit = fitted()
    fit.save(tmp_path / "fit.nc")
    loaded = rc.load(tmp_path / "fit.nc")
    assert loaded.class_profile(data, price="z").equals(fit.class_profile(data, price="z"))
    assert loaded.predict(data).equals(fit.predict(data))
    assert loaded.selection.equals(fit.selection)
    assert loaded.summary() == fit.summary()


def test_units_frequencies_and_an_offset_change_nothing_else():
    table, _, fit = fitted()
    rescaled = TWO.fit(BY_AGE, long(table.assign(x=1e4 * table.x, age=1e-3 * table.age)))
    units = np.array([1, 1e4, 1e4, 1, 1e-3])[:, None]
    np.testing.assert_allclose(rescaled.parameters * units, fit.parameters, rtol=1e-5)

    counted = table.assign(n=1 + (table.person < 100))
    copies = table[table.person < 100].assign(person=lambda t: t.person + 1000)
    expanded = TWO.fit(BY_AGE, long(pd.concat([table, copies.assign(case=-1 - copies.case)])))
    by_count = TWO.fit(BY_AGE, long(counted, frequency="n"))
    np.testing.assert_allclose(by_count.parameters, expanded.parameters, rtol=1e-5)
    assert by_count.selection.bic.item() == pytest.approx(expanded.selection.bic.item())

    known = long(table.assign(known=fit.fixed["z"] * table.z))
    offset = TWO.fit(rc.Model(random=["x"], traits=["age"], offset="known"), known)
    np.testing.assert_allclose(offset.parameters.estimate, fit.parameters.estimate[1:], rtol=1e-5)


def test_any_kernel_gives_what_the_compiled_logit_does():
    class Slow(rc.Logit):
        pass

    data = long(segments(80, 4))
    slow, quick = (
        replace(TWO, starts=2).fit(replace(BY_AGE, kernel=kernel), data)
        for kernel in (Slow(), rc.Logit())
    )
    np.testing.assert_allclose(slow.parameters, quick.parameters, rtol=2e-3)


def test_a_search_on_a_sample_is_finished_on_everyone(monkeypatch):
    _, data, fit = fitted()
    monkeypatch.setattr(latent_class, "_SAMPLE_ROWS", 1000)
    np.testing.assert_allclose(TWO.fit(BY_AGE, data).parameters, fit.parameters, rtol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_keeps_the_labels_of_classes_that_are_equal_in_size():
    data = long(choices(200, 5, tastes=np.tile([-1.5, 1.0], 100)))
    fit = rc.bootstrap(rc.LatentClass(classes=[1, 2]), MODEL, data, replicates=20, workers=1)
    ratios = fit.parameters.bootstrap_std_error / fit.parameters.std_error
    assert ratios.between(0.6, 1.5).all()
    shares = fit.class_profile(data).loc["size", "share"]
    assert shares["lower"][1] < 0.5 < shares["upper"][1]


def test_traits_in_a_comparison_shift_the_others_and_sort_the_classes():
    _, data, fit = fitted()
    estimators = {"classes": TWO, "logit": rc.MultinomialLogit()}
    comparison = rc.compare(BY_AGE, data, estimators, folds=2, workers=1)
    assert comparison.fits["classes"].parameters.equals(fit.parameters)
    assert "shift(x, age)" in comparison.fits["logit"].fixed
    assert comparison.table.elpd["logit"] < comparison.table.elpd["classes"] < fit.log_likelihood


def test_choices_simulated_from_a_fit_give_it_back():
    _, _, fit = fitted()
    again = rc.simulation.simulate_choices(
        BY_AGE, long(segments(1500, 4, seed=1)), fit.distribution, fixed=fit.fixed
    )
    found = TWO.fit(BY_AGE, again).parameters
    assert ((found.estimate - fit.parameters.estimate).abs() < 3 * found.std_error).all()


def test_a_lone_start_is_warned_of():
    with pytest.warns(rc.RcgridWarning, match="Only one start of 1"):
        assert replace(TWO, starts=1).fit(BY_AGE, fitted()[1]).converged


def test_a_class_that_never_errs_runs_off_and_the_other_keeps_its_errors():
    table = choices(200, 8, tastes=np.where(np.arange(200) < 50, 1e6, -1.0))
    with pytest.warns(rc.ConvergenceWarning, match=r"infinity in 'x\[class 2\]':"):
        fit = rc.LatentClass(classes=[1, 2]).fit(MODEL, long(table))
    assert "classes=1 is the best" in fit.warnings[0]
    assert fit.parameters.std_error.isna().tolist() == [False, False, True, False]
    assert fit.class_profile(long(table))["upper"].loc["taste", "x"].isna().tolist() == [0, 1]


def test_a_trait_that_decides_the_class_runs_off():
    with pytest.warns(rc.ConvergenceWarning, match=r"infinity in .*log_odds\(group\[b\]\)"):
        TWO.fit(replace(MODEL, traits=["group"]), long(segments(100, 20)))


def test_a_class_that_adds_nothing_is_named():
    data = long(choices(100, 20, tastes=np.full(100, -1.0)))
    with pytest.warns(rc.ConvergenceWarning, match="Class 1 is empty"):
        replace(TWO, held=[{"x": 5}]).fit(MODEL, data)
    one = choices(1, 40, tastes=np.ones(1))
    twins = pd.concat([one.assign(person=n, case=one.case + 40 * n) for n in range(20)])
    with pytest.warns(rc.ConvergenceWarning, match="do not support so many classes"):
        TWO.fit(MODEL, long(twins))


def test_classes_of_constants_with_one_choice_each_are_not_identified():
    model = rc.Model(random=["constant[b]", "constant[c]"], constants=True)
    with pytest.warns(rc.ConvergenceWarning, match="not identified"):
        assert TWO.fit(model, long(choices())).draw_kind == "point"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"classes": 0}, "whole number, 1 or more"),
        ({"classes": "3"}, "whole number"),
        ({"classes": [2, 2.5]}, "Each of classes"),
        ({"classes": range(0)}, "is empty"),
        ({"classes": range(1, 10**9)}, "too long"),
        ({"classes": 20}, "as many people"),
        ({"starts": 0}, "starts must be"),
        ({"held": {"x": 0}}, "must be a list"),
        ({"held": [{"x": np.nan}]}, "finite numbers"),
        ({"held": [{"z": 0}]}, "not a random coefficient"),
        ({"classes": [1, 2], "held": [{}, {"x": 0}]}, "describes 2 classes"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(rc.SpecificationError, match=words):
        rc.LatentClass(**settings).fit(MODEL, long(choices(10, 5)))


def test_what_has_no_classes_is_refused():
    _, data, fit = fitted()
    with pytest.raises(rc.SpecificationError, match="the model has none"):
        TWO.fit(rc.Model(fixed=["x"]), data)
    with pytest.raises(rc.SpecificationError, match="has no classes"):
        rc.MultinomialLogit().fit(MODEL, data).class_profile(data)
    with pytest.raises(rc.DataError, match="not the same on all of a person's rows"):
        fit.class_profile(data, traits=["x"])
    with pytest.raises(rc.SpecificationError, match="not a coefficient"):
        fit.class_profile(data, price="cost")


@pytest.mark.slow
@pytest.mark.parametrize("random", [["x"], ["x", "z"]])
def test_classes_in_money_are_the_classes_in_utility(random):
    table = fitted()[0]
    data = long(table.assign(z=-table.z))
    model = rc.Model(random=random, fixed=["z"] * (len(random) == 1), traits=["age"])
    utility, money = (TWO.fit(replace(model, wtp_space=each), data) for each in (None, "z"))
    assert money.converged
    assert money.log_likelihood == pytest.approx(utility.log_likelihood)
    worth = utility.class_profile(data, price="z")["estimate"].loc["wtp", "x"]
    np.testing.assert_allclose(money.distribution.points.x, worth, rtol=1e-5)
    found = money.class_profile(data, price="z")["estimate"].loc["wtp", "x"]
    np.testing.assert_allclose(found, worth, rtol=1e-5)


def test_cases_that_repeat_count_as_often():
    table = segments(40, 3)
    twice = pd.concat([table, table.assign(case=-1 - table.case, person=(table.person + 1) % 40)])
    fit = TWO.fit(MODEL, long(twice))
    logs = slow_log_likelihoods(twice, fit.distribution.points, fit.fixed)
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, 1, fit.distribution.weights).sum())
