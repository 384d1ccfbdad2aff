"""A parametric family of coefficients: its parameters, their scale, their names and their nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcgrid.data.labels import respelt
from rcgrid.errors import SpecificationError, _suggest
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.mixing import Mixing, Scores, move_nodes
from rcgrid.numerics.nodes import shared_nodes
from rcgrid.results.draws import DrawKind, Draws, MovedNodes
from rcgrid.spec.design import Design

SHAPES = ("normal", "lognormal", "negative_lognormal", "uniform", "triangular")
_SIGNS = {"lognormal": 1.0, "negative_lognormal": -1.0}
_BOUNDED = ("uniform", "triangular")
# How many nodes stand for the fitted distribution, in one, two and more dimensions.
_FITTED_NODES = {1: 801, 2: 3000}
_FITTED_NODES_BEYOND = 4096


def check_shapes(distributions: Mapping[str, str] | None) -> None:
    if not isinstance(distributions, Mapping | None):
        raise SpecificationError(
            'distributions must be a mapping, as in {"cost": "negative_lognormal"}.'
        )
    for name, shape in (distributions or {}).items():
        if shape not in SHAPES:
            raise SpecificationError(
                f"{shape!r}, given for {name!r}, is not a distribution. {_suggest(shape, SHAPES)}"
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Family:
    """Maps a vector of order 1, whatever the columns' units, to coefficients.

    The vector holds the fixed coefficients, the means, and the free entries of the lower
    triangular factor, each multiplied by its column's scale. A shape of ``"point"`` has no spread.
    """

    random: tuple[str, ...]
    fixed: tuple[str, ...]
    shapes: tuple[str, ...]
    correlated: bool
    scales: Floats  # (n_random + n_fixed,)

    @classmethod
    def of(
        cls, design: Design, distributions: Mapping[str, str] | None, correlated: bool
    ) -> "Family":
        distributions = respelt(distributions, design.random)
        for name in distributions:
            if name not in design.random:
                raise SpecificationError(
                    f"distributions names {name!r}, which is not a random coefficient. "
                    f"{_suggest(name, design.random)}"
                )
        return cls(
            random=design.random,
            fixed=design.fixed,
            shapes=tuple(distributions.get(name, "normal") for name in design.random),
            correlated=correlated,
            scales=design._scales,
        )

    @cached_property
    def signs(self) -> Floats:
        return np.array([_SIGNS.get(shape, 0.0) for shape in self.shapes])

    @cached_property
    def free(self) -> tuple[Ints, Ints]:
        """The rows and columns of the factor's free entries. Bounded shapes stay independent."""
        joint = np.array([shape not in (*_BOUNDED, "point") for shape in self.shapes], dtype=bool)
        free = np.diag(np.array([shape != "point" for shape in self.shapes], dtype=bool))
        if self.correlated:
            free |= np.tril(np.outer(joint, joint))
        rows, columns = np.nonzero(free)
        return rows, columns

    @cached_property
    def units(self) -> Floats:
        """What each entry of the vector is divided by. A lognormal's scale shifts it instead."""
        random = np.where(self.signs == 0, self.scales[: len(self.random)], 1.0)
        return np.concatenate([self.scales[len(self.random) :], random, random[self.free[0]]])

    def split(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The fixed coefficients, the means and the factor, in the data's units."""
        n_random, n_fixed = len(self.random), len(self.fixed)
        fixed, mean, entries = np.split(vector / self.units, [n_fixed, n_fixed + n_random])
        factor = np.zeros((n_random, n_random))
        factor[self.free] = entries
        return fixed, mean - (self.signs != 0) * np.log(self.scales[:n_random]), factor

    def start(self, scaled: Floats) -> Floats:
        """A vector to search from, given a plain logit's scaled coefficients, random ones first."""
        random, fixed = np.split(scaled, [len(self.random)])
        is_linear = self.signs == 0
        mean = np.where(is_linear, random, np.log(np.maximum(self.signs * random, 0.1)))
        spread = np.where(is_linear, np.clip(0.5 * np.abs(random), 0.3, 3.0), 0.5)
        return np.concatenate([fixed, mean, np.diag(spread)[self.free]])

    def with_positive_spreads(self, vector: Floats) -> Floats:
        """The same distribution, since the sign of a column of the factor is arbitrary."""
        flips = np.where(self.split(vector)[2].diagonal() < 0, -1.0, 1.0)
        kept = np.ones(len(self.fixed) + len(self.random))
        return np.asarray(vector * np.append(kept, flips[self.free[1]]))

    def standardise(self, normal: Floats) -> Floats:
        """Turn standard normal nodes (..., n_random) into each shape's own, in place."""
        from scipy.special import ndtr

        for k, shape in enumerate(self.shapes):
            if shape in _BOUNDED:
                tail = 2 * ndtr(-np.abs(normal[..., k]))
                inward = tail if shape == "uniform" else np.sqrt(tail)
                normal[..., k] = np.sign(normal[..., k]) * (1 - inward)
        return normal

    def mixing(self, vector: Floats, nodes: Floats, log_weights: Floats) -> tuple[Mixing, Floats]:
        """The mixing distribution on (n_sets, n_random, n_nodes) nodes, and the fixed part."""
        fixed, mean, factor = self.split(vector)
        return Mixing(
            nodes=nodes, log_weights=log_weights, mean=mean, factor=factor, signs=self.signs
        ), fixed

    def gradients(self, scores: Scores) -> Floats:
        """(n_people, n_parameters) Derivatives by the vector."""
        by_factor = scores.factor[:, self.free[0], self.free[1]]
        return np.asarray(np.hstack([scores.fixed, scores.mean, by_factor]) / self.units)

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return [(m, k) for k, m in zip(*self.free, strict=True) if k != m]

    @property
    def correlations(self) -> list[str]:
        return [f"corr({self.random[m]}, {self.random[k]})" for m, k in self._pairs]

    @property
    def names(self) -> list[str]:
        """The names of what ``reported`` gives."""
        named = list(zip(self.random, self.shapes, strict=True))
        spread = dict.fromkeys(_SIGNS, "log_sd") | dict.fromkeys(_BOUNDED, "half_width")
        return [
            *self.fixed,
            *(f"log_mean({name})" if shape in _SIGNS else name for name, shape in named),
            *(f"{spread.get(shape, 'sd')}({name})" for name, shape in named if shape != "point"),
            *self.correlations,
        ]

    @property
    def vector_names(self) -> list[str]:
        """For each entry of the vector, the reported parameter that it bears on most."""
        names, first = self.names, len(self.fixed) + len(self.random)
        spreads, correlations = iter(names[first:]), iter(self.correlations)
        entries = zip(*self.free, strict=True)
        return [*names[:first], *(next(spreads if k == m else correlations) for k, m in entries)]

    @property
    def is_logged(self) -> Bools:
        """Whether each entry of the vector belongs to a lognormal coefficient."""
        logged = self.signs != 0
        return np.concatenate([np.zeros(len(self.fixed), bool), logged, logged[self.free[0]]])

    def sign_free(self, vector: Floats) -> Floats:
        """The vector with the factor replaced by the symmetric root of the covariance."""
        first = len(self.fixed) + len(self.random)
        factor = np.zeros((len(self.random),) * 2)
        factor[self.free] = vector[first:]
        left, lengths, _ = np.linalg.svd(factor)
        return np.append(vector[:first], ((left * lengths) @ left.T)[self.free])

    def reported(self, vector: Floats) -> Floats:
        """Fixed coefficients, means, spreads and correlations, as users read them."""
        fixed, mean, factor = self.split(vector)
        covariance = factor @ factor.T
        spread = np.sqrt(covariance.diagonal())
        correlations = [covariance[m, k] / (spread[m] * spread[k]) for m, k in self._pairs]
        return np.concatenate([fixed, mean, spread[np.unique(self.free[0])], correlations])

    @cached_property
    def fitted_nodes(self) -> tuple[Floats, Floats]:
        """The dense nodes (n_points, n_random) and weights that stand for a fitted distribution."""
        n_random = len(self.random)
        size = _FITTED_NODES.get(n_random, _FITTED_NODES_BEYOND) if len(self.free[0]) else 1
        nodes, weights = shared_nodes(size, n_random)
        return self.standardise(nodes), weights

    def points(self, vector: Floats) -> Floats:
        _, mean, factor = self.split(vector)
        return move_nodes(self.fitted_nodes[0], mean, factor, self.signs)

    def source(self, vector: Floats) -> MovedNodes:
        """The distribution at one vector, as a single movement of the fitted nodes."""
        _, mean, factor = self.split(vector)
        return MovedNodes(
            nodes=self.fitted_nodes[0], means=mean[None], factors=factor[None], signs=self.signs
        )

    def draws(self, vectors: Floats, kind: DrawKind) -> Draws:
        """A fit's draws, from (n_chains, n_draws, n_parameters) vectors."""
        parts = [self.split(vector) for vector in vectors.reshape(-1, vectors.shape[2])]
        fixed, means, factors = map(np.array, zip(*parts, strict=True))
        points = MovedNodes(
            nodes=self.fitted_nodes[0], means=means, factors=factors, signs=self.signs
        )
        return Draws(kind=kind, shape=vectors.shape[:2], points=points, fixed=fixed)
