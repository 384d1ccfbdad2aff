"""How close does each estimator come to known distributions of many shapes?

Run as ``python -m comparisons.accuracy``. It resumes, and rewrites its tables and its figure in
docs/which-estimator.md.
"""

import argparse
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rcgrid as rc
from comparisons.replicate import page
from rcgrid import simulation as sim

PAGE = page.ROOT / "docs" / "which-estimator.md"
# SmoothMixture's prior was chosen on these, and on none of the other shapes.
DEVELOPED_ON = ("two_normals", "normal", "skewed", "clusters")
BASELINE = "ElasticNet"
ESTIMATORS = ("SmoothMixture", "DirichletMixture", "NormalMixedLogit", "GridLikelihood", "FKRB")


@dataclass(frozen=True)
class Group:
    """The rows of one table."""

    experiments: Mapping[str, sim.Experiment]
    replications: int
    left_out: tuple[str, ...] = ()

    def estimators(self, experiment: sim.Experiment) -> dict[str, object]:
        grid = experiment.grid
        every = [
            rc.ElasticNet(grid=grid),
            rc.SmoothMixture(box=experiment.box),
            # Only its posterior mean is scored, for which short chains are enough.
            rc.DirichletMixture(grid=grid, draws=100, tune=100, chains=2),
            rc.NormalMixedLogit(correlated=True, nodes=300),
            rc.GridLikelihood(grid=grid),
            rc.FKRB(grid=grid),
        ]
        named = {type(each).__name__: each for each in every}
        return {name: each for name, each in named.items() if name not in self.left_out}


def groups() -> dict[str, Group]:
    def shapes(n_cases: int) -> dict[str, sim.Experiment]:
        return {
            f"`{shape}`{'' if shape in DEVELOPED_ON else ' †'}": sim.benchmark(
                shape, n_cases=n_cases
            )
            for shape in sorted(sim.SHAPES, key=lambda shape: shape not in DEVELOPED_ON)
        }

    others = {
        "the paper's discrete design, 25 points": sim.paper_discrete(n_points=25),
        "the paper's discrete design, 289 points": sim.paper_discrete(n_points=289),
        "`skewed`, one coefficient": sim.benchmark("skewed", n_random=1),
        "`point_mass`, one coefficient": sim.benchmark("point_mass", n_random=1),
        "`two_normals`, three coefficients": sim.benchmark("two_normals", n_random=3),
        "`curved`, three coefficients": sim.benchmark("curved", n_random=3),
        "`clusters`, 200 people with 5 cases": sim.benchmark("clusters", cases_per_person=5),
        "`curved`, 200 people with 5 cases": sim.benchmark("curved", cases_per_person=5),
    }
    return {
        "1,000 cases": Group(shapes(1000), 8),
        "10,000 cases": Group(shapes(10_000), 3, left_out=("DirichletMixture",)),
        "other designs": Group(others, 3),
    }


def log_ratios(study: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The log of each RMISE over the baseline's, and each replication's influence on that.

    All estimators see the same data, so the error of a ratio comes from paired differences.
    """
    squares = study["value"].sel(metric="rmise", drop=True) ** 2
    means = squares.mean("replication", skipna=False)
    logs, influence = np.log(means) / 2, squares / means / 2
    return (
        logs - logs.sel(estimator=BASELINE, drop=True),
        influence - influence.sel(estimator=BASELINE, drop=True),
    )


def table(study: xr.Dataset, with_means: bool) -> pd.DataFrame:
    logs, influence = log_ratios(study)
    names = [name for name in ESTIMATORS if name in study["estimator"]]
    truths = study["experiment"].values.tolist()
    rows = {truth: [truth] for truth in truths}
    if with_means:
        rows["Geometric mean"] = truths
        rows["Geometric mean of those marked †"] = [truth for truth in truths if "†" in truth]
    lines = []
    for label, members in rows.items():
        ratios = np.exp(logs.sel(experiment=members).mean("experiment"))
        # A replication has one seed in every experiment, so those are averaged first.
        spread = influence.sel(experiment=members).mean("experiment").std("replication", ddof=1)
        errors = ratios * spread / np.sqrt(study.sizes["replication"])
        line = {"Truth": label, f"`{BASELINE}`, RMISE": ""}
        if label in truths:
            own = study.sel(experiment=label, estimator=BASELINE, metric="rmise")
            line[f"`{BASELINE}`, RMISE"] = f"{own['estimate']:.3f} ({own['se']:.3f})"
        for name in names:
            ratio, error = float(ratios.sel(estimator=name)), float(errors.sel(estimator=name))
            line[f"`{name}`"] = page.mark(f"{ratio:.2f}", ratio == ratios.min()) + f" ({error:.2f})"
        lines.append(line)
    return pd.DataFrame(lines)


def runs(studies: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """How many replications stand behind each table, and how SmoothMixture's sampler fared."""
    lines = []
    for name, study in studies.items():
        unconverged = int(study["n_unconverged"].sel(estimator="SmoothMixture").sum())
        fits = study.sizes["experiment"] * study.sizes["replication"]
        lines.append(
            {
                "Table": name,
                "Replications of each row": study.sizes["replication"],
                "`SmoothMixture` fits that did not converge": f"{unconverged} of {fits}",
            }
        )
    return pd.DataFrame(lines)


def draw(path: Path) -> None:
    """The first coefficient's CDF in one data set of each of three held-back shapes."""
    from matplotlib.figure import Figure

    from rcgrid import plots

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for ax, shape in zip(
        figure.subplots(1, 3, sharey=True), ("heavy_tailed", "point_mass", "uniform"), strict=True
    ):
        experiment = sim.benchmark(shape, n_cases=5000)
        model, data = experiment.model, experiment.simulate()
        fits = {
            "ElasticNet": rc.ElasticNet(grid=experiment.grid).fit(model, data),
            "SmoothMixture": rc.SmoothMixture(box=experiment.box).fit(model, data),
        }
        plots.cdf(fits, "x1", truth=experiment.truth, ax=ax).set_title(shape)
    figure.savefig(path, dpi=110)


def main() -> None:
    every = groups()
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--replications", type=int, help="in each row; leaves the docs alone")
    options.add_argument("--workers", type=int, help="processes; by default one for each core")
    options.add_argument("--folder", type=Path, default=page.ROOT / "build" / "accuracy")
    given = options.parse_args()
    # Fits that did not converge are kept in the averages, and counted.
    warnings.simplefilter("ignore", rc.ConvergenceWarning)
    studies = {
        name: sim.run_study(
            group.experiments,
            group.estimators,
            replications=given.replications or group.replications,
            folder=given.folder,
            workers=given.workers,
        )
        for name, group in every.items()
    }
    tables = {name: table(study, name != "other designs") for name, study in studies.items()}
    page.publish({**tables, "runs": runs(studies)}, given.replications is None, PAGE)
    if given.replications is None:
        draw(PAGE.parent / "images" / "smooth-mixture.png")


if __name__ == "__main__":
    main()
