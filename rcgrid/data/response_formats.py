"""The ways to build a ``ChoiceData`` from answers other than one choice in each case."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Self

import pandas as pd

from rcgrid.data.labels import text_of
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.places import Places, long_table
from rcgrid.data.table.rankings import BestWorstColumns, RankColumn
from rcgrid.data.table.roles import Roles, free_name, own_copy, resolve
from rcgrid.data.table.shares import ShareColumns, refuse_repeated_products
from rcgrid.data.table.structure import identifiers
from rcgrid.data.table.values import warn_of_near_twins
from rcgrid.errors import DataError, SpecificationError, suggest

_METHODS = ("sequential", "pairs")


@dataclass(frozen=True, eq=False, repr=False)
class ResponseFormats:
    """The part of ``ChoiceData`` that takes shares, rankings and best-worst answers."""

    _core: CheckedTable

    @classmethod
    def from_shares(
        cls,
        table: Any,
        *,
        market: str | Sequence[str],
        alternative: str,
        share: str | None = None,
        count: str | None = None,
        size: str | float | None = None,
        percent: bool | None = None,
        cluster: str | None = None,
        available: str | None = None,
        outside_good: bool = False,
        opt_out: Hashable | None = None,
    ) -> Self:
        """Take market shares or counts, with a row for each market and product.

        With sizes, a fit is that of the individual choices behind the shares. Each market is one
        case, and the unit of folds, resampling and robust standard errors. Markets may offer
        different products, and a share may be 0.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed.
        market
            The column that names the market; or several, such as ``["city", "quarter"]``, which
            are joined in a new column ``market``.
        alternative
            The column of the products' labels.
        share, count
            The column with each product's share of the market, or else that with the number of
            people who chose it. With neither, the data is to predict on.
        size
            The column with each market's number of people, including any who took the outside
            good; or one number for all markets. Counts without an outside good need none. Shares
            without sizes can be fitted by least squares only, and their markets count alike.
        percent
            Whether the shares are percentages. By default their totals decide, and shares that
            could be either are refused. Percentages that add up to under 1 in every market cannot
            be told from fractions, so say so.
        cluster
            A group of markets to keep together, such as the city.
        available
            Whether the product was on offer. Leaving its row out has the same effect.
        outside_good
            Whether the rest of each market took an alternative of utility 0, which has no row.
            Without it a market's shares must add up to 1, but for their rounding.
        opt_out
            The label of a row for those who chose nothing, as in `from_long`.

        Returns
        -------
        ChoiceData

        Examples
        --------
        >>> table = {"city": ["A", "A", "B"], "brand": ["x", "y", "x"], "s": [0.2, 0.3, 0.4]}
        >>> data = rc.ChoiceData.from_shares(
        ...     table, market="city", alternative="brand", share="s", size=500, outside_good=True
        ... )
        >>> data.n_cases
        2
        """
        if share is not None and count is not None:
            raise DataError("share= and count= say the same thing. Pass only one.")
        if not isinstance(percent, bool | None) or (percent and count is not None):
            raise DataError("percent= is True or False, and describes the column in share=.")
        frame, market = with_market_column(own_copy(table), market)
        if isinstance(size, Real) and not isinstance(size, bool):
            name = free_name("size", frame.columns)
            frame, size = frame.assign(**{name: size}), name
        named = {"share": share, "count": count, "size": size}
        found = {role: resolve(x, frame.columns) for role, x in named.items() if x is not None}
        roles = Roles(market, alternative, cluster=cluster, available=available)
        places = Places(frame, roles.resolved(frame.columns), unit="market")
        if available is None:
            refuse_repeated_products(places)
        answers = ShareColumns(found, "shares", percent)
        core = CheckedTable.of(places, opt_out, answers, outside_good=outside_good)
        return cls(core.without_answers() if share is None and count is None else core)

    @classmethod
    def from_ranks(
        cls,
        table: Any,
        *,
        case: str,
        alternative: str | None = None,
        rank: str,
        person: str | None = None,
        cluster: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        frequency: str | None = None,
        opt_out: Hashable | None = None,
    ) -> Self:
        """Take full or partial rankings, with a row for each case and alternative.

        A ranking is read as the choice of the best, then of the best of the rest, and so on: the
        rank-ordered or exploded logit. These stages share the person's tastes and stay in one
        fold. Predictions, shares and elasticities are of first choices.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed.
        case
            The column that says which ranking a row belongs to.
        alternative
            The column of the alternatives' labels. With None, each case's rows are numbered.
        rank
            The column of ranks, where 1 is the best. A blank is unranked, which means worse than
            all the ranked. Ties are refused.
        person, cluster, available, weight, frequency, opt_out
            As in `from_long`. An opt-out is ranked like any other row.

        Returns
        -------
        ChoiceData

        Examples
        --------
        >>> table = {"id": [1, 1, 1], "mode": ["air", "bus", "car"], "place": [2, None, 1]}
        >>> rc.ChoiceData.from_ranks(table, case="id", alternative="mode", rank="place").n_cases
        1
        """
        named = {"person": person, "cluster": cluster, "available": available}
        places = long_table(table, case, alternative, **named, weight=weight, frequency=frequency)
        answers = RankColumn({"rank": resolve(rank, places.table.columns)}, "rankings")
        return cls(CheckedTable.of(places, opt_out, answers))

    @classmethod
    def from_best_worst(
        cls,
        table: Any,
        *,
        case: str,
        alternative: str | None = None,
        best: str,
        worst: str,
        method: Literal["sequential", "pairs"] = "sequential",
        person: str | None = None,
        cluster: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        frequency: str | None = None,
        opt_out: Hashable | None = None,
    ) -> Self:
        """Take best-worst (MaxDiff) answers, with a row for each task and item shown.

        Both answers of a task share the person's tastes and stay in one fold. Predictions, shares
        and elasticities are of the logit choice of the best.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed.
        case
            The column that says which task a row belongs to.
        alternative
            The column of the items' labels. With None, each task's rows are numbered.
        best, worst
            The columns that mark them, each like ``choice`` in `from_long`. One column with 1 for
            the best and -1 for the worst may be given as both.
        method
            ``"sequential"`` has the best chosen first, and then the worst of the rest with the
            utilities' signs reversed. ``"pairs"`` has one choice among all the ordered pairs, by
            the difference between their utilities.
        person, cluster, available, weight, frequency, opt_out
            As in `from_long`.

        Returns
        -------
        ChoiceData

        Examples
        --------
        >>> table = {"task": [1, 1, 1], "item": ["a", "b", "c"], "b": [0, 1, 0], "w": [0, 0, 1]}
        >>> rc.ChoiceData.from_best_worst(
        ...     table, case="task", alternative="item", best="b", worst="w", method="pairs"
        ... ).n_cases
        1
        """
        if method not in _METHODS:
            raise SpecificationError(
                f"method={method!r} is not a way to read best and worst. "
                f"{suggest(method, _METHODS)}"
            )
        named = {"person": person, "cluster": cluster, "available": available}
        places = long_table(table, case, alternative, **named, weight=weight, frequency=frequency)
        names = places.table.columns
        columns = {"best": resolve(best, names), "worst": resolve(worst, names)}
        answers = BestWorstColumns(columns, f"best-worst answers ({method})", method == "pairs")
        return cls(CheckedTable.of(places, opt_out, answers))


def with_market_column(table: pd.DataFrame, market: object) -> tuple[pd.DataFrame, str]:
    """The table with one column that names the market, and that column's name."""
    listed = market if isinstance(market, list | tuple) and market else [market]
    names = [resolve(name, table.columns) for name in listed]
    coded = [identifiers(table, name) for name in names]
    for name, (_, labels) in zip(names, coded, strict=True):
        # Beside an outside good, a market that is split in two would pass every other check.
        warn_of_near_twins(f"Column {name!r}", labels)
    if len(names) == 1:
        return table, names[0]
    # A separator within a label is marked, so that different markets never share a name.
    parts = [x.map(text_of).astype(str).str.replace("/", "//")[codes] for codes, x in coded]
    joined = parts[0].str.cat([part.to_numpy() for part in parts[1:]], sep=" / ")
    name = free_name("market", table.columns)
    return table.assign(**{name: joined.to_numpy()}), name
