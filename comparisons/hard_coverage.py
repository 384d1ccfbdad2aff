"""How often do 90% intervals hold the truth on designs made to break them?

Run as ``python -m comparisons.hard_coverage``. It resumes, and rewrites its table in the docs.
After changing an estimator, delete its files in the folder of finished replications.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.coverage import PROB, covered, percent
from comparisons.hard_designs import DESIGNS, Design
from comparisons.replicate import page
from comparisons.resuming import Study
from rcgrid.evaluation.profile.interval import profile_of

REPLICATIONS = 100
METHODS = {
    "smooth": "`SmoothMixture`",
    "dirichlet": "`DirichletMixture`",
    "wide": "the same on a wide grid",
    "normal": "`NormalMixedLogit`",
    "profile": "`profile_interval`",
}
QUANTITIES = {
    "mean": "Mean",
    "deviation": "Deviation",
    "tail": "Tail share",
    "price": "Price",
    "wtp": "Mean WTP",
}
_WIDE = {"time": (-10.0, 3.0), "comfort": (-2.0, 4.0)}


def from_draws(fit: rc.Fit, design: Design) -> dict[str, list[float]]:
    """A frozen price has the interval that its first step gave it, as in the fit's summary."""
    found = {
        "mean": fit.distribution.mean(draws=True).sel(coefficient="time"),
        "deviation": fit.distribution.sd(draws=True).sel(coefficient="time"),
        "tail": fit.distribution.cdf({"time": [design.tail]}, draws=True),
        "wtp": fit.wtp("time", price="price").mean(draws=True),
    }
    bounds = {name: rc.interval(each, PROB).values.ravel().tolist() for name, each in found.items()}
    return bounds | {"price": fit.summary(PROB).table.loc["price", ["lower", "upper"]].tolist()}


def by_profile(fit: rc.Fit, data: rc.ChoiceData, design: Design) -> dict[str, list[float]]:
    """The deviation is no mean over people, so it has none."""
    functions = {
        "mean": lambda b: b.time,
        "tail": lambda b: b.time <= design.tail,
        "price": lambda b: b.price,
        "wtp": lambda b: b.time / b.price,
    }
    # As `rc.profile_interval`, less its second pass on a wider grid, which only gives a warning.
    profile = profile_of(fit, data, PROB, None)
    found = {name: profile.bounds(function) for name, function in functions.items()}
    return {name: [each.lower.value, each.upper.value] for name, each in found.items()}


def estimator(method: str, design: Design, seed: int) -> rc.Estimator:
    if method == "smooth":
        # On a panel with two tastes the default takes four times as long, for finer ends.
        is_slow = design.second and design.n_cases > 1
        return rc.SmoothMixture(seed=seed, draws=96) if is_slow else rc.SmoothMixture(seed=seed)
    if method in ("normal", "profile"):
        return rc.NormalMixedLogit(seed=seed)
    grid = None
    if method == "wide":
        box = {name: _WIDE[name] for name in design.model.random}
        grid = rc.Grid.halton(box, 250) if design.second else rc.Grid.uniform(box, 100)
    return rc.DirichletMixture(grid=grid, chains=2, draws=250, tune=60, seed=seed)


def intervals(name: str, method: str, replication: int) -> dict[str, object]:
    design = DESIGNS[name]
    data = design.simulate(replication)
    fit = estimator(method, design, replication).fit(design.model, data)
    bounds = by_profile(fit, data, design) if method == "profile" else from_draws(fit, design)
    return bounds | {"converged": bool(fit.converged)}


def table(results: pd.DataFrame) -> pd.DataFrame:
    def row(label: str, method: str, own: pd.DataFrame) -> dict[str, str]:
        cells = {"Design": label, "Intervals": METHODS[method]}
        for quantity, heading in QUANTITIES.items():
            cells[heading] = ""
            if quantity in own and own[quantity].notna().all():
                truths = np.array([DESIGNS[name].truths[quantity] for name in own.design])
                cells[heading] = percent(covered(np.array(own[quantity].tolist()), truths))
        return cells | {"Width, mean": f"{np.median(np.diff(own['mean'].tolist())):.2f}"}

    groups = [
        (name + " †" * DESIGNS[name].held_back, own)
        for name, own in results.groupby("design", sort=False)
    ]
    return pd.DataFrame(
        row("" if position else label, method, own)
        for label, of_design in [*groups, ("**All**", results)]
        for position, (method, own) in enumerate(of_design.groupby("method", sort=False))
    )


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="hard_coverage",
        designs=DESIGNS,
        methods=METHODS,
        replications=REPLICATIONS,
        measure=intervals,
    )
    results, is_whole = study.run(__doc__, arguments)
    page.publish({"hard coverage": table(results)}, is_whole, page.ROOT / "docs" / "uncertainty.md")
    results["not converged"] = ~results["converged"]
    print(results.groupby("method", sort=False)[["not converged", "seconds"]].sum())


if __name__ == "__main__":
    main()
