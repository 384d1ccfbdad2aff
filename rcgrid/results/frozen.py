"""Fixed coefficients that a fit held still, and what is known of their error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.intervals import normal_reach, noted
from rcgrid.results.diagnostics import FROZEN, GIVEN
from rcgrid.results.record import FitRecord

NOT_CONVERGED = "The fit did not converge, so its numbers may be wrong."
FROZEN_NOTE = (
    "The fixed coefficients were frozen at a first step's, so an interval that involves a random "
    "coefficient ignores their error."
)


@dataclass(frozen=True, eq=False)
class HeldFixed:
    """Fixed coefficients that have no draws: given by the user, or frozen at an earlier estimate.

    ``errors`` (n_fixed,) are the first step's standard errors, if they are frozen and it had any.
    """

    values: pd.Series
    is_given: bool
    errors: Floats | None

    @classmethod
    def of(cls, fit: FitRecord) -> "HeldFixed | None":
        """None if there are none, or if the fit estimated them itself."""
        tastes, how = fit.core.tastes, fit.details.get("fixed")
        if not len(tastes.fixed) or tastes.draws.fixed is not None:
            return None
        if how not in (FROZEN, GIVEN) and fit.draw_kind == "point":
            return None
        errors = fit.diagnostics.first_step_errors if how == FROZEN else None
        return cls(fit.fixed, how == GIVEN, None if errors is None else np.array(errors))

    @property
    def note(self) -> str:
        """What a reader of the estimates must be told."""
        if self.is_given:
            return "The fixed coefficients were given, not estimated, so they have no error."
        if self.errors is None:
            return (
                "The fixed coefficients were frozen, and their standard errors are not known. Any "
                "intervals ignore their error."
            )
        return (
            "The fixed coefficients were frozen. Their standard errors and intervals are the first "
            "step's, and assume its shape of tastes. Any other intervals ignore their error."
        )

    def bounds(self, prob: float) -> dict[str, Floats]:
        """The columns of a summary, by the normal approximation; none without errors."""
        if self.errors is None:
            return {}
        values, reach = self.values.to_numpy(), normal_reach(prob) * self.errors
        return {"std_error": self.errors, "lower": values - reach, "upper": values + reach}


def noting_held(fit: FitRecord, table: pd.DataFrame) -> pd.DataFrame:
    """The table of an answer, with a note if it ignores an error or may be wrong."""
    held = HeldFixed.of(fit)
    if held is not None and not held.is_given and fit.draw_kind != "point":
        noted(table, FROZEN_NOTE)
    return table if fit.converged else noted(table, NOT_CONVERGED)


def errors_of_fixed(fit: FitRecord) -> pd.Series | None:
    """The standard errors of a fit's fixed coefficients, as its own summary would give them.

    One that has none of its own, such as weights on a grid, passes on its first step's.
    """
    names, draws = fit.fixed.index, fit.core.tastes.draws
    errors: Floats | tuple[float, ...] | None = None
    if (table := fit.wald_table) is not None:
        errors = table[fit.diagnostics.error_column].reindex(names).to_numpy()
    elif draws.fixed is not None and draws.size > 1:
        errors = draws.fixed.std(axis=0, ddof=1)
    elif fit.details.get("fixed") != GIVEN:
        errors = fit.diagnostics.first_step_errors
    if errors is None or not len(errors):
        return None
    found = pd.Series(errors, names)
    return found if found.between(0, np.inf, inclusive="neither").all() else None
