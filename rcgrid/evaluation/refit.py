"""What every refit of an estimator on other people must mind."""

from rcgrid.estimators.base import Estimator
from rcgrid.results.fit import Fit


def holds_earlier_fit(estimator: Estimator) -> bool:
    """Whether its first step, or that one's, is a ``Fit``, which no refit can redo."""
    first = getattr(estimator, "first_step", None)
    return isinstance(first, Fit) or (first is not None and holds_earlier_fit(first))
