"""A model's coefficients, as learned from the data it is fitted on and kept for prediction."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import residuals_among
from rcgrid.data.labels import fold, match
from rcgrid.data.partitioned import PartitionedData
from rcgrid.data.table.ranges import Ranges, joined_ranges, ranges_of, warn_of_far_ranges
from rcgrid.errors import DataError, Names, SpecificationError, phrase
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.formulas.categories import Category, categories_of
from rcgrid.spec.formulas.columns import Absent, Columns, in_term
from rcgrid.spec.formulas.expansion import Expansion, Term
from rcgrid.spec.kernels.base import Kernel, read_own_columns, read_own_parameters
from rcgrid.spec.kernels.built_in import as_kernel
from rcgrid.spec.kernels.in_money import InMoney
from rcgrid.spec.model import Model
from rcgrid.spec.parameter_index import SCALE, ParameterIndex
from rcgrid.spec.price import with_scale
from rcgrid.spec.traits import Traits, of_each_person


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
    absent
        By folded column, the alternatives that it does not belong to. An older file has None.
    blank
        The columns that were blank there, and not 0. A value given to those may be a slip.
    residuals, kernel_columns
        The columns that are a control function's residuals, and those that the kernel reads.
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
    absent: Absent | None = None
    blank: tuple[str, ...] = ()
    residuals: tuple[str, ...] = ()
    kernel_columns: tuple[str, ...] = ()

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
            kernel_columns=read_own_columns(kernel),
        ).completed(data)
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
        """The columns that the model reads."""
        every = (*self.in_utility, *self.traits.terms)
        return list(dict.fromkeys([*(x for t in every for x in t.columns), *self.kernel_columns]))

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

    def absent_from(self, column: str) -> tuple[Hashable, ...]:
        """The alternatives that a column does not belong to."""
        return (self.absent or {}).get(fold(column), ())

    def reader(self, data: ChoiceData) -> Columns:
        return Columns(data.core, self.levels, self.absent or {})

    def completed(self, data: ChoiceData) -> "Terms":
        """With what its columns are: as was recorded, or else as these rows show."""
        if self.absent is not None:
            return self
        columns, core = Columns(data.core, self.levels), data.core
        read = list(dict.fromkeys(name for term in self.in_utility for name in term.columns))
        absent = {fold(name): columns.absent_from(name) for name in read}
        if any(absent.values()) and not self.alternatives:
            # With no constant and no attribute, an alternative is an opt-out that was not named.
            described = [x for x in read if columns.varies_in_cases(x)]
            bare = [
                label
                for label in data.alternatives
                if all(label in absent[fold(x)] for x in described)
                and core.table[[*map(core.resolve, described)]]
                .take(core.rows[columns.rows_of([label])])
                .isna()
                .any(axis=None)
            ]
            absent = {name: tuple(x for x in own if x not in bare) for name, own in absent.items()}
        lacked = {name: absent[fold(name)] for name in read if absent[fold(name)]}
        return replace(
            self,
            absent={fold(name): labels for name, labels in lacked.items()},
            blank=tuple(x for x in lacked if not columns.filled_on(x, lacked[x], with_zeros=True)),
            residuals=tuple(residuals_among(read, core.table)),
        )

    def traits_of(self, data: ChoiceData) -> Floats:
        """(n_people, n_traits) Each person's traits, less their centres."""
        data = self.with_opt_out(data)
        columns, out = self.reader(data), np.zeros((data.n_people, len(self.traits.terms)))
        for index, term in enumerate(self.traits.terms):
            with in_term(term.column, term.factors):
                values = columns.product(term.factors)
            out[:, index] = of_each_person(values, term.column or "", data.core)
        return out - self.traits.centres

    def traits_at(self, row: ChoiceData) -> Floats:
        """(n_traits,) Likewise on one row; NaN for a trait none of whose columns it has."""
        columns, given = self.reader(row), set(map(fold, row.columns))
        found = [
            columns.product(term.factors)[0] if given & set(map(fold, term.columns)) else np.nan
            for term in self.traits.terms
        ]
        return np.subtract(found, self.traits.centres)

    def warn_of_far_values(self, given: ChoiceData | Mapping[str, Any]) -> None:
        """Warn of rows, or of one value for each column, far outside the ranges in fitting."""
        if isinstance(given, Mapping | pd.Series):
            found = ranges_of((name, pd.Series([value])) for name, value in given.items())
        else:
            found = self.with_opt_out(given).core.ranges(self.ranges)
        warn_of_far_ranges(found, self.ranges)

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
            "the column of market sizes "
            + phrase("in_shares")
            + ". To count the markets alike, give all one size, as in size=1000: maximum "
            "likelihood estimates and their robust errors do not depend on it. Without sizes only "
            "least squares works, as in FKRB and ElasticNet."
        )


def require_choices(data: ChoiceData) -> None:
    if not data.has_choices:
        raise DataError(
            "This needs observed choices, but the data was built with choice=None. Name the "
            "column that marks them, as in from_long(..., choice='chosen')."
        )
