"""The kernel protocol: choice probabilities for a person with known coefficients."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.mixing import Mixing, Scores, log_mixture, move_nodes
from rcgrid.numerics.threads import map_threads
from rcgrid.spec.design import Design

# A choice that a kernel calls impossible gets this probability, so that its log is finite.
_LEAST_PROBABILITY = 1e-300
_ROUNDING = 1e-6
_DIFFERENCE = 1e-4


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

    def _matrix(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """``probabilities``, checked, as a new array that the caller may change."""
        matrix = np.array(self.probabilities(design, points, fixed), dtype=np.float64, order="C")
        expected = (design.layout.n_rows, len(points))
        if matrix.shape != expected:
            raise SpecificationError(
                f"{self!r} returned an array of shape {matrix.shape}. Return one row for each row "
                f"of the design and one column for each point: {expected}."
            )
        if not (matrix.min() >= -_ROUNDING and matrix.max() <= 1 + _ROUNDING):
            raise SpecificationError(
                f"{self!r} returned values from {matrix.min():.3g} to {matrix.max():.3g}. Return "
                "probabilities: between 0 and 1, and never NaN."
            )
        return np.clip(matrix, 0.0, 1.0, out=matrix)

    def _log_likelihoods(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        """(n_people, n_points) The log-probability of all of a person's choices."""
        layout, matrix = design.layout, self._matrix(design, points, fixed)
        starts = layout.case_starts[:-1]
        chosen = matrix[starts + layout.chosen]
        outside = layout.chosen < 0
        if outside.any():
            chosen[outside] = 1.0 - np.add.reduceat(matrix, starts)[outside]
        logs = np.log(np.maximum(chosen, _LEAST_PROBABILITY))
        return np.add.reduceat(logs, layout.person_starts[:-1])

    def _scores(
        self, design: Design, mixing: Mixing, fixed: Floats, node_set: Ints, scales: Floats
    ) -> Scores:
        """The mixture likelihood's derivatives, by differences in steps that follow ``scales``."""
        if len(mixing.nodes) > 1:
            parts = [
                self._scores_on(design._take(np.array([person])), mixing, fixed, index, scales)
                for person, index in enumerate(node_set)
            ]
            return Scores(*map(np.concatenate, zip(*parts, strict=True)))
        return self._scores_on(design, mixing, fixed, 0, scales)

    def _scores_on(
        self, design: Design, mixing: Mixing, fixed: Floats, node_set: int, scales: Floats
    ) -> Scores:
        nodes, n_random = mixing.nodes[node_set].T, len(mixing.mean)
        points = move_nodes(nodes, mixing.mean, mixing.factor, mixing.signs)
        at_points = self._log_likelihoods(design, points, fixed)
        values = log_mixture(at_points, np.exp(mixing.log_weights))
        shares = np.exp(at_points + mixing.log_weights - values[:, None])
        by_term = np.zeros((len(values), len(scales)))
        by_factor = np.zeros((len(values), n_random, n_random))
        for term, step in enumerate(np.diag(_DIFFERENCE / scales)):
            up, down = (
                self._log_likelihoods(design, points + move[:n_random], fixed + move[n_random:])
                for move in (step, -step)
            )
            slopes = shares * (up - down) / (2 * step[term])
            if term < n_random:
                slopes *= points[:, term] if mixing.signs[term] else 1.0
                by_factor[:, term, : term + 1] = slopes @ nodes[:, : term + 1]
            by_term[:, term] = slopes.sum(axis=1)
        return Scores(values, by_term[:, n_random:], by_term[:, :n_random], by_factor)

    def _all_scores(self, design: Design, mixing: Mixing, fixed: Floats) -> Scores:
        """``_scores`` for everyone, in chunks and on threads."""
        scales, n_sets = design._scales, len(mixing.nodes)
        parts = map_threads(
            lambda people: self._scores(
                design._take(people), mixing, fixed, people % n_sets, scales
            ),
            design._chunks(len(mixing.log_weights)),
        )
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))
