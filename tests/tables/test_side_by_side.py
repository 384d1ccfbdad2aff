import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import docx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import rcgrid as rc
from tests.spec.experiment import DATA, LOGIT
from tests.tables.conftest import KINDS, MODEL

AWKWARD = r"[a](b) <i>5%</i> $x^2$ & _y_ **z** `c` \input{d} #e ~ a|b -- é"


class Cells(HTMLParser):
    """The text of every cell, and the tags that were met."""

    def __init__(self, page):
        super().__init__()
        self.cells, self.tags, self.is_open = [], set(), False
        self.feed(page)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)
        if tag in ("td", "th"):
            self.cells.append("")
            self.is_open = True

    def handle_endtag(self, tag):
        self.is_open &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.is_open:
            self.cells[-1] += data


def test_rows_of_different_models_line_up(fits):
    other = LOGIT.fit(replace(MODEL, fixed=["form", "log(cost)"], reference=None), DATA)
    kinds = ("logit", "normal", "grid", "lognormal")
    table = rc.table({**{kind: fits[kind] for kind in kinds}, "other": other})
    frame, estimates = table.to_frame(), table.numbers.xs("estimate", axis=1, level=1)
    for kind in kinds:
        assert estimates.loc["wait", kind] == pytest.approx(fits[kind].distribution.mean()["wait"])
    assert estimates.loc["sd(wait)", "normal"] == fits["normal"].parameters.estimate["sd(wait)"]
    assert list(frame.loc["form[jab]"] == "ref.") == [True, True, False, True, False]
    assert list(frame.loc["log(cost)"] != "") == [False] * 4 + [True]
    assert list(frame.loc["errors"]) == ["robust", "classical", "first step", "classical", "robust"]
    row = other.table().loc["log(cost)"]
    assert frame.loc["log(cost)", "other"] == f"{row.estimate:.3f}*** ({row.std_error:.3f})"


@pytest.mark.slow
def test_every_parameter_of_every_estimator_has_a_row(fits):
    table = rc.table({kind: fits[kind] for kind in KINDS})
    for kind in KINDS:
        shown = table.numbers[kind, "estimate"].dropna().round(10)
        assert set(fits[kind].table().estimate.round(10)) <= set(shown), kind


def test_the_options_choose_what_is_shown(fits):
    fit = fits["logit"]
    table = rc.table(fit, below="interval", prob=0.8, digits=2, stars=False, rows=["wait", "bic"])
    row = fit.table(0.8).loc["wait"]
    cell = f"{row.estimate:.2f} [{row.lower:.2f}, {row.upper:.2f}]"
    assert list(table.to_frame().iloc[:, 0]) == [cell, f"{fit.statistics.bic:,.1f}"]
    assert "80% intervals" in str(table)
    assert "different data" in str(rc.table([fit, LOGIT.fit(MODEL, DATA.query("id < 40"))]))
    assert "did not converge" in str(rc.table(replace(fit, converged=False)))
    for wrong in ({"labels": {"wiat": "x"}}, {"rows": ["wiat"]}):
        with pytest.raises(rc.SpecificationError, match="Did you mean 'wait'"):
            rc.table(fit, **wrong)


def test_answers_go_side_by_side_with_the_spread_apart(fits):
    table = rc.table({kind: fits[kind].wtp_table("cost") for kind in ("logit", "normal")})
    assert table.to_frame().loc["spread(wait)", "logit"] == ""
    assert " to " in table.to_frame().loc["spread(wait)", "normal"]
    assert "one unit more" in str(table)
    assert "%" in rc.table(fits["logit"].importance(DATA)).to_frame().iloc[0, 0]
    with pytest.raises(rc.SpecificationError, match="different levels"):
        rc.table([fits["logit"].wtp_table("cost", prob=prob) for prob in (0.9, 0.95)])


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.text(AWKWARD + "\"';:/!@{}w.", min_size=1, max_size=12).map(lambda x: f"{x.strip()}k"))
def test_labels_stay_text_in_html_and_markdown(answer, label):
    for text in (label, AWKWARD):
        table = rc.table({text: answer.set_axis([text])}, caption=text)
        rendered = MarkdownIt().enable(["table", "strikethrough"]).render(table.to_markdown())
        for page in (table.to_html(), rendered):
            found = Cells(page)
            assert found.cells.count(text) == 2
            assert not found.tags & {"a", "i", "em", "code", "s", "img"}


@pytest.fixture(scope="module")
def answer(fits):
    return fits["logit"].wtp_table("cost").iloc[:1]


def test_word_holds_the_same_cells_and_a_failure_loses_nothing(fits, tmp_path):
    table = rc.table({AWKWARD: fits["normal"]}, labels={"cost": AWKWARD + "\x07"})
    table.to_docx(tmp_path / "table.docx")
    (written,) = docx.Document(str(tmp_path / "table.docx")).tables
    rows = [[cell.text for cell in row.cells] for row in written.rows]
    assert rows[0] == ["", AWKWARD]
    estimate = table.to_frame().loc["cost", AWKWARD].split()[0]
    assert [AWKWARD + r"\x07", estimate.replace("-", "\N{MINUS SIGN}")] in rows
    with pytest.raises(rc.DataError, match="cannot be written"):
        table.to_docx(tmp_path / "absent" / "table.docx")
    assert [path.name for path in tmp_path.iterdir()] == ["table.docx"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and pdftotext")
@pytest.mark.parametrize("kinds", [["logit"], KINDS[:7]], ids=["short", "long and wide"])
def test_latex_compiles_and_prints_labels_as_they_read(fits, kinds, tmp_path):
    table = rc.table(
        {f"{kind}_1": fits[kind] for kind in kinds},
        labels={"cost": AWKWARD, "wait": "* β ≥ 2"},
        below="interval" if len(kinds) == 1 else "std_error",
        caption="50% & more",
    )
    (tmp_path / "table.tex").write_text(table.to_latex(document=True, label="t:1"), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Overfull" not in (tmp_path / "table.log").read_text("latin-1")
    text = subprocess.check_output(
        ["pdftotext", "-layout", "table.pdf", "-"], cwd=tmp_path
    ).decode()
    for part in ("[a](b) <i>5%</i>", r"\input{d}", "#e", "a|b", "* β ≥ 2", "50% & more"):
        assert part.replace(" ", "") in text.replace(" ", "")
