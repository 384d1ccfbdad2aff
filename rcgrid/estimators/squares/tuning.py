"""Choosing the elastic net's penalty by cross-validation."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rcgrid._progress import track
from rcgrid.estimators.grid.problem import DENSE_POINTS, GridProblem
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.scoring import HELD_OUT_SUMS
from rcgrid.numerics.simplex.convex import Restrictions, solve_simplex
from rcgrid.numerics.simplex.quadratic import DenseQuadratic, Quadratic
from rcgrid.numerics.threads import map_threads

if TYPE_CHECKING:
    import xarray as xr

CRITERIA = ("one_se", "mse", "log_likelihood", "inside_log_likelihood", "accuracy")
# Under constraints every solve goes through cvxpy, so only every eleventh penalty is tried, and 0.
_CONSTRAINED_STEPS = [*range(0, 100, 11), 100]


def cross_validate(
    problem: GridProblem, n_folds: int, seed: int, restrictions: Restrictions | None
) -> "xr.Dataset":
    """Every criterion's held-out score along the path of penalties."""
    import xarray as xr

    source = problem.workspace.source
    folds = Folds.for_clusters(source.clusters, n_folds, seed)
    training = problem.training_quadratics(folds, dense=restrictions is not None)
    penalties = problem.penalties
    if restrictions is None:
        walks = map_threads(lambda fold: training(fold).path(penalties), range(n_folds))
    else:
        penalties = penalties[_CONSTRAINED_STEPS]
        walks = (_constrained_path(training(f), penalties, restrictions) for f in range(n_folds))
    is_slow = restrictions is not None or len(problem.points) > DENSE_POINTS
    paths = np.array(list(track(walks, "Cross-validating", n_folds, show=is_slow)))
    totals = source.total(partial(problem.kernel.held_out, folds=folds, paths=paths))

    sums = dict(zip(HELD_OUT_SUMS, totals.swapaxes(0, 1), strict=True))
    errors, cases = sums["squares"] / sums["rows"], sums["cases"].sum(axis=0)
    scores = {
        "mse": errors.mean(axis=0),
        "mse_se": errors.std(axis=0, ddof=1) / np.sqrt(n_folds),
        "log_likelihood": sums["log_likelihood"].sum(axis=0) / cases,
        "inside_log_likelihood": sums["inside_log_likelihood"].sum(axis=0) / cases,
        "accuracy": sums["correct"].sum(axis=0) / cases,
    }
    return xr.Dataset(
        {name: ("penalty", values) for name, values in scores.items()},
        coords={"penalty": penalties},
        attrs={"folds": n_folds},
    )


def _constrained_path(
    quadratic: Quadratic, penalties: Floats, restrictions: Restrictions
) -> Floats:
    assert isinstance(quadratic, DenseQuadratic)
    solved = [solve_simplex(quadratic, penalty=p, restrictions=restrictions) for p in penalties]
    return np.array(
        [
            quadratic.solve(penalty) if each is None else each.weights
            for each, penalty in zip(solved, penalties, strict=True)
        ]
    )


def choose_penalty(curve: "xr.Dataset", criterion: str) -> float:
    """The penalty that a criterion picks; among ties, the largest."""
    loss = curve["mse"].values if criterion in ("one_se", "mse") else -curve[criterion].values
    allowance = curve["mse_se"].values[loss.argmin()] if criterion == "one_se" else 1e-13
    return float(curve["penalty"].values[np.argmax(loss <= loss.min() + allowance)])
