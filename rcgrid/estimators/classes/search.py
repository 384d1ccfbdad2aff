"""The search for the best of the likelihood's many local maxima.

A start climbs from random classes, and then tries moves that no climb can make: one class is
dissolved, and another is split in two or a new one is founded. It ends where no move gains.
"""

from dataclasses import dataclass, field

import numpy as np

from rcgrid.estimators.classes.likelihood import Classes, Place, Surface
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.ascent import Climb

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


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum, without the arrays of a ``Place``."""

    vector: Floats
    value: float


@dataclass(eq=False)
class Search:
    """Starts on one surface, around the (n_terms,) coefficients ``centre`` of a single class."""

    surface: Surface
    centre: Floats
    rng: np.random.Generator
    # Where each start ended, and where the splits led from each maximum that has been met.
    ends: list[Peak] = field(default_factory=list)
    _tried: list[tuple[float, Peak]] = field(default_factory=list)

    def run(self, starts: int | None, given: Classes | None = None) -> list[Peak]:
        """Where each start ended, best first. The first is from any classes that are ``given``."""
        if len(self.surface.held) == 1:
            return [self._arrive(self._from(self._random_classes(0.0)))]
        if given is not None:
            self.ends.append(self._improve(self._arrive(self._from(given))))
        while len(self.ends) < (starts or _MOST_STARTS):
            trials = [self._from(self._random_classes(1.0)) for _ in range(_TRIALS)]
            self.ends.append(self._improve(self._best_of(trials, 1)))
            if not starts and len(self.ends) >= _LEAST_STARTS and agreeing(self.ends) >= _AGREEING:
                break
        return sorted(self.ends, key=lambda peak: -peak.value)

    def _from(self, classes: Classes) -> Climb[Place]:
        return Climb(self.surface.at(self.surface.vector(classes)))

    def _arrive(self, climb: Climb[Place]) -> Peak:
        place = climb.run(_MOST_STEPS, _ARRIVED).place
        return Peak(place.vector, place.value)

    def _best_of(self, climbs: list[Climb[Place]], followed: int) -> Peak:
        climbs.sort(key=lambda each: -each.run(_TRIAL_STEPS, _ARRIVED).place.value)
        return max(map(self._arrive, climbs[:followed]), key=lambda peak: peak.value)

    def _random_classes(self, reach: float) -> Classes:
        """Classes that differ in their tastes, in how sure their choices are, and in size."""
        rng, (n_classes, n_random) = self.rng, self.surface.held.shape
        centre, fixed = np.split(self.centre, [n_random])
        spread = reach * np.exp(rng.uniform(-1.5, 0.5)) * (0.5 + np.abs(centre) / 2)
        sureness = np.exp(reach * rng.normal(0.2, 0.7, (n_classes, 1)))
        points = sureness * (centre + spread * rng.standard_normal((n_classes, n_random)))
        log_odds = np.zeros((n_classes, len(self.surface.people.traits)))
        log_odds[:, 0] = rng.normal(0.0, 0.7, n_classes)
        return Classes(points, log_odds, fixed)

    def _improve(self, peak: Peak) -> Peak:
        """Where moves lead from a maximum. Splits are tried once from each; foundings vary."""
        while True:
            known = next(
                (end for value, end in self._tried if abs(value - peak.value) < SAME), None
            )
            if known is None:
                splits = _splits(self.surface.at(peak.vector))
                known = self._best_of([self._from(each) for each in splits], _FOLLOWED)
                self._tried.append((peak.value, known))
            if not known.value > peak.value + SAME:
                place = self.surface.at(peak.vector)
                known = self._best_of([self._from(each) for each in self._foundings(place)], 1)
            if not known.value > peak.value + SAME:
                return peak
            peak = known

    def _foundings(self, place: Place) -> list[Classes]:
        """A class in place of another, around someone whom the classes serve badly."""
        people, classes, rng = self.surface.people, place.classes, self.rng
        n_classes, n_random = classes.points.shape
        members, slopes = place.posterior * people.weights, place.slopes[:, :n_random]
        information = place.information(members)[:, :n_random, :n_random]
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


def _splits(place: Place) -> list[Classes]:
    """The splits that promise most, each in place of a class that costs little to lose."""
    from scipy.linalg import eigh

    people, classes = place.surface.people, place.classes
    n_classes, n_random = classes.points.shape
    members = place.posterior * people.weights
    slopes = place.slopes[:, :n_random]
    scatter = (slopes * members[:, None]) @ slopes.swapaxes(1, 2)
    information = place.information(members)[:, :n_random, :n_random]
    others = 1 - np.eye(n_classes)
    losses = np.log((others @ place.prior) / (others @ place.posterior)) @ people.weights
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


def agreeing(ends: list[Peak]) -> int:
    """How many reached the best."""
    best = max(peak.value for peak in ends)
    return sum(peak.value > best - SAME for peak in ends)
