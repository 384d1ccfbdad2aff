"""The few clusters that a fold or a resample must be given, for its coefficients to be estimable.

A choice says that the chosen row beat each other row, and the difference of their columns is a
*contrast*. A part of the data cannot estimate a combination of coefficients that moves none of its
contrasts (a level, a reference level or an alternative is absent), or that moves them all one way
(it is never chosen, or always). Adding a cluster that does move it leaves the model as it is, so
every estimator, grid and setting still applies.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rcgrid.errors import first_few
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.layout import Layout
from rcgrid.spec.design import Design

# Contrasts and directions have length 1, and a product under this is rounding.
_ROUNDING = 1e-5
# So many contrasts nearly always show that nothing is lacking, and the rest need not be read.
_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class TopUp:
    """The clusters to add to a part of the data, and the coefficients that needed them."""

    clusters: Ints
    coefficients: tuple[str, ...]


def name_coefficients(top_ups: Iterable[TopUp]) -> str:
    """The coefficients behind these top-ups, each once, for a message."""
    names = dict.fromkeys(name for each in top_ups for name in each.coefficients)
    return first_few(map(repr, names), 8)


@dataclass(frozen=True, eq=False)
class Estimability:
    """What each cluster says about the coefficients.

    Attributes
    ----------
    cluster_of
        (n_people,) Each person's cluster, numbered in the order of its hash; -1 without weight.
    contrasts, owners
        (n_contrasts, n_terms) The contrasts, at length 1, and (n_contrasts,) their clusters.
    opposed
        (n_contrasts,) False where all the data agree with it: perfect separation.
    """

    names: tuple[str, ...]
    cluster_of: Ints
    contrasts: Floats
    owners: Ints
    opposed: Bools

    @classmethod
    def of(cls, design: Design) -> "Estimability":
        design = design.compact
        layout = design.layout
        counted = layout.weights > 0
        cluster_of = np.full(layout.n_people, -1)
        cluster_of[counted] = np.unique(layout.clusters[counted], return_inverse=True)[1]
        contrasts, cases = _contrasts(design)
        owners = cluster_of[layout.person_of_case[cases]]
        telling = (owners >= 0) & contrasts.any(axis=1)
        contrasts, owners = contrasts[telling], owners[telling]
        for column in contrasts.T:
            # The median, so that one huge value does not shrink the rest to rounding.
            column /= np.median(np.abs(column[column != 0])) if column.any() else 1.0
        contrasts /= np.sqrt(np.einsum("ij,ij->i", contrasts, contrasts))[:, None]
        opposed = np.ones(len(contrasts), dtype=bool)
        while not _sample_suffices(contrasts, opposed):
            agreeing = opposed & (contrasts @ _unopposed_direction(contrasts[opposed]) > _ROUNDING)
            if not agreeing.any():
                break
            opposed &= ~agreeing
        return cls((*design.random, *design.fixed), cluster_of, contrasts, owners, opposed)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster_of.max()) + 1

    def top_up(self, present: Bools, rng: np.random.Generator) -> TopUp:
        """What the (n_clusters,) present ones need to estimate all that the whole data can.

        Clusters are added one at a time, each picked at random among those that would help.
        """
        have, needy = present.copy(), np.zeros(len(self.names), dtype=bool)
        if not _sample_suffices(self.contrasts, have[self.owners] & self.opposed):
            # Most gaps concern one column, and closing those first saves a search for each.
            for term, column in enumerate(self.contrasts.T):
                for side in (column > 0, column < 0):
                    owners = self.owners[side & self.opposed]
                    if len(owners) and not have[owners].any():
                        have[rng.choice(np.unique(owners))] = needy[term] = True
            while (gap := self._gap(have[self.owners])) is not None:
                have[rng.choice(np.unique(self.owners[gap[0]]))] = True
                needy |= gap[1]
        names = tuple(name for name, is_needy in zip(self.names, needy, strict=True) if is_needy)
        return TopUp(np.flatnonzero(have & ~present), names)

    def top_ups_of_folds(self, fold_of: Ints, n_folds: int, seed: int) -> tuple[list[TopUp], Bools]:
        """What each of the (n_people,) folds must give back, and (n_people,) who that is."""
        counted, of_cluster = self.cluster_of >= 0, np.empty(self.n_clusters, dtype=np.int64)
        of_cluster[self.cluster_of[counted]] = fold_of[counted]
        top_ups = [
            self.top_up(of_cluster != fold, np.random.default_rng([seed, fold]))
            for fold in range(n_folds)
        ]
        needed = np.concatenate([each.clusters for each in top_ups])
        return top_ups, np.isin(self.cluster_of, needed)

    def _gap(self, have: Bools) -> tuple[Bools, Bools] | None:
        """The absent contrasts that would close a gap and the terms in it, if there is a gap."""
        for among in (self.opposed, np.ones_like(have)):
            unseen = _unseen_directions(self.contrasts[have & among])
            parts = self.contrasts @ unseen
            helpful = among & ~have & (np.linalg.norm(parts, axis=1) > 10 * _ROUNDING)
            if helpful.any():
                sizes = np.abs(parts[helpful] @ unseen.T).max(axis=0)
                return helpful, sizes > 0.01 * sizes.max()
        direction = _unopposed_direction(self.contrasts[have & self.opposed])
        helpful = self.opposed & ~have & (self.contrasts @ direction < -_ROUNDING)
        return (helpful, np.abs(direction) > 0.01) if helpful.any() else None


def _contrasts(design: Design) -> tuple[Floats, Ints]:
    """The chosen row less each row of its case and less the outside good, and their cases."""
    layout, x = design.layout, design.x
    if layout.shares is not None:
        return _of_markets(x, layout)
    chosen = np.zeros((layout.n_cases, x.shape[1]))
    chosen[layout.chosen >= 0] = x[layout.chosen_rows]
    contrasts, cases = chosen[layout.case_of_row], layout.case_of_row
    contrasts -= x
    contrasts[np.abs(contrasts) <= 1e-13 * np.abs(x)] = 0.0
    if layout.outside_good:
        return np.vstack([contrasts, chosen]), np.concatenate([cases, np.arange(layout.n_cases)])
    return contrasts, cases


def _of_markets(x: Floats, layout: Layout) -> tuple[Floats, Ints]:
    """The leader less each option, and each chosen one less the leader, which sum to the rest."""
    shares, market = layout.outcome, layout.case_of_row
    if layout.outside_good:
        x = np.vstack([x, np.zeros((layout.n_cases, x.shape[1]))])
        shares = np.append(shares, layout.outside_shares)
        market = np.append(market, np.arange(layout.n_cases))
    order = np.lexsort((-shares, market))
    leaders = order[np.searchsorted(market[order], np.arange(layout.n_cases))]
    contrasts = x[leaders][market] - x
    contrasts[np.abs(contrasts) <= 1e-13 * np.abs(x)] = 0.0
    return np.vstack([contrasts, -contrasts[shares > 0]]), np.append(market, market[shares > 0])


def _sample_suffices(contrasts: Floats, among: Bools) -> bool:
    """Whether a sample of these contrasts already bounds every coefficient on both sides."""
    rows = np.flatnonzero(among)
    sample = contrasts[rows[:: len(rows) // _SAMPLE + 1]]
    return not _unseen_directions(sample).size and not _unopposed_direction(sample).any()


def _unseen_directions(contrasts: Floats) -> Floats:
    """(n_terms, n_directions) An orthonormal basis of what moves none of the contrasts."""
    values, vectors = np.linalg.eigh(contrasts.T @ contrasts)
    return np.asarray(vectors[:, values < 1e-10 + 1e-14 * values[-1]])


def _unopposed_direction(contrasts: Floats) -> Floats:
    """(n_terms,) A direction that raises some contrasts and lowers none, or zeros if none does.

    There is none exactly when positive multiples of all the contrasts add up to zero (Stiemke's
    lemma). Otherwise the shortest such sum, with multiples of 1 or more, is one.
    """
    from scipy.optimize import nnls

    total, none = contrasts.sum(axis=0), np.zeros(contrasts.shape[1])
    if not len(contrasts):
        return none
    try:
        shortest = total + nnls(contrasts.T, -total, maxiter=100 * (len(total) + 10))[0] @ contrasts
    except RuntimeError:  # Undecided, so the fit's own checks have the last word.
        return none
    length = np.linalg.norm(shortest)
    if length < _ROUNDING or (contrasts @ shortest).min() < -_ROUNDING * length:
        return none
    return np.asarray(shortest / length)
