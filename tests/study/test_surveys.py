"""Opt-outs, unlabelled options and accents in a model file, and remedies that suit one."""

import json
import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.study.loading import load_to_fit
from rcgrid.study.model_file import ModelFile
from rcgrid.study.wording import reworded
from tests.data.test_opt_out import BY_HAND, by_hand, survey

pytestmark = pytest.mark.slow

LONG = '[long]\ncase = "task"\nalternative = "alt"\nchoice = "y"\n'
MODEL = '[model]\nfixed = ["cost", "form"]\n'
WIDE = """
[wide]
choice = "y"
alternatives = ["A", "B"]
attributes = { cost = { A = "cost_a", B = "cost_b" } }
[model]
fixed = ["cost"]
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(table, text, **options):
        table.to_csv("s.csv", index=False, **options)
        Path("m.toml").write_text(f'[data]\nfile = "s.csv"\n{text}', encoding="utf-8")
        return ModelFile.read(Path("m.toml"))

    return write


def fitted(file):
    return rc.MultinomialLogit().fit(file.model(), load_to_fit(file, None).data)


@pytest.fixture(scope="module")
def expected():
    return rc.MultinomialLogit().fit(BY_HAND, by_hand(survey()))


@pytest.mark.parametrize("blank", ["", "none"])
def test_an_opt_out_is_fitted_and_predicted(write, rcgrid, expected, blank):
    derived = '[derived]\ncost = "1 * cost"\n'
    text = f'filter = "cost < 999"\n{derived}{LONG}opt_out = "Neither"\n{MODEL}'
    write(survey(), text, na_rep=blank)
    record = json.loads(rcgrid("fit", "m.toml", "--json").stdout)
    assert (record["warnings"], record["data"]["rows_dropped"]) == ([], 0)
    forced = survey().query("alt != 'Neither'")
    for number, table in enumerate([survey(), forced]):
        table.drop(columns="y").to_csv("new.csv", index=False)
        rcgrid("predict", "rcgrid-results/fit.nc", "--data", "new.csv", "--out", number)
        data = by_hand(survey()).without_choices().query(lambda t, i=table.index: t.index.isin(i))
        predicted = pd.read_csv(f"{number}/predictions.csv").probability
        np.testing.assert_allclose(predicted, expected.predict(data))


def test_a_filter_that_drops_chosen_rows_counts_the_cases_and_names_opt_out(write):
    table = survey()
    file = write(table, f"filter = \"alt != 'Neither'\"\n{LONG}outside_good = true\n{MODEL}")
    count = table.y[table.alt == "Neither"].sum()
    with pytest.warns(rc.RcgridWarning, match=f"{count} cases have.*opt_out = 'Neither'"):
        load_to_fit(file, None)


def test_unlabelled_options_need_no_key(write, expected):
    text = LONG.replace('alternative = "alt"', "opt_out = 3") + MODEL
    fit = fitted(write(survey().drop(columns="alt"), text))
    np.testing.assert_allclose(fit.fixed, expected.fixed, atol=1e-5)


@pytest.mark.parametrize(("stored", "typed"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_match_in_keys_and_expressions(write, rcgrid, expected, stored, typed):
    cost, label, level = (unicodedata.normalize(stored, x) for x in ("coût", "Néant", "Pé"))
    table = survey().replace({"Neither": label, "Pill": level}).rename(columns={"cost": cost})
    text = f"""filter = "alt in ['P', 'Q', 'Néant']"
[derived]
cost = "coût * 1"
{LONG}opt_out = "Néant"
{MODEL}[report]
price = "cost"
wtp = ["form[Pé]"]
"""
    write(table, unicodedata.normalize(typed, text))
    record = json.loads(rcgrid("fit", "m.toml", "--json").stdout)
    assert record["warnings"] == []
    assert record["fits"]["logit"]["log_likelihood"] == pytest.approx(expected.log_likelihood)


def test_the_remedy_for_a_mix_of_units_works_in_a_wide_file(write, rcgrid):
    rng = np.random.default_rng(0)
    costs = {name: rng.choice(["30 min", "1 hour"], 80) for name in ("cost_a", "cost_b")}
    table = pd.DataFrame(costs).assign(y=rng.choice(["A", "B"], 80))
    write(table, WIDE)
    (warning,) = json.loads(rcgrid("fit", "m.toml", "--json").stdout)["warnings"]
    remedy = re.search(r"add (categorical = \['cost_a', 'cost_b'\]) under \[data\]", warning)
    assert fitted(write(table, remedy[1] + WIDE)).fixed.index.tolist() == ["cost[30 min]"]


@pytest.mark.parametrize(
    "changes",
    [
        {"cost": [1, 2, "dear", 4]},
        {"cost": ["2020-01-01", "2020-01-02"] * 2},
        {"cost": [1, None, 3, None]},
        {"task": [1, None, 2, None]},
        {"alt": ["A", None] * 2},
        {"alt": "A"},
        {"y": [1, None] * 2},
        {"w": "heavy"},
        {"on": [0, 1, 1, 1]},
    ],
)
def test_no_remedy_needs_python(write, changes):
    columns = {"task": [1, 1, 2, 2], "alt": ["A", "B"] * 2, "y": [1, 0] * 2, "cost": [1, 2, 4, 3]}
    table = pd.DataFrame(columns | {"w": 1, "on": 1} | changes)
    text = f'{LONG}weight = "w"\navailable = "on"\n[model]\nfixed = ["cost"]'
    with pytest.raises(rc.DataError) as refusal:
        fitted(write(table, text))
    assert not re.search(r"pd\.|table\[|\w\(|=None|rcgrid\.", reworded(refusal.value))
