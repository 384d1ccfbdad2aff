"""Frozen fixed coefficients show their first step's errors, and given ones say that they are."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rcgrid as rc
from rcgrid.tastes.draws import Draws
from tests.cases import GRID, choices, long

TABLE = choices(200, 2).assign(
    v=lambda t: np.cos(t.index), w=lambda t: 1 + t.person % 3, village=lambda t: t.person // 4
)
MODEL = rc.Model(random=["x"], fixed=["z", "v"])


@dataclass(frozen=True, kw_only=True)
class Sampled(rc.GridLikelihood):
    """A quick stand-in for a posterior of the weights alone."""

    def solve(self, problem):
        best = super().solve(problem)
        weights = np.random.default_rng(0).dirichlet(200 * best.weights + 0.1, 200)
        return replace(best, draws=Draws(kind="posterior", shape=(2, 100), weights=weights))


@pytest.fixture(scope="module")
def first():
    return rc.NormalMixedLogit().fit(MODEL, long(TABLE))


@pytest.mark.parametrize("estimator", [rc.FKRB, rc.GridLikelihood, Sampled])
def test_a_summary_has_the_first_steps_errors_before_and_after_saving(estimator, first, tmp_path):
    fit = estimator(grid=GRID, first_step=first).fit(MODEL, long(TABLE))
    fit.save(tmp_path / "fit.nc")
    expected = first.parameters.loc[["z", "v"]]
    for each in (fit, rc.load(tmp_path / "fit.nc")):
        summary = each.summary(prob=0.8)
        rows = summary.table.loc[["z", "v"]]
        np.testing.assert_allclose(rows.std_error, expected.std_error)
        bounds = norm.interval(0.8, expected.estimate, expected.std_error)
        np.testing.assert_allclose([rows.lower, rows.upper], bounds)
        assert "frozen. Their standard errors" in summary._repr_html_()
        assert each.diagnostics == fit.diagnostics


@pytest.mark.parametrize("roles", [{"weight": "w"}, {"cluster": "village"}])
def test_they_are_robust_where_the_first_steps_are_whatever_its_order(roles):
    data = long(TABLE, **roles)
    first = rc.NormalMixedLogit().fit(rc.Model(random=["x"], fixed=["v", "z"]), data)
    table = rc.GridLikelihood(grid=GRID, first_step=first).fit(MODEL, data).summary().table
    expected = first.parameters.robust_std_error[["z", "v"]]
    np.testing.assert_allclose(table.std_error[["z", "v"]], expected)


def test_given_values_are_called_given_and_have_no_interval(first):
    fit = Sampled(grid=20, fixed={"z": 0.7, "v": 0}, first_step=first).fit(MODEL, long(TABLE))
    assert "were given" in fit.summary()
    assert (
        fit.summary().table.loc[["z", "v"], ["std_error", "lower", "upper"]].isna().all(axis=None)
    )
    tree = fit.to_datatree()
    assert tree["posterior"].attrs["fixed"] == "given"
    assert "first_step" not in tree


def test_updated_values_do_not_borrow_the_first_steps_errors(first):
    fit = rc.GridLikelihood(grid=GRID, fixed="update", first_step=first).fit(MODEL, long(TABLE))
    assert fit.summary().table.columns.tolist() == ["estimate"]


def test_the_tree_has_the_errors_and_an_interval_of_no_width_is_warned_of(first):
    fit = Sampled(grid=GRID, first_step=first).fit(MODEL, long(TABLE))
    spread = fit.to_datatree()["first_step"]["fixed"].std(["chain", "draw"], ddof=1)
    expected = first.parameters.std_error[["z", "v"]]
    pd.testing.assert_series_equal(
        spread.to_series(), expected, check_names=False, check_index_type=False
    )
    with pytest.warns(rc.RcgridWarning, match="no width"):
        rc.interval(fit.fixed_draws())
