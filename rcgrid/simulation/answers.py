"""Simulated choices written back as shares, rankings or best-worst answers."""

import numpy as np

from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.shares import ShareColumns
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import WORST, Layout
from rcgrid.numerics.stages import Stages


def with_shares(markets: CheckedTable, chosen: Ints) -> CheckedTable:
    """From the choices of ``markets.one_by_one``, whose people are in the markets' order."""
    layout, columns = markets.layout, markets.answers
    assert isinstance(columns, ShareColumns)
    market = np.repeat(np.arange(layout.n_cases), np.rint(layout.counts).astype(np.int64))
    rows = (layout.case_starts[market] + chosen)[chosen >= 0]
    values = np.bincount(rows, minlength=layout.n_rows).astype(np.float64)
    if columns.share is not None:
        columns = columns.settled(markets.places, markets.structure)
        values *= (100 if columns.percent else 1) / np.maximum(layout.counts, 1)[layout.case_of_row]
    return _written(markets, {columns.share or str(columns.count): values}, 0.0)


def with_places(tasks: CheckedTable, chances: Floats, rng: np.random.Generator) -> CheckedTable:
    """As many ranks as before, or a best and a worst, from (n_rows,) first choices' chances."""
    layout, named = tasks.layout, tasks.named
    assert layout.places is not None
    utilities = np.log(np.maximum(chances, 1e-300))
    if layout.in_pairs:
        pairs = Stages.of(layout)
        picked = _ranks(pairs.values(utilities), pairs.layout, rng) == 1
        places = np.zeros(layout.n_rows)
        places[pairs.plus[picked]], places[pairs.minus[picked]] = 1, WORST
    else:
        ranks = _ranks(utilities, layout, rng)
        n_ranked = np.bincount(layout.case_of_row, layout.places > 0)[layout.case_of_row]
        if "rank" in named:
            return _written(
                tasks, {named["rank"]: np.where(ranks <= n_ranked, ranks, np.nan)}, np.nan
            )
        is_worst = _ranks(np.where(ranks == 1, -np.inf, -utilities), layout, rng) == 1
        places = np.select([ranks == 1, is_worst], [1.0, WORST], 0.0)
    if named["best"] == named["worst"]:
        return _written(tasks, {named["best"]: places}, 0.0)
    marks = {named["best"]: 1.0 * (places == 1), named["worst"]: 1.0 * (places == WORST)}
    return _written(tasks, marks, 0.0)


def _ranks(utilities: Floats, layout: Layout, rng: np.random.Generator) -> Floats:
    """(n_rows,) Each row's rank in its case, from 1, once a logit's errors are added."""
    order = np.lexsort((-utilities - rng.gumbel(size=len(utilities)), layout.case_of_row))
    return np.asarray(np.argsort(order) - layout.case_starts[layout.case_of_row] + 1.0)


def _written(data: CheckedTable, columns: dict[str, Floats], unavailable: float) -> CheckedTable:
    filled = {name: np.full(len(data.table), unavailable) for name in columns}
    for name, values in columns.items():
        filled[name][data.rows] = values
    return data.rebuilt(data.table.assign(**filled), same_choices=True)
