"""What the grid estimators share: the first step, the fixed coefficients and the grid."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.first_step import TwoStepEstimator, fixed_of, with_first_step
from rcgrid.estimators.grid import grid_bounds, grid_warnings, placing
from rcgrid.estimators.grid.grid_bounds import Limits
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.parametric.identification import spread_warnings
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.workspace import Workspace, checked_weights
from rcgrid.numerics.arrays import Floats
from rcgrid.results.diagnostics import FitDiagnostics, Tuning
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid, require_room_for_grid, whole_number
from rcgrid.tastes.draws import Draws

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """What ``GridEstimator.solve`` returns.

    Attributes
    ----------
    weights
        (n_points,) None negative, with a sum of 1.
    fixed
        (n_fixed,) The fixed coefficients, if the estimator moved them; otherwise None.
    draws
        Draws of the weights, which only the package's own estimators supply.
    tuning, selection, sample_stats, diagnostics
        Optional records of the method, which are passed on to the ``Fit``.
    converged, warnings, details
        As on the ``Fit``, which adds those of the first step and the grid.

    Examples
    --------
    >>> import numpy as np
    >>> rc.Solution(weights=np.array([0.25, 0.75]), details={"method": "by hand"}).converged
    True
    """

    weights: Floats
    fixed: Floats | None = None
    draws: Draws | None = None
    tuning: Tuning | None = None
    selection: pd.DataFrame | None = None
    sample_stats: "xr.Dataset | None" = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Mapping[str, str] = field(default_factory=dict)
    diagnostics: FitDiagnostics = field(default_factory=FitDiagnostics)


@dataclass(frozen=True, kw_only=True)
class GridEstimator(TwoStepEstimator):
    """Weights on fixed points. To write your own, override ``solve``.

    This class runs the first step, places the grid, checks the result and makes the ``Fit``.

    Parameters
    ----------
    grid
        A ``Grid``, used exactly as given; or a number of points, which are placed where the first
        step finds people's tastes. With None the number is chosen for you too.
    fixed
        ``"two_step"`` freezes the fixed coefficients at the first step's, ``"update"`` estimates
        them together with the weights, and a mapping gives their known values.
    first_step
        An estimator or an earlier fit, which gives the fixed coefficients and places an automatic
        grid. It is not run when neither is needed.
    limits
        The least and greatest value that an automatic grid may give a coefficient, either of
        which may be None: ``{"cost": (None, 0)}``.

    Examples
    --------
    >>> from scipy.special import softmax
    >>> class OneStep(rc.GridEstimator):
    ...     def solve(self, problem):
    ...         return rc.Solution(weights=softmax(problem.log_likelihoods(), axis=1).mean(axis=0))
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> len(OneStep(grid=30).fit(model, rc.datasets.train()).distribution.weights)
    30
    """

    grid: Grid | int | None = None
    fixed: str | Mapping[str, float] = "two_step"
    first_step: Estimator | Fit = field(default_factory=NormalMixedLogit)
    limits: Limits | None = None

    _tails: ClassVar[float] = placing.SHOWN
    _samples: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.grid, int | np.integer):
            whole_number("grid", self.grid, 2)
        elif not isinstance(self.grid, Grid | None):
            raise SpecificationError(
                f"grid must be an rc.Grid, a number of points or None, not a "
                f"{type(self.grid).__name__}. For points of your own, use rc.Grid.from_points."
            )
        super().__post_init__()
        if self.fixed == "sample" and not self._samples:
            raise SpecificationError(
                f'{type(self).__name__} draws no samples, so it cannot take fixed="sample". Use '
                'fixed="update" to estimate the fixed coefficients with the weights, and '
                "rc.bootstrap for their intervals; or use SmoothMixture or DirichletMixture."
            )
        if self.limits is not None and isinstance(self.grid, Grid):
            raise SpecificationError(
                "limits shape an automatic grid, and a Grid that you give is never changed. Pass "
                "one or the other."
            )

    @abstractmethod
    def solve(self, problem: GridProblem) -> Solution:
        """The method to override: find the weights on the grid.

        Parameters
        ----------
        problem
            The points, the fixed coefficients and the data.

        Returns
        -------
        Solution
            A weight for each row of ``problem.points``.

        Examples
        --------
        >>> import numpy as np
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> problem = rc.GridProblem(workspace, np.array([[-0.02], [-0.01]]), np.array([-0.03]))
        >>> rc.GridLikelihood().solve(problem).weights.shape
        (2,)
        """

    def for_replicates(self, fit: Fit) -> Estimator:
        """The estimator on the grid of this fit, however that was placed. :meta private:"""
        if not self._is_automatic:
            return self
        tastes = fit.core.tastes.unshifted
        return replace(self, grid=Grid(tastes.names, tastes.points), limits=None)

    @property
    def _is_automatic(self) -> bool:
        return not isinstance(self.grid, Grid)

    def _what_to_check(self) -> str:
        return (
            "Check the grid's units, range and spacing, and any limits, penalty, constraints or "
            "fixed coefficients that you gave."
        )

    def _method_warnings(
        self, problem: GridProblem, weights: Floats, value: float, first: Fit | None
    ) -> tuple[str, ...]:
        """A warning if the method itself, and not its grid, leaves the log-likelihood low."""
        return ()

    @property
    def least_points(self) -> int:
        """:meta private:"""
        return len(self.grid) if isinstance(self.grid, Grid) else int(self.grid or 1)

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_grid(self.least_points, len(workspace.design.random))
        if self._is_automatic and not isinstance(self.first_step, Fit):
            self.first_step.check_size(workspace)

    def _default_points(self, workspace: Workspace) -> int | None:
        """The size of an automatic grid, or None for the usual one."""
        return None

    def _updates(self, problem: GridProblem) -> bool:
        return self.fixed in ("update", "sample") and len(problem.fixed) > 0

    def estimate(self, workspace: Workspace) -> Fit:
        problem, first = self._prepare(workspace)
        solution = self.solve(problem)
        if solution.fixed is not None:
            problem = problem.with_fixed(solution.fixed)
        solution = replace(solution, weights=checked_weights(solution.weights, len(problem.points)))
        inherited = () if first is None else self._first_step_warnings(workspace, first)
        log_likelihood = problem.log_likelihood(solution.weights)
        edges = grid_bounds.edge_warnings(problem, solution.weights, workspace.limits(self.limits))
        poor_fit = self._method_warnings(problem, solution.weights, log_likelihood, first)
        is_free = self.limits is None and isinstance(self.fixed, str)
        if is_free and self._is_automatic and not (edges or poor_fit):
            poor_fit = grid_warnings.coarse_warnings(problem, log_likelihood, first)
        remedy = "Use HierarchicalBayes or NormalMixedLogit, which need no grid."
        of_grid = (*edges, *poor_fit, *grid_warnings.thin_warnings(problem, remedy))
        is_first_sound = first is None or first.converged
        # A first step that is not identified has said so.
        unidentified = spread_warnings(workspace) if is_first_sound else ()
        diagnostics = replace(solution.diagnostics, grid_points=len(problem.points))
        return workspace.result(
            problem.points,
            solution.weights,
            problem.fixed,
            solution.draws,
            log_likelihood=log_likelihood,
            converged=solution.converged and is_first_sound and not unidentified,
            warnings=(*inherited, *unidentified, *solution.warnings, *of_grid),
            diagnostics=with_first_step(diagnostics, workspace, first),
            details={
                **solution.details,
                **self._fixed_details(workspace, self.fixed),
                **grid_bounds.edge_details(problem, solution.weights),
            },
            tuning=solution.tuning,
            selection=solution.selection,
            sample_stats=solution.sample_stats,
        )

    def _prepare(self, workspace: Workspace) -> tuple[GridProblem, Fit | None]:
        """The problem to solve, and the first step if one was needed."""
        self._require_random(workspace)
        design = workspace.design
        # The settings are checked before the first step spends any time.
        points = self.grid.in_order(design.random) if isinstance(self.grid, Grid) else None
        box = grid_bounds.read_limits(workspace.limits(self.limits), design.random)
        fixed, first = self._known_fixed(design.fixed), None
        if points is None or fixed is None:
            first = self._fit_first_step(workspace)
            if fixed is None:
                fixed = fixed_of(first, design.fixed)
            if points is None:
                assert not isinstance(self.grid, Grid)
                size = self.grid or self._default_points(workspace)
                points = placing.place(workspace, first, fixed, size, box, self._tails)
        problem = GridProblem(workspace, points, fixed)
        return workspace.once((points.tobytes(), fixed.tobytes()), lambda: problem), first
