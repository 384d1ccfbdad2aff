"""What all estimators share: the ``fit`` method, and a workspace for work done once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import ConvergenceWarning, RcgridWarning, SpecificationError, _first_few, _warn
from rcgrid.estimators.plain_fit import allowed_loss, data_warnings, plain_fit
from rcgrid.estimators.source import InMemory, Partitioned, Source
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import single_blas
from rcgrid.results.distribution import Distribution
from rcgrid.results.draws import Draws, MovedNodes
from rcgrid.results.fit import Fit
from rcgrid.results.prediction import require_choices
from rcgrid.spec.identification import check_identified
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data

type Seed = int | np.random.Generator


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """Frozen settings with one method, ``fit``."""

    _takes_partitions: ClassVar[bool] = False

    def fit(self, model: Model, data: ChoiceData | PartitionedData) -> Fit:
        """Estimate the model on the data. A fit that falls short is returned with a warning."""
        return announce(Workspace(model, data).fit(self))

    @abstractmethod
    def _estimate(self, workspace: "Workspace") -> Fit:
        """The fit. It warns of nothing: its warnings travel on it, and ``fit`` gives them."""

    def _what_to_check(self) -> str:
        """The settings that can hold a fit below the plain logit."""
        return "Check any box, limits, distributions or fixed coefficients that you gave."

    def _check_size(self, workspace: "Workspace") -> None:  # noqa: B027
        """Refuse settings that are too large to run, without doing any of the work."""

    def _settings(self) -> str:
        """The call that makes this estimator, without the arguments left at their defaults."""
        changed = []
        for setting in fields(self):
            value = getattr(self, setting.name)
            factory = setting.default_factory
            if value != (setting.default if factory is MISSING else factory()):
                shown = f"<{value.estimator} fit>" if isinstance(value, Fit) else repr(value)
                changed.append(f"{setting.name}={shown}")
        return f"{type(self).__name__}({', '.join(changed)})"


def announce(fit: Fit, prefix: str = "") -> Fit:
    """Give the warnings that a fit carries."""
    for message in fit.warnings:
        _warn(prefix + message, RcgridWarning if fit.converged else ConvergenceWarning)
    return fit


def read_seed(seed: object) -> int:
    """An integer for a seed or a Generator, which is drawn from once so that refits agree."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise SpecificationError(
            f"seed must be a whole number, 0 or more, or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def require_estimator(value: object, what: str) -> None:
    if not isinstance(value, Estimator):
        hint = f"Call it: {value.__name__}()." if isinstance(value, type) else ""
        raise SpecificationError(
            f"{what} must be an estimator, such as rc.ElasticNet(), not a {type(value).__name__}. "
            f"{hint}".rstrip()
        )


class Workspace:
    """One model on one data set, checked once.

    Estimators fitted in the same workspace share their first step, their automatic grid, their
    Gram matrices and their cross-validation. ``terms`` imposes those learned from more data, so
    that a fold or a resample keeps the same coefficients. For partitioned data, ``data`` and
    ``design`` are its sample, and only ``source`` reaches the rest.
    """

    def __init__(
        self, model: Model, data: ChoiceData | PartitionedData, terms: Terms | None = None
    ) -> None:
        if not isinstance(model, Model):
            raise SpecificationError(
                f"The model must be an rc.Model, not a {type(model).__name__}. The call is "
                "estimator.fit(model, data)."
            )
        self._partitioned = None
        if isinstance(data, PartitionedData):
            self._partitioned, data = data, data.sample
        require_choice_data(data)
        require_choices(data)
        self.data = data
        self.terms = terms or Terms.learn(model, data)
        self.kernel = self.terms.kernel
        self.design = self.terms.design(data)
        check_identified(self.terms, self.design, data.alternatives.tolist())
        # Estimators hold mappings, so they are found by equality and not by hash.
        self._fits: list[tuple[Estimator, Fit]] = []
        self._shared: dict[Hashable, Any] = {}

    @cached_property
    def source(self) -> Source:
        """What the least-squares estimators sum over."""
        if self._partitioned is None:
            return InMemory(self.design)
        return Partitioned(self._partitioned, self.terms)

    @property
    def in_memory(self) -> "Workspace":
        """This workspace; or for partitioned data, one on its sample alone."""
        if self._partitioned is None:
            return self
        return self.once("sample", lambda: Workspace(self.terms.model, self.data, self.terms))

    def fit(self, estimator: Estimator) -> Fit:
        """The estimator's fit, without its warnings being given."""
        if self._partitioned is not None and not estimator._takes_partitions:
            raise SpecificationError(
                f"{type(estimator).__name__} needs the data in memory; only FKRB and ElasticNet "
                "take partitioned data. Fit it on data.sample, or on a pandas table."
            )
        for known, fit in self._fits:
            if known == estimator:
                return fit
        self.check_size(estimator)
        with single_blas():
            fit = estimator._estimate(self)
            doubts = (*self.warnings, *self._below_plain(estimator, fit))
        details = {"settings": estimator._settings(), **fit.details}
        warnings = tuple(dict.fromkeys((*fit.warnings, *doubts)))
        fit = replace(fit, estimator=type(estimator).__name__, details=details, warnings=warnings)
        self._fits.append((estimator, fit))
        return fit

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the data, which every fit carries."""
        return data_warnings(self)

    def inherited(self, first: Fit) -> tuple[str, ...]:
        """The warnings of a first step, for the fit that builds on it."""
        own = self.in_memory.warnings
        return tuple(f"In the first step: {each}" for each in first.warnings if each not in own)

    def _below_plain(self, estimator: Estimator, fit: Fit) -> tuple[str, ...]:
        """A warning if one taste for everyone fits clearly better than this mixture."""
        if not (self.design.random and fit.converged):
            return ()
        plain = plain_fit(self, np.append(fit.distribution.quantile(0.5), fit._fixed))
        if plain is None or not fit.log_likelihood < plain[2] - allowed_loss(self, plain[2]):
            return ()
        near = [f"{n!r} near {v:.4g}" for n, v in zip(self.design.random, plain[0], strict=True)]
        return (
            "These estimates do not fit as well as a plain logit (log-likelihood "
            f"{fit.log_likelihood:.1f} against {plain[2]:.1f}), which puts {_first_few(near)}. "
            f"{estimator._what_to_check()}",
        )

    def check_size(self, estimator: Estimator) -> None:
        """Refuse at once an estimator whose settings are too large to run on this data."""
        estimator._check_size(self)

    def once[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """``compute()``, kept for any estimator that asks with the same key."""
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result

    def result(
        self,
        points: Floats,
        weights: Floats,
        fixed: Floats,
        draws: Draws | None,
        source: MovedNodes | None = None,
        **rest: Any,
    ) -> Fit:
        """A fit on this data; ``rest`` are its other fields, ``log_likelihood`` among them."""
        return Fit(
            estimator="",
            distribution=Distribution(self.design.random, points, weights, draws, source),
            n_cases=self.source.n_cases,
            n_people=self.source.n_people,
            _terms=self.terms,
            _fixed=fixed,
            **rest,
        )
