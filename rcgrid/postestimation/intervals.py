"""The tables of answers: estimates with their errors and intervals, and what they mean."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.tastes.points import Tastes

# A table that passes over the points in each draw uses at most this many draws.
_MOST_DRAWS = 1000


@dataclass(frozen=True, kw_only=True)
class TableInfo:
    """What a table means. The frame that a user gets carries it as its ``attrs``.

    Attributes
    ----------
    prob, errors
        The level of its intervals, and the kind of errors behind them.
    about, notes
        Sentences on what the numbers are, and on reasons to doubt them.
    statistic
        For willingness to pay, whether an estimate is the mean or the median over people.
    amounts
        For part-worths, the attributes that are numbers.
    warned
        In a report, the rows that came with a warning, and so stay out of its findings.
    """

    prob: float | None = None
    errors: str | None = None
    about: list[str] | None = None
    notes: list[str] | None = None
    unit: Literal["share"] | None = None
    statistic: str | None = None
    amounts: list[str] | None = None
    warned: list[Hashable] | None = None

    @classmethod
    def of(cls, table: pd.DataFrame) -> "TableInfo":
        return cls(**{name: table.attrs.get(name) for name in cls.__dataclass_fields__})

    def on(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, with what is set here added to what it says already."""
        table.attrs |= {name: value for name, value in vars(self).items() if value is not None}
        return table


def noted(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    return TableInfo(notes=[*(TableInfo.of(table).notes or ()), *notes]).on(table)


def percent(prob: float) -> str:
    """A level as text, unrounded: 0.975 is 97.5%."""
    return f"{100 * prob:.6g}%"


def normal_reach(prob: float) -> float:
    """The standard errors on each side of a normal interval."""
    return NormalDist().inv_cdf((1 + prob) / 2)


def thinned(tastes: Tastes) -> Tastes:
    return tastes.with_draws(tastes.draws.thinned(_MOST_DRAWS))


def from_draws(estimates: Floats, draws: Floats | None, prob: float) -> Floats:
    """(n, 4) The estimate, the error and the bounds, from any (n_draws, n) draws.

    A quantity that is the same in every draw was not estimated in them, and gets none.
    """
    found = np.full((len(estimates), 4), np.nan)
    found[:, 0] = estimates
    if draws is None or len(draws) < 2:
        return found
    with np.errstate(invalid="ignore", over="ignore"):
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        tails = np.quantile(draws, levels, axis=0)
        # Nothing lies between a number and an infinite draw, so the bound is that draw.
        tails = np.where(np.isnan(tails), np.quantile(draws, levels, 0, method="nearest"), tails)
        varies = np.ptp(draws, axis=0) > 1e-12 * np.abs(draws).min(axis=0)
        found[varies, 1:] = np.column_stack([draws.std(axis=0, ddof=1), *tails])[varies]
    return found


def as_table(
    values: Floats, index: pd.Index, prob: float, notes: Sequence[str] = ()
) -> pd.DataFrame:
    """What ``from_draws`` gives, labelled. The notes are for whoever shows the table."""
    table = pd.DataFrame(values, index, ["estimate", "std_error", "lower", "upper"])
    return TableInfo(prob=prob, notes=list(notes)).on(table)
