"""Tastes that depend on who people are: points or normals, moved by each person's traits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.moments import Moments, mixed
from rcgrid.tastes.nodes import Nodes, Shift, State, weighed
from rcgrid.tastes.normals import TransformedNormals
from rcgrid.tastes.points import Tastes
from rcgrid.tastes.statistics import Statistic, nearest, symmetric_root

# People's traits are summed up by at most this many profiles, found in this many rounds.
_MOST_PROFILES, _ROUNDS = 64, 10
# The draws whose weights are held at a time.
_BATCH = 256


@dataclass(frozen=True, eq=False)
class TraitProfiles:
    """Typical traits (n_profiles, n_traits), and the share of people that each stands for."""

    traits: Floats
    shares: Floats

    @classmethod
    def of(cls, traits: Floats, weights: Floats) -> "TraitProfiles":
        """The distinct ones if they are few; else groups with the people's mean and covariance."""
        distinct, group = np.unique(traits[weights > 0], axis=0, return_inverse=True)
        shares = np.bincount(group.ravel(), weights[weights > 0]) / weights.sum()
        if len(distinct) <= _MOST_PROFILES:
            return cls(distinct, shares)
        mean = shares @ distinct
        units = np.sqrt(shares @ (distinct - mean) ** 2) + 1e-300
        standard = (distinct - mean) / units
        centres = standard[np.linspace(0, len(standard) - 1, _MOST_PROFILES).astype(np.int64)]
        for _ in range(_ROUNDS):
            group = np.unique(nearest(standard, centres), return_inverse=True)[1]
            totals = np.bincount(group, shares)
            centres = np.array([np.bincount(group, shares * x) / totals for x in standard.T]).T
        # Groups hide the spread within them, which a stretch puts back.
        wanted = symmetric_root((shares * standard.T) @ standard)
        held = symmetric_root((totals * centres.T) @ centres)
        return cls(mean + centres @ np.linalg.pinv(held, 1e-6) @ wanted * units, totals)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Crossed(State):
    """The points of all profiles together. A person's choices weigh those of their own profile."""

    profiles: TraitProfiles
    profile_of: Ints  # (n_points,)

    def given(self, people: Design, kernel: Evaluator) -> Iterator[Nodes]:
        units = self.profiles.traits.std(axis=0) + 1e-300
        present = np.unique(self.profile_of)
        own = present[nearest(people.traits / units, self.profiles.traits[present] / units)]
        logs = kernel.log_likelihoods(people, self.points, self.fixed)
        logs[own[:, None] != self.profile_of] = -np.inf
        for weights in self.weights:
            yield weighed(Nodes(points=self.points, weights=weights[None], fixed=self.fixed), logs)

    def batches(self, size: int) -> Iterator[State]:
        return State(self.points, self.weights, self.fixed).batches(size)


@dataclass(frozen=True, kw_only=True, eq=False)
class Shifted(Tastes):
    """The tastes of the average person, and shifts, which are the last of the fixed coefficients.

    Its states move with the traits of the people that they are asked about. Its points and its
    statistics are those of the people that ``profiles`` sums up.

    Attributes
    ----------
    shifts
        For each, the positions of its random coefficient and of its trait.
    """

    base: Tastes
    shifts: tuple[tuple[int, int], ...]
    profiles: TraitProfiles

    @classmethod
    def of(
        cls, base: Tastes, shifts: tuple[tuple[int, int], ...], profiles: TraitProfiles
    ) -> "Shifted":
        shared = {each.name: getattr(base, each.name) for each in fields(Tastes)}
        bare = cls(**shared, base=base, shifts=shifts, profiles=profiles)
        estimate = next(bare.population(False))
        return replace(bare, points=estimate.points, weights=estimate.weights[0])

    @property
    def unshifted(self) -> Tastes:
        return self.base

    @property
    def moves_points(self) -> bool:
        return self.base.moves_points or self.draws.fixed is not None

    def among(self, traits: Floats, weights: Floats) -> Tastes:
        return Shifted.of(self.base, self.shifts, TraitProfiles.of(traits, weights))

    def placed(self, traits: Floats) -> Tastes:
        if np.isnan(traits).all():
            return self
        return self.among(
            np.where(np.isnan(traits), self.profiles.traits, traits), self.profiles.shares
        )

    def with_draws(self, draws: Draws) -> Self:
        return replace(self, draws=draws, base=self.base.with_draws(draws))

    def gathered(self, replicates: Sequence[Self]) -> Self:
        return self.with_draws(self.base.gathered([each.base for each in replicates]).draws)

    def states(self, draws: bool) -> Iterator[State]:
        return map(self._moved, self.base.states(draws))

    def population(self, draws: bool) -> Iterator[State]:
        for state in self.base.population(draws):
            for weights in np.split(state.weights, range(_BATCH, state.size, _BATCH)):
                own = replace(self._moved(state), weights=weights)
                crossed, profile = own.across(self.profiles.traits, self.profiles.shares)
                yield _Crossed(**vars(crossed), profiles=self.profiles, profile_of=profile)

    def evaluate(self, statistic: Statistic, draws: bool) -> Floats:
        return np.concatenate([statistic(s.points, s.weights) for s in self.population(draws)])

    def exact_moments(self, draws: bool) -> Moments:
        shares = np.tile(self.profiles.shares, (len(self.fixed_values(draws)), 1))
        is_linear, is_logged = self.base.transforms.is_linear, self.base.transforms.is_logged
        if not (is_linear | is_logged).all():
            return mixed((each.exact_moments(draws) for each in self.by_profile()), shares)
        # A shift only adds to a coefficient or multiplies it, so one set of moments serves all.
        means, covariances, parts = self.base.means(draws), self.base.covariances(draws), []
        for locations in self._locations(draws):
            times = np.exp(locations * is_logged)
            spread = covariances * times[:, :, None] * times[:, None, :]
            parts.append(Moments(means * times + locations * ~is_logged, spread))
        return mixed(parts, shares)

    def marginal_cdf(self, position: int, limits: Floats, draws: bool) -> Floats:
        parts = [each.marginal_cdf(position, limits, draws) for each in self.by_profile()]
        if not parts:
            return super().marginal_cdf(position, limits, draws)
        return np.asarray(np.minimum(np.tensordot(self.profiles.shares, parts, axes=1), 1.0))

    def by_profile(self) -> Iterator[TransformedNormals]:
        """Each profile's own tastes, for a form that has closed forms to gain from them."""
        if isinstance(self.base, TransformedNormals):
            yield from map(self.base.relocated, self._locations(False), self._locations(True))

    def _locations(self, draws: bool) -> Floats:
        """(n_profiles, n_draws, n_random)"""
        slopes = np.array([self._shift(fixed).slopes for fixed in self.fixed_values(draws)])
        return np.asarray(np.einsum("pt,dtk->pdk", self.profiles.traits, slopes))

    def _shift(self, fixed: Floats) -> Shift:
        return Shift.of(self.shifts, fixed, self.base.transforms)

    def _moved(self, state: State) -> State:
        """The shifts go into the points, so their products in the design must not count."""
        fixed = np.append(state.fixed[: -len(self.shifts)], np.zeros(len(self.shifts)))
        return replace(state, fixed=fixed, shift=self._shift(state.fixed))
