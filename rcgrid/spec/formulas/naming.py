"""What a name that a model lists stands for: a column, one coefficient, a product, a formula."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from rcgrid.data.arithmetic import reads_as_numbers
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed, locate, match
from rcgrid.errors import DataError, SpecificationError, first_few, suggest
from rcgrid.spec.formulas.columns import Columns, in_term
from rcgrid.spec.formulas.size import refuse_large_expansion
from rcgrid.spec.formulas.term import MOST_TERMS, Factor, Term, is_column, split_product, too_many
from rcgrid.spec.model import Model

# What some terms multiply, whatever their levels, order or spelling.
type Key = tuple[str, ...]

_CONSTANT = "[constant]"
_MEMBERSHIP = re.compile(r"(?:\bin|%in%)\s*\[")


class Naming:
    """Turns names into terms on one data set, and learns the levels of categories on the way.

    Attributes
    ----------
    levels, references
        For each source of categories: every level, and the one that has no coefficient.
    """

    def __init__(self, model: Model, data: ChoiceData) -> None:
        self._model, self._data = model, data.core
        self.labels: list[Hashable] = data.alternatives.tolist()
        code = data.core.opt_out_code
        self.opt_out = None if code < 0 else self.labels[code]
        self.described = [label for label in self.labels if label != self.opt_out]
        self.base = self._find_base(model.base)
        self.levels: dict[str, tuple[Hashable, ...]] = {}
        self.references: dict[str, Hashable] = {}
        self.columns = Columns(data.core, self.levels)
        self._names = list(data.columns)
        self._unused = dict(model.reference or {})
        self._by_text = {composed(f"[{label}]"): label for label in reversed(self.labels)}
        # What each name was found to mean, since it is asked many times.
        self._factors_of: dict[str, list[list[Term]]] = {}
        self._levels_of: dict[str, dict[str, Term]] = {}
        listed = dict.fromkeys((*model.random, *model.fixed, *model.by_alternative))
        refuse_large_expansion((name, self.least_count(name)) for name in listed)
        # For each product that the model spans, the listed one that does so.
        self._spanned = {key: key for key in map(self.key, listed)}
        # And the levels that are listed of each of its factors.
        self._listed: dict[tuple[Key, str], set[Hashable]] = defaultdict(set)
        for name in listed:
            whole = self.key(name)
            for options in self._factors(name):
                self._listed[whole, self._key(options[0])] |= {t.level for t in options}
        if model.constants:
            self._spanned[(_CONSTANT,)] = ()

    def constants(self, *, every: bool) -> list[Term]:
        labels = [label for label in self.labels if every or label == self.opt_out]
        return [Term("constant").on(label) for label in labels if label != self.base]

    def key(self, name: str) -> Key:
        return tuple(sorted(self._key(options[0]) for options in self._factors(name)))

    def least_count(self, name: str) -> int:
        """How many terms a name means if every category leaves out its reference level."""
        return math.prod(max(len(options) - 1, 1) for options in self._factors(name))

    def terms(self, name: str) -> list[Term]:
        """The terms that a name means, one for each coefficient."""
        factors = self._factors(name)
        if len(factors) > 1:
            return self._product(name, factors)
        (options,) = factors
        if len(options) == 1 and self._is_reference(options[0]):
            raise SpecificationError(
                f"There is no coefficient {name!r}, since {options[0].level!r} is the reference "
                f"level of {options[0].column!r}. Name another level, or choose another reference "
                f"with reference={{{options[0].column!r}: ...}}."
            )
        return self._coded(options, self.key(name))

    def check_references(self) -> None:
        """Once every name is read, refuse a reference that no category took up."""
        for name in self._unused:
            if self._spelling(name) == self._data.roles.alternative:
                raise SpecificationError(
                    f"reference names {name!r}, the column of alternatives. Choose the one without "
                    "a constant with base=."
                )
            if is_column(name, self._names) and name not in self.levels:
                raise SpecificationError(
                    f"reference names {name!r}, which is not in the model as categories. If it "
                    f'holds codes, make them categories with table[{name!r}].astype("category"); '
                    "otherwise list it in the model, or leave it out of reference."
                )
            raise SpecificationError(
                f"reference names {name!r}, which is not a category of the model. "
                f"{suggest(name, self.levels)}"
            )

    def _find_base(self, base: Hashable | None) -> Hashable | None:
        if base is None:
            return None if self._data.layout.outside_good else (self.described or self.labels)[0]
        position = int(locate([base], self.labels)[0])
        if position < 0:
            raise SpecificationError(
                f"base={base!r} is not an alternative. {suggest(base, self.labels)}"
            )
        return self.labels[position]

    def _factors(self, name: str) -> list[list[Term]]:
        """For each factor of a name, a term for each of its levels, the reference included."""
        if name not in self._factors_of:
            self._factors_of[name] = self._read_factors(name)
        return self._factors_of[name]

    def _read_factors(self, name: str) -> list[list[Term]]:
        stem = self._stem(name)
        is_whole = is_column(name, self._names) or (
            is_column(stem, self._names) and len(split_product(name[len(stem) :])) == 1
        )
        if is_whole or len(pieces := split_product(name)) == 1:
            return [self._options(name)]
        if not all(pieces):
            raise SpecificationError(
                f"The term {name!r} has nothing on one side of a colon. Write a product as 'a:b'."
            )
        is_taken = is_column("constant", self._names)
        with in_term(name, ()):
            return [
                self.constants(every=True) or [Term("constant")]
                if piece == "constant" and not is_taken
                else self._options(piece)
                for piece in pieces
            ]

    def _stem(self, name: str) -> str:
        """What precedes the brackets of one coefficient's name; "" if it is no such name."""
        heads = [name[:end] for end, sign in enumerate(name) if sign == "[" and name.endswith("]")]
        if known := [head for head in heads if is_column(head, self._names)]:
            return known[-1]
        closed = [head for head in heads if head.endswith(")")]
        return next(iter(closed if _MEMBERSHIP.search(name) else heads), "")

    def _options(self, name: str) -> list[Term]:
        stem = "" if is_column(name, self._names) else self._stem(name)
        return [self._single(name, stem)] if stem else self._every_level(name)

    def _every_level(self, name: str) -> list[Term]:
        # The name is kept as the model spells it, and matched afresh to each table's columns.
        self._refuse_other_syntax(name)
        factor = Factor.named(name, self._names)
        is_new = not self.columns.has_read(factor)
        with in_term(name, [factor]):
            values = self.columns.series(factor)
        if is_new and factor.is_expression:
            factor.expression.warn_of_absent_labels(self.columns.inputs(factor, with_opt_out=True))
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return [Term.of(factor)]
        if name not in self.levels:
            self._learn_levels(factor, values.cat.remove_unused_categories().cat.categories)
        return [Term.of(replace(factor, level=level)) for level in self.levels[name]]

    def _refuse_other_syntax(self, name: str) -> None:
        """Say how to write what R's formulas, Stata or a first guess would write otherwise."""
        if is_column(name, self._names):
            return
        if locate([name], self.labels)[0] >= 0:
            raise DataError(
                f"The table has no column {name!r}, which is an alternative. For its constant, "
                f"alone or in a product, write 'constant[{name}]'."
            )
        sides = [re.sub(r"^[ci]\.", "", side.strip()) for side in re.split(r"[*+]|#+", name)]
        if len(sides) < 2 or not all(is_column(side, self._names) for side in sides):
            return
        columns = (self._data.table[self._data.resolve(side)] for side in sides)
        if "#" in name or not all(map(reads_as_numbers, columns)):
            raise DataError(
                f"In the term {name!r}: + and * are arithmetic on numbers, and # is no sign here. "
                f"List {first_few(map(repr, sides))} one by one, and for their product "
                f"{':'.join(sides)!r}."
            )

    def _learn_levels(self, factor: Factor, found: pd.Index) -> None:
        name, levels = factor.source, tuple(found.tolist())
        if len(levels) < 2:
            raise SpecificationError(
                f"{'The term' if factor.is_expression else 'Column'} {name!r} is {levels[0]!r} on "
                f"every row{'' if self.opt_out is None else ' but those of the opt-out'}, so it "
                "explains no choice. Leave it out of the model."
            )
        if not factor.is_expression:
            self._data.warn_of_amounts(name, found)
        self.levels[name], self.references[name] = levels, levels[0]
        for key, level in (self._model.reference or {}).items():
            if self._spelling(key) == self._spelling(name):
                if (position := int(match([level], levels)[0])) < 0:
                    raise SpecificationError(
                        f"reference gives {level!r} for {key!r}, which is not one of its levels. "
                        f"{suggest(level, levels)}"
                    )
                self.references[name] = levels[position]
                self._unused.pop(key, None)

    def _single(self, name: str, stem: str) -> Term:
        """The one term that a name such as ``income[air]`` means."""
        if stem not in self._levels_of:
            terms = [Term("constant")] if stem == "constant" else self._every_level(stem)
            self._levels_of[stem] = {composed(term.name): term for term in terms}
        wanted, plain = composed(name), self._levels_of[stem]
        cuts = [cut for cut, sign in enumerate(wanted) if sign == "[" and wanted[:cut] in plain]
        on_one = (
            plain[wanted[:cut]].on(self._by_text[wanted[cut:]])
            for cut in cuts
            if wanted[cut:] in self._by_text
        )
        if (term := plain.get(wanted) or next(on_one, None)) is None:
            if self._spelling(stem) == self._data.roles.alternative:
                self._refuse_other_syntax(name[len(stem) + 1 : -1])
            near = [plain[wanted[:cut]] for cut in cuts] or list(plain.values())[:20]
            known = [*plain.values(), *(term.on(label) for term in near for label in self.labels)]
            names = [term.name for term in known]
            raise SpecificationError(f"There is no coefficient {name!r}. {suggest(name, names)}")
        if self.opt_out is not None and term.alternative == self.opt_out:
            if term.column is not None:
                raise SpecificationError(
                    f"There is no coefficient {name!r}, since every column is 0 on the opt-out. "
                    f"List {term.column!r} itself: it then moves the other alternatives against "
                    f"the opt-out. Or list 'constant[{self.opt_out}]:{term.column}'."
                )
            if self.base == self.opt_out:
                raise SpecificationError(
                    f"There is no coefficient {name!r}, since the opt-out is the base. Name "
                    "another alternative with base=."
                )
        return replace(term, name=name)

    def _is_reference(self, term: Term) -> bool:
        return term.level is not None and term.level == self.references[term.column or ""]

    def _coded(self, options: list[Term], whole: Key) -> list[Term]:
        """Without the reference level, unless that is all there is, and in the model's coding.

        A level that is listed without all the others stays a dummy: it means "this level or not".
        """
        kept = [term for term in options if not self._is_reference(term)]
        if self._model.coding == "dummy" or not kept or kept[0].level is None:
            return kept or options
        source = kept[0].column or ""
        against = self.references[source]
        listed = {against, *(term.level for term in kept), *self._listed[whole, self._key(kept[0])]}
        if len(listed) < len(self.levels[source]):
            return kept
        return [replace(t, parts=(replace(t.factors[0], against=against),)) for t in kept]

    def _product(self, name: str, factors: list[list[Term]]) -> list[Term]:
        """A category keeps its reference level unless the model spans what it multiplies.

        So ``cost:group`` gives each group a slope, and beside ``cost`` all but the reference.
        """
        firsts, whole = [options[0] for options in factors], self.key(name)

        def is_spanned(places: Sequence[int]) -> bool:
            rest = [first for place, first in enumerate(firsts) if place not in places]
            if not any(map(self._varies, rest)):
                return True
            if all(term.column is None and term.alternative == self.opt_out for term in rest):
                return True
            return self._spanned.setdefault(tuple(sorted(map(self._key, rest))), whole) != whole

        full = [
            k for k, term in enumerate(firsts) if term.level is not None and not is_spanned([k])
        ]
        factors = [
            each if k in full else self._coded(each, whole) for k, each in enumerate(factors)
        ]
        if (count := math.prod(map(len, factors))) > MOST_TERMS:
            raise too_many(name, count, MOST_TERMS, "")
        cells = list(product(*factors))
        if len(full) > 1 and len(cells) > 1 and is_spanned(full):
            cells = [cell for cell in cells if not all(self._is_reference(cell[k]) for k in full)]
        return [_multiplied(name, cell) for cell in cells]

    def _varies(self, term: Term) -> bool:
        """Whether its source can tell a case's alternatives apart."""
        layout, described = self._data.layout, ~self._data.opt_out_rows
        if term.alternative is not None or not term.factors:
            return True
        if np.bincount(layout.case_of_row[described]).max(initial=0) < 2:
            return True  # The one product of a case stands against choosing nothing.
        low, high = self.columns.range_in_case(self.columns.codes(term.factors[0]))
        return bool((high > low).any())

    def _key(self, term: Term) -> str:
        if term.column is None or self._spelling(term.column) == self._data.roles.alternative:
            return _CONSTANT
        return self._spelling(term.column)

    def _spelling(self, name: str) -> str:
        if is_column(name, self._names):
            return self._data.resolve(name)
        return composed(name).replace(" ", "")


def _multiplied(listed: str, terms: Sequence[Term]) -> Term:
    parts = tuple(factor for term in terms for factor in term.factors)
    labels = {term.alternative for term in terms} - {None}
    if len(labels) > 1 or not parts:
        raise SpecificationError(
            f"The term {listed!r} multiplies two things that each belong to one alternative. Keep "
            "one of them, as in 'constant[air]:income'."
        )
    return Term(":".join(t.name for t in terms), listed, None, next(iter(labels), None), parts)
