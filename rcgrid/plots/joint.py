"""Two coefficients at a time: a map of the weights, the grid's active points, the joint CDF."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.plots import binning, canvas
from rcgrid.plots.binning import HasCdf, Marginal
from rcgrid.plots.canvas import Panels
from rcgrid.plots.series import TRUTH_COLOUR, Fits, Series, random_names, read_fits
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.statistics import POSITIVE_WEIGHT

# Cells along a side. A map with more cells than points would be mostly holes.
_MAP_CELLS = (10, 24)
_CDF_CELLS = 100
_LEVELS = np.linspace(0, 1, 11)


def weight_map(
    fits: Fits,
    x: str | None = None,
    y: str | None = None,
    *,
    truth: HasCdf | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """The weight over two coefficients as a heat map, in a panel for each fit.

    A lattice has a cell for each point. Other points are binned. Each panel has its own scale.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    x, y
        Random coefficients; by default the first two. Any others are summed over.
    truth
        A known distribution, which gets the first panel.
    ax
        An Axes for each panel. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    >>> experiment = rc.simulation.paper_discrete(n_points=25)
    >>> fit = rc.FKRB(grid=experiment.grid).fit(experiment.model, experiment.simulate())
    >>> [ax.get_title() for ax in rc.plots.weight_map(fit, truth=experiment.truth)]
    ['truth', 'FKRB']
    """
    series = read_fits(fits)
    x, y = random_names(series, [x, y])
    cells = [_cells(series, each.fit.distribution, (x, y), truth) for each in series]
    maps = []
    if truth is not None:
        across, up = max(cells, key=lambda pair: len(pair[0]))
        corners = _surface(truth, x, y, binning.edges_around(across), binning.edges_around(up))
        maps.append(("truth", "#555555", across, up, np.diff(np.diff(corners, axis=0), axis=1)))
    for each, (across, up) in zip(series, cells, strict=True):
        whole = each.fit.distribution
        by_x = binning.shares(Marginal(whole, x).values, across)
        by_y = binning.shares(Marginal(whole, y).values, up)
        masses = (by_y.multiply(whole.core.weights) @ by_x.T).toarray()
        maps.append((each.label, each.colour, across, up, masses))
    axes = canvas.panels(ax, len(maps), 3.1)
    for panel, (label, colour, across, up, masses) in zip(axes, maps, strict=True):
        edges = binning.edges_around(across), binning.edges_around(up)
        mesh = panel.pcolormesh(*edges, masses, cmap=canvas.shades(colour), vmin=0, rasterized=True)
        canvas.add_colourbar(panel, mesh, "weight")
        _name(panel, x, y, label)
    return canvas.handed_back(axes)


def grid(
    fits: Fits,
    x: str | None = None,
    y: str | None = None,
    *,
    threshold: float = POSITIVE_WEIGHT,
    true_weights: Any = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """Each fit's points, with the active ones filled in and sized by their weight.

    With one random coefficient the points lie on a line.

    Parameters
    ----------
    fits
        A fit, a mapping of fits by name, or a Comparison.
    x, y
        Random coefficients; by default the first two.
    threshold
        The weight above which a point is active.
    true_weights
        (n_points,) The true weight of each point, or whether it is truly active. Those points
        are ringed.
    ax
        An Axes for each fit. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    >>> experiment = rc.simulation.paper_discrete(n_points=25)
    >>> fit = rc.FKRB(grid=experiment.grid).fit(experiment.model, experiment.simulate())
    >>> rc.plots.grid(fit, "x1", "x2").get_ylabel()
    'coefficient of x2'
    """
    series = read_fits(fits)
    is_line = y is None and len(series[0].fit.distribution.core.names) == 1
    names = random_names(series, [x] if is_line else [x, y])
    truly = [_truly_active(each, true_weights) for each in series]
    axes = canvas.panels(ax, len(series), 1.7 if is_line else 3.6)
    heaviest = max(each.fit.core.tastes.unshifted.weights.max() for each in series)
    for panel, each, ringed in zip(axes, series, truly, strict=True):
        whole = Distribution.of(each.fit.core.tastes.unshifted)
        across = Marginal(whole, names[0]).values
        up = np.zeros(len(across)) if is_line else Marginal(whole, names[1]).values
        active = whole.core.weights > threshold
        # Markers shrink as points crowd.
        unit = float(np.clip(2500 / len(across), 2, 22))
        many = len(across) > 2000
        panel.scatter(across, up, s=unit / 3, c=canvas.GUIDE_COLOUR, lw=0, rasterized=many)
        sizes = unit * (1 + 9 * whole.core.weights[active] / heaviest)
        panel.scatter(across[active], up[active], s=sizes, c=each.colour, lw=0, alpha=0.85)
        title = f"{each.label}: {active.sum():,} of {len(active):,} points active"
        if ringed is not None:
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": TRUTH_COLOUR, "lw": 0.6}
            panel.scatter(across[ringed], up[ringed], s=4 * unit, **ring)
            key = Line2D([], [], ls="none", marker="o", mfc="none", mec=TRUTH_COLOUR, mew=0.6)
            key.set_label(f"truly active ({ringed.sum():,})")
            panel.margins(y=0.13)
            canvas.add_legend(panel, [key], loc="upper left", borderpad=0, handletextpad=0)
        _name(panel, names[0], None if is_line else names[1], title)
        if is_line:
            panel.set_yticks([])
            panel.spines["left"].set_visible(False)
    return canvas.handed_back(axes)


def joint_cdf(
    fits: Fits,
    x: str | None = None,
    y: str | None = None,
    *,
    truth: HasCdf | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """The joint CDF of two coefficients as filled contours, in a panel for each fit.

    A truth gets the first panel, and its contours are drawn over each fit's.

    Parameters
    ----------
    fits, x, y, truth, ax
        As in ``weight_map``.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    >>> experiment = rc.simulation.paper_discrete(n_points=25)
    >>> fit = rc.FKRB(grid=experiment.grid).fit(experiment.model, experiment.simulate())
    >>> len(rc.plots.joint_cdf(fit, truth=experiment.truth))
    2
    """
    series = read_fits(fits)
    x, y = random_names(series, [x, y])
    across, up = (np.linspace(*_span(series, name, truth), _CDF_CELLS) for name in (x, y))
    surfaces = [
        (each.label, each.colour, _surface(each.fit.distribution, x, y, across, up))
        for each in series
    ]
    if truth is not None:
        surfaces.insert(0, ("truth", "#888888", _surface(truth, x, y, across, up)))
    axes = canvas.panels(ax, len(surfaces), 3.1)
    for panel, (label, colour, surface) in zip(axes, surfaces, strict=True):
        shades = canvas.shades(colour)
        filled = panel.contourf(across, up, surface.clip(0, 1), levels=_LEVELS, cmap=shades)
        if truth is not None:
            true = surfaces[0][2]
            panel.contour(across, up, true, _LEVELS[1:-1], colors=TRUTH_COLOUR, linewidths=0.6)
        canvas.add_colourbar(panel, filled, "joint CDF")
        _name(panel, x, y, label)
    return canvas.handed_back(axes)


def _name(ax: Axes, x: str, y: str | None, title: str) -> None:
    canvas.name_axes(ax, f"coefficient of {x}", None if y is None else f"coefficient of {y}", title)
    canvas.few_ticks(ax)


def _span(series: Sequence[Series], name: str, truth: HasCdf | None) -> tuple[float, float]:
    marginals = [Marginal(each.fit.distribution, name) for each in series]
    return binning.span_with_truth(marginals, truth)


def _cells(
    series: Sequence[Series], whole: Distribution, names: tuple[str, str], truth: HasCdf | None
) -> tuple[Floats, Floats]:
    """The centres of a fit's cells along x and along y."""
    across, up = (Marginal(whole, name).support(60) for name in names)
    if (
        across is not None
        and up is not None
        and 1 < len(across) * len(up) <= len(whole.core.weights)
    ):
        return across, up
    # More cells than points would show the gaps between the points.
    count = int(np.clip(np.sqrt(len(whole.core.weights)), *_MAP_CELLS))
    across, up = (np.linspace(*_span(series, name, truth), count) for name in names)
    return across, up


def _surface(truth: HasCdf, x: str, y: str, across: Floats, up: Floats) -> Floats:
    """(len(up), len(across)) A joint CDF on a lattice."""
    xs, ys = np.meshgrid(across, up)
    return binning.true_cdf(truth, {x: xs.ravel(), y: ys.ravel()}).reshape(xs.shape)


def _truly_active(each: Series, true_weights: Any) -> Any:
    if true_weights is None:
        return None
    given, count = np.asarray(true_weights), len(each.fit.core.tastes.unshifted.weights)
    if given.shape != (count,) or given.dtype.kind not in "biuf":
        raise SpecificationError(
            f"true_weights must hold a number for each of the {count:,} points of {each.label}, "
            f"but its shape is {given.shape}. Plot only fits on the grid that it belongs to."
        )
    return given > 0
