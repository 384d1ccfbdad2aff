"""The methods of a ``Fit`` that give a table for a paper or a client."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import explaining
from rcgrid.postestimation import importance, uptake, wtp
from rcgrid.postestimation.ratios import noting_weak_scale
from rcgrid.results import estimates
from rcgrid.results.frozen import noting_held
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import mean_covariance, parameters_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TableMethods(FitRecord):
    """A part of ``Fit``."""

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
