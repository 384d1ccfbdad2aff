"""On simulated panels, how close and how well covered are the estimators of smooth weights?

Run as ``python -m comparisons.smooth_weights``. It resumes, and rewrites its table in
docs/smooth-weights.md.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.accuracy import label
from comparisons.replicate import page
from comparisons.resuming import Study
from rcgrid import simulation as sim

PAGE = page.ROOT / "docs" / "smooth-weights.md"
SHAPES = ("normal", "two_normals", "skewed", "clusters")
METHODS = {
    "GridLikelihood": rc.GridLikelihood(),
    "ElasticNet": rc.ElasticNet(),
    "ElasticNetLikelihood": rc.ElasticNet(loss="likelihood"),
    "LogitMixedLogit": rc.LogitMixedLogit(draws=100),
}


@cache
def experiment_of(shape: str) -> sim.Experiment:
    return sim.benchmark(shape, n_cases=2400, cases_per_person=8)


def measure(shape: str, method: str, replication: int) -> dict[str, object]:
    experiment = experiment_of(shape)
    fit = METHODS[method].fit(experiment.model, experiment.simulate(replication))
    record: dict[str, object] = {"rmise": float(experiment.score(fit)["rmise"])}
    if fit.draw_kind != "point":
        for name in ("mean", "sd"):
            true = getattr(experiment.truth, name)().to_numpy()
            lower, upper = rc.interval(getattr(fit.distribution, name)(draws=True)).values.T
            record[name] = float(np.mean((lower <= true) & (true <= upper)))
    return record


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="smooth-weights", designs=SHAPES, methods=METHODS, replications=25, measure=measure
    )
    records, is_whole = study.run(__doc__, arguments)
    lines = []
    for shape, own in records.groupby("design", sort=False):
        line = {"Truth": f"`{shape}`"}
        for method, values in own.groupby("method", sort=False).rmise:
            rmise = np.sqrt((values**2).mean())
            line[label(method)] = f"{rmise:.3f} ({(values**2).sem() / (2 * rmise):.3f})"
        for name in own.columns.intersection(["mean", "sd"]):
            line[f"Covers the {name}"] = f"{own[name].mean():.0%} ({100 * own[name].sem():.0f})"
        lines.append(line)
    page.publish({"simulated panels": pd.DataFrame(lines)}, is_whole, PAGE)


if __name__ == "__main__":
    main()
