"""One run with thirty coefficients, two models and scenarios: its numbers, words and layout."""

import json
import shutil
import subprocess
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.cli import results
from rcgrid.study import choice_study, sampled
from tests.spec.experiment import DATA, LOGIT, TABLE, build

pytestmark = pytest.mark.slow

FILE = """
data.file = "survey.csv"

[long]
case = "task"
person = "id"
alternative = "option"
choice = "chosen"
opt_out = "Neither"

[model]
fixed = ["form", "wait", "cost"]
reference = { form = "jab" }

[models.short]

[models."with every maker"]
fixed = ["form", "wait", "cost", "maker"]

[compare]
folds = 2
workers = 1
likelihood_ratio = [["short", "with every maker"]]

[report]
prob = 0.8
price = "cost"
wtp = ["form[pill]"]
labels = { wait = "weeks of <b>waiting</b>" }
tables = ["word", "latex", "csv"]

[scenarios.dearer]
set = { cost = "2 * cost", form = "pill" }
on = "A"

[scenarios.today.profiles]
old = { form = "jab", wait = 3, cost = 10, maker = "maker number 0" }

[scenarios.launch]
against = "today"
profiles.old = { form = "jab", wait = 3, cost = 10, maker = "maker number 0" }
profiles.new = { form = "pill", wait = 0, cost = 25, maker = "maker number 0" }
"""
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def out(tmp_path_factory, rcgrid):
    folder = tmp_path_factory.mktemp("report")
    makers = [f"maker number {k}" for k in np.random.default_rng(0).integers(26, size=len(TABLE))]
    table = TABLE.assign(maker=pd.Series(makers).where(TABLE.cost.notna()))
    table.to_csv(folder / "survey.csv", index=False)
    (folder / "model.toml").write_text(FILE)
    result = rcgrid("compare", folder / "model.toml", "--out", folder / "out")
    assert result.exit_code == 0, result.stderr
    return folder / "out"


@pytest.fixture(scope="module")
def short():
    return LOGIT.fit(rc.Model(fixed=["form", "wait", "cost"], reference={"form": "jab"}), DATA)


def test_scenarios_give_the_logits_own_shares_and_log_sums(out, short):
    table = pd.read_csv(out / "scenarios.csv", keep_default_na=False).query("estimator == 'short'")
    found, b = table.set_index(["scenario", "quantity", "alternative"]).sort_index(), short.fixed
    old, new = 3 * b["wait"] + 10 * b["cost"], b["form[pill]"] + 25 * b["cost"]
    offers = np.exp([b["constant[Neither]"], old, new])
    estimate, sums = found.estimate.astype(float), offers.cumsum()
    assert estimate["launch", "share", "new"] == pytest.approx(offers[2] / sums[2])
    lost = offers[1] / sums[2] - offers[1] / sums[1]
    assert estimate["launch", "change", "old"] == pytest.approx(lost)
    gains = np.diff(np.log(sums)) / -b["cost"]
    assert [estimate[x, "surplus", ""] for x in ("today", "launch")] == pytest.approx(gains)

    is_a = TABLE.option == "A"
    dearer = TABLE.assign(cost=TABLE.cost * (1 + is_a), form=TABLE.form.mask(is_a, "pill"))
    draws = short.market_shares(build(dearer), draws=True).sel(alternative="A")
    row = found.loc["dearer", "share", "A"][["lower", "upper"]].astype(float)
    np.testing.assert_allclose(row, rc.interval(draws, 0.8), atol=0.15 * np.ptp(row))


def test_intervals_from_a_sample_of_cases_and_of_nodes_are_those_of_the_whole(monkeypatch):
    def shares(fit, data, draws):
        return pd.DataFrame(np.reshape(np.array(fit.market_shares(data, draws=draws)), (-1, 3)))

    fit = rc.NormalMixedLogit().fit(rc.Model(random=["wait"], fixed=["cost"]), DATA)
    monkeypatch.setattr(sampled, "_DRAWS", 50)
    monkeypatch.setattr(sampled, "_WORK", 1)
    monkeypatch.setattr(sampled, "_LEAST_ROWS", 300)
    found = sampled.with_intervals(fit, DATA.without_choices(), shares, 0.9)
    monkeypatch.setattr(sampled, "_LEAST_ROWS", 10**6)
    monkeypatch.setattr(sampled, "_NODES", 1024)
    whole = sampled.with_intervals(fit, DATA.without_choices(), shares, 0.9)
    assert list(found.estimate) == list(fit.market_shares(DATA))
    assert not found.equals(whole)
    np.testing.assert_allclose(found.std_error, whole.std_error, rtol=0.1)


def test_the_level_is_a_setting_and_every_payment_says_what_it_buys(out, short):
    record = json.loads((out / "results.json").read_text())
    own, expected = record["fits"]["short"], short.wtp_table("cost", prob=0.8).loc["form[pill]"]
    paid = pd.DataFrame(own["wtp_table"]).set_index("coefficient")
    assert paid.lower["form[pill]"] == pytest.approx(expected.lower)
    (listed,) = own["wtp"]
    assert listed["paid_for"] == "form 'jab' in place of 'pill'"
    assert [listed["mean"], listed["mean_upper"]] == pytest.approx(
        [-expected.estimate, -expected.lower]
    )
    estimates = pd.DataFrame(own["estimates"]).set_index("quantity")[["p", "upper"]]
    np.testing.assert_allclose(estimates, short.table(0.8).loc[estimates.index, ["p", "upper"]])
    assert own["statistics"]["aic"] == pytest.approx(short.statistics.aic)
    assert record["likelihood_ratio"][0]["df"] == 25
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "80% intervals" in page
    assert "90% interval" not in page


def test_the_tables_for_a_paper_are_written_on_request(out):
    estimates = docx.Document(str(out / "tables.docx")).tables[0]
    assert {cell.text for cell in estimates.rows[0].cells} == {"", "short", "with every maker"}
    assert r"weeks of \textless{}b" in (out / "tables.tex").read_text(encoding="utf-8")
    importance = pd.read_csv(out / "importance.csv").groupby("estimator").estimate.sum()
    np.testing.assert_allclose(importance, 1)


def test_a_reference_level_has_its_quantiles(project, rcgrid, monkeypatch):
    monkeypatch.setattr(results, "_write_pictures", lambda *_: None)
    file = project('random = ["time"]', 'random = ["mode"]\ncoding = "effects"')
    assert rcgrid("fit", file, "--estimator", "logit", "--out", "levels").exit_code == 0
    medians = pd.read_csv("levels/quantiles.csv").set_index("coefficient")["median"]
    assert (medians.index[0], medians.sum()) == ("mode[bus] (reference)", pytest.approx(0))


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("[scenarios.a]\nset = { cots = 1 }", "Did you mean 'cost'?"),
        ("[scenarios.a]\nset = { ride = 1 }", "'time' was derived from it once"),
        ("[scenarios.a]\nremove = 'buss'", "Did you mean 'bus'?"),
        ("[scenarios.a]\nremove = 'bus'\nagainst = 'b'", "not another scenario"),
        ("[scenarios.a.profiles]\nx = { cost = 1 }", "'time', which describes the options"),
        ("[scenarios.a]", "either change the data"),
        ("[models.a]\nfixd = []", "Did you mean 'fixed'?"),
        ("[report]\nprob = 95", "a share such as 0.95"),
        ("[report]\nlabels = { tme = 'Time' }", "Did you mean 'time'?"),
        ("[compare]\nlikelihood_ratio = [['mine', 'other']]", "'other', which is not a fit"),
    ],
)
def test_a_mistake_is_refused_before_fitting(project, rcgrid, monkeypatch, section, message):
    monkeypatch.setattr(choice_study, "compare", lambda *_, **__: pytest.fail("It was fitted."))
    result = rcgrid("compare", project("[estimators.mine]", f"{section}\n[estimators.mine]"))
    assert result.exit_code == 1
    assert message in " ".join(result.stderr.split())


@pytest.fixture(scope="module")
def page(out):
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        opened = browser.new_page()
        opened.goto(Path(out / "report.html").as_uri())
        yield opened
        browser.close()


def test_the_page_opens_with_findings_and_its_headers_are_words(page, short):
    assert page.locator("h2").first.inner_text() == "Findings"
    text = page.locator("main").inner_text()
    assert f"counts most is {short.importance(DATA).index[0]}".replace("wait", "weeks of") in text
    headers = page.locator("th").all_inner_texts()
    assert "weeks of <b>waiting</b>" in headers
    assert [each for each in headers if "_" in each or each in ("dse", "elpd", "q05")] == []
    assert page.locator("caption", has_text="Estimates").count() == 1


@pytest.mark.parametrize("width", [1280, 360])
def test_at_any_width_nothing_spills_decimals_line_up_and_figures_can_be_read(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    points = page.evaluate(
        """[...document.querySelectorAll("table")].flatMap((table, k) =>
            [...table.querySelectorAll(".number span")].flatMap(number => {
                const at = number.textContent.indexOf("."), point = new Range();
                if (at < 0) return [];
                point.setStart(number.firstChild, at);
                point.setEnd(number.firstChild, at + 1);
                return [[k, number.closest("td").cellIndex, point.getBoundingClientRect().left]];
            }))"""
    )
    lefts = pd.DataFrame(points).groupby([0, 1])[2]
    assert len(points) > 3 * 25  # Every maker is in three tables.
    assert (lefts.max() - lefts.min()).max() < 0.6
    scales = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
    # Type of 9.5 points must come out at 10 pixels or more.
    assert min(scales) * 9.5 * 96 / 72 >= 10


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_in_print_no_table_is_cut_off(page, tmp_path):
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # A4, less its margins
    widths = page.evaluate("[...document.querySelectorAll('table')].map(x => x.offsetWidth)")
    page.pdf(path=tmp_path / "report.pdf", format="A4")
    page.emulate_media(media="screen")
    assert max(widths) <= 680
    text = subprocess.check_output(["pdftotext", "-layout", tmp_path / "report.pdf", "-"]).decode()
    assert all(f"maker: maker number {k} " in text for k in range(26))
    assert "scrolls sideways" not in text
