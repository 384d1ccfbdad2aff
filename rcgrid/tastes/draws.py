"""Draws of tastes and of the fixed coefficients, their labels and their intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rcgrid.errors import SpecificationError, warn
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
        parts: dict[str, Any] = {
            name: x[draws] for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        mixtures = self.mixtures and self.mixtures.take(draws)
        return replace(self, shape=(1, len(draws)), mixtures=mixtures, **parts)

    def thinned(self, at_most: int) -> "Draws":
        evenly = np.arange(at_most) * self.size // at_most
        return self if self.size <= at_most else self.take(evenly)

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


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise SpecificationError(f"prob must be between 0 and 1, as in 0.9, not {prob!r}.")


def interval(draws: "xr.DataArray", prob: float = 0.9) -> "xr.DataArray":
    """The equal-tailed interval of any quantity taken with ``draws=True``.

    Parameters
    ----------
    draws
        A DataArray led by (chain, draw).
    prob
        The share of the draws inside the interval.

    Returns
    -------
    xarray.DataArray
        The same array with (chain, draw) replaced by a last dimension ``bound``, whose labels are
        ``"lower"`` and ``"upper"``.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.interval(fit.distribution.mean(draws=True)).to_pandas().round(3)
    bound        lower  upper
    coefficient
    time        -0.028 -0.025
    """
    if not {"chain", "draw"} <= set(getattr(draws, "dims", ())):
        raise SpecificationError(
            "interval takes a DataArray with chain and draw dimensions. Ask for one with "
            "draws=True, as in fit.distribution.mean(draws=True)."
        )
    check_prob(prob)
    if draws.attrs.get("draws") == "point" or draws.sizes["chain"] * draws.sizes["draw"] < 2:
        raise SpecificationError(
            "This is a point estimate, with no draws to make an interval from. Get some with "
            "rc.bootstrap(estimator, model, data), or use a Bayesian estimator."
        )
    ordered = draws.transpose("chain", "draw", ...)
    levels = np.array([1 - prob, 1 + prob]) / 2
    with np.errstate(invalid="ignore"):
        tails = np.quantile(ordered.values, levels, axis=(0, 1))
    if np.isinf(ordered.values).any():
        # Nothing lies between a number and an infinite draw, so the bound is the outer of the two.
        lower = np.quantile(ordered.values, levels[0], axis=(0, 1), method="lower")
        upper = np.quantile(ordered.values, levels[1], axis=(0, 1), method="higher")
        tails = np.where(np.isfinite(tails), tails, [lower, upper])
    if draws.attrs.get("held") and (tails[0] == tails[1]).any():
        warn(
            "The fixed coefficients were frozen or given, so their draws are all the same and this "
            "interval has no width. fit.summary() has the first step's intervals for frozen ones."
        )
    bounds = ordered.isel(chain=0, draw=0, drop=True).expand_dims(bound=["lower", "upper"])
    return bounds.copy(data=tails).transpose(..., "bound").assign_attrs(prob=prob)
