from dataclasses import replace

import numpy as np
import pytest

import rcgrid as rc
from tests.spec.experiment import DATA, LOGIT, TABLE, build

SMALL, LARGE = rc.Model(fixed=["cost"]), rc.Model(fixed=["log(cost)", "form", "wait"])
HOW = {"folds": 2, "workers": 1}


@pytest.mark.slow
@pytest.mark.parametrize("hold_out", ["people", 1])
def test_each_model_scores_what_it_would_alone(hold_out, tmp_path):
    both = rc.compare({"small": SMALL, "large": LARGE}, DATA, hold_out=hold_out, **HOW)
    for name, model in (("small", SMALL), ("large", LARGE)):
        alone = rc.compare(model, DATA, {name: LOGIT}, hold_out=hold_out, **HOW)
        np.testing.assert_allclose(both.pointwise.sel(estimator=name), alone.pointwise[0])
    both.save(tmp_path / "both.nc")
    scores = rc.table(rc.load(tmp_path / "both.nc")).numbers.loc["elpd"].dropna()
    assert scores["large", "estimate"] == both.table.elpd["large"]


def test_models_cross_with_estimators_unless_they_bring_their_own():
    mixed = rc.Model(random=["wait"], fixed=["cost"])
    models = {"small": SMALL, "mixed": (mixed, rc.NormalMixedLogit())}
    comparison = rc.compare(models, DATA, {"one": LOGIT, "other": replace(LOGIT, seed=1)}, **HOW)
    assert list(comparison.fits) == ["small: one", "small: other", "mixed"]
    assert comparison.fits["mixed"].estimator == "NormalMixedLogit"
    assert set(comparison.trees) == set(comparison.fits)
    with pytest.raises(rc.DataError, match=r"In the model 'bad'.*'wiat'"):
        rc.compare({"small": SMALL, "bad": rc.Model(fixed=["wiat"])}, DATA)


def test_people_whom_one_model_cannot_spare_are_scored_for_none():
    data = build(TABLE.assign(rare=1.0 * ((TABLE.id == 3) & (TABLE.option == "A"))))
    models = {"small": SMALL, "rare": rc.Model(fixed=["cost", "rare"])}
    with pytest.warns(rc.RcgridWarning, match="stayed in every fit"):
        comparison = rc.compare(dict(reversed(models.items())), data, **HOW)
    assert set(range(80)) - set(comparison.pointwise.person.values) == {3}
