"""How tables list and name coefficients, with each reference level in its place."""

from collections.abc import Callable, Collection

from rcgrid.spec.formulas.categories import Category
from rcgrid.spec.terms import Terms

REFERENCE = " (reference)"


def with_a_reference(terms: Terms) -> list[Category]:
    """The categories whose reference level gets a row.

    A product of several categories gets none, since most of its cells would be such rows.
    """
    crossed = {
        term.column
        for term in terms.in_utility
        if sum(factor.level is not None for factor in term.factors) > 1
    }
    return [
        each
        for each in terms.categories
        if each.reference is not None and each.is_complete and each.term not in crossed
    ]


def in_place(terms: Terms, names: Collection[str]) -> dict[str, Category | None]:
    """The names, with the levels of an attribute together and in their order.

    If all of an attribute's levels are among them, its reference level is added, by the name that
    its coefficient would have, and maps to its category.
    """
    whole = [each for each in with_a_reference(terms) if set(each.coefficients) <= set(names)]
    category_of = {name: each for each in whole for name in each.coefficients}
    listed: dict[str, Category | None] = {}
    for name in names:
        if (category := category_of.get(name)) is None:
            listed[name] = None
        else:
            listed |= dict.fromkeys(category.names) | {str(category.reference_name): category}
    return listed


def paid_for(
    terms: Terms, attribute: str, change: float, label: Callable[[object], str] = str
) -> str:
    """What a payment buys, in words: "60 less time", or "form 'pill' in place of 'jab'"."""
    for each in terms.categories:
        if abs(change) == 1 and attribute in each.coefficients and each.reference is not None:
            level = each.levels[each.names.index(attribute)]
            if attribute == f"{each.attribute}[{level}]":
                new, old = (level, each.reference) if change > 0 else (each.reference, level)
                return f"{label(each.attribute)} '{label(new)}' in place of '{label(old)}'"
    for term in (*terms.random, *terms.fixed):
        if change == 1 and term.name == attribute and term.column is None:
            return f"{label(term.alternative)} in itself"
    return f"{abs(change):g} {'more' if change > 0 else 'less'} {label(attribute)}"
