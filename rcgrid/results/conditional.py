"""Each person's tastes, given their choices."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, SpecificationError, _first_few
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import map_threads
from rcgrid.results.batches import over_draws, require_room
from rcgrid.results.draws import State
from rcgrid.results.prediction import require_choices
from rcgrid.spec.design import Design

if TYPE_CHECKING:
    from rcgrid.results.fit import Fit

# A mixture of scaled likelihoods below this has lost terms to underflow.
_LEAST_TOTAL = 1e-250
_PART = "Pass part of the data at a time."


def _by_bayes_rule(
    logs: Floats, weights: Floats, compute: Callable[[Floats, Floats, Floats], Floats]
) -> Floats:
    """``compute(likelihoods, weights, totals)``, on scales that do not underflow.

    ``logs`` are (n_people, n_points) log-likelihoods. Person i's weight on point r in draw d is
    ``weights[d, r] * likelihoods[i, r] / totals[d, i]``, which is never formed for all three.
    """
    if len(weights) == 1:
        with np.errstate(divide="ignore"):
            logs, weights = logs + np.log(weights), np.ones_like(weights)
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    totals = weights @ likelihoods.T
    if len(weights) > 1 and totals.min() < _LEAST_TOTAL:
        return np.concatenate([_by_bayes_rule(logs, one[None], compute) for one in weights])
    return compute(likelihoods, weights, totals)


def _design_with_choices(fit: "Fit", data: ChoiceData) -> Design:
    design = fit._terms.design(data)
    require_choices(data)
    return design


def _over_people(
    fit: "Fit", design: Design, state: State, compute: Callable[[Floats, Floats, Floats], Floats]
) -> Floats:
    """(n_draws, n_people, ...)"""

    def on(chunk: Design) -> Floats:
        logs = fit._terms.kernel._log_likelihoods(chunk, state.points, state.fixed)
        return _by_bayes_rule(logs, state.weights, compute)

    return np.concatenate(list(design._map(on, len(state.points))), axis=1)


def _require_random(fit: "Fit") -> list[str]:
    if not fit._terms.random:
        raise SpecificationError(
            "The model has no random coefficients, so everyone's tastes are fit.fixed. List one in "
            "Model(random=[...])."
        )
    return list(fit._terms.random_names)


def individual(fit: "Fit", data: ChoiceData, draws: bool) -> Any:
    names, design = _require_random(fit), _design_with_choices(fit, data)
    size, order = 2 * len(names) * data.n_people, data._person_order
    require_room(fit, draws, size, f"The tastes of {data.n_people:,} people", _PART)

    def compute(state: State) -> Floats:
        centre = state.weights.mean(axis=0) @ state.points
        centred = (state.points - centre).T

        def moments(likelihoods: Floats, weights: Floats, totals: Floats) -> Floats:
            first, second = (
                np.stack([weights * values @ likelihoods.T / totals for values in powers], axis=2)
                for powers in (centred, centred**2)
            )
            return np.stack([centre + first, np.sqrt(np.maximum(second - first**2, 0.0))], axis=2)

        return _over_people(fit, design, state, moments)[:, order]

    values, people = over_draws(fit, draws, compute, size), data._people[order]
    coords = {"statistic": ["mean", "sd"], "coefficient": names}
    if draws:
        labels = {"person": ("person", np.asarray(people)), **coords}
        return fit._draws.label(values, list(labels), labels, "individual")
    columns = pd.MultiIndex.from_product(list(coords.values()), names=list(coords))
    return pd.DataFrame(values[0].reshape(len(people), -1), index=people, columns=columns)


def individual_weights(fit: "Fit", data: ChoiceData, draws: bool) -> Any:
    names, design = _require_random(fit), _design_with_choices(fit, data)
    states = fit._draws.states(fit._estimate) if draws else iter([fit._estimate])
    moving = fit._draws.points if draws else None
    n_points = len(fit.distribution._points if moving is None else moving[0])
    what = f"The weights of {data.n_people:,} people on {n_points:,} points"
    require_room(fit, draws, 3 * data.n_people * n_points, what, _PART)

    def shares(likelihoods: Floats, weights: Floats, totals: Floats) -> Floats:
        products = weights[:, None, :] * likelihoods
        products /= totals[:, :, None]
        return products

    order = data._person_order
    values = np.concatenate([_over_people(fit, design, s, shares)[:, order] for s in states])
    people = data._people[order]
    if not draws:
        return pd.DataFrame(values[0], index=people, columns=pd.RangeIndex(n_points, name="point"))
    points, dims = fit.distribution._points, ["point"]
    if moving is not None:
        points = np.array([moving[draw] for draw in range(len(values))])
        points, dims = points.reshape(*fit._draws.shape, n_points, -1), ["chain", "draw", "point"]
    coords = {"person": ("person", np.asarray(people)), "point": np.arange(n_points)}
    places = {f"{name}_at": (dims, points[..., k]) for k, name in enumerate(names)}
    return fit._draws.label(values, ["person", "point"], coords | places, "weight")


def conditional_probabilities(
    fit: "Fit", data: ChoiceData, design: Design, given: ChoiceData
) -> Callable[[State], Floats]:
    """A function from a state to (n_draws, n_rows) probabilities, given the earlier choices."""
    earlier, kernel = _design_with_choices(fit, given), fit._terms.kernel
    if (data._roles.person is None) != (given._roles.person is None):
        raise DataError(
            "Only one of the data and given= has a person column, so their people cannot be "
            "matched. Build both with person=."
        )
    history = given._people.get_indexer(data._people).astype(np.int64)
    if (history < 0).all():
        theirs, ours = (_first_few(map(repr, d._people[:3].tolist())) for d in (given, data))
        raise DataError(
            f"Nobody in the data ({ours}, ...) appears in given= ({theirs}, ...). Label people "
            "alike in both, or leave given= out to predict for new people."
        )

    def compute(state: State) -> Floats:
        def on(people: Any) -> Floats:
            chunk, known = design._take(people), history[people] >= 0
            # No history is a likelihood of 1 at every point, which leaves the population's weights.
            logs = np.zeros((len(people), len(state.points)))
            if known.any():
                past = earlier._take(history[people][known])
                logs[known] = np.concatenate(
                    [
                        kernel._log_likelihoods(past._take(part), state.points, state.fixed)
                        for part in past._chunks(len(state.points))
                    ]
                )
            matrix = kernel._matrix(chunk, state.points, state.fixed)
            person = chunk.layout.person_of_case[chunk.layout.case_of_row]
            return _by_bayes_rule(
                logs,
                state.weights,
                lambda likelihoods, weights, totals: (
                    weights @ (likelihoods[person] * matrix).T / totals[:, person]
                ),
            )

        return np.concatenate(list(map_threads(on, design._chunks(len(state.points)))), axis=1)

    return compute
