"""Each person's likelihood at their own coefficients, with its gradient and information.

``tastes`` is (n_random, n_people), in the coordinates in which the population is normal: the
logarithm of a lognormal coefficient. Derivatives are by those, and then by the fixed coefficients.
``own`` holds the model's coefficients for the sixteen runs of a block: a lognormal one and a
positive fixed one are exponentiated. With a scale, utility's are that times the others.

For the nested logit a slot's chosen alternative is a row too, the last, whose utility is 0. The
lanes of a row may be in different nests, so each nest's work is done in all of them and kept only
in its members'.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import (
    WIDTH,
    Lanes,
    exp,
    fill,
    if_less,
    jit,
    jit_entry,
    load,
    log,
    store,
)


@jit
def gather(
    panel: Panel, tastes: Floats, fixed: Floats, block: int, own: Floats, coefficients: Floats
) -> None:
    """Fill ``own`` and utility's ``coefficients``, which are one array unless there is a scale."""
    signs, rates, k, at = panel.signs, panel.rates, len(tastes), panel.scale_at
    for lane in range(WIDTH):
        person = np.uint64(panel.owners[block, lane])
        for j in range(k):
            own[j, lane] = tastes[j, person]
    for j in range(k):
        if signs[j] != 0.0:
            store(own, j, 0, signs[j] * exp(load(own, j, 0)))
    for j in range(len(fixed)):
        store(own, k + j, 0, fill(math.exp(rates[j] * fixed[j]) if rates[j] else fixed[j]))
    if at >= 0:
        for j in range(k + len(fixed)):
            store(coefficients, j, 0, load(own, j, 0) * load(own, at, 0))
        store(coefficients, at, 0, 0.0 - load(own, at, 0))


@jit
def pull_back(panel: Panel, own: Floats, by_nest: Floats, slopes: Floats) -> None:
    """Turn slopes by utility's coefficients, and those by each nest, into the sampler's."""
    signs, rates, at = panel.signs, panel.rates, panel.scale_at
    k = len(signs)
    if at >= 0:
        by_scale = fill(0.0) - load(slopes, at, 0)
        for j in range(k + len(rates)):
            if j != at:
                by_scale += load(slopes, j, 0) * load(own, j, 0)
                store(slopes, j, 0, load(slopes, j, 0) * load(own, at, 0))
        store(slopes, at, 0, by_scale)
    for nest in range(len(panel.dissimilarities)):
        j = panel.dissimilarities[nest]
        store(slopes, j, 0, load(slopes, j, 0) + load(by_nest, nest, 0))
    for j in range(k):
        if signs[j] != 0.0:
            store(slopes, j, 0, load(slopes, j, 0) * load(own, j, 0))
    for j in range(len(rates)):
        if rates[j] != 0.0:
            store(slopes, k + j, 0, load(slopes, k + j, 0) * load(own, k + j, 0) * rates[j])


class _NestBuffers(NamedTuple):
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


@jit
def _nest_buffers(panel: Panel, n_terms: int) -> _NestBuffers:
    rows, nests, own = panel.most_rows + 1, len(panel.dissimilarities), blank(n_terms, WIDTH)
    return _NestBuffers(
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


@jit
def _if_same(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return if_less((left - right) * (left - right), 0.5, then, otherwise)


@jit
def _slot(panel: Panel, slot: int, work: _NestBuffers) -> Lanes:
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


@jit
def _add_slopes(panel: Panel, slot: int, pick: int, work: _NestBuffers) -> None:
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


@jit
def nested_scores(panel: Panel, tastes: Floats, fixed: Floats, scores: Floats) -> None:
    """Add to ``scores`` what ``evaluate`` gives."""
    n_terms = len(tastes) + len(fixed)
    work, totals = _nest_buffers(panel, n_terms), blank(1, WIDTH)
    for block in range(len(panel.owners)):
        gather(panel, tastes, fixed, block, work.own, work.coefficients)
        work.slopes.fill(0.0)
        work.by_nest.fill(0.0)
        log_density = fill(0.0)
        for slot in range(panel.slot_starts[block], panel.slot_starts[block + 1]):
            log_density += _slot(panel, slot, work)
            _add_slopes(panel, slot, panel.row_starts[slot + 1] - panel.row_starts[slot], work)
        pull_back(panel, work.own, work.by_nest, work.slopes)
        store(totals, 0, 0, log_density)
        for lane in range(WIDTH):
            person = np.uint64(panel.owners[block, lane])
            for j in range(n_terms):
                scores[j, person] += work.slopes[j, lane]
            scores[n_terms, person] += totals[0, lane]


@jit_entry
def general_information(
    panel: Panel, tastes: Floats, fixed: Floats, start: int, stop: int
) -> Floats:
    """``information`` with nests or a scale: the mean outer product of each row's score."""
    n_terms = len(tastes) + len(fixed)
    result = np.zeros((n_terms * (n_terms + 1) // 2, (stop - start) * WIDTH))
    work = _nest_buffers(panel, n_terms)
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


@jit
def _singles(n_rows: int) -> Floats:
    """Lanes in single precision, with three rows to spare."""
    return blank(n_rows + 3, (WIDTH + 1) // 2).view(np.float32)


@jit
def _four_rows(first: int, row: int, n_rows: int, stride: int) -> tuple[int, int, int, int]:
    """Where this row and the next three start. Past the slot's end, its last row is repeated."""
    start, last = first + row * stride, first + (n_rows - 1) * stride
    second, third = min(start + stride, last), min(start + 2 * stride, last)
    return start, second, third, min(start + 3 * stride, last)


@jit_entry
def evaluate(panel: Panel, tastes: Floats, fixed: Floats, scores: Floats) -> None:
    """Fill (n_terms + 1, n_people) ``scores`` with the gradient, and last the log-likelihood."""
    scores.fill(0.0)
    if len(panel.dissimilarities):
        nested_scores(panel, tastes, fixed, scores)
        return
    x, owners = panel.x, panel.owners
    row_starts, slot_starts = panel.row_starts, panel.slot_starts
    n_terms = len(tastes) + len(fixed)
    stride = n_terms + 1
    own, sums, odds = _singles(n_terms), _singles(n_terms), _singles(panel.most_rows)
    coefficients = own if panel.scale_at < 0 else _singles(n_terms)
    ends, zero = blank(2, WIDTH), fill(np.float32(0.0))
    for block in range(len(owners)):
        gather(panel, tastes, fixed, block, own, coefficients)
        sums.fill(0.0)
        tops, denominators = fill(0.0), fill(1.0)
        for slot in range(slot_starts[block], slot_starts[block + 1]):
            first, n_rows = row_starts[slot] * stride, row_starts[slot + 1] - row_starts[slot]
            top = zero
            # Four rows at a time share each load.
            for row in range(0, n_rows, 4):
                a, b, c, d = _four_rows(first, row, n_rows, stride)
                one, two = load(x, a + n_terms, 0), load(x, b + n_terms, 0)
                three, four = load(x, c + n_terms, 0), load(x, d + n_terms, 0)
                for j in range(n_terms):
                    coefficient = load(coefficients, j, 0)
                    one += load(x, a + j, 0) * coefficient
                    two += load(x, b + j, 0) * coefficient
                    three += load(x, c + j, 0) * coefficient
                    four += load(x, d + j, 0) * coefficient
                for place, utility in enumerate((one, two, three, four)):
                    store(odds, row + place, 0, utility)
                    top = if_less(top, utility, utility, top)
            denominator = exp(zero - top)
            for row in range(n_rows):
                value = exp(load(odds, row, 0) - top)
                store(odds, row, 0, value)
                denominator += value
            for place in range(3):
                store(odds, n_rows + place, 0, zero)
            tops += top
            denominators *= denominator
            inverse = 1.0 / denominator
            for row in range(0, n_rows, 4):
                a, b, c, d = _four_rows(first, row, n_rows, stride)
                one, two = load(odds, row, 0), load(odds, row + 1, 0)
                three, four = load(odds, row + 2, 0), load(odds, row + 3, 0)
                for j in range(n_terms):
                    pull = one * load(x, a + j, 0) + two * load(x, b + j, 0)
                    pull = pull + three * load(x, c + j, 0) + four * load(x, d + j, 0)
                    store(sums, j, 0, load(sums, j, 0) - pull * inverse)
        pull_back(panel, own, ends, sums)  # There are no nests, so it does not read `ends`.
        store(ends, 0, 0, tops)
        store(ends, 1, 0, denominators)
        for lane in range(WIDTH):
            person = np.uint64(owners[block, lane])
            for j in range(n_terms):
                scores[j, person] += sums[j, lane]
            scores[n_terms, person] -= ends[0, lane] + math.log(ends[1, lane])


@jit_entry
def information(panel: Panel, tastes: Floats, fixed: Floats, start: int, stop: int) -> Floats:
    """(n_pairs, n_runs) Fisher's information in each run of these blocks: its lower triangle.

    This is for the logit in preference space. The slower ``general_information`` takes any model.
    """
    x, signs, row_starts = panel.x, panel.signs, panel.row_starts
    n_terms = len(tastes) + len(fixed)
    stride, n_pairs = n_terms + 1, n_terms * (n_terms + 1) // 2
    result = blank(n_pairs, (stop - start) * WIDTH)
    coefficients, mean = blank(n_terms, WIDTH), blank(n_terms, WIDTH)
    odds, sums = blank(panel.most_rows, WIDTH), blank(n_pairs, WIDTH)
    for block in range(start, stop):
        gather(panel, tastes, fixed, block, coefficients, coefficients)
        sums.fill(0.0)
        for slot in range(panel.slot_starts[block], panel.slot_starts[block + 1]):
            first, n_rows = row_starts[slot] * stride, row_starts[slot + 1] - row_starts[slot]
            top = fill(0.0)
            for row in range(n_rows):
                utility = fill(0.0) + load(x, first + row * stride + n_terms, 0)
                for j in range(n_terms):
                    utility += load(x, first + row * stride + j, 0) * load(coefficients, j, 0)
                store(odds, row, 0, utility)
                top = if_less(top, utility, utility, top)
            denominator = exp(0.0 - top)
            for row in range(n_rows):
                store(odds, row, 0, exp(load(odds, row, 0) - top))
                denominator += load(odds, row, 0)
            mean.fill(0.0)
            for row in range(n_rows):
                chance, pair = load(odds, row, 0) / denominator, 0
                for j in range(n_terms):
                    part = chance * load(x, first + row * stride + j, 0)
                    store(mean, j, 0, load(mean, j, 0) + part)
                    for m in range(j + 1):
                        square = part * load(x, first + row * stride + m, 0)
                        if row == n_rows - 1:
                            square -= load(mean, j, 0) * load(mean, m, 0)
                        store(sums, pair, 0, load(sums, pair, 0) + square)
                        pair += 1
        pair = 0
        for j in range(n_terms):
            if j >= len(signs) or signs[j] == 0.0:
                store(coefficients, j, 0, fill(1.0))
            for m in range(j + 1):
                slopes = load(coefficients, j, 0) * load(coefficients, m, 0)
                store(result, pair, (block - start) * WIDTH, load(sums, pair, 0) * slopes)
                pair += 1
    return result
