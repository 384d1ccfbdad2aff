"""Nested logits and models in money against Biogeme, mlogit, logitr and xlogit."""

import pandas as pd
import pytest

import rcgrid as rc
from tests.reference import reference_table


def assert_matches(fit, published, digits=2e-5):
    for name, (estimate, error) in published.items():
        assert fit.parameters.estimate[name] == pytest.approx(estimate, rel=digits, abs=digits)
        assert fit.parameters.std_error[name] == pytest.approx(error, rel=2e-3)


def test_swissmetro_matches_biogemes_nested_logit():
    kernel = rc.NestedLogit({"existing": ["train", "car"]})
    model = rc.Model(fixed=["time", "cost"], constants=True, base="swissmetro", kernel=kernel)
    fit = rc.MultinomialLogit().fit(model, rc.datasets.swissmetro(panel=False))
    assert fit.log_likelihood == pytest.approx(-5236.900, abs=1e-3)
    published = {
        "constant[train]": (-0.511953, 0.04518),
        "constant[car]": (-0.167141, 0.03714),
        "time": (-0.898716, 0.05699),
        "cost": (-0.856701, 0.04627),
        # Biogeme estimates the inverse, so its error is carried over by the delta method.
        "dissimilarity[existing]": (1 / 2.0539, 0.1177 / 2.0539**2),
    }
    assert_matches(fit, published, digits=1e-4)


def test_heating_and_cooling_matches_mlogits_shared_dissimilarity():
    nests = {"cooling": ["gcc", "ecc", "erc", "hpc"], "other": ["gc", "ec", "er"]}
    wide = reference_table("hc")
    table = pd.concat(
        pd.DataFrame(
            {
                "case": wide.case,
                "alt": label,
                "chosen": wide.depvar == label,
                "ich": wide[f"ich.{label}"],
                "och": wide[f"och.{label}"],
                "icca": wide.icca * (nest == "cooling"),
                "occa": wide.occa * (nest == "cooling"),
                "income_cooling": wide.income * (nest == "cooling"),
                "income_room": wide.income * (label in ("erc", "er")),
                "cooling": float(nest == "cooling"),
            }
        )
        for nest, labels in nests.items()
        for label in labels
    )
    data = rc.ChoiceData.from_long(table, case="case", alternative="alt", choice="chosen")
    model = rc.Model(fixed=list(table.columns[3:]), kernel=rc.NestedLogit(nests, shared=True))
    fit = rc.MultinomialLogit().fit(model, data)
    assert fit.log_likelihood == pytest.approx(-178.125, abs=1e-3)
    found = fit.fixed[["ich", "och", "dissimilarity"]].tolist()
    assert found == pytest.approx([-0.005549, -0.008579, 0.585922], rel=2e-4)


def yogurt(**roles):
    table = reference_table("yogurt")
    return rc.ChoiceData.from_long(table, case="obsID", alternative="alt", choice="choice", **roles)


def test_yogurt_matches_logitr():
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["feat", "brand"], wtp_space="price"), yogurt())
    assert fit.log_likelihood == pytest.approx(-2656.888, abs=1e-3)
    published = {
        "scale": (0.366584, 0.024366),
        "feat": (1.340572, 0.355865),
        "brand[hiland]": (-10.135737, 0.576084),
        "brand[weight]": (-1.749079, 0.179897),
        "brand[yoplait]": (2.003822, 0.142377),
    }
    assert_matches(fit, published)


def test_the_yogurt_panel_reaches_xlogits_optimum():
    model = rc.Model(random=["feat", "brand"], wtp_space="price")
    fit = rc.NormalMixedLogit().fit(model, yogurt(person="id"))
    # xlogit's 1,000 Halton nodes leave its log-likelihood uncertain by a few units.
    assert fit.log_likelihood == pytest.approx(-1247.199, abs=5)
    assert fit.fixed["scale"] == pytest.approx(
        0.456480, abs=0.5 * fit.parameters.std_error["scale"]
    )


@pytest.mark.parametrize(
    ("weight", "published"),
    [
        (None, {"scale": 0.073878, "opCost": -1.6361, "accelTime": -1.6971, "bev75": -16.0459}),
        ("weights", {"scale": 0.052281, "opCost": -1.5975}),
    ],
)
def test_cars_match_logitr(weight, published):
    table = reference_table("cars_us")
    data = rc.ChoiceData.from_long(table, case="obsnum", choice="choice", weight=weight)
    model = rc.Model(fixed=list(table.columns[3:-1]), wtp_space="price")
    fit = rc.MultinomialLogit().fit(model, data)
    assert fit.fixed[list(published)].tolist() == pytest.approx(list(published.values()), rel=2e-4)
    if weight is None:
        assert fit.log_likelihood == pytest.approx(-4616.952, abs=1e-3)
