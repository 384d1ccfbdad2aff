"""How far a fit is from the truth."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit
from rcgrid.simulation.base import Truth, cumulate
from rcgrid.simulation.distributions import as_truth
from rcgrid.spec.grid import Ranges, read_ranges
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.statistics import POSITIVE_WEIGHT

_ACTIVE_DENSITY = 1e-3
# The places at which CDFs are compared: 100 a side in two dimensions.
_LATTICE_POINTS = 10_000

_lattices: "WeakKeyDictionary[Truth, dict[bytes, Lattice]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Lattice:
    """The true CDF on (n_random, n) axes, in the order of the truth's names."""

    axes: Floats
    cdf: Floats

    @classmethod
    def of(cls, truth: Truth, box: Ranges) -> "Lattice":
        """Computed once for each truth and box."""
        ends = np.array(read_ranges(box))[
            :, np.argsort(truth.positions_of(list(box), "the box's names"))
        ]
        known = _lattices.setdefault(truth, {})
        if ends.tobytes() not in known:
            n_random = len(truth.names)
            per_axis = max(round(_LATTICE_POINTS ** (1 / n_random)), 4)
            require_memory(
                4 * n_random * per_axis**n_random,
                f"The joint CDF of {n_random} coefficients on a lattice",
                "Compare marginal CDFs instead, with truth.cdf and fit.distribution.cdf.",
            )
            axes = np.linspace(ends[0], ends[1], per_axis).T
            known[ends.tobytes()] = cls(axes, truth.cdf_on_lattice(axes))
        return known[ends.tobytes()]

    def error(self, points: Floats, weights: Floats) -> float:
        """The root mean squared difference from the CDF of these weighted points."""
        return float(np.sqrt(np.mean((cumulate(points, weights, self.axes) - self.cdf) ** 2)))


def rmise(fit: Fit | Distribution, truth: Truth | Distribution, box: Ranges) -> float:
    """The root mean squared error of one fit's joint CDF, on a lattice that spans the box.

    The lattice has about 10,000 points: 100 x 100 for two coefficients. Over replications, take
    the root of the mean of the squares, as ``run_study`` does.

    Parameters
    ----------
    fit
        A fit, or its distribution.
    truth
        The distribution to measure it against, over the same coefficients.
    box
        The lowest and highest value of each coefficient.

    Returns
    -------
    float
        From 0, for a perfect fit, to 1.

    Examples
    --------
    The two CDFs differ by 1 on a quarter of the box, and agree elsewhere:

    >>> found = rc.Distribution(["time"], [[-1.0]], [1.0])
    >>> truth = rc.simulation.Discrete({"time": [-2.0]})
    >>> round(rc.simulation.rmise(found, truth, {"time": (-4, 0)}), 2)
    0.5
    """
    known = as_truth(truth)
    return Lattice.of(known, box).error(*aligned(fit, known))


def aligned(fit: Fit | Distribution, truth: Truth) -> tuple[Floats, Floats]:
    """A fit's points, with their columns in the truth's order, and its weights."""
    distribution = fit.distribution if isinstance(fit, Fit) else fit
    if not isinstance(distribution, Distribution):
        raise SpecificationError(
            f"This judges a Fit, not a {type(fit).__name__}. Call estimator.fit(model, data) first."
        )
    order = truth.positions_of(distribution.core.names, "the fit's random coefficients")
    return distribution.core.points[:, np.argsort(order)], distribution.core.weights


def weight_metrics(points: Floats, weights: Floats, truth: Truth) -> dict[str, float]:
    """The measures that compare a grid's weights point by point; NaN where undefined."""
    masses = truth.masses_at(points)
    active = (masses > 0) | (truth.density_at(points) > _ACTIVE_DENSITY)
    positive = weights > POSITIVE_WEIGHT
    return {
        # True weights exist only if all of the truth lies on the grid.
        "l1": float(np.abs(weights - masses).mean()) if masses.sum() > 1 - 1e-9 else np.nan,
        "positive": float(positive.sum()),
        "true_positive": float(positive[active].mean()) if active.any() else np.nan,
        "sign": float((positive == active).mean()),
    }
