"""Nodes adapted to each person, against exact integrals and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import rcgrid as rc
from rcgrid.estimators.parametric.adapted import AdaptedLikelihood
from rcgrid.estimators.parametric.family import Family
from rcgrid.numerics.transforms import SHAPES
from rcgrid.tastes.draws import Draws, Mixtures
from rcgrid.tastes.normals import TransformedNormals
from tests.cases import choices, long, slow_kernel, slow_log_likelihoods, uneven
from tests.reference import reference_table

pytestmark = pytest.mark.slow

THREE = rc.Model(random=["x", "v", "w"], fixed=["z"])
STANDARD = {
    "uniform": lambda z: 2 * stats.norm.cdf(z) - 1,
    "triangular": lambda z: stats.triang.ppf(stats.norm.cdf(z), 0.5, -1, 2),
}


def panel(tastes, n_cases, outside_good=False, seed=1, fixed=0.7):
    """Choices by (n_people, n) tastes, a DataFrame, and a fixed coefficient on ``z``."""
    rng, table = np.random.default_rng(seed), choices(len(tastes), n_cases)
    table[list(tastes)] = rng.normal(size=(len(table), tastes.shape[1]))
    utility = (table[list(tastes)] * tastes.to_numpy()[table.person]).sum(axis=1) + fixed * table.z
    utility += rng.gumbel(size=len(table))
    outside = rng.gumbel(size=table.case.max() + 1)[table.case] if outside_good else -np.inf
    is_best = utility == utility.groupby(table.case).transform("max")
    return table.assign(chosen=(is_best & (utility > outside)).astype(int))


def normal_tastes(n_people, names, sd=1.0, seed=2):
    values = 0.5 + sd * np.random.default_rng(seed).normal(size=(n_people, len(names)))
    return pd.DataFrame(values, columns=list(names))


def lattice(mean, factor, shapes, per_axis=31):
    """Points and weights of a dense product rule, for three coefficients."""
    axis = np.linspace(-5, 5, per_axis)
    z = axis[np.indices((per_axis,) * 3).reshape(3, -1)]
    weights = stats.norm.pdf(z).prod(axis=0)
    z = np.array([STANDARD.get(shape, np.array)(row) for shape, row in zip(shapes, z, strict=True)])
    points = pd.DataFrame(mean + z.T @ factor.T, columns=THREE.random)
    for name, shape in zip(THREE.random, shapes, strict=True):
        if "lognormal" in shape:
            points[name] = np.exp(points[name]) * (1 if shape == "lognormal" else -1)
        if "censored" in shape:
            points[name] = (np.maximum if shape == "censored" else np.minimum)(points[name], 0)
    return points, weights / weights.sum()


def stable_log_likelihoods(table, points, fixed, outside_good):
    """(n_people, n_points), without the overflow that a lognormal's tail would cause."""
    out = np.zeros((table.person.nunique(), len(points)))
    person = table.person.rank(method="dense").astype(int) - 1
    for _, rows in table.groupby("case"):
        utility = (
            rows[list(points)].to_numpy() @ points.to_numpy().T + fixed * rows[["z"]].to_numpy()
        )
        every = np.vstack([utility, np.zeros((int(outside_good), len(points)))])
        out[person[rows.index[0]]] += rows.chosen.to_numpy() @ utility - logsumexp(every, axis=0)
    return out


@settings(max_examples=8)
@given(st.lists(st.sampled_from(SHAPES), min_size=3, max_size=3), st.booleans(), st.integers(0, 99))
def test_the_likelihood_matches_a_dense_rule_and_its_gradient_is_exact(shapes, outside, seed):
    table = uneven(panel(normal_tastes(5, "xvw"), 8, outside, seed))
    workspace = rc.Workspace(THREE, long(table, outside_good=outside))
    family = Family.of(workspace, dict(zip("xvw", shapes, strict=True)), correlated=True)
    rng = np.random.default_rng(seed)
    start = family.start(np.array([0.7, 0.7, 0.7, 1.0])) + 0.3
    likelihood = AdaptedLikelihood(workspace.design, rc.Logit().evaluator, family, start, 1024, 0)
    vector = start + 0.1 * rng.normal(size=len(start))
    fixed, mean, factor = family.split(vector)
    points, weights = lattice(mean, factor, shapes)
    slow = stable_log_likelihoods(table, points, fixed[0], outside)
    values, gradients = likelihood(vector)
    np.testing.assert_allclose(values, logsumexp(slow, b=weights, axis=1), atol=0.02)
    steps = 1e-6 * np.eye(len(vector))
    slopes = [(likelihood(vector + s)[0] - likelihood(vector - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(gradients, np.transpose(slopes), atol=1e-6)


@pytest.fixture(scope="module")
def table():
    return uneven(panel(normal_tastes(150, "xvw"), 10, True)).assign(n=lambda t: 1 + t.person % 3)


@pytest.fixture(scope="module")
def fit(table):
    estimator = rc.NormalMixedLogit(correlated=True, distributions={"w": "triangular"})
    return estimator.fit(THREE, long(table, outside_good=True, weight="n"))


def test_estimates_and_standard_errors_are_those_of_many_population_nodes(table, fit):
    estimator = rc.NormalMixedLogit(
        correlated=True, distributions={"w": "triangular"}, rule="sobol", nodes=2048
    )
    slow = estimator.fit(THREE, long(table, outside_good=True, weight="n"))
    assert fit.diagnostics.rule == "adapted"
    assert fit.log_likelihood == pytest.approx(slow.log_likelihood, abs=0.5)
    ours, theirs = fit.parameters, slow.parameters
    assert ((ours.estimate - theirs.estimate).abs() < 0.15 * theirs.std_error).all()
    np.testing.assert_allclose(ours.iloc[:, 1:], theirs.iloc[:, 1:], rtol=0.04)


class OwnLogit(rc.Logit):
    """Any subclass is treated as a user's kernel."""


@pytest.mark.parametrize("kernel", [rc.Logit(), OwnLogit()])
@pytest.mark.parametrize("n_components", [1, 3])
def test_answers_given_choices_match_exact_sums(table, fit, kernel, n_components):
    rng, shapes = np.random.default_rng(3), ("normal", "lognormal", "normal")
    shares = np.array([0.5, 0.1, 0.4][:n_components]) / [0.5, 0.6, 1.0][n_components - 1]
    means = rng.normal(size=(n_components, 3)) * [1.5, 0.3, 1.5]
    factor = np.array([[1.0, 0, 0], [0.2, 0.5, 0], [-0.4, 0.3, 0.8]])
    scales = np.array([1.0, 0.5, 1.3][:n_components])
    mixture = Mixtures(
        shares=shares[None], means=means[None], scales=scales[None], factors=factor[None, None]
    )
    pooled = TransformedNormals.of_posterior(THREE.random, shapes, Draws(mixtures=mixture))
    tastes = replace(pooled, estimate=mixture, fixed=np.array([0.7]))
    terms = replace(fit.core.terms, model=replace(THREE, kernel=kernel))
    made = replace(fit, distribution=rc.Distribution.of(tastes), _terms=terms)

    few = table[table.person < 8].reset_index(drop=True)
    rules = [lattice(m, s * factor, shapes, 35) for m, s in zip(means, scales, strict=True)]
    points = pd.concat([each[0] for each in rules])
    weights = np.concatenate([share * each[1] for share, each in zip(shares, rules, strict=True)])
    with np.errstate(all="ignore"):
        joint = np.nan_to_num(np.exp(slow_log_likelihoods(few, points, {"z": 0.7}, True))) * weights
        rows = np.nan_to_num(slow_kernel(few, points, {"z": 0.7}, True))
    own, data = joint / joint.sum(axis=1, keepdims=True), long(few, outside_good=True)
    np.testing.assert_allclose(made.log_density(data), np.log(joint.sum(axis=1)), atol=0.02)
    np.testing.assert_allclose(made.individual(data)["mean"], own @ points, atol=0.02)
    expected = (rows * own[few.person]).sum(axis=1)
    np.testing.assert_allclose(made.predict(data, given=data), expected, atol=0.005)
    np.testing.assert_allclose(made.distribution.mean(), weights @ points, rtol=1e-4)


def test_a_persons_answers_do_not_depend_on_who_else_is_asked_about(table, fit):
    everyone, some = (long(t, outside_good=True) for t in (table, table[table.person % 7 == 3]))
    found = fit.individual(some)
    np.testing.assert_allclose(found, fit.individual(everyone).loc[found.index], atol=1e-10)


def test_twenty_coefficients_are_recovered_and_each_persons_interval_covers():
    tastes = normal_tastes(150, [f"a{k}" for k in range(20)], sd=0.6)
    data = long(panel(tastes, 20, fixed=0.0))
    fit = rc.NormalMixedLogit().fit(rc.Model(random=list(tastes)), data)
    each = fit.individual(data)
    covered = (np.abs(each["mean"] - tastes) < 1.645 * each["sd"]).to_numpy().mean()
    error = float(fit.distribution.sd(draws=True).mean("coefficient").std())
    assert 3 * error < 0.6 / 3  # Nodes from the population understate it by a third.
    assert fit.distribution.sd().mean() == pytest.approx(0.6, abs=3 * error)
    assert covered == pytest.approx(0.9, abs=0.04)
    with pytest.warns(rc.RcgridWarning, match="too coarse to be accurate.*fit.individual"):
        assert fit.individual_weights(data).shape == (150, len(fit.distribution.points))


def test_a_deviation_of_zero_is_reached():
    tastes = normal_tastes(200, "xvw").assign(v=0.5, w=0.5)
    fit = rc.NormalMixedLogit().fit(THREE, long(panel(tastes, 8)))
    assert fit.parameters.estimate[["sd(v)", "sd(w)"]].max() < 0.35


def test_people_with_hundreds_of_cases_are_beyond_a_lattice_but_not_adapted_nodes():
    tastes = normal_tastes(30, "xv", sd=1.5)
    fit = rc.NormalMixedLogit().fit(
        rc.Model(random=["x", "v"], fixed=["z"]), long(panel(tastes, 400))
    )
    assert fit.diagnostics.rule == "adapted"
    np.testing.assert_allclose(fit.distribution.sd(), tastes.std(ddof=0), atol=0.08)
    # Each person's tastes are all but known, so the mean has the error of a sample's mean.
    np.testing.assert_allclose(fit.parameters.std_error[["x", "v"]], tastes.sem(), rtol=0.08)


def test_another_kernel_is_refused_the_rule_by_name(table):
    with pytest.raises(rc.SpecificationError, match="needs a compiled kernel"):
        rc.NormalMixedLogit(rule="adapted").fit(
            replace(THREE, kernel=OwnLogit()), long(table, outside_good=True)
        )


def test_the_camera_study_converges_and_predicts_as_well_as_bayesm():
    table = reference_table("camera")
    roles = {"case": "task", "alternative": "alt", "choice": "choice", "person": "person"}
    early, late = (rc.ChoiceData.from_long(t, **roles) for _, t in table.groupby(table.task > 12))
    fit = rc.NormalMixedLogit(correlated=True).fit(rc.Model(random=table.columns[4:]), early)
    # A separate EM program reached -3625.0, and bayesm's sampler scores -1013.0.
    assert fit.log_likelihood == pytest.approx(-3625.0, abs=1)
    chances = fit.predict(late, given=early)[late.to_frame().choice.to_numpy() == 1]
    assert np.log(chances).sum() == pytest.approx(-1013, abs=2)
