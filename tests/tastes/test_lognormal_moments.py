"""A lognormal's moments are exact, though no nodes reach the tail that carries them."""

import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import rcgrid as rc
from tests.cases import choices, long


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)  # the table itself uses seed 0
    table = choices(300, 8).assign(cost=lambda t: rng.normal(size=len(t)))
    table = table.assign(w=rng.normal(size=len(table)))
    inner = rng.multivariate_normal(
        [-0.5, 0.5, -0.5], [[2, 0.5, 0.6], [0.5, 1, 0], [0.6, 0, 1]], 300
    )
    tastes = np.column_stack([np.exp(inner[:, 0]), inner[:, 1], -np.exp(inner[:, 2])])
    utility = (tastes[table.person] * table[["x", "z", "cost"]]).sum(axis=1) + 0.5 * table.w
    utility += rng.gumbel(size=len(table))
    table["chosen"] = utility == utility.groupby(table.case).transform("max")
    shapes = {"x": "lognormal", "cost": "negative_lognormal"}
    estimator = rc.NormalMixedLogit(distributions=shapes, correlated=True)
    return estimator.fit(rc.Model(random=["x", "z", "cost"], fixed=["w"]), long(table))


@pytest.fixture(scope="module")
def people(fit):
    """Tastes and weights on a product Gauss-Hermite rule, which is exact for these moments."""
    p = fit.parameters.estimate
    sd = p[["log_sd(x)", "sd(z)", "log_sd(cost)"]].to_numpy()
    a, b, c = p[["corr(x, z)", "corr(x, cost)", "corr(z, cost)"]]
    factor = sd[:, None] * np.linalg.cholesky([[1, a, b], [a, 1, c], [b, c, 1]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    index = np.indices((50, 50, 50)).reshape(3, -1)
    inner = p[["log_mean(x)", "z", "log_mean(cost)"]].to_numpy()[:, None] + factor @ nodes[index]
    tastes = {"x": np.exp(inner[0]), "z": inner[1], "cost": -np.exp(inner[2])}
    return tastes, (weights / weights.sum())[index].prod(axis=0)


@pytest.mark.slow
def test_the_means_and_covariances_match_exact_integration(fit, people):
    tastes, weights = people
    values = np.array(list(tastes.values()))
    np.testing.assert_allclose(fit.distribution.mean(), values @ weights, rtol=1e-8)
    expected = np.cov(values, aweights=weights, ddof=0)
    np.testing.assert_allclose(fit.distribution.cov(), expected, rtol=1e-8)
    np.testing.assert_allclose(fit.distribution.sd(), np.sqrt(expected.diagonal()), rtol=1e-8)


@pytest.mark.parametrize(
    ("attribute", "price"), [("x", "cost"), ("z", "cost"), ("w", "cost"), ("x", "w")]
)
def test_willingness_to_pay_has_exact_moments_too(fit, people, attribute, price):
    tastes, weights = people[0] | dict(fit.fixed), people[1]
    ratio = -2 * tastes[attribute] / tastes[price]
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        paid = fit.wtp(attribute, price, change=2)
    assert paid.mean().item() == pytest.approx(ratio @ weights, rel=1e-8)
    assert paid.sd().item() ** 2 == pytest.approx(np.cov(ratio, aweights=weights, ddof=0), rel=1e-8)
    assert float(paid.mean(draws=True).median()) == pytest.approx(ratio @ weights, rel=0.1)


@pytest.mark.slow
def test_each_draw_has_the_moments_of_its_own_lognormal(fit):
    quantiles = fit.distribution.quantile([0.25, 0.5, 0.75], draws=True).sel(coefficient="x")
    low, middle, high = np.log(quantiles.values[0]).T
    expected = stats.lognorm((high - low) / 1.349, scale=np.exp(middle))
    found = fit.distribution.sd(draws=True).sel(coefficient="x").values[0]
    assert np.median(found / expected.std()) == pytest.approx(1, abs=0.03)
    tree = fit.to_datatree().posterior["coefficient_sd"].sel(coefficient="x")
    np.testing.assert_array_equal(tree.values[0], found)


@pytest.mark.slow
def test_the_moments_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert rc.load(tmp_path / "fit.nc").distribution.cov().equals(fit.distribution.cov())


def test_a_bootstrap_keeps_the_closed_form():
    tastes = np.exp(1.2 * stats.norm.ppf((np.arange(200) + 0.5) / 200))
    estimator = rc.NormalMixedLogit(distributions={"x": "lognormal"})
    model, data = rc.Model(random=["x"], fixed=["z"]), long(choices(200, 6, tastes=tastes))
    fit = rc.bootstrap(estimator, model, data, replicates=3, workers=1)
    m, s = fit.parameters.estimate[["log_mean(x)", "log_sd(x)"]]
    mean = integrate.quad(lambda z: np.exp(m + s * z) * stats.norm.pdf(z), -12, 14)[0]
    assert fit.distribution.mean().item() == pytest.approx(mean, rel=1e-9)
    assert fit.distribution.mean(draws=True).shape == (1, 3, 1)
