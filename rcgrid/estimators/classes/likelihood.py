"""The likelihood of latent classes, with its derivatives.

Coefficients are in units of ``design.scales``, and traits in standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.logit.class_loops import Slots
from rcgrid.numerics.logit.class_mixture import derivatives, memberships
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.logit.plain import contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.share_design import ShareDesign

# From (n_classes, n_terms) coefficients: each person's log-likelihood (n_classes, n_people), its
# slopes (n_classes, n_terms, n_people), and a function from people's weights in each class to the
# (n_classes, n_terms, n_terms) information.
type ByClass = Callable[[Floats], tuple[Floats, Floats, Callable[[Floats], Floats]]]


@dataclass(frozen=True, eq=False)
class Classes:
    """Values of the parameters.

    Attributes
    ----------
    points, fixed
        (n_classes, n_random) and (n_fixed,)
    log_odds
        (n_classes, 1 + n_traits) Of membership: a constant, and the traits' slopes.
    """

    points: Floats
    log_odds: Floats
    fixed: Floats

    def take(self, order: list[int]) -> "Classes":
        return Classes(self.points[order], self.log_odds[order], self.fixed)


@dataclass(frozen=True, eq=False)
class ClassData:
    """The data as a likelihood needs them, for any number of classes.

    Attributes
    ----------
    scales, trait_scales
        (n_terms,) and (1 + n_traits,) What turns a coefficient or a slope into a parameter.
    traits
        (1 + n_traits, n_people) Ones, and the standardised traits.
    is_exact
        Whether the information is the Hessian's, and not an estimate from the scores.
    """

    by_class: ByClass
    weights: Floats
    frequencies: Floats | None
    traits: Floats
    scales: Floats
    trait_scales: Floats
    n_random: int
    is_exact: bool

    @classmethod
    def of(cls, design: Design, kernel: Evaluator, like: "ClassData | None" = None) -> "ClassData":
        """In the units of the data, or of others that these people are ``like``."""
        weights = np.array(design.layout.weights)
        traits = np.vstack([np.ones(len(weights)), *design.traits.T])
        scales = like.scales if like else design.scales
        spreads = like.trait_scales if like else np.sqrt(traits**2 @ weights / weights.sum())
        by_class: ByClass = partial(_by_scores, design, kernel, scales)
        if kernel.is_logit and isinstance(design, ShareDesign):
            markets = design.markets
            offset = markets.fixed_utility(np.zeros(len(design.fixed)))
            x = contrasts(markets.x, markets.layout) / scales
            by_class = partial(design.groups.logit_by_class, x, offset)
        elif kernel.is_logit:
            offset = design.fixed_utility(np.zeros(len(design.fixed)))
            by_class = partial(_by_loops, Slots.of(design.x / scales, offset, design.layout))
        standard, n_random = traits / spreads[:, None], len(design.random)
        counts = design.layout.frequencies
        return cls(by_class, weights, counts, standard, scales, spreads, n_random, kernel.is_logit)


def _by_loops(slots: Slots, points: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    logs, slopes, chances, means = slots.evaluate(points)
    return logs, slopes, partial(slots.information, chances, means)


def _by_scores(
    design: Design, kernel: Evaluator, scales: Floats, points: Floats
) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    """For any kernel. The information is the outer product of the cases' scores."""
    layout, person = design.layout, design.layout.person_of_case
    apart = replace(
        layout,
        person_starts=np.arange(layout.n_cases + 1),
        weights=layout.weights[person],
        clusters=layout.clusters[person],
        frequencies=None if layout.frequencies is None else layout.frequencies[person],
    )
    by_case = design
    if not isinstance(design, ShareDesign):  # Its people have one case each already.
        by_case = replace(design, layout=apart, traits=np.zeros((0, 0)))
        vars(by_case)["scales"] = scales
    found = []
    for point, fixed in zip(*np.hsplit(points / scales, [len(design.random)]), strict=True):
        scores = kernel.scores(by_case, Mixing.on_points(point[None], np.ones(1)), fixed)
        found.append(np.vstack([scores.values, scores.mean.T, scores.fixed.T]))
    each = np.array(found) / np.append(1.0, scales)[:, None]
    sums, slopes = np.add.reduceat(each, layout.person_starts[:-1], axis=2), each[:, 1:]
    return sums[:, 0], sums[:, 1:], lambda w: (slopes * w[:, None, person]) @ slopes.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class ClassLikelihood:
    """The log-likelihood of some people, as a function of a vector of the free parameters.

    The vector has the fixed coefficients, each class's own, and the log-odds against the first.

    Attributes
    ----------
    held
        (n_classes, n_random) The value of a coefficient that is not estimated, and otherwise NaN.
    """

    people: ClassData
    held: Floats

    @cached_property
    def is_free(self) -> Bools:
        return np.isnan(self.held)

    @cached_property
    def places(self) -> Ints:
        """(n_classes, n_terms + 1 + n_traits) Where the vector has each of a class's, or -1."""
        people, n_classes = self.people, len(self.held)
        n_terms, n_own, n_odds = len(people.scales), int(self.is_free.sum()), len(people.traits)
        n_fixed = n_terms - people.n_random
        place = np.full((n_classes, n_terms + n_odds), -1)
        place[:, people.n_random : n_terms] = np.arange(n_fixed)
        place[:, : people.n_random][self.is_free] = n_fixed + np.arange(n_own)
        odds = np.arange((n_classes - 1) * n_odds).reshape(-1, n_odds)
        place[1:, n_terms:] = n_fixed + n_own + odds
        return place

    @cached_property
    def _constants(self) -> Floats:
        """Like ``places``, the values of what is not a parameter."""
        values = np.zeros(self.places.shape)
        values[:, : self.people.n_random] = self.held
        return values

    def vector(self, classes: Classes) -> Floats:
        odds = classes.log_odds[1:] - classes.log_odds[0]
        return np.concatenate([classes.fixed, classes.points[self.is_free], odds.ravel()])

    def by_class(self, vector: Floats) -> Floats:
        """(..., n_classes, n_terms + 1 + n_traits) Each class's coefficients, then its log-odds."""
        return np.where(self.places < 0, self._constants, vector[..., self.places])

    def classes(self, vector: Floats) -> Classes:
        edges = [self.people.n_random, len(self.people.scales)]
        points, fixed, log_odds = np.hsplit(self.by_class(vector), edges)
        return Classes(points, log_odds, fixed[0])

    def at(self, vector: Floats) -> "Evaluation":
        people, values, n_terms = self.people, self.by_class(vector), len(self.people.scales)
        logs, slopes, information = people.by_class(np.ascontiguousarray(values[:, :n_terms]))
        value, prior, posterior = memberships(
            logs, values[:, n_terms:], people.traits, people.weights
        )
        return Evaluation(self, vector, value, prior, posterior, slopes, information)

    def objective(self, vector: Floats) -> tuple[float, Floats]:
        found = self.at(vector)
        return found.value, found.scores


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at one vector.

    Attributes
    ----------
    prior, posterior
        (n_classes, n_people) A person's chance of each class, before their choices and given them.
    slopes, information
        As ``ByClass`` gives them.
    """

    likelihood: ClassLikelihood
    vector: Floats
    value: float
    prior: Floats
    posterior: Floats
    slopes: Floats
    information: Callable[[Floats], Floats]

    @property
    def classes(self) -> Classes:
        return self.likelihood.classes(self.vector)

    @property
    def sizes(self) -> Floats:
        """(n_classes,) The people expected in each."""
        return self.prior @ self.likelihood.people.weights

    def moved(self, step: Floats) -> "Evaluation":
        return self.likelihood.at(self.vector + step)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats, Floats]:
        people, chances = self.likelihood.people, (self.prior, self.posterior)
        by_class = (
            np.ascontiguousarray(self.slopes),
            self.information(self.posterior * people.weights),
        )
        return derivatives(
            *by_class, people.traits, *chances, people.weights, self.likelihood.places
        )

    @property
    def scores(self) -> Floats:
        """(n_people, n_parameters), with the people's weights."""
        return self._derivatives[0].T

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, and the complete and the missing information (Louis, 1982)."""
        scores, complete, missing = self._derivatives
        return scores.sum(axis=1), complete.copy(), missing
