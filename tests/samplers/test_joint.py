"""The likelihood at other fixed coefficients, by the logit's short cut and by any kernel."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import rcgrid as rc
from rcgrid.numerics.layout import Layout
from rcgrid.samplers.joint import JointPosterior
from rcgrid.spec.design import Design


def ragged(rng, outside_good, most_cases):
    """Uneven panels and sets, with an offset, and a person who does not count."""
    person_starts = np.append(0, rng.integers(1, most_cases + 1, 9).cumsum())
    sizes = rng.integers(1, 8, person_starts[-1])
    layout = Layout(
        case_starts=np.append(0, sizes.cumsum()),
        person_starts=person_starts,
        chosen=rng.integers(-int(outside_good), sizes),
        weights=np.append(0.0, rng.uniform(0.5, 2, 8)),
        clusters=np.arange(9, dtype=np.uint64),
        outside_good=outside_good,
    )
    rows = np.arange(layout.n_rows)
    return Design(
        x_random=rng.normal(size=(len(rows), 1)),
        x_fixed=rng.normal(size=(len(rows), 2)),
        offset=rng.normal(size=len(rows)),
        random=("a",),
        fixed=("b", "c"),
        layout=layout,
        alternatives=0 * rows,
        rows=rows,
    )


def slow_value(design, points, weights, fixed):
    layout, logs = design.layout, np.zeros((design.layout.n_people, len(points)))
    utilities = design.x_random @ points.T + (design.x_fixed @ fixed + design.offset)[:, None]
    for case, own in enumerate(np.split(utilities, layout.case_starts[1:-1])):
        if layout.outside_good:
            own = np.vstack([own, np.zeros(len(points))])
        logs[layout.person_of_case[case]] += own[layout.chosen[case]] - logsumexp(own, axis=0)
    return layout.weights @ logsumexp(logs, b=weights, axis=1) - 0.5 * fixed @ fixed / 9


@pytest.mark.slow
@given(st.integers(0, 999), st.booleans(), st.sampled_from([1, 30]), st.sampled_from([0.3, 5.0]))
def test_the_value_and_its_slopes_are_right_near_the_anchor_and_far_from_it(
    seed, outside_good, most_cases, distance
):
    rng = np.random.default_rng(seed)
    design, points = ragged(rng, outside_good, most_cases), rng.normal(size=(11, 1))
    anchor, weights = rng.normal(size=2), rng.dirichlet(np.ones(11), 2)
    fixed = anchor + distance * rng.normal(size=(2, 2))
    joint = JointPosterior(rc.Logit().evaluator, design, points, np.full(2, 3.0), anchor)
    expected = [slow_value(design, points, *state) for state in zip(weights, fixed, strict=True)]
    np.testing.assert_allclose(joint.values(weights, fixed), expected, atol=1e-3)

    move = 1e-6 * rng.normal(size=13)
    up, down = (
        slow_value(design, points, weights[0] * (1 + each[2:]), fixed[0] + each[:2])
        for each in (move, -move)
    )
    by_fixed, by_weight = joint.slopes(weights[0], fixed[0])
    found = by_fixed @ move[:2] + by_weight @ (weights[0] * move[2:])
    assert 1e6 * found == pytest.approx(1e6 * (up - down) / 2, abs=1e-2)


def test_the_expansion_finds_the_mode_of_the_fixed_coefficients_for_other_weights():
    from scipy.optimize import minimize

    rng = np.random.default_rng(0)
    design, points = ragged(rng, True, 30), np.linspace(-1, 1, 5)[:, None]
    design = replace(design, x_fixed=design.x_fixed + design.x_random)
    even, other = np.full(5, 0.2), np.array([0.21, 0.2, 0.19, 0.2, 0.2])
    modes = [
        minimize(lambda f, w=w: -slow_value(design, points, w, f), [0, 0]).x for w in (even, other)
    ]
    joint = JointPosterior(rc.Logit().evaluator, design, points, np.full(2, 3.0), modes[0])
    moved = joint.expansion(even, modes[0]).fixed(other) - modes[0]
    np.testing.assert_allclose(moved, modes[1] - modes[0], rtol=0.1)
