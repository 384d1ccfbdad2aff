"""The logit-mixed logit (Train, 2016).

Its draws are refits under the Bayesian bootstrap. A normal approximation would not do: the
log-weight of a nearly empty region is very uncertain downwards only, and a draw as far upwards
would put everyone there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from rcgrid._progress import track
from rcgrid.errors import SpecificationError
from rcgrid.estimators.asymptotics import criteria
from rcgrid.estimators.base import Estimator, Seed, read_seed, require_one_of
from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.likelihood import profile_fixed
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.memory import require_at_most, require_memory
from rcgrid.numerics.simplex.likelihood import scaled_likelihoods
from rcgrid.numerics.simplex.log_linear import BASES, LogLinear, Weighting, basis_on
from rcgrid.numerics.threads import map_threads
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.tastes.draws import Draws

# A search ends when a step's predicted gain is under this: for the estimate, and for a draw.
_TOLERANCE, _DRAW_TOLERANCE = 1e-9, 0.01
# The step of the differences in the fixed coefficients, in utility.
_DIFFERENCE = 1e-3
# With fewer clusters than this, reweighting them understates the spread.
_FEW_CLUSTERS = 20
# The cost is only linear in the points, so an automatic grid has more than usual, by the number of
# random coefficients. With many people it has down to a quarter as many, to hold so many numbers.
_POINTS, _MOST_POINTS, _NUMBERS = {1: 200, 2: 1000, 3: 2000}, 4000, 20_000_000
# Sizes are tried up to this, or until so many in a row have not lowered BIC.
_LARGEST_TRIED, _PATIENCE = 20, 4
# The predicted gain at which a candidate's search ends, and the most that a converged fit leaves.
_CANDIDATE_TOLERANCE, _REMAINING_GAIN = 1e-4, 1e-5
_MOST_SIZE, _MOST_DRAWS = 200, 100_000


def _refitted(found: Weighting, problem: GridProblem, settled: float) -> Weighting:
    """The same basis and people, refitted at this problem's fixed coefficients."""
    likelihoods = scaled_likelihoods(problem.log_likelihoods())[0]
    return replace(found.problem, likelihoods=likelihoods).maximum(found.vector, settled, 0.01)


def _reweighted_draws(
    problem: GridProblem, found: Weighting, count: int, seed: int, *, moves_fixed: bool
) -> tuple[Draws | None, tuple[str, ...]]:
    """The draws and any doubt of them. Fixed coefficients move by one Newton step in each."""
    design, layout = problem.design, problem.design.layout
    if not count:
        return None, ()
    covariance = _fixed_covariance(problem, found) if moves_fixed else None

    def draw(number: int) -> tuple[Floats, Floats]:
        factors = _factors(layout, np.random.default_rng([seed, number]))
        model = replace(found.problem, people=layout.weights * factors)
        refit, fixed = model.maximum(found.vector, _DRAW_TOLERANCE, 0.01), problem.fixed
        if covariance is not None:
            score = factors @ problem.kernel.fixed_scores(design, refit.weights)
            fixed = fixed + covariance @ score
            refit = _refitted(refit, problem.with_fixed(fixed), _DRAW_TOLERANCE)
        return refit.weights, fixed

    is_slow = moves_fixed or count * found.problem.likelihoods.size > 10**9
    results = track(map_threads(draw, range(count)), "Draws", count, show=is_slow)
    weights, fixed = map(np.array, zip(*results, strict=True))
    draws = Draws(
        kind="bootstrap", shape=(1, count), weights=weights, fixed=fixed if moves_fixed else None
    )
    if layout.n_clusters >= _FEW_CLUSTERS:
        return draws, ()
    return draws, (
        f"The draws reweight only {layout.n_clusters} clusters, so their intervals are likely too "
        "narrow. Use finer clusters if they are independent.",
    )


def _factors(layout: Layout, rng: np.random.Generator) -> Floats:
    """(n_people,) An exponential weight for each cluster, as in the Bayesian bootstrap."""
    clusters, position = np.unique(layout.clusters, return_inverse=True)
    copies = np.ones(len(clusters))
    if layout.copies_are_clusters:
        copies = np.bincount(position, layout.counts) + 1e-300
    return np.asarray((rng.gamma(copies) / copies)[position])


def _fixed_covariance(problem: GridProblem, found: Weighting) -> Floats:
    """From the curvature of the likelihood with the weights refitted."""
    design = problem.design
    scales = design.scales[len(design.random) :]

    def slopes(step: Floats) -> Floats:
        moved = problem.with_fixed(problem.fixed + step / scales)
        scores = moved.kernel.fixed_scores(design, _refitted(found, moved, _TOLERANCE).weights)
        return np.asarray(scores.sum(axis=0) / scales)

    bends = np.array([slopes(-step) - slopes(step) for step in _DIFFERENCE * np.eye(len(scales))])
    inverse = np.linalg.pinv((bends + bends.T) / (4 * _DIFFERENCE), hermitian=True)
    return np.asarray(inverse / np.outer(scales, scales))


@dataclass(frozen=True, eq=False)
class _Candidate:
    size: int
    cross: bool
    found: Weighting
    row: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class LogitMixedLogit(GridEstimator):
    """Weights on a grid whose logs are a flexible function of the coefficients (Train, 2016).

    A few parameters set all the weights, so the distribution is smooth and the grid can be fine.
    They are estimated by maximum likelihood.

    Parameters
    ----------
    basis
        The form of the log-weight in each coefficient: ``"spline"`` for quadratic pieces that join
        smoothly, ``"polynomial"``, or ``"step"`` for flat pieces.
    size
        The number of parameters for each coefficient: the degree of a polynomial, one more than
        the pieces of a spline, or one less than those of a step function. A spline or polynomial
        of size 2 is a normal. By default the best by BIC; ``fit.selection`` has those tried.
    cross
        Whether the product of each pair of coefficients enters too, which lets them be correlated.
        By default BIC decides.
    draws
        The number of draws for intervals, each a refit with random weights on the people, or 0 for
        none. They keep the grid and the basis, and any frozen fixed coefficients.
    seed
        For the draws.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> estimator = rc.LogitMixedLogit(basis="polynomial", size=4, draws=0)
    >>> estimator.fit(model, rc.datasets.train()).converged
    True
    """

    basis: Literal["spline", "polynomial", "step"] = "spline"
    size: int | None = None
    cross: bool | None = None
    draws: int = 200
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("basis", self.basis, BASES)
        if self.size is not None:
            size = whole_number("size", self.size, 1)
            instead = "It counts parameters for each coefficient; the number of points is grid=."
            require_at_most(size, _MOST_SIZE, f"A basis of size {size:,}", instead)
        if not isinstance(self.cross, bool | np.bool_ | None):
            raise SpecificationError(f"cross must be True, False or None, not {self.cross!r}.")
        if (draws := whole_number("draws", self.draws, 0)) == 1:
            raise SpecificationError("One draw gives no interval. Pass draws=0, or 2 or more.")
        require_at_most(draws, _MOST_DRAWS, f"{draws:,} draws", "A few hundred are usual.")
        object.__setattr__(self, "seed", read_seed(self.seed))

    def for_replicates(self, fit: Fit) -> Estimator:
        """:meta private:"""
        return GridEstimator.for_replicates(replace(self, draws=0), fit)

    def _default_points(self, workspace: Workspace) -> int:
        most = _POINTS.get(len(workspace.design.random), _MOST_POINTS)
        return int(np.clip(_NUMBERS // workspace.design.layout.n_people, most // 4, most))

    def _what_to_check(self) -> str:
        return "Check the grid's units and range, and any size, limits or fixed coefficients."

    def solve(self, problem: GridProblem) -> Solution:
        n_points, n_random = problem.points.shape
        width = n_random * (self.size or _LARGEST_TRIED) + n_random**2 // 2
        require_memory(
            n_points * (6 * width + 2 * self.draws),
            f"A basis and {self.draws:,} draws on {n_points:,} points",
            "Use fewer points or draws.",
        )
        tried = list(self._candidates(problem))
        chosen = min(tried, key=lambda each: each.row["bic"])
        found = chosen.found.problem.maximum(chosen.found.vector, _TOLERANCE, 0.01)
        fixed: Floats | None = None
        warnings: tuple[str, ...] = ()
        if self._updates(problem):

            def best(moved: GridProblem, _: Floats | None) -> Floats:
                nonlocal found
                found = _refitted(found, moved, _TOLERANCE)
                return found.weights

            fixed, warnings = profile_fixed(
                problem, best, lambda _: found.problem.cost(found.vector)
            )
            problem = problem.with_fixed(fixed)
            found = _refitted(found, problem, _TOLERANCE)
        if not found.remaining_gain <= max(_REMAINING_GAIN, 1e-13 * abs(found.value)):
            warnings += (
                "The optimiser did not converge: the log-likelihood was still rising. Use a "
                "smaller size, or another basis.",
            )
        draws, doubts = _reweighted_draws(
            problem, found, self.draws, read_seed(self.seed), moves_fixed=fixed is not None
        )
        crossed = f"with{'' if chosen.cross else 'out'} cross terms"
        words = [f"{self.basis} of size {chosen.size}", *[crossed] * (n_random > 1)]
        words += [f"{len(found.vector)} parameters", *["chosen by BIC"] * (len(tried) > 1)]
        return Solution(
            weights=found.weights,
            fixed=fixed,
            draws=draws,
            converged=not warnings,
            warnings=(*warnings, *doubts),
            details={"basis": ", ".join(words)},
            selection=pd.DataFrame(
                [{"cross": each.cross, **each.row} for each in tried],
                index=pd.Index([each.size for each in tried], name="size"),
            ),
        )

    def _candidates(self, problem: GridProblem) -> Iterator[_Candidate]:
        """Rising sizes, without and with cross terms. Each starts from the one before."""
        layout = problem.design.layout
        likelihoods, tops = scaled_likelihoods(problem.log_likelihoods())
        n_fixed = len(problem.fixed) if isinstance(self.fixed, str) else 0
        crosses = [False, True] if self.cross is None else [bool(self.cross)]
        smallest = 1 if self.basis == "step" else 2
        for cross in crosses if problem.points.shape[1] > 1 else [False]:
            last, scores = None, []
            for size in [self.size] if self.size else range(smallest, _LARGEST_TRIED + 1):
                basis = basis_on(problem.points, self.basis, size, cross)
                if not basis.size:
                    raise SpecificationError("The grid needs at least two different points.")
                model = LogLinear(likelihoods, layout.weights, basis)
                # The likelihood may have several maxima, so even weights are a start as well.
                starts = [np.zeros(len(basis.T)), *([] if last is None else [model.nearest(last)])]
                maxima = [model.maximum(each, _CANDIDATE_TOLERANCE) for each in starts]
                last = max(maxima, key=lambda each: each.value)
                value = float(layout.weights @ (np.log(last.fitted) + tops))
                row = criteria(value, len(basis.T) + n_fixed, layout)
                yield _Candidate(size, cross, last, row)
                scores.append(row["bic"])
                if len(scores) - 1 - np.argmin(scores) >= _PATIENCE:
                    break
