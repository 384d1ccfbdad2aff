"""The sections of a model file. Those that stand for a function take their keys from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rcgrid.constraints import KnownMean, WrongSignShare
from rcgrid.data import datasets
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import control_function
from rcgrid.data.expressions import Expression
from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.base import Estimator, read_seed
from rcgrid.estimators.registry import BY_CLASS, METHODS
from rcgrid.evaluation.compare import compare
from rcgrid.files.read_table import read_table
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.built_in import BinaryProbit
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.model import Model
from rcgrid.study.schema import Names, Schema, check_value, listed, located, place

# Each is the section for ``ChoiceData.from_<its name>``.
LAYOUTS = {
    name: Schema.of(getattr(ChoiceData, f"from_{name}"), "table")
    for name in ("long", "wide", "shares", "ranks", "best_worst")
}
# The keys of those that name what people answered, which a file to predict on need not have.
_RESPONSES = ("choice", "share", "count", "rank", "best", "worst")
# Model takes one name wherever it takes a list of them.
_MODEL = Schema.of(Model, traits=Names | Mapping[str, Names], kernel=Literal["logit", "probit"])
_MODEL_KEYS = {key: Names if x == Sequence[str] else x for key, x in _MODEL.hints.items()}
_MODEL_KEYS |= Schema.of(NestedLogit).hints
VARIANT = Schema(_MODEL_KEYS | {"estimators": Names})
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


@dataclass(frozen=True, kw_only=True)
class DataSection:
    file: str | None = None
    dataset: str | None = None
    raw: bool = False
    filter: str | None = None
    categorical: Names = field(default_factory=list)
    read: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.file is not None and self.dataset is not None:
            raise SpecificationError("[data] has both file and dataset. Keep one.")
        if self.dataset is not None and self.dataset not in datasets.__all__:
            hint = suggest(self.dataset, datasets.__all__)
            raise SpecificationError(f"{self.dataset!r} is not a bundled dataset. {hint}")
        if self.raw and self.dataset is None:
            raise SpecificationError(
                "In [data], raw applies to a bundled dataset only. Leave it out."
            )


@dataclass(frozen=True)
class LayoutSection:
    """One of ``LAYOUTS``, with the arguments that were given. Any other reads as None."""

    name: str
    given: Mapping[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key)

    def changed(self, **changes: Any) -> "LayoutSection":
        """With other arguments. None leaves one out."""
        merged = {**self.given, **changes}
        return LayoutSection(self.name, {k: x for k, x in merged.items() if x is not None})

    @property
    def responses(self) -> list[str]:
        return [self[key] for key in _RESPONSES if key in self.given]

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        labels = ("alternatives", "opt_out")
        return _names_in([value for key, value in self.given.items() if key not in labels])

    @property
    def as_long(self) -> "LayoutSection":
        """What it shares with ``[long]``. A market's case is the first of its columns."""
        shared = {key: x for key, x in self.given.items() if key in LAYOUTS["long"].hints}
        return LayoutSection("long", {"case": next(iter(listed(self["market"])), "")} | shared)

    def build(self, table: pd.DataFrame) -> ChoiceData:
        data: ChoiceData = getattr(ChoiceData, f"from_{self.name}")(table, **self.given)
        return data


def _names_in(given: object) -> list[str]:
    if isinstance(given, dict | list):
        inner = given.values() if isinstance(given, dict) else given
        return [name for each in inner for name in _names_in(each)]
    return [given] if isinstance(given, str) else []


@dataclass(frozen=True, kw_only=True)
class ReportSection:
    """``rc.report`` documents these."""

    title: str | None = None
    price: str | None = None
    wtp: Names | Mapping[str, float] = field(default_factory=list)
    at: Mapping[str, Hashable] = field(default_factory=dict)
    elasticities: Names = field(default_factory=list)
    profile: Mapping[str, str] = field(default_factory=dict)
    prob: float = 0.9
    labels: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, list[str]] = field(default_factory=dict)
    traits: Names = field(default_factory=list)
    tables: list[Literal["word", "latex", "markdown", "html", "csv"]] = field(default_factory=list)

    @classmethod
    def read(cls, given: object, where: str, is_in_money: bool) -> "ReportSection":
        """``is_in_money`` says that a model is in willingness-to-pay space, and so has a price."""
        report = cls(**Schema.of(cls).read(given, where))
        if not 0 < report.prob < 1:
            fault = f"prob is a share such as 0.95, not {report.prob}"
        elif report.wtp and not (report.price or is_in_money):
            fault = 'wtp needs the price column: add price = "..."'
        else:
            return report
        raise SpecificationError(f"In {place(where)}, {fault}.")

    @property
    def profiled(self) -> dict[str, Expression]:
        """The functions of the coefficients whose means get a profile interval, by name."""
        return {
            name: Expression.parse(text, f"[report] profile.{name}")
            for name, text in self.profile.items()
        }

    @property
    def changes(self) -> Mapping[str, float]:
        """The change paid for in each attribute of ``wtp``: by default one unit less."""
        return self.wtp if isinstance(self.wtp, Mapping) else dict.fromkeys(listed(self.wtp), -1.0)


FILE = Schema(
    {
        "data": Schema.of(DataSection, read=Schema.of(read_table, "path", skip=list[int] | int)),
        "derived": Mapping[str, str],
        **LAYOUTS,
        # The first stage takes its frequencies from the layout.
        "control_function": Schema.of(control_function, "table", "frequency"),
        "model": Schema(_MODEL_KEYS),
        **dict.fromkeys(["models", "estimators", "scenarios"], Mapping[str, Any]),
        "compare": Schema.of(
            compare,
            *("model", "data", "estimators", "progress"),
            likelihood_ratio=list[tuple[str, str]],
        ),
        "report": Schema.of(ReportSection),
    }
)


def read_layout(sections: Mapping[str, Any]) -> LayoutSection:
    names = [name for name in LAYOUTS if name in sections]
    if len(names) != 1:
        raise SpecificationError(
            "Name the table's columns in one section: [long] if it has a row for each case and "
            "alternative, or [wide] if it has a row for each case; or for answers other than "
            "single choices, [shares], [ranks] or [best_worst]."
        )
    if names == ["wide"] and "control_function" in sections:
        raise SpecificationError(
            "[control_function] regresses one column of prices, so it needs a row for each case "
            "and alternative. Reshape the table, and use [long]."
        )
    return LayoutSection(names[0], sections[names[0]])


def read_model(variant: Mapping[str, Any]) -> Model:
    keys = {key: value for key, value in variant.items() if key != "estimators"}
    nesting = {key: keys.pop(key) for key in list(keys) if key not in _MODEL.hints}
    is_probit = keys.pop("kernel", None) == "probit"
    if "nests" in nesting:
        if is_probit:
            raise SpecificationError("In [model], nests need the logit. Leave kernel out.")
        return Model(**keys, kernel=NestedLogit(**nesting))
    if nesting.get("shared"):
        raise SpecificationError(
            "In [model], shared gives all nests one dissimilarity, and there are none. Add "
            'nests = { public = ["train", "bus"] }, or leave shared out.'
        )
    return Model(**keys, kernel=BinaryProbit() if is_probit else Logit())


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
