"""One model on one data set, and the work that estimators share on it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import DataError, SpecificationError
from rcgrid.numerics.arrays import Floats, Hashes
from rcgrid.numerics.folds import cluster_hashes
from rcgrid.postestimation.individuals import log_likelihood
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.results.record import Sample, null_log_likelihood, signature_of
from rcgrid.spec.design import Design
from rcgrid.spec.identification import check_identified
from rcgrid.spec.model import Model
from rcgrid.spec.observed import observed, require_logit_for_stages
from rcgrid.spec.parameter_index import SCALE
from rcgrid.spec.terms import Terms, require_choice_data, require_choices, require_sizes
from rcgrid.spec.utility import Utility
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import Tastes, WeightedPoints
from rcgrid.tastes.shifted import Shifted, TraitProfiles

# In utility, per typical difference in the price. Choices are then all but random.
_LEAST_SCALE = 0.01


@dataclass(frozen=True, eq=False)
class Source:
    """People's rows: the ``design``, or else the ``parts`` of a Dask table. Sizes count copies."""

    design: Design
    terms: Terms
    parts: PartitionedData | None

    @property
    def n_cases(self) -> int:
        return round(self.design.layout.total_cases if self.parts is None else self.parts.totals[0])

    @property
    def n_people(self) -> int:
        total = self.design.layout.total_people if self.parts is None else self.parts.totals[1]
        return round(total)

    @property
    def clusters(self) -> Hashes:
        """The cluster hashes of those with a positive weight."""
        if self.parts is None:
            return cluster_hashes(self.design.layout)
        return self.parts.cluster_hashes

    def total[T](self, function: Callable[[Design], T]) -> T:
        """The sum of ``function`` over the parts of the data, each taken where it lies."""
        if self.parts is None:
            return function(self.design)
        return self.parts.total(partial(_on_design, function, self.terms))


def _on_design[T](function: Callable[[Design], T], terms: Terms, part: ChoiceData) -> T:
    try:
        design = Utility.of(terms).design(part)
    except DataError as error:
        raise DataError(
            str(error)
            + " With partitioned data, categories and alternatives are learned from the sample: if "
            "one is rare, pass a larger sample= to PartitionedData.from_long."
        ) from error
    return function(design)


class Runnable(Protocol):
    """An estimator, as far as a workspace needs to know."""

    def run(self, workspace: "Workspace") -> Fit: ...


class Workspace:
    """One model on one data set, checked once: what ``Estimator.estimate`` is given.

    Estimators fitted in the same workspace share their first step, their automatic grid, their
    Gram matrices and their cross-validation.

    Parameters
    ----------
    model
        The model.
    data
        The cases and their choices.
    terms
        For the package's own use: coefficients that were settled on other data.
    is_checked
        Whether to refuse a model that the data do not identify.
    needs_sizes
        Whether to refuse market shares that come without the markets' sizes.

    Attributes
    ----------
    data
        The ``ChoiceData``. For partitioned data, its sample.
    design
        The model's columns on that data, as arrays. The stages of a ranking or a best-worst task
        are cases of one person. For shares, those in a market who chose alike are one person.
    kernel
        The model's ``Kernel``.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
    >>> workspace.design.x_random.shape
    (10779, 1)
    """

    def __init__(
        self,
        model: Model,
        data: ChoiceData | PartitionedData,
        terms: Terms | None = None,
        *,
        is_checked: bool = True,
        needs_sizes: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise SpecificationError(
                f"The model must be an rc.Model, not a {type(model).__name__}. The call is "
                "estimator.fit(model, data)."
            )
        self._partitioned = None
        self.is_partitioned = isinstance(data, PartitionedData)
        if isinstance(data, PartitionedData):
            self._partitioned, data = data, data.sample
        require_choice_data(data)
        require_choices(data)
        self.data = data
        if needs_sizes:
            require_sizes(data, "This")
        # Terms learned from more data keep the same coefficients in a fold or a resample.
        self.terms = terms or Terms.learn(model, data)
        self.kernel = self.terms.kernel
        offered = Utility.of(self.terms).design(data)
        require_logit_for_stages(model, offered)
        if is_checked:
            check_identified(self.terms, offered, data.alternatives.tolist())
        self.design = observed(offered)
        # Estimators hold mappings, so they are found by equality and not by hash.
        self._fits: list[tuple[Runnable, Fit]] = []
        self._shared: dict[Hashable, Any] = {}

    @cached_property
    def source(self) -> Source:
        """What the least-squares estimators sum over. :meta private:"""
        return Source(self.design, self.terms, self._partitioned)

    @cached_property
    def _sample(self) -> Sample:
        signature = None if self.is_partitioned else signature_of(self.data)
        if self.data.core.layout.lacks_sizes:
            return Sample(np.nan, signature)
        return Sample(self.source.total(_null_log_likelihood), signature)

    @property
    def in_memory(self) -> "Workspace":
        """Where a first step is fitted: here, as a rule. :meta private:

        For partitioned data that is its sample, and shares without sizes are given a nominal one.
        """
        if self._partitioned is None and not self.data.core.layout.lacks_sizes:
            return self
        data = ChoiceData(self.data.core.with_nominal_sizes())
        return self.once("sample", lambda: Workspace(self.terms.model, data, self.terms))

    @cached_property
    def in_preference_space(self) -> "Workspace":
        """The same terms as coefficients of utility, without the scale. :meta private:"""
        model = replace(self.terms.model, wtp_space=None)
        return Workspace(model, self.data, replace(self.terms, model=model), is_checked=False)

    def limits(self, given: Any) -> Any:
        """A user's ``limits``, with a random scale kept positive unless they name it.

        :meta private:
        """
        at = self.design.special.scale
        if at is None or at >= len(self.design.random) or not isinstance(given, Mapping | None):
            return given
        return {SCALE: (_LEAST_SCALE / float(self.design.scales[at]), None), **(given or {})}

    def fit(self, estimator: Runnable) -> Fit:
        """Fit an estimator here, or find the fit that an equal one has made already.

        Parameters
        ----------
        estimator
            Any estimator, such as one that yours takes as a first step.

        Returns
        -------
        Fit
            Its warnings are in ``fit.warnings``, and are not given.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> workspace.fit(rc.MultinomialLogit()) is workspace.fit(rc.MultinomialLogit())
        True
        """
        for known, fit in self._fits:
            if known == estimator:
                return fit
        self._fits.append((estimator, estimator.run(self)))
        return self._fits[-1][1]

    def once[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Do some work once, for every estimator that asks with the same key.

        Parameters
        ----------
        key
            Anything hashable. It must cover every setting that the result depends on.
        compute
            A function of no arguments, which is called only if the key is new.

        Returns
        -------
        object
            What ``compute`` returned, now or earlier.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> workspace.once("mine", lambda: 1), workspace.once("mine", lambda: 2)
        (1, 1)
        """
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result

    def result(
        self,
        points: Floats,
        weights: Floats,
        fixed: Floats,
        draws: Draws | None = None,
        **rest: Any,
    ) -> Fit:
        """A fit on this data, from weights on points.

        Parameters
        ----------
        points
            (n_points, n_random) The random coefficients, in the order of ``design.random``.
        weights
            (n_points,) Their shares, which sum to 1.
        fixed
            (n_fixed,) The fixed coefficients, in the order of ``design.fixed``.
        draws
            For the package's own estimators, their draws.
        **rest
            Other fields of the ``Fit``, such as ``converged``, ``warnings`` and ``details``. The
            ``log_likelihood`` is computed unless it is among them.

        Returns
        -------
        Fit
            For ``Estimator.estimate`` to return.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> workspace.result([[-0.03], [-0.01]], [0.5, 0.5], [-0.05]).distribution.mean().to_dict()
        {'time': -0.02}
        """
        points, fixed = np.array(points, np.float64, order="C"), np.array(fixed, np.float64)
        expected = (*points.shape[:1], len(self.design.random)), (len(self.design.fixed),)
        if (points.shape, fixed.shape) != expected:
            raise SpecificationError(
                f"The estimator gave points of shape {points.shape} and fixed coefficients of "
                f"shape {fixed.shape}. This model needs {expected[0]} and {expected[1]}."
            )
        tastes = WeightedPoints(
            names=self.design.random,
            points=points,
            weights=checked_weights(weights, len(points)),
            fixed=fixed,
            draws=draws or Draws(),
        )
        return self.result_of(tastes, **rest)

    def result_of(self, tastes: Tastes, **rest: Any) -> Fit:
        """The same for tastes of any form. :meta private:"""
        if shifts := self.terms.traits.shifts:
            profiles = TraitProfiles.of(self.design.traits, self.design.layout.weights)
            tastes = Shifted.of(tastes, shifts, profiles)
        if "log_likelihood" not in rest:
            total = partial(log_likelihood, tastes, kernel=self.kernel.evaluator)
            rest["log_likelihood"] = self.source.total(total)
        words = rest.get("diagnostics", FitDiagnostics()).details()
        return Fit(
            estimator="",
            distribution=Distribution.of(tastes),
            n_cases=self.source.n_cases,
            n_people=self.source.n_people,
            _terms=self.terms,
            _sample=self._sample,
            **rest | {"details": words | dict(rest.get("details", {}))},
        )


def _null_log_likelihood(design: Design) -> float:
    return null_log_likelihood(design.layout)


def checked_weights(given: Any, n_points: int) -> Floats:
    weights = np.array(given, dtype=np.float64)
    if weights.shape != (n_points,) or not (weights.min() >= 0 and abs(weights.sum() - 1) < 1e-6):
        raise SpecificationError(
            f"The estimator gave weights of shape {weights.shape} that sum to {weights.sum():.6g}. "
            f"Give one for each of the {n_points:,} points, none negative, with a sum of 1."
        )
    return weights
