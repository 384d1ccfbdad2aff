"""Whether one fit's model is a restriction of another's, however the two are spelt.

A fit keeps no rows, so both models' terms are evaluated on invented ones and compared as vectors.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcgrid.data.labels import fold, is_number
from rcgrid.errors import DataError, SpecificationError, first_few
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import NORMAL, POINT, Transform
from rcgrid.results.fit import Fit
from rcgrid.results.parameters import CORRELATION, ParameterTable
from rcgrid.results.uncertainty import listed_parameters
from rcgrid.spec.formulas.term import Factor, Term
from rcgrid.spec.kernels.built_in import BinaryProbit
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.terms import Terms
from rcgrid.tastes.normals import TransformedNormals

INSTEAD = "Compare their aic or bic in fit.statistics, or their held-out scores with rc.compare."
# A vector is a sum of others if they leave this share of its length.
_ROUNDING = 1e-7
# What stands for the shape of a coefficient that differs by latent class.
_CLASSES = Transform("in classes", NORMAL.code)
_NUMBER = re.compile(r"(?<![\w.])\d*\.?\d+(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Nesting:
    """How the smaller model lies in the larger.

    Attributes
    ----------
    boundary
        The coefficients that gain a spread.
    directions
        For each of the smaller model's parameters, how the larger's move with it.
    doubts
        Why it may not be nested after all, where only the data or a kernel's code could tell.
    """

    boundary: tuple[str, ...]
    directions: list[dict[str, float]]
    doubts: list[str]


def nesting_of(small: Fit, large: Fit) -> Nesting:
    """Refuses models that cannot be nested."""
    few, many = (ParameterTable.of_fit(fit).n_classes or 1 for fit in (small, large))
    if few != many:
        raise SpecificationError(
            f"The fits have {few} and {many} classes. An empty class has no tastes to estimate, so "
            f"the gain in likelihood follows no chi-squared law. {INSTEAD}"
        )
    rows = _InventedRows(small.core.terms, large.core.terms)
    in_either_space = any(map(_is_alike_in_both_spaces, (small, large)))
    ours, theirs = (_coefficients(fit, rows, in_either_space) for fit in (small, large))
    varying = [each for each in ours if each.shape != POINT or each.is_scale]
    matched = [x for each in varying for x in _match(each, theirs, rows, has_correlations(large))]
    if has_correlations(small) and not has_correlations(large):
        raise _not_nested("its random coefficients are independent, and the smaller's correlated")
    if any(each.shape != POINT for each in varying) and small.n_people != large.n_people:
        raise _not_nested("it groups the cases into other people")
    directions, doubts = _kernel_directions(small, large)

    # A shape of one sign has no mean that could take up another term, unless it loses its spread.
    free = [each for each in theirs if not each.shape.sign or each not in matched]
    needed = [each for each in ours if not each.shape.sign]
    span = [each.values for each in free] + rows.implied_by(large.core.terms, small.core.terms)
    span += [x.values * t for x in free if not x.is_scale for t in x.traits if set(t) <= {0, 1}]
    one, other = (rows.of(each.core.terms.offset) for each in (small, large))
    offset = np.where(np.isclose(one, other, rtol=1e-12, atol=1e-12), 0.0, one - other)
    weights, is_sum = rows.sums([*(each.values for each in needed), offset], span)
    for each, row in zip(needed, weights, strict=False):
        if each.shape != _CLASSES:
            pairs = zip(free, row, strict=False)
            directions[each.parameters[0]] = {n: w for x, w in pairs for n in x.parameters}
    if lacking := [repr(x.name) for x, ok in zip(needed, is_sum, strict=False) if not ok]:
        doubts.append(f"it has no term {first_few(lacking)}, unless its own add up to that")
    # An offset is not multiplied by the scale, as every term is.
    if not (rows.sums([offset], [])[1] if any(x.is_scale for x in ours) else is_sum)[-1]:
        doubts.append(
            f"its offset is {large.model.offset!r} and the smaller's {small.model.offset!r}, and "
            "it has no term for the difference"
        )

    spreads, boundary = [each.values for each in varying if each.shape != POINT], []
    for each in theirs:
        if each.shape not in (POINT, _CLASSES) and not rows.sums([each.values], spreads)[1][0]:
            spreads.append(each.values)
            boundary.append(each.name)
    assert small.parameters is not None
    every = [directions.get(name, {name: 1.0}) for name in small.parameters.index]
    return Nesting(tuple(boundary), every, doubts)


def _not_nested(cause: str) -> SpecificationError:
    return SpecificationError(
        f"The larger model does not contain the smaller one: {cause}. {INSTEAD}"
    )


class _InventedRows:
    """Random values, for every column that either model reads, on every alternative."""

    def __init__(self, *models: Terms) -> None:
        terms = [term for each in models for term in (*each.in_utility, *each.traits.terms)]
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        self._rng, self._size = np.random.default_rng(0), 2000 + 10 * len(terms)
        self._opt_out = [fold(each.opt_out) for each in models if each.opt_out is not None]
        self._labels = sorted({fold(label) for each in models for label in each.alternatives})
        self._on = self._rng.choice([*(self._labels or [""]), *self._opt_out], self._size)
        levels: dict[str, list[Hashable]] = defaultdict(list)
        numbers: dict[str, list[float]] = defaultdict(list)
        for each in models:
            for source, own in each.levels.items():
                levels[fold(source)] += own
        for factor in factors:
            for name in factor.columns:
                numbers[fold(name)] += map(float, _NUMBER.findall(factor.source))
            if factor.is_expression:
                for column, label in factor.expression.labels_tested():
                    levels[fold(column.id)] += [label] if levels[fold(column.id)] else [label, "*"]
        table = pd.DataFrame({name: self._column(levels[name], x) for name, x in numbers.items()})
        self._values = {factor: self._evaluate(factor, table) for factor in factors}
        self._kept = np.isfinite([np.ones(self._size), *self._values.values()]).all(axis=0)
        # What all of a case's rows share has no effect, unless it stands against an outside good.
        shared = [t for x in models for t in x.in_utility if t.alternative == x.opt_out is not None]
        self._idle = [self.everywhere(term) for term in (Term("constant"), *shared)]
        self._idle *= not models[0].outside_good

    def _column(self, levels: list[Hashable], numbers: list[float]) -> Sequence[object]:
        rng, size = self._rng, self._size
        if levels:
            named = {fold(level): level for level in levels}
            if {*named} <= {*self._labels, "*"} and not all(map(is_number, levels)):
                return [named.get(label, label) for label in self._on]  # The alternatives' column.
            return [levels[k] for k in rng.integers(len(levels), size=size)]
        # A threshold or a kink shows only if there are values at it and on both sides of it.
        own = rng.choice([0.0, 1.0, *numbers], size)
        values = [own, own * rng.uniform(0.5, 1.5, size), 10 ** rng.uniform(-2, 3, size)]
        signs = np.where(np.arange(size) % 4, 1, rng.choice([-1, 1], size))
        kind = np.where(np.arange(size) % 2, 2, rng.integers(3, size=size))
        return list(signs * np.choose(kind, values))

    def _evaluate(self, factor: Factor, table: pd.DataFrame) -> Floats:
        with suppress(DataError, ValueError):
            is_expression, source = factor.is_expression, fold(factor.source)
            values = factor.expression.values(table) if is_expression else table[source].to_numpy()
            if factor.level is None:
                return np.asarray(values, dtype=np.float64)
            codes, levels = pd.factorize(values, use_na_sentinel=False)
            signs = {fold(factor.level): 1.0}
            if factor.against is not None:
                signs[fold(factor.against)] = -1.0
            return np.asarray(np.take([signs.get(fold(level), 0.0) for level in levels], codes))
        # The two fits read a column as different kinds, so it is not the same column.
        return self._rng.normal(size=self._size)

    def everywhere(self, term: Term) -> Floats:
        """The product of a term's factors."""
        parts = [self._values[factor][self._kept] for factor in term.factors]
        return np.asarray(np.prod([np.ones(self._kept.sum()), *parts], axis=0))

    def of(self, term: Term | None) -> Floats:
        """A term's column, which is 0 on the opt-out and on any alternative but its own."""
        on = self._on[self._kept]
        if term is None:
            return np.zeros(len(on))
        is_general = term.alternative is None
        is_own = ~np.isin(on, self._opt_out) if is_general else on == fold(term.alternative)
        return np.asarray(self.everywhere(term) * is_own)

    def implied_by(self, terms: Terms, other: Terms) -> list[Floats]:
        """What ``by_alternative`` skips: an alternative where a column is 0, or a trait's base."""

        def key(term: Term) -> tuple[str, ...]:
            return fold(term.alternative), *(fold(factor.label) for factor in term.factors)

        own, others = ({*map(key, each.in_utility)} for each in (terms, other))
        listed = [t for t in terms.in_utility if t.column in terms.model.by_alternative]
        every = [replace(term, alternative=label) for term in listed for label in self._labels]
        skipped = {key(term): term for term in every if key(term) not in own}
        return [self.everywhere(t) if k in others else self.of(t) for k, t in skipped.items()]

    def sums(self, targets: list[Floats], parts: Iterable[Floats]) -> tuple[Floats, list[bool]]:
        """(n_targets, n_parts and more) weights that make each target, and whether they do."""
        both = np.array([*targets, *parts, *self._idle]).T
        # No row may drown the others, as a large value's cube would.
        both /= np.maximum(np.abs(both).max(axis=1, keepdims=True), 1.0)
        lengths = np.maximum(np.linalg.norm(both, axis=0), 1e-12)
        y, x = np.split(both / lengths, [len(targets)], axis=1)
        weights = np.linalg.lstsq(x, y, rcond=1e-10)[0]
        is_sum = np.linalg.norm(y - x @ weights, axis=0) < _ROUNDING
        weights = np.where(np.abs(weights) < _ROUNDING, 0.0, weights)
        return weights.T * lengths[: len(targets), None] / lengths[len(targets) :], [*is_sum]


@dataclass(frozen=True, eq=False)
class _Coefficient:
    """A coefficient, or a trait's shift of one, with the column that it multiplies.

    Attributes
    ----------
    shape
        A negative shape is taken as the positive one, of minus the column.
    traits
        Those that act on it other than by adding: on its latent variable, a scale, or classes.
    is_scale
        Whether it is a scale that varies, and so multiplies every other coefficient.
    parameters
        The names of its location; one for each class.
    """

    name: str
    values: Floats
    shape: Transform
    traits: list[Floats]
    is_scale: bool
    parameters: list[str]


def _shapes(fit: Fit) -> Sequence[Transform]:
    """Of the random coefficients."""
    if isinstance(tastes := fit.core.tastes.unshifted, TransformedNormals):
        return tastes.transforms
    return [_CLASSES if len(tastes.weights) > 1 else POINT] * len(tastes.names)


def has_correlations(fit: Fit) -> bool:
    return any(each.kind == CORRELATION for each in listed_parameters(fit))


def _is_alike_in_both_spaces(fit: Fit) -> bool:
    """Free classes times a scale are free classes, and so it is with correlated lognormals."""
    shapes = {*_shapes(fit)}
    is_closed = shapes == {_CLASSES} or (all(x.is_logged for x in shapes) and has_correlations(fit))
    return is_closed and not fit.core.terms.fixed


def _coefficients(fit: Fit, rows: _InventedRows, in_either_space: bool) -> list[_Coefficient]:
    terms, table, found = fit.core.terms, ParameterTable.of_fit(fit), []
    traits = [rows.everywhere(term) for term in terms.traits.terms]
    shifts = dict(zip(terms.traits.shifts, terms.traits.names(terms.random), strict=True))
    shapes = [*_shapes(fit), *[POINT] * len(terms.fixed)]
    for k, (term, shape) in enumerate(zip((*terms.random, *terms.fixed), shapes, strict=True)):
        own = {name: traits[trait] for (of, trait), name in shifts.items() if of == k}
        location = table.of(shape.location, term.name)
        is_scale, names = k == terms.special.scale, [location.name]
        values = rows.of(term) * (shape.sign or 1.0) * (-1.0 if is_scale else 1.0)
        is_scale &= (shape != POINT or bool(own)) and not in_either_space
        others = [*own.values()]
        if shape == _CLASSES:
            others = traits
            names = [table.in_class(location, c).name for c in range(table.n_classes)]
        elif shape.sign:
            shape = shape if shape.sign > 0 else shape.negated
        elif not is_scale:
            others = []
            found += [_Coefficient(n, values * x, POINT, [], False, [n]) for n, x in own.items()]
        found.append(_Coefficient(term.name, values, shape, others, is_scale, names))
    return found


def _match(
    own: _Coefficient, theirs: list[_Coefficient], rows: _InventedRows, is_correlated: bool
) -> list[_Coefficient]:
    """Those of the larger model that can vary over people as this one of the smaller does."""
    alike = [x for x in theirs if own.shape in (x.shape, POINT) and x.is_scale == own.is_scale]
    is_joint = own.shape == _CLASSES or (own.shape == NORMAL and is_correlated)
    for group in [alike] if is_joint else [[each] for each in alike]:
        weights, (is_sum,) = rows.sums([own.values], [each.values for each in group])
        if is_sum and group and (not own.shape.sign or weights[0, 0] > 0):
            known = [np.ones(len(own.values)), *group[0].traits]
            if own.traits and not all(rows.sums(own.traits, known)[1]):
                raise _not_nested(f"it lacks traits on which {own.name!r} depends in the smaller")
            return group
    raise _not_nested(f"{own.name!r} does not vary over people in the same way in it")


def _kernel_directions(small: Fit, large: Fit) -> tuple[dict[str, dict[str, float]], list[str]]:
    """The larger model's dissimilarities that each of the smaller's sets, and any doubt."""
    one, other = small.model.kernel, large.model.kernel
    cause = f"its kernel is {_called(other)}, and not {_called(one)}"
    if {type(one), type(other)} <= {Logit, NestedLogit}:
        ours, theirs = _nests(one), _nests(other)
        directions: dict[str, dict[str, float]] = defaultdict(dict)
        for nest, name in ours.items():
            directions[name][theirs.get(nest, "")] = 1.0
        # Nests that share a parameter must do so in the smaller model, or all be absent from it.
        ties = {(name, ours.get(nest)) for nest, name in theirs.items()}
        if not ours.keys() <= theirs.keys() or len(ties) > len({*theirs.values()}):
            raise _not_nested(cause)
        return dict(directions), []
    if one == other or (_called(one) == _called(other) and "<lambda>" not in _called(one)):
        return {}, []
    if type(other) not in (Logit, NestedLogit, BinaryProbit):
        return {}, [f"{cause}, unless it becomes that at some values of its parameters"]
    raise _not_nested(cause)


def _called(kernel: object) -> str:
    """A saved fit keeps only the name of a kernel of one's own."""
    own = getattr(kernel, "function", kernel)
    name = getattr(own, "called", getattr(own, "__name__", repr(own).removesuffix("()")))
    return str(name)


def _nests(kernel: object) -> dict[frozenset[str], str]:
    """Each nest's alternatives, and the name of its parameter."""
    if not isinstance(kernel, NestedLogit):
        return {}
    groups = [frozenset(map(fold, each)) for each in kernel.nests.values() if len(each) > 1]
    names = [*kernel.own_parameters] * (len(groups) if kernel.shared else 1)
    return dict(zip(groups, names, strict=True))
