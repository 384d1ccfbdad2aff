"""One way of generating data, and how far a fit is from its truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.fit import Fit
from rcgrid.simulation.base import Truth, cumulate
from rcgrid.simulation.choices import require_model, simulate_choices
from rcgrid.simulation.distributions import as_truth
from rcgrid.spec.grid import Grid, Ranges, read_ranges
from rcgrid.spec.model import Model
from rcgrid.spec.terms import require_choice_data
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.statistics import POSITIVE_WEIGHT

_ACTIVE_DENSITY = 1e-3
# The places at which CDFs are compared: 100 a side in two dimensions.
_LATTICE_POINTS = 10_000

_lattices: "WeakKeyDictionary[Truth, dict[bytes, _Lattice]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Lattice:
    """The true CDF on (n_random, n) axes, in the order of the truth's names."""

    axes: Floats
    cdf: Floats

    @classmethod
    def of(cls, truth: Truth, box: Ranges) -> "_Lattice":
        """Computed once for each truth and box."""
        order = np.argsort(truth.positions_of(list(box), "the box's names"))
        ends, known = np.array(read_ranges(box))[:, order], _lattices.setdefault(truth, {})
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
    return _Lattice.of(known, box).error(*_aligned(fit, known))


def _aligned(fit: Fit | Distribution, truth: Truth) -> tuple[Floats, Floats]:
    """A fit's points, with their columns in the truth's order, and its weights."""
    distribution = fit.distribution if isinstance(fit, Fit) else fit
    if not isinstance(distribution, Distribution):
        raise SpecificationError(
            f"This judges a Fit, not a {type(fit).__name__}. Call estimator.fit(model, data) first."
        )
    order = truth.positions_of(distribution.core.names, "the fit's random coefficients")
    return distribution.core.points[:, np.argsort(order)], distribution.core.weights


def _weight_metrics(points: Floats, weights: Floats, truth: Truth) -> dict[str, float]:
    """The measures that compare a grid's weights point by point; NaN where undefined."""
    masses = truth.evaluate("pmf", points)
    active = (masses > 0) | (truth.evaluate("pdf", points) > _ACTIVE_DENSITY)
    positive = weights > POSITIVE_WEIGHT
    return {
        # True weights exist only if all of the truth lies on the grid.
        "l1": float(np.abs(weights - masses).mean()) if masses.sum() > 1 - 1e-9 else np.nan,
        "positive": float(positive.sum()),
        "true_positive": float(positive[active].mean()) if active.any() else np.nan,
        "sign": float((positive == active).mean()),
    }


METRICS = ("rmise", "l1", "positive", "true_positive", "sign", "penalty")


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """A model, its true coefficients, and the choice sets on which to simulate it.

    Parameters
    ----------
    model
        The model that generates the choices, and that a study fits.
    truth
        The distribution of its random coefficients: a ``Truth`` or ``fit.distribution``.
    data
        The choice sets: a ChoiceData, kept in every replication, or a function that takes a NumPy
        Generator and returns a new one.
    fixed
        The true value of each fixed coefficient.
    box
        The ranges over which the error of the CDF is averaged. By default the truth's central
        99.8% on each axis, and a tenth more on either side.
    grid
        The grid that belongs to the design, if any, for you to pass to estimators.

    Examples
    --------
    >>> experiment = rc.simulation.Experiment(
    ...     model=rc.Model(random=["time"], fixed=["cost"]),
    ...     truth=rc.simulation.Normal({"time": -0.02}, sd=0.01),
    ...     fixed={"cost": -0.03},
    ...     data=rc.datasets.mode_canada(),
    ... )
    >>> experiment.simulate().n_cases
    3593
    """

    model: Model
    truth: Truth
    data: ChoiceData | Callable[[np.random.Generator], ChoiceData]
    fixed: Mapping[str, float] = field(default_factory=dict)
    box: Ranges = field(default_factory=dict)
    grid: Grid | None = None

    def __post_init__(self) -> None:
        require_model(self.model)
        if not callable(self.data):
            require_choice_data(self.data)
        if not isinstance(self.fixed, Mapping | pd.Series):
            raise SpecificationError(
                f'fixed must give true values by name, as in {{"cost": -1.0}}, not {self.fixed!r}.'
            )
        if self.model.traits:
            raise SpecificationError(
                "An experiment scores fits against one truth, and with traits each data set has "
                "its own. Use simulate_choices, and compare the shifts yourself."
            )
        truth = as_truth(self.truth)
        box = self.box or _covering_box(truth)
        read_ranges(box)
        truth.positions_of(list(box), "the box's names")
        object.__setattr__(self, "truth", truth)
        object.__setattr__(self, "box", dict(box))
        object.__setattr__(self, "fixed", dict(self.fixed.items()))

    def simulate(self, seed: Seed = 0) -> ChoiceData:
        """Draw one data set.

        Parameters
        ----------
        seed
            A whole number or a NumPy Generator. It settles the choice sets, if those are drawn too.

        Returns
        -------
        ChoiceData
            With choices.

        Examples
        --------
        >>> rc.simulation.paper_discrete(n_cases=200).simulate(seed=1).n_cases
        200
        """
        generator = np.random.default_rng(read_seed(seed))
        data = self.data(generator) if callable(self.data) else self.data
        return simulate_choices(self.model, data, self.truth, fixed=self.fixed, seed=generator)

    def score(self, fit: Fit) -> pd.Series:
        """One fit's metrics, NaN where one does not apply.

        Parameters
        ----------
        fit
            A fit with the truth's random coefficients.

        Returns
        -------
        pandas.Series
            ``rmise``, the root mean squared error of the CDF on the box; ``l1``, the mean absolute
            error of the weights, if the truth lies on the grid; ``positive``, the number of weights
            above 0.001; ``true_positive``, the share of active points (with true mass, or a true
            density above 0.001) that are positive; ``sign``, the share of all points classed
            rightly; the elastic net's ``penalty``; and estimate minus truth for each coefficient,
            as ``mean_error[x1]``, ``sd_error[x1]`` and ``fixed_error[cost]``.

        Examples
        --------
        >>> experiment = rc.simulation.paper_discrete(n_points=25)
        >>> fit = rc.FKRB(grid=experiment.grid).fit(experiment.model, experiment.simulate())
        >>> experiment.score(fit)[["rmise", "positive"]].round(2).to_dict()
        {'rmise': 0.09, 'positive': 12.0}
        """
        if not isinstance(fit, Fit):
            raise SpecificationError(
                f"score takes a Fit, not a {type(fit).__name__}. Call estimator.fit(model, data)."
            )
        points, weights = _aligned(fit, self.truth)
        values = dict.fromkeys(METRICS, np.nan) | {"rmise": self._lattice.error(points, weights)}
        if not fit.core.tastes.is_parametric:
            values |= _weight_metrics(points, weights, self.truth)
        if fit.tuning is not None:
            values["penalty"] = fit.tuning.penalty
        mean, sd = self._moments
        for kind, estimate, true in [
            ("mean", fit.distribution.mean(), mean),
            ("sd", fit.distribution.sd(), sd),
            ("fixed", fit.fixed, self.fixed),
        ]:
            for name, value in true.items():
                values[f"{kind}_error[{name}]"] = estimate.get(name, np.nan) - value
        return pd.Series(values, dtype=np.float64, name=fit.estimator).rename_axis("metric")

    def prepare(self) -> None:
        """Compute what every score needs. :meta private:"""
        _ = self._lattice, self._moments

    @cached_property
    def _moments(self) -> tuple[pd.Series, pd.Series]:
        return self.truth.mean(), self.truth.sd()

    @cached_property
    def _lattice(self) -> _Lattice:
        # Kept here too, so that it travels to worker processes and none computes it again.
        return _Lattice.of(self.truth, self.box)


def _covering_box(truth: Truth) -> Ranges:
    low, high = np.quantile(truth.sample(20_000), [0.001, 0.999], axis=0)
    room = np.where(low < high, (high - low) / 10, np.where(low == 0, 1.0, np.abs(low) / 2))
    ends = zip((low - room).tolist(), (high + room).tolist(), strict=True)
    return dict(zip(truth.names, ends, strict=True))
