"""The marginal utility of money in each case of two scenarios, for consumer surplus."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.postestimation.margins import At, Margin, follows_terms, margin_of
from rcgrid.postestimation.slopes import Slopes
from rcgrid.spec.formulas.columns import Columns
from rcgrid.spec.terms import Terms

# Slopes that differ by less than this share differ by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Money:
    """The price's slopes, alike on all of a case's rows; and those of the most unlike cases."""

    before: Slopes
    after: Slopes
    extremes: list[Margin]

    @classmethod
    def of(
        cls,
        terms: Terms,
        price: str,
        at: At | None,
        scenarios: tuple[ChoiceData, ChoiceData],
        partner: Ints,
    ) -> "Money":
        """``partner`` is the position in the second scenario of each case of the first."""
        if at or not follows_terms(terms, price):
            margin = margin_of(terms, price, at, is_price=True)
            offset = len(terms.random) + len(terms.fixed)
            weights = {**margin.weights, offset: margin.constant}
            row, used = np.array([*weights.values()]), np.array([*weights])
            before, after = (
                Slopes(used, offset, np.broadcast_to(row, (len(data.core.table), len(row))), True)
                for data in scenarios
            )
            return cls(before, after, [margin])

        slopes, values = _by_case(terms, price, scenarios, partner)

        def on_rows(data: ChoiceData, of_case: Floats) -> Slopes:
            table = np.zeros((len(data.core.table), len(slopes.terms)))
            table[data.core.rows] = of_case[data.core.layout.case_of_row]
            return replace(slopes, values=table)

        ends = values[np.unique([values.argmin(axis=0), values.argmax(axis=0)])]
        return cls(
            on_rows(scenarios[0], values),
            on_rows(scenarios[1], values[np.argsort(partner)]),
            [
                Margin.of_terms(dict(zip(slopes.terms.tolist(), x, strict=True)), terms)
                for x in ends
            ],
        )


def _by_case(
    terms: Terms, price: str, scenarios: tuple[ChoiceData, ChoiceData], partner: Ints
) -> tuple[Slopes, Floats]:
    """The price's slopes, and their (n_cases, n_used) values in the first scenario's cases.

    A log-sum is worth money only if a unit of it has one utility throughout a case.
    """
    ranges = []
    for data in map(terms.with_opt_out, scenarios):
        slopes = Slopes.by(price, terms, data, relative=False)
        ranges.append(Columns(data.core, {}).range_in_case(slopes.values[data.core.rows]))
    (low, high), (other_low, other_high) = ranges
    low, high = np.fmin(low, other_low[partner]), np.fmax(high, other_high[partner])
    uneven = np.flatnonzero((high - low > _ROUNDING * np.abs(high)).any(axis=1))
    if len(uneven) or not slopes.is_linear:
        cause = f"utility is not linear in {price!r}"
        if slopes.is_linear:
            cause = (
                f"that of {price!r} differs among the alternatives, or between the scenarios, in "
                f"{scenarios[0].core.describe_cases(uneven)}"
            )
        raise SpecificationError(
            f"Consumer surplus needs one marginal utility of money in each case, but {cause}. For "
            "an approximation that takes it at one place, give the columns' values there with "
            "at={...}."
        )
    # A case that offers only the opt-out does not change, so any other's slopes will do.
    return slopes, pd.DataFrame(low).ffill().bfill().to_numpy()
