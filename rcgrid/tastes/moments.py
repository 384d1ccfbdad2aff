"""Closed forms for a mixture of transformed normals. No set of nodes reaches a lognormal's tail."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import Latent, Transforms
from rcgrid.tastes.draws import Mixtures


class Moments(NamedTuple):
    """Means (n_draws, n_random) and covariances (n_draws, n_random, n_random) over people."""

    means: Floats
    covariances: Floats

    @property
    def deviations(self) -> Floats:
        return np.sqrt(np.maximum(np.diagonal(self.covariances, axis1=1, axis2=2), 0.0))


def closed_form(mixtures: Mixtures, shapes: Sequence[str]) -> Moments:
    """The moments of the coefficients."""
    transforms = Transforms.of(shapes)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        parts = (Moments(*transforms.moments(*each)) for each in _components(mixtures, transforms))
        return mixed(parts, mixtures.shares)


def ratio_moments(
    mixtures: Mixtures, transforms: Transforms, weights: Floats, constants: Floats, below: int
) -> Moments | None:
    """The moments of a sum of the random coefficients over one of them; None if none are known.

    The sum has (n_random,) ``weights``, and adds (n_draws,) ``constants``.
    """
    divisor, used = transforms[below], np.flatnonzero(weights)
    above = Transforms([transforms[k] for k in used])
    # Any divisor that has these moments is either logged, or independent of the others.
    if weights[below] and not divisor.is_logged:
        return None
    parts = []
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for means, covariances in _components(mixtures, transforms):
            own, powers = Latent(means[:, below], covariances[:, below, below]), []
            for power in (1, 2):
                if (reciprocal := divisor.reciprocal_moment(own, power)) is None:
                    return None
                # Weighting people by an exponential moves the means of the latent variables.
                moved = means[:, used] - power * covariances[:, used, below]
                centres, spreads = above.moments(moved, covariances[:, used][..., used])
                moment = (centres @ weights[used] + constants) ** power
                variance = weights[used] @ spreads @ weights[used] if power == 2 else 0.0
                powers.append(reciprocal * (moment + variance))
            parts.append(Moments(powers[0][:, None], (powers[1] - powers[0] ** 2)[:, None, None]))
        return mixed(parts, mixtures.shares)


def _components(mixtures: Mixtures, transforms: Transforms) -> Iterator[tuple[Floats, Floats]]:
    """The means and the covariances of the latent variables in each component, in every draw."""
    variances = np.array([each.node_variance for each in transforms])
    unscaled = (mixtures.factors * variances) @ mixtures.factors.swapaxes(2, 3)
    for c, scales in enumerate(mixtures.scales.T):
        yield mixtures.means[:, c], scales[:, None, None] ** 2 * unscaled[:, c % unscaled.shape[1]]


def mixed(parts: Iterable[Moments], shares: Floats) -> Moments:
    """The moments of people who belong to the parts in these (n_draws, n_parts) shares."""
    means, within = [], np.zeros(1)
    for part, share in zip(parts, shares.T[:, :, None], strict=True):
        # A part with no share may be anything, infinite included.
        means.append(np.where(share > 0, part.means, 0.0))
        within = within + share[..., None] * np.where(share[..., None] > 0, part.covariances, 0.0)
    if len(means) == 1:
        return Moments(means[0], within)
    mean = np.einsum("dc,cdk->dk", shares, means)
    apart = (np.array(means) - mean).swapaxes(0, 1)
    return Moments(mean, within + (apart * shares[..., None]).swapaxes(1, 2) @ apart)
