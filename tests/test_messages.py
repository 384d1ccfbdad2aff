"""A message is in Python's words, and can be put in a model file's when it is shown."""

import ast
import copy
import json
import pickle
from pathlib import Path
from string import Formatter

import pytest

import rcgrid as rc
from rcgrid.errors import READ_OPTIONS, WORDINGS, joined, phrase, warn
from rcgrid.study.wording import collected_warnings, reworded

SOURCES = sorted(Path(rc.__file__).parent.rglob("*.py"))
ROLES = {"case": "task", "alternative": "alt"}


def fields_of(wording):
    return {name for _, name, _, _ in Formatter().parse(wording) if name}


def refusal():
    table = {"task": [1, 1], "alt": ["a", "b"], "y": [0, 0]}
    with pytest.raises(rc.DataError) as caught:
        rc.ChoiceData.from_long(table, **ROLES, choice="y")
    return caught.value


@pytest.mark.parametrize("code", WORDINGS)
def test_every_code_has_both_wordings(code):
    in_python, in_a_file = WORDINGS[code]
    fields = dict.fromkeys(fields_of(in_python) | fields_of(in_a_file), "x")
    message = phrase(code, **fields)
    assert message == in_python.format(**fields) != in_a_file.format(**fields) == reworded(message)


@pytest.mark.slow
def test_every_phrase_has_a_code_and_the_fields_of_both_its_wordings():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    calls = [x for x in nodes if isinstance(x, ast.Call) and getattr(x.func, "id", "") == "phrase"]
    assert calls
    for call in calls:
        if isinstance(code := call.args[0], ast.Constant):
            needed = set().union(*map(fields_of, WORDINGS[code.value]))
            assert {keyword.arg for keyword in call.keywords} == needed, ast.unparse(call)


def test_a_remedy_is_in_pythons_words_until_it_is_reworded():
    assert "pass outside_good=True; otherwise" in str(refusal())
    assert "pass outside_good = true; otherwise" in reworded(refusal())


@pytest.mark.parametrize("carry", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_message_keeps_both_wordings_with_a_prefix_and_in_another_process(carry):
    error = carry(rc.DataError("In the first step: " + str(refusal())))
    assert str(error) == f"In the first step: {refusal()}"
    assert reworded(error) == f"In the first step: {reworded(refusal())}"


def test_a_message_is_text_to_everything_else():
    message = joined(["Or", phrase("none", name="weight")], " ")
    assert json.dumps({message: 1}) == '{"Or pass weight=None.": 1}'
    assert (repr(message), hash(message)) == (
        "'Or pass weight=None.'",
        hash("Or pass weight=None."),
    )


def test_the_note_on_reading_options_comes_once_and_last():
    message = "Pass skip=." + READ_OPTIONS + " Or names=." + READ_OPTIONS + " Or not."
    assert message == "Pass skip=. Or names=. Or not."
    assert reworded(message) == f"{message} Reading options go under [data.read] in the model file."


def test_collected_warnings_are_in_a_model_files_words_and_come_once():
    with collected_warnings() as gathered:
        for _ in range(2):
            warn("Drop " + phrase("true", name="correlated"))
    assert gathered == ["Drop correlated = true"]


def test_a_users_own_text_is_never_reworded():
    name = "x=True, skip={0} pass y=None"
    table = {"task": [1, 1], "alt": ["a", "b"], name: [0, None]}
    with pytest.raises(rc.DataError) as caught:
        rc.ChoiceData.from_long(table, **ROLES, choice=name)
    assert reworded(caught.value).endswith(
        f"{name!r} (case 1). If a blank means not chosen, put 0 there."
    )


@pytest.mark.slow
def test_no_error_of_ours_is_passed_on_in_an_f_string_which_would_lose_its_phrases():
    for path in SOURCES:
        for handler in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(handler, ast.ExceptHandler) and handler.name and handler.type:
                caught = {getattr(node, "id", "") for node in ast.walk(handler.type)}
                fields = [x.value for x in ast.walk(handler) if isinstance(x, ast.FormattedValue)]
                is_passed_on = handler.name in map(ast.unparse, fields)
                assert not (is_passed_on and caught & {*rc.errors.__all__}), (path, handler.lineno)


def test_a_summary_is_reworded_and_a_saved_fit_keeps_pythons_words(tmp_path):
    model = rc.Model(random=["time"], fixed=["cost"])
    grid = rc.Grid.uniform({"time": (-0.01, 0.0)}, per_axis=12)
    with pytest.warns(rc.RcgridWarning) as caught:
        fit = rc.FKRB(grid=grid).fit(model, rc.datasets.mode_canada())
    fit.save(tmp_path / "fit.nc")
    assert rc.load(tmp_path / "fit.nc").warnings == fit.warnings
    assert [str(each.message) for each in caught] == list(fit.warnings)
    assert any(each.endswith("as from rc.Grid.uniform.") for each in fit.warnings)
    assert "rc.bootstrap gives intervals" in fit.summary()
    shown = " ".join(reworded(pickle.loads(pickle.dumps(fit)).summary()).split())
    assert "rcgrid fit --bootstrap 200 gives intervals" in shown
    assert "as in grid = { ranges = { ... }, per_axis = 100 }." in shown
