"""Small simulated choice data, and the slow obvious logit to hold the tensors against."""

import numpy as np
import pandas as pd
import pytensor
import pytest

from rcgrid.data.choice_data import ChoiceData


def _simulate(n_people, *, cases=1, tastes=(-1.5, 1.0), uneven=False, outside_good=False, seed=0):
    """A random coefficient on ``x``, drawn evenly from ``tastes``, and 0.5 on ``z``."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n_people):
        taste, weight = rng.choice(tastes), rng.choice([0.5, 1.0, 2.0])
        for case in range(rng.integers(1, cases + 1) if uneven else cases):
            size = rng.integers(2, 4) if uneven else 3
            x, z = rng.normal(0, 1.5, size), rng.normal(0, 1, size)
            utility = np.append(taste * x + 0.5 * z, [0.0] * outside_good)
            pick = np.argmax(utility + rng.gumbel(size=len(utility)))
            rows += [(person, case, j, x[j], z[j], j == pick, weight) for j in range(size)]
    table = pd.DataFrame(rows, columns=["id", "case", "alt", "x", "z", "chosen", "weight"])
    return ChoiceData.from_long(
        table,
        case="case",
        alternative="alt",
        choice="chosen",
        person="id",
        weight="weight" if uneven else None,
        outside_good=outside_good,
    )


def _obvious_log_likelihoods(data, points, on_z=0.0):
    """(n_people, n_points) by a loop over cases."""
    logs = np.zeros((data.n_people, len(points)))
    for (person, _), case in data.to_frame().groupby(["id", "case"]):
        odds = np.exp(np.outer(case.x, points) + on_z * case.z.to_numpy()[:, None])
        chosen = odds[case.chosen.to_numpy(bool)]
        logs[person] += np.log(
            (chosen[0] if len(chosen) else 1) / (odds.sum(0) + data.outside_good)
        )
    return logs


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def obvious_log_likelihoods():
    return _obvious_log_likelihoods


@pytest.fixture
def no_compiler():
    """Run PyTensor's graphs in Python: these are tiny, and compiling one takes seconds."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
