"""The logit's likelihood on points at other fixed coefficients, with no exponential for each point.

Moving the fixed coefficients multiplies each option's odds by a factor that is the same at every
point. With ``q`` the probabilities at an anchor and ``a`` those factors relative to the chosen
option's, a case's likelihood is that at the anchor over ``1 + sum((a - 1) * q)``. That is exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, Singles, aligned, compiled
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# Beyond this change in utility, single precision could lose digits or overflow.
_LARGEST_MOVE = 6.0
_CASES_PER_RESCALING = 6
# The points are padded to a multiple of this, so that the loops run wholly in vector registers.
_LANES = 64
# These keep subnormal numbers, which are slow, out of the products.
_LOG_FLOOR, _NEGLIGIBLE, _FLOOR = -45.0, 1e-12, np.float32(1e-20)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tilting:
    """Some people's likelihoods at an anchor, and the probabilities of what they did not choose."""

    anchor: Floats  # (n_fixed,)
    scaled: Singles  # (n_people, n_points) over each person's greatest
    top: float  # the weighted sum of the logs of those greatest
    others: Singles  # (n_others, n_points)
    contrasts: Singles  # (n_fixed, n_others) their columns less the chosen option's
    case_starts: Ints  # (n_cases + 1,) into the others
    person_starts: Ints
    sampling: Floats

    @classmethod
    def at(cls, kernel: Evaluator, design: Design, points: Floats, anchor: Floats) -> "Tilting":
        layout, starts = design.layout, design.layout.case_starts[:-1]
        matrix, logs = (f(design, points, anchor) for f in (kernel.matrix, kernel.log_likelihoods))
        columns, case = design.x_fixed, layout.case_of_row
        picked = np.where(layout.chosen < 0, layout.n_rows + case[starts], starts + layout.chosen)
        if layout.outside_good:
            matrix = np.vstack([matrix, 1.0 - np.add.reduceat(matrix, starts)])
            columns = np.pad(columns, ((0, layout.n_cases), (0, 0)))
            case = np.append(case, np.arange(layout.n_cases))
        rows = np.argsort(case, kind="stable")
        rows = rows[rows != picked[case[rows]]]
        others, best = matrix[rows], logs.max(axis=1)
        return cls(
            anchor=anchor,
            scaled=_padded(np.exp(np.maximum(logs - best[:, None], _LOG_FLOOR).astype(np.float32))),
            top=float(layout.weights @ best),
            others=_padded(others, _NEGLIGIBLE),
            contrasts=aligned((columns[rows] - columns[picked[case[rows]]]).T),
            case_starts=np.searchsorted(case[rows], np.arange(layout.n_cases + 1)),
            person_starts=np.array(layout.person_starts),
            sampling=np.array(layout.weights),
        )

    def evaluate(
        self, weights: Floats, fixed: Floats, with_slopes: bool
    ) -> tuple[Floats, Floats, Floats] | None:
        """The log-likelihood of some states, and its derivatives by ``fixed`` and by ``weights``.

        Each array has a row for each state, and one pass serves them all. None if any lies too far
        from the anchor.
        """
        moves = (fixed - self.anchor).astype(np.float32) @ self.contrasts
        if np.abs(moves).max(initial=0.0) > _LARGEST_MOVE:
            return None
        shares, n_sloped = _padded(weights, _NEGLIGIBLE), len(fixed) * with_slopes
        by_move, by_weight = (np.zeros((n_sloped, each.shape[1])) for each in (moves, shares))
        mixed, rescaled = _tilt(
            self.scaled,
            self.others,
            np.exp(moves) - np.float32(1.0),
            self.case_starts,
            self.person_starts,
            self.sampling,
            shares,
            by_move,
            by_weight,
        )
        values = np.log(mixed) @ self.sampling + rescaled + self.top
        by_fixed = by_move @ self.contrasts.T if with_slopes else by_move
        return values, by_fixed, by_weight[:, : weights.shape[1]]


def _padded(values: Floats | Singles, least: float = 0.0) -> Singles:
    """In single precision, with zeros for what is under ``least`` and up to whole lanes."""
    padded = aligned(np.zeros((len(values), -(-values.shape[1] // _LANES) * _LANES), np.float32))
    np.multiply(values, values > least, out=padded[:, : values.shape[1]], casting="same_kind")
    return padded


@compiled
def _divisors(
    others: Singles, gains: Singles, state: np.uint32, first: int, last: int, out: Singles
) -> None:
    for r in range(len(out)):
        out[r] = 1.0
    for row in range(first, last, 2):
        second = min(row + 1, last - 1)
        a, b = gains[state, row], gains[state, second] * np.float32(second > row)
        for r in range(len(out)):
            out[r] += a * others[row, r] + b * others[second, r]


@compiled
def _tilt(
    scaled: Singles,
    others: Singles,
    gains: Singles,
    case_starts: Ints,
    person_starts: Ints,
    sampling: Floats,
    weights: Singles,
    by_move: Floats,
    by_weight: Floats,
) -> tuple[Floats, Floats]:
    """Each state's likelihood for each person, and the weighted logs taken out to keep it in range.

    The last two arguments are filled in too, unless they are empty.
    """
    n_states, n_points = weights.shape
    own, divisors = np.empty(n_points, np.float32), np.empty(n_points, np.float32)
    found, rescaled = np.empty((n_states, len(sampling))), np.zeros(n_states)
    for turn in range(len(sampling) * n_states):
        n, state = divmod(np.uint32(turn), np.uint32(n_states))
        first, last, mixed = person_starts[n], person_starts[n + 1], np.float32(0.0)
        i, end = case_starts[first], case_starts[last]
        if last == first + 1 and 0 < end - i <= 4 and not len(by_move):
            # One case among few options needs nothing stored, which takes a third of the time.
            j, k, m = min(i + 1, end - 1), min(i + 2, end - 1), end - 1
            a, b = gains[state, i], gains[state, j] * np.float32(j > i)
            c, d = gains[state, k] * np.float32(k > j), gains[state, m] * np.float32(m > k)
            for r in range(n_points):
                moved = a * others[i, r] + b * others[j, r] + c * others[k, r] + d * others[m, r]
                mixed += scaled[n, r] * weights[state, r] / (np.float32(1.0) + moved)
            found[state, n] = mixed
            continue
        for r in range(n_points):
            own[r] = scaled[n, r]
        for case in range(first, last):
            _divisors(others, gains, state, case_starts[case], case_starts[case + 1], divisors)
            mixed = np.float32(0.0)
            for r in range(n_points):
                own[r] /= divisors[r]
                mixed += own[r] * weights[state, r]
            if case == last - 1:
                found[state, n] = mixed
            elif (case - first + 1) % _CASES_PER_RESCALING == 0:
                total = np.float32(0.0)
                for r in range(n_points):
                    total += own[r]
                rescaled[state] += sampling[n] * math.log(np.float64(total))
                for r in range(n_points):
                    own[r] = own[r] / total + _FLOOR
        if not len(by_move):
            continue
        multiple = sampling[n] / mixed
        for r in range(n_points):
            by_weight[state, r] += multiple * own[r]
            own[r] *= weights[state, r]
        for case in range(first, last):
            _divisors(others, gains, state, case_starts[case], case_starts[case + 1], divisors)
            for row in range(case_starts[case], case_starts[case + 1]):
                chance = np.float32(0.0)
                for r in range(n_points):
                    chance += own[r] * others[row, r] / divisors[r]
                by_move[state, row] = -multiple * (1.0 + gains[state, row]) * chance
    return found, rescaled
