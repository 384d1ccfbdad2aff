"""What latent classes are like, and who belongs to each."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.fitted import Fitted, given_choices
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.postestimation.margins import At, Margins
from rcgrid.postestimation.ratios import Price, Ratios
from rcgrid.postestimation.wtp import for_sale
from rcgrid.spec.contrasts import Contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.traits import of_each_person
from rcgrid.spec.utility import Utility
from rcgrid.tastes.classes import LatentClasses
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.nodes import Nodes, State
from rcgrid.tastes.points import WeightedPoints

STATISTICS = ("estimate", "std_error", "lower", "upper")


def in_class(name: str, position: int) -> str:
    """The name of a parameter of the class at this position."""
    return f"{name}[class {position + 1}]"


def has_classes(fit: Fitted) -> bool:
    return isinstance(fit.tastes, LatentClasses)


def _classes_of(fit: Fitted) -> tuple[LatentClasses, pd.Index]:
    if not isinstance(fit.tastes, LatentClasses):
        raise SpecificationError(
            "This fit has no classes; those of rc.LatentClass() do. For each person's tastes use "
            "fit.individual, and for their spread fit.distribution."
        )
    return fit.tastes, pd.RangeIndex(1, len(fit.tastes.points) + 1, name="class")


def one_class(fit: Fitted, position: int) -> Fitted:
    """The fit as if everyone were in this class."""
    tastes, draws = fit.tastes, fit.tastes.draws
    points = None if draws.points is None else draws.points[:, [position]]
    own = WeightedPoints(
        names=tastes.names,
        points=tastes.points[[position]],
        weights=np.ones(1),
        fixed=tastes.fixed,
        draws=replace(draws, points=points, weights=None, log_odds=None),
    )
    return Fitted(fit.terms, own)


def _chances(fit: Fitted, state: State, design: Design, has_choices: bool) -> Floats:
    """(n_people, n_classes) in a state of one draw."""
    if has_choices:
        return design.pooled(given_choices(state, design, fit.kernel, Nodes.by_person)[0])
    nodes = state.before(design)
    if nodes.own is None:
        return np.tile(state.weights, (design.layout.n_people, 1))
    return np.asarray(nodes.by_person()[0])


def class_probabilities(fit: Fitted, data: ChoiceData, use_choices: bool, draws: bool) -> Any:
    tastes, labels = _classes_of(fit)
    design = fit.observed(data) if use_choices else fit.utility.design(data)
    order = data.core.person_order
    what = f"The classes of {len(order):,} people"
    fit.require_room(draws, len(order) * len(labels), what, "Pass part of the data at a time.")
    values = np.array(
        [_chances(fit, state, design, use_choices)[order] for state in tastes.states(draws)]
    )
    people = data.core.people[order]
    if not draws:
        return pd.DataFrame(values[0], index=people, columns=labels)
    coords = {"person": ("person", np.asarray(people)), "class": np.asarray(labels)}
    return tastes.draws.label(values, list(coords), coords, "probability")


def class_profile(
    fit: Fitted,
    data: ChoiceData,
    price: str | None,
    at: At | None,
    traits: Sequence[str] | None,
    prob: float,
    unsettled: Collection[str],
) -> pd.DataFrame:
    """``unsettled`` names the parameters that have no standard error."""
    tastes, labels = _classes_of(fit)
    check_prob(prob)
    design, names = fit.utility.design(data), tastes.names
    described, weights = _traits(fit, data, traits), design.layout.weights
    tastes = tastes.among(design.traits, weights)
    own, worths, ratios = _tastes(fit.utility), {}, None
    if price is not None:
        margins = Margins.at(fit.utility, at)
        money = Price(tastes, margins.of(price, is_price=True), price)
        if worths := for_sale(margins, money):
            ratios = Ratios(money, Contrasts.stacked(worths.values()))
            _warn_of_prices(money, prob)
    coefficients = Contrasts.stacked(own.values())
    rng = np.random.default_rng(0)
    answered = fit.observed(data) if described and data.has_choices else design

    def rows(state: State, people: Floats) -> Floats:
        found = [state.weights[0], *coefficients.at(state.points, state.fixed).T]
        found += [] if ratios is None else list(ratios.at(state).T)
        if described:
            members = _chances(fit, state, answered, data.has_choices) * people[:, None] + 1e-300
            found += [values @ members / members.sum(axis=0) for values in described.values()]
        return np.array(found)

    (estimate,) = (rows(state, weights) for state in tastes.states(False))
    index = [("size", "share"), *(("taste", name) for name in own)]
    index += [*(("wtp", name) for name in worths), *(("trait", name) for name in described)]
    spread = np.full((3, *estimate.shape), np.nan)
    if tastes.draws.size > 1:
        # A class's mean trait also depends on who was sampled, which random weights stand for.
        counts, each = design.layout.counts, design.layout.sampling_weights
        if design.layout.shares is not None:  # It is markets that were sampled.
            counts, each = np.ones(len(weights)), weights
        chances = (each * rng.gamma(counts) for _ in range(tastes.draws.size))
        draws = np.array(list(map(rows, tastes.states(True), chances)))
        with np.errstate(invalid="ignore"):
            bounds = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            spread = np.array([(draws - estimate).std(axis=0, ddof=1), *bounds])
    every = [*names, *fit.terms.fixed_names]
    for row, value in enumerate([*own.values(), *worths.values()], 1):
        used = value.used + (ratios.price.slope.used if ratios and row > len(own) else [])
        for c in range(len(labels)):
            is_unsettled = any({every[k], in_class(every[k], c)} & {*unsettled} for k in used)
            if is_unsettled or not value.matrix.any():
                spread[:, row, c] = np.nan
    return pd.DataFrame(
        np.hstack([estimate, *spread]),
        index=pd.MultiIndex.from_tuples(index, names=["part", "name"]),
        columns=pd.MultiIndex.from_product([STATISTICS, labels], names=["statistic", "class"]),
    )


def _tastes(utility: Utility) -> dict[str, Contrasts]:
    """The random coefficients by label, with the reference level of an attribute that is."""
    rows = {}
    for name, category in in_place(utility.terms, utility.terms.random_names).items():
        others = category.coefficients if category and category.coding == "effects" else ()
        weights = -1.0 * np.isin(utility.names, others) + np.equal(utility.names, name)
        rows[name + REFERENCE * bool(category)] = Contrasts(np.append(weights, 0.0)[None], None)
    return rows


def _warn_of_prices(price: Price, prob: float) -> None:
    """Of classes whose price coefficient may be 0, or has the other sign from most people's."""
    draws, sign = np.array([*map(price.at, price.tastes.states(True))]), np.sign(price.median)
    doubtful = np.flatnonzero(np.quantile(sign * draws, (1 - prob) / 2, axis=0) <= 0) + 1
    if len(doubtful):
        warn(
            f"The coefficient of {price.name!r} may be zero, or beyond it, in class "
            f"{first_few(doubtful.tolist())}, so willingness to pay means little there. Describe "
            "such a class by its tastes, or make the price's coefficient fixed."
        )


def _traits(fit: Fitted, data: ChoiceData, more: Sequence[str] | None) -> dict[str, Floats]:
    """(n_people,) for the model's traits, and for these columns or each of their categories."""
    terms = fit.terms
    own = terms.traits_of(data) + terms.traits.centres
    found = {term.name: values for term, values in zip(terms.traits.terms, own.T, strict=True)}
    table = terms.with_opt_out(data).core
    for name in [more] if isinstance(more, str) else () if more is None else more:
        column = table.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = of_each_person(np.asarray(column.cat.codes, dtype=np.float64), name, table)
            for code in np.unique(codes):
                found[f"{name}[{column.cat.categories[int(code)]}]"] = 1.0 * (codes == code)
        else:
            found[name] = of_each_person(np.asarray(column, dtype=np.float64), name, table)
    return found
