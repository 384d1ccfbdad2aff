"""Under sampling weights, how often do the posteriors' 90% intervals hold the truth?

Run as ``python -m comparisons.weighted_coverage``. It resumes, and rewrites its table in
docs/weights.md.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

import rcgrid as rc
from comparisons.replicate import page
from comparisons.resuming import Study

MODEL = rc.Model(random=["time"], fixed=["price", "comfort"])
PEOPLE, TASKS, OPTIONS = 450, 6, 3
MEAN, DEVIATION, PRICE, COMFORT, TAIL = -1.0, 1.0, -1.0, 0.5, 0.0
TRUTHS = {
    "mean": MEAN,
    "deviation": DEVIATION,
    "tail": 1 - norm.cdf(TAIL, MEAN, DEVIATION),
    "price": PRICE,
    "comfort": COMFORT,
    "wtp": MEAN / PRICE,
}
# How likely the fifth with the highest coefficient are to be sampled, beside anyone else.
RATES = {"none": 1.0, "unrelated": 1.0, "undersampled": 0.25, "oversampled": 4.0}
HEADINGS = {
    "none": "No weights",
    "unrelated": "Unrelated to tastes",
    "undersampled": "A fifth undersampled",
    "oversampled": "A fifth oversampled",
}
METHODS = ("SmoothMixture", "HierarchicalBayes", "DirichletMixture", "BayesianNormalMixedLogit")


def simulate(design: str, replication: int) -> rc.ChoiceData:
    rng, shape = np.random.default_rng(replication), (PEOPLE, TASKS, OPTIONS)
    time, price, comfort = rng.normal(size=(3, *shape))
    noise, ranks = rng.gumbel(size=shape), rng.random(PEOPLE)
    # Designs share their random numbers, so that their differences are measured more closely.
    rate = RATES[design]
    ranks = np.interp(ranks, [0, 0.8 / (0.8 + 0.2 * rate), 1], [0, 0.8, 1])
    weights = np.where(ranks > 0.8, 1 / rate, 1.0)
    if design == "unrelated":
        weights = rng.lognormal(0.0, 0.9, PEOPLE)
    tastes = norm.ppf(ranks, MEAN, DEVIATION)[:, None, None]
    utility = tastes * time + PRICE * price + COMFORT * comfort + noise
    person, task, option = np.indices(shape)
    columns = {"person": person, "task": task, "option": option, "weight": weights[person]}
    columns |= {"time": time, "price": price, "comfort": comfort}
    columns["chosen"] = utility == utility.max(axis=2, keepdims=True)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rc.ChoiceData.from_long(
        table, case="task", alternative="option", choice="chosen", person="person", weight="weight"
    )


def estimator(method: str, seed: int) -> rc.Estimator:
    settings = {
        "SmoothMixture": {"draws": 96},
        "HierarchicalBayes": {"chains": 2, "draws": 300, "thin": 2},
        "DirichletMixture": {"fixed": "sample", "grid": 40, "chains": 2, "draws": 300, "tune": 60},
        "BayesianNormalMixedLogit": {"chains": 2, "draws": 300},
    }
    return getattr(rc, method)(seed=seed, **settings[method])


def measure(design: str, method: str, replication: int) -> dict[str, object]:
    fit = estimator(method, replication).fit(MODEL, simulate(design, replication))
    draws = {
        "mean": fit.distribution.mean(draws=True),
        "deviation": fit.distribution.sd(draws=True),
        "tail": 1 - fit.distribution.cdf({"time": [TAIL]}, draws=True),
        **{name: fit.fixed_draws().sel(term=name) for name in MODEL.fixed},
    }
    draws["wtp"] = draws["mean"] / draws["price"]
    bounds = {name: rc.interval(each, 0.9).values.ravel() for name, each in draws.items()}
    held = {name: bool(low <= TRUTHS[name] <= high) for name, (low, high) in bounds.items()}
    return held | {"warned": any("too narrow" in each for each in fit.warnings)}


def table(records: pd.DataFrame) -> pd.DataFrame:
    """Coverage pooled over the quantities; in brackets, the error of its gap from no weights."""
    records = records.assign(
        pooled=records[list(TRUTHS)].mean(axis=1),
        replication=records.groupby(["design", "method"]).cumcount(),
    )
    lines = []
    for method, own in records.groupby("method", sort=False):
        pooled = own.pivot(index="replication", columns="design", values="pooled")
        line = {"Estimator": f"`{method}`"}
        for design, heading in HEADINGS.items():
            error = (pooled[design] - pooled["none"]).sem()
            line[heading] = f"{pooled[design].mean():.1%}" + f" ({100 * error:.1f})" * bool(error)
        lines.append(line)
    for name, words in {"deviation": "All four, the deviation alone", "warned": "Warned"}.items():
        shares = records.groupby("design")[name].mean()
        lines.append({"Estimator": words} | {h: f"{shares[d]:.0%}" for d, h in HEADINGS.items()})
    return pd.DataFrame(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="weighted-coverage", designs=RATES, methods=METHODS, replications=100, measure=measure
    )
    records, is_whole = study.run(__doc__, arguments)
    page.publish({"coverage": table(records)}, is_whole, page.ROOT / "docs" / "weights.md")
    print(records.groupby(["design", "method"], sort=False).mean().round(2).to_string())


if __name__ == "__main__":
    main()
