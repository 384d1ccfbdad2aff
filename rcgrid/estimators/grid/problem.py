"""The problem that every grid estimator solves: weights on given points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.folds import HELD_OUT_SUMS, Folds, held_out_sums
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.simplex import low_rank
from rcgrid.numerics.simplex.likelihood import Blocks, scaled_likelihoods
from rcgrid.numerics.simplex.quadratic import DenseQuadratic, Quadratic, penalty_path
from rcgrid.numerics.threads import map_threads
from rcgrid.postestimation.individuals import log_likelihoods
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel
from rcgrid.tastes.nodes import State

# Up to this many points the Gram matrix is formed whole, and cvxpy gives the weights.
DENSE_POINTS = 1000
# Up to this many it is also formed whole if the kernel's numerical rank turns out to be high.
_DENSE_IF_HIGH_RANK = 4000
# The sample of points and of rows from which the skeleton is picked.
_CANDIDATES = 1500
_SAMPLE_ROWS = 3000
# Likelihoods are kept between Newton steps up to this many numbers, and recomputed beyond it.
_KEPT_LIKELIHOODS = 50_000_000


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
        state = State(self.points, weights[None], self.fixed)
        return float(design.layout.weights @ log_likelihoods(state, design, self.kernel.evaluator))

    def fixed_scores(self, design: Design, weights: Floats) -> Floats:
        """(n_people, n_fixed) Each person's weighted score for the fixed coefficients."""
        mixing = Mixing.on_points(self.points, weights)
        scores = self.kernel.evaluator.scores(design, mixing, self.fixed)
        return scores.fixed * design.layout.weights[:, None]


def require_room_for_likelihoods(n_people: int, n_points: int) -> None:
    require_memory(
        3 * n_people * n_points,
        f"The likelihoods of {n_people:,} people at {n_points:,} points",
        "Use fewer points, or ElasticNet, which takes the data in chunks.",
    )


def _by_fold[T](
    design: Design, function: Callable[[Design, int], T], folds: Folds | None, width: int
) -> Iterator[tuple[int, T]]:
    """``function`` of chunks that each lie in one fold."""
    if folds is None:
        return design.map(lambda chunk: (0, function(chunk, 0)), width)
    return map_threads(
        lambda job: (job[0], function(job[1](), job[0])), design.by_fold(folds, width)
    )


@dataclass(frozen=True, eq=False)
class GridProblem:
    """The points and the fixed coefficients, settled: what ``GridEstimator.solve`` is given.

    Attributes
    ----------
    workspace
        The model on the data.
    points
        (n_points, n_random) The grid, with columns in the order of ``design.random``.
    fixed
        (n_fixed,) The fixed coefficients, in the order of ``design.fixed``.

    Examples
    --------
    >>> import numpy as np
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
    >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
    >>> problem.points.shape
    (2, 1)
    """

    workspace: Workspace
    points: Floats
    fixed: Floats

    @cached_property
    def kernel(self) -> KernelOnGrid:
        """The model's kernel at these points. :meta private:"""
        return KernelOnGrid(self.workspace.kernel, self.points, self.fixed)

    @property
    def design(self) -> Design:
        """The model's columns on the data.

        Examples
        --------
        >>> import numpy as np
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
        >>> problem.design.random, problem.design.fixed
        (('time',), ('cost',))
        """
        return self.workspace.design

    def with_fixed(self, fixed: Floats) -> "GridProblem":
        """The same problem at other fixed coefficients.

        Parameters
        ----------
        fixed
            (n_fixed,) In the order of ``design.fixed``.

        Returns
        -------
        GridProblem
            A new one, on the same points.

        Examples
        --------
        >>> import numpy as np
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
        >>> problem.with_fixed(np.array([-0.05])).fixed
        array([-0.05])
        """
        return replace(self, fixed=fixed)

    def log_likelihood(self, weights: Floats) -> float:
        """The log-likelihood of the data under some weights on the points.

        Parameters
        ----------
        weights
            (n_points,) None negative, with a sum of 1.

        Returns
        -------
        float
            The sum over people, with their sampling weights.

        Examples
        --------
        >>> import numpy as np
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
        >>> round(problem.log_likelihood(np.array([0.5, 0.5])))
        -3052
        """
        return self.workspace.source.total(partial(self.kernel.log_likelihood, weights=weights))

    def log_likelihoods(self) -> Floats:
        """The log-likelihood of each person's choices at each point.

        Returns
        -------
        numpy.ndarray
            (n_people, n_points) Without sampling weights, which are ``design.layout.weights``.

        Examples
        --------
        >>> import numpy as np
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
        >>> problem.log_likelihoods().shape
        (3593, 2)
        """
        require_room_for_likelihoods(self.design.layout.n_people, len(self.points))
        return np.concatenate(list(self.design.map(self.kernel.log_likelihoods, len(self.points))))

    def likelihood_blocks(self, design: Design) -> Blocks:
        """The scaled likelihoods of these people, a block at a time. :meta private:"""

        def block(chunk: Design) -> tuple[Floats, Floats]:
            return scaled_likelihoods(self.kernel.log_likelihoods(chunk))[0], chunk.layout.weights

        width = len(self.points)
        if design.layout.n_people * width > _KEPT_LIKELIHOODS:
            return lambda function: design.map(lambda chunk: function(*block(chunk)), width)
        kept = list(design.map(block, width))
        return lambda function: map_threads(lambda pair: function(*pair), kept)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The least-squares objective on all the data. :meta private:"""
        if self._is_dense:
            return DenseQuadratic(self._totals.gram[0], self._totals.linear[0])
        source, kernel = self.workspace.source, self.kernel
        return low_rank.StreamedQuadratic(
            linear=self._linear.linear[0],
            product=lambda vector: source.total(partial(kernel.gram_times, vector=vector)),
            block=lambda columns: self._pass(kernel.on(columns), None, None).gram[0],
            factor=lambda: self._factor,
        )

    def dense_quadratic(self) -> DenseQuadratic:
        """The objective with its whole Gram matrix, whatever the size of the grid.

        :meta private:
        """
        totals = self._totals if self._is_dense else self._pass(self.kernel, None, None)
        return DenseQuadratic(totals.gram[0], totals.linear[0])

    @property
    def penalties(self) -> Floats:
        """The 101 penalties of the path, from the largest down to 0. :meta private:"""
        totals = self._totals if self._is_dense else self._linear
        return penalty_path(totals.linear[0], totals.n_rows[0])

    def training_quadratics(self, folds: Folds, dense: bool) -> Callable[[int], Quadratic]:
        """The objective without each fold. :meta private:"""
        columns = None if dense or self._is_dense else self._skeleton
        parts = self._pass(self.kernel, columns, folds)
        total = CrossProducts(*(a.sum(axis=0)[None] for a in vars(parts).values()))
        if self._is_dense or not dense:
            vars(self).setdefault("_totals", total)

        def without(fold: int) -> Quadratic:
            # A training fold is the total minus the held-out part, so the data is read once.
            gram, linear = total.gram[0] - parts.gram[fold], total.linear[0] - parts.linear[fold]
            if columns is None:
                return DenseQuadratic(gram, linear)
            return low_rank.FactorQuadratic(low_rank.nystrom_factor(gram, columns), linear)

        return without

    def _pass(
        self, kernel: KernelOnGrid, columns: Ints | None, folds: Folds | None
    ) -> CrossProducts:
        n_points = len(kernel.points)
        n_columns = n_points if columns is None else len(columns)
        require_memory(
            ((folds.count if folds else 1) + 8) * n_columns * n_points,
            f"The Gram matrices of {n_points:,} points",
            'Use fewer points, or penalty="max", which needs no cross-validation. Constraints '
            "always need the whole matrix.",
        )
        function = partial(kernel.cross_products, columns=columns, folds=folds)
        return self.workspace.source.total(function)

    @cached_property
    def _is_dense(self) -> bool:
        n_points = len(self.points)
        if DENSE_POINTS < n_points <= _DENSE_IF_HIGH_RANK:
            return 2 * len(self._skeleton) > min(n_points, _CANDIDATES)
        return n_points <= DENSE_POINTS

    @cached_property
    def _skeleton(self) -> Ints:
        candidates = np.random.default_rng(0).permutation(len(self.points))[:_CANDIDATES]
        sample = self.design.for_squares.sample(_SAMPLE_ROWS)
        matrix = np.concatenate(list(sample.map(self.kernel.on(candidates).matrix, _CANDIDATES)))
        return candidates[low_rank.skeleton(matrix)]

    @cached_property
    def _totals(self) -> CrossProducts:
        return self._pass(self.kernel, None if self._is_dense else self._skeleton, None)

    @cached_property
    def _linear(self) -> CrossProducts:
        """Z'y, from the pass that has been made already or else from the cheapest one."""
        if "_totals" in vars(self):
            return self._totals
        return self._pass(self.kernel, np.zeros(0, dtype=np.int64), None)

    @cached_property
    def _factor(self) -> Floats:
        return low_rank.nystrom_factor(self._totals.gram[0], self._skeleton)
