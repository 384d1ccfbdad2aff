"""The average of many draws of a mixture, as one mixture of a few normals."""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.tastes.draws import Mixtures

# The draws that are pooled, the components that stand for them, and the rounds of sorting them.
_DRAWS, _COMPONENTS, _ROUNDS = 400, 16, 15


def pooled(mixtures: Mixtures) -> Mixtures:
    """One draw with the mean and nearly the shape of the average of these.

    The components of some draws are sorted into groups, as in k-means but by the Kullback-Leibler
    divergence, and each group becomes the normal with its mean and covariance.
    """
    n_draws, n_components, size = mixtures.means.shape
    picked = np.unique(np.arange(_DRAWS) * n_draws // _DRAWS)
    shares, means, factors = map(np.concatenate, zip(*map(mixtures.at, picked), strict=True))
    shares = shares / shares.sum()
    # In standard units, so that no column's own matter to the arithmetic.
    centre, covariances = shares @ means, factors @ factors.swapaxes(1, 2)
    units = np.sqrt(shares @ ((means - centre) ** 2 + covariances.diagonal(0, 1, 2)))
    means, covariances = (means - centre) / units, covariances / np.outer(units, units)
    squares = (covariances + means[:, :, None] * means[:, None, :]).reshape(len(means), -1)

    def merged(groups: Ints) -> tuple[Floats, Floats, Floats]:
        weights = (np.unique(groups)[:, None] == groups) * shares
        totals = weights.sum(axis=1)
        centres = weights @ means / totals[:, None]
        spreads = (weights @ squares / totals[:, None]).reshape(-1, size, size)
        spreads -= centres[:, :, None] * centres[:, None, :]
        return totals, centres, spreads + 1e-12 * np.eye(size)

    def divergences(centres: Floats, spreads: Floats) -> Floats:
        """(n_pooled, n_groups) Twice the cross-entropy of each component under each group."""
        precisions = np.linalg.inv(spreads)
        pulls = np.einsum("gkm,gm->gk", precisions, centres)
        constants = (pulls * centres).sum(axis=1) + np.linalg.slogdet(spreads)[1]
        return np.asarray(
            squares @ precisions.reshape(len(pulls), -1).T - 2 * means @ pulls.T + constants
        )

    groups, own = np.zeros(len(shares), dtype=np.int64), np.linalg.slogdet(covariances)[1] + size
    rng = np.random.default_rng(0)
    for group in range(1, _COMPONENTS if n_components > 1 else 1):
        # A new group starts at a component that the others serve badly, as in k-means++.
        found = divergences(*merged(groups)[1:])
        losses = shares * np.maximum(found.min(axis=1) - own, 1e-12)
        seed = rng.choice(len(losses), p=losses / losses.sum())
        rival = divergences(means[[seed]], covariances[[seed]])[:, 0]
        groups = np.where(rival < found.min(axis=1), group, found.argmin(axis=1))
    for _ in range(_ROUNDS):
        groups = divergences(*merged(groups)[1:]).argmin(axis=1)
    totals, centres, spreads = merged(groups)
    mean = np.einsum("dc,dck->k", mixtures.shares, mixtures.means) / n_draws
    return Mixtures(
        shares=totals[None],
        means=(mean + centres * units)[None],
        scales=np.ones((1, len(totals))),
        factors=(units[:, None] * np.linalg.cholesky(spreads))[None],
    )
