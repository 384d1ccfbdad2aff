"""Traits of people, such as age, that shift the location of their random coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rcgrid.data.labels import composed
from rcgrid.data.table.checked import CheckedTable
from rcgrid.errors import DataError, SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.formulas.expansion import Term

type TraitNames = Sequence[str] | Mapping[str, Sequence[str]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """Which trait shifts which coefficient. Each such shift is one more fixed coefficient.

    Attributes
    ----------
    terms
        The traits: a column of numbers, or the dummy of one level of a category.
    centres
        Their means over the people that were fitted, from which designs measure them. An
        estimator's own distribution is then that of the average person, whatever a trait's origin.
    shifts
        For each shift, the positions of its random coefficient and of its trait.
    """

    terms: tuple[Term, ...] = ()
    centres: tuple[float, ...] = ()
    shifts: tuple[tuple[int, int], ...] = ()

    @classmethod
    def listed(
        cls, given: TraitNames, random: Sequence[Term], expand: Callable[[str], list[Term]]
    ) -> "Traits":
        """Those that a model lists, without their centres."""
        by_name = given if isinstance(given, Mapping) else {term.name: given for term in random}
        terms: dict[Term, int] = {}
        shifts = set()
        for key, names in by_name.items():
            positions = _positions(key, random)
            for trait in (term for name in names for term in expand(name)):
                shifts |= {(k, terms.setdefault(trait, len(terms))) for k in positions}
        return cls(terms=tuple(terms), shifts=tuple(sorted(shifts)))

    @property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in term.columns]

    def names(self, random: Sequence[Term]) -> tuple[str, ...]:
        return tuple(f"shift({random[k].name}, {self.terms[t].name})" for k, t in self.shifts)


def _positions(key: str, random: Sequence[Term]) -> list[int]:
    """The random coefficients that a key means: one by its name, or all of a column's."""
    for labels in ([t.name for t in random], [t.column or "constant" for t in random]):
        if found := [k for k, label in enumerate(labels) if composed(label) == composed(key)]:
            return found
    raise SpecificationError(
        f"traits names {key!r}, which is not a random coefficient. "
        f"{suggest(key, [term.name for term in random])} To let a trait change a fixed "
        "coefficient, list their product in fixed, as in 'cost:income'."
    )


def of_each_person(values: Floats, name: str, data: CheckedTable) -> Floats:
    """(n_people,) from a trait's (n_rows,) values. An opt-out's row is not read."""
    read = np.where(data.opt_out_rows, np.nan, values)
    starts = data.layout.person_rows[:-1]
    low, high = np.fmin.reduceat(read, starts), np.fmax.reduceat(read, starts)
    if (varies := high > low).any():
        raise DataError(
            f"The trait {name!r} is not the same on all of a person's rows ({data.people.name} "
            f"{first_few(data.people[varies].tolist())}). A trait describes the person, such as "
            "their age. List a column that varies over alternatives or cases in random or fixed."
        )
    # Someone who was only ever offered the opt-out has no tastes to shift.
    return np.asarray(np.nan_to_num(low))
