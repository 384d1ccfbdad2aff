from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.estimators.workspace import Workspace

MODEL = rc.Model(random=["x"], fixed=["z"])


def same_choice_set(n_people, x, z, n_cases=1, **roles):
    person, case, alternative = np.indices((n_people, n_cases, len(x))).reshape(3, -1)
    table = pd.DataFrame({"person": person, "case": case, "alt": alternative})
    table = table.assign(x=np.take(x, alternative), z=np.take(z, alternative), on=alternative != 1)
    shuffled = table.sample(frac=1, random_state=0)
    return rc.ChoiceData.from_long(
        shuffled, case="case", alternative="alt", person="person", **roles
    )


def shares(data):
    return data.to_frame().groupby("alt")["chosen"].mean().to_numpy()


@pytest.mark.parametrize("outside_good", [False, True])
def test_simulated_shares_are_the_mixed_logits_and_never_an_unavailable_row(outside_good):
    x, z = np.array([1.0, 9.0, -0.5, 0.2]), np.array([0.0, 9.0, 1.0, -1.0])
    data = same_choice_set(20_000, x, z, available="on", outside_good=outside_good)
    truth = sim.Discrete({"x": [-2.0, 1.0]}, [0.3, 0.7])
    found = shares(sim.simulate_choices(MODEL, data, truth, fixed={"z": 0.5}))
    odds = np.exp(np.outer([-2.0, 1.0], x) + 0.5 * z) * [1, 0, 1, 1]
    expected = [0.3, 0.7] @ (odds / (odds.sum(axis=1, keepdims=True) + outside_good))
    np.testing.assert_allclose(found, expected, atol=0.014)
    assert found[1] == 0


def test_choices_follow_the_models_own_kernel():
    data = same_choice_set(20_000, [1.0], [1.0], outside_good=True)
    model, truth = replace(MODEL, kernel=rc.BinaryProbit()), sim.Normal({"x": 1.5}, 0.8)
    found = shares(sim.simulate_choices(model, data, truth, fixed={"z": -0.5}))
    assert found == pytest.approx(stats.norm.cdf(1 / np.hypot(1, 0.8)), abs=0.012)


def test_a_person_keeps_their_coefficients_over_their_cases():
    data = same_choice_set(300, [1.0, -1.0], [0.0, 1.0], n_cases=6)
    table = sim.simulate_choices(MODEL, data, sim.Discrete({"x": [-40, 40]}), fixed={"z": 0})
    first = table.to_frame().query("alt == 0").groupby("person")["chosen"].mean()
    assert set(first) == {0, 1}


def test_a_table_of_coefficients_is_matched_to_people_by_label():
    data = same_choice_set(250, [1.0, -1.0], [0.0, 1.0], n_cases=2)
    own = pd.DataFrame({"x": np.where(np.arange(250) % 3, 40, -40)}).sample(frac=1, random_state=1)
    table = sim.simulate_choices(MODEL, data, own, fixed={"z": 0}).to_frame().query("alt == 0")
    assert (table["chosen"] == (table["person"] % 3 > 0)).all()


def test_choices_simulated_on_real_data_give_back_the_coefficients_and_leave_it_unchanged():
    data, model = rc.datasets.swissmetro(), rc.Model(fixed=["time", "cost"], constants=True)
    before, fit = data.to_frame(), rc.MultinomialLogit().fit(model, data)
    again = rc.MultinomialLogit().fit(model, sim.simulate_choices(model, data, fixed=fit.fixed))
    assert 0 < ((again.fixed - fit.fixed) / again.parameters["std_error"]).abs().max() < 4
    pd.testing.assert_frame_equal(data.to_frame(), before)


def test_the_seed_alone_settles_the_data():
    experiment = sim.benchmark("skewed", n_random=3, n_cases=50, cases_per_person=5)
    first, again, other = (experiment.simulate(seed) for seed in (1, 1, 2))
    assert first.to_frame().equals(again.to_frame())
    assert not first.to_frame().equals(other.to_frame())
    assert (first.n_cases, first.n_people, first.outside_good) == (50, 10, True)


@pytest.mark.parametrize(("n_points", "published"), [(25, 17), (81, 49), (289, 161)])
def test_the_discrete_design_has_the_papers_number_of_support_points(n_points, published):
    experiment = sim.paper_discrete(n_points=n_points)
    masses = experiment.truth.mass(experiment.grid.points)
    np.testing.assert_allclose(masses[masses > 0], np.full(published, 1 / published))


@pytest.mark.parametrize(("n_points", "published"), [(25, 17), (50, 33), (100, 67), (250, 163)])
def test_the_continuous_design_has_the_papers_number_of_active_points(n_points, published):
    experiment = sim.paper_continuous(n_points=n_points)
    active = experiment.truth.density(experiment.grid.points) > 1e-3
    assert (len(active), active.sum()) == (n_points, published)


def test_the_continuous_design_is_the_papers_mixture():
    at = np.array([[-2.0, -1.5], [1.0, 2.0]])
    parts = [stats.multivariate_normal([m, m], [[0.8, 0.15], [0.15, 0.8]]) for m in (-2.2, 1.3)]
    found = sim.paper_continuous().truth.density(pd.DataFrame(at, columns=["x1", "x2"]))
    np.testing.assert_allclose(found, sum(part.pdf(at) for part in parts) / 2)


def test_the_metrics_of_known_weights_are_those_worked_by_hand():
    truth = sim.Discrete({"x": [0.0, 1.0, 2.0]}, [0.5, 0.25, 0.25])
    data = same_choice_set(50, [1.0, -1.0, 0.0], [0.0, 0.0, 1.0])
    experiment = sim.Experiment(
        model=MODEL, truth=truth, data=data, fixed={"z": 1.0}, box={"x": (0, 4)}
    )
    grid = rc.Grid.uniform({"x": (0, 4)}, 5)
    estimator = rc.ElasticNet(grid=grid, penalty=3.0, fixed={"z": 0.75})
    fit = Workspace(MODEL, experiment.simulate()).fit(estimator)
    weights = np.array([0.5, 0.0005, 0.25, 0.2495, 0.0])
    fit = replace(fit, distribution=rc.Distribution(["x"], grid.points.to_numpy(), weights))
    expected = {
        "rmise": 0.2495 * np.sqrt(0.5),  # the CDF is short by that on half of the box
        "l1": 2 * 0.2495 / 5,
        "positive": 3,
        "true_positive": 2 / 3,
        "sign": 3 / 5,
        "penalty": 3,
        "mean_error[x]": 2 * 0.2495,
        "sd_error[x]": np.sqrt(3.246 - 1.249**2) - np.sqrt(1.25 - 0.75**2),
        "fixed_error[z]": -0.25,
    }
    assert experiment.score(fit).to_dict() == pytest.approx(expected, rel=2e-4)


def test_a_parametric_fit_has_an_rmise_but_no_selected_points():
    experiment = sim.benchmark("normal", n_random=1, n_cases=3000)
    score = experiment.score(rc.NormalMixedLogit().fit(experiment.model, experiment.simulate()))
    assert score["rmise"] < 0.03
    assert score[["l1", "positive", "true_positive", "sign", "penalty"]].isna().all()


def test_the_default_box_covers_the_truth_even_on_an_axis_that_never_varies():
    truth = sim.Discrete({"x": [-1.0, 4.0], "z": [0.0, 0.0]})
    data = same_choice_set(2, [1.0, 0.0], [0.0, 1.0])
    experiment = sim.Experiment(model=rc.Model(random=["x", "z"]), truth=truth, data=data)
    assert experiment.box == {"x": (-1.5, 4.5), "z": (-1.0, 1.0)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fixed": None}, "no true value for 'z'"),
        ({"fixed": {"z": 1, "y": 2}}, "'y', which is not a fixed"),
        ({"truth": None}, "must be a Normal"),
        ({"truth": sim.Normal({"y": 0})}, "same names"),
        ({"truth": pd.DataFrame({"x": [1.0]})}, "one row for each 'person'"),
        ({"seed": -1}, "seed must be"),
        ({"model": "x"}, "must be an rc.Model"),
        ({"model": replace(MODEL, kernel=lambda x, b: 0.2 + 0 * x @ b.T)}, "must add up to 1"),
    ],
)
def test_a_simulation_that_cannot_be_run_says_why(changes, message):
    data = same_choice_set(3, [1.0, 0.0], [0.0, 1.0])
    given = {"model": MODEL, "data": data, "truth": sim.Normal({"x": 0}), "fixed": {"z": 1}}
    with pytest.raises(rc.SpecificationError, match=message):
        sim.simulate_choices(**given | changes)
