"""From a maximum of a likelihood to its standard errors, its draws and its fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.optimise.bfgs import Optimum
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.statistics import symmetric_root

_DRAWS = 500
# With fewer clusters than this, a sandwich can come out many times too small.
_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Asymptotics:
    """The classical and the cluster-robust covariance, and which of them the intervals use."""

    workspace: Workspace
    optimum: Optimum
    robust: Floats
    is_robust: bool

    @classmethod
    def of(cls, workspace: Workspace, optimum: Optimum, *, ties_cases: bool) -> "Asymptotics":
        """``ties_cases`` is whether the model lets a person's cases share their tastes."""
        layout = workspace.design.layout
        sums, times = layout.cluster_sums(optimum.scores)
        robust = np.full_like(optimum.covariance, np.nan)
        if times.sum() >= 2:  # with the usual factor G / (G - 1) for G clusters
            meat = (sums.T * times) @ sums * times.sum() / (times.sum() - 1)
            robust = optimum.covariance @ meat @ optimum.covariance
        # It is needed if the likelihood treats as independent, or as equal, choices that are not.
        is_robust = layout.is_clustered or not np.isin(layout.sampling_weights, (0, 1)).all()
        # A sandwich needs more people than parameters, or it gives some combination no error.
        if not ties_cases and layout.n_clusters > len(robust):
            is_robust |= np.diff(layout.person_starts)[layout.weights > 0].max() > 1
        return cls(workspace, optimum, robust, bool(is_robust))

    def draws(self, seed: int, *, matched: bool) -> Floats | None:
        """(n_draws, n_parameters) Normal; if ``matched``, with exactly this mean and covariance."""
        covariance = self.robust if self.is_robust else self.optimum.covariance
        if not np.isfinite(covariance).all():
            return None
        noise = np.random.default_rng(seed).standard_normal((_DRAWS, len(covariance)))
        if matched and 2 * len(covariance) < _DRAWS:
            noise -= noise.mean(axis=0)
            noise = noise @ np.linalg.inv(symmetric_root(noise.T @ noise / (_DRAWS - 1)))
        return self.optimum.parameters + noise @ symmetric_root(covariance)

    def fit(
        self,
        tastes: Tastes,
        estimates: pd.Series,
        slopes: Floats,
        at_limit: Bools,
        diagnostics: FitDiagnostics,
        failures: Sequence[str],
        doubts: Sequence[str],
        **rest: Any,
    ) -> Fit:
        """The fit, with errors by the delta method.

        Parameters
        ----------
        estimates, slopes
            The parameters as they are reported, and their (n_searched, n_reported) derivatives.
        at_limit
            Those at a bound or at infinity, which get no error.
        failures, doubts
            The warnings that mean that it has not converged, and the others.
        """
        table, covariances = estimates.rename_axis("parameter").to_frame("estimate"), {}
        both = {"std_error": self.optimum.covariance, "robust_std_error": self.robust}
        for column, each in both.items():
            moved = slopes.T @ each @ slopes
            covariances[column] = (moved + moved.T) / 2
            table[column] = np.where(at_limit, np.nan, np.sqrt(np.maximum(moved.diagonal(), 0.0)))
        n_clusters = self.workspace.design.layout.n_clusters
        if self.is_robust and n_clusters < max(_FEW_CLUSTERS, len(self.robust) + 1):
            doubts = (
                *doubts,
                f"The robust standard errors and the intervals rest on only {n_clusters} "
                "clusters, so they may be far too small. Use finer clusters if those are "
                "independent, or report the larger of the two errors.",
            )
        kind = "robust" if self.is_robust else "classical"
        return self.workspace.result_of(
            tastes,
            converged=not failures,
            warnings=(*failures, *doubts),
            diagnostics=replace(diagnostics, covariance=kind),
            parameters=table,
            _covariances=covariances,
            **rest,
        )


def criteria(log_likelihood: float, n_parameters: int, layout: Layout) -> dict[str, float]:
    """A row of ``fit.selection``. BIC counts cases."""
    return {
        "log_likelihood": log_likelihood,
        "n_parameters": n_parameters,
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(layout.total_cases)) * n_parameters - 2 * log_likelihood,
    }
