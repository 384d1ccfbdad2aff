"""Redoing the first stages of control functions in a bootstrap's resamples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.data.labels import fold
from rcgrid.errors import DataError, SpecificationError, first_few
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.regression import Regression
from rcgrid.spec.terms import Terms

# Residuals agree to this share of their deviation, which allows for a trip through a text file.
_AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False)
class _Stage:
    """A regression on the ``used`` rows of the data's table, and the person of each of those."""

    column: str
    regression: Regression
    used: Bools
    people: Ints


@dataclass(frozen=True, eq=False)
class FirstStages:
    """The first stages behind a model's residuals, on its data."""

    stages: tuple[_Stage, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, given: object, terms: Terms, data: ChoiceData) -> "FirstStages":
        listed = () if given is None else given if isinstance(given, list | tuple) else (given,)
        if not all(isinstance(each, FirstStage) for each in listed):
            raise SpecificationError(
                "first_stage takes what rc.control_function returned, or a list of those. The "
                "first_step of a grid estimator is another thing, and is always redone."
            )
        stages, warnings = [], []
        for each in listed:
            require_residual(each.residual, terms)
            stage, doubts = _on_data(each, data)
            stages.append(stage)
            warnings += [*each.warnings, *doubts]
        redone = {fold(stage.column) for stage in stages}
        held = [n for n in terms.residuals if fold(n) not in redone]
        if held:
            warnings.append(
                f"The control function's residual {first_few(map(repr, held))} is held at its "
                "estimate, so the intervals ignore its error. Pass first_stage= to redo it."
            )
        return cls(tuple(stages), tuple(warnings))

    @property
    def details(self) -> dict[str, str]:
        names = ", ".join(stage.column for stage in self.stages)
        return {"control function": f"{names}, estimated again in each resample"} if names else {}

    def redone(self, data: ChoiceData, times: Floats) -> ChoiceData:
        """The data with the residuals of a resample that has each person (n_people,) times."""
        if not self.stages:
            return data
        table = data.core.table.copy(deep=False)
        for stage in self.stages:
            residuals = np.full(len(table), np.nan)
            residuals[stage.used] = stage.regression.residuals(times[stage.people])
            table[stage.column] = residuals
        return ChoiceData(replace(data.core, table=table, origin=None))


def require_residual(residual: str, terms: Terms) -> None:
    if fold(residual) not in map(fold, terms.columns):
        raise SpecificationError(
            f"The model has no term with the first stage's residual, so nothing is corrected. List "
            f"{residual!r} among its fixed terms."
        )


def _on_data(given: FirstStage, data: ChoiceData) -> tuple[_Stage, Sequence[str]]:
    table, equation, column = data.core.table, given.core, data.core.resolve(given.residual)
    regression, used, _ = equation.on(table)
    theirs, ours = table[column].to_numpy(np.float64, na_value=np.nan)[used], regression.residuals()
    if not (np.abs(theirs - ours) <= _AGREEMENT * ours.std()).all():
        raise DataError(
            f"The first stage, redone on this data, does not give its column {column!r}, so rows "
            "were dropped or columns changed since. Filter and rescale the table first, then call "
            "control_function, and build the data from its .table."
        )
    people = data.core.person_of_table_row[used]
    stage, layout = _Stage(column, regression, used, people), data.core.layout
    groups, doubts = equation.clusters(table[used], regression), []
    if layout.shares is None and np.ptp(layout.weights) and not np.ptp(regression.weights):
        doubts.append(
            f"The first stage of {equation.endogenous!r} counts all rows alike, but the data has "
            "frequencies or sampling weights. Pass the same frequency= and weight= to "
            "control_function."
        )
    ours_of = np.unique(layout.clusters, return_inverse=True)[1][people]
    parts = np.unique([groups, ours_of], axis=1, return_index=True)[1]
    n_groups = len(np.unique(groups))
    n_parts = layout.counts[people[parts]].sum() if layout.copies_are_clusters else len(parts)
    # A few prices may agree by chance.
    if n_parts <= n_groups * (2 if equation.cluster is None else 1):
        return stage, doubts
    shared = "price and instruments" if equation.cluster is None else repr(equation.cluster)
    return stage, (
        *doubts,
        f"Rows with the same {shared} lie in different clusters of the data, so they are resampled "
        "as if independent, and the intervals are too narrow if they share a demand shock. Build "
        "the data with cluster= set to the market.",
    )
