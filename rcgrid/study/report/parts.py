"""What the report's tables and figures are made with.

A figure is narrow enough to read on a phone, and two fit across a page.
"""

import base64
import io
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from rcgrid.plots.forest import Dots, draw_rows, height_of, rows_of
from rcgrid.plots.series import read_fits
from rcgrid.postestimation.intervals import TableInfo, percent
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.publishing.table import table
from rcgrid.study.gathering import unless_refused
from rcgrid.study.report.analysis import Analysis, ByFit

# Text stays text, so the browser supplies the letters that Matplotlib's font lacks.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "rcgrid", "font.size": 9.5}
# In inches. A figure taller than this is cut into parts.
_WIDTH, _MOST_HEIGHT = 4.3, 6.0
# A fit has run off if its numbers are so many times those of any that converged.
_WILD = 5.0


@dataclass(frozen=True)
class Figure:
    """Pictures, each with the text that stands for it, under one caption."""

    pictures: list[tuple[str, str]]
    caption: str
    is_small: bool = False


# Tables, and functions that draw a figure if there is one to draw. A paper takes only the tables.
type Parts = Iterable[Sheet | Callable[[], Figure | None]]


def sheet_of(analysis: Analysis, tables: ByFit, caption: str, *, is_share: bool = False) -> Sheet:
    """The tables of an answer, side by side."""
    info = TableInfo(prob=analysis.prob, unit="share" if is_share else None)
    described: dict[str, pd.DataFrame] = {n: info.on(x.copy(deep=False)) for n, x in tables.items()}
    return labelled(analysis, table(described, stars=False).core, caption)


def labelled(analysis: Analysis, sheet: Sheet, caption: str) -> Sheet:
    """In the user's words, with the fit that the findings quote first, where a phone shows it."""
    order = sorted(range(len(sheet.header)), key=lambda k: sheet.header[k] != analysis.lead)
    rows = [
        replace(row, label=analysis.labels(row.label), cells=[row.cells[k] for k in order])
        for row in sheet.rows
    ]
    return Sheet([sheet.header[k] for k in order], rows, sheet.notes, caption)


def with_note(sheet: Sheet, note: str) -> Sheet:
    return replace(sheet, notes=[*sheet.notes, note])


def about_bands(prob: float) -> str:
    return f"Bands and bars are {percent(prob)} intervals, for the fits that have them."


def picture(draw: Callable[..., Any], height: float, count: int = 1, width: float = _WIDTH) -> str:
    """What ``draw(ax=...)`` makes of a column of axes, as the address of an image."""
    with matplotlib.rc_context(_STYLE):
        figure = Canvas(figsize=(width, height), layout="constrained")
        axes = figure.subplots(count, squeeze=False)[:, 0]
        draw(ax=axes[0] if count == 1 else axes)
        for ax in axes:
            # A label wraps, in the room that the tick labels leave it.
            labels = (len(x) for each in ax.get_yticklabels() for x in each.get_text().split("\n"))
            room = max(round(12 * width) - max(labels, default=0), 24)
            for label in (ax.xaxis.label, ax.title):
                parts = label.get_text().replace(" (bars: ", "\n(bars: ").split("\n")
                label.set_text("\n".join(textwrap.fill(part, room) for part in parts))
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def figure_of(caption: str, draw: Callable[..., Any], height: float = 3.2) -> Figure | None:
    source = unless_refused(f"The figure {caption!r}", partial(picture, draw, height))
    return None if source is None else Figure([(source, caption)], caption)


def forest_of_fits(analysis: Analysis, tables: ByFit, axis: str, caption: str) -> Figure | None:
    """A fit that ran off without converging would flatten the others, and is left out."""
    series = [x for x in read_fits(analysis.fits) if x.label in tables]
    largest = {x.label: tables[x.label]["estimate"].abs().max() for x in series}
    usual = max((largest[x.label] for x in series if x.fit.converged), default=np.inf)
    if wild := [name for name, size in largest.items() if size > _WILD * usual]:
        series = [x for x in series if x.label not in wild]
        caption += f" Left out, as far off this scale and not converged: {', '.join(wild)}."
    dots = [Dots(x.label, analysis.labels.table(tables[x.label]), *x.look) for x in series]
    return forest(dots, axis, analysis.prob, caption)


def forest(dots: list[Dots], axis: str, prob: float, caption: str) -> Figure | None:
    if not dots:
        return None
    pictures = []
    for rows in _runs(rows_of(dots), len(dots)):
        height = max(height_of(rows, len(dots)), 1.5) + 0.15
        pictures.append((picture(partial(draw_rows, dots, axis, prob, rows=rows), height), caption))
    return Figure(pictures, caption)


def _runs(rows: list[tuple[str, str]], n_series: int) -> Iterator[list[tuple[str, str]]]:
    """Runs of about one height, which break within a heading's rows only if those are too many."""
    total = height_of(rows, n_series)
    count = int(np.ceil(total / _MOST_HEIGHT))
    count += count % 2 if total > _MOST_HEIGHT * 0.7 else 0
    part: list[tuple[str, str]] = []
    for _, group in groupby(rows, lambda row: row[0] or row[1]):
        own = list(group)
        for piece in [own] if height_of(own, n_series) < _MOST_HEIGHT else [[x] for x in own]:
            if part and height_of(part + piece[: len(piece) // 2], n_series) > total / count + 1.0:
                yield part
                part = []
            part += piece
    yield part
