import numpy as np
import pytest

import rcgrid as rc
from comparisons.hard_designs import DESIGNS
from tests.cases import MODEL, choices, long

pytestmark = pytest.mark.slow


def correlated_panel(n_random, correlation=0.9):
    rng = np.random.default_rng(0)
    table, names = choices(300, 6), [f"x{k}" for k in range(n_random)]
    table[names] = rng.normal(size=(len(table), n_random))
    covariance = correlation + (1 - correlation) * np.eye(n_random)
    tastes = rng.multivariate_normal(np.full(n_random, -0.5), covariance, 300)[table.person]
    utility = (tastes * table[names]).sum(axis=1) + rng.gumbel(size=len(table))
    table["chosen"] = utility == utility.groupby(table.case).transform("max")
    return rc.Model(random=names), long(table)


def test_the_grid_spans_three_deviations_of_the_first_step():
    data = long(choices(300, 3))
    mean, sd = rc.NormalMixedLogit().fit(MODEL, data).parameters.estimate[["x", "sd(x)"]]
    points = rc.FKRB(grid=31).fit(MODEL, data).distribution.points.x
    np.testing.assert_allclose(points, np.linspace(mean - 3 * sd, mean + 3 * sd, 31), atol=1e-5)


def test_a_first_step_with_no_spread_still_gives_a_grid_around_the_truth():
    data = long(choices(500, 2, tastes=np.ones(500)))
    points = rc.FKRB(first_step=rc.MultinomialLogit()).fit(MODEL, data).distribution.points.x
    assert points.min() < 0.7
    assert points.max() > 1.3


def test_the_grid_widens_to_reach_a_group_that_the_first_step_misses():
    tastes = np.where(np.arange(500) < 75, -2.5, 1.0)
    data = long(choices(500, 10, tastes=tastes))
    fit = rc.GridLikelihood(first_step=rc.MultinomialLogit(), fixed={"z": 0.7}).fit(MODEL, data)
    assert fit.distribution.cdf({"x": -1.0})[0] == pytest.approx(0.15, abs=0.03)
    assert fit.distribution.quantile(0.075)["x"] == pytest.approx(-2.5, abs=0.6)


@pytest.mark.parametrize("seed", range(3))
def test_a_minority_that_the_data_show_is_inside_the_grid_though_they_hardly_say_where(seed):
    design = DESIGNS["minority of 5%, panel"]  # at -6, with a deviation of 0.5
    points = rc.GridLikelihood().fit(design.model, design.simulate(seed)).distribution.points.time
    assert points.min() < -7
    assert points.between(-1, 0.2).sum() >= 15  # The majority keeps its resolution.


def test_a_posteriors_grid_allows_for_a_minority_that_the_data_only_hint_at():
    design = DESIGNS["minority of 10%"]
    estimator = rc.DirichletMixture(draws=10, limits={"time": (-8, None)})
    for seed in range(3):
        prior = estimator.sample_prior(design.model, design.simulate(seed))
        assert prior.distribution.points.time.min() == pytest.approx(-8)


def test_only_estimators_that_sample_take_the_word():
    with pytest.raises(rc.SpecificationError, match=r'draws no samples.*fixed="update"'):
        rc.ElasticNet(fixed="sample")


@pytest.mark.parametrize("n_random", [2, 3])
def test_the_points_follow_the_first_steps_correlation(n_random):
    model, data = correlated_panel(n_random)
    first = rc.NormalMixedLogit(correlated=True, nodes=300)
    points = rc.ElasticNet(grid=200, first_step=first).fit(model, data).distribution.points
    assert len(points.drop_duplicates()) == 200
    assert points.corr().iloc[0, 1] > 0.7


@pytest.mark.parametrize("n_random", [1, 2, 3])
def test_limits_are_respected_and_weight_on_them_is_no_cause_for_a_warning(n_random):
    model, data = correlated_panel(n_random, correlation=0.0)
    estimator = rc.GridLikelihood(
        grid=150, limits={"x0": (None, 0)}, first_step=rc.NormalMixedLogit(nodes=200)
    )
    assert -0.05 < estimator.fit(model, data).distribution.points.x0.max() <= 0


@pytest.mark.filterwarnings("ignore:.*Least squares treats a person's cases")
@pytest.mark.parametrize("estimator", [rc.FKRB, rc.ElasticNet, rc.GridLikelihood])
def test_a_grid_that_is_too_narrow_is_kept_and_warned_of(estimator):
    tastes = np.where(np.arange(1500) < 450, -3.0, 1.0)
    grid = rc.Grid.uniform({"x": (-1, 4)}, 40)
    with pytest.warns(rc.RcgridWarning, match=r"lower edge of the grid for 'x' \(-1\).*wider"):
        fit = estimator(grid=grid).fit(MODEL, long(choices(1500, 3, tastes=tastes)))
    assert fit.converged
    assert fit.distribution.points.equals(grid.points)


def test_people_whose_choices_only_bound_their_taste_do_not_drag_the_grid_far_out():
    tastes = np.where(np.arange(600) < 60, -1e4, np.linspace(-2, 0, 600))
    fit = rc.GridLikelihood().fit(MODEL, long(choices(600, 9, tastes=tastes)))
    assert np.ptp(fit.distribution.points.x) < 50
    assert fit.distribution.quantile(0.55)["x"] == pytest.approx(-0.9, abs=0.3)
    assert "lower edge of x" in fit.summary()


@pytest.mark.parametrize(
    "estimator",
    [
        rc.ElasticNet(grid=rc.Grid.uniform({"x": (-3000, 1000)}, 20)),
        rc.ElasticNet(grid=rc.Grid.uniform({"x": (-3e-4, 1e-4)}, 20)),
        rc.FKRB(limits={"x": (0, None)}),
    ],
)
def test_a_grid_in_the_wrong_units_or_of_the_wrong_sign_is_warned_of(estimator):
    with pytest.warns(rc.RcgridWarning, match=r"as well as a plain logit.*'x' near -1.*units"):
        estimator.fit(MODEL, long(choices(200, 3, tastes=np.linspace(-2.5, -0.5, 200))))
