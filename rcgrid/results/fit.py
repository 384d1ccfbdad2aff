"""What every estimator returns."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.numerics.arrays import Floats
from rcgrid.results import conditional, datatree, prediction, shares, substitution, welfare
from rcgrid.results.distribution import Distribution
from rcgrid.results.draws import DrawKind, Draws, State
from rcgrid.results.summary import Summary, summarise
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """How the elastic net's penalty was set.

    Attributes
    ----------
    penalty
        The penalty used, on the scale of the plain sum of squares.
    criterion
        The rule that chose it, or ``"given"`` or ``"bound"``.
    curve
        If it was cross-validated, a Dataset along ``penalty``: the held-out ``mse`` per row and
        its standard error ``mse_se``, and per case the ``log_likelihood``,
        ``inside_log_likelihood`` and ``accuracy``.
    """

    penalty: float
    criterion: str
    curve: "xr.Dataset | None" = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """Points in coefficient space, weights on them, and fixed coefficients.

    A fit holds no rows of the data, so methods that need rows take them.

    Attributes
    ----------
    estimator
        The name of the estimator.
    distribution
        The distribution of the random coefficients.
    log_likelihood
        At the estimate, summed over people with their sampling weights.
    n_cases, n_people
        The size of the data.
    converged
        Whether every optimiser or sampler behind the fit passed its check.
    warnings
        What the fit warned of.
    details
        How it was computed, in words: the solver, the nodes, the first step.
    parameters
        For a parametric fit, the estimates and their standard errors; otherwise None.
    tuning
        For the elastic net, its penalty; otherwise None.
    """

    estimator: str
    distribution: Distribution
    log_likelihood: float
    n_cases: int
    n_people: int
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Mapping[str, str] = field(default_factory=dict)
    parameters: pd.DataFrame | None = None
    tuning: Tuning | None = None
    _terms: Terms
    _fixed: Floats
    _sample_stats: "xr.Dataset | None" = None

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._terms.model

    @property
    def fixed(self) -> pd.Series:
        """The fixed coefficients, by name."""
        index = pd.Index(self._terms.fixed_names, name="term", dtype="str")
        return pd.Series(self._fixed.copy(), index=index, name="fixed")

    @property
    def draw_kind(self) -> DrawKind:
        """What ``draws=True`` gives: "posterior", "prior", "bootstrap", "asymptotic" or "point"."""
        return self._draws.kind

    def fixed_draws(self) -> "xr.DataArray":
        """The fixed coefficients (chain, draw, term); constant where they were frozen."""
        values = self._draws.fixed
        values = np.tile(self._fixed, (self._draws.size, 1)) if values is None else values.copy()
        return self._draws.label(values, ["term"], {"term": list(self._terms.fixed_names)}, "fixed")

    def predict(
        self, data: ChoiceData, *, given: ChoiceData | None = None, draws: bool = False
    ) -> Any:
        """The probability of each row of the data, in its order; 0 on an unavailable row.

        Parameters
        ----------
        given
            Earlier choices. A person who appears there is predicted from what those reveal of
            their tastes, and anybody else from the population's.

        Returns
        -------
        A Series indexed by (case, alternative), led by person if the data has one; or with
        ``draws=True`` a DataArray (chain, draw, row).
        """
        return shares.predict(self, data, given, draws)

    def market_shares(
        self, data: ChoiceData, *, given: ChoiceData | None = None, draws: bool = False
    ) -> Any:
        """Each alternative's mean probability over the cases, with their sampling weights.

        An outside good has what is left. ``given`` is as in ``predict``.

        Returns
        -------
        A Series by alternative, or with ``draws=True`` a DataArray (chain, draw, alternative).
        """
        return shares.market_shares(self, data, given, draws)

    def elasticities(
        self,
        data: ChoiceData,
        column: str,
        *,
        aggregate: substitution.Aggregate | None = None,
        alternatives: Iterable[Hashable] | None = None,
        draws: bool = False,
    ) -> "xr.DataArray":
        """The percentage change in each probability when a column rises by 1% on one alternative.

        Parameters
        ----------
        column
            A column of numbers in the model, whether its coefficients are random, fixed or by
            alternative.
        aggregate
            None keeps the cases. ``"mean"`` and ``"median"`` are over the cases that offer both
            alternatives. ``"share_weighted"`` is the elasticity of the market share. All three
            use the sampling weights.
        alternatives
            Report only these. The others stay on offer.

        Returns
        -------
        A DataArray (case, changed, responding), with the cases in the data's order and NaN where
        either alternative is unavailable; with ``aggregate``, (changed, responding).
        """
        return substitution.elasticities(self, data, column, aggregate, alternatives, draws)

    def diversion_ratios(
        self,
        data: ChoiceData,
        column: str | None = None,
        *,
        alternatives: Iterable[Hashable] | None = None,
        draws: bool = False,
    ) -> "xr.DataArray":
        """The part of the market share lost by one alternative that each other one gains.

        Parameters
        ----------
        column
            The share is lost to a small change in this column, the same in every case. With
            None it is lost because the alternative is removed, which gives second choices.
        alternatives
            Report only these. The others stay on offer.

        Returns
        -------
        A DataArray (changed, responding), NaN on the diagonal. A row adds up to 1, less what
        goes to the outside good.
        """
        return substitution.diversion_ratios(self, data, column, alternatives, draws)

    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str,
        aggregate: Literal["mean"] | None = None,
        draws: bool = False,
    ) -> Any:
        """The change in consumer surplus between two scenarios, in the price's units.

        It is the change in the log-sum over minus the price coefficient, averaged over tastes.
        A gain is positive.

        Parameters
        ----------
        before, after
            The same cases, with alternatives added, removed or changed.
        price
            The coefficient that turns utility into money.
        aggregate
            ``"mean"`` gives the change per case, with the sampling weights of ``before``.

        Returns
        -------
        A Series by case, or a float; with ``draws=True`` a DataArray led by (chain, draw).
        """
        return welfare.consumer_surplus(self, before, after, price, aggregate, draws)

    def wtp(self, attribute: str, price: str, *, change: float = -1.0) -> welfare.WillingnessToPay:
        """The distribution of what people would pay for a change in an attribute.

        By default the change is one unit *less*, so this is the attribute's coefficient over the
        price's, and the value of time is positive. It warns if a random price coefficient has
        mass near zero, which makes the mean meaningless.

        Parameters
        ----------
        attribute, price
            Coefficients by name. Either may be fixed or random.
        change
            The change paid for: 1 for a unit more, -60 for an hour less when time is in minutes.

        Returns
        -------
        A ``Distribution`` that also has ``wrong_sign_share``. Ask its methods for draws.
        """
        return welfare.wtp(self, attribute, price, change)

    def individual(self, data: ChoiceData, *, draws: bool = False) -> Any:
        """The mean and standard deviation of each random coefficient, given a person's choices.

        Returns
        -------
        A DataFrame by person with columns (statistic, coefficient), as in ``["mean", "time"]``;
        or with ``draws=True`` a DataArray (chain, draw, person, statistic, coefficient).
        """
        return conditional.individual(self, data, draws)

    def individual_weights(self, data: ChoiceData, *, draws: bool = False) -> Any:
        """Each person's weights on ``distribution.points``, given their choices.

        Returns
        -------
        A DataFrame (person x point); or with ``draws=True`` a DataArray (chain, draw, person,
        point), whose coordinates such as ``time_at`` place the points, which may move by draw.
        """
        return conditional.individual_weights(self, data, draws)

    def log_density(self, data: ChoiceData) -> pd.Series:
        """The log-probability of each person's choices, averaged over a posterior if there is one.

        Sampling weights are not applied. On people outside the fit this is the held-out score.
        """
        order = data._person_order
        values = prediction.log_density(self, data)
        return pd.Series(values[order], index=data._people[order], name="log_density")

    def summary(self, prob: float = 0.9) -> Summary:
        """The estimates, their uncertainty and convergence, with intervals of share ``prob``."""
        return summarise(self, prob)

    def to_datatree(self, data: ChoiceData | None = None) -> "xr.DataTree":
        """The fit in ArviZ's layout.

        Given the data, a Bayesian fit adds ``log_likelihood`` per person, ``observed_data`` and
        ``posterior_predictive``.
        """
        return datatree.to_datatree(self, data)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, for ``load`` and for ``arviz.from_netcdf``.

        An earlier file at the path is replaced only once the new one is whole.
        """
        from rcgrid.results.storage.files import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _draws(self) -> Draws:
        return self.distribution._draws

    @property
    def _estimate(self) -> State:
        return State(self.distribution._points, self.distribution._weights[None], self._fixed)

    def _states(self, draws: bool) -> Iterator[State]:
        """Every draw, in groups that share a kernel; or the estimate, on its weighted points."""
        points, weights, fixed = self._estimate
        if draws:
            return self._draws.states(self._estimate)
        return iter([State(points[weights[0] > 0], weights[:, weights[0] > 0], fixed)])
