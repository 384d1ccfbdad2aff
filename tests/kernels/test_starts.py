"""The search from several points."""

from dataclasses import replace

import numpy as np
import pytest

import rcgrid as rc
from rcgrid.estimators.parametric import search
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.workspace import Workspace
from tests.kernels import slow


def test_with_a_fixed_scale_the_start_from_preference_space_is_the_same_model():
    table = slow.table(30, 2)
    kernel = rc.NestedLogit(slow.NESTS)
    model = rc.Model(
        random=["x", "z"], fixed=["size"], traits=["age"], wtp_space="price", kernel=kernel
    )
    money = Workspace(model, slow.data(slow.choose(table, table.x)))
    family = Family.of(money, {"z": "negative_lognormal"}, correlated=True)
    utility, other = money.in_preference_space, search.in_preference_space(family, money.design)
    rng = np.random.default_rng(0)
    vector, nodes = rng.uniform(0.3, 0.9, len(family.units)), rng.normal(size=(1, 2, 6))
    vector[1] = -1.7
    rule = nodes, np.full(6, 1 / 6)
    expected = other.on_nodes(utility.design, utility.kernel.evaluator, *rule, vector)[0]
    moved = search.in_money(family, money.design, vector)
    found = family.on_nodes(money.design, money.kernel.evaluator, *rule, moved)[0]
    np.testing.assert_allclose(found, expected)


class TwoPeaks(rc.Kernel):
    """The first alternative's constant has a low hill at the start, and a high one beyond."""

    linear_utility = True

    def __init__(self):
        self.own_parameters = {"place": 1.05}

    def probabilities(self, design, points, fixed):
        place = self.own_values(design, fixed)["place"]
        constant = 0.3 * np.exp(-30 * (place - 1) ** 2) + np.exp(-3 * (place - 2.2) ** 2)
        offset = constant * (design.alternatives == 0)
        return rc.Logit().probabilities(replace(design, offset=offset), points, fixed)


def test_more_starts_leave_a_local_optimum():
    table = slow.table(150, 4, labels="ab")
    tastes = np.random.default_rng(1).normal(1, 1, 150)[table.person]
    data = slow.data(slow.choose(table, tastes * table.x + 1.5 * (table.alt == "a")))
    model = rc.Model(random=["x"], kernel=TwoPeaks())
    one, many = (
        Workspace(model, data).fit(rc.NormalMixedLogit(nodes=21, starts=n)) for n in (1, 20)
    )
    assert many.converged
    assert [one.fixed["place"], many.fixed["place"]] == pytest.approx([1.0, 2.2], abs=0.02)
    assert many.log_likelihood > one.log_likelihood + 20
    assert not many.details["starts"].startswith("20 of")


@pytest.mark.parametrize("count", [0, 2.5, True, 10**6])
def test_the_number_of_starts_is_checked(count):
    with pytest.raises(rc.SpecificationError, match="starts"):
        rc.NormalMixedLogit(starts=count)
