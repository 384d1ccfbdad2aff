"""Read from a PyMC model the terms that depend on the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from rcgrid.bayes.mixture import GridMixtureRV, person_log_likelihoods
from rcgrid.bayes.prior import PriorVariables
from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.surrogate import Likelihoods

type Point = dict[str, Floats]


@dataclass(frozen=True, kw_only=True)
class ModelParts:
    """What mass exchange needs of a model. The functions take one of PyMC's points.

    Attributes
    ----------
    likelihoods
        Of everyone in an observed `GridMixture` on these weights, at the initial point.
    changing_likelihoods
        The same at any point, if the kernel depends on other variables.
    concentration
        Unless the step itself learns it.
    others
        The log-density of all else that depends on what the step changes, if there is any.
    """

    likelihoods: Likelihoods
    changing_likelihoods: Callable[[Point], Likelihoods] | None
    concentration: Callable[[Point], float] | None
    others: Callable[[Point], float] | None

    @classmethod
    def of(cls, model: Any, prior: PriorVariables) -> "ModelParts":
        learned = prior.concentration in model.free_RVs
        owned = {prior.gamma, prior.normal, *([prior.concentration] if learned else [])}

        def parents(*variables: Any) -> set[Any]:
            return set(ancestors(variables, blockers=model.basic_RVs)) & set(model.basic_RVs)

        logs = [pt.zeros((0, prior.normal.type.shape[0]))]
        sampling, others = [pt.zeros(0)], []
        for variable in model.basic_RVs:
            if variable in owned or not parents(*variable.owner.inputs) & owned:
                continue
            if isinstance(variable.owner.op, GridMixtureRV) and variable in model.observed_RVs:
                log_weights, kernel, cases, weights = variable.owner.inputs[2:]
                if log_weights is prior.log_weights and not parents(kernel) & owned:
                    value = model.rvs_to_values[variable]
                    logs.append(person_log_likelihoods(value, kernel, cases))
                    sampling.append(weights)
                    continue
            others.append(variable)
        others += [term for term in model.potentials if parents(term) & owned]

        def compile_function(outputs: list[Any]) -> Any:
            # What never changes is evaluated once, so compiling it would be time lost.
            mode = None if parents(*outputs) else "FAST_COMPILE"
            outputs = model.replace_rvs_by_values(outputs)
            return model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore", mode=mode
            )

        matrices = compile_function([pt.concatenate(logs), pt.concatenate(sampling)])
        likelihoods = partial(_likelihoods, matrices)
        concentration = rest = None
        if not learned:
            concentration = partial(_number, compile_function([prior.concentration]))
        if others:
            density = model.compile_fn(
                [model.logp(others)], inputs=model.value_vars, on_unused_input="ignore"
            )
            rest = partial(_number, density)
        return cls(
            likelihoods=likelihoods(model.initial_point(random_seed=0)),
            changing_likelihoods=likelihoods if parents(*logs) else None,
            concentration=concentration,
            others=rest,
        )


def _likelihoods(function: Any, point: Point) -> Likelihoods:
    with np.errstate(divide="ignore"):
        return Likelihoods.from_logs(*function(point))


def _number(function: Any, point: Point) -> float:
    return float(function(point)[0])
