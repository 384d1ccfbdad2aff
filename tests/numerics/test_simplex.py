"""The tuned solvers against cvxpy, and cvxpy against a solver that never sees a Gram matrix."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcgrid.errors import ConvergenceError
from rcgrid.numerics.simplex.convex import solve_simplex
from rcgrid.numerics.simplex.likelihood import maximise_weights, scaled_likelihoods
from rcgrid.numerics.simplex.low_rank import FactorQuadratic, StreamedQuadratic, project_on_simplex
from rcgrid.numerics.simplex.quadratic import DenseQuadratic, penalty_path
from tests.cases import slow_simplex


@st.composite
def problems(draw):
    """Logit kernels, often with repeated points and with more points than rows."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n_rows, n_points = draw(st.integers(1, 80)), draw(st.integers(1, 50))
    points = rng.uniform(-4, 4, (n_points, 2))
    if draw(st.booleans()):
        points = points[rng.integers(0, n_points // 2 + 1, n_points) % n_points]
    kernel = 1 / (1 + np.exp(rng.normal(size=(n_rows, 2)) @ points.T))
    outcome = (rng.random(n_rows) < kernel[:, 0]).astype(float)
    outcome[0] = 1.0
    return kernel, outcome


def objective(kernel, outcome, weights, penalty):
    return np.sum((outcome - kernel @ weights) ** 2) + penalty * weights @ weights


def dense(kernel, outcome):
    return DenseQuadratic(kernel.T @ kernel, kernel.T @ outcome)


@pytest.mark.slow
@given(problems())
def test_the_tuned_path_agrees_with_cvxpy(problem):
    kernel, outcome = problem
    quadratic = dense(kernel, outcome)
    penalties = penalty_path(quadratic.linear, len(outcome))
    path = quadratic.path(penalties)
    assert path.min() >= 0
    np.testing.assert_allclose(path.sum(axis=1), 1, atol=1e-12)
    for step in (0, 50, 99, 100):
        solved = solve_simplex(quadratic, penalty=penalties[step])
        assert solved.solver.startswith("cvxpy")
        ours, theirs = (
            objective(*problem, w, penalties[step]) for w in (path[step], solved.weights)
        )
        assert ours == pytest.approx(theirs, abs=1e-6)
        if step < 99:  # with no penalty to speak of, the weights need not be unique
            np.testing.assert_allclose(path[step], solved.weights, atol=1e-5)


@pytest.mark.slow
@given(problems(), st.sampled_from([0.0, 0.01, 1.0, 100.0]))
def test_cvxpy_on_the_gram_matrix_agrees_with_least_squares_on_the_rows(problem, penalty):
    solved = solve_simplex(dense(*problem), penalty=penalty)
    expected = objective(*problem, slow_simplex(*problem, penalty), penalty)
    assert objective(*problem, solved.weights, penalty) == pytest.approx(expected, abs=1e-5)


@given(problems(), st.sampled_from([0.0, 0.05, 3.0, 500.0]))
def test_the_low_rank_solver_agrees_with_the_dense_one(problem, penalty):
    kernel, outcome = problem
    factored = FactorQuadratic(np.ascontiguousarray(kernel.T), kernel.T @ outcome).solve(penalty)
    expected = objective(*problem, dense(*problem).solve(penalty), penalty)
    assert objective(*problem, factored, penalty) == pytest.approx(expected, abs=1e-6)


@given(problems())
def test_a_crude_factor_is_corrected_to_the_exact_solution(problem):
    exact = dense(*problem)
    values, vectors = np.linalg.eigh(exact.gram)
    factor = vectors[:, -3:] * np.sqrt(np.maximum(values[-3:], 0))
    streamed = StreamedQuadratic(
        exact.linear, exact.times, lambda rows: exact.gram[np.ix_(rows, rows)], lambda: factor
    )
    np.testing.assert_allclose(streamed.solve(5.0), exact.solve(5.0), atol=1e-5)


@given(problems(), st.floats(0.1, 100))
def test_the_penalty_for_a_bound_inverts_the_solution(problem, penalty):
    quadratic = dense(*problem)
    weights = quadratic.solve(penalty)
    again = quadratic.solve(quadratic.penalty_for(weights @ weights))
    assert objective(*problem, again, 0) == pytest.approx(objective(*problem, weights, 0), abs=1e-5)


def test_weights_that_miss_the_optimality_conditions_are_refused():
    class Lazy(DenseQuadratic):
        def descend(self, penalty, start):
            return np.array([0.5, 0.5])

    with pytest.raises(ConvergenceError, match=r"optimality check.*fewer grid points"):
        Lazy(np.eye(2), np.array([1.0, 0.0])).solve(0.0)


def test_the_path_has_101_penalties_and_lengthens_only_beyond_the_papers_grids():
    path = penalty_path(np.full(289, 30.0), 400)
    assert (len(path), path[0], path[-1]) == (101, 75.0, 0.0)
    assert path[-2] == pytest.approx(75e-4)
    assert penalty_path(np.full(578, 30.0), 400)[0] == 150.0


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=30))
def test_the_projection_is_the_nearest_point_of_the_simplex(values):
    values = np.array(values)
    expected = slow_simplex(np.eye(len(values)), values)
    np.testing.assert_allclose(project_on_simplex(values), expected, atol=1e-6)


@pytest.mark.slow
@given(st.integers(0, 10_000), st.integers(2, 25), st.sampled_from([1.0, 30.0, 1000.0]))
def test_newtons_weights_are_as_likely_as_cvxpys(seed, n_points, sharpness):
    rng = np.random.default_rng(seed)
    logs = -sharpness * (rng.normal(size=(40, 1)) - rng.normal(size=n_points)) ** 2
    likelihoods, sampling = scaled_likelihoods(logs)[0], rng.uniform(0.2, 2, 40)
    best = maximise_weights(lambda function: [function(likelihoods, sampling)], n_points)
    weights = cp.Variable(n_points, nonneg=True)
    problem = cp.Problem(cp.Maximize(sampling @ cp.log(likelihoods @ weights)), [sum(weights) == 1])
    assert best.gap <= 1e-8
    assert sampling @ np.log(likelihoods @ best.weights) == pytest.approx(
        problem.solve(solver="CLARABEL"), abs=1e-4
    )
