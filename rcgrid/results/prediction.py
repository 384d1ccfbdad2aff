"""Choice probabilities and the density of people's choices, under any fit."""

from typing import TYPE_CHECKING

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.mixing import log_mixture
from rcgrid.results.draws import State
from rcgrid.spec.design import Design
from rcgrid.spec.kernel import Kernel

if TYPE_CHECKING:
    from rcgrid.results.fit import Fit

# Draws that a posterior density averages over when each of them needs its own kernel.
_DENSITY_DRAWS = 200


def probabilities(kernel: Kernel, design: Design, state: State) -> Floats:
    """(n_draws, n_rows) Each row's probability under each of the state's weight vectors."""
    parts = design._map(
        lambda chunk: state.weights @ kernel._matrix(chunk, state.points, state.fixed).T,
        len(state.points),
    )
    return np.concatenate(list(parts), axis=1)


def mixture_log_likelihoods(
    kernel: Kernel, design: Design, points: Floats, weights: Floats, fixed: Floats
) -> Floats:
    """(n_people,) Each person's log-likelihood under one vector of weights."""
    used = weights > 0
    points, weights = points[used], weights[used]
    parts = design._map(
        lambda chunk: log_mixture(kernel._log_likelihoods(chunk, points, fixed), weights),
        len(points),
    )
    return np.concatenate(list(parts))


def log_density(fit: "Fit", data: ChoiceData) -> Floats:
    """(n_people,) in the data's internal order."""
    design, draws = fit._terms.design(data), fit._draws
    require_choices(data)
    # The likelihood is linear in the weights, so their mean gives the exact average.
    states = [fit._estimate]
    if draws.kind == "posterior" and (draws.points is not None or draws.fixed is not None):
        states = list(draws.thinned(_DENSITY_DRAWS).states(fit._estimate))
    total = np.full(data.n_people, -np.inf)
    for points, weights, fixed in states:
        values = mixture_log_likelihoods(fit._terms.kernel, design, points, weights[0], fixed)
        total = np.logaddexp(total, values)
    return np.asarray(total - np.log(len(states)))


def require_choices(data: ChoiceData) -> None:
    if not data.has_choices:
        raise DataError(
            "This needs observed choices, but the data was built with choice=None. Name the "
            "column that marks them, as in from_long(..., choice='chosen')."
        )
