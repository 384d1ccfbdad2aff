"""The second form of tastes: a mixture of normals, each coefficient turned into its shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.mixing import move_nodes
from rcgrid.tastes.draws import Mixtures
from rcgrid.tastes.moments import Moments, closed_form, ratio_moments
from rcgrid.tastes.nodes import State
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.shapes import signs_of


@dataclass(frozen=True, kw_only=True, eq=False)
class TransformedNormals(Tastes):
    """Coefficients ``mean + factor @ node``, of which a lognormal one is then exponentiated.

    Attributes
    ----------
    estimate
        The mixture, as a single draw.
    shapes
        Of each coefficient. A bounded one has nodes of its own shape, and is independent.
    nodes
        (n_points, n_random) The standard nodes that each draw moves to make its points.
    """

    estimate: Mixtures
    shapes: tuple[str, ...]
    nodes: Floats
    is_parametric: bool = True

    @classmethod
    def of(cls, estimate: Mixtures, shapes: tuple[str, ...], nodes: Floats, **rest: Any) -> Self:
        points = _moved(nodes, *estimate.at(0), signs_of(shapes))
        return cls(estimate=estimate, shapes=shapes, nodes=nodes, points=points, **rest)

    @property
    def signs(self) -> Floats:
        return signs_of(self.shapes)

    def mixtures(self, draws: bool) -> Mixtures:
        if draws and self.draws.mixtures is not None:
            return self.draws.mixtures
        return self.estimate.take(np.zeros(self.draws.size if draws else 1, dtype=np.int64))

    def population(self, draws: bool) -> Iterator[State]:
        mixtures, signs = self.draws.mixtures if draws else None, self.signs
        for draw, fixed in enumerate(self.fixed_values(draws)):
            points = _moved(self.nodes, *mixtures.at(draw), signs) if mixtures else self.points
            yield State(points, self.weights[None], fixed)

    def gathered(self, replicates: Sequence[Self]) -> Self:
        return self._resampled(replicates, mixtures=_stacked([e.estimate for e in replicates]))

    def exact_moments(self, draws: bool) -> Moments | None:
        if not self.signs.any():
            return None
        return closed_form(self.mixtures(draws), self.shapes)

    def exact_ratio(self, above: int, below: int, times: float, draws: bool) -> Moments | None:
        if not any(self.signs[k] for k in (above, below) if k < len(self.names)):
            return None
        mixtures, fixed = self.mixtures(draws), self.fixed_values(draws)
        return ratio_moments(mixtures, self.shapes, fixed, above, below, times)


def _moved(nodes: Floats, shares: Floats, means: Floats, factors: Floats, signs: Floats) -> Floats:
    """(n_points, n_random) Each component moves a run of the nodes, as long as its share."""
    # Runs have even lengths, so that a node stays with its mirror image.
    ends = 2 * np.round(np.cumsum(shares[:-1]) * len(nodes) / 2).astype(np.int64)
    parts = zip(np.split(nodes, ends), means, factors, strict=True)
    return np.concatenate([move_nodes(*part, signs) for part in parts])


def _stacked(estimates: Sequence[Mixtures]) -> Mixtures:
    """Single draws as one stack, in which a component that a draw lacks has no share."""
    parts = [each.at(0) for each in estimates]
    most = max(len(shares) for shares, _, _ in parts)
    shares, means, factors = (
        np.array(
            [np.concatenate([one, np.zeros((most - len(one), *one.shape[1:]))]) for one in part]
        )
        for part in zip(*parts, strict=True)
    )
    return Mixtures(shares=shares, means=means, scales=np.ones_like(shares), factors=factors)
