"""The likelihood of weights on points, and a surrogate whose cost does not grow with the people.

Let ``u_i`` be person i's likelihood over that at a centre. The surrogate replaces ``log u`` by
``(u - 1) - (u - 1)^2 / 2``, whose sum over people is a quadratic of low rank in the weights, and
keeps the logarithm for those whom that serves worst. Samplers move under the surrogate, and accept
their moves on the exact likelihood.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rcgrid.errors import SpecificationError, first_few
from rcgrid.numerics.arrays import Floats, Ints

# Draws differ by a squared length of about 0.1, so curvature below this hardly shows in them.
NEGLIGIBLE_CURVATURE = 0.3
# Likelihoods this far below a person's best are set to 0: subnormal products are very slow.
_LOG_NEGLIGIBLE = -300.0
# A start need not be the optimum, but its weights must have logarithms.
_EM_STEPS, _LEAST_WEIGHT = 60, 1e-12


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Each person's likelihood at each point, over that at their best point.

    Attributes
    ----------
    scaled
        (n_points, n_people) In double precision, or in single where speed matters more.
    sampling_weights
        (n_people,) Each multiplies a person's log-likelihood.
    """

    scaled: NDArray[Any]
    sampling_weights: Floats

    @classmethod
    def from_logs(cls, logs: Floats, sampling_weights: Floats) -> Self:
        """From log-likelihoods (n_people, n_points). People of weight 0 are left out."""
        counted = np.flatnonzero(sampling_weights > 0)
        best = logs.max(axis=1)[counted]
        if not np.isfinite(best).all():
            raise SpecificationError(
                "No point of the grid gives a positive likelihood to the choices of the people at "
                f"positions {first_few(counted[~np.isfinite(best)])}. Widen the grid, or check "
                "that the kernel gives neither 0 nor NaN for them."
            )
        scaled = np.ascontiguousarray(logs.T[:, counted])
        scaled -= best
        scaled[scaled < _LOG_NEGLIGIBLE] = -np.inf
        return cls(np.exp(scaled, out=scaled), np.array(sampling_weights[counted], dtype=float))

    def likely_weights(self) -> Floats:
        """(n_points,) Weights of high likelihood, by EM from the uniform."""
        weights = np.full(len(self.scaled), 1 / len(self.scaled))
        for _ in range(_EM_STEPS if self.sampling_weights.size else 0):
            weights *= self.scaled @ (self.sampling_weights / (weights @ self.scaled))
            weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        return weights


class Surrogate(NamedTuple):
    """A log-likelihood of the weights ``w`` that is cheap to update when two of them change.

    ``slope @ w - signs @ (w @ factors)**2 / 2 + exact_weights @ log(w @ exact)``: a quadratic for
    most people, and the true term for those whom a quadratic suits worst.
    """

    slope: Floats  # (n_points,)
    factors: Floats  # (n_points, rank)
    signs: Floats  # (rank,)
    exact: Floats  # (n_points, n_exact) likelihoods, at most 1
    exact_weights: Floats  # (n_exact,)


def surrogate_values(surrogate: Surrogate, weights: Floats) -> Floats:
    """(n_draws,) The surrogate at weights (n_draws, n_points)."""
    quadratic = weights @ surrogate.slope - (weights @ surrogate.factors) ** 2 @ surrogate.signs / 2
    return quadratic + np.log(weights @ surrogate.exact + 1e-300) @ surrogate.exact_weights


def expansion_errors(ratios: Floats, sampling_weights: Floats) -> tuple[Ints, Floats]:
    """People from the best served to the worst, judged on (n_draws, n_people) values of ``u``.

    With them comes the standard deviation of the surrogate's error as each joins its quadratic.
    """
    errors = sampling_weights * (np.log(ratios) - (ratios - 1) * (3 - ratios) / 2)
    order = np.argsort(errors.var(axis=0), kind="stable")
    return order, np.cumsum(errors[:, order], axis=1).std(axis=0)
