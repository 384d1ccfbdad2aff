"""Does fixed="update" remove the bias that a normal first step gives the fixed coefficients?

Run as ``python -m comparisons.fixed_bias``. It resumes, and rewrites its table in the docs.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

import rcgrid as rc
from comparisons.replicate import page
from rcgrid import simulation as sim

REPLICATIONS = 60
SHAPES = ("normal", "two_normals", "skewed", "clusters")
FIXED = {"x2": 1.0, "inside": 1.0}
_N_CASES = 4000
_PANELS = {"cross-section": 1, "panel": 8}


@dataclass(frozen=True)
class WithConstant:
    """The paper's choice sets, and one constant for all four alternatives."""

    source: sim.Experiment

    def __call__(self, generator: np.random.Generator) -> rc.ChoiceData:
        return self.source.data(generator).assign(inside=1.0)


def experiment(shape: str, cases_per_person: int, n_cases: int = _N_CASES) -> sim.Experiment:
    size = {"n_cases": n_cases, "cases_per_person": cases_per_person}
    one = sim.benchmark(shape, n_random=1, **size)
    return replace(
        one,
        model=rc.Model(random=["x1"], fixed=list(FIXED)),
        data=WithConstant(sim.benchmark(shape, n_random=2, **size)),
        fixed=FIXED,
        grid=rc.Grid.uniform(one.box, 41),
    )


def estimators(experiment: sim.Experiment) -> dict[str, object]:
    return {
        "two-step": rc.ElasticNet(grid=experiment.grid),
        "FKRB, update": rc.FKRB(grid=experiment.grid, fixed="update"),
        "ElasticNet, update": rc.ElasticNet(grid=experiment.grid, fixed="update"),
        "GridLikelihood, update": rc.GridLikelihood(grid=experiment.grid, fixed="update"),
    }


def table(study: xr.Dataset) -> pd.DataFrame:
    rows = []
    for name in study["experiment"].values:
        for position, estimator in enumerate(study["estimator"].values):
            own = study.sel(experiment=name, estimator=estimator)
            row = {"Truth and data": "" if position else name, "Estimator": estimator}
            for term in FIXED:
                errors = own.sel(metric=f"fixed_error[{term}]")
                bias, se = float(errors["estimate"]), float(errors["se"])
                row[f"Bias, `{term}`"] = page.mark(f"{bias:+.3f} ({se:.3f})", abs(bias) > 3 * se)
                row[f"RMSE, `{term}`"] = f"{float((errors['value'] ** 2).mean()) ** 0.5:.3f}"
            row["Not converged"], row["Failed"] = int(own["n_unconverged"]), int(own["n_failed"])
            rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    options = page.parser(__doc__, REPLICATIONS).parse_args()
    experiments = {
        f"`{shape}`, {kind}": experiment(shape, cases_per_person)
        for kind, cases_per_person in _PANELS.items()
        for shape in SHAPES
    }
    study = sim.run_study(
        experiments,
        estimators,
        replications=options.replications,
        folder=options.folder / "replications",
        workers=options.workers,
    )
    study.to_netcdf(options.folder / "fixed_bias.nc")
    page.publish({"fixed_bias": table(study)}, into_docs=options.replications == REPLICATIONS)
    print(f"The fits took {float(study['seconds'].sum()) / 60:.1f} minutes of CPU time.")


if __name__ == "__main__":
    main()
