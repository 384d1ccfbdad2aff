"""How well does each estimator predict people it has not seen, on three real panels?

Run as ``python -m comparisons.panels``. It rewrites its table in docs/which-estimator.md.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.accuracy import PAGE
from comparisons.replicate import page

FOLDS = 3
PANELS = {
    "Swissmetro": (
        rc.datasets.swissmetro,
        rc.Model(random=["time"], fixed=["cost"], constants=True, base="swissmetro"),
    ),
    "Train": (rc.datasets.train, rc.Model(random=["time", "change", "comfort"], fixed=["price"])),
    "Electricity": (
        rc.datasets.electricity,
        rc.Model(random=["pf", "cl", "loc", "wk", "tod", "seas"]),
    ),
}
BASELINE = "`NormalMixedLogit`"
ESTIMATORS = {
    BASELINE: rc.NormalMixedLogit(),
    "`NormalMixedLogit(correlated=True)`": rc.NormalMixedLogit(correlated=True),
    "`SmoothMixture`": rc.SmoothMixture(),
    # Only its posterior mean is scored, for which short chains are enough.
    "`DirichletMixture`": rc.DirichletMixture(draws=100, tune=100, chains=2),
    "`GridLikelihood`": rc.GridLikelihood(),
    "`ElasticNet`": rc.ElasticNet(),
    "`FKRB`": rc.FKRB(),
    "`MultinomialLogit`": rc.MultinomialLogit(),
}


def column(pointwise: pd.DataFrame) -> list[str]:
    """From (person x estimator) scores: the baseline's total, and the others' gains over it."""
    gains = pointwise.sub(pointwise[BASELINE], axis=0)
    totals, errors = gains.sum(), np.sqrt(len(gains)) * gains.std()
    return [
        f"{pointwise[name].sum():,.1f}"
        if name == BASELINE
        else page.mark(f"{totals[name]:+,.1f}", name == totals.idxmax()) + f" ({errors[name]:.1f})"
        for name in pointwise
    ]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--workers", type=int, help="processes; by default one for each core")
    workers = options.parse_args().workers
    warnings.simplefilter("ignore", rc.RcgridWarning)  # They are printed with their panel.
    table = pd.DataFrame({"Estimator": list(ESTIMATORS)})
    for name, (load, model) in PANELS.items():
        comparison = rc.compare(model, load(), ESTIMATORS, folds=FOLDS, workers=workers)
        table[name] = column(comparison.pointwise.to_pandas().T)
        print(name, comparison.table, *comparison.warnings, sep="\n", end="\n\n", flush=True)
    page.publish({"panels": table}, True, PAGE)


if __name__ == "__main__":
    main()
