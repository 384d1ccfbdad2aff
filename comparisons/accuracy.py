"""How close does each estimator come to known distributions of many shapes?

Run as ``python -m comparisons.accuracy``. It rewrites its tables in
docs/which-estimator.md. Each fit's result is a file of its own in build/replication/accuracy-*, so
it resumes, and ``--methods`` runs some estimators alone. After changing an estimator, delete its
files, such as ``*-SmoothMixture-*.json``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr

import rcgrid as rc
from comparisons.replicate import page
from comparisons.resuming import Study
from rcgrid import simulation as sim

PAGE = page.ROOT / "docs" / "which-estimator.md"
# SmoothMixture's prior was chosen on these, and on none of the other shapes.
DEVELOPED_ON = ("two_normals", "normal", "skewed", "clusters")
BASELINE = "ElasticNet"
# Enough for a posterior mean. So few can never pass the checks, so the chains are not lengthened.
BRIEF_DRAWS = 50
METHODS: dict[str, Callable[[sim.Experiment], rc.Estimator]] = {
    BASELINE: lambda e: rc.ElasticNet(grid=e.grid),
    "SmoothMixture": lambda e: rc.SmoothMixture(box=e.box),
    # Only its posterior mean is scored, for which one short chain is enough.
    "DirichletMixture": lambda e: rc.DirichletMixture(grid=e.grid, draws=100, tune=100, chains=1),
    "NormalMixedLogit": lambda e: rc.NormalMixedLogit(correlated=True, nodes=300),
    "LogitMixedLogit": lambda e: rc.LogitMixedLogit(grid=e.grid, draws=0),
    "ElasticNetLikelihood": lambda e: rc.ElasticNet(grid=e.grid, loss="likelihood", folds=3),
    "LatentClass": lambda e: rc.LatentClass(classes=range(1, 5), starts=1),
    "GridLikelihood": lambda e: rc.GridLikelihood(grid=e.grid),
    "FKRB": lambda e: rc.FKRB(grid=e.grid),
}
_CALLS = {
    "ElasticNetLikelihood": 'ElasticNet(loss="likelihood")',
    "CorrelatedNormal": "NormalMixedLogit(correlated=True)",
}


def label(method: str) -> str:
    return f"`{_CALLS.get(method, method)}`"


@dataclass(frozen=True)
class Group:
    """The rows of one table. With ``is_brief``, SmoothMixture's chains are short."""

    experiments: Mapping[str, sim.Experiment]
    replications: int
    is_brief: bool = False


def measure(name: str, design: str, method: str, replication: int) -> dict[str, object]:
    """One fit in the group of this name. Every method sees the same data."""
    group = groups()[name]
    experiment = group.experiments[design]
    estimator = METHODS[method](experiment)
    if group.is_brief and method == "SmoothMixture":
        estimator = replace(estimator, draws=BRIEF_DRAWS)
    fit = estimator.fit(experiment.model, experiment.simulate(replication))
    rmise = float(experiment.score(fit)["rmise"])
    return {"replication": replication, "rmise": rmise, "converged": bool(fit.converged)}


def as_dataset(records: pd.DataFrame) -> xr.Dataset:
    """Along (experiment, estimator, replication), each in the order in which it was run."""
    kept = records.rename(columns={"design": "experiment", "method": "estimator"})
    dims = ["experiment", "estimator", "replication"]
    study = kept.set_index(dims).astype(float).to_xarray()
    return study.sel({dim: kept[dim].unique().tolist() for dim in dims})


def tight_clusters(n_cases: int) -> sim.Experiment:
    """Far tighter and more unequal than ``clusters``, which is hard on a prior of smoothness."""
    centres = [(-1.6, -0.4), (0.9, 1.4), (-3.3, 2.0), (1.9, -2.7)]
    bumps = [sim.Normal({"x1": x1, "x2": x2}, 0.1) for x1, x2 in centres]
    truth = sim.Mixture(bumps, [0.7, 0.18, 0.08, 0.04])
    return replace(sim.benchmark("clusters", n_cases=n_cases), truth=truth)


def truths(n_cases: int) -> dict[str, sim.Experiment]:
    shapes = sorted(sim.SHAPES, key=lambda shape: shape not in DEVELOPED_ON)
    return {
        f"`{shape}`{'' if shape in DEVELOPED_ON else ' †'}": sim.benchmark(shape, n_cases=n_cases)
        for shape in shapes
    } | {"tight clusters †": tight_clusters(n_cases)}


@cache
def groups() -> dict[str, Group]:
    others = {
        "`clusters`, 200 people with 5 cases": sim.benchmark("clusters", cases_per_person=5),
        "`curved`, 200 people with 5 cases": sim.benchmark("curved", cases_per_person=5),
    }
    return {
        "1,000 cases": Group(truths(1000), 20),
        "other designs": Group(others, 20, is_brief=True),
    }


def log_ratios(study: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The log of each RMISE over the baseline's, and each replication's influence on that.

    All estimators see the same data, so the error of a ratio comes from paired differences.
    """
    squares = study["rmise"] ** 2
    means = squares.mean("replication", skipna=False)
    logs, influence = np.log(means) / 2, squares / means / 2
    return (
        logs - logs.sel(estimator=BASELINE, drop=True),
        influence - influence.sel(estimator=BASELINE, drop=True),
    )


def table(study: xr.Dataset, with_means: bool) -> pd.DataFrame:
    logs, influence = log_ratios(study)
    names = [name for name in study["estimator"].values.tolist() if name != BASELINE]
    designs = study["experiment"].values.tolist()
    rows = {design: [design] for design in designs}
    if with_means:
        rows["Geometric mean"] = designs
        if len(held_back := [design for design in designs if "†" in design]) > 1:
            rows["Geometric mean of those marked †"] = held_back
    lines = []
    for row, members in rows.items():
        ratios = np.exp(logs.sel(experiment=members).mean("experiment"))
        # A replication has one seed in every experiment, so those are averaged first.
        spread = influence.sel(experiment=members).mean("experiment").std("replication", ddof=1)
        errors = ratios * spread / np.sqrt(study.sizes["replication"])
        line = {"Truth": row, f"`{BASELINE}`, RMISE": ""}
        if row in designs:
            squares = study["rmise"].sel(experiment=row, estimator=BASELINE).values ** 2
            rmise = np.sqrt(squares.mean())
            error = squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmise)
            line[f"`{BASELINE}`, RMISE"] = f"{rmise:.3f} ({error:.3f})"
        for name in names:
            ratio, error = float(ratios.sel(estimator=name)), float(errors.sel(estimator=name))
            line[label(name)] = page.mark(f"{ratio:.2f}", ratio == ratios.min()) + f" ({error:.2f})"
        lines.append(line)
    return pd.DataFrame(lines)


def runs(studies: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """How many replications stand behind each table, and which fits did not converge."""
    lines = []
    for name, study in studies.items():
        counts = (1 - study["converged"]).sum(["experiment", "replication"]).to_series()
        listed = [f"{label(method)} {count:.0f}" for method, count in counts.items() if count]
        lines.append(
            {
                "Table": name,
                "Replications of each row": study.sizes["replication"],
                "Fits of each estimator": study.sizes["experiment"] * study.sizes["replication"],
                "Fits that did not converge": ", ".join(listed) or "none",
            }
        )
    return pd.DataFrame(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    studies, is_whole = {}, True
    for name, group in groups().items():
        records, is_all = Study(
            name=f"accuracy-{name.replace(',', '').replace(' ', '-')}",
            designs=group.experiments,
            methods=METHODS,
            replications=group.replications,
            measure=partial(measure, name),
        ).run(__doc__, arguments)
        print(f"CPU seconds, {name}:", records.groupby("method").seconds.sum().round().to_dict())
        is_whole &= is_all
        if BASELINE in records.method.values:
            studies[name] = as_dataset(records)
    tables = {name: table(study, name != "other designs") for name, study in studies.items()}
    page.publish({**tables, "runs": runs(studies)}, is_whole, PAGE)


if __name__ == "__main__":
    main()
