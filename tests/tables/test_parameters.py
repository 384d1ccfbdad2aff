"""What a parameter is comes from the table of parameters, and never from how its name looks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcgrid as rc
from rcgrid.results.uncertainty import listed_parameters
from tests.cases import long

LOOKALIKES = ["sd(x)", "corr(x, w)", "log_mean(x)", "x[class 1]"]


@pytest.fixture(scope="module")
def table():
    rng, shape = np.random.default_rng(0), (150, 6, 2)
    x, z = rng.normal(size=(2, *shape))
    utility = rng.choice([0.3, 2.5], (150, 1, 1)) * x - 1.5 * z + rng.gumbel(size=shape)
    person, case, alt = np.indices(shape).reshape(3, -1)
    chosen = (utility == utility.max(axis=2, keepdims=True)).ravel()
    columns = {"x": x.ravel(), "z": z.ravel(), "chosen": chosen}
    return pd.DataFrame({"person": person, "case": 6 * person + case, "alt": alt, **columns})


def fitted(estimator, table, name):
    data = long(table.rename(columns={"z": name}))
    return estimator.fit(rc.Model(random=["x"], fixed=[name]), data)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOKALIKES)
@pytest.mark.parametrize(
    "estimator",
    [
        rc.MultinomialLogit(),
        rc.NormalMixedLogit(),
        rc.NormalMixedLogit(distributions={"x": "lognormal"}),
        rc.LatentClass(classes=2, starts=3),
    ],
    ids=["logit", "normal", "lognormal", "classes"],
)
def test_a_column_named_like_a_parameter_is_still_a_plain_coefficient(table, estimator, name):
    plain, odd = (fitted(estimator, table, each) for each in ("z", name))
    assert odd.parameters.index.is_unique
    np.testing.assert_allclose(odd.table(), plain.table())
    assert odd.table().loc[name, "upper"] < 0
    np.testing.assert_allclose(odd.summary().table, plain.summary().table)
    np.testing.assert_allclose(odd.covariance, plain.covariance)
    np.testing.assert_allclose(rc.table([odd, odd]).numbers, rc.table([plain, plain]).numbers)


def test_a_column_named_like_a_correlation_does_not_change_a_likelihood_ratios_law(table):
    noise = np.random.default_rng(1).normal(size=len(table))
    data = long(table.assign(w=noise).rename(columns={"z": "corr(x, w)"}))
    model = rc.Model(random=["x", "w"], fixed=["corr(x, w)"])
    small, large = (x.fit(model, data) for x in (rc.MultinomialLogit(), rc.NormalMixedLogit()))
    test = rc.likelihood_ratio(small, large)
    expected = stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, 0.25]
    assert test.statistic > 0
    assert test.p == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_saved_fit_of_latent_classes_gets_its_table_from_what_it_holds(request):
    fit = rc.load(request.config.rootpath / "tests/results/format_2/latent_class.nc")
    listed = listed_parameters(fit)
    assert [each.name for each in listed] == list(fit.parameters.index)
    by_class = [each.in_class is not None for each in listed]
    assert by_class == ["[class " in name for name in fit.parameters.index]
