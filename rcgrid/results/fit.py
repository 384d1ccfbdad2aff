"""What every estimator returns. Its methods document the answers, and hand over the work."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import explaining
from rcgrid.postestimation import (
    classes,
    importance,
    individuals,
    prediction,
    substitution,
    surplus,
    uptake,
    wtp,
)
from rcgrid.postestimation.ratios import noting_weak_scale
from rcgrid.results import datatree, estimates
from rcgrid.results.frozen import noting_held
from rcgrid.results.record import FitRecord
from rcgrid.results.storage.files import save
from rcgrid.results.storage.records import write_fit
from rcgrid.results.summary import Summary, summarise
from rcgrid.results.uncertainty import mean_covariance, parameters_of
from rcgrid.tastes.distribution import Distribution

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(FitRecord):
    """An estimated distribution of tastes, with the fixed coefficients and all that follows.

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
        The size of the data. With frequencies, that of the expanded data.
    converged
        Whether every optimiser or sampler behind the fit passed its check.
    warnings
        What the fit warned of.
    details
        How it was computed, in words: the solver, the nodes, the first step.
    parameters
        For a parametric fit, the estimates and their standard errors; otherwise None.
    selection
        For latent classes and the logit-mixed logit, a row for each size that was tried, with its
        ``log_likelihood``, ``n_parameters``, ``aic`` and ``bic``; otherwise None.
    tuning
        For the elastic net, its penalty; otherwise None.
    diagnostics
        The numbers behind ``details``: the optimality gap, R-hat, failed replicates and so on.
    sample_stats
        For a posterior, what its sampler recorded of each draw; otherwise None.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> fit.estimator, fit.converged, round(fit.log_likelihood)
    ('NormalMixedLogit', True, -2639)
    """

    @overload
    def predict(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: Literal[False] = ...
    ) -> pd.Series: ...
    @overload
    def predict(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: Literal[True]
    ) -> "xr.DataArray": ...
    @overload
    def predict(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: bool = ...
    ) -> "pd.Series | xr.DataArray": ...
    def predict(
        self, data: ChoiceData, *, given: ChoiceData | None = None, draws: bool = False
    ) -> "pd.Series | xr.DataArray":
        """The probability of each row of the data, in its order; 0 on an unavailable row.

        Parameters
        ----------
        data
            The cases to predict, with the model's columns. Their choices are not used.
        given
            Earlier choices. A person who appears there is predicted from what those reveal of
            their tastes, and anybody else from the population's.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        pandas.Series or xarray.DataArray
            Indexed by (case, alternative), led by person if the data has one; with draws, (chain,
            draw, row).

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.predict(data).head(3).round(2)
        case  alt
        19    train    0.19
              air      0.06
              car      0.75
        Name: probability, dtype: float64
        """
        self.core.terms.warn_of_far_values(data)
        return prediction.predict(self.core, data, given, draws)

    @overload
    def market_shares(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: Literal[False] = ...
    ) -> pd.Series: ...
    @overload
    def market_shares(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: Literal[True]
    ) -> "xr.DataArray": ...
    @overload
    def market_shares(
        self, data: ChoiceData, *, given: ChoiceData | None = ..., draws: bool = ...
    ) -> "pd.Series | xr.DataArray": ...
    def market_shares(
        self, data: ChoiceData, *, given: ChoiceData | None = None, draws: bool = False
    ) -> "pd.Series | xr.DataArray":
        """Each alternative's mean probability over the cases, with their sampling weights.

        An outside good has what is left.

        Parameters
        ----------
        data
            The cases, such as a scenario made with ``data.assign``.
        given
            Earlier choices, as in ``predict``.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        pandas.Series or xarray.DataArray
            By alternative; with draws, (chain, draw, alternative).

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.market_shares(data).round(2).to_dict()
        {'train': 0.15, 'air': 0.4, 'car': 0.44}
        """
        self.core.terms.warn_of_far_values(data)
        return prediction.market_shares(self.core, data, given, draws)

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
        data
            The cases at which to take them.
        column
            A column of numbers in the model, whether its coefficients are random, fixed or by
            alternative. It is followed through every product, expression and offset that reads it.
        aggregate
            None keeps the cases. ``"mean"`` and ``"median"`` are over the cases that offer both
            alternatives. ``"share_weighted"`` is the elasticity of the market share. All three
            use the sampling weights.
        alternatives
            Report only these. The others stay on offer.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        xarray.DataArray
            (case, changed, responding), with the cases in the data's order and NaN where either
            alternative is unavailable; with ``aggregate``, (changed, responding). Draws put (chain,
            draw) in front.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.elasticities(data, "cost", aggregate="share_weighted").to_pandas().round(2)
        responding  train   air   car
        changed
        train       -0.81  0.14  0.15
        air          0.95 -1.17  0.74
        car          0.47  0.38 -0.51
        """
        self.core.terms.warn_of_far_values(data)
        return substitution.elasticities(self.core, data, column, aggregate, alternatives, draws)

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
        data
            The cases that make up the market.
        column
            The share is lost to a small change in this column, the same in every case. With
            None it is lost because the alternative is removed, which gives second choices.
        alternatives
            Report only these. The others stay on offer.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        xarray.DataArray
            (changed, responding), NaN on the diagonal. A row adds up to 1, less what goes to the
            outside good. Draws put (chain, draw) in front.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.diversion_ratios(data, "cost").to_pandas().round(2)
        responding  train   air   car
        changed
        train         NaN  0.38  0.62
        air          0.30   NaN  0.70
        car          0.41  0.59   NaN
        """
        self.core.terms.warn_of_far_values(data)
        return substitution.diversion_ratios(self.core, data, column, alternatives, draws)

    @overload
    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str | None = ...,
        at: Mapping[str, Any] | None = ...,
        aggregate: None = ...,
        draws: Literal[False] = ...,
    ) -> pd.Series: ...
    @overload
    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str | None = ...,
        at: Mapping[str, Any] | None = ...,
        aggregate: Literal["mean"],
        draws: Literal[False] = ...,
    ) -> float: ...
    @overload
    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str | None = ...,
        at: Mapping[str, Any] | None = ...,
        aggregate: Literal["mean"] | None = ...,
        draws: Literal[True],
    ) -> "xr.DataArray": ...
    @overload
    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str | None = ...,
        at: Mapping[str, Any] | None = ...,
        aggregate: Literal["mean"] | None = ...,
        draws: bool = ...,
    ) -> "pd.Series | float | xr.DataArray": ...
    def consumer_surplus(
        self,
        before: ChoiceData,
        after: ChoiceData,
        *,
        price: str | None = None,
        at: Mapping[str, Any] | None = None,
        aggregate: Literal["mean"] | None = None,
        draws: bool = False,
    ) -> "pd.Series | float | xr.DataArray":
        """The change in consumer surplus between two scenarios, in the price's units.

        It is the change in the log-sum over minus the price coefficient, averaged over tastes.
        A gain is positive.

        Parameters
        ----------
        before, after
            The same cases, with alternatives added, removed or changed.
        price
            The coefficient that turns utility into money. With ``wtp_space`` leave it out.
        at
            As in ``wtp``, to value everyone's money at one place. Without it a price that enters
            other terms, as in ``"cost / income"``, is followed through them case by case.
        aggregate
            ``"mean"`` gives the change per case, with the sampling weights of ``before``.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        pandas.Series, float or xarray.DataArray
            A Series by case, or with ``aggregate`` one number. With draws, the same led by (chain,
            draw).

        Examples
        --------
        Making everything cheaper by 10 is worth 10:

        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> cheaper = data.assign(cost=lambda t: t.cost - 10)
        >>> round(fit.consumer_surplus(data, cheaper, price="cost", aggregate="mean"), 2)
        10.0
        """
        self.core.terms.warn_of_far_values(before)
        self.core.terms.warn_of_far_values(after)
        return surplus.consumer_surplus(self.core, before, after, price, aggregate, draws, at)

    def wtp(
        self,
        attribute: str,
        price: str | None = None,
        *,
        change: float = -1.0,
        at: Mapping[str, Any] | None = None,
    ) -> wtp.WillingnessToPay:
        """The distribution of what people would pay for a change in an attribute.

        By default the change is one unit *less*, so this is the attribute's coefficient over the
        price's, and the value of time is positive. Its mean warns if a random price
        coefficient can reach zero, which makes that meaningless. For every attribute at once, for
        one unit *more* and with intervals, use ``wtp_table``.

        Parameters
        ----------
        attribute, price
            Coefficients by name. Either may be fixed or random. With ``wtp_space`` the price may be
            left out, and the result is the attribute's own coefficient times ``change``. A level
            of a category is valued against its reference level, under either coding.
        change
            The change paid for: 1 for a unit more, -60 for an hour less when time is in minutes.
            Along a curve, one unit is valued at the slope, and any other change exactly.
        at
            Where to value an attribute or a price that enters products or expressions, such as
            ``{"income": 50}``. The result is then the ratio of the marginal utilities there.

        Returns
        -------
        WillingnessToPay
            A ``Distribution`` that also has ``wrong_sign_share``. Ask its methods for draws.

        Examples
        --------
        The value of an hour saved, where time is in minutes:

        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=["cost"]), data)
        >>> value = fit.wtp("time", price="cost", change=-60)
        >>> value.quantile([0.25, 0.75])["time"].round().tolist()
        [34.0, 82.0]
        """
        return wtp.wtp(self.core, attribute, price, change, at)

    @overload
    def individual(self, data: ChoiceData, *, draws: Literal[False] = ...) -> pd.DataFrame: ...
    @overload
    def individual(self, data: ChoiceData, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def individual(
        self, data: ChoiceData, *, draws: bool = ...
    ) -> "pd.DataFrame | xr.DataArray": ...
    def individual(self, data: ChoiceData, *, draws: bool = False) -> "pd.DataFrame | xr.DataArray":
        """The mean and standard deviation of each random coefficient, given a person's choices.

        Parameters
        ----------
        data
            The people, with their choices. They need not be those who were fitted.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            A row for each person and columns (statistic, coefficient), as in ``["mean", "time"]``;
            with draws, (chain, draw, person, statistic, coefficient).

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.GridLikelihood(grid=20).fit(rc.Model(random=["time"], fixed=["price"]), data)
        >>> fit.individual(data).columns.tolist()
        [('mean', 'time'), ('sd', 'time')]
        """
        return individuals.individual(self.core, data, draws)

    @overload
    def individual_weights(
        self, data: ChoiceData, *, draws: Literal[False] = ...
    ) -> pd.DataFrame: ...
    @overload
    def individual_weights(self, data: ChoiceData, *, draws: Literal[True]) -> "xr.DataArray": ...
    @overload
    def individual_weights(
        self, data: ChoiceData, *, draws: bool = ...
    ) -> "pd.DataFrame | xr.DataArray": ...
    def individual_weights(
        self, data: ChoiceData, *, draws: bool = False
    ) -> "pd.DataFrame | xr.DataArray":
        """Each person's weights on ``distribution.points``, given their choices.

        Parameters
        ----------
        data
            The people, with their choices. They need not be those who were fitted.
        draws
            Whether to give the answer in every draw, for an interval.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            A row for each person and a column for each point; with draws, (chain, draw, person,
            point), whose coordinates such as ``time_at`` place the points, which may move by draw.

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.GridLikelihood(grid=20).fit(rc.Model(random=["time"], fixed=["price"]), data)
        >>> fit.individual_weights(data).shape
        (235, 20)
        """
        return individuals.individual_weights(self.core, data, draws)

    def distribution_for(self, data: ChoiceData) -> Distribution:
        """The distribution of the random coefficients among the people of this data.

        Parameters
        ----------
        data
            People with the model's ``traits``, who count by their sampling weights. Their choices
            are not used; for what those reveal, see ``individual``.

        Returns
        -------
        Distribution
            With draws. If the model has no traits, it is ``fit.distribution``.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"], traits=["income"])
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.NormalMixedLogit().fit(model, data)
        >>> groups = [data.query("income < 50"), data.query("income >= 50")]
        >>> [round(float(fit.distribution_for(each).mean()["time"]), 3) for each in groups]
        [-0.019, -0.03]
        """
        if (tastes := self.core.tastes_among(data)) is self.core.tastes:
            return self.distribution
        self.core.terms.warn_of_far_values(data)
        return Distribution.of(tastes)

    def log_density(self, data: ChoiceData) -> pd.Series:
        """The log-probability of each person's choices, averaged over a posterior if there is one.

        Sampling weights are not applied. On people outside the fit this is the held-out score.

        Parameters
        ----------
        data
            The people, with their choices.

        Returns
        -------
        pandas.Series
            By person.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> round(fit.log_density(data).sum()) == round(fit.log_likelihood)
        True
        """
        order = data.core.person_order
        values = individuals.log_density(self.core, data)
        return pd.Series(values[order], index=data.core.people[order], name="log_density")

    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimates with their errors, tests and intervals, and each reference level.

        A parametric fit lists its parameters. Any other lists the mean and the standard deviation
        over people of each random coefficient, and then the fixed ones. The errors are those behind
        the fit's draws, and both the table's corner and ``attrs["errors"]`` say which.

        Parameters
        ----------
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``estimate``, ``std_error``, ``z``, ``p``, ``lower`` and ``upper``. A
            posterior has ``r_hat`` and ``ess_bulk`` too, and no tests. What is not known is NaN. A
            nest's dissimilarity is tested against 1, and everything else against 0.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "time"]), rc.datasets.train())
        >>> fit.table().columns.name
        'robust errors, 95% intervals'
        """
        table = estimates.estimates_table(self, parameters_of(self), prob)
        return explaining(noting_weak_scale(self.core, table), self.core.terms.fixed_names)

    @property
    def statistics(self) -> pd.Series:
        """The measures of fit that go under a table of estimates.

        They are ``log_likelihood``, ``null_log_likelihood`` (equal shares for what is on offer),
        ``n_parameters``, ``aic``, ``bic`` (which counts cases), McFadden's ``pseudo_r2`` against
        equal shares, ``adjusted_pseudo_r2``, ``n_cases`` and ``n_people``. Those that need a count
        of parameters and a maximum are NaN for free weights on a grid and for a posterior.
        Market shares add ``n_markets``, and without sizes have no likelihood and no people.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "time"]), rc.datasets.train())
        >>> round(fit.statistics["null_log_likelihood"])
        -2030
        """
        return estimates.statistics_of(self)

    @property
    def covariance(self) -> pd.DataFrame | None:
        """The covariance of the estimates in ``table``, of the kind that it names.

        It is None for a point estimate, and leaves out coefficients that were frozen. For how
        tastes vary together over people, see ``distribution.cov``.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "time"]), rc.datasets.train())
        >>> fit.covariance.shape
        (2, 2)
        """
        return estimates.covariance_of(self)

    def wtp_table(
        self,
        price: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        statistic: Literal["mean", "median"] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Willingness to pay for one unit more of each attribute, with intervals.

        What people like is positive. A level of a category is valued against its reference level.

        Parameters
        ----------
        price
            The coefficient that turns utility into money. With ``wtp_space`` leave it out.
        at
            Where to value a price or an attribute that enters products or expressions, such as
            ``{"income": 50}``. An attribute that it places gets one row, through all its terms.
            Any other coefficient has its own.
        statistic
            Whether the estimate is the mean or the median over people. By default it is the mean,
            unless a random price coefficient comes near zero. If it can reach zero the mean is
            meaningless, and a warning says so. If it cannot, as a lognormal cannot, ``"mean"``
            gives the mean, and the table's notes list it beside the medians.
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By coefficient. ``estimate``, ``std_error``, ``lower`` and ``upper`` say how well the
            mean or median is known. ``people_sd``, ``people_q10``, ``people_median``,
            ``people_q90`` and ``people_positive`` (the share who would pay something) say how
            people differ, and are NaN where the model makes them alike.

        Examples
        --------
        >>> model = rc.Model(fixed=["time", "cost"])
        >>> fit = rc.MultinomialLogit().fit(model, rc.datasets.mode_canada())
        >>> fit.wtp_table("cost").index.tolist()
        ['time']
        """
        table = wtp.wtp_table(self.core, price, at, statistic, prob, mean_covariance(self))
        return noting_held(self, table)

    def part_worths(
        self,
        data: ChoiceData,
        *,
        attributes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The mean utility of each level of each attribute, all on one scale.

        A category is measured from its reference level, or under effects coding from its mean. An
        amount is measured from its lowest value. In willingness-to-pay space the unit is money.

        Parameters
        ----------
        data, attributes
            As in ``importance``.
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By (attribute, level): ``estimate``, ``std_error``, ``lower``, ``upper``, and the
            standard deviation over people, ``people_sd``.

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "comfort"]), data)
        >>> fit.part_worths(data).loc["comfort"].index.tolist()
        ['-2 (reference)', '-1', '0']
        """
        table = importance.part_worths(self.core, data, attributes, prob, mean_covariance(self))
        return noting_held(self, table)

    def importance(
        self,
        data: ChoiceData,
        *,
        attributes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each attribute's share of the range of utility, averaged over people.

        A person's range for an attribute is the utility of its best level, for them, less that of
        its worst. It therefore depends on the levels that the data holds.

        Parameters
        ----------
        data
            It gives each attribute's levels. An attribute is followed through every term that
            reads it, averaged over the other columns there.
        attributes
            By default, each column that varies among the options, and ``"alternative"`` for any
            constants. A list keeps only those. A mapping joins columns into one attribute, as
            dummies need: ``{"brand": ["sony", "nikon"]}``.
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By attribute, the most important first: ``estimate``, which adds up to 1,
            ``std_error``, ``lower``, ``upper``, and the deviation over people, ``people_sd``.

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "comfort"]), data)
        >>> fit.importance(data).index.tolist()
        ['price', 'comfort']
        """
        return noting_held(self, importance.importance(self.core, data, attributes, prob))

    def uptake(
        self,
        profiles: Any,
        *,
        people: ChoiceData | None = None,
        alone: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The share of people who would choose each of a few profiles.

        Parameters
        ----------
        profiles
            A mapping from each profile's name to its attributes, or a table with a row for each.
            Any opt-out or outside good is offered too. If the model has constants, name each
            profile after its alternative, or give it an attribute ``"alternative"``.
        people
            Data whose people supply the columns that the profiles lack, such as income. The shares
            are then means over its cases. The model's ``traits`` need neither: by default they are
            those of the people who were fitted.
        alone
            Whether to offer each profile by itself, against only the opt-out or the outside good.
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By profile: ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price", "time"]), rc.datasets.train())
        >>> same = {"price": 20, "time": 2}
        >>> fit.uptake({"one": same, "other": same}).estimate.round(2).tolist()
        [0.5, 0.5]
        """
        return noting_held(self, uptake.uptake(self.core, profiles, people, alone, prob))

    @overload
    def class_probabilities(
        self, data: ChoiceData, *, given_choices: bool = ..., draws: Literal[False] = ...
    ) -> pd.DataFrame: ...
    @overload
    def class_probabilities(
        self, data: ChoiceData, *, given_choices: bool = ..., draws: Literal[True]
    ) -> "xr.DataArray": ...
    @overload
    def class_probabilities(
        self, data: ChoiceData, *, given_choices: bool = ..., draws: bool = ...
    ) -> "pd.DataFrame | xr.DataArray": ...
    def class_probabilities(
        self, data: ChoiceData, *, given_choices: bool = True, draws: bool = False
    ) -> "pd.DataFrame | xr.DataArray":
        """For a fit of ``LatentClass``, each person's probability of belonging to each class.

        Parameters
        ----------
        data
            The people, who need not be those that were fitted.
        given_choices
            Whether their choices count, as well as any traits. Without, the data need have none.
        draws
            Whether to give the probabilities in each of the fit's draws.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            (person x class), or with ``draws=True`` (chain, draw, person, class).

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.LatentClass(classes=2).fit(rc.Model(random=["time", "price"]), data)
        >>> fit.class_probabilities(data).columns.tolist()
        [1, 2]
        """
        return classes.class_probabilities(self.core, data, given_choices, draws)

    def class_profile(
        self,
        data: ChoiceData,
        *,
        price: str | None = None,
        at: Mapping[str, Any] | None = None,
        traits: Sequence[str] | None = None,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """For a fit of ``LatentClass``, each class's size, tastes, willingness to pay and traits.

        Parameters
        ----------
        data
            The people to describe, usually those that were fitted. A class's mean of a trait
            weights each of them by their probability of the class, given any choices.
        price
            The coefficient that turns utility into money. With it the table has the willingness
            to pay for one unit more of every other attribute. In willingness-to-pay space the
            tastes are that already.
        at
            As in ``wtp``: where to value attributes that enter products or expressions.
        traits
            Columns that describe people, to show beside the model's own traits. One of categories
            gives the share of each.
        prob
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Its rows are (part, name), where the parts are ``"size"``, ``"taste"``, ``"wtp"`` and
            ``"trait"``. Its columns are (statistic, class), where the statistics are
            ``"estimate"``, and from the fit's draws ``"std_error"``, ``"lower"`` and ``"upper"``.

        Examples
        --------
        >>> data = rc.datasets.train()
        >>> fit = rc.LatentClass(classes=2).fit(rc.Model(random=["time", "price"]), data)
        >>> fit.class_profile(data, price="price")["estimate"].index.tolist()
        [('size', 'share'), ('taste', 'time'), ('taste', 'price'), ('wtp', 'time')]
        """
        table = self.wald_table
        unsettled = [] if table is None else table.index[table["std_error"].isna()].tolist()
        return classes.class_profile(self.core, data, price, at, traits, prob, unsettled)

    def summary(self, prob: float = 0.9) -> Summary:
        """The estimates, their uncertainty, and whether the fit converged.

        Parameters
        ----------
        prob
            The level of the intervals.

        Returns
        -------
        Summary
            It prints as text and shows as a table in a notebook. Its ``table`` has the numbers.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.summary(prob=0.95).table.columns.tolist()
        ['estimate', 'std_error', 'robust_std_error', 'lower', 'upper']
        """
        return summarise(self, prob)

    def to_datatree(self, data: ChoiceData | None = None) -> "xr.DataTree":
        """The fit in ArviZ's layout.

        Frozen fixed coefficients are constant in ``posterior``; the group ``first_step`` has draws
        of each with the first step's standard error.

        Parameters
        ----------
        data
            The data that were fitted. With them a Bayesian fit adds ``log_likelihood`` per person,
            ``observed_data`` and ``posterior_predictive``.

        Returns
        -------
        xarray.DataTree
            For ArviZ's summaries and plots.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.to_datatree()["posterior"]["fixed"].dims
        ('chain', 'draw', 'term')
        """
        return datatree.to_datatree(self, data)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, for ``load`` and for ``arviz.from_netcdf``.

        An earlier file at the path is replaced only once the new one is whole.

        Parameters
        ----------
        path
            The file to write, such as ``"fit.nc"``. Its folder must exist.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.save("fit.nc")
        >>> rc.load("fit.nc").fixed.equals(fit.fixed)
        True
        """
        save(path, "fit", {"": self.to_datatree()}, partial(write_fit, self))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
