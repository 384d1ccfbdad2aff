from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from rcgrid.cli.app import app

MODEL = """
[data]
file = "trips.csv"

[derived]
time = "(ride + wait) / 60"

[long]
case = "trip"
alternative = "mode"
choice = "chosen"

[model]
random = ["time"]
fixed = ["cost"]

[estimators.mine]
method = "elastic_net"
penalty = 20
grid = { ranges = { time = [-5, 2] }, per_axis = 15 }
first_step = "logit"
"""


@pytest.fixture(scope="session")
def trips():
    rng, n = np.random.default_rng(0), 300
    ride, wait = rng.integers(10, 120, (2, n, 3))
    cost = rng.uniform(0, 3, (n, 3)).round(2)
    utility = rng.normal(-1.5, 0.7, (n, 1)) * (ride + wait) / 60 - cost + rng.gumbel(size=(n, 3))
    columns = {
        "trip": np.arange(n)[:, None] + 1,
        "mode": np.array(["bus", "car", "train"]),
        "chosen": 1 * (utility == utility.max(axis=1, keepdims=True)),
        "ride": ride,
        "wait": wait,
        "cost": cost,
    }
    return pd.DataFrame({name: np.broadcast_to(x, (n, 3)).ravel() for name, x in columns.items()})


@pytest.fixture(scope="session")
def model_text():
    return MODEL


@pytest.fixture
def project(tmp_path, monkeypatch, trips):
    """Work in a folder with trips.csv; the result writes model.toml with some text replaced."""
    monkeypatch.chdir(tmp_path)
    trips.to_csv("trips.csv", index=False)

    def write(*changes):
        text = MODEL
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        Path("model.toml").write_text(text, encoding="utf-8")
        return Path("model.toml")

    write()
    return write


@pytest.fixture(scope="session")
def rcgrid():
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
