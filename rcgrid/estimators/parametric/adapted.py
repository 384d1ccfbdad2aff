"""The simulated likelihood on nodes adapted to each person, with its exact gradient.

Each person's log-likelihood is approximated once by a quadratic. Under any parameters that gives a
normal close to their posterior, and the nodes are held in that normal's coordinates. So they stay
put where a person's choices say much, move with the population where those say little, and the
likelihood stays smooth and accurate well away from where they were adapted.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from rcgrid.estimators.parametric.family import Family
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.mixing import Scores
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.threads import map_threads
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.adapted import adapt, log_volumes

# Added to the information, whose units are of order 1, since a spread of 0 has none.
_LEAST_INFORMATION = 0.5


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Some people, their nodes, and the quadratic ``linear @ u - u @ information @ u / 2``.

    ``u`` is ``mean + factor @ z`` for standard normal ``z``, followed by the fixed coefficients.
    """

    design: Design
    kernel: Evaluator
    information: Floats  # (n_people, n_random, n_random + n_fixed)
    linear: Floats  # (n_people, n_random)
    fixed_information: Floats  # (n_fixed, n_fixed), summed over the people with their weights
    offsets: Floats  # (n_people, n_random, n_nodes)
    log_weights: Floats  # (n_people, n_nodes)

    @classmethod
    def of(
        cls,
        kernel: Evaluator,
        family: Family,
        vector: Floats,
        count: int,
        seed: int,
        is_rough: bool,
        design: Design,
    ) -> "_Chunk":
        fixed, mean, factor, moves = family.shifted(design, vector)
        layout, transforms, size, means = design.layout, family.transforms, len(mean), mean + moves
        mixture = np.ones(1), means[:, None], factor[None]
        nodes = adapt(design, kernel, mixture, transforms, fixed, count, seed, is_rough)
        z = nodes.modes.places[:, 0, :, None]
        points = transforms.values(transforms.latent(z, means, factor))
        chances = kernel.matrix(design, points.swapaxes(1, 2), fixed)
        stretch = transforms.chain(np.ones_like(z) * transforms.node_slopes(z), points)[..., 0]
        x = kernel.utility_slopes(design, points.swapaxes(1, 2), fixed)
        x[:, :size] *= stretch[layout.person_of_row]
        # An outside good's row is 0, so it adds nothing to these sums.
        typical = np.add.reduceat(chances * x, layout.case_starts[:-1])
        weighted, rows, cases = chances * x[:, :size], layout.person_rows, layout.person_starts
        information = np.array(
            [
                weighted[a:b].T @ x[a:b] - typical[c:d, :size].T @ typical[c:d]
                for (a, b), (c, d) in zip(pairwise(rows), pairwise(cases), strict=True)
            ]
        )
        slopes = np.add.reduceat(layout.outcome[:, None] * x[:, :size] - weighted, rows[:-1])
        rest, typical = x[:, size:], typical[:, size:]
        fixed_information = (rest.T * layout.row_weights * chances[:, 0]) @ rest
        fixed_information -= (typical.T * layout.weights[layout.person_of_case]) @ typical
        u = np.hstack([means + z[..., 0] @ factor.T, np.tile(fixed, (len(z), 1))])
        linear = slopes + np.einsum("nkm,nm->nk", information, u)
        quadratic = information, linear, fixed_information
        return cls(design, kernel, *quadratic, nodes.offsets, nodes.log_weights)

    def scores(self, family: Family, vector: Floats) -> tuple[Floats, Floats]:
        design, transforms = self.design, family.transforms
        fixed, mean, factor, moves = family.shifted(design, vector)
        size = len(mean)
        pulled, roots = _roots(self.information, factor)
        covariances = roots @ roots.swapaxes(1, 2)
        residual = (self.linear - self.information @ np.append(mean, fixed))[..., None]
        if family.latent_shifts.size:
            residual -= self.information[..., :size] @ moves[..., None]
        centres = covariances @ (factor.T @ residual)
        z = roots @ self.offsets
        z += centres
        logs = self.log_weights + log_volumes(roots)[:, None] - 0.5 * np.einsum("nkr,nkr->nr", z, z)
        points = transforms.values(transforms.latent(z, mean + moves, factor))
        values, shares, slopes, by_fixed = self.kernel.weighted_slopes(design, points, fixed, logs)
        slopes = transforms.chain(slopes, points)
        by_factor = slopes @ transforms.nodes(z).swapaxes(1, 2)
        # The nodes move with the parameters too. With endless nodes that would change nothing, and
        # with these it cancels most of the noise in the terms above.
        by_z = factor.T @ slopes * transforms.node_slopes(z) - z * shares[:, None]
        along = covariances @ by_z.sum(axis=2, keepdims=True)
        inner = np.tril(self.offsets @ by_z.swapaxes(1, 2) @ roots)
        inner += np.tril(inner, -1).swapaxes(1, 2) + np.eye(size)
        outer = along @ centres.swapaxes(1, 2)
        by_precision = roots @ inner @ roots.swapaxes(1, 2) + outer + outer.swapaxes(1, 2)
        by_factor += residual @ along.swapaxes(1, 2) - pulled[:, :size] @ by_precision
        back = (pulled @ along)[..., 0]
        by_mean, by_fixed = slopes.sum(axis=2) - back[:, :size], by_fixed - back[:, size:]
        return values, family.gradients(design, Scores(values, by_fixed, by_mean, by_factor))

    def expected_information(self, family: Family, vector: Floats) -> Floats:
        """Of the vector in the data's units, were the quadratics exact."""
        factor, (rows, columns) = family.split(vector)[2], family.free
        size, weights = len(factor), self.design.layout.weights[:, None, None]
        pulled, roots = _roots(self.information, factor)
        lost = pulled @ roots
        kept = self.information - lost[:, :size] @ lost.swapaxes(1, 2)
        by_mean, lost_fixed = (weights * kept).sum(axis=0), lost[:, size:]
        by_fixed = self.fixed_information - np.tensordot(
            weights * lost_fixed, lost_fixed, ([0, 2], [0, 2])
        )
        kept = kept[:, :, :size]
        half = kept @ factor
        a, b, c, d = rows[:, None], columns[:, None], rows, columns
        by_factor = np.tensordot(weights * kept, factor.T @ half, (0, 0))[a, c, b, d]
        by_factor += np.tensordot(weights * half, half, (0, 0))[a, d, c, b]
        first = np.block([[by_fixed, by_mean[:, size:].T], [by_mean[:, size:], by_mean[:, :size]]])
        across = np.zeros((len(first), len(rows)))
        return np.block([[first, across], [across.T, by_factor]])


def _roots(information: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """The information times the factor, and the roots of the posteriors' covariances."""
    pulled = information.swapaxes(1, 2) @ factor
    precision = np.eye(len(factor)) + factor.T @ pulled[:, : len(factor)]
    return pulled, np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)


class AdaptedLikelihood:
    """Each person's log-likelihood and gradient, on nodes adapted at one vector of parameters."""

    def __init__(
        self,
        design: Design,
        kernel: Evaluator,
        family: Family,
        vector: Floats,
        count: int,
        seed: int,
        is_rough: bool = False,
    ) -> None:
        size = len(family.random)
        require_memory(
            design.layout.n_people * count * (size + 1),
            f"{count:,} adapted nodes for each of {design.layout.n_people:,} people",
            "Use fewer nodes, or HierarchicalBayes.",
        )
        self._family = family
        # At least two chunks, if there is work for two threads.
        width = max(count, min(2**21 // design.layout.n_rows, 16 * count))
        adapted = partial(_Chunk.of, kernel, family, vector, count, seed, is_rough)
        self._chunks = list(design.map(adapted, width))

    def __call__(self, vector: Floats) -> tuple[Floats, Floats]:
        parts = map_threads(lambda chunk: chunk.scores(self._family, vector), self._chunks)
        values, gradients = map(np.concatenate, zip(*parts, strict=True))
        return values, gradients

    def covariance(self, vector: Floats) -> Floats:
        """Roughly the inverse of the curvature, even with fewer people than parameters."""
        family = self._family
        total = sum(chunk.expected_information(family, vector) for chunk in self._chunks)
        total = total / np.outer(family.units, family.units)
        return np.asarray(np.linalg.inv(total + _LEAST_INFORMATION * np.eye(len(vector))))
