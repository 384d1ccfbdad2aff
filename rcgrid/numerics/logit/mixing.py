"""A mixing distribution as moved nodes, and the derivatives of a likelihood under it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.transforms import NORMAL, Transforms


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


@dataclass(frozen=True, eq=False)
class Mixing:
    """Coefficients that are the transforms of ``mean + factor @ node``.

    Attributes
    ----------
    nodes
        (n_sets, n_random, n_nodes) Person i integrates over set ``i % n_sets``.
    log_weights
        (n_nodes,)
    mean
        (n_random,), or (n_people, n_random) if each person has their own.
    factor
        (n_random, n_random) Lower triangular.
    """

    nodes: Floats
    log_weights: Floats
    mean: Floats
    factor: Floats
    transforms: Transforms

    @classmethod
    def on_points(cls, points: Floats, weights: Floats) -> "Mixing":
        """Weights on the given (n_points, n_random) points. Points with none are left out."""
        used, size = weights > 0, points.shape[1]
        nodes, transforms = np.ascontiguousarray(points[used].T)[None], Transforms([NORMAL] * size)
        return cls(nodes, np.log(weights[used]), np.zeros(size), np.eye(size), transforms)

    @property
    def is_shared(self) -> bool:
        """Whether everyone has the same points."""
        return len(self.nodes) == 1 and self.mean.ndim == 1

    def scores(self, people: Ints, slopes_at: Callable[[Floats, Floats], Slopes]) -> Scores:
        """Those of some people, by the chain rule from their slopes at points and log-weights."""
        nodes = self.nodes[people % len(self.nodes)] if len(self.nodes) > 1 else self.nodes
        mean = self.mean[people] if self.mean.ndim > 1 else self.mean
        points = self.transforms.values(mean[..., None] + self.factor @ nodes)
        found = slopes_at(points, self.log_weights[None])
        by_latent = self.transforms.chain(found.points, points)
        by_factor = np.tril(by_latent @ nodes.swapaxes(1, 2))
        return Scores(found.values, found.fixed, by_latent.sum(axis=2), by_factor)


def log_mixture(log_likelihoods: Floats, weights: Floats) -> Floats:
    """``log(exp(log_likelihoods) @ weights)`` for each row, without underflow."""
    with np.errstate(divide="ignore"):
        terms = log_likelihoods + np.log(weights)
    top = terms.max(axis=1)
    terms -= top[:, None]
    result: Floats = top + np.log(np.exp(terms, out=terms).sum(axis=1))
    return result


def posterior(logs: Floats) -> tuple[Floats, Floats]:
    """From (n_people, n_points) log joint probabilities, their log-sums and their shares."""
    values = log_mixture(logs, np.ones(logs.shape[1]))
    return values, np.exp(logs - values[:, None])
