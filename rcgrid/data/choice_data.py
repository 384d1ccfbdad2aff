"""The checked table that every estimator takes."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, cast

import pandas as pd

from rcgrid.data.labels import match
from rcgrid.data.response_formats import ResponseFormats
from rcgrid.data.table.checked import CheckedTable
from rcgrid.data.table.places import long_table
from rcgrid.data.table.roles import is_dask, own_copy
from rcgrid.data.table.scenarios import assigned_columns, check_selection, selected_rows
from rcgrid.data.table.wide import WideTable
from rcgrid.errors import DataError, first_few, suggest


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData(ResponseFormats):
    """Choices among alternatives, checked once and never changed.

    Build it with `from_long` or `from_wide`; or with `from_shares`, `from_ranks` or
    `from_best_worst`. A *case* is one choice, market or ranking. One *person*'s cases share their
    tastes. A *cluster*, by default the person, is the unit of folds, resampling and robust standard
    errors.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"trip": [1, 1, 2, 2], "mode": ["bus", "car", "bus", "car"]})
    >>> table = table.assign(cost=[2, 5, 3, 4], chosen=[1, 0, 0, 1])
    >>> data = rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice="chosen")
    >>> data
    ChoiceData: 2 cases
      alternatives: bus, car
      roles: case='trip', alternative='mode', choice='chosen'
      other columns: cost
    """

    @property
    def core(self) -> CheckedTable:
        """The checked rows, for the package's own use. :meta private:"""
        return self._core

    @classmethod
    def from_long(
        cls,
        table: Any,
        *,
        case: str,
        alternative: str | None = None,
        choice: str | None = None,
        person: str | None = None,
        cluster: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        frequency: str | None = None,
        outside_good: bool = False,
        opt_out: Hashable | None = None,
    ) -> "ChoiceData":
        """Take a table with one row for each case and alternative, in any order.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed. A Dask table stays
            where it is, and gives a `PartitionedData`.
        case
            The column that says which choice a row belongs to. Case numbers may restart for each
            person.
        alternative
            The column of the alternatives' labels. With None, the rows of each case are numbered
            from 1 in the table's order, in a new column ``alternative``.
        choice
            A column of 0/1, True/False or yes/no, or of the chosen alternative's label on each
            row of its case. None for data to predict on.
        person
            Whose case it is. With None, each case is its own person.
        cluster
            A group of people to keep together in folds and resampling.
        available
            Whether the row was on offer. Leaving a row out has the same effect.
        weight
            Each person's sampling weight. Only relative sizes matter.
        frequency
            How many people each person stands for: they all faced the same cases and chose alike.
            A fit is that of the table with each person repeated so often, standard errors
            included. The copies are independent, unless ``cluster`` is given.
        outside_good
            Whether each case also offers an alternative of utility 0, which has no row.
        opt_out
            The label of an alternative that has a row but no attributes, such as ``"Neither"``.
            Every term of a model is 0 on that row, whatever it holds, and the opt-out gets a
            constant of its own.

        Returns
        -------
        ChoiceData
            The checked data; or a `PartitionedData`, for a Dask table.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"trip": [1, 1, 2, 2], "mode": ["bus", "car", "bus", "car"]})
        >>> table = table.assign(cost=[2, 5, 3, 4], chosen=[1, 0, 0, 1])
        >>> data = rc.ChoiceData.from_long(table, case="trip", alternative="mode", choice="chosen")
        >>> data.n_cases, data.alternatives.tolist()
        (2, ['bus', 'car'])
        """
        named = {"choice": choice, "person": person, "cluster": cluster, "available": available}
        named |= {"alternative": alternative, "weight": weight, "frequency": frequency}
        if is_dask(table):
            # Partitioned data is made of ChoiceData, so only the package as a whole knows both.
            partitioned = import_module("rcgrid").PartitionedData.from_long(
                table, case=case, **named, outside_good=outside_good, opt_out=opt_out
            )
            return cast("ChoiceData", partitioned)
        places = long_table(table, case, **named)
        return cls(CheckedTable.of(places, opt_out, outside_good=outside_good))

    @classmethod
    def from_wide(
        cls,
        table: Any,
        *,
        alternatives: Mapping[Any, Hashable] | Iterable[Hashable],
        attributes: Mapping[str, Mapping[Any, str | float]] | None = None,
        choice: str | None = None,
        available: Mapping[Any, str] | None = None,
        case: str | None = None,
        person: str | None = None,
        cluster: str | None = None,
        weight: str | None = None,
        frequency: str | None = None,
        outside_good: bool = False,
        opt_out: Hashable | None = None,
    ) -> "ChoiceData":
        """Take a table with one row for each case. Unused columns are carried along.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table. It is copied, and never changed.
        alternatives
            Their names, or a mapping from the values of the choice column to their names.
        attributes
            For each attribute, the column (or the one number) that holds it for each
            alternative, as in ``{"time": {"train": "TRAIN_TT", "car": "CAR_TT"}}``. An
            alternative that is left out gets 0, or a blank for text, so the attribute does not
            enter its utility.
        choice
            The column that names the chosen alternative. None for data to predict on.
        available
            The availability column of each alternative that is not always on offer.
        case
            The column that identifies a case. By default the table's index, or the row number.
        person, cluster, weight, frequency, outside_good, opt_out
            As in `from_long`.

        Returns
        -------
        ChoiceData
            The checked data, held as a long table whose column ``alternative`` has the names.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"took": ["bus", "car"], "fare": [2, 3], "fuel": [5, 4]})
        >>> data = rc.ChoiceData.from_wide(
        ...     table,
        ...     choice="took",
        ...     alternatives=["bus", "car"],
        ...     attributes={"cost": {"bus": "fare", "car": "fuel"}},
        ... )
        >>> data.to_frame()["cost"].tolist()
        [2.0, 5.0, 3.0, 4.0]
        """
        wide, attributes = WideTable(own_copy(table), alternatives), attributes or {}
        opt_out = wide.with_opt_out(opt_out, choice)
        named = {"case": wide.with_cases(case, attributes), "choice": choice, "person": person}
        named |= {"cluster": cluster, "weight": weight, "frequency": frequency}
        places = wide.to_long(named, attributes, available, outside_good)
        return cls(CheckedTable.of(places, opt_out, outside_good=outside_good))

    @property
    def n_cases(self) -> int:
        """The number of choices in the table, whatever their frequencies.

        Examples
        --------
        >>> rc.datasets.train().n_cases
        2929
        """
        return self.core.layout.n_cases

    @property
    def n_people(self) -> int:
        """The number of people in the table; with no person column, the number of cases.

        Examples
        --------
        >>> rc.datasets.train().n_people
        235
        """
        return self.core.layout.n_people

    @property
    def alternatives(self) -> pd.Index:
        """The labels that are available at least once.

        Examples
        --------
        >>> rc.datasets.swissmetro().alternatives.tolist()
        ['train', 'swissmetro', 'car']
        """
        return self.core.alternatives.copy()

    @property
    def outside_good(self) -> bool:
        """Whether each case also offers an alternative of utility 0.

        Examples
        --------
        >>> rc.datasets.mode_canada().outside_good
        False
        """
        return self.core.layout.outside_good

    @property
    def opt_out(self) -> Hashable | None:
        """The label of the alternative that has no attributes, or None.

        Examples
        --------
        >>> table = {"task": [1, 1], "brand": ["acme", "Neither"], "price": [3, None]}
        >>> roles = {"case": "task", "alternative": "brand"}
        >>> rc.ChoiceData.from_long(table, **roles, opt_out="Neither").opt_out
        'Neither'
        """
        return self.core.opt_out

    @property
    def has_choices(self) -> bool:
        """Whether the data says what was chosen, as fitting needs.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> data.has_choices, data.without_choices().has_choices
        (True, False)
        """
        return self.core.roles.choice is not None or self.core.answers is not None

    @property
    def columns(self) -> pd.Index:
        """The names of the long table's columns.

        Examples
        --------
        >>> rc.datasets.train().columns.tolist()
        ['person', 'case', 'alt', 'choice', 'price', 'time', 'change', 'comfort']
        """
        return self.core.table.columns.copy()

    def to_frame(self) -> pd.DataFrame:
        """A copy of the long table, in the order given, unavailable rows included.

        Returns
        -------
        pandas.DataFrame
            A row for each case and alternative. Changing it does not change the data.

        Examples
        --------
        >>> rc.datasets.mode_canada().to_frame().shape
        (10779, 9)
        """
        return self.core.table.copy()

    def assign(self, /, **columns: Any) -> "ChoiceData":
        """New data with columns added or replaced, as by `pandas.DataFrame.assign`.

        Parameters
        ----------
        **columns
            By name, the values: one for all rows, one for each row of ``to_frame()``, or a function
            from that table to them. As everywhere, a name matches a column in any letter case.

        Returns
        -------
        ChoiceData
            A changed copy, such as a scenario to predict on.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> dearer = data.assign(cost=lambda t: t.cost + 10 * (t.alt == "air"))
        >>> (dearer.to_frame().cost - data.to_frame().cost)[:3].round().tolist()
        [0.0, 10.0, 0.0]
        """
        columns = assigned_columns(self.core.places, columns)
        table = self.to_frame().assign(**columns)
        # pandas may keep a view of an array that it is given.
        table = table.assign(**{name: table[name].copy() for name in columns})
        sources = {name: each for name, each in self.core.sources.items() if name not in columns}
        ranges = {name: x for name, x in self.core.ranges_elsewhere.items() if name not in columns}
        core = replace(self.core, sources=sources, ranges_elsewhere=ranges)
        if columns.keys().isdisjoint(self.core.named.values()):
            return ChoiceData(replace(core, table=table, origin=None))
        is_same = columns.keys().isdisjoint(map(self.core.named.get, ("choice", "share")))
        return ChoiceData(core.rebuilt(table, same_choices=is_same))

    def query(self, condition: str | Callable[[pd.DataFrame], Any]) -> "ChoiceData":
        """New data with only the rows that meet a condition.

        Parameters
        ----------
        condition
            An expression for `pandas.DataFrame.query`, such as ``"alt != 'air'"``, or a function
            from the long table to one boolean for each row. To drop an alternative that somebody
            chose, call `without_choices` first.

        Returns
        -------
        ChoiceData
            The rows that are left, checked again.

        Examples
        --------
        >>> scenario = rc.datasets.mode_canada().without_choices()
        >>> scenario.query("alt != 'air'").alternatives.tolist()
        ['train', 'car']
        """
        keep = selected_rows(self.to_frame(), condition)
        check_selection(self.core, keep, condition)
        return ChoiceData(self.core.rebuilt(self.core.table[keep], same_choices=True))

    def without_choices(self) -> "ChoiceData":
        """The same data, to predict on. The choice column stays, as an ordinary column.

        Returns
        -------
        ChoiceData
            Data that cannot be fitted, and from which any alternative may be dropped.

        Examples
        --------
        >>> rc.datasets.mode_canada().without_choices().has_choices
        False
        """
        return ChoiceData(self.core.without_answers())

    def treat_as(self, alternatives: Mapping[Any, Hashable | None]) -> "ChoiceData":
        """The same data, to predict on, with new alternatives that are like fitted ones.

        A new alternative joins the other's nest, and takes its constant and its by-alternative
        coefficients. It keeps its own label and attributes, and both may be on offer.

        Parameters
        ----------
        alternatives
            For each new label, the fitted alternative that it is like; or None, to say that it
            is meant to be in no nest.

        Returns
        -------
        ChoiceData
            A scenario for any answer of a fit. It cannot be fitted.

        Examples
        --------
        >>> model = rc.Model(fixed=["cost"], constants=True)
        >>> fit = rc.MultinomialLogit().fit(model, rc.datasets.mode_canada())
        >>> table = {"trip": [1, 1], "mode": ["train", "tram"], "cost": [50, 50]}
        >>> launch = rc.ChoiceData.from_long(table, case="trip", alternative="mode")
        >>> fit.market_shares(launch.treat_as({"tram": "train"})).round(2).to_dict()
        {'train': 0.5, 'tram': 0.5}
        """
        if not isinstance(alternatives, Mapping) or not all(
            isinstance(each, Hashable) for each in alternatives.values()
        ):
            raise DataError(
                "treat_as takes one fitted alternative for each new one, as in "
                f'{{"tram": "train"}}, not {alternatives!r}.'
            )
        labels, treated = self.alternatives.tolist(), dict(self.core.treated_as)
        for new, old in alternatives.items():
            own, other = match([new, new if old is None else old], labels)
            if own < 0:
                raise DataError(
                    f"treat_as names {new!r}, which is not an alternative of this data. Add its "
                    f"rows to the table first. {suggest(new, labels)}"
                )
            treated[labels[own]] = old if other < 0 else labels[other]
        return ChoiceData(replace(self.core, treated_as=treated))

    def __repr__(self) -> str:
        core = self.core
        size = f"{self.n_cases:,} {core.unit}{'s' * (self.n_cases != 1)}"
        if core.roles.person is not None:
            size += f" of {self.n_people:,} {'person' if self.n_people == 1 else 'people'}"
        if core.layout.frequencies is not None:
            size += f", standing for {core.layout.total_people:,.0f} people"
        if core.answers is not None:
            size += f", with {core.answers.noun}{' but no sizes' * core.layout.lacks_sizes}"
        outside = ", and an outside good" if self.outside_good else ""
        if self.outside_good and core.layout.shares is not None:
            left = core.layout.outside_shares
            outside += f" ({left.min():.1%} to {left.max():.1%} of a market)"
        if core.opt_out is not None:
            outside += f" (opt-out: {core.opt_out})"
        roles = core.named
        others = [name for name in core.table.columns if name not in roles.values()]
        return (
            f"ChoiceData: {size}{'' if self.has_choices else ', without choices'}\n"
            f"  alternatives: {first_few(self.alternatives, 8)}{outside}\n"
            f"  roles: {', '.join(f'{role}={name!r}' for role, name in roles.items())}\n"
            f"  other columns: {first_few(others, 12) or 'none'}"
        )
