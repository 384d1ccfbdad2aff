"""Choices, shares, rankings and best-worst answers drawn from a model with known coefficients."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.shares import ShareColumns
from rcgrid.errors import SpecificationError, first_few
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.estimators.first_step import known_values
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import WORST, Layout
from rcgrid.numerics.stages import Stages
from rcgrid.numerics.threads import single_blas
from rcgrid.numerics.transforms import NORMAL, Transforms
from rcgrid.simulation.distributions import as_truth
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.model import Model
from rcgrid.spec.observed import require_logit_for_stages
from rcgrid.spec.terms import Terms, require_choice_data, require_sizes
from rcgrid.spec.utility import Utility
from rcgrid.tastes.classes import LatentClasses, log_chances
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.nodes import Shift

# A kernel pairs every row with every point, and only each person's own point is wanted. This many
# people at a time balances that waste against the cost of a call.
_BLOCK = 96
# A kernel in single precision may miss a sum of 1 by this much.
_ROUNDING = 1e-5


def _with_shares(markets: CheckedTable, chosen: Ints) -> CheckedTable:
    """From the choices of ``markets.one_by_one``, whose people are in the markets' order."""
    layout, columns = markets.layout, markets.answers
    assert isinstance(columns, ShareColumns)
    market = np.repeat(np.arange(layout.n_cases), np.rint(layout.counts).astype(np.int64))
    rows = (layout.case_starts[market] + chosen)[chosen >= 0]
    values = np.bincount(rows, minlength=layout.n_rows).astype(np.float64)
    if "share" in columns.columns:
        columns = columns.settled(markets.places, markets)
        values *= (100 if columns.percent else 1) / np.maximum(layout.counts, 1)[layout.case_of_row]
    return _written(markets, {markets.named.get("share") or markets.named["count"]: values}, 0.0)


def _with_places(tasks: CheckedTable, chances: Floats, rng: np.random.Generator) -> CheckedTable:
    """As many ranks as before, or a best and a worst, from (n_rows,) first choices' chances."""
    layout, named = tasks.layout, tasks.named
    assert layout.places is not None
    utilities = np.log(np.maximum(chances, 1e-300))
    if layout.in_pairs:
        pairs = Stages.of(layout)
        picked = _ranks(pairs.values(utilities), pairs.layout, rng) == 1
        places = np.zeros(layout.n_rows)
        places[pairs.plus[picked]], places[pairs.minus[picked]] = 1, WORST
    else:
        ranks = _ranks(utilities, layout, rng)
        n_ranked = np.bincount(layout.case_of_row, layout.places > 0)[layout.case_of_row]
        if "rank" in named:
            asked = np.where(ranks <= n_ranked, ranks, np.nan)
            return _written(tasks, {named["rank"]: asked}, np.nan)
        is_worst = _ranks(np.where(ranks == 1, -np.inf, -utilities), layout, rng) == 1
        places = np.select([ranks == 1, is_worst], [1.0, WORST], 0.0)
    if named["best"] == named["worst"]:
        return _written(tasks, {named["best"]: places}, 0.0)
    marks = {named["best"]: 1.0 * (places == 1), named["worst"]: 1.0 * (places == WORST)}
    return _written(tasks, marks, 0.0)


def _ranks(utilities: Floats, layout: Layout, rng: np.random.Generator) -> Floats:
    """(n_rows,) Each row's rank in its case, from 1, once a logit's errors are added."""
    order = np.lexsort((-utilities - rng.gumbel(size=len(utilities)), layout.case_of_row))
    return np.asarray(np.argsort(order) - layout.case_starts[layout.case_of_row] + 1.0)


def _written(data: CheckedTable, columns: dict[str, Floats], unavailable: float) -> CheckedTable:
    filled = {name: np.full(len(data.table), unavailable) for name in columns}
    for name, values in columns.items():
        filled[name][data.rows] = values
    return data.rebuilt(data.table.assign(**filled), same_choices=True)


def simulate_choices(
    model: Model,
    data: ChoiceData,
    truth: Any = None,
    *,
    fixed: Mapping[str, float] | None = None,
    seed: Seed = 0,
) -> ChoiceData:
    """The same data with new choices, drawn from the model through its own kernel.

    Each person draws coefficients once and keeps them for all their cases. Availability, weights
    and clusters are kept. Data with frequencies comes back expanded, since the people whom a row
    stands for need not choose alike; they are labelled ``7#1``, ``7#2`` and so on. Shares come
    back as shares, of whole people, and rankings and best-worst answers as they were asked.

    Parameters
    ----------
    model
        The model that makes the choices.
    data
        With or without choices. Data without gets a column ``chosen``.
    truth
        The distribution of the random coefficients: a ``Truth`` or ``fit.distribution``. Or
        the coefficients themselves: a DataFrame indexed by person (by case, if there is none).
        None for a model without random coefficients. With ``traits`` it is that of people whose
        traits are all 0; or if it is a fit's own, of this data's average person. Latent classes
        are drawn by each person's traits.
    fixed
        The value of every fixed coefficient, by name, such as ``fit.fixed``.
    seed
        A whole number or a NumPy Generator.

    Returns
    -------
    ChoiceData
        The same cases, with the new choices in the choice column.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> data, truth = rc.datasets.mode_canada(), rc.simulation.Normal({"time": -0.02}, sd=0.01)
    >>> rc.simulation.simulate_choices(model, data, truth, fixed={"cost": -0.03}).n_cases
    3593
    """
    require_model(model)
    require_choice_data(data)
    markets = data.core if data.core.layout.shares is not None else None
    if markets is not None:
        require_sizes(data, "Simulating shares")
        data = data.without_choices()
    data = ChoiceData(data.core.one_by_one("Simulating choices"))
    terms = Terms.learn(model, data)
    classes = truth.core if isinstance(truth, Distribution) else None
    if isinstance(classes, LatentClasses):
        terms = replace(terms, traits=replace(terms.traits, shifts=()))
    design = Utility.of(terms).design(data)
    require_logit_for_stages(model, design)
    generator = np.random.default_rng(read_seed(seed))
    values = _read_fixed(fixed, design.fixed)
    transforms, origin = Transforms([NORMAL] * len(design.random)), np.array(terms.traits.centres)
    if isinstance(truth, Distribution) and truth.core.unshifted is not truth.core:
        # A fit's distribution has its people's traits in it, and these people bring their own.
        tastes, origin = truth.core.unshifted, 0 * origin
        truth = Distribution.of(tastes)
        if terms.traits.shifts:
            latent = next(tastes.population(False)).latent_points
            truth = Distribution(tastes.names, latent, tastes.weights)
            transforms = Transforms(tastes.transforms[tastes.position(x)] for x in design.random)
    if isinstance(classes, LatentClasses) and design.traits.size:
        points = _of_classes(classes, design, generator)
    else:
        points = _coefficients(truth, data, design.random, generator)
    if shifts := terms.traits.shifts:
        shift = Shift.of(shifts, values, transforms)
        points = shift.move(points[:, None], design.traits + origin)[:, 0]
        values[-len(shifts) :] = 0.0
    with single_blas():
        probabilities = _own_probabilities(terms.kernel, design, points, values)
    if design.layout.places is not None:
        return ChoiceData(_with_places(data.core, probabilities, generator))
    chosen = _draw(terms.kernel, design, probabilities, generator)
    core = data.core.with_choices(chosen) if markets is None else _with_shares(markets, chosen)
    return ChoiceData(core)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise SpecificationError(f"The model must be an rc.Model, not a {type(model).__name__}.")


def _read_fixed(fixed: Mapping[str, float] | None, names: tuple[str, ...]) -> Floats:
    """(n_fixed,) The true fixed coefficients, in the model's order."""
    given = dict(fixed.items()) if isinstance(fixed, Mapping | pd.Series) else {}
    numbers = pd.to_numeric(pd.Series([given.get(name) for name in names]), errors="coerce")
    lacking = [repr(name) for name, x in zip(names, numbers, strict=True) if not np.isfinite(x)]
    if lacking:
        raise SpecificationError(
            f"fixed gives no true value for {first_few(lacking)}. Give a finite one for every "
            f"fixed coefficient, as in fixed={{{lacking[0]}: -1.0}}."
        )
    return known_values(given, names)


def _coefficients(
    truth: Any, data: ChoiceData, names: tuple[str, ...], generator: np.random.Generator
) -> Floats:
    """(n_people, n_random) in the data's internal order."""
    if truth is None and not names:
        return np.zeros((data.n_people, 0))
    if isinstance(truth, pd.DataFrame):
        people = data.core.people
        if truth.index.has_duplicates or not people.isin(truth.index).all():
            raise SpecificationError(
                f"A table of coefficients needs exactly one row for each {people.name!r}, with "
                f"those labels ({first_few(people, 3)}) as its index. To draw from its rows "
                "instead, pass Discrete(table)."
            )
        return Grid.from_points(truth.loc[people]).in_order(names)
    known = as_truth(truth)
    order = known.positions_of(names, "the model's random coefficients")
    return known.draw(data.n_people, generator)[:, order]


def _of_classes(classes: LatentClasses, design: Design, generator: np.random.Generator) -> Floats:
    """(n_people, n_random) The tastes of a class that is drawn by each person's traits."""
    order = [classes.position(name) for name in design.random]
    if (n_traits := classes.log_odds.shape[1] - 1) != design.traits.shape[1]:
        raise SpecificationError(
            f"These classes were fitted with {n_traits} traits, and the model has "
            f"{design.traits.shape[1]} on this data. Use the fit's own model, on data with the "
            "same categories."
        )
    logs = log_chances(classes.log_odds, design.traits)
    drawn = (logs + generator.gumbel(size=logs.shape)).argmax(axis=1)
    return np.asarray(classes.points[drawn][:, order])


def _own_probabilities(kernel: Kernel, design: Design, points: Floats, fixed: Floats) -> Floats:
    """(n_rows,) Each row's probability at its own person's coefficients."""
    parts = []
    for start in range(0, len(points), _BLOCK):
        people = np.arange(start, min(start + _BLOCK, len(points)))
        block = design.take(people)
        own = np.repeat(people - start, np.diff(block.layout.person_rows))
        matrix = kernel.evaluator.matrix(block, points[people], fixed)
        parts.append(matrix[np.arange(len(own)), own])
    return np.concatenate(parts)


def _draw(
    kernel: Kernel, design: Design, probabilities: Floats, generator: np.random.Generator
) -> Ints:
    """(n_cases,) The chosen position within each case; -1 for the outside good."""
    layout = design.layout
    starts, sizes = layout.case_starts[:-1], np.diff(layout.case_starts)
    totals = np.add.reduceat(probabilities, starts)
    least = 0.0 if layout.outside_good else 1 - _ROUNDING
    if not (least <= totals.min() and totals.max() <= 1 + _ROUNDING):
        raise SpecificationError(
            f"The probabilities that {kernel!r} gives a case add up to between {totals.min():.6g} "
            f"and {totals.max():.6g}. They must add up to 1, or to less if the data has "
            "outside_good=True."
        )
    uniform = generator.random(layout.n_cases) * (1.0 if layout.outside_good else totals)
    running = np.cumsum(probabilities)
    targets = uniform + (running - probabilities)[starts]
    chosen = np.add.reduceat((running <= targets[layout.case_of_row]).astype(np.int64), starts)
    return np.where(chosen < sizes, chosen, -1 if layout.outside_good else sizes - 1)
