"""Maximise a smooth log-likelihood whose parameters are scaled to be of order 1."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.numerics.arrays import Floats

# The log-likelihood, and each person's (n_people, n_parameters) weighted score.
type Objective = Callable[[Floats], tuple[float, Floats]]

# Converged means that a Newton step promises less than this gain in log-likelihood.
REMAINING_GAIN = 1e-6
# A search goes on until a step promises less than this.
SETTLED = REMAINING_GAIN * 1e-3
# At a maximum on a kink the gradient does not vanish. A step may promise this much, which is half a
# standard error, if this many steps really gain less than this, which is a seventh of one.
_PROMISE_AT_A_KINK, _TRIAL_STEPS, _GAIN_AT_A_KINK = 0.125, 10, 0.01
# With many millions of people, a gain of this share of the log-likelihood is lost in rounding.
_ROUNDING = 1e-14
_BLIND_STEPS = 10
_DIFFERENCE, _WIDEST_DIFFERENCE = 1e-6, 0.1
_LONGEST_STEP = 2.0
# A value is out of reach if it lies this many times further up than the slope promises.
_MAX_GAIN_RATIO = 5.0


def climb(
    objective: Objective,
    start: Floats,
    max_iterations: int,
    *,
    covariance: Floats | None = None,
    settled: float = SETTLED,
    enough: float | None = None,
    frequencies: Floats | None = None,
) -> tuple[Floats, float]:
    """BFGS, started from a covariance or else from the outer product of the scores.

    It stops once a step promises less than ``settled``. Given a value that is ``enough``, it also
    stops on reaching that, or on seeing that it is out of reach. ``frequencies`` are the layout's.

    SciPy's BFGS does as well on a sound fit. But it cannot limit a step's length, and on a model
    that is not identified it runs off until the likelihood overflows.
    """
    parameters = start
    value, scores = objective(parameters)
    gradient = scores.sum(axis=0)
    inverse = _outer_inverse(scores, frequencies) if covariance is None else covariance
    blind = 0
    for _ in range(max_iterations):
        step = inverse @ gradient
        if not gradient @ step > settled:
            break
        if enough is not None and not value < enough < value + _MAX_GAIN_RATIO * (gradient @ step):
            break
        # A gain that rounding hides cannot be checked, but the gradient still shows the way.
        slack = _ROUNDING * abs(value) if gradient @ step < _ROUNDING * abs(value) else 0.0
        if (blind := blind + (slack > 0)) > _BLIND_STEPS:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(30):
            new_value, scores = objective(parameters + step)
            if new_value >= value + 1e-4 * (gradient @ step) - slack:
                break
            step /= 3
        else:
            break
        change = gradient - scores.sum(axis=0)
        parameters, value, gradient = parameters + step, new_value, gradient - change
        if step @ change > 0:
            left = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
        else:
            inverse = 2 * inverse  # the surface bends upward here, so stride out
    return parameters, value


def outer_product(scores: Floats, frequencies: Floats | None) -> Floats:
    """Of weighted (n_people, n_parameters) scores, summed over every copy of each person."""
    if frequencies is not None:
        scores = scores / np.sqrt(np.where(frequencies > 0, frequencies, 1.0))[:, None]
    return scores.T @ scores


def _outer_inverse(scores: Floats, frequencies: Floats | None) -> Floats:
    """The inverse of the scores' outer product, kept finite where a direction is flat."""
    outer = outer_product(scores, frequencies)
    ridge = 1e-8 * np.trace(outer) / max(len(outer), 1) + 1e-8
    return np.asarray(np.linalg.inv(outer + ridge * np.eye(len(outer))), dtype=np.float64)


def promised_gain(scores: Floats, frequencies: Floats | None = None) -> float:
    """About how much the log-likelihood can still rise, from the scores alone."""
    gradient = scores.sum(axis=0)
    return float(gradient @ _outer_inverse(scores, frequencies) @ gradient / 2)


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended, and whether that is a maximum.

    Attributes
    ----------
    flat
        (n_parameters, n_flat) The directions in which the log-likelihood does not curve downward.
    covariance, converged
        The inverse of the information, and whether the gradient vanishes, in all other directions.
    """

    parameters: Floats
    value: float
    scores: Floats
    information: Floats
    flat: Floats
    covariance: Floats
    converged: bool

    @classmethod
    def checked(
        cls,
        parameters: Floats,
        value: float,
        scores: Floats,
        information: Floats,
        *,
        least_information: float = 0.0,
        tolerance: float = REMAINING_GAIN,
    ) -> "Optimum":
        is_known = np.isfinite(information).all()
        values, vectors = np.linalg.eigh(information if is_known else np.zeros_like(information))
        kept, gradient = values > least_information, scores.sum(axis=0)
        covariance = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        allowed = max(tolerance, 10 * _ROUNDING * abs(value))
        converged = bool(gradient @ covariance @ gradient / 2 <= allowed)
        return cls(parameters, value, scores, information, vectors[:, ~kept], covariance, converged)

    def without_errors(self) -> "Optimum":
        return replace(self, covariance=np.full_like(self.covariance, np.nan))


def observed_information(
    objective: Objective,
    parameters: Floats,
    scores: Floats,
    *,
    is_smooth: bool = True,
    frequencies: Floats | None = None,
    step: float = _DIFFERENCE,
) -> Floats:
    """Minus the Hessian, from differences of the gradient, given the ``scores`` at the centre.

    At a kink the gradient jumps, and a search often ends on one. Differences then span a standard
    error each way along the axes of the covariance, over which the jumps even out.
    """

    def gradients(steps: Floats) -> Floats:
        return np.array([objective(parameters + each)[1].sum(axis=0) for each in steps])

    if is_smooth:
        found = (scores.sum(axis=0) - gradients(step * np.eye(len(parameters)))) / step
    else:
        variances, axes = np.linalg.eigh(_outer_inverse(scores, frequencies))
        steps = (axes * np.minimum(np.sqrt(np.abs(variances)), _WIDEST_DIFFERENCE)).T
        found = np.linalg.solve(2 * steps, gradients(-steps) - gradients(steps))
    return (found + found.T) / 2


def certify(
    objective: Objective,
    parameters: Floats,
    for_hessian: Objective | None = None,
    *,
    is_smooth: bool = True,
    frequencies: Floats | None = None,
) -> Optimum:
    """Check for a strict maximum. Anything else has no covariance, and has not converged.

    The Hessian is that of a quicker or a smoother objective if given, unless it shows no maximum.
    """
    value, scores = objective(parameters)
    tolerance = REMAINING_GAIN if is_smooth else _PROMISE_AT_A_KINK
    for each in filter(None, (for_hessian, objective)):
        own = scores if each is objective else each(parameters)[1]
        information = observed_information(
            each, parameters, own, is_smooth=is_smooth, frequencies=frequencies
        )
        optimum = Optimum.checked(parameters, value, scores, information, tolerance=tolerance)
        if not optimum.flat.size:
            break
    else:
        return replace(optimum.without_errors(), converged=False)
    if is_smooth or not optimum.converged:
        return optimum
    reached = climb(objective, parameters, _TRIAL_STEPS, covariance=optimum.covariance)[1]
    return replace(optimum, converged=reached - value < _GAIN_AT_A_KINK)
