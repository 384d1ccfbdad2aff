"""From a maximum of a likelihood to its standard errors and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.optimise.bfgs import Optimum

_DRAWS = 500
# With fewer clusters than this, a sandwich can come out many times too small.
_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Asymptotics:
    """The classical and the cluster-robust covariance, and which of them the intervals use."""

    optimum: Optimum
    robust: Floats
    is_robust: bool
    n_clusters: int

    @classmethod
    def of(cls, optimum: Optimum, layout: Layout, *, ties_cases: bool) -> "Asymptotics":
        """``ties_cases`` is whether the model lets a person's cases share their tastes."""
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
        return cls(optimum, robust, bool(is_robust), layout.n_clusters)

    @property
    def kind(self) -> str:
        return "robust" if self.is_robust else "classical"

    @property
    def covariance(self) -> Floats:
        return self.robust if self.is_robust else self.optimum.covariance

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.is_robust or self.n_clusters >= max(_FEW_CLUSTERS, len(self.robust) + 1):
            return ()
        return (
            f"The robust standard errors and the intervals rest on only {self.n_clusters} "
            "clusters, so they may be far too small. Use finer clusters if those are independent, "
            "or report the larger of the two errors.",
        )

    def table(self, names: Sequence[str], estimates: Floats, slopes: Floats) -> pd.DataFrame:
        """``fit.parameters``, given their (n_parameters, n_names) slopes in the parameters."""
        classical, robust = (
            np.sqrt(np.maximum(np.einsum("pi,pi->i", slopes, each @ slopes), 0.0))
            for each in (self.optimum.covariance, self.robust)
        )
        columns = {"estimate": estimates, "std_error": classical, "robust_std_error": robust}
        return pd.DataFrame(columns, index=pd.Index(list(names), name="parameter"))

    def covariances(self, slopes: Floats) -> dict[str, Floats]:
        """Those behind the two columns of errors in ``table``."""
        both = {"std_error": self.optimum.covariance, "robust_std_error": self.robust}
        moved = {column: slopes.T @ each @ slopes for column, each in both.items()}
        return {column: (each + each.T) / 2 for column, each in moved.items()}

    def draws(self, seed: int, *, matched: bool) -> Floats | None:
        """(n_draws, n_parameters) Normal; if ``matched``, with exactly this mean and covariance."""
        if not np.isfinite(self.covariance).all():
            return None
        noise = np.random.default_rng(seed).standard_normal((_DRAWS, len(self.robust)))
        if matched and 2 * len(self.robust) < _DRAWS:
            noise -= noise.mean(axis=0)
            noise = noise @ np.linalg.inv(_root(noise.T @ noise / (_DRAWS - 1)))
        return self.optimum.parameters + noise @ _root(self.covariance)


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def criteria(log_likelihood: float, n_parameters: int, layout: Layout) -> dict[str, float]:
    """A row of ``fit.selection``. BIC counts cases."""
    return {
        "log_likelihood": log_likelihood,
        "n_parameters": n_parameters,
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(layout.total_cases)) * n_parameters - 2 * log_likelihood,
    }
