"""A model's coefficients, as learned from the data it is fitted on and kept for prediction."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import DataError, SpecificationError, _first_few, _suggest, _warn
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.spec.design import Design
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.model import Model


@dataclass(frozen=True)
class Term:
    """What a coefficient multiplies: a column (None: 1) or its dummy, on one alternative or all."""

    name: str
    column: str | None = None
    level: Hashable | None = None
    alternative: Hashable | None = None

    def on(self, alternative: Hashable) -> "Term":
        return Term(f"{self.name}[{alternative}]", self.column, self.level, alternative)


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """The terms of a model, with all that is needed to build the same columns on new data.

    Attributes
    ----------
    levels
        Every level of each categorical column, the reference included.
    alternatives
        Those seen in fitting; empty if no term is specific to one, since any will then do.
    """

    model: Model
    random: tuple[Term, ...]
    fixed: tuple[Term, ...]
    levels: Mapping[str, tuple[Hashable, ...]]
    alternatives: tuple[Hashable, ...]
    outside_good: bool

    @classmethod
    def learn(cls, model: Model, data: ChoiceData) -> "Terms":
        reader = _NameReader(model, data)
        fixed = reader.constants() if model.constants else []
        fixed += [term for name in model.fixed for term in reader.expand(name)]
        fixed += [term for name in model.by_alternative for term in reader.by_alternative(name)]
        specific = {data._resolve(name) for name in model.by_alternative}
        random = [term for name in model.random for term in reader.expand(name, specific)]
        fixed = [term for term in dict.fromkeys(fixed) if term not in random]
        terms = [*random, *fixed]
        clashes = [name for name, n in Counter(term.name for term in terms).items() if n > 1]
        if clashes:
            raise SpecificationError(
                f"More than one coefficient would be named {_first_few(map(repr, clashes))}. List "
                "each once, or rename the column or the label behind it."
            )
        if not terms:
            raise SpecificationError(
                "The model has no coefficients on this data, which has one alternative. Pass "
                "outside_good=True if people could also choose nothing."
            )
        by_label = any(term.alternative is not None for term in terms)
        return cls(
            model=model,
            random=tuple(random),
            fixed=tuple(fixed),
            levels=reader.levels,
            alternatives=tuple(data.alternatives.tolist()) if by_label else (),
            outside_good=data.outside_good,
        )

    @property
    def kernel(self) -> Kernel:
        return self.model._kernel

    @property
    def random_names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.random)

    @property
    def fixed_names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.fixed)

    def design(self, data: ChoiceData) -> Design:
        """The terms' columns on this data, which need not be the data they were learned from."""
        self._check_options(data)
        n_rows = data._layout.n_rows
        n_terms = len(self.random) + len(self.fixed)
        require_memory(
            3 * n_rows * n_terms,
            f"{n_terms:,} coefficients on {n_rows:,} rows",
            "Use fewer constants, by-alternative columns or categories.",
        )
        column = cache(lambda name: self._column(data, name))
        position = {label: code for code, label in enumerate(data.alternatives.tolist())}

        def matrix(terms: tuple[Term, ...]) -> Floats:
            x = np.ones((n_rows, len(terms)))
            for index, term in enumerate(terms):
                if term.column is not None:
                    values = column(term.column)
                    if term.level is not None:
                        values = values == self.levels[term.column].index(term.level)
                    x[:, index] = values
                if term.alternative is not None:
                    x[data._alternative_codes != position.get(term.alternative, -1), index] = 0.0
            return x

        for name in self.model.by_alternative:
            self._warn_of_unused_values(data, name, column(name))
        return Design(
            x_random=matrix(self.random),
            x_fixed=matrix(self.fixed),
            random=self.random_names,
            fixed=self.fixed_names,
            layout=data._layout,
            alternatives=data._alternative_codes,
            rows=data._rows,
        )

    def _warn_of_unused_values(self, data: ChoiceData, name: str, values: Floats) -> None:
        """An attribute that was always 0 on an alternative has no coefficient there."""
        terms = [term for term in (*self.random, *self.fixed) if term.column == name]
        covered = {term.alternative for term in terms}
        base = self.model.base
        if base is None and not self.outside_good:
            base = next(iter(self.alternatives), None)
        used = np.bincount(data._alternative_codes, values != 0, len(data.alternatives)) > 0
        lacking = [
            repr(label)
            for label in data.alternatives[used].tolist()
            if label not in covered and str(label) != str(base)
        ]
        if terms and lacking and None not in covered:
            _warn(
                f"{name!r} was always 0 on {_first_few(lacking)} when the model was fitted, so it "
                "has no coefficient there and these values have no effect. To let them count, fit "
                "with one coefficient for all alternatives."
            )

    def _check_options(self, data: ChoiceData) -> None:
        require_choice_data(data)
        if data.outside_good != self.outside_good:
            raise DataError(
                f"The model was fitted with outside_good={self.outside_good}, but this data has "
                f"outside_good={data.outside_good}. Build it with the same setting."
            )
        known = set(self.alternatives)
        new = [label for label in data.alternatives.tolist() if label not in known] if known else []
        if new:
            raise DataError(
                f"The alternative {_first_few(map(repr, new))} is new, and the model has constants "
                "or by-alternative coefficients, which it cannot know for a new one. Use the "
                f"labels it was fitted on ({_first_few(map(repr, self.alternatives))}), or fit a "
                "model whose coefficients all apply to every alternative."
            )

    def _column(self, data: ChoiceData, name: str) -> Floats:
        """The column's numbers, or for a categorical one its positions among the known levels."""
        values = data._column(name)
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        if name not in self.levels:
            if is_categorical:
                raise DataError(
                    f"Column {name!r} held numbers when the model was fitted, but here it holds "
                    "categories. Convert it with pd.to_numeric."
                )
            return np.asarray(values, dtype=np.float64)
        values = values.astype("category").cat.remove_unused_categories()
        known = {level: code for code, level in enumerate(self.levels[name])}
        present = values.cat.categories.tolist()
        unseen = [level for level in present if level not in known]
        if unseen:
            raise DataError(
                f"Column {name!r} has the category {_first_few(map(repr, unseen))}, which the fit "
                f"has never seen. Recode it as one of {_first_few(map(repr, known), 12)}, or fit "
                "again on data that includes it."
            )
        codes: Floats = np.array([known[level] for level in present], dtype=np.float64)
        return codes[np.asarray(values.cat.codes)]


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


class _NameReader:
    """Turns the names that a model lists into terms."""

    def __init__(self, model: Model, data: ChoiceData) -> None:
        self.data = data
        self.levels: dict[str, tuple[Hashable, ...]] = {}
        self.labels: list[Hashable] = data.alternatives.tolist()
        base = model.base
        if base is None:
            base = None if data.outside_good else self.labels[0]
        elif base not in self.labels:
            as_text = [label for label in self.labels if str(label) == str(base)]
            if not as_text:
                raise SpecificationError(
                    f"base={base!r} is not an alternative. {_suggest(base, self.labels)}"
                )
            base = as_text[0]
        self.others = [label for label in self.labels if label != base]

    def constants(self) -> list[Term]:
        return [Term("constant").on(label) for label in self.others]

    def generic(self, name: str) -> list[Term]:
        # The name is kept as the model spells it, and matched afresh to each table's columns.
        values = self.data._column(name)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return [Term(name, name)]
        levels = tuple(values.cat.remove_unused_categories().cat.categories.tolist())
        if len(levels) < 2:
            raise SpecificationError(
                f"Column {name!r} is {levels[0]!r} on every row, so it explains no choice. Leave "
                "it out of the model."
            )
        self.levels[name] = levels
        return [Term(f"{name}[{level}]", name, level) for level in levels[1:]]

    def by_alternative(self, name: str) -> list[Term]:
        values, layout = self.data._column(name), self.data._layout
        codes = np.asarray(values.cat.codes if values.dtype == "category" else values)
        varies = (codes != codes[layout.case_starts[:-1]][layout.case_of_row]).any()
        if not varies:
            return [term.on(label) for term in self.generic(name) for label in self.others]
        # An attribute that an alternative lacks, such as a car's headway, is 0 and has no term.
        seen = np.bincount(self.data._alternative_codes, codes != 0, len(self.labels)) > 0
        labels = [label for label, has in zip(self.labels, seen, strict=True) if has]
        return [term.on(label) for term in self.generic(name) for label in labels]

    def expand(self, name: str, specific: frozenset[str] | set[str] = frozenset()) -> list[Term]:
        """The terms of a column, or the one term that a name such as ``income[air]`` means."""
        try:
            column = self.data._resolve(name)
        except DataError:
            if not name.endswith("]") or "[" not in name:
                raise
            return [self._single(name)]
        return self.by_alternative(name) if column in specific else self.generic(name)

    def _single(self, name: str) -> Term:
        stems = [column for column in map(str, self.data.columns) if name.startswith(f"{column}[")]
        stem = max(stems, key=len, default=name[: name.index("[")])
        plain = [Term("constant")] if stem == "constant" else self.generic(stem)
        known = {term.name: term for term in plain}
        known |= {term.on(label).name: term.on(label) for term in plain for label in self.labels}
        if name not in known:
            raise SpecificationError(f"There is no coefficient {name!r}. {_suggest(name, known)}")
        return known[name]
