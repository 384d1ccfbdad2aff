"""The scenarios of a model file: changes to the data, or typed profiles; their shares and worth."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.expressions import Expression
from rcgrid.data.labels import fold, match, text_of
from rcgrid.errors import DataError, RcgridError, SpecificationError, suggest, warn
from rcgrid.postestimation.intervals import noted
from rcgrid.postestimation.uptake import Profiles, outside_name
from rcgrid.results.fit import Fit
from rcgrid.spec.formulas.columns import locate_levels
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility
from rcgrid.study.gathering import held_warnings
from rcgrid.study.sampled import with_intervals
from rcgrid.study.schema import Schema, listed, located

AS_IT_IS = "as it is"
SHARE, CHANGE, SURPLUS = "share", "change", "surplus"


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A table ``[scenarios.NAME]``."""

    set: Mapping[str, str | float | bool] = field(default_factory=dict)
    on: list[Hashable] | Hashable | None = None
    remove: list[Hashable] | Hashable | None = None
    profiles: Mapping[str, Mapping[str, Hashable]] = field(default_factory=dict)
    against: str | None = None

    @property
    def is_change(self) -> bool:
        """One that is neither a change nor profiles stands for the data as it is."""
        return bool(self.set) or self.remove is not None

    def offer(
        self, terms: Terms, data: ChoiceData, other: "Scenario | None" = None
    ) -> tuple[ChoiceData, dict[Hashable, Hashable]]:
        """The cases, and any names for their alternatives. They match those of ``other``."""
        if not self.profiles:
            return self._changed(terms, data) if self.is_change else data, {}
        profiles = Profiles.read(self.profiles, terms)
        also = Profiles.read(other.profiles, terms).lacking if other and other.profiles else []
        names = dict(zip(profiles.labels(), profiles.options, strict=False))
        return profiles.offered_to(data, also), names

    def _changed(self, terms: Terms, data: ChoiceData) -> ChoiceData:
        table, core = data.to_frame(), data.core
        rows = np.ones(len(table), dtype=bool) if self.on is None else _rows(data, self.on, "on")
        columns = {}
        for name, given in self.set.items():
            column = core.resolve(name)
            values = pd.Series(_values(name, given, terms, table), table.index)
            columns[column] = values.where(rows, table[column].astype(object)).infer_objects()
        changed = data.assign(**columns)
        if self.remove is None:
            return changed
        return changed.query(lambda _: ~_rows(data, self.remove, "remove"))


def _values(name: str, given: Any, terms: Terms, table: pd.DataFrame) -> Any:
    """One of the column's levels stands for itself, and any other text is an expression."""
    levels = next((x for key, x in terms.levels.items() if fold(key) == fold(name)), ())
    if levels and (place := max(match([given], levels)[0], locate_levels([given], levels)[0])) >= 0:
        return levels[place]
    if not isinstance(given, str):
        return given
    try:
        return Expression.parse(given, f"set.{name}").evaluate(table)
    except RcgridError as error:
        if not levels:
            raise
        raise DataError(
            f"{given!r} is neither a level of {name!r} nor an expression. {suggest(given, levels)}"
        ) from error


def _rows(data: ChoiceData, given: Any, key: str) -> Any:
    """Which rows of the table belong to these alternatives."""
    wanted, known = listed(given), data.alternatives.tolist()
    for label, place in zip(wanted, places := match(wanted, known), strict=True):
        if place < 0:
            raise DataError(
                f"{key} names {label!r}, which is no alternative. {suggest(label, known)}"
            )
    return data.core.table[data.core.roles.alternative].isin([known[k] for k in places]).to_numpy()


def read_scenarios(tables: Mapping[str, Any]) -> dict[str, Scenario]:
    schema = Schema.of(Scenario)
    found = {name: Scenario(**schema.read(x, f"scenarios.{name}")) for name, x in tables.items()}
    for name, each in found.items():
        fault = None
        if name == AS_IT_IS:
            fault = "that name stands for the data itself. Choose another"
        elif each.is_change == bool(each.profiles):
            fault = "either change the data, with set or remove, or else give profiles"
        elif each.on is not None and not each.set:
            fault = "on says which alternatives set applies to. Add set, or leave on out"
        elif each.against is not None and each.against not in found.keys() - {name}:
            hint = suggest(each.against, [x for x in found if x != name]).rstrip(".")
            fault = f"against names {each.against!r}, which is not another scenario. {hint}"
        elif each.against and bool(found[each.against].profiles) != bool(each.profiles):
            fault = "profiles can be set only against profiles, and a change against a change"
        if fault:
            raise SpecificationError(f"In [scenarios.{name}], {fault}{'.' * (fault[-1] != '?')}")
    return found


def check_scenarios(
    scenarios: Mapping[str, Scenario],
    models: list[Terms],
    data: ChoiceData,
    derived: Mapping[str, Expression],
) -> None:
    """Refuse a mistake before any time is spent on fitting."""
    read = [name for terms in models for name in terms.columns]
    for name, each in scenarios.items():
        with located(f"In [scenarios.{name}]"):
            for column in each.set:
                if fold(column) not in map(fold, read):
                    cause = _stale(column, each, read, derived)
                    hint = f"{cause}." if cause else suggest(column, read)
                    raise SpecificationError(
                        f"set names {column!r}, which the model does not read. {hint}"
                    )
            with held_warnings():  # They come with the scenario's numbers.
                for terms in models:
                    Utility.of(terms).design(each.offer(terms, data.without_choices())[0])


def warn_of_derived(scenario: Scenario, terms: Terms, derived: Mapping[str, Expression]) -> None:
    for column in scenario.set:
        if cause := _stale(column, scenario, terms.columns, derived):
            warn(
                f"A scenario sets {column!r}, but {cause} too, or write it as a term of the model."
            )


def _stale(
    column: str, scenario: Scenario, read: list[str], derived: Mapping[str, Expression]
) -> str | None:
    """Words on a derived column that should change with this one, if there is any."""
    reached = {fold(column)}
    for name, formula in derived.items():
        if reached & set(map(fold, formula.columns)):
            reached.add(fold(name))
    stale = [x for x in read if fold(x) in reached and fold(x) not in map(fold, scenario.set)]
    return (
        f"{stale[0]!r} was derived from it once, and does not follow. Set that" if stale else None
    )


def outcome(
    scenario: Scenario, other: Scenario | None, fit: Fit, data: ChoiceData, prob: float
) -> pd.DataFrame:
    """By (quantity, alternative): the shares, and their changes if there is a basis for those."""

    def compute(fit: Fit, data: ChoiceData, draws: bool) -> pd.DataFrame:
        terms = fit.core.terms
        parts = {SHARE: _shares(fit, scenario.offer(terms, data, other), outside, draws)}
        if other is not None or scenario.is_change:
            before = (data, {}) if other is None else other.offer(terms, data, scenario)
            earlier = _shares(fit, before, outside, draws)
            order = earlier.columns.union(parts[SHARE].columns, sort=False)
            change = parts[SHARE].reindex(columns=order, fill_value=0.0)
            parts[CHANGE] = change - earlier.reindex(columns=order, fill_value=0.0)
        return pd.concat(parts, axis=1)

    outside = outside_name([*data.alternatives, *scenario.profiles, *(other or scenario).profiles])
    table, bounds = with_intervals(fit, data, compute, prob), ["lower", "upper"]
    # A draw that was moved from a sample's estimate may leave the range of a share.
    is_share = table.index.get_level_values(0) == SHARE
    table.loc[is_share, bounds] = table.loc[is_share, bounds].clip(0, 1)
    return table


def surplus(
    scenario: Scenario,
    other: Scenario | None,
    fit: Fit,
    data: ChoiceData,
    prob: float,
    price: str | None,
    at: Mapping[str, Any] | None,
) -> pd.DataFrame | None:
    """The gain in each case. By default profiles are set against the opt-out alone, if any."""
    terms = fit.core.terms
    if scenario.profiles and other is None and terms.opt_out is None:
        return None

    def valued(at: Mapping[str, Any] | None) -> pd.DataFrame:
        def compute(fit: Fit, data: ChoiceData, draws: bool) -> pd.DataFrame:
            after = scenario.offer(terms, data, other)[0]
            if other is not None:
                data = other.offer(terms, data, scenario)[0]
            elif scenario.profiles:
                data = after.query(lambda _: _rows(after, terms.opt_out, "opt_out"))
            gain = fit.consumer_surplus(
                data, after, price=price, at=at, aggregate="mean", draws=draws
            )
            return pd.DataFrame({(SURPLUS, ""): np.ravel(gain)})

        return with_intervals(fit, data, compute, prob)

    try:
        return valued(None)
    except SpecificationError:
        if not at:
            raise
    return noted(valued(at), "The surplus values everyone's money at one place, so is approximate.")


def _shares(
    fit: Fit, offer: tuple[ChoiceData, dict[Hashable, Hashable]], outside: str, draws: bool
) -> pd.DataFrame:
    data, names = offer
    labels = data.alternatives.tolist()
    values = np.asarray(fit.market_shares(data, draws=draws)).reshape(-1, len(labels))
    table = pd.DataFrame(values, columns=[text_of(names.get(x, x)) for x in labels])
    if names:
        table = table[[text_of(name) for name in names.values()]]
    return table.assign(**{outside: 1 - values.sum(axis=1)}) if data.outside_good else table
