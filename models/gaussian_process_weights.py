"""A smooth distribution of tastes: the log weights follow a Gaussian process over the grid.

A Dirichlet prior treats neighbouring points as strangers. This one makes their weights alike,
and learns over what distance. Run it as ``python models/gaussian_process_weights.py``, or copy
it and change ``main``.
"""

import numpy as np
import pymc as pm

import rcgrid as rc
from rcgrid import bayes


def build(model, data, grid, fixed=None, bases=15):
    """The PyMC model. ``bases`` functions for each coefficient approximate the process."""
    points = grid.points.to_numpy()
    low, high = points.min(axis=0), points.max(axis=0)
    positions = 2 * (points - low) / (high - low) - 1
    n_random = points.shape[1]
    with pm.Model(coords={"point": range(len(grid))}) as built:
        length = pm.LogNormal("length", np.log(0.4), 0.3)
        height = pm.LogNormal("height", np.log(1.5), 0.3)
        covariance = height**2 * pm.gp.cov.Matern52(n_random, ls=length)
        process = pm.gp.HSGP(m=[bases] * n_random, c=1.6, cov_func=covariance)
        log_weights = process.prior("process", X=positions, dims="point")
        pm.Deterministic("weight", pm.math.softmax(log_weights, axis=-1), dims="point")
        kernel = bayes.kernel_log_probabilities(model, data, grid, fixed)
        bayes.GridMixture("choice", log_weights, kernel, data)
    return built


def main():
    data = rc.datasets.mode_canada()
    model = rc.Model(
        random=["time"],
        fixed=["freq", "cost"],
        by_alternative=["income", "dist", "urban"],
        constants=True,
        base="car",
    )
    fixed = rc.NormalMixedLogit().fit(model, data).fixed
    grid = rc.Grid.uniform({"time": (-0.061, 0.027)}, per_axis=30)
    built = build(model, data, grid, fixed)
    tree = pm.sample(model=built, chains=4, target_accept=0.9, random_seed=0)
    print(rc.fit_from_draws(model, data, grid, tree.posterior["weight"], fixed))


if __name__ == "__main__":
    main()
