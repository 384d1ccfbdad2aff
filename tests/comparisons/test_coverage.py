from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rcgrid as rc
from comparisons import coverage
from comparisons.resuming import Study


def test_the_bootstrap_interval_of_the_study_runs_from_the_2nd_replicate_to_the_38th():
    ranks = xr.DataArray([np.arange(1.0, coverage._REPLICATES + 1)], dims=("chain", "draw"))
    assert rc.interval(ranks, coverage._BOOTSTRAP_PROB).values == pytest.approx([2, 38])


def test_the_table_counts_the_intervals_that_hold_the_truth():
    experiment, _, knots = coverage.setting("uniform")
    mean, cdf = experiment.truth.mean().item(), experiment.truth.cdf(knots)[:, None]
    around = np.array([-0.05, 0.05])
    results = pd.DataFrame(
        {
            "design": "uniform",
            "method": "fkrb",
            "mean": mean + around + miss,
            "cdf": cdf + around + miss,
        }
        for miss in (0.0, 0.04, -0.04, 0.06)
    )
    row = coverage.table(results).iloc[0]
    assert row.iloc[2:].tolist() == [*["75 (25)"] * 4, "0.10", "0.10"]


@pytest.mark.slow
def test_a_finished_replication_is_not_run_again(tmp_path):
    study = Study(
        name="one",
        designs=["normal"],
        methods=["grid_likelihood"],
        replications=1,
        measure=coverage.intervals,
    )
    arguments = ["--folder", str(tmp_path), "--workers", "1"]
    first, is_whole = study.run("", arguments)
    assert is_whole
    assert first["mean"][0][0] < first["mean"][0][1]
    again = replace(study, measure=None).run("", arguments)[0]
    pd.testing.assert_frame_equal(again, first)
