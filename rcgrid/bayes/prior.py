"""The Dirichlet prior on the weights, in the form of `rcgrid.samplers.exchange.dirichlet`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from rcgrid.errors import SpecificationError
from rcgrid.samplers.exchange.dirichlet import LOG_CONCENTRATION_PRIOR, check_concentration


def dirichlet_log_weights(
    name: str, n_points: int, *, concentration: Any = None, dims: str | None = None
) -> TensorVariable:
    """Put a symmetric Dirichlet prior on the weights of a grid, in the current ``pm.Model``.

    The model gains the weights under ``name``, and ``<name>_log``, ``<name>_concentration``,
    ``<name>_gamma`` and ``<name>_normal``.

    Parameters
    ----------
    name
        The name of the weights.
    n_points
        The size of the grid.
    concentration
        The sum of the Dirichlet's parameters; a smaller one favours fewer points. A positive
        number, a scalar of your model, or ``None`` to learn it under a log-normal prior with
        median 10 and log standard deviation 1.
    dims
        The model's name for the grid's dimension.

    Returns
    -------
    TensorVariable
        (n_points,) The logs of the weights, for `GridMixture` and `MassExchange`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as built:
    ...     log_weights = rc.bayes.dirichlet_log_weights("weight", 20)
    >>> [variable.name for variable in built.free_RVs]
    ['weight_concentration', 'weight_gamma', 'weight_normal']
    """
    if not isinstance(n_points, int | np.integer) or n_points < 1:
        raise SpecificationError(f"n_points must be the size of the grid, not {n_points!r}.")
    if concentration is None:
        total = pm.LogNormal(f"{name}_concentration", *LOG_CONCENTRATION_PRIOR)
    else:
        if not isinstance(concentration, TensorVariable):
            check_concentration(concentration)
        total = pt.as_tensor(concentration).astype("float64")
        if total.ndim:
            raise SpecificationError("The concentration is one number, the total over the grid.")
        total = pm.Deterministic(f"{name}_concentration", total)
    shape = total / n_points
    gamma = pm.Gamma(f"{name}_gamma", shape + 1.0, 1.0, shape=n_points, dims=dims)
    normal = pm.Normal(f"{name}_normal", 0.0, 1.0, shape=n_points, dims=dims)
    logs = pt.log(gamma) + pm.distributions.dist_math.normal_lcdf(0.0, 1.0, normal) / shape
    log_weights = pm.Deterministic(f"{name}_log", pt.special.log_softmax(logs, axis=-1), dims=dims)
    pm.Deterministic(name, pt.exp(log_weights), dims=dims)
    return log_weights


@dataclass(frozen=True)
class PriorVariables:
    """The variables that `dirichlet_log_weights` put into a model."""

    log_weights: TensorVariable
    concentration: TensorVariable
    gamma: TensorVariable
    normal: TensorVariable

    @classmethod
    def find(cls, model: Any, log_weights: Any) -> "PriorVariables":
        stem = str(getattr(log_weights, "name", None)).removesuffix("_log")
        names = [f"{stem}_{part}" for part in ("log", "concentration", "gamma", "normal")]
        found = [model.named_vars.get(name) for name in names]
        if found[0] is not log_weights or any(variable is None for variable in found):
            raise SpecificationError(
                "MassExchange takes the log weights that dirichlet_log_weights returned in this "
                f"model, not {log_weights!r}. Weights with another prior are sampled by NUTS: "
                "leave out the step."
            )
        return cls(*found)

    def free_in(self, model: Any) -> list[TensorVariable]:
        """Those that are sampled: the concentration is last, if it is learned."""
        return [v for v in (self.gamma, self.normal, self.concentration) if v in model.free_RVs]
