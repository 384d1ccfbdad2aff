"""Maximise a smooth log-likelihood whose parameters are scaled to be of order 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats

# The log-likelihood, and each person's (n_people, n_parameters) weighted score.
type Objective = Callable[[Floats], tuple[float, Floats]]

# Converged means that a Newton step promises less than this gain in log-likelihood.
_REMAINING_GAIN = 1e-6
# Or less than this share of it, which with many millions of people is lost in rounding.
_ROUNDING = 1e-14
_BLIND_STEPS = 10
_DIFFERENCE = 1e-6
_LONGEST_STEP = 2.0
# A value is out of reach if it lies this many times further up than the slope promises.
_MAX_GAIN_RATIO = 5.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the search ended. ``covariance`` is NaN unless that is a strict maximum."""

    parameters: Floats
    value: float
    scores: Floats
    information: Floats
    covariance: Floats
    converged: bool


def climb(
    objective: Objective,
    start: Floats,
    max_iterations: int,
    *,
    covariance: Floats | None = None,
    settled: float = _REMAINING_GAIN * 1e-3,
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


def certify(objective: Objective, parameters: Floats, rough: Objective | None = None) -> Optimum:
    """Take the Hessian from differences of the gradient, and check the optimality conditions.

    The differences are those of a quicker, ``rough`` objective, unless they show no maximum.
    """
    value, scores = objective(parameters)
    gradient = scores.sum(axis=0)
    steps = _DIFFERENCE * np.eye(len(parameters))
    curved = rough or objective
    base = gradient if rough is None else rough(parameters)[1].sum(axis=0)
    moved = np.array([curved(parameters + step)[1].sum(axis=0) for step in steps])
    information = (base - moved) / _DIFFERENCE
    information = (information + information.T) / 2
    covariance = np.full_like(information, np.nan)
    if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0:
        covariance = np.linalg.inv(information)
    elif rough is not None:
        return certify(objective, parameters)
    allowed = max(_REMAINING_GAIN, _ROUNDING * abs(value))
    converged = bool(gradient @ covariance @ gradient / 2 <= allowed)
    return Optimum(parameters, value, scores, information, covariance, converged)
