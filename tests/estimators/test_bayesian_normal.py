"""BayesianNormalMixedLogit, against maximum likelihood."""

import numpy as np
import pytest
from scipy import stats

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.bayes.sampling import graph_work

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rcgrid.ConvergenceWarning")]

DESIGN = sim.benchmark("normal", n_cases=240, cases_per_person=4)
MIXED = rc.Model(random=["x1"], fixed=["x2"])


def test_on_mode_canada_it_agrees_with_maximum_likelihood_within_the_posteriors_spread():
    model = rc.Model(
        random=["time"],
        fixed=["freq", "cost"],
        by_alternative=["income", "dist", "urban"],
        constants=True,
        base="car",
    )
    data = rc.datasets.mode_canada()
    peak = rc.NormalMixedLogit().fit(model, data).parameters
    brief = rc.BayesianNormalMixedLogit(nodes=25, draws=120, tune=30, chains=1)
    found = brief.fit(model, data).parameters
    assert (abs(found.estimate - peak.estimate) < found.std_error).all()
    np.testing.assert_allclose(found.std_error, peak.std_error, rtol=0.35)


def test_independent_proposals_and_nuts_agree():
    data = sim.benchmark("normal", n_cases=400, cases_per_person=8).simulate()
    quick = rc.BayesianNormalMixedLogit(nodes=15, rule="quadrature").fit(MIXED, data)
    nuts = rc.BayesianNormalMixedLogit(nodes=15, rule="quadrature", sampler="nuts", chains=1)
    slow = nuts.fit(MIXED, data)
    assert quick.converged
    assert [each.diagnostics.sampler[:4] for each in (quick, slow)] == ["inde", "NUTS"]
    ours, theirs = quick.parameters, slow.parameters
    assert (abs(ours.estimate - theirs.estimate) < 0.2 * theirs.std_error).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.15)


def test_rescaling_a_column_rescales_its_draws_and_nothing_else():
    data, estimator = DESIGN.simulate(), rc.BayesianNormalMixedLogit(draws=8, tune=0, chains=1)
    plain = estimator.fit(MIXED, data)
    rescaled = estimator.fit(MIXED, data.assign(x1=lambda table: 1024 * table.x1))
    np.testing.assert_allclose(
        1024 * rescaled.distribution.sd(draws=True), plain.distribution.sd(draws=True), rtol=1e-4
    )
    np.testing.assert_allclose(rescaled.fixed_draws(), plain.fixed_draws(), rtol=1e-4)


def test_the_pymc_model_has_the_maximum_likelihood_and_its_gradient_for_either_sign():
    data, settings = DESIGN.simulate(), {"correlated": True, "rule": "halton", "nodes": 50}
    peak = rc.NormalMixedLogit(**settings).fit(DESIGN.model, data)
    built = rc.BayesianNormalMixedLogit(**settings).pymc_model(DESIGN.model, data)
    with graph_work():
        start = built.initial_point()
        outputs = built.replace_rvs_by_values([built[name] for name in ("choice", "mean", "sd")])
        people, mean, sd = built.compile_fn(outputs, mode="FAST_COMPILE")(start)
        logp, slope = (
            compile_it(mode="FAST_COMPILE")
            for compile_it in (built.compile_logp, built.compile_dlogp)
        )
    assert people.shape == (60,)
    assert people.sum() == pytest.approx(peak.log_likelihood)
    np.testing.assert_allclose([*mean, *sd], peak.parameters.estimate[:4])

    at = 0.8 * start["scaled"] * [1, 1, -1, -1, 1]
    differences = [logp({"scaled": at + h}) - logp({"scaled": at - h}) for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(slope({"scaled": at}), np.array(differences) / 2e-6, rtol=1e-5)


def test_prior_draws_follow_the_scale_of_the_data():
    data = DESIGN.simulate()
    prior = rc.BayesianNormalMixedLogit(draws=500, chains=1).sample_prior(MIXED, data)
    scales = prior.core.utility.design(data).scales
    for draws, law in [
        (prior.distribution.mean(draws=True), stats.norm(0, 10 / scales[0])),
        (prior.distribution.sd(draws=True), stats.halfnorm(0, 5 / scales[0])),
        (prior.fixed_draws(), stats.norm(0, 10 / scales[1])),
    ]:
        assert stats.kstest(draws.to_numpy().ravel(), law.cdf).pvalue > 1e-3


def test_a_model_without_a_random_coefficient_is_refused():
    with pytest.raises(rc.SpecificationError, match="needs a random coefficient"):
        rc.BayesianNormalMixedLogit().sample_prior(rc.Model(fixed=["x1"]), DESIGN.simulate())
