"""A quantity at the estimate or in every draw, computed a few draws at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid._progress import track
from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.draws import State

if TYPE_CHECKING:
    import xarray as xr

    from rcgrid.results.fit import Fit

# The numbers that one batch of draws may hold on the way to its result: 16 MB an array.
_BATCH_NUMBERS = 2**21
# Products of a row, a point and a draw that take long enough to deserve a progress bar.
_LONG_WORK = 10**9


def require_room(fit: "Fit", draws: bool, size: int, what: str, instead: str) -> None:
    """Refuse a result of ``size`` numbers a draw that memory cannot hold."""
    n_draws = fit._draws.size if draws else 1
    each = f" in each of {n_draws:,} draws" if n_draws > 1 else ""
    require_memory((n_draws + 3) * size, what + each, instead)


def over_draws(
    fit: "Fit", draws: bool, compute: Callable[[State], Floats], held: int, rows: int = 0
) -> Floats:
    """(n_draws, ...) ``compute`` in every draw, or (1, ...) at the estimate.

    ``compute`` holds about ``held`` numbers for each draw that it is given. It sees only the
    points that have weight. If it reads more ``rows`` than it holds, they say how long it takes.
    """
    n_draws = fit._draws.size if draws else 1
    is_long = draws and n_draws * max(held, rows) * len(fit.distribution._weights) > _LONG_WORK

    def results() -> Iterator[Floats]:
        size = max(1, _BATCH_NUMBERS // max(held, 1))
        for points, weights, fixed in fit._states(draws):
            for start in range(0, len(weights), size):
                batch = weights[start : start + size]
                used = batch.any(axis=0)
                yield from compute(State(points[used], batch.compress(used, axis=1), fixed))

    for draw, values in enumerate(track(results(), "Draws", n_draws, show=is_long)):
        if draw == 0:
            out = np.empty((n_draws, *np.shape(values)))
        out[draw] = values
    return out


def as_array(
    fit: "Fit", draws: bool, values: Floats, dims: list[str], coords: Mapping[str, Any], name: str
) -> "xr.DataArray":
    """Label what ``over_draws`` gave; (chain, draw) lead only if draws were asked for."""
    import xarray as xr

    if draws:
        return fit._draws.label(values, dims, coords, name)
    return xr.DataArray(values[0], dims=dims, coords=coords, name=name)


def case_coords(data: ChoiceData) -> dict[str, Any]:
    """The cases' labels in the table's order, and each one's person if there are people."""
    cases = data._cases[data._case_order]
    roles = ["person", "case"][-cases.nlevels :]
    return {role: ("case", np.asarray(cases.get_level_values(i))) for i, role in enumerate(roles)}
