"""One HTML page that needs no other file."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files

import jinja2
from markupsafe import Markup

from rcgrid import plots
from rcgrid.cli.analysis import Analysis, versions
from rcgrid.cli.report import findings
from rcgrid.cli.report.figures import Figure, Figures
from rcgrid.cli.report.sheets import Sheets
from rcgrid.cli.report.words import Labels, method_of
from rcgrid.results.publishing import markup
from rcgrid.results.publishing.sheet import Sheet
from rcgrid.results.summary import plain_text


@dataclass(frozen=True)
class _Section:
    """A heading, what it is about, and its tables and figures in order."""

    key: str
    title: str
    lead: str
    parts: list[Sheet | Figure | None]


def render_report(analysis: Analysis, warnings: list[str]) -> str:
    """The page. ``warnings`` is read last, so it may still grow while the figures are drawn."""
    settings = analysis.file.sections.report
    labels = Labels(settings.labels)
    figures = Figures(analysis, labels)
    sections = [x for x in _sections(analysis, Sheets(analysis, labels), figures) if any(x.parts)]
    tuning = figures.tuning()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"plain": plain_text, "colour": plots.colour, "method": method_of}
    environment.filters |= {"table": _table, "characters": _characters}
    environment.tests["sheet"] = lambda part: isinstance(part, Sheet)
    template = files("rcgrid.cli.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=settings.title or f"Results of {analysis.file.path.name}",
        table_style=Markup(markup.STYLE),
        fitted=findings.what_was_fitted(analysis, labels),
        predicts=findings.what_predicts_best(analysis),
        matters=findings.what_matters(analysis, labels),
        source=findings.source_of_figures(analysis),
        changes=findings.what_scenarios_do(analysis, labels),
        doubts=[*warnings, *findings.what_is_doubtful(analysis)],
        sections=sections,
        tuning=tuning,
        facts=analysis.loaded.facts(),
        fits=analysis.fits,
        model_file=analysis.file,
        versions=versions(),
    )


def _sections(analysis: Analysis, sheets: Sheets, figures: Figures) -> Iterator[_Section]:
    implied, comparison = analysis.implications, analysis.comparison
    yield _Section(
        "estimates",
        "Estimates",
        "A coefficient is the effect of one unit more on an option's appeal, or utility. A "
        "positive one attracts people, and a negative one puts them off.",
        [sheets.estimates()],
    )
    yield _Section(
        "matters",
        "Part-worths and importance",
        "An attribute's importance is the gap in appeal between its best and worst levels, as a "
        "share of all such gaps. It depends on the range of levels in these data.",
        [*figures.part_worths(), *figures.importance(), sheets.importance()],
    )
    yield _Section(
        "wtp",
        "Willingness to pay",
        "An interval says how well the average payment is known. The spread says how much people "
        "differ from each other, and would remain however much data there were. A level of a "
        "category is valued against its reference level, marked ref.",
        [sheets.listed_wtp(), *figures.wtp(), sheets.wtp()],
    )
    segments: list[Sheet | Figure | None] = []
    for name in implied.classes:
        segments += [*figures.classes(name), sheets.classes(name)]
    yield _Section(
        "segments",
        "Segments",
        "Each class is a group of people with the same tastes. Nobody's class is known for sure.",
        segments,
    )
    yield _Section(
        "scenarios",
        "Scenarios",
        "Shares are what the fits predict for the people in the data. Consumer surplus is what a "
        "change is worth to them, in money, each time that they choose.",
        list(map(sheets.scenario, implied.scenarios)),
    )
    responses: list[Sheet | Figure | None] = []
    for column in (name for name, tables in implied.elasticities.items() if tables):
        sheet, numbers = sheets.elasticities(column)
        caption = f"Elasticities to {sheets.labels(column)}, averaged over cases."
        responses += [*figures.rows(numbers, "percentage change", caption), sheet]
    yield _Section(
        "elasticities",
        "Elasticities",
        "How the chance of choosing each option responds when an attribute of one rises by 1%.",
        responses,
    )
    yield _Section(
        "distributions",
        "How people differ",
        "The random coefficients vary from one person to another. These are their distributions.",
        [*figures.distributions(), sheets.spreads(), sheets.profiles()],
    )
    yield _Section(
        "comparison",
        "Prediction",
        "" if comparison is None else comparison.verdict,
        [sheets.scores(), *figures.scores(), sheets.tests()],
    )


def _table(sheet: Sheet) -> Markup:
    return Markup(markup.html(sheet, styled=False))


def _characters(sheet: Sheet) -> int:
    """About how many go across the table, from which print sizes its type."""
    lines = [line for line in sheet.lines() if line.kind != "heading"]
    total = min(max(len(line.label) for line in lines), 22) + 2.0
    for k, (name, parts) in enumerate(zip(sheet.header, sheet.widths(), strict=True)):
        longest = max(
            len(line.texts[k]) * (0.8 if line.kind == "below" else 0.95) for line in lines
        )
        total += max(sum(parts) + 0.5, longest, 1.1 * max(map(len, name.split() or [""]))) + 1.6
    return round(total)
