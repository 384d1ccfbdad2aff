"""Value labels, missing codes and durations in Stata and SPSS files."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from typer.testing import CliRunner

from rcgrid import RcgridWarning, read_table
from rcgrid.cli.app import app

FORMS = {1: "Tablet", 2: "Injection", 3: "Infusion"}


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def write(codes, labels, **others):
        table, path = pd.DataFrame({"form": codes, **others}), tmp_path / "survey"
        request.param(table, str(path), variable_value_labels={"form": labels})
        return path

    return write


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([1, 2, 3, 0], FORMS, ["0", "Tablet", "Injection", "Infusion"]),
        ([1, 2, 3], {1: "Tablet", 2: "Patch"}, ["Tablet", "Patch", "3"]),
        ([1, 2, 3, 4], {1: "a", 2: "b", 4: "d"}, ["a", "b", "3", "d"]),
        ([1, 2, 3], {1: "Tablet", 2: "Other", 3: "Other"}, ["Tablet", "Other (2)", "Other (3)"]),
    ],
)
def test_a_partly_labelled_column_warns_and_can_keep_its_labels(labelled, codes, labels, expected):
    path = labelled(codes, labels)
    with pytest.warns(RcgridWarning, match=r'one slope.*as_labels=\["form"\].*as_codes'):
        assert read_table(path)["form"].tolist() == codes
    assert read_table(path, as_labels="form")["form"].cat.categories.tolist() == expected
    assert read_table(path, as_codes="form")["form"].tolist() == codes


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        ([1, 2, 3], {1: "low", 3: "high"}),
        ([1, 2, 3, 4, 5], {1: "disagree", 3: "neutral", 5: "agree"}),
        ([1, 2, 3, 4, 5, 9], {1: "disagree", 5: "agree", 9: "Not applicable"}),
        ([0, 1, 2, 98, 99], {98: "weiß nicht", 99: "keine Angabe"}),
        ([0, 1, 2, -1, -2], {-1: "inapplicable", -2: "proxy"}),
        ([0, 1, 2, 3], {0: "none"}),
        (list(range(40)), {0: "under one", 1: "one year"}),
    ],
)
def test_a_scale_with_a_few_labels_stays_numbers_quietly(labelled, codes, labels):
    assert read_table(labelled(codes, labels))["form"].tolist() == codes


@pytest.mark.parametrize(
    ("column", "reading", "shown", "warns"),
    [("Form", "", "Form", True), ("x", "", "x", False), ("form", "form", "form[Tablet]", False)],
)
def test_a_model_file_is_warned_only_of_a_column_it_uses(labelled, column, reading, shown, warns):
    rng, n = np.random.default_rng(0), 100
    others = {"task": np.repeat(np.arange(n), 2), "alt": [1, 2] * n, "y": [1, 0] * n}
    path = labelled(rng.integers(0, 4, 2 * n), FORMS, x=rng.normal(size=2 * n), **others)
    path.with_name("model.toml").write_text(
        f'data = {{ file = "survey", read = {{ as_labels = {reading.split()} }} }}\n'
        'long = { case = "task", alternative = "alt", choice = "y" }\n'
        f'model = {{ fixed = ["{column}"] }}\n'
    )
    words = ["fit", str(path.with_name("model.toml")), "--estimator", "logit", "--out"]
    done = CliRunner().invoke(app, [*words, str(path.with_name("out"))])
    assert done.exit_code == 0
    assert shown in done.output
    assert ("as_labels" in done.output) == warns


@pytest.mark.parametrize("form", ["csv", "stata", "parquet", "feather", "excel"])
def test_missing_codes_are_found_in_four_byte_floats(form, tmp_path):
    table = pd.DataFrame({"cost": np.float32([12.5, -99.9, 999.99, 999.98]), "id": [1, 2, 3, 4]})
    path = tmp_path / "costs.xlsx"
    getattr(table, f"to_{form}")(path)
    found = read_table(path, missing=["-99.9", 999.99])["cost"]
    np.testing.assert_allclose(found, [12.5, np.nan, np.nan, 999.98], rtol=1e-6)


def test_a_long_whole_code_is_rounded_only_where_the_column_is(tmp_path):
    table = pd.DataFrame({"narrow": np.float32([999999999, 1]), "wide": [1e9, 999999999]})
    table.to_stata(tmp_path / "t", write_index=False)
    found = read_table(tmp_path / "t", missing=999999999)
    assert found.isna().to_numpy().tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize("form", ["TIME8", "TIME11.2", "DTIME11", "MTIME8"])
def test_spss_durations_do_not_wrap_and_dates_stay_dates(form, tmp_path):
    day = datetime.date(2020, 3, 1)
    table = pd.DataFrame({"wait": [25 * 3600, 90, -60, 999], "day": [day] * 4})
    path = str(tmp_path / "t")
    pyreadstat.write_sav(
        table, path, variable_format={"wait": form}, missing_ranges={"wait": [999]}
    )
    found = read_table(path)
    np.testing.assert_array_equal(found["wait"].dt.total_seconds(), [90000, 90, -60, np.nan])
    np.testing.assert_array_equal(read_table(path, as_codes="wait")["wait"][:3], [90000, 90, -60])
    assert found["day"].tolist() == [day] * 4
