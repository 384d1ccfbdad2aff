"""The plain logit by Newton's method: starting values, and the test for perfect separation."""

from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.layout import Layout


@dataclass(frozen=True, eq=False)
class PlainLogit:
    """The coefficients, and which of them run off to infinity."""

    coefficients: Floats
    separating: Bools


def contrasts(x: Floats, layout: Layout) -> Floats:
    """Each row less its case's first, or the outside good's zeros: all that choices depend on."""
    if layout.outside_good:
        return x
    return x - x[layout.case_starts[:-1]][layout.case_of_row]


def fit_plain_logit(x: Floats, layout: Layout) -> PlainLogit:
    """Fit on (n_rows, n_terms) columns of order 1.

    At a finite optimum Newton's steps vanish along with their gain. Under separation the gain
    vanishes while each step still moves some utilities by about 1, which gives it away.
    """
    coefficients = step = np.zeros(x.shape[1])
    starts, row_weights, outcome = layout.case_starts[:-1], layout.row_weights, layout.outcome
    case_weights = layout.weights[layout.person_of_case]
    value, probability = _evaluate(x @ coefficients, layout, case_weights)
    for _ in range(60):
        gradient = (row_weights * (outcome - probability)) @ x
        weighted = x * probability[:, None]
        means = np.add.reduceat(weighted, starts)
        information = (weighted.T * row_weights) @ x - (means.T * case_weights) @ means
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        if gradient @ step < 1e-8:
            break
        for length in 0.5 ** np.arange(30):
            trial = coefficients + length * step
            new_value, probability = _evaluate(x @ trial, layout, case_weights)
            if new_value >= value:
                break
        coefficients, value = trial, new_value
    moved = np.abs(x[row_weights > 0] @ step).max() > 0.1
    return PlainLogit(coefficients, moved & (np.abs(step) > 0.02 * np.abs(step).max()))


def _evaluate(utility: Floats, layout: Layout, case_weights: Floats) -> tuple[float, Floats]:
    starts, case = layout.case_starts[:-1], layout.case_of_row
    top = np.maximum.reduceat(utility, starts)
    if layout.outside_good:
        top = np.maximum(top, 0.0)
    exponential = np.exp(utility - top[case])
    total = np.add.reduceat(exponential, starts) + (np.exp(-top) if layout.outside_good else 0.0)
    chosen = np.where(layout.chosen >= 0, utility[starts + layout.chosen], 0.0)
    return float(case_weights @ (chosen - top - np.log(total))), exponential / total[case]
