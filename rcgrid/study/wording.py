"""The library's messages, with their remedies put as a model file and a terminal need them."""

import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rcgrid.errors import READ_OPTIONS, RcgridWarning, in_words, parts_of
from rcgrid.results.formatting.sheet import plain_text
from rcgrid.results.summary import Summary


def reworded(message: object) -> str:
    """A message, an error, a warning or a summary, in a model file's words."""
    if isinstance(message, Summary):
        return message.reworded(reworded)
    # The note on reading options comes once, at the end.
    parts, (note,) = parts_of(str(message)), parts_of(READ_OPTIONS)
    ordered = [part for part in parts if part != note] + [note] * (note in parts)
    return in_words(ordered, for_model_file=True)


def paragraph(message: object) -> str:
    """A message for a terminal: wrapped, and with no control characters."""
    text = plain_text(message)
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


@contextmanager
def collected_warnings(worded: Callable[[object], str] = reworded) -> Iterator[list[str]]:
    """Yield a list that gathers rcgrid's warnings, each once. Other libraries' are not shown.

    Those concern the code, such as a deprecation or a font, which a model file cannot act on.
    """
    gathered: list[str] = []

    def gather(message: Warning | str, *_: object, **__: object) -> None:
        if (text := worded(message)) not in gathered:
            gathered.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RcgridWarning)
        warnings.showwarning = gather
        yield gathered
