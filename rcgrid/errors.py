"""Errors and warnings, and the wording that their messages share."""

import difflib
import inspect
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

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


def warn(message: str, category: type[RcgridWarning] = RcgridWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def first_few(items: Iterable[object], limit: int = 5, between: str = ", ") -> str:
    """List the first items for a message, as in ``17, 204, 951 and 3 more``."""
    listed = list(items)
    shown = between.join(str(item) for item in listed[:limit])
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit:,} more"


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


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists the known ones."""
    if isinstance(known, Names) and _folded(name) in known.reasons:
        return known.reasons[_folded(name)]
    by_folded = {str(item).strip().casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return "There are none to choose from."
    return f"Choose from {first_few(map(repr, by_folded.values()), 12)}."
