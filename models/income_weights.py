"""Weights that depend on a person's income: do richer travellers mind travel time more?

Everyone shares a base distribution with a Dirichlet prior, which income tilts along the grid:

    weight[person, point]  is proportional to  base[point] * exp(tilt * income[person] * point)

with income and the points standardised. A negative tilt moves richer people to lower coefficients.
Run it as ``python models/income_weights.py``, or copy it and change ``main``.
"""

import arviz as az
import numpy as np
import pymc as pm

import rcgrid as rc
from rcgrid import bayes


def build(model, data, grid, fixed=None, column="income"):
    """The PyMC model, with a tilt for each random coefficient. ``fixed`` gives known values."""
    coords = bayes.coordinates(model, data) | {"point": range(len(grid))}
    points = grid.points[coords["coefficient"]].to_numpy()
    income = bayes.by_person(data, column).to_numpy()
    with pm.Model(coords=coords) as built:
        log_base = bayes.dirichlet_log_weights("base", len(grid), concentration=len(grid))
        tilt = pm.Normal("tilt", 0.0, 1.0, dims="coefficient")
        # (person, point), and not a Deterministic, which would store all of it for every draw.
        log_weights = log_base + _standardised(income)[:, None] * (_standardised(points) @ tilt)
        kernel = bayes.kernel_log_probabilities(model, data, grid, fixed)
        bayes.GridMixture("choice", log_weights, kernel, data)
    return built


def _standardised(values):
    return (values - np.mean(values, axis=0)) / np.std(values, axis=0)


def main():
    data = rc.datasets.mode_canada()
    model = rc.Model(
        random=["time"],
        fixed=["freq", "cost"],
        by_alternative=["dist", "urban"],
        constants=True,
        base="car",
    )
    fixed = rc.NormalMixedLogit().fit(model, data).fixed
    grid = rc.Grid.uniform({"time": (-0.06, 0.03)}, per_axis=10)
    tree = pm.sample(model=build(model, data, grid, fixed), chains=4, random_seed=0)
    print(az.summary(tree, var_names=["tilt"]))

    # A Fit has one distribution for everyone, so this one describes people of average income.
    average = rc.fit_from_draws(model, data, grid, tree.posterior["base"], fixed)
    print(average.distribution)


if __name__ == "__main__":
    main()
