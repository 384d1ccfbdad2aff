"""What the report's findings may conclude, and scenarios whose labels or values mislead."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.study import sampled
from rcgrid.study.report import parts
from tests.postestimation.test_new_rows import TABLE, by_hand

pytestmark = pytest.mark.slow

ROLES = 'data.file = "d.csv"\n[long]\ncase = "case"\nalternative = "alt"\nchoice = "chosen"\n'
COST = '[model]\nfixed = ["cost", "cocoa"]\n'
SUBSIDY = "[scenarios.x]\nset = { cost = \"cost - 0.5 * (cocoa == 'Dark')\" }\n"


@pytest.fixture
def run(tmp_path, monkeypatch, rcgrid):
    """Fit a model file. The result is the findings and the warnings."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parts, "picture", lambda *_: "")
    monkeypatch.setattr(sampled, "_DRAWS", 10)

    def fit(text, table=TABLE):
        table.to_csv("d.csv", index=False)
        Path("m.toml").write_text(ROLES + text)
        result = rcgrid("fit", "m.toml", "--out", "out")
        assert result.exit_code == 0, result.stderr
        page = Path("out/report.html").read_text(encoding="utf-8")
        found = re.search(r'id="findings"(.*)id="warnings"', page, re.DOTALL)[1]
        return found, " ".join(result.stderr.split())

    return fit


def shares():
    table = pd.read_csv("out/scenarios.csv").query("scenario == 'x' and quantity == 'share'")
    return table.set_index("alternative").estimate.to_dict()


@pytest.mark.parametrize(
    ("labels", "more", "is_quoted"),
    [
        ([1, 2, 3], "", False),
        (["Option A", "Option B", "Option C"], "constants = true\n", False),
        (["links", "Mitte", "rechts"], "", False),
        (["tea", "coffee", "cola"], "constants = true\n", True),
    ],
)
def test_shares_by_screen_position_give_no_finding(run, labels, more, is_quoted):
    table = TABLE.assign(alt=np.tile(labels, len(TABLE) // 3))
    found, doubts = run(COST + more + SUBSIDY, table)
    assert bool(re.search("goes from|no share moves", found)) == is_quoted
    assert ("unlabelled" in found) != is_quoted
    assert not doubts


def test_the_opt_out_and_a_position_that_is_picked_out_are_quoted(run):
    table = TABLE.replace({"alt": {"tea": "A", "coffee": "B", "cola": "none"}})
    table.loc[table.alt == "none", ["cost", "cocoa"]] = None
    more = '[scenarios.y]\nset = { cost = 1 }\non = "B"\n'
    found, _ = run('opt_out = "none"\n' + COST + SUBSIDY + more, table)
    assert re.search(r"x: none goes from [^;]*\); the options are unlabelled", found)
    assert "y: B goes from" in found


def test_a_number_that_is_warned_of_stays_out_of_the_findings(run, rcgrid):
    more = '[scenarios.cents]\nset = { cost = 2000 }\non = "tea"\n'
    more += '[scenarios.free]\nset = { cost = 0 }\non = "tea"\n[report]\nprice = "cost"\n'
    found, doubts = run(COST + more)
    assert "For 'cents': a value of 2,000 for 'cost'" in doubts
    assert "cents: not quoted" in found
    assert re.search("free: tea goes from .* People gain", found)
    assert "people would pay, in units of cost" in found

    TABLE.assign(cost=100 * TABLE.cost, cocoa="70%").to_csv("new.csv", index=False)
    result = rcgrid("predict", "out/fit.nc", "--data", "new.csv", "--out", "predicted")
    assert result.exit_code == 0
    assert "from 1 to 8" in " ".join(result.stderr.split())


def test_money_is_not_quoted_when_the_price_is_warned_of(run):
    more = '[scenarios.x]\nset = { cost = -1 }\non = "tea"\n[report]\nprice = "cost"\n'
    found, _ = run(COST + more, TABLE.assign(cost=-TABLE.cost))
    assert "in units of cost" not in found
    assert re.search("x: tea goes from .* Its worth is not quoted", found)


def test_an_alternative_called_outside_good_keeps_its_share(run):
    table = TABLE[TABLE.alt != "cola"].replace({"alt": {"tea": "outside good"}})
    run('outside_good = true\n[model]\nfixed = ["cost"]\n[scenarios.x]\nset = { cost = 0 }', table)
    assert shares() == pytest.approx(
        dict.fromkeys(["coffee", "outside good", "outside good_"], 1 / 3)
    )


def test_a_profile_of_a_model_file_joins_a_nest(run):
    run("""
        [model]
        by_alternative = ["cost"]
        constants = true
        nests = { hot = ["tea", "coffee"] }
        [scenarios.x.profiles]
        chai = { cost = 3, alternative = "tea" }
        tea = { cost = 2 }
        cola = { cost = 2 }
    """)
    expected = by_hand(rc.load("out/fit.nc"), {"chai": 3, "tea": 2, "cola": 2})[0]
    assert shares() == pytest.approx(expected.to_dict())
