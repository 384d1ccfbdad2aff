"""What each fit of a run implies, with intervals: the tables that the files and the report show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rcgrid.cli import scenarios
from rcgrid.cli.model_file import ModelFile, ReportSection
from rcgrid.cli.sampled import with_intervals
from rcgrid.cli.sections import listed
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import fold
from rcgrid.errors import RcgridError, warn
from rcgrid.postestimation import importance, wtp
from rcgrid.postestimation.classes import has_classes, in_class, one_class
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import noting_held
from rcgrid.results.publishing.table_footer import attributed
from rcgrid.results.uncertainty import mean_covariance
from rcgrid.study.wording import collected_warnings

# A table for each fit that has one, by the fit's name.
type ByFit = dict[str, pd.DataFrame]


def unless_refused[T](what: str, compute: Callable[[], T]) -> T | None:
    """``compute()``, or a warning: an extra that cannot be had must not cost the fit."""
    try:
        return compute()
    except RcgridError as error:
        warn(f"{what} is left out. {error}")
        return None


def _marked(what: str, compute: Callable[[], pd.DataFrame | None]) -> pd.DataFrame | None:
    """``unless_refused``, noting the rows that were warned of: all, unless ``compute`` says."""
    with collected_warnings() as doubts:
        table = unless_refused(what, compute)
    for doubt in doubts:
        warn(doubt)
    if table is not None:
        table.attrs.setdefault("warned", list(table.index) if doubts else [])
    return table


def unwarned(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table from ``for_each`` that no warning came with."""
    return table[[row not in table.attrs["warned"] for row in table.index]]


def for_each(
    fits: Mapping[str, Fit], what: str, compute: Callable[[Fit], pd.DataFrame | None]
) -> ByFit:
    """A warning that several fits give comes once, and names them unless it is about all."""
    found, doubts = {}, {}
    for name, fit in fits.items():
        with collected_warnings() as doubts[name]:
            if (table := _marked(what, partial(compute, fit))) is not None:
                found[name] = table
    for doubt in attributed(doubts):
        warn(doubt)
    return found


@dataclass(frozen=True, eq=False)
class Implications:
    file: ModelFile
    data: ChoiceData
    fits: Mapping[str, Fit]

    @property
    def settings(self) -> ReportSection:
        return self.file.sections.report

    def price_of(self, fit: Fit) -> str | None:
        return self.settings.price or fit.model.wtp_space

    @cached_property
    def importance(self) -> ByFit:
        def compute(fit: Fit) -> pd.DataFrame:
            how = self._attributes(fit), self.settings.prob
            return noting_held(fit, importance.importance(fit.core, self.data, *how))

        return for_each(self.fits, "The importance of attributes", compute)

    @cached_property
    def part_worths(self) -> ByFit:
        def compute(fit: Fit) -> pd.DataFrame:
            how = self._attributes(fit), self.settings.prob, mean_covariance(fit)
            return noting_held(fit, importance.part_worths(fit.core, self.data, *how))

        return for_each(self.fits, "The table of part-worths", compute)

    def class_part_worths(self, fit: Fit) -> ByFit:
        """By class, but for any in which a coefficient ran off without end."""
        unknown, table = np.full_like(mean_covariance(fit), np.nan), fit.wald_table
        how = self._attributes(fit), self.settings.prob, unknown
        unsettled = set() if table is None else set(table.index[table["std_error"].isna()])
        return {
            f"class {c + 1}": importance.part_worths(one_class(fit.core, c), self.data, *how)
            for c in range(len(fit.distribution.weights))
            if unsettled.isdisjoint(in_class(name, c) for name in fit.core.tastes.names)
        }

    def _attributes(self, fit: Fit) -> Mapping[str, list[str]] | None:
        """Those of the file's groups that this fit's model reads."""
        read = set(map(fold, fit.core.terms.columns))
        groups = self.settings.attributes.items()
        own = {name: [x for x in columns if fold(x) in read] for name, columns in groups}
        return {name: columns for name, columns in own.items() if columns} or None

    @cached_property
    def wtp(self) -> ByFit:
        """For one unit more of everything."""
        return for_each(self.fits, "Willingness to pay", partial(self._wtp, None))

    @cached_property
    def listed_wtp(self) -> ByFit:
        """For the changes that the file lists."""
        changes = self.settings.changes
        compute = partial(self._wtp, changes)
        return for_each(self.fits, "Willingness to pay", compute) if changes else {}

    def _wtp(self, changes: Mapping[str, float] | None, fit: Fit) -> pd.DataFrame | None:
        terms, price = fit.core.terms, self.price_of(fit)
        if price is None or len(terms.random) + len(terms.fixed) < 2:
            return None
        how = self.settings.at, None, self.settings.prob, mean_covariance(fit), changes
        table = noting_held(fit, wtp.wtp_table(fit.core, price, *how))
        return table.drop(list(terms.residuals), errors="ignore")

    @cached_property
    def classes(self) -> ByFit:
        def compute(fit: Fit) -> pd.DataFrame | None:
            how = {"price": self.settings.price, "at": self.settings.at, "prob": self.settings.prob}
            traits = listed(self.settings.traits)
            if not has_classes(fit.core):
                return None
            return fit.class_profile(self.data, traits=traits, **how)  # type: ignore[arg-type]

        return for_each(self.fits, "The profile of classes", compute)

    @cached_property
    def elasticities(self) -> dict[str, ByFit]:
        """By column, with rows (changed, responding)."""

        def compute(column: str, fit: Fit, data: ChoiceData, draws: bool) -> pd.DataFrame:
            found = fit.elasticities(data, column, aggregate="mean", draws=draws)
            index = pd.MultiIndex.from_product(
                [found[dim].to_index() for dim in ("changed", "responding")]
            )
            return pd.DataFrame(found.values.reshape(-1, len(index)), columns=index)

        def table(column: str, fit: Fit) -> pd.DataFrame:
            return with_intervals(fit, self._offered, partial(compute, column), self.settings.prob)

        return {
            column: for_each(self.fits, f"The elasticity to {column}", partial(table, column))
            for column in listed(self.settings.elasticities)
        }

    @cached_property
    def _offered(self) -> ChoiceData:
        return self.data.without_choices()

    @cached_property
    def scenarios(self) -> dict[str, ByFit]:
        """By scenario, with rows (quantity, alternative). The data as it is leads any change."""
        named, data, prob, found = self.file.scenarios, self._offered, self.settings.prob, {}

        def compute(name: str, fit: Fit) -> pd.DataFrame | None:
            own = named[name], named.get(named[name].against or ""), fit, data, prob

            def shares() -> pd.DataFrame:
                for each in filter(None, own[:2]):
                    scenarios.warn_of_derived(each, fit.core.terms, self.file.derived)
                return scenarios.outcome(*own)

            if (table := _marked(f"The scenario {name!r}", shares)) is None:
                return None
            parts, price = [table], self.price_of(fit)
            if price is not None:
                worth = partial(scenarios.surplus, *own, price, self.settings.at)
                gain = _marked(f"The surplus of the scenario {name!r}", worth)
                parts += [] if gain is None else [gain]
            whole = pd.concat(parts).rename_axis(["quantity", "alternative"])
            warned = list(whole.index) if table.attrs["warned"] else parts[-1].attrs["warned"]
            whole.attrs = parts[-1].attrs | {"warned": warned}
            return whole

        if not all(each.profiles for each in named.values()):
            as_it_is = partial(scenarios.shares_as_they_are, data=data, prob=prob)
            found[scenarios.AS_IT_IS] = for_each(self.fits, "The table of shares", as_it_is)
        doubts = {}
        for name in named:
            with collected_warnings() as doubts[repr(name)]:
                found[name] = for_each(self.fits, f"The scenario {name!r}", partial(compute, name))
        for doubt in attributed(doubts):
            warn(doubt)
        return {name: tables for name, tables in found.items() if tables}
