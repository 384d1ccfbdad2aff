"""Pairs of rows within a case, and sums and medians of groups of them."""

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.layout import Layout


def row_pairs(layout: Layout, wanted: Bools) -> tuple[Ints, Ints]:
    """Every (changed, responding) pair of wanted rows in one case, sorted in that order."""
    rows = np.flatnonzero(wanted)
    cases = layout.case_of_row[rows]
    sizes = np.bincount(cases, minlength=layout.n_cases)
    partners, first = sizes[cases], (np.cumsum(sizes) - sizes)[cases]
    shift = np.repeat(first - (np.cumsum(partners) - partners), partners)
    return np.repeat(rows, partners), rows[shift + np.arange(len(shift))]


def group_sums(values: Floats, groups: Ints, n_groups: int) -> Floats:
    """(n_draws, n_groups) The sums of (n_draws, n) values within each group."""
    return np.array([np.bincount(groups, row, n_groups) for row in values], dtype=np.float64)


def group_medians(values: Floats, weights: Floats, groups: Ints, n_groups: int) -> Floats:
    """(n_draws, n_groups) Weighted medians of (n_draws, n) values, leaving out NaN.

    A whole-number weight counts as that many copies, so equal weights give the usual median.
    """
    out = np.full((len(values), n_groups), np.nan)
    by_group = np.argsort(groups, kind="stable")
    present, starts, sizes = np.unique(groups[by_group], return_index=True, return_counts=True)
    # Groups of one size are sorted together, since there may be millions of small ones.
    for size in np.unique(sizes):
        members = by_group[starts[sizes == size, None] + np.arange(size)]
        block = values[:, members]
        order = np.argsort(block, axis=2)
        block = np.take_along_axis(block, order, axis=2)
        mass = np.take_along_axis(weights[members][None], order, axis=2) * ~np.isnan(block)
        cumulative = np.cumsum(mass, axis=2)
        half = cumulative[:, :, -1:] / 2
        lower, upper = (
            np.take_along_axis(block, (cumulative > half * side).argmax(axis=2, keepdims=True), 2)
            for side in (1 - 1e-10, 1 + 1e-10)
        )
        out[:, present[sizes == size]] = np.where(half > 0, (lower + upper) / 2, np.nan)[:, :, 0]
    return out
