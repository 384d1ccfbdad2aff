import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rcgrid as rc
from rcgrid.tastes.draws import Draws
from tests.cases import GRID, MODEL, choices, long, slow_kernel, slow_log_likelihoods, uneven


@pytest.mark.slow
@given(st.integers(0, 10_000), st.integers(1, 12))
def test_statistics_equal_those_of_a_population_with_the_same_shares(seed, n_points):
    rng = np.random.default_rng(seed)
    points = rng.integers(-3, 4, (n_points, 2)).astype(float)
    counts = rng.multinomial(20, np.full(n_points, 1 / n_points), size=3)
    draws = Draws(kind="bootstrap", shape=(1, 3), weights=counts / 20)
    distribution = rc.Distribution(["a", "b"], points, counts[2] / 20, draws)
    people = points.repeat(counts[2], axis=0)
    at = pd.DataFrame(rng.integers(-3, 4, (5, 2)), columns=["a", "b"])
    levels = [0.0, 0.25, 0.5, 1.0]
    for method, arguments, expected in [
        ("mean", (), people.mean(axis=0)),
        ("sd", (), people.std(axis=0)),
        ("cov", (), np.cov(people.T, ddof=0)),
        ("quantile", (levels,), np.quantile(people, levels, axis=0, method="inverted_cdf")),
        ("quantile", (0.5,), np.quantile(people, 0.5, axis=0, method="inverted_cdf")),
        ("cdf", (at[["b", "a"]],), (people[:, None] <= at.to_numpy()).all(axis=2).mean(axis=0)),
        ("cdf", (at[["b"]],), (people[:, 1:] <= at.b.to_numpy()).mean(axis=0)),
    ]:
        statistic = getattr(distribution, method)
        np.testing.assert_allclose(statistic(*arguments), expected, atol=1e-7)
        np.testing.assert_allclose(statistic(*arguments, draws=True)[0, 2], expected, atol=1e-7)


def test_a_normal_fits_cdf_and_interval_are_the_normals():
    fit = rc.NormalMixedLogit().fit(MODEL, long(choices(400, 4)))
    mean, sd = fit.parameters.estimate[["x", "sd(x)"]]
    at = np.linspace(-3, 3, 13)
    np.testing.assert_allclose(fit.distribution.cdf({"x": at}), norm.cdf(at, mean, sd), atol=0.004)
    error = fit.parameters.std_error["x"]
    bounds = rc.interval(fit.distribution.mean(draws=True), prob=0.8).sel(coefficient="x")
    np.testing.assert_allclose(bounds, norm.interval(0.8, mean, error), atol=0.25 * error)


def test_predictions_and_densities_mix_a_slow_kernel():
    table = uneven(choices(80, 3, outside_good=True)).sample(frac=1, random_state=0)
    data = long(table, outside_good=True)
    fit = rc.ElasticNet(grid=GRID).fit(MODEL, data)
    weights, arguments = fit.distribution.weights.to_numpy(), (table, GRID.points, fit.fixed, True)
    np.testing.assert_allclose(fit.predict(data), slow_kernel(*arguments) @ weights)
    np.testing.assert_allclose(fit.predict(data, draws=True)[0, 0], fit.predict(data))
    expected = np.log(np.exp(slow_log_likelihoods(*arguments)) @ weights)
    assert fit.log_density(data).index.tolist() == table.person.unique().tolist()
    np.testing.assert_allclose(fit.log_density(data).sort_index(), expected)
    assert fit.log_likelihood == pytest.approx(expected.sum())


def test_questions_without_an_answer_are_refused():
    distribution = rc.FKRB(grid=GRID).fit(MODEL, long(choices())).distribution
    for ask, message in [
        (lambda: distribution.cdf({"X": 0}), "Did you mean 'x'"),
        (lambda: distribution.cdf({"x": np.nan}), "no NaN"),
        (lambda: distribution.quantile(50), "between 0 and 1"),
        (lambda: rc.interval(distribution.mean()), "draws=True"),
        (lambda: rc.interval(distribution.mean(draws=True)), "point estimate.*rc.bootstrap"),
    ]:
        with pytest.raises(rc.SpecificationError, match=message):
            ask()


def test_a_summary_shows_labels_as_text():
    name = "<b>x</b>\x1b[31m"
    data = long(choices().rename(columns={"x": name}))
    fit = rc.ElasticNet().fit(rc.Model(random=[name], fixed=["z"]), data)
    assert "\x1b" not in repr(fit)
    assert "<b>" not in fit._repr_html_()
    assert "mean(&lt;b&gt;x" in fit._repr_html_()
    assert fit.summary().table.estimate["z"] == fit.fixed["z"]
    assert f"{fit.log_likelihood:.3f}" in fit.summary()
