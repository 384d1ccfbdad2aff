"""The table of parameters: what each is, what it is called, and its value in a draw.

A name is written here and never parsed. The table follows from the terms, which every saved fit
holds, so no file needs to store it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import COEFFICIENT, TRANSFORMS, ParameterKind
from rcgrid.postestimation.classes import has_classes, in_class
from rcgrid.results.record import FitRecord
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.terms import Terms

MEAN = COEFFICIENT._replace(prefix="mean")
CORRELATION = ParameterKind("corr", "Correlation", (-1.0, 1.0))
SHIFT = ParameterKind("", "Shift by a trait")
OTHER = ParameterKind("", "Other parameters")
DISSIMILARITY = OTHER._replace(null=1.0)
LOG_ODDS = ParameterKind("log_odds", "log-odds of membership")
CLASS_SHARE = ParameterKind("class_share", "share of people", (0.0, 1.0))
# The kinds that say where a coefficient lies, and how far it varies over people.
LOCATIONS = (MEAN, *dict.fromkeys(each.location for each in TRANSFORMS.values()))
SPREADS = tuple(dict.fromkeys(each.spread for each in TRANSFORMS.values() if each.spread))


@dataclass(frozen=True)
class Parameter:
    """A row of ``fit.parameters``, or of a table like it.

    Attributes
    ----------
    kind
        It has the bounds, the null value and the heading.
    coefficients
        What it is of: a coefficient, the two of a correlation, or the trait of a shift or log-odds.
    in_class
        The position of its latent class, if it belongs to one.
    """

    name: str
    kind: ParameterKind
    coefficients: tuple[str, ...]
    in_class: int | None = None

    @property
    def label(self) -> str:
        """What it is called under its heading, or under its class."""
        listed = ", ".join(self.coefficients)
        if self.kind in (LOG_ODDS, CLASS_SHARE):
            return ": ".join(filter(None, [self.kind.heading, listed]))
        return listed


class ParameterTable:
    """Every parameter that a fit with these terms and this many latent classes can have."""

    def __init__(self, terms: Terms, n_classes: int = 0) -> None:
        self._traits, self._random, self.n_classes = terms.traits, terms.random_names, n_classes
        self._taken = {*terms.random_names, *terms.fixed_names}
        is_nested = isinstance(terms.model.kernel, NestedLogit)
        shifts = zip(terms.traits.names(terms.random), terms.traits.shifts, strict=True)
        self.shifts = [
            Parameter(name, SHIFT, (terms.random[k].name, terms.traits.terms[t].name))
            for name, (k, t) in shifts
        ]
        self.fixed = [
            *(self.of(COEFFICIENT, name) for name in terms.fixed_names[: len(terms.fixed)]),
            *(self.of(DISSIMILARITY if is_nested else OTHER, x) for x, _ in terms.parameters),
            *self.shifts,
        ]
        self.log_odds = [
            self.of(LOG_ODDS),
            *(self.of(LOG_ODDS, x.name) for x in terms.traits.terms),
        ]

    @classmethod
    def of_fit(cls, fit: FitRecord) -> "ParameterTable":
        return cls(fit.core.terms, len(fit.core.tastes.weights) if has_classes(fit.core) else 0)

    def of(self, kind: ParameterKind, *coefficients: str) -> Parameter:
        listed = ", ".join(coefficients)
        if not kind.prefix:
            return Parameter(listed, kind, coefficients)
        name = f"{kind.prefix}({listed})" if coefficients else kind.prefix
        return Parameter(self._unused(name), kind, coefficients)

    def in_class(self, parameter: Parameter, position: int) -> Parameter:
        name = self._unused(in_class(parameter.name, position))
        return replace(parameter, name=name, in_class=position)

    def named(self, names: Iterable[str]) -> list[Parameter]:
        """Those with these names. One that only an estimator of one's own has is ``OTHER``."""
        every = [self.of(kind, name) for kind in (*LOCATIONS, *SPREADS) for name in self._random]
        every += [self.of(CORRELATION, *pair) for pair in permutations(self._random, 2)]
        every += [self.in_class(x, c) for x in self.by_class for c in range(self.n_classes)]
        known = {each.name: each for each in (*every, *self.fixed)}
        return [known.get(name) or self.of(OTHER, name) for name in names]

    @property
    def by_class(self) -> list[Parameter]:
        """What each class has: the random coefficients, and then the log-odds."""
        return [*(self.of(COEFFICIENT, name) for name in self._random), *self.log_odds]

    def of_normals(
        self, wanted: Sequence[Parameter], fixed: Floats, means: Floats, factors: Floats
    ) -> Floats:
        """(n_draws, n_wanted) Their values in draws of a normal. Means are for traits of 0."""
        means, spreads = means.copy(), np.linalg.norm(factors, axis=2)
        for place, (k, trait) in enumerate(self._traits.shifts, -len(self.shifts)):
            means[:, k] -= fixed[:, place] * self._traits.centres[trait]
        found = self.of_fixed(wanted, fixed)
        for column, each in zip(found.T, wanted, strict=True):
            at = [self._random.index(name) for name in each.coefficients if name in self._random]
            if each.kind == CORRELATION:
                products = (factors[:, at[0]] * factors[:, at[1]]).sum(axis=1)
                column[:] = products / np.maximum(spreads[:, at].prod(axis=1), 1e-300)
            elif at and each.kind in (*LOCATIONS, *SPREADS):
                column[:] = (spreads if each.kind in SPREADS else means)[:, at[0]]
        return found

    def of_classes(
        self, wanted: Sequence[Parameter], fixed: Floats, points: Floats, log_odds: Floats
    ) -> Floats:
        """The same in draws of classes. Log-odds are against the first class, for traits of 0."""
        log_odds = log_odds - log_odds[:, :1]
        log_odds[..., 0] -= log_odds[..., 1:] @ np.array(self._traits.centres)
        values, found = np.concatenate([points, log_odds], axis=2), self.of_fixed(wanted, fixed)
        places = {(each.kind, each.coefficients): k for k, each in enumerate(self.by_class)}
        for column, each in zip(found.T, wanted, strict=True):
            if each.in_class is not None:
                column[:] = values[:, each.in_class, places[each.kind, each.coefficients]]
        return found

    def of_fixed(self, wanted: Sequence[Parameter], fixed: Floats) -> Floats:
        """The same from the (n_draws, n_fixed) fixed coefficients alone, with NaN for the rest."""
        known, unknown = dict(zip(self.fixed, fixed.T, strict=True)), np.full(len(fixed), np.nan)
        return np.array([known.get(each, unknown) for each in wanted]).T

    def _unused(self, name: str) -> str:
        """A coefficient keeps its own name, even one such as ``sd(x)``, and the other gives way."""
        while name in self._taken:
            name += "'"
        return name


def names_of(parameters: Iterable[Parameter]) -> list[str]:
    return [each.name for each in parameters]
