"""A mixing distribution as moved nodes, and the derivatives of a likelihood under it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixing:
    """Points ``mean + factor @ node``; a coefficient with a sign becomes ``sign * exp(that)``.

    Attributes
    ----------
    nodes
        (n_sets, n_random, n_nodes) Person i integrates over set ``i % n_sets``.
    log_weights
        (n_nodes,)
    mean, signs
        (n_random,) A sign of 0 leaves the coefficient as it is.
    factor
        (n_random, n_random) Lower triangular.
    """

    nodes: Floats
    log_weights: Floats
    mean: Floats
    factor: Floats
    signs: Floats

    @classmethod
    def on_points(cls, points: Floats, weights: Floats) -> "Mixing":
        """Weights on the given (n_points, n_random) points. Points with none are left out."""
        used, n_random = weights > 0, points.shape[1]
        return cls(
            nodes=np.ascontiguousarray(points[used].T)[None],
            log_weights=np.log(weights[used]),
            mean=np.zeros(n_random),
            factor=np.eye(n_random),
            signs=np.zeros(n_random),
        )


class Scores(NamedTuple):
    """Each person's unweighted log-likelihood, and its derivatives by each kind of parameter."""

    values: Floats  # (n_people,)
    fixed: Floats  # (n_people, n_fixed)
    mean: Floats  # (n_people, n_random)
    factor: Floats  # (n_people, n_random, n_random), the lower triangle


class Slopes(NamedTuple):
    """Each person's log-likelihood under weights on points, and its derivatives."""

    values: Floats  # (n_people,)
    shares: Floats  # (n_people, n_points) each point's weight, given the person's choices
    points: Floats  # (n_people, n_random, n_points) by each point, so already times its share
    fixed: Floats  # (n_people, n_fixed)


def move_nodes(nodes: Floats, mean: Floats, factor: Floats, signs: Floats) -> Floats:
    """The (n_nodes, n_random) points that (n_nodes, n_random) standard nodes stand for."""
    points = mean + nodes @ factor.T
    logged = signs != 0
    points[:, logged] = signs[logged] * np.exp(np.minimum(points[:, logged], 300.0))
    return points


def log_mixture(log_likelihoods: Floats, weights: Floats) -> Floats:
    """``log(exp(log_likelihoods) @ weights)`` for each row, without underflow."""
    with np.errstate(divide="ignore"):
        terms = log_likelihoods + np.log(weights)
    top = terms.max(axis=1)
    terms -= top[:, None]
    result: Floats = top + np.log(np.exp(terms, out=terms).sum(axis=1))
    return result
