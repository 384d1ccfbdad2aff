"""What a coefficient multiplies: a product of columns, expressions and levels of categories."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from rcgrid.data.expressions import Expression
from rcgrid.data.table.roles import columns_named, resolve
from rcgrid.errors import DataError, SpecificationError

# A colon, or a stretch in which a colon is part of a label.
_COLON = re.compile(r"""\[[^\]]*\]|`[^`]*`|(?<!\w)'[^']*'|"[^"]*"|:""")
_OPERATOR = re.compile(r"[-+*/%^<>=&|!~()`]|\b(?:and|or|not|in)\b")
# The most coefficients that categories and alternatives may expand to. Time grows with the cube
# of their number, and no estimator resolves a distribution in so many dimensions.
MOST_RANDOM = 200
MOST_TERMS = 2000


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies.

    Attributes
    ----------
    source
        The name of a column, or the text of an expression, as the model spells it.
    level
        If the source holds categories, the one for which the factor is 1.
    against
        Under effects coding, the reference level, for which it is -1.
    addend
        If it is only one of the things that an expression adds up, which.
    """

    source: str
    is_expression: bool = False
    level: Hashable | None = None
    against: Hashable | None = None
    addend: int | None = None

    @classmethod
    def named(cls, name: str, columns: Iterable[str]) -> "Factor":
        """The column of that name, or else the expression that it spells."""
        known = list(columns)
        if is_column(name, known) or not _OPERATOR.search(name):
            resolve(name, known)
            return cls(name)
        factor = cls(name, is_expression=True)
        try:
            for column in factor.columns:
                resolve(column, known)
        except (DataError, SpecificationError) as error:
            near = difflib.get_close_matches(name, known, 1, 0.85)
            if near and _OPERATOR.search(near[0]):  # Its signs are part of a misspelt name.
                resolve(name, known)
            if isinstance(error, SpecificationError):
                raise
            hint = " Put a level in quotes." if "=" in name or "[" in name else ""
            raise error_in_term(name, str(error) + hint) from None
        return factor

    @cached_property
    def expression(self) -> Expression:
        whole = Expression.parse(self.source, "")
        return whole if self.addend is None else whole.addends()[self.addend]

    @property
    def key(self) -> tuple[str, int | None]:
        """What factors of the same values, or levels of the same category, share."""
        return self.source, self.addend

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return sorted(self.expression.columns) if self.is_expression else [self.source]

    def degree(self, is_column: Callable[[str], bool]) -> int:
        """0 if it does not read a column, 1 if it is linear in it, and otherwise more."""
        return self.expression.degree(is_column) if self.is_expression else is_column(self.source)

    @property
    def label(self) -> str:
        return self.source if self.level is None else f"{self.source}[{self.level}]"


def is_column(name: str, columns: Iterable[str]) -> bool:
    return len(columns_named(name, tuple(columns))) == 1


def split_product(name: str) -> list[str]:
    """The texts between the colons of ``a:b``."""
    cuts = [found.start() for found in _COLON.finditer(name) if found[0] == ":"]
    return [name[start + 1 : stop].strip() for start, stop in pairwise([-1, *cuts, len(name)])]


@dataclass(frozen=True)
class Term:
    """A product of factors, on one alternative or on all.

    Attributes
    ----------
    name
        The coefficient's.
    column
        The column, expression or product that the model lists; None for a constant.
    level
        The level, if the term is one factor and that is a category.
    parts
        The factors, unless there is only ``column`` itself or its dummy. Read ``factors``.
    """

    name: str
    column: str | None = None
    level: Hashable | None = None
    alternative: Hashable | None = None
    parts: tuple[Factor, ...] = ()

    @classmethod
    def of(cls, factor: Factor) -> "Term":
        parts = (factor,) if factor.is_expression else ()
        return cls(factor.label, factor.source, factor.level, None, parts)

    @property
    def factors(self) -> tuple[Factor, ...]:
        if self.parts or self.column is None:
            return self.parts
        return (Factor(self.column, level=self.level),)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, as the model spells them."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def addends(self) -> list["Term"]:
        """The terms that add up to this one, each of which may read columns of its own."""
        first, *others = self.factors
        count = 1 if others or not first.is_expression else len(first.expression.addends())
        return (
            [replace(self, parts=(replace(first, addend=k),)) for k in range(count)]
            if count > 1
            else [self]
        )

    def weight_on(self, other: "Term") -> float:
        """What this one's coefficient adds to another's, once effects are recoded as dummies.

        An effect is its level's dummy plus every level's, less 1.
        """
        if not any(factor.against is not None for factor in self.factors):
            return float(self is other)
        ours, theirs = (
            {f.source: f.level for f in t.factors if f.against is not None} for t in (self, other)
        )
        rest = [Counter(f for f in t.factors if f.against is None) for t in (self, other)]
        if self.alternative != other.alternative or rest[0] != rest[1] or theirs.keys() - ours:
            return 0.0
        return math.prod(
            1.0 + (x == theirs[name]) if name in theirs else -1.0 for name, x in ours.items()
        )

    def on(self, alternative: Hashable) -> "Term":
        return replace(self, name=f"{self.name}[{alternative}]", alternative=alternative)


def too_many(name: str, count: int, most: int, kind: str) -> SpecificationError:
    remedy = "If it is an identifier, leave it out; otherwise merge its rare levels"
    if name == "constants":
        remedy = "Leave constants out, and describe the alternatives by their attributes"
    elif kind:
        remedy += ", or make it fixed and list in random only the few coefficients that matter"
    return SpecificationError(
        f"{name!r} expands to {count:,} {kind}coefficients, one for each level or alternative, "
        f"and a fit with more than {most:,} {kind}coefficients in all would not finish. {remedy}."
    )


def error_in_term(name: str | None, message: str) -> DataError:
    """An error that names its term. Its attribute ``term`` keeps that from being done twice."""
    error = DataError(f"In the term {name!r}: " + message)
    vars(error)["term"] = name
    return error
