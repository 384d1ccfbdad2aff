import numpy as np
import pandas as pd

import rcgrid as rc
from models.own_kernel import NestedLogit
from tests.cases import GRID, MODEL, choices, long, uneven


def test_a_nest_with_no_similarity_is_the_logit():
    data = long(uneven(choices()))
    nested = rc.Model(random=["x"], fixed=["z"], kernel=NestedLogit([0, 1], 1.0))
    fit, expected = (rc.ElasticNet(grid=GRID).fit(model, data) for model in (nested, MODEL))
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-5)


def test_two_identical_buses_in_a_nest_have_the_textbook_shares():
    model = rc.Model(fixed=["z"], kernel=NestedLogit([0, 1], 0.5))
    fit = rc.MultinomialLogit().fit(model, long(choices()))
    same = pd.DataFrame({"case": 0, "alt": ["a", "b", "c"], "z": 0.0})
    car = 1 / (1 + np.sqrt(2))
    predicted = fit.predict(long(same, person=None, choice=None))
    np.testing.assert_allclose(predicted, [(1 - car) / 2, (1 - car) / 2, car])
