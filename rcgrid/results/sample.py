"""What a fit remembers of the choices that it was fitted on."""

from dataclasses import dataclass

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import hash_labels, plain_index
from rcgrid.numerics.folds import scramble
from rcgrid.numerics.layout import Layout


@dataclass(frozen=True)
class Sample:
    """Two numbers, from which no choice can be read back.

    Attributes
    ----------
    null_log_likelihood
        With equal shares for what is on offer.
    signature
        A checksum of what was offered and chosen, and of the weights. It ignores the order of the
        rows and every attribute. Partitioned data has none.
    """

    null_log_likelihood: float
    signature: float | None = None


def null_log_likelihood(layout: Layout) -> float:
    options = np.diff(layout.case_starts) + layout.outside_good
    return -float(layout.weights[layout.person_of_case] @ np.log(options))


def signature_of(data: ChoiceData) -> float:
    """The weighted sum of a random number for each row, set by its labels and its answer."""
    core, layout = data.core, data.core.layout
    # People's labels stay out, since the same choices may be fitted with and without them.
    labels = core.table[core.roles.case].take(core.rows[layout.case_starts[:-1]])
    codes, distinct = plain_index(labels).factorize()
    cases = scramble(hash_labels(distinct))[codes][layout.case_of_row]
    rows = scramble(cases ^ hash_labels(data.alternatives)[core.alternative_codes])
    if layout.places is not None:
        rows = scramble(rows + (2 * layout.places + layout.in_pairs).astype(np.uint64))
    numbers = rows / 2.0**64 - 0.5 + (scramble(rows) / 2.0**64 - 0.5) * layout.outcome
    return float(layout.row_weights @ numbers)
