"""A fit as the ``xarray.DataTree`` that ArviZ reads."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rcgrid.answers.replication import predictive_groups
from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.results.display import Display
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.tastes.draws import Draws

if TYPE_CHECKING:
    import xarray as xr

# Chains and draws of the first step's normal approximation: what ArviZ needs to summarise it.
_FIRST_STEP_SHAPE = (4, 250)


def to_datatree(
    fit: FitRecord, data: ChoiceData | None = None, display: Display | None = None
) -> "xr.DataTree":
    """With a ``display`` shared by several fits, their trees share points, knots and shape."""
    import xarray as xr

    display = display or Display.of([fit.distribution])
    attrs = {"estimator": fit.estimator, "draws": fit.draw_kind, "converged": int(fit.converged)}
    groups = {"/": xr.Dataset(attrs=attrs)}
    name = "prior" if fit.draw_kind == "prior" else "posterior"
    groups[name] = _posterior(fit, display).assign_attrs(attrs)
    if fit.distribution.core.names:
        groups["constant_data"] = xr.Dataset(
            {
                "points": (("point", "coefficient"), display.points.copy()),
                "knots": (("coefficient", "knot"), display.knots.copy()),
            },
            coords={dim: groups[name][dim] for dim in ("point", "coefficient", "knot")},
        )
    if (held := HeldFixed.of(fit)) is not None:
        groups[name].attrs["fixed"] = "given" if held.is_given else "frozen"
        if held.errors is not None:
            groups["first_step"] = _first_step(held.values, held.errors)
    if fit.sample_stats is not None and display.shape == fit.core.tastes.draws.shape:
        groups["sample_stats"] = fit.sample_stats.copy()
    if data is not None and fit.draw_kind in ("posterior", "prior"):
        groups |= predictive_groups(fit.core, data)
    return xr.DataTree.from_dict(groups)


def _first_step(values: pd.Series, errors: Floats) -> "xr.Dataset":
    """Draws of each frozen coefficient by itself. They pair with no draw of the posterior."""
    draws = Draws(kind="asymptotic", shape=_FIRST_STEP_SHAPE)
    noise = np.random.default_rng(0).standard_normal((draws.size, len(values)))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0, ddof=1)
    coords = {"term": values.index.tolist()}
    return draws.label(values.to_numpy() + errors * noise, ["term"], coords, "fixed").to_dataset()


def _posterior(fit: FitRecord, display: Display) -> "xr.Dataset":
    import xarray as xr

    distribution = fit.distribution
    coords = {
        "point": np.arange(len(display.points)),
        "coefficient": list(distribution.core.names),
        "knot": np.arange(display.knots.shape[1]),
        "term": list(fit.core.terms.fixed_names),
    }
    # An empty variable is left out, since it crashes plot_forest.
    variables: dict[str, tuple[Floats, list[str]]] = {}
    if distribution.core.names:
        cdfs = [distribution.core.marginal_cdf(k, at, True) for k, at in enumerate(display.knots)]
        variables = {
            "weight": (display.binned(distribution.core), ["point"]),
            "coefficient_mean": (distribution.core.means(True), ["coefficient"]),
            "coefficient_sd": (distribution.core.deviations(True), ["coefficient"]),
            "cdf": (np.stack(cdfs, axis=1), ["coefficient", "knot"]),
        }
    if fit.core.terms.fixed_names:
        variables["fixed"] = (
            fit.fixed_draws().values.reshape(fit.core.tastes.draws.size, -1),
            ["term"],
        )

    # plot_forest silently drops a model with fewer draws, so they are repeated to fill the shape.
    target = replace(fit.core.tastes.draws, shape=display.shape)
    repeat = np.arange(target.size) % fit.core.tastes.draws.size
    return xr.Dataset(
        {
            name: target.label(values[repeat], dims, {dim: coords[dim] for dim in dims}, name)
            for name, (values, dims) in variables.items()
        }
    )
