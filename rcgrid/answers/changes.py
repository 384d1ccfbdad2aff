"""How each row's probability responds to a change in another row of its case."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, first_few, suggest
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

    Attributes
    ----------
    terms
        (n_used,) The column's coefficients, as positions among the random and then the fixed.
    enters
        (n_alternatives, n_used) 1 where the coefficient applies to the alternative.
    """

    terms: Ints
    enters: Floats
    step: float

    @classmethod
    def by(cls, column: str, terms: Terms, data: ChoiceData, design: Design) -> "Derivative":
        every = [*terms.random, *terms.fixed]
        columns = {term.column: data.core.resolve(term.column) for term in every if term.column}
        spellings = {composed(name): name for name in (*columns.values(), *columns)}
        if not isinstance(column, str) or composed(column) not in spellings:
            if column in terms.columns:
                raise SpecificationError(
                    f"{column!r} is a trait of people, and not an attribute of one alternative. "
                    "Compare fit.market_shares on the data and on data.assign(...) with it changed."
                )
            raise SpecificationError(
                f"{column!r} is not a column of the model, so no probability responds to it. "
                f"{suggest(column, columns)}"
            )
        column = spellings[composed(column)]
        names = [name for name, spelt in columns.items() if spelt == columns.get(column, column)]
        if names[0] in terms.levels:
            raise SpecificationError(
                f"Column {column!r} holds categories ({first_few(terms.levels[names[0]])}), so "
                "it has no derivative. Compare fit.market_shares on the data and on "
                "data.assign(...) with the category changed."
            )
        used = np.array([k for k, term in enumerate(every) if term.column in names])
        position, codes = terms.positions(data), np.arange(len(data.alternatives))
        enters = [
            codes != position[terms.opt_out] if label is None else codes == position[label]
            for label in (every[k].alternative for k in used)
        ]
        step = _DIFFERENCE * float(design.column_scales[used].min())
        return cls(terms.kernel.evaluator, used, np.array(enters, dtype=np.float64).T, step)

    def _pairs(
        self, design: Design, nodes: Nodes, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        if not self.kernel.is_logit or nodes.own is not None:
            return super()._pairs(design, nodes, matrix, changed, responding)
        everyone = np.arange(design.layout.n_people)
        values = np.broadcast_arrays(*(nodes.coefficient(k, everyone) for k in self.terms))
        arrays = np.ascontiguousarray(self.enters[design.positions]), np.stack(values, axis=1)
        people = design.layout.person_of_row
        return logit_responses(matrix, *arrays, people, nodes.weights, changed, responding)

    def _moves(self, design: Design, nodes: Nodes, matrix: Floats, rows: Ints) -> Floats:
        def moved(step: float) -> Floats:
            x = design.x
            x[np.ix_(rows, self.terms)] += step * self.enters[design.positions[rows]]
            random, fixed = map(np.ascontiguousarray, np.hsplit(x, [len(design.random)]))
            shifted = replace(design, x_random=random, x_fixed=fixed)
            return self.kernel.matrix(shifted, nodes.points, nodes.fixed)

        return (moved(self.step) - moved(-self.step)) / (2 * self.step)
