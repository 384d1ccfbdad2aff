"""The posterior of weights on points together with the fixed coefficients.

Moving the fixed coefficients multiplies each option's odds by a factor that is the same at every
point. With ``q`` the probabilities at an anchor and ``a`` those factors relative to the chosen
option's, a case's likelihood is that at the anchor over ``1 + sum((a - 1) * q)``. That is exact.

The two are strongly correlated, so updating them in turn would crawl. A sampler's surrogate is
therefore extended by a quadratic in the fixed coefficients, whose mode is linear in the weights. It
moves the weights with that quadratic integrated out, and the standardised distance from its mode by
an autoregressive step. Both are reversible, and one exact likelihood judges the pair.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, Singles, aligned, compiled
from rcgrid.numerics.logit.mixing import Mixing, log_mixture
from rcgrid.numerics.threads import map_threads
from rcgrid.samplers.surrogate import Likelihoods, Surrogate
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# Beyond this change in utility, single precision could lose digits or overflow.
_LARGEST_MOVE = 6.0
_CASES_PER_RESCALING = 6
# The points are padded to a multiple of this, so that the loops run wholly in vector registers.
_LANES = 64
# These keep subnormal numbers, which are slow, out of the products.
_LOG_FLOOR, _NEGLIGIBLE, _FLOOR = -45.0, 1e-12, np.float32(1e-20)
# A step in units of utility. The curvature only shapes proposals, so it may be rough.
_DIFFERENCE = 1e-3
# The logit's probabilities are kept up to this many numbers (2 GB), and recomputed beyond it.
_MOST_KEPT = 500_000_000
# Kept probabilities take half the room of a chunk's, and no copies are made of them.
_CHUNKS_AT_ONCE = 4
# The work of one row at one point, in multiply-adds: if it is kept, and if the kernel must run.
_KEPT_COST, _KERNEL_COST = 1.5, 25.0
# Less work than this is done sooner than threads are started.
WORTH_THREADS = 2e7


class Tilting(NamedTuple):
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
        mixed, rescaled = _tilt(self, np.exp(moves) - np.float32(1.0), shares, by_move, by_weight)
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
    tilting: Tilting, gains: Singles, weights: Singles, by_move: Floats, by_weight: Floats
) -> tuple[Floats, Floats]:
    """Each state's likelihood for each person, and the weighted logs taken out to keep it in range.

    The last two arguments are filled in too, unless they are empty.
    """
    _, scaled, _, others, _, case_starts, person_starts, sampling = tilting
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


@dataclass(frozen=True, eq=False)
class FixedExpansion:
    """Given weights ``w``, the fixed coefficients are ``anchor + root @ (w @ modes + distance)``.

    The distance is standard normal, as far as the expansion holds.
    """

    anchor: Floats  # (n_fixed,)
    root: Floats  # (n_fixed, n_fixed)
    modes: Floats  # (n_points, n_fixed)

    def fixed(self, weights: Floats | Singles, distance: Floats | float = 0.0) -> Floats:
        return np.asarray(self.anchor + (weights @ self.modes + distance) @ self.root.T)

    def distance(self, weights: Floats, fixed: Floats) -> Floats:
        return np.linalg.solve(self.root, (fixed - self.anchor).T).T - weights @ self.modes

    def damped(self, centre: Floats, share: float) -> "FixedExpansion":
        """One whose mode moves only this share as far when the weights leave the centre."""
        return replace(self, modes=share * self.modes + (1 - share) * centre @ self.modes)

    def integrated_out(self, surrogate: Surrogate) -> Surrogate:
        """The surrogate of the weights alone, from one at the anchor."""
        return surrogate._replace(
            factors=np.hstack([surrogate.factors, self.modes]),
            signs=np.append(surrogate.signs, np.full(self.modes.shape[1], -1.0)),
        )


def renewed(
    distances: Floats, shares: Floats | float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """(..., n_fixed) distances with shares of their variance drawn anew; the log-density's rise."""
    new = np.sqrt(1 - shares) * distances + np.sqrt(shares) * rng.standard_normal(distances.shape)
    return new, 0.5 * (distances**2 - new**2).sum(axis=-1)


class JointPosterior:
    """The likelihood at any fixed coefficients, and their independent normal priors around 0.

    It is quickest near the (n_fixed,) coefficients ``near``.
    """

    def __init__(
        self, kernel: Evaluator, design: Design, points: Floats, prior_sd: Floats, near: Floats
    ) -> None:
        self.kernel, self.points, self.prior_sd = kernel, points, prior_sd
        self.scales = design.scales[len(design.random) :]
        numbers = design.compact.layout.n_rows * len(points)
        is_kept = kernel.is_logit and numbers <= _MOST_KEPT and design.compact is design
        self.cost = numbers * (_KEPT_COST if is_kept else _KERNEL_COST) + 1e5
        counted = np.flatnonzero(design.layout.weights > 0)
        width = len(points) // (_CHUNKS_AT_ONCE if is_kept else 1)
        self._chunks = [design.take(people) for people in design.chunks(width, counted)]
        self._tiltings: list[Tilting | None] = [None] * len(self._chunks)
        if is_kept:
            keep = partial(Tilting.at, kernel, points=points, anchor=near)
            self._tiltings = list(map_threads(keep, self._chunks))

    def likelihoods(self, fixed: Floats) -> Likelihoods:
        logs = partial(self.kernel.log_likelihoods, points=self.points, fixed=fixed)
        sampling = np.concatenate([chunk.layout.weights for chunk in self._chunks])
        return Likelihoods.from_logs(
            np.concatenate(list(map_threads(logs, self._chunks))), sampling
        )

    def values(self, weights: Floats, fixed: Floats) -> Floats:
        """The log-likelihood plus the fixed coefficients' log prior, for a row of each."""

        def of_chunk(index: int) -> Floats:
            chunk, tilting = self._chunks[index], self._tiltings[index]
            if tilting and (found := tilting.evaluate(weights, fixed, False)):
                return found[0]
            logs = (self.kernel.log_likelihoods(chunk, self.points, each) for each in fixed)
            return np.asarray(list(map(log_mixture, logs, weights)) @ chunk.layout.weights)

        over = map_threads if self.cost * len(fixed) > WORTH_THREADS else map
        total = np.sum(list(over(of_chunk, range(len(self._chunks)))), axis=0)
        return np.asarray(total - 0.5 * ((fixed / self.prior_sd) ** 2).sum(axis=1))

    def slopes(self, weights: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `values` by the fixed coefficients and by the weights."""

        def of_chunk(index: int) -> tuple[Floats, Floats]:
            chunk, tilting = self._chunks[index], self._tiltings[index]
            if tilting and (found := tilting.evaluate(weights[None], fixed[None], True)):
                return found[1][0], found[2][0]
            scores = self.kernel.scores(chunk, Mixing.on_points(self.points, weights), fixed)
            logs = self.kernel.log_likelihoods(chunk, self.points, fixed) - scores.values[:, None]
            return chunk.layout.weights @ scores.fixed, chunk.layout.weights @ np.exp(logs)

        parts = zip(*map_threads(of_chunk, range(len(self._chunks))), strict=True)
        by_fixed, by_weight = (np.sum(part, axis=0) for part in parts)
        return by_fixed - fixed / self.prior_sd**2, by_weight

    def expansion(self, centre: Floats, anchor: Floats) -> FixedExpansion:
        """Expand `values` at these weights and fixed coefficients."""
        scales, (gradient, by_weight) = self.scales, self.slopes(centre, anchor)
        moved = [self.slopes(centre, anchor + step) for step in np.diag(_DIFFERENCE / scales)]
        # In units of the columns' scales, so that the eigenvalues are comparable.
        curvature = np.array([(gradient - new) / scales for new, _ in moved]) / _DIFFERENCE
        cross = np.array([new - by_weight for _, new in moved]).T / _DIFFERENCE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        least = 1 / np.max(self.prior_sd * scales) ** 2
        root = vectors / np.sqrt(np.maximum(np.abs(values), least)) @ vectors.T
        return FixedExpansion(anchor, root / scales[:, None], (cross + gradient / scales) @ root)
