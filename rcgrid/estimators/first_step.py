"""The first step: a quicker fit that gives the fixed coefficients and shows where tastes lie."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import text_of
from rcgrid.errors import SpecificationError, first_few, phrase, suggest
from rcgrid.estimators.base import Estimator, require_estimator
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.plain_fit import data_warnings, parameter_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.results.diagnostics import FROZEN, GIVEN, FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import errors_of_fixed
from rcgrid.results.uncertainty import fixed_correlations
from rcgrid.spec.kernels.built_in import AbsentKernel
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.terms import Terms

_WAYS = {
    "two_step": FROZEN,
    "update": "estimated with the weights",
    "sample": "sampled with the weights",
}
# A fit keeps the correlations of at most so many frozen coefficients.
_MOST_CORRELATED = 100


class TwoStepEstimator(Estimator):
    """An estimator whose settings include ``first_step`` and ``fixed``."""

    first_step: Estimator | Fit
    fixed: str | Mapping[str, float]

    def __post_init__(self) -> None:
        fixed: Any = self.fixed
        if isinstance(fixed, Mapping | pd.Series):
            object.__setattr__(self, "fixed", dict(fixed.items()))
        elif not isinstance(fixed, str) or fixed not in _WAYS:
            raise SpecificationError(
                'fixed must be "two_step", "update", "sample" or a mapping of known values, not '
                f"{fixed!r}. Columns with fixed coefficients belong in " + phrase("fixed") + "."
            )
        if self.first_step is None:
            object.__setattr__(self, "first_step", NormalMixedLogit())
        if not isinstance(self.first_step, Fit):
            require_estimator(self.first_step, "first_step, unless it is a Fit,")

    @property
    def rests_on_a_fit(self) -> bool:
        """:meta private:"""
        return isinstance(self.first_step, Fit) or self.first_step.rests_on_a_fit

    def _known_fixed(self, names: tuple[str, ...]) -> Floats | None:
        """The fixed coefficients, if they need no first step."""
        if isinstance(self.fixed, str):
            return None if names else np.zeros(0)
        return known_values(self.fixed, names)

    def _fit_first_step(self, workspace: Workspace) -> Fit:
        if not isinstance(self.first_step, Fit):
            return workspace.in_memory.fit(self.first_step)
        theirs, ours = self.first_step.core.terms, workspace.terms
        has_same_random = {*theirs.random_names} == {*ours.random_names}
        if not has_same_random or {*theirs.fixed_names} != {*ours.fixed_names}:
            raise SpecificationError(
                f"The fit given as first_step has the random coefficients "
                f"{list(theirs.random_names)} and the fixed ones {list(theirs.fixed_names)}, but "
                f"this model has {list(ours.random_names)} and {list(ours.fixed_names)}. Fit the "
                "first step with the same model."
            )
        if unlike := _unlike(theirs, ours):
            raise SpecificationError(
                f"The fit given as first_step has another {unlike} than this model, so its "
                "coefficients mean something else. Fit the first step with the same model."
            )
        return self.first_step

    def _first_step_warnings(self, workspace: Workspace, first: Fit) -> tuple[str, ...]:
        """What the fit that builds on ``first`` must say of it."""
        own = (*data_warnings(workspace.in_memory), *parameter_warnings(workspace.in_memory, first))
        found = tuple("In the first step: " + each for each in first.warnings if each not in own)
        theirs, ours = first.core.terms.model.kernel, workspace.terms.model.kernel
        is_frozen = self.fixed == "two_step" and workspace.design.fixed
        if not is_frozen or isinstance(theirs, type(ours) | AbsentKernel):
            return found
        return (
            *found,
            f"The fixed coefficients come from a first step with the kernel {theirs!r}, whose "
            f'scale may not suit {ours!r}. Pass an estimator as first_step, or use fixed="update".',
        )

    def _fixed_details(
        self, workspace: Workspace, fixed: str | Mapping[str, float]
    ) -> dict[str, str]:
        if not workspace.design.fixed:
            return {}
        return {"fixed": _WAYS[fixed] if isinstance(fixed, str) else GIVEN}


def _unlike(theirs: Terms, ours: Terms) -> str | None:
    """The setting, if any, that gives coefficients of the same names other meanings."""
    if theirs.model.offset != ours.model.offset:
        return "offset"
    if theirs.model.wtp_space != ours.model.wtp_space:
        return "wtp_space"
    if theirs.parameters and _nests(theirs) != _nests(ours):
        return "set of nests"
    return "coding" if ours.levels and theirs.model.coding != ours.model.coding else None


def _nests(terms: Terms) -> dict[str, set[str]]:
    kernel = terms.model.kernel
    nests = kernel.nests if isinstance(kernel, NestedLogit) else {}
    return {name: set(map(text_of, members)) for name, members in nests.items() if len(members) > 1}


def fixed_of(first: Fit, names: Sequence[str]) -> Floats:
    """The fixed coefficients in this order, as weights on points take them."""
    values: Floats = (first.fixed * _to_additive(first))[list(names)].to_numpy(copy=True)
    return values


def _to_additive(first: Fit) -> Floats:
    """(n_fixed,) What turns a latent variable's shift into one of the coefficient; else 1."""
    tastes, shifted = first.core.tastes, [k for k, _ in first.core.terms.traits.shifts]
    return np.append(np.ones(len(tastes.fixed) - len(shifted)), tastes.mean_slopes[shifted])


def moments_of(first: Fit, names: Sequence[str]) -> tuple[Floats, Floats]:
    """The mean and the covariance of the average person's coefficients, in this order."""
    tastes = first.core.tastes.unshifted
    order = [tastes.position(name) for name in names]
    return tastes.means(False)[0, order], tastes.covariances(False)[0][np.ix_(order, order)]


def with_first_step(
    diagnostics: FitDiagnostics, workspace: Workspace, first: Fit | None
) -> FitDiagnostics:
    if first is None:
        return diagnostics
    errors, names = errors_of_fixed(first), list(workspace.design.fixed)
    correlations = None
    if errors is not None:
        times = _to_additive(first)
        errors = errors * np.abs(times)
        if len(names) <= _MOST_CORRELATED:
            signed = fixed_correlations(first) * np.sign(np.outer(times, times))
            values = signed.loc[names, names].to_numpy()
            correlations = tuple(map(tuple, values.tolist())) if np.isfinite(values).all() else None
    return replace(
        diagnostics,
        first_step=first.estimator,
        first_step_errors=None if errors is None else tuple(errors[names].tolist()),
        first_step_correlations=correlations,
        first_step_log_likelihood=first.log_likelihood,
        first_step_people=None if first.n_people == workspace.source.n_people else first.n_people,
    )


def known_values(given: Mapping[str, float], names: tuple[str, ...]) -> Floats:
    for name in given:
        if name not in names:
            raise SpecificationError(
                f"fixed gives a value for {name!r}, which is not a fixed coefficient of the "
                f"model. {suggest(name, names)}"
            )
    values = pd.to_numeric(pd.Series([given.get(name) for name in names]), errors="coerce")
    known: Floats = values.to_numpy(np.float64, copy=True)
    lacking = [repr(name) for name, ok in zip(names, np.isfinite(known), strict=True) if not ok]
    if lacking:
        raise SpecificationError(
            f"fixed gives no finite value for {first_few(lacking)}. Give one for every fixed "
            'coefficient, or use fixed="two_step".'
        )
    return known
