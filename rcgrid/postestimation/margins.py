"""The marginal utility of an attribute or of money, through every term that it enters."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import fold, locate
from rcgrid.errors import SpecificationError, first_few, suggest, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.formulas.columns import Columns, in_term
from rcgrid.spec.formulas.term import Factor, Term
from rcgrid.spec.terms import Terms
from rcgrid.tastes.nodes import State

type At = Mapping[str, Any]

# The key of ``at`` that says whose terms count, of those that belong to one alternative.
_ALTERNATIVE = "alternative"


class _OnlyInSteps(SpecificationError):
    """A column has no slope anywhere."""


@dataclass(frozen=True)
class Margin:
    """A sum of coefficients, by position among the random and the fixed, and an offset's part."""

    weights: Mapping[int, float]
    constant: float = 0.0

    @classmethod
    def of_terms(cls, weights: Mapping[int, float], terms: Terms) -> "Margin":
        """From weights by position in ``terms.in_utility``."""
        offset = len(terms.random) + len(terms.fixed)
        kept = {k: float(w) for k, w in weights.items() if k != offset and w != 0}
        return cls(kept, float(weights.get(offset, 0.0)))

    @property
    def single(self) -> tuple[int, float] | None:
        """The position and the weight, if it is a multiple of one coefficient."""
        is_single = len(self.weights) == 1 and not self.constant
        return next(iter(self.weights.items())) if is_single else None

    def times(self, factor: float) -> "Margin":
        return Margin({k: factor * w for k, w in self.weights.items()}, factor * self.constant)

    def at_values(self, values: Floats) -> Floats:
        """(n,) from (n, n_random + n_fixed) coefficients."""
        used = values[:, np.array([*self.weights], dtype=np.int64)]
        return np.asarray(used @ np.array([*self.weights.values()]) + self.constant)

    def at_points(self, state: State) -> Floats:
        """(n_points,)"""
        n_points, n_random = state.points.shape
        total = np.full(n_points, self.constant)
        for k, weight in self.weights.items():
            total += weight * (state.points[:, k] if k < n_random else state.fixed[k - n_random])
        return total


def margin_of(
    terms: Terms, name: str, at: At | None, *, is_price: bool, change: float = 1.0
) -> Margin:
    """The utility of a unit more of a column, or of a level in place of the reference.

    The name of any other coefficient stands for that coefficient alone. On a curve it is the slope
    at ``at``; or if ``change`` is not one unit, the mean slope over that change.
    """
    own, given = _position(terms, name), _read_at(terms, at)
    subject = _subject(terms, name, own)
    related = {} if subject is None else _reading(terms, subject)
    if subject is None or not _indirect(terms, related):
        return _alone(terms, name, own)
    if _ALTERNATIVE in given:
        related = {k: t for k, t in related.items() if t.alternative in (None, given[_ALTERNATIVE])}
    if not (lacking := _lacking(subject, _indirect(terms, related), given)):
        related = {
            k: t for k, t in related.items() if _ALTERNATIVE in given or t.alternative is None
        }
        return Margin.of_terms(_weights(terms, subject, related, given, change), terms)
    others = first_few(dict.fromkeys(repr(t.column) for t in _indirect(terms, related)))
    cause = f"{name!r} enters {others}, so what it is worth depends on {first_few(lacking)}."
    remedy = f"at={{{', '.join(f'{each!r}: ...' for each in lacking)}}}"
    if own is None or is_price or given:
        raise SpecificationError(f"{cause} Say where to value it, with {remedy}.")
    warn(
        f"{cause} This is its own coefficient alone, without those terms. To add them, pass "
        f"{remedy}."
    )
    return _alone(terms, name, own)


def valued_terms(terms: Terms, price: str, below: Margin, at: At | None) -> dict[str, Margin]:
    """By name, the marginal utility of all that is not the price, whose own is ``below``.

    An attribute that ``at`` places stands for all the terms that it enters. Any other coefficient
    stands alone.
    """
    given, every = _read_at(terms, at), [*terms.random, *terms.fixed]
    of_price = set(below.weights)
    if follows_terms(terms, price):
        of_price |= {k for k, term in enumerate(every) if fold(price) in map(fold, term.columns)}
    others = {k: term for k, term in enumerate(every) if k not in of_price}
    names = [name for term in others.values() for name in (term.name, *term.columns)]
    placed = {name: _placed(terms, name, at) for name in dict.fromkeys(names) if given}
    found: dict[str, Margin] = {}
    for k, term in others.items():
        own = {name: each for name in (term.name, *term.columns) if (each := placed.get(name))}
        if own:
            found |= own
        elif not any(placed.get(factor.label) for factor in term.factors):
            found[term.name] = _alone(terms, term.name, k)
    return found


def _placed(terms: Terms, name: str, at: At | None) -> Margin | None:
    """That of an attribute which enters products or expressions, if ``at`` says enough."""
    subject = _subject(terms, name, _position(terms, name))
    indirect = [] if subject is None else _indirect(terms, _reading(terms, subject))
    if subject is None or not indirect or _lacking(subject, indirect, _read_at(terms, at)):
        return None
    try:
        return margin_of(terms, name, at, is_price=False)
    except _OnlyInSteps:
        return None


def follows_terms(terms: Terms, name: str) -> bool:
    """Whether this is a column of numbers that some product, expression or offset reads."""
    subject = _subject(terms, name, _position(terms, name))
    if subject is None or subject.level is not None:
        return False
    return bool(_indirect(terms, _reading(terms, subject)))


def _position(terms: Terms, name: str) -> int | None:
    """A coefficient's position among the random and then the fixed ones."""
    names = [term.name for term in (*terms.random, *terms.fixed)]
    if not isinstance(name, str):
        return None
    if (position := int(locate([name], names)[0])) >= 0:
        return position
    return terms.special.scale if locate([name], [terms.model.wtp_space])[0] == 0 else None


def _alone(terms: Terms, name: str, own: int | None) -> Margin:
    """One coefficient; under effects coding, a level's less the reference's."""
    every = [*terms.random, *terms.fixed]
    names = terms.named(term.name for term in every)
    if own is None:
        if several := [repr(term.name) for term in every if name and term.column == name]:
            raise SpecificationError(
                f"Column {name!r} has coefficients by alternative or by category. Name one of "
                f"them: {first_few(several, 12)}."
            )
        raise SpecificationError(
            f"{name!r} is not a coefficient of the model. {suggest(name, names)}"
        )
    for each in terms.categories:
        if each.coding == "effects" and every[own].level is not None and names[own] in each.names:
            return Margin({names.index(x): 1.0 + (x == names[own]) for x in each.coefficients})
    return Margin({own: 1.0})


def _subject(terms: Terms, name: str, own: int | None) -> Factor | None:
    """The column of numbers, or the level, that a name means."""
    if own is not None:
        term = terms.in_utility[own]
        if len(term.factors) != 1 or term.alternative is not None:
            return None
        (factor,) = term.factors
        return None if factor.is_expression and factor.level is None else factor
    read = {fold(column): column for term in terms.in_utility for column in term.columns}
    is_numbers = fold(name) in read and fold(name) not in map(fold, terms.levels)
    return Factor(read[fold(name)]) if is_numbers else None


def _reading(terms: Terms, subject: Factor) -> dict[int, Term]:
    """The terms that change with the subject."""
    return {
        place: term
        for place, term in enumerate(terms.in_utility)
        if fold(subject.source) in map(fold, (*term.columns, *(f.source for f in term.factors)))
    }


def _indirect(terms: Terms, related: Mapping[int, Term]) -> list[Term]:
    """Those that are more than a coefficient's column or level as it stands."""

    def is_bare(term: Term) -> bool:
        first = term.factors[0]
        return first.source == term.column and (first.level is not None or not first.is_expression)

    return [term for term in related.values() if term is terms.offset or not is_bare(term)]


def _read_at(terms: Terms, at: At | None) -> dict[str, Any]:
    """The values by folded name, with any alternative as the terms label it."""
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.Series) or not all(
        pd.api.types.is_scalar(value) for _, value in at.items()
    ):
        raise SpecificationError(
            f'at gives one value for each column, as in at={{"income": 50}}, not {at!r}.'
        )
    known = [column for term in terms.in_utility for column in term.columns]
    given = {fold(name): value for name, value in at.items()}
    for name, _ in at.items():
        if fold(name) not in (_ALTERNATIVE, *map(fold, known)):
            raise SpecificationError(
                f"at names {name!r}, which no term reads. {suggest(name, known)}"
            )
    if _ALTERNATIVE in given and terms.alternatives:
        if (place := locate([given[_ALTERNATIVE]], terms.alternatives)[0]) < 0:
            raise SpecificationError(
                f"at names the alternative {given[_ALTERNATIVE]!r}, which the fit does not know. "
                f"{suggest(given[_ALTERNATIVE], terms.alternatives)}"
            )
        given[_ALTERNATIVE] = terms.alternatives[place]
    return given


def _lacking(subject: Factor, related: list[Term], given: At) -> list[str]:
    """What ``at`` must still give."""

    def is_subject(name: str) -> bool:
        return fold(name) == fold(subject.source)

    needed = []
    for term in related:
        others = [factor for factor in term.factors if not is_subject(factor.source)]
        needed += [name for factor in others for name in factor.columns if not is_subject(name)]
        if subject.level is None and sum(each.degree(is_subject) for each in term.factors) > 1:
            needed.append(subject.source)
        if term.alternative is not None:
            needed.append(_ALTERNATIVE)
    return [name for name in dict.fromkeys(needed) if fold(name) not in given]


def _weights(
    terms: Terms, subject: Factor, related: Mapping[int, Term], given: At, change: float
) -> dict[int, float]:
    """Each term's slope; or for a level, its value there less that at the reference."""
    source, levels = fold(subject.source), set(map(fold, terms.levels))
    table: dict[str, Any] = {source: [1.0, 1.0]} | {name: [x, x] for name, x in given.items()}
    pair: list[Hashable] = []
    step = 1.0
    if subject.level is not None:
        table[source] = pair = [subject.level, terms.reference_of(subject.source)]
    elif abs(change) != 1 and isinstance(given.get(source), Real):
        table[source] = pair = [given[source] + change, given[source]]
        step = change
    frame = pd.DataFrame({n: pd.Categorical(x) if n in levels else x for n, x in table.items()})
    frame = frame.assign(**{"[case]": "at=", "[row]": [0, 1]})
    data = ChoiceData.from_long(frame, case="[case]", alternative="[row]")
    columns, weights = Columns(data.core, terms.levels), {}
    for place, term in related.items():
        # An expression that holds the subject's levels is given outright, like a column.
        factors = [
            replace(f, is_expression=False) if fold(f.source) == source else f for f in term.factors
        ]
        with in_term(term.column, term.factors):
            values = columns.product(factors)  # This also checks what was given.
            if pair:
                weights[place] = float(values[0] - values[1]) / step
            elif (slopes := columns.slopes(factors, source, relative=False)) is not None:
                weights[place] = float(slopes[0])
    if not weights:
        raise _OnlyInSteps(
            f"{subject.source!r} enters the model only in steps, as through a comparison, so a "
            "unit of it has no worth. Name the step's own coefficient."
        )
    return weights
