"""The design of market shares: people by what they chose, on rows that are held once a market."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import runs
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.shares import NOMINAL_SIZE, Groups
from rcgrid.spec.design import Design


class ShareDesign(Design):
    """The design of the choices behind shares, with a person for each of ``groups``.

    Written out, a market of J products has J times J rows. That is done only if something reads
    them: an estimator that knows nothing of shares is right, and the evaluators are quick as well.
    """

    markets: Design
    groups: Groups

    def __init__(self, markets: Design, groups: Groups | None = None) -> None:
        groups = groups or Groups.of(markets.layout)
        shared = ("random", "fixed", "labels", "special", "_position_of_code")
        vars(self).update(
            {name: getattr(markets, name) for name in shared},
            markets=markets,
            groups=groups,
            layout=groups.layout,
            traits=markets.traits[groups.market] if markets.traits.size else markets.traits,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ShareDesign, (self.markets, self.groups)

    @cached_property
    def written_out(self) -> Design:
        require_memory(
            2 * self.layout.n_rows * (len(self.random) + len(self.fixed) + 4),
            f"Writing each market out once for each of its products ({self.layout.n_rows:,} rows)",
            "Use a grid estimator, LatentClass or NormalMixedLogit, which need not.",
        )
        return replace(self.markets.on_rows(self.layout, self.groups.rows), traits=self.traits)

    @property
    def x_random(self) -> Floats:
        return self.written_out.x_random

    @property
    def x_fixed(self) -> Floats:
        return self.written_out.x_fixed

    @property
    def offset(self) -> Floats | None:
        return None if self.markets.offset is None else self.written_out.offset

    @property
    def alternatives(self) -> Ints:
        return self.written_out.alternatives

    @property
    def rows(self) -> Ints:
        return self.written_out.rows

    @property
    def columns(self) -> Any:
        return self.written_out.columns if self.markets.columns else {}

    @cached_property
    def compact(self) -> Design:
        return replace(self.markets, layout=self.groups.summed())

    @cached_property
    def for_squares(self) -> Design:
        layout = self.compact.layout
        if not self.markets.layout.lacks_sizes:
            return self.compact
        alike = replace(layout, weights=layout.weights / NOMINAL_SIZE, frequencies=None)
        return replace(self.markets, layout=alike)

    @cached_property
    def column_scales(self) -> Floats:
        return self.compact.column_scales

    def pooled(self, values: Floats) -> Floats:
        weighted = (np.where(self.groups.fractions > 0, values.T, 0.0) * self.groups.fractions).T
        return np.add.reduceat(weighted, self.groups.starts[:-1])

    def tempered(self, design_effect: float) -> "ShareDesign":
        return self if design_effect == 1 else ShareDesign(self.markets.tempered(design_effect))

    def take(self, people: Ints) -> "ShareDesign":
        is_first = np.diff(self.groups.market[people], prepend=-1) != 0
        markets = self.markets.take(self.groups.market[people[is_first]])
        layout = self.layout.of_people(people)
        return ShareDesign(markets, Groups(layout, markets.layout, np.cumsum(is_first) - 1))

    def runs(self, max_rows: int, people: Ints | None = None) -> list[Ints]:
        """A market is never split, and its rows count once."""
        people = np.arange(self.layout.n_people) if people is None else people
        market = self.groups.market[people]
        is_first = np.diff(market, prepend=-1) != 0
        sizes = np.diff(self.markets.layout.case_starts)[market[is_first]]
        return runs(people, (np.cumsum(sizes) - sizes)[np.cumsum(is_first) - 1], max_rows)
