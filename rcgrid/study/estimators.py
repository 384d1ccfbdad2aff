"""Estimators, and their grids, from the tables of a model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from rcgrid.constraints import KnownMean, WrongSignShare
from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Estimator, read_seed
from rcgrid.estimators.registry import BY_CLASS, METHODS
from rcgrid.files.read_table import read_table
from rcgrid.spec.grid import Grid
from rcgrid.study.schema import Schema, check_value, located

# The classes' own names work too, since the manual's other pages use them.
KINDS = METHODS | {name: method.kind for name, method in BY_CLASS.items()}
_CONSTRAINTS: dict[str, type] = {"known_mean": KnownMean, "wrong_sign_share": WrongSignShare}
# The settings that are objects in Python, and tables in a file.
_OBJECTS = {"grid": int | dict[str, Any], "first_step": Any, "constraints": list[dict[str, Any]]}
_GRID = Schema(
    {
        "ranges": Mapping[str, tuple[float, float]],
        "per_axis": int | Mapping[str, int],
        "size": int,
        "sequence": Literal["halton", "sobol"],
        "seed": int,
        "points": Mapping[str, list[float]],
        "file": str,
    }
)


def read_estimator(given: object, method: str, where: str, folder: Path) -> Estimator:
    """The estimator of a table. ``method`` is its method unless the table names one."""
    if not isinstance(given, dict):
        raise SpecificationError(
            f"{where} must be a table. Give each estimator its own, as in [estimators.fkrb], "
            "with any settings below that line."
        )
    settings = dict(given)
    method = check_value(settings.pop("method", method), str, "method", where)
    if method not in KINDS:
        own_name = "" if "method" in given else ' For a name of your own, add method = "...".'
        raise SpecificationError(
            f"In [{where}], {method!r} is not a method. {suggest(method, METHODS)}{own_name}"
        )
    hints = {key: _OBJECTS.get(key, hint) for key, hint in Schema.of(KINDS[method]).hints.items()}
    Schema({"method": str, **hints}).read(given, where)
    for key, value in settings.items():
        if key == "grid" and isinstance(value, dict):
            settings[key] = _read_grid(value, f"{where}.grid", folder)
        elif key == "first_step":
            table = {"method": value} if isinstance(value, str) else value
            settings[key] = read_estimator(table, "normal", f"{where}.first_step", folder)
        elif key == "constraints":
            settings[key] = [_read_constraint(dict(each), f"{where}.{key}") for each in value]
    with located(f"In [{where}]"):
        return KINDS[method](**settings)


def _read_constraint(given: dict[str, Any], where: str) -> object:
    kind = given.pop("kind", None)
    if not isinstance(kind, str) or kind not in _CONSTRAINTS:
        raise SpecificationError(
            f"Each of [{where}] needs a kind that is known. {suggest(kind, _CONSTRAINTS)}"
        )
    return _CONSTRAINTS[kind](**Schema.of(_CONSTRAINTS[kind]).read(given, where))


def _read_grid(given: dict[str, Any], where: str, folder: Path) -> Grid:
    keys, is_sobol = set(_GRID.read(given, where)), given.get("sequence") == "sobol"
    with located(f"In [{where}]"):
        if keys == {"points"}:
            return Grid.from_points(given["points"])
        if keys == {"file"}:
            return Grid.from_points(read_table(folder / given["file"]))
        if keys == {"ranges", "per_axis"}:
            return Grid.uniform(given["ranges"], given["per_axis"])
        if keys - {"sequence"} == {"ranges", "size"} and not is_sobol:
            return Grid.halton(given["ranges"], given["size"])
        if keys - {"seed"} == {"ranges", "size", "sequence"} and is_sobol:
            return Grid.sobol(given["ranges"], given["size"], read_seed(given.get("seed", 0)))
    raise SpecificationError(
        f"[{where}] has {', '.join(given) or 'no keys'}, which makes no grid. Give ranges and "
        'per_axis for a lattice; ranges and size for Halton points, with sequence = "sobol" and '
        "a seed for Sobol's; points; or a file of points."
    )
