"""Predicted probabilities and market shares, for anybody or given people's earlier choices."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, first_few
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.pairs import group_sums
from rcgrid.numerics.threads import map_threads
from rcgrid.postestimation.fitted import Fitted, before_choices
from rcgrid.spec.design import Design
from rcgrid.tastes.nodes import Nodes, State

# With more labels than this, a table of them by the points would outgrow the rows themselves.
_FEW_LABELS = 200


def predict(fit: Fitted, data: ChoiceData, given: ChoiceData | None, draws: bool) -> Any:
    design, index = fit.utility.design(data), data.core.row_index()
    what = f"{len(index):,} probabilities"
    fit.require_room(draws, len(index), what, "Predict on part of the data at a time.")
    available = _predictor(fit, data, design, given)

    def compute(state: State) -> Floats:
        values = np.zeros((state.size, len(index)))
        values[:, design.rows] = available(state)
        return values

    values = fit.over_draws(draws, compute, len(index))
    if not draws:
        return pd.Series(values[0], index=index, name="probability")
    roles = ["person", "case", "alternative"][-index.nlevels :]
    coords = {role: ("row", np.asarray(index.get_level_values(i))) for i, role in enumerate(roles)}
    return fit.tastes.draws.label(
        values, ["row"], {"row": np.arange(len(index)), **coords}, "probability"
    )


def market_shares(fit: Fitted, data: ChoiceData, given: ChoiceData | None, draws: bool) -> Any:
    from scipy.sparse import csr_array

    design = fit.utility.design(data)
    layout, labels = design.layout, data.alternatives
    available = _predictor(fit, data, design, given)

    def by_row(state: State) -> Floats:
        return group_sums(available(state) * layout.row_weights, design.positions, len(labels))

    def by_point(state: State) -> Floats:
        def on(chunk: Design) -> Floats:
            nodes, rows = state.before(chunk), np.arange(chunk.layout.n_rows)
            entries = (chunk.layout.row_weights, (chunk.positions, rows))
            adding = csr_array(entries, shape=(len(labels), len(rows)))
            matrix = fit.kernel.matrix(chunk, nodes.points, nodes.fixed)
            return nodes.sums(matrix, chunk.layout.person_of_row, adding)

        return reduce(np.add, design.map(on, state.width))

    if given is None and len(labels) <= _FEW_LABELS:
        values = fit.over_draws(draws, by_point, len(labels), layout.n_rows)
    else:
        values = fit.over_draws(draws, by_row, layout.n_rows)
    values /= layout.weights[layout.person_of_case].sum()
    if not draws:
        return pd.Series(values[0], index=labels, name="share")
    coords = {"alternative": ("alternative", np.asarray(labels))}
    return fit.tastes.draws.label(values, ["alternative"], coords, "share")


def _predictor(
    fit: Fitted, data: ChoiceData, design: Design, given: ChoiceData | None
) -> Callable[[State], Floats]:
    """A function from a state to (n_draws, n_rows) probabilities."""

    def averaged(chunk: Design, nodes: Nodes) -> Floats:
        matrix = fit.kernel.matrix(chunk, nodes.points, nodes.fixed)
        return nodes.average(matrix, chunk.layout.person_of_row)

    if given is None:
        return lambda state: before_choices(state, design, averaged)
    earlier, history = fit.of_individuals(given), _histories(data, given)
    strangers, known = np.flatnonzero(history < 0), np.flatnonzero(history >= 0)

    def compute(state: State) -> Floats:
        def on(people: Ints) -> Floats:
            chunk = design.take(people)
            if history[people[0]] < 0:
                return averaged(chunk, state.before(chunk))
            past = earlier.take(history[people])
            parts = (state.carried(nodes, past, chunk) for nodes in state.given(past, fit.kernel))
            return np.concatenate([averaged(chunk, nodes) for nodes in parts])

        jobs = design.chunks(state.width, strangers)
        for people in design.chunks(state.given_width(fit.kernel), known):
            # People may have far more earlier rows than new ones.
            sizes = [
                len(part) for part in earlier.chunks(state.given_width(fit.kernel), history[people])
            ]
            jobs += np.split(people, np.cumsum(sizes)[:-1])
        out = np.empty((state.size, design.layout.n_rows))
        for people, values in zip(jobs, map_threads(on, jobs), strict=True):
            out[:, design.layout.take(people)[1]] = values
        return out

    return compute


def _histories(data: ChoiceData, given: ChoiceData) -> Ints:
    """(n_people,) Each person's position in ``given``, or -1."""
    if (data.core.roles.person is None) != (given.core.roles.person is None):
        raise DataError(
            "Only one of the data and given= has a person column, so their people cannot be "
            "matched. Build both with person=."
        )
    history: Ints = given.core.people.get_indexer(data.core.people).astype(np.int64)
    if (history < 0).all():
        theirs, ours = (first_few(map(repr, d.core.people[:3].tolist())) for d in (given, data))
        raise DataError(
            f"Nobody in the data ({ours}, ...) appears in given= ({theirs}, ...). Label people "
            "alike in both, or leave given= out to predict for new people."
        )
    return history
