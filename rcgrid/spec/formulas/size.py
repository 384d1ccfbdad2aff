"""Refuse a model that is far too large, before the work of expanding it.

``Model`` itself checks none of this, so that a saved fit opens whatever its size.
"""

from collections.abc import Iterable

from rcgrid.errors import SpecificationError
from rcgrid.spec.formulas.term import MOST_TERMS, split_product

_MOST_FACTORS = 30
_MOST_FACTORS_IN_ALL = 3 * MOST_TERMS
_MOST_CHARACTERS = 10_000
# Looser than MOST_TERMS: some coefficients may turn out to be one, or to be a trait's shifts, which
# a hierarchical model can fit by the thousand.
_MOST_EXPANDED = 5000


def refuse_long_spelling(names: Iterable[str]) -> None:
    """The limits that need no data."""
    distinct, n_factors = dict.fromkeys(names), 0
    for name in distinct:
        if len(name) > _MOST_CHARACTERS:
            raise _too_long(name, len(name), _MOST_CHARACTERS, "characters")
        if (count := len(split_product(name))) > _MOST_FACTORS:
            raise _too_long(name, count, _MOST_FACTORS, "factors")
        n_factors += count
        if len(distinct) > MOST_TERMS or n_factors > _MOST_FACTORS_IN_ALL:
            raise SpecificationError(
                f"The model lists {len(distinct):,} terms, and a fit with more than "
                f"{MOST_TERMS:,}, or with more than {_MOST_FACTORS_IN_ALL:,} factors in all, would "
                "not finish. List only those that matter, and give dummies as one column of "
                "categories, with its rare levels merged."
            )


def _too_long(name: str, count: int, most: int, unit: str) -> SpecificationError:
    return SpecificationError(
        f"The term {name[:40] + '...'!r} has {count:,} {unit}, and the most is {most:,}. Compute "
        "it as a column of the table, and list that. For a power, write 'x^3' and not 'x:x:x'."
    )


def refuse_large_expansion(counts: Iterable[tuple[str, int]]) -> None:
    """From names with their least numbers of coefficients. It stops reading at the limit."""
    total, largest = 0, (0, "")
    for name, count in counts:
        total, largest = total + count, max(largest, (count, name))
        if total > _MOST_EXPANDED:
            raise SpecificationError(
                f"{largest[1]!r} expands to {largest[0]:,} coefficients or more, and the model to "
                f"at least {total:,}, so a fit would not finish. List fewer terms, multiply fewer "
                "categories, leave out identifiers, or merge rare levels. A trait counts once for "
                'each random coefficient that it shifts: choose those with traits={"time": [...]}.'
            )
