"""The nested logit and willingness-to-pay space against slow formulas and differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.estimators.parametric.adapted import AdaptedLikelihood
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.workspace import Workspace
from rcgrid.spec.kernels.evaluator import Evaluator
from tests import cases
from tests.kernels import slow

VALUES = {"first": 0.35, "second": 1.4}


class Uncompiled(rc.NestedLogit):
    """A subclass gets no short cuts, so it takes the path of a user's kernel."""


def offers(outside_good, seed=0):
    table = slow.table(12, 3, seed)
    table = slow.choose(table, table.x, seed=seed)
    if outside_good:
        table.loc[table.case % 4 == 0, "chosen"] = 0
    return cases.uneven(table, seed)


def workspace(table, outside_good, scale, kernel=rc.NestedLogit):
    random = ["x", "price"] if scale == "random" else ["x"]
    model = rc.Model(
        random=random,
        fixed=["z"] if scale == "random" else ["price", "z"],
        traits=["age"],
        offset="size",
        wtp_space=None if scale is None else "price",
        kernel=kernel(slow.NESTS),
    )
    return Workspace(model, slow.data(table, outside_good=outside_good))


def coefficients(design, rng):
    named = {f"dissimilarity[{name}]": value for name, value in VALUES.items()}
    fixed = np.array([named.get(name, rng.uniform(0.1, 0.6)) for name in design.fixed])
    return rng.uniform(0.2, 1.0, (4, len(design.random))), fixed


@pytest.mark.parametrize("kernel", [rc.NestedLogit, Uncompiled])
@pytest.mark.parametrize("scale", [None, "fixed", "random"])
@pytest.mark.parametrize("outside_good", [False, True])
def test_probabilities_likelihoods_and_log_sums_follow_the_formulas(outside_good, scale, kernel):
    table = offers(outside_good)
    space = workspace(table, outside_good, scale, kernel)
    design, evaluator = space.design, space.kernel.evaluator
    points, fixed = coefficients(design, np.random.default_rng(1))
    b = dict(zip(design.random, points.T, strict=True))
    b |= dict(zip(design.fixed, fixed, strict=True))
    x, z, price, size = (table[[name]].to_numpy() for name in ("x", "z", "price", "size"))
    age = table[["age"]].to_numpy() - table.groupby("person").age.first().mean()
    worth = (b["x"] + b["shift(x, age)"] * age) * x + b["z"] * z
    if scale is None:
        utility = worth + b["price"] * price + size
    else:
        utility = (b["scale"] + b.get("shift(scale, age)", 0.0) * age) * (worth - price) + size
    expected, sums = slow.by_case(table, utility, slow.NESTS, VALUES, outside_good)
    assert not evaluator.is_logit
    assert evaluator.is_compiled == (kernel is rc.NestedLogit)
    np.testing.assert_allclose(evaluator.matrix(design, points, fixed), expected, atol=1e-12)
    np.testing.assert_allclose(evaluator.log_sums(design, points, fixed), sums, atol=1e-11)
    np.testing.assert_allclose(
        evaluator.log_likelihoods(design, points, fixed),
        Evaluator.log_likelihoods(evaluator, design, points, fixed),
        atol=1e-9,
    )


@pytest.mark.parametrize("scale", [None, "fixed", "random"])
@pytest.mark.parametrize("outside_good", [False, True])
def test_exact_slopes_agree_with_differences(outside_good, scale):
    space = workspace(offers(outside_good), outside_good, scale)
    design, evaluator, rng = space.design, space.kernel.evaluator, np.random.default_rng(2)
    fixed, n_people = coefficients(design, rng)[1], design.layout.n_people
    for n_sets in (1, n_people):
        points = rng.uniform(0.2, 1.0, (n_sets, len(design.random), 5))
        arguments = design, points, fixed, rng.normal(size=(n_sets, 5))
        exact = evaluator.weighted_slopes(*arguments)
        for ours, theirs in zip(
            exact, Evaluator.weighted_slopes(evaluator, *arguments), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", ["lognormal", "normal"])
@pytest.mark.parametrize("rule", ["shared", "own", "adapted"])
def test_a_familys_gradient_is_that_of_its_likelihood(rule, shape):
    space = workspace(offers(True), True, "random")
    design, kernel, rng = space.design, space.kernel.evaluator, np.random.default_rng(3)
    family = Family.of(space, {"scale": shape}, correlated=True)
    vector = rng.uniform(0.3, 0.8, len(family.units))
    nodes = rng.normal(size=(1 if rule == "shared" else design.layout.n_people, 2, 8))

    def by_person(at):
        return family.on_nodes(design, kernel, nodes, np.full(8, 1 / 8), at)

    if rule == "adapted":
        by_person = AdaptedLikelihood(design, kernel, family, vector, 30, 0)
    steps = 1e-6 * np.eye(len(vector))
    slopes = [(by_person(vector + s)[0] - by_person(vector - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(by_person(vector)[1], np.transpose(slopes), rtol=1e-5, atol=1e-6)


SPACE = workspace(offers(False), False, None)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.floats(-1e4, 1e4),
    st.floats(-3.0, 3.0) | st.sampled_from([0.0, 1e-12, 1.0]),
    st.floats(1e-3, 1.0),
)
def test_probabilities_add_up_and_logs_stay_finite_at_any_values(x, first, second):
    design, evaluator = SPACE.design, SPACE.kernel.evaluator
    points, fixed = np.array([[x]]), np.array([-1.0, 0.5, first, second, 0.0])
    matrix = evaluator.matrix(design, points, fixed)
    np.testing.assert_allclose(np.add.reduceat(matrix, design.layout.case_starts[:-1]), 1.0)
    found = evaluator.weighted_slopes(design, points[None], fixed, np.zeros((1, 1)))
    assert all(np.isfinite(part).all() for part in found)
    assert found.values.max() <= 1e-9


def test_dissimilarities_of_one_give_the_logit():
    design, points = SPACE.design, np.array([[0.3], [-2.0]])
    fixed = np.array([-1.0, 0.5, 1.0, 1.0, 0.2])
    for method in ("matrix", "log_sums", "log_likelihoods"):
        ours, logit = (getattr(k.evaluator, method) for k in (SPACE.kernel, rc.Logit()))
        np.testing.assert_allclose(ours(design, points, fixed), logit(design, points, fixed))
