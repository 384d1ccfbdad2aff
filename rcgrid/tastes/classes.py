"""Latent classes: a few points, whose weights may depend on who a person is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.nodes import Nodes, State, weighed
from rcgrid.tastes.points import WeightedPoints

# Numbers in the chances of one batch of draws.
_BATCH_NUMBERS = 2**18


def log_chances(log_odds: Floats, traits: Floats) -> Floats:
    """(..., n_people, n_classes), from (..., n_classes, 1 + n_traits) log-odds and traits."""
    logs = log_odds[..., :1] + log_odds[..., 1:] @ traits.T
    logs -= logs.max(axis=-2, keepdims=True)
    return np.asarray(logs - np.log(np.exp(logs).sum(axis=-2, keepdims=True))).swapaxes(-1, -2)


def class_shares(log_odds: Floats, traits: Floats, weights: Floats) -> Floats:
    """(n_draws, n_classes) among people with these weights, from each draw's log-odds."""
    distinct, shares = np.zeros((1, 0)), np.ones(1)
    if traits.size:
        distinct, group = np.unique(traits, axis=0, return_inverse=True)
        shares = np.bincount(group.ravel(), weights) / weights.sum()
    size = max(_BATCH_NUMBERS // (len(shares) * log_odds.shape[1]), 1)
    batches = np.split(log_odds, range(size, len(log_odds), size))
    return np.concatenate([shares @ np.exp(log_chances(each, distinct)) for each in batches])


@dataclass(frozen=True, kw_only=True, eq=False)
class _Members(State):
    """One draw. Its ``weights`` are the classes' shares, and a person's own follow their traits."""

    log_odds: Floats

    def batches(self, size: int) -> Iterator[State]:
        yield self

    def before(self, people: Design) -> Nodes:
        return weighed(self._even, log_chances(self.log_odds, people.traits))

    def given(self, people: Design, kernel: Evaluator) -> Iterator[Nodes]:
        logs = kernel.log_likelihoods(people, self.points, self.fixed)
        yield weighed(self._even, logs + log_chances(self.log_odds, people.traits))

    def carried(self, nodes: Nodes, then: Design, now: Design) -> Nodes:
        assert nodes.own is not None
        with np.errstate(divide="ignore"):
            logs = np.log(nodes.own)
        return weighed(self._even, logs + (now.traits - then.traits) @ self.log_odds[:, 1:].T)

    def _weights_of(self, points: Ints, traits: Floats, kinds: Ints) -> Floats:
        return np.exp(log_chances(self.log_odds, traits))[None, kinds, points]

    @property
    def _even(self) -> Nodes:
        return Nodes(points=self.points, weights=np.ones_like(self.weights), fixed=self.fixed)


@dataclass(frozen=True, kw_only=True, eq=False)
class LatentClasses(WeightedPoints):
    """A point for each class, weighted by its share of the people that were fitted.

    Attributes
    ----------
    log_odds
        (n_classes, 1 + n_traits) Of membership: those of someone with average traits, and then
        the traits' slopes.
    """

    log_odds: Floats

    def population(self, draws: bool) -> Iterator[State]:
        each = self.draws if draws else Draws()
        for draw, fixed in enumerate(self.fixed_values(draws)):
            points = self.points if each.points is None else each.points[draw]
            weights = self.weights if each.weights is None else each.weights[draw]
            log_odds = self.log_odds if each.log_odds is None else each.log_odds[draw]
            if log_odds.shape[1] == 1:
                yield State(points, weights[None], fixed)
            else:
                yield _Members(points, weights[None], fixed, log_odds=log_odds)

    def gathered(self, replicates: Sequence[Self]) -> Self:
        log_odds = np.array([each.log_odds for each in replicates])
        return self.with_draws(replace(super().gathered(replicates).draws, log_odds=log_odds))

    def placed(self, traits: Floats) -> Self:
        if np.isnan(traits).all():
            return self
        if np.isnan(traits).any():
            raise SpecificationError(
                "The classes' sizes follow all the traits together. Give each a value in at, or "
                "none."
            )
        return self.among(traits[None], np.ones(1))

    def among(self, traits: Floats, weights: Floats) -> Self:
        draws = self.draws
        if draws.log_odds is not None:
            draws = replace(draws, weights=class_shares(draws.log_odds, traits, weights))
        (shares,) = class_shares(self.log_odds[None], traits, weights)
        return replace(self, weights=shares, draws=draws)
