"""The logit's derivatives at a few points, for latent classes. The loops run over cases innermost.

With so few points there is nothing to gain from running over them, as ``logit/loops.py`` does. So
the cases are sorted by size, and the rows are stored by *slot*: the first unchosen row of every
case, then the second of every case that has one, and so on. No row is padding.
"""

from dataclasses import dataclass

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled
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
    person
        (n_cases,) Each case's person.
    """

    x: Floats
    offset: Floats
    starts: Ints
    person: Ints
    n_people: int

    @classmethod
    def of(cls, x: Floats, offset: Floats, layout: Layout) -> "Slots":
        """From (n_rows, n_terms) columns and the (n_rows,) utility that has no coefficient."""
        # The last row, of zeros, is the outside good's.
        both = np.vstack([np.column_stack([x, offset]), np.zeros(x.shape[1] + 1)])
        order = np.argsort(-np.diff(layout.case_starts), kind="stable")
        first, inside = layout.case_starts[order], np.diff(layout.case_starts)[order]
        chosen = np.where(layout.chosen[order] < 0, inside, layout.chosen[order])
        others = inside + layout.outside_good - 1
        sizes = np.searchsorted(-others, -np.arange(others.max()))
        starts = np.append(0, np.cumsum(sizes))
        slot = np.repeat(np.arange(len(sizes)), sizes)
        case = np.arange(len(slot)) - starts[slot]

        def rows(position: Ints) -> Floats:
            return both[np.where(position < inside[case], first[case] + position, -1)]

        apart = np.ascontiguousarray((rows(slot + (slot >= chosen[case])) - rows(chosen[case])).T)
        return cls(apart[:-1], apart[-1], starts, layout.person_of_case[order], layout.n_people)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At (n_points, n_terms) coefficients.

        Returns
        -------
        Each person's log-likelihood (n_points, n_people) and its slopes (n_points, n_terms,
        n_people); and for ``information``, the rows' probabilities and the cases' mean rows.
        """
        n_points, n_terms = points.shape
        n_rows, n_cases = len(self.offset), len(self.person)
        chances, tops = np.empty((n_points, n_rows + n_cases)), np.zeros((n_points, n_cases))
        _utilities(self.x, self.offset, self.starts, points, chances, tops)
        np.exp(chances, out=chances)  # NumPy's is vectorised, and numba's is not.
        means = np.zeros((n_points, n_terms, n_cases))
        totals = chances[:, n_rows:].copy()
        _probabilities(self.x, self.starts, chances, totals, means)
        tops += np.log(totals, out=totals)
        logs = np.zeros((n_points, self.n_people))
        slopes = np.zeros((n_points, n_terms, self.n_people))
        _subtract_by_person(tops, self.person, logs)
        _subtract_by_person(
            means.reshape(-1, n_cases), self.person, slopes.reshape(-1, self.n_people)
        )
        return logs, slopes, chances, means

    def information(self, chances: Floats, means: Floats, weights: Floats) -> Floats:
        """(n_points, n_terms, n_terms) Minus the Hessian, with (n_points, n_people) weights."""
        out = np.zeros((len(weights), len(self.x), len(self.x)))
        _information(self.x, self.starts, chances, means, weights.take(self.person, axis=1), out)
        return out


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
def _subtract_by_person(values: Floats, person: Ints, out: Floats) -> None:
    for case in range(len(person)):
        for k in range(len(values)):
            out[k, person[case]] -= values[k, case]


@compiled
def _add_products(
    x: Floats, first: int, weights: Floats, sign: float, spare: Floats, out: Floats
) -> None:
    """Add the weighted cross-products of the columns of ``x`` from ``first`` on."""
    for k in range(len(x)):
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
