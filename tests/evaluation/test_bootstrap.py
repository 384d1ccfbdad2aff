from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.estimators.base import Estimator
from rcgrid.numerics.folds import Folds
from tests import cases

pytestmark = pytest.mark.slow

ROWS = cases.choices(120, 2)
DATA = cases.long(ROWS)
KNOWN = rc.FKRB(grid=cases.GRID, fixed={"z": 0.7})


@dataclass(frozen=True, kw_only=True)
class Watched(Estimator):
    """Another estimator, which keeps its workspaces and may spoil the n-th fit."""

    inner: Estimator = KNOWN
    spoil: object = None
    seen: list = field(default_factory=list)

    def _estimate(self, workspace):
        self.seen.append(workspace)
        fit = workspace.fit(self.inner)
        return self.spoil(len(self.seen) - 1, fit) if self.spoil else fit


def resampled_table(workspace):
    """A replicate's rows, with every copy of a person given their own number."""
    rows, layout = workspace.data.to_frame(), workspace.design.layout
    return rows.assign(case=layout.case_of_row, person=layout.person_of_row)


def test_the_estimate_is_the_fit_on_all_the_data():
    fit = rc.bootstrap(KNOWN, cases.MODEL, DATA, replicates=4)
    assert fit.distribution.weights.equals(KNOWN.fit(cases.MODEL, DATA).distribution.weights)
    assert (fit.draw_kind, fit.distribution.mean(draws=True).shape) == ("bootstrap", (1, 4, 1))
    assert fit.details["bootstrap"] == "4 resamples of 120 clusters, 0 failed"
    assert "were given" in fit.summary()
    assert "log_likelihood" not in fit.to_datatree(DATA).children


def test_whole_clusters_are_resampled_and_copies_are_people_in_one_fold():
    rows = ROWS.assign(home=ROWS.person // 3 + (ROWS.person > 60), weight=1.0 * (ROWS.person > 2))
    watched = Watched()
    rc.bootstrap(
        watched, cases.MODEL, cases.long(rows, cluster="home", weight="weight"), 3, workers=1
    )
    sizes = rows[rows.weight > 0].groupby("home").size()
    for workspace in watched.seen[1:]:
        taken, layout = workspace.data.to_frame(), workspace.design.layout
        copies = taken.groupby("home").size() / sizes
        assert copies.sum() == len(sizes)
        assert (copies.dropna() % 1 == 0).all()
        assert copies.max() > 1
        assert workspace.data.n_people == len(taken) // 6 > taken.person.nunique()
        folds = Folds.for_clusters(workspace.source.clusters, 5, 0).of(layout.clusters)
        taken["fold"] = folds.repeat(6)
        assert (taken.groupby("home").fold.nunique() == 1).all()


def test_a_replicate_redoes_the_first_step_and_the_tuning_on_the_first_grid():
    watched = Watched()
    rc.bootstrap(watched, cases.MODEL, DATA, 2, workers=1)
    estimator = rc.ElasticNet(grid=15, limits={"x": (-4, None)}, penalty="max")
    fit = rc.bootstrap(estimator, cases.MODEL, DATA, 2)
    on_grid = replace(estimator, grid=rc.Grid.from_points(fit.distribution.points), limits=None)
    for draw, workspace in enumerate(watched.seen[1:]):
        alone = on_grid.fit(cases.MODEL, cases.long(resampled_table(workspace)))
        assert alone.tuning.penalty != fit.tuning.penalty
        assert_allclose(fit.fixed_draws()[0, draw], alone.fixed, rtol=1e-8)
        found = fit.to_datatree()["posterior/weight"][0, draw]
        assert_allclose(found, alone.distribution.weights, atol=1e-8)


def test_the_seed_alone_settles_the_draws():
    def means(data=DATA, replicates=4, **settings):
        estimator = rc.GridLikelihood(grid=cases.GRID, fixed={"z": 0.7})
        fit = rc.bootstrap(estimator, cases.MODEL, data, replicates, **settings)
        return fit.distribution.mean(draws=True).values.ravel().tolist()

    first = means(workers=1)
    assert len(set(first)) == 4
    assert means(workers=2) == first
    assert means(cases.long(ROWS.sample(frac=1, random_state=0))) == first
    assert means(replicates=2) == first[:2]
    assert set(means(seed=1)).isdisjoint(first)


def test_a_logits_bootstrap_errors_match_its_cluster_robust_ones():
    data = cases.long(cases.choices(150, 6))
    fit = rc.bootstrap(rc.MultinomialLogit(), rc.Model(fixed=["x", "z"]), data, 150, workers=1)
    table = fit.parameters
    # Three Monte Carlo errors of a standard deviation from 150 replicates.
    assert_allclose(table["bootstrap_std_error"], table["robust_std_error"], rtol=3 / np.sqrt(300))
    assert table.loc["x", "bootstrap_std_error"] > 1.4 * table.loc["x", "std_error"]


@pytest.mark.parametrize("shape", ["normal", "negative_lognormal"])
def test_a_parametric_fits_replicates_move_its_nodes(shape):
    tastes = -np.exp(0.7 * np.random.default_rng(0).normal(size=100))
    data = cases.long(cases.choices(100, 6, tastes=tastes))
    watched = Watched(inner=rc.NormalMixedLogit(distributions={"x": shape}))
    fit = rc.bootstrap(watched, cases.MODEL, data, 2, workers=1)
    assert fit.core.tastes.draws.mixtures is not None
    for draw, workspace in enumerate(watched.seen[1:]):
        expected = workspace.fit(watched.inner).predict(data)
        assert_allclose(fit.predict(data, draws=True)[0, draw], expected, rtol=1e-9)


def test_replicates_may_each_have_their_own_number_of_points():
    def spoil(n, fit):
        points = np.arange(n + 1.0)[:, None]
        return replace(fit, distribution=rc.Distribution(["x"], points, np.ones(n + 1) / (n + 1)))

    fit = rc.bootstrap(Watched(spoil=spoil), cases.MODEL, DATA, 3, workers=1)
    assert_allclose(fit.distribution.mean(draws=True).values.ravel(), [0.5, 1.0, 1.5])
    assert_allclose(fit.distribution.quantile(1, draws=True).values.ravel(), [1, 2, 3])


def test_failed_replicates_are_left_out_counted_and_explained():
    def spoil(n, fit):
        if n == 2:
            raise rc.ConvergenceError("No luck.")
        return replace(fit, converged=False, warnings=("Too slow.",)) if n == 4 else fit

    with pytest.warns(rc.RcgridWarning, match="2 of 5 bootstrap replicates failed.*No luck"):
        fit = rc.bootstrap(Watched(spoil=spoil), cases.MODEL, DATA, 5, workers=1)
    whole = rc.bootstrap(KNOWN, cases.MODEL, DATA, 5).distribution.mean(draws=True)
    assert_allclose(fit.distribution.mean(draws=True), whole[:, [0, 2, 4]])
    assert "2 failed" in fit.summary()

    def always(n, fit):
        return replace(fit, converged=n == 0, warnings=("Too slow.",))

    with pytest.raises(rc.ConvergenceError, match=r"3 of 3.*Too slow"):
        rc.bootstrap(Watched(spoil=always), cases.MODEL, DATA, 3, workers=1)


def test_what_narrows_the_intervals_is_warned_of():
    first = rc.MultinomialLogit().fit(cases.MODEL, DATA)
    with pytest.warns(rc.RcgridWarning, match="earlier Fit"):
        rc.bootstrap(rc.FKRB(grid=cases.GRID, first_step=first), cases.MODEL, DATA, 2)
    with pytest.warns(rc.RcgridWarning, match="only 6 clusters"):
        rc.bootstrap(KNOWN, cases.MODEL, cases.long(ROWS.assign(g=ROWS.person % 6), cluster="g"), 2)


def test_bad_arguments_are_refused():
    with pytest.raises(rc.SpecificationError, match="must be an estimator"):
        rc.bootstrap(KNOWN.fit(cases.MODEL, DATA), cases.MODEL, DATA)
    with pytest.raises(rc.SpecificationError, match="replicates must be a whole number, 2 or more"):
        rc.bootstrap(KNOWN, cases.MODEL, DATA, 1)
    with pytest.raises(rc.DataError, match="only one"):
        rc.bootstrap(KNOWN, cases.MODEL, cases.long(ROWS.assign(g=1), cluster="g"))
    with pytest.raises(rc.DataError, match="must be a ChoiceData"):
        rc.bootstrap(KNOWN, cases.MODEL, ROWS)
