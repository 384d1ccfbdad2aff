from dataclasses import replace
from math import exp, isnan, log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.diagnostics import check_theory, correlation_quartile, point_correlations
from rcgrid.estimators.workspace import Workspace

# Four cases and three points. Less the last column, the first is (.4, .4, -.4, -.4) and the second
# (.4, 0, 0, -.4), so the Gram matrix per row is [[.16, .08], [.08, .08]], and Z'y is (.2, .1).
Z = np.array([[0.9, 0.9, 0.5], [0.9, 0.5, 0.5], [0.1, 0.5, 0.5], [0.1, 0.1, 0.5]])
TINY = rc.ChoiceData.from_long(
    pd.DataFrame({"case": range(4), "alt": "a", "row": range(4), "chosen": [1, 1, 0, 0]}),
    case="case",
    alternative="alt",
    choice="chosen",
    outside_good=True,
)


def tiny_fit(penalty, columns=(0, 1, 2)):
    model = rc.Model(random=["row"], kernel=lambda x, b: Z[x.astype(int), b[:, 0].astype(int)])
    grid = rc.Grid.from_points({"row": columns})
    return Workspace(model, TINY).fit(rc.ElasticNet(grid=grid, penalty=penalty))


def fitted(experiment, estimator=rc.ElasticNet, seed=0, **settings):
    data = experiment.simulate(seed)
    return Workspace(experiment.model, data).fit(estimator(grid=experiment.grid, **settings)), data


def logit_columns(data, grid):
    odds = np.exp(data.to_frame()[list(grid.points)].to_numpy() @ grid.points.to_numpy().T)
    odds = odds.reshape(-1, 4, len(grid))
    return (odds / (1 + odds.sum(axis=1, keepdims=True))).reshape(-1, len(grid))


@pytest.mark.parametrize(("columns", "left_out"), [((0, 1, 2), None), ((2, 1, 0), 0)])
def test_every_quantity_of_a_tiny_case_is_the_one_worked_by_hand(columns, left_out):
    truth = np.array(columns) == 0
    found = check_theory(tiny_fit(0.04, columns), TINY, true_weights=truth, left_out=left_out)
    mu, lam = 0.04 / 4, 0.2 - 0.16 - 0.01
    neic, rho = 0.08 / 0.17 * (1 + mu / lam), (0.16 - lam) / 0.17
    xi, gamma = 0.12 - sqrt(0.04**2 + 0.08**2), sqrt(2 * log(2 * 2 / 0.05) / 4)
    expected = {
        "n_active": 1,
        "penalty": mu,
        "multiplier": lam,
        "nic": 0.5,
        "neic": neic,
        "active_eigenvalue": 0.17,
        "rho": rho,
        "least_eigenvalue": xi + mu,
        "unpenalised_eigenvalue": xi,
        "gamma": gamma,
        "k": gamma / lam,
        "weight_bound": (2 * sqrt(2) * gamma + 2 * mu) / (xi + mu),
        "unpenalised_weight_bound": 2 * sqrt(2) * gamma / xi,
        "cdf_bound": (4 * 2 * gamma + 4 * mu * sqrt(2)) / (xi + mu),
        "weight_error": 0,
    }
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, abs=1e-7)
    second = 4 * exp(-4 * ((1 - neic) * lam * 0.17 / 1.17) ** 2 / 2)
    assert found.rate_terms == pytest.approx(
        (2 * exp(-4 * (0.17 * rho) ** 2 / 2), second), rel=1e-9
    )
    assert (found.support, found.notes) == ("true", ())


def test_what_divides_by_a_zero_lambda_is_undefined_until_lambda_is_given():
    fit = tiny_fit(10.0)
    found = check_theory(fit, TINY, true_weights=[1, 0, 0])
    assert (found.multiplier, found.nic) == (0, pytest.approx(0.5))
    assert all(map(isnan, [found.neic, found.k, found.rate_terms[1]]))
    assert "NEIC undefined" in " ".join(repr(found).split())
    assert "Lambda is zero" in repr(found)
    given = check_theory(fit, TINY, true_weights=[1, 0, 0], multiplier=0.5)
    assert given.neic == pytest.approx(0.08 / 2.66 * (1 + 2.5 / 0.5))


def test_collinear_points_leave_fkrb_without_a_condition_or_a_bound_but_not_the_elastic_net():
    truth, twice = [0.5, 0.5, 0, 0], (0, 0.5, 1, 2)
    plain, net = (check_theory(tiny_fit(p, twice), TINY, true_weights=truth) for p in (0, 0.04))
    assert isnan(plain.nic)
    assert (plain.weight_bound, plain.least_eigenvalue) == (np.inf, 0)
    assert net.least_eigenvalue == pytest.approx(0.01)
    assert net.neic == pytest.approx(2 * 0.08 / 0.33 * (1 + 0.5 * 0.01 / 0.035))


@pytest.mark.parametrize("truth", [[0, 0, 1], [0.5, 0.5, 0]])
def test_a_truth_with_no_active_or_no_inactive_point_meets_the_conditions(truth):
    found = check_theory(tiny_fit(0.04), TINY, true_weights=truth)
    assert max(found.nic, found.neic) <= 0
    assert "holds" in repr(found)


def test_the_neic_holds_just_when_the_noiseless_problem_selects_no_inactive_point():
    experiment = sim.paper_discrete(n_cases=300, n_points=9)
    fit, data = fitted(experiment, penalty=0.12)
    columns, rng, verdicts = logit_columns(data, experiment.grid), np.random.default_rng(0), set()
    z = (columns[:, :-1] - columns[:, -1:]) / sqrt(1200)
    gram, lam = z.T @ z, 2e-4
    root = np.linalg.cholesky(gram + 0.12 / 1200 * np.eye(8))
    for _ in range(30):
        truth = np.append(rng.permutation([0.6, 0.4, 0, 0, 0, 0, 0, 0]), 0)
        solution = nnls(root.T, np.linalg.solve(root, gram @ truth[:-1] - lam))[0]
        holds = check_theory(fit, data, true_weights=truth, multiplier=lam).neic < 1
        assert holds == np.array_equal(solution > 0, truth[:-1] > 0)
        verdicts.add(holds)
    assert verdicts == {True, False}


@pytest.mark.slow
def test_on_three_distant_points_the_bound_is_informative_and_covers_the_simulated_errors():
    grid = rc.Grid.from_points({"x1": [3.0, -3.0, 0.0], "x2": [0.0, 0.0, 3.0]})
    experiment = replace(
        sim.paper_discrete(n_cases=20_000), truth=sim.Discrete(grid, [0.6, 0.4, 0]), grid=grid
    )
    for seed in range(10):
        fit, data = fitted(experiment, seed=seed, penalty=20.0)
        found = check_theory(fit, data, true_weights=[0.6, 0.4, 0])
        assert found.weight_error == pytest.approx(
            np.hypot(*fit.distribution.weights[:2] - [0.6, 0.4])
        )
        assert found.weight_error < found.weight_bound < sqrt(2)
        assert not found.weight_bound_is_vacuous
        at = rc.Grid.uniform(experiment.box, 9).points
        assert np.abs(fit.distribution.cdf(at) - experiment.truth.cdf(at)).max() < found.cdf_bound
        columns = logit_columns(data, grid)
        errors = data.to_frame()["chosen"].to_numpy() - columns @ [0.6, 0.4, 0]
        assert np.abs(errors @ (columns[:, :2] - columns[:, 2:])).max() / 80_000 < found.gamma
    assert "any weights are within" not in repr(found)


def test_corollary_one_says_whether_the_penalty_lowers_the_bound():
    grid, verdicts = rc.Grid.from_points({"x1": [3.0, -3.0], "x2": [0.0, 0.0]}), set()
    for n_cases in (20, 5000):
        experiment = replace(
            sim.paper_discrete(n_cases=n_cases), truth=sim.Discrete(grid), grid=grid
        )
        found = check_theory(*fitted(experiment, penalty=5.0), true_weights=[0.5, 0.5])
        assert found.penalty_tightens == (found.weight_bound < found.unpenalised_weight_bound)
        verdicts.add(found.penalty_tightens)
    assert verdicts == {True, False}


def test_on_the_papers_design_the_bounds_are_called_vacuous_and_a_plug_in_is_labelled():
    found = check_theory(*fitted(sim.paper_discrete(n_points=25), penalty="max"))
    assert (found.weight_bound_is_vacuous, found.cdf_bound_is_vacuous) == (True, True)
    assert found.support == "plugged in"
    assert isnan(found.weight_error)
    for words in ("vacuous: any weights", "vacuous: any CDF", "support plugged in from the fit"):
        assert words in repr(found)


def test_in_a_panel_the_independent_units_are_people():
    experiment = sim.benchmark("normal", n_cases=200, cases_per_person=5)
    found = check_theory(*fitted(replace(experiment, grid=rc.Grid.halton(experiment.box, 6))))
    assert found.gamma == pytest.approx(sqrt(2 * log(2 * 5 * 20 / 0.05) / 40))


def test_another_estimators_weights_or_other_data_give_no_lambda():
    experiment = sim.paper_discrete(n_cases=300, n_points=9)
    other_data = fitted(experiment, rc.FKRB)[0], experiment.simulate(1)
    for pair in (fitted(experiment, rc.GridLikelihood), other_data):
        found = check_theory(*pair)
        assert isnan(found.multiplier)
        assert "not the least-squares weights" in repr(found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0}, "above 0"),
        ({"multiplier": -1}, "0 or more"),
        ({"left_out": 3}, "from 0 to 2"),
        ({"true_weights": [1, 0]}, "each of the fit's 3 points"),
        ({"true_weights": [0.5, 0, 0]}, "summing to 1"),
        ({"true_weights": sim.Normal({"row": 0})}, "truth.mass"),
        ({"fit": rc.FKRB()}, "takes a Fit"),
    ],
)
def test_a_faulty_request_is_refused_with_its_remedy(changes, message):
    with pytest.raises(rc.SpecificationError, match=message):
        check_theory(**{"fit": tiny_fit(0.04), "data": TINY} | changes)


def test_a_parametric_fit_has_no_theory():
    experiment = sim.benchmark("normal", n_random=1, n_cases=300)
    data = experiment.simulate()
    with pytest.raises(rc.SpecificationError, match="Pass an FKRB or ElasticNet"):
        check_theory(rc.NormalMixedLogit().fit(experiment.model, data), data)


def test_correlations_are_numpys_with_sampling_weights_and_a_constant_point_has_none():
    experiment = replace(
        sim.paper_discrete(n_cases=200), grid=rc.Grid.uniform({"x1": (-2, 2), "x2": (-2, 2)}, 3)
    )
    fit, data = fitted(experiment, rc.FKRB)
    table = data.to_frame().assign(w=lambda t: t["case"] % 3)
    data = rc.ChoiceData.from_long(
        table, case="case", alternative="alternative", weight="w", outside_good=True
    )
    found = point_correlations(fit, data)
    assert found[4].isna().all()
    columns = np.delete(logit_columns(data, experiment.grid), 4, axis=1)
    expected = np.corrcoef(np.repeat(columns, table["w"], axis=0).T)
    np.testing.assert_allclose(found.drop(index=4, columns=4), expected, atol=1e-10)
    quartile = np.quantile(np.abs(expected[np.tril_indices(8, -1)]), 0.75)
    assert correlation_quartile(fit, data) == pytest.approx(quartile)


def test_a_small_lambda_can_break_the_neic_where_the_nic_holds():
    found = check_theory(tiny_fit(0.04), TINY, true_weights=[1, 0, 0], multiplier=0.005)
    assert (found.nic, found.neic) == pytest.approx((0.5, 0.08 / 0.17 * 3))
    assert isnan(found.rate_terms[1])
