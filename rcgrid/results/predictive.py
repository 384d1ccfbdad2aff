"""The groups of a DataTree that need the data: each person's likelihood, and replicated choices."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.mixing import log_mixture
from rcgrid.numerics.threads import map_threads
from rcgrid.results.draws import State
from rcgrid.results.prediction import require_choices
from rcgrid.spec.design import Design
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.kernels import Logit
from rcgrid.spec.terms import require_choice_data

if TYPE_CHECKING:
    import xarray as xr

    from rcgrid.results.fit import Fit

# Draws are thinned to keep the log-likelihoods within this many numbers (400 MB), but not below
# the number that PSIS needs.
_MOST_NUMBERS = 50_000_000
_LEAST_DRAWS = 400
# Draws of the weights taken at a time, which bounds the working arrays of a chunk of people.
_BATCH = 200


def predictive_groups(fit: "Fit", data: ChoiceData) -> "dict[str, xr.Dataset]":
    """``observed_data`` and ``posterior_predictive`` by case, and ``log_likelihood`` by person.

    Each has one variable, ``choice``. A choice is a position in ``data.alternatives``, or their
    number for the outside good. Where everyone has one case, all three run along ``person``. A
    prior has ``prior_predictive`` and no likelihood.
    """
    import xarray as xr

    require_choice_data(data)
    require_choices(data)
    if not data._layout.weights.all():
        # A weight of 0 is an absent person, whose constant log-likelihood would break PSIS.
        data = data._take(data._person_order[data._layout.weights[data._person_order] > 0])
    design, layout = fit._terms.design(data), data._layout
    n_chains, n_draws = fit._draws.shape
    most = max(_MOST_NUMBERS // layout.n_people, _LEAST_DRAWS) // n_chains
    kept = np.arange(0, n_draws, -(-n_draws // max(most, 1)))
    draws = fit._draws.take((n_draws * np.arange(n_chains)[:, None] + kept).ravel())
    require_memory(
        draws.size * (layout.n_people + layout.n_cases // 4),
        f"{draws.size:,} draws for each of {layout.n_people:,} people",
        "Pass a sample of the people, or compare models with rc.compare.",
    )
    outside = len(data.alternatives)
    logs = np.empty((draws.size, layout.n_people))
    choices = np.empty((draws.size, layout.n_cases), dtype=np.min_scalar_type(-outside - 1))
    # Results go straight to their places in the table's order, so that they are never copied.
    person_column = np.argsort(data._person_order)
    case_column = np.argsort(data._case_order)

    def fill(job: tuple[int, Ints]) -> None:
        number, people = job
        chunk, rng = design._take(people), np.random.default_rng(number)
        cases = slice(*layout.person_starts[[people[0], people[-1] + 1]])
        done = 0
        for state in draws.states(fit._estimate):
            at_points = _AtPoints(fit._terms.kernel, chunk, state)
            for start in range(0, len(state.weights), _BATCH):
                weights = state.weights[start : start + _BATCH]
                rows = slice(done, done + len(weights))
                logs[rows, person_column[people]] = at_points.log_likelihoods(weights)
                choices[rows, case_column[cases]] = at_points.choices(weights, outside, rng)
                done += len(weights)

    width = max(len(fit.distribution._weights), _BATCH if draws.points is None else 1)
    for _ in map_threads(fill, list(enumerate(design._chunks(width)))):
        pass

    labelled = np.asarray(data._people[data._person_order])
    # netCDF takes numbers, text and plain timestamps, so other labels become text.
    people = {"person": labelled.astype(str) if labelled.dtype == object else labelled}
    cases = people if layout.n_cases == layout.n_people else {"case": np.arange(layout.n_cases)}
    samples = {"chain": np.arange(n_chains), "draw": kept}
    # As JSON text, since netCDF stores little else reliably.
    names = [*map(str, data.alternatives), *["outside good"] * layout.outside_good]
    labels = {"alternatives": json.dumps(names)}

    def group(values: Floats | Ints, coords: Mapping[str, Any]) -> "xr.Dataset":
        shaped = values.reshape([len(index) for index in coords.values()])
        return xr.Dataset({"choice": (list(coords), shaped)}, coords=coords)

    chosen = design.positions[layout.case_starts[:-1] + np.maximum(layout.chosen, 0)]
    observed = np.where(layout.chosen >= 0, chosen, outside)[data._case_order]
    groups = {
        "observed_data": group(observed, cases).assign_attrs(labels),
        f"{draws.kind}_predictive": group(choices, samples | cases).assign_attrs(labels),
    }
    if draws.kind == "posterior":
        groups["log_likelihood"] = group(logs, samples | people)
    return groups


class _AtPoints:
    """A chunk of people at one state's points and fixed coefficients, under any weights."""

    def __init__(self, kernel: Kernel, design: Design, state: State) -> None:
        self.design, self.state = design, state
        self.logs = kernel._log_likelihoods(design, state.points, state.fixed)
        # The logit needs no matrix: its utilities are log-probabilities up to a constant.
        self.matrix = None
        if type(kernel) is not Logit:
            self.matrix = kernel._matrix(design, state.points, state.fixed)

    def log_likelihoods(self, weights: Floats) -> Floats:
        """(n_draws, n_people), times the sampling weights, as they enter the posterior."""
        best = self.logs.max(axis=1)
        mixed = weights @ np.exp(np.maximum(self.logs - best[:, None], -300.0)).T
        values = np.log(mixed) + best
        # Only someone outside the fit can be this badly served, and then the floor matters.
        for draw in np.flatnonzero((mixed < 1e-100).any(axis=1)):
            values[draw] = log_mixture(self.logs, weights[draw])
        return np.asarray(values * self.design.layout.weights)

    def choices(self, weights: Floats, outside: int, rng: np.random.Generator) -> Ints:
        """(n_draws, n_cases) Each person draws a point, and makes all of their choices at it."""
        design, layout = self.design, self.design.layout
        starts = layout.case_starts[:-1]
        cumulative = np.cumsum(weights, axis=1)
        points = np.array(
            [np.searchsorted(row, row[-1] * rng.random(layout.n_people)) for row in cumulative]
        )
        of_row = points[:, layout.person_of_case[layout.case_of_row]]
        keys_outside = rng.gumbel(size=(len(weights), layout.n_cases))
        if self.matrix is None:
            keys = np.einsum("drk,rk->dr", self.state.points[of_row], design.x_random)
            keys += design.x_fixed @ self.state.fixed
        else:
            chances = self.matrix[np.arange(layout.n_rows), of_row]
            keys = np.log(np.maximum(chances, 1e-300))
            keys_outside += np.log(np.maximum(1 - np.add.reduceat(chances, starts, axis=1), 1e-300))
        keys += rng.gumbel(size=keys.shape)
        best = np.maximum.reduceat(keys, starts, axis=1)
        winners = np.where(keys == best[:, layout.case_of_row], design.positions, -1)
        chosen = np.maximum.reduceat(winners, starts, axis=1)
        return np.where(layout.outside_good & (keys_outside > best), outside, chosen)
