"""How well does each estimator predict people it has not seen, on real panels?

Run as ``python -m comparisons.panels``. It rewrites its table in docs/which-estimator.md. Each
estimator's scores on a panel are a file of their own in build/replication/panels, so it resumes,
and ``--methods`` runs some estimators alone. After changing an estimator, delete its files.

Cracker, from R's mlogit, is added if RCGRID_REFERENCE_DATA names a folder with cracker.csv.gz.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.accuracy import BRIEF_DRAWS, PAGE, label
from comparisons.replicate import page
from comparisons.resuming import Study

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
CRACKER = Path(os.environ.get("RCGRID_REFERENCE_DATA", ""), "cracker.csv.gz")
BASELINE = "NormalMixedLogit"
ESTIMATORS = {
    BASELINE: rc.NormalMixedLogit(),
    "CorrelatedNormal": rc.NormalMixedLogit(correlated=True),
    # Only a posterior mean is scored, for which short chains are enough.
    "HierarchicalBayes": rc.HierarchicalBayes(draws=200, tune=200, chains=1),
    "DirichletMixture": rc.DirichletMixture(draws=100, tune=100, chains=1),
    "SmoothMixture": rc.SmoothMixture(draws=BRIEF_DRAWS),
    "LatentClass": rc.LatentClass(classes=range(1, 9), starts=3),
    "LogitMixedLogit": rc.LogitMixedLogit(draws=0),
    "ElasticNetLikelihood": rc.ElasticNet(loss="likelihood"),
    "GridLikelihood": rc.GridLikelihood(),
    "ElasticNet": rc.ElasticNet(),
    "FKRB": rc.FKRB(),
    "MultinomialLogit": rc.MultinomialLogit(),
}


def cracker() -> rc.ChoiceData:
    brands = ["sunshine", "kleebler", "nabisco", "private"]
    return rc.ChoiceData.from_wide(
        pd.read_csv(CRACKER),
        choice="choice",
        alternatives={brand: brand for brand in brands},
        attributes={
            x: {brand: f"{x}.{brand}" for brand in brands} for x in ("disp", "feat", "price")
        },
        person="id",
    )


if CRACKER.is_file():
    _RANDOM = ["price", "constant[kleebler]", "constant[nabisco]", "constant[private]"]
    PANELS["Cracker"] = (
        cracker,
        rc.Model(random=_RANDOM, fixed=["disp", "feat"], constants=True, base="sunshine"),
    )


def measure(panel: str, method: str, seed: int) -> dict[str, object]:
    """Each person's held-out score. The seed alone sets the folds, so all methods share them."""
    load, model = PANELS[panel]
    estimators = {method: ESTIMATORS[method]}
    found = rc.compare(model, load(), estimators, folds=FOLDS, seed=seed, workers=1, progress=False)
    return {"scores": found.pointwise.values[0].tolist(), "warnings": list(found.warnings)}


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


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="panels", designs=PANELS, methods=ESTIMATORS, replications=1, measure=measure
    )
    records, is_whole = study.run(__doc__, arguments)
    for each in records.itertuples():
        print(f"{each.design}, {each.method}: {each.seconds:.0f} CPU s", *each.warnings, sep="\n  ")
    if BASELINE not in records.method.values:
        return
    table = pd.DataFrame({"Estimator": list(map(label, records.method.unique()))})
    for panel, own in records.groupby("design", sort=False):
        # More replications are more deals of the folds, over which each person's score is averaged.
        by_method = own.groupby("method", sort=False).scores
        table[panel] = column(pd.DataFrame({m: np.mean(list(s), axis=0) for m, s in by_method}))
    page.publish({"panels": table}, is_whole, PAGE)


if __name__ == "__main__":
    main()
