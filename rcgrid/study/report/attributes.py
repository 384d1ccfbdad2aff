"""Part-worths and the importance of attributes, for everyone and in each latent class."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import fold
from rcgrid.plots.forest import CLASS_COLOURS, Dots, part_worth_axis
from rcgrid.plots.series import MARKERS
from rcgrid.postestimation.classes import has_classes, in_class, one_class
from rcgrid.postestimation.importance import importance as importance_table
from rcgrid.postestimation.importance import part_worths as part_worth_table
from rcgrid.postestimation.intervals import TableInfo
from rcgrid.postestimation.levels import REFERENCE
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.frozen import noting_held
from rcgrid.results.uncertainty import mean_covariance
from rcgrid.study.gathering import unless_refused
from rcgrid.study.report.analysis import Analysis, ByFit, by_fit, unwarned
from rcgrid.study.report.parts import Figure, Parts, forest, forest_of_fits, sheet_of
from rcgrid.study.report.words import MOST_NAMED, Labels, amount, listing
from rcgrid.study.schema import listed


def _groups(analysis: Analysis, fit: Fit) -> Mapping[str, list[str]] | None:
    """Those of the user's groups of columns that this fit's model reads."""
    read = set(map(fold, fit.core.terms.columns))
    groups = analysis.settings.attributes.items()
    own = {name: [x for x in columns if fold(x) in read] for name, columns in groups}
    return {name: columns for name, columns in own.items() if columns} or None


@by_fit("The table of part-worths")
def part_worths(analysis: Analysis, fit: Fit) -> pd.DataFrame:
    how = _groups(analysis, fit), analysis.prob, mean_covariance(fit)
    return noting_held(fit, part_worth_table(fit.core, analysis.data, *how))


def show_part_worths(analysis: Analysis) -> Parts:
    """A figure for each unit, of utility or of money."""
    tables, fits = part_worths(analysis), analysis.fits
    caption = (
        "Part-worths: how much people like each level, on average. Further right is better. A "
        "hollow dot is the level that the others are measured from."
    )
    for unit in dict.fromkeys(fits[name].model.wtp_space for name in tables):
        own = {n: x for n, x in tables.items() if fits[n].model.wtp_space == unit}
        axis = part_worth_axis(unit and analysis.labels(unit))
        yield partial(forest_of_fits, analysis, own, axis, caption)


@by_fit("The importance of attributes")
def importance(analysis: Analysis, fit: Fit) -> pd.DataFrame:
    how = _groups(analysis, fit), analysis.prob
    return noting_held(fit, importance_table(fit.core, analysis.data, *how))


def show_importance(analysis: Analysis) -> Parts:
    if tables := {name: x for name, x in importance(analysis).items() if len(x) > 1}:
        caption = "How much each attribute counts in a choice."
        yield partial(forest_of_fits, analysis, tables, "importance", caption)
        yield sheet_of(analysis, tables, "Importance of the attributes")


def ranking(analysis: Analysis) -> pd.DataFrame:
    """The attributes of the quoted fit, the most important first; none if they were warned of."""
    table = importance(analysis).get(analysis.lead)
    return pd.DataFrame() if table is None else unwarned(table)


def what_counts_most(analysis: Analysis) -> list[str]:
    ranks, labels, found = ranking(analysis).head(MOST_NAMED), analysis.labels, []
    if len(ranks) > 1:
        (first, share), *rest = (
            (labels(x), amount(row, as_percent=True)) for x, row in ranks.iterrows()
        )
        found.append(
            f"The attribute that counts most is {first}, with {share} of the difference that all "
            f"of them can make. Next {'come' if len(rest) > 1 else 'comes'} "
            f"{listing(f'{key} with {part}' for key, part in rest)}."
        )
    worths = part_worths(analysis).get(analysis.lead)
    if worths is None or TableInfo.of(worths).warned:
        return found
    if likes := "; ".join(filter(None, (_preference(worths, x, labels) for x in ranks.index))):
        found.append(f"On average, and all else being equal, people prefer: {likes}.")
    return found


def _preference(worths: pd.DataFrame, attribute: str, labels: Labels) -> str | None:
    own = worths.loc[attribute].rename(index=lambda x: x.removesuffix(REFERENCE))
    best, worst = own["estimate"].idxmax(), own["estimate"].idxmin()
    signs = np.sign(own.loc[[best, worst], ["lower", "upper"]].dropna())
    if len(signs) and (signs["lower"] != signs["upper"]).all():
        return None  # Neither end is clearly apart from the reference.
    steps = np.sign(np.diff(own["estimate"]))
    if attribute in (TableInfo.of(worths).amounts or ()) and abs(steps.sum()) == len(steps):
        return f"{'more' if steps[0] > 0 else 'less'} {labels(attribute)}"
    return f"{labels(attribute)} '{labels(best)}' to '{labels(worst)}'" if best != worst else None


@by_fit("The profile of classes")
def classes(analysis: Analysis, fit: Fit) -> pd.DataFrame | None:
    if not has_classes(fit.core):
        return None
    settings = analysis.settings
    how: Any = {"price": settings.price, "at": settings.at, "prob": settings.prob}
    return fit.class_profile(analysis.data, traits=listed(settings.traits), **how)


def stacked_classes(analysis: Analysis) -> ByFit:
    return {name: profile.stack("class") for name, profile in classes(analysis).items()}


@by_fit("The table of class_probabilities")
def members(analysis: Analysis, fit: Fit) -> pd.DataFrame | None:
    if not has_classes(fit.core) or analysis.data.core.layout.shares is not None:
        return None
    table = fit.class_probabilities(analysis.data).add_prefix("class_")
    return table.set_axis(table.index.to_flat_index()).rename_axis("person")


def show_classes(analysis: Analysis) -> Parts:
    for name in classes(analysis):
        yield partial(_class_figure, analysis, name)
        yield _class_sheet(analysis, name)


def _class_part_worths(analysis: Analysis, fit: Fit) -> dict[int, pd.DataFrame]:
    """By class, but for any in which a coefficient ran off without end."""
    unknown, table = np.full_like(mean_covariance(fit), np.nan), fit.wald_table
    how = _groups(analysis, fit), analysis.prob, unknown
    unsettled = set() if table is None else set(table.index[table["std_error"].isna()])
    return {
        c: part_worth_table(one_class(fit.core, c), analysis.data, *how)
        for c in range(len(fit.distribution.weights))
        if unsettled.isdisjoint(in_class(name, c) for name in fit.core.tastes.names)
    }


def _class_figure(analysis: Analysis, name: str) -> Figure | None:
    fit, labels = analysis.fits[name], analysis.labels
    compute = partial(_class_part_worths, analysis, fit)
    tables = unless_refused(f"The figure of the classes of {name}", compute) or {}
    dots, caption = [], f"The part-worths in each class of {name}."
    for c, share in enumerate(fit.distribution.weights):
        if c in tables:
            look = CLASS_COLOURS[c % len(CLASS_COLOURS)], MARKERS[c % len(MARKERS)]
            dots.append(Dots(f"class {c + 1} ({share:.0%})", labels.table(tables[c]), *look))
        else:
            caption += f" Class {c + 1} is left out, since the data do not settle its tastes."
    unit = fit.model.wtp_space
    return forest(dots, part_worth_axis(unit and labels(unit)), analysis.prob, caption)


def _class_sheet(analysis: Analysis, name: str) -> Sheet:
    profile = classes(analysis)[name]
    # An attribute whose payments are the same in every class is in the table of all payments.
    parts, names = (profile.index.get_level_values(k) for k in (0, 1))
    varies = profile["estimate"].nunique(axis=1).gt(1)
    varies = varies.groupby([parts, np.array([name.partition("[")[0] for name in names])])
    profile = profile[varies.transform("any").to_numpy() | (parts != "wtp")]
    unit = analysis.labels(analysis.settings.price)
    groups = {"size": "Size", "taste": "Coefficient", "trait": "Mean among its people"}
    groups["wtp"] = f"Would pay for one unit more, in units of {unit}"
    if (price := analysis.fits[name].model.wtp_space) is not None:
        groups["taste"] = f"Coefficient, in units of {analysis.labels(price)}"
    columns = {
        f"Class {label}": profile.xs(label, axis=1, level="class").rename(index=groups, level=0)
        for label in profile["estimate"].columns
    }
    sizes = {key: each.iloc[:1].set_axis(["share of people"]) for key, each in columns.items()}
    rest = {key: each.iloc[1:] for key, each in columns.items()}
    sheet = sheet_of(analysis, rest, f"The classes of {name}")
    return replace(sheet, rows=[*sheet_of(analysis, sizes, "", is_share=True).rows, *sheet.rows])


def what_segments_there_are(analysis: Analysis) -> list[str]:
    fit = analysis.fits[analysis.lead]
    if not has_classes(fit.core) or len(shares := fit.distribution.weights) < 2:
        return []
    return [f"People fall into {len(shares)} segments, of {listing(f'{x:.0%}' for x in shares)}."]
