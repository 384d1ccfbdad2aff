"""Draws of a fit's points, weights and fixed coefficients, and the one way to hand them out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.mixing import move_nodes

if TYPE_CHECKING:
    import xarray as xr

type DrawKind = Literal["posterior", "prior", "bootstrap", "asymptotic", "point"]


@dataclass(frozen=True, kw_only=True, eq=False)
class MovedNodes:
    """Draws of a parametric distribution's points, kept as one node set and its movements.

    It is indexed by draw, like the (n_draws, n_points, n_random) array that it stands for.
    """

    nodes: Floats  # (n_points, n_random)
    means: Floats  # (n_draws, n_random)
    factors: Floats  # (n_draws, n_random, n_random)
    signs: Floats  # (n_random,)

    def __getitem__(self, draw: int) -> Floats:
        return move_nodes(self.nodes, self.means[draw], self.factors[draw], self.signs)

    def repeated(self, size: int) -> "MovedNodes":
        """As this many draws, if it is a single one."""
        count = size // len(self.means)
        return replace(
            self, means=self.means.repeat(count, axis=0), factors=self.factors.repeat(count, axis=0)
        )

    def onto(self, points: Floats) -> "MovedNodes | None":
        """Movements of these nodes that give (n_draws, n_points, n_random) points, if any do."""
        if self.nodes.shape != points.shape[1:]:
            return None
        linear = points.copy()
        with np.errstate(all="ignore"):
            linear[:, :, self.signs != 0] = np.log(np.abs(points[:, :, self.signs != 0]))
            basis = np.column_stack([np.ones(len(self.nodes)), self.nodes])
            fitted = np.linalg.pinv(basis) @ linear
            moved = replace(
                self, means=fitted[:, 0].copy(), factors=fitted[:, 1:].swapaxes(1, 2).copy()
            )
            errors = [np.abs(moved[draw] - own).max(axis=0) for draw, own in enumerate(points)]
        return moved if (np.array(errors) <= 1e-11 * np.abs(points).max(axis=1)).all() else None


class State(NamedTuple):
    """Points and fixed coefficients, with the weights of all the draws that share them."""

    points: Floats  # (n_points, n_random)
    weights: Floats  # (n_draws, n_points)
    fixed: Floats  # (n_fixed,)


@dataclass(frozen=True, kw_only=True, eq=False)
class Draws:
    """Chains laid end to end. A part that is None is the same in every draw: the estimate."""

    kind: DrawKind = "point"
    shape: tuple[int, int] = (1, 1)
    weights: Floats | None = None  # (n_draws, n_points)
    points: Floats | MovedNodes | None = None  # (n_draws, n_points, n_random)
    fixed: Floats | None = None  # (n_draws, n_fixed)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def states(self, estimate: State) -> Iterator[State]:
        """All draws in order: as one state if only the weights vary, so one kernel serves all."""
        weights = self.weights
        if weights is None:
            weights = np.broadcast_to(estimate.weights, (self.size, estimate.weights.shape[1]))
        if self.points is None and self.fixed is None:
            yield estimate._replace(weights=weights)
            return
        for draw in range(self.size):
            yield State(
                estimate.points if self.points is None else self.points[draw],
                weights[draw : draw + 1],
                estimate.fixed if self.fixed is None else self.fixed[draw],
            )

    def take(self, draws: Ints) -> "Draws":
        """These draws, as one chain."""
        points = self.points
        if isinstance(points, MovedNodes):
            points = replace(points, means=points.means[draws], factors=points.factors[draws])
        elif points is not None:
            points = points[draws]
        return replace(
            self,
            shape=(1, len(draws)),
            weights=None if self.weights is None else self.weights[draws],
            points=points,
            fixed=None if self.fixed is None else self.fixed[draws],
        )

    def thinned(self, at_most: int) -> "Draws":
        return (
            self if self.size <= at_most else self.take(np.arange(at_most) * self.size // at_most)
        )

    def label(
        self, values: Floats, dims: Sequence[str], coords: Mapping[str, Any], name: str
    ) -> "xr.DataArray":
        """Turn (n_draws, ...) values into a DataArray led by (chain, draw)."""
        import xarray as xr

        chains, draws = self.shape
        return xr.DataArray(
            values.reshape(chains, draws, *values.shape[1:]),
            dims=("chain", "draw", *dims),
            coords={"chain": np.arange(chains), "draw": np.arange(draws), **coords},
            name=name,
            attrs={"draws": self.kind},
        )
