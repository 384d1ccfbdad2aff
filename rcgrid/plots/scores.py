"""Held-out scores, and how alike the grid's points are in the choices that they predict."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from rcgrid.data.choice_data import ChoiceData
from rcgrid.diagnostics.theory import correlation_matrix
from rcgrid.errors import SpecificationError, suggest
from rcgrid.plots import canvas
from rcgrid.plots.series import Fits, Series, random_names, read_fits
from rcgrid.results.comparison import Comparison
from rcgrid.results.diagnostics import Tuning
from rcgrid.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

type _Tuned = tuple[Series, Tuning, "xr.Dataset"]

_SCORES = {
    "mse": "held-out mean squared error",
    "log_likelihood": "held-out log-likelihood per case",
    "inside_log_likelihood": "held-out inside log-likelihood per case",
    "accuracy": "held-out share of choices predicted",
}
# More points than this would be finer than the figure's pixels, so an even selection stands in.
_MOST_POINTS = 600


def score_differences(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Each estimator's held-out log density less the best one's, best first.

    The thick bar is one standard error of the difference and the thin bar two. A difference in
    the shaded strip is too small to count, whatever its error.

    Parameters
    ----------
    comparison
        What ``compare`` returned.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> estimators = {"logit": rc.MultinomialLogit(), "grid": rc.GridLikelihood(grid=20)}
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> comparison = rc.compare(model, rc.datasets.train(), estimators, folds=2)
    >>> [label.get_text() for label in rc.plots.score_differences(comparison).get_yticklabels()]
    ['grid', 'logit']
    """
    if not isinstance(comparison, Comparison):
        raise SpecificationError(
            f"Held-out scores belong to a Comparison, not a {type(comparison).__name__}. Make one "
            "with rc.compare(model, data)."
        )
    table = comparison.table
    series = dict(zip(comparison.fits, read_fits(comparison), strict=True))
    ax = canvas.one_axes(ax, 1.2 + 0.42 * len(table))
    ax.axvspan(-comparison.small_difference, 0, color="#F0F0F0", linewidth=0, zorder=0)
    ax.axvline(0, color=canvas.GUIDE_COLOUR, linewidth=0.8, zorder=0)
    differences = table["elpd"] - table["elpd"].max()
    for row, name in enumerate(table.index):
        each, middle, error = series[name], differences[name], table["dse"][name]
        for reach, width in ((2 * error, 1.0), (error, 3.0)):
            ax.hlines(row, middle - reach, middle + reach, colors=each.colour, linewidth=width)
        ax.plot(middle, row, marker=each.marker, color=each.colour, ms=8, mec="white", label=name)
    canvas.name_ticks(ax.yaxis, list(table.index))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.use_sticky_edges = False
    label = "held-out log density less the best (bars: 1 and 2 standard errors)"
    title = None if comparison.hold_out == "people" else f"held out: {comparison.held_out}"
    canvas.name_axes(ax, label, title=title)
    return ax


def cross_validation(fits: Fits, score: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The elastic net's held-out score along its penalties, with the chosen one marked.

    The axis is logarithmic, except that it starts at a penalty of 0, which is FKRB. Fits that were
    not cross-validated are passed over.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    score
        ``"mse"``, ``"log_likelihood"``, ``"inside_log_likelihood"`` or ``"accuracy"``. By default
        the one that chose the penalty. For ``"mse"``, what is within one standard error of the
        least is shaded. A fit with ``loss="likelihood"`` has ``"log_likelihood"`` alone.
    ax
        The axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.ElasticNet(grid=20).fit(model, rc.datasets.mode_canada())
    >>> rc.plots.cross_validation(fit).get_ylabel()
    'held-out mean squared error'
    """
    tuned = [
        (each, tuning, tuning.curve.sortby("penalty"))
        for each in read_fits(fits, canvas.colours_in_use(ax))
        if (tuning := each.fit.tuning) is not None and tuning.curve is not None
    ]
    if not tuned:
        raise SpecificationError(
            "No fit here has a cross-validation curve. An ElasticNet has one when a rule chooses "
            'its penalty, as the default, penalty="one_se", does.'
        )
    if score is None:
        score = tuned[0][1].criterion if tuned[0][1].criterion in _SCORES else "mse"
        if any(score not in curve for _, _, curve in tuned):
            score = "log_likelihood"
    if score not in _SCORES:
        raise SpecificationError(f"{score!r} is not a score. {suggest(score, _SCORES)}")
    if not (tuned := [each for each in tuned if score in each[2]]):
        raise SpecificationError(
            f'An elastic net on the likelihood is scored by "log_likelihood" alone, not {score!r}.'
        )

    ax = canvas.one_axes(ax)
    keys, title = _draw_curves(ax, tuned, score), None
    ends = {_end_of(tuning.penalty, curve) for _, tuning, curve in tuned}
    if len(ends) == 1 and (end := ends.pop()):
        title = f"the chosen penalty is {end}"
    if score == "mse":
        title = (
            _draw_allowance(ax, tuned) or title or "shaded: within one standard error of the least"
        )
    placing = {"loc": "upper left"} if ax.child_axes else {}
    canvas.add_legend(ax, keys, **placing)
    canvas.name_axes(ax, "penalty", _SCORES[score], title)
    return ax


def _end_of(penalty: float, curve: "xr.Dataset") -> str | None:
    least, most = curve["penalty"].values[[0, -1]]
    return (
        "the largest tried" if penalty >= most else "the least tried" if penalty <= least else None
    )


def _draw_curves(ax: Axes, tuned: list[_Tuned], score: str) -> list[Line2D]:
    """The curves, each with its chosen penalty. The result is the keys for a legend."""
    keys = []
    for each, tuning, curve in tuned:
        penalties, values = curve["penalty"].values, curve[score].values
        ax.plot(penalties, values, **each.line)
        mark: dict[str, Any] = {"marker": each.marker, "markersize": 8, "mec": "white"}
        chosen = np.interp(tuning.penalty, penalties, values)
        ax.plot(tuning.penalty, chosen, color=each.colour, clip_on=False, zorder=3, **mark)
        label = f"{each.label}: chose {tuning.penalty:.4g}"
        keys.append(Line2D([], [], **{**each.line, **mark, "label": label}))
    every = np.concatenate([curve["penalty"].values for _, _, curve in tuned])
    least = 10 ** np.floor(np.log10(every[every > 0].min(initial=every.max() or 1.0)))
    ax.set_xscale("symlog", linthresh=least, linscale=0.9)
    ax.set_xlim(0, 2 * (every.max() or 1.0))
    ax.ticklabel_format(axis="y", useOffset=False)
    return keys


def _draw_allowance(ax: Axes, tuned: list[_Tuned]) -> str | None:
    """Shade one standard error above the least. If that holds every curve whole, say so.

    The curves are then nearly flat beside it, so an inset shows their shape.
    """
    bands = []
    for each, _, curve in tuned:
        best = curve.isel(penalty=int(curve["mse"].values.argmin()))
        low, high = float(best["mse"]), float(best["mse"] + best["mse_se"])
        bands.append((low, high, float(curve["mse"].max())))
        ax.axhspan(low, high, color=each.colour, alpha=0.1, linewidth=0)
        ax.axhline(high, color=each.colour, linestyle="--", linewidth=0.8)
    lows, highs, tops = np.array(bands).T
    if (tops > highs).any():
        return None
    reach = highs.max() - lows.min()
    ax.set_ylim(lows.min() - 0.06 * reach, highs.max() + (0.08 + 0.12 * len(tuned)) * reach)
    if tops.max() - lows.min() < 0.2 * reach:
        inset = ax.inset_axes((0.1, 0.28, 0.8, 0.36))
        _draw_curves(inset, tuned, "mse")
        inset.set(xticks=[], yticks=[])
        inset.set_title("the same curve, magnified", fontsize="small", pad=2)
    return "every penalty is within one standard error of the least (shaded)"


def correlations(fit: Fit, data: ChoiceData, *, ax: Axes | None = None) -> Axes:
    """The correlation, over the rows of the data, between the probabilities at each two points.

    Points that are highly correlated are hard to tell apart, which is why FKRB keeps few of them.
    A point that gives every row the same probability has no correlation, and is grey. Of more
    than 600 points, an evenly spaced selection is shown.

    Parameters
    ----------
    fit
        One fit, which supplies the points.
    data
        The cases, usually those that were fitted.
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
    >>> rc.plots.correlations(fit, data).get_xlabel()
    'points, sorted by time'
    """
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This plot takes one fit, not a {type(fit).__name__}. Pick one, as in "
            'comparison.fits["fkrb"].'
        )
    random_names(read_fits(fit), [None])
    count = len(fit.core.tastes.unshifted.points)
    points = fit.core.tastes.unshifted.points
    # In their own order, scattered points would make a picture of noise.
    points = points[np.lexsort(points.T[::-1])][:: math.ceil(count / _MOST_POINTS)]
    matrix = correlation_matrix(fit, data, points)
    ax = canvas.one_axes(ax, 5.0)
    colours = colormaps["RdBu_r"].with_extremes(bad=canvas.GUIDE_COLOUR)
    extent = (-0.5, count - 0.5, count - 0.5, -0.5)
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, extent=extent, interpolation="nearest")
    canvas.add_colourbar(ax, image, "correlation")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    label = f"points, sorted by {', '.join(fit.distribution.core.names)}"
    canvas.name_axes(ax, label, "points")
    return ax
