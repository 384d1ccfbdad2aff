"""The choices, packed so that sixteen people's likelihoods are evaluated at once.

A person's cases are cut into *runs* of at most 32. Runs are sorted by length and put side by side
in *blocks* of sixteen, so a block's runs are about equally long however uneven the panel is. A
*slot* is one case from each run of a block. Its rows are the alternatives that were not chosen,
each less the chosen one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import Layout
from rcgrid.samplers.hierarchical.algebra import blank
from rcgrid.samplers.hierarchical.simd import WIDTH

# A product of this many denominators, each at most the size of a choice set, cannot overflow.
_LONGEST_RUN = 32
# The utility of a row that a lane does not have.
_ABSENT = -1e30


class KernelForm(NamedTuple):
    """How a model departs from the logit in preference space.

    Attributes
    ----------
    scale_at
        The scale's position among the terms, or -1. Its column is the price.
    rates
        (n_fixed,) 0, or for a coefficient that must be positive, ``r`` in ``exp(r * sampled)``.
    nests, dissimilarities
        (n_rows,) Each row's nest or -1, and (n_nests,) the positions of their terms.
    """

    scale_at: int
    rates: Floats
    nests: Ints
    dissimilarities: Ints


class Problem(NamedTuple):
    """The data of a hierarchical logit.

    Attributes
    ----------
    x_random, x_fixed
        (n_rows, n_random) and (n_rows, n_fixed), divided by their typical differences in a case.
    layout
        How the rows group into cases and people.
    signs
        (n_random,) 0 for a normal coefficient, or the sign of a lognormal one.
    traits
        (n_people, n_traits), with means of 0 and standard deviations of 1.
    shifted
        (n_shifts, 2) The coefficient and the trait of each shift.
    offset
        (n_rows,) What enters utility with a coefficient of 1, or None.
    form
        Any scale and nests, or None.
    """

    x_random: Floats
    x_fixed: Floats
    layout: Layout
    signs: Floats
    traits: Floats
    shifted: Ints
    offset: Floats | None = None
    form: KernelForm | None = None


class Panel(NamedTuple):
    """The packed data. The people are made up to a multiple of sixteen by some of weight 0.

    Attributes
    ----------
    x
        (n_rows * (n_terms + 1), 16) For each row its terms, the random ones first, and then its
        own utility. Single precision halves what each evaluation reads from memory.
    row_starts, slot_starts
        (n_slots + 1,) The first row of each slot, and (n_blocks + 1,) the first slot of each block.
    owners
        (n_blocks, 16) The person of each run.
    most_rows
        The number of rows in the largest slot.
    signs
        (n_random,) 0 for a normal coefficient, or the sign of a lognormal one.
    weights, traits
        (1, n_people) and (n_traits, n_people).
    shifted
        (n_shifts, 2) The coefficient and the trait of each shift.
    scale_at, rates, dissimilarities
        Those of the ``KernelForm``.
    nests
        (n_rows + n_slots, 16) For each slot the nests of its rows, and then that of the chosen one.
        Empty for the logit in preference space.
    """

    x: NDArray[np.float32]
    row_starts: Ints
    slot_starts: Ints
    owners: Ints
    most_rows: int
    signs: Floats
    weights: Floats
    traits: Floats
    shifted: Ints
    scale_at: int
    rates: Floats
    nests: Floats
    dissimilarities: Ints


def copies_of(layout: Layout) -> Ints:
    """How many people with tastes of their own stand for each one: their frequency, rounded.

    A sampling weight makes no copies. With what is left of a fractional frequency, it multiplies
    the person's terms in the population's updates. If the weights add up to Kish's effective size,
    so do their squares, and the noise of people's draws then adds up to the right variance.
    """
    return np.where(layout.weights > 0, np.maximum(np.rint(layout.counts), 1), 0).astype(np.int64)


def pack(problem: Problem) -> Panel:
    """Pack the data, without people of weight 0."""
    x_random, x_fixed, layout, signs, traits, shifted, offset, form = problem
    copies = copies_of(layout)
    people = np.repeat(np.arange(layout.n_people), copies)
    taken, rows = layout.take(people)
    n_others = np.diff(taken.case_starts) - 1 + taken.outside_good
    slot, lane, slot_starts, owners = _place_cases(taken, n_others)
    heights = np.zeros(slot_starts[-1], dtype=np.int64)
    np.maximum.at(heights, slot, n_others)
    row_starts = np.concatenate([[0], np.cumsum(heights)])

    # The outside good takes the place of the chosen row, or else the last row takes it.
    case = np.repeat(np.arange(taken.n_cases), n_others)
    place = np.arange(len(case)) - (np.cumsum(n_others) - n_others)[case]
    first, chosen = taken.case_starts[case], taken.chosen[case]
    is_swapped = (place == chosen) & (not taken.outside_good)
    other = rows[first + np.where(is_swapped, n_others[case], place)]
    is_inside = (place != chosen) | is_swapped
    picked = rows[first + np.maximum(chosen, 0)]
    columns = [*x_random.T, *x_fixed.T]
    x = blank(row_starts[-1] * (len(columns) + 1), (WIDTH + 1) // 2).view(np.float32)
    x = np.ascontiguousarray(x[:, :WIDTH]).reshape(-1, len(columns) + 1, WIDTH)
    x.fill(0.0)
    row, lane = row_starts[slot[case]] + place, lane[case]
    for term, column in enumerate(columns):
        x[row, term, lane] = column[other] * is_inside - column[picked] * (chosen >= 0)
    x[:, -1] = _ABSENT
    x[row, -1, lane] = 0.0
    if offset is not None:
        x[row, -1, lane] = offset[other] * is_inside - offset[picked] * (chosen >= 0)

    nests = np.full((0 if form is None else row_starts[-1] + len(heights), WIDTH), -1.0)
    if form is None:
        form = KernelForm(
            -1, np.zeros(x_fixed.shape[1]), np.zeros(0, np.int64), np.zeros(0, np.int64)
        )
    else:
        nests[row + slot[case], lane] = np.where(is_inside, form.nests[other], -1)
        last = row_starts[slot[case] + 1] + slot[case]
        nests[last, lane] = np.where(chosen >= 0, form.nests[picked], -1)

    spare = (0, 0), (0, -len(people) % WIDTH)
    return Panel(
        x=x.reshape(-1, WIDTH),
        row_starts=row_starts,
        slot_starts=slot_starts,
        owners=owners,
        most_rows=int(heights.max(initial=0)),
        signs=np.array(signs, dtype=np.float64),
        weights=np.pad((taken.weights / copies[people])[None], spare),
        traits=np.ascontiguousarray(np.pad(traits[people].T, spare), dtype=np.float64),
        shifted=np.ascontiguousarray(shifted, dtype=np.int64),
        scale_at=int(form.scale_at),
        rates=np.array(form.rates, dtype=np.float64),
        nests=nests,
        dissimilarities=np.array(form.dissimilarities, dtype=np.int64),
    )


def _place_cases(layout: Layout, n_others: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Each case's slot and lane, each block's first slot, and the owners of its runs."""
    person = layout.person_of_case
    rank = np.empty(layout.n_cases, dtype=np.int64)
    rank[np.lexsort((-n_others, person))] = np.arange(layout.n_cases) - layout.person_starts[person]
    n_runs = -(-np.diff(layout.person_starts) // _LONGEST_RUN)
    run = (np.cumsum(n_runs) - n_runs)[person] + rank // _LONGEST_RUN
    lengths = np.bincount(run)
    order = np.lexsort((-np.bincount(run, n_others), -lengths))
    block, lane = np.divmod(np.argsort(order)[run], WIDTH)
    slot_starts = np.concatenate([[0], np.cumsum(lengths[order][::WIDTH])])
    owners = np.repeat(np.arange(layout.n_people), n_runs)[order]
    # A spare lane has no rows, so it adds nothing to the person whom it names.
    owners = np.pad(owners, (0, -len(owners) % WIDTH)).reshape(-1, WIDTH)
    return slot_starts[block] + rank % _LONGEST_RUN, lane, slot_starts, owners
