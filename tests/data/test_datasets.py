"""The bundled data sets are the samples behind the published estimates."""

import numpy as np
import pytest

from rcgrid.data import datasets


def logit_log_likelihood(data, coefficients):
    """A plain logit's log-likelihood, computed on the long table."""
    table = data.to_frame()
    table = table[table["available"]] if "available" in table else table
    utility = sum(
        value * (table[name] if name in table else table["alt"] == name)
        for name, value in coefficients.items()
    )
    log_sum = np.log(np.exp(utility).groupby(table["case"]).sum()).sum()
    return utility[table["choice"] == 1].sum() - log_sum


def test_mode_canada_is_the_papers_sample():
    data = datasets.mode_canada()
    assert (data.n_cases, data.alternatives.tolist()) == (3593, ["train", "air", "car"])
    table = data.to_frame()
    assert set(table["urban"]) == {0, 1}
    # The paper's log-likelihood of -2340.700 has a McFadden R2 of 0.358 against the shares.
    counts = table.groupby("alt", observed=True)["choice"].sum()
    assert 1 + 2340.700 / (counts * np.log(counts / 3593)).sum() == pytest.approx(0.358, abs=5e-4)


def test_swissmetro_gives_biogemes_log_likelihood():
    estimates = {"train": -0.70119, "car": -0.15463, "cost": -1.08379, "time": -1.27786}
    found = logit_log_likelihood(datasets.swissmetro(), estimates)
    assert found == pytest.approx(-5331.252, abs=5e-4)


def test_train_gives_mlogits_log_likelihood():
    estimates = {"price": 0.067358, "time": 1.720551, "change": 0.326341, "comfort": 0.945726}
    assert logit_log_likelihood(datasets.train(), estimates) == pytest.approx(-1724.150, abs=5e-4)


def test_electricity_gives_mlogits_log_likelihood():
    data, names = datasets.electricity(), ["pf", "cl", "loc", "wk", "tod", "seas"]
    x = np.column_stack([data.core.column(name) for name in names]).reshape(-1, 4, 6)
    beta = np.zeros(6)
    for _ in range(8):
        p = np.exp(x @ beta)
        p /= p.sum(axis=1, keepdims=True)
        centred = (x - np.einsum("ij,ijk->ik", p, x)[:, None]).reshape(-1, 6)
        curvature = centred.T @ (p.reshape(-1, 1) * centred)
        beta += np.linalg.solve(curvature, data.core.layout.outcome @ centred)
    found = logit_log_likelihood(data, dict(zip(names, beta, strict=True)))
    assert found == pytest.approx(-4958.649, abs=5e-4)


@pytest.mark.parametrize(
    ("load", "n_cases", "n_people"),
    [
        (datasets.swissmetro, 6768, 752),
        (datasets.electricity, 4308, 361),
        (datasets.train, 2929, 235),
    ],
)
def test_a_panel_can_be_taken_as_separate_people(load, n_cases, n_people):
    panel, separate = load(), load(panel=False)
    assert (panel.n_cases, panel.n_people) == (n_cases, n_people)
    assert (separate.n_cases, separate.n_people) == (n_cases, n_cases)
