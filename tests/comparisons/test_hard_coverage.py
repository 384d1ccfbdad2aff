import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from comparisons import hard_coverage
from comparisons.hard_designs import DESIGNS


@pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))
def test_the_stated_truths_are_those_of_a_large_sample(design):
    rng = np.random.default_rng(0)
    tastes = -np.concatenate(
        [size.rvs(size=round(400_000 * share), random_state=rng) for share, size in design.parts]
    )
    found = [tastes.mean(), tastes.std(), (tastes <= design.tail).mean()]
    expected = [design.truths[name] for name in ("mean", "deviation", "tail")]
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_the_normal_recovers_the_normal_design():
    design = DESIGNS["normal, two tastes"]
    found = rc.NormalMixedLogit().fit(design.model, design.simulate(0)).parameters
    truths = pd.Series({"time": -1.0, "sd(time)": 1.0, "price": design.truths["price"]})
    found = found.loc[truths.index]
    assert ((found.estimate - truths).abs() < 3 * found.std_error).all()


def test_the_table_counts_the_intervals_that_hold_the_truth():
    bounds = [[-1.1, -0.9], [-0.9, -0.5], [-2.0, -1.0], [-3.0, 0.0]]
    results = pd.DataFrame({"design": "normal, two tastes", "method": "smooth", "mean": bounds})
    assert hard_coverage.table(results).loc[0, ["Mean", "Deviation"]].tolist() == ["75 (25)", ""]
