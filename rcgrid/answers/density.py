"""The density of people's choices."""

import numpy as np

from rcgrid.answers.fitted import Fitted, given_choices
from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.tally import Tally
from rcgrid.tastes.nodes import State
from rcgrid.tastes.points import Tastes

# Draws that a posterior density averages over when each of them needs its own kernel.
_DENSITY_DRAWS = 200


def log_likelihoods(state: State, design: Design, kernel: Evaluator) -> Floats:
    """(n_people,) Each person's log-likelihood in a state of one draw."""
    (used,) = state.batches(1)
    if isinstance(design, Tally):
        return _of_groups(used, design, kernel)
    return np.asarray(given_choices(used, design, kernel, lambda nodes: nodes.log_likelihoods)[0])


def _of_groups(state: State, design: Tally, kernel: Evaluator) -> Floats:
    """The log of each group's predicted share, on the nodes that its whole market has."""

    def on(chunk: Design) -> Floats:
        assert isinstance(chunk, Tally)
        nodes, groups = state.before(chunk.markets), chunk.groups
        logs = kernel.log_chances(chunk.markets, nodes.points, nodes.fixed)[groups.options]
        tops = logs.max(axis=1)
        mixed = nodes.average(np.exp(logs - tops[:, None]), groups.market)[0]
        return np.asarray(tops + np.log(mixed))

    return np.concatenate(list(design.map(on, state.width)))


def log_likelihood(tastes: Tastes, design: Design, kernel: Evaluator) -> float:
    """At the estimate, summed with the sampling weights."""
    (state,) = tastes.states(False)
    return float(design.layout.weights @ log_likelihoods(state, design, kernel))


def log_density(fit: Fitted, data: ChoiceData) -> Floats:
    """(n_people,) in the data's internal order. A market has the mean over its people."""
    design, draws = fit.observed(data), fit.tastes.draws
    # The likelihood is linear in the weights, so their mean gives the exact average.
    is_averaged = draws.kind == "posterior" and (fit.tastes.moves_points or draws.fixed is not None)
    tastes = fit.tastes.with_draws(draws.thinned(_DENSITY_DRAWS)) if is_averaged else fit.tastes
    total = np.full(design.layout.n_people, -np.inf)
    for state in tastes.states(is_averaged):
        total = np.logaddexp(total, log_likelihoods(state, design, fit.kernel))
    return design.pooled(total - np.log(tastes.draws.size if is_averaged else 1))
