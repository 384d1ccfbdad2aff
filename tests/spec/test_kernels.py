import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr, softmax
from scipy.stats import norm

import rcgrid as rc
from tests.cases import GRID, MODEL, choices, long, slow_kernel, uneven

pytestmark = pytest.mark.slow


def own_logit(x, coefficients):
    return softmax(x @ coefficients.T, axis=1)


@pytest.mark.parametrize("estimator", [rc.FKRB, rc.ElasticNet, rc.GridLikelihood])
@pytest.mark.parametrize("fixed", ["two_step", "update"])
def test_a_users_logit_function_gives_the_built_in_fit(estimator, fixed):
    data = long(uneven(choices(100, 3)))
    settings = estimator(grid=GRID, fixed=fixed, first_step=rc.NormalMixedLogit(nodes=41))
    expected = settings.fit(MODEL, data)
    fit = settings.fit(rc.Model(random=["x"], fixed=["z"], kernel=own_logit), data)
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-3)
    np.testing.assert_allclose(fit.predict(data), expected.predict(data), atol=1e-4)


def test_a_subclass_of_the_logit_is_not_bypassed():
    class Halved(rc.Logit):
        def probabilities(self, design, points, fixed):
            return super().probabilities(design, points / 2, fixed / 2)

    data = long(choices())
    plain = rc.MultinomialLogit().fit(rc.Model(fixed=["z"]), data)
    halved = rc.MultinomialLogit().fit(rc.Model(fixed=["z"], kernel=Halved()), data)
    assert halved.fixed["z"] == pytest.approx(2 * plain.fixed["z"], rel=1e-4)


@pytest.mark.parametrize("outside_good", [False, True])
def test_the_binary_probit_matches_a_direct_maximisation(outside_good):
    table = choices(400, 1, 2 - outside_good, outside_good)
    first = table[table.alt == "a"]
    index = first.z.to_numpy() - (0 if outside_good else table.z[table.alt == "b"].to_numpy())
    signs = 2 * first.chosen.to_numpy() - 1
    expected = minimize(lambda b: -log_ndtr(signs * index * b).sum(), 0.0)
    data = long(table, outside_good=outside_good)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["z"], kernel=rc.BinaryProbit()), data)
    assert fit.log_likelihood == pytest.approx(-expected.fun)
    np.testing.assert_allclose(
        fit.predict(data).xs("a", level="alt"), norm.cdf(index * expected.x), atol=1e-5
    )


def test_the_first_step_of_a_probit_recovers_normal_tastes():
    rng = np.random.default_rng(0)
    table = choices(500, 6, 1)
    index = rng.normal(-1, 0.8, 500)[table.person] * table.x + 0.7 * table.z
    table["chosen"] = (index + rng.normal(size=len(table)) > 0).astype(int)
    model = rc.Model(random=["x"], fixed=["z"], kernel=rc.BinaryProbit())
    found = rc.NormalMixedLogit().fit(model, long(table, outside_good=True)).parameters
    assert (np.abs(found.estimate - [0.7, -1, 0.8]) < 3 * found.std_error).all()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (rc.BinaryProbit(), "two options in a case, but one has 3"),
        (lambda x, b: x @ b.T, "between 0 and 1"),
        (lambda x, b: np.nan * (x @ b.T), "never NaN"),
        (lambda x, b: own_logit(x, b)[:, 0], r"Return \(n_cases, n_alternatives, n_points\)"),
    ],
)
def test_a_kernel_that_does_not_give_probabilities_is_refused(kernel, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.FKRB(grid=GRID).fit(rc.Model(random=["x"], kernel=kernel), long(choices()))


@pytest.mark.parametrize("estimator", [rc.FKRB, rc.ElasticNet, rc.GridLikelihood])
def test_a_kernel_matrix_in_the_tables_row_order_gives_the_same_fit(estimator):
    table = uneven(choices(150, 2, outside_good=True)).sample(frac=1, random_state=0)
    data, matrix = long(table, outside_good=True), slow_kernel(table, GRID.points, {}, True)
    before = matrix.copy()
    fit = rc.fit_matrix(estimator(grid=GRID), matrix, data)
    expected = estimator(grid=GRID).fit(rc.Model(random=["x"]), data)
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-6)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    np.testing.assert_array_equal(matrix, before)
    with pytest.raises(rc.SpecificationError, match="came from a kernel matrix"):
        fit.predict(data)


def test_a_bad_kernel_matrix_is_refused():
    table = choices()
    data, matrix = long(table), slow_kernel(table, GRID.points, {})
    with pytest.raises(rc.DataError, match=r"\(21, 900\).*\(900, 21\)"):
        rc.fit_matrix(rc.FKRB(grid=GRID), matrix.T, data)
    with pytest.raises(rc.DataError, match=r"outside \[0, 1\].*not utilities"):
        rc.fit_matrix(rc.FKRB(grid=GRID), np.log(matrix), data)
    with pytest.raises(rc.SpecificationError, match="holds the points"):
        rc.fit_matrix(rc.FKRB(), matrix, data)


def test_freezing_coefficients_from_another_kernels_fit_is_warned_of():
    data = long(choices(200, 3, 2))
    probit = rc.Model(random=["x"], fixed=["z"], kernel=rc.BinaryProbit())
    with pytest.warns(rc.RcgridWarning, match=r"kernel Logit\(\), whose scale may not suit"):
        rc.FKRB(grid=GRID, first_step=rc.NormalMixedLogit().fit(MODEL, data)).fit(probit, data)
