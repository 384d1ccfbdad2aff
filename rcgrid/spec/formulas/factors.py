"""The factors of a term: columns, expressions and the levels of categories."""

import difflib
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from rcgrid.data.expressions import Expression
from rcgrid.data.table.roles import columns_named, resolve
from rcgrid.errors import DataError, SpecificationError

# A colon, or a stretch in which a colon is part of a label.
_COLON = re.compile(r"""\[[^\]]*\]|`[^`]*`|(?<!\w)'[^']*'|"[^"]*"|:""")
_OPERATOR = re.compile(r"[-+*/%^<>=&|!~()`]|\b(?:and|or|not|in)\b")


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
    """

    source: str
    is_expression: bool = False
    level: Hashable | None = None
    against: Hashable | None = None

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
            raise DataError(f"In the term {name!r}: {error}{hint}") from None
        return factor

    @cached_property
    def expression(self) -> Expression:
        try:
            return Expression.parse(self.source, "")
        except SpecificationError as error:
            raise SpecificationError(f"The term {str(error).removeprefix(' = ')}") from None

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
