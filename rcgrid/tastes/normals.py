"""Tastes as a mixture of normals, with each coefficient transformed into its shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.nodes import paired_nodes
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.adapted import adapt
from rcgrid.tastes.draws import Draws, Mixtures
from rcgrid.tastes.moments import Moments, closed_form
from rcgrid.tastes.nodes import Nodes, State, weighed
from rcgrid.tastes.points import Tastes

# The draws that are pooled, the components that stand for them, and the rounds of sorting them.
_DRAWS, _COMPONENTS, _ROUNDS = 400, 16, 15
# Each person's adapted nodes: at the estimate, and in a draw, where the errors average out.
_NODES, _NODES_IN_A_DRAW = 4096, 256
# A lattice is exact with far fewer.
_LATTICE_NODES = {1: 41, 2: 300}
# The shared nodes that lay out a mixture of several components.
_MIXTURE_NODES = 4096


def pooled(mixtures: Mixtures) -> Mixtures:
    """One draw with the mean and nearly the shape of the average of these.

    The components of some draws are sorted into groups, as in k-means but by the Kullback-Leibler
    divergence, and each group becomes the normal with its mean and covariance.
    """
    n_draws, n_components, size = mixtures.means.shape
    picked = np.unique(np.arange(_DRAWS) * n_draws // _DRAWS)
    shares, means, factors = map(np.concatenate, zip(*map(mixtures.at, picked), strict=True))
    shares = shares / shares.sum()
    # In standard units, so that no column's own matter to the arithmetic.
    centre, covariances = shares @ means, factors @ factors.swapaxes(1, 2)
    units = np.sqrt(shares @ ((means - centre) ** 2 + covariances.diagonal(0, 1, 2)))
    means, covariances = (means - centre) / units, covariances / np.outer(units, units)
    squares = (covariances + means[:, :, None] * means[:, None, :]).reshape(len(means), -1)

    def merged(groups: Ints) -> tuple[Floats, Floats, Floats]:
        weights = (np.unique(groups)[:, None] == groups) * shares
        totals = weights.sum(axis=1)
        centres = weights @ means / totals[:, None]
        spreads = (weights @ squares / totals[:, None]).reshape(-1, size, size)
        spreads -= centres[:, :, None] * centres[:, None, :]
        return totals, centres, spreads + 1e-12 * np.eye(size)

    def divergences(centres: Floats, spreads: Floats) -> Floats:
        """(n_pooled, n_groups) Twice the cross-entropy of each component under each group."""
        precisions = np.linalg.inv(spreads)
        pulls = np.einsum("gkm,gm->gk", precisions, centres)
        constants = (pulls * centres).sum(axis=1) + np.linalg.slogdet(spreads)[1]
        return np.asarray(
            squares @ precisions.reshape(len(pulls), -1).T - 2 * means @ pulls.T + constants
        )

    groups, own = np.zeros(len(shares), dtype=np.int64), np.linalg.slogdet(covariances)[1] + size
    rng = np.random.default_rng(0)
    for group in range(1, _COMPONENTS if n_components > 1 else 1):
        # A new group starts at a component that the others serve badly, as in k-means++.
        found = divergences(*merged(groups)[1:])
        losses = shares * np.maximum(found.min(axis=1) - own, 1e-12)
        seed = rng.choice(len(losses), p=losses / losses.sum())
        rival = divergences(means[[seed]], covariances[[seed]])[:, 0]
        groups = np.where(rival < found.min(axis=1), group, found.argmin(axis=1))
    for _ in range(_ROUNDS):
        groups = divergences(*merged(groups)[1:]).argmin(axis=1)
    totals, centres, spreads = merged(groups)
    mean = np.einsum("dc,dck->k", mixtures.shares, mixtures.means) / n_draws
    return Mixtures(
        shares=totals[None],
        means=(mean + centres * units)[None],
        scales=np.ones((1, len(totals))),
        factors=(units[:, None] * np.linalg.cholesky(spreads))[None],
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _NormalState(State):
    """Shared nodes before people's choices, and nodes adapted to each person given them."""

    mixture: tuple[Floats, Floats, Floats]
    transforms: Transforms
    count: int

    def given_width(self, kernel: Evaluator) -> int:
        return self.count if kernel.is_compiled else max(self.count, self.width)

    def given(self, people: Design, kernel: Evaluator) -> Iterator[Nodes]:
        shares, means, factors = self.mixture
        layout, size = people.layout, len(self.transforms)
        # Any other kernel is called for one person at a time, which pays only where shared nodes
        # would fail: on a panel, in more dimensions than a lattice can fill.
        if not (kernel.is_compiled or (size > 2 and layout.n_cases > layout.n_people)):
            yield from super().given(people, kernel)
            return
        moves = 0.0 if self.shift is None else (people.traits @ self.shift.slopes)[:, None]
        mixture, fixed = (shares, means + moves, factors), self.fixed
        is_rough = self.count == _NODES_IN_A_DRAW
        nodes = adapt(people, kernel, mixture, self.transforms, fixed, self.count, 0, is_rough)
        latent, logs = nodes.placed()
        unshifted = None if self.shift is None else latent.swapaxes(1, 2) - moves
        points = self.transforms.values(latent).swapaxes(1, 2)
        logs += kernel.log_likelihoods(people, points, fixed)
        prior = Nodes(points=points, weights=np.ones_like(logs[:1]), fixed=fixed, latent=unshifted)
        yield weighed(prior, logs)


@dataclass(frozen=True, kw_only=True, eq=False)
class TransformedNormals(Tastes):
    """Coefficients ``mean + factor @ node``, each then transformed into its shape.

    Attributes
    ----------
    estimate
        The mixture, as a single draw.
    shapes
        Of each coefficient. A bounded one has nodes of its own shape, and is independent.
    nodes
        (n_points, n_random) The standard nodes that each draw moves to make its points.
    """

    estimate: Mixtures
    shapes: tuple[str, ...]
    nodes: Floats
    is_parametric: bool = True

    @classmethod
    def of(cls, estimate: Mixtures, shapes: tuple[str, ...], nodes: Floats, **rest: Any) -> Self:
        points = _values(Transforms.of(shapes), _latent(nodes, *estimate.at(0)))
        return cls(estimate=estimate, shapes=shapes, nodes=nodes, points=points, **rest)

    @classmethod
    def of_posterior(
        cls, names: tuple[str, ...], shapes: tuple[str, ...], draws: Draws
    ) -> "TransformedNormals":
        """From draws of a mixture. The estimate is their average, reduced to a few components."""
        assert draws.mixtures is not None
        nodes = paired_nodes(_MIXTURE_NODES, len(names))
        return cls.of(
            pooled(draws.mixtures),
            shapes,
            nodes,
            names=names,
            weights=np.full(len(nodes), 1 / len(nodes)),
            fixed=np.zeros(0) if draws.fixed is None else draws.fixed.mean(axis=0),
            draws=draws,
        )

    @property
    def transforms(self) -> Transforms:
        return Transforms.of(self.shapes)

    def mixtures(self, draws: bool) -> Mixtures:
        if draws and self.draws.mixtures is not None:
            return self.draws.mixtures
        return self.estimate.take(np.zeros(self.draws.size if draws else 1, dtype=np.int64))

    def population(self, draws: bool) -> Iterator[State]:
        mixtures, transforms = self.draws.mixtures if draws else None, self.transforms
        for draw, fixed in enumerate(self.fixed_values(draws)):
            latent = _latent(self.nodes, *(mixtures.at(draw) if mixtures else self.estimate.at(0)))
            points = _values(transforms, latent) if mixtures else self.points
            yield State(points, self.weights[None], fixed, latent=latent)

    def states(self, draws: bool) -> Iterator[State]:
        mixtures, size = self.mixtures(draws), len(self.names)
        is_single = mixtures.shares.shape[1] == 1
        # A lattice in one dimension is so fine that nobody's likelihood slips through.
        is_exact = len(self.weights) == 1 or (size == 1 and np.ptp(self.weights) > 0)
        count = _NODES_IN_A_DRAW if draws else _NODES
        count = _LATTICE_NODES.get(size, count) if is_single else count
        adapted = partial(_NormalState, transforms=self.transforms, count=count)
        for draw, state in enumerate(self.population(draws)):
            yield state if is_exact else adapted(**vars(state), mixture=mixtures.at(draw))

    def gathered(self, replicates: Sequence[Self]) -> Self:
        return self._resampled(replicates, mixtures=_stacked([e.estimate for e in replicates]))

    def relocated(self, locations: Floats, drawn: Floats) -> Self:
        """With the means moved by (1, n_random) locations, and by (n_draws, n_random) in draws."""
        estimate, mixtures = (
            replace(each, means=each.means + moves[:, None])
            for each, moves in ((self.estimate, locations), (self.mixtures(True), drawn))
        )
        return replace(self, estimate=estimate, draws=replace(self.draws, mixtures=mixtures))

    def exact_moments(self, draws: bool) -> Moments:
        return closed_form(self.mixtures(draws), self.shapes)

    def marginal_cdf(self, position: int, limits: Floats, draws: bool) -> Floats:
        mixtures = self.mixtures(draws)
        means = mixtures.means[:, :, position, None]
        spreads = mixtures.scales * np.linalg.norm(mixtures.factors[:, :, position], axis=2)
        each = self.transforms[position].cdf(limits, means, spreads[:, :, None])
        return np.asarray(np.minimum(np.einsum("dc,dcl->dl", mixtures.shares, each), 1.0))


def _latent(nodes: Floats, shares: Floats, means: Floats, factors: Floats) -> Floats:
    """(n_points, n_random) Each component moves a run of the nodes, as long as its share."""
    # Runs have even lengths, so that a node stays with its mirror image.
    ends = 2 * np.round(np.cumsum(shares[:-1]) * len(nodes) / 2).astype(np.int64)
    parts = zip(np.split(nodes, ends), means, factors, strict=True)
    return np.concatenate([mean + run @ factor.T for run, mean, factor in parts])


def _values(transforms: Transforms, latent: Floats) -> Floats:
    """The coefficients at (..., n_points, n_random) latent variables, which are kept."""
    if transforms.is_linear.all():
        return latent
    return transforms.values(latent.copy(order="K").swapaxes(-1, -2)).swapaxes(-1, -2)


def _stacked(estimates: Sequence[Mixtures]) -> Mixtures:
    """Single draws as one stack, in which a component that a draw lacks has no share."""
    parts = [each.at(0) for each in estimates]
    most = max(len(shares) for shares, _, _ in parts)
    shares, means, factors = (
        np.array(
            [np.concatenate([one, np.zeros((most - len(one), *one.shape[1:]))]) for one in part]
        )
        for part in zip(*parts, strict=True)
    )
    return Mixtures(shares=shares, means=means, scales=np.ones_like(shares), factors=factors)
