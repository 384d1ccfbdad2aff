"""The price of a model in willingness-to-pay space, whose coefficient becomes the scale."""

from collections.abc import Sequence
from dataclasses import replace

from rcgrid.data.labels import composed, fold
from rcgrid.errors import SpecificationError, first_few
from rcgrid.spec.formulas.expansion import Term
from rcgrid.spec.parameter_index import SCALE


def with_scale(
    price: str | None, random: Sequence[Term], fixed: Sequence[Term], offset: Term | None
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms, with the price's renamed if there is one."""
    every = [*random, *fixed]
    if price is not None:
        at = _position(price, every, offset)
        every[at] = replace(every[at], name=SCALE)
    return tuple(every[: len(random)]), tuple(every[len(random) :])


def _position(price: str, every: list[Term], offset: Term | None) -> int:
    names = [composed(term.name) for term in every]
    if composed(price) not in names:
        parts = [repr(name) for name in names if name.startswith(f"{composed(price)}[")]
        raise SpecificationError(
            f"wtp_space={price!r} must be an amount of money with one coefficient, but it has one "
            f"for each level or alternative ({first_few(parts)}). Give it plain numbers, and keep "
            "it out of by_alternative."
        )
    at = names.index(composed(price))
    others, term = every[:at] + every[at + 1 :], every[at]
    if term.column is None or term.level is not None:
        raise SpecificationError(
            f"wtp_space={price!r} is a constant or a dummy. Name the column that holds the price."
        )
    if any(other.name == SCALE for other in others):
        raise SpecificationError(
            f"In willingness-to-pay space the price's coefficient is named {SCALE!r}, which is "
            "also a column of this model. Rename that column."
        )
    own = fold(term.column)
    reading = [
        t for t in (*others, *filter(None, [offset])) if own in map(fold, (t.column, *t.columns))
    ]
    if also := [repr(other.name) for other in reading]:
        raise SpecificationError(
            f"wtp_space={price!r} also enters {first_few(also)}, so a unit of it has no one worth "
            "and the other coefficients would not be in money. Leave that out. To let the weight "
            f'of money differ by person, list {price!r} in random, with traits={{"scale": [...]}}.'
        )
    return at
