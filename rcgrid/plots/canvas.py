"""Axes to draw on, and labels that stay the text they are."""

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
from rcgrid.results.summary import plain_text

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
