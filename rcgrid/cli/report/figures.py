"""The report's figures. Each is narrow enough to read on a phone, and two fit across a page."""

import base64
import io
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure as Canvas

from rcgrid import plots
from rcgrid.cli.analysis import Analysis
from rcgrid.cli.implications import ByFit, unless_refused
from rcgrid.cli.report.words import Labels
from rcgrid.plots import canvas
from rcgrid.plots.forest import CLASS_COLOURS, Dots, draw_rows, height_of, part_worth_axis, rows_of
from rcgrid.plots.series import MARKERS, read_fits
from rcgrid.postestimation.intervals import percent
from rcgrid.results.fit import Fit
from rcgrid.study.wording import collected_warnings

# Text stays text, so the browser supplies the letters that Matplotlib's font lacks.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "rcgrid", "font.size": 9.5}
# In inches. A figure taller than this is cut into parts.
_WIDTH, _SMALL_WIDTH, _MOST_HEIGHT = 4.3, 2.9, 6.0
# With more random coefficients than this, each gets only a small figure of its CDFs.
_MOST_IN_FULL = 3
# A fit has run off if its numbers are so many times those of any that converged.
_WILD = 5.0


@dataclass(frozen=True)
class Figure:
    """Pictures, each with the text that stands for it, under one caption."""

    pictures: list[tuple[str, str]]
    caption: str
    is_small: bool = False


def _picture(draw: Callable[..., Any], height: float, count: int = 1, width: float = _WIDTH) -> str:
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


@dataclass(frozen=True, eq=False)
class Figures:
    analysis: Analysis
    labels: Labels

    @property
    def prob(self) -> float:
        return self.analysis.file.sections.report.prob

    @property
    def _bands(self) -> str:
        return f"Bands and bars are {percent(self.prob)} intervals, for the fits that have them."

    def _one(self, caption: str, draw: Callable[..., Any], height: float = 3.2) -> list[Figure]:
        source = unless_refused(f"The figure {caption!r}", partial(_picture, draw, height))
        return [] if source is None else [Figure([(source, caption)], caption)]

    def rows(self, tables: ByFit, axis: str, caption: str) -> list[Figure]:
        """A fit that ran off without converging would flatten the others, and is left out."""
        series = [x for x in read_fits(self.analysis.fits) if x.label in tables]
        reach = {x.label: tables[x.label]["estimate"].abs().max() for x in series}
        usual = max((reach[x.label] for x in series if x.fit.converged), default=np.inf)
        if wild := [name for name, size in reach.items() if size > _WILD * usual]:
            series = [x for x in series if x.label not in wild]
            caption += f" Left out, as far off this scale and not converged: {', '.join(wild)}."
        dots = [Dots(x.label, self.labels.table(tables[x.label]), *x.look) for x in series]
        return self._rows(dots, axis, caption) if dots else []

    def _rows(self, dots: list[Dots], axis: str, caption: str) -> list[Figure]:
        pictures = [
            (
                _picture(
                    partial(draw_rows, dots, axis, self.prob, rows=x),
                    max(height_of(x, len(dots)), 1.5) + 0.15,
                ),
                caption,
            )
            for x in _parts(rows_of(dots), len(dots))
        ]
        return [Figure(pictures, caption)]

    def importance(self) -> list[Figure]:
        tables = {n: x for n, x in self.analysis.implications.importance.items() if len(x) > 1}
        return self.rows(tables, "importance", "How much each attribute counts in a choice.")

    def part_worths(self) -> list[Figure]:
        """A figure for each unit, of utility or of money."""
        tables, fits = self.analysis.implications.part_worths, self.analysis.fits
        caption = (
            "Part-worths: how much people like each level, on average. Further right is better. A "
            "hollow dot is the level that the others are measured from."
        )
        found = []
        for unit in dict.fromkeys(fits[name].model.wtp_space for name in tables):
            own = {n: x for n, x in tables.items() if fits[n].model.wtp_space == unit}
            found += self.rows(own, part_worth_axis(unit and self.labels(unit)), caption)
        return found

    def classes(self, name: str) -> list[Figure]:
        fit = self.analysis.fits[name]
        compute = partial(self.analysis.implications.class_part_worths, fit)
        tables = unless_refused(f"The figure of the classes of {name}", compute) or {}
        dots, caption = [], f"The part-worths in each class of {name}."
        for c, share in enumerate(fit.distribution.weights):
            if (table := tables.get(f"class {c + 1}")) is not None:
                look = CLASS_COLOURS[c % len(CLASS_COLOURS)], MARKERS[c % len(MARKERS)]
                dots.append(Dots(f"class {c + 1} ({share:.0%})", self.labels.table(table), *look))
            else:
                caption += f" Class {c + 1} is left out, since the data do not settle its tastes."
        unit = fit.model.wtp_space
        return (
            self._rows(dots, part_worth_axis(unit and self.labels(unit)), caption) if dots else []
        )

    def wtp(self) -> list[Figure]:
        """The spread of each listed payment, where people differ in it."""
        implied, found = self.analysis.implications, []
        for attribute, change in implied.settings.changes.items():
            tables = implied.listed_wtp
            if not any(np.isfinite(x["people_median"][attribute]) for x in tables.values()):
                continue
            fits = {name: self.analysis.fits[name] for name in tables}
            first = next(iter(fits.values()))
            what, price = self.labels.paid_for(first, attribute, change), implied.price_of(first)

            def draw(ax: Any) -> None:
                how: Any = {"change": change, "at": implied.settings.at, "prob": self.prob}  # noqa: B023
                with collected_warnings():  # The table has given them.
                    plots.wtp(fits, attribute, implied.settings.price, **how, ax=ax)  # noqa: B023
                canvas.name_axes(ax, f"payment, in units of {self.labels(price)}")  # noqa: B023

            found += self._one(
                f"How people differ in what they would pay for {what}. {self._bands}", draw
            )
        return found

    def distributions(self) -> list[Figure]:
        varying = {name: own for name in self.analysis.random if (own := self._with(name))}
        if not any(
            len(f.distribution.weights) > 1 for own in varying.values() for f in own.values()
        ):
            return []
        if len(varying) > _MOST_IN_FULL:
            pictures = [
                (
                    _picture(partial(self._cdf, name, has_key=k == 0), 2.2, 1, _SMALL_WIDTH),
                    self.labels(name),
                )
                for k, name in enumerate(varying)
            ]
            caption = f"The share of people at or below each value of a coefficient. {self._bands}"
            return [Figure(pictures, caption, is_small=True)]
        found = []
        for name, fits in varying.items():
            what, height = (
                f"The coefficient of {self.labels(name)}",
                max(3.0, 1.05 * len(fits) + 0.4),
            )
            pictures = [
                (_picture(partial(self._weights, name), height, len(fits)), f"{what}: weights"),
                (
                    _picture(partial(self._cdf, name), min(height, 4.6)),
                    f"{what}: cumulative shares",
                ),
            ]
            words = "the share of people at each value, and at or below it"
            found.append(Figure(pictures, f"{what}: {words}. {self._bands}"))
        return [*found, *self._joint(list(varying))]

    def _joint(self, names: list[str]) -> list[Figure]:
        if len(names) < 2:
            return []
        fits = {n: x for n, x in self._with(names[0]).items() if n in self._with(names[1])}
        fits = {n: x for n, x in fits.items() if len(x.distribution.weights) > 1}
        caption = "The weight over the coefficients of {} and {}.".format(*map(self.labels, names))
        pictures = [
            (
                _picture(partial(plots.weight_map, {name: fit}, *names[:2]), 3.2),
                f"{name}: {caption}",
            )
            for name, fit in fits.items()
        ]
        return [Figure(pictures, caption)] if pictures else []

    def _with(self, name: str) -> dict[str, Fit]:
        return _with_random(self.analysis.fits, name)

    def _weights(self, name: str, ax: Any) -> None:
        plots.weights(self._with(name), name, prob=None, ax=ax)
        *upper, last = np.ravel(ax)
        for each in upper:
            each.set_xlabel("")
            each.tick_params(labelbottom=False)
        canvas.name_axes(last, f"coefficient of {self.labels(name)}")

    def _cdf(self, name: str, ax: Any, has_key: bool = True) -> None:
        plots.cdf(self._with(name), name, prob=self.prob, ax=ax)
        canvas.name_axes(ax, f"coefficient of {self.labels(name)}", "share at or below")
        if not has_key and self._with(name).keys() == self.analysis.fits.keys():
            ax.get_legend().remove()

    def scores(self) -> list[Figure]:
        comparison = self.analysis.comparison
        if comparison is None or len(comparison.fits) < 2:
            return []

        def draw(ax: Any) -> None:
            plots.score_differences(comparison, ax=ax)
            canvas.name_axes(ax, "held-out log-likelihood, less the best", title="")

        caption = (
            "Bars are one and two standard errors. A difference may be chance if its thin bar "
            "reaches 0, or if it lies in the shaded strip."
        )
        return self._one(caption, draw, 1.0 + 0.35 * len(comparison.fits))

    def tuning(self) -> list[Figure]:
        return [
            figure
            for name, fit in self.analysis.fits.items()
            if fit.tuning is not None and fit.tuning.curve is not None
            for figure in self._one(
                f"The choice of the elastic net's penalty, for {name}. A larger one smooths more.",
                partial(plots.cross_validation, {name: fit}),
            )
        ]


def _parts(rows: list[tuple[str, str]], n_series: int) -> Iterator[list[tuple[str, str]]]:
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


def _with_random(fits: Mapping[str, Fit], name: str) -> dict[str, Fit]:
    return {key: fit for key, fit in fits.items() if name in fit.distribution.core.names}


def save_distributions(analysis: Analysis, path: Path) -> None:
    """The overview of every random coefficient, one below another, as a PNG file."""
    from matplotlib import pyplot
    from PIL import Image

    strips, prob = [], analysis.file.sections.report.prob
    for name in analysis.random:
        axes: Any = plots.distributions(_with_random(analysis.fits, name), name, prob=prob)
        figure, image = np.ravel(axes)[0].figure, io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=130)
        finally:
            pyplot.close(figure)
        strips.append(np.asarray(Image.open(image).convert("RGB")))
    Image.fromarray(np.concatenate(strips)).save(path)
