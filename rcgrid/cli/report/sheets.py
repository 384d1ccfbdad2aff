"""The report's tables, with words for their headers. They are also what goes to a paper."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rcgrid.cli import scenarios
from rcgrid.cli.analysis import Analysis
from rcgrid.cli.implications import ByFit
from rcgrid.cli.report.findings import lead_of
from rcgrid.cli.report.positions import BY_POSITION, screen_positions
from rcgrid.cli.report.words import Labels
from rcgrid.postestimation.intervals import as_table, from_draws
from rcgrid.results.fit import Fit
from rcgrid.results.publishing import latex, markup, word
from rcgrid.results.publishing.columns import SPREAD
from rcgrid.results.publishing.sheet import Cell, Row, Sheet, number
from rcgrid.results.publishing.table import table

# A table of alternatives shows so many; and their cross elasticities only if they are few.
_MOST_ALTERNATIVES, _MOST_WITH_CROSS = 30, 5
_SCORES = {
    "elpd": ("Held-out log-likelihood", 1),
    "se": ("Its standard error", 1),
    "hit_rate": ("Share of choices predicted", 3),
    "elpd_diff": ("Difference from the best", 1),
    "dse": ("Standard error of the difference", 1),
    "weight": ("Weight in the best blend", 2),
}


@dataclass(frozen=True, eq=False)
class Sheets:
    analysis: Analysis
    labels: Labels

    @property
    def prob(self) -> float:
        return self.analysis.file.sections.report.prob

    def _worded(self, sheet: Sheet, caption: str) -> Sheet:
        """With the fit that the findings quote first, where a phone shows it."""
        lead = lead_of(self.analysis)
        order = sorted(range(len(sheet.header)), key=lambda k: sheet.header[k] != lead)
        rows = [
            replace(row, label=self.labels(row.label), cells=[row.cells[k] for k in order])
            for row in sheet.rows
        ]
        return Sheet([sheet.header[k] for k in order], rows, sheet.notes, caption)

    def _of(self, tables: ByFit, caption: str, *, is_share: bool = False) -> Sheet:
        marked = {name: each.copy(deep=False) for name, each in tables.items()}
        for each in marked.values():
            each.attrs = each.attrs | {"prob": self.prob} | ({"unit": "share"} if is_share else {})
        return self._worded(table(marked, stars=False).core, caption)

    def estimates(self, *, for_paper: bool = False) -> Sheet:
        fits = self.analysis.comparison or self.analysis.fits
        made = (
            table(fits) if for_paper else table(fits, below="interval", prob=self.prob, stars=False)
        )
        sheet, shown_apart = made.core, self.analysis.implications.classes
        if shown_apart and len(self.analysis.fits) > 1 and not for_paper:
            rows = [row for row in sheet.rows if not row.group.startswith("Class ")]
            sheet = replace(sheet, rows=rows, notes=[*sheet.notes, "For classes, see Segments."])
        return self._worded(sheet, "Estimates")

    def importance(self) -> Sheet | None:
        tables = {n: x for n, x in self.analysis.implications.importance.items() if len(x) > 1}
        return self._of(tables, "Importance of the attributes") if tables else None

    def wtp(self) -> Sheet | None:
        """For one unit more of everything."""
        tables = self.analysis.implications.wtp
        if not tables:
            return None
        sheet = self._of(
            self._in_money(tables), f"What people would pay for one unit more{self._unit(tables)}"
        )
        return replace(sheet, rows=[_paid(row) for row in sheet.rows])

    def listed_wtp(self) -> Sheet | None:
        """For the changes that the model file lists."""
        analysis, worded = self.analysis, {}
        changes = analysis.file.sections.report.changes
        for name, each in self._in_money(analysis.implications.listed_wtp).items():
            fit = analysis.fits[name]
            worded[name] = each.rename(
                index={x: f"for {self.labels.paid_for(fit, x, by)}" for x, by in changes.items()}
            )
        if not worded:
            return None
        sheet = self._of(worded, f"What people would pay for these changes{self._unit(worded)}")
        return replace(sheet, rows=[_paid(row) for row in sheet.rows])

    def _unit(self, tables: ByFit) -> str:
        prices = {self.analysis.implications.price_of(self.analysis.fits[name]) for name in tables}
        return f", in units of {self.labels(prices.pop())}" if len(prices) == 1 else ""

    def _in_money(self, tables: ByFit) -> ByFit:
        """With notes that suit a caption which says what is paid for."""
        about = ["A negative amount is what people would pay to avoid it."]
        if at := self.analysis.file.sections.report.at:
            places = ", ".join(f"{self.labels(name)} = {value}" for name, value in at.items())
            about.append(f"Valued at {places}.")
        found = {name: each.copy(deep=False) for name, each in tables.items()}
        for each in found.values():
            is_median = each.attrs["statistic"] == "median"
            own = [f"The estimate is the {'median' if is_median else 'mean'} over people."]
            each.attrs = each.attrs | {"about": [*own, *about]}
        return found

    def classes(self, name: str) -> Sheet:
        profile = self.analysis.implications.classes[name]
        # An attribute whose payments are the same in every class is in the table of all payments.
        parts, names = (profile.index.get_level_values(k) for k in (0, 1))
        varies = profile["estimate"].nunique(axis=1).gt(1)
        varies = varies.groupby([parts, np.array([name.partition("[")[0] for name in names])])
        profile = profile[varies.transform("any").to_numpy() | (parts != "wtp")]
        unit = self.labels(self.analysis.file.sections.report.price)
        groups = {"size": "Size", "taste": "Coefficient", "trait": "Mean among its people"}
        groups["wtp"] = f"Would pay for one unit more, in units of {unit}"
        if (price := self.analysis.fits[name].model.wtp_space) is not None:
            groups["taste"] = f"Coefficient, in units of {self.labels(price)}"
        columns = {
            f"Class {label}": profile.xs(label, axis=1, level="class").rename(index=groups, level=0)
            for label in profile["estimate"].columns
        }
        sizes = {key: each.iloc[:1].set_axis(["share of people"]) for key, each in columns.items()}
        rest = self._of(
            {key: each.iloc[1:] for key, each in columns.items()}, f"The classes of {name}"
        )
        return replace(rest, rows=[*self._of(sizes, "", is_share=True).rows, *rest.rows])

    def scenario(self, name: str) -> Sheet:
        tables, own = (
            self.analysis.implications.scenarios[name],
            self.analysis.file.scenarios.get(name),
        )
        basis = "the data as it is"
        if own is not None and (own.against or own.profiles):
            basis = own.against or "offering nothing"
        groups = {scenarios.SHARE: "Share", scenarios.CHANGE: f"Change in share from {basis}"}
        groups[scenarios.SURPLUS] = f"Consumer surplus, against {basis}"
        first = next(iter(tables.values()))
        rank = first.loc[scenarios.CHANGE if scenarios.CHANGE in first.index else scenarios.SHARE]
        kept = rank["estimate"].abs().nlargest(_MOST_ALTERNATIVES).index
        shares, gains = {}, {}
        for fit, each in tables.items():
            is_gain = each.index.get_level_values(0) == scenarios.SURPLUS
            shares[fit] = each[~is_gain & each.index.isin(kept, level=1)].rename(groups, level=0)
            gains[fit] = (
                each[is_gain]
                .rename(groups, level=0)
                .rename({"": f"gain in each choice{self._unit(tables)}"}, level=1)
            )
        sheet = self._of(
            shares, "Predicted shares in the data as it is" if own is None else name, is_share=True
        )
        if len(rank) > len(kept):
            sheet = replace(
                sheet, notes=[*sheet.notes, "scenarios.csv has the other alternatives."]
            )
        terms = self.analysis.fits[lead_of(self.analysis)].core.terms
        if screen_positions(self.analysis, terms, name, self.labels):
            sheet = replace(sheet, notes=[*sheet.notes, f"{BY_POSITION.capitalize()}."])
        if all(each.empty for each in gains.values()):
            return sheet
        return replace(sheet, rows=[*sheet.rows, *self._of(gains, "").rows])

    def elasticities(self, column: str) -> tuple[Sheet, ByFit]:
        """The table, and its numbers for a figure."""
        shown, what = {}, self.labels(column)
        for name, each in self.analysis.implications.elasticities[column].items():
            has_effect = each["estimate"].fillna(0).ne(0).groupby(level=0).transform("any")
            each = each[has_effect]  # An opt-out has no attributes to change.
            changed, responding = (each.index.get_level_values(k) for k in (0, 1))
            if len(set(responding)) <= _MOST_WITH_CROSS:
                headings = [f"{what} of {self.labels(x)} up 1%" for x in changed]
            else:
                each = each[changed == responding].head(_MOST_ALTERNATIVES)
                headings = [f"Its own {what} up 1%"] * len(each)
            rows = [self.labels(x) for x in each.index.get_level_values(1)]
            shown[name] = each.set_axis(pd.MultiIndex.from_arrays([headings, rows])).dropna(
                how="all"
            )
        sheet = self._of(
            shown, f"Elasticities to {what}: the percentage change in each probability"
        )
        notes = [*sheet.notes, "Means over the cases. elasticities.csv has every pair."]
        return replace(sheet, notes=notes), shown

    def spreads(self) -> Sheet | None:
        """How each random coefficient varies over people."""
        fits = {n: x for n, x in self.analysis.fits.items() if len(x.distribution.weights) > 1}
        if not fits:
            return None
        medians, shares = zip(*(_spread(fit, self.prob) for fit in fits.values()), strict=True)
        sheet = self._of(dict(zip(fits, medians, strict=True)), "How the coefficients vary")
        positive = self._of(dict(zip(fits, shares, strict=True)), "", is_share=True).rows
        rows = [replace(x, group=x.group or "Median over people") for x in sheet.rows]
        rows += [replace(x, group="Share of people for whom it is positive") for x in positive]
        return replace(sheet, rows=rows)

    def profiles(self) -> Sheet | None:
        if (found := self.analysis.tables.get("profile")) is None:
            return None
        tables = {
            str(n): x.set_index("quantity").iloc[:, 1:]
            for n, x in found.groupby("estimator", sort=False)
        }
        sheet = self._of(tables, "Profile intervals")
        note = (
            "The mean over people of each quantity, with an interval that assumes no shape of "
            "tastes. The estimate is that of the likeliest weights on the grid."
        )
        return replace(sheet, notes=[*sheet.notes, note])

    def scores(self) -> Sheet | None:
        if (comparison := self.analysis.comparison) is None:
            return None
        scores, names = comparison.table, list(comparison.fits)
        scores = scores.assign(elpd_diff=scores["elpd"] - scores["elpd"].max())
        rows = [
            Row("", key, label, [Cell(number(scores[key][name], decimals)) for name in names])
            for key, (label, decimals) in _SCORES.items()
            if key in scores
        ]
        given = ", given the same person's other choices" * (comparison.hold_out != "people")
        note = (
            f"Held out: {comparison.held_out}. The score is the log of the probability that a fit "
            f"gave to the held-out choices{given}. Higher is better."
        )
        return self._worded(Sheet(names, rows, [note]), "Scores on held-out choices")

    def tests(self) -> Sheet | None:
        if (found := self.analysis.tables.get("likelihood_ratio")) is None:
            return None
        header = ["Statistic", "Parameters added", "p", "p, allowing for clusters and weights"]
        rows = [
            Row(
                "",
                "",
                f"{x.small} within {x.large}",
                [Cell(number(x.statistic, 2)), Cell(str(x.df)), *map(_p, (x.p, x.robust_p))],
            )
            for x in found.itertuples()
        ]
        if found["robust_p"].isna().all():
            header, rows = header[:-1], [replace(row, cells=row.cells[:-1]) for row in rows]
        notes = ["A small p favours the larger model."]
        if found["boundary"].ne("").any():
            notes.append("Where it adds a spread, p allows for 0 being a boundary.")
        return Sheet(header, rows, notes, "Likelihood-ratio tests")

    def for_paper(self) -> Iterator[Sheet]:
        implied = self.analysis.implications
        every = [self.estimates(for_paper=True), self.wtp(), self.listed_wtp(), self.importance()]
        every += [*map(self.classes, implied.classes), *map(self.scenario, implied.scenarios)]
        every += [self.elasticities(x)[0] for x, tables in implied.elasticities.items() if tables]
        yield from filter(None, [*every, self.scores(), self.tests()])


def _paid(row: Row) -> Row:
    """So that the two halves of a table of payments cannot be confused."""
    return row if row.group == SPREAD else replace(row, group="Average payment, with its interval")


def _p(value: float) -> Cell:
    return Cell("below 0.001" if value < 0.001 else number(value, 3))


def _spread(fit: Fit, prob: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each random coefficient's median and deciles, and the share for whom it is positive."""
    tastes = fit.core.tastes
    fewer, index = tastes.with_draws(tastes.draws.thinned(200)), pd.Index(tastes.names)
    levels = fit.distribution.quantile([0.1, 0.5, 0.9]).to_numpy()
    draws = (
        type(fit.distribution).of(fewer).quantile(0.5, draws=True).values.reshape(-1, len(index))
    )
    medians = as_table(from_draws(levels[1], draws, prob), index, prob)
    medians[["people_q10", "people_q90"]] = levels[[0, 2]].T
    estimate, drawn = (
        1 - np.hstack([fewer.marginal_cdf(k, np.zeros(1), each) for k in range(len(index))])
        for each in (False, True)
    )
    return medians, as_table(from_draws(estimate[0], drawn, prob), index, prob)


def write_for_paper(sheets: Sequence[Sheet], formats: Mapping[str, Path]) -> None:
    """All the tables in one file of each format."""
    if "word" in formats:
        word.write(sheets, formats["word"])
    writers = {"latex": lambda x: latex.write(x, None, False), "html": markup.html}
    writers["markdown"] = markup.markdown
    for name in writers.keys() & formats.keys():
        text = "\n".join(map(writers[name], sheets))
        text = {
            "latex": latex.whole(text),
            "html": f'<!doctype html><meta charset="utf-8">\n{text}',
        }.get(name, text)
        formats[name].write_text(text, encoding="utf-8")
