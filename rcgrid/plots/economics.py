"""What fits imply for prices and for substitution."""

import numpy as np
from matplotlib.axes import Axes

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError, _suggest
from rcgrid.numerics.arrays import Floats
from rcgrid.plots import binning, canvas
from rcgrid.plots.binning import Marginal
from rcgrid.plots.marginals import draw_cdfs
from rcgrid.plots.series import Fits, read_fits
from rcgrid.spec.terms import require_choice_data

# Beyond this many alternatives the cross elasticities would not fit on a page.
_FEW_ALTERNATIVES = 5
_MOST_ROWS = 40


def wtp(
    fits: Fits, attribute: str, *, price: str, prob: float | None = 0.9, ax: Axes | None = None
) -> Axes:
    """The CDF over people of ``fit.wtp(attribute, price=price)``, with pointwise bands.

    A ratio has long tails, so the axis leaves out the outer 2.5% on each side. The other
    arguments are those of :func:`cdf`.
    """
    binning.check_prob(prob)
    series = read_fits(fits, canvas.colours_in_use(ax))
    ratios = [each.fit.wtp(attribute, price=price) for each in series]
    marginals = [Marginal(ratio, ratio._names[0]) for ratio in ratios]
    ax = canvas.one_axes(ax)
    lines = draw_cdfs(ax, series, marginals, binning.span(marginals, 0.025), prob)
    canvas.add_legend(ax, lines, loc="upper left")
    name = f"willingness to pay for {attribute}, in units of {price}"
    canvas.name_axes(ax, name, "share of people at or below")
    return ax


def elasticities(
    fits: Fits,
    data: ChoiceData,
    attribute: str,
    *,
    changed: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Elasticities of the choice probabilities: their mean over cases, and their middle half.

    The bar shows how cases differ, not how uncertain the mean is.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    data
        The cases to average over.
    attribute
        The column that changes.
    changed
        The one alternative whose attribute changes. By default each in turn; among more than five
        alternatives, only the own elasticities are then shown.
    ax
        The axes to draw on. By default a new figure.
    """
    series = read_fits(fits, canvas.colours_in_use(ax))
    pairs = _pairs(data, changed)
    case_weights = np.repeat(data._layout.weights, np.diff(data._layout.person_starts))
    case_weights = case_weights[data._case_order]
    summaries = []
    for each in series:
        found = each.fit.elasticities(data, attribute)
        columns = [found.sel(changed=a, responding=b).values for a, b in pairs]
        summaries.append(np.array([_mean_and_quartiles(c, case_weights) for c in columns]))

    ax = canvas.one_axes(ax, 1.2 + len(pairs) * (0.2 + 0.07 * len(series)))
    ax.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
    for row in range(0, len(pairs), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F5F5F5", linewidth=0, zorder=-1)
    keys = []
    for index, (each, summary) in enumerate(zip(series, summaries, strict=True)):
        rows = np.arange(len(pairs)) + 0.72 * ((index + 0.5) / len(series) - 0.5)
        mean, lower, upper = summary.T
        ax.hlines(rows, lower, upper, colors=each.colour, linewidth=1.2)
        keys += ax.plot(mean, rows, each.marker, color=each.colour, ms=4.5, label=each.label)
    canvas.name_ticks(ax.yaxis, [f"{a} \N{RIGHTWARDS ARROW} {b}" for a, b in pairs])
    ax.set_ylim(len(pairs) - 0.5, -0.5)
    canvas.add_legend(
        ax, keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(4, len(keys))
    )
    canvas.name_axes(
        ax,
        f"elasticity to {attribute} (mean, and middle half of cases)",
        "changed \N{RIGHTWARDS ARROW} responding",
    )
    return ax


def _pairs(data: ChoiceData, changed: object) -> list[tuple[object, object]]:
    """The (changed, responding) alternatives of each row."""
    require_choice_data(data)
    labels = data.alternatives.tolist()
    if changed is not None:
        if changed not in labels:
            raise SpecificationError(
                f"changed={changed!r} is not an alternative. {_suggest(changed, labels)}"
            )
        pairs = [(changed, other) for other in labels]
    elif len(labels) <= _FEW_ALTERNATIVES:
        pairs = [(one, other) for one in labels for other in labels]
    else:
        pairs = [(one, one) for one in labels]
    if len(pairs) > _MOST_ROWS:
        raise SpecificationError(
            f"{len(labels):,} alternatives are too many to name in one figure. Summarise "
            "fit.elasticities(data, attribute) yourself, or plot data with fewer of them."
        )
    return pairs


def _mean_and_quartiles(values: Floats, weights: Floats) -> Floats:
    """Over the cases that offer both alternatives, with their sampling weights."""
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return np.full(3, np.nan)
    values, weights = values[known], weights[known]
    quartiles = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    return np.array([np.average(values, weights=weights), *quartiles])
