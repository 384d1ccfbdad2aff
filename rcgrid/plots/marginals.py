"""One coefficient at a time: its mass function, its density and its CDF."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.evaluation.profile.interval import cdf_band
from rcgrid.numerics.arrays import Floats
from rcgrid.plots import binning, canvas
from rcgrid.plots.binning import HasCdf, Marginal
from rcgrid.plots.canvas import Panels, binned, draw_band, draw_bar, draw_masses, frame, mark_edges
from rcgrid.plots.series import TRUTH_COLOUR, Fits, Series, random_names, read_fits

_TRUTH_LINE: dict[str, Any] = {"color": TRUTH_COLOUR, "linewidth": 1.2, "label": "truth"}
# More stems than this run together in a panel.
_MOST_STEMS = 150
_CURVE_POINTS = 400
# Each value of a profile band is a search of its own. They lie twice as close between these
# quantiles, where a CDF is steep.
_BAND_VALUES, _BODY = 21, np.array([0.05, 0.95])


def weights(
    fits: Fits,
    coefficient: str | None = None,
    *,
    prob: float | None = 0.9,
    truth: HasCdf | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """The mass function of a coefficient: a stem at each of its values, in a panel for each fit.

    A fit with too many values to tell apart, such as a normal, is binned, and its axis says so.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    coefficient
        A random coefficient; by default the first.
    prob
        The share of the draws inside the band, for a fit that has draws. None for no band.
    truth
        A known distribution, whose mass is marked at the nearest of the same values.
    ax
        An Axes for each fit, or one to hold them all. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.plots.weights(fit, "time").get_xlabel()
    'coefficient of time'
    """
    series = read_fits(fits, canvas.colours_in_use(ax))
    marginals = _marginals(series, coefficient, prob)
    name, limits = marginals[0].name, binning.span_with_truth(marginals, truth)
    is_overlaid = isinstance(ax, Axes) and len(series) > 1
    axes = canvas.panels(ax, 1 if is_overlaid else len(series), 2.4, share_y=False)
    bins = _bins(marginals, limits)
    for index, (each, marginal) in enumerate(zip(series, marginals, strict=True)):
        panel = axes[0 if is_overlaid else index]
        own = marginal.support(_MOST_STEMS)
        values = bins if own is None else own
        keys = [draw_masses(panel, each, marginal, values, prob)][: int(is_overlaid)]
        if truth is not None and (not is_overlaid or each is series[-1]):
            places = values if len(values) > 1 else bins
            masses = binning.true_masses(truth, name, places)
            seen = masses > 1e-3 * masses.max()
            keys += panel.plot(places[seen], masses[seen], "_", markersize=5, **_TRUTH_LINE)
        if not is_overlaid:
            mark_edges(panel, each, name)
        if keys:
            canvas.add_legend(panel, keys)
        height = "weight" if own is not None or is_overlaid else "weight, binned"
        canvas.name_axes(panel, _axis_name(name), height, None if is_overlaid else each.label)
    for panel in axes:
        frame(panel, limits)
    return canvas.handed_back(axes)


def density(
    fits: Fits,
    coefficient: str | None = None,
    *,
    prob: float | None = 0.9,
    truth: HasCdf | None = None,
    bandwidth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The marginal density of a coefficient, with pointwise bands.

    Weights on points have no density, so every fit, and the truth, is smoothed by the same normal
    kernel.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    coefficient
        A random coefficient; by default the first.
    prob
        The share of the draws inside the band, for a fit that has draws. None for no band.
    truth
        A known distribution to draw beside the fits.
    bandwidth
        The kernel's standard deviation, in the coefficient's units. By default a small share of
        the range, or what it takes to join the points of the coarsest grid.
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
    >>> rc.plots.density(fit, "time", bandwidth=0.005).get_ylabel()
    'density (bandwidth 0.005)'
    """
    series = read_fits(fits, canvas.colours_in_use(ax))
    marginals = _marginals(series, coefficient, prob)
    name, (low, high) = marginals[0].name, binning.span_with_truth(marginals, truth)
    if bandwidth is None:
        bandwidth = _bandwidth(marginals, high - low)
    elif not (isinstance(bandwidth, Real) and 0 < bandwidth < math.inf):
        raise SpecificationError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    # Weight is first shared out on these values, so the kernel is evaluated once for all draws.
    at = np.linspace(low - 2 * bandwidth, high + 2 * bandwidth, _CURVE_POINTS)
    bandwidth = max(bandwidth, at[1] - at[0])
    kernel = np.exp(-0.5 * ((at[:, None] - at) / bandwidth) ** 2)
    kernel /= bandwidth * math.sqrt(2 * math.pi)

    ax = canvas.one_axes(ax)
    lines = []
    for each, marginal in zip(series, marginals, strict=True):
        heights, band = marginal.curve(lambda v, w: binned(v, w, at) @ kernel, prob)
        draw_band(ax, each, at, band)
        lines += ax.plot(at, heights, **each.line)
    if truth is not None:
        lines += ax.plot(at, binning.true_masses(truth, name, at) @ kernel, **_TRUTH_LINE)
    canvas.add_legend(ax, lines)
    canvas.name_axes(ax, _axis_name(name), f"density (bandwidth {bandwidth:.2g})")
    frame(ax, (at[0], at[-1]))
    return ax


def cdf(
    fits: Fits,
    coefficient: str | None = None,
    *,
    prob: float | None = 0.9,
    truth: HasCdf | None = None,
    ax: Axes | None = None,
    profile: ChoiceData | None = None,
) -> Axes:
    """The marginal CDF of a coefficient, with pointwise bands. Nothing is smoothed.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    coefficient
        A random coefficient; by default the first.
    prob
        The share of the draws inside the band, for a fit that has draws. None for no band.
    truth
        A known distribution to draw beside the fits: anything with the ``cdf`` of a Distribution.
    ax
        The axes to draw on. By default a new figure.
    profile
        The data that were fitted. Each band is then that of ``rcgrid.profile_interval``, at the
        level ``prob``: it assumes no shape and needs no draws. It is computed at up to 21 values,
        which are marked and joined by straight lines.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.plots.cdf(fit, "time").get_ylabel()
    'share of people at or below'
    """
    series = read_fits(fits, canvas.colours_in_use(ax))
    marginals = _marginals(series, coefficient, prob)
    name, limits = marginals[0].name, binning.span_with_truth(marginals, truth)
    bands = []
    if profile is not None and prob is not None:
        at = _band_values(marginals, limits)
        bands = [(each, at, cdf_band(each.fit, profile, name, at, prob)) for each in series]
    ax = canvas.one_axes(ax)
    lines = draw_cdfs(ax, series, marginals, limits, None if bands else prob)
    for each, at, band in bands:
        draw_band(ax, each, at, band)
        ax.plot(at, band.T, ".", color=each.colour, markersize=2.5, alpha=0.6)
    if truth is not None:
        at = np.linspace(*limits, 2 * _CURVE_POINTS)
        lines += ax.plot(at, binning.true_cdf(truth, {name: at}), **_TRUTH_LINE)
    canvas.add_legend(ax, lines, loc=free_corner(lines))
    canvas.name_axes(ax, _axis_name(name), "share of people at or below")
    return ax


def distributions(
    fits: Fits,
    coefficient: str | None = None,
    *,
    prob: float | None = 0.9,
    truth: HasCdf | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """An overview of a coefficient: each fit's ``weights``, beside the ``cdf`` of all.

    Only the CDFs have bands: a single weight is so uncertain that its band would dwarf it.

    Parameters
    ----------
    fits, coefficient, prob, truth
        As in ``cdf``.
    ax
        An Axes for each fit, and then one for the CDFs. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, in that order.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> len(rc.plots.distributions({"FKRB": fit}, "time"))
    2
    """
    series = read_fits(fits)
    _marginals(series, coefficient, prob)
    count, is_new = len(series), ax is None
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, max(3.8, 1.25 * count + 0.5)), layout="constrained")
        cells = figure.add_gridspec(count, 2, wspace=0.06)
        ax = [figure.add_subplot(cells[row, 0]) for row in range(count)]
        ax.append(figure.add_subplot(cells[:, 1]))
    *stack, last = canvas.panels(ax, count + 1, 0.0)
    weights(fits, coefficient, prob=None, truth=truth, ax=stack)
    cdf(fits, coefficient, prob=prob, truth=truth, ax=last)
    if is_new:
        for panel in stack[:-1]:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
        last.figure.align_ylabels(stack)
    return canvas.handed_back([*stack, last])


def draw_cdfs(
    ax: Axes,
    series: Sequence[Series],
    marginals: Sequence[Marginal],
    limits: tuple[float, float],
    prob: float | None,
) -> list[Line2D]:
    lines = []
    for each, marginal in zip(series, marginals, strict=True):
        # Each step of more than a 400th stands at its exact place.
        steps = marginal.quantiles((np.arange(_CURVE_POINTS) + 0.5) / _CURVE_POINTS)
        at = np.union1d(np.linspace(*limits, _CURVE_POINTS), steps.clip(*limits))
        heights, band = marginal.cdf(at, prob if len(marginal.values) > 1 else None)
        draw_band(ax, each, at, band, "post")
        if len(marginal.values) == 1:
            draw_bar(ax, each, marginal, prob)
        lines += ax.plot(at, heights, drawstyle="steps-post", **each.line)
    frame(ax, limits)
    ax.set_ylim(-0.02, 1.02)
    return lines


def free_corner(cdfs: Sequence[Line2D]) -> str:
    """The corner for a legend: below CDFs that rise early, and above those that rise late."""
    at, heights = np.asarray(cdfs[0].get_xydata()).T
    return "lower right" if np.interp((at[0] + at[-1]) / 2, at, heights) > 0.6 else "upper left"


def _marginals(series: Sequence[Series], name: str | None, prob: float | None) -> list[Marginal]:
    binning.check_optional_prob(prob)
    (name,) = random_names(series, [name])
    return [Marginal(each.fit.distribution, name) for each in series]


def _band_values(marginals: Sequence[Marginal], limits: tuple[float, float]) -> Floats:
    """Where a profile band is computed: across the axis, and more closely where people are."""
    even = np.linspace(*limits, _CURVE_POINTS)
    low, high = (
        min(e.quantiles(_BODY)[0] for e in marginals),
        max(e.quantiles(_BODY)[1] for e in marginals),
    )
    progress = even + even.clip(low, high)
    marks = np.linspace(progress[0], progress[-1], _BAND_VALUES)
    return np.asarray(np.interp(marks, progress, even))


def _axis_name(name: str) -> str:
    return f"coefficient of {name}"


def _spacings(marginals: Sequence[Marginal]) -> list[float]:
    """The typical gap between values, for each fit that lies on a grid."""
    supports = [each.support(_MOST_STEMS) for each in marginals]
    return [float(np.median(np.diff(s))) for s in supports if s is not None and len(s) > 4]


def _bins(marginals: Sequence[Marginal], limits: tuple[float, float]) -> Floats:
    """Evenly spaced values; as far apart as a grid's, if there is one, so that heights compare."""
    width = limits[1] - limits[0]
    step = float(np.clip(min(_spacings(marginals), default=width / 40), width / 200, width / 15))
    return limits[0] + step * np.arange(round(width / step) + 1)


def _bandwidth(marginals: Sequence[Marginal], width: float) -> float:
    is_joint = any(len(each.distribution.core.names) > 1 for each in marginals)
    return max([width / (30 if is_joint else 50), *(0.6 * gap for gap in _spacings(marginals))])
