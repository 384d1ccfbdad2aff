"""Pairs of rows within a case, the logit's derivative on each, and summaries of groups."""

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Ints, compiled
from rcgrid.numerics.layout import Layout


def row_pairs(layout: Layout, wanted: Bools) -> tuple[Ints, Ints]:
    """Every (changed, responding) pair of wanted rows in one case, sorted in that order."""
    rows = np.flatnonzero(wanted)
    cases = layout.case_of_row[rows]
    sizes = np.bincount(cases, minlength=layout.n_cases)
    partners, first = sizes[cases], (np.cumsum(sizes) - sizes)[cases]
    shift = np.repeat(first - (np.cumsum(partners) - partners), partners)
    return np.repeat(rows, partners), rows[shift + np.arange(len(shift))]


@compiled
def logit_responses(
    kernel: Floats,
    enters: Floats,
    coefficients: Floats,
    people: Ints,
    weights: Floats,
    changed: Ints,
    responding: Ints,
) -> Floats:
    """(n_draws, n_pairs) The derivative of one row's probability by a column on another row.

    ``kernel`` is (n_rows, n_points) and ``weights`` (n_draws, n_points). The column's coefficients
    are (1 or n_people, n_terms, n_points), and (n_rows, n_terms) ``enters`` has the terms' slopes.
    """
    n_draws, n_points = weights.shape
    out = np.empty((n_draws, len(changed)))
    pull, moved = np.empty(n_points), np.empty(n_points)
    for pair in range(len(changed)):
        row, other = changed[pair], responding[pair]
        if pair == 0 or row != changed[pair - 1]:
            pull[:] = 0.0
            theirs = coefficients[people[row] % len(coefficients)]
            for term in range(len(theirs)):
                if enters[row, term] != 0.0:
                    for r in range(n_points):
                        pull[r] += enters[row, term] * theirs[term, r] * kernel[row, r]
        own = 1.0 if row == other else 0.0
        for r in range(n_points):
            moved[r] = pull[r] * (own - kernel[other, r])
        for draw in range(n_draws):
            total = 0.0
            for r in range(n_points):
                total += weights[draw, r] * moved[r]
            out[draw, pair] = total
    return out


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
