"""The search for the best of the likelihood's many local maxima, and the checks of that one.

A start climbs from random classes, and then tries moves that no climb can make: one class is
dissolved, and another is split in two or a new one is founded. It ends where no move gains.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from rcgrid.errors import first_few
from rcgrid.estimators.classes.likelihood import Classes, ClassLikelihood, Evaluation
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.optimise.bfgs import REMAINING_GAIN, Optimum, climb, observed_information
from rcgrid.numerics.optimise.em_newton import Climb

# Maxima whose log-likelihoods are this close count as one.
SAME = 0.01
# A climb has arrived when a step promises less than this.
_ARRIVED, _MOST_STEPS = 1e-3, 100
# Unless their number is given, starts go on until this many agree, within these limits.
_AGREEING, _LEAST_STARTS, _MOST_STARTS = 3, 10, 50
# A start takes the best of this many sets of random classes after this many steps.
_TRIALS, _TRIAL_STEPS = 3, 4
# The splits that are tried from a maximum, those followed to their end, and the foundings tried.
_SPLITS, _FOLLOWED, _FOUNDINGS = 10, 3, 3
# How far a move takes a coefficient at most, and the precision of one person's prior.
_FURTHEST, _PRIOR = 3.0, 0.3
# The last climb ends when a step promises less than this, or after this many steps.
_SETTLED, _MOST_FINAL_STEPS = 1e-10, 300
# Information below this is a standard error of over 30 in utility: the data do not settle it.
_FLAT = 1e-3
# A parameter lies in a flat direction if it has this share of the one that moves most.
_INVOLVED = 0.02
# A flat direction runs off to infinity if the estimate is already this far along it, in utility.
_FAR = 6.0
# A class with fewer people than this is empty, and two that are this close in utility are one.
_EMPTY, _ALIKE = 0.5, 0.01


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """A local maximum, without the arrays of an ``Evaluation``."""

    vector: Floats
    value: float


@dataclass(eq=False)
class MultiStart:
    """Starts on one likelihood, around the (n_terms,) coefficients ``centre`` of a single class."""

    likelihood: ClassLikelihood
    centre: Floats
    rng: np.random.Generator
    # Where each start ended, and where the splits led from each maximum that has been met.
    ends: list[LocalMaximum] = field(default_factory=list)
    _tried: list[tuple[float, LocalMaximum]] = field(default_factory=list)

    def run(self, starts: int | None, given: Classes | None = None) -> list[LocalMaximum]:
        """Where each start ended, best first. The first is from any classes that are ``given``."""
        if len(self.likelihood.held) == 1:
            return [self._arrive(self._from(self._random_classes(0.0)))]
        if given is not None:
            self.ends.append(self._improve(self._arrive(self._from(given))))
        while len(self.ends) < (starts or _MOST_STARTS):
            trials = [self._from(self._random_classes(1.0)) for _ in range(_TRIALS)]
            self.ends.append(self._improve(self._best_of(trials, 1)))
            if not starts and len(self.ends) >= _LEAST_STARTS and agreeing(self.ends) >= _AGREEING:
                break
        return sorted(self.ends, key=lambda maximum: -maximum.value)

    def _from(self, classes: Classes) -> Climb[Evaluation]:
        return Climb(self.likelihood.at(self.likelihood.vector(classes)))

    def _arrive(self, climb: Climb[Evaluation]) -> LocalMaximum:
        evaluation = climb.run(_MOST_STEPS, _ARRIVED).place
        return LocalMaximum(evaluation.vector, evaluation.value)

    def _best_of(self, climbs: list[Climb[Evaluation]], followed: int) -> LocalMaximum:
        climbs.sort(key=lambda each: -each.run(_TRIAL_STEPS, _ARRIVED).place.value)
        return max(map(self._arrive, climbs[:followed]), key=lambda maximum: maximum.value)

    def _random_classes(self, width: float) -> Classes:
        """Classes that differ in their tastes, in the scale of their utility, and in size."""
        rng, (n_classes, n_random) = self.rng, self.likelihood.held.shape
        centre, fixed = np.split(self.centre, [n_random])
        spread = width * np.exp(rng.uniform(-1.5, 0.5)) * (0.5 + np.abs(centre) / 2)
        scale = np.exp(width * rng.normal(0.2, 0.7, (n_classes, 1)))
        points = scale * (centre + spread * rng.standard_normal((n_classes, n_random)))
        log_odds = np.zeros((n_classes, len(self.likelihood.people.traits)))
        log_odds[:, 0] = rng.normal(0.0, 0.7, n_classes)
        return Classes(points, log_odds, fixed)

    def _improve(self, maximum: LocalMaximum) -> LocalMaximum:
        """Where moves lead from a maximum. Splits are tried once from each; foundings vary."""
        while True:
            known = next(
                (end for value, end in self._tried if abs(value - maximum.value) < SAME), None
            )
            if known is None:
                splits = _splits(self.likelihood.at(maximum.vector))
                known = self._best_of([self._from(each) for each in splits], _FOLLOWED)
                self._tried.append((maximum.value, known))
            if not known.value > maximum.value + SAME:
                evaluation = self.likelihood.at(maximum.vector)
                known = self._best_of([self._from(each) for each in self._foundings(evaluation)], 1)
            if not known.value > maximum.value + SAME:
                return maximum
            maximum = known

    def _foundings(self, evaluation: Evaluation) -> list[Classes]:
        """A class in place of another, around someone whom the classes serve badly."""
        people, classes, rng = self.likelihood.people, evaluation.classes, self.rng
        n_classes, n_random = classes.points.shape
        members, slopes = evaluation.posterior * people.weights, evaluation.slopes[:, :n_random]
        information = evaluation.information(members)[:, :n_random, :n_random]
        information /= members.sum(axis=1)[:, None, None] + 1e-9
        # Each person's own tastes, by a Newton step from each class's under a weak prior.
        steps = np.linalg.solve(information + _PRIOR * np.eye(n_random), slopes)
        chances = (members * (steps * slopes).sum(axis=1)).ravel() + 1e-300
        found = []
        for picked in rng.choice(len(chances), _FOUNDINGS, p=chances / chances.sum()):
            home, person = divmod(int(picked), len(people.weights))
            step, lost = steps[home, :, person], rng.integers(n_classes)
            points, log_odds = classes.points.copy(), classes.log_odds.copy()
            points[lost] = points[home] + step / max(1.0, np.abs(step).max() / _FURTHEST)
            points[lost] *= np.exp(rng.uniform(0.0, 1.2))
            log_odds[lost] = log_odds[(lost + rng.integers(1, n_classes)) % n_classes]
            log_odds[lost, 0] -= rng.uniform(0.5, 2.5)
            found.append(Classes(points, log_odds, classes.fixed))
        return found


def _splits(evaluation: Evaluation) -> list[Classes]:
    """The splits that promise most, each in place of a class that costs little to lose."""
    from scipy.linalg import eigh

    people, classes = evaluation.likelihood.people, evaluation.classes
    n_classes, n_random = classes.points.shape
    members = evaluation.posterior * people.weights
    slopes = evaluation.slopes[:, :n_random]
    scatter = (slopes * members[:, None]) @ slopes.swapaxes(1, 2)
    information = evaluation.information(members)[:, :n_random, :n_random]
    others = 1 - np.eye(n_classes)
    losses = np.log((others @ evaluation.prior) / (others @ evaluation.posterior)) @ people.weights
    ranked = []
    for split, size in enumerate(members.sum(axis=1) + 1e-9):
        # Members differ most in the way in which their scores vary more than chance allows.
        ratios, ways = eigh(scatter[split], information[split] + 1e-3 * np.eye(n_random))
        for ratio, way in zip(ratios[-2:], ways.T[-2:], strict=True):
            promise = size * (max(ratio, 1.0) - 1 - np.log(max(ratio, 1.0))) / 2
            step = way * np.sqrt(size * max(ratio - 1, 0.2))
            step /= max(1.0, np.abs(step).max() / _FURTHEST)
            ranked += [
                (losses[lost] - promise, lost, split, step)
                for lost in range(n_classes)
                if lost != split
            ]
    ranked.sort(key=lambda move: move[0])
    return [_split(classes, *move[1:]) for move in ranked[:_SPLITS]]


def _split(classes: Classes, lost: int, split: int, step: Floats) -> Classes:
    points, log_odds = classes.points.copy(), classes.log_odds.copy()
    points[lost], points[split] = points[split] + step, points[split] - step
    log_odds[split, 0] -= np.log(2.0)
    log_odds[lost] = log_odds[split]
    return Classes(points, log_odds, classes.fixed)


def agreeing(ends: list[LocalMaximum]) -> int:
    """How many reached the best."""
    best = max(maximum.value for maximum in ends)
    return sum(maximum.value > best - SAME for maximum in ends)


def finished(likelihood: ClassLikelihood, start: Classes) -> Evaluation:
    evaluation = likelihood.at(likelihood.vector(start))
    if likelihood.people.is_exact:
        return Climb(evaluation, damping=0.01).run(_MOST_FINAL_STEPS, _SETTLED).place
    # Steps by the scores' outer product only creep at the end.
    evaluation = Climb(evaluation, damping=0.01).run(_MOST_FINAL_STEPS // 10, REMAINING_GAIN).place
    counts = likelihood.people.frequencies
    return likelihood.at(
        climb(likelihood.objective, evaluation.vector, _MOST_FINAL_STEPS, frequencies=counts)[0]
    )


@dataclass(frozen=True, eq=False)
class Maximum:
    """A maximum, with the parameters that it leaves open.

    Attributes
    ----------
    optimum
        Its covariance holds still what runs off to infinity, and is NaN if anything else is open.
    infinite, unsettled
        (n_parameters,) Those that run off, and others along which the likelihood is flat.
    """

    evaluation: Evaluation
    optimum: Optimum
    infinite: Bools
    unsettled: Bools

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Maximum":
        _, complete, missing = evaluation.derivatives()
        information, vector, scores = complete - missing, evaluation.vector, evaluation.scores
        if not evaluation.likelihood.people.is_exact:
            information = observed_information(evaluation.likelihood.objective, vector, scores)
        optimum = Optimum.checked(
            vector, evaluation.value, scores, information, least_information=_FLAT
        )
        flat = optimum.flat
        is_open = np.linalg.norm(flat, axis=1) > _INVOLVED
        # Once a class's choices are certain, all its coefficients that bear on them are open.
        along = flat @ (evaluation.vector @ flat)
        n_terms = len(evaluation.likelihood.people.scales)
        infinite = np.zeros_like(is_open)
        for uses in np.hsplit(evaluation.likelihood.places, [n_terms]):
            for own in (uses[:, :, None] == np.arange(len(along))).any(axis=1) & is_open:
                infinite |= own & (np.linalg.norm(along[own]) > _FAR)
        unsettled = is_open & ~infinite
        optimum = optimum.without_errors() if unsettled.any() else optimum
        return cls(evaluation, optimum, infinite, unsettled)

    @property
    def is_sound(self) -> bool:
        """Whether the search has ended on classes that the data tell apart."""
        return self.optimum.converged and not (self._spare() or self.unsettled.any())

    @property
    def entropy(self) -> float:
        """From 0 if choices say nothing of a person's class, to 1 if they settle it."""
        chances, weights = self.evaluation.posterior, self.evaluation.likelihood.people.weights
        if len(chances) == 1:
            return np.nan
        entropy = -(chances * np.log(chances)).sum(axis=0) @ weights
        return float(1 - entropy / (weights.sum() * np.log(len(chances))))

    def failures(self, names: list[str]) -> tuple[str, ...]:
        """Why this is no proper maximum, given the parameters' names."""
        if spare := self._spare():
            return (f"{spare}, so the data do not support so many classes. Use fewer.",)
        infinite, unsettled = (
            first_few((repr(name) for name, bad in zip(names, which, strict=True) if bad), 10)
            for which in (self.infinite, self.unsettled)
        )
        found = []
        if infinite:
            found.append(
                f"A class runs off to infinity in {infinite}: some of its choices, or who belongs "
                "to it, can be predicted without error, as when it never takes one alternative. "
                "The size of these estimates means nothing, and they have no standard errors or "
                "intervals. Use fewer classes or traits, make the coefficient fixed, or set it "
                "for that class with held=."
            )
        if unsettled:
            found.append(
                f"The classes are not identified: {unsettled} can change without changing the "
                "likelihood, so there are no standard errors. Use fewer classes, traits or random "
                "coefficients, or if people made several choices, name the person column."
            )
        if not (found or self.optimum.converged):
            found.append(
                "The optimiser did not converge: the log-likelihood was still rising. Use fewer "
                "classes, or make fewer coefficients random."
            )
        return tuple(found)

    def _spare(self) -> str:
        """A class that adds nothing, in words."""
        sizes, points = self.evaluation.sizes, self.evaluation.classes.points
        if len(sizes) > 1 and sizes.min() < _EMPTY:
            return f"Class {sizes.argmin() + 1} is empty ({sizes.min():.1g} people)"
        for one, other in combinations(range(len(points)), 2):
            if np.abs(points[one] - points[other]).max() < _ALIKE:
                return f"Classes {one + 1} and {other + 1} have the same tastes"
        return ""
