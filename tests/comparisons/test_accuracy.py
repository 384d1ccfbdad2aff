"""The ratios and standard errors behind docs/which-estimator.md."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from comparisons import accuracy, panels


def test_the_error_of_a_ratio_matches_its_spread_over_studies():
    rng = np.random.default_rng(0)
    shared = rng.lognormal(0.0, 0.2, (2000, 1, 1, 40))
    values = (
        shared * rng.lognormal(0.0, 0.2, (2000, 2, 1, 40)) * np.array([1.0, 0.5])[:, None, None]
    )
    study = xr.Dataset(
        {"rmise": (("experiment", "estimator", "replication"), values[:, :, 0])},
        coords={"estimator": [accuracy.BASELINE, "half"]},
    )
    logs, influence = (each.sel(estimator="half") for each in accuracy.log_ratios(study))
    assert float(np.exp(logs.mean())) == pytest.approx(0.5, rel=0.01)
    errors = influence.std("replication", ddof=1) / np.sqrt(40)
    assert float(errors.mean()) == pytest.approx(float(logs.std()), rel=0.1)


def test_a_panels_column_holds_the_baselines_total_and_paired_gains():
    scores = pd.DataFrame({panels.BASELINE: [-1.0, -10.0], "a": [0.0, -7.0], "b": [-2.0, -11.0]})
    assert panels.column(scores) == ["-11.0", "**+4.0** (2.0)", "-2.0 (0.0)"]


@pytest.mark.slow
def test_each_estimators_results_are_kept_apart_and_not_computed_again(
    tmp_path, monkeypatch, capsys
):
    tiny = accuracy.Group({"skewed": accuracy.sim.benchmark("skewed", n_random=1, n_cases=200)}, 2)
    monkeypatch.setattr(accuracy, "groups", lambda: {"other designs": tiny})
    arguments = ["--folder", str(tmp_path), "--workers", "1", "--methods", "ElasticNet"]
    accuracy.main([*arguments, "FKRB"])
    monkeypatch.setitem(accuracy.METHODS, "ElasticNet", None)
    accuracy.main([*arguments, "LogitMixedLogit"])
    assert len(list(tmp_path.glob("*/*.json"))) == 6
    first, second = (
        line.split("|") for line in capsys.readouterr().out.splitlines() if "| skewed" in line
    )
    assert first[2] == second[2]
    assert first[3] != second[3]
