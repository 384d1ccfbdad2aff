"""A posterior under sampling weights claims what the robust errors do, and says when it cannot."""

import numpy as np
import pytest
from scipy.stats import norm

import rcgrid as rc
from rcgrid.estimators.bayesian.design_effects import DesignEffects
from tests.cases import GRID, MODEL, choices, long

pytestmark = pytest.mark.slow

POSTERIORS = {
    "hierarchical": rc.HierarchicalBayes(components=1),
    # The box keeps out the long tails of the prior, which the normal behind the errors lacks.
    "smooth": rc.SmoothMixture(draws=96, box={"x": (-4, 5)}),
    "dirichlet": rc.DirichletMixture(grid=30, fixed="sample", chains=2, draws=400, tune=60),
    "normal": rc.BayesianNormalMixedLogit(chains=2, draws=400),
}
short_runs = pytest.mark.filterwarnings("ignore::rcgrid.ConvergenceWarning")


def normal_table(n_people, seed=0, tastes=None):
    if tastes is None:
        tastes = np.random.default_rng([seed, 1]).normal(0.5, 1.0, n_people)
    return choices(n_people, 6, tastes=tastes, seed=seed)


def in_households(alike, seed=0):
    """Forty households of eight, who share their tastes or do not."""
    tastes = np.random.default_rng([seed, 1]).normal(0.5, 1.0, 320)
    table = normal_table(320, seed, np.repeat(tastes[:40], 8) if alike else tastes)
    return long(table.assign(home=table.person // 8), cluster="home")


@short_runs
@pytest.mark.parametrize("name", POSTERIORS)
def test_a_weighted_posterior_is_as_wide_as_the_robust_errors(name):
    table = normal_table(600)
    data = long(table.assign(w=np.where(table.person < 120, 10.0, 1.0)), weight="w")
    robust = rc.NormalMixedLogit().fit(MODEL, data).parameters
    assert (robust.robust_std_error / robust.std_error).min() > 1.4
    fit = POSTERIORS[name].fit(MODEL, data)
    table, expected = fit.summary().table, robust.robust_std_error[["x", "z"]]
    # A mean's error grows with the spread of tastes, and the estimators differ on that.
    expected *= [table.estimate["sd(x)"] / robust.estimate["sd(x)"], 1.0]
    np.testing.assert_allclose(table.std_error[["mean(x)", "z"]], expected, rtol=0.2)
    assert "with the weights, 226 effective people" in fit.summary()  # 1680^2 / 12480


@short_runs
def test_the_pymc_model_and_the_tree_have_the_weights_that_were_sampled():
    table = normal_table(60)
    weights = np.where(np.arange(60) < 12, 10.0, 1.0)
    data, plain = long(table.assign(w=weights[table.person]), weight="w"), long(table)
    kish = weights * weights.sum() / (weights**2).sum()
    estimator = rc.DirichletMixture(grid=GRID, fixed={"z": 0.7}, chains=1, draws=5, tune=5)
    stated = estimator.pymc_model(MODEL, data)["choice"].owner.inputs[-1].data
    effect = DesignEffects.of(rc.Workspace(MODEL, data)).overall
    np.testing.assert_allclose(stated, weights / weights.mean() / effect)
    fit = estimator.fit(MODEL, data)
    logs = [fit.to_datatree(each).log_likelihood["choice"] for each in (data, plain)]
    np.testing.assert_allclose((logs[0] / logs[1])[0, 0], kish)


def test_the_effective_people_count_frequencies_and_survive_saving(tmp_path):
    table = normal_table(30).assign(w=lambda t: 1.0 + t.person % 3, n=lambda t: 1 + t.person % 2)
    data = long(table, weight="w", frequency="n")
    copies = np.repeat(1.0 + np.arange(30) % 3, 1 + np.arange(30) % 2)
    rc.MultinomialLogit().fit(MODEL, data).save(tmp_path / "fit.nc")
    found = rc.load(tmp_path / "fit.nc").diagnostics.effective_people
    assert found == pytest.approx(copies.sum() ** 2 / (copies**2).sum())
    unweighted = rc.MultinomialLogit().fit(MODEL, long(table, frequency="n"))
    assert "effective" not in unweighted.summary()


def test_frequencies_give_the_design_effect_of_their_copies():
    tastes = norm.ppf((np.arange(200) + 0.5) / 200)
    table = normal_table(200, tastes=tastes).assign(w=lambda t: np.where(t.person >= 180, 6.0, 1))
    twice = table.loc[table.index.repeat(2)]
    copy = twice.groupby(level=0).cumcount()
    twice = twice.assign(person=twice.person + 1000 * copy, case=twice.case + 10_000 * copy)
    counted, copied = (
        DesignEffects.of(rc.Workspace(MODEL, data))
        for data in (long(table.assign(n=2), weight="w", frequency="n"), long(twice, weight="w"))
    )
    assert counted.overall == pytest.approx(copied.overall, rel=0.01)
    assert counted.warnings == copied.warnings


def test_weights_that_go_with_tastes_get_the_largest_of_the_robust_design_effects():
    ranks = np.interp((np.arange(3000) + 0.5) / 3000, [0, 0.98, 1], [0, 0.9, 1])
    weights = np.where(ranks > 0.9, 0.1 / 0.02, 0.9 / 0.98)
    table = normal_table(3000, tastes=norm.ppf(ranks, -1.0, 1.0))
    data = long(table.assign(w=weights[table.person]), weight="w")
    errors = rc.NormalMixedLogit().fit(MODEL, data).parameters
    expected = ((errors.robust_std_error / errors.std_error) ** 2).max()
    assert expected > 1.2 * (weights**2).mean()
    effects = DesignEffects.of(rc.Workspace(MODEL, data))
    assert effects.overall == pytest.approx(expected, rel=0.1)
    assert effects.details["weights"] == f"scaled to {3000 / effects.overall:,.0f} people"


@short_runs
@pytest.mark.parametrize("name", POSTERIORS)
def test_a_posterior_says_by_how_much_clusters_would_widen_it(name):
    data = in_households(alike=True)
    errors = rc.NormalMixedLogit().fit(MODEL, data).parameters.loc["x"]
    with pytest.warns(rc.RcgridWarning, match="people of a cluster as independent"):
        fit = POSTERIORS[name].fit(MODEL, data)
    factor = float(" ".join(fit.warnings).split("'x' by a factor of ")[1][:3])
    assert factor == pytest.approx(errors.robust_std_error / errors.std_error, rel=0.1)


@short_runs
def test_the_bootstrap_of_a_posterior_allows_for_clusters_and_does_not_warn():
    estimator = rc.DirichletMixture(grid=GRID, fixed={"z": 0.7}, chains=2, draws=700, tune=30)
    fit = rc.bootstrap(estimator, MODEL, in_households(alike=True), replicates=3, workers=1)
    assert "does not allow for" not in fit.summary()
    assert not any("independent" in each for each in fit.warnings)


def test_harmless_clusters_and_weights_seldom_raise_an_alarm_but_clusters_are_mentioned():
    alarms = 0
    for seed in range(10):
        effects = DesignEffects.of(rc.Workspace(MODEL, in_households(False, seed)))
        assert effects.details == {"clusters": "40, which the posterior does not allow for"}
        weights = np.repeat(np.random.default_rng([seed, 2]).lognormal(0.0, 1.0, 300), 18)
        data = long(normal_table(300, seed).assign(w=weights), weight="w")
        alarms += len(effects.warnings + DesignEffects.of(rc.Workspace(MODEL, data)).warnings)
    assert alarms <= 1  # At the stated 1%, twenty fits give more than one alarm 2% of the time.


@short_runs
def test_the_smooth_mixtures_summary_and_tree_count_the_same_divergences(monkeypatch):
    from rcgrid.samplers.smooth import hamiltonian

    leap, rng = hamiltonian.leapfrog, np.random.default_rng(0)

    def some_diverge(*given):
        rise, value = leap(*given)
        return (-np.inf if rng.random() < 0.01 else rise), value

    monkeypatch.setattr(hamiltonian, "leapfrog", some_diverge)
    fit = rc.SmoothMixture(draws=96).fit(MODEL, long(normal_table(60)))
    flags = fit.to_datatree().sample_stats["diverging"]
    assert 0 < fit.diagnostics.divergent_share == float(flags.mean()) < 0.05
