"""A model's columns on particular data, as arrays, and work on them a chunk at a time."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.logit.plain import contrasts, extreme_rows
from rcgrid.numerics.threads import map_threads, single_blas
from rcgrid.spec.parameter_index import ParameterIndex

# Numbers in one chunk of the kernel: 8 MB, which stays in the processor's cache.
_CHUNK_NUMBERS = 2**20
# Fewer rows than this would make the matrix products on a chunk inefficient.
_LEAST_ROWS = 128


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """What a kernel sees of the data: one row per case and available alternative.

    Attributes
    ----------
    x_random, x_fixed
        (n_rows, n_random) and (n_rows, n_fixed) The columns that the coefficients multiply.
    random, fixed
        Those coefficients' names. A kernel's own parameters are among the fixed, with columns of 0.
    layout
        Its ``case_starts`` (n_cases + 1,) gives each case's first row, then the number of rows;
        its ``outside_good`` says whether there is one.
    alternatives
        (n_rows,) The code of each row's alternative: its position in ``data.alternatives`` of the
        data that was fitted. A label keeps its code on any other data, and a new one gets a
        higher code.
    rows
        (n_rows,) Each row's position in ``data.to_frame()`` of the data in hand, which in a fold or
        a scenario is not the data that was fitted. To read a column, use ``columns``.
    columns
        (n_rows,) values of each of the kernel's ``own_columns``, by name: numbers, or labels.
    traits
        (n_people, n_traits) Each person's traits, less their means in fitting; empty if the model
        has none. The last columns of ``x_fixed`` are their products with those of ``x_random``.
    offset
        (n_rows,) What enters utility with a coefficient of 1, or None. A kernel of your own never
        sees one here: it gets it as the last fixed column, with that coefficient.
    labels
        The label of each code that was fitted; empty under the plain logit, which reads none.
    special
        For the package's own use: where the scale and a kernel's parameters are among the
        coefficients.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
    >>> workspace.design.fixed, workspace.design.x_fixed.shape
    (('cost',), (10779, 1))
    """

    x_random: Floats
    x_fixed: Floats
    random: tuple[str, ...]
    fixed: tuple[str, ...]
    layout: Layout
    alternatives: Ints
    rows: Ints
    traits: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    offset: Floats | None = None
    labels: tuple[Hashable, ...] = ()
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    special: ParameterIndex = field(default_factory=ParameterIndex)
    _position_of_code: Ints | None = None

    @property
    def positions(self) -> Ints:
        """(n_rows,) Each row's position in ``data.alternatives`` of the data in hand.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> workspace.design.positions[:3].tolist()
        [0, 1, 2]
        """
        if self._position_of_code is None:
            return self.alternatives
        return self._position_of_code[self.alternatives]

    @property
    def x(self) -> Floats:
        """(n_rows, n_random + n_fixed) All the columns, the random ones first.

        Examples
        --------
        >>> model = rc.Model(random=["time"], fixed=["cost"])
        >>> workspace = rc.Workspace(model, rc.datasets.mode_canada())
        >>> workspace.design.x.shape
        (10779, 2)
        """
        return np.hstack([self.x_random, self.x_fixed])

    def fixed_utility(self, fixed: Floats) -> Floats:
        """(n_rows,) The utility that everyone shares, at (n_fixed,) coefficients, with any offset.

        :meta private:
        """
        utility = self.x_fixed @ fixed
        return utility if self.offset is None else utility + self.offset

    def moved(self, by: Floats) -> "Design":
        """With (n_rows, n_terms + 1) added to the terms' columns and the offset. :meta private:"""
        random, fixed, offset = np.hsplit(by, [len(self.random), -1])
        fixed = np.pad(fixed, [(0, 0), (0, len(self.fixed) - fixed.shape[1])])
        moved = replace(self, x_random=self.x_random + random, x_fixed=self.x_fixed + fixed)
        if not offset.any():
            return moved
        return replace(moved, offset=offset[:, 0] + (0.0 if self.offset is None else self.offset))

    def offset_as_column(self, fixed: Floats) -> tuple["Design", Floats]:
        """A design without an offset, and coefficients that give the same utility on it.

        :meta private:
        """
        if self.offset is None:
            return self.written_out, fixed
        x_fixed, names = np.column_stack([self.x_fixed, self.offset]), (*self.fixed, "offset")
        design = replace(self.written_out, x_fixed=x_fixed, fixed=names, offset=None)
        return design, np.append(fixed, 1.0)

    @cached_property
    def scales(self) -> Floats:
        """(n_random + n_fixed,) What multiplies each coefficient to make it of order 1.

        :meta private:
        """
        return self.special.scales(self.column_scales)

    @cached_property
    def column_scales(self) -> Floats:
        """(n_random + n_fixed,) How much each column differs within a case, extremes apart.

        :meta private:
        """
        layout = self.layout
        weights = layout.row_weights / (layout.row_weights.sum() or 1.0)
        columns = [*self.x_random.T, *self.x_fixed.T]
        squares = (contrasts(each, layout) ** 2 * ~extreme_rows(each, layout) for each in columns)
        with single_blas():  # Waking BLAS's threads costs far more than these products.
            scales = np.sqrt([weights @ each for each in squares])
            # A user's kernel may take a column that is constant within cases.
            levels = np.sqrt([weights @ column**2 for column in columns])
        return np.where(scales > 0, scales, np.where(levels > 0, levels, 1.0))

    @property
    def compact(self) -> "Design":
        """The same choices on the fewest rows: for market shares, the markets. :meta private:"""
        return self

    @property
    def written_out(self) -> "Design":
        """With rows for each person, as ``dataclasses.replace`` needs of shares. :meta private:"""
        return self

    @cached_property
    def _first_stages(self) -> "Design":
        assert self.layout.is_later is not None
        return self.on_rows(*self.layout.of_cases(~self.layout.is_later))

    @property
    def for_squares(self) -> "Design":
        """The rows of least squares, whose outcomes must have the mixture's mean. :meta private:

        What is left for a later stage of a ranking depends on the person's tastes, so its have not.
        """
        return self if self.layout.is_later is None else self._first_stages

    def pooled(self, values: Floats) -> Floats:
        """(n_people, ...) values for the data's own people: a market's mean. :meta private:"""
        return values

    def tempered(self, design_effect: float) -> "Design":
        """With the weights divided by this, as a posterior takes them. :meta private:"""
        if design_effect == 1:
            return self
        layout = replace(self.layout, weights=self.layout.weights / design_effect)
        return replace(self, layout=layout)

    def take(self, people: Ints) -> "Design":
        """:meta private:"""
        taken = self.on_rows(*self.layout.take(people))
        return replace(taken, traits=self.traits[people]) if self.traits.size else taken

    def on_rows(self, layout: Layout, rows: Ints) -> "Design":
        """These rows, grouped as ``layout`` says. :meta private:"""
        return replace(
            self,
            layout=layout,
            x_random=self.x_random.take(rows, axis=0),
            x_fixed=self.x_fixed.take(rows, axis=0),
            alternatives=self.alternatives[rows],
            rows=self.rows[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            offset=None if self.offset is None else self.offset[rows],
        )

    def by_fold(self, folds: Folds, width: int) -> list[tuple[int, Callable[[], "Design"]]]:
        """Chunks that each lie in one fold, with that fold. A call makes the chunk.

        The copies of a person may lie in several, and a chunk then has its own part of them.

        :meta private:
        """
        portions = folds.portions(self.layout)

        def make(people: Ints, frequencies: Floats) -> Design:
            chunk = self.take(people)
            if not chunk.layout.copies_are_clusters:
                return chunk
            return replace(chunk.written_out, layout=chunk.layout.with_frequencies(frequencies))

        jobs: list[tuple[int, Callable[[], Design]]] = []
        for fold in np.unique(portions.folds).tolist():
            members, counts = (
                a[portions.folds == fold] for a in (portions.people, portions.frequencies)
            )
            for people in self.chunks(width, members):
                jobs.append((fold, partial(make, people, counts[np.searchsorted(members, people)])))
        return jobs

    def sample(self, max_rows: int) -> "Design":
        """All of it if small; otherwise whole clusters, picked by hash, of about this many rows.

        :meta private:
        """
        if self.compact.layout.n_rows <= max_rows:
            return self
        by_hash = np.lexsort((self.layout.clusters, self.layout.weights == 0))
        return self.take(np.sort(self.runs(max_rows, by_hash)[0]))

    def chunks(self, width: int, people: Ints | None = None) -> list[Ints]:
        """Runs of people whose rows, at ``width`` numbers each, make a chunk. :meta private:"""
        return self.runs(max(_CHUNK_NUMBERS // max(width, 16), _LEAST_ROWS), people)

    def runs(self, max_rows: int, people: Ints | None = None) -> list[Ints]:
        """Runs of people with about this many rows. :meta private:"""
        return self.layout.chunks(max_rows, people)

    def map[R](self, function: Callable[["Design"], R], width: int) -> Iterator[R]:
        """``function`` of each chunk of people, on threads, in order. :meta private:"""
        chunks = self.chunks(width)
        if len(chunks) == 1:
            return map_threads(function, [self])
        return map_threads(lambda people: function(self.take(people)), chunks)
