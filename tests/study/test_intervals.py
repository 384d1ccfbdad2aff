"""Profile intervals, and the errors of frozen coefficients, from a model file."""

import json
from pathlib import Path

import pandas as pd
import pytest

import rcgrid as rc

pytestmark = pytest.mark.slow

REPORT = '[report.profile]\nkeen = "time < -1"\nnothing = "log(time)"\n\n[estimators.mine]'


def test_the_tables_json_and_report_have_the_intervals(project, rcgrid, trips):
    file = project("[estimators.mine]", REPORT)
    result = rcgrid("fit", file, "--estimator", "mine", "--out", "out", "--json")
    record = json.loads(result.stdout)
    mine, page = record["fits"]["mine"], Path("out/report.html").read_text(encoding="utf-8")
    table = trips.assign(time=(trips.ride + trips.wait) / 60)
    data = rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice="chosen")

    expected = rc.profile_interval(rc.load("out/fit.nc"), data, lambda b: b.time < -1).to_dict()
    assert mine["profile"] == [pytest.approx({"quantity": "keen", **expected})]
    assert pd.read_csv("out/profile.csv").upper.item() == pytest.approx(expected["upper"])
    assert "Profile intervals" in page
    assert any("interval of nothing is left out" in each for each in record["warnings"])

    first = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
    error = pytest.approx(first.parameters.std_error["cost"], rel=1e-4)
    assert mine["estimates"][-1]["std_error"] == error
    assert pd.read_csv("out/estimates.csv").std_error.iloc[-1] == error
    assert "were frozen" in mine["note_on_fixed"]
    assert "were frozen" in page


def test_a_misspelt_coefficient_is_refused_before_fitting(project, rcgrid):
    result = rcgrid("fit", project("[estimators.mine]", REPORT.replace("time <", "tme <")))
    assert result.exit_code == 1
    assert "Did you mean 'time'?" in " ".join(result.stderr.split())
