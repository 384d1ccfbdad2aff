"""Nodes adapted to each person: importance sampling around the mode of their posterior.

Nodes drawn from the population rarely land where one person's likelihood is, and the more rarely
the more coefficients there are. These start from a normal at the person's mode, and are recentred
and reshaped by pilots. Under a mixture, each component gets runs of nodes in proportion to
its chance of being theirs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.modes import Modes
from rcgrid.numerics.nodes import shared_nodes, sobol
from rcgrid.numerics.transforms import Transforms
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# People use one of this many scramblings of the nodes, so that their errors average out; fewer if
# those would hold more than this many numbers, but never fewer than this.
_BLOCKS, _BLOCK_NUMBERS, _LEAST_BLOCKS = 256, 2**20, 16
# A lattice, in one or two dimensions, reaches this much further than the normal at the mode.
_LATTICE_WIDENING = 1.25
# A run of nodes that one component takes, and the most runs that a person has.
_RUN, _MOST_RUNS = 16, 64
# Chances of components are flattened by this power, since the mode's normal gives them roughly.
_FLATTENING = 0.7
# A pilot has this many nodes a coefficient, and at least this many. A rough one has half as many.
_PILOT_EACH, _LEAST_PILOT = 24, 256
# Pilots in a row. Each goes part of the way when the normal at the mode is far off.
_PILOTS = 3
# Under a nonlinear shape a posterior may have a second branch, so some nodes follow the
# population: defensive importance sampling.
_ONE_DEFENSIVE_IN = 4
# Sobol terms have this many binary digits.
_BITS = 30


@lru_cache(maxsize=24)
def _standard_nodes(count: int, size: int, freedom: float, seed: int) -> tuple[Floats, Floats]:
    """(n_blocks, size, n_nodes) nodes of Student's t, and the logs of their weights over space."""
    from scipy.special import ndtr, ndtri, stdtrit

    half = count // 2
    n_blocks = int(np.clip(_BLOCK_NUMBERS // (count * size), _LEAST_BLOCKS, _BLOCKS))
    # Each block flips its own digits. Consecutive runs of one sequence would share their errors.
    flips = np.random.default_rng(seed).integers(2**_BITS, size=(n_blocks, size, 1))
    digits = (sobol(half, size, seed).T * 2**_BITS).astype(np.int64) ^ flips
    knots = np.linspace(-6.5, 6.5, 1301)
    quantiles = -np.sign(knots) * stdtrit(freedom, ndtr(-np.abs(knots)))
    nodes = np.interp(ndtri((digits + 0.5) / 2**_BITS), knots, quantiles)
    mirrored = np.stack([nodes, -nodes], axis=3).reshape(n_blocks, size, count)
    return mirrored, -_log_densities(nodes, freedom).repeat(2, axis=1) - np.log(count)


def _log_densities(nodes: Floats, freedom: float) -> Floats:
    """(n, n_nodes) Of Student's t in each coordinate, on the scale where the normal's peak is 1."""
    top = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - 0.5 * math.log(freedom / 2)
    return np.asarray(
        nodes.shape[1] * top - (freedom + 1) / 2 * np.log1p(nodes**2 / freedom).sum(axis=1)
    )


def _lattice(count: int, size: int) -> tuple[Floats, Floats]:
    """The same for one block of evenly spaced nodes, which are far more accurate where they fit."""
    nodes, _ = shared_nodes(count, size)
    logs = -np.log(np.exp(-0.5 * (nodes**2).sum(axis=1)).sum() / _LATTICE_WIDENING**size)
    return _LATTICE_WIDENING * nodes.T[None], np.full((1, len(nodes)), logs)


@dataclass(frozen=True, kw_only=True, eq=False)
class Adapted:
    """Some people's nodes under one mixture, in runs that each belong to a component.

    Attributes
    ----------
    modes
        Those of each run's component, so (n_people, n_runs, ...).
    offsets
        (n_people, n_random, n_nodes) The nodes in the coordinates of their run's normal.
    log_weights
        (n_people, n_nodes) For an integral over those coordinates, against ``exp(-z^2 / 2)``.
    """

    modes: Modes
    means: Floats  # (n_people, n_runs, n_random)
    factors: Floats  # (n_people or 1, n_runs, n_random, n_random)
    transforms: Transforms
    offsets: Floats
    log_weights: Floats

    def placed(self) -> tuple[Floats, Floats]:
        """(n_people, n_random, n_nodes) latent variables, and the logs of their weights."""
        n_people, n_runs, size = self.means.shape
        z = self.modes.roots @ self.offsets.reshape(n_people, size, n_runs, -1).swapaxes(1, 2)
        z += self.modes.places[..., None]
        logs = log_volumes(self.modes.roots)[..., None] - 0.5 * np.einsum("nskr,nskr->nsr", z, z)
        latent = self.transforms.latent(z, self.means, self.factors).swapaxes(1, 2)
        return latent.reshape(n_people, size, -1), self.log_weights + logs.reshape(n_people, -1)


def log_volumes(roots: Floats) -> Floats:
    return np.asarray(np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1))


def adapt(
    people: Design,
    kernel: Evaluator,
    mixture: tuple[Floats, Floats, Floats],
    transforms: Transforms,
    fixed: Floats,
    count: int,
    seed: int = 0,
    is_rough: bool = False,
) -> Adapted:
    """About ``count`` nodes each, from shares, means (which may be by person) and factors."""
    shares, means, factors = mixture
    n_people, size = people.layout.n_people, len(transforms)
    means = np.broadcast_to(means, (n_people, len(shares), size))
    modes = kernel.modes(people, means, factors, transforms, fixed)
    components, run_weights = _runs(shares, modes, count)
    n_runs, everyone = components.shape[1], np.arange(n_people)[:, None]

    is_curved = not transforms.is_linear.all()
    # Heavy tails bound the weights where a likelihood is flat on one side, as a lognormal's is.
    # More dimensions need lighter ones, or nearly every node would be far out in one of them.
    freedom = max(5.0, 2 + size / 2) if is_curved else 6.0 + size

    own = Modes(*(part[everyone, components] for part in modes))
    is_defensive = is_curved and len(shares) == 1 and size > 2

    def picked(count: int, freedom: float, seed: int) -> tuple[Floats, Floats]:
        nodes, logs = _standard_nodes(
            2 * n_runs * max(count // (2 * n_runs), 1), size, freedom, seed
        )
        # By label, so that a person's nodes do not depend on who else is in the data.
        block = (people.layout.clusters % np.uint64(len(nodes))).astype(np.int64)
        return nodes[block], logs[block]

    def standard(count: int, seed: int, centre: Floats, root: Floats) -> Adapted:
        is_lattice = size <= 2 and len(shares) == 1
        n_wide = count // _ONE_DEFENSIVE_IN if is_defensive else 0
        nodes, logs = _lattice(count, size) if is_lattice else picked(count - n_wide, freedom, seed)
        offsets, logs = root @ nodes + centre, logs + log_volumes(root)[:, None]
        if n_wide:
            places, roots = own.places[:, 0, :, None], own.roots[:, 0]
            wide = picked(n_wide, freedom, seed + _PILOTS + 1)[0]
            offsets = np.concatenate([offsets, np.linalg.inv(roots) @ (wide - places)], axis=2)
            near = _log_densities(np.linalg.inv(root) @ (offsets - centre), freedom)
            near += np.log(nodes.shape[2]) - log_volumes(root)[:, None]
            far = _log_densities(roots @ offsets + places, freedom)
            logs = -np.logaddexp(near, far + np.log(wide.shape[2]) + log_volumes(roots)[:, None])
        return Adapted(
            modes=own,
            means=means[everyone, components],
            factors=factors[components] if len(shares) > 1 else factors[None],
            transforms=transforms,
            offsets=offsets,
            log_weights=logs
            + (np.log(n_runs) + run_weights).repeat(logs.shape[1] // n_runs, axis=1),
        )

    centre, root = np.zeros((n_people, size, 1)), np.tile(np.eye(size), (n_people, 1, 1))
    pilot_size = max(_PILOT_EACH * size, _LEAST_PILOT) // (2 if is_rough else 1)
    for number in range(1 if is_rough else _PILOTS):
        pilot = standard(pilot_size, seed + 1 + number, centre, root)
        latent, logs = pilot.placed()
        logs += kernel.log_likelihoods(people, transforms.values(latent).swapaxes(1, 2), fixed)
        centre, root = _matched(pilot.offsets, logs, centre, root)
    return standard(count, seed, centre, root)


def _runs(shares: Floats, modes: Modes, count: int) -> tuple[Ints, Floats]:
    """(n_people, n_runs) Each run's component, and the log of the share that it stands for."""
    n_people = len(modes.heights)
    if len(shares) == 1:
        return np.zeros((n_people, 1), dtype=np.int64), np.zeros((n_people, 1))
    logs = np.log(shares) + modes.heights + log_volumes(modes.roots)
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    ends = np.cumsum(chances**_FLATTENING, axis=1)
    n_runs = int(np.clip(count // _RUN, 1, _MOST_RUNS))
    marks = (np.arange(n_runs) + 0.5) / n_runs * ends[:, -1:]
    components = (marks[:, :, None] > ends[:, None, :]).sum(axis=2)
    counts = (components[:, :, None] == np.arange(len(shares))).sum(axis=1)
    # Components too unlikely for a run are made up for by the others, in proportion.
    covered = (chances * (counts > 0)).sum(axis=1) / chances.sum(axis=1)
    each = shares[components] / np.take_along_axis(counts, components, 1)
    return components, np.log(each / covered[:, None])


def _matched(offsets: Floats, logs: Floats, centre: Floats, root: Floats) -> tuple[Floats, Floats]:
    """The centre and the root, moved to the pilot's mean and covariance as far as it is trusted."""
    size = offsets.shape[1]
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    effective = 1 / (weights**2).sum(axis=1)[:, None, None]
    mean = offsets @ weights[..., None]
    centred = offsets - mean
    covariance = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
    # A covariance has that many entries to learn, and their noise costs more than a rough shape.
    trust = effective / (effective + size**2)
    root = np.linalg.cholesky(trust * covariance + (1 - trust) * root @ root.swapaxes(1, 2))
    return centre + (mean - centre) * effective / (effective + size / 2), root
