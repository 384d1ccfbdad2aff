"""The methods of a ``Fit`` that only latent classes answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.postestimation import classes
from rcgrid.results.record import FitRecord

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClassMethods(FitRecord):
    """A part of ``Fit``."""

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
