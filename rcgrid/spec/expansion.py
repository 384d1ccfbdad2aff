"""From the names that a model lists to its coefficients, one term each."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed, locate
from rcgrid.errors import DataError, SpecificationError, first_few, suggest
from rcgrid.spec.model import Model

# The most coefficients that categories and alternatives may expand to. Time grows with the cube
# of their number, and no estimator resolves a distribution in so many dimensions.
_MOST_RANDOM = 200
_MOST_TERMS = 2000


@dataclass(frozen=True)
class Term:
    """What a coefficient multiplies: a column (None: 1) or its dummy, on one alternative or all."""

    name: str
    column: str | None = None
    level: Hashable | None = None
    alternative: Hashable | None = None

    def on(self, alternative: Hashable) -> "Term":
        return Term(f"{self.name}[{alternative}]", self.column, self.level, alternative)


class Expansion:
    """A model's terms on one data set.

    Attributes
    ----------
    random, fixed
        The terms.
    levels
        Every level of each categorical column, the reference included.
    untaken
        For the categories in ``by_alternative``, each level that an alternative never takes.
    """

    def __init__(self, model: Model, data: ChoiceData) -> None:
        self._data = data
        self._labels: list[Hashable] = data.alternatives.tolist()
        code = data.core.opt_out_code
        self.opt_out = None if code < 0 else self._labels[code]
        self._described = [label for label in self._labels if label != self.opt_out]
        self._base = self._find_base(model.base)
        self._specific = {data.core.resolve(name) for name in model.by_alternative}
        self.levels: dict[str, tuple[Hashable, ...]] = {}
        self.untaken: list[Term] = []

        random = {name: self._expand(name, self._specific) for name in model.random}
        fixed = [("constants", self._constants(every=model.constants))]
        fixed += [(name, self._expand(name, set())) for name in model.fixed]
        fixed += [(name, self._by_alternative(name)) for name in model.by_alternative]
        self.random = [term for terms in random.values() for term in terms]
        taken = set(map(self._identity, self.random))
        distinct = {self._identity(term): term for _, terms in fixed for term in terms}
        self.fixed = [term for identity, term in distinct.items() if identity not in taken]
        _refuse_too_many(list(random.items()), len(self.random), _MOST_RANDOM, "random ")
        total = len(self.random) + len(self.fixed)
        _refuse_too_many([*random.items(), *fixed], total, _MOST_TERMS, "")
        self._drop_own_references()
        self._check_names()
        self.offset = None if model.offset is None else Term(model.offset, model.offset)

    def trait(self, name: str) -> list[Term]:
        """A trait's column, or its dummies."""
        return self._generic(name)

    @staticmethod
    def _identity(term: Term) -> tuple[object, ...]:
        """What makes two terms one, however their accents are stored."""
        return composed(term.name), composed(term.column or ""), term.level, term.alternative

    def _find_base(self, base: Hashable | None) -> Hashable | None:
        if base is None:
            return None if self._data.outside_good else (self._described or self._labels)[0]
        position = int(locate([base], self._labels)[0])
        if position < 0:
            raise SpecificationError(
                f"base={base!r} is not an alternative. {suggest(base, self._labels)}"
            )
        return self._labels[position]

    def _constants(self, *, every: bool) -> list[Term]:
        labels = [label for label in self._labels if every or label == self.opt_out]
        return [Term("constant").on(label) for label in labels if label != self._base]

    def _generic(self, name: str) -> list[Term]:
        # The name is kept as the model spells it, and matched afresh to each table's columns.
        values = self._data.core.column(name)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return [Term(name, name)]
        levels = values.cat.remove_unused_categories().cat.categories
        if len(levels) < 2:
            raise SpecificationError(
                f"Column {name!r} is {levels.tolist()[0]!r} on every row"
                f"{'' if self.opt_out is None else ' but those of the opt-out'}, so it explains no "
                "choice. Leave it out of the model."
            )
        if name not in self.levels:
            self._data.core.warn_of_amounts(name, levels)
        self.levels[name] = tuple(levels.tolist())
        return [Term(f"{name}[{level}]", name, level) for level in self.levels[name][1:]]

    def _by_alternative(self, name: str) -> list[Term]:
        terms, values = self._generic(name), self._data.core.column(name)
        layout, alternatives = self._data.core.layout, self._data.core.alternative_codes
        if name in self.levels:
            values = values.cat.remove_unused_categories().cat.codes
        codes = np.asarray(values)
        # Against an opt-out, where it is 0, even a trait of the person varies within a case.
        firsts = codes[layout.case_starts[:-1]][layout.case_of_row]
        varies = self.opt_out is not None or (codes != firsts).any()
        labels = self._described if varies else [x for x in self._labels if x != self._base]
        if name not in self.levels:
            # An attribute that an alternative lacks, such as a car's headway, is 0 and has no term.
            seen = np.bincount(alternatives, codes != 0, len(self._labels)) > 0
            has = dict(zip(self._labels, seen, strict=True))
            return [terms[0].on(label) for label in labels if has[label] or not varies]
        if len(terms) * len(labels) > 100 * _MOST_TERMS:
            raise _too_many(name, len(terms) * len(labels), _MOST_TERMS, "")
        n_labels, read = len(self._labels), codes >= 0
        pairs = np.unique(codes[read].astype(np.int64) * n_labels + alternatives[read]).tolist()
        taken = {(pair // n_labels, self._labels[pair % n_labels]) for pair in pairs}
        made = []
        for code, level in enumerate(self.levels[name]):
            for label in labels:
                term = Term(f"{name}[{level}]", name, level).on(label)
                if (code, label) not in taken:
                    self.untaken.append(term)
                elif code > 0:
                    made.append(term)
        return made

    def _drop_own_references(self) -> None:
        """Measure an alternative that never takes the reference level against its own first one.

        Its dummies add up to 1, so they would repeat a constant that the model already has.
        """
        self.untaken = list(dict.fromkeys(self.untaken))
        dummies = defaultdict(list)
        for term in (*self.fixed, *self.random):
            dummies[term.column, term.alternative].append(term)
        spanned = {alternative for column, alternative in dummies if column is None}
        dropped = set()
        for lacking in self.untaken:
            column, label = lacking.column or "", lacking.alternative
            if lacking.level != self.levels[column][0]:
                continue
            is_last = not self._data.outside_good and len(spanned) >= len(self._labels) - 1
            if label in spanned or is_last:
                dropped |= set(dummies[column, label][:1])
            spanned.add(label)
        self.random = [term for term in self.random if term not in dropped]
        self.fixed = [term for term in self.fixed if term not in dropped]

    def _expand(self, name: str, specific: set[str]) -> list[Term]:
        """The terms of a column, or the one term that a name such as ``income[air]`` means."""
        try:
            column = self._data.core.resolve(name)
        except DataError:
            if not name.endswith("]") or "[" not in name:
                raise
            return [self._single(name)]
        return self._by_alternative(name) if column in specific else self._generic(name)

    def _single(self, name: str) -> Term:
        wanted = composed(name)
        heads = [name[:end] for end, sign in enumerate(name) if sign == "["]
        columns = {composed(str(column)) for column in self._data.columns}
        stem = max((head for head in heads if composed(head) in columns), key=len, default=heads[0])
        plain = [Term("constant")] if stem == "constant" else self._generic(stem)
        near = [term for term in plain if wanted.startswith(composed(term.name))] or plain[:20]
        known = [*plain, *(term.on(label) for term in near for label in self._labels)]
        term = next((term for term in known if composed(term.name) == wanted), None)
        if term is None:
            names = [term.name for term in known]
            raise SpecificationError(f"There is no coefficient {name!r}. {suggest(name, names)}")
        if self.opt_out is not None and term.alternative == self.opt_out:
            if term.column is not None:
                raise SpecificationError(
                    f"There is no coefficient {name!r}, since every column is 0 on the opt-out. "
                    f"List {term.column!r} itself: it then moves the other alternatives against "
                    "the opt-out."
                )
            if self._base == self.opt_out:
                raise SpecificationError(
                    f"There is no coefficient {name!r}, since the opt-out is the base. Name "
                    "another alternative with base=."
                )
        return Term(name, term.column, term.level, term.alternative)

    def _check_names(self) -> None:
        names = Counter(term.name for term in (*self.random, *self.fixed))
        clashes = [name for name, n in names.items() if n > 1]
        if clashes:
            raise SpecificationError(
                f"More than one coefficient would be named {first_few(map(repr, clashes))}. List "
                "each once, or rename the column or the label behind it."
            )
        if not names:
            raise SpecificationError(
                "The model has no coefficients on this data, which has one alternative. Pass "
                "outside_good=True if people could also choose nothing."
            )


def _refuse_too_many(parts: list[tuple[str, list[Term]]], total: int, most: int, kind: str) -> None:
    """Columns that the user lists one by one are not held to the limit."""
    if total > most:
        name, terms = max(parts, key=lambda part: len(part[1]))
        if total - len(parts) >= most:
            raise _too_many(name, len(terms), most, kind)


def _too_many(name: str, count: int, most: int, kind: str) -> SpecificationError:
    remedy = "If it is an identifier, leave it out; otherwise merge its rare levels"
    if name == "constants":
        remedy = "Leave constants out, and describe the alternatives by their attributes"
    elif kind:
        remedy += ", or make it fixed and list in random only the few coefficients that matter"
    return SpecificationError(
        f"{name!r} expands to {count:,} {kind}coefficients, one for each level or alternative, "
        f"and a fit with more than {most:,} {kind}coefficients in all would not finish. {remedy}."
    )
