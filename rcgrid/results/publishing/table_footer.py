"""What stands under a table of fits: their statistics, and the notes that a reader needs."""

import math
from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from rcgrid.errors import Message, first_few, parts_of
from rcgrid.postestimation.ratios import weak_scale
from rcgrid.results.estimates import dissimilarities, error_kind, reference_note, statistics_of
from rcgrid.results.formatting.sheet import Cell, Row, number
from rcgrid.results.frozen import NOT_CONVERGED, HeldFixed
from rcgrid.results.record import FitRecord

FIT = "Fit"
_STATISTICS = {
    "log_likelihood": ("Log-likelihood", 1),
    "null_log_likelihood": ("Log-likelihood of equal shares", 1),
    "elpd": ("Held-out log-likelihood", 1),
    "n_parameters": ("Parameters", 0),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
    "pseudo_r2": ("Pseudo R-squared", 3),
    "n_cases": ("Cases", 0),
    "n_people": ("People", 0),
    "n_markets": ("Markets", 0),
}


def statistics_table(fits: Mapping[str, FitRecord], scores: pd.Series | None) -> pd.DataFrame:
    """(statistic x fit), without what no fit has."""
    table = pd.DataFrame({name: statistics_of(fit) for name, fit in fits.items()})
    if scores is not None:
        table.loc["elpd"] = scores
    return table.reindex(list(_STATISTICS)).dropna(how="all")


def statistic_rows(fits: Mapping[str, FitRecord], table: pd.DataFrame) -> list[Row]:
    rows = []
    for name, values in table.iterrows():
        label, decimals = _STATISTICS[name]
        rows.append(Row(FIT, name, label, [Cell(number(x, decimals)) for x in values]))

    def add(name: str, label: str, words: Callable[[FitRecord], str]) -> None:
        rows.append(Row(FIT, name, label, [Cell(words(fit)) for fit in fits.values()]))

    if any(fit.model.wtp_space for fit in fits.values()):
        add("unit", "Coefficients in", lambda fit: "money" if fit.model.wtp_space else "utility")
    add("errors", "Uncertainty", _uncertainty)
    if not all(fit.converged for fit in fits.values()):
        add("converged", "Converged", lambda fit: "yes" if fit.converged else "NO")
    return rows


def _uncertainty(fit: FitRecord) -> str:
    held, kind = HeldFixed.of(fit), error_kind(fit)
    return "first step" if kind == "none" and held and held.errors is not None else kind


def notes_on(fits: Mapping[str, FitRecord], has_stars: bool) -> list[str]:
    def of_each(fit: FitRecord) -> Iterable[str | None]:
        yield reference_note(fit.core.terms)
        yield _base_note(fit)
        yield held.note if (held := HeldFixed.of(fit)) else None
        yield weak_scale(fit.core, 0.95)
        if has_stars and fit.draw_kind == "posterior":
            yield "A posterior gives its mean and standard deviation, and has no stars."
        elif has_stars and dissimilarities(fit):
            yield "A dissimilarity is tested against 1."
        if not fit.converged:
            yield NOT_CONVERGED

    notes = attributed({name: filter(None, of_each(fit)) for name, fit in fits.items()})
    signatures = [fit.sample.signature for fit in fits.values() if fit.sample]
    known = [each for each in signatures if each is not None]
    if len({fit.n_cases for fit in fits.values()}) > 1 or not all(
        math.isclose(each, known[0], rel_tol=1e-9, abs_tol=1e-6) for each in known
    ):
        notes.append("The fits are of different data, so their likelihoods cannot be compared.")
    return notes


def attributed(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Each note once, led by the columns that it is about unless that is all of them."""
    about: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            about.setdefault(note, []).append(name)
    return [
        note if len(names) == len(notes) else f"For {first_few(names, 20)}: " + _lowered(note)
        for note, names in about.items()
    ]


def _lowered(note: str) -> str:
    first, *rest = parts_of(note)
    return Message.of(first[:1].lower() + first[1:], *rest) if isinstance(first, str) else note


def _base_note(fit: FitRecord) -> str | None:
    terms = fit.core.terms
    own = {term.alternative for term in (*terms.random, *terms.fixed) if term.column is None}
    bases = [each for each in terms.alternatives if each not in own]
    if not fit.model.constants or len(bases) != 1:
        return None
    return f"Constants are measured against {bases[0]}."
