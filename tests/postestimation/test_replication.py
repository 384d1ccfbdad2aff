"""The groups that ``to_datatree(data)`` adds for a posterior."""

from dataclasses import replace
from datetime import date, timedelta

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.postestimation import replication as predictive
from tests.cases import choices, long, slow_kernel

pytestmark = pytest.mark.filterwarnings(
    "ignore::rcgrid.ConvergenceWarning", "ignore:.*edge:rcgrid.RcgridWarning"
)

DESIGN = sim.paper_continuous(n_cases=300, n_points=20)
ESTIMATOR = rc.DirichletMixture(grid=DESIGN.grid, draws=300, tune=50, chains=2)
GRID = rc.Grid.from_points({"x1": [-2.0, 0.0, 2.0]})


class OwnLogit(rc.Logit):
    """A kernel that the package knows only through its probabilities."""


@pytest.fixture(scope="module")
def data():
    return DESIGN.simulate()


@pytest.fixture(scope="module")
def tree(data):
    return ESTIMATOR.fit(DESIGN.model, data).to_datatree(data)


def shuffled_panel():
    """Uneven choice sets, sampling weights and text labels, in no order."""
    table = sim.benchmark("normal", n_cases=24, cases_per_person=3).simulate().to_frame()
    table = table[(table.chosen == 1) | (table.index % 5 > 0)].sample(frac=1, random_state=0)
    table = table.assign(weight=1.0 + table.person % 2, person="p" + table.person.astype(str))
    roles = {name: name for name in ("case", "alternative", "person", "weight")}
    return rc.ChoiceData.from_long(table, choice="chosen", outside_good=True, **roles)


def posterior_fit(data, n_draws, kernel, sampled_fixed):
    rng = np.random.default_rng(0)
    weights = xr.DataArray(rng.dirichlet([2, 1, 3], (2, n_draws)), dims=("chain", "draw", "point"))
    fixed = {"x2": 0.5}
    if sampled_fixed:
        fixed = xr.DataArray(rng.normal(0.5, 0.3, (2, n_draws)), dims=("chain", "draw"))
    model = rc.Model(random=["x1"], fixed=["x2"], kernel=kernel)
    return rc.fit_from_draws(model, data, GRID, weights, fixed)


@pytest.mark.parametrize("sampled_fixed", [False, True])
def test_the_log_likelihood_is_each_persons_own_times_their_weight(sampled_fixed):
    data = shuffled_panel()
    fit = posterior_fit(data, 5, rc.Logit(), sampled_fixed)
    tree = fit.to_datatree(data)
    weights, on_x2 = (tree["posterior"][name].to_numpy()[1, 3] for name in ("weight", "fixed"))
    for person, rows in data.to_frame().groupby("person"):
        likelihoods = np.ones(3)
        for _, case in rows.groupby("case"):
            odds = np.exp(np.outer(case.x1, [-2, 0, 2]) + np.outer(case.x2, on_x2))
            likelihoods *= np.prod(odds[case.chosen == 1], axis=0) / (1 + odds.sum(axis=0))
        # Four people of weight 1 and four of weight 2 are worth 12^2 / 20 of equal weight.
        expected = rows.weight.iloc[0] / 12 * (12**2 / 20) * np.log(likelihoods @ weights)
        found = tree["log_likelihood"]["choice"].sel(chain=1, draw=3, person=person)
        assert found.item() == pytest.approx(expected)


@pytest.mark.parametrize("kernel", [rc.Logit(), OwnLogit()], ids=["logit", "own"])
def test_replicated_choices_occur_as_often_as_predicted_and_share_a_persons_taste(kernel):
    data = shuffled_panel()
    fit, table = posterior_fit(data, 2000, kernel, False), data.to_frame()
    tree = fit.to_datatree(data)
    replicated = tree["posterior_predictive"]["choice"].to_numpy().reshape(4000, -1)
    observed = tree["observed_data"]["choice"].to_numpy()
    case, code = table.case.factorize()[0], data.alternatives.get_indexer(table.alternative)
    np.testing.assert_array_equal(observed[case] == code, table.chosen == 1)

    def assert_shares(happened, chances):
        margin = 4.5 * np.sqrt(chances / 4000) + 1 / 4000
        np.testing.assert_array_less(abs(happened.mean(axis=0) - chances), margin)

    assert_shares(replicated[:, case] == code, fit.predict(data).to_numpy())
    owner, density = table.person.groupby(case).first(), fit.log_density(data)
    whole = [(replicated == observed)[:, owner == person].all(axis=1) for person in density.index]
    assert_shares(np.transpose(whole), np.exp(density.to_numpy()))


def test_draws_are_thinned_evenly_when_the_people_are_too_many(monkeypatch):
    data = shuffled_panel()
    fit = posterior_fit(data, 1000, rc.Logit(), False)
    whole = fit.to_datatree(data)["log_likelihood"]["choice"]
    monkeypatch.setattr(predictive, "_MOST_NUMBERS", 500 * data.n_people)
    thinned = fit.to_datatree(data)["log_likelihood"]["choice"]
    xr.testing.assert_allclose(thinned, whole.isel(draw=slice(None, None, 4)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dirichlet did not converge")
def test_loo_agrees_with_the_k_fold_score_within_its_error(data, tree):
    brief = rc.DirichletMixture(grid=DESIGN.grid, draws=150, tune=30, chains=1)
    estimators = {"dirichlet": brief, "logit": rc.MultinomialLogit()}
    held_out = rc.compare(DESIGN.model, data, estimators, folds=5).pointwise
    gaps = az.loo(tree, pointwise=True).elpd_i.to_numpy() - np.asarray(held_out.loc["dirichlet"])
    # The error of the paired difference, which is far smaller than that of either score.
    assert abs(gaps.sum()) < 3 * gaps.std() * np.sqrt(len(gaps))


@pytest.mark.parametrize("plot", ["plot_ppc_rootogram", "plot_ppc_pava", "plot_ppc_tstat"])
def test_arviz_draws_predictive_checks(tree, plot):
    needs = {"plot_ppc_pava": {"data_type": "categorical"}, "plot_ppc_tstat": {"t_stat": "mean"}}
    options = needs.get(plot, {})
    collection = getattr(az, plot)(tree.isel(draw=slice(50), missing_dims="ignore"), **options)
    figure = collection.viz["figure"].item()
    assert all(axis.has_data() for axis in figure.axes if axis.axison)
    plt.close(figure)


def test_prior_predictive_choices_follow_the_prior():
    table = choices(40).rename(columns={"x": "x1"})
    data = long(table)
    prior = rc.DirichletMixture(grid=GRID).sample_prior(rc.Model(random=["x1"]), data)
    tree = prior.to_datatree(data)
    assert "log_likelihood" not in tree
    first = (tree["prior_predictive"]["choice"] == 0).mean(("chain", "draw"))
    # Every point is equally likely beforehand; 4,000 draws give a standard error of 0.008.
    expected = slow_kernel(table, GRID.points, {}).mean(axis=1)[table.alt == "a"]
    np.testing.assert_allclose(first, expected, atol=0.032)


@pytest.mark.slow
def test_people_with_no_weight_are_left_out_and_dated_people_can_be_written(tmp_path):
    table = choices(60, 3).rename(columns={"x": "x1"}).assign(w=lambda t: t.person % 3)
    table["person"] = [date(2020, 1, 1) + timedelta(days) for days in table.person.tolist()]
    data = long(table, weight="w")
    tree = replace(ESTIMATOR, grid=GRID).fit(rc.Model(random=["x1"]), data).to_datatree(data)
    assert az.loo(tree).n_data_points == 40
    tree.to_netcdf(tmp_path / "tree.nc")
    assert az.from_netcdf(tmp_path / "tree.nc").log_likelihood.person[0] == "2020-01-02"
