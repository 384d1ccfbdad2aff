"""What the Bayesian estimators share: sampling until the chains agree, and a posterior's checks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.grid.estimator import Solution
from rcgrid.estimators.workspace import Workspace
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.tastes.convergence import (
    LEAST_DRAWS_TO_PASS,
    Convergence,
    divergence_warnings,
    watched_quantities,
)
from rcgrid.tastes.points import Tastes


def check_run(draws: object, tune: object, chains: object) -> None:
    """Refuse a sampler's settings unless they are whole numbers."""
    whole_number("draws", draws, 1)
    whole_number("tune", tune, 0)
    whole_number("chains", chains, 1)


class ExtendableRun(ABC):
    """Chains that have made their draws, and can go on to space as many draws further apart."""

    @abstractmethod
    def tastes(self) -> Tastes:
        """The posterior, from the draws so far."""

    @abstractmethod
    def is_at_limit(self) -> bool:
        """Whether it has done as much work as it may."""

    @abstractmethod
    def lengthen(self, convergence: Convergence) -> None:
        """Sample further, by as much as this failed check suggests."""

    def quick_check(self) -> Convergence | None:
        """A cheap part of the check. If that fails, the rest need not be made."""
        return None

    def divergence_warnings(self) -> tuple[str, ...]:
        """A warning if too many trajectories diverged, which also calls for a longer run."""
        return ()


def sample_until_converged(
    run: ExtendableRun, n_draws: int, fixed: tuple[str, ...]
) -> tuple[Tastes, Convergence]:
    """Lengthen a run of ``n_draws`` in all until its chains agree, or it reaches its limit.

    Returns its tastes and their last check, in which the fixed coefficients have these names.
    """
    while True:
        # However far apart, too few draws cannot show that the effective size is large enough.
        is_last = n_draws < LEAST_DRAWS_TO_PASS or run.is_at_limit()
        found = None if is_last else run.quick_check()
        if found is None or not found.warnings(0):
            tastes = run.tastes()
            found = Convergence.of(watched_quantities(tastes, fixed))
            if is_last or not (found.warnings(0) or run.divergence_warnings()):
                return tastes, found
        run.lengthen(found)


def checked_posterior[R: (Fit, Solution)](
    result: R,
    workspace: Workspace,
    tastes: Tastes,
    convergence: Convergence | None = None,
    *,
    sampler: str | None = None,
    stats: Mapping[str, Any] | None = None,
    advice: str = "",
    divergence_advice: str = "",
    has_tune: bool = True,
    design_effect: float | None = None,
) -> R:
    """Add what every posterior reports to the warnings, details and diagnostics of a result.

    Parameters
    ----------
    tastes, convergence
        The draws, and their check if it has been made already.
    sampler, stats
        The sampler's name, and its (chain, draw) statistics by name.
    advice, has_tune
        How the warning of chains that disagree ends, and whether it may suggest a larger ``tune``.
    divergence_advice
        The remedy if too many of ``stats["diverging"]`` are true. Without one they are not judged.
    design_effect
        What the weights were divided by, for draws that were made elsewhere.
    """
    import xarray as xr

    convergence = convergence or Convergence.of(watched_quantities(tastes, workspace.design.fixed))
    failures: tuple[str, ...] = convergence.warnings(tastes.draws.shape[1], advice, has_tune)
    if stats:
        dims = ("chain", "draw")
        coords = dict(zip(dims, map(np.arange, tastes.draws.shape), strict=True))
        dataset = xr.Dataset({name: (dims, values) for name, values in stats.items()}, coords)
        result = replace(result, sample_stats=dataset)
        if divergence_advice:
            failures += divergence_warnings(stats.get("diverging"), divergence_advice)
    effects: DesignEffects = DesignEffects.of(workspace, design_effect)
    diagnostics = replace(result.diagnostics, sampler=sampler, **convergence.figures)
    return replace(
        result,
        converged=result.converged and not failures,
        warnings=(*failures, *result.warnings, *effects.warnings),
        diagnostics=diagnostics,
        details={**diagnostics.details(), **result.details, **effects.details},
    )
