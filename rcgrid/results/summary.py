"""A fit's summary, as text, as HTML and as a table."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.record import FitRecord
from rcgrid.results.references import reference_note, with_references
from rcgrid.tastes.interval import check_prob, interval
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
    _html: str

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
        shown = full.map(cell_text).rename(index=plain_text).rename_axis(None)
        width = max(map(len, facts), default=0)
        lines = [plain_text(title)]
        lines += [f"  {name:<{width}}  {plain_text(value)}" for name, value in facts.items()]
        lines += ["", shown.to_string(), ""]
        lines += [textwrap.fill(plain_text(note), 96) for note in notes]
        summary = cls("\n".join(lines).rstrip())
        summary.table, summary.full_table = table, full
        items = "".join(
            f"<li>{html.escape(name)}: {html.escape(value)}</li>" for name, value in facts.items()
        )
        summary._html = (
            # The two classes keep a notebook from reading a label's dollar signs as mathematics.
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
            f"<ul>{items}</ul>{shown.to_html(escape=True, border=0)}"
            f"{''.join(f'<p>{html.escape(note)}</p>' for note in notes)}</div>"
        )
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


def plain_text(label: object) -> str:
    """A label with its control characters spelled out, so that a terminal shows it as text."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return plain_text(value)
    if pd.isna(value):
        return ""
    return f"{value:,.1f}".removesuffix(".0") if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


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
    notes += [f"Warning: {warning}" for warning in fit.warnings]
    if (price := fit.core.terms.model.wtp_space) is not None:
        notes.append(
            "A term's coefficient is what people would pay for one unit more, in units of "
            f"{price!r}. The scale is the utility of one such unit."
        )
    if (wald := fit.wald_table) is not None:
        column = fit.diagnostics.error_column
        facts["intervals"] = f"{prob:.0%}, from {column}"
        if fit.core.terms.traits.shifts:
            notes.append(
                "The means are those of people whose traits are 0, and the spreads are what the "
                "traits leave unexplained. The fit's distribution covers everyone."
            )
        table = _with_bounds(wald, column, prob)
        return Summary.of(fit.estimator, facts, table, notes, with_references(table, fit, prob))
    if fit.draw_kind == "point":
        notes.append("These are point estimates; rc.bootstrap gives intervals.")
    else:
        facts["draws"] = f"{fit.core.tastes.draws.size:,} ({fit.draw_kind}), {prob:.0%} intervals"
    table = _moment_table(fit, prob)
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
            facts["intervals"] = f"{prob:.0%}, from the first step"
    return Summary.of(fit.estimator, facts, table, notes, with_references(table, fit, prob))


def _with_bounds(parameters: pd.DataFrame, column: str, prob: float) -> pd.DataFrame:
    """Intervals by the normal approximation, cut off where a spread or a correlation ends."""
    reach = NormalDist().inv_cdf((1 + prob) / 2) * parameters[column]
    kinds = parameters.index.str.extract(r"^(sd|log_sd|half_width|corr)\(.*\)$", expand=False)
    least = np.select([kinds == "corr", kinds.notna()], [-1.0, 0.0], -np.inf)
    most = np.where(kinds == "corr", 1.0, np.inf)
    return parameters.assign(
        lower=np.maximum(parameters["estimate"] - reach, least),
        upper=np.minimum(parameters["estimate"] + reach, most),
    )


def _moment_table(fit: FitRecord, prob: float) -> pd.DataFrame:
    distribution, names = fit.distribution, fit.distribution.core.names
    estimates = [distribution.mean(), distribution.sd(), fit.fixed]
    index = [*(f"mean({n})" for n in names), *(f"sd({n})" for n in names), *fit.fixed.index]
    table = pd.DataFrame({"estimate": np.concatenate(estimates)}, pd.Index(index, name="quantity"))
    if fit.core.tastes.draws.size < 2:
        return table
    parts = [distribution.mean(draws=True), distribution.sd(draws=True)]
    if fit.core.tastes.draws.fixed is not None:
        parts.append(fit.fixed_draws())
    values = np.concatenate([part.values for part in parts], axis=2)
    bounds = np.concatenate([interval(part, prob).values for part in parts])
    columns = {"std_error": values.std(axis=(0, 1), ddof=1), "lower": bounds[:, 0]}
    columns["upper"] = bounds[:, 1]
    if fit.draw_kind == "posterior":
        columns |= _convergence(values)
    for name, column in columns.items():
        table[name] = np.pad(column, (0, len(table) - len(column)), constant_values=np.nan)
    return table


def _convergence(values: Floats) -> dict[str, Floats]:
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"ess_bulk": np.round(array_stats.ess(values, **axes))}
        if len(values) > 1:
            columns["r_hat"] = array_stats.rhat(values, **axes)
    return columns
