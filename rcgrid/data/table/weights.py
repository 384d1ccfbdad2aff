"""Sampling weights, of which only the ratios matter, and frequencies, which count people."""

import numpy as np
import pandas as pd

from rcgrid.data.table.places import Places, describe_values
from rcgrid.data.table.values import read_column
from rcgrid.errors import DataError, warn
from rcgrid.numerics.arrays import Floats, Ints

# Weights computed row by row may differ by this share within a person.
_ROUNDING = 1e-9
# Beyond this, a sum over people loses single people to rounding.
MOST_PEOPLE = 1e13


def read_weights(places: Places, rows: Ints, person_rows: Ints) -> tuple[Floats, Floats | None]:
    """(n_people,) The sampling weights as given, and the frequencies unless they are all 1."""
    roles, weights = places.roles, np.ones(len(person_rows) - 1)
    if roles.weight is not None:
        weights = _of_each_person(places, "weight", roles.weight, rows, person_rows)
    if roles.frequency is None:
        return weights, None
    counts = _of_each_person(places, "frequency", roles.frequency, rows, person_rows)
    # A share times a size is whole but for rounding.
    counts = np.where(np.abs(counts - np.rint(counts)) <= 1e-12 * counts, np.rint(counts), counts)
    if counts.max() > MOST_PEOPLE:
        raise DataError(
            f"The frequency column {roles.frequency!r} counts up to {counts.max():.3g} people. "
            "Check that it is the right column; for sampling weights, use weight=."
        )
    if not (weights * counts).any():
        raise DataError(
            f"Everyone has 0 in column {roles.weight!r} or in column {roles.frequency!r}, so "
            "nobody counts. Correct them."
        )
    return weights, None if (counts == 1).all() else counts


def combined(weights: Floats, frequencies: Floats | None) -> Floats:
    """Frequencies times sampling weights whose positive ones have mean 1 over all the copies.

    Somebody with a weight of 0 is thus absent.
    """
    counts = np.ones(len(weights)) if frequencies is None else frequencies
    counted = (weights > 0) & (counts > 0)
    if not counted.any():  # Only a subsample can be all zeros.
        return np.zeros(len(weights))
    # Dividing by the largest first keeps the sum of huge weights finite.
    scaled: Floats = np.where(counted, weights, 0.0) / weights[counted].max()
    return np.asarray(counts * (scaled / np.average(scaled[counted], weights=counts[counted])))


def warn_of_fractions(name: str | None, frequencies: Floats | None) -> None:
    """Fractions of people are usually sampling weights under the wrong name."""
    if frequencies is not None and (frequencies % 1).any():
        warn(
            f"The frequency column {name!r} holds numbers that are not whole. They count as that "
            "many people, so their size sets the standard errors. If they are sampling weights, "
            "name the column as the weight in place of the frequency."
        )


def _of_each_person(places: Places, role: str, name: str, rows: Ints, person_rows: Ints) -> Floats:
    column = read_column(places, name, rows)
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(
            f"The {role} column {name!r} holds text or categories ({describe_values(column)}). "
            f"Convert it with pd.to_numeric(table[{name!r}])."
        )
    values, is_weight = column.to_numpy(), role == "weight"
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} has negative {'weights' if is_weight else 'frequencies'} in "
            f"{places.cases(rows[values < 0])}. "
            f"{'Sampling weights' if is_weight else 'Numbers of people'} must be zero or more: "
            "correct them."
        )
    if not values.any():
        raise DataError(
            f"Every {role} in column {name!r} is zero. Correct it, or pass {role}=None."
        )
    own: Floats = values[person_rows[:-1]]
    differs = np.abs(values - np.repeat(own, np.diff(person_rows))) > _ROUNDING * values
    if differs.any():
        meaning = (
            "A sampling weight belongs to a person"
            if is_weight
            else "A frequency is the number of people who faced the same cases and chose alike"
        )
        raise DataError(
            f"The {role} in column {name!r} varies within {places.people(rows[differs])}. "
            f"{meaning}: put the same value on all of their rows."
        )
    return own
