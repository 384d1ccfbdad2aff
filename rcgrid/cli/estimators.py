"""Estimators, and their grids, from the tables of a model file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_type_hints

import rcgrid
from rcgrid.cli.sections import check_keys, check_value, read_section, setting_names
from rcgrid.constraints import KnownMean, WrongSignShare
from rcgrid.errors import RcgridError, SpecificationError, suggest
from rcgrid.estimators.base import Estimator, read_seed
from rcgrid.files.read_table import read_table
from rcgrid.spec.grid import Grid

METHODS: dict[str, type[Estimator]] = {
    "fkrb": rcgrid.FKRB,
    "elastic_net": rcgrid.ElasticNet,
    "dirichlet": rcgrid.DirichletMixture,
    "grid_likelihood": rcgrid.GridLikelihood,
    "logit_mixed": rcgrid.LogitMixedLogit,
    "smooth": rcgrid.SmoothMixture,
    "hierarchical_bayes": rcgrid.HierarchicalBayes,
    "latent_class": rcgrid.LatentClass,
    "normal": rcgrid.NormalMixedLogit,
    "bayesian_normal": rcgrid.BayesianNormalMixedLogit,
    "logit": rcgrid.MultinomialLogit,
}
# The library's own names work too, since the manual's other pages use them.
_BY_CLASS = {kind.__name__: kind for kind in METHODS.values()}
_CONSTRAINTS: dict[str, type] = {"known_mean": KnownMean, "wrong_sign_share": WrongSignShare}


@dataclass(frozen=True, kw_only=True)
class _GridSection:
    ranges: Mapping[str, tuple[float, float]] | None = None
    per_axis: int | Mapping[str, int] | None = None
    size: int | None = None
    sequence: Literal["halton", "sobol"] | None = None
    seed: int | None = None
    points: Mapping[str, list[float]] | None = None
    file: str | None = None


def is_method(name: str) -> bool:
    return name in METHODS or name in _BY_CLASS


def read_estimator(given: object, method: str, where: str, folder: Path) -> Estimator:
    """The estimator of a table. ``method`` is its method unless the table names one."""
    if not isinstance(given, dict):
        raise SpecificationError(
            f"{where} must be a table. Give each estimator its own, as in [estimators.fkrb], "
            "with any settings below that line."
        )
    method = check_value(given.get("method", method), str, "method", where)
    if not is_method(method):
        own_name = "" if "method" in given else ' For a name of your own, add method = "...".'
        raise SpecificationError(
            f"In [{where}], {method!r} is not a method. {suggest(method, METHODS)}{own_name}"
        )
    kind = (METHODS | _BY_CLASS)[method]
    check_keys(given, ["method", *setting_names(kind)], where)
    hints = get_type_hints(kind)
    settings: dict[str, Any] = {}
    for key, value in given.items():
        if key == "grid" and isinstance(value, dict):
            settings[key] = _read_grid(value, f"{where}.grid", folder)
        elif key == "first_step":
            table = {"method": value} if isinstance(value, str) else value
            settings[key] = read_estimator(table, "normal", f"{where}.first_step", folder)
        elif key == "constraints":
            tables = check_value(value, list[dict[str, Any]], key, where)
            settings[key] = [_read_constraint(each, f"{where}.{key}") for each in tables]
        elif key != "method":
            hint = int | dict[str, Any] if key == "grid" else hints[key]
            settings[key] = check_value(value, hint, key, where)
    try:
        return kind(**settings)
    except RcgridError as error:
        raise type(error)(f"In [{where}]: {error}") from None


def _read_constraint(given: dict[str, Any], where: str) -> object:
    kind = given.get("kind")
    if not isinstance(kind, str) or kind not in _CONSTRAINTS:
        raise SpecificationError(
            f"Each of [{where}] needs a kind that is known. {suggest(kind, _CONSTRAINTS)}"
        )
    settings = {key: value for key, value in given.items() if key != "kind"}
    return read_section(_CONSTRAINTS[kind], settings, where)


def _read_grid(given: dict[str, Any], where: str, folder: Path) -> Grid:
    grid, keys = read_section(_GridSection, given, where), set(given)
    try:
        if keys == {"points"}:
            return Grid.from_points(grid.points)
        if keys == {"file"} and grid.file is not None:
            return Grid.from_points(read_table(folder / grid.file))
        if keys == {"ranges", "per_axis"}:
            return Grid.uniform(given["ranges"], given["per_axis"])
        if keys - {"sequence"} == {"ranges", "size"} and grid.sequence != "sobol":
            return Grid.halton(given["ranges"], given["size"])
        if keys - {"seed"} == {"ranges", "size", "sequence"} and grid.sequence == "sobol":
            return Grid.sobol(given["ranges"], given["size"], read_seed(given.get("seed", 0)))
    except RcgridError as error:
        raise type(error)(f"In [{where}]: {error}") from None
    raise SpecificationError(
        f"[{where}] has {', '.join(given) or 'no keys'}, which makes no grid. Give ranges and "
        'per_axis for a lattice; ranges and size for Halton points, with sequence = "sobol" and '
        "a seed for Sobol's; points; or a file of points."
    )
