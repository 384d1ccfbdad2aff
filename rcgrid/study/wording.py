"""The library's messages, with their remedies put as a model file and a terminal need them."""

import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rcgrid.errors import READ_OPTIONS, RcgridWarning, in_words, parts_of
from rcgrid.results.formatting.sheet import plain_text

_READING = "sheet|encoding|separator|decimal|header|names|skip|text|missing|value_labels"
_READING += "|as_labels|as_codes|drop_non_answers|drop_by|blank_non_answers"
_TO_NUMERIC = r"pd\.to_numeric(\(table\[.+?\]\))?( and pd\.to_numeric\(table\[.+?\]\))*"
_CODES = "map the values of the choice column to names, as in { 1 = 'train', 2 = 'car' }"
_REWORDINGS = [
    (r"(?:rc\.)?ChoiceData\.from_(long|wide|shares|ranks|best_worst)", r"a [\1] section"),
    (r"use from_best_worst", "use a [best_worst] section"),
    (r"\bin from_shares\b", "under [shares]"),
    (r"rc\.bootstrap with first_stage=", "--bootstrap 200"),
    (
        r"rc\.bootstrap for intervals and rc\.compare",
        "--bootstrap for intervals and rcgrid compare",
    ),
    (r"use table\[\[?(.+?)\]?\]\.astype\(\"category\"\)", r"add categorical = [\1] under [data]"),
    (rf"Convert it with {_TO_NUMERIC}", "Save it as numbers, and leave it out of any text = [...]"),
    (rf" and convert it with {_TO_NUMERIC}", ", or list no-answer codes as missing in [data.read]"),
    (r"copy it down with ffill\(\)", "copy it down in the file"),
    (
        r"read the file with rcgrid\.read_table\(path, text=(.+?)\)",
        r"add text = [\1] under [data.read]",
    ),
    (
        r" To withdraw an? \w+ in a scenario, call without_choices\(\) first\.",
        "",
    ),
    (
        r" Make that column text, as by \.astype\(str\),",
        " List that column as text in [data.read],",
    ),
    (r"\bpass opt_out=(.+?)\. ", r"add opt_out = \1 under [long] or [wide]. "),
    (r"map the values of the choice column to names, as in \{.+?\}", _CODES),
    (r"columns, as in \{(.+?): 'its column'\}", r"columns, as in { \1 = 'its column' }"),
    (r"use fillna\(0\); for data to predict on, pass choice=None", "put 0 there"),
    (r"\bpass (\w+)=None", r"leave out \1"),
    (r"\bPass (\w+)=None", r"Leave out \1"),
    (r"Model\(random=\[\.\.\.\]\)", "random = [...] under [model]"),
    (r"rc\.Model\(fixed=\.\.\.\)", "fixed = [...] under [model]"),
    (r"use MultinomialLogit", "use --estimator logit"),
    (r"as from rc\.Grid\.uniform", "as in grid = { ranges = { ... }, per_axis = 100 }"),
    (r"Grid\.sobol\(ranges, size=5000\)", "grid = { ranges = { ... }, size = 5000 }"),
    (r"limits=\{(.+?): \(None, (.+?)\)\}", r"limits = { \1 = [-inf, \2] }"),
    (r"None for no limit, as in \(None, 0\)", "inf for no limit, as in [-inf, 0]"),
    (r"Use rc\.bootstrap,", "Use --bootstrap 200,"),
    (r"or pass grid= with points of your own", "or use a grid estimator"),
    (r"rc\.bootstrap gives", "rcgrid fit --bootstrap 200 gives"),
    (
        r"Say where to value it, with at=\{(.+?)\}",
        lambda x: (
            f"Say where to value it under [report], with at = {{ {x[1].replace(':', ' =')} }}"
        ),
    ),
    (
        r"in data\.treat_as\(.+?\), or as the 'alternative' of its",
        "as the alternative of a scenario's",
    ),
    (r"rc\.load reads the files that .+? write", "Give the .nc file that rcgrid fit wrote"),
    (r"=(True|False)\b", lambda found: f" = {found[1].lower()}"),
]


def reworded(message: object) -> str:
    """A message, an error or a warning, in a model file's words."""
    # The note on reading options comes once, at the end.
    parts, (note,) = parts_of(str(message)), parts_of(READ_OPTIONS)
    ordered = [part for part in parts if part != note] + [note] * (note in parts)
    text = in_words(ordered, for_model_file=True)
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    if re.search(rf"\b({_READING})=(?!=)", text) and "[data.read]" not in text:
        text += " Reading options go under [data.read] in the model file."
    return text


def paragraph(message: object) -> str:
    """A message for a terminal: wrapped, and with no control characters."""
    text = plain_text(message)
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers rcgrid's warnings, each once. Other libraries' are not shown.

    Those concern the code, such as a deprecation or a font, which a model file cannot act on.
    """
    gathered: list[str] = []

    def gather(message: Warning | str, *_: object, **__: object) -> None:
        if (text := reworded(message)) not in gathered:
            gathered.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RcgridWarning)
        warnings.showwarning = gather
        yield gathered
