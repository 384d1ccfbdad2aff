"""Every shape's own formulas, against SciPy's distributions and sums over a fine lattice."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats

from rcgrid.numerics.logit import loops
from rcgrid.numerics.transforms import SHAPES, TRANSFORMS, Transforms
from rcgrid.tastes.draws import Mixtures
from rcgrid.tastes.moments import closed_form, ratio_moments

NODES = {
    "uniform": lambda z: stats.uniform(-1, 2).ppf(stats.norm.cdf(z)),
    "triangular": lambda z: stats.triang(0.5, -1, 2).ppf(stats.norm.cdf(z)),
}
VALUES = {
    "lognormal": np.exp,
    "negative_lognormal": lambda u: -np.exp(u),
    "censored": lambda u: np.maximum(u, 0),
    "negative_censored": lambda u: np.minimum(u, 0),
}
MEANS = np.array([0.3, -0.2])


def on_a_lattice(shapes, factor):
    """(2, n) coefficients and their weights."""
    axis = np.linspace(-8, 8, 801)
    nodes = np.meshgrid(*(NODES.get(shape, np.array)(axis) for shape in shapes), indexing="ij")
    latent = MEANS[:, None] + factor @ np.reshape(nodes, (2, -1))
    weights = np.outer(stats.norm.pdf(axis), stats.norm.pdf(axis)).ravel()
    values = [VALUES.get(shape, np.array)(row) for shape, row in zip(shapes, latent, strict=True)]
    return np.array(values), weights / weights.sum()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_value_and_its_slope_are_the_same_compiled_and_by_differences(shape):
    def slow(z):
        return VALUES.get(shape, np.array)(0.2 + 0.7 * NODES.get(shape, np.array)(z))

    z, each = np.linspace(-3.05, 3, 12), TRANSFORMS[shape]
    expected = slow(z), (slow(z + 1e-6) - slow(z - 1e-6)) / 2e-6
    values = each.value(0.2 + 0.7 * each.node(z))
    slopes = 0.7 * each.slope(values) * each.node_slope(z) * np.ones_like(z)
    np.testing.assert_allclose([values, slopes], expected, atol=1e-7)
    nodes, by_z = np.transpose([loops.standard_node(each.code, x) for x in z])
    values, by_latent = np.transpose([loops.transformed(each.code, 0.2 + 0.7 * x) for x in nodes])
    np.testing.assert_allclose([values, 0.7 * by_latent * by_z], expected, atol=1e-7)


@pytest.mark.parametrize("shapes", list(combinations_with_replacement(SHAPES[::-1], 2)), ids=str)
def test_the_moments_of_any_two_shapes_are_those_of_a_fine_lattice(shapes):
    factor = np.array([[0.8, 0.0], [0.0 if {*shapes} & {*NODES} else -0.5, 0.4]])
    values, weights = on_a_lattice(shapes, factor)
    found = closed_form(Mixtures.single(MEANS[None], factor[None]), shapes)
    np.testing.assert_allclose(found.means[0], values @ weights, atol=2e-5)
    expected = np.cov(values, aweights=weights, ddof=0)
    np.testing.assert_allclose(found.covariances[0], expected, atol=2e-5)


@pytest.mark.parametrize("shape", ["censored", "negative_censored"])
@pytest.mark.parametrize("mean", [-30.0, -1.0, 0.0, 0.4, 1e4])
def test_a_censored_normal_has_the_moments_of_a_truncated_one_and_an_atom(shape, mean):
    sign = 1 if shape == "censored" else -1
    kept, share = stats.truncnorm(-mean / 2, np.inf, mean, 2), stats.norm.cdf(mean / 2)
    found = closed_form(Mixtures.single(np.array([[sign * mean]]), np.array([[[2.0]]])), [shape])
    variance = share * kept.var() + share * (1 - share) * kept.mean() ** 2
    assert found.means.item() == pytest.approx(sign * share * kept.mean(), abs=1e-9)
    assert found.covariances.item() == pytest.approx(variance, abs=1e-7)
    below, at = TRANSFORMS[shape].cdf(np.array([-1e-12, 0.0]), np.array(sign * mean), np.array(2.0))
    assert at - below == pytest.approx(1 - share, abs=1e-9)
    assert (below if sign > 0 else 1 - at) == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_a_cdf_is_the_share_of_people_at_or_below_each_limit(shape):
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    values = VALUES.get(shape, np.array)(0.3 + 0.8 * NODES.get(shape, np.array)(z))
    limits = np.array([-2.0, -0.2, 0.0, 0.5, 1.0, 3.0])
    found = TRANSFORMS[shape].cdf(limits, np.array(0.3), np.array(0.8))
    np.testing.assert_allclose(found, (values[:, None] <= limits).mean(axis=0), atol=1e-4)


def test_a_censored_coefficient_over_a_lognormal_one_has_exact_moments():
    shapes, factor = ["censored", "negative_lognormal"], np.array([[0.8, 0.0], [-0.5, 0.4]])
    (above, below), weights = on_a_lattice(shapes, factor)
    ratios = (2 * above + 0.5) / below
    mixtures, sums = (
        Mixtures.single(MEANS[None], factor[None]),
        (np.array([2.0, 0]), np.array([0.5])),
    )
    found = ratio_moments(mixtures, Transforms.of(shapes), *sums, 1)
    assert found.means.item() == pytest.approx(ratios @ weights, rel=1e-4)
    assert found.covariances.item() == pytest.approx(np.cov(ratios, aweights=weights, ddof=0), 1e-4)
