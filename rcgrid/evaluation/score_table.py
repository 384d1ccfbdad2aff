"""Held-out scores as ArviZ's comparison table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.simplex.likelihood import maximise_weights, scaled_likelihoods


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


def score_table(
    names: Sequence[str], held_out: Floats, in_sample: Floats, layout: Layout, n_folds: int
) -> pd.DataFrame:
    """From unweighted (n_estimators, n_people) log densities and weighted in-sample totals."""
    from arviz_stats import compare

    # Clusters are what is independent, so the standard errors are taken over them.
    counted = layout.weights > 0
    cluster = np.unique(layout.clusters[counted], return_inverse=True)[1]
    scores = {
        name: kfold_elpd(np.bincount(cluster, (layout.weights * own)[counted]), total, n_folds)
        for name, own, total in zip(names, held_out, in_sample.tolist(), strict=True)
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
