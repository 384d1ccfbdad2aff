"""Tastes that depend on who people are."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rcgrid as rc
from rcgrid.simulation import simulate_choices
from tests.cases import choices, long, slow_kernel, slow_log_likelihoods

pytestmark = pytest.mark.slow

MODEL = rc.Model(random=["x"], fixed=["z"], traits=["age", "sex"])
SHIFTS = {"shift(x, age)": 0.03, "shift(x, sex[m])": -1.0}


def people(n_people=300, n_cases=6, shape=np.array):
    rng = np.random.default_rng(1)
    age, sex = rng.uniform(20, 80, n_people), rng.choice(["f", "m"], n_people)
    tastes = shape(-1.0 + 0.03 * age - (sex == "m") + 0.5 * rng.normal(size=n_people))
    table = choices(n_people, n_cases, tastes=tastes)
    return table.assign(age=age[table.person], sex=sex[table.person])


TABLE = people()
DATA = long(TABLE)


@pytest.fixture(scope="module")
def normal():
    return rc.NormalMixedLogit().fit(MODEL, DATA)


@pytest.fixture(scope="module")
def on_grid():
    return rc.GridLikelihood(grid=15, fixed="update").fit(MODEL, DATA)


def test_a_normals_shift_equals_a_fixed_interaction(normal):
    data = DATA.assign(by_age=lambda t: t.x * t.age, by_sex=lambda t: t.x * (t.sex == "m"))
    plain = rc.NormalMixedLogit().fit(rc.Model(random=["x"], fixed=["z", "by_age", "by_sex"]), data)
    assert list(normal.parameters.index) == ["z", *SHIFTS, "x", "sd(x)"]
    assert_allclose(normal.parameters, plain.parameters, rtol=1e-3)
    assert normal.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert_allclose(normal.predict(DATA, given=DATA), plain.predict(data, given=data), atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        rc.MultinomialLogit(),
        rc.BayesianNormalMixedLogit(draws=30, tune=20, chains=1),
        rc.FKRB(grid=20),
        rc.ElasticNet(grid=20, fixed="update"),
        rc.DirichletMixture(grid=20, draws=50, tune=50, chains=1),
        rc.SmoothMixture(draws=10),
    ],
    ids=lambda each: type(each).__name__,
)
def test_every_estimator_finds_the_shifts_and_keeps_them_in_a_file(estimator, tmp_path):
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        fit = estimator.fit(MODEL, DATA)
    assert_allclose(fit.fixed[list(SHIFTS)], list(SHIFTS.values()), rtol=0.3)
    fit.save(tmp_path / "fit.nc")
    loaded, young = rc.load(tmp_path / "fit.nc"), DATA.query("age < 23")
    assert loaded.model == MODEL
    assert loaded.predict(young, draws=True).equals(fit.predict(young, draws=True))
    assert loaded.distribution.sd(draws=True).identical(fit.distribution.sd(draws=True))
    expected = (-1 + 0.03 * young.to_frame().age - (young.to_frame().sex == "m")).mean()
    assert loaded.distribution_for(young).mean()["x"] == pytest.approx(expected, abs=0.25)
    assert loaded.wtp("x", "z").quantile(0.5, draws=True).shape[:2] == fit.fixed_draws().shape[:2]


def test_every_answer_uses_the_traits_of_the_people_asked_about(on_grid):
    few = TABLE[TABLE.person < 3].assign(age=lambda t: 10.0 + 50 * t.person, sex="m")
    data, fixed = long(few), on_grid.fixed
    dearer = data.assign(z=lambda t: t.z + (t.alt == "a"))
    with pytest.warns(rc.RcgridWarning):  # The coefficient that stands in for a price is positive.
        surplus = on_grid.consumer_surplus(data, dearer, price="z")
    everyone = TABLE.groupby("person").agg({"age": "first", "sex": lambda s: s.iloc[0] == "m"})
    average = on_grid.core.tastes.unshifted
    for person, rows in few.groupby("person"):
        moved = fixed[list(SHIFTS)].to_numpy() @ ([rows.age.iloc[0], 1] - everyone.mean())
        points, weights = pd.DataFrame({"x": average.points[:, 0] + moved}), average.weights
        kernel = slow_kernel(rows, points, fixed[["z"]])
        joint = np.exp(slow_log_likelihoods(rows, points, fixed[["z"]])[0]) * weights
        assert_allclose(on_grid.predict(data)[person], kernel @ weights)
        assert_allclose(on_grid.predict(data, given=data)[person], kernel @ joint / joint.sum())
        assert on_grid.log_density(data)[person] == pytest.approx(np.log(joint.sum()))
        own = on_grid.individual(data).loc[person, ("mean", "x")]
        assert own == pytest.approx(joint @ points.x / joint.sum())
        slopes = (kernel * (1 - kernel) * points.x.to_numpy()) @ weights
        found = on_grid.elasticities(data, "x").values[6 * person : 6 * person + 6]
        assert_allclose(found.diagonal(0, 1, 2).ravel(), slopes * rows.x / (kernel @ weights))
        gain = np.log(1 + kernel[::3] * np.expm1(fixed["z"])) @ weights
        assert_allclose(surplus[person], gain / -fixed["z"])
        alone = on_grid.distribution_for(long(rows))
        assert_allclose(alone.points, points)
        assert alone.mean()["x"] == pytest.approx(weights @ points.x)
    shares = on_grid.predict(data).groupby("alt").mean()
    assert_allclose(on_grid.market_shares(data), shares)


def test_the_fits_distribution_is_that_of_its_own_people(normal):
    p, each = normal.parameters.estimate, TABLE.groupby("person").first()
    means = p["x"] + p["shift(x, age)"] * each.age + p["shift(x, sex[m])"] * (each.sex == "m")
    found = normal.distribution
    assert found.mean()["x"] == pytest.approx(means.mean())
    assert found.sd()["x"] == pytest.approx(np.sqrt(means.var(ddof=0) + p["sd(x)"] ** 2))
    at = np.array([-1.5, -0.2, 0.8])
    expected = stats.norm.cdf(at[:, None], means, p["sd(x)"]).mean(axis=1)
    assert_allclose(found.cdf({"x": at}), expected, atol=0.001)
    assert_allclose(found.quantile(expected).x, at, atol=0.02)
    assert_allclose(normal.distribution_for(DATA).sd(draws=True), found.sd(draws=True))


def test_peoples_weights_on_the_points_respect_their_group():
    model = rc.Model(random=["x"], fixed=["z"], traits={"x": ["sex"]})
    fit = rc.GridLikelihood(grid=15).fit(model, DATA)
    assert_allclose(
        fit.individual_weights(DATA) @ fit.distribution.points.x, fit.individual(DATA)["mean"].x
    )


@pytest.mark.parametrize("rule", ["auto", "adapted"])
def test_a_lognormal_is_shifted_in_its_log(rule):
    table = people(shape=np.exp)
    fit = rc.NormalMixedLogit(distributions={"x": "lognormal"}, rule=rule).fit(MODEL, long(table))
    truth = pd.Series(SHIFTS | {"log_mean(x)": -1.0, "log_sd(x)": 0.5})
    found = fit.parameters.loc[truth.index]
    assert ((found.estimate - truth).abs() < 3 * found.std_error).all()
    assert fit.log_density(long(table)).sum() == pytest.approx(fit.log_likelihood, abs=0.02)
    a, b, m, s = found.estimate
    each = table.groupby("person").first()
    mean = np.exp(m + a * each.age + b * (each.sex == "m") + s**2 / 2).mean()
    assert fit.distribution.mean()["x"] == pytest.approx(mean, rel=1e-3)
    assert fit.wtp("x", "z").mean().item() == pytest.approx(mean / fit.fixed["z"], rel=1e-3)


def test_a_bootstrap_gives_draws_of_the_shifts_on_a_grid():
    fit = rc.bootstrap(rc.GridLikelihood(grid=15), MODEL, DATA, 4, workers=1)
    assert fit.fixed_draws().sel(term="shift(x, age)").std() > 0
    assert fit.distribution.mean(draws=True).std() > 0


def test_simulated_choices_shift_a_truth_from_traits_of_zero():
    truth = pd.DataFrame({"x": np.full(300, -1.0)})
    data = simulate_choices(MODEL, DATA, truth, fixed={"z": 0.7, **SHIFTS}, seed=5)
    found = rc.MultinomialLogit().fit(MODEL, data).parameters
    assert ((found.estimate - [0.7, *SHIFTS.values(), -1]).abs() < 3 * found.std_error).all()


def test_an_opt_outs_constant_can_be_shifted_whatever_its_row_holds():
    model = rc.Model(random=["constant[c]"], fixed=["x"], traits="age")
    blank = TABLE.assign(**TABLE[["age", "x"]].mask(TABLE.alt == "c"))
    by_hand = TABLE.assign(x=TABLE.x * (TABLE.alt != "c"), old=TABLE.age * (TABLE.alt == "c"))
    found = rc.MultinomialLogit().fit(model, long(blank, opt_out="c"))
    plain = rc.Model(random=["constant[c]"], fixed=["x", "old"])
    expected = rc.MultinomialLogit().fit(plain, long(by_hand))
    assert_allclose(found.parameters, expected.parameters, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"traits": ["z"]}, rc.DataError, r"'z' is not the same on all of a person's rows"),
        ({"traits": {"z": ["age"]}}, rc.SpecificationError, "'z', which is not a random"),
        ({"traits": ["agee"]}, rc.DataError, "Did you mean 'age'"),
        ({"traits": ["one"]}, rc.SpecificationError, "same for everyone"),
        ({"traits": ["age", "months"]}, rc.SpecificationError, r"shift\(x, months\).* collinear"),
        ({"traits": ["age"], "random": []}, rc.SpecificationError, "the model has none"),
        ({"traits": ["age"], "kernel": np.exp}, rc.SpecificationError, "linear in the coeff"),
    ],
)
def test_traits_that_cannot_be_used_are_refused(settings, error, message):
    data = DATA.assign(one=1.0, months=lambda t: 12 * t.age)
    with pytest.raises(error, match=message):
        rc.MultinomialLogit().fit(rc.Model(**{"random": ["x"], "fixed": ["z"]} | settings), data)


def swissmetro_by_lattice(p, table):
    """The log-likelihood on a product rule that reaches seven deviations, in plain NumPy."""
    z = np.linspace(-7, 7, 71)
    weights, total = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), 0.0
    wide = table.pivot(index=["person", "case"], columns="alt")
    for _, own in wide.groupby("person"):
        odds = {}
        for alt in ("swissmetro", "train", "car"):
            time = np.outer(own["time", alt], p["time"] + p["sd(time)"] * z)
            utility = time + p["cost"] * own[[("cost", alt)]].to_numpy()
            odds[alt] = np.nan_to_num(np.exp(utility) * own[[("available", alt)]].to_numpy(float))
            odds[alt] = odds[alt][:, :, None, None]
            if alt != "swissmetro":
                name = f"constant[{alt}]"
                mean = p[name] + p[f"shift({name}, MALE)"] * own["male", "train"].iloc[0]
                constants = np.exp(mean + p[f"sd({name})"] * z)
                odds[alt] = odds[alt] * (constants[:, None] if alt == "train" else constants)
        picked = sum(
            odds[alt] * own["choice", alt].to_numpy(float)[:, None, None, None] for alt in odds
        )
        total += np.log((picked / sum(odds.values())).prod(axis=0) @ weights @ weights @ weights)
    return total


def test_swissmetro_matches_biogemes_constants_shifted_by_sex():
    # Biogeme's example b12 reports -3543.8 on 5,000 draws.
    model = rc.Model(
        random=["constant[train]", "constant[car]", "time"],
        fixed=["cost"],
        base="swissmetro",
        traits={"constant": ["MALE"]},
    )
    fit = rc.NormalMixedLogit().fit(model, rc.datasets.swissmetro())
    published = pd.Series(
        {
            "cost": -3.524,
            "shift(constant[train], MALE)": -2.311,
            "shift(constant[car], MALE)": 1.820,
            "constant[train]": 1.204,
            "constant[car]": -1.175,
            "time": -6.027,
            "sd(constant[train])": 2.521,
            "sd(constant[car])": 3.925,
            "sd(time)": 3.502,
        }
    )
    # Draws from the population miss the far tails where a few people lie, and so fall short.
    assert -3543.8 < fit.log_likelihood < -3543.8 + 5
    few = rc.datasets.swissmetro().query("person % 100 == 1")
    exact = swissmetro_by_lattice(fit.parameters.estimate, few.to_frame())
    assert fit.log_density(few).sum() == pytest.approx(exact, abs=0.02)
    assert ((fit.parameters.estimate - published).abs() < fit.parameters.robust_std_error).all()


def test_a_prediction_given_choices_follows_a_change_in_traits(normal):
    few = DATA.query("person < 5")
    older = few.assign(age=lambda t: t.age + 30)
    # With a linear shift, thirty more years act as a fixed coefficient on the column would.
    times = 30 * normal.fixed["shift(x, age)"] / normal.fixed["z"]
    expected = normal.predict(few.assign(z=lambda t: t.z + times * t.x), given=few)
    assert_allclose(normal.predict(older, given=few), expected)


def test_a_code_among_a_traits_values_is_named():
    data = DATA.assign(age=lambda t: t.age.mask(t.person == 7, 99_999))
    with pytest.warns(rc.RcgridWarning) as caught:
        rc.MultinomialLogit().fit(MODEL, data)
    assert any("values of the trait 'age'" in str(each.message) for each in caught)


def test_a_constraint_that_traits_can_undo_is_warned_of(normal):
    capped = rc.constraints.WrongSignShare("x", "negative", 0.3)
    with pytest.warns(rc.RcgridWarning, match="constraints hold for people with average traits"):
        rc.FKRB(grid=15, first_step=normal, constraints=capped).fit(MODEL, DATA)
    known = rc.FKRB(grid=15, first_step=normal, constraints=rc.constraints.KnownMean("x", 0.1))
    assert known.fit(MODEL, DATA).distribution.mean()["x"] == pytest.approx(0.1, abs=1e-5)
