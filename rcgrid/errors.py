"""Errors and warnings, and the wording that their messages share."""

import difflib
import inspect
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "RcgridError",
    "RcgridWarning",
    "SpecificationError",
]


class RcgridError(Exception):
    """The root of every error that rcgrid raises on purpose.

    Examples
    --------
    >>> try:
    ...     rc.Model()
    ... except rc.RcgridError as error:
    ...     print(error)
    The model has no coefficients. List columns in random, fixed or by_alternative.
    """


class DataError(RcgridError, ValueError):
    """A table or a file cannot be used as it is.

    Examples
    --------
    >>> try:
    ...     rc.read_table("no such file.csv")
    ... except rc.DataError:
    ...     print("The file cannot be read.")
    The file cannot be read.
    """


class SpecificationError(RcgridError, ValueError):
    """A model, a grid or a setting is wrong, or does not suit the data.

    Examples
    --------
    >>> try:
    ...     rc.Grid.uniform({"time": (1, 0)}, per_axis=5)
    ... except rc.SpecificationError as error:
    ...     print(error)
    The range of 'time' is (1, 0). Give two finite numbers, the lower first.
    """


class ConvergenceError(RcgridError, RuntimeError):
    """A solver found no answer that passes its check.

    Examples
    --------
    >>> issubclass(rc.ConvergenceError, rc.RcgridError)
    True
    """


class RcgridWarning(UserWarning):
    """The root of every warning that rcgrid gives.

    A fit also keeps its warnings, as text, in ``fit.warnings``.

    Examples
    --------
    To stop at any of them:

    >>> import warnings
    >>> warnings.simplefilter("error", rc.RcgridWarning)
    """


class ConvergenceWarning(RcgridWarning):
    """A fit was returned, but its optimiser or sampler fell short.

    Examples
    --------
    >>> import warnings
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
    ...     fit = rc.NormalMixedLogit(max_iterations=1).fit(model, rc.datasets.mode_canada())
    >>> fit.converged
    False
    """


# By code, a remedy in Python's words and in a model file's. `phrase` puts one in a message.
WORDINGS = {
    "true": ("{name}=True", "{name} = true"),
    "false": ("{name}=False", "{name} = false"),
    "none": ("pass {name}=None.", "leave out {name}."),
    "number_rows": ("Pass case=None", "Leave out case"),
    "layout": ("ChoiceData.from_{name}", "a [{name}] section"),
    "best_worst": ("from_best_worst", "a [best_worst] section"),
    "in_shares": ("in from_shares", "under [shares]"),
    "opt_out": ("pass opt_out={label!r}.", "add opt_out = {label!r} under [long] or [wide]."),
    "choice_codes": ("{{1: 'train', 2: 'car'}}", "{{ 1 = 'train', 2 = 'car' }}"),
    "own_column": ("{{{label!r}: 'its column'}}", "{{ {label!r} = 'its column' }}"),
    "fill_zero": ("use fillna(0); for data to predict on, pass choice=None", "put 0 there"),
    "fill_down": ("with ffill()", "in the file"),
    "withdraw": (" To withdraw {what} in a scenario, call without_choices() first.", ""),
    "categorical": (
        '; if the values are categories, use table[{selected!r}].astype("category").',
        "; if the values are categories, add categorical = {columns} under [data].",
    ),
    "numbers_as_text": (
        "Convert it with {calls}",
        "Save it as numbers, and leave it out of any text = [...]",
    ),
    "text_in_numbers": (
        " and convert it with {calls}",
        ", or list no-answer codes as missing in [data.read]",
    ),
    "read_as_text": (
        "read the file with rcgrid.read_table(path, text={name!r})",
        "add text = [{name!r}] under [data.read]",
    ),
    "as_text": (
        "Make that column text, as by .astype(str)",
        "List that column as text in [data.read]",
    ),
    "read_options": ("", " Reading options go under [data.read] in the model file."),
    "random": ("Model(random=[...])", "random = [...] under [model]"),
    "fixed": ("rc.Model(fixed=...)", "fixed = [...] under [model]"),
    "logit": ("MultinomialLogit", "--estimator logit"),
    "uniform_grid": ("from rc.Grid.uniform", "in grid = {{ ranges = {{ ... }}, per_axis = 100 }}"),
    "sobol_grid": ("Grid.sobol(ranges, size=5000)", "grid = {{ ranges = {{ ... }}, size = 5000 }}"),
    "own_grid": ("pass grid= with points of your own", "use a grid estimator"),
    "upper_limit": (
        "limits={{{name!r}: (None, {end})}}",
        "limits = {{ {name!r} = [-inf, {end}] }}",
    ),
    "lower_limit": ("limits={{{name!r}: ({end}, None)}}", "limits = {{ {name!r} = [{end}, inf] }}"),
    "no_limit": ("None for no limit, as in (None, 0)", "inf for no limit, as in [-inf, 0]"),
    "bootstrap": ("rc.bootstrap", "--bootstrap 200"),
    "bootstrap_command": ("rc.bootstrap", "rcgrid fit --bootstrap 200"),
    "bootstrap_first_stage": ("rc.bootstrap with first_stage=", "--bootstrap 200"),
    "bootstrap_and_compare": (
        "rc.bootstrap for intervals and rc.compare",
        "--bootstrap for intervals and rcgrid compare",
    ),
    "value_at": (", with at={{{entries}}}", " under [report], with at = {{ {keys} }}"),
    "treat_as": (
        "in data.treat_as({{{label!r}: ...}}), or as the 'alternative' of its",
        "as the alternative of a scenario's",
    ),
    "variant": ("variant={name!r}", "--variant {name!r}"),
    "data_file": ("data= to rc.read_study", "--data FILE"),
    "data_option": ("in data=", "after --data"),
    "no_filter": ("filtered=False", "--no-filter"),
    "model_file": ("read that with rc.read_study", "pass it with --model MODEL.toml"),
    "own_model_file": ("Read the model file itself", "Pass --model"),
    "whole_table": ("The table {name!r} that rc.report returns", "{name}.csv"),
    "saved_file": (
        "rc.load reads the files that fit.save and comparison.save write",
        "Give the .nc file that rcgrid fit wrote",
    ),
}


class Phrase(NamedTuple):
    """A code of ``WORDINGS``, and the values of its fields."""

    code: str
    fields: Mapping[str, object]


class Message(str):
    """Text in Python's words, which keeps its phrases so that it can be put in a model file's.

    Join it to other text with ``+`` or `joined`. An f-string gives plain text, which stays in
    Python's words. ``str(error)`` is the message that the error was raised with.
    """

    parts: tuple[str | Phrase, ...]

    @classmethod
    def of(cls, *parts: str | Phrase) -> str:
        """These parts in a row. Without a phrase among them, that is a plain string."""
        text = in_words(parts, for_model_file=False)
        if all(isinstance(part, str) for part in parts):
            return text
        message = cls(text)
        message.parts = tuple(part for part in parts if part != "")
        return message

    def __add__(self, other: str) -> str:
        return joined([self, other]) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> str:
        return joined([other, self]) if isinstance(other, str) else NotImplemented

    def __str__(self) -> str:
        return self


def phrase(code: str, /, **fields: object) -> str:
    """A part of a message that Python and a model file spell differently."""
    return Message.of(Phrase(code, fields))


def joined(texts: Iterable[str], between: str = "") -> str:
    """``between.join(texts)``, keeping their phrases."""
    return Message.of(*[part for text in texts for part in (between, *parts_of(text))][1:])


def parts_of(text: str) -> tuple[str | Phrase, ...]:
    """A message's plain text and phrases, in order."""
    return text.parts if isinstance(text, Message) else (text,)


def in_words(parts: Iterable[str | Phrase], *, for_model_file: bool) -> str:
    """The text of a message's parts. Fields are filled in, and never read as a template."""
    return "".join(
        part if isinstance(part, str) else WORDINGS[part.code][for_model_file].format(**part.fields)
        for part in parts
    )


# Added to a message that names an argument of ``read_table``.
READ_OPTIONS = phrase("read_options")


def warn(message: str, category: type[RcgridWarning] = RcgridWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def first_few(items: Iterable[object], limit: int = 5, between: str = ", ", total: int = 0) -> str:
    """List the first items for a message, as in ``17, 204, 951 and 3 more``.

    Give the ``total`` if ``items`` are only the first of them.
    """
    listed = list(items)
    more = (total or len(listed)) - limit
    shown = between.join(str(item) for item in listed[:limit])
    return f"{shown} and {more:,} more" if more > 0 else shown


class Names(tuple[str, ...]):
    """Names that can say why some other name, which a user might expect, is not among them."""

    reasons: Mapping[str, str]

    @classmethod
    def of(cls, names: Iterable[str], reasons: Mapping[str, str]) -> "Names":
        made = cls(names)
        made.reasons = {_folded(name): reason for name, reason in reasons.items()}
        return made


class _NoSuchName(SpecificationError, KeyError):
    __str__ = Exception.__str__


def explaining[T](table: T, names: Iterable[str]) -> T:
    """A pandas table whose ``KeyError`` for a label gives the reason, if ``names`` has one.

    Only its own index is touched. A subclass would make it unequal to a plain table.
    """
    if isinstance(names, Names) and names.reasons:
        index, reasons = getattr(table, "index"), names.reasons  # noqa: B009

        def get_loc(key: object) -> object:
            if isinstance(key, str) and key not in index and _folded(key) in reasons:
                raise _NoSuchName(reasons[_folded(key)])
            return type(index).get_loc(index, key)

        index.get_loc = get_loc
    return table


def _folded(name: object) -> str:
    return unicodedata.normalize("NFC", str(name).strip().casefold())


def suggest(name: object, known: Iterable[object], otherwise: str = "") -> str:
    """A sentence that offers the nearest known name; else ``otherwise``, or a list of them."""
    if isinstance(known, Names) and _folded(name) in known.reasons:
        return known.reasons[_folded(name)]
    by_folded = {str(item).strip().casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return otherwise or "There are none to choose from."
    return otherwise or f"Choose from {first_few(map(repr, by_folded.values()), 12)}."
