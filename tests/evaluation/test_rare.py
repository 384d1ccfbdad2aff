"""Folds and resamples that lack a rare level or alternative."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import rcgrid as rc
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.rare import Estimability
from rcgrid.numerics.folds import Folds
from tests import cases

pytestmark = pytest.mark.slow

ROWS = cases.choices(100, 4)
LOGIT = rc.MultinomialLogit()
BY_SORT, CONSTANTS = rc.Model(fixed=["x", "sort"]), rc.Model(fixed=["x"], constants=True)
# Person 0 picks the marked row in two of their four cases; person 1 never does, and 2 always.
PICKED = ROWS.chosen == 1
PASSED = ROWS.index.isin(ROWS[~PICKED].groupby("case").head(1).index)
BOTH = (ROWS.person == 0) & np.where(ROWS.case < 2, PICKED, PASSED)
NEVER, ALWAYS = (ROWS.person == 1) & PASSED, (ROWS.person == 2) & PICKED
OFTEN_PASSED = (ROWS.person > 50) & PASSED


def with_level(marked, level="rare"):
    common = np.random.default_rng(0).choice(["m", "n"], len(ROWS))
    return ROWS.assign(sort=np.where(marked, level, common))


def with_alternative(marked, label):
    return ROWS.assign(alt=ROWS.alt.mask(marked, label))


# The model, its table, and the people without whom it cannot be estimated.
RARE = {
    "absent level": (BY_SORT, with_level(BOTH), [0]),
    "absent reference": (BY_SORT, with_level(BOTH, "a"), [0]),
    "level never chosen": (BY_SORT, with_level(BOTH | OFTEN_PASSED), [0]),
    "reference never chosen": (BY_SORT, with_level(BOTH | OFTEN_PASSED, "a"), [0]),
    "level never or always chosen": (BY_SORT, with_level(NEVER | ALWAYS), [1, 2]),
    "rare dummy": (BY_SORT, ROWS.assign(sort=1.0 * BOTH), [0]),
    "absent alternative": (CONSTANTS, with_alternative(BOTH, "rare"), [0]),
    "absent base": (
        rc.Model(fixed=["x"], constants=True, base="rare"),
        with_alternative(BOTH, "rare"),
        [0],
    ),
    "alternative never chosen": (CONSTANTS, with_alternative(BOTH | OFTEN_PASSED, "rare"), [0]),
}


@pytest.mark.parametrize(("model", "table", "needed"), RARE.values(), ids=RARE)
def test_compare_keeps_the_people_it_needs_in_every_fit_and_scores_the_rest(model, table, needed):
    data = cases.long(table)
    with pytest.warns(rc.RcgridWarning, match=f"{len(needed)} of 100 people stayed in every fit"):
        comparison = rc.compare(model, data, {"logit": LOGIT}, folds=3)
    clusters = data.core.layout.clusters
    fold = pd.Series(Folds.for_clusters(clusters, 3, 0, 1).of(clusters), data.core.people)
    fold = fold.drop(needed).reindex(table.person).to_numpy()
    parts = [
        LOGIT.fit(model, cases.long(table[fold != k])).log_density(cases.long(table[fold == k]))
        for k in range(3)
    ]
    expected = pd.concat(parts).sort_index()
    assert comparison.pointwise.person.values.tolist() == expected.index.tolist()
    np.testing.assert_allclose(comparison.pointwise[0], expected, atol=1e-6)
    assert comparison.table.elpd["logit"] == pytest.approx(expected.sum())
    assert "left out of the scores" in comparison.warnings[0]


@pytest.mark.parametrize(("model", "table", "needed"), RARE.values(), ids=RARE)
def test_bootstrap_tops_up_the_resamples_that_miss_them(model, table, needed):
    data = cases.long(table)
    by_hash = data.core.people[np.argsort(data.core.layout.clusters)]
    drawn = [by_hash[np.random.default_rng([0, n]).integers(100, size=100)] for n in range(10)]
    lacking = sum(not set(needed) <= set(people) for people in drawn)
    with pytest.warns(rc.RcgridWarning, match=f"In {lacking} of 10 bootstrap resamples.*narrow"):
        fit = rc.bootstrap(LOGIT, model, data, 10, workers=1)
    assert f"0 failed, {lacking} topped up" in fit.details["bootstrap"]
    assert abs(fit.fixed_draws()).max() < 8


def test_a_rare_random_level_works_on_a_given_grid_and_in_the_nets_own_folds():
    model = rc.Model(random=["sort[rare]"], fixed=["x", "sort"])
    grid = rc.Grid.uniform({"sort[rare]": (-3, 3)}, 7)
    estimators = {
        "net": rc.ElasticNet(grid=grid, first_step=LOGIT),
        "normal": rc.NormalMixedLogit(),
    }
    data = cases.long(with_level(BOTH))
    with pytest.warns(rc.RcgridWarning):
        comparison = rc.compare(model, data, estimators, folds=2, workers=1)
    assert comparison.pointwise.shape == (2, 99)
    assert np.isfinite(comparison.pointwise).all()
    with pytest.warns(rc.RcgridWarning):
        fit = rc.bootstrap(estimators["net"], model, data, 5, workers=1)
    assert "0 failed" in fit.details["bootstrap"]


def test_a_level_that_nobody_at_all_chose_stops_neither():
    data = cases.long(with_level(NEVER))
    with pytest.warns(rc.RcgridWarning):
        assert rc.compare(BY_SORT, data, {"logit": LOGIT}).pointwise.shape == (1, 99)
    with pytest.warns(rc.RcgridWarning):
        fit = rc.bootstrap(LOGIT, BY_SORT, data, 6, workers=1)
    assert (fit.converged, fit.fixed_draws().sizes["draw"]) == (False, 6)
    assert "They are kept" in fit.warnings[-1]


def test_a_rare_alternative_without_a_coefficient_of_its_own_needs_nothing():
    data, model = cases.long(with_alternative(BOTH, "rare")), rc.Model(fixed=["x"])
    assert rc.compare(model, data, {"logit": LOGIT}).pointwise.shape == (1, 100)
    assert rc.bootstrap(LOGIT, model, data, 5, workers=1).warnings == ()


def test_if_every_cluster_has_its_own_level_nobody_can_be_scored():
    town = ROWS.person % 4
    table = ROWS.assign(town=town, sort=np.where(ROWS.alt == "a", "t" + town.astype(str), "none"))
    with pytest.raises(rc.DataError, match="too few to score"):
        rc.compare(BY_SORT, cases.long(table, cluster="town"), {"logit": LOGIT}, folds=2)


@pytest.mark.parametrize("seed", range(6))
def test_after_a_top_up_no_direction_is_free_by_linear_programming(seed):
    rng = np.random.default_rng(seed)
    table = cases.choices(120, outside_good=bool(seed % 2), seed=seed)
    table = table.assign(sort=rng.choice(list("abcdefgh"), len(table)), x=1e6 * table.x)
    with warnings.catch_warnings(action="ignore"):
        design = Workspace(BY_SORT, cases.long(table, outside_good=bool(seed % 2))).design
    evidence = Estimability.of(design)

    def is_bounded(clusters):
        rows = evidence.contrasts[clusters[evidence.owners]]
        best = linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
        return -best.fun < 1e-7 and np.linalg.matrix_rank(rows) == rows.shape[1]

    for share in (0.05, 0.15, 0.3, 0.8):
        present = rng.random(120) < share
        added = evidence.top_up(present, rng).clusters
        assert is_bounded(present) == (len(added) == 0)
        present[added] = True
        assert is_bounded(present)
