"""How the terms of utility follow a column, through every product and expression that reads it."""

from dataclasses import dataclass

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.spec.design import Design
from rcgrid.spec.formulas.columns import Columns, in_term
from rcgrid.spec.terms import Terms
from rcgrid.tastes.nodes import Nodes

_BY_SCENARIO = "Compare fit.market_shares on the data and on data.assign(...) with it changed."


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives by one column of the terms that have one.

    Attributes
    ----------
    terms
        (n_used,) Their positions in ``Terms.in_utility``, of which ``offset`` is the offset's.
    values
        (n, n_used) For each row of the table, so that ``design.rows`` finds them in any chunk.
    is_linear
        Whether they stay the same when the column changes.
    """

    terms: Ints
    offset: int
    values: Floats
    is_linear: bool

    @classmethod
    def by(cls, column: str, terms: Terms, data: ChoiceData, *, relative: bool) -> "Slopes":
        """If ``relative`` they are by the column's logarithm, as an elasticity needs."""
        column, core = _numbers_in_model(column, terms, data), data.core
        columns, position = Columns(core, terms.levels), terms.positions(data)
        found, degree = {}, 0
        for place, term in enumerate(terms.in_utility):
            if column not in map(core.resolve, term.columns):
                continue
            if terms.opt_out is not None and term.alternative == terms.opt_out:
                raise SpecificationError(
                    f"{column!r} belongs to the whole case in {term.name!r}, and cannot change on "
                    f"one alternative alone. {_BY_SCENARIO}"
                )
            degree = max(degree, columns.degree(term.factors, column))
            with in_term(term.column, term.factors):
                slopes = columns.slopes(term.factors, column, relative=relative)
            if slopes is not None:
                label = term.alternative
                found[place] = slopes * (label is None or core.treated_codes == position[label])
        if not found:
            raise SpecificationError(
                f"{column!r} enters the model only in steps, as through a comparison, so it has no "
                f"derivative. {_BY_SCENARIO}"
            )
        values = np.zeros((len(core.table), len(found)))
        values[core.rows] = np.column_stack(list(found.values()))
        return cls(np.array(list(found)), len(terms.random) + len(terms.fixed), values, degree < 2)

    def on(self, design: Design) -> Floats:
        """(n_rows, n_used)"""
        return self.values[design.rows]

    def coefficients(self, nodes: Nodes, people: Ints) -> Floats:
        """(1 or n, n_used, n_points) The terms' coefficients for these people; an offset's is 1."""
        ones = np.ones((1, nodes.points.shape[-2]))
        each = [ones if k == self.offset else nodes.coefficient(k, people) for k in self.terms]
        return np.stack(np.broadcast_arrays(*each), axis=1)

    def by_case(self, design: Design, nodes: Nodes) -> Floats:
        """(n_cases, n_points) The slope of utility on the first row of each case."""
        layout = design.layout
        values = self.values[design.rows[layout.case_starts[:-1]]]
        coefficients = self.coefficients(nodes, layout.person_of_case)
        if len(coefficients) == 1:
            return np.asarray(values @ coefficients[0])
        return np.asarray(np.einsum("ck,ckr->cr", values, coefficients))


def _numbers_in_model(column: str, terms: Terms, data: ChoiceData) -> str:
    """The column as the table spells it, if utility reads it as numbers."""
    read = {name: data.core.resolve(name) for term in terms.in_utility for name in term.columns}
    spellings = {composed(name): spelt for own, spelt in read.items() for name in (spelt, own)}
    if not isinstance(column, str) or composed(column) not in spellings:
        if column in terms.columns:
            raise SpecificationError(
                f"{column!r} is a trait of people, and not an attribute of one alternative. "
                f"{_BY_SCENARIO}"
            )
        if inputs := [t.columns for t in terms.in_utility if column in (t.name, t.column)]:
            raise SpecificationError(
                f"{column!r} is a term, and not a column. Name the column that changes, which is "
                f"then followed through all its terms. {suggest(column, inputs[0])}"
            )
        raise SpecificationError(
            f"{column!r} is not a column of the model, so no probability responds to it. "
            f"{suggest(column, read)}"
        )
    spelt = spellings[composed(column)]
    if levels := [terms.levels[n] for n in read if read[n] == spelt and n in terms.levels]:
        raise SpecificationError(
            f"Column {column!r} holds categories ({first_few(levels[0])}), so it has no "
            "derivative. Compare fit.market_shares on the data and on data.assign(...) with the "
            "category changed."
        )
    return spelt
