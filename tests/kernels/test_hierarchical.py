"""The hierarchical sampler with nests and in money."""

import numpy as np
import pytest

import rcgrid as rc
from rcgrid.estimators.bayesian.hierarchical_posterior import ScaledModel
from rcgrid.estimators.workspace import Workspace
from rcgrid.samplers.hierarchical.likelihood import evaluate, general_information
from rcgrid.samplers.hierarchical.panel import pack
from tests import cases
from tests.kernels import slow

KERNELS = {
    "logit": rc.Logit(),
    "nested": rc.NestedLogit(slow.NESTS),
    "shared": rc.NestedLogit(slow.NESTS, shared=True),
}


@pytest.mark.parametrize("outside_good", [False, True])
@pytest.mark.parametrize(
    ("kernel", "scale"),
    [("logit", "fixed"), ("logit", "random"), ("nested", None), ("shared", "random")],
)
def test_the_samplers_likelihood_slopes_and_information_are_the_kernels(
    kernel, scale, outside_good
):
    table = slow.table(21, 3)
    table = slow.choose(table, table.x)
    table.loc[outside_good & (table.case % 4 == 0), "chosen"] = 0
    model = rc.Model(
        random=["x", "price"] if scale == "random" else ["x"],
        fixed=["z"] if scale == "random" else ["z", "price"],
        offset="size",
        wtp_space=scale and "price",
        kernel=KERNELS[kernel],
    )
    space = Workspace(model, slow.data(cases.uneven(table), outside_good=outside_good))
    design, evaluator, k = space.design, space.kernel.evaluator, len(model.random)
    scaled = ScaledModel.of(space, ("normal", "lognormal")[:k], 1, False)
    problem, layout, rng = scaled.problem, design.layout, np.random.default_rng(0)
    panel = pack(problem)
    tastes, fixed = rng.normal(0, 0.5, (k, 32)), rng.normal(-3, 1, len(design.fixed))
    is_logged = np.append(problem.signs, problem.form.rates) != 0
    rates = np.append(np.ones(k), np.where(problem.form.rates, problem.form.rates, 1.0))

    def at(method, change):
        sampled = np.hstack([tastes.T[: layout.n_people], np.tile(fixed, (layout.n_people, 1))])
        sampled = rates * (sampled + change)
        values = np.where(is_logged, np.exp(sampled), sampled) / scaled.units
        return method(design, values[:, None, :k], values[0, k:])[:, 0]

    def slopes(method):
        steps = 1e-5 * np.eye(len(rates))
        return np.array([(at(method, step) - at(method, -step)) / 2e-5 for step in steps])

    scores = np.empty((len(rates) + 1, 32))
    evaluate(panel, tastes, fixed, scores)
    expected = np.vstack([slopes(evaluator.log_likelihoods), at(evaluator.log_likelihoods, 0)])
    assert scores[:, : layout.n_people] == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert not scores[:, layout.n_people :].any()
    by_row = slopes(evaluator.log_chances)
    fisher = (by_row * np.exp(at(evaluator.log_chances, 0))) @ by_row.T
    found = general_information(panel, tastes, fixed, 0, len(panel.owners)).sum(axis=1)
    assert found == pytest.approx(fisher[np.tril_indices(len(rates))], rel=1e-4, abs=1e-4)
