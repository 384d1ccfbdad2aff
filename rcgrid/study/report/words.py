"""Names and numbers as a client reads them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from rcgrid.data.labels import composed
from rcgrid.postestimation.levels import REFERENCE, paid_for
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import number, with_minus
from rcgrid.results.publishing.style import decimals_for

# A finding names at most so many things.
MOST_NAMED = 3
WITHHELD = "not quoted here, because of a warning below"


@dataclass(frozen=True)
class Labels:
    """The user's own words for columns, levels and coefficients."""

    given: Mapping[str, str]

    def __call__(self, name: object) -> str:
        """``form[tablet]`` reads "form: tablet", with any words of the user's for either part."""
        text = str(name)
        known = {composed(key): words for key, words in self.given.items()}
        if text.endswith(REFERENCE):
            return self(text.removesuffix(REFERENCE)) + REFERENCE
        if composed(text) in known:
            return known[composed(text)]
        found = re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]", text)
        return f"{self(found[1])}: {self(found[2])}" if found else text

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """With these words in its index, unless two rows would then share them."""
        renamed = table.rename(index=self)
        return renamed if renamed.index.is_unique else table

    def paid_for(self, fit: Fit, attribute: str, change: float) -> str:
        return paid_for(fit.core.terms, attribute, change, self)


def listing(items: Iterable[str], most: int = 12) -> str:
    """As in "a, b and c"."""
    names = list(items)
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def amount(row: pd.Series, *, as_percent: bool = False, sign: float = 1.0) -> str:
    """An estimate, times the sign, and any interval after it."""
    decimals = decimals_for([row["estimate"]], [row["std_error"] * 10], 2)
    if as_percent:
        decimals = 1
    estimate, *ends = (sign * row[name] for name in ("estimate", "lower", "upper"))
    lower, upper, shown = (
        number(x, decimals, as_percent=as_percent) for x in (*sorted(ends), estimate)
    )
    if math.isinf(ends[0]):
        return with_minus(f"{shown} (but these data set no bounds on it)")
    return with_minus(f"{shown} ({lower} to {upper})" if lower else shown)
