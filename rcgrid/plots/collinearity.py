"""How alike the grid's points are in the choices that they predict."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rcgrid.data.choice_data import ChoiceData
from rcgrid.diagnostics.correlation import correlation_matrix
from rcgrid.errors import SpecificationError
from rcgrid.plots import canvas
from rcgrid.plots.series import random_names, read_fits
from rcgrid.results.fit import Fit

# More points than this would be finer than the figure's pixels, so an even selection stands in.
_MOST_POINTS = 600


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
