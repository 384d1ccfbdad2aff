"""Each person's tastes given their choices, and the density of those choices."""

from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError, phrase, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.fitted import Fitted, given_choices
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.share_design import ShareDesign
from rcgrid.tastes.nodes import Nodes, State
from rcgrid.tastes.points import Tastes

# Draws that a posterior density averages over when each of them needs its own kernel.
_DENSITY_DRAWS = 200
# Points are too coarse if people's means on them are off by this share of their own deviations.
_COARSE = 0.1
# The rows on which that is checked.
_CHECKED_ROWS = 5000
_PART = "Pass part of the data at a time."


def log_likelihoods(state: State, design: Design, kernel: Evaluator) -> Floats:
    """(n_people,) Each person's log-likelihood in a state of one draw."""
    (used,) = state.batches(1)
    if isinstance(design, ShareDesign):
        return _of_groups(used, design, kernel)
    return np.asarray(given_choices(used, design, kernel, lambda nodes: nodes.log_likelihoods)[0])


def _of_groups(state: State, design: ShareDesign, kernel: Evaluator) -> Floats:
    """The log of each group's predicted share, on the nodes that its whole market has."""

    def on(chunk: Design) -> Floats:
        assert isinstance(chunk, ShareDesign)
        nodes, groups = state.before(chunk.markets), chunk.groups
        logs = kernel.log_chances(chunk.markets, nodes.points, nodes.fixed)[groups.options]
        tops = logs.max(axis=1)
        mixed = nodes.average(np.exp(logs - tops[:, None]), groups.market)[0]
        return np.asarray(tops + np.log(mixed))

    return np.concatenate(list(design.map(on, state.width)))


def log_likelihood(tastes: Tastes, design: Design, kernel: Evaluator) -> float:
    """At the estimate, summed with the sampling weights."""
    (state,) = tastes.states(False)
    return float(design.layout.weights @ log_likelihoods(state, design, kernel))


def log_density(fit: Fitted, data: ChoiceData) -> Floats:
    """(n_people,) in the data's internal order. A market has the mean over its people."""
    design, draws = fit.observed(data), fit.tastes.draws
    # The likelihood is linear in the weights, so their mean gives the exact average.
    is_averaged = draws.kind == "posterior" and (fit.tastes.moves_points or draws.fixed is not None)
    tastes = fit.tastes.with_draws(draws.thinned(_DENSITY_DRAWS)) if is_averaged else fit.tastes
    total = np.full(design.layout.n_people, -np.inf)
    for state in tastes.states(is_averaged):
        total = np.logaddexp(total, log_likelihoods(state, design, fit.kernel))
    return design.pooled(total - np.log(tastes.draws.size if is_averaged else 1))


def _require_random(fit: Fitted) -> list[str]:
    if not fit.terms.random:
        raise SpecificationError(
            "The model has no random coefficients, so everyone's tastes are fit.fixed. List one in "
            + phrase("random")
            + "."
        )
    return list(fit.terms.random_names)


def individual(fit: Fitted, data: ChoiceData, draws: bool) -> Any:
    names, design = _require_random(fit), fit.of_individuals(data)
    size, order = 2 * len(names) * data.n_people, data.core.person_order
    fit.require_room(draws, size, f"The tastes of {data.n_people:,} people", _PART)

    def compute(state: State) -> Floats:
        return given_choices(state, design, fit.kernel, Nodes.moments)[:, order]

    values, people = fit.over_draws(draws, compute, size), data.core.people[order]
    coords = {"statistic": ["mean", "sd"], "coefficient": names}
    if draws:
        labels = {"person": ("person", np.asarray(people)), **coords}
        return fit.tastes.draws.label(values, list(labels), labels, "individual")
    columns = pd.MultiIndex.from_product(list(coords.values()), names=list(coords))
    return pd.DataFrame(values[0].reshape(len(people), -1), index=people, columns=columns)


def individual_weights(fit: Fitted, data: ChoiceData, draws: bool) -> Any:
    names, design = _require_random(fit), fit.of_individuals(data)
    n_points, order = len(next(fit.tastes.population(draws)).points), data.core.person_order
    what = f"The weights of {data.n_people:,} people on {n_points:,} points"
    fit.require_room(draws, 3 * data.n_people * n_points, what, _PART)
    states = list(fit.tastes.population(draws))
    parts = [given_choices(each, design, fit.kernel, Nodes.by_person)[:, order] for each in states]
    values, people = np.concatenate(parts), data.core.people[order]
    if fit.tastes.is_parametric or design.traits.size:
        _warn_if_coarse(fit, design)
    if not draws:
        return pd.DataFrame(values[0], index=people, columns=pd.RangeIndex(n_points, name="point"))
    points, dims = fit.tastes.points, ["point"]
    if fit.tastes.moves_points:
        points = np.reshape(
            [each.points for each in states], (*fit.tastes.draws.shape, n_points, -1)
        )
        dims = ["chain", "draw", "point"]
    coords = {"person": ("person", np.asarray(people)), "point": np.arange(n_points)}
    places = {f"{name}_at": (dims, points[..., k]) for k, name in enumerate(names)}
    return fit.tastes.draws.label(values, ["person", "point"], coords | places, "weight")


def _warn_if_coarse(fit: Fitted, design: Design) -> None:
    (on_points,), (own,) = fit.tastes.population(False), fit.tastes.states(False)
    sample = design.sample(_CHECKED_ROWS)
    rough, exact = (
        given_choices(s, sample, fit.kernel, Nodes.moments)[0] for s in (on_points, own)
    )
    errors = np.linalg.norm(rough[:, 0] - exact[:, 0], axis=0)
    spreads = np.linalg.norm(exact[:, 1], axis=0)
    # Someone whose tastes are certain has no deviation to measure an error against.
    if (errors > _COARSE * spreads + 1e-9 * np.linalg.norm(exact[:, 0], axis=0)).any():
        warn(
            f"The {len(on_points.points):,} shared points are too coarse to be accurate for one "
            f"person: means taken on them are off by about {errors.max() / len(exact) ** 0.5:.2g}. "
            "Use fit.individual, whose nodes suit each person."
        )
