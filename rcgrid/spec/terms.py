"""A model's coefficients, as learned from the data it is fitted on and kept for prediction."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import fold, locate, match
from rcgrid.data.partitioned import PartitionedData
from rcgrid.data.table.ranges import Ranges, joined_ranges, ranges_of, warn_of_far_ranges
from rcgrid.errors import DataError, Names, SpecificationError, first_few, warn
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_memory
from rcgrid.spec.design import Design
from rcgrid.spec.formulas.categories import Category, categories_of
from rcgrid.spec.formulas.columns import Columns, in_term
from rcgrid.spec.formulas.expansion import Expansion, Term
from rcgrid.spec.kernels.base import Kernel, read_own_parameters
from rcgrid.spec.kernels.built_in import as_kernel
from rcgrid.spec.kernels.in_money import InMoney
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.model import Model
from rcgrid.spec.parameter_index import SCALE, ParameterIndex
from rcgrid.spec.price import with_scale
from rcgrid.spec.traits import Traits, of_each_person

# The likeness, by difflib, of a label of five letters with one of them wrong.
_MISSPELT = 0.8


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """The terms of a model, with all that is needed to build the same columns on new data.

    Attributes
    ----------
    levels
        Every level of each column or expression that holds categories, the reference included.
    references
        Their reference levels, where that is not the first.
    alternatives
        Those seen in fitting; empty if no term is specific to one, since any will then do.
        The opt-out's constant does not count.
    opt_out
        The alternative on whose rows every column is 0.
    untaken
        For the categories in ``by_alternative``, each level that an alternative never took.
    codes
        The labels that a kernel knows as 0, 1, ...; empty for the logit, which reads none.
    parameters
        The kernel's own, each with the value that a search starts from.
    ranges
        The least and the greatest value in fitting of each column of numbers that is read.
    """

    model: Model
    random: tuple[Term, ...]
    fixed: tuple[Term, ...]
    levels: Mapping[str, tuple[Hashable, ...]]
    alternatives: tuple[Hashable, ...]
    outside_good: bool
    references: Mapping[str, Hashable] = field(default_factory=dict)
    opt_out: Hashable | None = None
    untaken: tuple[Term, ...] = ()
    codes: tuple[Hashable, ...] = ()
    traits: Traits = field(default_factory=Traits)
    offset: Term | None = None
    parameters: tuple[tuple[str, float], ...] = ()
    ranges: Ranges = field(default_factory=dict)

    @classmethod
    def learn(cls, model: Model, data: ChoiceData) -> "Terms":
        if data.core.treated_as:
            raise DataError("Data from treat_as is for predicting. Fit the data without it.")
        found, labels = Expansion(model, data), tuple(data.alternatives.tolist())
        specific = {term.alternative for term in (*found.random, *found.fixed)}
        by_label = bool(specific - {None, found.opt_out})
        reads_codes = not as_kernel(model.kernel).evaluator.is_logit
        if model.traits and not as_kernel(model.kernel).linear_utility:
            raise SpecificationError(
                f"traits are estimated as products with the columns, which needs a kernel whose "
                f"utility is linear in the coefficients. If that of {model.kernel!r} is, give its "
                "class linear_utility = True."
            )
        kernel = as_kernel(model.kernel)
        if model.wtp_space is not None and not kernel.linear_utility:
            raise SpecificationError(
                f"wtp_space needs a kernel whose utility is linear in the coefficients. If that of "
                f"{kernel!r} is, write it as a subclass of rc.Kernel with linear_utility = True."
            )
        kernel.check_labels((*labels, *data.core.labels_elsewhere))
        random, fixed = with_scale(model.wtp_space, found.random, found.fixed, found.offset)
        traits = Traits.listed(model.traits, random, found.naming.terms)
        found.naming.check_references()
        chosen = found.naming.references.items()
        terms = cls(
            model=model,
            random=random,
            fixed=fixed,
            parameters=read_own_parameters(kernel, [term.name for term in (*random, *fixed)]),
            levels=found.levels,
            references={name: level for name, level in chosen if level != found.levels[name][0]},
            alternatives=labels if by_label else (),
            outside_good=data.outside_good,
            opt_out=found.opt_out,
            untaken=tuple(found.untaken),
            offset=found.offset,
            codes=(*labels, *data.core.labels_elsewhere) if reads_codes else (),
            traits=replace(traits, centres=(0.0,) * len(traits.terms)),
        )
        data.core.warn_of_opt_out_attributes(terms.columns)
        weights = data.core.layout.weights
        centres = weights @ terms.traits_of(data) / weights.sum()
        own = data.core.ranges(terms.columns)
        ranges = joined_ranges([own, data.core.ranges_elsewhere])
        return replace(
            terms,
            traits=replace(traits, centres=tuple(map(float, centres))),
            ranges={name: ranges[name] for name in own},
        )

    @property
    def kernel(self) -> Kernel:
        """The kernel as it takes the model's coefficients, which may be in money."""
        kernel = as_kernel(self.model.kernel)
        return kernel if self.model.wtp_space is None else InMoney(kernel)

    @property
    def special(self) -> ParameterIndex:
        names = [term.name for term in (*self.random, *self.fixed)]
        scale = None if self.model.wtp_space is None else names.index(SCALE)
        first_shift = len(names) + len(self.parameters)
        shifts = enumerate(self.traits.shifts, first_shift)
        return ParameterIndex(
            scale=scale,
            scale_shifts=tuple((at, trait) for at, (k, trait) in shifts if k == scale),
            own=tuple(range(len(names), first_shift)),
            starts=tuple(start for _, start in self.parameters),
        )

    @property
    def random_names(self) -> tuple[str, ...]:
        return self.named(term.name for term in self.random)

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """Those of the fixed terms, of the kernel's own parameters, and of the shifts by traits."""
        own = (name for name, _ in self.parameters)
        return self.named(
            (*(term.name for term in self.fixed), *own, *self.traits.names(self.random))
        )

    @property
    def columns(self) -> list[str]:
        """The columns that the terms read."""
        every = (*self.in_utility, *self.traits.terms)
        return list(dict.fromkeys(name for term in every for name in term.columns))

    @property
    def in_utility(self) -> tuple[Term, ...]:
        """The random terms, the fixed ones, and then any offset."""
        return (*self.random, *self.fixed, *filter(None, [self.offset]))

    def reference_of(self, source: str) -> Hashable:
        """The reference level of one of the keys of ``levels``."""
        return self.references.get(source, self.levels[source][0])

    @cached_property
    def categories(self) -> tuple[Category, ...]:
        """The coefficients of each attribute that has levels, with its reference level."""
        references = {source: self.reference_of(source) for source in self.levels}
        return categories_of((*self.random, *self.fixed), self.levels, references, self.untaken)

    def named(self, names: Iterable[str]) -> Names:
        """These names, able to tell somebody who asks for a reference level that it is one."""
        reasons = {
            each.reference_name: each.about_reference
            for each in self.categories
            if each.reference_name is not None
        }
        return Names.of(names, reasons)

    def traits_of(self, data: ChoiceData) -> Floats:
        """(n_people, n_traits) Each person's traits, less their centres."""
        data = self.with_opt_out(data)
        columns, out = (
            Columns(data.core, self.levels),
            np.zeros((data.n_people, len(self.traits.terms))),
        )
        for index, term in enumerate(self.traits.terms):
            with in_term(term.column, term.factors):
                values = columns.product(term.factors)
            out[:, index] = of_each_person(values, term.column or "", data.core)
        return out - self.traits.centres

    def warn_of_far_values(self, given: ChoiceData | Mapping[str, Any]) -> None:
        """Warn of rows, or of one value for each column, far outside the ranges in fitting."""
        if isinstance(given, Mapping | pd.Series):
            found = ranges_of((name, pd.Series([value])) for name, value in given.items())
        else:
            found = self.with_opt_out(given).core.ranges(self.ranges)
        warn_of_far_ranges(found, self.ranges)

    def design(self, data: ChoiceData) -> Design:
        """The terms' columns on this data, which need not be the data they were learned from."""
        data = self.with_opt_out(data)
        self._check_options(data)
        n_rows = data.core.layout.n_rows
        n_terms = len(self.random) + len(self.fixed_names)
        require_memory(
            3 * n_rows * n_terms,
            f"{n_terms:,} coefficients on {n_rows:,} rows",
            "Use fewer constants, by-alternative columns or categories.",
        )
        columns = Columns(data.core, self.levels)
        position, treated = self.positions(data), data.core.treated_codes
        codes, labels, position_of_code = self._kernel_codes(data)

        def matrix(terms: tuple[Term, ...]) -> Floats:
            x = np.ones((n_rows, len(terms)))
            for index, term in enumerate(terms):
                if term.factors:
                    on_opt_out = self.opt_out is not None and term.alternative == self.opt_out
                    with in_term(term.column, term.factors):
                        read = columns.of_case if on_opt_out else columns.product
                        x[:, index] = read(term.factors)
                if term.alternative is not None:
                    x[treated != position[term.alternative], index] = 0.0
            return x

        x_random, x_fixed, traits = matrix(self.random), matrix(self.fixed), np.zeros((0, 0))
        for name in self.model.by_alternative:
            self._warn_of_unused_values(data, name, columns)
        if self.parameters:
            x_fixed = np.pad(x_fixed, [(0, 0), (0, len(self.parameters))])
        if self.traits.terms:
            traits = self.traits_of(data)
        if self.traits.shifts:
            shifted, by = np.transpose(self.traits.shifts)
            products = x_random[:, shifted] * traits[:, by][data.core.layout.person_of_row]
            x_fixed = np.ascontiguousarray(np.hstack([x_fixed, products]))
        return Design(
            x_random=x_random,
            x_fixed=x_fixed,
            traits=traits,
            offset=None if self.offset is None else matrix((self.offset,))[:, 0],
            random=self.random_names,
            fixed=self.fixed_names,
            layout=data.core.layout,
            alternatives=codes,
            labels=labels,
            special=self.special,
            rows=data.core.rows,
            _position_of_code=position_of_code,
        )

    def with_opt_out(self, data: ChoiceData) -> ChoiceData:
        """The data with the fit's opt-out, which it need not have declared, and no other."""
        require_choice_data(data)
        if data.opt_out is None:
            return ChoiceData(data.core.with_opt_out(self.opt_out))
        if self.opt_out is not None and match([data.opt_out], [self.opt_out])[0] == 0:
            return data
        if data.core.opt_out_code >= 0:
            fitted = "no opt-out" if self.opt_out is None else f"opt_out={self.opt_out!r}"
            raise DataError(
                f"The model was fitted with {fitted}, so it has no constant for this data's "
                f"opt_out={data.opt_out!r}. Use the labels that it was fitted on, or fit it on "
                "data that offers this opt-out."
            )
        return ChoiceData(data.core.with_opt_out(self.opt_out))

    def positions(self, data: ChoiceData) -> dict[Hashable, int]:
        """The ``treated_codes`` of each alternative that the terms name; -1 if it is absent."""
        named = list({term.alternative for term in (*self.random, *self.fixed, *self.untaken)})
        found = dict(zip(named, locate(named, data.core.treated_labels).tolist(), strict=True))
        return found | {self.opt_out: data.core.opt_out_code}

    def _kernel_codes(self, data: ChoiceData) -> tuple[Ints, tuple[Hashable, ...], Ints | None]:
        """Each row's code as in fitting; each code's label, and position in the data's labels."""
        if not self.codes:
            return data.core.alternative_codes, (), None
        labels, treated = self.codes, data.core.treated_labels
        codes = locate(treated, self.codes)
        if self.opt_out is not None and data.core.opt_out_code >= 0:
            codes[data.core.opt_out_code] = locate([self.opt_out], self.codes)[0]
        self._warn_of_new_labels(data, codes)
        is_new = (codes < 0) | pd.Index(codes).duplicated()
        if isinstance(self.model.kernel, NestedLogit):
            labels += tuple(treated[k] for k in np.flatnonzero(is_new))
        elif len(set(treated)) < len(treated):
            raise DataError(
                "Two options stand for the same alternative, which only the logit and the nested "
                "logit allow. Offer them in turn, or give them different alternatives."
            )
        codes[is_new] = len(self.codes) + np.arange(is_new.sum())
        positions = np.full(codes.max() + 1, -1)
        positions[codes] = np.arange(len(codes))
        return codes[data.core.alternative_codes], labels, positions

    def _warn_of_new_labels(self, data: ChoiceData, codes: Ints) -> None:
        """Nests need to know every label. Another kernel may, so it is told of likely misprints."""
        is_nested = isinstance(self.model.kernel, NestedLogit)
        treated, alone = data.core.treated_labels, data.core.treated_as
        new = [treated[k] for k in np.flatnonzero(codes < 0) if alone.get(treated[k]) != treated[k]]
        if not new:
            return
        absent = {
            fold(self.codes[k]): self.codes[k] for k in np.setdiff1d(range(len(self.codes)), codes)
        }
        near = [
            x for y in new[:5] for x in difflib.get_close_matches(fold(y), absent, 1, _MISSPELT)
        ]
        if is_nested or near:
            effect = "it is in no nest" if is_nested else "the kernel takes it for a new one"
            hint = f" Did you mean {absent[near[0]]!r}?" if near else ""
            warn(
                f"The fit has not seen the alternative {first_few(map(repr, new))}, so {effect}."
                f"{hint} {_how_to_treat(new[0])}"
            )

    def _warn_of_unused_values(self, data: ChoiceData, name: str, columns: Columns) -> None:
        """An attribute that was always 0 on an alternative has no coefficient there."""
        position = self.positions(data)
        if untaken := [term for term in self.untaken if term.column == name]:
            values = columns.codes(untaken[0].factors[0])
            new = [
                f"{term.level!r} on {term.alternative!r}"
                for term in untaken
                if self.levels[name].index(term.level)
                in values[data.core.treated_codes == position[term.alternative]]
            ]
            if new:
                warn(
                    f"{name!r} was never {first_few(new)} when the model was fitted, so that "
                    "has no coefficient and counts as the alternative's reference level. To let "
                    "it count, fit with one coefficient for all alternatives."
                )
            return
        terms = [term for term in (*self.random, *self.fixed) if term.column == name]
        if name in self.levels or any(term.alternative is None for term in terms):
            return
        for factors in dict.fromkeys(term.factors for term in terms):
            own = [term for term in terms if term.factors == factors]
            self._warn_of_uncovered(data, name, own, columns.product(factors))

    def _warn_of_uncovered(
        self, data: ChoiceData, name: str, terms: list[Term], values: Floats
    ) -> None:
        position = self.positions(data)
        used = np.bincount(data.core.treated_codes, values != 0, len(data.alternatives)) > 0
        covered = {position[term.alternative] for term in terms} | {data.core.opt_out_code}
        if self.opt_out is None:
            base = self.model.base
            if base is None and not self.outside_good:
                base = next(iter(self.alternatives), None)
            covered.add(int(locate([base], data.core.treated_labels)[0]))
        lacking = [code for code in np.flatnonzero(used) if code not in covered]
        if lacking:
            shown = first_few(map(repr, data.alternatives[lacking].tolist()))
            warn(
                f"{name!r} was always 0 on {shown} when the model was fitted, so it has no "
                "coefficient there and these values have no effect. To let them count, fit with "
                "one coefficient for all alternatives."
            )

    def _check_options(self, data: ChoiceData) -> None:
        if data.outside_good != self.outside_good:
            raise DataError(
                f"The model was fitted with outside_good={self.outside_good}, but this data has "
                f"outside_good={data.outside_good}. Build it with the same setting."
            )
        named = [label for pair in data.core.treated_as.items() for label in pair]
        if self.opt_out is not None and (match(named, [self.opt_out]) == 0).any():
            raise DataError(
                f"treat_as names the opt-out {self.opt_out!r}, which has no attributes and is like "
                "no other alternative. Leave it out."
            )
        if not self.alternatives:
            return
        is_new = locate(data.core.treated_labels, self.alternatives) < 0
        is_new &= np.arange(len(is_new)) != data.core.opt_out_code
        if new := list(compress(data.core.treated_labels, is_new)):
            raise DataError(
                f"The alternative {first_few(map(repr, new))} is new, and the model has constants "
                "or by-alternative coefficients, which it cannot know for a new one. Use the "
                f"labels it was fitted on ({first_few(map(repr, self.alternatives))}), or fit a "
                f"model whose coefficients all apply to every alternative. {_how_to_treat(new[0])}"
            )


def _how_to_treat(label: Hashable) -> str:
    return (
        "To treat it like a fitted alternative, name that one in "
        f"data.treat_as({{{label!r}: ...}}), or as the 'alternative' of its profile."
    )


def require_choice_data(data: object) -> None:
    if isinstance(data, PartitionedData):
        raise DataError(
            "This needs the data in memory; only fitting FKRB or ElasticNet takes partitioned "
            "data. Use data.sample, or build a ChoiceData from one partition at a time."
        )
    if not isinstance(data, ChoiceData):
        raise DataError(
            f"The data must be a ChoiceData, not a {type(data).__name__}. Build one with "
            "rc.ChoiceData.from_long(table, ...) or rc.ChoiceData.from_wide(table, ...)."
        )


def require_sizes(data: ChoiceData, what: str) -> None:
    if data.core.layout.lacks_sizes:
        raise DataError(
            f"{what} needs the number of people behind the shares, and they have no size=. Name "
            "the column of market sizes in from_shares. To count the markets alike, give all one "
            "size, as in size=1000: maximum likelihood estimates and their robust errors do not "
            "depend on it. Without sizes only least squares works, as in FKRB and ElasticNet."
        )


def require_choices(data: ChoiceData) -> None:
    if not data.has_choices:
        raise DataError(
            "This needs observed choices, but the data was built with choice=None. Name the "
            "column that marks them, as in from_long(..., choice='chosen')."
        )
