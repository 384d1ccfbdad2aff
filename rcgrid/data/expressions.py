"""Arithmetic and comparisons on a table's columns.

The text is cut into tokens here, Python's parser arranges them, and only the operations listed in
``arithmetic.py`` are carried out, on arrays. Nothing is executed, and a value costs at most one
pass over the rows for each token.
"""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.arithmetic import COMPARISONS, FUNCTIONS, degree_of, slope_of, value_of
from rcgrid.data.labels import composed
from rcgrid.errors import DataError, SpecificationError, suggest, warn

# Keeps the nesting of an expression within Python's limit on recursion.
_MOST_TOKENS = 300
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d][\w.]*) | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<sign>\*\*|//|[=!<>~]=|&&|\|\||%in%|[-+*/%^<>&|!()\[\],])
    | (?P<other>\S))""",
    re.VERBOSE,
)
# R's and Stata's spellings. As words, & and | bind less tightly than a comparison, as there.
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "^": "**", "~=": "!="}
_SPELLINGS |= {"%in%": "in", **{word: word for word in ("and", "or", "not", "in")}}
_TRUTHS = {"true": 1.0, "false": 0.0}
# What other programs call these functions.
_KNOWN_AS = {
    **dict.fromkeys(["where", "np.where", "cond", "if", "if_else"], "ifelse"),
    **dict.fromkeys(["fillna", "coalesce", "ifnull", "replace_na"], "fill"),
    "ln": "log",
    "np.log": "log",
    "pmin": "min",
    "pmax": "max",
    "is.na": "missing",
}
_ALLOWED = (
    "Use columns, numbers, quoted text, + - * / ^, comparisons, and, or, not, in [...], and "
    f"{', '.join(FUNCTIONS)}. Put a column's name in `backticks` if it has spaces or signs."
)


@dataclass(frozen=True)
class Expression:
    """A checked expression. ``where`` names its place, as in a model file, for messages."""

    where: str
    _tree: ast.expr

    @classmethod
    def parse(cls, text: str, where: str) -> "Expression":
        def refuse(cause: str, remedy: str = _ALLOWED) -> SpecificationError:
            shown = text if len(text) <= 80 else f"{text[:77]}..."
            subject = f"{where} =" if where else "The term"
            return SpecificationError(f"{subject} {shown!r} {cause}. {remedy}")

        source: list[str] = []
        leaves: dict[str, ast.expr] = {}
        for token in _TOKEN.finditer(composed(text).rstrip()):
            kind = str(token.lastgroup)
            word = token[kind]
            if len(source) == _MOST_TOKENS:
                raise refuse("is too long", "Split it among several derived columns.")
            if kind == "other":
                raise refuse(f"has a stray {word!r}", "Test with ==." if word == "=" else _ALLOWED)
            if kind == "number" and word.isdigit() and float(word) >= 2**53:
                raise refuse("has too long a number", "Read identifiers as text, and quote them.")
            if kind == "sign" or (kind == "name" and word in _SPELLINGS):
                source.append(_SPELLINGS.get(word, word))
            else:
                source.append(f"leaf{len(leaves)}")
                leaves[source[-1]] = _leaf(kind, word)
        try:
            tree = _with_leaves(ast.parse(" ".join(source), mode="eval").body, leaves)
        except (SyntaxError, MemoryError, RecursionError):
            raise refuse("is not an expression") from None
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Name(id=name)) if name not in FUNCTIONS:
                    raise refuse(f"calls {name!r}, which is not a function here", _instead(name))
                case ast.Call(func=ast.Name(id=name), args=a) if len(a) != len(FUNCTIONS[name]):
                    raise refuse(f"gives {name} the wrong number of arguments", _instead(name))
        if not _is_allowed(tree):
            raise refuse("is not arithmetic or a comparison")
        return cls(where, tree)

    @property
    def columns(self) -> set[str]:
        """The columns that it reads, as it spells them."""
        nodes = list(ast.walk(self._tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        return {node.id for node in nodes if isinstance(node, ast.Name) and node not in functions}

    def clauses(self) -> list["Expression"]:
        """The parts that ``and`` joins."""
        match self._tree:
            case ast.BoolOp(op=ast.And(), values=parts):
                return [each for part in parts for each in Expression(self.where, part).clauses()]
        return [self]

    def addends(self) -> list["Expression"]:
        """The parts that + and - join, each with its sign."""
        match self._tree:
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                last = right if isinstance(sign, ast.Add) else ast.UnaryOp(ast.USub(), right)
                return [x for part in (left, last) for x in Expression(self.where, part).addends()]
        return [self]

    def evaluate(self, table: pd.DataFrame) -> Any:
        """(n_rows,) Floats, with true as 1 and unknown as NaN; or text, with unknown as None."""
        try:
            values = self.values(table)
        except DataError as error:
            raise DataError(f"In {self.where}: " + str(error)) from None
        self.warn_of_absent_labels(table)
        return values

    def values(self, table: pd.DataFrame) -> Any:
        """``evaluate`` without its warnings, and with errors that do not say where."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(value_of(self._tree, table), len(table)).copy()

    def slopes(self, table: pd.DataFrame, column: str, rise: Any) -> Any:
        """(n_rows,) Its rate of change when a column has that of ``rise``; None if it has none."""
        with np.errstate(all="ignore"):
            found = slope_of(self._tree, table, column, rise)
        return None if found is None else np.broadcast_to(found, len(table))

    def has_slope(self, column: str) -> bool:
        """Whether arithmetic reads this one of ``columns``, and not comparisons alone."""
        table = pd.DataFrame(dict.fromkeys(self.columns, (1.0,)))
        try:
            return self.slopes(table, column, 1.0) is not None
        except DataError:  # Some other column holds text.
            return True

    def degree(self, is_column: Callable[[str], bool]) -> int:
        """0 if it does not read a column, 1 if it is linear in it, and otherwise more."""
        return degree_of(self._tree, is_column)

    def warn_of_absent_labels(self, table: pd.DataFrame) -> None:
        """A misspelt label would otherwise keep, or drop, every row without a word."""
        for name, label in self.labels_tested():
            values = value_of(name, table)
            if not np.equal(values, label).any():
                known = pd.unique(values[pd.notna(values)])[:1000]
                warn(f"Column {name.id!r} is never {label!r}. {suggest(label, known)}")

    def labels_tested(self) -> Iterator[tuple[ast.Name, str]]:
        for node in ast.walk(self._tree):
            if not isinstance(node, ast.Compare):
                continue
            pairs = list(pairwise([node.left, *node.comparators]))
            if isinstance(listed := node.comparators[0], ast.List | ast.Tuple):
                pairs = [(node.left, item) for item in listed.elts]
            for pair in (order for each in pairs for order in permutations(each)):
                match pair:
                    case (ast.Name() as name, ast.Constant(value=str(label))):
                        yield name, label

    def test(self, table: pd.DataFrame) -> Any:
        """(n_rows,) 1 where it holds, 0 where it does not, NaN where a missing value hides that."""
        values = self.evaluate(table)
        if values.dtype == object or not np.isin(values[~np.isnan(values)], [0, 1]).all():
            raise SpecificationError(
                f"{self.where} must be true or false on each row. Compare, as in 'income > 0'."
            )
        return values


def _instead(function: str) -> str:
    """The remedy for a wrong call."""
    name = _KNOWN_AS.get(function.casefold(), function.casefold())
    if name in FUNCTIONS:
        return f"Write {name}({', '.join(FUNCTIONS[name])})."
    if function == "I":
        return "Write what is inside it, without I()."
    if function in ("C", "factor", "as.factor"):
        return "Declare the column as categorical, and name it plainly."
    return _ALLOWED


def _leaf(kind: str, word: str) -> ast.expr:
    if kind == "number":
        return ast.Constant(float(word))
    if kind == "text":
        return ast.Constant(word[1:-1])
    if kind == "name" and word.casefold() in _TRUTHS:
        return ast.Constant(_TRUTHS[word.casefold()])
    return ast.Name(word)


def _with_leaves(tree: ast.expr, leaves: dict[str, ast.expr]) -> Any:
    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return leaves[node.id]

    return Restore().visit(tree)


def _is_allowed(node: ast.expr) -> bool:
    match node:
        case ast.Constant() | ast.Name():
            return True
        case ast.UnaryOp(operand=only):
            parts = [only]
        case ast.BinOp(left=left, right=right):
            parts = [left, right]
        case ast.BoolOp(values=parts) | ast.Call(func=ast.Name(), args=parts, keywords=[]):
            pass
        case ast.Compare(
            ops=[ast.In() | ast.NotIn()], comparators=[ast.List(items) | ast.Tuple(items)]
        ) if items:
            parts = [node.left, *items]
        case ast.Compare(ops=signs) if all(type(sign) in COMPARISONS for sign in signs):
            parts = [node.left, *node.comparators]
        case _:
            return False
    return all(map(_is_allowed, parts))
