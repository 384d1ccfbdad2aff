"""A fit as the ``xarray.DataTree`` that ArviZ reads, on points and knots that several can share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.nodes import GOLDEN
from rcgrid.postestimation.replication import predictive_groups
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.statistics import nearest, quantiles

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTS = 400
_KNOTS = 19
_TAILS = np.array([0.002, 0.998])
# A draw with more points of its own than this is binned by an even sample of this many.
_MOST_BINNED, _SAMPLE_BINNED = 3000, 1000
# Chains and draws of the first step's normal approximation: what ArviZ needs to summarise it.
_FIRST_STEP_SHAPE = (4, 250)


@dataclass(frozen=True, eq=False)
class Display:
    """(n_points, n_random) points, (n_random, n_knots) knots, and a (chains, draws) shape."""

    points: Floats
    knots: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, distributions: Sequence[Distribution]) -> "Display":
        """The estimators' own grid, if they share a small one; otherwise one that covers them."""
        tails = np.concatenate(
            [
                quantiles(each.core.points, each.core.weights[None], _TAILS)[0]
                for each in distributions
            ]
        )
        low, high = tails.min(axis=0), tails.max(axis=0)
        # A plain logit is one point, but its draws need room around it.
        room = np.where(low < high, 0.0, np.where(low == 0, 1.0, np.abs(low) / 2))
        low, high = low - room, high + room
        knots = np.linspace(low, high, _KNOTS + 2)[1:-1].T
        shape = max(
            (each.core.draws for each in distributions),
            key=lambda draws: (draws.kind == "posterior", draws.size),
        ).shape

        grids = [each.core.points for each in distributions if not each.core.moves_points]
        is_shared = bool(grids) and all(np.array_equal(grid, grids[0]) for grid in grids)
        if is_shared and (len(distributions) == 1 or len(grids[0]) <= _MOST_POINTS):
            return cls(grids[0], knots, shape)
        return cls(_covering_points(distributions, low, high), knots, shape)

    def binned(self, tastes: Tastes) -> Floats:
        """(n_draws, n_points) Every draw's weights, moved on to these points."""

        def bin_some(points: Floats, weights: Floats) -> Floats:
            if not tastes.moves_points or len(points) <= _MOST_BINNED or len(weights) > 1:
                return self.bin(points, weights)
            marks = np.arange(_SAMPLE_BINNED) * GOLDEN % 1 * weights.sum()
            picked = np.searchsorted(np.cumsum(weights[0, :-1]), marks)
            return self.bin(points[picked], np.full((1, len(picked)), 1 / len(picked)))

        return tastes.evaluate(bin_some, True)

    def bin(self, points: Floats, weights: Floats) -> Floats:
        """Move (n_draws, n_points) weights from their own points on to these."""
        from scipy.sparse import csr_array

        if np.array_equal(points, self.points):
            return weights
        sources = np.arange(len(points))
        if points.shape[1] == 1:
            # Sharing between the two neighbours keeps the mean and avoids a ragged outline.
            order = np.argsort(self.points[:, 0])
            place = np.interp(points[:, 0], self.points[order, 0], np.arange(len(order)))
            left = np.floor(place).astype(np.int64)
            targets = order[np.append(left, np.minimum(left + 1, len(order) - 1))]
            shares, sources = np.append(1 - (place - left), place - left), np.tile(sources, 2)
        else:
            spread = np.ptp(self.points, axis=0)
            spread[spread == 0] = 1.0
            centre = self.points.mean(axis=0)
            targets = nearest((points - centre) / spread, (self.points - centre) / spread)
            shares = np.ones(len(points))
        moves = csr_array((shares, (targets, sources)), shape=(len(self.points), len(points)))
        return np.asarray(moves @ weights.T).T


def _covering_points(distributions: Sequence[Distribution], low: Floats, high: Floats) -> Floats:
    if len(low) == 0:
        return np.zeros((1, 0))
    if len(low) <= 2:
        axes = np.linspace(low, high, 100 if len(low) == 1 else 16).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    # A lattice would be mostly empty in more dimensions, so take points where the weight is.
    points = np.concatenate([each.core.points for each in distributions])
    cumulative = np.cumsum(np.concatenate([each.core.weights for each in distributions]))
    picked = np.searchsorted(cumulative, (np.arange(250) + 0.5) / 250 * cumulative[-1])
    return np.unique(points[picked], axis=0)


def to_datatree(
    fit: FitRecord, data: ChoiceData | None = None, display: Display | None = None
) -> "xr.DataTree":
    """With a ``display`` shared by several fits, their trees share points, knots and shape."""
    import xarray as xr

    display = display or Display.of([fit.distribution])
    attrs = {"estimator": fit.estimator, "draws": fit.draw_kind, "converged": int(fit.converged)}
    groups = {"/": xr.Dataset(attrs=attrs)}
    name = "prior" if fit.draw_kind == "prior" else "posterior"
    groups[name] = _posterior(fit, display).assign_attrs(attrs)
    if fit.distribution.core.names:
        groups["constant_data"] = xr.Dataset(
            {
                "points": (("point", "coefficient"), display.points.copy()),
                "knots": (("coefficient", "knot"), display.knots.copy()),
            },
            coords={dim: groups[name][dim] for dim in ("point", "coefficient", "knot")},
        )
    if (held := HeldFixed.of(fit)) is not None:
        groups[name].attrs["fixed"] = "given" if held.is_given else "frozen"
        if held.errors is not None:
            groups["first_step"] = _first_step(held.values, held.errors)
    if fit.sample_stats is not None and display.shape == fit.core.tastes.draws.shape:
        groups["sample_stats"] = fit.sample_stats.copy()
    if data is not None and fit.draw_kind in ("posterior", "prior"):
        groups |= predictive_groups(fit.core, data)
    return xr.DataTree.from_dict(groups)


def _first_step(values: pd.Series, errors: Floats) -> "xr.Dataset":
    """Draws of each frozen coefficient by itself. They pair with no draw of the posterior."""
    draws = Draws(kind="asymptotic", shape=_FIRST_STEP_SHAPE)
    noise = np.random.default_rng(0).standard_normal((draws.size, len(values)))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0, ddof=1)
    coords = {"term": values.index.tolist()}
    return draws.label(values.to_numpy() + errors * noise, ["term"], coords, "fixed").to_dataset()


def _posterior(fit: FitRecord, display: Display) -> "xr.Dataset":
    import xarray as xr

    distribution = fit.distribution
    coords = {
        "point": np.arange(len(display.points)),
        "coefficient": list(distribution.core.names),
        "knot": np.arange(display.knots.shape[1]),
        "term": list(fit.core.terms.fixed_names),
    }
    # An empty variable is left out, since it crashes plot_forest.
    variables: dict[str, tuple[Floats, list[str]]] = {}
    if distribution.core.names:
        cdfs = [distribution.core.marginal_cdf(k, at, True) for k, at in enumerate(display.knots)]
        variables = {
            "weight": (display.binned(distribution.core), ["point"]),
            "coefficient_mean": (distribution.core.means(True), ["coefficient"]),
            "coefficient_sd": (distribution.core.deviations(True), ["coefficient"]),
            "cdf": (np.stack(cdfs, axis=1), ["coefficient", "knot"]),
        }
    if fit.core.terms.fixed_names:
        variables["fixed"] = (
            fit.fixed_draws().values.reshape(fit.core.tastes.draws.size, -1),
            ["term"],
        )

    # plot_forest silently drops a model with fewer draws, so they are repeated to fill the shape.
    target = replace(fit.core.tastes.draws, shape=display.shape)
    repeat = np.arange(target.size) % fit.core.tastes.draws.size
    return xr.Dataset(
        {
            name: target.label(values[repeat], dims, {dim: coords[dim] for dim in dims}, name)
            for name, (values, dims) in variables.items()
        }
    )
