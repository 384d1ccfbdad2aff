"""What a block of moves needs: the surrogate at a centre, and the table of neighbours."""

import numpy as np
from scipy.special import ndtr

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.exchange.moves import Neighbours
from rcgrid.samplers.surrogate import NEGLIGIBLE_CURVATURE, Likelihoods, Surrogate, expansion_errors

# Each move costs in proportion to the rank, and the correction absorbs what is left out.
_MAX_RANK = 256
# The data refuse most trades with points further off than these.
_MAX_NEIGHBOURS = 64
# Of the distances between points, whose whole matrix may not fit in memory.
_ROWS_AT_ONCE = 512


def expand(
    likelihoods: Likelihoods, centre: Floats, exact: Ints, factors: Floats | None = None
) -> Surrogate:
    """Expand the log-likelihood to second order at ``centre``, but for the people ``exact``.

    ``factors`` takes the curvature from an earlier expansion of much the same likelihoods.
    """
    scaled, weights = likelihoods.scaled, likelihoods.sampling_weights.copy()
    weights[exact] = 0.0
    mixed = np.maximum(centre @ scaled, 1e-100)
    if factors is None:
        factors = _curvature_factors(scaled, mixed, weights)
    return Surrogate(
        slope=scaled @ (weights / mixed) - weights.sum(),
        factors=factors,
        signs=np.ones(factors.shape[1]),
        exact=np.ascontiguousarray(scaled[:, exact]),
        exact_weights=likelihoods.sampling_weights[exact],
    )


def _curvature_factors(scaled: Floats, mixed: Floats, weights: Floats) -> Floats:
    """(n_points, rank) A pivoted Cholesky factor of the curvature, which is never formed."""
    scores = scaled / mixed
    scores -= 1.0
    scores *= np.sqrt(weights)
    left = np.einsum("rn,rn->r", scores, scores)
    factors = np.zeros((min(*scores.shape, _MAX_RANK), len(scores)))
    rank = 0
    while rank < len(factors) and left.max() > NEGLIGIBLE_CURVATURE:
        pivot = left.argmax()
        column = scores @ scores[pivot] - factors[:rank, pivot] @ factors[:rank]
        factors[rank] = column / np.sqrt(left[pivot])
        left -= factors[rank] ** 2
        left[pivot] = 0.0
        rank += 1
    # Zeros up to a multiple of 16, so that the loops over a row run wholly in vector registers.
    padded = np.zeros((len(scores), -(-rank // 16) * 16))
    padded[:, :rank] = factors[:rank].T
    return padded


def find_neighbours(factors: Floats) -> Neighbours:
    """Rank, for each point, the others by how little the data notice a trade with them."""
    n_points = len(factors)
    n_near = max(1, min(n_points - 1, _MAX_NEIGHBOURS))
    lengths = np.einsum("rk,rk->r", factors, factors)
    nearest = np.empty((n_points, n_near), dtype=np.int64)
    for start in range(0, n_points, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, n_points))
        distances = lengths - 2 * factors[rows] @ factors.T
        # Ties go to the next points in turn, so that alike points do not all pick the same few.
        offsets = (np.arange(n_points) - rows[:, None]) % n_points
        distances += 1e-9 * np.minimum(offsets, n_points - offsets)
        distances[offsets == 0] = np.inf
        nearest[rows] = np.argsort(distances, axis=1, kind="stable")[:, :n_near]
    # About log-uniform, with every rank present.
    spread = (n_near + 1.0) ** ((np.arange(1024) + 0.5) / 1024)
    ranks = spread.astype(np.int64) - 1
    chance = np.bincount(ranks, minlength=n_near).astype(float)
    back = np.empty((n_points, n_near))
    for rank in range(n_near):
        returned = nearest[nearest[:, rank]] == np.arange(n_points)[:, None]
        back[:, rank] = returned @ chance / chance[rank]
    return Neighbours(nearest, back, ranks)


def move_cost(rank: int, n_exact: int) -> float:
    """The work of one move, in multiply-adds of the exact likelihood: a count, never a timing."""
    return 1000.0 + 2.0 * rank + 6.0 * n_exact


def worst_fitted(likelihoods: Likelihoods, draws: Floats, rank: int) -> Ints:
    """The people worth keeping exact, judged on weights (n_draws, n_points) from the posterior.

    Each one makes moves dearer and blocks likelier to be accepted; this takes the best trade.
    """
    mixed = np.maximum(draws @ likelihoods.scaled, 1e-100)
    order, spread = expansion_errors(mixed / mixed.mean(axis=0), likelihoods.sampling_weights)
    n_people, spread = len(order), np.append(spread[::-1], 0.0)
    counts = np.unique(np.minimum(16 * np.arange(1, n_people // 16 + 2), n_people))
    acceptance = 2 * ndtr(-spread[counts] / np.sqrt(2))
    best = counts[np.argmax(acceptance**3 / [move_cost(rank, count) for count in counts])]
    return np.sort(order[n_people - best :])


def summaries_of(points: Floats) -> Floats:
    """(n_points, n_summaries) Indicators that turn weights into marginal CDFs at some knots."""
    knots = np.quantile(points, np.linspace(0.03, 0.97, 24), axis=0)
    return (points[:, None, :] <= knots).reshape(len(points), -1).astype(float)
