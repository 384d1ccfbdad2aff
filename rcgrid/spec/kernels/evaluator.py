"""What the package computes from a kernel: checked probabilities, likelihoods and derivatives.

Points are (n_points, n_random) if everyone shares them, or else have a leading axis of people.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.mixing import Mixing, Scores, Slopes, posterior
from rcgrid.numerics.logit.modes import ENOUGH_GAIN, LONGEST_STEP, MOST_STEPS, Modes
from rcgrid.numerics.threads import map_threads
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.design import Design
from rcgrid.spec.share_design import ShareDesign

# A choice that a kernel calls impossible gets this probability, so that its log is finite.
_LEAST_PROBABILITY = 1e-300
# How far outside [0, 1] a kernel in single precision may stray.
_ROUNDING = 1e-6
# The step of a central difference, in utility. It is long enough for a kernel with rounding error.
_DIFFERENCE = 1e-4
# The shares of a Newton step that are tried, in one call of the kernel.
_LENGTHS = np.array([0.0, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0])

# From each person's (n_draws, n_people) point to values for (n_draws, n_rows) and for the
# (n_draws, n_cases) outside goods.
type LogOdds = Callable[[Ints], tuple[Floats, Floats]]


class Probabilities(Protocol):
    """The methods of a ``Kernel``."""

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats: ...

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats: ...


@dataclass(frozen=True)
class Evaluator:
    """Derives everything from a kernel's probabilities. A subclass may know quicker ways."""

    kernel: Probabilities

    # Whether this is exactly the logit, whose closed forms then hold and whose loops are compiled.
    is_logit: ClassVar[bool] = False
    # Whether it is a logit, nested or in money, with exact derivatives in compiled loops. It is
    # then as quick on each person's own points as on shared ones.
    is_compiled: ClassVar[bool] = False

    def nests(self, design: Design) -> tuple[Ints, Ints]:
        """Each row's nest or -1, and the place of each nest's dissimilarity among the fixed."""
        return np.full(design.layout.n_rows, -1), np.zeros(0, dtype=np.int64)

    def matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_rows, n_points) The probabilities, checked, as an array that the caller may change."""
        if points.ndim == 3:
            return _by_person(self.matrix, design, points, fixed)
        design, fixed = design.offset_as_column(fixed)
        given = self.kernel.probabilities(design, points, fixed)
        matrix = np.array(given, dtype=np.float64, order="C")
        expected = (design.layout.n_rows, len(points))
        if matrix.shape != expected:
            raise SpecificationError(
                f"{self.kernel!r} returned an array of shape {matrix.shape}. Return one row for "
                f"each row of the design and one column for each point: {expected}."
            )
        if not (matrix.min() >= -_ROUNDING and matrix.max() <= 1 + _ROUNDING):
            raise SpecificationError(
                f"{self.kernel!r} returned values from {matrix.min():.3g} to {matrix.max():.3g}. "
                "Return probabilities: between 0 and 1, and never NaN."
            )
        return np.clip(matrix, 0.0, 1.0, out=matrix)

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_cases, n_points) The expected greatest utility, checked."""
        if points.ndim == 3:
            return _by_person(self.log_sums, design, points, fixed)
        design, fixed = design.offset_as_column(fixed)
        sums = np.asarray(self.kernel.log_sums(design, points, fixed))
        if sums.shape != (design.layout.n_cases, len(points)):
            raise SpecificationError(
                f"log_sums of {self.kernel!r} returned an array of shape {sums.shape}. Return "
                f"(n_cases, n_points), here {(design.layout.n_cases, len(points))}."
            )
        return sums

    def log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_people, n_points) The log-probability of all of a person's choices."""
        if isinstance(design, ShareDesign) and points.ndim == 2:
            return self.log_chances(design.markets, points, fixed)[design.groups.options]
        return self._log_likelihoods(design, points, fixed)

    def _log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        layout, matrix = design.layout, self.matrix(design, points, fixed)
        starts = layout.case_starts[:-1]
        chosen = matrix[starts + layout.chosen]
        outside = layout.chosen < 0
        if outside.any():
            chosen[outside] = 1.0 - np.add.reduceat(matrix, starts)[outside]
        logs = np.log(np.maximum(chosen, _LEAST_PROBABILITY))
        return np.add.reduceat(logs, layout.person_starts[:-1])

    def log_chances(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """The log-probabilities of the rows, and below them of each case's outside good if any."""
        matrix, layout = self.matrix(design, points, fixed), design.layout
        if layout.outside_good:
            matrix = np.vstack([matrix, 1 - np.add.reduceat(matrix, layout.case_starts[:-1])])
        return np.log(np.maximum(matrix, _LEAST_PROBABILITY))

    def utility_slopes(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_rows, n_terms) The columns of the logit that behaves like this near people's points.

        These are the slopes of the log-odds, at (n_people, 1, n_random) points.
        """
        layout, n_random = design.layout, len(design.random)
        steps = _DIFFERENCE / design.scales
        nudged = points + np.eye(n_random + 1, n_random, -1) * steps[:n_random]
        moved = (self.log_chances(design, points, fixed + s) for s in np.diag(steps[n_random:]))
        logs = np.hstack([self.log_chances(design, nudged, fixed), *moved])
        if layout.outside_good:
            logs = logs[: layout.n_rows] - logs[layout.n_rows + layout.case_of_row]
        return np.asarray((logs[:, 1:] - logs[:, :1]) / steps)

    def weighted_slopes(
        self, design: Design, points: Floats, fixed: Floats, log_weights: Floats
    ) -> Slopes:
        """On (n_sets, n_random, n_points) points with (n_sets, n_points) weights.

        There is one set of either for everyone, or one for each person.
        """
        return self._by_differences(design, fixed, design.scales, points, log_weights)

    def _by_differences(
        self, design: Design, fixed: Floats, scales: Floats, points: Floats, log_weights: Floats
    ) -> Slopes:
        """``weighted_slopes`` by central differences, in steps that follow ``scales``."""
        points = points[0].T if len(points) == 1 else points.swapaxes(1, 2)
        values, shares = posterior(self.log_likelihoods(design, points, fixed) + log_weights)
        n_random = len(design.random)
        by_points = np.empty((len(values), n_random, shares.shape[1]))
        by_fixed = np.empty((len(values), len(fixed)))
        for term, step in enumerate(np.diag(_DIFFERENCE / scales)):
            up, down = (
                self.log_likelihoods(design, points + move[:n_random], fixed + move[n_random:])
                for move in (step, -step)
            )
            slopes = shares * (up - down) / (2 * step[term])
            if term < n_random:
                by_points[:, term] = slopes
            else:
                by_fixed[:, term - n_random] = slopes.sum(axis=1)
        return Slopes(values, shares, by_points, by_fixed)

    def modes(
        self, design: Design, means: Floats, factors: Floats, transforms: Transforms, fixed: Floats
    ) -> Modes:
        """Each person's posterior mode under each of (n_people, n_components, n_random) means."""
        parts = [
            self._modes(design, mean, factor, transforms, fixed)
            for mean, factor in zip(means.swapaxes(0, 1), factors, strict=True)
        ]
        return Modes(*(np.stack(part, axis=1) for part in zip(*parts, strict=True)))

    def _modes(
        self, design: Design, mean: Floats, factor: Floats, transforms: Transforms, fixed: Floats
    ) -> Modes:
        """By Fisher scoring on differences of the probabilities, trying several lengths of step."""

        def points_at(z: Floats) -> Floats:
            return transforms.values(transforms.latent(z, mean, factor)).swapaxes(1, 2)

        layout, size = design.layout, len(design.random)
        starts, z = layout.case_starts[:-1], np.zeros((layout.n_people, size, 1))
        nudges = _DIFFERENCE * np.eye(size, size + 1, 1)
        firsts = layout.person_rows[:-1]
        if layout.outside_good:
            firsts = np.append(firsts, layout.n_rows + layout.person_starts[:-1])
        picked = np.where(
            layout.chosen < 0, layout.n_rows + np.arange(len(starts)), starts + layout.chosen
        )
        for _ in range(MOST_STEPS):
            logs = self.log_chances(design, points_at(z + nudges), fixed)
            slopes = (logs[:, 1:] - logs[:, :1]) / _DIFFERENCE
            outer = (np.exp(logs[:, :1]) * slopes)[:, :, None] * slopes[:, None]
            sums = np.add.reduceat(outer, firsts).reshape(-1, layout.n_people, size, size)
            precision = np.eye(size) + sums.sum(axis=0)
            gradient = np.add.reduceat(slopes[picked], layout.person_starts[:-1])[..., None] - z
            step = np.linalg.solve(precision, gradient)
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1.0)
            trials = z + step * _LENGTHS
            heights = self.log_likelihoods(design, points_at(trials), fixed)
            heights -= 0.5 * (trials**2).sum(axis=1)
            z = np.take_along_axis(trials, heights.argmax(axis=1)[:, None, None], axis=2)
            if (heights.max(axis=1) - heights[:, 0]).max() < ENOUGH_GAIN:
                break
        roots = np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)
        return Modes(z[..., 0], roots, heights.max(axis=1))

    def log_odds(self, design: Design, points: Floats, fixed: Floats) -> LogOdds:
        """A function that gives each option's log-probability, up to a constant of its case."""
        matrix, layout = self.matrix(design, points, fixed), design.layout

        def at(picked: Ints) -> tuple[Floats, Floats]:
            chances = matrix[np.arange(layout.n_rows), picked[:, layout.person_of_row]]
            outside = 1 - np.add.reduceat(chances, layout.case_starts[:-1], axis=1)
            floor = _LEAST_PROBABILITY
            return np.log(np.maximum(chances, floor)), np.log(np.maximum(outside, floor))

        return at

    def scores(self, design: Design, mixing: Mixing, fixed: Floats) -> Scores:
        """Everyone's mixture log-likelihood and its derivatives, in chunks and on threads."""
        # On nodes of their own, a market's shares would not add up.
        if isinstance(design, ShareDesign):
            mixing = replace(mixing, nodes=mixing.nodes[:1])
        scales = design.scales
        parts = map_threads(
            lambda people: self._scores(design.take(people), mixing, fixed, people, scales),
            design.chunks(len(mixing.log_weights)),
        )
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, people: Ints, scales: Floats
    ) -> Scores:
        """Those of a chunk, whose positions among everyone are ``people``."""
        if mixing.is_shared or len(people) == 1:
            return mixing.scores(people, partial(self._by_differences, design, fixed, scales))
        each = np.arange(len(people))[:, None]
        parts = [self._scores(design.take(n), mixing, fixed, people[n], scales) for n in each]
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _exact_scores(self, design: Design, mixing: Mixing, fixed: Floats, people: Ints) -> Scores:
        return mixing.scores(people, lambda at, logs: self.weighted_slopes(design, at, fixed, logs))


def fixed_slopes(design: Design, by_utility: Floats) -> Floats:
    """(n_people, n_fixed) Derivatives by the fixed terms, from (n_rows,) ones by their sum."""
    return np.add.reduceat(design.x_fixed * by_utility[:, None], design.layout.person_rows[:-1])


def columns_first(points: Floats) -> Floats:
    """(n_sets, n_random, n_points), as the compiled loops take points."""
    sets = points if points.ndim == 3 else points[None]
    # A copy, since numba compiles again for every mix of read-only and strided arrays.
    return np.array(sets.swapaxes(1, 2), dtype=np.float64, order="C")


def _by_person(
    method: Callable[[Design, Floats, Floats], Floats],
    design: Design,
    points: Floats,
    fixed: Floats,
) -> Floats:
    parts = [method(design.take(np.array([n])), own, fixed) for n, own in enumerate(points)]
    return np.concatenate(parts)
