"""``HierarchicalBayes`` with its defaults on a large conjoint study."""

import numpy as np

import rcgrid as rc
from comparisons.benchmarks.harness import Row, isolated
from comparisons.benchmarks.hierarchical import convergence, fitted, simulated, warm_up


def _fit() -> tuple[str, float, float]:
    warm_up()
    rng = np.random.default_rng(0)
    study = simulated(rng.normal(rng.normal(0.0, 0.4, 30), 0.4, (5000, 30)), 15, rng)
    fit, cpu, wall = fitted(rc.HierarchicalBayes(), study)
    return convergence(fit), cpu, wall


def run() -> list[Row]:
    (result, cpu, wall), peak = isolated(_fit)
    return [
        Row(
            work="`HierarchicalBayes()`, 5,000 people, 15 tasks, 30 coefficients",
            ours=f"{wall:.0f} s ({cpu:.0f} of CPU), {peak:.2f} GB",
            result=result,
            target="under 2 GB, in minutes",
            met=peak < 2 and wall < 1200,
        )
    ]
