"""How often do 90% intervals hold the truth on designs made to break them?

Run as ``python -m comparisons.hard_coverage``. It resumes, and rewrites its table in the docs.
After changing an estimator, delete its files in the folder of finished replications.
"""

import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import rcgrid as rc
from comparisons.coverage import PROB, covered, percent
from comparisons.hard_designs import DESIGNS, Design
from comparisons.replicate import page

REPLICATIONS = 100
METHODS = {
    "smooth": "`SmoothMixture`",
    "dirichlet": "`DirichletMixture`",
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
    return {
        name: rc.profile_interval(fit, data, function, PROB)[["lower", "upper"]].tolist()
        for name, function in functions.items()
    }


def intervals(name: str, method: str, replication: int) -> dict[str, object]:
    design = DESIGNS[name]
    data, started = design.simulate(replication), time.process_time()
    kind = {"smooth": rc.SmoothMixture, "dirichlet": rc.DirichletMixture}.get(method)
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        fit = (kind or rc.NormalMixedLogit)(seed=replication).fit(design.model, data)
        bounds = by_profile(fit, data, design) if method == "profile" else from_draws(fit, design)
    return bounds | {"converged": bool(fit.converged), "seconds": time.process_time() - started}


def kept(folder: Path, name: str, method: str, replication: int) -> dict[str, object]:
    path = folder / f"{list(DESIGNS).index(name)}-{method}-{replication}.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(intervals(name, method, replication)))
        partial.replace(path)
    return {"design": name, "method": method, **json.loads(path.read_text())}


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
    parser = page.parser(__doc__, REPLICATIONS)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    options = parser.parse_args(arguments)
    folder = options.folder / "hard_coverage"
    folder.mkdir(parents=True, exist_ok=True)
    jobs = (
        delayed(kept)(folder, name, method, replication)
        for replication in range(options.replications)
        for name in DESIGNS
        for method in options.methods
    )
    results = pd.DataFrame(Parallel(n_jobs=options.workers or -1)(jobs))
    is_whole = options.replications == REPLICATIONS and options.methods == list(METHODS)
    page.publish({"hard coverage": table(results)}, is_whole, page.ROOT / "docs" / "uncertainty.md")
    results["not converged"] = ~results["converged"]
    print(results.groupby("method", sort=False)[["not converged", "seconds"]].sum())


if __name__ == "__main__":
    main()
