"""The groups of a DataTree that need the data: each person's likelihood, and replicated choices."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.threads import map_threads
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.uptake import outside_name
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.observed import observed, require_logit_for_stages
from rcgrid.spec.terms import require_choice_data, require_choices
from rcgrid.tastes.nodes import Nodes

if TYPE_CHECKING:
    import xarray as xr

# Draws are thinned to keep the log-likelihoods within this many numbers (400 MB), but not below
# the number that PSIS needs.
_MOST_NUMBERS = 50_000_000
_LEAST_DRAWS = 400
# Where nodes are adapted to each person, every draw needs its own, so fewer are kept.
_MOST_ADAPTED_DRAWS = 1000
# Draws whose choices are replicated at a time, which bounds the working arrays of a chunk.
_BATCH = 200


def predictive_groups(fit: Fitted, data: ChoiceData) -> "dict[str, xr.Dataset]":
    """``observed_data`` and ``posterior_predictive`` by case, and ``log_likelihood`` by person.

    Each has one variable, ``choice``. A choice is a position in ``data.alternatives``, or their
    number for the outside good. Where everyone has one case, all three run along ``person``. A
    prior has ``prior_predictive`` and no likelihood. Of a ranking, the choice is the first one, and
    the likelihood that of the whole.
    """
    import xarray as xr

    require_choice_data(data)
    require_choices(data)
    # Leaving one out must leave out one copy of a person, and not all of them.
    data = ChoiceData(data.core.one_by_one("A DataTree with data"))
    if not data.core.layout.weights.all():
        # A weight of 0 is an absent person, whose constant log-likelihood would break PSIS.
        data = ChoiceData(
            data.core.take(
                data.core.person_order[data.core.layout.weights[data.core.person_order] > 0]
            )
        )
    design, layout = fit.utility.design(data), data.core.layout
    require_logit_for_stages(fit.terms.model, design)
    n_chains, n_draws = fit.tastes.draws.shape
    most = max(_MOST_NUMBERS // layout.n_people, _LEAST_DRAWS) // n_chains
    if fit.tastes.is_parametric and len(design.random) > 1:
        most = min(most, _MOST_ADAPTED_DRAWS // n_chains)
    kept = np.arange(0, n_draws, -(-n_draws // max(most, 1)))
    draws = fit.tastes.draws.take((n_draws * np.arange(n_chains)[:, None] + kept).ravel())
    require_memory(
        draws.size * (layout.n_people + layout.n_cases // 4),
        f"{draws.size:,} draws for each of {layout.n_people:,} people",
        "Pass a sample of the people, or compare models with rc.compare.",
    )
    outside = len(data.alternatives)
    logs = np.empty((draws.size, layout.n_people))
    choices = np.empty((draws.size, layout.n_cases), dtype=np.min_scalar_type(-outside - 1))
    # Results go straight to their places in the table's order, so that they are never copied.
    person_column = np.argsort(data.core.person_order)
    case_column = np.argsort(data.core.case_order)
    # Kish's scaling depends on the data alone, so every posterior's scores are on one scale.
    weights = layout.weights / layout.design_effect

    def fill(job: tuple[int, Ints]) -> None:
        number, people = job
        chunk, rng = design.take(people), np.random.default_rng(number)
        cases = slice(*layout.person_starts[[people[0], people[-1] + 1]])
        done, answered = 0, observed(chunk)
        for state in fit.tastes.with_draws(draws).states(True):
            rows = slice(done, done := done + state.size)
            each = np.concatenate(
                [nodes.log_likelihoods for nodes in state.given(answered, fit.kernel)]
            )
            logs[rows, person_column[people]] = each * weights[people]
            made = _choices(state.before(chunk), chunk, fit.kernel, outside, rng)
            choices[rows, case_column[cases]] = np.concatenate(list(made))

    width = max(
        next(fit.tastes.states(True)).given_width(fit.kernel),
        1 if fit.tastes.moves_points else _BATCH,
    )
    for _ in map_threads(fill, list(enumerate(design.chunks(width)))):
        pass

    labelled = np.asarray(data.core.people[data.core.person_order])
    # netCDF takes numbers, text and plain timestamps, so other labels become text.
    people = {"person": labelled.astype(str) if labelled.dtype == object else labelled}
    cases = people if layout.n_cases == layout.n_people else {"case": np.arange(layout.n_cases)}
    samples = {"chain": np.arange(n_chains), "draw": kept}
    # As JSON text, since netCDF stores little else reliably.
    names = [*map(str, data.alternatives), *[outside_name(data.alternatives)] * layout.outside_good]
    labels = {"alternatives": json.dumps(names)}

    def group(values: Floats | Ints, coords: Mapping[str, Any]) -> "xr.Dataset":
        shaped = values.reshape([len(index) for index in coords.values()])
        return xr.Dataset({"choice": (list(coords), shaped)}, coords=coords)

    chosen = design.positions[layout.case_starts[:-1] + np.maximum(layout.chosen, 0)]
    picked = np.where(layout.chosen >= 0, chosen, outside)[data.core.case_order]
    groups = {
        "observed_data": group(picked, cases).assign_attrs(labels),
        f"{draws.kind}_predictive": group(choices, samples | cases).assign_attrs(labels),
    }
    if draws.kind == "posterior":
        groups["log_likelihood"] = group(logs, samples | people)
    return groups


def _choices(
    nodes: Nodes, design: Design, kernel: Evaluator, outside: int, rng: np.random.Generator
) -> Iterator[Ints]:
    """(n_draws, n_cases) batches. Each person draws a node, and makes all their choices at it."""
    layout, log_odds = design.layout, kernel.log_odds(design, nodes.points, nodes.fixed)
    starts = layout.case_starts[:-1]
    for start in range(0, len(nodes.weights), _BATCH):
        keys, keys_outside = log_odds(
            nodes.pick(slice(start, start + _BATCH), layout.n_people, rng)
        )
        keys_outside += rng.gumbel(size=keys_outside.shape)
        keys += rng.gumbel(size=keys.shape)
        best = np.maximum.reduceat(keys, starts, axis=1)
        winners = np.where(keys == best[:, layout.case_of_row], design.positions, -1)
        chosen = np.maximum.reduceat(winners, starts, axis=1)
        yield np.where(layout.outside_good & (keys_outside > best), outside, chosen)
