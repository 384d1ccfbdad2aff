"""Shares, rankings, best-worst answers and control functions from model files."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from comparisons.endogenous_prices import FIRST_STAGE, MODEL, as_data, markets
from rcgrid.study.loading import load_to_fit, load_to_predict
from rcgrid.study.model_file import ModelFile
from tests.estimators.test_rankings import answers, build

SHARES = """
[data]
file = "table.csv"
[shares]
market = ["city", "year"]
alternative = "product"
count = "sold"
size = 2000
outside_good = true
[control_function]
endogenous = "price"
instruments = ["cost"]
controls = "x"
[model]
fixed = ["price", "x", "inside", "price_residual"]
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = markets(30).assign(city=lambda t: "=" + (t["market"] // 2).astype(str))
    made["year"] = 2020 + made["market"] % 2
    made.drop(columns="market").to_csv("table.csv", index=False)
    return made


def parsed(text):
    return ModelFile.parse(text, Path("model.toml"))


@pytest.mark.slow
def test_shares_are_fitted_with_a_control_function_whose_residuals_stay_put(table, rcgrid):
    Path("model.toml").write_text(SHARES)
    done = rcgrid("fit", "model.toml", "--bootstrap", 3, "--json")
    record, stage = json.loads(done.stdout), rc.control_function(table, "price", **FIRST_STAGE)
    assert record["data"]["first_stage"]["effective_f"] == pytest.approx(stage.effective_f)
    assert record["warnings"] == []
    data, fit = as_data(stage.table), rc.load("rcgrid-results/fit.nc")
    assert_allclose(fit.fixed, rc.MultinomialLogit().fit(MODEL, data).fixed, atol=1e-6)
    assert "estimated again in each resample" in str(fit)

    dearer = table.assign(price=table["price"] * 1.5)
    dearer[::-1].drop(columns=["sold", "cost", "market"]).to_csv("dearer.csv", index=False)
    rcgrid("predict", "rcgrid-results/fit.nc", "--data", "dearer.csv", "--out", "new")
    expected = fit.predict(data.assign(price=dearer["price"]))
    assert_allclose(pd.read_csv("new/predictions.csv")["probability"][::-1], expected)

    dearer.assign(year=dearer["year"] + 1).to_csv("later.csv", index=False)
    done = rcgrid("predict", "rcgrid-results/fit.nc", "--data", "later.csv", "--out", "later")
    assert "were not in the fitted data" in " ".join(done.stderr.split())


def test_a_residual_that_no_term_reads_is_refused(table, rcgrid):
    Path("model.toml").write_text(SHARES.replace(', "price_residual"', ""))
    assert "nothing is corrected" in " ".join(rcgrid("fit", "model.toml").stderr.split())


@pytest.mark.slow
def test_shares_without_sizes_are_compared_and_reported(table, rcgrid):
    text = SHARES.replace('count = "sold"\nsize = 2000', 'share = "s"').replace('"x", "in', '"in')
    text += 'random = "x"\n[derived]\ns = "sold / 20"\n[compare]\nfolds = 2\nworkers = 1\n'
    text += "[estimators.fkrb]\ngrid = { points = { x = [0, 0.5, 1] } }\nfirst_step = 'logit'\n"
    Path("model.toml").write_text(text)
    done = rcgrid("compare", "model.toml")
    assert "Held out: markets, in 2 folds" in done.stdout
    assert "nan" not in Path("rcgrid-results/report.html").read_text().lower().split()
    assert "under [shares]" in " ".join(
        rcgrid("fit", "model.toml", "--estimator", "logit", "--out", "logit").stderr.split()
    )


def test_a_filter_that_drops_a_product_says_where_its_buyers_go(table):
    file = parsed(SHARES.replace("[shares]", "filter = \"product != 'a'\"\n[shares]"))
    with pytest.warns(rc.RcgridWarning, match="30 rows with sales .* taking the outside good"):
        load_to_fit(file, None)


def test_counts_give_a_scenario_its_sizes_before_the_filter(table):
    text = SHARES.replace("size = 2000\noutside_good = true", "")
    file = parsed(text.replace("[shares]", "filter = \"product != 'a'\"\n[shares]"))
    data = load_to_predict(file, Path("table.csv"), ["price"], filtered=True, is_own=True).data
    weights = data.core.layout.weights[data.core.person_order]
    assert_allclose(weights, table.groupby("market")["sold"].sum())


@pytest.mark.parametrize(
    ("kind", "section"),
    [
        ("ranks", '[ranks]\nrank = "place"'),
        ("sequential", '[best_worst]\nbest = "best"\nworst = "worst"'),
        ("pairs", '[best_worst]\nbest = "best"\nworst = "worst"\nmethod = "pairs"'),
    ],
)
def test_rankings_are_read_as_in_python_and_predicted_without_answers(kind, section, tmp_path):
    table, path, model = answers(30, 2), tmp_path / "table.csv", rc.Model(fixed=["x"])
    table.to_csv(path, index=False)
    file = parsed(f'{section}\ncase = "task"\nalternative = "item"\nperson = "id"')
    ours, theirs = (
        rc.MultinomialLogit().fit(model, data)
        for data in (load_to_fit(file, path).data, build(table, kind))
    )
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)
    table[["task", "item", "x"]].to_csv(path, index=False)
    data = load_to_predict(file, path, ["x"], filtered=True, is_own=False).data
    assert_allclose(ours.predict(data), theirs.predict(build(table, kind)))


def test_a_file_has_one_section_for_its_layout():
    with pytest.raises(rc.SpecificationError, match="in one section"):
        parsed(f'{SHARES}[long]\ncase = "market"')
