"""Some people's tastes as weighted nodes: unconditional, or conditional on their choices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.nodes import GOLDEN
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# Draws that are conditioned at a time, which bounds the working arrays of a chunk of people.
_BATCH = 200
# Likelihoods are kept this close to a person's best, in logs, since subnormal products are slow.
_LOG_FLOOR = -300.0
# A mixture of scaled likelihoods below this may owe a visible part to that floor.
_LEAST_TOTAL = 1e-100
# The most points that lay out the tastes of several kinds of people.
_MOST_POINTS = 16_384


@dataclass(frozen=True, kw_only=True, eq=False)
class Nodes:
    """Where some people's tastes may lie, and with what weight, in each of some draws.

    Person i's weight on node r in draw d is ``weights[d, r] * own[i, r] / totals[d, i]``, which is
    never formed for all three.

    Attributes
    ----------
    points
        (n_points, n_random) if the people share them, or else (n_people, n_points, n_random).
    weights
        (n_draws, n_points)
    fixed
        (n_fixed,)
    own
        (n_people, n_points), or None if everyone has the same weights.
    log_scales
        (n_people,) Given their choices, the log of what ``own`` was divided by.
    latent
        Like points that are people's own, their latent variables before any shift by traits.
    """

    points: Floats
    weights: Floats
    fixed: Floats
    own: Floats | None = None
    log_scales: Floats | None = None
    latent: Floats | None = None

    @cached_property
    def totals(self) -> Floats:
        """(n_draws, n_people)"""
        assert self.own is not None
        return self.weights @ self.own.T

    @property
    def log_likelihoods(self) -> Floats:
        """(n_draws, n_people) Of the choices that these nodes are given."""
        return np.asarray(np.log(self.totals) + self.log_scales)

    def average(self, values: Floats, people: Ints) -> Floats:
        """(n_draws, n) The mean of each row of (n, n_points) values over its person's tastes."""
        if self.own is None:
            return self.weights @ values.T
        return self.weights @ (self.own[people] * values).T / self.totals[:, people]

    def sums(self, values: Floats, people: Ints, adding: Any) -> Floats:
        """(n_draws, n_sums) The averages, added up by an (n_sums, n) matrix."""
        if self.own is None:
            # Adding first lets any number of draws share one pass through the data.
            return np.asarray(self.weights @ (adding @ values).T)
        return np.asarray(adding @ self.average(values, people).T).T

    def coefficient(self, position: int, people: Ints) -> Floats:
        """One of the random and then the fixed coefficients, broadcastable to (n, n_points)."""
        n_random = self.points.shape[-1]
        if position >= n_random:
            return np.full((1, self.points.shape[-2]), self.fixed[position - n_random])
        values = self.points[..., position]
        return values[None] if values.ndim == 1 else values[people]

    def moments(self) -> Floats:
        """(n_draws, n_people, 2, n_random) Each person's mean and deviation, given choices."""
        assert self.own is not None
        centre = self.weights.mean(axis=0) @ self.points / self.weights.sum(axis=1).mean()
        centred = np.moveaxis(self.points - centre[..., None, :], -1, 0)
        everyone = np.arange(len(self.own))
        first, second = (
            np.stack([self.average(values, everyone) for values in powers], axis=2)
            for powers in (centred, centred**2)
        )
        return np.stack([centre + first, np.sqrt(np.maximum(second - first**2, 0.0))], axis=2)

    def by_person(self) -> Floats:
        """(n_draws, n_people, n_points) The weights given choices, written out."""
        assert self.own is not None
        products = self.weights[:, None, :] * self.own
        products /= self.totals[:, :, None]
        return products

    def pick(self, draws: slice, n_people: int, rng: np.random.Generator) -> Ints:
        """(n_draws, n_people) A node for each person, drawn by weights that they share."""
        assert self.own is None
        cumulative = np.cumsum(self.weights[draws], axis=1)
        return np.array([np.searchsorted(c, c[-1] * rng.random(n_people)) for c in cumulative])


@dataclass(frozen=True, eq=False)
class Shift:
    """How traits move tastes in one draw: they add to each coefficient's latent variable."""

    slopes: Floats  # (n_traits, n_random)
    transforms: Transforms

    @classmethod
    def of(
        cls, shifts: Sequence[tuple[int, int]], fixed: Floats, transforms: Transforms
    ) -> "Shift":
        """From each shift's (coefficient, trait). Their values are the last of the fixed ones."""
        shifted, by = zip(*shifts, strict=True)
        slopes = np.zeros((max(by) + 1, len(transforms)))
        slopes[by, shifted] = fixed[-len(shifts) :]
        return cls(slopes, transforms)

    def move(self, latent: Floats, traits: Floats) -> Floats:
        """(n_people, n_points, n_random) coefficients of people with (n_people, n_traits) traits.

        ``latent`` is (n_points, n_random) if they share it, or else has a leading axis of people.
        """
        locations = traits @ self.slopes
        # With the points innermost, as the compiled loops take them.
        moved = np.empty((*locations.shape, latent.shape[-2]))
        for k, each in enumerate(self.transforms):
            moved[:, k] = each.shifted(np.ascontiguousarray(latent[..., k]), locations[:, k, None])
        return moved.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class State:
    """Tastes in some draws that share their points and fixed coefficients, and so one kernel."""

    points: Floats  # (n_points, n_random)
    weights: Floats  # (n_draws, n_points)
    fixed: Floats  # (n_fixed,)
    shift: Shift | None = None
    latent: Floats | None = None  # like the points, if they are transforms of it

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        """About how many numbers an answer holds for each row of the data."""
        return len(self.points) * (1 if self.shift is None else 1 + self.points.shape[1] // 2)

    @property
    def latent_points(self) -> Floats:
        return self.points if self.latent is None else self.latent

    def given_width(self, kernel: Evaluator) -> int:
        """The same, given people's choices."""
        return self.width

    def batches(self, size: int) -> Iterator["State"]:
        """At most this many draws at a time, on the points that have weight in them."""
        for start in range(0, self.size, size):
            batch = self.weights[start : start + size]
            used = batch.any(axis=0)
            points, latent = self.points[used], None if self.latent is None else self.latent[used]
            yield replace(self, points=points, latent=latent, weights=batch.compress(used, axis=1))

    def before(self, people: Design) -> Nodes:
        """These people's tastes, with nothing known of their choices."""
        points = (
            self.points
            if self.shift is None
            else self.shift.move(self.latent_points, people.traits)
        )
        return Nodes(points=points, weights=self.weights, fixed=self.fixed)

    def across(self, traits: Floats, shares: Floats) -> tuple["State", Ints]:
        """The tastes of all of some kinds of people, and each point's kind.

        Kinds have (n_kinds, n_traits) traits and (n_kinds,) shares. Every point is paired with each
        of them, or if that would be too many with an even spread.
        """
        copies = min(max(_MOST_POINTS // len(self.points), 1), len(shares))
        source, kind = np.divmod(np.arange(len(self.points) * copies), copies)
        parts = shares[kind]
        if copies < len(shares):
            marks = (kind + (source * GOLDEN) % 1) / copies
            kind = np.searchsorted(np.cumsum(shares[:-1]), marks)
            parts = np.full(len(source), 1 / copies)
        points = self.points[source]
        if self.shift is not None:
            points = self.shift.move(self.latent_points[source, None], traits[kind])[:, 0]
        return State(points, self._weights_of(source, traits, kind) * parts, self.fixed), kind

    def _weights_of(self, points: Ints, traits: Floats, kinds: Ints) -> Floats:
        """(n_draws, n) The weight of each of these points for its kind of person."""
        return self.weights[:, points]

    def carried(self, nodes: Nodes, then: Design, now: Design) -> Nodes:
        """People's own nodes, moved by any change in their traits since those choices."""
        if self.shift is None or np.array_equal(then.traits, now.traits):
            return nodes
        latent = self.latent_points if nodes.latent is None else nodes.latent
        return replace(nodes, points=self.shift.move(latent, now.traits))

    def given(self, people: Design, kernel: Evaluator) -> Iterator[Nodes]:
        """Their tastes given their choices, and the likelihood of those, some draws at a time."""
        prior = self.before(people)
        logs = kernel.log_likelihoods(people, prior.points, prior.fixed)
        if self.size == 1:
            yield weighed(prior, logs)
            return
        tops = logs.max(axis=1)
        own = np.exp(np.maximum(logs - tops[:, None], _LOG_FLOOR))
        for weights in np.split(prior.weights, range(_BATCH, self.size, _BATCH)):
            nodes = replace(prior, weights=weights, own=own, log_scales=tops)
            if nodes.totals.min() >= _LEAST_TOTAL:
                yield nodes
            else:  # Only someone outside the fit can be this badly served.
                yield from (weighed(replace(prior, weights=one[None]), logs) for one in weights)


def weighed(prior: Nodes, logs: Floats) -> Nodes:
    """One draw times the exponential of (n_people, n_points) logs, scaled against underflow."""
    with np.errstate(divide="ignore"):
        logs = logs + np.log(prior.weights)
    tops = logs.max(axis=1)
    logs -= tops[:, None]
    ones = np.ones_like(prior.weights)
    return replace(prior, weights=ones, own=np.exp(logs, out=logs), log_scales=tops)
