"""The profile of latent classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rcgrid.answers.payments import paid_for
from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.plots import binning, canvas
from rcgrid.plots.canvas import Panels
from rcgrid.results.fit import Fit

# Okabe and Ito's palette.
CLASS_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_PANELS = 48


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
