"""The loops of the nested logit and of willingness-to-pay space. With no nests it is the logit.

A row's utility is ``scale * (shared + x @ point) + offset``. Its probability is that of its nest,
a logit in ``dissimilarity * log(sum(exp(utility / dissimilarity)))``, times that of the row within
the nest, a logit in ``utility / dissimilarity``. As in ``loops``, points are transposed and
innermost, and come in a stack: one set for everyone, or one for each person.
"""

from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.numerics.logit import loops
from rcgrid.numerics.logit.loops import exp_in_place, subtract_log

# What ``evaluate`` can give, at each point.
PROBABILITIES, LOG_PROBABILITIES, LOG_SUMS, LOG_LIKELIHOODS = range(4)
# The rows of the work on a case, for each of its alternatives. ``_WITHIN`` and ``_LOG_WITHIN`` are
# the probability within the nest, and ``_UPPER`` is the nest's utility.
_MONEY, _UPPER, _WITHIN, _LOG_WITHIN, _CHANCE = range(5)


class Choices(NamedTuple):
    """Some people's rows, with the fixed coefficients applied.

    Attributes
    ----------
    x
        (n_rows, n_random)
    shared, offset
        (n_rows,) The part of utility that the scale multiplies, and the part that it does not.
    scales, scale_at
        A person's scale is their entry of (n_people,) ``scales``, plus the coefficient
        ``scale_at`` of the point unless that is -1. That coefficient's column is not read.
    nests, dissimilarities
        (n_rows,) Each row's nest, or -1 if it stands alone; and (n_nests,), none of them 0.
    case_starts, person_starts, chosen, outside_good
        Those of a ``Layout``.
    """

    x: Floats
    shared: Floats
    offset: Floats
    scales: Floats
    scale_at: int
    nests: Ints
    dissimilarities: Floats
    case_starts: Ints
    person_starts: Ints
    chosen: Ints
    outside_good: bool


@compiled
def _nest(nests: Ints, nest: int, dissimilarity: float, work: Floats, spare: Floats) -> None:
    """Turn the members' utilities into their nest's, and fill in their shares of it."""
    upper, within, logs = work[_UPPER], work[_WITHIN], work[_LOG_WITHIN]
    top, total, minus_log, inverse = spare[0], spare[1], spare[2], 1.0 / dissimilarity
    n_points = len(top)
    for r in range(n_points):
        top[r], total[r], minus_log[r] = -np.inf, 0.0, 0.0
    for j in range(len(nests)):
        if nests[j] == nest:
            for r in range(n_points):
                logs[j, r] = upper[j, r] * inverse
            for r in range(n_points):
                top[r] = logs[j, r] if logs[j, r] > top[r] else top[r]
    for j in range(len(nests)):
        if nests[j] == nest:
            for r in range(n_points):
                logs[j, r] -= top[r]
            for r in range(n_points):
                within[j, r] = logs[j, r]
            exp_in_place(within[j])
            for r in range(n_points):
                total[r] += within[j, r]
    for j in range(len(nests)):
        if nests[j] == nest:
            for r in range(n_points):
                within[j, r] /= total[r]
    subtract_log(minus_log, total)
    for j in range(len(nests)):
        if nests[j] == nest:
            for r in range(n_points):
                logs[j, r] += minus_log[r]
            for r in range(n_points):
                upper[j, r] = dissimilarity * (top[r] - minus_log[r])


@compiled
def _case(
    choices: Choices, case: int, points: Floats, scale: Floats, work: Floats, spare: Floats
) -> None:
    """Fill ``work`` for one case, and leave its log-sum in ``spare[0]``."""
    first, x, n_points = choices.case_starts[case], choices.x, len(scale)
    size = choices.case_starts[case + 1] - first
    money, upper, within = work[_MONEY], work[_UPPER], work[_WITHIN]
    logs, chances, nests = work[_LOG_WITHIN], work[_CHANCE], choices.nests[first : first + size]
    for j in range(size):
        shared, offset = choices.shared[first + j], choices.offset[first + j]
        for r in range(n_points):
            money[j, r] = shared
        for k in range(x.shape[1]):
            value = x[first + j, k]
            if value != 0.0 and k != choices.scale_at:
                for r in range(n_points):
                    money[j, r] += value * points[k, r]
        for r in range(n_points):
            upper[j, r] = scale[r] * money[j, r] + offset
        for r in range(n_points):
            within[j, r], logs[j, r] = 1.0, 0.0
    for nest in range(len(choices.dissimilarities)):
        members = 0
        for j in range(size):
            members += nests[j] == nest
        if members > 1:
            _nest(nests, nest, choices.dissimilarities[nest], work, spare)
    top, total, minus_log = spare[0], spare[1], spare[2]
    for r in range(n_points):
        top[r], total[r], minus_log[r] = 0.0 if choices.outside_good else -np.inf, 0.0, 0.0
    for j in range(size):
        for r in range(n_points):
            top[r] = upper[j, r] if upper[j, r] > top[r] else top[r]
    if choices.outside_good:
        for r in range(n_points):
            total[r] = -top[r]
        exp_in_place(total)
    for j in range(size):
        for r in range(n_points):
            chances[j, r] = upper[j, r] - top[r]
    exp_in_place(chances[:size].reshape(-1))
    for j in range(size):
        for r in range(n_points):
            chances[j, r] *= within[j, r]
        for r in range(n_points):
            total[r] += chances[j, r]
    for j in range(size):
        for r in range(n_points):
            chances[j, r] /= total[r]
    subtract_log(minus_log, total)
    for r in range(n_points):
        top[r] -= minus_log[r]


@compiled
def _add_log_chance(place: int, work: Floats, log_sum: Floats, out: Floats) -> None:
    """Add the log-probability of this place in the case, or of the outside good's -1."""
    if place >= 0:
        for r in range(len(out)):
            out[r] += work[_LOG_WITHIN, place, r] + (work[_UPPER, place, r] - log_sum[r])
    else:
        for r in range(len(out)):
            out[r] -= log_sum[r]


@compiled
def _scale_of(choices: Choices, person: int, points: Floats, out: Floats) -> None:
    for r in range(len(out)):
        out[r] = choices.scales[person]
    if choices.scale_at >= 0:
        for r in range(len(out)):
            out[r] += points[choices.scale_at, r]


@compiled
def evaluate(choices: Choices, points: Floats, wanted: int, out: Floats) -> None:
    """Fill ``out``, which starts at 0, with a column for each point.

    It has a row for each row, for each case (``LOG_SUMS``) or for each person
    (``LOG_LIKELIHOODS``). ``LOG_PROBABILITIES`` has the rows and then each case's outside good.
    """
    n_points, starts = points.shape[2], choices.case_starts
    work = np.empty((5, loops.longest_run(starts), n_points))
    spare, scale = np.empty((3, n_points)), np.empty(n_points)
    for person in range(len(choices.person_starts) - 1):
        own = points[person % len(points)]
        _scale_of(choices, person, own, scale)
        for case in range(choices.person_starts[person], choices.person_starts[person + 1]):
            _case(choices, case, own, scale, work, spare)
            first, size = starts[case], starts[case + 1] - starts[case]
            if wanted == LOG_LIKELIHOODS:
                _add_log_chance(choices.chosen[case], work, spare[0], out[person])
            elif wanted == LOG_SUMS:
                for r in range(n_points):
                    out[case, r] = spare[0, r]
            elif wanted == PROBABILITIES:
                for j in range(size):
                    for r in range(n_points):
                        out[first + j, r] = work[_CHANCE, j, r]
            else:
                for j in range(-1, size):
                    row = first + j if j >= 0 else starts[-1] + case
                    _add_log_chance(j, work, spare[0], out[row])


@compiled
def _differentiate(
    choices: Choices, case: int, work: Floats, spare: Floats, by_utility: Floats, by_nest: Floats
) -> None:
    """The choice's log-probability by each row's utility; and added, by each dissimilarity."""
    first, pick, n_points = choices.case_starts[case], choices.chosen[case], work.shape[2]
    nests = choices.nests[first : choices.case_starts[case + 1]]
    within, logs, chances = work[_WITHIN], work[_LOG_WITHIN], work[_CHANCE]
    own = nests[pick] if pick >= 0 else -1
    inverse = 1.0 / choices.dissimilarities[own] if own >= 0 else 1.0
    for j in range(len(nests)):
        hit, pull = inverse * (j == pick), (1.0 - inverse) * (nests[j] == own)
        for r in range(n_points):
            by_utility[j, r] = hit + pull * within[j, r] - chances[j, r]
    entropy, share = spare[1], spare[2]
    for nest in range(len(by_nest)):
        for r in range(n_points):
            entropy[r], share[r] = 0.0, 0.0
        for j in range(len(nests)):
            if nests[j] == nest:
                for r in range(n_points):
                    entropy[r] -= within[j, r] * logs[j, r]
                for r in range(n_points):
                    share[r] += chances[j, r]
        for r in range(n_points):
            by_nest[nest, r] -= share[r] * entropy[r]
        if nest == own:
            for r in range(n_points):
                by_nest[nest, r] += entropy[r] - (logs[pick, r] + entropy[r]) * inverse


@compiled
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for r in range(len(left)):
        total += left[r] * right[r]
    return total


@compiled
def weighted_slopes(
    choices: Choices, points: Floats, log_weights: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Each person's mixture log-likelihood, under (1 or n_people, n_points) weights.

    Returns
    -------
    tuple
        The log-likelihoods (n_people,); each point's weight given the choices (n_people,
        n_points); and the derivatives by the points (n_people, n_random, n_points), by ``shared``
        (n_rows,), by ``scales`` (n_people,) and by ``dissimilarities`` (n_people, n_nests).
    """
    x, starts, people = choices.x, choices.case_starts, choices.person_starts
    n_people, n_points, n_nests = len(people) - 1, points.shape[2], len(choices.dissimilarities)
    values, shares = np.empty(n_people), np.zeros((n_people, n_points))
    by_points, by_shared = np.zeros((n_people, x.shape[1], n_points)), np.empty(len(x))
    by_scales, by_dissimilarities = np.empty(n_people), np.empty((n_people, n_nests))
    most_rows = loops.most_rows(starts, people)
    work, spare = np.empty((5, loops.longest_run(starts), n_points)), np.empty((3, n_points))
    by_utility, by_nest = np.empty((most_rows, n_points)), np.empty((n_nests, n_points))
    scale, by_scale = np.empty(n_points), np.empty(n_points)
    for n in range(n_people):
        own, share, slopes = points[n % len(points)], shares[n], by_points[n]
        first, last = starts[people[n]], starts[people[n + 1]]
        _scale_of(choices, n, own, scale)
        by_nest.fill(0.0)
        by_scale.fill(0.0)
        for case in range(people[n], people[n + 1]):
            _case(choices, case, own, scale, work, spare)
            _add_log_chance(choices.chosen[case], work, spare[0], share)
            rows = by_utility[starts[case] - first : starts[case + 1] - first]
            _differentiate(choices, case, work, spare, rows, by_nest)
            for j in range(len(rows)):
                for r in range(n_points):
                    by_scale[r] += rows[j, r] * work[_MONEY, j, r]
        values[n] = loops.to_posterior(log_weights[n % len(log_weights)], share)
        by_scales[n] = _dot(share, by_scale)
        for nest in range(n_nests):
            by_dissimilarities[n, nest] = _dot(share, by_nest[nest])
        for row in range(first, last):
            summed = 0.0
            for r in range(n_points):
                by_utility[row - first, r] *= share[r] * scale[r]
                summed += by_utility[row - first, r]
            by_shared[row] = summed
            for k in range(x.shape[1]):
                value = x[row, k]
                if value != 0.0:
                    for r in range(n_points):
                        slopes[k, r] += value * by_utility[row - first, r]
        if choices.scale_at >= 0:
            for r in range(n_points):
                slopes[choices.scale_at, r] = share[r] * by_scale[r]
    return values, shares, by_points, by_shared, by_scales, by_dissimilarities
