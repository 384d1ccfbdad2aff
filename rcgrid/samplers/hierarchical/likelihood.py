"""Each person's logit likelihood at their own coefficients, with its gradient and information.

``tastes`` is (n_random, n_people), in the coordinates in which the population is normal: the
logarithm of a lognormal coefficient. Derivatives are by those, and then by the fixed coefficients.
"""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.coefficients import gather, pull_back
from rcgrid.samplers.hierarchical.compiling import entry, linked
from rcgrid.samplers.hierarchical.nests import nested_scores
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, exp, fill, if_less, load, store


@linked
def _singles(n_rows: int) -> Floats:
    """Lanes in single precision, with three rows to spare."""
    return blank(n_rows + 3, (WIDTH + 1) // 2).view(np.float32)


@linked
def _four_rows(first: int, row: int, n_rows: int, stride: int) -> tuple[int, int, int, int]:
    start, last = first + row * stride, first + (n_rows - 1) * stride
    return (
        start,
        min(start + stride, last),
        min(start + 2 * stride, last),
        min(start + 3 * stride, last),
    )


@entry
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
            # Four rows at a time share each load. Past the slot's end, its last row is repeated.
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


@entry
def information(panel: Panel, tastes: Floats, fixed: Floats, start: int, stop: int) -> Floats:
    """(n_pairs, n_runs) Fisher's information in each run of these blocks: its lower triangle.

    This is for the logit in preference space; ``any_information`` is slower, and takes any model.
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
