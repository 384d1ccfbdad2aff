"""Every letter and quotation mark of Europe's Latin alphabets, through pdflatex."""

import shutil
import subprocess

import pytest

import rcgrid as rc

ALPHABETS = {
    "Icelandic": "Þórður þæö Ðáéíúý",
    "Polish": "Ąą Ćć Ęę Łł Ńń Óó Śś Źź Żż",
    "Lithuanian": "Čč Ėė Įį Šš Ųų Ūū Žž ą\u0303",
    "Latvian": "Āā Ēē Ģģ Īī Ķķ Ļļ Ņņ Ŗŗ",
    "Livonian": "Ǟǟ Ḑḑ Ȯȯ Ȱȱ Ȭȭ Ȫȫ",
    "Czech, Slovak": "Ďď Ěě Ĺĺ Ľľ Ňň Ŕŕ Řř Ťť Ůů",
    "Croatian, Hungarian": "Đđ Őő Űű",
    "Romanian": "Ăă Ââ Îî Șș Țț Şş Ţţ",
    "Maltese": "Ċċ Ġġ Ħħ",
    "Sami": "Ŋŋ Ŧŧ Ǥǥ Ǧǧ Ǩǩ Ʒʒ Ǯǯ \u02b9 \u02bc",
    "Welsh, Irish": "Ŵŵ Ŷŷ Ẁẁ Ẃẃ Ẅẅ Ỳỳ Ḃḃ Ḋḋ Ḟḟ Ṁṁ Ṗṗ Ṡṡ Ṫṫ",
    "Turkish, Azerbaijani": "Ğğ İ\u0131 Əə",
    "Catalan, Dutch, German": "Ŀŀ l·l Ĳĳ ẞß Œœ Ÿÿ Ǿǿ Ǫǫ ĸ",
    "Quotes": "«a» „b“ \u201ac\u2018 \u2039d\u203a ”e” \u201ff\u201b ¿g? ¡h!",
}
ARTICLE = r"""\documentclass{article}\usepackage{booktabs,dcolumn}
\begin{document}\listoftables
%s\end{document}"""


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and pdftotext")
@pytest.mark.parametrize("document", [True, False])
def test_latex_prints_the_letters_and_quotation_marks_of_europe(fits, document, tmp_path):
    every = " ".join(ALPHABETS.values())
    labels = {"cost": every, "wait": "„Þę“", "pain[mild]": "«Ħ»"}
    table = rc.table({"»Þę«": fits["logit"]}, labels=labels, caption=every)
    source = table.to_latex(document=True) if document else ARTICLE % table.to_latex()
    (tmp_path / "table.tex").write_text(source, "utf-8")
    # A list of tables reads the caption back on a second run.
    for _ in range(1 if document else 2):
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Missing character" not in (tmp_path / "table.log").read_text("latin-1")
    text = subprocess.check_output(["pdftotext", "table.pdf", "-"], cwd=tmp_path).decode()
    assert "Þ" in text
