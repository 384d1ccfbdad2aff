"""The fields of a fit and of a comparison, as the records that summaries, trees and files take."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import hash_labels, plain_index
from rcgrid.errors import explaining
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.folds import scramble
from rcgrid.numerics.layout import Layout
from rcgrid.postestimation.fitted import Fitted
from rcgrid.results.diagnostics import FitDiagnostics, Tuning
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import DrawKind

if TYPE_CHECKING:
    import xarray as xr

type HoldOut = Literal["people", "cases"] | int


@dataclass(frozen=True)
class Sample:
    """Two numbers, from which no choice can be read back.

    Attributes
    ----------
    null_log_likelihood
        With equal shares for what is on offer.
    signature
        A checksum of what was offered and chosen, and of the weights. It ignores the order of the
        rows and every attribute. Partitioned data has none.
    """

    null_log_likelihood: float
    signature: float | None = None


def null_log_likelihood(layout: Layout) -> float:
    options = np.diff(layout.case_starts) + layout.outside_good
    return -float(layout.weights[layout.person_of_case] @ np.log(options))


def signature_of(data: ChoiceData) -> float:
    """The weighted sum of a random number for each row, set by its labels and its answer."""
    core, layout = data.core, data.core.layout
    # People's labels stay out, since the same choices may be fitted with and without them.
    labels = core.table[core.roles.case].take(core.rows[layout.case_starts[:-1]])
    codes, distinct = plain_index(labels).factorize()
    cases = scramble(hash_labels(distinct))[codes][layout.case_of_row]
    rows = scramble(cases ^ hash_labels(data.alternatives)[core.alternative_codes])
    if layout.places is not None:
        rows = scramble(rows + (2 * layout.places + layout.in_pairs).astype(np.uint64))
    numbers = rows / 2.0**64 - 0.5 + (scramble(rows) / 2.0**64 - 0.5) * layout.outcome
    return float(layout.row_weights @ numbers)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord:
    """``Fit`` documents the fields, and adds the methods."""

    estimator: str
    distribution: Distribution
    log_likelihood: float
    n_cases: int
    n_people: int
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Mapping[str, str] = field(default_factory=dict)
    parameters: pd.DataFrame | None = None
    selection: pd.DataFrame | None = None
    tuning: Tuning | None = None
    diagnostics: FitDiagnostics = field(default_factory=FitDiagnostics)
    sample_stats: "xr.Dataset | None" = None
    _terms: Terms
    _fixed: Floats | None = None
    _covariances: Mapping[str, Floats] = field(default_factory=dict)
    _sample: Sample | None = None

    def __post_init__(self) -> None:
        # A distribution that a user puts in with dataclasses.replace has no fixed coefficients.
        tastes = self.distribution.core
        if len(tastes.fixed) != len(self._terms.fixed_names) and self._fixed is not None:
            tastes = replace(tastes, fixed=self._fixed)
            object.__setattr__(self, "distribution", Distribution.of(tastes))
        object.__setattr__(self, "_fixed", tastes.fixed)
        if self.parameters is not None:
            explaining(self.parameters, self._terms.fixed_names)

    @property
    def core(self) -> Fitted:
        """What the answers are computed from. :meta private:"""
        return Fitted(self._terms, self.distribution.core)

    @property
    def wald_table(self) -> pd.DataFrame | None:
        """``parameters``, if intervals come from their standard errors. :meta private:"""
        return self.parameters if self.draw_kind in ("asymptotic", "point") else None

    @property
    def covariances(self) -> Mapping[str, Floats]:
        """Of ``parameters``, by the column of errors that each is behind. :meta private:"""
        return self._covariances

    @property
    def sample(self) -> Sample | None:
        """What is known of the data; an older file has nothing. :meta private:"""
        return self._sample

    @property
    def model(self) -> Model:
        """The model that was fitted.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.model.fixed
        ('time', 'cost')
        """
        return self._terms.model

    @property
    def fixed(self) -> pd.Series:
        """The fixed coefficients, by name.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.fixed.round(3).to_dict()
        {'time': -0.016, 'cost': -0.02}
        """
        index = pd.Index(self._terms.fixed_names, name="term", dtype="str")
        values = pd.Series(self.core.tastes.fixed.copy(), index=index, name="fixed")
        return explaining(values, self._terms.fixed_names)

    @property
    def draw_kind(self) -> DrawKind:
        """What ``draws=True`` gives: "posterior", "prior", "bootstrap", "asymptotic" or "point".

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> fit.draw_kind
        'asymptotic'
        """
        return self.core.tastes.draws.kind

    def fixed_draws(self) -> "xr.DataArray":
        """The fixed coefficients in every draw; constant where they were frozen.

        Returns
        -------
        xarray.DataArray
            (chain, draw, term), for ``interval`` and ArviZ.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
        >>> rc.interval(fit.fixed_draws()).sel(term="cost").round(3).values.tolist()
        [-0.021, -0.018]
        """
        tastes, names = self.core.tastes, list(self._terms.fixed_names)
        draws = tastes.draws.label(tastes.fixed_values(True), ["term"], {"term": names}, "fixed")
        return draws.assign_attrs(held=1) if tastes.draws.fixed is None else draws


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ComparisonRecord[F: FitRecord]:
    """``Comparison`` documents the fields, and adds the methods."""

    table: pd.DataFrame
    pointwise: "xr.DataArray"
    fits: Mapping[str, F]
    folds: int
    warnings: tuple[str, ...] = ()
    hold_out: HoldOut = "people"
    n_held_out_cases: int | None = None
