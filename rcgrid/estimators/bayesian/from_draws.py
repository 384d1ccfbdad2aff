"""Turn draws from a user's own PyMC model into a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import announce
from rcgrid.estimators.bayesian.posterior import checked_posterior
from rcgrid.estimators.plain_fit import below_plain, data_warnings
from rcgrid.estimators.response_formats import described, dispersion_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import Grid
from rcgrid.spec.model import Model
from rcgrid.spec.terms import require_choice_data, require_choices
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints

if TYPE_CHECKING:
    import xarray as xr

# Weights sampled in single precision may miss a sum of 1 by this much.
_ROUNDING = 1e-4


def fit_from_draws(
    model: Model, data: ChoiceData, grid: Grid, weights: "xr.DataArray", fixed: Any = None
) -> Fit:
    """A fit from posterior draws of the population's weights, with their convergence checked.

    Parameters
    ----------
    model
        The model whose kernel your PyMC model used.
    data
        The data that it was fitted to.
    grid
        The points that the weights belong to.
    weights
        (chain, draw, point), as in ``tree.posterior["weight"]``. Weights that differ by person
        are refused.
    fixed
        The fixed coefficients, if the model has any: known values by name, or draws (chain, draw,
        term). Terms are matched by their labels, or if those are 0, 1, ... taken in the order of
        ``rcgrid.bayes.coordinates``.

    Returns
    -------
    Fit
        The posterior mean, with the draws behind every answer that takes ``draws=True``.

    Examples
    --------
    With made-up draws in place of ``tree.posterior["weight"]``:

    >>> import numpy as np, xarray as xr
    >>> grid = rc.Grid.from_points({"time": [-0.04, -0.01]})
    >>> drawn = np.random.default_rng(0).dirichlet([50, 50], size=(4, 500))
    >>> weights = xr.DataArray(drawn, dims=["chain", "draw", "point"])
    >>> model, data = rc.Model(random=["time"], fixed=["cost"]), rc.datasets.mode_canada()
    >>> fit = rc.fit_from_draws(model, data, grid, weights, fixed={"cost": -0.027})
    >>> fit.distribution.mean().round(3).to_dict()
    {'time': -0.025}
    """
    require_choice_data(data)
    require_choices(data)
    if not isinstance(model, Model) or not isinstance(grid, Grid):
        raise SpecificationError(
            "The call is fit_from_draws(model, data, grid, weights), with an rc.Model and an "
            "rc.Grid. For points of your own, use rc.Grid.from_points."
        )
    # The user's priors may settle what the data alone do not.
    workspace = Workspace(model, data, is_checked=False)
    terms, design = workspace.terms, workspace.design
    points = grid.in_order(terms.random_names)
    values = _read_weights(weights, len(points))
    shape = (values.shape[0], values.shape[1])
    estimate, fixed_draws = _read_fixed(fixed, terms.fixed_names, weights)
    flat = values.reshape(-1, len(points))
    draws = Draws(kind="posterior", shape=shape, weights=flat, fixed=fixed_draws)
    mean = flat.mean(axis=0)
    tastes = WeightedPoints(
        names=design.random, points=points, weights=mean, fixed=estimate, draws=draws
    )
    effect = design.layout.design_effect  # as GridMixture has it
    fit = checked_posterior(workspace.result_of(tastes), workspace, tastes, design_effect=effect)
    fit = described(fit, workspace, is_least_squares=False)
    remedy = "Check the grid's units and range, and the fixed coefficients."
    doubts = (*data_warnings(workspace), *below_plain(workspace, fit, remedy))
    warnings = (*fit.warnings, *doubts, *dispersion_warnings(workspace, fit))
    return announce(replace(fit, estimator="PyMC model", warnings=warnings))


def _other_dims(draws: Any, what: str) -> list[str]:
    import xarray as xr

    if not isinstance(draws, xr.DataArray) or not {"chain", "draw"} <= set(draws.dims):
        raise SpecificationError(
            f'{what} must be a DataArray led by (chain, draw), such as tree.posterior["name"].'
        )
    return [str(dim) for dim in draws.dims if dim not in ("chain", "draw")]


def _read_weights(weights: Any, n_points: int) -> Floats:
    dims = _other_dims(weights, "weights")
    if len(dims) > 1:
        raise SpecificationError(
            f"weights run along {dims}, so they differ by person or group, and a Fit has one "
            "distribution for everyone: its predictions would ignore the difference. Select one "
            "group with .sel, or if you want the population's distribution, take the mean yourself."
        )
    values = np.array(weights.transpose("chain", "draw", ...), dtype=np.float64, order="C")
    if values.shape[2:] != (n_points,) or not values.size:
        raise SpecificationError(
            f"weights has shape {values.shape}, but the grid has {n_points:,} points. Pass draws "
            "(chain, draw, point), and the grid that the model was built on."
        )
    totals = values.sum(axis=2, keepdims=True)
    if not (values.min() >= 0 and np.abs(totals - 1).max() < _ROUNDING):
        raise SpecificationError(
            "weights must be 0 or more, never NaN, and sum to 1 in every draw. If these are their "
            "logs, pass np.exp of them."
        )
    return np.asarray(values / totals)


def _read_fixed(fixed: Any, names: tuple[str, ...], weights: Any) -> tuple[Floats, Floats | None]:
    """The fixed coefficients' estimate, and their draws (n_draws, n_fixed) if they have any."""
    known = fixed is None or isinstance(fixed, Mapping | pd.Series)
    if known:
        table = pd.DataFrame([{} if fixed is None else dict(fixed)])
    else:
        dims = _other_dims(fixed, "fixed, unless it maps names to values,")
        paired = all(np.array_equal(fixed[dim], weights[dim]) for dim in ("chain", "draw"))
        if len(dims) > 1 or not paired:
            raise SpecificationError(
                f"fixed has the sizes {dict(fixed.sizes)}. Give (chain, draw, term), with the "
                "same chains and draws as the weights."
            )
        values = fixed.transpose("chain", "draw", ...).to_numpy()
        labels = fixed[dims[0]].to_numpy().tolist() if dims else [0]
        labels = list(names) if labels == list(range(len(names))) else labels
        table = pd.DataFrame(values.reshape(-1, len(labels)), columns=labels)
    if len(table.columns) != len(names) or set(table.columns) != set(names):
        raise SpecificationError(
            f"fixed has {list(table.columns)}, but the model's fixed coefficients are "
            f"{list(names)}. Give each of those, and no others."
        )
    numbers = table[list(names)].apply(pd.to_numeric, errors="coerce")
    values = numbers.to_numpy(np.float64, copy=True)
    if not np.isfinite(values).all():
        raise SpecificationError("fixed must hold finite numbers. Look for NaN among its values.")
    return values.mean(axis=0), None if known else values
