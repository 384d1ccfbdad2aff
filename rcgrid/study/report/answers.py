"""The answers of the report. One entry gives a table, its CSV file, its parts and its finding."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from rcgrid.study.model_file import ModelFile
from rcgrid.study.report import attributes, estimates, heterogeneity, payments, responses
from rcgrid.study.report.analysis import Analysis, ByFit
from rcgrid.study.report.parts import Parts

# The page's sections in order, each with its heading and what it is about.
SECTIONS = {
    "estimates": (
        "Estimates",
        "A coefficient is the effect of one unit more on an option's appeal, or utility. A "
        "positive one attracts people, and a negative one puts them off.",
    ),
    "matters": (
        "Part-worths and importance",
        "An attribute's importance is the gap in appeal between its best and worst levels, as a "
        "share of all such gaps. It depends on the range of levels in these data.",
    ),
    "wtp": (
        "Willingness to pay",
        "An interval says how well the average payment is known. The spread says how much people "
        "differ from each other, and would remain however much data there were. A level of a "
        "category is valued against its reference level, marked ref.",
    ),
    "segments": (
        "Segments",
        "Each class is a group of people with the same tastes. Nobody's class is known for sure.",
    ),
    "scenarios": (
        "Scenarios",
        "Shares are what the fits predict for the people in the data. Consumer surplus is what a "
        "change is worth to them, in money, each time that they choose.",
    ),
    "elasticities": (
        "Elasticities",
        "How the chance of choosing each option responds when an attribute of one rises by 1%.",
    ),
    "distributions": (
        "How people differ",
        "The random coefficients vary from one person to another. These are their distributions.",
    ),
    "comparison": ("Prediction", ""),
}


def _nothing[T](_: Analysis) -> list[T]:
    return []


@dataclass(frozen=True)
class Answer:
    """One table of the results, with what the page shows and says of it.

    Attributes
    ----------
    name
        Of its CSV file, and its key in the JSON and in what ``rc.report`` returns.
    compute
        Its table for each fit, or one table for all.
    section, parts
        Where it goes in the page, and its tables and figures there.
    finding
        Its sentences, about the fit that the findings quote.
    for_paper
        The parts whose tables go to a paper, if they are not those of the page.
    in_json
        Whether each fit's record has its rows.
    asked_by
        For a CSV file that is written only on request, whether a model file asks for it. Its name
        then cannot clash with a file of a user who does not.
    """

    name: str
    compute: Callable[[Analysis], ByFit | pd.DataFrame | None]
    section: str | None = None
    parts: Callable[[Analysis], Parts] = _nothing
    finding: Callable[[Analysis], list[str]] = _nothing
    for_paper: Callable[[Analysis], Parts] | None = None
    in_json: bool = True
    asked_by: Callable[[ModelFile], object] | None = None

    def table(self, analysis: Analysis) -> pd.DataFrame | None:
        """With a plain index. The tables of several fits are stacked, under ``estimator``."""
        found = self.compute(analysis)
        if not isinstance(found, dict):
            return found
        if not found:
            return None
        own = {name: each.reset_index() for name, each in found.items()}
        stacked = pd.concat(own, names=["estimator", None]).rename_axis(columns=None)
        stacked.attrs = {}
        return stacked.reset_index(level=0).reset_index(drop=True)


def _lists_csv(file: ModelFile) -> bool:
    return "csv" in file.report.tables


def _is_priced(file: ModelFile) -> bool:
    return bool(file.report.price) or any(each.get("wtp_space") for each in file.variants.values())


# In the order of the findings, and of the parts within a section.
ANSWERS = (
    Answer(
        "estimates",
        estimates.estimates,
        "estimates",
        estimates.show_estimates,
        for_paper=estimates.estimates_for_paper,
    ),
    Answer("statistics", estimates.statistics, in_json=False, asked_by=_lists_csv),
    Answer("covariance", estimates.covariance, in_json=False, asked_by=_lists_csv),
    Answer(
        "part_worths",
        attributes.part_worths,
        "matters",
        attributes.show_part_worths,
        asked_by=_lists_csv,
    ),
    Answer(
        "importance",
        attributes.importance,
        "matters",
        attributes.show_importance,
        attributes.what_counts_most,
        asked_by=_lists_csv,
    ),
    Answer(
        "wtp", payments.spreads, "wtp", payments.show_for_changes, payments.what_people_would_pay
    ),
    Answer(
        "wtp_table", payments.for_one_unit, "wtp", payments.show_for_one_unit, asked_by=_is_priced
    ),
    Answer(
        "quantiles",
        heterogeneity.quantiles,
        "distributions",
        heterogeneity.show_distributions,
        heterogeneity.where_people_disagree,
        for_paper=_nothing,
    ),
    Answer("weights", heterogeneity.weights, in_json=False),
    Answer(
        "profile",
        heterogeneity.profiles,
        "distributions",
        heterogeneity.show_profiles,
        for_paper=_nothing,
    ),
    Answer(
        "classes",
        attributes.stacked_classes,
        "segments",
        attributes.show_classes,
        attributes.what_segments_there_are,
    ),
    Answer("class_probabilities", attributes.members, in_json=False),
    Answer(
        "scenarios",
        responses.outcomes,
        "scenarios",
        responses.show_outcomes,
        responses.what_scenarios_do,
        asked_by=lambda file: file.scenarios,
    ),
    Answer("elasticities", responses.elasticities, "elasticities", responses.show_elasticities),
    Answer("comparison", estimates.scores, "comparison", estimates.show_scores, in_json=False),
    Answer("held_out", estimates.held_out, in_json=False),
    Answer(
        "likelihood_ratio",
        estimates.tests,
        "comparison",
        estimates.show_tests,
        in_json=False,
        asked_by=lambda file: file.tests,
    ),
    Answer(
        "cross_validation",
        estimates.penalties,
        "diagnostics",
        estimates.show_penalties,
        in_json=False,
    ),
    Answer("selection", estimates.selection),
)
