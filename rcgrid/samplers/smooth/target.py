"""What the chains aim at: the exact likelihood, and a surrogate fitted around their draws.

Single precision halves the time, and its error is far below what a sampler can notice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, Singles
from rcgrid.samplers.joint import FixedExpansion, JointPosterior
from rcgrid.samplers.smooth.trajectory import packed
from rcgrid.samplers.surrogate import (
    NEGLIGIBLE_CURVATURE,
    Likelihoods,
    Surrogate,
    expansion_errors,
    surrogate_values,
)

# The standard deviation over the posterior, in log-likelihood, that the surrogate's error may have.
_TOLERATED_ERROR = 0.35
# The rank doubles until some probes find nothing, which shows that no direction was missed.
_FIRST_RANK, _MOST_FILLED = 48, 0.85
# Keeps logarithms and ratios finite in single precision.
_TINY = np.float32(1e-20)
# With fixed coefficients to sample, a surrogate with this few exact people is tried too.
_FEW_EXACT, _TRIAL_DRAWS = 8, 40
# The furthest that one expansion may move the next one's anchor, in utility.
_LONGEST_MOVE = 1.0
_DAMPING = 0.7


class Target:
    """The likelihood of weights, with the fixed coefficients frozen unless there is a ``joint``.

    ``likelihoods_at`` gives everyone's in single precision, at (n_fixed,) coefficients.
    """

    def __init__(
        self,
        likelihoods_at: Callable[[Floats], Likelihoods],
        fixed: Floats,
        joint: JointPosterior | None = None,
    ) -> None:
        self._likelihoods_at, self._joint = likelihoods_at, joint
        self.likelihoods = likelihoods_at(fixed)
        n_points, n_free = len(self.likelihoods.scaled), len(fixed) if joint else 0
        root, modes = np.zeros((len(fixed), n_free)), np.zeros((n_points, n_free))
        self.expansion = FixedExpansion(fixed, root, modes)
        # The deviation of the surrogate's error over its draws, where the fixed ones add to that.
        self.misfit = 0.0
        self._following = 1.0
        self.cost = joint.cost if joint else float(self.likelihoods.scaled.size)

    def values(self, weights: Singles, distances: Floats) -> Floats:
        """Each row's exact log-likelihood, with the log prior of sampled fixed coefficients."""
        if self._joint is None:
            return exact_values(self.likelihoods, weights)
        return self._joint.values(weights.astype(float), self.expansion.fixed(weights, distances))

    def damp(self) -> None:
        """Let the fixed coefficients follow the weights less far in the surrogates to come.

        Where choices are nearly certain, following all the way gives the surrogate false peaks.
        """
        if self.expansion.modes.any():
            self._following *= _DAMPING

    def start_near(self, weights: Singles) -> None:
        """A first surrogate, too rough to move the fixed coefficients by."""
        self.surrogate = packed(surrogate_around(self.likelihoods, weights[None]))

    def centre_on(self, draws: Singles) -> None:
        """Rebuild the surrogate around these (n_draws, n_points) weights."""
        if self._joint is None:
            self.surrogate = packed(surrogate_around(self.likelihoods, draws))
            return
        joint, centre = self._joint, draws.mean(axis=0, dtype=np.float64)
        anchor = self.expansion.anchor
        # Two Newton steps towards the mode at the centre, the first by the last expansion.
        for _ in range(2):
            move = self.expansion.fixed(centre) - anchor
            anchor = anchor + move / max(1.0, np.abs(move * joint.scales).max() / _LONGEST_MOVE)
            self.expansion = joint.expansion(_centre(self.likelihoods, draws).astype(float), anchor)
        self.expansion = self.expansion.damped(centre, self._following)
        self.likelihoods = self._likelihoods_at(anchor)
        # An odd stride, since the chains take turns in the draws.
        trials = draws[:: len(draws) // _TRIAL_DRAWS | 1].astype(float)
        values = joint.values(trials, self.expansion.fixed(trials))
        # People kept exact help in a panel. But they do not see the fixed coefficients offset
        # the weights, and where that matters more they do harm.
        choices = [
            self.expansion.integrated_out(surrogate_around(self.likelihoods, draws, most))
            for most in (None, _FEW_EXACT)
        ]
        misfits = [float(np.std(values - surrogate_values(each, trials))) for each in choices]
        self.surrogate, self.misfit = packed(choices[np.argmin(misfits)]), min(misfits)


def exact_values(likelihoods: Likelihoods, weights: Singles) -> Floats:
    """The log-likelihood at (..., n_points) weights."""
    return np.asarray(np.log(weights @ likelihoods.scaled + _TINY) @ likelihoods.sampling_weights)


def em_steps(likelihoods: Likelihoods, weights: Singles, steps: int) -> Singles:
    """(n_points,) weights after some EM steps."""
    scaled, sampling = likelihoods.scaled.T, likelihoods.sampling_weights
    shares = (sampling / sampling.sum()).astype(np.float32)
    for _ in range(steps):
        ratios = (shares / (scaled @ weights + _TINY)) @ scaled
        weights = np.asarray(weights * ratios + _TINY, dtype=np.float32)
    return weights


def _centre(likelihoods: Likelihoods, draws: Singles) -> Singles:
    """The draws' mean, after a little of an EM step has found weight for anyone they neglect."""
    centre = draws.mean(axis=0)
    return np.asarray(0.9 * centre + 0.1 * em_steps(likelihoods, centre, 1))


def surrogate_around(
    likelihoods: Likelihoods, draws: Singles, most_exact: int | None = None
) -> Surrogate:
    """One that is accurate around these (n_draws, n_points) weights."""
    scaled, sampling = likelihoods.scaled.T, likelihoods.sampling_weights
    centre = _centre(likelihoods, draws)
    mixed = scaled @ centre + _TINY
    ratios = (scaled @ draws.T + _TINY) / mixed[:, None]
    order, spread = expansion_errors(ratios.astype(np.float64).T, sampling)
    worst = order[np.searchsorted(np.maximum.accumulate(spread), _TOLERATED_ERROR) :][::-1]
    exact: Ints = np.sort(worst[:most_exact])
    root = np.sqrt(sampling).astype(np.float32)
    root[exact] = 0.0
    factors: Any = _factors(scaled, root, mixed, centre, (len(root) - len(exact)) // 2)
    if factors is None:
        exact, root, factors = np.arange(len(root)), 0 * root, scaled[:0]
    slope = (root**2 / mixed) @ scaled - root @ root
    return Surrogate(slope, factors.T, np.ones(len(factors)), scaled[exact].T, sampling[exact])


def _factors(
    scaled: Singles, root: Singles, mixed: Singles, centre: Singles, most: int
) -> Singles | None:
    """The curvature's leading factors, by random projection; None if over ``most`` are needed.

    The scores ``root * (scaled / mixed - 1)`` are never formed.
    """
    widths = np.sqrt(centre + np.float32(0.1 / len(centre)))
    rank, generator = _FIRST_RANK, np.random.default_rng(0)
    while rank <= most:
        probes = generator.standard_normal((len(centre), rank), np.float32) * widths[:, None]
        images = root[:, None] * (scaled @ probes / mixed[:, None] - probes.sum(axis=0))
        basis = root[:, None] * _orthonormal(images.astype(np.float64)).astype(np.float32)
        rows = (basis / mixed[:, None]).T @ scaled - basis.sum(axis=0)[:, None]
        weighted = (rows * widths).astype(np.float64)
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        kept = values > NEGLIGIBLE_CURVATURE
        if kept.sum() <= _MOST_FILLED * rank:
            return np.asarray(vectors[:, kept].T @ rows, dtype=np.float32)
        rank *= 2
    return None


def _orthonormal(columns: Floats) -> Floats:
    """A basis of the columns' span, without the directions that are only rounding error."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-10 * max(values[-1], 1e-10)
    return np.asarray(columns @ (vectors[:, kept] / np.sqrt(values[kept])))
