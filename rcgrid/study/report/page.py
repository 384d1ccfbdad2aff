"""One HTML page that needs no other file, and the findings that belong to no one answer."""

import platform
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from importlib.resources import files

import jinja2
import numpy as np
from markupsafe import Markup

from rcgrid import __version__, plots
from rcgrid.errors import phrase
from rcgrid.estimators.registry import BY_CLASS
from rcgrid.postestimation.intervals import percent
from rcgrid.results.fit import Fit
from rcgrid.results.formatting import markup
from rcgrid.results.formatting.sheet import Sheet, plain_text
from rcgrid.results.frozen import NOT_CONVERGED, HeldFixed
from rcgrid.results.publishing.table_footer import attributed
from rcgrid.study.loading import effective_people
from rcgrid.study.report.analysis import Analysis
from rcgrid.study.report.answers import ANSWERS, SECTIONS
from rcgrid.study.report.parts import Figure
from rcgrid.study.report.words import WITHHELD, Labels, listing

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "cvxpy", "pymc", "arviz", "matplotlib")


def versions() -> dict[str, str]:
    own = {"rcgrid": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def render_report(analysis: Analysis, warnings: Iterable[str]) -> str:
    """The page. ``warnings`` is read last, so it may still grow while the figures are drawn."""
    file, comparison = analysis.file, analysis.comparison
    leads = {} if comparison is None else {"comparison": comparison.verdict}
    sections = [
        {"key": key, "title": title, "lead": leads.get(key, lead), "parts": parts}
        for key, (title, lead) in SECTIONS.items()
        if (parts := _parts(analysis, key))
    ]
    models = {name: [f"rc.{fit.model!r}"] for name, fit in analysis.fits.items()}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"plain": plain_text, "colour": plots.colour, "method": _method}
    environment.filters |= {"table": _table, "characters": _characters}
    environment.tests["sheet"] = lambda part: isinstance(part, Sheet)
    template = files("rcgrid.study.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=analysis.settings.title or (f"Results of {file.path.name}" if file else "Results"),
        table_style=Markup(markup.STYLE),
        fitted=_what_was_fitted(analysis),
        predicts=_what_predicts_best(analysis),
        matters=_findings(analysis, of_scenarios=False),
        source=_source_of_figures(analysis),
        changes=_findings(analysis, of_scenarios=True),
        sections=sections,
        tuning=_parts(analysis, "diagnostics"),
        doubts=[*dict.fromkeys(warnings), *_what_is_doubtful(analysis)],
        facts=analysis.loaded.facts(analysis.fits.values()),
        fits=analysis.fits,
        settings_title=f"The model file, {file.path.name}" if file else "The model",
        settings_text=file.text if file else "\n".join(attributed(models)),
        versions=versions(),
    )


def _parts(analysis: Analysis, section: str) -> list[Sheet | Figure]:
    parts = (part for each in ANSWERS if each.section == section for part in each.parts(analysis))
    return [made for part in parts if (made := part if isinstance(part, Sheet) else part())]


def _findings(analysis: Analysis, *, of_scenarios: bool) -> list[str]:
    if not of_scenarios and not analysis.fits[analysis.lead].converged:
        return [f"The estimates are {WITHHELD}."]
    answers = (each for each in ANSWERS if (each.section == "scenarios") == of_scenarios)
    return [sentence for each in answers for sentence in each.finding(analysis)]


def _method(fit: Fit) -> str:
    return BY_CLASS[fit.estimator].description if fit.estimator in BY_CLASS else fit.estimator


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


def _what_was_fitted(analysis: Analysis) -> Iterator[str]:
    core, fits, labels = analysis.data.core, analysis.fits, analysis.labels
    layout, options = core.layout, [labels(x) for x in analysis.data.alternatives]
    noun = "choices" if core.answers is None else core.answers.noun
    size = f"{layout.total_cases:,.0f} {noun} by {layout.total_people:,.0f} people"
    if layout.shares is not None:
        size = f"the shares of {layout.n_cases:,} markets"
    elif core.roles.person is None:
        size = f"{layout.total_cases:,.0f} {noun}"
    options += ["an outside good"] * layout.outside_good
    among = listing(options) if len(options) <= 8 else f"{len(options):,} alternatives"
    yield f"The data are {size}, among {among}."
    if (effective := effective_people(fits.values())) is not None:
        yield f"With the sampling weights, they count as {effective:,.0f} effective people."
    yield from attributed({name: [_model_in_words(fit, labels)] for name, fit in fits.items()})


def _model_in_words(fit: Fit, labels: Labels) -> str:
    terms = fit.core.terms

    def named(columns: list[str]) -> str:
        return listing(map(labels, dict.fromkeys(columns)))

    every = [name for term in terms.in_utility for name in term.columns]
    every += ["constants"] * any(term.column is None for term in (*terms.random, *terms.fixed))
    words = f"The model explains them by {named(every)}."
    if varying := [name for term in terms.random for name in term.columns or [term.name]]:
        words += f" It lets tastes for {named(varying)} differ among people"
        traits = [name for term in terms.traits.terms for name in term.columns]
        words += f", in part by their {named(traits)}." if traits else "."
    return words


def _what_predicts_best(analysis: Analysis) -> Iterator[str]:
    comparison, (name, *others) = analysis.comparison, analysis.fits
    if not others:
        yield f"Only {name} was fitted, so there is nothing to compare it with."
        if np.isfinite(score := analysis.fits[name].statistics["pseudo_r2"]):
            yield f"Its pseudo R-squared is {score:.2f}, where guessing scores 0 and certainty 1."
    elif comparison is None:
        yield "These fits were not tested on choices that they had not seen. rc.compare does that."
    else:
        yield "Each fit was tested on choices that it had not seen."
        (name, *others), behind = map(str, comparison.table.index), comparison.behind
        if not behind:
            yield f"{name} scores highest, but by so little that it may be chance."
            yield "These data do not say which predicts best."
        else:
            yield f"{name} predicts them best, and clearly better than {listing(behind)}."
            if level := [each for each in others if each not in behind]:
                yield f"Its lead over {listing(level)} may be chance."
    if comparison is not None and "hit_rate" in comparison.table:
        rate = comparison.table["hit_rate"][name]
        yield f"In {rate:.0%} of the unseen choices, {name} picked the option that was chosen."


def _source_of_figures(analysis: Analysis) -> str:
    words = [f"These figures are from {analysis.lead}."] * (len(analysis.fits) > 1)
    if analysis.fits[analysis.lead].draw_kind != "point":
        words.append(f"Parentheses hold {percent(analysis.prob)} intervals.")
    return " ".join(words)


def _what_is_doubtful(analysis: Analysis) -> list[str]:
    """What no warning says."""

    def of(fit: Fit) -> Iterator[str]:
        if not fit.converged:
            yield NOT_CONVERGED
        if fit.draw_kind == "point":
            yield (
                "The estimates of tastes have no intervals, so their precision is unknown. "
                f"{analysis.worded(phrase('bootstrap_command'))} gives them."
            )
        elif (held := HeldFixed.of(fit)) is not None and not held.is_given:
            yield (
                "The fixed coefficients were frozen at an earlier estimate. The other intervals "
                "ignore their error, and so are too narrow."
            )

    doubts = attributed({name: of(fit) for name, fit in analysis.fits.items()})
    edges = {name: fit.details.get("edges", "") for name, fit in analysis.fits.items()}
    if held := [f"{name} has {x.partition(';')[0]}" for name, x in edges.items() if x]:
        doubts.insert(
            0,
            f"Some weight sits at the edge of the grid of tastes: {listing(held)}. The data do not "
            "say how far out those people are, so means and spreads depend on the grid's reach. "
            "Medians and shares are safer.",
        )
    return doubts
