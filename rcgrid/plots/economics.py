"""What fits imply for prices and for substitution."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.plots import binning, canvas
from rcgrid.plots.binning import Marginal
from rcgrid.plots.forest import Dots, draw_rows
from rcgrid.plots.marginals import draw_cdfs, free_corner
from rcgrid.plots.series import Fits, read_fits
from rcgrid.postestimation.levels import paid_for
from rcgrid.postestimation.substitution import Aggregate
from rcgrid.postestimation.wtp import wtp_table
from rcgrid.results.uncertainty import mean_covariance

# Beyond this many alternatives the cross elasticities would not fit on a page, nor then the own.
_MOST_WITH_CROSS = 5
_MOST_ALTERNATIVES = 40
# Each draw of an elasticity takes a pass over the data.
_ELASTICITY_DRAWS = 100
_ARROW = "\N{RIGHTWARDS ARROW}"


def wtp(
    fits: Fits,
    attribute: str,
    price: str | None = None,
    *,
    change: float = -1.0,
    at: Mapping[str, Any] | None = None,
    prob: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The CDF over people of ``fit.wtp(attribute, price, change=change, at=at)``, with bands.

    A ratio has long tails, so the axis leaves out the outer 2.5% on each side. Where everyone would
    pay the same, as with fixed coefficients, each fit is a dot with its interval.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    attribute, price, change, at
        As in ``rcgrid.Fit.wtp``.
    prob
        The share of the draws inside the band, for a fit that has draws. None for no band.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.plots.wtp(fit, "time", "cost", change=-60).get_xlabel()
    'willingness to pay for 60 less time, in units of cost'
    """
    binning.check_optional_prob(prob)
    series = read_fits(fits, canvas.colours_in_use(ax))
    ratios = [each.fit.wtp(attribute, price, change=change, at=at) for each in series]
    marginals = [Marginal(ratio, attribute) for ratio in ratios]
    terms = series[0].fit.core.terms
    bought, unit = paid_for(terms, attribute, change), terms.model.wtp_space or price
    name = f"willingness to pay for {bought}, in units of {unit}"
    if all(len(each.values) == 1 for each in marginals):
        how = price, at, None, prob or 0.9
        tables = [
            wtp_table(x.fit.core, *how, mean_covariance(x.fit), {attribute: change}) for x in series
        ]
        dots = [
            Dots(x.label, table.set_axis([x.label]), *x.look)
            for x, table in zip(series, tables, strict=True)
        ]
        return draw_rows(dots, name, prob, ax, has_key=False)
    ax = canvas.one_axes(ax)
    lines = draw_cdfs(ax, series, marginals, binning.span(marginals, 0.025), prob)
    canvas.add_legend(ax, lines, loc=free_corner(lines))
    canvas.name_axes(ax, name, "share of people at or below")
    return ax


def elasticities(
    fits: Fits,
    data: ChoiceData,
    column: str,
    *,
    aggregate: Aggregate = "mean",
    alternatives: Iterable[Hashable] | None = None,
    prob: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """``fit.elasticities`` summed up over cases, in a row for each pair of alternatives.

    Among more than five alternatives only the own elasticities are shown.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    data, column, aggregate, alternatives
        As in ``rcgrid.Fit.elasticities``.
    prob
        The share of a fit's draws, of which up to 100 are used, inside its bar. None for no bars.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
    >>> rc.plots.elasticities(fit, data, "cost", prob=None).get_xlabel()
    'mean elasticity to cost'
    """
    binning.check_optional_prob(prob)
    series = read_fits(fits, canvas.colours_in_use(ax))
    wanted = alternatives if isinstance(alternatives, str | None) else list(alternatives)
    options = {"aggregate": aggregate or "mean", "alternatives": wanted}
    tables = [each.fit.elasticities(data, column, **options) for each in series]  # type: ignore[arg-type]
    labels = tables[0]["changed"].values.tolist()
    if len(labels) > _MOST_ALTERNATIVES:
        raise SpecificationError(
            f"{len(labels):,} alternatives are too many to name in one figure. Pick some with "
            "alternatives=[...]."
        )
    shown = np.eye(len(labels), dtype=bool) | (len(labels) <= _MOST_WITH_CROSS)
    names = [f"{labels[a]} {_ARROW} {labels[b]}" for a, b in np.argwhere(shown)]

    ax = canvas.one_axes(ax, max(2.8, 1.2 + len(names) * (0.2 + 0.05 * len(series))))
    ax.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F5F5F5", linewidth=0, zorder=-1)
    keys = []
    for index, (each, table) in enumerate(zip(series, tables, strict=True)):
        rows = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(series) - 0.5)
        if prob is not None and each.fit.core.tastes.draws.size > 1:
            fewer = binning.thinned(each.fit.distribution, _ELASTICITY_DRAWS)
            fit = replace(each.fit, distribution=fewer)
            draws = fit.elasticities(data, column, draws=True, **options).values  # type: ignore[arg-type]
            lower, upper = binning.central(np.concatenate(draws)[:, shown], prob)
            ax.hlines(rows, lower, upper, colors=each.colour, linewidth=1.2)
        keys += ax.plot(
            table.values[shown], rows, each.marker, color=each.colour, ms=4.5, label=each.label
        )
    canvas.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    canvas.add_legend(ax, keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    how = str(options["aggregate"]).replace("_", "-")
    canvas.name_axes(ax, f"{how} elasticity to {column}", f"changed {_ARROW} responding")
    return ax
