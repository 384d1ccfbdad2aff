"""Intervals for answers that take a pass over the data in each draw, at a bounded cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import RcgridError
from rcgrid.numerics.nodes import paired_nodes
from rcgrid.numerics.transforms import standardise
from rcgrid.postestimation.intervals import as_table, from_draws
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import noting_held
from rcgrid.study.gathering import held_warnings
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.normals import TransformedNormals
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.shifted import Shifted

# It gives (draw x quantity), or at the estimate a single row.
type Quantities = Callable[[Fit, ChoiceData, bool], pd.DataFrame]

_DRAWS = 200
# The nodes that stand for a normal in a draw, for each of its components up to the fourth.
_NODES = 128
# Products of a row, a point and a draw that take about half a second; and the fewest rows and
# cases that stand for the data.
_WORK, _LEAST_ROWS, _LEAST_CASES = 5 * 10**7, 1500, 50


def with_intervals(fit: Fit, data: ChoiceData, compute: Quantities, prob: float) -> pd.DataFrame:
    """The estimates on all the data, which has no choices, with their intervals.

    The draws are taken on fewer nodes, and on large data on a sample of the cases. How far each
    lies from the estimate made in that way is then added to the full estimate.
    """
    estimates, draws = compute(fit, data, False).iloc[0], None
    if fit.core.tastes.draws.size > 1:
        tastes = _lighter(fit.core.tastes)
        # Draws that differ only in their weights share one pass.
        passes = tastes.draws.size if tastes.moves_points or tastes.draws.fixed is not None else 1
        light = replace(fit, distribution=Distribution.of(tastes))
        with held_warnings():  # The estimate has given them.
            for sample in dict.fromkeys(
                [_sample(data, passes * len(tastes.unshifted.weights)), data]
            ):
                try:
                    moves = compute(light, sample, True) - compute(light, sample, False).iloc[0]
                except RcgridError:  # The sample may lack an alternative that is named.
                    continue
                draws = (moves.reindex(columns=estimates.index) + estimates).to_numpy()
                break
    values = from_draws(estimates.to_numpy(), draws, prob)
    return noting_held(fit, as_table(values, estimates.index, prob))


def _lighter(tastes: Tastes) -> Tastes:
    tastes = tastes.with_draws(tastes.draws.thinned(_DRAWS))
    if not isinstance(base := tastes.unshifted, TransformedNormals) or len(base.weights) == 1:
        return tastes
    size = _NODES * min(base.estimate.shares.shape[1], 4)
    nodes = standardise(paired_nodes(size, len(base.names)), base.shapes)
    kept = {"names": base.names, "fixed": base.fixed, "draws": base.draws}
    base = base.of(base.estimate, base.shapes, nodes, weights=np.full(size, 1 / size), **kept)
    return Shifted.of(base, tastes.shifts, tastes.profiles) if isinstance(tastes, Shifted) else base


def _sample(data: ChoiceData, work_of_a_row: int) -> ChoiceData:
    layout = data.core.layout
    share = max(_WORK / work_of_a_row, _LEAST_ROWS) / layout.n_rows
    counted = np.flatnonzero(layout.weights[layout.person_of_case] > 0)
    if (size := max(round(share * layout.n_cases), _LEAST_CASES)) >= len(counted):
        return data
    cases = np.random.default_rng(0).choice(counted, size, replace=False)
    keep = np.zeros(len(data.core.table), dtype=bool)
    keep[data.core.rows[np.isin(layout.case_of_row, cases)]] = True
    return data.query(lambda _: keep)
