"""Passes over the data. Each gives sums over people, and holds the kernel a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.answers.density import log_likelihoods
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.scoring import HELD_OUT_SUMS, held_out_sums
from rcgrid.numerics.threads import map_threads
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel
from rcgrid.tastes.nodes import State


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """For each fold: some rows of Z'Z (or all), Z'y, and the weighted number of rows."""

    gram: Floats  # (n_folds, n_columns, n_points)
    linear: Floats  # (n_folds, n_points)
    n_rows: Floats  # (n_folds,)

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        return CrossProducts(
            self.gram + other.gram, self.linear + other.linear, self.n_rows + other.n_rows
        )


@dataclass(frozen=True, eq=False)
class KernelOnGrid:
    """A kernel at (n_points, n_random) points and (n_fixed,) coefficients: Z, for any rows."""

    kernel: Kernel
    points: Floats
    fixed: Floats

    def on(self, columns: Ints) -> "KernelOnGrid":
        return replace(self, points=self.points[columns])

    def matrix(self, design: Design) -> Floats:
        return self.kernel.evaluator.matrix(design, self.points, self.fixed)

    def log_likelihoods(self, design: Design) -> Floats:
        return self.kernel.evaluator.log_likelihoods(design, self.points, self.fixed)

    def cross_products(
        self, design: Design, columns: Ints | None, folds: Folds | None
    ) -> CrossProducts:
        """Z'Z on the given rows of it, or whole; for each fold, or for all the data as one."""

        def one(chunk: Design, fold: int) -> tuple[Floats, Floats, float]:
            matrix, weights = self.matrix(chunk), chunk.layout.row_weights
            linear = (weights * chunk.layout.outcome) @ matrix
            if (weights != 1.0).any():
                matrix *= np.sqrt(weights)[:, None]
            left = matrix if columns is None else matrix.take(columns, axis=1)
            return left.T @ matrix, linear, weights.sum()

        n_folds, n_points = folds.count if folds else 1, len(self.points)
        n_columns = n_points if columns is None else len(columns)
        gram, linear = np.zeros((n_folds, n_columns, n_points)), np.zeros((n_folds, n_points))
        n_rows = np.zeros(n_folds)
        # A chunk with fewer rows than its product has would spend its time adding up products.
        width = min(n_points, 2**20 // max(n_columns, 1))
        for fold, parts in _by_fold(design.for_squares, one, folds, width):
            for total, part in zip((gram, linear, n_rows), parts, strict=True):
                total[fold] += part
        return CrossProducts(gram, linear, n_rows)

    def gram_times(self, design: Design, vector: Floats) -> Floats:
        """Z'Z times a vector."""

        def one(chunk: Design) -> Floats:
            matrix = self.matrix(chunk)
            return (chunk.layout.row_weights * (matrix @ vector)) @ matrix

        return sum(design.for_squares.map(one, len(vector)), np.zeros(len(vector)))

    def held_out(self, design: Design, folds: Folds, paths: Floats) -> Floats:
        """(n_folds, HELD_OUT_SUMS, n_penalties) from weights (n_folds, n_penalties, n_points)."""
        used = [np.flatnonzero(path.any(axis=0)) for path in paths]
        compact = [path[:, columns].T.copy() for path, columns in zip(paths, used, strict=True)]

        def one(chunk: Design, fold: int) -> Floats:
            return held_out_sums(self.on(used[fold]).matrix(chunk) @ compact[fold], chunk.layout)

        totals = np.zeros((folds.count, len(HELD_OUT_SUMS), paths.shape[1]))
        for fold, part in _by_fold(design.for_squares, one, folds, len(self.points)):
            totals[fold] += part
        return totals

    def log_likelihood(self, design: Design, weights: Floats) -> float:
        values = log_likelihoods(
            State(self.points, weights[None], self.fixed), design, self.kernel.evaluator
        )
        return float(design.layout.weights @ values)

    def fixed_scores(self, design: Design, weights: Floats) -> Floats:
        """(n_people, n_fixed) Each person's weighted score for the fixed coefficients."""
        scores = self.kernel.evaluator.scores(
            design, Mixing.on_points(self.points, weights), self.fixed
        )
        return scores.fixed * design.layout.weights[:, None]


def _by_fold[T](
    design: Design, function: Callable[[Design, int], T], folds: Folds | None, width: int
) -> Iterator[tuple[int, T]]:
    """``function`` of chunks that each lie in one fold."""
    if folds is None:
        return design.map(lambda chunk: (0, function(chunk, 0)), width)
    return map_threads(
        lambda job: (job[0], function(job[1](), job[0])), design.by_fold(folds, width)
    )
