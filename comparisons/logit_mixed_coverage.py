"""On simulated panels, how often do the logit-mixed logit's 90% intervals hold the truth?

Run as ``python -m comparisons.logit_mixed_coverage``. It resumes, and rewrites its table in
docs/smooth-weights.md.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.replicate import page
from comparisons.resuming import Study
from rcgrid import simulation as sim

PAGE = page.ROOT / "docs" / "smooth-weights.md"
SHAPES = ("normal", "two_normals", "skewed", "clusters")
QUANTITIES = {"mean": "Mean", "sd": "Standard deviation"}


def measure(shape: str, method: str, replication: int) -> dict[str, object]:
    """For each quantity, the share of the two coefficients whose interval held it."""
    experiment = sim.benchmark(shape, n_cases=2400, cases_per_person=8)
    estimator = rc.LogitMixedLogit(grid=experiment.grid, draws=100)
    fit, record = estimator.fit(experiment.model, experiment.simulate(replication)), {}
    for name in QUANTITIES:
        true = getattr(experiment.truth, name)().to_numpy()
        lower, upper = rc.interval(getattr(fit.distribution, name)(draws=True)).values.T
        record[name] = float(np.mean((lower <= true) & (true <= upper)))
    return record


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="logit-mixed-coverage",
        designs=SHAPES,
        methods=["LogitMixedLogit"],
        replications=25,
        measure=measure,
    )
    records, is_whole = study.run(__doc__, arguments)
    groups = {f"`{shape}`": own for shape, own in records.groupby("design", sort=False)}
    lines = [
        {"Truth": truth}
        | {
            words: f"{own[name].mean():.0%} ({100 * own[name].sem():.0f})"
            for name, words in QUANTITIES.items()
        }
        for truth, own in (groups | {"All": records}).items()
    ]
    page.publish({"coverage": pd.DataFrame(lines)}, is_whole, PAGE)


if __name__ == "__main__":
    main()
