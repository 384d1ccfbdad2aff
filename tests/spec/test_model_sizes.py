"""An absurdly large model is refused before it is expanded, and a merely large one is not."""

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.spec.formulas.columns import Columns
from rcgrid.spec.formulas.term import Term
from rcgrid.spec.terms import Terms


def choices(n_cases, n_alternatives):
    rng = np.random.default_rng(0)
    case, alternative = np.indices((n_cases, n_alternatives)).reshape(2, -1)
    table = pd.DataFrame({"case": case, "alt": alternative, "chosen": alternative == 0})
    table["q"] = rng.uniform(0.9, 1.1, len(case))
    for name in "abcd":
        table[name] = pd.Categorical(rng.permutation(len(case)) % 40)
    table["region"] = pd.Categorical(case)
    return rc.ChoiceData.from_long(table, case="case", alternative="alt", choice="chosen")


FEW, MANY = choices(200, 2), choices(2, 1000)


def powers(count, of="q"):
    return [f"{of}^{k}" for k in range(1, count + 1)]


def calls(monkeypatch, owner, method):
    made, real = [], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *args: made.append(1) or real(*args))
    return made


ABSURD = {
    "a product": ({"fixed": [":".join("q" * 400)]}, "400 factors, and the most is 30. Compute"),
    "an offset": ({"fixed": ["q"], "offset": ":".join("q" * 400)}, "400 factors"),
    "a sum": ({"fixed": ["+".join("q" * 20_000)]}, "39,999 characters"),
    "fixed": ({"fixed": powers(20_000)}, "lists 20,000 terms.*List only"),
    "both": ({"random": powers(1500), "fixed": powers(1500, "2*q")}, "lists 3,000 terms"),
    "by_alternative": ({"by_alternative": powers(3000)}, "lists 3,000 terms"),
    "traits": ({"random": ["q"], "traits": {"q": powers(3000)}}, "lists 3,001 terms"),
    "many products": ({"fixed": powers(1000, "q:" * 9 + "q")}, "6,000 factors in all"),
    "categories": ({"fixed": ["a:b:c:d"]}, f"'a:b:c:d' expands to {39**4:,}.*merge"),
    "many categories": ({"fixed": powers(1000, "a:b:q")}, f"at least {4 * 39**2:,}"),
    "shifts": ({"random": ["a"], "traits": ["region"]}, f"'region' expands to {39 * 199:,}"),
}


@pytest.mark.parametrize(("settings", "message"), ABSURD.values(), ids=ABSURD)
def test_an_absurd_model_is_refused_after_reading_few_columns(monkeypatch, settings, message):
    read = calls(monkeypatch, Columns, "series")
    with pytest.raises(rc.SpecificationError, match=message):
        rc.MultinomialLogit().fit(rc.Model(**settings), FEW)
    assert len(read) < 20


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [100, 1000])
def test_so_are_many_columns_on_many_alternatives(monkeypatch, n_columns):
    made = calls(monkeypatch, Term, "on")
    with pytest.raises(rc.SpecificationError, match="expands to"):
        Terms.learn(rc.Model(by_alternative=powers(n_columns)), MANY)
    assert len(made) <= 6000


def test_a_thousand_constants_by_name_are_each_made_once(monkeypatch):
    names = tuple(f"constant[{k}]" for k in range(1, 1000))
    assert Terms.learn(rc.Model(constants=True), MANY).fixed_names == names
    made = calls(monkeypatch, Term, "on")
    assert Terms.learn(rc.Model(fixed=names), MANY).fixed_names == names
    assert len(made) == len(names)


def test_a_large_study_is_not_refused():
    model = rc.Model(random=powers(10), fixed=["a:b", ":".join("q" * 30)], traits=["region"])
    assert len(Terms.learn(model, FEW).fixed_names) == 40 * 40 - 1 + 1 + 10 * 199


def test_a_model_of_any_size_can_be_made_as_a_saved_fit_needs():
    assert len(rc.Model(fixed=powers(3000)).fixed) == 3000
