"""Refusing a misspelt name in a model file before any time is spent on fitting."""

from collections.abc import Collection, Iterable

from rcgrid.cli.model_file import ModelFile
from rcgrid.cli.scenarios import check_scenarios
from rcgrid.cli.sections import listed
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import composed, text_of
from rcgrid.errors import SpecificationError, suggest
from rcgrid.spec.terms import Terms
from rcgrid.spec.utility import Utility


def check_report(file: ModelFile, models: list[Terms], data: ChoiceData) -> None:
    """Among several models, a name need belong to only one."""
    report, named = file.sections.report, models[0].named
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
        _require(f"In [report], {key}", given, known, kind)
    check_scenarios(file.scenarios, models, data, file.derived)


def check_tests(file: ModelFile, fits: Collection[str]) -> None:
    pairs = file.sections.compare.likelihood_ratio
    _require("In [compare], likelihood_ratio", (x for pair in pairs for x in pair), fits, "a fit")


def _require(where: str, given: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in given:
        if composed(name) not in map(composed, known):
            raise SpecificationError(
                f"{where} names {name!r}, which is not {kind}. {suggest(name, known)}"
            )
