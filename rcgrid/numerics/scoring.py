"""Scores of held-out predictions, for many penalties at once."""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.numerics.layout import Layout

HELD_OUT_SUMS = ("squares", "log_likelihood", "inside_log_likelihood", "correct", "rows", "cases")
# The outside good's probability is one minus a sum, so anything smaller is rounding.
_LEAST_PROBABILITY = 1e-15


def held_out_sums(predicted: Floats, layout: Layout) -> Floats:
    """(HELD_OUT_SUMS, n_penalties) weighted sums, from (n_rows, n_penalties) probabilities."""
    weights = layout.weights[layout.person_of_case]
    if layout.shares is None:
        return _of_choices(
            predicted, layout.case_starts, layout.chosen, weights, layout.outside_good
        )
    # The squares are the shares' own errors. Those of people's choices add a constant a market,
    # which would only blur the standard error over folds.
    starts, rows = layout.case_starts[:-1], layout.row_weights
    outside, best = 1 - np.add.reduceat(predicted, starts), np.maximum.reduceat(predicted, starts)
    best = np.maximum(best, outside * layout.outside_good)
    people, others = rows * layout.shares, weights * layout.outside_shares
    inside = people @ np.log(np.maximum(predicted, _LEAST_PROBABILITY))
    sums = (
        rows @ (layout.shares[:, None] - predicted) ** 2,
        inside + others @ np.log(np.maximum(outside, _LEAST_PROBABILITY)),
        inside,
        people @ (predicted >= best[layout.case_of_row]) + others @ (outside >= best),
        rows.sum(),
        weights.sum(),
    )
    return np.array(np.broadcast_arrays(*sums))


@compiled
def _of_choices(
    predicted: Floats, case_starts: Ints, chosen: Ints, weights: Floats, outside_good: bool
) -> Floats:
    n_penalties = predicted.shape[1]
    sums = np.zeros((6, n_penalties))
    outside, best = np.empty(n_penalties), np.empty(n_penalties)
    for case in range(len(chosen)):
        first, last, weight = case_starts[case], case_starts[case + 1], weights[case]
        outside[:], best[:] = 1.0, 0.0
        for row in range(first, last):
            outcome = 1.0 if row - first == chosen[case] else 0.0
            for p in range(n_penalties):
                value = predicted[row, p]
                sums[0, p] += weight * (outcome - value) ** 2
                outside[p] -= value
                best[p] = value if value > best[p] else best[p]
        is_inside = chosen[case] >= 0
        own = predicted[first + chosen[case]] if is_inside else outside
        for p in range(n_penalties):
            score = weight * np.log(max(own[p], _LEAST_PROBABILITY))
            sums[1, p] += score
            if is_inside:
                sums[2, p] += score
            if own[p] >= best[p] and not (outside_good and own[p] < outside[p]):
                sums[3, p] += weight
        sums[4, 0] += weight * (last - first)
        sums[5, 0] += weight
    sums[4, :], sums[5, :] = sums[4, 0], sums[5, 0]
    return sums
