"""How each row's probability responds to a change in another row of its case."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.answers.slopes import Slopes
from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.pairs import logit_responses, row_pairs
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.terms import Terms
from rcgrid.tastes.nodes import Nodes, State

# Near the cube root of the rounding error, which suits a central difference.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Change(ABC):
    """Something done to one row of a case at a time."""

    kernel: Evaluator

    def responses(self, design: Design, wanted: Bools, state: State) -> tuple[Floats, Floats]:
        """(n_draws, n_rows) probabilities, and (n_draws, n_pairs) responses to the change.

        The pairs are those that ``row_pairs`` gives for the (n_alternatives,) wanted.
        """

        def on(chunk: Design) -> tuple[Floats, Floats]:
            layout, nodes = chunk.layout, state.before(chunk)
            matrix = self.kernel.matrix(chunk, nodes.points, nodes.fixed)
            changed, responding = row_pairs(layout, wanted[chunk.positions])
            pairs = self._pairs(chunk, nodes, matrix, changed, responding)
            return nodes.average(matrix, layout.person_of_row), pairs

        probabilities, responses = zip(*design.map(on, state.width), strict=True)
        return np.concatenate(probabilities, axis=1), np.concatenate(responses, axis=1)

    def _pairs(
        self, design: Design, nodes: Nodes, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        # Cases do not affect each other, so the first rows of all of them are changed at once,
        # then the second rows, and so on.
        layout = design.layout
        position = changed - layout.case_starts[layout.case_of_row[changed]]
        out, person = np.empty((len(nodes.weights), len(changed))), layout.person_of_row
        for place in np.unique(position):
            pairs = np.flatnonzero(position == place)
            moves = self._moves(design, nodes, matrix, np.unique(changed[pairs]))
            out[:, pairs] = nodes.average(moves[responding[pairs]], person[responding[pairs]])
        return out

    @abstractmethod
    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        """(n_rows, n_points) How the kernel moves when these rows, one a case at most, change."""


@dataclass(frozen=True, eq=False)
class Removal(Change):
    """The row is taken out of its case. One that is a person's only option stays."""

    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        layout = design.layout
        is_alone = np.diff(layout.case_starts)[layout.case_of_row[rows]] == 1
        kept = np.ones(layout.n_rows, dtype=bool)
        kept[rows[~is_alone]] = False
        starts = np.append(0, np.cumsum(kept))[layout.case_starts]
        fewer = replace(layout, case_starts=starts, chosen=np.full(layout.n_cases, -1))
        smaller = design.on_rows(fewer, np.flatnonzero(kept))
        after = np.zeros_like(matrix)
        after[kept] = self.kernel.matrix(smaller, nodes.points, nodes.fixed)
        if layout.outside_good:
            after[rows] = 0.0
        return after - matrix


@dataclass(frozen=True, eq=False)
class Derivative(Change):
    """A column rises on the row: exactly for the logit, and by differences for other kernels.

    ``scales`` (n_used,) are the usual sizes of the terms that follow it.
    """

    slopes: Slopes
    scales: Floats

    @classmethod
    def by(
        cls, column: str, terms: Terms, data: ChoiceData, design: Design, *, relative: bool
    ) -> "Derivative":
        """If ``relative`` the column rises by a share of itself, and otherwise by an amount."""
        slopes = Slopes.by(column, terms, data, relative=relative)
        scales = np.append(design.column_scales[: slopes.offset], 1.0)[slopes.terms]
        return cls(terms.kernel.evaluator, slopes, scales)

    def _pairs(
        self, design: Design, nodes: Nodes, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        if not self.kernel.is_logit or nodes.own is not None:
            return super()._pairs(design, nodes, matrix, changed, responding)
        values = self.slopes.coefficients(nodes, np.arange(design.layout.n_people))
        arrays = self.slopes.on(design), values, design.layout.person_of_row
        return logit_responses(matrix, *arrays, nodes.weights, changed, responding)

    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        # Each case has its own step, since a slope such as that of a logarithm has no usual size.
        layout, slopes = design.layout, self.slopes.on(design)[rows]
        sizes, steps = np.abs(slopes / self.scales).max(axis=1), np.ones(layout.n_cases)
        steps[layout.case_of_row[rows]] = own = _DIFFERENCE / np.where(sizes > 0, sizes, 1.0)
        n_random, n_terms = len(design.random), len(design.random) + len(design.fixed)
        places = np.where(self.slopes.terms == self.slopes.offset, n_terms, self.slopes.terms)

        def moved(sign: float) -> Floats:
            offset = np.zeros(layout.n_rows) if design.offset is None else design.offset
            x = np.column_stack([design.x, offset])
            x[np.ix_(rows, places)] += sign * own[:, None] * slopes
            random, fixed, last = map(np.ascontiguousarray, np.hsplit(x, [n_random, n_terms]))
            shifted = replace(design, x_random=random, x_fixed=fixed)
            if design.offset is not None:
                shifted = replace(shifted, offset=last[:, 0])
            return self.kernel.matrix(shifted, nodes.points, nodes.fixed)

        return np.asarray((moved(1.0) - moved(-1.0)) / (2 * steps[layout.case_of_row, None]))
