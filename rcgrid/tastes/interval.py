"""Intervals from draws."""

from typing import TYPE_CHECKING

import numpy as np

from rcgrid.errors import SpecificationError, warn

if TYPE_CHECKING:
    import xarray as xr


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
