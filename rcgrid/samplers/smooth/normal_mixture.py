"""A mixture of normals as weights on the points of a support."""

import numpy as np

from rcgrid.numerics.arrays import Floats, Singles, aligned
from rcgrid.samplers.smooth.components import N_COMPONENTS, prior_on, room
from rcgrid.samplers.smooth.support import Support
from rcgrid.samplers.smooth.trajectory import (
    ROWS_AT_ONCE,
    TERMS_AT_ONCE,
    Packed,
    Room,
    leap,
)


class NormalMixture:
    """Maps vectors of this ``shape``, whose prior is standard normal, to weights on the points."""

    def __init__(self, support: Support) -> None:
        z = support.standard
        self.n_points, self._n_random = z.shape
        rows, columns = np.tril_indices(self._n_random)
        # A log-density is linear in these, so one product gives a component at all the points.
        terms = np.vstack([support.log_volumes, z.T, (z[:, rows] * z[:, columns]).T])
        self.terms = aligned(np.pad(terms, ((0, -len(terms) % TERMS_AT_ONCE), (0, 0))))
        self.prior = prior_on(support)
        self.shape = (N_COMPONENTS + 1, self._n_random + self._n_random**2 + 3)

    def room(self) -> Room:
        densities = aligned(np.zeros((N_COMPONENTS, self.n_points)))
        weights, gradient = (aligned(np.zeros(self.n_points)) for _ in range(2))
        parts = room(self._n_random, len(self.terms))
        return Room(parts, densities, np.zeros(N_COMPONENTS), weights, gradient)

    def weights(self, vectors: Floats) -> Singles:
        """(n_vectors, n_points)"""
        rows = np.zeros((ROWS_AT_ONCE, self.n_points), np.float32)
        flat, own = Packed(rows, np.zeros((ROWS_AT_ONCE, 3))), self.room()
        found = np.empty((len(vectors), self.n_points), np.float32)
        still, force = np.zeros(self.shape), np.zeros(self.shape)
        for vector, out in zip(vectors, found, strict=True):
            leap(self.prior, self.terms, flat, vector, still, 0.0, 0, own, force)
            out[:] = own.weights
        return found
