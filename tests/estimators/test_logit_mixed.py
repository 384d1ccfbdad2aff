"""The logit-mixed logit, held to a slow search and to the normal that it nests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import rcgrid as rc
from rcgrid.numerics.simplex.log_linear import basis_on
from tests.cases import GRID, MODEL, choices, long, slow_log_likelihoods

KNOWN = rc.LogitMixedLogit(grid=GRID, fixed={"z": 0.7}, draws=0)
UNIT = GRID.points.x.to_numpy() / 5


@cache
def panel():
    rng = np.random.default_rng(5)
    table = choices(300, 5, tastes=rng.gamma(2.0, 0.8, 300) - 2)
    return table, long(table)


@pytest.mark.parametrize(
    ("basis", "size", "functions"),
    [
        ("polynomial", 3, [UNIT, UNIT**2, UNIT**3]),
        ("spline", 3, [UNIT, UNIT**2, np.maximum(UNIT, 0) ** 2]),
        ("step", 2, [UNIT > -1 / 3, UNIT > 1 / 3]),
    ],
)
def test_each_basis_reaches_the_maximum_of_a_slow_search(basis, size, functions):
    table, data = panel()
    logs = slow_log_likelihoods(table, pd.DataFrame({"x": 5 * UNIT}), {"z": 0.7})
    columns = np.array(functions, dtype=float).T
    slow = minimize(lambda a: -logsumexp(logs, 1, softmax(columns @ a)).sum(), np.zeros(size))
    fit = replace(KNOWN, basis=basis, size=size).fit(MODEL, data)
    assert fit.log_likelihood == pytest.approx(-slow.fun, abs=0.01)
    np.testing.assert_allclose(fit.distribution.weights, softmax(columns @ slow.x), atol=2e-3)


@pytest.mark.slow
def test_size_two_with_cross_terms_is_the_correlated_normal():
    rng = np.random.default_rng(0)
    model = rc.Model(random=["x", "z"])
    tastes = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 300)
    data = rc.simulation.simulate_choices(
        model, panel()[1], pd.DataFrame(tastes, columns=["x", "z"])
    )
    normal = rc.NormalMixedLogit(correlated=True).fit(model, data)
    grid = rc.Grid.uniform({"x": (-5, 5), "z": (-5, 5)}, per_axis=25)
    fit = rc.LogitMixedLogit(grid=grid, draws=0).fit(model, data)
    assert fit.details["basis"] == "spline of size 2, with cross terms, 5 parameters, chosen by BIC"
    assert fit.log_likelihood == pytest.approx(normal.log_likelihood, abs=0.05)
    np.testing.assert_allclose(fit.distribution.cov(), normal.distribution.cov(), atol=0.01)


def test_bic_takes_a_larger_basis_for_two_groups_and_is_saved(tmp_path):
    data = long(choices(300, 8))
    replace(KNOWN, draws=5).fit(MODEL, data).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    found, best = fit.selection, fit.selection.bic.idxmin()
    assert best > 2
    assert found.log_likelihood[best] == pytest.approx(fit.log_likelihood, abs=0.01)
    np.testing.assert_allclose(found.bic, np.log(2400) * found.index - 2 * found.log_likelihood)
    assert fit.distribution.mean(draws=True).shape == (1, 5, 1)


@pytest.mark.slow
def test_updated_fixed_coefficients_and_the_draws_are_the_normals_when_it_is_one():
    data = long(choices(400, 4, tastes=np.random.default_rng(1).normal(-0.5, 0.8, 400)))
    normal = rc.NormalMixedLogit().fit(MODEL, data).parameters
    estimator = replace(KNOWN, size=2, fixed="update", first_step=rc.MultinomialLogit(), draws=150)
    table = estimator.fit(MODEL, data).summary().table.loc[["z", "mean(x)", "sd(x)"]]
    np.testing.assert_allclose(table.estimate, normal.estimate, atol=2e-3)
    # Three Monte Carlo errors of a deviation from 150 draws.
    np.testing.assert_allclose(table.std_error, normal.robust_std_error, rtol=0.17)


@pytest.mark.slow
def test_the_draws_follow_clusters_and_frequencies():
    table = panel()[0].query("person < 100")
    four = pd.concat(
        table.assign(person=table.person + 100 * n, case=table.case + 10**4 * n, home=table.person)
        for n in range(4)
    )
    alone, clustered, counted = (
        float(
            replace(KNOWN, size=2, draws=600).fit(MODEL, data).distribution.mean(draws=True).std()
        )
        for data in (
            long(table),
            long(four, cluster="home"),
            long(table.assign(n=4), frequency="n"),
        )
    )
    assert [clustered, 2 * counted] == pytest.approx([alone, alone], rel=0.2)


def test_in_money_it_is_the_same_distribution_over_the_scale():
    table = panel()[0]
    data = long(table.assign(z=-table.z))
    in_utility = replace(KNOWN, fixed={"z": -0.7}).fit(MODEL, data)
    grid = rc.Grid.from_points({"x": 5 * UNIT / 0.7})
    in_money = replace(KNOWN, grid=grid, fixed={"scale": 0.7}).fit(
        replace(MODEL, wtp_space="z"), data
    )
    np.testing.assert_allclose(
        in_money.distribution.weights, in_utility.distribution.weights, atol=1e-6
    )


@pytest.mark.slow
def test_a_bootstrap_replaces_the_draws():
    fit = rc.bootstrap(replace(KNOWN, draws=10), MODEL, panel()[1], replicates=3, workers=1)
    assert fit.distribution.mean(draws=True).shape == (1, 3, 1)


@given(
    seed=st.integers(0, 100),
    kind=st.sampled_from(["spline", "polynomial", "step"]),
    size=st.integers(1, 9),
    cross=st.booleans(),
)
def test_a_basis_is_orthonormal_and_ignores_units_however_few_the_values(seed, kind, size, cross):
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.normal(size=40), rng.integers(0, 2, 40), np.ones(40)])
    basis, scaled = (basis_on(each, kind, size, cross) for each in (points, 1024 * points))
    np.testing.assert_allclose(basis.T @ basis / 40, np.eye(basis.shape[1]), atol=1e-9)
    np.testing.assert_allclose(basis.mean(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(basis @ basis.T, scaled @ scaled.T, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"basis": "splines"}, "Did you mean 'spline'"),
        ({"size": 0}, "size must be"),
        ({"size": 1000}, "number of points is grid="),
        ({"cross": "yes"}, "cross must be"),
        ({"draws": 1}, "no interval"),
        ({"grid": rc.Grid.from_points({"x": [1.0]})}, "two different points"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(rc.SpecificationError, match=words):
        replace(KNOWN, **settings).fit(MODEL, panel()[1])
