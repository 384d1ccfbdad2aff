"""The plain logit by Newton's method: starting values, and the test for perfect separation."""

from dataclasses import dataclass, replace

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.layout import Layout

# A difference this many times its column's usual one is extreme: often a code such as 99999.
EXTREME = 100.0
# Rows are shrunk to this size, in usual differences, while looking for separation.
_SHRUNK = 30.0


@dataclass(frozen=True, eq=False)
class PlainLogit:
    """The coefficients, those that run off to infinity, and those that extreme values decide."""

    coefficients: Floats
    separating: Bools
    swayed: Bools


def contrasts(x: Floats, layout: Layout) -> Floats:
    """Each row less its case's first, or the outside good's zeros: all that choices depend on."""
    if layout.outside_good:
        return x
    return x - x[layout.case_starts[:-1]][layout.case_of_row]


def extreme_rows(column: Floats, layout: Layout) -> Bools:
    """Where a column differs within its case by far more than it does at the median."""
    sizes = np.abs(contrasts(column, layout))
    real = sizes[(sizes > 1e-9 * np.abs(column)) & (layout.row_weights > 0)]
    if 2 * np.count_nonzero(EXTREME * real >= real.max(initial=0.0)) >= len(real):
        return np.zeros(len(column), dtype=bool)
    return np.asarray(sizes > EXTREME * np.median(real))


def fit_plain_logit(x: Floats, layout: Layout, offset: Floats | None = None) -> PlainLogit:
    """Fit on (n_rows, n_terms) columns whose usual differences within a case are of order 1.

    At a finite optimum Newton's steps vanish along with their gain. Under separation the gain
    vanishes while each step still moves some utilities by about 1, which gives it away. A huge
    row would be moved as much by a tiny step, so the test is made with such rows shrunk towards
    the chosen one, which cannot change whether there is separation. Nor can an (n_rows,) offset,
    which that test therefore leaves out.
    """
    if offset is not None:
        found = fit_plain_logit(x, layout)
        if found.separating.any():
            return found
        both, layout = _against_chosen(np.column_stack([x, offset]), layout)
        x, offset = both[:, :-1], both[:, -1]
        # The columns first take up what they can of the offset, however large it is.
        start = found.coefficients - np.linalg.lstsq(x, offset)[0]
        return replace(found, coefficients=_newton(x, layout, start, offset)[0])
    x, layout = _against_chosen(x, layout)
    sizes = np.abs(x).max(axis=1)
    shrunk = x / np.maximum(sizes / _SHRUNK, 1.0)[:, None] if sizes.max() > _SHRUNK else x
    coefficients, step = _newton(shrunk, layout, np.zeros(x.shape[1]))
    moved = np.abs(shrunk[layout.row_weights > 0] @ step).max() > 0.1
    separating = moved & (np.abs(step) > 0.02 * np.abs(step).max())
    if moved or shrunk is x:
        return PlainLogit(coefficients, separating, np.zeros_like(separating))
    tamed = coefficients
    coefficients = _newton(x, layout, tamed * ((x @ tamed).max() < _SHRUNK))[0]
    is_extreme = np.abs(x[layout.row_weights > 0]).max(axis=0) > EXTREME
    swayed = is_extreme & (np.abs(coefficients - tamed) > np.maximum(0.5 * np.abs(tamed), 0.1))
    return PlainLogit(coefficients, separating, swayed)


def _against_chosen(x: Floats, layout: Layout) -> tuple[Floats, Layout]:
    """Each row less its case's chosen one, with a row of its own for any outside good.

    For market shares it is less the mean of what was chosen, which gives the same likelihood.
    """
    shares = layout.shares
    if layout.outside_good:
        x = np.insert(x, layout.case_starts[1:], 0.0, axis=0)
        if shares is not None:
            shares = np.insert(shares, layout.case_starts[1:], layout.outside_shares)
        layout = replace(
            layout,
            case_starts=layout.case_starts + np.arange(layout.n_cases + 1),
            chosen=np.where(layout.chosen < 0, np.diff(layout.case_starts), layout.chosen),
            outside_good=False,
        )
    if shares is not None:
        # Measured from the likeliest row, those that equal it stay exactly equal to the mean.
        starts = layout.case_starts[:-1]
        x = x - x[np.lexsort((-shares, layout.case_of_row))[starts]][layout.case_of_row]
        return x - np.add.reduceat(x * shares[:, None], starts)[layout.case_of_row], layout
    return x - x[layout.chosen_rows][layout.case_of_row], layout


def _newton(
    x: Floats, layout: Layout, coefficients: Floats, offset: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The last coefficients and the step that would follow, where chosen rows are 0."""
    starts, row_weights = layout.case_starts[:-1], layout.row_weights
    case_weights = layout.weights[layout.person_of_case]
    value, probability = _evaluate(x @ coefficients + offset, layout, case_weights)
    for _ in range(60):
        weighted = x * probability[:, None]
        means = np.add.reduceat(weighted, starts)
        gradient = -case_weights @ means
        information = (weighted.T * row_weights) @ x - (means.T * case_weights) @ means
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        if gradient @ step < 1e-8:
            break
        for length in 0.5 ** np.arange(30):
            trial = coefficients + length * step
            new_value, probability = _evaluate(x @ trial + offset, layout, case_weights)
            if new_value >= value:
                break
        else:
            break
        coefficients, value = trial, new_value
    return coefficients, step


def _evaluate(utility: Floats, layout: Layout, case_weights: Floats) -> tuple[float, Floats]:
    starts, case = layout.case_starts[:-1], layout.case_of_row
    top = np.maximum.reduceat(utility, starts)
    exponential = np.exp(utility - top[case])
    total = np.add.reduceat(exponential, starts)
    return -float(case_weights @ (top + np.log(total))), exponential / total[case]
