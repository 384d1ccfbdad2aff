import numpy as np
import pandas as pd
import polars as pl
import pytest

import rcgrid as rc
from tests.cases import choices, long

BOX = {"a": (0, 1), "b": (-3, 6)}


def test_a_uniform_grid_includes_the_ends_and_varies_the_last_coefficient_fastest():
    points = rc.Grid.uniform(BOX, per_axis={"a": 2, "b": 3}).points
    assert points.values.tolist() == [[0, -3], [0, 1.5], [0, 6], [1, -3], [1, 1.5], [1, 6]]


def test_a_halton_grid_starts_at_a_half_and_a_third():
    np.testing.assert_allclose(rc.Grid.halton(BOX, 3).points, [[0.5, 0], [0.25, 3], [0.75, -2]])


def test_a_sobol_grid_fills_its_box_evenly_and_follows_its_seed():
    grid = rc.Grid.sobol(BOX, 100)
    assert len(grid) == 100
    assert set(np.histogram(grid.points.b, 4, (-3, 6))[0]) == {25}
    assert grid == rc.Grid.sobol(BOX, 100) != rc.Grid.sobol(BOX, 100, seed=1)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_grid_takes_points_from_any_table(kind):
    assert rc.Grid.from_points(kind({"a": [2, 1]})).points.a.tolist() == [2, 1]


def test_a_grids_columns_are_matched_by_name_and_its_points_are_kept_in_order():
    grid = rc.Grid.halton({"z": (-2, 3), "x": (-5, 5)}, 30)
    fit = rc.FKRB(grid=grid).fit(rc.Model(random=["x", "z"]), long(choices()))
    pd.testing.assert_frame_equal(fit.distribution.points[["z", "x"]], grid.points)
    assert fit.distribution.mean()["z"] == pytest.approx(0.7, abs=0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rc.Grid.uniform({"a": (1, 0)}, 5), "range of 'a'.*lower first"),
        (lambda: rc.Grid.halton({"a": (0, np.inf)}, 5), "two finite numbers"),
        (lambda: rc.Grid.halton({"a": 3}, 5), "two finite numbers"),
        (lambda: rc.Grid.sobol({}, 5), "range for each"),
        (lambda: rc.Grid.uniform(BOX, 2.5), "per_axis must be a whole number"),
        (lambda: rc.Grid.uniform(BOX, {"a": 3}), "count for each range"),
        (lambda: rc.Grid.from_points({"a": [1, np.nan]}), r"'a' holds NaN.*row 1"),
        (lambda: rc.Grid.from_points({"a": []}), "no points"),
        (lambda: rc.Grid.from_points(np.zeros((3, 2))), "column named after"),
        (
            lambda: rc.Grid.uniform(dict.fromkeys("abcdef", (0, 1)), 100),
            r"1,000,000,000,000 points would need about [\d,]+ GB.*Grid.sobol",
        ),
    ],
)
def test_a_bad_grid_is_refused_with_the_remedy(make, message):
    with pytest.raises(rc.SpecificationError, match=message):
        make()
