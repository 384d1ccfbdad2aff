"""One way of generating data, and the yardstick for fits to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Seed, read_seed
from rcgrid.results.fit import Fit
from rcgrid.simulation.base import Truth
from rcgrid.simulation.choices import require_model, simulate_choices
from rcgrid.simulation.distributions import as_truth
from rcgrid.simulation.metrics import Lattice, aligned, weight_metrics
from rcgrid.spec.grid import Grid, Ranges, read_ranges
from rcgrid.spec.model import Model
from rcgrid.spec.terms import require_choice_data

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
        points, weights = aligned(fit, self.truth)
        values = dict.fromkeys(METRICS, np.nan) | {"rmise": self._lattice.error(points, weights)}
        if not fit.core.tastes.is_parametric:
            values |= weight_metrics(points, weights, self.truth)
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
    def _lattice(self) -> Lattice:
        # Kept here too, so that it travels to worker processes and none computes it again.
        return Lattice.of(self.truth, self.box)


def _covering_box(truth: Truth) -> Ranges:
    low, high = np.quantile(truth.sample(20_000), [0.001, 0.999], axis=0)
    room = np.where(low < high, (high - low) / 10, np.where(low == 0, 1.0, np.abs(low) / 2))
    ends = zip((low - room).tolist(), (high + room).tolist(), strict=True)
    return dict(zip(truth.names, ends, strict=True))
