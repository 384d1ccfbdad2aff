"""The fits in a figure, each with its label and the look that its estimator has everywhere."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rcgrid.errors import SpecificationError, first_few
from rcgrid.estimators.registry import BY_CLASS
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit

type Fits = Fit | Mapping[str, Fit] | Comparison

TRUTH_COLOUR = "#000000"
# For estimators that are not rcgrid's own.
_SPARE_COLOURS = ("#E69F00", "#999933", "#117733", "#661100")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (2, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")


def colour(fit: Fit | str) -> str:
    """The colour that an estimator has in every plot, for figures of your own.

    Parameters
    ----------
    fit
        A fit, or the name of an estimator's class.

    Returns
    -------
    str
        A colour for Matplotlib.

    Examples
    --------
    >>> rc.plots.colour("ElasticNet")
    '#0072B2'
    """
    name = fit if isinstance(fit, str) else fit.estimator
    spare = _SPARE_COLOURS[zlib.crc32(name.encode()) % len(_SPARE_COLOURS)]
    return BY_CLASS[name].colour if name in BY_CLASS else spare


@dataclass(frozen=True, eq=False)
class Series:
    """One fit in a figure. ``repeat`` counts the fits before it that have its colour."""

    label: str
    fit: Fit
    repeat: int
    place: int

    @property
    def colour(self) -> str:
        return colour(self.fit)

    @property
    def line(self) -> dict[str, Any]:
        dashes = _DASHES[self.repeat % len(_DASHES)]
        return {"color": self.colour, "linestyle": dashes, "linewidth": 1.7, "label": self.label}

    @property
    def marker(self) -> str:
        return MARKERS[self.repeat % len(MARKERS)]

    @property
    def look(self) -> tuple[str, str]:
        """Its colour, and a marker that also tells it from the figure's other fits in grey."""
        return self.colour, MARKERS[self.place % len(MARKERS)]


def read_fits(fits: Fits, colours_in_use: Sequence[str] = ()) -> list[Series]:
    """A series for each fit. One whose colour is taken gets other dashes and another marker."""
    named: Any = fits
    if isinstance(fits, Fit):
        named = {fits.estimator: fits}
    elif isinstance(fits, Comparison):
        named = fits.fits
    if not isinstance(named, Mapping) or not named:
        raise SpecificationError(
            'Give a fit, a Comparison, or fits by name, as in {"fkrb": fit, "normal": other}; '
            f"not {'an empty' if isinstance(named, Mapping) else 'a'} {type(fits).__name__}."
        )
    strays = [repr(name) for name, fit in named.items() if not isinstance(fit, Fit)]
    if strays:
        raise SpecificationError(
            f"{first_few(strays)} is not a fit. Plot what estimator.fit(model, data) returns."
        )
    seen = Counter(colours_in_use)
    series: list[Series] = []
    for name, fit in named.items():
        series.append(Series(str(name), fit, seen[colour(fit)], len(series)))
        seen[colour(fit)] += 1
    return series


def random_names(series: Sequence[Series], given: Sequence[str | None]) -> list[str]:
    """The coefficients to show: those given, and in place of each None the model's next one."""
    names = series[0].fit.distribution.core.names
    rest = [name for name in names if name not in given]
    if len(rest) < list(given).count(None):
        raise SpecificationError(
            f"This plot needs {('a random coefficient', 'two random coefficients')[len(given) - 1]}"
            f", and the model of {series[0].label} has {first_few(map(repr, names)) or 'none'}."
            + (" For one, use weights, density or cdf." if names else "")
        )
    chosen = [rest.pop(0) if name is None else name for name in given]
    if len(set(chosen)) < len(chosen):
        raise SpecificationError(f"x and y are both {chosen[0]!r}. Name two coefficients.")
    for each in series:
        for name in chosen:
            each.fit.distribution.core.position(name)
    return chosen
