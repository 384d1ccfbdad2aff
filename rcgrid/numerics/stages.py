"""Rankings and best-worst answers as the choices that they amount to under a logit."""

from dataclasses import dataclass, replace

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.layout import WORST, Layout
from rcgrid.numerics.logit.pairs import row_pairs


@dataclass(frozen=True, eq=False)
class Stages:
    """Choices by the same people. A row's utility is that of one row of the task less another's.

    Attributes
    ----------
    plus, minus
        (n_rows,) Those two rows, or -1 for none.
    """

    layout: Layout
    plus: Ints
    minus: Ints

    @classmethod
    def of(cls, tasks: Layout) -> "Stages":
        return _in_pairs(tasks) if tasks.in_pairs else _in_turn(tasks)

    @property
    def rows(self) -> Ints:
        """(n_rows,) The row of the task that each one is about."""
        return np.where(self.plus >= 0, self.plus, self.minus)

    def values(self, of_task: Floats) -> Floats:
        """(n_rows, ...) from the tasks' columns."""
        padded = np.concatenate([of_task, np.zeros((1, *of_task.shape[1:]))])
        values = padded.take(self.plus, axis=0)
        values -= padded.take(self.minus, axis=0)
        return values


def n_stage_rows(tasks: Layout) -> int:
    """At least as many rows as the stages have."""
    sizes = np.diff(tasks.case_starts)
    answered = np.bincount(tasks.case_of_row, tasks.places != 0)
    return int(sizes @ (sizes if tasks.in_pairs else answered))


def _in_turn(tasks: Layout) -> Stages:
    """The best of all, the best of the rest and so on; and last any worst, with signs reversed."""
    assert tasks.places is not None
    places, task = tasks.places, tasks.case_of_row
    n_ranked, n_worst = (
        np.bincount(task[each], minlength=tasks.n_cases) for each in (places > 0, places == WORST)
    )
    # The only option that is left is no choice.
    n_stages = np.maximum(np.minimum(n_ranked + n_worst, np.diff(tasks.case_starts) - 1), 1)
    firsts = np.append(0, np.cumsum(n_stages))
    times = np.minimum(np.where(places > 0, places, n_stages[task]), n_stages[task])
    rows = np.repeat(np.arange(tasks.n_rows), times)
    turn = np.arange(len(rows)) - (np.cumsum(times) - times)[rows]
    order = np.argsort(firsts[task[rows]] + turn, kind="stable")
    rows, turn = rows[order], turn[order]
    starts = np.append(0, np.cumsum(np.bincount(firsts[task[rows]] + turn)))
    is_reversed = turn == n_ranked[task[rows]]
    is_chosen = places[rows] == np.where(is_reversed, WORST, turn + 1)
    layout = replace(
        tasks,
        case_starts=starts,
        person_starts=firsts[tasks.person_starts],
        chosen=np.flatnonzero(is_chosen) - starts[:-1],
        places=None,
        is_later=turn[starts[:-1]] > 0,
    )
    return Stages(layout, np.where(is_reversed, -1, rows), np.where(is_reversed, rows, -1))


def _in_pairs(tasks: Layout) -> Stages:
    """One choice among the ordered pairs, by the difference between their utilities."""
    assert tasks.places is not None
    best, worst = row_pairs(tasks, np.ones(tasks.n_rows, dtype=bool))
    best, worst = best[best != worst], worst[best != worst]
    sizes = np.diff(tasks.case_starts)
    starts = np.append(0, np.cumsum(sizes * (sizes - 1)))
    is_chosen = (tasks.places[best] == 1) & (tasks.places[worst] == WORST)
    chosen = np.flatnonzero(is_chosen) - starts[:-1]
    layout = replace(tasks, case_starts=starts, chosen=chosen, places=None, in_pairs=False)
    return Stages(layout, best, worst)
