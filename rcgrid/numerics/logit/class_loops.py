"""The logit's derivatives at a few points, for latent classes. The loops run over cases innermost.

With so few points there is nothing to gain from running over them, as ``logit/loops.py`` does. So
the cases are sorted by size, and the rows are stored by *slot*: the first unchosen row of every
case, then the second of every case that has one, and so on. No row is padding. A choice
experiment shows the same few sets to many people, and cases that are alike are stored once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
from rcgrid.numerics.folds import scramble
from rcgrid.numerics.layout import Layout

# Cases at a time, so that their rows stay in the processor's cache.
_BLOCK = 512
# Anything smaller would make subnormal products, which are a hundred times slower.
_LOG_FLOOR = -200.0


@dataclass(frozen=True, eq=False)
class Slots:
    """Each unchosen option less its case's chosen one.

    Attributes
    ----------
    x, offset
        (n_terms, n_rows) and (n_rows,)
    starts
        (n_slots + 1,) The first row of each slot. Its rows belong to the first so many cases.
    kind, person_starts
        Which of these distinct cases each of the data's is, and each person's first case.
    """

    x: Floats
    offset: Floats
    starts: Ints
    kind: Ints
    person_starts: Ints

    @classmethod
    def of(cls, x: Floats, offset: Floats, layout: Layout) -> "Slots":
        """From (n_rows, n_terms) columns and the (n_rows,) utility that has no coefficient."""
        # The last row, of zeros, is the outside good's.
        both = np.vstack([np.column_stack([x, offset]), np.zeros(x.shape[1] + 1)])
        every = np.argsort(-np.diff(layout.case_starts), kind="stable")
        apart, case, _ = _against_chosen(both, layout, every)
        of_row, hashes = np.zeros(len(case), np.uint64), np.zeros(len(every), np.uint64)
        for column in apart:
            of_row = scramble(of_row + column.view(np.uint64) + np.uint64(1))
        np.add.at(hashes, case, of_row)
        _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
        apart, _, starts = _against_chosen(both, layout, every[np.sort(first)])
        kind = np.argsort(np.argsort(first))[kind][np.argsort(every)]
        return cls(apart[:-1], apart[-1], starts, kind, np.array(layout.person_starts))

    def evaluate(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At (n_points, n_terms) coefficients.

        Returns
        -------
        Each person's log-likelihood (n_points, n_people) and its slopes (n_points, n_terms,
        n_people); and for ``information``, the rows' probabilities and the cases' mean rows.
        """
        n_points, n_terms = points.shape
        n_rows, n_cases = len(self.offset), self._n_cases
        chances, tops = np.empty((n_points, n_rows + n_cases)), np.zeros((n_points, n_cases))
        _utilities(self.x, self.offset, self.starts, points, chances, tops)
        np.exp(chances, out=chances)  # NumPy's is vectorised, and numba's is not.
        means = np.zeros((n_points, n_terms + 1, n_cases))
        totals = chances[:, n_rows:].copy()
        _probabilities(self.x, self.starts, chances, totals, means)
        np.add(tops, np.log(totals, out=totals), out=means[:, -1])
        sums = np.empty((n_points, n_terms + 1, len(self.person_starts) - 1))
        by_case = np.ascontiguousarray(means.reshape(-1, n_cases).T)
        _minus_sums(by_case, self.kind, self.person_starts, sums.reshape(-1, sums.shape[2]))
        return sums[:, -1], sums[:, :-1], chances, means

    def information(self, chances: Floats, means: Floats, weights: Floats) -> Floats:
        """(n_points, n_terms, n_terms) Minus the Hessian, with (n_points, n_people) weights."""
        out = np.zeros((len(weights), len(self.x), len(self.x)))
        by_case = np.zeros((len(weights), self._n_cases))
        _spread_out(weights, self.kind, self.person_starts, by_case)
        _information(self.x, self.starts, chances, means, by_case, out)
        return out

    @cached_property
    def _n_cases(self) -> int:
        return int(self.kind.max()) + 1


def _against_chosen(rows: Floats, layout: Layout, cases: Ints) -> tuple[Floats, Ints, Ints]:
    """For cases sorted by size: their rows by slot, transposed; each one's case; and the starts."""
    first, inside = layout.case_starts[cases], np.diff(layout.case_starts)[cases]
    chosen = np.where(layout.chosen[cases] < 0, inside, layout.chosen[cases])
    others = inside + layout.outside_good - 1
    sizes = np.searchsorted(-others, -np.arange(others.max()))
    starts = np.append(0, np.cumsum(sizes))
    slot = np.repeat(np.arange(len(sizes)), sizes)
    case = np.arange(len(slot)) - starts[slot]

    def at(position: Ints) -> Floats:
        return rows.take(np.where(position < inside[case], first[case] + position, -1), axis=0)

    apart = at(slot + (slot >= chosen[case])) - at(chosen[case])
    return np.ascontiguousarray(apart.T), case, starts


@compiled
def _utilities(
    x: Floats, offset: Floats, starts: Ints, points: Floats, out: Floats, tops: Floats
) -> None:
    """Utilities less their case's greatest, ``tops``: the rows', and then the chosen options'."""
    n_rows, n_cases = len(offset), tops.shape[1]
    for low in range(0, n_cases, _BLOCK):
        for c in range(len(points)):
            top = tops[c, low : low + _BLOCK]
            for slot in range(len(starts) - 1):
                first = starts[slot] + low
                last = min(first + _BLOCK, starts[slot + 1])
                utility, given = out[c, first:last], offset[first:last]
                for i in range(len(utility)):
                    utility[i] = given[i]
                for k in range(len(x)):
                    column, coefficient = x[k, first:last], points[c, k]
                    for i in range(len(utility)):
                        utility[i] += coefficient * column[i]
                for i in range(len(utility)):
                    top[i] = utility[i] if utility[i] > top[i] else top[i]
            for slot in range(len(starts) - 1):
                first = starts[slot] + low
                utility = out[c, first : min(first + _BLOCK, starts[slot + 1])]
                for i in range(len(utility)):
                    utility[i] = max(utility[i] - top[i], _LOG_FLOOR)
            utility = out[c, n_rows + low :]
            for i in range(len(top)):
                utility[i] = max(-top[i], _LOG_FLOOR)


@compiled
def _probabilities(x: Floats, starts: Ints, chances: Floats, totals: Floats, means: Floats) -> None:
    """Add the rows' exponentials to ``totals``, divide by those, and average the rows."""
    for low in range(0, totals.shape[1], _BLOCK):
        for c in range(len(totals)):
            total = totals[c, low:]
            for slot in range(len(starts) - 1):
                first = starts[slot] + low
                chance = chances[c, first : min(first + _BLOCK, starts[slot + 1])]
                for i in range(len(chance)):
                    total[i] += chance[i]
            for slot in range(len(starts) - 1):
                first = starts[slot] + low
                last = min(first + _BLOCK, starts[slot + 1])
                chance = chances[c, first:last]
                for i in range(len(chance)):
                    chance[i] /= total[i]
                for k in range(len(x)):
                    column, mean = x[k, first:last], means[c, k, low:]
                    for i in range(len(chance)):
                        mean[i] += chance[i] * column[i]


@compiled
def _minus_sums(values: Floats, kind: Ints, person_starts: Ints, out: Floats) -> None:
    """Minus each person's sums of (n_cases, n) values, into (n, n_people)."""
    total = np.empty(len(out))
    for person in range(len(person_starts) - 1):
        total[:] = 0.0
        for case in kind[person_starts[person] : person_starts[person + 1]]:
            row = values[case]
            for k in range(len(total)):
                total[k] -= row[k]
        for k in range(len(total)):
            out[k, person] = total[k]


@compiled
def _spread_out(weights: Floats, kind: Ints, person_starts: Ints, out: Floats) -> None:
    """Add people's (n_points, n_people) weights to those of their cases."""
    for c in range(len(weights)):
        row = out[c]
        for person in range(len(person_starts) - 1):
            weight = weights[c, person]
            for case in kind[person_starts[person] : person_starts[person + 1]]:
                row[case] += weight


@compiled
def _add_products(
    x: Floats, first: int, weights: Floats, sign: float, spare: Floats, out: Floats
) -> None:
    """Add the weighted cross-products of the columns of ``x`` from ``first`` on."""
    for k in range(len(out)):
        column = x[k, first:]
        for i in range(len(weights)):
            spare[i] = weights[i] * column[i]
        for m in range(k + 1):
            total, other = 0.0, x[m, first:]
            for i in range(len(weights)):
                total += spare[i] * other[i]
            out[k, m] += sign * total
            out[m, k] = out[k, m]


@compiled
def _information(
    x: Floats, starts: Ints, chances: Floats, means: Floats, weights: Floats, out: Floats
) -> None:
    products, spare = np.empty(_BLOCK), np.empty(_BLOCK)
    for low in range(0, weights.shape[1], _BLOCK):
        for c in range(len(weights)):
            weight = weights[c, low : low + _BLOCK]
            for slot in range(len(starts) - 1):
                first = starts[slot] + low
                chance = chances[c, first : min(first + _BLOCK, starts[slot + 1])]
                for i in range(len(chance)):
                    products[i] = weight[i] * chance[i]
                _add_products(x, first, products[: len(chance)], 1.0, spare, out[c])
            _add_products(means[c], low, weight, -1.0, spare, out[c])
