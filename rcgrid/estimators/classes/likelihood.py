"""The likelihood of latent classes, with its derivatives, and the climb to a local maximum.

Coefficients are in units of ``design.scales``, and traits in standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.classes import Slots
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.threads import stop_if_abandoned
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# From (n_classes, n_terms) coefficients: each person's log-likelihood (n_classes, n_people), its
# slopes (n_classes, n_terms, n_people), and a function from people's weights in each class to the
# (n_classes, n_terms, n_terms) information.
type ByClass = Callable[[Floats], tuple[Floats, Floats, Callable[[Floats], Floats]]]

# No parameter moves by more than this in a step, or than half its own size.
_LONGEST_STEP = 2.0
# Caution is the share of EM in a step, the rest being Newton's method.
_LEAST_CAUTION = 1e-7
# A person's chance of a class is kept above this, in logs, since subnormal products are slow.
_LOG_FLOOR = -200.0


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
class People:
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
    def of(cls, design: Design, kernel: Evaluator, like: "People | None" = None) -> "People":
        """In the units of the data, or of others that these people are ``like``."""
        weights = design.layout.weights
        traits = np.vstack([np.ones(len(weights)), *design.traits.T])
        scales = like.scales if like else design.scales
        spreads = like.trait_scales if like else np.sqrt(traits**2 @ weights / weights.sum())
        by_class: ByClass = partial(_by_scores, design, kernel, scales)
        if kernel.is_logit:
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
class Surface:
    """The log-likelihood of some people, as a function of a vector of the free parameters.

    The vector has the fixed coefficients, each class's own, and the log-odds against the first.

    Attributes
    ----------
    held
        (n_classes, n_random) The value of a coefficient that is not estimated, and otherwise NaN.
    """

    people: People
    held: Floats

    @cached_property
    def is_free(self) -> Bools:
        return np.isnan(self.held)

    @cached_property
    def spread(self) -> Floats:
        """(n_classes, n_terms + 1 + n_traits, n_parameters) 1 where a class uses a parameter."""
        people, n_classes = self.people, len(self.held)
        n_terms, n_own, n_odds = len(people.scales), int(self.is_free.sum()), len(people.traits)
        n_fixed = n_terms - people.n_random
        place = np.full((n_classes, n_terms + n_odds), -1)
        place[:, people.n_random : n_terms] = np.arange(n_fixed)
        place[:, : people.n_random][self.is_free] = n_fixed + np.arange(n_own)
        odds = np.arange((n_classes - 1) * n_odds).reshape(-1, n_odds)
        place[1:, n_terms:] = n_fixed + n_own + odds
        return np.asarray(place[:, :, None] == np.arange(place.max() + 1), dtype=np.float64)

    def vector(self, classes: Classes) -> Floats:
        odds = classes.log_odds[1:] - classes.log_odds[0]
        return np.concatenate([classes.fixed, classes.points[self.is_free], odds.ravel()])

    def by_class(self, vector: Floats) -> Floats:
        """(n_classes, n_terms + 1 + n_traits) Each class's coefficients, then its log-odds."""
        values = self.spread @ vector
        np.copyto(values[:, : self.people.n_random], self.held, where=~self.is_free)
        return values

    def classes(self, vector: Floats) -> Classes:
        edges = [self.people.n_random, len(self.people.scales)]
        points, fixed, log_odds = np.hsplit(self.by_class(vector), edges)
        return Classes(points, log_odds, fixed[0])

    def at(self, vector: Floats) -> "Place":
        people, values, n_terms = self.people, self.by_class(vector), len(self.people.scales)
        logs, slopes, information = people.by_class(np.ascontiguousarray(values[:, :n_terms]))
        odds = values[:, n_terms:] @ people.traits
        (prior, below), (posterior, above) = _softmax(odds), _softmax(logs + odds)
        value = float(people.weights @ (above - below))
        return Place(self, vector, value, logs, prior, posterior, slopes, information)

    def objective(self, vector: Floats) -> tuple[float, Floats]:
        place = self.at(vector)
        return place.value, place.scores


def _softmax(logs: Floats) -> tuple[Floats, Floats]:
    """Down the columns, with the log of what each was divided by."""
    top = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - top, _LOG_FLOOR))
    total = shares.sum(axis=0)
    shares /= total
    return shares, top + np.log(total)


@dataclass(frozen=True, eq=False)
class Place:
    """The surface at one vector.

    Attributes
    ----------
    logs, prior, posterior
        (n_classes, n_people) The log-likelihood of a person's choices in each class, and their
        chance of the class before those and given them.
    slopes, information
        As ``ByClass`` gives them.
    """

    surface: Surface
    vector: Floats
    value: float
    logs: Floats
    prior: Floats
    posterior: Floats
    slopes: Floats
    information: Callable[[Floats], Floats]

    @property
    def classes(self) -> Classes:
        return self.surface.classes(self.vector)

    @property
    def sizes(self) -> Floats:
        """(n_classes,) The people expected in each."""
        return self.prior @ self.surface.people.weights

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The scores if the class were known, and the traits: by class, and on average."""
        spread, traits = self.surface.spread, self.surface.people.traits
        n_terms, n_people, size = self.slopes.shape[1], traits.shape[1], spread.shape[2]
        known = np.empty((*spread.shape[:2], n_people))
        known[:, :n_terms], known[:, n_terms:] = self.slopes, traits
        given = (known * self.posterior[:, None]).reshape(-1, n_people)
        before = (traits * self.prior[:, None]).reshape(-1, n_people)
        flat, odds = spread.reshape(-1, size), spread[:, n_terms:].reshape(-1, size)
        return known, given.reshape(known.shape), flat.T @ given, odds.T @ before

    @property
    def scores(self) -> Floats:
        """(n_people, n_parameters), with the people's weights."""
        _, _, given, before = self._parts
        return np.asarray(((given - before) * self.surface.people.weights).T)

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the information if classes were known, and what not knowing them loses.

        The difference of the last two is minus the Hessian (Louis, 1982).
        """
        spread, people, n_terms = self.surface.spread, self.surface.people, self.slopes.shape[1]
        weights, traits = people.weights, people.traits
        known, weighed, given, before = self._parts
        blocks = np.zeros((2, *spread.shape[:2], spread.shape[1]))
        blocks[0, :, :n_terms, :n_terms] = self.information(self.posterior * weights)
        blocks[0, :, n_terms:, n_terms:] = (traits * (self.prior * weights)[:, None]) @ traits.T
        blocks[1] = (weighed * weights) @ known.swapaxes(1, 2)
        flat = spread.reshape(-1, spread.shape[2])
        complete, lost = flat.T @ (blocks @ spread).reshape(2, *flat.shape)
        complete -= (before * weights) @ before.T
        lost -= (given * weights) @ given.T
        return (given - before) @ weights, complete, lost


@dataclass(eq=False)
class Climb:
    """A climb that can be taken further. Its steps begin as EM's, and turn into Newton's."""

    place: Place
    caution: float = 1.0
    gain: float = np.inf  # what the last step promised

    def run(self, steps: int, settled: float) -> "Climb":
        """At most this many steps, or until one promises less than ``settled``."""
        stop_if_abandoned()
        for _ in range(steps):
            if not self.gain > settled or not self._step(settled):
                break
        return self

    def _step(self, settled: float) -> bool:
        from scipy.linalg.lapack import dposv

        here = self.place
        gradient, complete, lost = here.derivatives()
        complete.flat[:: len(complete) + 1] += 1e-13 * complete.trace() + 1e-12
        reach, length = np.maximum(_LONGEST_STEP, np.abs(here.vector) / 2), 1.0
        while length > 1e-6:
            _, step, failed = dposv(complete - (1 - self.caution) * lost, gradient)
            if not failed:
                # EM's steps are short where the surface is flat, and so promise too little.
                self.gain = float(gradient @ step) * (1 + 100 * self.caution)
                if not self.gain > settled:
                    return False
                step *= length / max(1.0, (np.abs(step) / reach).max())
                there = here.surface.at(here.vector + step)
                ratio = (there.value - here.value) / (gradient @ step)
                if ratio > 1e-4:
                    factor = 0.3 if ratio > 0.35 else 1.0 if ratio > 0.15 else 2.0
                    self.caution = min(max(self.caution * factor, _LEAST_CAUTION), 1.0)
                    self.place = there
                    return True
            if self.caution == 1.0 or not failed:
                length /= 2
            self.caution = min(max(3 * self.caution, 1e-3), 1.0)
        self.gain = 0.0
        return False
