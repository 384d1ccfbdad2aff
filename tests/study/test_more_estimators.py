"""Latent classes, the logit-mixed logit and the elastic net on a likelihood, from a model file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc

pytestmark = pytest.mark.slow

CLASSES = """[report]
price = "cost"

[estimators.latent_class]
classes = [2, 3]
held = [{ time = 0 }]

[estimators.mine]"""


def test_the_classes_are_in_the_tables_the_json_and_the_report(project, rcgrid, trips):
    file = project("[estimators.mine]", CLASSES)
    result = rcgrid("fit", file, "--estimator", "latent_class", "--out", "out", "--json")
    record = json.loads(result.stdout)["fits"]["latent_class"]
    table = trips.assign(time=(trips.ride + trips.wait) / 60)
    data = rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice="chosen")
    fit = rc.load("out/fit.nc")
    assert fit.distribution.points.time[0] == 0
    assert [row["bic"] for row in record["selection"]] == fit.selection.bic.tolist()
    profile = pd.read_csv("out/classes.csv").set_index(["part", "name", "class"]).iloc[:, 1:]
    np.testing.assert_allclose(profile, fit.class_profile(data, price="cost").stack("class"))
    members = pd.read_csv("out/class_probabilities.csv", index_col="person").iloc[:, 1:]
    np.testing.assert_allclose(members, fit.class_probabilities(data))
    assert "The classes of latent_class" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_likelihoods_net_and_the_logit_mixed_logit_are_compared(project, rcgrid):
    smooth = "[compare]\nfolds = 2\nworkers = 1\n\n"
    smooth += '[estimators.logit_mixed]\nbasis = "polynomial"\ngrid = 30\ndraws = 20\n\n'
    file = project(
        "[estimators.mine]", f"{smooth}[estimators.mine]", "penalty = 20", 'loss = "likelihood"'
    )
    result = rcgrid("compare", file, "--out", "out", "--json")
    fits = json.loads(result.stdout)["fits"]
    assert fits["logit_mixed"]["details"]["basis"].startswith("polynomial of size 2")
    curve = pd.read_csv("out/cross_validation.csv").set_index("penalty").log_likelihood
    assert fits["mine"]["penalty"] == pytest.approx(curve.idxmax())
    assert "The choice of the elastic net" in Path("out/report.html").read_text(encoding="utf-8")
