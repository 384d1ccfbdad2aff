"""Predicted probabilities and market shares, for anybody or given people's earlier choices."""

from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.responses import group_sums
from rcgrid.results.batches import over_draws, require_room
from rcgrid.results.conditional import conditional_probabilities
from rcgrid.results.draws import State
from rcgrid.results.prediction import probabilities
from rcgrid.spec.design import Design

if TYPE_CHECKING:
    from rcgrid.results.fit import Fit

_FEW_LABELS = 200


def predict(fit: "Fit", data: ChoiceData, given: ChoiceData | None, draws: bool) -> Any:
    design, index = fit._terms.design(data), data._row_index()
    what = f"{len(index):,} probabilities"
    require_room(fit, draws, len(index), what, "Predict on part of the data at a time.")
    available = _predictor(fit, data, design, given)

    def compute(state: State) -> Floats:
        values = np.zeros((len(state.weights), len(index)))
        values[:, design.rows] = available(state)
        return values

    values = over_draws(fit, draws, compute, len(index))
    if not draws:
        return pd.Series(values[0], index=index, name="probability")
    roles = ["person", "case", "alternative"][-index.nlevels :]
    coords = {role: ("row", np.asarray(index.get_level_values(i))) for i, role in enumerate(roles)}
    return fit._draws.label(
        values, ["row"], {"row": np.arange(len(index)), **coords}, "probability"
    )


def market_shares(fit: "Fit", data: ChoiceData, given: ChoiceData | None, draws: bool) -> Any:
    from scipy.sparse import csr_array

    design = fit._terms.design(data)
    layout, labels = design.layout, data.alternatives
    available = _predictor(fit, data, design, given)

    def by_row(state: State) -> Floats:
        return group_sums(available(state) * layout.row_weights, design.positions, len(labels))

    def by_point(state: State) -> Floats:
        # Summing over cases first lets any number of draws share one pass through the data.
        def on(chunk: Design) -> Floats:
            rows = np.arange(chunk.layout.n_rows)
            entries = (chunk.layout.row_weights, (chunk.positions, rows))
            sums = csr_array(entries, shape=(len(labels), len(rows)))
            return np.asarray(sums @ fit._terms.kernel._matrix(chunk, state.points, state.fixed))

        return state.weights @ reduce(np.add, design._map(on, len(state.points))).T

    # With very many labels, a table of them by the points would outgrow the rows themselves.
    if given is None and len(labels) <= _FEW_LABELS:
        values = over_draws(fit, draws, by_point, len(labels), layout.n_rows)
    else:
        values = over_draws(fit, draws, by_row, layout.n_rows)
    values /= layout.weights[layout.person_of_case].sum()
    if not draws:
        return pd.Series(values[0], index=labels, name="share")
    coords = {"alternative": ("alternative", np.asarray(labels))}
    return fit._draws.label(values, ["alternative"], coords, "share")


def _predictor(
    fit: "Fit", data: ChoiceData, design: Design, given: ChoiceData | None
) -> Callable[[State], Floats]:
    if given is None:
        return partial(probabilities, fit._terms.kernel, design)
    return conditional_probabilities(fit, data, design, given)
