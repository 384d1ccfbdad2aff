"""The paper's figures, drawn with rcgrid.plots."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import rcgrid as rc
from rcgrid import plots
from rcgrid import simulation as sim


def monte_carlo(folder: Path) -> None:
    """From one data set of 10,000 cases in each design."""
    discrete = sim.paper_discrete(n_cases=10_000, n_points=81)
    data, fits = _fit_both(discrete)
    true_weights = discrete.truth.mass(discrete.grid.points)
    _save(plots.grid(fits, true_weights=true_weights), folder, "grid")
    _save(plots.correlations(fits["FKRB"], data), folder, "correlations")

    continuous = sim.paper_continuous(n_cases=10_000, n_points=250)
    _, fits = _fit_both(continuous)
    _save(plots.weight_map(fits, truth=continuous.truth), folder, "weight-map")
    _save(plots.joint_cdf(fits, truth=continuous.truth), folder, "joint-cdf")
    _, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, name in zip(axes, continuous.truth.names, strict=True):
        plots.cdf(fits, name, truth=continuous.truth, ax=ax)
    _save(axes, folder, "marginal-cdfs")


def mode_canada(fits: dict[str, rc.Fit], folder: Path) -> None:
    both = {"FKRB": fits["fkrb"], "elastic net": fits["elastic_net"]}
    _save(plots.distributions(both), folder, "mode-canada")
    _save(plots.cross_validation(both), folder, "cross-validation")


def shapes(folder: Path) -> None:
    """Not in the paper: draws from each truth that rcgrid.simulation ships."""
    _, axes = plt.subplots(3, 3, figsize=(6.5, 6.5), sharex=True, sharey=True, layout="constrained")
    for ax, shape in zip(axes.flat, sim.SHAPES, strict=True):
        experiment = sim.benchmark(shape)
        draws, side = experiment.truth.sample(1500).value_counts(), experiment.box["x1"]
        points = draws.index.to_frame()
        ax.scatter(points["x1"], points["x2"], s=2 * draws**0.7, c="#0072b2", lw=0)
        ax.set(title=shape, xlim=side, ylim=side, xlabel="x1", ylabel="x2")
        ax.label_outer()
    _save(axes, folder, "shapes", page="simulation")


def _fit_both(experiment: sim.Experiment) -> tuple[rc.ChoiceData, dict[str, rc.Fit]]:
    data = experiment.simulate(seed=0)
    both = {"FKRB": rc.FKRB, "elastic net": rc.ElasticNet}
    return data, {
        name: kind(grid=experiment.grid).fit(experiment.model, data) for name, kind in both.items()
    }


def _save(axes: Any, folder: Path, name: str, page: str = "replication") -> None:
    figure = np.ravel(axes)[0].get_figure(root=True)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{page}-{name}.png", dpi=90, metadata={"Software": None})
    plt.close(figure)
