"""Nodes adapted to each person: importance sampling around the peak of their posterior.

Nodes drawn from the population rarely land where one person's likelihood is, and the more rarely
the more coefficients there are. These start from a normal at the person's peak, and are recentred
and reshaped once by a pilot. Under a mixture, each component gets runs of nodes in proportion to
its chance of being theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.modes import Modes
from rcgrid.numerics.nodes import shared_nodes, sobol
from rcgrid.numerics.shapes import coefficients
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator

# People use one of this many scramblings of the nodes, so that their errors average out; fewer if
# those would hold more than this many numbers.
_BLOCKS, _BLOCK_NUMBERS = 256, 2**21
# A lattice, in one or two dimensions, reaches this much further than the normal at the peak.
_LATTICE_WIDENING = 1.25
# A run of nodes that one component takes, and the most runs that a person has.
_RUN, _MOST_RUNS = 16, 64
# Chances of components are flattened by this power, since the peak's normal gives them roughly.
_FLATTENING = 0.7
# The pilot has this many nodes a coefficient, or a quarter of the main set if that is more.
_PILOT_EACH = 12
# A pilot's covariance counts for half when it has this many effective nodes a coefficient.
_HALF_TRUST = 6.0


@lru_cache(maxsize=8)
def _standard_nodes(count: int, size: int, is_lattice: bool, seed: int) -> tuple[Floats, Floats]:
    """(n_blocks, size, n_nodes) nodes, and the logs of their weights for an integral over space."""
    from scipy.special import gammaln, ndtr, ndtri, stdtrit

    if is_lattice:
        nodes, _ = shared_nodes(count, size)
        logs = -np.log(np.exp(-0.5 * (nodes**2).sum(axis=1)).sum() / _LATTICE_WIDENING**size)
        return _LATTICE_WIDENING * nodes.T[None], np.full((1, len(nodes)), logs)
    half = max(count // 2, 1)
    n_blocks = int(np.clip(_BLOCK_NUMBERS // (2 * half * size), 8, _BLOCKS))
    normal = ndtri(sobol(n_blocks * half, size, seed)).reshape(n_blocks, half, 1, size)
    # Student's t in each coordinate bounds the weights, where a likelihood is flat on one side.
    # More dimensions need lighter tails, or nearly every node would be far out in one of them.
    freedom, knots = 6.0 + size, np.linspace(-6.5, 6.5, 1301)
    nodes = np.interp(normal, knots, -np.sign(knots) * stdtrit(freedom, ndtr(-np.abs(knots))))
    nodes = (nodes * np.array([[1.0], [-1.0]])).reshape(n_blocks, 2 * half, size).swapaxes(1, 2)
    top = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * np.log(freedom / 2)
    densities = size * top - (freedom + 1) / 2 * np.log1p(nodes**2 / freedom).sum(axis=1)
    return np.ascontiguousarray(nodes), -densities - np.log(2 * half)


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
    shapes: Sequence[str]
    offsets: Floats
    log_weights: Floats

    def placed(self) -> tuple[Floats, Floats]:
        """(n_people, n_nodes, n_random) coefficients, and the logs of their population weights."""
        n_people, n_runs, size = self.means.shape
        z = self.modes.roots @ self.offsets.reshape(n_people, size, n_runs, -1).swapaxes(1, 2)
        z += self.modes.places[..., None]
        logs = log_volumes(self.modes.roots)[..., None] - 0.5 * np.einsum("nskr,nskr->nsr", z, z)
        points = coefficients(z, self.means, self.factors, self.shapes).swapaxes(1, 2)
        points = points.reshape(n_people, size, -1).swapaxes(1, 2)
        return points, self.log_weights + logs.reshape(n_people, -1)


def log_volumes(roots: Floats) -> Floats:
    return np.asarray(np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1))


def adapt(
    people: Design,
    kernel: Evaluator,
    mixture: tuple[Floats, Floats, Floats],
    shapes: Sequence[str],
    fixed: Floats,
    count: int,
    seed: int = 0,
) -> Adapted:
    """About ``count`` nodes each, from shares, means (which may be by person) and factors."""
    shares, means, factors = mixture
    n_people, size = people.layout.n_people, len(shapes)
    means = np.broadcast_to(means, (n_people, len(shares), size))
    modes = kernel.modes(people, means, factors, shapes, fixed)
    components, run_weights = _runs(shares, modes, count)
    n_runs, everyone = components.shape[1], np.arange(n_people)[:, None]

    def standard(count: int, seed: int) -> Adapted:
        # A lattice is far more accurate, but cannot be split into runs.
        is_lattice = size <= 2 and len(shares) == 1
        count = count if is_lattice else 2 * n_runs * max(count // (2 * n_runs), 1)
        nodes, logs = _standard_nodes(count, size, is_lattice, seed)
        # By label, so that a person's nodes do not depend on who else is in the data.
        block = (people.layout.clusters % np.uint64(len(nodes))).astype(np.int64)
        return Adapted(
            modes=Modes(*(part[everyone, components] for part in modes)),
            means=means[everyone, components],
            factors=factors[components] if len(shares) > 1 else factors[None],
            shapes=shapes,
            offsets=nodes[block],
            log_weights=logs[block]
            + np.log(n_runs)
            + run_weights.repeat(nodes.shape[2] // n_runs, axis=1),
        )

    pilot = standard(max(_PILOT_EACH * max(size, 5), count // 4), seed + 1)
    points, logs = pilot.placed()
    logs += kernel.log_likelihoods(people, points, fixed)
    centre, root = _matched(pilot.offsets, logs)
    main = standard(count, seed)
    return replace(
        main,
        offsets=root @ main.offsets + centre,
        log_weights=main.log_weights + log_volumes(root)[:, None],
    )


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
    covered = (chances * (counts > 0)).sum(axis=1, keepdims=True) / chances.sum(
        axis=1, keepdims=True
    )
    return components, np.log(
        shares[components] / np.take_along_axis(counts, components, 1) / covered
    )


def _matched(offsets: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """The pilot's weighted mean (n_people, n_random, 1), and a root of its shrunken covariance."""
    size = offsets.shape[1]
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    effective = 1 / (weights**2).sum(axis=1)[:, None, None]
    centre = offsets @ weights[..., None]
    centred = offsets - centre
    covariance = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
    trust = effective / (effective + _HALF_TRUST * size)
    root = np.linalg.cholesky(trust * covariance + (1 - trust) * np.eye(size))
    return centre * effective / (effective + size / 2), root
