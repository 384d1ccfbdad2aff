"""A fit's summary, as text, as HTML and as a table."""

import html
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from rcgrid.errors import phrase
from rcgrid.postestimation.intervals import normal_reach, percent
from rcgrid.postestimation.ratios import weak_scale
from rcgrid.results.estimates import (
    convergence_columns,
    reference_note,
    with_references,
    within_bounds,
)
from rcgrid.results.formatting import markup
from rcgrid.results.formatting.sheet import Sheet, plain_text
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.results.uncertainty import Estimates, moments_of, normal_covariance, parameters_of
from rcgrid.tastes.draws import check_prob
from rcgrid.tastes.statistics import POSITIVE_WEIGHT


class Summary(str):
    """The text of a summary, which shows as a table in a notebook.

    Attributes
    ----------
    table
        Its numbers, as a DataFrame.
    full_table
        The same with a row for each reference level, as it is shown.
    """

    table: pd.DataFrame
    full_table: pd.DataFrame
    _words: tuple[str, Mapping[str, str], Sequence[str]]

    @classmethod
    def of(
        cls,
        title: str,
        facts: Mapping[str, str],
        table: pd.DataFrame,
        notes: Sequence[str],
        full: pd.DataFrame | None = None,
    ) -> Self:
        """:meta private:"""
        full = table if full is None else full
        width = max(map(len, facts), default=0)
        lines = [plain_text(title)]
        lines += [f"  {name:<{width}}  {plain_text(value)}" for name, value in facts.items()]
        lines += ["", markup.text(Sheet.of(full)), ""]
        lines += [textwrap.fill(plain_text(note), 96) for note in notes]
        summary = cls("\n".join(lines).rstrip())
        summary.table, summary.full_table = table, full
        summary._words = title, facts, notes
        return summary

    def reworded(self, reword: Callable[[str], str]) -> Self:
        """The same, with its facts and notes in other words. :meta private:"""
        title, facts, notes = self._words
        facts = {name: reword(value) for name, value in facts.items()}
        return self.of(title, facts, self.table, [*map(reword, notes)], self.full_table)

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        title, facts, notes = self._words
        items = "".join(
            f"<li>{html.escape(name)}: {html.escape(value)}</li>" for name, value in facts.items()
        )
        return (
            # The two classes keep a notebook from reading a label's dollar signs as mathematics.
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
            f"<ul>{items}</ul>{markup.html(Sheet.of(self.full_table))}"
            f"{''.join(f'<p>{html.escape(note)}</p>' for note in notes)}</div>"
        )


def summarise(fit: FitRecord, prob: float) -> Summary:
    check_prob(prob)
    facts = {
        "data": f"{fit.n_cases:,} cases, {fit.n_people:,} people",
        "log-likelihood": f"{fit.log_likelihood:.3f}",
        "converged": "yes" if fit.converged else "NO",
        **fit.details,
    }
    if (markets := fit.diagnostics.markets) is not None:
        facts["data"] = f"{markets:,} markets, {fit.n_people:,} people"
        if np.isnan(fit.log_likelihood):
            facts["data"] = f"{markets:,} markets without sizes, which count alike"
            facts["log-likelihood"] = "needs the markets' sizes"
    if (effective := fit.diagnostics.effective_people) is not None:
        facts["data"] += f"; with the weights, {effective:,.0f} effective people"
    if fit.model.offset is not None:
        facts["offset"] = fit.model.offset
    if not fit.core.tastes.is_parametric:
        weights = fit.core.tastes.unshifted.weights
        facts["points"] = (
            f"{len(weights):,}, of which {(weights > POSITIVE_WEIGHT).sum():,} above 0.001"
        )
    if fit.tuning is not None:
        facts["penalty"] = f"{fit.tuning.penalty:.5g} ({fit.tuning.criterion})"
    notes = [*filter(None, [reference_note(fit.core.terms)])]
    notes += ["Warning: " + x for x in (*fit.warnings, weak_scale(fit.core, prob)) if x]
    if (price := fit.core.terms.model.wtp_space) is not None:
        notes.append(
            "A term's coefficient is what people would pay for one unit more, in units of "
            f"{price!r}. The scale is the utility of one such unit."
        )
    if (wald := fit.wald_table) is not None:
        column = fit.diagnostics.error_column
        facts["intervals"] = f"{percent(prob)}, from {column}"
        if fit.core.terms.traits.shifts:
            notes.append(
                "The means are those of people whose traits are 0, and the spreads are what the "
                "traits leave unexplained. The fit's distribution covers everyone."
            )
        table = within_bounds(_with_bounds(wald, column, prob), parameters_of(fit).parameters)
        return Summary.of(fit.estimator, facts, table, notes, _full_wald(table, fit, prob))
    if fit.draw_kind == "point":
        notes.append(
            "These are point estimates; " + phrase("bootstrap_command") + " gives intervals."
        )
    else:
        size = fit.core.tastes.draws.size
        facts["draws"] = f"{size:,} ({fit.draw_kind}), {percent(prob)} intervals"
    moments = moments_of(fit)
    table = _moment_table(fit, moments, prob)
    if (held := HeldFixed.of(fit)) is not None:
        notes.append(held.note)
        for name, values in held.bounds(prob).items():
            above = (
                table[name].iloc[: -len(values)]
                if name in table
                else np.full(len(table) - len(values), np.nan)
            )
            table[name] = np.append(above, values)
        if held.errors is not None and fit.draw_kind == "point":
            facts["intervals"] = f"{percent(prob)}, from the first step"
    full = with_references(table, fit, moments, lambda one: dict(one.table(prob).iloc[0]))
    return Summary.of(fit.estimator, facts, table, notes, full)


def _with_bounds(parameters: pd.DataFrame, column: str, prob: float) -> pd.DataFrame:
    """Intervals by the normal approximation."""
    estimates, reach = parameters["estimate"], normal_reach(prob) * parameters[column]
    return parameters.assign(lower=estimates - reach, upper=estimates + reach)


def _full_wald(table: pd.DataFrame, fit: FitRecord, prob: float) -> pd.DataFrame:
    """With reference levels, which under effects coding get both kinds of error."""
    estimates = parameters_of(fit)

    def with_error(column: str) -> pd.DataFrame:
        own = replace(estimates, covariance=normal_covariance(fit, column))
        return with_references(table, fit, own, lambda one: dict(one.table(prob).iloc[0]))

    full = with_error(fit.diagnostics.error_column).copy()
    added = full.index.difference(table.index)
    for column in table.columns.intersection(["std_error", "robust_std_error"]):
        full.loc[added, column] = with_error(column).loc[added, "std_error"]
    return full


def _moment_table(fit: FitRecord, moments: Estimates, prob: float) -> pd.DataFrame:
    table = moments.values.rename_axis("quantity").to_frame("estimate")
    draws = fit.core.tastes.draws
    if draws.size < 2:
        return table
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(moments.draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        table = table.assign(std_error=moments.draws.std(axis=0, ddof=1), lower=lower, upper=upper)
    if fit.draw_kind == "posterior":
        table = table.assign(**convergence_columns(moments.draws, draws.shape))
    return table
