"""Weighted least squares of a price on instruments and controls, and the instruments' strength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcgrid.numerics.arrays import Bools, Floats, Ints

# A column of length 1 that others explain to within this adds nothing to them.
_COLLINEAR = 1e-8


@dataclass(frozen=True, eq=False)
class Strength:
    """The instruments' coefficients with their cluster-robust errors, and the tests of them."""

    coefficients: Floats
    errors: Floats
    f_statistic: float
    effective_f: float
    r_squared: float
    partial_r_squared: float
    n_clusters: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression:
    """(n,) ``outcome`` and ``weights``, and (n, k) columns. An intercept is added to them."""

    outcome: Floats
    instruments: Floats
    controls: Floats
    weights: Floats

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def n_controls(self) -> int:
        return int(self._of_controls.shape[1])

    def residuals(self, factors: Floats | None = None) -> Floats:
        """(n,) With the weights times any (n,) factors, as in a resample."""
        basis, weights = self._of_all, self.weights * (1.0 if factors is None else factors)
        weighted = basis.T * weights
        slopes = np.linalg.lstsq(weighted @ basis, weighted @ self.outcome, rcond=1e-12)[0]
        return np.asarray(self.outcome - basis @ slopes)

    def idle_instruments(self) -> Bools:
        """Which add nothing to the controls and the instruments before them."""
        lengths = np.linalg.norm(self._rooted(_centred(self.instruments)), axis=0)
        return np.asarray(np.abs(self._partial[1].diagonal()) <= _COLLINEAR * lengths)

    def is_exact(self) -> bool:
        return bool(np.linalg.norm(self.residuals()) <= _COLLINEAR * np.linalg.norm(self.outcome))

    def statistics(self, clusters: Ints) -> Strength:
        (basis, triangle), errors = self._partial, self._rooted(self.residuals())
        effects, left = basis.T @ self._rooted(self.outcome), errors @ errors
        explained, size = effects @ effects, len(effects)
        freedom = self.n_rows - size - self.n_controls
        count = len(np.unique(clusters[self.weights > 0]))
        sums = np.array([np.bincount(clusters, each * errors) for each in basis.T])
        sums *= np.sqrt(count / max(count - 1, 1) * (self.n_rows - 1) / freedom)
        spread = self._rooted(self.outcome - np.average(self.outcome, weights=self.weights))
        return Strength(
            coefficients=np.asarray(np.linalg.solve(triangle, effects), dtype=np.float64),
            errors=np.linalg.norm(np.linalg.solve(triangle, sums), axis=1),
            f_statistic=float(explained / size / (left / freedom)),
            effective_f=float(explained / max((sums**2).sum(), 1e-300)),
            r_squared=float(1 - left / (spread @ spread)),
            partial_r_squared=float(explained / (explained + left)),
            n_clusters=count,
        )

    def _rooted(self, values: Floats) -> Floats:
        return np.asarray((values.T * np.sqrt(self.weights)).T)

    @cached_property
    def _of_controls(self) -> Floats:
        return _basis(self._rooted(_with_intercept(self.controls)))

    @cached_property
    def _of_all(self) -> Floats:
        return _basis(_with_intercept(np.hstack([self.controls, self.instruments])))

    @cached_property
    def _partial(self) -> tuple[Floats, Floats]:
        """The QR factors of what the controls leave of the instruments."""
        left = self._rooted(_centred(self.instruments))
        basis, triangle = np.linalg.qr(left - self._of_controls @ (self._of_controls.T @ left))
        return np.asarray(basis, dtype=np.float64), np.asarray(triangle, dtype=np.float64)


def _centred(columns: Floats) -> Floats:
    """Less a value of their own, so that a constant column is exactly 0."""
    return np.asarray(columns - columns[0])


def _with_intercept(columns: Floats) -> Floats:
    return np.column_stack([np.ones(len(columns)), _centred(columns)])


def _basis(columns: Floats) -> Floats:
    """Orthonormal columns that span the same, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns[:, lengths > 0] / lengths[lengths > 0]
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(vectors[:, values > _COLLINEAR])
