"""How often do 90% intervals for the mean and the CDF cover the truth?

Run as ``python -m comparisons.coverage``. It resumes, and rewrites its tables in the docs. After
changing an estimator, delete the folder of finished replications.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.replicate import page
from comparisons.resuming import Study
from rcgrid import simulation as sim

REPLICATIONS = 60
TRUTHS = ("normal", "two_normals", "uniform")
METHODS = {
    "fkrb": "`FKRB`, bootstrap",
    "elastic_net": "`ElasticNet`, bootstrap",
    "grid_likelihood": "`GridLikelihood`, bootstrap",
    "dirichlet": "`DirichletMixture`, posterior",
    "smooth": "`SmoothMixture`, posterior",
}
PROB = 0.9
# The 2nd and 38th of 39 replicates enclose a 40th with probability 36/40, so having few replicates
# costs no coverage in itself. This `prob` makes rc.interval pick exactly those two.
_REPLICATES, _BOOTSTRAP_PROB = 39, 36 / 38
_N_POINTS = 41
# No posterior puts exactly nothing on a point, so a miss by less than this is forgiven in the CDF.
_SLACK = 1e-3
# By the smaller of the true CDF and 1 minus it.
_REGIONS = {"body": (0.1, 1.0), "tails": (_SLACK, 0.1), "empty": (-1.0, _SLACK)}


def setting(truth: str) -> tuple[sim.Experiment, rc.Grid, dict[str, np.ndarray]]:
    """The experiment, the grid, and where the CDF is read: midway between the grid's points."""
    experiment = sim.benchmark(truth, n_random=1)
    grid = rc.Grid.uniform(experiment.box, _N_POINTS)
    points = grid.points["x1"].to_numpy()
    return experiment, grid, {"x1": (points[1:] + points[:-1]) / 2}


def intervals(truth: str, method: str, replication: int) -> dict[str, object]:
    experiment, grid, knots = setting(truth)
    model, data = experiment.model, experiment.simulate(seed=replication)
    resampled = {
        "fkrb": rc.FKRB,
        "elastic_net": rc.ElasticNet,
        "grid_likelihood": rc.GridLikelihood,
    }
    prob = PROB
    if method in resampled:
        estimator, prob = resampled[method](grid=grid), _BOOTSTRAP_PROB
        fit = rc.bootstrap(estimator, model, data, _REPLICATES, replication, 1, progress=False)
    elif method == "dirichlet":
        fit = rc.DirichletMixture(grid=grid, chains=2, draws=400, seed=replication).fit(model, data)
    else:
        fit = rc.SmoothMixture(box=experiment.box, seed=replication).fit(model, data)
    means = fit.distribution.mean(draws=True)
    return {
        "mean": rc.interval(means, prob).values[0].tolist(),
        "cdf": rc.interval(fit.distribution.cdf(knots, draws=True), prob).values.tolist(),
        "converged": bool(fit.converged),
        "failed": _REPLICATES - means.size if method in resampled else 0,
    }


def covered(bounds: np.ndarray, truth: np.ndarray | float, slack: float = 0.0) -> np.ndarray:
    return (bounds[..., 0] - slack <= truth) & (truth <= bounds[..., 1] + slack)


def percent(shares: np.ndarray) -> str:
    """A mean over replications, and its Monte Carlo standard error."""
    return f"{100 * shares.mean():.0f} ({100 * shares.std(ddof=1) / np.sqrt(len(shares)):.0f})"


def table(results: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for truth, of_truth in results.groupby("design", sort=False):
        experiment, _, knots = setting(truth)
        true_cdf = experiment.truth.cdf(knots)
        nearer = np.minimum(true_cdf, 1 - true_cdf)
        regions = {
            name: (low < nearer) & (nearer <= high) for name, (low, high) in _REGIONS.items()
        }
        for position, (method, own) in enumerate(of_truth.groupby("method", sort=False)):
            means, cdfs = np.array(own["mean"].tolist()), np.array(own["cdf"].tolist())
            hits = covered(cdfs, true_cdf, _SLACK)
            row = {"Truth": "" if position else f"`{truth}`", "Intervals": METHODS[method]}
            row["Mean"] = percent(covered(means, experiment.truth.mean().item()))
            row |= {
                f"CDF, {name}": percent(hits[:, at].mean(axis=1)) if at.any() else ""
                for name, at in regions.items()
            }
            row["Width, mean"] = f"{np.diff(means).mean():.2f}"
            row["Width, body"] = f"{np.diff(cdfs[:, regions['body']]).mean():.2f}"
            rows.append(row)
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="coverage",
        designs=TRUTHS,
        methods=METHODS,
        replications=REPLICATIONS,
        measure=intervals,
    )
    results, is_whole = study.run(__doc__, arguments)
    page.publish({"coverage": table(results)}, is_whole, page.ROOT / "docs" / "uncertainty.md")
    results["not converged"] = ~results["converged"]
    print(results.groupby("method", sort=False)[["failed", "not converged", "seconds"]].sum())


if __name__ == "__main__":
    main()
