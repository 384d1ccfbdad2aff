"""The stems, bands and guides that the figures of one coefficient are drawn with."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from rcgrid.estimators.grid.reach import SIDES, edge_weights
from rcgrid.numerics.arrays import Floats
from rcgrid.plots import binning, canvas
from rcgrid.plots.binning import Marginal
from rcgrid.plots.series import Series
from rcgrid.tastes.statistics import POSITIVE_WEIGHT


def binned(values: Floats, masses: Floats, onto: Floats) -> Floats:
    return np.asarray(binning.shares(values, onto) @ masses.T).T


def draw_masses(
    ax: Axes, each: Series, marginal: Marginal, values: Floats, prob: float | None
) -> Line2D:
    """Stems and their band. The result is a key for a legend."""
    masses, band = marginal.curve(lambda v, w: binned(v, w, values), prob)
    if band is not None and len(values) > 1:
        ax.stairs(
            band[1],
            binning.edges_around(values),
            baseline=band[0],
            fill=True,
            color=each.colour,
            alpha=0.2,
            linewidth=0,
        )
    held = masses > 1e-9
    ax.vlines(values[held], 0, masses[held], colors=each.colour, linewidth=1.1)
    heads = masses > min(POSITIVE_WEIGHT, masses.max() / 10)
    size = 4.0 if heads.sum() <= 30 else 2.2
    style: dict[str, Any] = {"color": each.colour, "label": each.label, "linestyle": "none"}
    ax.plot(values[heads], masses[heads], marker=each.marker, markersize=size, **style)
    return Line2D([], [], marker=each.marker, markersize=4, **style)


def draw_bar(ax: Axes, each: Series, marginal: Marginal, prob: float | None) -> None:
    """Where everyone is alike, the step's interval. A band would be a rectangle."""
    tastes = marginal.distribution.core
    draws = tastes.means(True)[:, tastes.position(marginal.name)]
    if prob is not None and np.isfinite(draws).all() and np.ptp(draws) > 0:
        height = 0.5 - 0.05 * (each.place % 8)
        ax.plot(binning.central(draws, prob), [height] * 2, "|-", color=each.colour, linewidth=1.2)


def mark_edges(ax: Axes, each: Series, name: str) -> None:
    """Say so where a grid ends with weight on it, which otherwise looks like a mode."""
    tastes = each.fit.core.tastes
    if "edges" not in each.fit.details or tastes is not tastes.unshifted:
        return
    values = tastes.points[:, [tastes.position(name)]]
    held = edge_weights(values, tastes.weights)[:, 0]
    for side, end, share in zip(SIDES, (values.min(), values.max()), held, strict=True):
        if f"{side} edge of {name}" in each.fit.details["edges"]:
            ax.axvline(end, color="#777777", linestyle=":", linewidth=1.0)
            ax.annotate(
                f"{share:.0%} at the\ngrid's edge",
                (end, 1.0),
                (3 if side == SIDES[0] else -3, 0),
                ("data", "axes fraction"),
                "offset points",
                ha="left" if side == SIDES[0] else "right",
                va="top",
                fontsize="small",
                color="#555555",
            )


def draw_band(ax: Axes, each: Series, at: Floats, band: Floats | None, step: Any = None) -> None:
    if band is not None:
        ax.fill_between(at, band[0], band[1], step=step, color=each.colour, alpha=0.16, lw=0)


def frame(ax: Axes, limits: tuple[float, float]) -> None:
    """Limits that hold this drawing and any earlier one, and a guide where the sign changes."""
    low, high = limits
    if not ax.get_autoscalex_on():
        low, high = min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1])
    ax.set_xlim(low, high)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    if low < 0 < high:
        ax.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
    canvas.few_ticks(ax)
