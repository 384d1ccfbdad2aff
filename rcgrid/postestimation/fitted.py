"""Terms with their tastes, and a quantity of them at the estimate or a few draws at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid._progress import track
from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.observed import observed, require_logit_for_stages
from rcgrid.spec.terms import Terms, require_choices
from rcgrid.spec.utility import Utility
from rcgrid.tastes.nodes import Nodes, State
from rcgrid.tastes.points import Tastes

if TYPE_CHECKING:
    import xarray as xr

# The numbers that one batch of draws may hold on the way to its result: 16 MB an array.
_BATCH_NUMBERS = 2**21
# Products of a row, a point and a draw that take long enough to deserve a progress bar.
_LONG_WORK = 10**9


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that an answer needs of a fit."""

    terms: Terms
    tastes: Tastes

    @property
    def kernel(self) -> Evaluator:
        return self.terms.kernel.evaluator

    @cached_property
    def utility(self) -> Utility:
        return Utility.of(self.terms)

    def tastes_among(self, data: ChoiceData) -> Tastes:
        """Those of this data's people, by their traits."""
        traits = self.terms.traits_of(data)
        return self.tastes.among(traits, data.core.layout.weights) if traits.size else self.tastes

    def observed(self, data: ChoiceData) -> Design:
        """The design of the choices, which the data must have."""
        design = self.utility.design(data)
        require_choices(data)
        require_logit_for_stages(self.terms.model, design)
        return observed(design)

    def of_individuals(self, data: ChoiceData) -> Design:
        """``observed``, for an answer about each person."""
        design = self.observed(data)
        if data.core.layout.shares is not None:
            raise DataError(
                "This follows each person's own choices, and market shares have no individuals. "
                "For the tastes in these markets, use fit.distribution_for(data)."
            )
        return design

    def require_room(self, draws: bool, size: int, what: str, instead: str) -> None:
        """Refuse a result of ``size`` numbers a draw that memory cannot hold."""
        n_draws = self.tastes.draws.size if draws else 1
        each = f" in each of {n_draws:,} draws" if n_draws > 1 else ""
        require_memory((n_draws + 3) * size, what + each, instead)

    def over_draws(
        self, draws: bool, compute: Callable[[State], Floats], held: int, rows: int = 0
    ) -> Floats:
        """(n_draws, ...) ``compute`` in every draw, or (1, ...) at the estimate.

        ``compute`` holds about ``held`` numbers for each draw that it is given. It sees only the
        points that have weight. Any ``rows`` that it reads beyond those say how long it takes.
        """
        n_draws = self.tastes.draws.size if draws else 1
        is_long = draws and n_draws * max(held, rows) * len(self.tastes.weights) > _LONG_WORK
        size = max(1, _BATCH_NUMBERS // max(held, 1))
        batches = (batch for state in self.tastes.states(draws) for batch in state.batches(size))
        results = (values for batch in batches for values in compute(batch))
        for draw, values in enumerate(track(results, "Draws", n_draws, show=is_long)):
            if draw == 0:
                out = np.empty((n_draws, *np.shape(values)))
            out[draw] = values
        return out

    def as_array(
        self, draws: bool, values: Floats, dims: list[str], coords: Mapping[str, Any], name: str
    ) -> "xr.DataArray":
        """Label what ``over_draws`` gave; (chain, draw) lead only if draws were asked for."""
        import xarray as xr

        if draws:
            return self.tastes.draws.label(values, dims, coords, name)
        return xr.DataArray(values[0], dims=dims, coords=coords, name=name)


def before_choices(
    state: State, design: Design, compute: Callable[[Design, Nodes], Floats]
) -> Floats:
    """``compute`` of each chunk of people and their nodes, joined along the second axis."""
    parts = design.map(lambda chunk: compute(chunk, state.before(chunk)), state.width)
    return np.concatenate(list(parts), axis=1)


def given_choices(
    state: State, design: Design, kernel: Evaluator, compute: Callable[[Nodes], Floats]
) -> Floats:
    """(n_draws, n_people, ...) ``compute`` of people's nodes, given their choices."""
    parts = design.map(
        lambda chunk: np.concatenate([compute(nodes) for nodes in state.given(chunk, kernel)]),
        state.given_width(kernel),
    )
    return np.concatenate(list(parts), axis=1)


def case_coords(data: ChoiceData) -> dict[str, Any]:
    """The cases' labels in the table's order, and each one's person if there are people."""
    cases = data.core.cases[data.core.case_order]
    roles = ["person", "case"][-cases.nlevels :]
    return {role: ("case", np.asarray(cases.get_level_values(i))) for i, role in enumerate(roles)}
