import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import rcgrid as rc
from tests.cases import MODEL, choices, long, slow_kernel, slow_log_likelihoods


def test_logit_standard_errors_match_the_textbook_formulas():
    table = choices(120, 4).assign(town=lambda t: t.person // 4)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["x", "z"]), long(table, cluster="town"))
    p = slow_kernel(table, pd.DataFrame([fit.fixed]), {})[:, 0]
    x = table[["x", "z"]]
    centred = x - x.mul(p, axis=0).groupby(table.case).transform("sum")
    bread = np.linalg.inv(centred.mul(p, axis=0).T @ centred)
    scores = centred.mul(table.chosen, axis=0).groupby(table.town).sum().to_numpy()
    robust = np.sqrt(np.diag(bread @ scores.T @ scores @ bread * 30 / 29))
    np.testing.assert_allclose(fit.parameters.std_error, np.sqrt(np.diag(bread)), rtol=1e-4)
    np.testing.assert_allclose(fit.parameters.robust_std_error, robust, rtol=1e-4)
    np.testing.assert_allclose(fit.fixed_draws().std(("chain", "draw")), robust, rtol=0.12)


def test_mixed_logit_standard_errors_match_the_curvature_of_a_slow_likelihood():
    table = choices(150, 3)
    fit = rc.NormalMixedLogit().fit(MODEL, long(table))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def value(v):
        logs = slow_log_likelihoods(table, pd.DataFrame({"x": v[1] + v[2] * nodes}), {"z": v[0]})
        return logsumexp(logs, b=weights / weights.sum(), axis=1).sum()

    at, steps = fit.parameters.estimate.to_numpy(), 1e-3 * np.eye(3)
    hessian = [
        [
            value(at + a + b) - value(at + a - b) - value(at - a + b) + value(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))
    assert fit.log_likelihood == pytest.approx(value(at), abs=1e-3)
    np.testing.assert_allclose(fit.parameters.std_error, expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("shape", "sign", "truth", "expected"),
    [
        ("normal", 1, stats.norm(-1, 1.5), {"x": -1, "sd(x)": 1.5}),
        ("lognormal", 1, stats.lognorm(0.6, scale=2), {"log_mean(x)": 0.693, "log_sd(x)": 0.6}),
        ("negative_lognormal", -1, stats.lognorm(0.6), {"log_mean(x)": 0, "log_sd(x)": 0.6}),
        ("uniform", 1, stats.uniform(-1, 4), {"x": 1, "half_width(x)": 2}),
        ("triangular", 1, stats.triang(0.5, -2, 6), {"x": 1, "half_width(x)": 3}),
    ],
)
@pytest.mark.parametrize("rule", ["auto", "sobol"])
def test_each_shape_is_recovered(shape, sign, truth, expected, rule):
    tastes = sign * truth.ppf((np.arange(500) + 0.5) / 500)
    estimator = rc.NormalMixedLogit(
        distributions={"x": shape}, rule=rule, nodes=None if rule == "auto" else 128
    )
    fit = estimator.fit(MODEL, long(choices(500, 8, tastes=tastes)))
    found = fit.parameters.loc[list(expected)]
    assert (np.abs(found.estimate - pd.Series(expected)) < 3 * found.std_error).all()
    levels = [0.1, 0.5, 0.9]
    quantiles = fit.distribution.quantile(levels).x
    np.testing.assert_allclose(quantiles, np.quantile(tastes, levels), rtol=0.12, atol=0.2)


def test_a_correlation_is_recovered_and_the_distribution_agrees_with_the_parameters():
    rng = np.random.default_rng(0)
    table = choices(600, 6)
    tastes = rng.multivariate_normal([1, -0.5], [[1, -0.6], [-0.6, 1]], 600)[table.person]
    utility = (tastes * table[["x", "z"]]).sum(axis=1) + rng.gumbel(size=len(table))
    table["chosen"] = utility == utility.groupby(table.case).transform("max")
    fit = rc.NormalMixedLogit(correlated=True).fit(rc.Model(random=["x", "z"]), long(table))
    found = fit.parameters
    assert list(found.index) == ["x", "z", "sd(x)", "sd(z)", "corr(x, z)"]
    assert (np.abs(found.estimate - [1, -0.5, 1, 1, -0.6]) < 3 * found.std_error).all()
    assert fit.distribution.cov().loc["x", "z"] == pytest.approx(
        found.estimate[2:].prod(), abs=1e-4
    )


@pytest.mark.parametrize("rule", ["auto", "halton"])
def test_with_no_spread_in_tastes_the_deviation_is_small_and_not_negative(rule):
    for seed in range(4):
        data = long(choices(400, 2, tastes=np.ones(400), seed=seed))
        fit = rc.NormalMixedLogit(rule=rule, nodes=51).fit(MODEL, data)
        assert 0 <= fit.parameters.estimate["sd(x)"] < 0.7


def test_a_fit_that_is_stopped_early_says_so():
    with pytest.warns(rc.ConvergenceWarning, match="did not converge.*max_iterations") as caught:
        fit = rc.NormalMixedLogit(max_iterations=1).fit(MODEL, long(choices(200, 4)))
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "NO" in repr(fit)


def test_a_second_step_inherits_the_failure_of_the_first():
    estimator = rc.FKRB(first_step=rc.NormalMixedLogit(max_iterations=1))
    with pytest.warns(rc.ConvergenceWarning, match="In the first step"):
        assert not estimator.fit(MODEL, long(choices(200, 4))).converged


@pytest.mark.parametrize("estimator", [rc.MultinomialLogit(), rc.NormalMixedLogit(), rc.FKRB()])
@pytest.mark.parametrize("cases", [5, 300])
def test_perfect_separation_is_named_even_when_it_touches_few_cases(estimator, cases):
    table = choices().assign(leak=lambda t: t.chosen * (t.case < cases))
    with pytest.warns(rc.RcgridWarning) as caught:
        fit = estimator.fit(rc.Model(random=["x"], fixed=["z", "leak"]), long(table))
    assert any("Perfect separation: 'leak'" in str(each.message) for each in caught)
    assert not fit.converged


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"distributions": {"x": "lognorm"}}, "Did you mean 'lognormal'"),
        ({"distributions": {"z": "uniform"}}, "'z', which is not a random coefficient"),
        ({"rule": "haltn"}, "Did you mean 'halton'"),
        ({"nodes": 1}, "nodes must be a whole number, 2 or more"),
        ({"seed": -1}, "seed must be"),
        ({"rule": "halton", "nodes": 10**10}, "would need about"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(rc.SpecificationError, match=message):
        rc.NormalMixedLogit(**settings).fit(MODEL, long(choices()))


@pytest.mark.parametrize(
    ("shape", "taste", "other"),
    [("lognormal", -1.0, "negative_lognormal"), ("negative_lognormal", 1.0, "lognormal")],
)
def test_a_lognormal_of_the_wrong_sign_says_so(shape, taste, other):
    data = long(choices(150, 4, tastes=np.full(150, taste)))
    with pytest.warns(rc.ConvergenceWarning, match=f"'x' collapsed to 0.*Use \"{other}\""):
        rc.NormalMixedLogit(distributions={"x": shape}).fit(MODEL, data)


def test_a_correlation_at_its_limit_has_no_standard_error():
    table = choices(200, 4)
    # Tastes for x + z and for -z move together exactly, since only x has a random coefficient.
    table = table.assign(both=table.x + table.z, minus=-table.z)
    with pytest.warns(rc.RcgridWarning, match=r"corr\(both, minus\) is at its limit of 1"):
        fit = rc.NormalMixedLogit(correlated=True, nodes=900).fit(
            rc.Model(random=["both", "minus"]), long(table)
        )
    assert fit.parameters.std_error.isna().tolist() == [False] * 4 + [True]


def test_draws_of_correlated_spreads_agree_with_their_standard_errors():
    # Nearly collinear tastes, under which draws of a Cholesky factor overstate every spread.
    rng, names = np.random.default_rng(0), list("abc")
    person, case, alt = np.indices((150, 8, 3)).reshape(3, -1)
    table = pd.DataFrame(rng.normal(size=(len(alt), 3)), columns=names)
    tastes = 0.5 + rng.normal(size=(150, 1)) + 0.3 * rng.normal(size=(150, 3))
    utility = (tastes[person] * table.to_numpy()).sum(axis=1) + rng.gumbel(size=len(alt))
    chosen = np.repeat(utility.reshape(-1, 3).argmax(axis=1), 3) == alt
    data = long(table.assign(person=person, case=case, alt=alt, chosen=chosen))
    fit = rc.NormalMixedLogit(correlated=True).fit(rc.Model(random=names), data)
    reported = fit.parameters.loc[[f"sd({name})" for name in names]]
    drawn = fit.distribution.sd(draws=True).values[0]
    # Four Monte Carlo errors of 500 draws.
    np.testing.assert_array_less(abs(drawn.mean(0) - reported.estimate), 0.18 * reported.std_error)
    np.testing.assert_allclose(drawn.std(axis=0), reported.std_error, rtol=0.13)
