"""The shares of a few profiles that are typed as a small table."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import factorize, fold, locate, match, text_of
from rcgrid.data.table.roles import free_name, own_copy, resolve
from rcgrid.errors import DataError, SpecificationError, first_few, suggest, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.fitted import Fitted
from rcgrid.postestimation.intervals import TableInfo, as_table, from_draws, thinned
from rcgrid.postestimation.prediction import market_shares
from rcgrid.spec.formulas.term import is_column
from rcgrid.spec.terms import Terms
from rcgrid.spec.traits import Traits
from rcgrid.spec.utility import Utility
from rcgrid.tastes.draws import check_prob

_ALTERNATIVE = "alternative"
_EXAMPLE = '{"basic": {"cost": 10, "time": 60}, "fast": {"cost": 25, "time": 40}}'


def uptake(
    fit: Fitted, given: Any, people: ChoiceData | None, alone: bool, prob: float
) -> pd.DataFrame:
    check_prob(prob)
    profiles, fit = Profiles.read(given, fit.terms), replace(fit, tastes=thinned(fit.tastes))
    has_way_out = fit.terms.opt_out is not None or fit.terms.outside_good
    if not has_way_out and (alone or len(profiles.names) == 1):
        raise SpecificationError(
            "A profile that is offered alone is always chosen, since the model has no opt-out and "
            "no outside good. Offer at least two together."
        )
    if people is not None and not profiles.lacking:
        warn(
            "people= has no effect: the model reads nothing about people beyond what the profiles "
            "give, so any group gets these shares. To tell groups apart, fit with traits=[...] or "
            "with products such as 'cost:income', and leave those columns out of the profiles."
        )
    if alone:
        names = profiles.names
        parts = [profiles.only(k).shares(fit, people) for k in range(len(names))]
        estimate, draws = (np.hstack([each[k][:, :1] for each in parts]) for k in (0, 1))
    else:
        names, (estimate, draws) = profiles.options, profiles.shares(fit, people)
    index = pd.Index(names, name="profile", tupleize_cols=False)
    table = as_table(from_draws(estimate[0], draws, prob), index, prob)
    how = "it were offered alone" if alone else "they were offered together"
    return TableInfo(unit="share", about=[f"The share who would choose each if {how}."]).on(table)


def outside_name(taken: Iterable[Hashable]) -> str:
    """What a table of shares calls the outside good, beside alternatives of these names."""
    return free_name("outside good", map(text_of, taken))


@dataclass(frozen=True, eq=False)
class Profiles:
    """Options, each with its name, the alternative that it stands for, and its attributes."""

    terms: Terms
    names: list[Hashable]
    alternatives: list[Hashable]
    table: pd.DataFrame

    @classmethod
    def read(cls, given: Any, terms: Terms) -> "Profiles":
        table, names = _as_table(given)
        read = {resolve(name, table) for name in terms.columns if is_column(name, table)}
        spare = [name for name in table if name not in read]
        own = next((name for name in spare if fold(name) == _ALTERNATIVE), None)
        texts = [x for x in spare if x != own and not pd.api.types.is_numeric_dtype(table[x])]
        if names is None and len(texts) == 1 and table[texts[0]].is_unique:
            names = table[texts[0]].tolist()
            spare.remove(texts[0])
        if names is None and own is not None and table[own].is_unique:
            names = table[own].tolist()
        names = list(range(1, len(table) + 1)) if names is None else names
        if len(set(names)) < len(names):
            raise DataError("Two profiles have the same name. Give each its own.")
        for name in spare:
            if name != own:
                warn(
                    f"The profiles have {name!r}, which the model does not read, so it has no "
                    f"effect. {suggest(name, terms.columns)}"
                )
        labels = names if own is None else table[own].where(table[own].notna(), names).tolist()
        # The opt-out is always on offer, so a row that was typed for it is not needed.
        is_kept = (match(labels, [terms.opt_out]) < 0) | (terms.opt_out is None)
        kept = np.flatnonzero(is_kept)
        if not len(kept):
            raise DataError(f"There is no profile but the opt-out. Give some, as in {_EXAMPLE}.")
        if terms.opt_out is not None and terms.opt_out in [names[k] for k in kept]:
            raise DataError(f"A profile has the opt-out's name, {terms.opt_out!r}. Rename it.")
        table = table.drop(columns=spare).take(kept).reset_index(drop=True)
        return cls(terms, [names[k] for k in kept], [labels[k] for k in kept], table)

    @property
    def options(self) -> list[Hashable]:
        """The profiles' names, and then those of the ways to take none."""
        named = self.names + [self.terms.opt_out] * (self.terms.opt_out is not None)
        return [*named, *[outside_name(named)] * self.terms.outside_good]

    def only(self, k: int) -> "Profiles":
        table = self.table.take([k]).reset_index(drop=True)
        return Profiles(self.terms, [self.names[k]], [self.alternatives[k]], table)

    def shares(self, fit: Fitted, people: ChoiceData | None) -> tuple[Floats, Floats]:
        """(1, n_options) at the estimate, and (n_draws, n_options)."""
        terms, labels = fit.terms, self.labels()
        traits = terms.traits.columns
        typed = set(map(fold, self.table.columns))
        if people is None and traits and not typed & set(map(fold, traits)):
            # The fit knows how its own people's traits move their tastes.
            terms = replace(terms, traits=Traits())
        data = replace(self, terms=terms).offered_to(people)
        terms.warn_of_far_values(data)
        order = locate(labels, data.alternatives.tolist())

        def compute(draws: bool) -> Floats:
            if terms is fit.terms:
                found = np.asarray(market_shares(fit, data, None, draws)).reshape(-1, len(order))
            else:
                design, size = Utility.of(terms).design(data), len(terms.fixed_names)
                rows = [
                    state.weights @ fit.kernel.matrix(design, state.points, state.fixed[:size]).T
                    for state in fit.tastes.population(draws)
                ]
                found = np.concatenate(rows)[:, np.argsort(design.positions)]
            rest = np.maximum(1 - found.sum(axis=1, keepdims=True), 0.0)
            return np.hstack([found[:, order], rest[:, : terms.outside_good]])

        return compute(False), compute(True)

    @property
    def lacking(self) -> list[str]:
        """The columns that the model reads and that were not typed."""
        typed = set(map(fold, self.table.columns))
        lacking = [name for name in self.terms.columns if fold(name) not in typed]
        return [
            x for x in lacking if (match(self.alternatives, self.terms.absent_from(x)) < 0).any()
        ]

    def labels(self) -> list[Hashable]:
        """The rows' labels. A second profile of one alternative goes by its own name."""
        labels: list[Hashable] = []
        fitted = self._fitted()
        for name, label in zip(self.names, fitted, strict=True):
            taken = map(text_of, [*labels, *fitted, self.terms.opt_out])
            labels.append(free_name(f"profile {name}", taken) if label in labels else label)
        return labels + [self.terms.opt_out] * (self.terms.opt_out is not None)

    def _fitted(self) -> list[Hashable]:
        """The alternatives that the profiles stand for, as the fit spells them."""
        terms, labels = self.terms, list(self.alternatives)
        if known := [x for x in terms.alternatives if x != terms.opt_out]:
            places = match(labels, known)
            if (places < 0).any():
                raise DataError(
                    f"The model has constants or coefficients by alternative, so each profile must "
                    f"be one of {first_few(map(repr, known), 12)}, and "
                    f"{labels[int(places.argmin())]!r} is not. Name the profiles so, or say which "
                    f"each is in a column {_ALTERNATIVE!r}."
                )
            labels = [known[k] for k in places]
        elif known := [*dict.fromkeys(chain(terms.codes, *(terms.absent or {}).values()))]:
            # Labels matter to a nested logit, and to attributes that only some alternatives have.
            places = match(labels, known)
            labels = [x if k < 0 else known[k] for x, k in zip(labels, places, strict=True)]
        return labels

    def offered_to(self, people: ChoiceData | None, also: Sequence[str] = ()) -> ChoiceData:
        """One case; or one for each kind of case in ``people``, by the columns not typed here.

        ``also`` names more columns that set the kinds apart.
        """
        terms, labels = self.terms, self.labels()
        typed = set(map(fold, self.table.columns))
        if (lacking := self.lacking) and people is None:
            raise DataError(
                f"The profiles lack {first_few(map(repr, lacking))}, which the model reads. Give "
                "each a value. For what describes people, such as income, people=data averages "
                "over those in the data."
            )
        kinds, weights = pd.DataFrame(index=[0]), np.ones(1)
        if people is not None and (needed := list(dict.fromkeys([*lacking, *also]))):
            kinds, weights = _kinds_of_case(terms.with_opt_out(people), needed)
        kinds = kinds[[name for name in kinds if fold(name) not in typed]]
        kind, row = np.divmod(np.arange(len(kinds) * len(labels)), len(labels))
        parts = self.table.reindex(row), kinds.take(kind)
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        unneeded = [x for x in terms.columns if fold(x) not in map(fold, table.columns)]
        roles = dict.fromkeys(unneeded, np.nan) | {
            "[case]": "profiles" if len(kinds) == 1 else kind,
            "[alternative]": pd.Series(labels, dtype=object).take(row).to_numpy(),
            "[weight]": weights[kind],
        }
        data = ChoiceData.from_long(
            table.assign(**roles),
            case="[case]",
            alternative="[alternative]",
            weight="[weight]",
            outside_good=terms.outside_good,
            opt_out=terms.opt_out,
        )
        return data.treat_as({x: y for x, y in zip(labels, self._fitted(), strict=False) if x != y})


def _as_table(given: Any) -> tuple[pd.DataFrame, list[Hashable] | None]:
    """The profiles as rows, and their names if they were given any."""
    names = None
    if isinstance(given, ChoiceData):
        raise DataError("For the shares in a ChoiceData, use fit.market_shares(data).")
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, Mapping) and given:
        if all(isinstance(each, Mapping) for each in given.values()):
            names, given = list(given), list(given.values())
        elif not any(map(pd.api.types.is_list_like, given.values())):
            given = [given]
    if isinstance(given, list | tuple):
        if not all(isinstance(each, Mapping) for each in given):
            raise DataError(f"Give each profile its attributes by name, as in {_EXAMPLE}.")
        given = pd.DataFrame([dict(each) for each in given])
    if isinstance(given, pd.DataFrame):
        if not given.index.equals(pd.RangeIndex(len(given))):
            names = given.index.tolist()
        given = given.reset_index(drop=True)
    return own_copy(given), names


def _kinds_of_case(people: ChoiceData, names: list[str]) -> tuple[pd.DataFrame, Floats]:
    """The distinct values of these columns over the cases, and the weight of each."""
    core, layout = people.core, people.core.layout
    rows = np.flatnonzero(~core.opt_out_rows & (layout.row_weights > 0))
    table = core.table[list(dict.fromkeys(map(core.resolve, names)))].take(core.rows[rows])
    codes = np.column_stack([factorize(values)[0] for _, values in table.items()])
    is_first = np.diff(layout.case_of_row[rows], prepend=-1) > 0
    varies = (np.diff(codes, axis=0)[~is_first[1:]] != 0).any(axis=0)
    if varies.any():
        raise DataError(
            f"The profiles lack {first_few(map(repr, table.columns[varies]))}, which describes the "
            "options and not the people. Give each profile a value."
        )
    _, first, kind = np.unique(codes[is_first], axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(kind.ravel(), layout.row_weights[rows[is_first]])
    return table[is_first].take(first), weights
