"""``rc.read_study`` and ``rc.report`` give what the command line gives, in Python's words."""

import doctest
import inspect
import json
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from comparisons.endogenous_prices import FIRST_STAGE, MODEL, as_data, markets
from rcgrid.estimators.registry import METHODS
from rcgrid.study.report import answers, page, parts, writing
from rcgrid.study.schema import Schema
from tests import test_reference
from tests.cli.test_commands import as_data as as_trips
from tests.estimators import test_rankings
from tests.study.test_response_formats import SHARES

pytestmark = pytest.mark.slow

OUT, LOGIT = Path("rcgrid-results"), rc.MultinomialLogit()
FIXED = rc.Model(fixed=["time", "cost"])
SETTINGS = {"price": "cost", "wtp": ("time",), "elasticities": "cost", "prob": np.float64(0.8)}
SCENARIOS = {"dear": {"set": {"cost": "2 * cost"}, "on": "car"}}
MORE = """[report]
price = "cost"
wtp = "time"
elasticities = "cost"
prob = 0.8
tables = ["csv"]
[scenarios.dear]
set = { cost = "2 * cost" }
on = "car"
[compare]
folds = 2
seed = 3
workers = 1
[estimators.logit]
[estimators.mine]"""


@pytest.fixture(autouse=True)
def without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parts, "picture", lambda *_: "")


def text_of(path):
    return re.sub(r"<style>.*</style>|<[^>]*>", " ", Path(path).read_text("utf-8"), flags=re.DOTALL)


def assert_as_in_the_folder(tables):
    assert {f"{name}.csv" for name in tables} == {path.name for path in OUT.glob("*.csv")}
    for name, table in tables.items():
        assert table.to_csv(index=False) == (OUT / f"{name}.csv").read_text(), name


def test_a_comparison_has_the_tables_of_the_results_folder(project, rcgrid, capsys):
    path = project("[estimators.mine]", MORE)
    assert rcgrid("compare", path).exit_code == 0
    study = rc.read_study(path)
    comparison = study.compare()
    assert_as_in_the_folder(study.report(comparison, "mine.html"))
    assert "per_axis = 15" in text_of("mine.html")
    assert Path("mine-scenarios.csv").read_bytes() == (OUT / "scenarios.csv").read_bytes()
    assert capsys.readouterr() == ("", "")


def test_a_report_with_no_model_file_has_the_same_numbers(project, rcgrid, trips):
    rcgrid(
        "fit",
        project("[estimators.mine]", MORE, 'random = ["time"]', "", '["cost"]', "['time', 'cost']"),
    )
    data = as_trips(trips)
    for fit in (LOGIT.fit(FIXED, data), rc.load(OUT / "fit.nc")):
        assert_as_in_the_folder(rc.report(fit, data, scenarios=SCENARIOS, **SETTINGS))
    assert not list(Path().glob("*.html"))


def test_an_estimator_a_variant_a_bootstrap_and_other_data_are_chosen_as_by_the_command(
    project, rcgrid, trips
):
    variants = "[compare]\nseed = 3\nworkers = 1\n[models.a]\n[models.b]\nconstants = true\n"
    path = project("[estimators.mine]", f"{variants}[estimators.mine]")
    trips.head(600).to_csv("fewer.csv", index=False)
    rcgrid("fit", path, "--data=fewer.csv", "--estimator=logit", "--variant=b", "--bootstrap=4")
    study = rc.read_study(path, data="fewer.csv")
    model = replace(study.model, constants=True)
    direct = rc.bootstrap(LOGIT, model, as_trips(trips.head(600)), 4, seed=3, workers=1)
    for fit in (study.fit("logit", variant="b", bootstrap=4), rc.load(OUT / "fit.nc")):
        np.testing.assert_allclose(fit.fixed_draws(), direct.fixed_draws())
    with pytest.raises(rc.SpecificationError, match="variant='c' is not in"):
        study.fit(variant="c")
    assert "--variant 'c' is not in" in rcgrid("fit", path, "--variant=c", "--out=c").stderr


def test_a_saved_study_predicts_with_the_residuals_that_were_fitted(rcgrid):
    table = markets(30).assign(city=lambda t: t["market"], year=0)
    table.to_csv("table.csv", index=False)
    table.assign(price=1.5 * table["price"]).drop(columns="sold").to_csv("dear.csv", index=False)
    Path("model.toml").write_text(SHARES)
    study, stage = rc.read_study("model.toml"), rc.control_function(table, "price", **FIRST_STAGE)
    assert study.first_stage.effective_f == pytest.approx(stage.effective_f)
    fit = study.fit()
    study.save(fit, "fit.nc")
    expected = fit.predict(as_data(stage.table).assign(price=1.5 * table["price"]))
    for each in (study, rc.read_study("fit.nc")):
        np.testing.assert_allclose(fit.predict(each.prepare(fit, "dear.csv")), expected)
    rcgrid("predict", "fit.nc", "--data", "dear.csv")
    np.testing.assert_allclose(pd.read_csv(OUT / "predictions.csv")["probability"], expected)
    with pytest.raises(rc.DataError, match="this study has fitted nothing"):
        rc.read_study("model.toml", data="dear.csv").prepare(fit)


def test_warnings_are_in_pythons_words_and_a_fits_own_are_listed_but_not_given_again(project):
    study = rc.read_study(project("[-5, 2]", "[-1, 2]"))
    with pytest.warns(rc.RcgridWarning) as given:
        fit = study.fit()
    assert [str(each.message) for each in given] == list(fit.warnings)
    with pytest.warns(rc.RcgridWarning, match="interval of none is left out") as given:
        study.report(fit, "report.html", profile={"none": "log(time)"})
    assert [each.filename for each in given] == [__file__]
    text = text_of("report.html")
    assert all(x in text for x in ("lower edge", "none is left out", "rc.bootstrap gives them"))
    assert "--bootstrap" not in text


def test_a_warning_about_one_of_several_fits_reaches_each_reader_in_their_words(project, rcgrid):
    variants = (
        '[models.a]\n[models.b]\nfixed = ["log(cost + 1)"]\n[compare]\nfolds = 2\nworkers = 1\n'
    )
    path = project("[estimators.mine]", f'{variants}[report]\nprice = "cost"\n[estimators.mine]')
    printed = " ".join(rcgrid("compare", path, "--estimator=logit").stderr.split())
    assert re.search(r"For b: .* under \[report\], with at = ", printed)
    with pytest.warns(rc.RcgridWarning, match="For b: .*, with at={"):
        rc.read_study(path).report(rc.load(OUT / "comparison.nc"))


@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_has_a_report(method, trips):
    small = {"grid": 10, "chains": 1, "draws": 20, "tune": 20, "classes": 2}
    known = inspect.signature(METHODS[method]).parameters
    estimator = METHODS[method](**{key: x for key, x in small.items() if key in known})
    data = as_trips(trips.head(300))
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        fit = estimator.fit(rc.Model(random=["time"], fixed=["cost"]), data)
        tables = rc.report(fit, data, "report.html", price="cost", scenarios=SCENARIOS)
    assert set(tables["estimates"]["estimator"]) == {method}
    assert {"importance", "wtp_table", "scenarios", "quantiles"} <= set(tables)


def test_wide_data_shares_and_ranks_have_a_report(trips):
    wide = trips.pivot(index="trip", columns="mode", values="cost")
    wide["y"] = trips.query("chosen == 1").set_index("trip")["mode"]
    modes = ["bus", "car", "train"]
    attributes = {"x": dict(zip(modes, modes, strict=True))}
    stage, plain = rc.control_function(markets(30), "price", **FIRST_STAGE), rc.Model(fixed=["x"])
    for model, data, words in (
        (
            plain,
            rc.ChoiceData.from_wide(wide, alternatives=modes, attributes=attributes, choice="y"),
            "300 choices",
        ),
        (MODEL, as_data(stage.table), "the shares of 30 markets"),
        (plain, test_rankings.build(test_rankings.answers(30, 2), "ranks"), "rankings"),
    ):
        fits = {"one": LOGIT.fit(model, data), "two": LOGIT.fit(replace(model, fixed="x"), data)}
        rc.report(fits, data, "report.html", elasticities="x", tables=["markdown"])
        assert words in text_of("report.html")
        assert "elasticities.csv" not in text_of("report.html")
        assert "Estimates" in Path("report-tables.md").read_text("utf-8")


def test_the_effective_number_of_people_stands_beside_the_size_of_the_sample(
    project, rcgrid, trips
):
    # Half have a weight of 1 and half of 3, so Kish's size is 600^2 / 1,500 = 240.
    trips.assign(w=1 + 2 * (trips["trip"] % 2)).to_csv("trips.csv", index=False)
    printed = rcgrid("fit", project("[long]", '[long]\nweight = "w"'), "--estimator=logit").stdout
    line = "300 cases, 300 people; with the weights, 240 effective people"
    assert line in printed.partition("\n\n")[0]
    assert json.loads((OUT / "results.json").read_text())["data"][
        "effective_people"
    ] == pytest.approx(240)
    rc.report(rc.load(OUT / "fit.nc"), rc.read_study("model.toml").data, "report.html")
    for text in map(text_of, (OUT / "report.html", "report.html")):
        assert "count as 240 effective people" in text.partition("What predicts best")[0]
        assert line in text
    assert "effective" not in rcgrid("fit", project(), "--estimator=logit", "--out=plain").stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prise": "cost"}, "rc.report has an unknown key, 'prise'. Did you mean 'price'?"),
        ({"prob": 95}, "In rc.report, prob is a share"),
        ({"wtp": "time"}, "needs the price"),
        ({"elasticities": ["cots"]}, "Did you mean 'cost'?"),
        ({"scenarios": ["dear"]}, "scenarios must be a table"),
        ({"scenarios": {"a": {"remove": "buss"}}}, "Did you mean 'bus'?"),
        ({"result": LOGIT}, "Give a fit, a Comparison"),
        ({"data": pd.DataFrame()}, "must be a ChoiceData"),
        ({"path": "absent/report.html"}, "a folder that exists"),
    ],
)
def test_a_mistake_in_the_call_is_named_and_nothing_is_written(trips, changes, message):
    data = as_trips(trips)
    with pytest.raises(rc.RcgridError, match=re.escape(message)):
        rc.report(**{"result": LOGIT.fit(FIXED, data), "data": data, "path": "r.html"} | changes)
    assert not list(Path().iterdir())


def test_data_other_than_that_fitted_is_warned_of(trips):
    fit = LOGIT.fit(FIXED, as_trips(trips))
    for other in (trips.head(600), trips.drop(columns="chosen")):
        with pytest.warns(rc.RcgridWarning, match="not those that were fitted"):
            rc.report(fit, as_trips(other), "report.html")
        assert "not those that were fitted" in text_of("report.html")


def test_a_new_argument_is_a_key_by_itself():
    def reader(table, *, case: str, dual_response: str | None = None): ...

    schema = Schema.of(reader, "table")
    assert schema.read({"case": "a", "dual_response": "b"}, "long")["dual_response"] == "b"
    with pytest.raises(rc.SpecificationError, match="dual_response must be text in quotes, not 1"):
        schema.read({"case": "a", "dual_response": 1}, "long")


def test_one_entry_adds_an_answer_to_the_tables_the_page_and_the_paper(trips, monkeypatch):
    def compute(analysis):
        return {name: fit.table().head(1) for name, fit in analysis.fits.items()}

    def show(analysis):
        yield parts.sheet_of(analysis, compute(analysis), "A new table")

    more = (*answers.ANSWERS, answers.Answer("new", compute, "wtp", show, lambda _: ["It is new."]))
    for module in (page, writing):
        monkeypatch.setattr(module, "ANSWERS", more)
    data = as_trips(trips)
    assert "new" in rc.report(LOGIT.fit(FIXED, data), data, "r.html", tables=["csv", "markdown"])
    assert re.search("It is new.*A new table", text_of("r.html"), re.DOTALL)
    assert "A new table" in Path("r-tables.md").read_text("utf-8")
    assert Path("r-new.csv").exists()


def test_the_members_of_a_study_are_documented_with_examples_that_run():
    runner = doctest.DocTestRunner(verbose=False, optionflags=test_reference.FLAGS)

    def run(thing):
        example = doctest.DocTestParser().get_doctest(thing.__doc__, {"rc": rc}, "", None, None)
        assert not runner.run(example).failed

    run(rc.read_study)
    for member, is_property in test_reference.members_of(type(rc.read_study("model.toml"))):
        assert test_reference.faults(member, is_property) == []
        run(member)


def test_studies_load_on_first_use_and_figures_only_for_a_report():
    code = "import sys, rcgrid; print('rcgrid.study' in sys.modules, 'report' in dir(rcgrid))\n"
    code += "import rcgrid.cli.app; rcgrid.read_study; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False True\nFalse\n"
