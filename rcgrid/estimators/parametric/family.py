"""A parametric family of coefficients: its parameters, their scale, their names and their nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.logit.mixing import Mixing, Scores
from rcgrid.numerics.nodes import shared_nodes
from rcgrid.numerics.transforms import LOGNORMAL, NORMAL, TRANSFORMS, Transforms, standardise
from rcgrid.results.parameters import CORRELATION, Parameter, ParameterTable, names_of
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
    if scale is not None and (own := TRANSFORMS[given.get(SCALE, NORMAL.name)]).sign < 0:
        raise SpecificationError(
            f"The {SCALE} is minus the price's coefficient, so it is positive. "
            f'Use "{own.negated.name}".'
        )
    return tuple(
        given.get(name, (LOGNORMAL if k == scale else NORMAL).name)
        for k, name in enumerate(design.random)
    )


@dataclass(frozen=True, eq=False)
class Family:
    """Maps a vector of order 1, whatever the columns' units, to coefficients.

    The vector holds the fixed coefficients, the means, and the free entries of the lower
    triangular factor, each multiplied by its column's scale.
    The means and the factor are those of the latent variables.
    """

    random: tuple[str, ...]
    fixed: tuple[str, ...]
    shapes: tuple[str, ...]
    correlated: bool
    scales: Floats  # (n_random + n_fixed,)
    traits: Traits
    table: ParameterTable

    @classmethod
    def of(
        cls, workspace: Workspace, distributions: Mapping[str, str] | None, correlated: bool
    ) -> "Family":
        design, traits = workspace.design, workspace.terms.traits
        shapes = read_shapes(design, distributions)
        scales, weights = design.scales.copy(), design.layout.weights
        for place, (k, trait) in enumerate(traits.shifts, -len(traits.shifts)):
            if TRANSFORMS[
                shapes[k]
            ].is_logged:  # The shift of a log owes nothing to the column's units.
                scales[place] = np.sqrt(weights @ design.traits[:, trait] ** 2 / weights.sum())
        table = ParameterTable(workspace.terms)
        return cls(design.random, design.fixed, shapes, correlated, scales, traits, table)

    @cached_property
    def transforms(self) -> Transforms:
        return Transforms.of(self.shapes)

    @property
    def has_spreads(self) -> bool:
        return len(self.free[0]) > 0

    @property
    def first_entry(self) -> int:
        """Where the factor's entries begin in the vector."""
        return len(self.fixed) + len(self.random)

    @cached_property
    def latent_shifts(self) -> Ints:
        """(3, n) Each shift that is no product with a column: its place, coefficient and trait."""
        shifts = enumerate(self.traits.shifts, len(self.fixed) - len(self.traits.shifts))
        found = [(place, k, t) for place, (k, t) in shifts if not self.transforms[k].is_linear]
        return np.array(found, dtype=np.int64).reshape(-1, 3).T

    @property
    def log_shifts(self) -> Ints:
        """The places of those that shift a log."""
        return np.asarray(self.latent_shifts[0, self.transforms.is_logged[self.latent_shifts[1]]])

    @cached_property
    def free(self) -> tuple[Ints, Ints]:
        """The rows and columns of the factor's free entries."""
        joint = np.array([x.can_correlate and self.correlated for x in self.transforms], dtype=bool)
        varies = np.array([each.spread is not None for each in self.transforms], dtype=bool)
        rows, columns = np.nonzero(np.diag(varies) | np.tril(np.outer(joint, joint)))
        return rows, columns

    @property
    def is_spread(self) -> Bools:
        """Whether each entry of the vector is on the factor's diagonal."""
        return np.append(np.zeros(self.first_entry, dtype=bool), self.free[0] == self.free[1])

    def by_entry[T: np.generic](self, fixed: NDArray[T], random: NDArray[T]) -> NDArray[T]:
        """For each entry of the vector, its coefficient's value among these."""
        return np.concatenate([fixed, random, random[self.free[0]]])

    @property
    def is_logged(self) -> Bools:
        """Whether each entry of the vector belongs to a coefficient's log."""
        return self.by_entry(np.zeros(len(self.fixed), dtype=bool), self.transforms.is_logged)

    @cached_property
    def units(self) -> Floats:
        """What each entry of the vector is divided by. The scale of a log shifts it instead."""
        random, fixed = np.split(self.scales, [len(self.random)])
        return self.by_entry(fixed, np.where(self.transforms.is_logged, 1.0, random))

    def split(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The fixed coefficients, the means and the factor in the data's units, of each vector."""
        n_random, edges = len(self.random), [len(self.fixed), self.first_entry]
        fixed, mean, entries = np.split(vector / self.units, edges, axis=-1)
        factor = np.zeros((*mean.shape, n_random))
        factor[..., *self.free] = entries
        return (
            fixed.copy(),
            mean - self.transforms.is_logged * np.log(self.scales[:n_random]),
            factor,
        )

    def start(self, scaled: Floats) -> Floats:
        """A vector to search from, given a plain logit's scaled coefficients, random ones first."""
        random, fixed = np.split(scaled, [len(self.random)])
        starts = [each.start(plain) for each, plain in zip(self.transforms, random, strict=True)]
        mean, spread = np.reshape(starts, (-1, 2)).T
        vector = np.concatenate([fixed, mean, np.diag(spread)[self.free]])
        vector[self.log_shifts] = 0.0
        return vector

    def with_positive_spreads(self, vector: Floats) -> Floats:
        """The same distribution, since the sign of a column of the factor is arbitrary."""
        is_flipped = self.split(vector)[2].diagonal(0, -2, -1)[..., self.free[1]] < 0
        vector = vector.copy()
        vector[..., self.first_entry :][is_flipped] *= -1
        return vector

    def with_spreads_of_at_least(self, vector: Floats, least: Floats | float) -> Floats:
        """The vector with the factor's diagonal kept this far from 0, on the side where it is."""
        far_enough = np.copysign(np.maximum(np.abs(vector), least), vector)
        return np.where(self.is_spread, far_enough, vector)

    def shifted(self, design: Design, vector: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """``split``, with the latent shifts taken out of the fixed coefficients.

        The fourth part is what those add to each person's (n_people, n_random) means.
        """
        (fixed, mean, factor), (places, of, by) = self.split(vector), self.latent_shifts
        moves = np.zeros((design.layout.n_people, len(mean)))
        for place, k, trait in zip(places, of, by, strict=True):
            moves[:, k] += fixed[place] * design.traits[:, trait]
        fixed[places] = 0.0
        return fixed, mean, factor, moves

    def mixing(
        self, design: Design, nodes: Floats, weights: Floats, vector: Floats
    ) -> tuple[Design, Mixing, Floats]:
        """What an evaluator's ``scores`` takes, on (n_sets, n_random, n_nodes) nodes.

        The shift of a log multiplies its column, and that of the scale's log every column, so that
        people can still share their points. Any other latent shift gives each their own means.
        """
        fixed, mean, factor, moves = self.shifted(design, vector)
        is_logged, shifted = self.transforms.is_logged, self.latent_shifts[1]
        if not is_logged[shifted].all():
            mean = mean + moves
        elif len(shifted):
            design, times = design.written_out, np.exp(moves)[design.layout.person_of_row]
            if (scale := design.special.scale) is not None and scale in shifted:
                whole = times[:, [scale]]
                times[:, scale] = 1.0
                times *= whole
                design = replace(design, x_fixed=design.x_fixed * whole)
            design = replace(design, x_random=design.x_random * times)
        return design, Mixing(nodes, np.log(weights), mean, factor, self.transforms), fixed

    def gradients(self, design: Design, scores: Scores) -> Floats:
        """(n_people, n_parameters) Derivatives by the vector."""
        by_factor = scores.factor[:, self.free[0], self.free[1]]
        gradients = np.hstack([scores.fixed, scores.mean, by_factor])
        for place, k, trait in self.latent_shifts.T:
            gradients[:, place] = scores.mean[:, k] * design.traits[:, trait]
        return np.asarray(gradients / self.units)

    def on_nodes(
        self, design: Design, kernel: Evaluator, nodes: Floats, weights: Floats, vector: Floats
    ) -> tuple[Floats, Floats]:
        """Each person's log-likelihood and its gradient, on (n_sets, n_random, n_nodes) nodes."""
        scores = kernel.scores(*self.mixing(design, nodes, weights, vector))
        return scores.values, self.gradients(design, scores)

    @cached_property
    def vector_parameters(self) -> list[Parameter]:
        """For each entry of the vector, the reported parameter that it bears on most."""
        of, names, transforms = self.table.of, self.random, self.transforms
        locations = [of(each.location, name) for each, name in zip(transforms, names, strict=True)]
        entries = [
            of(spread, names[k]) if k == m else of(CORRELATION, names[m], names[k])
            for k, m in zip(*self.free, strict=True)
            if (spread := transforms[k].spread)
        ]
        return [*self.table.fixed, *locations, *entries]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those that are reported: the fixed, the means, the spreads and the correlations."""
        return sorted(self.vector_parameters, key=lambda each: each.kind == CORRELATION)

    @property
    def names(self) -> list[str]:
        return names_of(self.parameters)

    def reported(self, vectors: Floats) -> Floats:
        """(n, n_parameters) The values of ``parameters`` at each of some vectors."""
        return self.table.of_normals(self.parameters, *self.split(vectors))

    def sign_free(self, vector: Floats) -> Floats:
        """The vector with the factor replaced by the symmetric root of the covariance."""
        factor = np.zeros((len(self.random),) * 2)
        factor[self.free] = vector[self.first_entry :]
        left, lengths, _ = np.linalg.svd(factor)
        return np.append(vector[: self.first_entry], ((left * lengths) @ left.T)[self.free])

    def with_normal_spreads(self, vector: Floats, draws: Floats, slopes: Floats) -> Floats:
        """Draws whose spreads and correlations follow the (n_parameters, n_names) ``slopes``.

        A correlated spread is the length of a row of the factor. Noise in the row's entries only
        lengthens it, so plain draws can overstate it, and disagree with its standard error.
        Those that do not are kept.
        """
        n, first, is_pair = len(self.random), self.first_entry, self.free[0] != self.free[1]
        if not is_pair.any():
            return draws
        linear = self.reported(vector[None]) + (draws - vector) @ slopes
        spreads, entries = np.split(linear[:, first:], [n], axis=1)
        plain = np.linalg.norm(self.split(draws)[2], axis=2)
        if ((plain - np.abs(spreads)).mean(axis=0) <= _MOST_EXCESS * spreads.std(axis=0)).all():
            return draws
        rows, columns = np.compress(is_pair, self.free, axis=1)
        correlations = np.tile(np.eye(n), (len(draws), 1, 1))
        correlations[:, rows, columns] = correlations[:, columns, rows] = entries.clip(-1.0, 1.0)
        values, axes = np.linalg.eigh(correlations)
        factors = np.linalg.cholesky(axes * values.clip(1e-8)[:, None] @ axes.swapaxes(1, 2))
        factors *= (np.abs(spreads) / np.linalg.norm(factors, axis=2))[:, :, None]
        return np.hstack([draws[:, :first], factors[:, *self.free] * self.units[first:]])

    def tastes(
        self, estimate: Floats, vectors: Floats | None = None, kind: DrawKind = "point"
    ) -> TransformedNormals:
        """The tastes at a vector, with (n_chains, n_draws, n_parameters) draws of it if any."""
        fixed, mean, factor = self.split(estimate)
        draws = Draws()
        if vectors is not None:
            values, means, factors = self.split(vectors.reshape(-1, vectors.shape[2]))
            mixtures = Mixtures.single(means, factors)
            draws = Draws(kind=kind, shape=vectors.shape[:2], mixtures=mixtures, fixed=values)
        size = _FITTED_NODES.get(len(mean), _FITTED_NODES_BEYOND) if self.has_spreads else 1
        nodes, weights = shared_nodes(size, len(mean))
        return TransformedNormals.of(
            Mixtures.single(mean[None], factor[None]),
            self.shapes,
            standardise(nodes, self.shapes),
            names=self.random,
            weights=weights,
            fixed=fixed,
            draws=draws,
        )
