"""What ``likelihood`` gives for the logit, for the nested logit.

Here a slot's chosen alternative is a row too, the last, whose utility is 0. The lanes of a row may
be in different nests, so each nest's work is done in all of them and kept only in its members'.
"""

from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.coefficients import gather, pull_back
from rcgrid.samplers.hierarchical.compiling import entry, linked
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, Lanes, exp, fill, if_less, load, log, store


class _Work(NamedTuple):
    """Lanes for each row of a slot, for each nest, and for each term."""

    upper: Floats  # the utility of the row's nest
    within: Floats  # its probability within the nest
    logs: Floats  # the log of that
    chances: Floats
    inverses: Floats  # 1 over its dissimilarity
    entropies: Floats  # of the choice within each nest
    shares: Floats  # each nest's probability
    by_nest: Floats
    own: Floats
    coefficients: Floats
    slopes: Floats


@linked
def _new_work(panel: Panel, n_terms: int) -> _Work:
    rows, nests, own = panel.most_rows + 1, len(panel.dissimilarities), blank(n_terms, WIDTH)
    return _Work(
        blank(rows, WIDTH),
        blank(rows, WIDTH),
        blank(rows, WIDTH),
        blank(rows, WIDTH),
        blank(rows, WIDTH),
        blank(nests, WIDTH),
        blank(nests, WIDTH),
        blank(nests, WIDTH),
        own,
        own if panel.scale_at < 0 else blank(n_terms, WIDTH),
        blank(n_terms, WIDTH),
    )


@linked
def _if_same(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return if_less((left - right) * (left - right), 0.5, then, otherwise)


@linked
def _slot(panel: Panel, slot: int, work: _Work) -> Lanes:
    """Fill in the rows and the nests, and return the choice's log-probability."""
    x, nests, n_terms = panel.x, panel.nests, len(work.own)
    upper, within, logs, chances, inverses = work[:5]
    start, zero, one = panel.row_starts[slot], fill(0.0), fill(1.0)
    last, at = panel.row_starts[slot + 1] - start, start + slot
    for row in range(last + 1):
        utility, first = zero, (start + row) * (n_terms + 1)
        if row < last:
            utility += load(x, first + n_terms, 0)
            for j in range(n_terms):
                utility += load(x, first + j, 0) * load(work.coefficients, j, 0)
        store(upper, row, 0, utility)
        store(within, row, 0, one)
        store(logs, row, 0, zero)
        store(inverses, row, 0, one)
    for nest in range(len(panel.dissimilarities)):
        value, this = load(work.own, panel.dissimilarities[nest], 0), fill(float(nest))
        inverse, top, total, entropy = 1.0 / value, fill(-1e30), fill(1e-300), zero
        for row in range(last + 1):
            sharp = _if_same(load(nests, at + row, 0), this, load(upper, row, 0) * inverse, top)
            top = if_less(top, sharp, sharp, top)
        for row in range(last + 1):
            odds = exp(load(upper, row, 0) * inverse - top)
            store(chances, row, 0, _if_same(load(nests, at + row, 0), this, odds, zero))
            total += load(chances, row, 0)
        log_sum, reciprocal = top + log(total), 1.0 / total
        for row in range(last + 1):
            its, utility = load(nests, at + row, 0), load(upper, row, 0)
            share, logged = load(chances, row, 0) * reciprocal, utility * inverse - log_sum
            entropy -= share * logged
            store(within, row, 0, _if_same(its, this, share, load(within, row, 0)))
            store(logs, row, 0, _if_same(its, this, logged, load(logs, row, 0)))
            store(inverses, row, 0, _if_same(its, this, inverse, load(inverses, row, 0)))
            store(upper, row, 0, _if_same(its, this, value * log_sum, utility))
        store(work.entropies, nest, 0, entropy)
    top, total = load(upper, last, 0), zero
    for row in range(last):
        top = if_less(top, load(upper, row, 0), load(upper, row, 0), top)
    for row in range(last + 1):
        store(chances, row, 0, load(within, row, 0) * exp(load(upper, row, 0) - top))
        total += load(chances, row, 0)
    reciprocal = 1.0 / total
    for row in range(last + 1):
        store(chances, row, 0, load(chances, row, 0) * reciprocal)
    for nest in range(len(panel.dissimilarities)):
        share, this = zero, fill(float(nest))
        for row in range(last + 1):
            share += _if_same(load(nests, at + row, 0), this, load(chances, row, 0), zero)
        store(work.shares, nest, 0, share)
    return load(logs, last, 0) + load(upper, last, 0) - top - log(total)


@linked
def _add_slopes(panel: Panel, slot: int, pick: int, work: _Work) -> None:
    """Add the derivatives of one row's log-probability to ``slopes`` and ``by_nest``."""
    start, n_terms, zero = panel.row_starts[slot], len(work.own), fill(0.0)
    its, inverse = load(panel.nests, start + slot + pick, 0), load(work.inverses, pick, 0)
    for row in range(panel.row_starts[slot + 1] - start):
        pull = (1.0 - inverse) * load(work.within, row, 0)
        pull = _if_same(load(panel.nests, start + slot + row, 0), its, pull, zero)
        pull -= load(work.chances, row, 0)
        if row == pick:
            pull += inverse
        for j in range(n_terms):
            column = load(panel.x, (start + row) * (n_terms + 1) + j, 0)
            store(work.slopes, j, 0, load(work.slopes, j, 0) + pull * column)
    for nest in range(len(panel.dissimilarities)):
        entropy = load(work.entropies, nest, 0)
        inside = entropy - (load(work.logs, pick, 0) + entropy) * inverse
        slope = _if_same(its, fill(float(nest)), inside, zero)
        slope -= load(work.shares, nest, 0) * entropy
        store(work.by_nest, nest, 0, load(work.by_nest, nest, 0) + slope)


@linked
def nested_scores(panel: Panel, tastes: Floats, fixed: Floats, scores: Floats) -> None:
    """Add to ``scores`` what ``evaluate`` gives."""
    n_terms = len(tastes) + len(fixed)
    work, heights = _new_work(panel, n_terms), blank(1, WIDTH)
    for block in range(len(panel.owners)):
        gather(panel, tastes, fixed, block, work.own, work.coefficients)
        work.slopes.fill(0.0)
        work.by_nest.fill(0.0)
        height = fill(0.0)
        for slot in range(panel.slot_starts[block], panel.slot_starts[block + 1]):
            height += _slot(panel, slot, work)
            _add_slopes(panel, slot, panel.row_starts[slot + 1] - panel.row_starts[slot], work)
        pull_back(panel, work.own, work.by_nest, work.slopes)
        store(heights, 0, 0, height)
        for lane in range(WIDTH):
            person = np.uint64(panel.owners[block, lane])
            for j in range(n_terms):
                scores[j, person] += work.slopes[j, lane]
            scores[n_terms, person] += heights[0, lane]


@entry
def any_information(panel: Panel, tastes: Floats, fixed: Floats, start: int, stop: int) -> Floats:
    """``information`` with nests or a scale: the mean outer product of each row's score."""
    n_terms = len(tastes) + len(fixed)
    result = np.zeros((n_terms * (n_terms + 1) // 2, (stop - start) * WIDTH))
    work = _new_work(panel, n_terms)
    for block in range(start, stop):
        gather(panel, tastes, fixed, block, work.own, work.coefficients)
        at = (block - start) * WIDTH
        for slot in range(panel.slot_starts[block], panel.slot_starts[block + 1]):
            _slot(panel, slot, work)
            for pick in range(panel.row_starts[slot + 1] - panel.row_starts[slot] + 1):
                work.slopes.fill(0.0)
                work.by_nest.fill(0.0)
                _add_slopes(panel, slot, pick, work)
                pull_back(panel, work.own, work.by_nest, work.slopes)
                pair = 0
                for j in range(n_terms):
                    part = load(work.chances, pick, 0) * load(work.slopes, j, 0)
                    for m in range(j + 1):
                        square = part * load(work.slopes, m, 0)
                        store(result, pair, at, load(result, pair, at) + square)
                        pair += 1
    return result
