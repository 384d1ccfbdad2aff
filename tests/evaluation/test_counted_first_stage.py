"""A first stage counts its rows as the fit does: by frequency, sampling weight or market size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.study.loading import load_to_fit
from rcgrid.study.model_file import ModelFile

MODEL = rc.Model(fixed=["price", "price_residual"])
ROLES = {"case": "id", "alternative": "alt", "choice": "chosen"}
LONG = '[long]\ncase="id"\nalternative="alt"\nchoice="chosen"\n'
SHARES = '[shares]\nmarket="id"\nalternative="alt"\n'


def _table():
    """The instrument moves the price most where the people are many."""
    rng, n = np.random.default_rng(1), np.repeat(np.where(np.arange(80) < 15, 9, 1), 2)
    z, unseen = rng.normal(size=(2, len(n)))
    price = 2 + np.where(n > 1, 1.5, 0.7) * z + 0.5 * unseen
    utility = (0.8 * unseen - price + rng.gumbel(size=len(n))).reshape(-1, 2)
    chosen = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    columns = {"id": np.arange(len(n)) // 2, "alt": ["a", "b"] * 80, "z": z, "price": price}
    return pd.DataFrame(columns).assign(
        n=n, chosen=chosen, sold=n * chosen, w=1 + np.repeat(z[::2], 2) ** 2
    )


TABLE = _table()
EXPANDED = TABLE.loc[TABLE.index.repeat(TABLE.n)]
EXPANDED = EXPANDED.assign(id=100 * EXPANDED.id + EXPANDED.groupby(level=0).cumcount())


def stage_of(table, **more):
    return rc.control_function(table, "price", instruments="z", **more)


@pytest.mark.parametrize("weight", [None, "w"])
def test_a_frequency_gives_the_first_stage_of_the_expanded_table(weight):
    counted, whole = (
        stage_of(TABLE, frequency="n", weight=weight),
        stage_of(EXPANDED, weight=weight),
    )
    assert_allclose(counted.coefficients, whole.coefficients)
    for name in ("f_statistic", "effective_f", "r_squared", "n_rows", "n_clusters"):
        assert getattr(counted, name) == pytest.approx(getattr(whole, name))


@pytest.mark.parametrize(
    ("roles", "more", "weights"),
    [
        (LONG + 'frequency="n"', "", TABLE.n),
        (LONG + 'frequency="n"', 'weight="n"', TABLE.n),
        (LONG + 'weight="w"', "", TABLE.w),
        (LONG + 'weight="w"\nfrequency="n"', "", TABLE.w * TABLE.n),
        (SHARES + 'share="chosen"\nsize="once"', "", TABLE.n),
        (SHARES + 'count="sold"', "", TABLE.n),
        (SHARES + 'count="sold"', 'weight="w"', TABLE.w),
        (SHARES + 'share="chosen"\nsize=50', "", 1 + 0 * TABLE.n),
    ],
)
def test_a_model_files_first_stage_counts_rows_as_its_fit_does(roles, more, weights, tmp_path):
    TABLE.assign(once=TABLE.n.where(TABLE.alt == "a")).to_csv(tmp_path / "d.csv", index=False)
    control = f'[control_function]\nendogenous="price"\ninstruments="z"\n{more}'
    model = '[model]\nfixed=["price", "price_residual"]'
    (tmp_path / "m.toml").write_text("\n".join(['[data]\nfile="d.csv"', roles, control, model]))
    data = load_to_fit(ModelFile.read(tmp_path / "m.toml"), tmp_path / "d.csv").data
    line = np.polyfit(TABLE.z, TABLE.price, 1, w=np.sqrt(weights))
    assert_allclose(data.to_frame().price_residual, TABLE.price - np.polyval(line, TABLE.z))


def test_a_bootstrap_warns_of_a_first_stage_that_ignores_the_frequencies():
    def bootstrap(stage):
        data = rc.ChoiceData.from_long(stage.table, **ROLES, frequency="n", cluster="id")
        return rc.bootstrap(rc.MultinomialLogit(), MODEL, data, 2, workers=1, first_stage=stage)

    with pytest.warns(rc.RcgridWarning, match="counts all rows alike"):
        bootstrap(stage_of(TABLE))
    whole = rc.ChoiceData.from_long(stage_of(EXPANDED).table, **ROLES)
    expected = rc.MultinomialLogit().fit(MODEL, whole).fixed
    assert_allclose(bootstrap(stage_of(TABLE, frequency="n")).fixed, expected, rtol=1e-5)
