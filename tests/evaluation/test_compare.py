import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.evaluation.scores import kfold_elpd
from rcgrid.numerics.folds import Folds
from tests.cases import GRID, MODEL, choices, long

pytestmark = pytest.mark.slow

QUICK = {"fkrb": rc.FKRB(grid=20), "net": rc.ElasticNet(grid=20), "normal": rc.NormalMixedLogit()}


@pytest.fixture(scope="module")
def table():
    table = choices(200, 3).sample(frac=1, random_state=0)
    return table.assign(town=table.person // 2, w=1 + table.person % 2)


@pytest.fixture(scope="module")
def four():
    return rc.compare(MODEL, long(choices(200, 3)), folds=2, workers=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_scores_are_those_of_refitting_everything_by_hand(table):
    data = long(table, cluster="town", weight="w")
    comparison = rc.compare(MODEL, data, QUICK, folds=3, seed=5)
    clusters = data.core.layout.clusters
    of_person = pd.Series(Folds.for_clusters(clusters, 3, 5, 1).of(clusters), data.core.people)
    fold = of_person[table.person].to_numpy()
    assert (table.assign(fold=fold).groupby("town").fold.nunique() == 1).all()
    people = table.groupby("person", sort=False)[["w", "town"]].first()
    expected = {}
    for name, estimator in QUICK.items():
        parts = [
            estimator.fit(MODEL, long(table[fold != k], cluster="town", weight="w")).log_density(
                long(table[fold == k])
            )
            for k in range(3)
        ]
        expected[name] = pd.concat(parts)[people.index] * people.w / people.w.mean()
    expected = pd.DataFrame(expected)
    assert comparison.pointwise.person.values.tolist() == people.index.tolist()
    np.testing.assert_allclose(comparison.pointwise, expected.T, atol=1e-7)
    scores = comparison.table
    np.testing.assert_allclose(scores.elpd, expected.sum()[scores.index])
    gaps = expected.sub(expected[scores.index[0]], axis=0).groupby(people.town).sum()
    np.testing.assert_allclose(scores.dse, np.sqrt(100 * gaps.var(ddof=0))[scores.index], atol=1e-6)


def test_the_first_step_runs_once_a_fold(table, monkeypatch):
    calls, search = [], rc.NormalMixedLogit._search
    monkeypatch.setattr(rc.NormalMixedLogit, "_search", lambda *a: calls.append(1) or search(*a))
    rc.compare(MODEL, long(table), QUICK, folds=3, workers=1)
    assert len(calls) == 4


def test_workers_do_not_change_the_result(table):
    one, two = (rc.compare(MODEL, long(table), QUICK, folds=2, workers=n) for n in (1, 2))
    np.testing.assert_array_equal(one.pointwise, two.pointwise)


def test_the_verdict_tells_a_real_difference_from_noise(table):
    estimators = {"logit": rc.MultinomialLogit(), "normal": rc.NormalMixedLogit()}
    clear = rc.compare(MODEL, long(table), estimators)
    assert "normal predicts held-out choices better than logit" in repr(clear)
    twins = {"a": rc.NormalMixedLogit(), "b": rc.NormalMixedLogit(nodes=201)}
    assert (
        "all the differences are within their noise"
        in rc.compare(MODEL, long(table), twins).verdict
    )


def test_stacking_weights_survive_long_panels():
    data = long(choices(20, 1000, tastes=np.resize([-1.5, 1.0], 20)))
    estimators = {
        "logit": rc.MultinomialLogit(),
        "grid": rc.GridLikelihood(grid=GRID, fixed={"z": 0.7}),
    }
    comparison = rc.compare(MODEL, data, estimators, folds=2)
    assert comparison.pointwise.min() < -800
    assert comparison.table.weight["grid"] == pytest.approx(1)


def test_an_earlier_fit_is_warned_of(table):
    fit = rc.NormalMixedLogit().fit(MODEL, long(table))
    for entry in (fit, rc.FKRB(first_step=fit)):
        with pytest.warns(rc.RcgridWarning, match="has seen the held-out people"):
            rc.compare(MODEL, long(table), {"early": entry}, folds=2)


def test_failures_in_folds_are_reported(table):
    with pytest.warns(rc.RcgridWarning) as caught:
        rc.compare(MODEL, long(table), {"n": rc.NormalMixedLogit(max_iterations=1)}, folds=2)
    assert any("did not converge in 2 of 2 folds" in str(each.message) for each in caught)


def test_progress_shows_on_a_terminal_and_nowhere_else(table, capsys, monkeypatch):
    arguments = (MODEL, long(table), {"logit": rc.MultinomialLogit()})
    rc.compare(*arguments)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rc.compare(*arguments)
    assert "Comparing" in capsys.readouterr().err


def test_arviz_still_takes_our_k_fold_container():
    scores = {"a": np.array([-1.0, -2.0, -3.0]), "b": np.array([-2.0, -2.0, -5.0])}
    table = az.compare({n: kfold_elpd(s, -5.0, 3) for n, s in scores.items()}, round_to="none")
    assert table.elpd.to_dict() == {"a": -6.0, "b": -9.0}
    assert (table.p["b"], table.dse["b"]) == pytest.approx((4.0, np.sqrt(2)))


def test_the_four_trees_share_variables_points_knots_and_shape(four):
    assert list(four.trees) == ["fkrb", "elastic_net", "dirichlet", "normal"]
    kinds = [tree.posterior.attrs["draws"] for tree in four.trees.values()]
    assert kinds == ["point", "point", "posterior", "asymptotic"]
    first = four.trees["dirichlet"]
    for name, tree in four.trees.items():
        posterior = tree.posterior
        assert set(posterior) == {"weight", "coefficient_mean", "coefficient_sd", "cdf", "fixed"}
        assert posterior.sizes == first.posterior.sizes
        assert tree.constant_data.equals(first.constant_data)
        assert "log_likelihood" not in tree
        np.testing.assert_allclose(posterior["weight"].sum("point"), 1)
        binned = (posterior["weight"] * tree.constant_data["points"]).sum("point").mean()
        assert binned == pytest.approx(four.fits[name].distribution.mean()["x"], abs=0.02)


def test_arviz_summarises_and_plots_the_comparison(four):
    for name, tree in four.trees.items():
        summary = az.summary(tree, var_names=["coefficient_sd"], kind="stats", round_to="none")
        assert summary["mean"].iloc[0] == pytest.approx(
            four.fits[name].distribution.sd()["x"], 0.03
        )
    forest = az.plot_forest(four.trees, var_names=["coefficient_mean", "fixed"], combined=True)
    drawn = forest.viz["point_estimate"]["coefficient_mean"]
    assert drawn.model.values.tolist() == list(four.trees)
    assert all(artist is not None for artist in drawn.values.ravel())
    az.plot_compare(four.table)
    assert {label.get_text() for label in plt.gca().get_yticklabels()} == set(four.trees)


def test_trees_in_three_dimensions_and_without_fixed_coefficients_plot_together(table):
    model, data = rc.Model(random=["x", "z", "constant[b]"]), long(table)
    first = rc.NormalMixedLogit(nodes=64)
    estimators = {
        "net": rc.ElasticNet(first_step=first, penalty="max"),
        "logit": rc.MultinomialLogit(),
    }
    trees = rc.compare(model, data, estimators, folds=2).trees
    assert trees["net"].posterior.sizes == trees["logit"].posterior.sizes
    assert trees["net"].posterior.sizes["point"] <= 400
    assert "fixed" not in trees["net"].posterior
    az.plot_forest(trees, var_names=["coefficient_mean"], combined=True)
