"""The censored normal, against integration over a fine lattice and a known truth."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from typer.testing import CliRunner

import rcgrid as rc
from rcgrid.cli.app import app
from rcgrid.estimators.parametric.adapted import AdaptedLikelihood
from rcgrid.estimators.parametric.family import Family
from tests.cases import long

pytestmark = pytest.mark.slow

SHAPES = {"x": "censored", "w": "negative_censored"}
TRUTH = pd.Series(
    {
        "price": -1.0,
        "shift(x, age)": 0.6,
        "latent_mean(x)": 0.5,
        "latent_mean(w)": -0.8,
        "latent_sd(x)": 1.5,
        "latent_sd(w)": 1.2,
        "corr(x, w)": -0.4,
    }
)
ONE = rc.Model(random=["x"], fixed=["price", "w"])
TWO = rc.Model(random=["x", "w"], fixed=["price"], traits={"x": ["age"]})
CENSORED = rc.NormalMixedLogit(distributions={"x": "censored"})


class Own(rc.Kernel):
    linear_utility = True

    def probabilities(self, design, points, fixed):
        return rc.Logit().probabilities(design, points, fixed)


def panel(n_people, n_cases=8, seed=0, spread_of_w=1.2, shift=0.6):
    rng, shape = np.random.default_rng(seed), (n_people, n_cases, 3)
    x, w, price = rng.normal(size=(3, *shape))
    age, (one, other) = rng.choice([-1.0, 0.0, 2.0], n_people), rng.normal(size=(2, n_people))
    of_x = np.maximum(0.5 + shift * age + 1.5 * one, 0)
    of_w = np.minimum(-0.8 + spread_of_w * (-0.4 * one + np.sqrt(0.84) * other), 0)
    utility = of_x[:, None, None] * x + of_w[:, None, None] * w - price + rng.gumbel(size=shape)
    person, case, alt = np.indices(shape).reshape(3, -1)
    columns = {"x": x, "w": w, "price": price, "chosen": utility == utility.max(2, keepdims=True)}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(person=person, case=n_cases * person + case, alt=alt, age=age[person])


def lattice(values, age):
    """The coefficients of x and w for someone of this age, and their weights."""
    is_random = "latent_mean(w)" in values
    axis = np.linspace(-5.5, 5.5, 89 if is_random else 441)
    one, other = (each.ravel() for each in np.meshgrid(axis, axis if is_random else [0.0]))
    weights = stats.norm.pdf(one) * stats.norm.pdf(other)
    of_x = values["latent_mean(x)"] + values.get("shift(x, age)", 0) * age
    of_x = np.maximum(of_x + values["latent_sd(x)"] * one, 0)
    if not is_random:
        return of_x, np.full_like(of_x, values["w"]), weights / weights.sum()
    rho = values["corr(x, w)"]
    of_w = values["latent_sd(w)"] * (rho * one + np.sqrt(1 - rho**2) * other)
    return of_x, np.minimum(values["latent_mean(w)"] + of_w, 0), weights / weights.sum()


def integrated(table, values):
    """Each person's log-likelihood, and the mean of their coefficient of x given their choices."""
    found, by_age = [], {age: lattice(values, age) for age in table.age.unique()}
    columns = table[["x", "w", "price", "chosen", "age"]].to_numpy(float)
    for rows in np.split(columns, table.person.nunique()):
        (x, w, price, chosen, age), (of_x, of_w, weights) = rows.T[..., None], by_age[rows[0, 4]]
        utility = x * of_x + w * of_w
        if "scale" in values:
            utility = values["scale"] * (utility - price)
        else:
            utility += values["price"] * price
        odds = np.exp(utility).reshape(-1, 3, len(weights))
        if "dissimilarity[near]" in values:
            within = odds[:, :2] ** (1 / values["dissimilarity[near]"])
            odds[:, :2] = within * within.sum(1, keepdims=True) ** (
                values["dissimilarity[near]"] - 1
            )
        chances = (odds / odds.sum(axis=1, keepdims=True)).reshape(len(age), -1)
        logs = np.log(chances[chosen[:, 0] == 1]).sum(axis=0) + np.log(weights)
        found.append([total := logsumexp(logs), np.exp(logs - total) @ of_x])
    return np.transpose(found)


@pytest.fixture(scope="module")
def table():
    return panel(300)


@pytest.fixture(scope="module")
def fit(table):
    return rc.NormalMixedLogit(distributions=SHAPES, correlated=True).fit(TWO, long(table))


@pytest.fixture(scope="module")
def simple():
    return panel(200, spread_of_w=0.0)


def test_correlated_censored_normals_with_a_trait_are_recovered(fit):
    assert fit.converged
    assert list(fit.parameters.index) == list(TRUTH.index)
    assert ((fit.parameters.estimate - TRUTH).abs() < 3 * fit.parameters.std_error).all()


def test_each_persons_likelihood_and_tastes_are_those_of_a_fine_lattice(fit, table):
    logs, means = integrated(table, fit.parameters.estimate)
    assert fit.log_likelihood == pytest.approx(logs.sum(), abs=0.3)
    np.testing.assert_allclose(fit.log_density(long(table)), logs, atol=0.02)
    np.testing.assert_allclose(fit.individual(long(table))["mean"]["x"], means, atol=0.02)


def test_the_moments_and_the_atoms_are_those_of_everyone(fit, table):
    shares = table.age.value_counts(normalize=True)
    values = fit.parameters.estimate
    parts = [lattice(values, age) for age in shares.index]
    points = np.hstack([part[:2] for part in parts])
    weights = np.hstack([share * part[2] for share, part in zip(shares, parts, strict=True)])
    np.testing.assert_allclose(fit.distribution.mean(), points @ weights, atol=1e-3)
    expected = np.cov(points, aweights=weights, ddof=0)
    np.testing.assert_allclose(fit.distribution.cov(), expected, atol=2e-3)
    centres = values["latent_mean(x)"] + values["shift(x, age)"] * shares.index
    atom = shares @ stats.norm.cdf(0, centres, values["latent_sd(x)"])
    np.testing.assert_allclose(fit.distribution.cdf({"x": [-1e-9, 0]}), [0, atom], atol=1e-12)
    assert fit.distribution.cdf({"w": [0.0]}) == pytest.approx(1)
    assert fit.distribution.points.x.min() == fit.distribution.points.w.max() == 0


def test_a_prediction_follows_a_change_in_a_trait_through_the_censoring(fit, table):
    few = table[table.person < 3]
    # At this age nobody's coefficient of x is left, whatever they chose before.
    young = long(few.assign(age=-40.0))
    with pytest.warns(rc.RcgridWarning):
        before, after = (fit.predict(x, given=long(few)) for x in (young, young.assign(x=0.0)))
    np.testing.assert_allclose(before, after, atol=1e-12)


def test_it_is_saved_and_has_its_own_rows_in_a_table(fit, table, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, few = rc.load(tmp_path / "fit.nc"), long(table[table.person < 5])
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    np.testing.assert_allclose(loaded.log_density(few), fit.log_density(few))
    both = rc.table({"fit": fit, "loaded": loaded})
    assert "Mean before censoring" in str(both)
    assert both.numbers.loc["x", ("fit", "estimate")] == pytest.approx(fit.distribution.mean()["x"])


@pytest.mark.filterwarnings("ignore:.*dissimilarity")
@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {"rule": "quadrature", "nodes": 181}),
        ({}, {"rule": "halton", "nodes": 500}),
        ({}, {"rule": "sobol", "nodes": 512}),
        ({}, {"rule": "adapted"}),
        ({"kernel": rc.NestedLogit({"near": [0, 1]})}, {}),
        ({"kernel": rc.NestedLogit({"near": [0, 1]})}, {"rule": "adapted"}),
        ({"wtp_space": "price"}, {"starts": 1}),
        ({"kernel": Own(), "traits": ()}, {}),
    ],
    ids=["quadrature", "halton", "sobol", "adapted", "nests", "adapted nests", "money", "own"],
)
def test_a_fit_is_the_maximum_of_a_fine_lattice_and_has_its_curvature(simple, changes, settings):
    model = replace(ONE, **{"traits": ["age"]} | changes)
    fit = replace(CENSORED, **settings).fit(model, long(simple))
    assert fit.converged
    values, covariance = fit.parameters.estimate, fit.covariance.to_numpy()
    top = integrated(simple, values)[0].sum()
    assert fit.log_likelihood == pytest.approx(top, abs=0.15)
    # A standard error along each axis of the covariance costs a half, either way.
    for step in np.linalg.cholesky(covariance).T:
        up, down = (top - integrated(simple, values + way * step)[0].sum() for way in (1, -1))
        assert up + down == pytest.approx(1, abs=0.15)
        assert abs(up - down) < 0.4


def test_a_kernel_of_ones_own_takes_traits_too():
    data, estimator = (
        long(panel(25, spread_of_w=0.0)),
        replace(CENSORED, rule="quadrature", nodes=61),
    )
    own, logit = (
        estimator.fit(replace(ONE, traits=["age"], kernel=x), data) for x in (Own(), rc.Logit())
    )
    np.testing.assert_allclose(own.parameters, logit.parameters, atol=2e-3)


def test_the_posterior_is_that_of_a_grid_over_its_two_parameters():
    table = panel(100, 12, spread_of_w=0.0, shift=0.0).assign(age=0.0)
    bayes = rc.BayesianNormalMixedLogit(distributions={"x": "censored"})
    fit = bayes.fit(rc.Model(random=["x"], offset="-0.8 * w - price"), long(table))
    assert fit.converged
    # The priors are nearly flat here.
    grid = np.reshape(np.meshgrid(np.linspace(-1, 1.5, 14), np.linspace(0.6, 3.2, 12)), (2, -1))
    each = [{"w": -0.8, "price": -1, "latent_mean(x)": m, "latent_sd(x)": s} for m, s in grid.T]
    weights = softmax([integrated(table, values)[0].sum() for values in each])
    errors = np.sqrt(np.cov(grid, aweights=weights, ddof=0).diagonal())
    assert (np.abs(fit.parameters.estimate - grid @ weights) < 0.2 * errors).all()
    np.testing.assert_allclose(fit.parameters.std_error, errors, rtol=0.15)


def test_it_is_a_grids_first_step_and_contains_the_plain_logit(simple):
    data = long(simple)
    first = CENSORED.fit(ONE, data)
    grid = rc.GridLikelihood(grid=40, first_step=first).fit(ONE, data)
    pd.testing.assert_series_equal(grid.fixed, first.fixed)
    assert grid.distribution.mean()["x"] == pytest.approx(first.distribution.mean()["x"], abs=0.1)
    assert rc.likelihood_ratio(rc.MultinomialLogit().fit(ONE, data), first).boundary == ("x",)
    with pytest.raises(rc.SpecificationError, match="does not vary over people in the same way"):
        rc.likelihood_ratio(rc.NormalMixedLogit().fit(rc.Model(random=["x"]), data), first)


def test_a_censored_price_reaches_zero_so_ratios_to_it_have_no_mean(fit):
    with pytest.warns(rc.RcgridWarning, match=r"near zero.*meaningless"):
        fit.wtp("x", price="w").mean()
    expected = -fit.distribution.mean()["x"] / fit.fixed["price"]
    assert fit.wtp("x", price="price", change=1).mean().item() == pytest.approx(expected)


def test_what_it_cannot_be_is_refused_with_the_reason(simple):
    with pytest.raises(
        rc.SpecificationError, match=r"have a slope.*cannot be censored.*BayesianNormal"
    ):
        rc.HierarchicalBayes(distributions={"x": "censored"})
    model = rc.Model(random=["x", "price"], wtp_space="price")
    with pytest.raises(rc.SpecificationError, match=r'positive\. Use "censored"'):
        rc.NormalMixedLogit(distributions={"scale": "negative_censored"}).fit(model, long(simple))


def test_a_model_file_takes_it(simple, tmp_path):
    simple.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nfile = "data.csv"\n'
        '[long]\ncase = "case"\nalternative = "alt"\nchoice = "chosen"\nperson = "person"\n'
        '[model]\nrandom = ["x"]\nfixed = ["price", "w"]\n'
        '[estimators.normal]\ndistributions = { x = "censored" }\n'
    )
    command = ["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, command).exit_code == 0
    expected = CENSORED.fit(ONE, long(simple)).parameters
    np.testing.assert_allclose(rc.load(tmp_path / "out/fit.nc").parameters, expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The nodes are too few")
def test_a_search_that_is_cut_short_has_not_converged(simple):
    with pytest.warns(rc.ConvergenceWarning, match="did not converge"):
        replace(CENSORED, max_iterations=1, nodes=61).fit(ONE, long(simple))


@pytest.mark.parametrize("rule", ["shared", "own", "adapted"])
def test_the_gradient_is_exact_with_a_censored_scale_and_traits_on_three_shapes(rule):
    model = rc.Model(random=["x", "w", "price"], traits=["age"], wtp_space="price")
    workspace, rng = rc.Workspace(model, long(panel(12))), np.random.default_rng(0)
    shapes = {"x": "lognormal", "w": "negative_censored", "scale": "censored"}
    family, arguments = (
        Family.of(workspace, shapes, True),
        (workspace.design, workspace.kernel.evaluator),
    )
    vector = rng.uniform(0.1, 0.6, len(family.units))
    nodes = rng.normal(size=(1 if rule == "shared" else 12, 3, 16)), np.full(16, 1 / 16)
    by_person = partial(family.on_nodes, *arguments, *nodes)
    if rule == "adapted":
        by_person = AdaptedLikelihood(*arguments, family, vector, 32, 0)
    steps = 1e-7 * np.eye(len(vector))
    slopes = [(by_person(vector + s)[0] - by_person(vector - s)[0]) / 2e-7 for s in steps]
    np.testing.assert_allclose(by_person(vector)[1], np.transpose(slopes), rtol=1e-5, atol=1e-6)


def test_a_grid_takes_a_shift_times_the_share_of_people_that_it_moves(simple):
    model, data = replace(ONE, traits=["age"]), long(simple)
    first = CENSORED.fit(model, data)
    grid = rc.GridLikelihood(grid=40, first_step=first).fit(model, data)
    moved = 1 - first.distribution.cdf({"x": [0.0]}).item()
    assert grid.fixed["shift(x, age)"] == pytest.approx(first.fixed["shift(x, age)"] * moved, 0.01)


def test_an_elasticity_by_a_trait_that_shifts_it_is_refused(fit, table):
    with pytest.raises(rc.SpecificationError, match="shifts a censored coefficient"):
        fit.elasticities(long(table), "age")


def test_simulated_people_are_shifted_before_they_are_censored(fit, table):
    data = long(table.assign(age=np.where(table.person % 2, -40.0, 40.0)))
    choices = rc.simulation.simulate_choices(
        TWO, data, truth=fit.distribution, fixed=fit.fixed, seed=0
    )
    young = choices.query("age < 0")
    logit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "w", "price"]), young).parameters
    assert abs(logit.estimate["x"]) < 3 * logit.std_error["x"]
