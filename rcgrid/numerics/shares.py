"""Market shares as groups of people who chose alike, and the logit's derivatives for them.

A market's groups all face its rows, so what they have in common is worked out once a market.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.numerics.layout import Layout

# Where shares come without sizes, the likelihood behind a first step or an automatic grid takes
# this many people a market. It sets what counts as a gain, and moves no maximum or robust error.
NOMINAL_SIZE = 1000.0


@dataclass(frozen=True, eq=False)
class Groups:
    """For each option that anybody took in a market, those who took it, as one person.

    Attributes
    ----------
    layout
        The groups, with their sizes as frequencies. Its rows, the market's for each, are not held.
    markets, market
        The markets, and (n_groups,) each group's. Every market has a group, and they are in order.
    """

    layout: Layout
    markets: Layout
    market: Ints

    @classmethod
    def of(cls, markets: Layout) -> "Groups":
        assert markets.shares is not None
        sizes, ends = np.diff(markets.case_starts), markets.case_starts[1:]
        people = markets.counts * (NOMINAL_SIZE if markets.lacks_sizes else 1.0)
        market = np.repeat(np.arange(markets.n_cases), sizes + 1)
        counts = np.insert(markets.shares, ends, markets.outside_shares) * people[market]
        # A share times a size is whole but for rounding.
        is_whole = np.abs(counts - np.rint(counts)) <= 1e-13 * people[market]
        counts = np.where(is_whole, np.rint(counts), counts)
        chosen = np.arange(markets.n_rows) - markets.case_starts[markets.case_of_row]
        chosen = np.insert(chosen, ends, -1)
        kept = (counts > 0) | ((chosen == 0) & (np.bincount(market, counts) == 0)[market])
        market, counts = market[kept], counts[kept]
        layout = Layout(
            case_starts=np.append(0, np.cumsum(sizes[market])),
            person_starts=np.arange(len(market) + 1),
            chosen=chosen[kept],
            weights=counts * markets.sampling_weights[market],
            clusters=markets.clusters[market],
            outside_good=markets.outside_good,
            frequencies=counts,
        )
        return cls(layout, markets, market)

    @cached_property
    def starts(self) -> Ints:
        """(n_markets + 1,) Each market's first group, then the number of groups."""
        return np.searchsorted(self.market, np.arange(self.markets.n_cases + 1))

    @cached_property
    def options(self) -> Ints:
        """(n_groups,) The row that each took. The markets' outside goods follow the last row."""
        markets, chosen = self.markets, self.layout.chosen
        inside = markets.case_starts[self.market] + chosen
        return np.where(chosen >= 0, inside, markets.n_rows + self.market)

    @cached_property
    def fractions(self) -> Floats:
        """(n_groups,) Each one's share of its market's groups."""
        totals = np.bincount(self.market, self.layout.counts)
        return np.asarray(self.layout.counts / np.where(totals > 0, totals, 1.0)[self.market])

    @property
    def rows(self) -> Ints:
        """(n_rows of the layout,) The markets' rows, written out for each group."""
        return self.markets.take(self.market)[1]

    def summed(self) -> Layout:
        """The markets, with the sizes and the shares of these groups alone."""
        n_rows = self.markets.n_rows
        return replace(
            self.markets,
            weights=np.bincount(self.market, self.layout.weights),
            frequencies=np.bincount(self.market, self.layout.counts),
            shares=np.bincount(self.options, self.fractions, n_rows)[:n_rows],
        )

    def logit_slopes(
        self, x: Floats, chances: Floats, shares: Floats, n_random: int
    ) -> tuple[Floats, Floats]:
        """The ``points`` and ``fixed`` of ``Slopes``, given its ``shares``.

        ``x`` (n_rows, n_terms) and ``chances`` (n_rows, n_points) are on the markets' rows.
        """
        by_points = np.empty((len(shares), n_random, shares.shape[1]))
        by_fixed = np.empty((len(shares), x.shape[1] - n_random))
        rows, chosen = np.array(self.markets.case_starts), np.array(self.layout.chosen)
        _slopes(x, chances, shares, rows, self.starts, chosen, by_points, by_fixed)
        return by_points, by_fixed

    def logit_by_class(
        self, x: Floats, offset: Floats, points: Floats
    ) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        """The groups' log-likelihoods, slopes and information at (n_points, n_terms) points."""
        firsts, market = self.markets.case_starts[:-1], self.markets.case_of_row
        outside = np.full((len(points), len(firsts)), 0.0 if self.markets.outside_good else -np.inf)
        utilities = points @ x.T + offset
        tops = np.maximum(np.maximum.reduceat(utilities, firsts, axis=1), outside)
        chances = np.exp(utilities - tops[:, market])
        totals = np.add.reduceat(chances, firsts, axis=1) + np.exp(outside - tops)
        chances /= totals[:, market]
        weighted = chances[:, None] * x.T
        means = np.add.reduceat(weighted, firsts, axis=2)
        logs = np.hstack([utilities, outside])[:, self.options]
        logs -= (tops + np.log(totals))[:, self.market]
        own = x.T.take(self.options, axis=1, mode="clip") * (self.layout.chosen >= 0)

        def information(weights: Floats) -> Floats:
            people = np.add.reduceat(weights, self.starts[:-1], axis=1)[:, None]
            squares = (weighted * people[:, :, market]) @ x
            return np.asarray(squares - (means * people) @ means.swapaxes(1, 2))

        return logs, own - means.take(self.market, axis=2), information


@compiled
def _slopes(
    x: Floats,
    chances: Floats,
    shares: Floats,
    case_starts: Ints,
    group_starts: Ints,
    chosen: Ints,
    by_points: Floats,
    by_fixed: Floats,
) -> None:
    """A log-probability's slope is the chosen row less the market's mean row."""
    n_random, n_points = by_points.shape[1], by_points.shape[2]
    mean = np.empty(n_points)
    for market in range(len(case_starts) - 1):
        first = case_starts[market]
        for k in range(x.shape[1]):
            for r in range(n_points):
                mean[r] = 0.0
            for row in range(first, case_starts[market + 1]):
                value, chance = x[row, k], chances[row]
                if value != 0.0:
                    for r in range(n_points):
                        mean[r] += value * chance[r]
            for group in range(group_starts[market], group_starts[market + 1]):
                own = x[first + chosen[group], k] if chosen[group] >= 0 else 0.0
                share = shares[group]
                if k < n_random:
                    slope = by_points[group, k]
                    for r in range(n_points):
                        slope[r] = share[r] * (own - mean[r])
                else:
                    total = 0.0
                    for r in range(n_points):
                        total += share[r] * (own - mean[r])
                    by_fixed[group, k - n_random] = total
