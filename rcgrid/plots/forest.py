"""Estimates and their intervals in rows: part-worths, importance, and latent classes."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.plots import binning, canvas
from rcgrid.plots.canvas import Panels
from rcgrid.plots.series import Fits, read_fits
from rcgrid.postestimation.intervals import TableInfo, percent
from rcgrid.postestimation.levels import REFERENCE, paid_for
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import plain_text

# The characters after which a row's label wraps.
_LABEL_WIDTH = 24
# Okabe and Ito's palette.
CLASS_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_PANELS = 48


@dataclass(frozen=True, eq=False)
class Dots:
    """One series: a table with ``estimate``, and any ``lower`` and ``upper``."""

    label: str
    table: pd.DataFrame
    colour: str
    marker: str = "o"


def part_worths(
    fits: Fits,
    data: ChoiceData,
    *,
    attributes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    prob: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The mean utility of each level of each attribute, with intervals, on one scale.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    data, attributes
        As in ``rcgrid.Fit.part_worths``.
    prob
        The level of the intervals, or None for no intervals.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. A reference level is a hollow dot at 0.

    Examples
    --------
    >>> data = rc.datasets.train()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["change", "comfort"]), data)
    >>> rc.plots.part_worths(fit, data).get_xlabel()
    'part-worth, in utility (bars: 90% intervals)'
    """
    binning.check_optional_prob(prob)
    series = read_fits(fits, canvas.colours_in_use(ax))
    if len(units := {each.fit.model.wtp_space for each in series}) > 1:
        raise SpecificationError(
            "These fits' part-worths are in different units, as of money and of utility, and "
            "cannot share an axis. Plot each kind by itself, or compare their wtp_table."
        )
    dots = [
        Dots(x.label, x.fit.part_worths(data, attributes=attributes, prob=prob or 0.9), *x.look)
        for x in series
    ]
    return draw_rows(dots, part_worth_axis(units.pop()), prob, ax)


def part_worth_axis(price: str | None) -> str:
    return f"part-worth, in {'utility' if price is None else f'units of {price}'}"


def importance(
    fits: Fits,
    data: ChoiceData,
    *,
    attributes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    prob: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each attribute's share of the range of utility, with intervals, the most important first.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    data, attributes
        As in ``rcgrid.Fit.importance``.
    prob
        The level of the intervals, or None for no intervals.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> data = rc.datasets.train()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "comfort"]), data)
    >>> [label.get_text() for label in rc.plots.importance(fit, data).get_yticklabels()]
    ['price', 'comfort']
    """
    binning.check_optional_prob(prob)
    dots = [
        Dots(x.label, x.fit.importance(data, attributes=attributes, prob=prob or 0.9), *x.look)
        for x in read_fits(fits, canvas.colours_in_use(ax))
    ]
    return draw_rows(dots, "importance", prob, ax)


def rows_of(dots: Sequence[Dots]) -> list[tuple[str, str]]:
    """Every series' (heading, label) once, with each heading's rows together."""
    rows = dict.fromkeys(_place(key) for each in dots for key in each.table.index)
    headings = list(dict.fromkeys(heading for heading, _ in rows))
    return sorted(rows, key=lambda row: headings.index(row[0]))


def height_of(rows: Sequence[tuple[str, str]], n_series: int) -> float:
    """In inches, with the axis and the legend."""
    return 0.75 + 0.2 * ((n_series + 1) // 2) * (n_series > 1) + sum(_heights(rows, n_series)[1])


def _place(key: Hashable) -> tuple[str, str]:
    heading, label = key if isinstance(key, tuple) and len(key) == 2 else ("", key)
    return str(heading), str(label).removesuffix(REFERENCE)


def _wrapped(label: str) -> str:
    return "\n".join(textwrap.wrap(plain_text(label), _LABEL_WIDTH, max_lines=3, placeholder="..."))


def _heights(
    rows: Sequence[tuple[str, str]], n_series: int
) -> tuple[list[tuple[str, str | None]], list[float]]:
    """The lines, in which a heading has no label, and the height of each."""
    lines: list[tuple[str, str | None]] = []
    for heading, label in rows:
        if heading and (not lines or lines[-1][0] != heading):
            lines.append((heading, None))
        lines.append((heading, label))
    least = [0.25 if label is None else max(0.21, 0.04 + 0.07 * n_series) for _, label in lines]
    texts = [_wrapped(heading if label is None else label) for heading, label in lines]
    return lines, [max(h, 0.2 + 0.15 * x.count("\n")) for h, x in zip(least, texts, strict=True)]


def draw_rows(
    dots: Sequence[Dots],
    name: str,
    prob: float | None,
    ax: Axes | None,
    rows: Sequence[tuple[str, str]] | None = None,
    *,
    has_key: bool = True,
) -> Axes:
    """Those of some ``rows`` alone are drawn on an axis that would hold them all."""
    rows = rows_of(dots) if rows is None else rows
    lines, heights = _heights(rows, len(dots))
    ax = canvas.one_axes(ax, max(height_of(rows, len(dots)), 1.6))
    middles = np.cumsum(heights) - np.array(heights) / 2
    for line, middle, height in zip(lines, middles, heights, strict=True):
        if line[1] is None:
            ax.axhspan(
                middle - height / 2.6, middle + height / 2.6, color="#F0F0F0", lw=0, zorder=-1
            )
        elif len(dots) > 1:
            ax.axhline(middle + height / 2, color="#ECECEC", linewidth=0.6, zorder=-1)
    ax.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
    where, keys, has_bars = dict(zip(lines, middles, strict=True)), [], False
    for place, each in enumerate(dots):
        numbers = each.table.reindex(columns=["estimate", "lower", "upper"]).to_numpy(np.float64)
        seen = numbers[:, : 1 if prob is None else 3]
        ax.update_datalim([(x, 0.0) for x in seen[np.isfinite(seen)]])
        y = np.array([where.get(_place(key), np.nan) for key in each.table.index])
        is_zero = (numbers[:, 0] == 0) & np.isnan(numbers[:, 1])
        is_zero &= each.table.index.get_level_values(-1).astype(str).str.endswith(REFERENCE)
        ax.plot(numbers[is_zero, 0], y[is_zero], "o", ms=4.5, mfc="white", mec="#555555", zorder=3)
        y = np.where(is_zero, np.nan, y + 0.07 * has_key * (place - (len(dots) - 1) / 2))
        if prob is not None and (known := np.isfinite(numbers).all(axis=1) & np.isfinite(y)).any():
            ax.hlines(
                y[known], numbers[known, 1], numbers[known, 2], colors=each.colour, linewidth=1.4
            )
            has_bars = True
        look = {"color": each.colour, "marker": each.marker, "ms": 4.5, "ls": "none"}
        ax.plot(numbers[:, 0], y, label=each.label, **look)  # type: ignore[arg-type]
        keys.append(Line2D([], [], label=each.label, **look))  # type: ignore[arg-type]
    texts = [_wrapped(heading if label is None else label) for heading, label in lines]
    ax.set_yticks(middles, texts, **canvas.AS_TEXT)
    for tick, (_, label) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if label is None else "normal")
    ax.autoscale(axis="x")
    ax.set_ylim(sum(heights), 0)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    canvas.few_ticks(ax)
    if all(TableInfo.of(each.table).unit == "share" for each in dots):
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: percent(x)))
        ax.set_xlim(left=0)
    if len(dots) > 1 and has_key:
        placing = {"bbox_to_anchor": (1, 1), "ncols": 2, "handletextpad": 0.1, "borderpad": 0}
        canvas.add_legend(ax, keys, loc="lower right", columnspacing=0.8, **placing)
    canvas.name_axes(ax, f"{name} (bars: {percent(prob)} intervals)" if prob and has_bars else name)
    return ax


def class_profile(
    fit: Fit,
    data: ChoiceData,
    *,
    price: str | None = None,
    at: Mapping[str, Any] | None = None,
    traits: Sequence[str] | None = None,
    prob: float | None = 0.9,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """Each latent class's size, tastes, willingness to pay and traits, with intervals.

    There is a panel for each row of ``fit.class_profile``, with a line in it for each class.

    Parameters
    ----------
    fit
        A fit of ``LatentClass``.
    data, price, at, traits
        As in ``rcgrid.Fit.class_profile``.
    prob
        The level of the intervals, or None for no intervals.
    ax
        An Axes for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The Axes.

    Examples
    --------
    >>> data = rc.datasets.train()
    >>> fit = rc.LatentClass(classes=2).fit(rc.Model(random=["time", "price"]), data)
    >>> [ax.get_title() for ax in rc.plots.class_profile(fit, data)]
    ['share of people', 'coefficient of time', 'coefficient of price']
    """
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"A class profile is of one fit, not of a {type(fit).__name__}. Pass what "
            'rc.LatentClass().fit returns, or one of a comparison\'s, as comparison.fits["name"].'
        )
    binning.check_optional_prob(prob)
    table = fit.class_profile(data, price=price, at=at, traits=traits, prob=prob or 0.9)
    table = table[table["estimate"].ne(0).any(axis=1)]  # not a reference level that is always 0
    if len(table) > _MOST_PANELS:
        raise SpecificationError(
            f"{len(table)} panels are too many for one figure. Leave out price or traits, or read "
            "fit.class_profile as a table."
        )
    labels = [f"class {label}" for label in table["estimate"].columns]
    rows = np.arange(len(labels))
    colours = [CLASS_COLOURS[row % len(CLASS_COLOURS)] for row in rows]
    height = 0.7 + 0.25 * len(labels)
    axes = canvas.panels(ax, len(table), height, share_x=False, share_y=False)
    for panel, ((part, name), values) in zip(axes, table.iterrows(), strict=True):
        estimates = values["estimate"].to_numpy()
        if part == "size":
            panel.barh(rows, estimates, height=0.6, color=colours, alpha=0.3)
        elif part != "trait":
            panel.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
        if prob is not None:
            panel.hlines(rows, values["lower"], values["upper"], colors=colours, linewidth=1.6)
        panel.scatter(estimates, rows, c=colours, s=28, zorder=3)
        canvas.name_ticks(panel.yaxis, labels)
        panel.set_ylim(len(labels) - 0.4, -0.6)
        canvas.few_ticks(panel)
        titles = {
            "size": "share of people",
            "taste": f"coefficient of {name}",
            "wtp": f"would pay for {paid_for(fit.core.terms, name, 1.0)}",
            "trait": f"mean of {name}",
        }
        canvas.name_axes(panel, "", title=titles[part])
    return canvas.handed_back(axes)
