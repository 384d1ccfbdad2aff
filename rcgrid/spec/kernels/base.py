"""The kernel protocol: choice probabilities for a person with known coefficients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import ClassVar

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator


class Kernel(ABC):
    """Subclass this and write ``probabilities`` to fit a model other than the logit.

    Likelihoods and derivatives are derived from that one method. Chunks of people are passed to
    it from several threads at once. For a plain function, see ``FunctionKernel``.

    Attributes
    ----------
    linear_utility
        True if choices depend only on differences of ``x @ coefficients`` within a case. It turns
        on the checks of identification and separation, and starting values from the logit. Traits
        and willingness-to-pay space need it.
    own_columns
        The names of any columns of the data that the kernel reads by itself, from
        ``design.columns``. Answers in money or by slopes that those could change are refused.

    Examples
    --------
    A logit in which some choices are made at random, with the odds of that to be estimated:

    >>> import numpy as np
    >>> class Inattentive(rc.Kernel):
    ...     linear_utility = True
    ...     own_parameters = {"log_odds": -2.0}
    ...
    ...     def probabilities(self, design, points, fixed):
    ...         odds = np.exp(self.own_values(design, fixed)["log_odds"])
    ...         return (rc.Logit().probabilities(design, points, fixed) + odds / 2) / (1 + odds)
    >>> model = rc.Model(fixed=["time", "price"], kernel=Inattentive())
    >>> rc.MultinomialLogit().fit(model, rc.datasets.train()).fixed.index.tolist()
    ['time', 'price', 'log_odds']
    """

    linear_utility: ClassVar[bool] = False
    own_columns: Sequence[str] = ()

    @abstractmethod
    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """The probability of each row at each point.

        Parameters
        ----------
        design
            Some people's rows.
        points
            (n_points, n_random) Values of the random coefficients.
        fixed
            (n_fixed,) The fixed coefficients, with the kernel's own parameters among them.

        Returns
        -------
        numpy.ndarray
            (n_rows, n_points) values in [0, 1]. What a case leaves over goes to the outside good.

        Examples
        --------
        >>> import numpy as np
        >>> design = rc.Workspace(rc.Model(random=["time"]), rc.datasets.train()).design
        >>> rc.Logit().probabilities(design, np.zeros((1, 1)), np.zeros(0))[:2].tolist()
        [[0.5], [0.5]]
        """

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """The expected greatest utility of each case. Optional; consumer surplus uses it.

        Parameters
        ----------
        design, points, fixed
            As for ``probabilities``.

        Returns
        -------
        numpy.ndarray
            (n_cases, n_points) Up to a constant. For the logit it is the log of the sum of the
            exponentiated utilities.

        Examples
        --------
        >>> import numpy as np
        >>> design = rc.Workspace(rc.Model(random=["time"]), rc.datasets.train()).design
        >>> rc.Logit().log_sums(design, np.zeros((1, 1)), np.zeros(0))[0].round(3).tolist()
        [0.693]
        """
        raise SpecificationError(
            f"Consumer surplus needs the expected greatest utility, which {self!r} does not "
            "supply. Use the logit kernel, or give a Kernel subclass a log_sums method."
        )

    @cached_property
    def own_parameters(self) -> Mapping[str, float]:
        """The kernel's parameters by name, each with the value that a search starts from.

        A subclass may set this as an attribute. They are estimated and reported like fixed
        coefficients, whose columns are 0. Any real value may be tried, so estimate the logarithm
        of something positive, and the log-odds of a share. Steps and priors take each to be of the
        order of 1, or of its start if that is larger.

        Examples
        --------
        >>> rc.NestedLogit({"rail": ["train", "metro"]}).own_parameters
        {'dissimilarity[rail]': 1.0}
        """
        return {}

    def own_values(self, design: Design, fixed: Floats) -> dict[str, float]:
        """The present values of ``own_parameters``.

        Parameters
        ----------
        design, fixed
            What ``probabilities`` or ``log_sums`` was given.

        Returns
        -------
        dict
            By name.

        Examples
        --------
        >>> kernel = rc.NestedLogit({"ground": ["train", "car"]})
        >>> model = rc.Model(fixed=["cost"], kernel=kernel)
        >>> kernel.own_values(rc.Workspace(model, rc.datasets.mode_canada()).design, [-0.05, 0.8])
        {'dissimilarity[ground]': 0.8}
        """
        return {name: float(fixed[design.fixed.index(name)]) for name in self.own_parameters}

    def own_warnings(self, values: Mapping[str, float]) -> Sequence[str]:
        """What a fit should warn of in the estimates of ``own_parameters``. Optional.

        Parameters
        ----------
        values
            The estimates, by name.

        Returns
        -------
        Sequence
            The messages; by default none.

        Examples
        --------
        >>> kernel = rc.NestedLogit({"rail": ["train", "metro"]})
        >>> len(kernel.own_warnings({"dissimilarity[rail]": 1.4}))
        1
        """
        return ()

    def check_labels(self, labels: Sequence[Hashable]) -> None:  # noqa: B027
        """Refuse data whose alternatives are not those that the kernel names. :meta private:"""

    def check_identified(self, design: Design) -> None:  # noqa: B027
        """Refuse data that can say nothing of the kernel's parameters. :meta private:"""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def evaluator(self) -> Evaluator:
        """The likelihoods and derivatives that follow from this kernel. :meta private:"""
        return Evaluator(self)


def drop_short_cuts(subclass: type[Kernel]) -> None:
    """A compiled kernel's short cuts would silently bypass a subclass's own probabilities."""
    setattr(subclass, "evaluator", vars(Kernel)["evaluator"])  # noqa: B010
    if "probabilities" in vars(subclass) and "log_sums" not in vars(subclass):
        setattr(subclass, "log_sums", Kernel.log_sums)  # noqa: B010


def read_own_columns(kernel: Kernel) -> tuple[str, ...]:
    given: object = (
        (kernel.own_columns,) if isinstance(kernel.own_columns, str) else kernel.own_columns
    )
    if not isinstance(given, Sequence) or not all(isinstance(name, str) for name in given):
        raise SpecificationError(
            f'own_columns of {kernel!r} is {given!r}. List names, as in own_columns = ["income"].'
        )
    return tuple(given)


def read_own_parameters(kernel: Kernel, taken: Sequence[str]) -> tuple[tuple[str, float], ...]:
    """A kernel's parameters and their starts, checked against the coefficients' names."""
    given: object = kernel.own_parameters
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(start, Real) and math.isfinite(start)
        for name, start in given.items()
    ):
        raise SpecificationError(
            f"own_parameters of {kernel!r} is {given!r}. Give each parameter's name and a finite "
            'value to start from, as in own_parameters = {"shape": 1.0}.'
        )
    for name in given:
        if name in taken:
            raise SpecificationError(
                f"{name!r} is both a parameter of {kernel!r} and a coefficient of the model. "
                "Rename one of them."
            )
    return tuple((name, float(start)) for name, start in given.items())
