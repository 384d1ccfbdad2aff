"""Arithmetic and comparisons on a table's columns.

The text is cut into tokens here, Python's parser arranges them, and only the operations listed
below are carried out, on arrays of floats. Nothing is executed, and the cost is at most one pass
over the rows for each token.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import composed, is_number
from rcgrid.data.table.roles import resolve
from rcgrid.data.table.values import holds_numbers
from rcgrid.errors import DataError, SpecificationError, first_few, suggest, warn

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
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: lambda x: np.where(np.isnan(x), np.nan, x == 0),
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "missing": lambda x: np.asarray(pd.isna(x), dtype=np.float64),
}
_ALLOWED = (
    "Use columns, numbers, quoted text, + - * / ^, comparisons, and, or, not, in [...], and "
    f"{', '.join(_FUNCTIONS)}. Put a column's name in `backticks` if it has spaces or signs."
)


@dataclass(frozen=True)
class Expression:
    """A checked expression. ``where`` names its place in the model file, for messages."""

    where: str
    _tree: ast.expr

    @classmethod
    def parse(cls, text: str, where: str) -> "Expression":
        def refuse(cause: str, remedy: str = _ALLOWED) -> SpecificationError:
            shown = text if len(text) <= 80 else f"{text[:77]}..."
            return SpecificationError(f"{where} = {shown!r} {cause}. {remedy}")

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
                case ast.Call(func=ast.Name(id=name)) if name not in _FUNCTIONS:
                    raise refuse(f"calls {name!r}, which is not a function here")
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

    def evaluate(self, table: pd.DataFrame) -> Any:
        """(n_rows,) Floats, with true as 1 and unknown as NaN; or text, with unknown as None."""
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(_value(self._tree, table), len(table)).copy()
        except DataError as error:
            raise DataError(f"In {self.where}: {error}") from None

    def test(self, table: pd.DataFrame) -> Any:
        """(n_rows,) 1 where it holds, 0 where it does not, NaN where a missing value hides that."""
        values = self.evaluate(table)
        if values.dtype == object or not np.isin(values[~np.isnan(values)], [0, 1]).all():
            raise SpecificationError(
                f"{self.where} must be true or false on each row. Compare, as in 'income > 0'."
            )
        return values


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
        case ast.UnaryOp(operand=only) | ast.Call(func=ast.Name(), args=[only], keywords=[]):
            parts = [only]
        case ast.BinOp(left=left, right=right):
            parts = [left, right]
        case ast.BoolOp(values=parts):
            pass
        case ast.Compare(
            ops=[ast.In() | ast.NotIn()], comparators=[ast.List(items) | ast.Tuple(items)]
        ) if items:
            parts = [node.left, *items]
        case ast.Compare(ops=signs) if all(type(sign) in _COMPARISONS for sign in signs):
            parts = [node.left, *node.comparators]
        case _:
            return False
    return all(map(_is_allowed, parts))


def _value(node: ast.expr, table: pd.DataFrame) -> Any:
    match node:
        case ast.Constant(value=value):
            return np.array(value, dtype=object if isinstance(value, str) else np.float64)
        case ast.Name(id=name):
            return _column(table[resolve(name, table.columns)])
        case ast.UnaryOp(op=sign, operand=operand):
            return _ARITHMETIC[type(sign)](_number(operand, table))
        case ast.BinOp(left=left, op=operator, right=right):
            return _ARITHMETIC[type(operator)](_number(left, table), _number(right, table))
        case ast.Call(func=ast.Name(id=name), args=[only]):
            return _FUNCTIONS[name]((_value if name == "missing" else _number)(only, table))
        case ast.BoolOp(op=joint, values=parts):
            join = _both if isinstance(joint, ast.And) else _either
            return reduce(join, (_number(part, table) for part in parts))
        case ast.Compare(ops=[test], comparators=[ast.List(items) | ast.Tuple(items)]):
            left_values = _value(node.left, table)
            found = reduce(
                _either,
                (_compare(ast.Eq(), node.left, left_values, i, _value(i, table)) for i in items),
            )
            return found if isinstance(test, ast.In) else 1 - found
    assert isinstance(node, ast.Compare)
    sides = [(side, _value(side, table)) for side in (node.left, *node.comparators)]
    links = zip(node.ops, sides, sides[1:], strict=False)
    return reduce(_both, (_compare(sign, *one, *other) for sign, one, other in links))


def _column(column: pd.Series) -> Any:
    if holds_numbers(column) or all(map(is_number, column.dropna().unique())):
        return column.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    # An accent can be stored in two ways, which look the same.
    return column.astype("string").str.normalize("NFC").to_numpy(dtype=object, na_value=None)


def _number(node: ast.expr, table: pd.DataFrame) -> Any:
    values = _value(node, table)
    if values.dtype == object:
        raise _not_numbers(node, values, "arithmetic needs numbers")
    return values


def _not_numbers(node: ast.expr, values: Any, need: str) -> DataError:
    labels = pd.Series(np.ravel(values)).dropna().drop_duplicates()
    strays = labels[pd.to_numeric(labels, errors="coerce").isna()]
    shown = first_few(map(repr, strays if len(strays) else labels), 3)
    if not isinstance(node, ast.Name):
        return DataError(f"{shown} is text, but {need}. Quote only text; name a column unquoted.")
    return DataError(
        f"Column {node.id!r} holds text ({shown}), but {need}. Write amounts as plain numbers in "
        "one unit, list any text that stands for no answer under missing in [data.read], or "
        "compare the column with quoted text by == or !=."
    )


def _compare(sign: ast.cmpop, one: ast.expr, left: Any, other: ast.expr, right: Any) -> Any:
    texts = [
        (node, values) for node, values in ((one, left), (other, right)) if values.dtype == "O"
    ]
    if len(texts) == 1:
        numeric = other if texts[0][0] is one else one
        if isinstance(numeric, ast.Name) and isinstance(texts[0][0], ast.Constant):
            raise DataError(
                f"Column {numeric.id!r} holds numbers, or nothing, but is compared with the text "
                f"{texts[0][0].value!r}. Check the column, or give a number without quotes."
            )
        raise _not_numbers(*texts[0], "it is compared with a number")
    if texts and not isinstance(sign, ast.Eq | ast.NotEq):
        raise _not_numbers(*texts[0], "only numbers have an order")
    outcome = _COMPARISONS[type(sign)](left, right)
    for (name, values), (word, _) in zip(texts, texts[::-1], strict=True):
        # A misspelt label would otherwise keep, or drop, every row without a word.
        is_label = isinstance(name, ast.Name) and isinstance(word, ast.Constant)
        if is_label and not np.equal(left, right).any():
            label, known = getattr(word, "value", ""), pd.unique(values[pd.notna(values)])
            warn(f"Column {ast.unparse(name)!r} is never {label!r}. {suggest(label, known[:1000])}")
    return np.where(pd.isna(left) | pd.isna(right), np.nan, outcome)


def _both(a: Any, b: Any) -> Any:
    """False wins over unknown, as in R."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _either(a: Any, b: Any) -> Any:
    negate = _ARITHMETIC[ast.Not]
    return negate(_both(negate(a), negate(b)))
