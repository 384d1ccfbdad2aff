"""Fits on their data, with the report's settings: what every answer of the report is made from."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed, text_of
from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.registry import BY_CLASS
from rcgrid.postestimation.intervals import TableInfo
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.publishing.table_footer import attributed
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility
from rcgrid.study.gathering import held_warnings, unless_refused, warn_of
from rcgrid.study.loading import Loaded
from rcgrid.study.model_file import ModelFile
from rcgrid.study.report.words import Labels
from rcgrid.study.scenarios import Scenario
from rcgrid.study.schema import listed, place
from rcgrid.study.sections import ReportSection

# A table for each fit that has one, by the fit's name.
type ByFit = dict[str, pd.DataFrame]
type Result = Fit | Comparison | Mapping[str, Fit]


@dataclass(frozen=True, eq=False)
class Analysis:
    """Fits by name, their comparison if there was one, and the model file if there was one.

    ``worded`` puts a message in its reader's words: by default Python's.
    """

    loaded: Loaded
    fits: Mapping[str, Fit]
    comparison: Comparison | None
    settings: ReportSection
    scenarios: Mapping[str, Scenario]
    file: ModelFile | None = None
    worded: Callable[[str], str] = str
    computed: dict[object, Any] = field(default_factory=dict)

    @property
    def data(self) -> ChoiceData:
        return self.loaded.data

    @cached_property
    def offered(self) -> ChoiceData:
        return self.data.without_choices()

    @property
    def prob(self) -> float:
        return self.settings.prob

    @property
    def labels(self) -> Labels:
        return Labels(self.settings.labels)

    @property
    def random(self) -> tuple[str, ...]:
        names = (name for fit in self.fits.values() for name in fit.distribution.core.names)
        return tuple(dict.fromkeys(names))

    def with_random(self, name: str) -> dict[str, Fit]:
        return {key: fit for key, fit in self.fits.items() if name in fit.distribution.core.names}

    @cached_property
    def lead(self) -> str:
        """The fit to quote: the best that converged; or one as good, if only that has draws."""
        fits, comparison = self.fits, self.comparison
        behind = [] if comparison is None else comparison.behind
        return min(
            fits if comparison is None else map(str, comparison.table.index),
            key=lambda x: (not fits[x].converged, x in behind, fits[x].draw_kind == "point"),
        )

    def price_of(self, fit: Fit) -> str | None:
        return self.settings.price or fit.model.wtp_space

    def for_each(self, what: str, compute: Callable[[Fit], pd.DataFrame | None]) -> ByFit:
        """A warning that several fits give comes once, and names them unless it is about all."""
        found, doubts = {}, {}
        for name, fit in self.fits.items():
            with held_warnings() as doubts[name]:
                if (table := marked(what, partial(compute, fit))) is not None:
                    found[name] = table
        warn_of(attributed(doubts))
        return found


def named_fits(result: Result) -> dict[str, Fit]:
    """A single fit is named after its method."""
    if isinstance(result, Fit):
        method = BY_CLASS.get(result.estimator)
        return {method.name if method else result.estimator: result}
    fits = result.fits if isinstance(result, Comparison) else result
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise SpecificationError(
            'Give a fit, a Comparison, or fits by name, as in {"fkrb": fit, "normal": other}; not '
            f"this {type(result).__name__}."
        )
    return {str(name): fit for name, fit in fits.items()}


def once[T](compute: Callable[[Analysis], T]) -> Callable[[Analysis], T]:
    """Keep a function's result with the analysis, for a table, a figure and a finding to share."""

    def kept(analysis: Analysis) -> T:
        if compute not in analysis.computed:
            analysis.computed[compute] = compute(analysis)
        result: T = analysis.computed[compute]
        return result

    return kept


def by_fit(
    what: str,
) -> Callable[[Callable[[Analysis, Fit], pd.DataFrame | None]], Callable[[Analysis], ByFit]]:
    """Turn a function of one fit into one of the analysis. ``what`` names it if it is refused."""
    return lambda compute: once(lambda x: x.for_each(what, partial(compute, x)))


def marked(what: str, compute: Callable[[], pd.DataFrame | None]) -> pd.DataFrame | None:
    """``unless_refused``, noting the rows that were warned of: all, unless ``compute`` says."""
    with held_warnings() as doubts:
        table = unless_refused(what, compute)
    warn_of(doubts)
    if table is not None and TableInfo.of(table).warned is None:
        TableInfo(warned=list(table.index) if doubts else []).on(table)
    return table


def unwarned(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a ``marked`` table that no warning came with."""
    warned = TableInfo.of(table).warned or ()
    return table[[row not in warned for row in table.index]]


def check_report(report: ReportSection, models: list[Terms], data: ChoiceData, where: str) -> None:
    """Refuse a misspelt name. Among several models, a name need belong to only one."""
    named = models[0].named
    names = named(x for terms in models for x in (*terms.random_names, *terms.fixed_names))
    read = [(terms, x) for terms in models for term in terms.in_utility for x in term.columns]
    columns = [name for _, name in read]
    numbers = [name for terms, name in read if name not in terms.levels]
    followed = [x for terms, x in read if Utility.of(terms).attribute(x)]
    priced = [] if report.price is None else [report.price]
    prices = [*names, *followed, *filter(None, (terms.model.wtp_space for terms in models))]
    valued = named(name for name in (*names, *followed) if name not in priced)
    profiled = sorted({name for each in report.profiled.values() for name in each.columns})
    grouped = [name for own in report.attributes.values() for name in own]
    labels = [*names, *report.attributes, *map(text_of, data.alternatives), *data.columns]
    for terms in models:
        labels += [text_of(level) for own in terms.levels.values() for level in own]
        labels += [*terms.columns, *(name for each in terms.categories for name in each.names)]
    for key, given, known, kind in (
        ("profile", profiled, names, "a coefficient of the model"),
        ("price", priced, prices, "a coefficient of the model"),
        ("wtp", report.changes, valued, "another coefficient"),
        ("at", report.at, [*columns, "alternative"], "a column of the model"),
        ("elasticities", listed(report.elasticities), numbers, "a column of numbers in the model"),
        ("attributes", grouped, columns, "a column of the model"),
        ("traits", listed(report.traits), list(data.columns), "a column of the data"),
        ("labels", report.labels, [*labels, "constant", "alternative"], "a name in the model"),
    ):
        require_names(f"In {place(where)}, {key}", given, known, kind)


def require_names(where: str, given: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in given:
        if composed(name) not in map(composed, known):
            raise SpecificationError(
                f"{where} names {name!r}, which is not {kind}. {suggest(name, known)}"
            )
