"""Nests and willingness-to-pay space from a model file."""

import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.study.model_file import ModelFile

FIXED = 'fixed = ["cost"]'


@pytest.mark.slow
def test_nests_in_money_are_fitted_and_reported(project, rcgrid, tmp_path):
    path = project(
        FIXED, 'wtp_space = "cost"\nnests = { public = ["bus", "train"] }\nshared = true'
    )
    path.write_text(path.read_text() + "\n[report]\nwtp = { time = -1 }\nelasticities = ['cost']\n")
    result = rcgrid("fit", path, "--estimator", "logit", "--out", "out")
    assert result.exit_code == 0, result.output
    (saved,) = (tmp_path / "out").rglob("*.nc")
    fit = rc.load(saved)
    assert fit.fixed.index.tolist() == ["scale", "dissimilarity"]
    (table,) = (tmp_path / "out").rglob("wtp.csv")
    assert pd.read_csv(table)["median"].item() == pytest.approx(-fit.distribution.mean()["time"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("shared = true", "there are none"),
        ('kernel = "probit"\nnests = { a = ["bus", "car"] }', "need the logit"),
        ('nests = ["bus", "car"]', "must be a table"),
        ('nests = { a = ["bus", "bus"] }', "one nest only"),
    ],
)
def test_nests_that_make_no_sense_are_refused(keys, message, project):
    with pytest.raises(rc.SpecificationError, match=message):
        ModelFile.read(project(FIXED, f"{FIXED}\n{keys}")).model()
