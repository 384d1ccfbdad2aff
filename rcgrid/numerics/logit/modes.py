"""Where each person's posterior peaks under a normal population, and how sharply, for the logit.

Coordinates are the population's standard normal ones, so a deviation of 0 is no special case.
"""

import math
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.numerics.logit.loops import LogitData, standard_node, transformed

# Newton's method stops once a step promises less log-density than this, since nodes need only
# land near the peak; or after this many steps, or halvings of one.
ENOUGH_GAIN, MOST_STEPS, _MOST_HALVINGS = 0.01, 40, 25
# A step is at most this long in any coordinate, which keeps an exponential from overflowing.
LONGEST_STEP = 2.0


class Modes(NamedTuple):
    """For each person and component, a normal that is close to their posterior."""

    places: Floats  # (n_people, n_components, n_random)
    roots: Floats  # (..., n_random, n_random) upper triangular; root @ root.T is the covariance
    heights: Floats  # (n_people, n_components) the log-likelihood less half the squared place


@compiled
def _move(z: Floats, mean: Floats, factor: Floats, codes: Ints, out: Floats, by_z: Floats) -> None:
    """The coefficients at ``z`` into ``out``, and their (n_random, n_random) derivative."""
    for k in range(len(z)):
        # A shape with nodes of its own is independent, so only the diagonal can meet them.
        node, node_slope = standard_node(codes[k], z[k])
        latent = mean[k]
        for m in range(k):
            latent += factor[k, m] * z[m]
        out[k], slope = transformed(codes[k], latent + factor[k, k] * node)
        for m in range(len(z)):
            by_z[k, m] = slope * factor[k, m]
        by_z[k, k] *= node_slope


@compiled
def _probabilities(
    x: Floats, offset: Floats, starts: Ints, picks: Ints, outside: bool, point: Floats, out: Floats
) -> float:
    """One person's log-likelihood at one point, with their rows' probabilities into ``out``."""
    value = 0.0
    for case in range(len(picks)):
        top = 0.0 if outside else -np.inf
        for row in range(starts[case], starts[case + 1]):
            utility = offset[row]
            for k in range(len(point)):
                utility += x[row, k] * point[k]
            out[row], top = utility, max(top, utility)
        value += (out[starts[case] + picks[case]] if picks[case] >= 0 else 0.0) - top
        total = math.exp(-top) if outside else 0.0
        for row in range(starts[case], starts[case + 1]):
            out[row] = math.exp(out[row] - top)
            total += out[row]
        for row in range(starts[case], starts[case + 1]):
            out[row] /= total
        value -= math.log(total)
    return value


@compiled
def _derivatives(
    x: Floats, starts: Ints, picks: Ints, chances: Floats, slope: Floats, information: Floats
) -> None:
    """The log-likelihood's gradient and minus its Hessian, by the coefficients."""
    size = len(slope)
    mean = np.empty(size)
    slope[:], information[:] = 0.0, 0.0
    for case in range(len(picks)):
        mean[:] = 0.0
        for row in range(starts[case], starts[case + 1]):
            for k in range(size):
                weighted = chances[row] * x[row, k]
                if weighted != 0.0:
                    mean[k] += weighted
                    for m in range(size):
                        information[k, m] += weighted * x[row, m]
        for k in range(size):
            slope[k] += (x[starts[case] + picks[case], k] if picks[case] >= 0 else 0.0) - mean[k]
            for m in range(size):
                information[k, m] -= mean[k] * mean[m]


@compiled
def _root(information: Floats, by_z: Floats, work: Floats, out: Floats) -> None:
    """Into ``out``, the inverse transposed Cholesky factor of ``I + by_z' information by_z``."""
    size, half, lower = len(by_z), work[0], work[1]
    half[:], lower[:], out[:] = 0.0, 0.0, 0.0
    for source, target in ((information, half), (half, lower)):
        for k in range(size):
            for m in range(k + 1):
                if by_z[k, m] != 0.0:
                    for j in range(size):
                        target[m, j] += by_z[k, m] * source[j, k]
    for k in range(size):
        for m in range(k + 1):
            value = lower[k, m]
            for j in range(m):
                value -= lower[k, j] * lower[m, j]
            # No pivot is below 1, but for rounding.
            lower[k, m] = math.sqrt(max(value + 1.0, 1.0)) if m == k else value / lower[m, m]
    for m in range(size):
        out[m, m] = 1.0 / lower[m, m]
        for k in range(m + 1, size):
            value = 0.0
            for j in range(m, k):
                value -= lower[k, j] * out[m, j]
            out[m, k] = value / lower[k, k]


@compiled
def _times(matrix: Floats, vector: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = 0.0
        for m in range(len(vector)):
            out[k] += matrix[k, m] * vector[m]


@compiled
def _transposed_times(matrix: Floats, vector: Floats, out: Floats) -> None:
    out[:] = 0.0
    for m in range(len(vector)):
        for k in range(len(out)):
            out[k] += matrix[m, k] * vector[m]


@compiled
def find_modes(
    data: LogitData, means: Floats, factors: Floats, codes: Ints
) -> tuple[Floats, Floats, Floats]:
    """``Modes`` by damped Gauss-Newton steps, from (n_people, n_components, n_random) means."""
    x, offset, case_starts, person_starts, chosen, outside_good = data
    n_people, n_components, size = means.shape
    places, roots = np.zeros(means.shape), np.empty((n_people, n_components, size, size))
    heights, chances = np.empty((n_people, n_components)), np.empty(len(x))
    vectors, work = np.empty((5, size)), np.empty((4, size, size))
    point, slope, step, trial, spare = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    by_z, information = work[2], work[3]
    for n in range(n_people):
        first, last = person_starts[n], person_starts[n + 1]
        starts, picks = case_starts[first : last + 1], chosen[first:last]
        for c in range(n_components):
            z, root, height, length = places[n, c], roots[n, c], -np.inf, 1.0
            step[:] = 0.0
            for _ in range(MOST_STEPS):
                is_higher = False
                for _ in range(_MOST_HALVINGS):
                    value = 0.0
                    for k in range(size):
                        trial[k] = z[k] + length * step[k]
                        value -= 0.5 * trial[k] ** 2
                    _move(trial, means[n, c], factors[c], codes, point, by_z)
                    value += _probabilities(x, offset, starts, picks, outside_good, point, chances)
                    is_higher = not value < height
                    if is_higher:
                        break
                    length /= 2
                if not is_higher:
                    break
                height, gain, longest = value, 0.0, 0.0
                _derivatives(x, starts, picks, chances, slope, information)
                _root(information, by_z, work, root)
                _transposed_times(by_z, slope, step)
                for k in range(size):
                    z[k] = trial[k]
                    step[k] -= z[k]
                _transposed_times(root, step, spare)
                _times(root, spare, step)
                for k in range(size):
                    gain += 0.5 * spare[k] ** 2
                    longest = max(longest, abs(step[k]))
                if gain < ENOUGH_GAIN:
                    break
                length = min(1.0, LONGEST_STEP / longest)
            heights[n, c] = height
    return places, roots, heights
