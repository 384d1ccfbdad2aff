"""Reading market shares: fractions, percentages or counts, with or without the markets' sizes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, text_of
from rcgrid.data.table.places import Places, describe_values
from rcgrid.data.table.structure import MOST_PEOPLE, ResponseColumns, Structure, combined
from rcgrid.data.table.values import read_numbers
from rcgrid.errors import DataError, first_few, phrase
from rcgrid.numerics.arrays import Bools, Floats

# Shares that were stored in single precision add up no better than this.
_PRECISION = 1e-6
# However coarsely shares were rounded, a total further than this from 1 has lost a product.
_MOST_ROUNDING = 0.025
# Beside an outside good, shares are percentages beyond doubt if they typically add up to this.
_SURELY_PERCENT = 5.0
_OUTSIDE = "If the rest chose none of the products, pass " + phrase("true", name="outside_good")
_PERCENT = "pass " + phrase("true", name="percent") + "."


@dataclass(frozen=True)
class ShareColumns(ResponseColumns):
    """The columns of ``from_shares``. With neither a share nor a count, only sizes are read."""

    percent: bool | None

    def read(self, places: Places, structure: Structure) -> Structure:
        markets = _Markets(places, structure)
        share, count, size = map(self.columns.get, ("share", "count", "size"))
        sizes = None if size is None else markets.sizes(size)
        shares = np.zeros(structure.layout.n_rows)
        if count is not None:
            shares, sizes = markets.from_counts(count, sizes)
        elif share is not None:
            shares = markets.from_shares(share, self.percent)
        if sizes is not None and not 0 < sizes.max() <= MOST_PEOPLE:
            raise DataError(
                f"The largest market has {sizes.max():.3g} people. Check that column "
                f"{size or count!r} holds numbers of people or of purchases."
            )
        weights = combined(structure.raw_weights, sizes)
        layout = replace(structure.layout, shares=shares, frequencies=sizes, weights=weights)
        return replace(structure, layout=layout)

    def settled(self, places: Places, structure: Structure) -> "ShareColumns":
        """The same with ``percent`` fixed, since a subset of the markets might not show it."""
        if (name := self.columns.get("share")) is None or self.percent is not None:
            return self
        markets = _Markets(places, structure)
        return replace(
            self, percent=markets.is_percent(name, markets.totals(markets.amounts(name)))
        )


def refuse_repeated_products(places: Places) -> None:
    """Refuse a product with two rows in a market. The general check's advice is for choices."""
    roles = places.roles
    keys = pd.DataFrame({n: factorize(places.table[n])[0] for n in (roles.case, roles.alternative)})
    if len(repeats := np.flatnonzero(keys.duplicated() & (keys >= 0).all(axis=1))):
        raise DataError(
            f"A product has more than one row in {places.cases(repeats)} "
            f"({describe_values(places.table[roles.alternative].take(repeats))}). If it takes "
            "several columns to name a market, such as a city and a quarter, list them all in "
            "market=. Otherwise add those rows up, or give each product its own label."
        )


@dataclass(frozen=True, eq=False)
class _Markets:
    places: Places
    structure: Structure

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.structure.layout.case_starts[:-1])

    def amounts(self, name: str) -> Floats:
        """(n_rows,) A column of shares or counts."""
        rows, every = self.structure.rows, read_numbers(self.places, name, self.structure.rows, "%")
        withdrawn = every > 0
        withdrawn[rows] = False
        self.places.refuse(
            rows[np.isnan(every[rows])],
            f"Column {name!r} is blank",
            "Write 0 for a product that nobody bought, and leave out the row of one that was not "
            "on offer.",
        )
        remedy = "Correct it, or write 0 if nobody bought it."
        self.places.refuse(rows[every[rows] < 0], f"Column {name!r} is negative", remedy)
        self.places.refuse(
            np.flatnonzero(withdrawn),
            f"Column {name!r} is above 0 for a product that is marked unavailable",
            "Correct one of them." + phrase("withdraw", what="a product"),
        )
        return np.asarray(every[rows])

    def sizes(self, name: str) -> Floats:
        """(n_markets,) A size may be written on only some of its market's rows."""
        rows, starts = self.structure.rows, self.structure.layout.case_starts[:-1]
        values = read_numbers(self.places, name, rows)[rows]
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        meaning = "A size is the number of people in the whole market, buyers or not."
        self._refuse(~(low >= 0), None, f"Column {name!r} is blank or negative", meaning)
        self._refuse(
            high - low > 1e-9 * high,
            None,
            f"The size in column {name!r} differs among the products",
            f"{meaning} If the column holds each product's sales, pass it as count=.",
        )
        return np.asarray(high)

    def from_counts(self, name: str, sizes: Floats | None) -> tuple[Floats, Floats]:
        layout, counts = self.structure.layout, self.amounts(name)
        totals = self.totals(counts)
        if totals.any() and totals.max() <= 1 + _PRECISION and (counts % 1).any():
            raise DataError(
                f"Column {name!r} adds up to at most 1 in every market, so it holds shares and not "
                "numbers of people. Pass it as share=."
            )
        if sizes is None and layout.outside_good:
            raise DataError(
                "Counts do not say how many took the outside good. Name the column with each "
                "market's number of people, buyers or not, in size=."
            )
        sizes = totals if sizes is None else sizes
        fault = f"The counts in column {name!r} add up to"
        self._refuse(
            totals > sizes * (1 + 1e-9),
            totals,
            f"{fault} more than the size",
            "A size is the number of people in the whole market, in the unit of the counts.",
        )
        self._refuse(
            (totals < sizes * (1 - 1e-9)) & (not layout.outside_good),
            totals,
            f"{fault} less than the size",
            _OUTSIDE + ". Otherwise leave size= out.",
        )
        sizes = np.maximum(sizes, totals) if layout.outside_good else totals
        return counts / np.where(sizes > 0, sizes, 1.0)[layout.case_of_row], sizes

    def from_shares(self, name: str, percent: bool | None) -> Floats:
        layout, shares = self.structure.layout, self.amounts(name)
        given = self.totals(shares)
        whole = 100 if (self.is_percent(name, given) if percent is None else percent) else 1
        shares, totals = shares / whole, given / whole
        rounding = _rounding(shares) * np.diff(layout.case_starts) / 2
        is_whole = np.abs(totals - 1) <= np.minimum(rounding, _MOST_ROUNDING) + _PRECISION
        if layout.outside_good and not is_whole.all():
            is_whole = np.abs(totals - 1) <= _PRECISION
        fault = f"The shares in column {name!r} add up to"
        self._refuse(
            (totals > 1) & ~is_whole,
            given,
            f"{fault} more than {whole}",
            "Look for a row of totals, or for shares of something other than the market. If the "
            "column holds numbers of people, pass it as count="
            + ("; if percentages, " + _PERCENT if whole == 1 else "."),
        )
        self._refuse(
            ~is_whole & (not layout.outside_good),
            given,
            f"{fault} less than {whole}",
            _OUTSIDE + ". Otherwise add the missing products, or divide by each market's total.",
        )
        return np.asarray(shares / np.where(is_whole, totals, 1.0)[layout.case_of_row])

    def is_percent(self, name: str, totals: Floats) -> bool:
        """Whether these (n_markets,) totals are of percentages, if that is beyond doubt."""
        column = self.places.table[name]
        if column.dtype.kind in "OU" and column.astype(str).str.contains("%").any():
            return True
        typical = np.median(totals[totals > 0]) if totals.any() else 0.0
        if not self.structure.layout.outside_good or typical < _SURELY_PERCENT:
            return bool(typical > 10)
        self._refuse(
            (totals > 0) & (totals <= 1),
            totals,
            f"Column {name!r} looks like percentages in most markets, but like fractions",
            "Write them all in one unit. If they are all percentages, " + _PERCENT,
        )
        return True

    def _refuse(self, faulty: Bools, totals: Floats | None, fault: str, remedy: str) -> None:
        """Raise if any market is marked, naming the first few with their totals."""
        if not faulty.any():
            return
        first_rows = self.structure.first_rows
        markets = np.flatnonzero(faulty)[np.argsort(first_rows[faulty])]
        labels = self.places.table[self.places.roles.case].take(first_rows[markets]).tolist()
        named = [
            text_of(label) + ("" if totals is None else f" ({totals[market]:.7g})")
            for label, market in zip(labels, markets, strict=True)
        ]
        raise DataError(f"{fault} in market {first_few(named)}. " + remedy)


def _rounding(shares: Floats) -> float:
    """The step to which fractions seem to have been rounded, at most a whole percent."""
    for step in 10.0 ** -np.arange(2, 9):
        if (np.abs(shares / step - np.rint(shares / step)) < 1e-4).all():
            return float(step)
    return 0.0
