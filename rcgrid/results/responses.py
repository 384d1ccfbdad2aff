"""How each row's probability responds to a change in another row of its case."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, _first_few, _suggest
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.responses import logit_responses, row_pairs
from rcgrid.results.draws import State
from rcgrid.spec.design import Design
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.kernels import Logit
from rcgrid.spec.terms import Terms

# Near the cube root of the rounding error, which suits a central difference.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Change(ABC):
    """Something done to one row of a case at a time."""

    kernel: Kernel

    def responses(self, design: Design, wanted: Bools, state: State) -> tuple[Floats, Floats]:
        """(n_draws, n_rows) probabilities, and (n_draws, n_pairs) responses to the change.

        The pairs are those that ``row_pairs`` gives for the (n_alternatives,) wanted.
        """

        def on(chunk: Design) -> tuple[Floats, Floats]:
            matrix = self.kernel._matrix(chunk, state.points, state.fixed)
            changed, responding = row_pairs(chunk.layout, wanted[chunk.positions])
            return state.weights @ matrix.T, self._pairs(chunk, state, matrix, changed, responding)

        probabilities, responses = zip(*design._map(on, len(state.points)), strict=True)
        return np.concatenate(probabilities, axis=1), np.concatenate(responses, axis=1)

    def _pairs(
        self, design: Design, state: State, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        # Cases do not affect each other, so the first rows of all of them are changed at once,
        # then the second rows, and so on.
        layout = design.layout
        position = changed - layout.case_starts[layout.case_of_row[changed]]
        out = np.empty((len(state.weights), len(changed)))
        for place in np.unique(position):
            pairs = np.flatnonzero(position == place)
            moves = self._moves(design, state, matrix, np.unique(changed[pairs]))
            out[:, pairs] = state.weights @ moves[responding[pairs]].T
        return out

    @abstractmethod
    def _moves(self, design: Design, state: State, matrix: Floats, rows: Ints) -> Floats:
        """(n_rows, n_points) How the kernel moves when these rows, one a case at most, change."""


@dataclass(frozen=True, eq=False)
class Removal(Change):
    """The row is taken out of its case. One that is a person's only option stays."""

    def _moves(self, design: Design, state: State, matrix: Floats, rows: Ints) -> Floats:
        layout = design.layout
        is_alone = np.diff(layout.case_starts)[layout.case_of_row[rows]] == 1
        kept = np.ones(layout.n_rows, dtype=bool)
        kept[rows[~is_alone]] = False
        smaller = replace(
            design,
            layout=replace(
                layout,
                case_starts=np.append(0, np.cumsum(kept))[layout.case_starts],
                chosen=np.full(layout.n_cases, -1),
            ),
            x_random=design.x_random[kept],
            x_fixed=design.x_fixed[kept],
            alternatives=design.alternatives[kept],
            rows=design.rows[kept],
        )
        after = np.zeros_like(matrix)
        after[kept] = self.kernel._matrix(smaller, state.points, state.fixed)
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
        columns = {term.column: data._resolve(term.column) for term in every if term.column}
        spellings = {composed(name): name for name in (*columns.values(), *columns)}
        if not isinstance(column, str) or composed(column) not in spellings:
            raise SpecificationError(
                f"{column!r} is not a column of the model, so no probability responds to it. "
                f"{_suggest(column, columns)}"
            )
        column = spellings[composed(column)]
        names = [name for name, spelt in columns.items() if spelt == columns.get(column, column)]
        if names[0] in terms.levels:
            raise SpecificationError(
                f"Column {column!r} holds categories ({_first_few(terms.levels[names[0]])}), so "
                "it has no derivative. Compare fit.market_shares on the data and on "
                "data.assign(...) with the category changed."
            )
        used = np.array([k for k, term in enumerate(every) if term.column in names])
        position, codes = terms.positions(data), np.arange(len(data.alternatives))
        enters = [
            codes != position[terms.opt_out] if label is None else codes == position[label]
            for label in (every[k].alternative for k in used)
        ]
        step = _DIFFERENCE * float(design._scales[used].min())
        return cls(terms.kernel, used, np.array(enters, dtype=np.float64).T, step)

    def _pairs(
        self, design: Design, state: State, matrix: Floats, changed: Ints, responding: Ints
    ) -> Floats:
        if type(self.kernel) is not Logit:
            return super()._pairs(design, state, matrix, changed, responding)
        points, weights, fixed = state
        every = np.vstack([points.T, np.tile(fixed[:, None], len(points))])
        coefficients = np.ascontiguousarray(every[self.terms])
        enters = np.ascontiguousarray(self.enters[design.positions])
        return logit_responses(matrix, enters, coefficients, weights, changed, responding)

    def _moves(self, design: Design, state: State, matrix: Floats, rows: Ints) -> Floats:
        def moved(step: float) -> Floats:
            x = design.x
            x[np.ix_(rows, self.terms)] += step * self.enters[design.positions[rows]]
            random, fixed = map(np.ascontiguousarray, np.hsplit(x, [len(design.random)]))
            shifted = replace(design, x_random=random, x_fixed=fixed)
            return self.kernel._matrix(shifted, state.points, state.fixed)

        return (moved(self.step) - moved(-self.step)) / (2 * self.step)
