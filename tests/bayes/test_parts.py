"""The prior, the kernel and the distribution, each against a slow obvious computation."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import digamma, logsumexp

from rcgrid import bayes
from rcgrid.errors import DataError, SpecificationError
from rcgrid.samplers.exchange.dirichlet import from_log_weights, to_log_weights
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.model import Model

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]

MODEL = Model(random=["x"], fixed=["z"])
POINTS = np.array([[-1.5], [0.0], [1.0]])
WEIGHTS = np.array([0.5, 0.2, 0.3])


class OwnLogit(Logit):
    """A kernel that the package knows only through its probabilities."""


@pytest.mark.parametrize("concentration", [0.02, 3.0, 300.0])
def test_the_prior_has_the_moments_of_a_dirichlet(concentration):
    with pm.Model():
        log_weights = bayes.dirichlet_log_weights("weight", 6, concentration=concentration)
    logs, shape = pm.draw(log_weights, 800, random_seed=0), concentration / 6
    for values, expected in [
        (np.exp(logs[:, 0]), 1 / 6),
        (np.exp(2 * logs).sum(axis=1), (shape + 1) / (concentration + 1)),
        (logs.mean(axis=1), digamma(shape) - digamma(concentration)),
    ]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_the_priors_variables_can_be_redrawn_from_the_weights():
    rng = np.random.default_rng(0)
    logs = np.log(rng.dirichlet(np.full(4, 0.5), 3000))
    log_gamma, normal = np.moveaxis([from_log_weights(row, 2.0, rng) for row in logs], 1, 0)
    np.testing.assert_allclose(to_log_weights(log_gamma, normal, 2.0), logs, atol=1e-9)
    assert stats.kstest(np.exp(log_gamma).ravel(), stats.gamma(1.5).cdf).pvalue > 1e-3
    assert stats.kstest(normal.ravel(), stats.norm.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(log_gamma.ravel(), normal.ravel())[0, 1]) < 4 / np.sqrt(normal.size)


@pytest.mark.parametrize("outside_good", [False, True])
@pytest.mark.parametrize("cases", [1, 3])
@pytest.mark.parametrize("per_person", [False, True])
def test_logp_is_each_persons_weighted_mixture_likelihood(
    simulate, obvious_log_likelihoods, outside_good, cases, per_person
):
    data = simulate(9, cases=cases, uneven=True, outside_good=outside_good)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 9) if per_person else WEIGHTS
    with pm.Model() as model:
        kernel = bayes.kernel_log_probabilities(MODEL, data, POINTS, {"z": 0.5})
        bayes.GridMixture("choice", np.log(weights), kernel, data)
    logs = obvious_log_likelihoods(data, POINTS[:, 0], 0.5)
    sampling = bayes.by_person(data, "weight").to_numpy()
    expected = (
        sampling * sampling.sum() / (sampling**2).sum() * logsumexp(logs + np.log(weights), axis=1)
    )
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(), expected, rtol=1e-10)


@pytest.mark.parametrize("kernel", [Logit(), OwnLogit()], ids=["logit", "own"])
def test_the_gradient_is_that_of_the_obvious_likelihood(simulate, obvious_log_likelihoods, kernel):
    data = simulate(9, cases=3, uneven=True, outside_good=True)
    sampling = data.core.layout.weights
    sampling = sampling * sampling.sum() / (sampling**2).sum()
    at = np.array([*POINTS[:, 0], 0.5])
    with pm.Model() as model:
        values = pm.Flat("values", shape=4)
        spec = Model(random=["x"], fixed=["z"], kernel=kernel)
        logs = bayes.kernel_log_probabilities(spec, data, values[:3, None], values[3:])
        bayes.GridMixture("choice", np.log(WEIGHTS), logs, data)

    def obvious(values):
        logs = obvious_log_likelihoods(data, values[:3], values[3])
        return sampling @ logsumexp(logs + np.log(WEIGHTS), axis=1)

    expected = [(obvious(at + step) - obvious(at - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert model.compile_logp()({"values": at}) == pytest.approx(obvious(at))
    np.testing.assert_allclose(model.compile_dlogp()({"values": at}), expected, rtol=1e-6)


def test_random_records_occur_as_often_as_logp_says(simulate):
    data = simulate(4, cases=2, uneven=True, outside_good=True)
    kernel = pt.as_tensor(bayes.kernel_log_probabilities(MODEL, data, POINTS, [0.5]).eval())
    mixture = bayes.GridMixture.dist(np.log(WEIGHTS), kernel, data, size=(5000, 4))
    records = pm.draw(mixture, random_seed=0)
    single = bayes.GridMixture.dist(np.log(WEIGHTS), kernel, data, design_effect=1)
    chances = np.exp(pm.logp(single, records[:40]).eval() / data.core.layout.weights)
    shares = (records[:40, None] == records).all(axis=-1).mean(axis=1)
    assert (records == -1).any()
    np.testing.assert_array_less(np.abs(shares - chances), 4.5 * np.sqrt(chances / 5000))


def test_a_grid_is_matched_to_the_model_by_name(simulate):
    data, model = simulate(3), Model(random=["x", "z"])
    grid = Grid.uniform({"z": (0, 1), "x": (-3, -2)}, per_axis=2)
    np.testing.assert_array_equal(
        bayes.kernel_log_probabilities(model, data, grid).eval(),
        bayes.kernel_log_probabilities(model, data, grid.points[["x", "z"]].to_numpy()).eval(),
    )
    assert bayes.coordinates(MODEL, data) == {
        "person": [0, 1, 2],
        "coefficient": ["x"],
        "term": ["z"],
    }


def test_parts_that_do_not_fit_together_are_refused(simulate):
    data = simulate(4)
    kernel = bayes.kernel_log_probabilities(MODEL, data, POINTS, [0.5])
    with pytest.raises(SpecificationError, match=r"value for each of \['z'\]"):
        bayes.kernel_log_probabilities(MODEL, data, POINTS)
    with pytest.raises(SpecificationError, match="fixed coefficients are"):
        bayes.kernel_log_probabilities(MODEL, data, POINTS, {"y": 1.0})
    with pytest.raises(SpecificationError, match="a row for each point"):
        bayes.kernel_log_probabilities(MODEL, data, POINTS[:, 0], [0.5])
    with pytest.raises(DataError, match="'x' changes within the rows of person 0"):
        bayes.by_person(data, "x")
    with pm.Model():
        with pytest.raises(SpecificationError, match="one weight for each point"):
            bayes.GridMixture("choice", np.zeros(5), kernel, data)
        with pytest.raises(SpecificationError, match="from the same data"):
            bayes.GridMixture("choice", np.zeros(3), kernel, simulate(5))
        with pytest.raises(SpecificationError, match="positive number"):
            bayes.dirichlet_log_weights("weight", 3, concentration=0)
        with pytest.raises(SpecificationError, match="dirichlet_log_weights returned"):
            bayes.MassExchange(pm.Dirichlet("other", np.ones(3)))
        with pytest.raises(SpecificationError, match="points has 3 rows"):
            bayes.MassExchange(bayes.dirichlet_log_weights("weight", 4), points=POINTS)


@pytest.mark.parametrize("outside_good", [False, True])
def test_an_offset_enters_the_tensor_with_a_coefficient_of_one(
    simulate, obvious_log_likelihoods, outside_good
):
    data = simulate(9, cases=3, uneven=True, outside_good=outside_good)
    with pm.Model() as model:
        points = pm.Flat("points", shape=(3, 1))
        logs = bayes.kernel_log_probabilities(Model(random=["x"], offset="z / 2"), data, points)
        bayes.GridMixture("choice", np.log(WEIGHTS), logs, data, design_effect=1)
    each = logsumexp(obvious_log_likelihoods(data, POINTS[:, 0], 0.5), b=WEIGHTS, axis=1)
    found = model.compile_logp()({"points": POINTS})
    assert found == pytest.approx(data.core.layout.weights @ each)
