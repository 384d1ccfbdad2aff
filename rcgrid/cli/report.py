"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot

from rcgrid import plots
from rcgrid.cli.analysis import Analysis, unless_refused, versions
from rcgrid.cli.model_file import listed
from rcgrid.results.references import reference_note
from rcgrid.results.summary import cell_text, plain_text

_MOST_ROWS = 200
# Text stays text, so the browser supplies the letters that Matplotlib's font lacks.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "rcgrid"}


@dataclass(frozen=True)
class _Figure:
    source: str
    caption: str


@dataclass(frozen=True)
class _Table:
    """Cells as text; the first ``n_labels`` columns are labels and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    n_labels: int
    n_hidden: int

    @classmethod
    def of(cls, table: pd.DataFrame, n_labels: int) -> "_Table":
        table = table.dropna(axis=1, how="all")
        rows = [
            [*map(plain_text, row[:n_labels]), *map(cell_text, row[n_labels:])]
            for row in table.head(_MOST_ROWS).itertuples(index=False)
        ]
        header = [plain_text(name) for name in table.columns]
        return cls(header, rows, n_labels, len(table) - len(rows))


def save_distributions(analysis: Analysis, path: Path) -> None:
    """The overview of every random coefficient, one below another, as a PNG file."""
    from PIL import Image

    strips = [
        Image.open(_rendered(plots.distributions(analysis.fits, name), format="png", dpi=130))
        for name in analysis.random
    ]
    Image.fromarray(np.concatenate([np.asarray(each.convert("RGB")) for each in strips])).save(path)


def render_report(analysis: Analysis, warnings: list[str]) -> str:
    """The page. ``warnings`` is read last, so it may still grow while the figures are drawn."""
    fits, comparison, tables = analysis.fits, analysis.comparison, analysis.tables
    settings, data = analysis.file.sections.report, analysis.loaded.data
    distributions = {
        f"The coefficient of {name}: weights, and the share of people at or below each value. "
        "The bands are pointwise 90% intervals, for fits that have draws.": partial(
            plots.distributions, fits, name
        )
        for name in analysis.random
    }
    if len(analysis.random) > 1:
        caption = "The weight over the coefficients of {} and {}.".format(*analysis.random)
        distributions[caption] = partial(plots.weight_map, fits)
    implied: dict[str, Callable[[], Any]] = {}
    for name, change in settings.changes.items() if "wtp" in tables else ():
        draw = partial(plots.wtp, fits, name, settings.price, change=change, at=settings.at)
        implied[f"Willingness to pay for {name}, over people."] = draw
    for name in listed(settings.elasticities) if "elasticities" in tables else ():
        # Intervals would take a pass over the data for each draw, often longer than the fit.
        draw = partial(plots.elasticities, fits, data, name, prob=None)
        implied[f"Elasticities to {name}, averaged over cases."] = draw
    scores, tuning = {}, {}
    if comparison is not None:
        caption = "A difference is within its noise if its thin bar reaches 0, or it is shaded."
        scores[caption] = partial(plots.score_differences, comparison)
    if "cross_validation" in tables:
        tuning["The choice of the elastic net's penalty."] = partial(plots.cross_validation, fits)
    classes = {
        f"The classes of {name}, with 90% intervals.": partial(
            plots.class_profile, fits[name], data, price=settings.price, at=settings.at
        )
        for name in (tables["classes"]["estimator"].unique() if "classes" in tables else ())
    }

    labels = {"quantiles": 2, "wtp": 2, "elasticities": 4, "profile": 2, "classes": 4}
    shown = {name: _Table.of(tables[name], n) for name, n in labels.items() if name in tables}
    if comparison is not None:
        shown["comparison"] = _Table.of(
            comparison.summary().table.reset_index(names="estimator"), 1
        )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"plain": plain_text, "colour": plots.colour}
    template = files("rcgrid.cli").joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=settings.title or f"Results of {analysis.file.path.name}",
        facts=analysis.loaded.facts(),
        comparison=comparison,
        tables=shown,
        figures={
            "scores": _figures(scores),
            "distributions": _figures(distributions),
            "classes": _figures(classes),
            "implied": _figures(implied),
            "tuning": _figures(tuning),
        },
        fits=fits,
        notes_on_fixed=analysis.notes_on_fixed,
        references=reference_note(next(iter(fits.values())).core.terms),
        estimates={
            name: _Table.of(summary.full_table.reset_index(names="quantity"), 1)
            for name, summary in analysis.summaries.items()
        },
        model_file=analysis.file,
        versions=versions(),
        warnings=warnings,
    )


def _figures(drawings: Mapping[str, Callable[[], Any]]) -> list[_Figure]:
    figures = []
    for caption, draw in drawings.items():
        axes = unless_refused(f"The figure {caption!r}", draw)
        if axes is not None:
            with matplotlib.rc_context(_SVG):
                image = _rendered(axes, format="svg", dpi=150, metadata={"Date": None})
            encoded = base64.b64encode(image.getvalue()).decode()
            figures.append(_Figure(f"data:image/svg+xml;base64,{encoded}", caption))
    return figures


def _rendered(axes: Any, **options: Any) -> io.BytesIO:
    figure, image = np.ravel(axes)[0].figure, io.BytesIO()
    try:
        figure.savefig(image, **options)
    finally:
        pyplot.close(figure)
    return image
