"""The paper's two Monte Carlo studies: 14 cells, FKRB and five ways to choose the penalty."""

from pathlib import Path

import pandas as pd
import xarray as xr

import rcgrid as rc
from comparisons.replicate import published
from comparisons.replicate.page import mark
from rcgrid import simulation as sim
from rcgrid.diagnostics import correlation_quartile

# The last is not in the paper, whose likelihood criterion leaves out the outside good.
CRITERIA = ("one_se", "mse", "inside_log_likelihood", "accuracy", "log_likelihood")
CELL = ["design", "n_cases", "grid_size"]
_DESIGNS = {"discrete": sim.paper_discrete, "continuous": sim.paper_continuous}
_QUARTILE_REPLICATIONS = 5


def cell_name(design: str, n_cases: int, grid_size: int) -> str:
    return f"{design}, {n_cases} cases, {grid_size} points"


def experiments() -> dict[str, sim.Experiment]:
    cells = published("monte_carlo")[CELL].drop_duplicates().itertuples(index=False)
    return {
        cell_name(design, n_cases, size): _DESIGNS[design](n_cases=n_cases, n_points=size)
        for design, n_cases, size in cells
    }


def estimators(experiment: sim.Experiment) -> dict[str, rc.ElasticNet | rc.FKRB]:
    nets = {name: rc.ElasticNet(grid=experiment.grid, penalty=name) for name in CRITERIA}
    return {**nets, "fkrb": rc.FKRB(grid=experiment.grid)}


def run(folder: Path, replications: int, workers: int | None) -> xr.Dataset:
    """Every cell, with the third quartile of the correlations among its points."""
    cells = experiments()
    study = sim.run_study(
        cells, estimators, replications=replications, folder=folder, workers=workers
    )
    quartiles = sim.run_study(
        cells,
        lambda experiment: {"fkrb": rc.FKRB(grid=experiment.grid)},
        measures={"quartile": correlation_quartile},
        replications=min(replications, _QUARTILE_REPLICATIONS),
        folder=folder,
        workers=workers,
    )
    quartile = quartiles["estimate"].sel(estimator="fkrb", metric="quartile", drop=True)
    return study.assign(quartile=quartile)


# For each of the paper's columns: its heading, our metric, the factor between them, and decimals.
_COLUMNS = {
    "rmise": ("RMISE", "rmise", 1, 3),
    "positive": ("Positive weights", "positive", 1, 1),
    "l1": ("L1", "l1", 1, 3),
    "true_positive_pct": ("True positive, %", "true_positive", 100, 0),
    "sign_pct": ("Sign, %", "sign", 100, 0),
    "penalty": ("Penalty", "penalty", 1, 0),
}
# How near the paper's RMISE and count of positive weights each estimator is expected to come.
MARGINS = {"fkrb": 0.1, "one_se": 0.1, "mse": 0.2, "inside_log_likelihood": 0.2, "accuracy": 0.2}


def beside_the_paper(study: xr.Dataset) -> pd.DataFrame:
    """A row for each cell, criterion and column: ``paper``, ``ours``, ``se`` and their ``gap``."""
    rows = published("monte_carlo").melt([*CELL, "criterion"], list(_COLUMNS), "column", "paper")
    rows["cell"] = [cell_name(*cell) for cell in rows[CELL].itertuples(index=False)]
    rows = rows[rows["cell"].isin(study["experiment"].values)].copy()
    found = study[["estimate", "se"]].sel(
        experiment=xr.DataArray(rows["cell"].tolist()),
        estimator=xr.DataArray(rows["criterion"].tolist()),
        metric=xr.DataArray([_COLUMNS[column][1] for column in rows["column"]]),
    )
    factor = [_COLUMNS[column][2] for column in rows["column"]]
    rows["ours"], rows["se"] = found["estimate"].values * factor, found["se"].values * factor
    rows["gap"] = rows["ours"] / rows["paper"] - 1
    is_judged = rows["column"].isin(["rmise", "positive"])
    rows["misses"] = is_judged & ~(rows["gap"].abs() <= rows["criterion"].map(MARGINS))
    return rows


def tables(study: xr.Dataset) -> dict[str, pd.DataFrame]:
    rows = beside_the_paper(study)
    by_criterion = {name: _one_criterion(rows[rows["criterion"] == name]) for name in MARGINS}
    return {"agreement": _agreement(rows, study), **by_criterion, "cells": _cells(study)}


def _agreement(rows: pd.DataFrame, study: xr.Dataset) -> pd.DataFrame:
    lines = []
    for name, margin in MARGINS.items():
        line = {"Estimator": f"`{name}`", "Margin": f"{margin:.0%}"}
        for column, title in (("rmise", "RMISE"), ("positive", "Positive weights")):
            own = rows[(rows["criterion"] == name) & (rows["column"] == column)]
            within = f"{(~own['misses']).sum()} of {len(own)}"
            line[f"{title}: cells within"] = mark(within, own["misses"].any())
            line[f"{title}: gaps"] = f"{own['gap'].min():+.0%} to {own['gap'].max():+.0%}"
        trouble = study[["n_failed", "n_unconverged"]].sel(estimator=name).sum()
        line["Failed or not converged"] = int(trouble["n_failed"] + trouble["n_unconverged"])
        lines.append(line)
    return pd.DataFrame(lines)


def _one_criterion(rows: pd.DataFrame) -> pd.DataFrame:
    lines: dict[str, dict[str, object]] = {}
    for row in rows.dropna(subset="paper").itertuples():
        title, _, _, decimals = _COLUMNS[row.column]
        if row.column == "penalty" and row.criterion == "fkrb":
            continue
        ours = f"{row.ours:.{decimals}f}"
        if row.column == "rmise":
            ours = f"{row.ours:.4f} ± {row.se:.4f}"
        elif row.column == "positive":
            ours += f" ± {row.se:.1f}"
        line = lines.setdefault(row.cell, _lead(row.design, row.n_cases, row.grid_size))
        line[title] = mark(f"{ours} ({row.paper:.{decimals}f})", row.misses)
    return pd.DataFrame(lines.values()).fillna("")


def _cells(study: xr.Dataset) -> pd.DataFrame:
    lines, known = [], experiments()
    for row in published("monte_carlo").drop_duplicates(CELL).itertuples():
        name = cell_name(row.design, row.n_cases, row.grid_size)
        own, experiment = study.sel(experiment=name), known[name]
        points = experiment.grid.points
        active = (experiment.truth.mass(points) > 0) | (experiment.truth.density(points) > 1e-3)
        proper = own.sel(estimator="log_likelihood", metric="rmise")
        lines.append(
            _lead(row.design, row.n_cases, row.grid_size)
            | {
                "Active points": f"{active.sum()} ({row.support_size})",
                "Third quartile of correlations": f"{own['quartile']:.2f} ({row.rho_q3:.2f})",
                "RMISE of `log_likelihood`": f"{proper['estimate']:.4f} ± {proper['se']:.4f}",
            }
        )
    return pd.DataFrame(lines)


def _lead(design: str, n_cases: int, grid_size: int) -> dict[str, object]:
    return {"Design": design, "Cases": f"{n_cases:,}", "Points": grid_size}
