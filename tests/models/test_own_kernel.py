import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from models.own_kernel import CrossNested
from tests.cases import GRID, MODEL, choices, long, uneven


class NestedLogit(rc.Kernel):
    """A user's kernel that knows its nest by its members' codes, and its dissimilarity."""

    linear_utility = True

    def __init__(self, members, dissimilarity):
        self.members, self.dissimilarity = list(members), dissimilarity

    def probabilities(self, design, points, fixed):
        starts = design.layout.case_starts
        case = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        def by_case(reduction, values):
            return reduction.reduceat(values, starts[:-1])[case]

        utility = design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]
        utility -= by_case(np.maximum, utility)
        nested = np.isin(design.alternatives, self.members)[:, None]
        within = np.where(nested, np.exp(utility / self.dissimilarity), 0.0)
        nest = by_case(np.add, within) + 1e-300
        attraction = np.where(nested, within * nest ** (self.dissimilarity - 1), np.exp(utility))
        return attraction / by_case(np.add, attraction)


@pytest.mark.slow
def test_the_cross_nested_example_holds_the_nested_logit_and_improves_on_it():
    data, terms = (
        rc.datasets.swissmetro(panel=False),
        {"fixed": ["time", "cost"], "constants": True},
    )
    nests = {"existing": ["train", "car"], "public": ["train", "swissmetro"]}
    model = rc.Model(**terms, kernel=CrossNested(nests))
    nested = rc.Model(**terms, kernel=rc.NestedLogit({"existing": nests["existing"]}))
    fit, inner = (rc.MultinomialLogit().fit(each, data) for each in (model, nested))
    assert fit.log_likelihood > inner.log_likelihood + 10
    values = np.append(inner.fixed[:-1], [np.log(inner.fixed.iloc[-1]), -0.3, 40.0])
    design = fit.core.utility.design(data)
    found = model.kernel.probabilities(design, np.zeros((1, 0)), values)[:, 0]
    np.testing.assert_allclose(found, inner.predict(data).to_numpy()[design.rows], atol=1e-12)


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


def slow_nested_logit(table, slope, nest, dissimilarity):
    probabilities = pd.Series(0.0, index=table.index)
    for _, case in table.groupby("case"):
        inside = case.alt.isin(nest)
        within = np.exp(slope * case.z[inside] / dissimilarity)
        alone, together = np.exp(slope * case.z[~inside]), within.sum() ** dissimilarity
        parts = pd.concat([alone, together * within / within.sum()])
        probabilities[parts.index] = parts / (alone.sum() + together)
    return probabilities


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t[t.alt != "a"],
        lambda t: t[t.alt != "b"],
        lambda t: t.replace({"alt": {"b": "a new one"}}),
        lambda t: t.assign(alt=pd.Categorical(t.alt, list("dcba")))[::-1],
    ],
)
def test_a_nest_keeps_its_members_in_any_scenario_and_after_loading(change, tmp_path):
    table, kernel = choices(60, n_alternatives=4), NestedLogit([1, 2], 0.5)
    fit = rc.MultinomialLogit().fit(rc.Model(fixed=["z"], kernel=kernel), long(table))
    fit.save(tmp_path / "fit.nc")
    table = change(table)
    data = long(table, choice=None)
    expected = slow_nested_logit(table, fit.fixed["z"], ["b", "c"], 0.5)
    shares = expected.groupby(table.alt).mean()
    for each in (fit, rc.load(tmp_path / "fit.nc", kernel=kernel)):
        np.testing.assert_allclose(each.predict(data), expected)
        np.testing.assert_allclose(each.market_shares(data), shares)
    raised = table.assign(z=table.z * np.where(table.alt == "c", 1 + 1e-6, 1))
    moved = slow_nested_logit(raised, fit.fixed["z"], ["b", "c"], 0.5) / expected - 1
    np.testing.assert_allclose(
        fit.elasticities(data, "z", aggregate="mean").sel(changed="c"),
        1e6 * moved.groupby(table.alt).mean(),
        atol=1e-5,
    )


@pytest.mark.filterwarnings("ignore::rcgrid.RcgridWarning")
def test_a_label_has_one_code_in_every_partition_even_if_the_sample_lacks_it():
    seen = set()

    class Spy(rc.Kernel):
        def probabilities(self, design, points, fixed):
            seen.update(zip(design.x_random[:, 0], design.alternatives, strict=True))
            return rc.Logit().probabilities(design, points, fixed)

    table = choices(100)
    table["x"] = np.where(table.alt == "a", -table.case // 10, table.alt.map(ord) - 95)
    data = rc.PartitionedData.from_long(
        dd.from_pandas(table.assign(alt=table.x), npartitions=4),
        case="case",
        alternative="alt",
        choice="chosen",
        sample=5,
    )
    rc.FKRB(grid=GRID).fit(rc.Model(random=["x"], kernel=Spy()), data)
    assert len(seen) == len({code for _, code in seen}) == table.x.nunique()
