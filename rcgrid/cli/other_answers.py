"""The sections of a model file for shares, rankings, best-worst answers and a control function."""

from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.table.roles import free_name, resolve
from rcgrid.errors import warn
from rcgrid.numerics.arrays import Bools, Ints


@dataclass(frozen=True, kw_only=True)
class Shares:
    """The arguments of ``ChoiceData.from_shares``."""

    market: list[str] | str
    alternative: str
    share: str | None = None
    count: str | None = None
    size: str | float | None = None
    percent: bool | None = None
    cluster: str | None = None
    available: str | None = None
    outside_good: bool = False
    opt_out: Hashable | None = None

    @property
    def answers(self) -> list[str]:
        return [name for name in (self.share, self.count) if name is not None]

    @property
    def markets(self) -> list[str]:
        return [self.market] if isinstance(self.market, str) else self.market

    @property
    def roles(self) -> dict[str, Any]:
        """What it shares with ``[long]``. The case is the first of the market's columns."""
        kept = ("alternative", "cluster", "available", "outside_good", "opt_out")
        return {"case": next(iter(self.markets), ""), **{key: getattr(self, key) for key in kept}}

    def build(self, table: pd.DataFrame, case: str, alternative: str | None) -> ChoiceData:
        return ChoiceData.from_shares(table, **asdict(replace(self, market=case, opt_out=None)))

    def to_predict(self, is_known: Callable[[str | None], bool]) -> "Shares":
        """For a file that need have no shares. Counts are kept only to give the sizes."""
        size = self.size if not isinstance(self.size, str) or is_known(self.size) else None
        is_summed = size is None and not self.outside_good and is_known(self.count)
        count = self.count if is_summed else None
        return replace(self, share=None, count=count, size=size, percent=None, cluster=None)

    def with_sizes(self, table: pd.DataFrame) -> tuple[pd.DataFrame, "Shares"]:
        """The table with the counts' totals as sizes, which a filter then leaves as they are."""
        if self.count is None:
            return table, self
        keys = [table[resolve(name, table.columns)] for name in self.markets]
        totals = _amounts(table, self.count).groupby(keys, observed=True).transform("sum")
        size = free_name("size", table.columns)
        return table.assign(**{size: totals}), replace(self, count=None, size=size)

    def warn_of_lost_sales(self, table: pd.DataFrame, keep: Bools, markets: Ints) -> None:
        """Say what becomes of those who bought a product that the filter drops from a market."""
        for name in self.answers:
            lost = ~keep & np.isin(markets, markets[keep]) & (_amounts(table, name) > 0).to_numpy()
            if lost.any():
                fate = "count as taking the outside good" if self.outside_good else "are left out"
                warn(
                    f"The filter drops {lost.sum():,} rows with sales from markets that it keeps, "
                    f"so those buyers {fate}. To keep them, let the filter keep those rows."
                )


def _amounts(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.to_numeric(table[resolve(name, table.columns)], errors="coerce")


@dataclass(frozen=True, kw_only=True)
class _Tasks:
    case: str
    alternative: str | None = None
    person: str | None = None
    cluster: str | None = None
    available: str | None = None
    weight: str | None = None
    frequency: str | None = None
    opt_out: Hashable | None = None

    @property
    def roles(self) -> dict[str, Any]:
        """What it shares with ``[long]``."""
        return {key: getattr(self, key) for key in _Tasks.__dataclass_fields__}

    def arguments(self, alternative: str | None) -> dict[str, Any]:
        return asdict(self) | {"alternative": alternative, "opt_out": None}


@dataclass(frozen=True, kw_only=True)
class Ranks(_Tasks):
    """The arguments of ``ChoiceData.from_ranks``."""

    rank: str

    @property
    def answers(self) -> list[str]:
        return [self.rank]

    def build(self, table: pd.DataFrame, case: str, alternative: str | None) -> ChoiceData:
        return ChoiceData.from_ranks(table, **self.arguments(alternative))


@dataclass(frozen=True, kw_only=True)
class BestWorst(_Tasks):
    """The arguments of ``ChoiceData.from_best_worst``."""

    best: str
    worst: str
    method: Literal["sequential", "pairs"] = "sequential"

    @property
    def answers(self) -> list[str]:
        return [self.best, self.worst]

    def build(self, table: pd.DataFrame, case: str, alternative: str | None) -> ChoiceData:
        return ChoiceData.from_best_worst(table, **self.arguments(alternative))


type OtherAnswers = Shares | Ranks | BestWorst


@dataclass(frozen=True, kw_only=True)
class ControlFunction:
    """The arguments of ``control_function``."""

    endogenous: str
    instruments: list[str] | str
    controls: list[str] | str = field(default_factory=list)
    cluster: str | None = None
    weight: str | None = None
    where: str | None = None
    name: str | None = None

    @property
    def residual(self) -> str:
        return self.name or f"{self.endogenous}_residual"
