"""The kernel protocol: choice probabilities for a person with known coefficients."""

from abc import ABC, abstractmethod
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
        on the checks of identification and separation, and starting values from the logit.
    """

    linear_utility: ClassVar[bool] = False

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
            (n_fixed,) The fixed coefficients.

        Returns
        -------
        (n_rows, n_points) values in [0, 1]. What a case leaves over goes to the outside good.
        """

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_cases, n_points) The expected greatest utility. Optional; consumer surplus uses it."""
        raise SpecificationError(
            f"Consumer surplus needs the expected greatest utility, which {self!r} does not "
            "supply. Use the logit kernel, or give a Kernel subclass a log_sums method."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def evaluator(self) -> Evaluator:
        """The likelihoods and derivatives that follow from this kernel. :meta private:"""
        return Evaluator(self)
