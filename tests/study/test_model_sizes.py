import pytest
from typer.testing import CliRunner

from rcgrid.cli.app import app
from rcgrid.data.expressions import Expression


@pytest.mark.parametrize(
    ("terms", "message"),
    [([":".join(["time"] * 400)], "400 factors"), ([f"time^{k}" for k in range(3000)], "3,000")],
)
def test_an_absurd_model_is_refused_before_its_terms_are_parsed(
    tmp_path, monkeypatch, terms, message
):
    monkeypatch.delattr(Expression, "parse")
    layout = '[long]\ncase = "case"\nalternative = "alt"\nchoice = "choice"\n'
    model = f'[data]\ndataset = "train"\n{layout}[model]\nfixed = {terms}\n'
    (tmp_path / "m.toml").write_text(model)
    run = CliRunner().invoke(app, ["fit", str(tmp_path / "m.toml"), "--out", str(tmp_path / "o")])
    assert run.exit_code == 1
    assert message in " ".join(run.stderr.split())
