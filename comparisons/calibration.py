"""Simulation-based calibration of the mass-exchange sampler.

Draw the concentration and the weights from the prior, simulate choices, fit, and rank the truth
among the posterior draws. Under an exact sampler the ranks are uniform. Run as
``python -m comparisons.calibration``; it prints a test of that and redraws the docs' figure.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp

import rcgrid as rc
from rcgrid import simulation as sim

REPLICATIONS = 120
# The number of cases, and how many of them each person makes.
DESIGNS = {"50 cases": (50, 1), "1,000 cases": (1000, 1), "100 people, 30 cases each": (3000, 30)}
FIGURE = Path(__file__).parents[1] / "docs" / "images" / "calibration.png"
_N_POINTS, _N_RANKS, _THINNING, _N_BINS = 50, 50, 4, 10


def ranks(n_cases: int, cases_per_person: int, seed: int) -> dict[str, int]:
    """How many of 49 thinned draws lie below the truth, for each quantity."""
    rng = np.random.default_rng([n_cases, seed])
    design = sim.benchmark("two_normals", n_cases=n_cases, cases_per_person=cases_per_person)
    grid = rc.Grid.halton(design.box, _N_POINTS)
    # NumPy's own Dirichlet, so that the truth owes nothing to the code under test.
    concentration = rng.lognormal(np.log(10.0), 1.0)
    truth = rng.dirichlet(np.full(_N_POINTS, concentration / _N_POINTS))
    data = sim.simulate_choices(design.model, design.data(rng), sim.Discrete(grid, truth), seed=rng)
    draws = (_N_RANKS - 1) * _THINNING
    estimator = rc.DirichletMixture(grid=grid, draws=draws, tune=60, chains=1, seed=rng)
    with warnings.catch_warnings():
        # One short chain is meant, and a truth from the prior often has weight at the edge.
        warnings.simplefilter("ignore", rc.RcgridWarning)
        fit = estimator.fit(design.model, data)
    tree = fit.to_datatree().isel(chain=0, draw=slice(None, None, _THINNING), missing_dims="ignore")

    weights = np.vstack([truth, tree["posterior"]["weight"]])
    first = grid.points["x1"].to_numpy()
    logs = design.model.kernel.evaluator.log_likelihoods(
        fit.core.utility.design(data), grid.points.to_numpy(), np.zeros(0)
    )
    quantities = {
        "mean of x1": weights @ first,
        "sd of x1": np.sqrt(np.maximum(weights @ first**2 - (weights @ first) ** 2, 0.0)),
        "CDF of x2 at -0.5": weights @ (grid.points["x2"].to_numpy() <= -0.5),
        "concentration": np.append(concentration, tree["sample_stats"]["concentration"]),
        # A sampler that ignored the data would pass on the others, but not on this one.
        "log-likelihood": np.array([logsumexp(logs, b=row, axis=1).sum() for row in weights]),
    }
    return {name: int((values[1:] < values[0]).sum()) for name, values in quantities.items()}


def counts(table: pd.DataFrame) -> pd.DataFrame:
    """(bin x quantity) The histogram of each column of ranks."""
    return table.apply(lambda column: np.bincount(column * _N_BINS // _N_RANKS, minlength=_N_BINS))


def draw(histograms: dict[str, pd.DataFrame]) -> Figure:
    first = next(iter(histograms.values()))
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes = figure.subplots(len(histograms), first.shape[1], sharex=True, sharey=True, squeeze=False)
    width = _N_RANKS // _N_BINS
    for row, (design, histogram) in zip(axes, histograms.items(), strict=True):
        row[0].set_ylabel(design.replace(", ", ",\n"))
        for axis, (name, heights) in zip(row, histogram.items(), strict=True):
            axis.axhspan(*stats.binom.interval(0.99, heights.sum(), 1 / _N_BINS), color="0.88")
            axis.bar(width * heights.index, heights, 0.9 * width, align="edge", color="#3b6ea5")
            axis.spines[["top", "right"]].set_visible(False)
            axis.set_title(name if axis in axes[0] else "", fontsize=11)
    figure.supxlabel("rank of the truth among the draws; a bar lies in the band 99% of the time")
    return figure


def main() -> None:
    histograms = {
        name: counts(pd.DataFrame([ranks(*size, seed) for seed in range(REPLICATIONS)]))
        for name, size in DESIGNS.items()
    }
    tests = {name: h.apply(lambda x: stats.chisquare(x).pvalue) for name, h in histograms.items()}
    print("p-values of chi-squared tests of uniform ranks")
    print(pd.DataFrame(tests).round(3).to_string())
    draw(histograms).savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    main()
