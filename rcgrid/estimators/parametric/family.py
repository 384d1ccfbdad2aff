"""A parametric family of coefficients: its parameters, their scale, their names and their nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.logit.mixing import Mixing, Scores, move_nodes
from rcgrid.numerics.nodes import shared_nodes
from rcgrid.numerics.transforms import BOUNDED, SIGNS, signs_of, standardise
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.parameter_index import SCALE
from rcgrid.spec.traits import Traits
from rcgrid.tastes.draws import DrawKind, Draws, Mixtures
from rcgrid.tastes.normals import TransformedNormals

# How many nodes stand for the fitted distribution, in one, two and more dimensions.
_FITTED_NODES = {1: 801, 2: 3000}
_FITTED_NODES_BEYOND = 4096
# How far, in standard errors, draws of a spread may overstate it on average.
_MOST_EXCESS = 0.15


def read_shapes(design: Design, distributions: Mapping[str, str] | None) -> tuple[str, ...]:
    """Each random coefficient's shape: by default normal, and for a scale lognormal."""
    given, scale = distributions or {}, design.special.scale
    for name in given:
        if name not in design.random:
            note = "" if scale is None else f" The price's coefficient is named {SCALE!r} here."
            raise SpecificationError(
                f"distributions names {name!r}, which is not a random coefficient. "
                f"{suggest(name, design.random)}{note}"
            )
    if scale is not None and given.get(SCALE) == "negative_lognormal":
        raise SpecificationError(
            f'The {SCALE} is minus the price\'s coefficient, so it is positive. Use "lognormal".'
        )
    return tuple(
        given.get(name, "lognormal" if k == scale else "normal")
        for k, name in enumerate(design.random)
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
    traits: Traits

    @classmethod
    def of(
        cls, workspace: Workspace, distributions: Mapping[str, str] | None, correlated: bool
    ) -> "Family":
        design, traits = workspace.design, workspace.terms.traits
        shapes = read_shapes(design, distributions)
        scales, weights = design.scales.copy(), design.layout.weights
        for place, (k, trait) in enumerate(traits.shifts, -len(traits.shifts)):
            if shapes[k] in SIGNS:  # The shift of a log owes nothing to the column's units.
                scales[place] = np.sqrt(weights @ design.traits[:, trait] ** 2 / weights.sum())
        return cls(
            random=design.random,
            fixed=design.fixed,
            shapes=shapes,
            correlated=correlated,
            scales=scales,
            traits=traits,
        )

    @cached_property
    def log_shifts(self) -> Ints:
        """(3, n) For each shift of a log: its place among the fixed, its coefficient, its trait."""
        shifts = enumerate(self.traits.shifts, len(self.fixed) - len(self.traits.shifts))
        found = [(place, k, trait) for place, (k, trait) in shifts if self.signs[k]]
        return np.array(found, dtype=np.int64).reshape(-1, 3).T

    @cached_property
    def signs(self) -> Floats:
        return signs_of(self.shapes)

    @cached_property
    def free(self) -> tuple[Ints, Ints]:
        """The rows and columns of the factor's free entries. Bounded shapes stay independent."""
        joint = np.array([shape not in (*BOUNDED, "point") for shape in self.shapes], dtype=bool)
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
        vector = np.concatenate([fixed, mean, np.diag(spread)[self.free]])
        vector[self.log_shifts[0]] = 0.0
        return vector

    def with_positive_spreads(self, vector: Floats) -> Floats:
        """The same distribution, since the sign of a column of the factor is arbitrary."""
        flips = np.where(self.split(vector)[2].diagonal() < 0, -1.0, 1.0)
        kept = np.ones(len(self.fixed) + len(self.random))
        return np.asarray(vector * np.append(kept, flips[self.free[1]]))

    def with_spreads_of_at_least(self, vector: Floats, least: Floats | float) -> Floats:
        """The vector with the factor's diagonal kept this far from 0, on the side where it is."""
        rows, columns = self.free
        is_spread = np.append(np.zeros(len(vector) - len(rows), dtype=bool), rows == columns)
        return np.where(is_spread, np.copysign(np.maximum(np.abs(vector), least), vector), vector)

    def log_locations(self, design: Design, vector: Floats) -> Floats:
        """(n_people, n_random) What each person's traits add to the log of each lognormal."""
        places, shifted, by = self.log_shifts
        if not len(places):
            return np.zeros((design.layout.n_people, len(self.random)))
        slopes = np.zeros((design.traits.shape[1], len(self.random)))
        slopes[by, shifted] = (vector / self.units)[places]
        return design.traits @ slopes

    def bound(self, design: Design, vector: Floats) -> tuple[Design, Floats, Floats, Floats]:
        """The design, fixed coefficients, means and factor on which a vector's likelihood is taken.

        The shift of a lognormal's log multiplies its column, and is no product with a trait.
        That of the scale's log multiplies every column.
        """
        fixed, mean, factor = self.split(vector)
        places, shifted, _ = self.log_shifts
        if len(places):
            fixed[places] = 0.0
            times = np.exp(self.log_locations(design, vector))[design.layout.person_of_row]
            if (scale := design.special.scale) is not None and scale in shifted:
                whole = times[:, [scale]]
                times[:, scale] = 1.0
                times *= whole
                design = replace(design, x_fixed=design.x_fixed * whole)
            design = replace(design, x_random=design.x_random * times)
        return design, fixed, mean, factor

    def gradients(self, design: Design, scores: Scores) -> Floats:
        """(n_people, n_parameters) Derivatives by the vector, from scores on the bound design."""
        by_factor = scores.factor[:, self.free[0], self.free[1]]
        gradients = np.hstack([scores.fixed, scores.mean, by_factor])
        for place, k, trait in self.log_shifts.T:
            gradients[:, place] = scores.mean[:, k] * design.traits[:, trait]
        return np.asarray(gradients / self.units)

    def on_nodes(
        self, design: Design, kernel: Evaluator, nodes: Floats, weights: Floats, vector: Floats
    ) -> tuple[Floats, Floats]:
        """Each person's log-likelihood and its gradient, on (n_sets, n_random, n_nodes) nodes."""
        design, fixed, mean, factor = self.bound(design, vector)
        mixing = Mixing(
            nodes=nodes, log_weights=np.log(weights), mean=mean, factor=factor, signs=self.signs
        )
        scores = kernel.scores(design, mixing, fixed)
        return scores.values, self.gradients(design, scores)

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
        spread = dict.fromkeys(SIGNS, "log_sd") | dict.fromkeys(BOUNDED, "half_width")
        return [
            *self.fixed,
            *(f"log_mean({name})" if shape in SIGNS else name for name, shape in named),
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
        """Fixed coefficients, means where traits are 0, spreads and correlations."""
        fixed, mean, factor = self.split(vector)
        for place, (k, trait) in enumerate(self.traits.shifts, -len(self.traits.shifts)):
            mean[k] -= fixed[place] * self.traits.centres[trait]
        covariance = factor @ factor.T
        spread = np.sqrt(covariance.diagonal())
        correlations = [covariance[m, k] / (spread[m] * spread[k]) for m, k in self._pairs]
        return np.concatenate([fixed, mean, spread[np.unique(self.free[0])], correlations])

    def with_normal_spreads(self, vector: Floats, draws: Floats, slopes: Floats) -> Floats:
        """Draws whose spreads and correlations follow the (n_parameters, n_names) ``slopes``.

        A correlated spread is the length of a row of the factor. Noise in the row's entries only
        lengthens it, so plain draws can overstate it, and disagree with its standard error.
        Those that do not are kept.
        """
        if not self._pairs:
            return draws
        n, first = len(self.random), len(self.fixed) + len(self.random)
        linear = self.reported(vector) + (draws - vector) @ slopes
        spreads, entries = np.split(linear[:, first:], [n], axis=1)
        plain = np.array([np.linalg.norm(self.split(draw)[2], axis=1) for draw in draws])
        if ((plain - np.abs(spreads)).mean(axis=0) <= _MOST_EXCESS * spreads.std(axis=0)).all():
            return draws
        rows, columns = np.transpose(self._pairs)
        correlations = np.tile(np.eye(n), (len(draws), 1, 1))
        correlations[:, rows, columns] = correlations[:, columns, rows] = entries.clip(-1.0, 1.0)
        values, axes = np.linalg.eigh(correlations)
        factors = np.linalg.cholesky(axes * values.clip(1e-8)[:, None] @ axes.swapaxes(1, 2))
        factors *= (np.abs(spreads) / np.linalg.norm(factors, axis=2))[:, :, None]
        return np.hstack([draws[:, :first], factors[:, *self.free] * self.units[first:]])

    @cached_property
    def fitted_nodes(self) -> tuple[Floats, Floats]:
        """The dense nodes (n_points, n_random) and weights that stand for a fitted distribution."""
        n_random = len(self.random)
        size = _FITTED_NODES.get(n_random, _FITTED_NODES_BEYOND) if len(self.free[0]) else 1
        nodes, weights = shared_nodes(size, n_random)
        return standardise(nodes, self.shapes), weights

    def points(self, vector: Floats) -> Floats:
        _, mean, factor = self.split(vector)
        return move_nodes(self.fitted_nodes[0], mean, factor, self.signs)

    def tastes(
        self, estimate: Floats, vectors: Floats | None, kind: DrawKind
    ) -> TransformedNormals:
        """The tastes at a vector, with (n_chains, n_draws, n_parameters) draws of it if any."""
        fixed, mean, factor = self.split(estimate)
        draws = Draws()
        if vectors is not None:
            parts = [self.split(vector) for vector in vectors.reshape(-1, vectors.shape[2])]
            values, means, factors = map(np.array, zip(*parts, strict=True))
            mixtures = Mixtures.single(means, factors)
            draws = Draws(kind=kind, shape=vectors.shape[:2], mixtures=mixtures, fixed=values)
        nodes, weights = self.fitted_nodes
        return TransformedNormals.of(
            Mixtures.single(mean[None], factor[None]),
            self.shapes,
            nodes,
            names=self.random,
            weights=weights,
            fixed=fixed,
            draws=draws,
        )
