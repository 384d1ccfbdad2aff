"""From the names that a model lists to its coefficients, one term each."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, first_few, phrase
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.formulas.columns import in_term
from rcgrid.spec.formulas.naming import Key, Naming
from rcgrid.spec.formulas.size import refuse_large_expansion, refuse_long_spelling
from rcgrid.spec.formulas.term import MOST_RANDOM, MOST_TERMS, Term, is_column, too_many
from rcgrid.spec.model import Model

__all__ = ["Expansion", "Term"]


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
        refuse_long_spelling(_spelt(model))
        _refuse_too_many_pairs("by_alternative", len(model.by_alternative), data)
        self._data, self.naming = data, Naming(model, data)
        self._labels, self.opt_out = self.naming.labels, self.naming.opt_out
        self.levels = self.naming.levels
        self.untaken: list[Term] = []

        self._by_alternatives: dict[str, list[Term]] = {}
        refuse_large_expansion((n, len(self._by_alternative(n))) for n in model.by_alternative)
        specific = set(map(self.naming.key, model.by_alternative))
        random = {name: self._expand(name, specific) for name in model.random}
        fixed = [("constants", self.naming.constants(every=model.constants))]
        fixed += [(name, self.naming.terms(name)) for name in model.fixed]
        fixed += [(name, self._by_alternative(name)) for name in model.by_alternative]
        self.random = [term for terms in random.values() for term in terms]
        taken = set(map(self._identity, self.random))
        distinct = {self._identity(term): term for _, terms in fixed for term in terms}
        self.fixed = [term for identity, term in distinct.items() if identity not in taken]
        _refuse_too_many(list(random.items()), len(self.random), MOST_RANDOM, "random ")
        total = len(self.random) + len(self.fixed)
        _refuse_too_many([*random.items(), *fixed], total, MOST_TERMS, "")
        self._drop_own_references()
        self._check_names()
        self.offset = None if model.offset is None else self._offset(model.offset)
        refuse_large_expansion(self._shifts(model))

    def _shifts(self, model: Model) -> Iterator[tuple[str, int]]:
        """Each trait, with the least number of shifts that it makes."""
        for key, names in _traits(model):
            shifted = sum(key in (None, term.name, term.column) for term in self.random)
            yield from ((name, shifted * self.naming.least_count(name)) for name in names)

    @staticmethod
    def _identity(term: Term) -> tuple[object, ...]:
        """What makes two terms one, however their accents are stored."""
        factors = tuple((composed(each.source), each.level) for each in term.factors)
        return composed(term.name), factors, term.alternative

    def _expand(self, name: str, specific: set[Key]) -> list[Term]:
        """A random name's terms: by alternative if the model lists it there too."""
        terms = self.naming.terms(name)
        is_single = len(terms) == 1 and terms[0].name == name and name.endswith("]")
        is_single &= not is_column(name, self._data.columns)
        return (
            terms
            if is_single or self.naming.key(name) not in specific
            else self._by_alternative(name)
        )

    def _offset(self, name: str) -> Term:
        first, *others = self.naming.terms(name)
        if others or any(factor.level is not None for factor in first.factors):
            raise SpecificationError(
                f"offset={name!r} holds categories, or is otherwise not one number for each row. "
                "Give numbers in units of utility, such as the logarithm of a size."
            )
        return replace(first, name=name)

    def _by_alternative(self, name: str) -> list[Term]:
        if name not in self._by_alternatives:
            self._by_alternatives[name] = self._on_each_alternative(name)
        return self._by_alternatives[name]

    def _on_each_alternative(self, name: str) -> list[Term]:
        terms, columns = self.naming.terms(name), self.naming.columns
        if terms[0].alternative is not None:
            raise SpecificationError(
                f"by_alternative lists {name!r}, which belongs to one alternative already. List it "
                "in fixed."
            )
        _refuse_too_many_pairs(name, len(terms), self._data)
        if name in self.levels:
            return self._levels_by_alternative(name, terms)
        made = []
        for term in terms:
            with in_term(name, term.factors):
                values = np.nan_to_num(columns.product(term.factors, strict=False))
            varies = self._varies(values)
            # An attribute that an alternative lacks, such as a car's headway, is 0 and has no term.
            seen = np.bincount(self._data.core.alternative_codes, values != 0, len(self._labels))
            has = dict(zip(self._labels, seen > 0, strict=True))
            made += [term.on(label) for label in self._own(varies) if has[label] or not varies]
        return made

    def _varies(self, values: Floats) -> bool:
        """Against an opt-out, where it is 0, even a trait of the person varies within a case."""
        layout = self._data.core.layout
        firsts = values[layout.case_starts[:-1]][layout.case_of_row]
        return self.opt_out is not None or bool((values != firsts).any())

    def _own(self, varies: bool) -> list[Hashable]:
        """The alternatives that get a coefficient of their own."""
        others = [label for label in self._labels if label != self.naming.base]
        return self.naming.described if varies else others

    def _levels_by_alternative(self, name: str, terms: list[Term]) -> list[Term]:
        factor, alternatives = terms[0].factors[0], self._data.core.alternative_codes
        codes = self.naming.columns.codes(factor)
        n_labels, read = len(self._labels), codes >= 0
        pairs = np.unique(codes[read].astype(np.int64) * n_labels + alternatives[read]).tolist()
        taken = {(pair // n_labels, self._labels[pair % n_labels]) for pair in pairs}
        made, of_level = [], {term.level: term for term in terms}
        labels = self._own(self._varies(codes))
        for code, level in enumerate(self.levels[name]):
            for label in labels:
                if (code, label) not in taken:
                    self.untaken.append(Term.of(replace(factor, level=level)).on(label))
                elif level in of_level:
                    made.append(of_level[level].on(label))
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
            if lacking.level != self.naming.references[column]:
                continue
            is_last = not self._data.outside_good and len(spanned) >= len(self._labels) - 1
            if label in spanned or is_last:
                dropped |= set(dummies[column, label][:1])
            spanned.add(label)
        self.random = [term for term in self.random if term not in dropped]
        self.fixed = [term for term in self.fixed if term not in dropped]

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
                + phrase("true", name="outside_good")
                + " if people could also choose nothing."
            )


def _traits(model: Model) -> list[tuple[str | None, Sequence[str]]]:
    """The traits of each key, or under None those of every random coefficient."""
    traits = model.traits
    return list(traits.items()) if isinstance(traits, Mapping) else [(None, traits)]


def _spelt(model: Model) -> Iterator[str]:
    yield from (*model.random, *model.fixed, *model.by_alternative, *(model.reference or ()))
    yield from filter(None, [model.offset])
    for key, names in _traits(model):
        yield from filter(None, [key, *names])


def _refuse_too_many_pairs(name: str, n_terms: int, data: ChoiceData) -> None:
    """The limit is loose, since a term has no coefficient on an alternative that lacks it."""
    if (count := n_terms * len(data.alternatives)) > 100 * MOST_TERMS:
        raise too_many(name, count, MOST_TERMS, "")


def _refuse_too_many(parts: list[tuple[str, list[Term]]], total: int, most: int, kind: str) -> None:
    """Columns that the user lists one by one are held only to ``refuse_long_spelling``."""
    if total > most:
        name, terms = max(parts, key=lambda part: len(part[1]))
        if total - len(parts) >= most:
            raise too_many(name, len(terms), most, kind)
