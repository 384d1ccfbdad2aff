"""The best maximum, taken to full precision, and what is wrong with it if anything is."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rcgrid.errors import first_few
from rcgrid.estimators.classes.likelihood import Classes, Place, Surface
from rcgrid.numerics.arrays import Bools
from rcgrid.numerics.ascent import Climb
from rcgrid.numerics.maximise import Optimum, certify, climb

# The last climb ends when a step promises less than this, and must end within the second.
_SETTLED, _REMAINING_GAIN, _MOST_STEPS = 1e-10, 1e-6, 300
# With many millions of people, a gain below this share of the value is lost in rounding.
_ROUNDING = 1e-13
# Information below this is a standard error of over 30 in utility: the data do not settle it.
_FLAT = 1e-3
# A parameter lies in a flat direction if it has this share of the one that moves most.
_INVOLVED = 0.02
# A flat direction runs off to infinity if the estimate is already this far along it, in utility.
_FAR = 6.0
# A class with fewer people than this is empty, and two that are this close in utility are one.
_EMPTY, _ALIKE = 0.5, 0.01


def finished(surface: Surface, start: Classes) -> Place:
    place = surface.at(surface.vector(start))
    if surface.people.is_exact:
        return Climb(place, caution=0.01).run(_MOST_STEPS, _SETTLED).place
    # Steps by the scores' outer product only creep at the end.
    place = Climb(place, caution=0.01).run(_MOST_STEPS // 10, _REMAINING_GAIN).place
    counts = surface.people.frequencies
    return surface.at(climb(surface.objective, place.vector, _MOST_STEPS, frequencies=counts)[0])


@dataclass(frozen=True, eq=False)
class Summit:
    """A maximum, with the parameters that it leaves open.

    Attributes
    ----------
    optimum
        Its covariance holds still what runs off to infinity, and is NaN if anything else is open.
    infinite, unsettled
        (n_parameters,) Those that run off, and others along which the likelihood is flat.
    """

    place: Place
    optimum: Optimum
    infinite: Bools
    unsettled: Bools

    @classmethod
    def of(cls, place: Place) -> "Summit":
        gradient, complete, lost = place.derivatives()
        information = complete - lost
        if not place.surface.people.is_exact:
            information = certify(place.surface.objective, place.vector).information
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        flat, kept = vectors[:, values < _FLAT], vectors[:, values >= _FLAT]
        covariance = (kept / values[values >= _FLAT]) @ kept.T
        allowed = max(_REMAINING_GAIN, _ROUNDING * abs(place.value))
        converged = bool(gradient @ covariance @ gradient / 2 <= allowed)
        is_open = np.linalg.norm(flat, axis=1) > _INVOLVED
        # Once a class's choices are certain, all its coefficients that bear on them are open.
        along = flat @ (place.vector @ flat)
        n_terms = len(place.surface.people.scales)
        infinite = np.zeros_like(is_open)
        for uses in np.hsplit(place.surface.places, [n_terms]):
            for own in (uses[:, :, None] == np.arange(len(along))).any(axis=1) & is_open:
                infinite |= own & (np.linalg.norm(along[own]) > _FAR)
        if (is_open & ~infinite).any():
            covariance = np.full_like(covariance, np.nan)
        optimum = Optimum(
            place.vector, place.value, place.scores, information, covariance, converged
        )
        return cls(place, optimum, infinite, is_open & ~infinite)

    @property
    def is_sound(self) -> bool:
        """Whether the search has ended on classes that the data tell apart."""
        return self.optimum.converged and not (self._spare() or self.unsettled.any())

    @property
    def entropy(self) -> float:
        """From 0 if choices say nothing of a person's class, to 1 if they settle it."""
        chances, weights = self.place.posterior, self.place.surface.people.weights
        if len(chances) == 1:
            return np.nan
        doubt = -(chances * np.log(chances)).sum(axis=0) @ weights
        return float(1 - doubt / (weights.sum() * np.log(len(chances))))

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
        sizes, points = self.place.sizes, self.place.classes.points
        if len(sizes) > 1 and sizes.min() < _EMPTY:
            return f"Class {sizes.argmin() + 1} is empty ({sizes.min():.1g} people)"
        for one, other in combinations(range(len(points)), 2):
            if np.abs(points[one] - points[other]).max() < _ALIKE:
                return f"Classes {one + 1} and {other + 1} have the same tastes"
        return ""
