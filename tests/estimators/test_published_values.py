"""Figures published for the bundled data sets.

ModeCanada: Heiss, Hetzenecker and Osterhaus (2019), with the digits that it does not print from
an independent rerun. Swissmetro: Biogeme's examples, and xlogit for the panel. Electricity: xlogit
and mlogit. Train: mlogit.
"""

import numpy as np
import pytest

import rcgrid as rc
from tests.cases import MODE_CANADA

SWISSMETRO = rc.Model(random=["time"], fixed=["cost"], constants=True, base="swissmetro")
ELECTRICITY = rc.Model(random=["pf", "cl", "loc", "wk", "tod", "seas"])
TRAIN = rc.Model(random=["time", "change", "comfort"], fixed=["price"])


@pytest.fixture(scope="module")
def canada():
    return rc.datasets.mode_canada()


@pytest.fixture(scope="module")
def first_step(canada):
    return rc.NormalMixedLogit(rule="halton", nodes=100).fit(MODE_CANADA, canada)


def second_step(estimator, first, data):
    mean, sd = first.parameters.estimate[["time", "sd(time)"]]
    grid = rc.Grid.uniform({"time": (mean - 3 * sd, mean + 3 * sd)}, per_axis=100)
    fit = estimator(grid=grid, first_step=first).fit(MODE_CANADA, data)
    weights, points = fit.distribution.weights, fit.distribution.points.time
    return fit, (weights > 1e-3).sum(), weights @ points, weights[points > 0].sum()


def test_the_first_step_reproduces_the_paper(first_step):
    expected = {
        "constant[train]": -1.64144,
        "constant[air]": -7.15298,
        "income[train]": -0.01824,
        "income[air]": 0.04004,
        "dist[train]": 0.00167,
        "dist[air]": 0.00327,
        "urban[train]": 1.72194,
        "urban[air]": 1.26084,
        "freq": 0.07722,
        "cost": -0.00940,
        "time": -0.01682,
        "sd(time)": 0.01466,
    }
    assert first_step.log_likelihood == pytest.approx(-2340.700, abs=5e-4)
    assert first_step.parameters.estimate.to_dict() == pytest.approx(expected, rel=1e-4, abs=5e-6)


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [(rc.FKRB, (5, -0.01593, 0.095)), (rc.ElasticNet, (75, -0.01631, 0.101))],
)
def test_the_second_step_reproduces_the_paper(canada, first_step, estimator, expected):
    _, positive, mean, above_zero = second_step(estimator, first_step, canada)
    assert (positive, round(mean, 5), round(above_zero, 3)) == expected


def test_exact_integration_reproduces_the_rerun(canada):
    first = rc.NormalMixedLogit().fit(MODE_CANADA, canada)
    assert round(first.log_likelihood, 3) == -2340.879
    assert first.parameters.estimate[["time", "sd(time)"]].round(5).tolist() == [-0.01675, 0.01455]
    fit, positive, mean, above = second_step(rc.FKRB, first, canada)
    assert (positive, round(mean, 5), round(above, 4)) == (6, -0.01591, 0.0945)
    assert round(fit.log_likelihood, 2) == -2341.94
    fit, positive, mean, above = second_step(rc.ElasticNet, first, canada)
    assert (positive, round(mean, 5), round(above, 4)) == (74, -0.01629, 0.1015)
    assert (round(fit.log_likelihood, 2), round(fit.tuning.penalty, 1)) == (-2341.61, 236.1)


def test_the_logits_match_to_the_digits_given():
    fit = rc.MultinomialLogit().fit(SWISSMETRO, rc.datasets.swissmetro(panel=False))
    assert round(fit.log_likelihood, 3) == -5331.252
    assert fit.parameters.estimate.round(5).tolist() == [-0.70119, -0.15463, -1.08379, -1.27786]
    fit = rc.MultinomialLogit().fit(ELECTRICITY, rc.datasets.electricity())
    assert round(fit.log_likelihood, 3) == -4958.649
    fit = rc.MultinomialLogit().fit(TRAIN, rc.datasets.train())
    assert round(fit.log_likelihood, 3) == -1724.150
    assert fit.parameters.estimate.round(6).tolist() == [0.067358, 1.720551, 0.326341, 0.945726]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("panel", "log_likelihood", "estimates"),
    [
        (False, -5214.893, [-0.403, 0.136, -1.285, -2.257, 1.654]),
        (True, -4359.4, [-0.572, 0.283, -1.660, -3.229, 3.649]),
    ],
)
def test_swissmetro_with_a_normal_time(panel, log_likelihood, estimates):
    fit = rc.NormalMixedLogit().fit(SWISSMETRO, rc.datasets.swissmetro(panel=panel))
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)
    np.testing.assert_allclose(fit.parameters.estimate, estimates, atol=0.01)


def test_swissmetro_on_two_points():
    estimator = rc.GridLikelihood(grid=rc.Grid.from_points({"time": [0, -2.79793]}), fixed="update")
    fit = estimator.fit(SWISSMETRO, rc.datasets.swissmetro(panel=False))
    assert round(fit.log_likelihood, 3) == -5208.498
    assert round(fit.distribution.weights[0], 4) == 0.2508
    np.testing.assert_allclose(fit.fixed, [-0.39759, 0.12461, -1.26406], atol=5e-5)


@pytest.mark.slow
def test_the_electricity_panel():
    estimator = rc.NormalMixedLogit(rule="halton", nodes=600)
    with pytest.warns(rc.RcgridWarning, match="nodes are too few"):  # 4,000 give -3881.2
        fit = estimator.fit(ELECTRICITY, rc.datasets.electricity())
    means = [-0.997, -0.220, 2.290, 1.694, -9.675, -9.696]
    sds = [0.221, 0.412, 1.784, 1.230, 2.276, 1.486]
    assert round(fit.log_likelihood, 3) == -3888.465
    np.testing.assert_allclose(fit.parameters.estimate, means + sds, atol=1e-3)
    np.testing.assert_allclose(fit.distribution.mean(), means, atol=1e-3)
    np.testing.assert_allclose(fit.distribution.sd(), sds, atol=1e-3)


@pytest.mark.parametrize(("correlated", "expected"), [(False, -1551.4), (True, -1530.1)])
def test_the_train_panel(correlated, expected):
    estimator = rc.NormalMixedLogit(rule="halton", nodes=100, correlated=correlated)
    with pytest.warns(rc.RcgridWarning, match="nodes are too few"):
        assert round(estimator.fit(TRAIN, rc.datasets.train()).log_likelihood, 1) == expected
