"""Held-out scores as ArviZ's comparison table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.simplex.likelihood import maximise_weights, scaled_likelihoods

# With fewer than this, ArviZ flags a comparison as unreliable.
_FEW_CLUSTERS = 100


def kfold_elpd(scores: Floats, in_sample: float, n_folds: int) -> Any:
    """Held-out scores in ArviZ's container, whose constructor is not stable: call it only here."""
    import xarray as xr
    from arviz_stats.utils import ELPDDataLOOKFold

    return ELPDDataLOOKFold(
        elpd=float(scores.sum()),
        se=float(np.sqrt(len(scores) * scores.var())),
        p=in_sample - float(scores.sum()),
        n_samples=1,
        n_data_points=len(scores),
        scale="log",
        warning=False,
        good_k=None,
        elpd_i=xr.DataArray(scores, dims="cluster"),
        n_folds=n_folds,
    )


def _as_if_repeated(sums: Floats, times: Floats) -> Floats:
    """Rows with the total and the scatter of (n, n_estimators) ``sums``, each taken ``times`` over.

    Those two are all that ArviZ reads, and it knows no frequencies.
    """
    if (times == 1).all() or (times.sum() < _FEW_CLUSTERS and not (times % 1).any()):
        return np.repeat(sums, times.astype(np.int64), axis=0)
    total = times @ sums
    apart = np.sqrt(times / 2)[:, None] * (sums - total / times.sum())
    rows = np.vstack([apart, -apart, np.zeros((_FEW_CLUSTERS, len(total)))])
    return np.asarray(rows + total / len(rows))


def score_table(
    names: Sequence[str], held_out: Floats, in_sample: Floats, layout: Layout, n_folds: int
) -> pd.DataFrame:
    """From unweighted (n_estimators, n_people) log densities and weighted in-sample totals."""
    from arviz_stats import compare

    # Clusters are what is independent, so the standard errors are taken over them.
    sums = _as_if_repeated(*layout.cluster_sums((layout.weights * held_out).T))
    scores = {
        name: kfold_elpd(own, total, n_folds)
        for name, own, total in zip(names, sums.T.copy(), in_sample.tolist(), strict=True)
    }
    with warnings.catch_warnings():
        # With many estimators ArviZ warns when differences are small; the verdict says that.
        warnings.filterwarnings("ignore", message="Difference in performance|All models have")
        table = compare(scores, method="pseudo-BMA", round_to="none")
    # ArviZ's own stacking underflows on long panels, and knows no sampling weights.
    densities = scaled_likelihoods(held_out.T.copy())[0]
    stacked = maximise_weights(lambda function: [function(densities, layout.weights)], len(names))
    table["weight"] = pd.Series(stacked.weights, index=list(names))
    return table
