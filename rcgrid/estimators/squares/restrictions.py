"""From a user's functions to cvxpy constraints that a solver can be trusted with."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.errors import RcgridError, SpecificationError
from rcgrid.numerics.arrays import Floats

type Constraint = Callable[[Any, pd.DataFrame], Any]

HOW_TO_CONSTRAIN = (
    "Each constraint is a function of the weights (a cvxpy variable) and the points (a DataFrame) "
    'that returns cvxpy constraints, as in lambda w, p: p["time"] @ w == -0.02.'
)
# Solvers' tolerances are absolute, so a constraint on numbers below this is scaled up.
_SMALL = 1e-3


class _Column(pd.Series):  # type: ignore[misc]
    """A Series that can stand to the left of ``@`` with a cvxpy variable, as pandas' cannot."""

    @property
    def _constructor(self) -> type["_Column"]:
        return _Column

    def __matmul__(self, other: Any) -> Any:
        return self.to_numpy(np.float64) @ other


class _Points(pd.DataFrame):  # type: ignore[misc]
    _constructor_sliced = _Column

    @property
    def _constructor(self) -> type["_Points"]:
        return _Points


def build_constraints(
    functions: Sequence[Constraint], points: Floats, names: Sequence[str], weights: Any
) -> list[Any]:
    """The checked constraints on the cvxpy variable ``weights``."""
    import cvxpy as cp

    built = []
    for function in functions:
        try:
            given = function(weights, _Points(points.copy(), columns=list(names)))
        except RcgridError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"A constraint raised {error!r}. {HOW_TO_CONSTRAIN} The points have the columns "
                f"{list(names)}."
            ) from error
        built += list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, cp.Constraint) for each in built):
        raise SpecificationError(f"A constraint returned something else. {HOW_TO_CONSTRAIN}")
    problem = cp.Problem(cp.Minimize(0), built)
    if not problem.is_dcp() or problem.is_mixed_integer():
        raise SpecificationError(
            "A constraint is not convex by cvxpy's rules. Keep a convex expression on the smaller "
            "side of an inequality, only linear ones in an equality, and no integer variables."
        )
    if any(np.isnan(abs(constant.value).sum()) for constant in problem.constants()):
        raise SpecificationError("A constraint holds NaN. Give it numbers throughout.")
    return [_in_visible_units(each, weights) for each in built]


def _in_visible_units(constraint: Any, weights: Any) -> Any:
    """The same constraint, scaled up if its numbers are so small that a solver would ignore it.

    The variance of a coefficient on a price in cents, for one, is around 1e-10.
    """
    import cvxpy as cp

    kinds = cp.constraints
    is_plain = isinstance(constraint, kinds.Equality | kinds.Inequality)
    if not is_plain or [variable.id for variable in constraint.variables()] != [weights.id]:
        return constraint
    sizes = []
    # The trial weights do not sum to 1, or a constraint that follows from that would look tiny.
    for total in (0.5, 1.0, 2.0):
        weights.value = total * np.random.default_rng(0).dirichlet(np.ones(weights.size))
        with np.errstate(all="ignore"):
            sizes.append(np.abs(constraint.expr.value))
    weights.value = None
    size = np.max(sizes, axis=0)
    is_small = (size > 0) & (size < _SMALL)
    if not is_small.any():
        return constraint
    scaled = cp.multiply(1 / np.where(is_small, size, 1.0), constraint.expr)
    return scaled == 0 if isinstance(constraint, kinds.Equality) else scaled <= 0
