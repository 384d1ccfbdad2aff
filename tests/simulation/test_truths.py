import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rcgrid as rc
from rcgrid import simulation as sim

BOX = {"a": (-3.0, 3.0), "b": (-2.0, 4.0), "c": (-1.0, 1.0)}


@pytest.mark.parametrize("n_random", [1, 2, 3])
@pytest.mark.parametrize("shape", sim.SHAPES)
def test_each_shape_has_the_cdf_and_moments_of_its_own_draws_and_fits_the_box(shape, n_random):
    truth = sim.benchmark(shape, n_random=n_random).truth
    draws = truth.sample(40_000, seed=1)
    at = draws[:25]
    observed = (draws.to_numpy()[:, None] <= at.to_numpy()).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(truth.cdf(at), observed, atol=4.5 * 0.5 / 200)
    np.testing.assert_allclose(truth.mean(), draws.mean(), atol=4.5 * truth.sd().max() / 200)
    if shape != "heavy_tailed":  # whose sample variance has no variance
        np.testing.assert_allclose(truth.cov(), draws.cov(), atol=0.04 * truth.sd().max() ** 2)
    assert draws.apply(lambda x: x.between(-4.5, 3.5)).all(axis=1).mean() > 0.97


@pytest.mark.parametrize("shape", sim.SHAPES)
def test_a_shape_in_fewer_dimensions_is_the_marginal_of_the_one_in_three(shape):
    at = pd.DataFrame({"x1": [-2.0, 0.0, 1.0], "x2": [0.5, 0.0, -1.0]})
    one, two, three = (sim.benchmark(shape, n_random=n).truth for n in (1, 2, 3))
    np.testing.assert_allclose(three.cdf(at), two.cdf(at), atol=1e-10)
    np.testing.assert_allclose(three.cdf(at[["x1"]]), one.cdf(at[["x1"]]), atol=1e-10)


@pytest.mark.slow
@given(st.floats(-0.9999, 0.9999), st.floats(0, 1), st.floats(0, 1))
def test_the_normal_cdf_at_its_centre_is_the_orthant_formula(first, second, third):
    two = sim.Normal({"a": 1, "b": -2}, [0.5, 3], first)
    assert two.cdf({"a": 1, "b": -2}) == pytest.approx(0.25 + np.arcsin(first) / (2 * np.pi))
    loadings = 0.99 * np.array([first, second, -third])
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    three = sim.Normal(dict.fromkeys("abc", 0), 1, matrix)
    orthant = 0.125 + np.arcsin(matrix[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert three.cdf(dict.fromkeys("abc", 0)) == pytest.approx(orthant, abs=1e-8)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_normal_has_scipys_cdf_and_density(size):
    truth = sim.Normal(dict(zip("abcd"[:size], [1, -1, 0, 2], strict=False)), 1.5, 0.6)
    at, scipys = truth.sample(3), stats.multivariate_normal(truth.mean(), truth.cov(), seed=1)
    np.testing.assert_allclose(truth.cdf(at), scipys.cdf(at.to_numpy()), atol=1e-4)
    np.testing.assert_allclose(truth.density(at), scipys.pdf(at.to_numpy()))


def test_a_mixture_matches_its_parts_by_name_and_keeps_masses_apart_from_densities():
    atom = sim.Discrete({"b": [2.0], "c": [0.3], "a": [1.0]})
    smooth = sim.Independent(
        {"a": stats.uniform(0, 2), "b": stats.uniform(0, 4), "c": stats.norm()}
    )
    truth, at = sim.Mixture([smooth, atom], [3, 1]), {"a": 1.0, "b": 2.0, "c": 0.1 + 0.2}
    assert truth.mass(at) == pytest.approx(0.25)
    assert truth.density(at) == pytest.approx(0.75 / 8 * stats.norm.pdf(0.3))
    assert truth.cdf(at) == pytest.approx(0.25 + 0.75 / 4 * stats.norm.cdf(0.3))
    assert truth.mean().to_dict() == pytest.approx({"a": 1, "b": 2, "c": 0.075})
    assert truth.sample(4000).eq([1.0, 2.0, 0.3]).all(axis=1).mean() == pytest.approx(
        0.25, abs=0.03
    )


def test_a_discrete_scipy_distribution_has_masses_and_no_density():
    truth = sim.Independent({"a": stats.binom(2, 0.5)})
    np.testing.assert_allclose(truth.mass({"a": [0, 0.5, 1]}), [0.25, 0, 0.5])
    assert truth.density({"a": [1]}) == 0


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_rmise_equals_the_comparison_of_every_point_with_every_lattice_node(seed, size):
    rng, names = np.random.default_rng(seed), list("abc"[:size])
    # Whole numbers land on the box's edges and beyond them.
    points, weights = rng.integers(-4, 6, (12, size)).astype(float), rng.dirichlet(np.ones(12))
    atoms = sim.Discrete(pd.DataFrame(rng.integers(-3, 4, (3, size)), None, np.roll(names, 1)))
    truth = sim.Mixture([sim.Normal(dict.fromkeys(names[::-1], 0.5)), atoms])
    box = {name: BOX[name] for name in rng.permutation(names).tolist()}
    lattice = rc.Grid.uniform(box, [10_000, 100, 22][size - 1]).points[names]
    fitted = (points <= lattice.to_numpy()[:, None]).all(axis=2) @ weights
    slow = np.sqrt(np.mean((fitted - truth.cdf(lattice)) ** 2))
    assert sim.rmise(rc.Distribution(names, points, weights), truth, box) == pytest.approx(slow)


def test_a_fit_wholly_beyond_the_box_has_a_cdf_of_zero_on_it():
    far = rc.Distribution(["a"], np.array([[9.0]]), np.ones(1))
    assert sim.rmise(far, sim.Discrete({"a": [-9.0]}), {"a": (0, 1)}) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sim.Normal([0, 1]), "must name each coefficient"),
        (lambda: sim.Normal({"a": np.nan}), "finite numbers"),
        (lambda: sim.Normal({"a": 0}, 0), "use Discrete"),
        (lambda: sim.Normal({"a": 0}, {"b": 1}), "same names"),
        (lambda: sim.Normal({"a": 0, "b": 0}, [1, 2, 3]), "2 finite numbers"),
        (lambda: sim.Normal({"a": 0, "b": 0}, 1, 1.0), "positive definite"),
        (lambda: sim.Normal({"a": 0, "b": 0}, 1, [[2, 0], [0, 2]]), "scales in sd"),
        (lambda: sim.Independent({"a": stats.norm}), "frozen"),
        (lambda: sim.Independent({"a": stats.norm(0, -1)}), "valid parameters"),
        (lambda: sim.Discrete({"a": [0, 1]}, [1, -1]), "0 or more"),
        (lambda: sim.Mixture([sim.Normal({"a": 0}), sim.Normal({"b": 0})]), "same names"),
        (lambda: sim.Mixture([stats.norm()]), "must be a Normal"),
        (lambda: sim.Normal({"time": 0}).cdf({"tme": [0]}), "Did you mean 'time'"),
        (lambda: sim.Normal({"a": 0}).cdf({"a": [np.nan]}), "no NaN"),
        (lambda: sim.Normal({"a": 0, "b": 0}).density({"a": [0]}), "each of"),
        (lambda: sim.rmise(rc.FKRB(), sim.Normal({"a": 0}), {"a": (0, 1)}), "judges a Fit"),
        (lambda: sim.benchmark("skew"), "Did you mean 'skewed'"),
        (lambda: sim.benchmark("normal", n_random=4), "1, 2 or 3"),
        (lambda: sim.paper_discrete(n_points=50), "a square"),
    ],
)
def test_a_faulty_truth_is_refused_with_its_remedy(call, message):
    with pytest.raises(rc.SpecificationError, match=message):
        call()
