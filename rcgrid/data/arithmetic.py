"""The value of a checked expression on a table, and its slope by a column.

Values are floats, with true as 1 and unknown as NaN; or text, with unknown as None.
"""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import is_number
from rcgrid.data.table.roles import resolve
from rcgrid.data.table.values import holds_numbers
from rcgrid.errors import DataError, first_few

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
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}
# Each function's arguments, as a message shows them.
FUNCTIONS = {
    **dict.fromkeys(["log", "exp", "sqrt", "abs", "missing"], ("x",)),
    **dict.fromkeys(["min", "max"], ("x", "y")),
    "fill": ("x", "if_blank"),
    "ifelse": ("test", "if_true", "if_false"),
}


def value_of(node: ast.expr, table: pd.DataFrame) -> Any:
    """(n_rows,) values, or one for all the rows."""
    match node:
        case ast.Constant(value=value):
            return np.array(value, dtype=object if isinstance(value, str) else np.float64)
        case ast.Name(id=name):
            return _column(table[resolve(name, table.columns)])
        case ast.UnaryOp(op=sign, operand=operand):
            return _ARITHMETIC[type(sign)](_number(operand, table))
        case ast.BinOp(left=left, op=operator, right=right):
            return _ARITHMETIC[type(operator)](_number(left, table), _number(right, table))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return _call(name, arguments, table)
        case ast.BoolOp(op=joint, values=parts):
            join = _both if isinstance(joint, ast.And) else _either
            return reduce(join, (_number(part, table) for part in parts))
        case ast.Compare(ops=[test], comparators=[ast.List(items) | ast.Tuple(items)]):
            ours = value_of(node.left, table)
            found = reduce(
                _either, (_compare(ast.Eq(), node.left, ours, i, value_of(i, table)) for i in items)
            )
            return found if isinstance(test, ast.In) else 1 - found
    assert isinstance(node, ast.Compare)
    sides = [(side, value_of(side, table)) for side in (node.left, *node.comparators)]
    links = zip(node.ops, sides, sides[1:], strict=False)
    return reduce(_both, (_compare(sign, *one, *other) for sign, one, other in links))


def slope_of(node: ast.expr, table: pd.DataFrame, column: str, rise: Any) -> Any:
    """How fast the value changes while ``column`` rises at the rate ``rise``.

    It is None if only steps, such as comparisons, read the column. At a kink it is the slope ahead.
    """
    match node:
        case ast.Name(id=name):
            return rise if resolve(name, table.columns) == column else None
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as kind, operand=only):
            how, parts = type(kind).__name__, [only]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) is not ast.FloorDiv:
            how, parts = type(operator).__name__, [left, right]
        case ast.Call(func=ast.Name(id=how), args=parts) if how != "missing":
            pass
        case _:
            return None
    found = [slope_of(part, table, column, rise) for part in parts[how == "ifelse" :]]
    if all(each is None for each in found):
        return None
    slopes = [0.0 if each is None else each for each in found]
    return _chain(how, [value_of(part, table) for part in parts], slopes[0], slopes[-1])


def degree_of(node: ast.expr, is_column: Callable[[str], bool]) -> int:
    """0 if the expression does not read a column, 1 if it is linear in it, and otherwise more."""
    if isinstance(node, ast.Name):
        return int(is_column(node.id))
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    degrees = [degree_of(each, is_column) for each in children if isinstance(each, ast.expr)]
    match node:
        case ast.BinOp(op=ast.Mult()):
            return sum(degrees)
        case ast.BinOp(op=ast.Div()):
            return degrees[0] + 2 * degrees[1]
        case ast.Call(func=ast.Name(id="ifelse")):
            return max(2 * degrees[0], *degrees[1:])
        case (
            ast.BinOp(op=ast.Add() | ast.Sub())
            | ast.UnaryOp(op=ast.USub() | ast.UAdd())
            | ast.Call(func=ast.Name(id="fill"))
        ):
            return max(degrees)
    return 2 * any(degrees)


def _chain(how: str, values: list[Any], da: Any, db: Any) -> Any:
    """The chain rule, where ``da`` and ``db`` are the slopes of the last two operands."""
    a, b = values[0], values[-1]

    def times(factor: Any, slope: Any) -> Any:
        # What does not move adds nothing, even where the factor is infinite.
        return np.where(slope == 0, 0.0, factor * slope)

    rules: dict[str, Callable[[], Any]] = {
        "UAdd": lambda: da,
        "USub": lambda: -da,
        "Add": lambda: da + db,
        "Sub": lambda: da - db,
        "Mult": lambda: times(b, da) + times(a, db),
        "Div": lambda: times(1 / b, da) - times(a / b**2, db),
        "Mod": lambda: da - times(a // b, db),
        "Pow": lambda: times(b * a ** (b - 1), da) + times(a**b * np.log(a + (a == 0)), db),
        "log": lambda: times(1 / a, da),
        "exp": lambda: times(np.exp(a), da),
        "sqrt": lambda: times(0.5 / np.sqrt(a), da),
        "abs": lambda: np.where(a == 0, np.abs(da), np.sign(a) * da),
        "min": lambda: np.where(a == b, np.minimum(da, db), np.where(a < b, da, db)),
        "max": lambda: np.where(a == b, np.maximum(da, db), np.where(a > b, da, db)),
        "fill": lambda: np.where(pd.isna(a), db, da),
        "ifelse": lambda: np.where(a != 0, da, db),
    }
    return rules[how]()


def _call(name: str, arguments: list[ast.expr], table: pd.DataFrame) -> Any:
    if name in _OF_NUMBERS:
        return _OF_NUMBERS[name](*(_number(each, table) for each in arguments))
    if name == "missing":
        return np.asarray(pd.isna(value_of(arguments[0], table)), dtype=np.float64)
    first, second = (np.asarray(value_of(each, table)) for each in arguments[-2:])
    # A column that is blank throughout is of either kind.
    if len({each.dtype == object for each in (first, second) if not np.all(pd.isna(each))}) > 1:
        raise DataError(
            f"{name} would give text on some rows and numbers on others. Make its last two "
            "arguments both text or both numbers."
        )
    if name == "fill":
        values, is_known = np.where(pd.isna(first), second, first), True
    else:
        test = _number(arguments[0], table)
        values, is_known = np.where(test != 0, first, second), ~np.isnan(test)
    return np.where(is_known & ~np.asarray(pd.isna(values)), values, _blank(values))


def _blank(values: Any) -> Any:
    return None if values.dtype == object else np.nan


def reads_as_numbers(column: pd.Series) -> bool:
    return holds_numbers(column) or all(map(is_number, column.dropna().unique()))


def _column(column: pd.Series) -> Any:
    if reads_as_numbers(column):
        return column.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    # An accent can be stored in two ways, which look the same.
    return column.astype("string").str.normalize("NFC").to_numpy(dtype=object, na_value=None)


def _number(node: ast.expr, table: pd.DataFrame) -> Any:
    values = value_of(node, table)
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
    outcome = COMPARISONS[type(sign)](left, right)
    return np.where(pd.isna(left) | pd.isna(right), np.nan, outcome)


def _both(a: Any, b: Any) -> Any:
    """False wins over unknown, as in R."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _either(a: Any, b: Any) -> Any:
    negate = _ARITHMETIC[ast.Not]
    return negate(_both(negate(a), negate(b)))
