"""Draws of tastes and of the fixed coefficients, and the one way to label them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    import xarray as xr

type DrawKind = Literal["posterior", "prior", "bootstrap", "asymptotic", "point"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixtures:
    """A mixture of normals in each draw. Component c has the factor ``scales[c] * factors[c]``."""

    shares: Floats  # (n_draws, n_components)
    means: Floats  # (n_draws, n_components, n_random)
    scales: Floats  # (n_draws, n_components)
    factors: Floats  # (n_draws, n_components or 1, n_random, n_random), lower triangular

    @classmethod
    def single(cls, means: Floats, factors: Floats) -> "Mixtures":
        """One component, from (n_draws, n_random) means and their factors."""
        ones = np.ones((len(means), 1))
        return cls(shares=ones, means=means[:, None], scales=ones, factors=factors[:, None])

    def take(self, draws: Ints) -> "Mixtures":
        return Mixtures(**{name: values[draws] for name, values in vars(self).items()})

    def at(self, draw: int) -> tuple[Floats, Floats, Floats]:
        """The shares, means and factors of the components that one draw uses."""
        used = self.shares[draw] > 0
        factors = self.scales[draw, :, None, None] * self.factors[draw]
        return self.shares[draw, used], self.means[draw, used], factors[used]


@dataclass(frozen=True, kw_only=True, eq=False)
class Draws:
    """Chains laid end to end. A part that is None is the same in every draw: the estimate."""

    kind: DrawKind = "point"
    shape: tuple[int, int] = (1, 1)
    weights: Floats | None = None  # (n_draws, n_points)
    points: Floats | None = None  # (n_draws, n_points, n_random)
    mixtures: Mixtures | None = None
    fixed: Floats | None = None  # (n_draws, n_fixed)
    log_odds: Floats | None = None  # (n_draws, n_classes, 1 + n_traits)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def take(self, draws: Ints) -> "Draws":
        """These draws, as one chain."""
        return replace(
            self,
            shape=(1, len(draws)),
            weights=None if self.weights is None else self.weights[draws],
            points=None if self.points is None else self.points[draws],
            mixtures=self.mixtures and self.mixtures.take(draws),
            fixed=None if self.fixed is None else self.fixed[draws],
            log_odds=None if self.log_odds is None else self.log_odds[draws],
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
