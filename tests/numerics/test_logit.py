import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import qmc

import rcgrid as rc
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics import nodes
from rcgrid.numerics.logit import loops
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility
from tests.cases import MODEL, choices, long, slow_kernel, slow_log_likelihoods, uneven


def test_the_vectorised_exp_and_log_agree_with_numpy_to_rounding():
    x = -(np.random.default_rng(0).uniform(0, 18, 10_000) ** 2)
    ours = x.copy()
    loops.exp_in_place(ours)
    np.testing.assert_allclose(ours, np.exp(x), rtol=1e-13)
    total, values = np.zeros(len(x)), np.exp(-2 * x)
    loops.subtract_log(total, values)
    np.testing.assert_allclose(total, 2 * x, rtol=1e-14, atol=1e-15)


@pytest.mark.slow
@given(st.integers(0, 10_000), st.booleans(), st.integers(1, 40), st.integers(1, 40))
def test_the_kernel_and_likelihoods_match_a_slow_logit(seed, outside_good, n_cases, n_points):
    table = uneven(choices(6, n_cases, 4, outside_good, seed), seed)
    data = long(table, outside_good=outside_good)
    design = Utility.of(Terms.learn(MODEL, data)).design(data)
    points = pd.DataFrame({"x": np.random.default_rng(seed).normal(size=n_points)})
    arguments = (design, points.to_numpy(), np.array([0.4]))
    expected = (table, points, {"z": 0.4}, outside_good)
    np.testing.assert_allclose(
        rc.Logit().probabilities(*arguments), slow_kernel(*expected)[design.rows], rtol=1e-11
    )
    np.testing.assert_allclose(
        rc.Logit().evaluator.log_likelihoods(*arguments),
        slow_log_likelihoods(*expected),
        1e-9,
        1e-12,
    )


def test_huge_utilities_give_finite_probabilities_and_exact_log_likelihoods():
    table = pd.DataFrame({"case": 0, "alt": ["a", "b"], "chosen": [1, 0], "x": [0.0, 1000.0]})
    data = long(table, person=None)
    design = Utility.of(Terms.learn(rc.Model(random=["x"]), data)).design(data)
    points, fixed = np.array([[5.0], [-5.0]]), np.zeros(0)
    np.testing.assert_array_equal(rc.Logit().probabilities(design, points, fixed), [[0, 1], [1, 0]])
    np.testing.assert_allclose(
        rc.Logit().evaluator.log_likelihoods(design, points, fixed), [[-5000, 0]]
    )


@pytest.mark.parametrize("outside_good", [False, True])
@pytest.mark.parametrize("kernel", ["compiled", "differences"])
def test_mixture_scores_match_differences_of_a_slow_likelihood(outside_good, kernel):
    class Slow(rc.Logit):
        pass

    table = uneven(choices(8, 4, 3, outside_good)).assign(w=lambda t: t.x * t.z)
    model = rc.Model(random=["x", "w"], fixed=["z"])
    design = Workspace(model, long(table, outside_good=outside_good)).design
    standard = np.random.default_rng(1).normal(size=(1, 2, 30))
    lower = np.tril_indices(2)

    def slow(vector):
        factor = np.zeros((2, 2))
        factor[lower] = vector[3:]
        points = pd.DataFrame(vector[1:3] + standard[0].T @ factor.T, columns=["x", "w"])
        points["w"] = -np.exp(points["w"])
        at_points = slow_log_likelihoods(table, points, {"z": vector[0]}, outside_good)
        return logsumexp(at_points, axis=1) - np.log(30)

    vector = np.array([0.5, -0.3, -1.0, 0.8, 0.2, 0.4])
    mixing = Mixing(
        nodes=standard,
        log_weights=np.full(30, -np.log(30)),
        mean=vector[1:3],
        factor=np.array([[0.8, 0.0], [0.2, 0.4]]),
        transforms=Transforms.of(["normal", "negative_lognormal"]),
    )
    scores = (rc.Logit() if kernel == "compiled" else Slow()).evaluator.scores(
        design, mixing, vector[:1]
    )
    differences = [(slow(vector + step) - slow(vector - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    ours = np.hstack([scores.fixed, scores.mean, scores.factor[:, lower[0], lower[1]]])
    np.testing.assert_allclose(scores.values, slow(vector), rtol=1e-10)
    np.testing.assert_allclose(ours, np.transpose(differences), atol=1e-6)


@given(st.integers(1, 500), st.integers(1, 7), st.integers(0, 120))
def test_halton_terms_are_scipys(size, n_dimensions, skip):
    expected = qmc.Halton(n_dimensions, scramble=False).random(size + skip)[skip:]
    np.testing.assert_allclose(nodes.halton(size, n_dimensions, skip), expected, atol=1e-14)


@pytest.mark.parametrize(("size", "n_dimensions"), [(61, 1), (900, 2), (512, 3), (4096, 6)])
def test_shared_nodes_have_the_moments_of_a_standard_normal(size, n_dimensions):
    points, weights = nodes.shared_nodes(size, n_dimensions)
    np.testing.assert_allclose(weights @ points, 0, atol=1e-12)
    np.testing.assert_allclose((points.T * weights) @ points, np.eye(n_dimensions), atol=1e-5)
