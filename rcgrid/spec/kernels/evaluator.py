"""What the package computes from a kernel: checked probabilities, likelihoods and derivatives.

Points are (n_points, n_random) if everyone shares them, or else have a leading axis of people.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.mixing import Mixing, Scores, log_mixture, move_nodes
from rcgrid.numerics.threads import map_threads
from rcgrid.spec.design import Design

# A choice that a kernel calls impossible gets this probability, so that its log is finite.
_LEAST_PROBABILITY = 1e-300
# How far outside [0, 1] a kernel in single precision may stray.
_ROUNDING = 1e-6
# The step of a central difference, in utility. It is long enough for a kernel with rounding error.
_DIFFERENCE = 1e-4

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

    def matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_rows, n_points) The probabilities, checked, as an array that the caller may change."""
        if points.ndim == 3:
            return _by_person(self.matrix, design, points, fixed)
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
        sums = np.asarray(self.kernel.log_sums(design, points, fixed))
        if sums.shape != (design.layout.n_cases, len(points)):
            raise SpecificationError(
                f"log_sums of {self.kernel!r} returned an array of shape {sums.shape}. Return "
                f"(n_cases, n_points), here {(design.layout.n_cases, len(points))}."
            )
        return sums

    def log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_people, n_points) The log-probability of all of a person's choices."""
        layout, matrix = design.layout, self.matrix(design, points, fixed)
        starts = layout.case_starts[:-1]
        chosen = matrix[starts + layout.chosen]
        outside = layout.chosen < 0
        if outside.any():
            chosen[outside] = 1.0 - np.add.reduceat(matrix, starts)[outside]
        logs = np.log(np.maximum(chosen, _LEAST_PROBABILITY))
        return np.add.reduceat(logs, layout.person_starts[:-1])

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
        scales, n_sets = design.scales, len(mixing.nodes)
        parts = map_threads(
            lambda people: self._scores(
                design.take(people), mixing, fixed, people % n_sets, scales
            ),
            design.chunks(len(mixing.log_weights)),
        )
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, node_set: Ints, scales: Floats
    ) -> Scores:
        """By differences, in steps that follow ``scales``."""
        if len(mixing.nodes) > 1:
            parts = [
                self._scores_on(design.take(np.array([person])), mixing, fixed, index, scales)
                for person, index in enumerate(node_set)
            ]
            return Scores(*map(np.concatenate, zip(*parts, strict=True)))
        return self._scores_on(design, mixing, fixed, 0, scales)

    def _scores_on(
        self, design: Design, mixing: Mixing, fixed: Floats, node_set: int, scales: Floats
    ) -> Scores:
        nodes, n_random = mixing.nodes[node_set].T, len(mixing.mean)
        points = move_nodes(nodes, mixing.mean, mixing.factor, mixing.signs)
        at_points = self.log_likelihoods(design, points, fixed)
        values = log_mixture(at_points, np.exp(mixing.log_weights))
        shares = np.exp(at_points + mixing.log_weights - values[:, None])
        by_term = np.zeros((len(values), len(scales)))
        by_factor = np.zeros((len(values), n_random, n_random))
        for term, step in enumerate(np.diag(_DIFFERENCE / scales)):
            up, down = (
                self.log_likelihoods(design, points + move[:n_random], fixed + move[n_random:])
                for move in (step, -step)
            )
            slopes = shares * (up - down) / (2 * step[term])
            if term < n_random:
                slopes *= points[:, term] if mixing.signs[term] else 1.0
                by_factor[:, term, : term + 1] = slopes @ nodes[:, : term + 1]
            by_term[:, term] = slopes.sum(axis=1)
        return Scores(values, by_term[:, n_random:], by_term[:, :n_random], by_factor)


def _by_person(
    method: Callable[[Design, Floats, Floats], Floats],
    design: Design,
    points: Floats,
    fixed: Floats,
) -> Floats:
    parts = [method(design.take(np.array([n])), own, fixed) for n, own in enumerate(points)]
    return np.concatenate(parts)
