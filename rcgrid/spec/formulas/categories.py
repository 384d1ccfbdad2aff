"""The coefficients that belong to one category, with the reference level that has none."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rcgrid.data.labels import composed
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.formulas.columns import Levels
from rcgrid.spec.formulas.term import Factor, Term


@dataclass(frozen=True, kw_only=True)
class Category:
    """Coefficients that differ only in the level of one attribute.

    Attributes
    ----------
    attribute
        The column, or the expression, that holds the levels.
    term
        What the model lists: the attribute itself, or a product that has it.
    alternative
        The one that the coefficients belong to, or None for all.
    levels, names
        The levels that have a coefficient and the reference, in the attribute's order; and the
        name of each one's coefficient, which the reference's would have.
    reference
        The level without a coefficient; None if every level has one.
    coding
        With "dummy" the reference's part-worth is 0, and with "effects" minus the others' sum.
    is_complete
        False if the model lists only some of the levels, so that the rest are 0 too.
    """

    attribute: str
    term: str
    alternative: Hashable | None
    levels: tuple[Hashable, ...]
    names: tuple[str, ...]
    reference: Hashable | None
    coding: Literal["dummy", "effects"]
    is_complete: bool

    @property
    def reference_name(self) -> str | None:
        return None if self.reference is None else self.names[self.levels.index(self.reference)]

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names that are coefficients of the model."""
        return tuple(name for name in self.names if name != self.reference_name)

    @property
    def contrasts(self) -> Floats:
        """(n_levels, n_coefficients) Times the coefficients, it gives each level's part-worth."""
        matrix = np.eye(len(self.coefficients))
        if self.reference is None:
            return matrix
        row = -1.0 if self.coding == "effects" else 0.0
        return np.insert(matrix, self.levels.index(self.reference), row, axis=0)

    @property
    def about_reference(self) -> str:
        """For somebody who asks for the reference level's coefficient."""
        value = "0" if self.coding == "dummy" else "minus the sum of the other levels'"
        return (
            f"{self.reference!r} is the reference level of {self.attribute!r}, so it has no "
            f"coefficient: its value is {value}. To give it one, choose another level with "
            f"reference={{{self.attribute!r}: ...}}."
        )


def categories_of(
    terms: Sequence[Term],
    levels: Levels,
    references: Mapping[str, Hashable],
    untaken: Sequence[Term],
) -> tuple[Category, ...]:
    """One for each category of each term, and each value of its other factors."""
    groups: dict[object, list[tuple[Term, Factor]]] = {}
    for term in terms:
        for place, factor in enumerate(term.factors):
            if factor.level is not None:
                others = term.factors[:place], term.factors[place + 1 :]
                key = composed(factor.source), factor.against, others, term.alternative
                groups.setdefault(key, []).append((term, factor))
    never = {(term.column, term.level, term.alternative) for term in untaken}
    found = []
    for members in groups.values():
        (term, factor), names = members[0], {each.level: t.name for t, each in members}
        every, usual = levels[factor.source], references[factor.source]
        taken = [x for x in every if (term.column, x, term.alternative) not in never]
        # An alternative that never takes the reference level is measured against its own first.
        spare = [x for x in ([usual] if usual in taken else taken[:1]) if x not in names]
        for level in spare:
            own = rf"(?:^|(?<=:)){re.escape(composed(factor.label))}"
            label = replace(factor, level=level).label.replace("\\", r"\\")
            names[level] = re.sub(own, label, composed(term.name), count=1)
        shown = tuple(level for level in every if level in names)
        found.append(
            Category(
                attribute=factor.source,
                term=term.column or "",
                alternative=term.alternative,
                levels=shown,
                names=tuple(names[level] for level in shown),
                reference=next(iter(spare), None),
                coding="effects" if factor.against is not None and usual in taken else "dummy",
                is_complete=len(shown) >= len(taken),
            )
        )
    return tuple(found)
