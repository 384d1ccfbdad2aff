"""What the grid estimators share: the first step, the fixed coefficients and the grid."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError, _first_few, _suggest
from rcgrid.estimators import automatic_grid, grid_reach, shortfalls
from rcgrid.estimators.base import Estimator, Workspace, require_estimator
from rcgrid.estimators.grid_reach import Limits
from rcgrid.estimators.normal import NormalMixedLogit
from rcgrid.estimators.problem import GridProblem
from rcgrid.estimators.ridges import spread_warnings
from rcgrid.numerics.arrays import Floats
from rcgrid.results.draws import Draws
from rcgrid.results.fit import Fit, Tuning
from rcgrid.spec.grid import Grid, require_room_for_grid, whole_number
from rcgrid.spec.kernels import AbsentKernel

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A grid estimator's answer. ``fixed`` is None unless it moved them."""

    weights: Floats
    fixed: Floats | None = None
    draws: Draws | None = None
    tuning: Tuning | None = None
    sample_stats: "xr.Dataset | None" = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class GridEstimator(Estimator):
    """Weights on fixed points.

    Parameters
    ----------
    grid
        A ``Grid``, used exactly as given; a number of points to place automatically; or None.
    fixed
        ``"two_step"`` freezes the fixed coefficients at the first step's, ``"update"`` estimates
        them together with the weights, and a mapping gives their known values.
    first_step
        An estimator or an earlier fit, which gives the fixed coefficients and places an automatic
        grid. It is not run when neither is needed.
    limits
        The least and greatest value that an automatic grid may give a coefficient, either of
        which may be None: ``{"cost": (None, 0)}``.
    """

    grid: Grid | int | None = None
    fixed: str | Mapping[str, float] = "two_step"
    first_step: Estimator | Fit = field(default_factory=NormalMixedLogit)
    limits: Limits | None = None

    _is_least_squares: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.grid, int | np.integer):
            whole_number("grid", self.grid, 2)
        elif not isinstance(self.grid, Grid | None):
            raise SpecificationError(
                f"grid must be an rc.Grid, a number of points or None, not a "
                f"{type(self.grid).__name__}. For points of your own, use rc.Grid.from_points."
            )
        if isinstance(self.fixed, Mapping | pd.Series):
            object.__setattr__(self, "fixed", dict(self.fixed.items()))
        elif not isinstance(self.fixed, str) or self.fixed not in ("two_step", "update"):
            raise SpecificationError(
                f'fixed must be "two_step", "update" or a mapping of known values, not '
                f"{self.fixed!r}. Columns with fixed coefficients belong in rc.Model(fixed=...)."
            )
        if self.first_step is None:
            object.__setattr__(self, "first_step", NormalMixedLogit())
        if not isinstance(self.first_step, Fit):
            require_estimator(self.first_step, "first_step, unless it is a Fit,")
        if self.limits is not None and isinstance(self.grid, Grid):
            raise SpecificationError(
                "limits shape an automatic grid, and a Grid that you give is never changed. Pass "
                "one or the other."
            )

    @abstractmethod
    def _solve(self, problem: GridProblem) -> Solution:
        """The weights; with ``self._updates(problem)``, the fixed coefficients too."""

    def _what_to_check(self) -> str:
        others = "limits, penalty, constraints" if self._is_least_squares else "limits"
        return (
            f"Check the grid's units, range and spacing, and any {others} or fixed coefficients "
            "that you gave."
        )

    @property
    def _least_points(self) -> int:
        """The size of the grid if it is known before the first step, and otherwise 1."""
        return len(self.grid) if isinstance(self.grid, Grid) else int(self.grid or 1)

    def _check_size(self, workspace: Workspace) -> None:
        require_room_for_grid(self._least_points, len(workspace.design.random))
        if not isinstance(self.grid, Grid) and isinstance(self.first_step, Estimator):
            workspace.check_size(self.first_step)

    def _updates(self, problem: GridProblem) -> bool:
        return self.fixed == "update" and len(problem.fixed) > 0

    def _estimate(self, workspace: Workspace) -> Fit:
        problem, first = self._prepare(workspace)
        solution = self._solve(problem)
        if solution.fixed is not None:
            problem = problem.with_fixed(solution.fixed)
        details = dict(solution.details)
        inherited: tuple[str, ...] = ()
        if first is not None:
            details["first step"] = f"{first.estimator}, log-likelihood {first.log_likelihood:.3f}"
            if first.n_people != workspace.source.n_people:
                details["first step"] += f", on {first.n_people:,} people"
            inherited = workspace.inherited(first)
            inherited += self._kernel_warnings(workspace, first)
        if len(problem.fixed):
            how = {"two_step": "frozen at the first step's", "update": "estimated with the weights"}
            details["fixed"] = how[self.fixed] if isinstance(self.fixed, str) else "given"
        log_likelihood = problem.log_likelihood(solution.weights)
        edges = grid_reach.edge_warnings(problem, solution.weights, self.limits)
        short: tuple[str, ...] = ()
        if self._is_least_squares:
            short = shortfalls.panel_warnings(problem, solution.weights, log_likelihood, first)
        is_free = self.limits is None and isinstance(self.fixed, str)
        if is_free and not (edges or short or isinstance(self.grid, Grid)):
            short = shortfalls.coarse_warnings(problem, log_likelihood, first)
        doubts = (
            *edges,
            *short,
            *shortfalls.thin_warnings(
                problem, "Use NormalMixedLogit, far more points, or fewer random coefficients."
            ),
        )
        unidentified: tuple[str, ...] = ()
        if first is None or not isinstance(self.first_step, NormalMixedLogit):
            unidentified = spread_warnings(workspace)
        converged = solution.converged and (first is None or first.converged) and not unidentified
        return workspace.result(
            problem.points,
            solution.weights,
            problem.fixed,
            solution.draws,
            log_likelihood=log_likelihood,
            converged=converged,
            warnings=(*inherited, *unidentified, *solution.warnings, *doubts),
            details=details | grid_reach.edge_details(problem, solution.weights),
            tuning=solution.tuning,
            _sample_stats=solution.sample_stats,
        )

    def _kernel_warnings(self, workspace: Workspace, first: Fit) -> tuple[str, ...]:
        theirs, ours = first._terms.kernel, workspace.kernel
        is_frozen = self.fixed == "two_step" and workspace.design.fixed
        if not is_frozen or isinstance(theirs, type(ours) | AbsentKernel):
            return ()
        return (
            f"The fixed coefficients come from a first step with the kernel {theirs!r}, whose "
            f'scale may not suit {ours!r}. Pass an estimator as first_step, or use fixed="update".',
        )

    def _prepare(self, workspace: Workspace) -> tuple[GridProblem, Fit | None]:
        """The problem to solve, and the first step if one was needed."""
        design = workspace.design
        if not design.random:
            raise SpecificationError(
                f"{type(self).__name__} estimates the distribution of random coefficients, and the "
                "model has none. List one in Model(random=[...]), or use MultinomialLogit."
            )
        # Everything that can be refused is, before the first step spends any time.
        points = self.grid._for(design.random) if isinstance(self.grid, Grid) else None
        box = grid_reach.read_limits(self.limits, design.random)
        fixed = None if design.fixed else np.zeros(0)
        if not isinstance(self.fixed, str):
            fixed = _known_values(self.fixed, design.fixed)
        first = None
        if points is None or fixed is None:
            first = self._first_fit(workspace)
            if fixed is None:
                fixed = first.fixed[list(design.fixed)].to_numpy(copy=True)
            if points is None:
                assert not isinstance(self.grid, Grid)
                points = automatic_grid.place(workspace, first, fixed, self.grid, box)
        problem = GridProblem(workspace, points, fixed)
        return workspace.once((points.tobytes(), fixed.tobytes()), lambda: problem), first

    def _first_fit(self, workspace: Workspace) -> Fit:
        if not isinstance(self.first_step, Fit):
            return workspace.in_memory.fit(self.first_step)
        theirs, ours = self.first_step._terms, workspace.terms
        if {*theirs.random_names} != {*ours.random_names} or (
            {*theirs.fixed_names} != {*ours.fixed_names}
        ):
            raise SpecificationError(
                f"The fit given as first_step has the random coefficients "
                f"{list(theirs.random_names)} and the fixed ones {list(theirs.fixed_names)}, but "
                f"this model has {list(ours.random_names)} and {list(ours.fixed_names)}. Fit the "
                "first step with the same model."
            )
        return self.first_step


def _known_values(given: Mapping[str, float], names: tuple[str, ...]) -> Floats:
    for name in given:
        if name not in names:
            raise SpecificationError(
                f"fixed gives a value for {name!r}, which is not a fixed coefficient of the "
                f"model. {_suggest(name, names)}"
            )
    values = pd.to_numeric(pd.Series([given.get(name) for name in names]), errors="coerce")
    known: Floats = values.to_numpy(np.float64, copy=True)
    lacking = [repr(name) for name, ok in zip(names, np.isfinite(known), strict=True) if not ok]
    if lacking:
        raise SpecificationError(
            f"fixed gives no finite value for {_first_few(lacking)}. Give one for every fixed "
            'coefficient, or use fixed="two_step".'
        )
    return known
