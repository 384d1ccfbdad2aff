"""Least squares on grids too large for an (n_points, n_points) matrix.

Neighbouring points have nearly the same kernel column, so a few hundred *skeleton* columns span
the rest. Their products with all columns give a factor F with G close to FF' (Nystrom's method).
Cross-validation runs on that. The reported weights are then corrected, and checked, against the
exact G, which is only ever applied to a vector.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.simplex import active_set
from rcgrid.numerics.simplex.quadratic import TOLERANCE, Quadratic

# As shares of the largest: a pivot that adds nothing to the span, and an eigenvalue of rounding.
_PIVOT, _ROUNDING = 3e-9, 1e-13
# On the path, a direction of G is dropped when its eigenvalue is below this share of the penalty.
_SWAMPED = 1e-3
# A round costs the square of the points in play, so few join at a time.
_NEW_POINTS = 150
# Below this share of G's trace, a penalty leaves the weights sparse and the dual ill-posed.
_SPARSE_BELOW = 1e-9
# These only end a search that has stalled; the gap is checked afterwards.
_MOST_STEPS, _MOST_HALVINGS = 200, 40
# From the solution at a penalty within this ratio, Newton's method needs few steps.
_WARM_STEPS, _STAGE_RATIO = 30, 4
# Each stretch of the path has its own copy of F, so more would cost more than they save.
_STRETCHES = 10


def skeleton(sample: Floats) -> Ints:
    """The columns of a (n_rows, n_candidates) sample of the kernel that span the others."""
    from scipy.linalg.lapack import dpstrf

    gram = sample.T @ sample
    _, pivots, rank, _ = dpstrf(gram, tol=_PIVOT * gram.diagonal().max(), overwrite_a=True)
    return np.sort(np.asarray(pivots[: max(rank, 1)], dtype=np.int64) - 1)


def nystrom_factor(products: Floats, columns: Ints) -> Floats:
    """F (n_points, rank) from the rows ``columns`` of G, given as (n_columns, n_points)."""
    values, vectors = np.linalg.eigh(products[:, columns])
    kept = values >= _ROUNDING * values[-1]
    return np.ascontiguousarray(products.T @ (vectors[:, kept] / np.sqrt(values[kept])))


def project_on_simplex(values: Floats) -> Floats:
    """The nearest point of the simplex (Michelot's iteration)."""
    kept = values = values - values.max()
    level = -1.0
    while True:
        above = kept[kept > level]
        level = (above.sum() - 1.0) / len(above)
        if above.min() > level:
            return np.maximum(values - level, 0.0)
        kept = above


def solve_on_working_set(
    quadratic: Quadratic, block: Callable[[Ints], Floats], penalty: float, start: Floats | None
) -> Floats:
    """Solve on a few points, add those whose gradient is lowest, and repeat. For sparse weights."""
    n_points, random = len(quadratic.linear), np.random.default_rng(0)
    weights = np.zeros(n_points)
    working = random.permutation(n_points)[: 2 * _NEW_POINTS]
    if start is not None:
        working = np.union1d(working, np.argsort(-start)[:_NEW_POINTS])
    for _ in range(_MOST_STEPS):
        warm = weights[working] if weights.any() else None
        weights[working] = active_set.minimise(
            block(working), quadratic.linear[working], penalty, warm
        )
        gradient = quadratic.gradient(weights, penalty)
        violation = (weights @ gradient - gradient) / quadratic.scale(penalty)
        if violation.max() <= TOLERANCE / 2:
            break
        # The worst violators crowd in one spot, so a spread of the others comes with them.
        violators = np.argsort(-violation)[: np.count_nonzero(violation > TOLERANCE / 10)]
        spread = random.permutation(violators[_NEW_POINTS:])[: 2 * _NEW_POINTS]
        working = np.union1d(np.flatnonzero(weights), np.append(violators[:_NEW_POINTS], spread))
    return weights


@dataclass(eq=False)
class _SupportProducts:
    """F'F and F'1 over the support, kept up to date as a few points enter and leave."""

    support: Bools | None = None
    outer: Floats = field(default_factory=lambda: np.zeros(0))
    total: Floats = field(default_factory=lambda: np.zeros(0))

    def centred(self, factor: Floats, support: Bools) -> Floats:
        if self.support is None or (support != self.support).sum() > support.sum():
            rows = factor[support]
            self.outer, self.total = rows.T @ rows, rows.sum(axis=0)
        else:
            changed = np.flatnonzero(support != self.support)
            rows = factor[changed]
            signed = rows * np.where(support[changed], 1.0, -1.0)[:, None]
            self.outer += signed.T @ rows
            self.total += signed.sum(axis=0)
        self.support = support
        return self.outer - np.outer(self.total, self.total / support.sum())


@dataclass(frozen=True, eq=False)
class FactorQuadratic(Quadratic):
    """G = FF', solved by Newton's method on the dual, which has one unknown per column of F."""

    factor: Floats
    linear: Floats
    products: _SupportProducts = field(default_factory=_SupportProducts)

    def diagonal(self) -> Floats:
        return np.asarray(np.einsum("rk,rk->r", self.factor, self.factor))

    def times(self, weights: Floats) -> Floats:
        return self.factor @ (weights @ self.factor)

    def descend(self, penalty: float, start: Floats | None) -> Floats:
        if _is_sparse(self, penalty):
            return solve_on_working_set(
                self, lambda rows: self.factor[rows] @ self.factor[rows].T, penalty, start
            )
        if start is not None:
            weights, solved = self._newton(penalty, start, _WARM_STEPS)
            if solved:
                return weights
        # Newton's method needs a near start, so come down from a penalty that gives even weights.
        weights = np.full(len(self.linear), 1.0 / len(self.linear))
        stage = self._base_scale * len(self.linear)
        while (stage := stage / _STAGE_RATIO) > penalty:
            weights, _ = self._newton(stage, weights, _WARM_STEPS)
        return self._newton(penalty, weights, _MOST_STEPS)[0]

    def path(self, penalties: Floats) -> Floats:
        """As for any quadratic, but each stretch drops the directions that its penalty swamps."""
        values, vectors = np.linalg.eigh(self.factor.T @ self.factor)
        rotated = self.factor @ vectors
        path: list[Floats] = []
        for stretch in np.array_split(penalties, _STRETCHES):
            least = min(stretch[stretch > 0], default=0.0)
            kept = values >= min(_SWAMPED * least, values[-1])
            reduced = FactorQuadratic(rotated.compress(kept, axis=1), self.linear)
            for penalty in stretch:
                start = path[-1] if path else None
                if len(path) > 1 and penalty > 0:
                    start = 2 * path[-1] - path[-2]  # Only F'start is used, so signs are free.
                path.append(reduced.solve(penalty, start))
        return np.array(path)

    def _newton(self, penalty: float, start: Floats, max_steps: int) -> tuple[Floats, bool]:
        """Find v with ``v = F'w``, where w is the projection of ``(c - Fv) / penalty``."""
        from scipy.linalg.lapack import dposv

        dual = start @ self.factor
        pull = self.linear - self.factor @ dual
        pull -= pull.max()
        weights = project_on_simplex(pull / penalty)
        settled = False
        for _ in range(max_steps):
            residual = weights @ self.factor - dual
            # The gap is at most twice the largest entry of F times the residual.
            allowed = TOLERANCE / 2 * self.scale(penalty)
            is_small = 4 * (residual @ residual) * self._base_scale <= allowed**2
            if is_small or (settled and self.gap(weights, penalty) <= TOLERANCE / 2):
                return weights, True
            hessian = self.products.centred(self.factor, weights > 0) / penalty
            hessian[np.diag_indices_from(hessian)] += 1.0
            step = dposv(hessian.T, residual, lower=True, overwrite_a=True)[1]
            change, slope, length = self.factor @ step, residual @ step, 1.0
            for _ in range(_MOST_HALVINGS):
                trial = project_on_simplex((pull - length * change) / penalty)
                settled = length == 1.0 and np.array_equal(trial > 0, weights > 0)
                # The dual is concave, so it has risen if its slope here is not too negative.
                if settled or trial @ change - (dual + length * step) @ step >= -0.5 * slope:
                    break
                length /= 2
            dual, pull, weights = dual + length * step, pull - length * change, trial
        return weights, False


def _is_sparse(quadratic: Quadratic, penalty: float) -> bool:
    return penalty <= _SPARSE_BELOW * quadratic.scale(0.0) * len(quadratic.linear)


@dataclass(frozen=True, eq=False)
class StreamedQuadratic(Quadratic):
    """The exact G, known only through passes over the data.

    Attributes
    ----------
    product
        ``G @ vector``.
    block
        G on a few points.
    factor
        Gives F; called only when the weights will not be sparse.
    """

    linear: Floats
    product: Callable[[Floats], Floats]
    block: Callable[[Ints], Floats]
    factor: Callable[[], Floats]
    last: list[Floats] = field(default_factory=list)

    def times(self, weights: Floats) -> Floats:
        # The check that follows a solve asks for the same product, and each one is a full pass.
        if not (self.last and np.array_equal(self.last[0], weights)):
            self.last[:] = [weights.copy(), self.product(weights)]
        return self.last[1]

    def diagonal(self) -> Floats:
        # The true one would take a pass over the data, and c is of the same size.
        return self.linear

    def descend(self, penalty: float, start: Floats | None) -> Floats:
        if _is_sparse(self, penalty):
            return solve_on_working_set(self, self.block, penalty, start)
        model = FactorQuadratic(self.factor(), self.linear)
        weights = model.descend(penalty, start)
        for _ in range(_MOST_STEPS):
            if self.gap(weights, penalty) <= TOLERANCE:
                break
            # The model takes the exact gradient at these weights, and keeps its own curvature.
            exact = self.times(weights)
            corrected = replace(model, linear=self.linear - exact + model.times(weights))
            target = corrected.descend(penalty, weights)
            step, bend = target - weights, self.times(target) - exact
            gradient = exact - self.linear + penalty * weights
            fall = -(gradient - weights @ gradient) @ step
            rise = step @ bend + penalty * step @ step
            weights = target if fall <= 0 or rise < 1.5 * fall else weights + fall / rise * step
        return weights
