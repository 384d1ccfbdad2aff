"""The points in coefficient space on which a grid estimator puts its weights."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, first_few, phrase, suggest
from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_at_most, require_memory

type Ranges = Mapping[str, tuple[float, float]]

# Over twenty times the paper's largest grid. Every pass over the data visits every point.
_MOST_POINTS = 2_000_000


class Grid:
    """Fixed points, one coordinate per random coefficient.

    Make one with ``uniform``, ``halton``, ``sobol`` or ``from_points``.

    Parameters
    ----------
    names
        The random coefficients.
    values
        (n_points, n_random) The points, with columns in the order of ``names``. Unlike
        ``from_points``, this does not check them.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> grid = rc.Grid.uniform({"time": (-0.08, 0.04)}, per_axis=25)
    >>> len(rc.FKRB(grid=grid).fit(model, rc.datasets.mode_canada()).distribution.weights)
    25
    """

    def __init__(self, names: Sequence[str], values: Floats) -> None:
        self.names = tuple(names)
        self.values = np.array(values, dtype=np.float64, order="C")
        self.values.flags.writeable = False

    @classmethod
    def uniform(cls, ranges: Ranges, per_axis: int | Mapping[str, int]) -> "Grid":
        """A lattice that includes the ends of each range. The last coefficient varies fastest.

        Parameters
        ----------
        ranges
            The lowest and highest value of each random coefficient.
        per_axis
            The number of values of each coefficient: one number, or one for each name.

        Returns
        -------
        Grid
            Every combination of those values.

        Examples
        --------
        >>> rc.Grid.uniform({"time": (-2, 0), "cost": (-1, 0)}, per_axis={"time": 5, "cost": 3})
        Grid(15 points: time in [-2, 0], cost in [-1, 0])
        """
        low, high = read_ranges(ranges)
        by_name = per_axis if isinstance(per_axis, Mapping) else dict.fromkeys(ranges, per_axis)
        if set(by_name) != set(ranges):
            raise SpecificationError(
                f"per_axis names {list(by_name)}, but the ranges name {list(ranges)}. Give a count "
                "for each range."
            )
        counts = [whole_number("per_axis", by_name[name], 2) for name in ranges]
        require_room_for_grid(math.prod(counts), len(counts))
        axes = [np.linspace(*axis) for axis in zip(low, high, counts, strict=True)]
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)
        return cls(list(ranges), np.stack(mesh, axis=-1).reshape(-1, len(axes)))

    @classmethod
    def halton(cls, ranges: Ranges, size: int) -> "Grid":
        """The first ``size`` Halton points after the origin, in bases 2, 3, 5, ..., on a box.

        Parameters
        ----------
        ranges
            The lowest and highest value of each random coefficient.
        size
            The number of points.

        Returns
        -------
        Grid
            Points inside the box. A larger ``size`` keeps them, and adds more.

        Examples
        --------
        >>> rc.Grid.halton({"time": (-8, 0)}, size=3).points["time"].tolist()
        [-4.0, -6.0, -2.0]
        """
        low, high = read_ranges(ranges)
        require_room_for_grid(whole_number("size", size, 1), len(low))
        return cls(list(ranges), low + (high - low) * nodes.halton(size, len(low)))

    @classmethod
    def sobol(cls, ranges: Ranges, size: int, seed: int = 0) -> "Grid":
        """``size`` scrambled Sobol points on a box: more even than Halton's in many dimensions.

        Parameters
        ----------
        ranges
            The lowest and highest value of each random coefficient.
        size
            The number of points.
        seed
            For the scrambling.

        Returns
        -------
        Grid
            Points inside the box.

        Examples
        --------
        >>> rc.Grid.sobol({"time": (-2, 0), "cost": (-1, 0)}, size=64).points.shape
        (64, 2)
        """
        low, high = read_ranges(ranges)
        require_room_for_grid(whole_number("size", size, 1), len(low))
        return cls(list(ranges), low + (high - low) * nodes.sobol(size, len(low), seed))

    @classmethod
    def from_points(cls, points: Any) -> "Grid":
        """A grid of your own points.

        Parameters
        ----------
        points
            A DataFrame, or a mapping, with a column of finite numbers for each random coefficient.

        Returns
        -------
        Grid
            A point for each row, in the order given.

        Examples
        --------
        >>> rc.Grid.from_points({"time": [-2.0, -1.0, 0.5]})
        Grid(3 points: time in [-2, 0.5])
        """
        frame = as_frame(points, "The points")
        if frame.empty:
            raise SpecificationError("The grid has no points. Give at least one row.")
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        bad = ~np.isfinite(values)
        if bad.any():
            raise SpecificationError(
                f"The grid's column {first_few(map(repr, frame.columns[bad.any(axis=0)]))} holds "
                f"NaN, infinity or text (row {first_few(frame.index[bad.any(axis=1)])}). Every "
                "coordinate must be a finite number."
            )
        return cls(list(frame.columns), values)

    @property
    def points(self) -> pd.DataFrame:
        """The points (point x coefficient), as a copy.

        Examples
        --------
        >>> rc.Grid.uniform({"time": (-2, 0)}, per_axis=3).points["time"].tolist()
        [-2.0, -1.0, 0.0]
        """
        frame = pd.DataFrame(self.values.copy(), columns=list(self.names))
        return frame.rename_axis(index="point", columns="coefficient")

    def __len__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and self.names == other.names
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash((self.names, self.values.shape))

    def __repr__(self) -> str:
        spans = zip(self.names, self.values.min(axis=0), self.values.max(axis=0), strict=True)
        ranges = ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in spans)
        return f"Grid({len(self):,} points: {ranges})"

    def in_order(self, random: Sequence[str]) -> Floats:
        """(n_points, n_random) The points, with columns in the model's order. :meta private:"""
        spelt = {composed(name): name for name in self.names}
        random = [spelt.get(composed(name), name) for name in random]
        missing = [name for name in random if name not in self.names]
        extra = [name for name in self.names if name not in random]
        if missing or extra:
            hint = f" {extra[0]!r} is not one. {suggest(extra[0], random)}" if extra else ""
            raise SpecificationError(
                f"The grid has the columns {list(self.names)}, but the model's random "
                f"coefficients are {list(random)}.{hint} Give the grid one column for each."
            )
        return self.values.take([self.names.index(name) for name in random], axis=1)


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """A pandas frame, with text column names, from any data frame or a mapping of columns."""
    import narwhals as nw

    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    elif isinstance(table, Mapping):
        columns = {name: np.atleast_1d(values) for name, values in table.items()}
        if len({values.shape for values in columns.values()}) > 1:
            raise SpecificationError(f"{what} have columns of different lengths. Make them equal.")
        table = pd.DataFrame(columns)
    elif not isinstance(table, pd.DataFrame):
        wrapped = nw.from_native(table, eager_only=True, pass_through=True)
        if not isinstance(wrapped, nw.DataFrame):
            raise SpecificationError(
                f"{what} must be a DataFrame or a mapping, with a column named after each random "
                f"coefficient, not a {type(table).__name__}."
            )
        table = pd.DataFrame(wrapped.to_dict(as_series=False))
    frame = table.rename(columns=str)
    if frame.columns.has_duplicates:
        raise SpecificationError(f"{what} repeat a column name. Give each coefficient one column.")
    return frame


def read_ranges(ranges: Ranges) -> tuple[Floats, Floats]:
    """The lows and the highs of a mapping of ranges, checked."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise SpecificationError(
            'Give a range for each random coefficient, as in {"time": (-0.06, 0.03)}.'
        )
    ends = []
    for name, pair in ranges.items():
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise SpecificationError(
                f"The range of {name!r} is {pair!r}. Give two finite numbers, the lower first."
            )
        ends.append((low, high))
    return np.array(ends)[:, 0], np.array(ends)[:, 1]


def whole_number(name: str, value: object, least: int) -> int:
    """A setting that must be an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def require_room_for_grid(n_points: int, n_random: int) -> None:
    """Refuse a grid that no estimator could be fitted on."""
    what = f"Fitting on a grid of {n_points:,} points"
    instead = "Use fewer, spread evenly over the box, as in " + phrase("sobol_grid") + "."
    # Besides the points, any fit holds a few hundred kernel rows across all of them.
    require_memory(n_points * (2 * n_random + 256), what, instead)
    require_at_most(n_points, _MOST_POINTS, what, instead)
