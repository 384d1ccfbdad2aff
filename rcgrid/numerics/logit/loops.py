"""The logit loops. Each runs over points innermost, so that the compiler can vectorise it.

``points`` is transposed: (n_random, n_points). The public loops take a stack of such sets, one for
everyone or one for each person.

libm's ``exp`` and ``log`` take one number at a time and would cost most of a fit, so the two
are written out here.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from rcgrid.numerics.arrays import Floats, Ints, compiled

_LOG_TWO = 0.6931471805599453
# A product of this many denominators, each at most the size of a choice set, cannot overflow.
_CASES_PER_LOG = 32
# The codes of the transforms.
_NORMAL, _LOGNORMAL, _NEGATIVE_LOGNORMAL, _UNIFORM, _TRIANGULAR = range(5)
_CENSORED, _NEGATIVE_CENSORED = 5, 6

# The (n_rows, n_random) columns and the (n_rows,) utility from the fixed coefficients; then a
# layout's ``case_starts``, ``person_starts``, ``chosen`` and ``outside_good``.
type LogitData = tuple[Floats, Floats, Ints, Ints, Ints, bool]


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


_from_bits: Any = intrinsic(lambda typing, bits: (types.float64(types.int64), _bitcast))
_to_bits: Any = intrinsic(lambda typing, value: (types.int64(types.float64), _bitcast))


@compiled
def exp_in_place(values: Floats) -> None:
    """``exp`` of numbers at most 0, by a Taylor series after taking out a power of two."""
    for r in range(len(values)):
        x = max(values[r], -708.0)
        power = np.floor(x * (1.0 / _LOG_TWO) + 0.5)
        t = x - power * _LOG_TWO
        series = 1.0 / 479001600.0
        series = series * t + 1.0 / 39916800.0
        series = series * t + 1.0 / 3628800.0
        series = series * t + 1.0 / 362880.0
        series = series * t + 1.0 / 40320.0
        series = series * t + 1.0 / 5040.0
        series = series * t + 1.0 / 720.0
        series = series * t + 1.0 / 120.0
        series = series * t + 1.0 / 24.0
        series = series * t + 1.0 / 6.0
        series = series * t + 0.5
        series = series * t + 1.0
        series = series * t + 1.0
        result = series * _from_bits((np.int64(np.int32(power)) + 1023) << 52)
        # Anything smaller would make subnormal products, which are a hundred times slower.
        values[r] = result if x > -345.0 else 0.0


@compiled
def subtract_log(total: Floats, values: Floats) -> None:
    """``total -= log(values)`` for numbers at least 1, by the series of atanh. Resets values."""
    for r in range(len(values)):
        power = (_to_bits(values[r] * 1.4142135623730951) >> 52) - 1023
        mantissa = _from_bits(_to_bits(values[r]) - (power << 52))
        s = (mantissa - 1.0) / (mantissa + 1.0)
        t = s * s
        series = 1.0 / 19.0
        series = series * t + 1.0 / 17.0
        series = series * t + 1.0 / 15.0
        series = series * t + 1.0 / 13.0
        series = series * t + 1.0 / 11.0
        series = series * t + 1.0 / 9.0
        series = series * t + 1.0 / 7.0
        series = series * t + 1.0 / 5.0
        series = series * t + 1.0 / 3.0
        series = series * t + 1.0
        total[r] -= np.int32(power) * _LOG_TWO + 2.0 * s * series
        values[r] = 1.0


@compiled
def standard_node(code: int, normal: float) -> tuple[float, float]:
    """``Transform.node`` and its slope."""
    if code != _UNIFORM and code != _TRIANGULAR:
        return normal, 1.0
    tails = math.erfc(abs(normal) / math.sqrt(2.0))
    density = math.exp(-0.5 * normal**2) / math.sqrt(2.0 * math.pi)
    if code == _UNIFORM:
        return math.copysign(1.0 - tails, normal), 2.0 * density
    inward = math.sqrt(tails + 1e-300)
    return math.copysign(1.0 - inward, normal), density / inward


@compiled
def transformed(code: int, latent: float) -> tuple[float, float]:
    """``Transform.value`` and its slope; NaN for a code that has no branch here."""
    if code in (_LOGNORMAL, _NEGATIVE_LOGNORMAL):
        value = math.exp(min(latent, 300.0)) * (1.0 if code == _LOGNORMAL else -1.0)
        return value, value
    if code in (_CENSORED, _NEGATIVE_CENSORED):
        is_zero = latent <= 0.0 if code == _CENSORED else latent >= 0.0
        return (0.0, 0.0) if is_zero else (latent, 1.0)
    if code in (_NORMAL, _UNIFORM, _TRIANGULAR):
        return latent, 1.0
    return np.nan, np.nan


@compiled
def longest_run(starts: Ints) -> int:
    """The largest gap between offsets. NumPy's ``max`` takes numba most of a second to compile."""
    longest = 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


@compiled
def most_rows(case_starts: Ints, person_starts: Ints) -> int:
    most = 0
    for n in range(len(person_starts) - 1):
        most = max(most, case_starts[person_starts[n + 1]] - case_starts[person_starts[n]])
    return most


@compiled
def _softmax(
    x: Floats,
    offset: Floats,
    points: Floats,
    first: int,
    chosen: int,
    outside_good: bool,
    out: Floats,
    work: Floats,
) -> None:
    """One case's probabilities into ``out`` (n_alternatives, n_points).

    The chosen option's log-probability is then ``work[0] - log(work[1])``, which stays finite
    when the probability itself underflows.
    """
    n_alternatives, n_points = out.shape
    top, total, spare = work[0], work[1], work[2]
    top[:] = 0.0 if outside_good else -np.inf
    for j in range(n_alternatives):
        utility = out[j]
        utility[:] = offset[first + j]
        for k in range(x.shape[1]):
            value, coefficient = x[first + j, k], points[k]
            if value != 0.0:
                for r in range(n_points):
                    utility[r] += value * coefficient[r]
        for r in range(n_points):
            top[r] = utility[r] if utility[r] > top[r] else top[r]
    for j in range(n_alternatives):
        for r in range(n_points):
            out[j, r] -= top[r]
    if outside_good:
        for r in range(n_points):
            total[r] = -top[r]
        exp_in_place(total)
    else:
        total[:] = 0.0
    if chosen >= 0:
        for r in range(n_points):
            top[r] = out[chosen, r]
    else:
        for r in range(n_points):
            top[r] = -top[r]
    exp_in_place(out.reshape(-1))
    for j in range(n_alternatives):
        for r in range(n_points):
            total[r] += out[j, r]
    for r in range(n_points):
        spare[r] = 1.0 / total[r]
    for j in range(n_alternatives):
        for r in range(n_points):
            out[j, r] *= spare[r]


@compiled
def probabilities(data: LogitData, points: Floats, out: Floats) -> None:
    """Fill ``out`` (n_rows, n_points) with each row's probability at each point."""
    x, offset, case_starts, person_starts, chosen, outside_good = data
    work = np.empty((3, points.shape[2]))
    for person in range(len(person_starts) - 1):
        own = points[person % len(points)]
        for case in range(person_starts[person], person_starts[person + 1]):
            first, last = case_starts[case], case_starts[case + 1]
            _softmax(x, offset, own, first, chosen[case], outside_good, out[first:last], work)


@compiled
def _person(
    x: Floats,
    offset: Floats,
    points: Floats,
    case_starts: Ints,
    chosen: Ints,
    outside_good: bool,
    keep: bool,
    rows: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """One person's log-likelihood at each point; with ``keep``, ``rows`` holds all their rows."""
    product = work[3]
    out[:] = 0.0
    product[:] = 1.0
    for case in range(len(chosen)):
        first, size = case_starts[case], case_starts[case + 1] - case_starts[case]
        at = first - case_starts[0] if keep else 0
        _softmax(x, offset, points, first, chosen[case], outside_good, rows[at : at + size], work)
        for r in range(len(out)):
            out[r] += work[0, r]
            product[r] *= work[1, r]
        if case == len(chosen) - 1 or (case + 1) % _CASES_PER_LOG == 0:
            subtract_log(out, product)


@compiled
def log_likelihoods(data: LogitData, points: Floats, out: Floats) -> None:
    """Fill ``out`` (n_people, n_points) with each person's log-likelihood at each point."""
    x, offset, case_starts, person_starts, chosen, outside_good = data
    rows = np.empty((longest_run(case_starts), points.shape[2]))
    work = np.empty((4, points.shape[2]))
    for person in range(len(person_starts) - 1):
        first, last = person_starts[person], person_starts[person + 1]
        starts, picks = case_starts[first : last + 1], chosen[first:last]
        own = points[person % len(points)]
        _person(x, offset, own, starts, picks, outside_good, False, rows, work, out[person])


@compiled
def _move(
    nodes: Floats, mean: Floats, factor: Floats, codes: Ints, out: Floats, by_latent: Floats
) -> None:
    """The coefficients at these nodes into ``out``, and the slopes of all but normal ones."""
    for k in range(len(mean)):
        moved, code = out[k], codes[k]
        moved[:] = mean[k]
        for m in range(k + 1):
            loading, node = factor[k, m], nodes[m]
            if loading != 0.0:
                for r in range(len(moved)):
                    moved[r] += loading * node[r]
        if code != _NORMAL:
            for r in range(len(moved)):
                moved[r], by_latent[k, r] = transformed(code, moved[r])


@compiled
def to_posterior(log_weights: Floats, share: Floats) -> float:
    """Turn log-likelihoods into each point's weight given the choices; return the mixture's."""
    n_points, top, total = len(share), -np.inf, 0.0
    for r in range(n_points):
        share[r] += log_weights[r]
    for r in range(n_points):
        top = share[r] if share[r] > top else top
    for r in range(n_points):
        share[r] -= top
    exp_in_place(share)
    for r in range(n_points):
        total += share[r]
    for r in range(n_points):
        share[r] /= total
    return float(top + np.log(total))


@compiled
def _weigh(
    x: Floats,
    starts: Ints,
    picks: Ints,
    log_weights: Floats,
    rows: Floats,
    share: Floats,
    slopes: Floats,
    by_offset: Floats,
) -> float:
    """One person's mixture log-likelihood, from what ``_person`` left in ``rows`` and ``share``.

    ``share`` becomes each point's weight given their choices, ``slopes`` (n_random, n_points) that
    weight times the derivative of the log-likelihood there, and their rows of ``by_offset`` the
    derivative by the offset.
    """
    n_points, log_likelihood = len(share), to_posterior(log_weights, share)
    slopes[:] = 0.0
    for case in range(len(picks)):
        for row in range(starts[case], starts[case + 1]):
            residual = rows[row - starts[0]]
            outcome = 1.0 if row - starts[case] == picks[case] else 0.0
            summed = 0.0
            for r in range(n_points):
                residual[r] = (outcome - residual[r]) * share[r]
                summed += residual[r]
            by_offset[row] = summed
            for k in range(x.shape[1]):
                value, slope = x[row, k], slopes[k]
                if value != 0.0:
                    for r in range(n_points):
                        slope[r] += value * residual[r]
    return log_likelihood


@compiled
def weighted_slopes(
    data: LogitData, points: Floats, log_weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """What ``_weigh`` gives each person, on their own points and (n_people, n_points) weights."""
    x, offset, case_starts, person_starts, chosen, outside_good = data
    values, by_offset = np.empty(len(points)), np.empty(len(offset))
    shares, slopes = np.empty_like(log_weights), np.empty_like(points)
    rows = np.empty((most_rows(case_starts, person_starts), points.shape[2]))
    work = np.empty((4, points.shape[2]))
    for n in range(len(points)):
        first, last = person_starts[n], person_starts[n + 1]
        starts, picks = case_starts[first : last + 1], chosen[first:last]
        _person(x, offset, points[n], starts, picks, outside_good, True, rows, work, shares[n])
        values[n] = _weigh(x, starts, picks, log_weights[n], rows, shares[n], slopes[n], by_offset)
    return values, shares, slopes, by_offset


@compiled
def mixture_scores(
    data: LogitData,
    people: Ints,
    nodes: Floats,
    log_weights: Floats,
    means: Floats,
    factor: Floats,
    codes: Ints,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each person's mixture log-likelihood and its derivatives; see ``Mixing`` for the arguments.

    ``people`` are these people's positions among everyone, by which each takes nodes and means.

    Returns
    -------
    The log-likelihoods (n_people,) and their derivatives by ``means`` (n_people, n_random), by
    ``factor`` (n_people, n_random, n_random) and by ``offset`` (n_rows,).
    """
    x, offset, case_starts, person_starts, chosen, outside_good = data
    n_people, n_random, n_points = len(person_starts) - 1, x.shape[1], len(log_weights)
    values = np.empty(n_people)
    by_mean = np.zeros((n_people, n_random))
    by_factor = np.zeros((n_people, n_random, n_random))
    by_offset = np.empty(len(offset))
    rows = np.empty((most_rows(case_starts, person_starts), n_points))
    work = np.empty((4, n_points))
    points, slopes = np.empty((n_random, n_points)), np.empty((n_random, n_points))
    share, by_latent = np.empty(n_points), np.empty((n_random, n_points))
    for person in range(n_people):
        own = nodes[people[person] % len(nodes)]
        if person == 0 or len(nodes) > 1 or len(means) > 1:
            _move(own, means[people[person] % len(means)], factor, codes, points, by_latent)
        first, last = person_starts[person], person_starts[person + 1]
        starts, picks = case_starts[first : last + 1], chosen[first:last]
        _person(x, offset, points, starts, picks, outside_good, True, rows, work, share)

        values[person] = _weigh(x, starts, picks, log_weights, rows, share, slopes, by_offset)
        for k in range(n_random):
            slope = slopes[k]
            if codes[k] != _NORMAL:
                for r in range(n_points):
                    slope[r] *= by_latent[k, r]
            summed = 0.0
            for r in range(n_points):
                summed += slope[r]
            by_mean[person, k] = summed
            for m in range(k + 1):
                summed = 0.0
                for r in range(n_points):
                    summed += slope[r] * own[m, r]
                by_factor[person, k, m] = summed
    return values, by_mean, by_factor, by_offset
