"""A TOML model file, read and checked. Its sections are the dataclasses here."""

import codecs
import re
import tomllib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from rcgrid.cli.estimators import METHODS, is_method, read_estimator
from rcgrid.cli.other_answers import BestWorst, ControlFunction, OtherAnswers, Ranks, Shares
from rcgrid.cli.scenarios import Scenario, read_scenarios
from rcgrid.cli.sections import Names, listed, read_section
from rcgrid.cli.variants import ModelSection, Variant, read_variants
from rcgrid.data import datasets
from rcgrid.data.expressions import Expression
from rcgrid.errors import RcgridError, SpecificationError, suggest
from rcgrid.estimators.base import Estimator
from rcgrid.evaluation.compare import default_estimators
from rcgrid.spec.model import Model

_LARGEST_FILE = 2**20


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of ``read_table``."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header: int | None = None
    names: list[str] | None = None
    skip: list[int] | int = field(default_factory=list)
    text: Names = field(default_factory=list)
    missing: list[str | int | float] | str | int | float = field(default_factory=list)
    value_labels: bool = True
    as_labels: Names = field(default_factory=list)
    as_codes: Names = field(default_factory=list)
    drop_non_answers: Names = field(default_factory=list)
    drop_by: Names = field(default_factory=list)
    blank_non_answers: Names = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class DataSection:
    file: str | None = None
    dataset: str | None = None
    raw: bool = False
    filter: str | None = None
    categorical: Names = field(default_factory=list)
    read: Reading = field(default_factory=Reading)


@dataclass(frozen=True, kw_only=True)
class _Roles:
    choice: str | None = None
    person: str | None = None
    cluster: str | None = None
    weight: str | None = None
    frequency: str | None = None
    outside_good: bool = False
    opt_out: Hashable | None = None


@dataclass(frozen=True, kw_only=True)
class Long(_Roles):
    """The arguments of ``ChoiceData.from_long``."""

    case: str
    alternative: str | None = None
    available: str | None = None


@dataclass(frozen=True, kw_only=True)
class Wide(_Roles):
    """The arguments of ``ChoiceData.from_wide``."""

    alternatives: Mapping[str, Hashable] | list[Hashable]
    attributes: Mapping[str, Mapping[str, str | float]] = field(default_factory=dict)
    available: Mapping[str, str] | None = None
    case: str | None = None


@dataclass(frozen=True, kw_only=True)
class CompareSection:
    hold_out: Literal["people", "cases"] | int = "people"
    folds: int = 5
    seed: int = 0
    workers: int | None = None
    likelihood_ratio: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ReportSection:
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


@dataclass(frozen=True, kw_only=True)
class Sections:
    data: DataSection = field(default_factory=DataSection)
    derived: Mapping[str, str] = field(default_factory=dict)
    long: Long | None = None
    wide: Wide | None = None
    shares: Shares | None = None
    ranks: Ranks | None = None
    best_worst: BestWorst | None = None
    control_function: ControlFunction | None = None
    model: ModelSection = field(default_factory=ModelSection)
    models: Mapping[str, Any] = field(default_factory=dict)
    estimators: Mapping[str, Any] = field(default_factory=dict)
    scenarios: Mapping[str, Any] = field(default_factory=dict)
    compare: CompareSection = field(default_factory=CompareSection)
    report: ReportSection = field(default_factory=ReportSection)

    @property
    def answers(self) -> OtherAnswers | None:
        """The section for answers other than single choices, whose table is a long one."""
        return self.shares or self.ranks or self.best_worst


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelFile:
    """A model file. Paths in it start from the folder of ``path``."""

    path: Path
    text: str
    sections: Sections
    layout: Long | Wide
    derived: Mapping[str, Expression]
    filter: Expression | None
    # By name; a file with only [model] has one, whose name is empty.
    variants: Mapping[str, Variant]
    scenarios: Mapping[str, Scenario]

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        if not path.is_file():
            cause = "is a folder" if path.is_dir() else "does not exist"
            near = [each.name for each in path.parent.glob("*.toml")]
            hint = suggest(path.name, near) if near else "Check the path."
            raise SpecificationError(f"The model file {path} {cause}. {hint}")
        with path.open("rb") as file:
            return cls.parse(_decode(file.read(_LARGEST_FILE + 1), path), path)

    @classmethod
    def parse(cls, text: str, path: Path) -> "ModelFile":
        try:
            given = _load(text)
            sections = read_section(Sections, given, "")
            condition = sections.data.filter
            return cls(
                path=path,
                text=text,
                sections=sections,
                layout=_layout(sections),
                variants=read_variants(given.get("model", {}), sections.models),
                scenarios=read_scenarios(sections.scenarios),
                derived={
                    name: Expression.parse(formula, f"[derived] {name}")
                    for name, formula in sections.derived.items()
                },
                filter=None if condition is None else Expression.parse(condition, "[data] filter"),
            )
        except RcgridError as error:
            raise type(error)(f"{path.name}: {error}") from None

    @property
    def data_file(self) -> Path | None:
        name = self.sections.data.file
        # A model file written on Windows should also run elsewhere.
        return (
            None if name is None else self.path.parent / Path(name.replace("\\", "/")).expanduser()
        )

    def model(self, variant: str | None = None) -> Model:
        """One of ``[models]`` by name; by default the first, or else ``[model]``."""
        if variant is not None and variant not in self.variants:
            hint = suggest(variant, self.sections.models)
            raise SpecificationError(f"--variant {variant!r} is not in the file's [models]. {hint}")
        return self.variants[
            next(iter(self.variants)) if variant is None else variant
        ].section.model()

    def estimators(self, wanted: Sequence[str] = ()) -> dict[str, Estimator]:
        """Those wanted, by name or by method; or else all the file's; or else the usual four."""
        folder = self.path.parent
        try:
            own = {
                name: read_estimator(table, name, f"estimators.{name}", folder)
                for name, table in self.sections.estimators.items()
            }
        except RcgridError as error:
            raise type(error)(f"{self.path.name}: {error}") from None
        for name in wanted:
            if name not in own and not is_method(name):
                raise SpecificationError(
                    f"The estimator {name!r} is neither in the model file nor a method. "
                    f"{suggest(name, [*own, *METHODS])}"
                )
        picked = {name: own.get(name) or read_estimator({}, name, name, folder) for name in wanted}
        return picked or own or default_estimators()


def _decode(content: bytes, path: Path) -> str:
    advice = "A model file is a short TOML text; a data file goes in its [data] or after --data."
    if len(content) > _LARGEST_FILE:
        raise SpecificationError(f"{path} is too large to be a model file. {advice}")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SpecificationError(
            f"{path} is not UTF-8 text (line {line}). Save it again as UTF-8. {advice}"
        ) from None
    if "\0" in text:
        raise SpecificationError(f"{path} is not UTF-8 text. Save it again as UTF-8. {advice}")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _load(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SpecificationError("Its brackets are nested too deeply. Flatten them.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = 'Text needs quotes, as in case = "id", and true and false are in lower case.'
        if "\\" in line:
            hint = "Write a Windows path with forward slashes, or in 'single quotes'."
        elif re.search("[\u2018\u2019\u201c\u201d\xa0]", line):
            hint = "Retype its curly quotes and non-breaking spaces as plain ones."
        elif line.startswith("```"):
            hint = "Delete the lines of backticks that were copied with it."
        elif "twice" in str(error) or "overwrite" in str(error):
            hint = "Give each key, and each [section], only once."
        shown = f" The line is: {line[:80]}." if line else ""
        raise SpecificationError(f"This is not valid TOML: {error}.{shown} {hint}") from None


def _layout(sections: Sections) -> Long | Wide:
    """The file's one layout, once the keys that depend on each other agree."""
    data, report = sections.data, sections.report
    if data.file is not None and data.dataset is not None:
        raise SpecificationError("[data] has both file and dataset. Keep one.")
    if data.dataset is not None and data.dataset not in datasets.__all__:
        raise SpecificationError(
            f"{data.dataset!r} is not a bundled dataset. {suggest(data.dataset, datasets.__all__)}"
        )
    if data.raw and data.dataset is None:
        raise SpecificationError("In [data], raw applies to a bundled dataset only. Leave it out.")
    if not 0 < report.prob < 1:
        raise SpecificationError(f"In [report], prob is a share such as 0.95, not {report.prob}.")
    spaces = [each.get("wtp_space") for each in sections.models.values() if isinstance(each, dict)]
    if report.wtp and not any([report.price, sections.model.wtp_space, *spaces]):
        raise SpecificationError('In [report], wtp needs the price column: add price = "...".')
    layout, answers = sections.long or sections.wide, sections.answers
    layout = layout if answers is None else Long(**answers.roles)
    given = (sections.long, sections.wide, sections.shares, sections.ranks, sections.best_worst)
    if layout is None or sum(each is not None for each in given) > 1:
        raise SpecificationError(
            "Name the table's columns in one section: [long] if it has a row for each case and "
            "alternative, or [wide] if it has a row for each case; or for answers other than "
            "single choices, [shares], [ranks] or [best_worst]."
        )
    if sections.control_function is not None and isinstance(layout, Wide):
        raise SpecificationError(
            "[control_function] regresses one column of prices, so it needs a row for each case "
            "and alternative. Reshape the table, and use [long]."
        )
    return layout
