import base64
import json
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.cli import results
from rcgrid.study import choice_study, model_file
from rcgrid.study.csv_files import write_csv

OUT = Path("rcgrid-results")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def as_data(table):
    table = table.assign(time=(table["ride"] + table["wait"]) / 60)
    choice = "chosen" if "chosen" in table else None
    return rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice=choice)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def expected(trips):
    grid = rc.Grid.uniform({"time": (-5, 2)}, 15)
    estimator = rc.ElasticNet(grid=grid, penalty=20, first_step=rc.MultinomialLogit())
    return estimator.fit(rc.Model(random=["time"], fixed=["cost"]), as_data(trips))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, rcgrid, trips, model_text):
    """The folder of one run of fit, and what it printed."""
    folder = tmp_path_factory.mktemp("fitted")
    trips.to_csv(folder / "trips.csv", index=False)
    extras = "[report]\nprice = 'cost'\nwtp = ['time']\nelasticities = ['cost']"
    (folder / "model.toml").write_text(model_text + extras)
    return folder / "out", rcgrid("fit", folder / "model.toml", "--out", folder / "out", "--json")


@pytest.mark.slow
def test_fit_prints_json_alone_and_agrees_with_the_library(fitted, expected):
    out, result = fitted
    record = json.loads(result.stdout)
    assert (result.exit_code, result.stderr) == (0, "")
    assert record == json.loads((out / "results.json").read_text())
    assert set(record["files"]) == set(contents(out))
    mine = record["fits"]["mine"]
    assert mine["log_likelihood"] == pytest.approx(expected.log_likelihood)
    value = expected.distribution.mean()["time"] / expected.fixed["cost"]
    assert mine["wtp"][0]["mean"] == pytest.approx(value)
    weights = expected.distribution.weights
    np.testing.assert_allclose(pd.read_csv(out / "weights.csv")["weight"], weights, atol=1e-9)
    np.testing.assert_allclose(rc.load(out / "fit.nc").distribution.weights, weights, atol=1e-9)


def test_the_report_needs_no_other_file(fitted):
    page = Page(fitted[0] / "report.html")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert sum(link.startswith("data:image/svg") for link in page.links) == 6
    for words in ("Warnings", "Diagnostics", "per_axis = 15", f"rcgrid{rc.__version__}"):
        assert words in page.text


def test_predict_repeats_the_derived_columns_on_a_file_without_choices(
    fitted, expected, project, rcgrid, trips
):
    new = trips.drop(columns="chosen").assign(wait=5).iloc[::-1]
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    shutil.copy(fitted[0] / "fit.nc", "moved.nc")
    result = rcgrid("predict", "moved.nc", "--data", "new.csv", "--json")
    wanted = expected.predict(as_data(new)).reset_index()
    pd.testing.assert_frame_equal(pd.read_csv(OUT / "predictions.csv"), wanted, check_dtype=False)
    shares = {row["alternative"]: row["probability"] for row in json.loads(result.stdout)["shares"]}
    assert shares == pytest.approx(wanted.groupby("mode")["probability"].mean().to_dict())


def test_a_fit_saved_from_python_predicts_with_a_model_file(expected, project, rcgrid, trips):
    expected.save("own.nc")
    assert "--model" in rcgrid("predict", "own.nc", "--data", "trips.csv").stderr
    assert rcgrid("predict", "own.nc", "--model", "model.toml").exit_code == 0
    found = pd.read_csv(OUT / "predictions.csv")["probability"]
    np.testing.assert_allclose(found, expected.predict(as_data(trips)))


@pytest.mark.slow
def test_labels_stay_text_in_the_terminal_the_page_the_figures_and_the_tables(
    project, rcgrid, trips
):
    labels = {"bus": "=1+1", "car": "<b>[red]$x^$", "train": "電車\x1b[31m"}
    trips.replace({"mode": labels}).to_csv("trips.csv", index=False)
    path = project(
        "[estimators.mine]",
        "[report]\ntitle = '<i>t</i>'\nelasticities = 'cost'\n[compare]\nfolds = 2\n"
        "[estimators.logit]\n[estimators.'@<u>']",
    )
    compared = rcgrid("compare", path)
    assert (compared.exit_code, compared.stderr) == (0, "")
    page = Page(OUT / "report.html")
    assert not page.tags & {"b", "i", "u", "script"}
    assert all(label in page.text for label in ("<i>t</i>", "@<u>", labels["car"]))
    pictures = [base64.b64decode(link.split(",")[1]) for link in page.links if "svg" in link[:20]]
    assert any("&lt;b&gt;[red]$x^$" in picture.decode() for picture in pictures)
    assert set(pd.read_csv(OUT / "comparison.csv")["estimator"]) == {"logit", "'@<u>"}

    predicted = rcgrid("predict", OUT / "comparison.nc")
    assert labels["car"] in predicted.stdout
    assert r"電車\x1b[31m" in predicted.stdout
    table = pd.read_csv(OUT / "predictions.csv")
    assert list(table) == ["trip", "mode", "logit", "'@<u>"]
    assert table["mode"][0] == "'=1+1"
    assert (
        "Did you mean 'logit'" in rcgrid("predict", OUT / "comparison.nc", "--estimator=log").stderr
    )


def test_only_labels_that_would_be_formulas_are_changed_in_a_csv(tmp_path):
    labels = ["=A1", " +x", "-x", "\tx", "-1.5", "a=b", "a\r=b"]
    table = pd.DataFrame({"=h": labels, "kind": pd.Categorical(labels), "x": -1 / 3})
    write_csv(table, tmp_path / "t.csv")
    back = pd.read_csv(tmp_path / "t.csv")
    safe = ["'=A1", "' +x", "'-x", "'\tx", "-1.5", "a=b", "a\r=b"]
    assert back.to_dict("list") == {"'=h": safe, "kind": safe, "x": [-1 / 3] * 7}


def test_earlier_results_are_refused_before_any_work(fitted, project, rcgrid, monkeypatch):
    shutil.copytree(fitted[0], OUT)
    monkeypatch.setattr(choice_study, "load_to_fit", lambda *_: pytest.fail("The data was read."))
    for command in (["fit", "model.toml"], ["compare", "model.toml"], ["demo", "--out", OUT]):
        result = rcgrid(*command)
        assert result.exit_code == 1
        assert "--overwrite" in result.stderr
    assert contents(OUT) == contents(fitted[0])


def test_overwriting_removes_stale_results_and_nothing_else(fitted, project, rcgrid):
    shutil.copytree(fitted[0], OUT)
    (OUT / "comparison.csv").write_text("not one of the results")
    result = rcgrid("fit", project('random = ["time"]', ""), "--estimator", "logit", "--overwrite")
    assert "MultinomialLogit" in result.stdout
    left = {"comparison.csv", "estimates.csv", "fit.nc", "report.html", "results.json"}
    assert set(contents(OUT)) == left


def test_an_input_is_never_overwritten(project, rcgrid):
    shutil.copy("trips.csv", "weights.csv")
    result = rcgrid("fit", "model.toml", "--data", "weights.csv", "--out", ".", "--overwrite")
    assert "is an input" in result.stderr
    assert Path("weights.csv").read_bytes() == Path("trips.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (OSError(28, "No space left on device"), 1, "No space left"),
        (ZeroDivisionError("oops"), 1, "RCGRID_TRACEBACK"),
    ],
)
def test_a_late_failure_keeps_the_new_fit_and_leaves_earlier_results_whole(
    fitted, project, rcgrid, monkeypatch, failure, code, message
):
    def fail(*_):
        raise failure

    shutil.copytree(fitted[0], OUT)
    monkeypatch.delenv("RCGRID_TRACEBACK", raising=False)
    monkeypatch.setattr(results, "_write_pictures", fail)
    result = rcgrid("fit", "model.toml", "--overwrite")
    assert result.exit_code == code
    assert message in result.stderr
    if code == 1:
        (kept,) = OUT.glob("fit-*.nc")
        assert f"saved as {kept}" in " ".join(result.stderr.split())
        assert rc.load(kept).log_likelihood == rc.load(OUT / "fit.nc").log_likelihood
        assert rcgrid("predict", kept, "--out", "predicted").exit_code == 0
        kept.unlink()
    assert contents(OUT) == contents(fitted[0])


@pytest.mark.slow
def test_a_warning_reaches_the_terminal_the_json_and_the_report(project, rcgrid):
    result = rcgrid("fit", project("[-5, 2]", "[-1, 2]"), "--json", "--bootstrap", 3)
    record = json.loads(result.stdout)
    assert "lower edge" in record["warnings"][0]
    assert "rc.Grid" not in record["warnings"][0]
    assert record["warnings"][0] in Page(OUT / "report.html").text
    assert result.stderr.count("lower edge") == 1
    assert record["fits"]["mine"]["draws"] == "bootstrap"


@pytest.mark.slow
def test_the_demo_compares_on_the_papers_data(tmp_path, rcgrid, monkeypatch):
    # Two quick estimators stand in for the four, whose sampler has its own tests.
    quick = {"fkrb": rc.FKRB(), "normal": rc.NormalMixedLogit()}
    monkeypatch.setattr(model_file, "default_estimators", lambda: quick)
    result = rcgrid("demo", "--out", tmp_path)
    comparison = rc.load(tmp_path / "comparison.nc")
    assert comparison.fits["normal"].log_likelihood == pytest.approx(-2340.879, abs=0.01)
    assert comparison.verdict in " ".join(result.stdout.split())
    assert (tmp_path / "distributions.png").read_bytes().startswith(b"\x89PNG")
    text = Page(tmp_path / "report.html").text
    assert "edge of the grid of tastes: fkrb has 5%" in text.partition("A coefficient is")[0]
    assert "Warnings: none" not in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "modle.toml"], "Did you mean 'model.toml'?"),
        (["fit", "trips.csv"], "not valid TOML"),
        (["fit", "model.toml", "--estimator", "fkbr"], "Did you mean 'fkrb'?"),
        (["fit", "model.toml", "--out", "trips.csv"], "is a file"),
        (["fit", "model.toml", "--out", "trips.csv/inside"], "Check the path"),
        (["predict", "model.toml"], "Give the .nc file"),
        (["fit"], "Missing argument"),
    ],
)
def test_a_wrong_argument_is_named(project, rcgrid, words, message):
    result = rcgrid(*words)
    assert result.exit_code != 0
    assert message in " ".join(result.stderr.split())


@pytest.mark.slow
def test_the_module_runs_as_the_command():
    command = [sys.executable, "-m", "rcgrid", "--version"]
    assert subprocess.check_output(command, text=True) == f"rcgrid {rc.__version__}\n"
