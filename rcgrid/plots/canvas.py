"""Axes to draw on, labels that stay text, and the stems, bands and guides that figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex, to_rgb
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from rcgrid.errors import SpecificationError
from rcgrid.estimators.grid.grid_bounds import SIDES, edge_weights
from rcgrid.numerics.arrays import Floats
from rcgrid.plots import binning
from rcgrid.plots.binning import Marginal
from rcgrid.plots.series import Series
from rcgrid.results.formatting.sheet import plain_text
from rcgrid.tastes.statistics import POSITIVE_WEIGHT

type Panels = Axes | Sequence[Axes] | np.ndarray[Any, Any]

GUIDE_COLOUR = "#B5B5B5"
# Without these, a label with two dollar signs would be set as mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def one_axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise SpecificationError(
            f"This plot draws on one Axes, but ax is a {type(ax).__name__}. Pass one, as in "
            "ax=axes[0]."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    ax: Panels | None, count: int, height: float, share_y: bool = True, share_x: bool = True
) -> list[Axes]:
    """``count`` axes: those given, or a new figure's, in rows of up to three."""
    if ax is None:
        from matplotlib import pyplot

        columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        size = (5.6, 1.35 * height) if count == 1 else (3.8 * columns + 0.6, height * rows + 0.4)
        figure = pyplot.figure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.07))
        first = figure.add_subplot(rows, columns, 1)
        shared = {"sharex": first if share_x else None, "sharey": first if share_y else None}
        ax = [first, *(figure.add_subplot(rows, columns, i + 1, **shared) for i in range(1, count))]
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) != count:
        raise SpecificationError(
            f"This plot has {count} panel{'s' * (count > 1)}, but ax holds {len(given)}. Pass as "
            f"many axes, as from plt.subplots(1, {count}), or none."
        )
    return [one_axes(each) for each in given]


def handed_back(axes: Sequence[Axes]) -> Axes | np.ndarray:
    """One Axes, or an array of several, as ``plt.subplots`` gives them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def name_axes(ax: Axes, x: str, y: str | None = None, title: str | None = None) -> None:
    ax.set_xlabel(plain_text(x), **AS_TEXT)
    if y is not None:
        ax.set_ylabel(plain_text(y), **AS_TEXT)
    if title is not None:
        ax.set_title(plain_text(title), fontsize="medium", **AS_TEXT)


def name_ticks(axis: Axis, labels: Sequence[str]) -> None:
    axis.set_ticks(range(len(labels)), [plain_text(label) for label in labels], **AS_TEXT)


def few_ticks(ax: Axes) -> None:
    """Coefficients have long tick labels, which collide in a narrow panel."""
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])


def colours_in_use(ax: object) -> list[str]:
    """The colours in the legend of axes that have been drawn on before."""
    legend = ax.get_legend() if isinstance(ax, Axes) else None
    lines = [] if legend is None else legend.get_lines()
    return [to_hex(line.get_color()).upper() for line in lines]


def add_legend(ax: Axes, lines: Sequence[Line2D], **placing: Any) -> None:
    """Add the lines to the axes' legend, under their labels."""
    earlier = ax.get_legend()
    handles: list[Any] = [] if earlier is None else list(earlier.legend_handles)
    labels = [] if earlier is None else [text.get_text() for text in earlier.get_texts()]
    handles += lines
    labels += [plain_text(line.get_label()) for line in lines]
    # Left to its default, Matplotlib warns whenever finding the best place is slow.
    placing.setdefault("loc", "best")
    # Matplotlib may hide a label that starts with an underscore, so the texts are set afterwards.
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **placing)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)


def add_colourbar(ax: Axes, shown: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(shown, ax=ax, label=label, fraction=0.05, pad=0.03)
    bar.ax.spines["outline"].set_visible(False)


def shades(colour: str) -> Colormap:
    """From white through the colour to a darker one, so that it also reads in grey."""
    darker = to_hex(tuple(0.4 * np.array(to_rgb(colour))))
    return LinearSegmentedColormap.from_list(colour, [(0, "white"), (0.6, colour), (1, darker)])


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
        ax.axvline(0, color=GUIDE_COLOUR, linewidth=0.8, zorder=0)
    few_ticks(ax)
