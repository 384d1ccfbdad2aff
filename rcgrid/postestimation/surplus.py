"""Consumer surplus: the change in the log-sum, over the marginal utility of money."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, SpecificationError, first_few, phrase, warn
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.postestimation.fitted import Fitted, case_coords
from rcgrid.postestimation.margins import At, Margins
from rcgrid.postestimation.ratios import Price, at_means
from rcgrid.spec.contrasts import Contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.parameter_index import SCALE
from rcgrid.tastes.nodes import State

# Slopes that differ by less than this share differ by rounding.
_ROUNDING = 1e-9
# Nodes may miss this share of a lognormal's mean ratio before a surplus on them is doubted.
_MISSED = 0.05


def consumer_surplus(
    fit: Fitted,
    before: ChoiceData,
    after: ChoiceData,
    price: str | None,
    aggregate: str | None,
    draws: bool,
    at: At | None = None,
) -> Any:
    if aggregate not in (None, "mean"):
        raise SpecificationError(f'aggregate must be "mean" or None, not {aggregate!r}.')
    margins = Margins.at(fit.utility, at)
    price, old, new = margins.price_named(price), *map(fit.utility.design, (before, after))
    partner, order = _matching_cases(before, after), before.core.case_order
    money, traits = _money(margins, price, (before, after), partner), margins.traits
    if money.scale is not None and money.scale not in money.columns:
        raise SpecificationError(
            f"This model is in the money of {fit.terms.model.wtp_space!r}, and so is its surplus. "
            "Leave price out."
        )
    if old.traits.size:
        moved = (
            new.traits[new.layout.person_of_case[partner]] != old.traits[old.layout.person_of_case]
        )
        _require_same_money(fit, money, price, moved.any(axis=0), traits)
    case_weights = old.layout.weights[old.layout.person_of_case]
    # Both scenarios are averaged with the first one's sampling weights.
    weights = np.empty(after.n_people)
    weights[new.layout.person_of_case[partner]] = case_weights
    new = replace(new, layout=replace(new.layout, weights=weights))
    if aggregate is None:
        what = f"The surplus of {before.n_cases:,} cases"
        fit.require_room(draws, before.n_cases, what, 'Pass aggregate="mean".')
    slopes = money.matrix[:, money.columns]

    def worth(state: State, design: Design, cases: Ints) -> Floats:
        """(n_draws, n_cases) The log-sums' worth, or with an aggregate its sums over chunks."""
        case_of = np.empty(design.rows.max() + 1, dtype=np.int64)
        case_of[design.rows] = cases[design.layout.case_of_row]

        def on(chunk: Design) -> Floats:
            nodes, person = state.before(chunk), chunk.layout.person_of_case
            placed = nodes
            if not np.isnan(traits).all():
                placed = state.before(
                    replace(chunk, traits=np.where(np.isnan(traits), chunk.traits, traits))
                )
            each = money.multipliers(partial(placed.coefficient, people=person), len(state.points))
            own = slopes[case_of[chunk.rows[chunk.layout.case_starts[:-1]]]]
            prices = own @ each[0] if len(each) == 1 else np.einsum("ck,ckr->cr", own, each)
            if (prices == 0).any():
                limit = phrase("upper_limit", name=price, end=-0.01)
                if money.scale is not None:
                    limit = phrase("lower_limit", name=SCALE, end=0.01)
                raise SpecificationError(
                    f"The coefficient of {price!r} is exactly 0 at a point with weight, where any "
                    "change is worth an infinite amount. Make it fixed, or keep the grid away from "
                    "zero, as with " + limit + "."
                )
            values = fit.kernel.log_sums(chunk, nodes.points, nodes.fixed) / -prices
            if aggregate is None:
                return nodes.average(values, person)
            return nodes.sums(values, person, chunk.layout.weights[person][None])

        return np.concatenate(list(design.map(on, state.width)), axis=1)

    def compute(state: State) -> Floats:
        first = worth(state, old, np.arange(len(partner)))
        second = worth(state, new, np.argsort(partner))
        if aggregate is None:
            return (second[:, partner] - first)[:, order]
        return np.asarray((second.sum(axis=1) - first.sum(axis=1)) / case_weights.sum())

    held = before.n_cases if aggregate is None else len(old.chunks(len(fit.tastes.weights)))
    values = fit.over_draws(draws, compute, held, old.layout.n_rows)
    # On the same offers nobody gains more than the largest change in money, whatever their scale.
    if money.scale is None or _offers(old, np.arange(len(partner))) != _offers(new, partner):
        extremes = np.unique([slopes.argmin(axis=0), slopes.argmax(axis=0)])
        _warn_of_prices([Price(fit.tastes, money[k], price).in_utility for k in extremes])
    if draws:
        dims, coords = (["case"], case_coords(before)) if aggregate is None else ([], {})
        return fit.as_array(draws, values, dims, coords, "surplus_change")
    if aggregate is None:
        return pd.Series(values[0], index=before.core.cases[order], name="surplus_change")
    return float(values[0])


def _money(
    margins: Margins, price: str, scenarios: tuple[ChoiceData, ChoiceData], partner: Ints
) -> Contrasts:
    """The marginal utility of the price in each case of the first scenario.

    A log-sum is worth money only if that is the same on all of a case's rows, before and after.
    """
    utility, attribute = margins.utility, margins.utility.attribute(price)
    if margins.values or attribute is None or attribute.level is not None:
        return margins.of(price, is_price=True)[np.zeros(len(partner), dtype=np.int64)]
    column, ranges = attribute.source, []
    utility.require_in_utility([column], "Consumer surplus")
    cause = f"utility is not linear in {price!r}"
    if not utility.through([column]).is_curved(column):
        for data in map(utility.terms.with_opt_out, scenarios):
            slopes, reader = (
                utility.slopes(data, column, relative=False),
                utility.terms.reader(data),
            )
            assert slopes is not None
            slopes.matrix[reader.rows_of(utility.terms.absent_from(column))] = np.nan
            ranges.append(reader.range_in_case(slopes.matrix))
        (low, high), (other_low, other_high) = ranges
        low, high = np.fmin(low, other_low[partner]), np.fmax(high, other_high[partner])
        if not len(uneven := np.flatnonzero((high - low > _ROUNDING * np.abs(high)).any(axis=1))):
            # Where nothing has a price, any other case's slopes will do.
            return Contrasts(
                pd.DataFrame(low).ffill().bfill().to_numpy(), utility.terms.special.scale
            )
        cause = (
            f"that of {price!r} differs among the alternatives, or between the scenarios, in "
            f"{scenarios[0].core.describe_cases(uneven)}"
        )
    raise _no_one_price(cause, utility.about_several(price))


def _require_same_money(
    fit: Fitted, money: Contrasts, price: str, moved: Floats, placed: Floats
) -> None:
    """Refuse a change in the (n_traits,) ``moved`` traits that changes what money is worth."""
    traits = fit.terms.traits
    if moved.any() and not traits.shifts:
        raise SpecificationError(
            "The scenarios differ in a trait that sets people's classes, so they compare people "
            "with different tastes, which no amount of money can. Change only what is offered."
        )
    for k, t in traits.shifts:
        if k in money.columns and moved[t] and np.isnan(placed[t]):
            raise _no_one_price(
                f"that of {price!r} differs between the scenarios with {traits.terms[t].name!r}"
            )


def _no_one_price(cause: str, other_remedy: str = "") -> SpecificationError:
    return SpecificationError(
        f"Consumer surplus needs one marginal utility of money in each case, but {cause}. For an "
        "approximation that takes it at one place, give the columns' values there with at={...}."
        + (other_remedy and f" {other_remedy}")
    )


def _warn_of_prices(extremes: list[Price]) -> None:
    """From the marginal utilities of money in the most unlike cases."""
    name = extremes[0].name
    means = np.array([at_means(each.tastes, each.slope, False) for each in extremes])
    cause = next(filter(None, (each.why_no_mean for each in extremes)), None)
    if means.min() < 0 < means.max():
        cause = f"The marginal utility of {name!r} is positive in some cases and negative in others"
    if cause:
        warn(
            f"{cause}, so the change in consumer surplus, a mean of ratios to it, is meaningless. "
            "Make the coefficient fixed, or keep it away from zero."
        )
    elif means.max() > 0:
        warn(
            f"The coefficient of {name!r} is positive, so a gain shows as a negative surplus. If "
            "the column holds minus the price, reverse the sign of the result."
        )
    elif (missed := extremes[0].missed_by_nodes) > _MISSED:
        warn(
            f"Ratios to the coefficient of {name!r} have so long a tail that the nodes miss their "
            f"mean by up to {missed:.0%}, and may so miss the worth of a change in anything but "
            "the price. The mean of fit.wtp is exact."
        )


def _offers(design: Design, cases: Ints) -> bytes:
    """The alternatives of these cases and their offsets, whatever the order of the rows."""
    rank = np.argsort(cases)[design.layout.case_of_row]
    offset = np.zeros(len(rank)) if design.offset is None else design.offset
    parts = np.array([offset, design.alternatives, rank])
    return parts[:, np.lexsort(parts)].tobytes()


def _matching_cases(before: ChoiceData, after: ChoiceData) -> Ints:
    """(n_cases,) The position in ``after`` of each case of ``before``."""
    old, new = before.core.cases, after.core.cases
    if old.nlevels != new.nlevels:
        raise DataError("Only one of the two scenarios has a person column. Build both alike.")
    partner: Ints = new.get_indexer(old)
    if (partner < 0).any() or len(old) != len(new):
        lone = [*old[partner < 0].tolist(), *new[~new.isin(old)].tolist()]
        raise DataError(
            f"The two scenarios must have the same cases, but case {first_few(map(repr, lone))} "
            "is in only one. Make the second from the first, with assign or query, and leave "
            "every case an alternative."
        )
    return partner
