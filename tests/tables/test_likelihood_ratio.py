from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import rcgrid as rc
from rcgrid.evaluation.likelihood_ratio import _tail
from tests.spec.experiment import DATA, LOGIT, TABLE, build
from tests.tables.conftest import MODEL

SMALL = replace(MODEL, fixed=["pain", "cost"], reference=None)


def test_dropping_a_category_is_an_ordinary_chi_squared_test(fits):
    small = LOGIT.fit(SMALL, build(TABLE.sample(frac=1, random_state=0)))
    test = rc.likelihood_ratio(small, fits["logit"])
    assert test.statistic == pytest.approx(
        2 * (fits["logit"].log_likelihood - small.log_likelihood)
    )
    assert (test.df, test.boundary) == (2, ())
    assert test.p == pytest.approx(np.exp(-test.statistic / 2))


def test_a_deviation_of_zero_is_on_the_boundary(fits):
    test = rc.likelihood_ratio(fits["logit"], fits["normal"])
    assert (test.df, test.boundary, test.robust_p) == (1, ("wait",), None)
    assert test.p == pytest.approx(chi2.sf(test.statistic, 1) / 2)
    assert "boundary" in str(test)


@pytest.mark.parametrize(
    ("critical", "df", "spreads", "correlated"),
    # The 5% points of Self and Liang's cases 5, 6 and 9, and of Stram and Lee's for a third effect.
    [(2.706, 1, 1, False), (5.138, 2, 1, False), (4.231, 2, 2, False), (7.045, 3, 1, True)],
)
def test_the_mixtures_have_their_known_critical_values(critical, df, spreads, correlated):
    assert _tail(critical, df, spreads, correlated) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
def test_repeating_everyones_answers_inflates_p_but_not_the_robust_one():
    repeated = build(pd.concat([TABLE.assign(task=TABLE.task + 10 * k) for k in range(9)]))
    large = replace(MODEL, fixed=[*MODEL.fixed, "age:cost"])
    once = rc.likelihood_ratio(LOGIT.fit(MODEL, DATA), LOGIT.fit(large, DATA))
    with pytest.warns(rc.RcgridWarning, match="report robust_p"):
        often = rc.likelihood_ratio(LOGIT.fit(MODEL, repeated), LOGIT.fit(large, repeated))
    assert often.statistic == pytest.approx(9 * once.statistic, rel=1e-4)
    assert often.robust_p == pytest.approx(once.robust_p, rel=1e-3)


def test_fits_of_different_data_are_refused_even_at_one_size(fits):
    changed = TABLE.copy()
    changed.loc[:2, "chosen"] = np.roll(TABLE.chosen[:3], 1)
    for table, cause in ((changed, "choices or weights differ"), (TABLE[15:], "395 cases")):
        with pytest.raises(rc.DataError, match=cause):
            rc.likelihood_ratio(LOGIT.fit(SMALL, build(table)), fits["logit"])
    with pytest.warns(rc.RcgridWarning, match="older file"):
        rc.likelihood_ratio(replace(fits["logit"], _sample=None), fits["normal"])


@pytest.mark.parametrize(
    ("small", "large", "cause"),
    [
        ("normal", "logit", "smaller model first"),
        ("logit", "effects", "Neither is a restriction"),
        ("logit", "grid", "no known law"),
        ("logit", "posterior", "Bayesian"),
        ("logit", "classes", "1 and 2 classes"),
        ("normal", "lognormal", "in the same way"),
        ("nested", "lognormal", "its kernel"),
    ],
)
def test_what_the_test_does_not_cover_is_refused_with_the_reason(fits, small, large, cause):
    with pytest.raises(rc.SpecificationError, match=cause):
        rc.likelihood_ratio(fits[small], fits[large])
