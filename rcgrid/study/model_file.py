"""A TOML model file, read and checked; and the copy of it inside a saved fit."""

import codecs
import io
import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rcgrid.data.expressions import Expression
from rcgrid.errors import DataError, SpecificationError, phrase, suggest
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.registry import METHODS, default_estimators
from rcgrid.evaluation.compare import Estimators, Models, compare
from rcgrid.results.storage.files import open_file
from rcgrid.spec.model import Model
from rcgrid.study.scenarios import Scenario, read_scenarios
from rcgrid.study.schema import listed, located
from rcgrid.study.sections import (
    FILE,
    KINDS,
    VARIANT,
    DataSection,
    LayoutSection,
    ReportSection,
    read_estimator,
    read_layout,
    read_model,
)

_LARGEST_FILE = 2**20
_ATTRIBUTE = "rcgrid_model_file"


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelFile:
    """A model file. Paths in it start from the folder of ``path``.

    ``sections`` are its tables as they were written. ``variants`` are those of ``[models]``, with
    the keys of ``[model]`` that they lack; a file with only ``[model]`` has one, named "".
    ``data_file`` is None for a bundled data set.
    """

    path: Path
    text: str
    sections: Mapping[str, Any]
    data: DataSection
    data_file: Path | None
    layout: LayoutSection
    variants: Mapping[str, Mapping[str, Any]]
    report: ReportSection
    scenarios: Mapping[str, Scenario]
    derived: Mapping[str, Expression]
    filter: Expression | None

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
        with located(path.name):
            sections = FILE.read(_load(text), "")
            data = DataSection(**sections.get("data", {}))
            variants = {
                name: sections.get("model", {}) | VARIANT.read(own, f"models.{name}")
                for name, own in (sections.get("models") or {"": {}}).items()
            }
            is_in_money = any(each.get("wtp_space") for each in variants.values())
            # A model file written on Windows should also run elsewhere.
            source = None if data.file is None else Path(data.file.replace("\\", "/"))
            condition = data.filter
            return cls(
                path=path,
                text=text,
                sections=sections,
                data=data,
                data_file=source and path.parent / source.expanduser(),
                report=ReportSection.read(sections.get("report", {}), "report", is_in_money),
                layout=read_layout(sections),
                variants=variants,
                scenarios=read_scenarios(sections.get("scenarios", {})),
                derived={
                    name: Expression.parse(formula, f"[derived] {name}")
                    for name, formula in sections.get("derived", {}).items()
                },
                filter=None if condition is None else Expression.parse(condition, "[data] filter"),
            )

    @classmethod
    def saved_in(cls, saved: Path) -> "ModelFile":
        """The model file that ``save_in`` put there, with the data file that was fitted."""
        import h5py

        with open_file(saved) as stream, h5py.File(stream, "r") as source:
            stored = source.attrs.get(_ATTRIBUTE)
        if stored is None:
            raise SpecificationError(
                f"{saved} was saved from Python, so it does not say how to read a table. Name the "
                "columns in a model file, and " + phrase("model_file") + "."
            )
        try:
            recipe = json.loads(stored)
            name, text, data = Path(recipe["name"]), str(recipe["text"]), recipe["data"]
            fitted = None if data is None else Path(data)
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"The model file inside {saved} is damaged. " + phrase("own_model_file") + "."
            ) from error
        return replace(cls.parse(text, name), data_file=fitted)

    def on(self, data: Path | None) -> "ModelFile":
        """With another data file, if one is given."""
        return replace(self, data_file=data or self.data_file)

    def save_in(self, saved: Path) -> None:
        """Add it to a saved result, so that new data can be prepared in the same way."""
        import h5netcdf

        data = self.data_file and str(self.data_file.resolve())
        recipe = {"name": self.path.name, "text": self.text, "data": data}
        # In memory, HDF5 asks for no lock, which some network file systems cannot give.
        image = io.BytesIO(saved.read_bytes())
        with h5netcdf.File(image, "r+") as target:
            target.attrs[_ATTRIBUTE] = json.dumps(recipe)
        saved.write_bytes(image.getvalue())

    @property
    def tests(self) -> list[list[str]]:
        """The pairs of fits for likelihood-ratio tests, the smaller first."""
        return list(self.sections.get("compare", {}).get("likelihood_ratio", []))

    @property
    def compare_arguments(self) -> dict[str, Any]:
        """Those that ``[compare]`` can give, with the function's defaults for any it does not."""
        given = (compare.__kwdefaults__ or {}) | self.sections.get("compare", {})
        return {key: x for key, x in given.items() if key not in ("likelihood_ratio", "progress")}

    def model(self, variant: str | None = None) -> Model:
        """One of ``[models]`` by name; by default the first, or else ``[model]``."""
        return read_model(self._variant(variant))

    def _variant(self, variant: str | None) -> Mapping[str, Any]:
        if variant is not None and variant not in self.variants:
            hint = suggest(variant, filter(None, self.variants))
            raise SpecificationError(
                phrase("variant", name=variant) + f" is not in the file's [models]. {hint}"
            )
        return self.variants[variant or next(iter(self.variants))]

    def estimators(self, wanted: Sequence[str] = ()) -> dict[str, Estimator]:
        """Those wanted, by name or by method; or else all the file's; or else the usual four."""
        folder = self.path.parent
        with located(self.path.name):
            own = {
                name: read_estimator(table, name, f"estimators.{name}", folder)
                for name, table in self.sections.get("estimators", {}).items()
            }
        for name in map(str, wanted):
            if name not in own and name not in KINDS:
                raise SpecificationError(
                    f"The estimator {name!r} is neither in the model file nor a method. "
                    f"{suggest(name, [*own, *METHODS])}"
                )
        picked = {name: own.get(name) or read_estimator({}, name, name, folder) for name in wanted}
        return picked or own or default_estimators()

    def to_fit(self, wanted: str | None, variant: str | None) -> tuple[str, Estimator, Model]:
        """One estimator, after its name, and its model."""
        model = self.model(variant)
        names = listed(wanted or self._variant(variant).get("estimators"))
        if not names and not self.sections.get("estimators"):
            names = ["elastic_net" if model.random else "logit"]
        return *next(iter(self.estimators(names[:1]).items())), model

    def to_compare(self, wanted: Sequence[str]) -> tuple[Model | Models, Estimators | None]:
        """The arguments of ``compare``. Those wanted override a variant's own estimators."""
        if not self.sections.get("models"):
            return self.model(), self.estimators(wanted)
        models: Models = {
            name: (self.model(name), self.estimators(listed(each["estimators"])))
            if each.get("estimators") and not wanted
            else self.model(name)
            for name, each in self.variants.items()
        }
        is_named = wanted or self.sections.get("estimators")
        return models, self.estimators(wanted) if is_named else None


def as_path(given: object, example: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        kind = type(given).__name__
        raise SpecificationError(f"Give the path of a file, as in {example!r}, not a {kind}.")
    return Path(given).expanduser()


def _decode(content: bytes, path: Path) -> str:
    advice = "A model file is a short TOML text; a data file goes in its [data] or "
    advice += phrase("data_option") + "."
    if len(content) > _LARGEST_FILE:
        raise SpecificationError(f"{path} is too large to be a model file. " + advice)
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
            f"{path} is not UTF-8 text (line {line}). Save it again as UTF-8. " + advice
        ) from None
    if "\0" in text:
        raise SpecificationError(f"{path} is not UTF-8 text. Save it again as UTF-8. " + advice)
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
