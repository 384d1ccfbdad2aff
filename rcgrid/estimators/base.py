"""What all estimators share: the ``fit`` method, and the checks of every fit."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import MISSING, dataclass, fields, replace
from typing import ClassVar

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import (
    ConvergenceWarning,
    RcgridWarning,
    SpecificationError,
    joined,
    phrase,
    suggest,
    warn,
)
from rcgrid.estimators.plain_fit import below_plain, data_warnings, parameter_warnings
from rcgrid.estimators.response_formats import described, dispersion_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_at_most, require_memory
from rcgrid.numerics.threads import single_blas
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.model import Model
from rcgrid.spec.terms import require_sizes

_PARAMETERS = re.compile(r"^Parameters\n-+\n((?:.+(?:\n|\Z))+)", re.MULTILINE)
_SECTION = re.compile(r"^\w+\n-{3,}$", re.MULTILINE)
# Each is hundreds of times its default, and takes many hours on small data.
_MOST_CHAINS = 1000
_MOST_DRAWS = 2_000_000
_MOST_NODES = 1_000_000
type Seed = int | np.random.Generator

# The prior standard deviation of a coefficient's effect on utility, over its column's typical
# difference within a case. An effect of 10 makes a choice certain, so this is weak.
PRIOR_EFFECT = 10.0


def with_inherited_parameters(own: str, parent: str) -> str:
    """A class's docstring, with each entry of its parent's Parameters that it lacks added."""
    own, inherited = inspect.cleandoc(own), _entries(inspect.cleandoc(parent))
    entries = _entries(own)
    entries |= {names: text for names, text in inherited.items() if names not in entries}
    if not entries:
        return own
    section = "Parameters\n----------\n" + "\n".join(entries.values()) + "\n"
    if found := _PARAMETERS.search(own):
        return own[: found.start()] + section + own[found.end() :]
    at = found.start() if (found := _SECTION.search(own)) else len(own)
    return f"{own[:at].rstrip()}\n\n{section}\n{own[at:]}".rstrip()


def _entries(docstring: str) -> dict[str, str]:
    found = _PARAMETERS.search(docstring)
    entries = re.split(r"\n(?=\S)", found[1].rstrip()) if found else []
    return {entry.partition("\n")[0]: entry for entry in entries}


def require_room_for_draws(chains: int, draws: int, tune: int, numbers_per_draw: int) -> None:
    """Refuse a sampler's run. Tuning draws count, since they are held until a chain ends."""
    total = chains * (draws + tune)
    what = f"{total:,} draws in all (chains: {chains:,}, draws: {draws:,}"
    what += f", tune: {tune:,})" if tune else ")"
    instead = "Use fewer draws: a few thousand in all are usually enough."
    require_memory(total * numbers_per_draw, what, instead)
    require_at_most(total, _MOST_DRAWS, what, instead)
    require_at_most(chains, _MOST_CHAINS, f"{chains:,} chains", "Use fewer: 4 are usual.")


def require_room_for_nodes(nodes: int, n_random: int) -> None:
    what = f"{nodes:,} nodes for each person"
    instead = "Use fewer nodes, or leave nodes out to have their number chosen."
    require_memory(3 * nodes * n_random, what, instead)
    require_at_most(nodes, _MOST_NODES, what, instead)


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """Frozen settings with one method, ``fit``. To write your own, override ``estimate``.

    A subclass is a frozen dataclass, whose fields are its settings. It then works with
    ``compare`` and ``bootstrap``, and its fits give every answer and can be saved. For weights on a
    grid, ``GridEstimator`` does more of the work.

    Examples
    --------
    >>> import numpy as np
    >>> class Indifferent(rc.Estimator):
    ...     def estimate(self, workspace):
    ...         design = workspace.design
    ...         point, fixed = np.zeros((1, len(design.random))), np.zeros(len(design.fixed))
    ...         return workspace.result(point, [1.0], fixed)
    >>> round(Indifferent().fit(rc.Model(fixed=["price"]), rc.datasets.train()).log_likelihood)
    -2030
    """

    takes_partitions: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        parent = cls.__mro__[1]
        if cls.__doc__ and parent.__doc__ and cls.__module__.startswith("rcgrid."):
            cls.__doc__ = with_inherited_parameters(cls.__doc__, parent.__doc__)
        # The methods to override may also be spelt with a leading underscore.
        for name in ("estimate", "solve"):
            if method := vars(cls).get(name) or vars(cls).get(f"_{name}"):
                setattr(cls, name, method)
                setattr(cls, f"_{name}", method)

    def fit(self, model: Model, data: ChoiceData | PartitionedData) -> Fit:
        """Estimate the model on the data.

        Parameters
        ----------
        model
            Which columns enter utility, and which of their coefficients are random.
        data
            The cases and their choices. Only ``FKRB`` and ``ElasticNet`` take partitioned data.

        Returns
        -------
        Fit
            The estimates, and the answers that follow from them. A fit that falls short is returned
            with a warning.

        Examples
        --------
        >>> model = rc.Model(fixed=["time", "cost"], constants=True)
        >>> rc.MultinomialLogit().fit(model, rc.datasets.mode_canada()).converged
        True
        """
        return announce(self.workspace_for(model, data).fit(self))

    def workspace_for(self, model: Model, data: ChoiceData | PartitionedData) -> Workspace:
        """The model on the data, checked for this estimator alone. :meta private:"""
        return Workspace(model, data, needs_sizes=False)

    @property
    def is_least_squares(self) -> bool:
        """Whether it fits outcomes by least squares, and has no likelihood. :meta private:"""
        return False

    @abstractmethod
    def estimate(self, workspace: Workspace) -> Fit:
        """The method to override: the fit, made by ``workspace.result``.

        It gives no warning itself. Those that it puts on the result survive a worker process, and
        ``fit`` gives them.

        Parameters
        ----------
        workspace
            The model on the data, checked.

        Returns
        -------
        Fit
            Before the checks that ``fit`` adds.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> rc.MultinomialLogit().estimate(workspace).n_cases
        3593
        """

    _estimate = estimate

    def run(self, workspace: Workspace) -> Fit:
        """``estimate``, between the checks that every fit gets. :meta private:"""
        if workspace.is_partitioned and not self.takes_partitions:
            raise SpecificationError(
                f"{type(self).__name__} needs the data in memory; only FKRB and ElasticNet "
                "take partitioned data. Fit it on data.sample, or on a pandas table."
            )
        if not self.is_least_squares:
            require_sizes(workspace.data, self._settings())
        self.check_size(workspace)
        with single_blas():
            fit = self.estimate(workspace)
            doubts = (
                *data_warnings(workspace),
                *parameter_warnings(workspace, fit),
                *below_plain(workspace, fit, self._what_to_check()),
                *dispersion_warnings(workspace, fit),
            )
        fit = described(fit, workspace, is_least_squares=self.is_least_squares)
        details = {"settings": self._settings(), **fit.details}
        warnings = tuple(dict.fromkeys((*fit.warnings, *doubts)))
        return replace(fit, estimator=type(self).__name__, details=details, warnings=warnings)

    def check_size(self, workspace: Workspace) -> None:  # noqa: B027
        """Refuse settings that are too large to run, before any work. :meta private:"""

    @property
    def least_points(self) -> int:
        """The number of points if it is known before fitting, and otherwise 1. :meta private:"""
        return 1

    @property
    def rests_on_a_fit(self) -> bool:
        """Whether it builds on an earlier ``Fit``, which no refit can redo. :meta private:"""
        return False

    def for_replicates(self, fit: Fit) -> "Estimator":
        """What a bootstrap of this fit refits. :meta private:"""
        return self

    def _what_to_check(self) -> str:
        """The settings that can hold a fit below the plain logit."""
        return "Check any box, limits, distributions or fixed coefficients that you gave."

    def _require_random(self, workspace: Workspace) -> None:
        if not workspace.design.random:
            raise SpecificationError(
                f"{type(self).__name__} estimates the distribution of random coefficients, and the "
                "model has none. List one in "
                + phrase("random")
                + ", or use "
                + phrase("logit")
                + "."
            )

    def _as_prior(self, fit: Fit) -> Fit:
        """Label a fit whose draws are from this estimator's prior."""
        name = f"{type(self).__name__} prior"
        return replace(fit, estimator=name, details={"settings": self._settings()})

    def _settings(self) -> str:
        """The call that makes this estimator, without the arguments left at their defaults."""
        changed = []
        for setting in fields(self):
            value = getattr(self, setting.name)
            factory = setting.default_factory
            if value != (setting.default if factory is MISSING else factory()):
                shown = f"<{value.estimator} fit>" if isinstance(value, Fit) else repr(value)
                flag = isinstance(value, bool) and phrase(shown.lower(), name=setting.name)
                changed.append(flag or f"{setting.name}={shown}")
        return f"{type(self).__name__}(" + joined(changed, ", ") + ")"


def announce(fit: Fit, prefix: str = "") -> Fit:
    """Give the warnings that a fit carries."""
    for message in fit.warnings:
        warn(prefix + message, RcgridWarning if fit.converged else ConvergenceWarning)
    return fit


def fixed_prior_sd(design: Design) -> Floats:
    """(n_fixed,) The deviations of the fixed coefficients' normal priors around 0."""
    return PRIOR_EFFECT / design.scales[len(design.random) :]


def read_seed(seed: object) -> int:
    """An integer for a seed or a Generator, which is drawn from once so that refits agree."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise SpecificationError(
            f"seed must be a whole number, 0 or more, or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def require_one_of(name: str, value: object, known: Collection[str]) -> None:
    """Refuse a setting that is not one of these words."""
    if not isinstance(value, str) or value not in known:
        raise SpecificationError(f"{name}={value!r} is not a {name}. {suggest(value, known)}")


def require_estimator(value: object, what: str) -> None:
    if not isinstance(value, Estimator):
        hint = f"Call it: {value.__name__}()." if isinstance(value, type) else ""
        raise SpecificationError(
            f"{what} must be an estimator, such as rc.ElasticNet(), not a {type(value).__name__}. "
            f"{hint}".rstrip()
        )
