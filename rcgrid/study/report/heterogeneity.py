"""How people differ: the distributions of the random coefficients, and profile intervals."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcgrid import plots
from rcgrid.data.table.roles import free_name
from rcgrid.evaluation.profile.interval import profile_interval
from rcgrid.plots import canvas
from rcgrid.postestimation.intervals import as_table, from_draws
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.results.fit import Fit
from rcgrid.study.gathering import held_warnings, unless_refused, warn_of
from rcgrid.study.report.analysis import Analysis, by_fit
from rcgrid.study.report.parts import Figure, Parts, about_bands, picture, sheet_of, with_note
from rcgrid.study.report.words import MOST_NAMED, listing
from rcgrid.tastes.distribution import Distribution

_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# With more random coefficients than this, each gets only a figure of its CDFs, so many inches wide.
_MOST_IN_FULL, _SMALL_WIDTH = 3, 2.9
# People are divided if at least this share are in the minority.
_DIVIDED = 0.1


def quantiles_of(distribution: Distribution) -> pd.DataFrame:
    table = distribution.quantile(list(_LEVELS.values())).set_axis(list(_LEVELS)).T
    table.insert(0, "mean", distribution.mean())
    table.insert(1, "sd", distribution.sd())
    table["share_positive"] = distribution.core.weights @ (distribution.core.points > 0)
    return table


@by_fit("The table of quantiles")
def quantiles(_: Analysis, fit: Fit) -> pd.DataFrame | None:
    """The quantiles of the random coefficients, and of their reference levels."""
    tastes, terms = fit.core.tastes, fit.core.terms
    if not tastes.names:
        return None
    own, rows = quantiles_of(fit.distribution), {}
    for name, category in in_place(terms, tastes.names).items():
        if category is None:
            rows[name] = own.loc[name]
            continue
        others = category.coefficients if category.coding == "effects" else ()
        times = -1.0 * np.isin(tastes.names, others)
        values = Distribution([name], tastes.points @ times[:, None] + 0.0, tastes.weights)
        rows[name + REFERENCE] = row = quantiles_of(values).iloc[0].astype(float)
        row["mean"] = times @ tastes.means(False)[0] + 0.0
    return pd.DataFrame(rows).T.rename_axis("coefficient")


@by_fit("The table of weights")
def weights(_: Analysis, fit: Fit) -> pd.DataFrame | None:
    if not fit.core.tastes.names:
        return None
    points, own = fit.distribution.points, ["estimator", "point", "weight"]
    clashes = {name: free_name(name, [*own, *points]) for name in points if name in own}
    return points.rename(columns=clashes).assign(weight=fit.distribution.weights)


def show_distributions(analysis: Analysis) -> Parts:
    fits = {name: fit for name, fit in analysis.fits.items() if len(fit.distribution.weights) > 1}
    if not fits:
        return
    if len(analysis.random) > _MOST_IN_FULL:
        yield partial(_small_cdfs, analysis)
    else:
        yield from (partial(_marginal, analysis, name) for name in analysis.random)
        yield partial(_joint, analysis, fits)
    medians, shares = {}, {}
    for name, fit in fits.items():
        medians[name], shares[name] = _spread(fit, analysis.prob)
    sheet = sheet_of(analysis, medians, "How the coefficients vary")
    positive = sheet_of(analysis, shares, "", is_share=True).rows
    rows = [replace(x, group=x.group or "Median over people") for x in sheet.rows]
    rows += [replace(x, group="Share of people for whom it is positive") for x in positive]
    yield replace(sheet, rows=rows)


def _spread(fit: Fit, prob: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each random coefficient's median and deciles, and the share for whom it is positive."""
    tastes = fit.core.tastes
    fewer, index = tastes.with_draws(tastes.draws.thinned(200)), pd.Index(tastes.names)
    levels = fit.distribution.quantile([0.1, 0.5, 0.9]).to_numpy()
    draws = Distribution.of(fewer).quantile(0.5, draws=True).values.reshape(-1, len(index))
    medians = as_table(from_draws(levels[1], draws, prob), index, prob)
    medians[["people_q10", "people_q90"]] = levels[[0, 2]].T
    estimate, drawn = (
        1 - np.hstack([fewer.marginal_cdf(k, np.zeros(1), each) for k in range(len(index))])
        for each in (False, True)
    )
    return medians, as_table(from_draws(estimate[0], drawn, prob), index, prob)


def _small_cdfs(analysis: Analysis) -> Figure:
    pictures = []
    for k, name in enumerate(analysis.random):
        draw = partial(_draw_cdf, analysis, name, has_key=k == 0)
        pictures.append((picture(draw, 2.2, 1, _SMALL_WIDTH), analysis.labels(name)))
    caption = "The share of people at or below each value of a coefficient."
    return Figure(pictures, f"{caption} {about_bands(analysis.prob)}", is_small=True)


def _marginal(analysis: Analysis, name: str) -> Figure:
    count, what = len(analysis.with_random(name)), f"The coefficient of {analysis.labels(name)}"
    height = max(3.0, 1.05 * count + 0.4)
    masses = picture(partial(_draw_weights, analysis, name), height, count)
    cdf = picture(partial(_draw_cdf, analysis, name), min(height, 4.6))
    words = f"the share of people at each value, and at or below it. {about_bands(analysis.prob)}"
    pictures = [(masses, f"{what}: weights"), (cdf, f"{what}: cumulative shares")]
    return Figure(pictures, f"{what}: {words}")


def _joint(analysis: Analysis, fits: dict[str, Fit]) -> Figure | None:
    pair = analysis.random[:2]
    if len(pair) < 2:
        return None
    caption = "The weight over the coefficients of {} and {}.".format(*map(analysis.labels, pair))
    pictures = [
        (picture(partial(plots.weight_map, {name: fit}, *pair), 3.2), f"{name}: {caption}")
        for name, fit in fits.items()
        if set(pair) <= set(fit.distribution.core.names)
    ]
    return Figure(pictures, caption) if pictures else None


def _draw_weights(analysis: Analysis, name: str, ax: Any) -> None:
    plots.weights(analysis.with_random(name), name, prob=None, ax=ax)
    *upper, last = np.ravel(ax)
    for each in upper:
        each.set_xlabel("")
        each.tick_params(labelbottom=False)
    canvas.name_axes(last, f"coefficient of {analysis.labels(name)}")


def _draw_cdf(analysis: Analysis, name: str, ax: Any, has_key: bool = True) -> None:
    fits = analysis.with_random(name)
    plots.cdf(fits, name, prob=analysis.prob, ax=ax)
    canvas.name_axes(ax, f"coefficient of {analysis.labels(name)}", "share at or below")
    if not has_key and fits.keys() == analysis.fits.keys():
        ax.get_legend().remove()


def where_people_disagree(analysis: Analysis) -> list[str]:
    fit, labels = analysis.fits[analysis.lead], analysis.labels
    tastes, terms = fit.core.tastes, fit.core.terms
    positive, negative = (tastes.weights @ (sign * tastes.points > 0) for sign in (1, -1))
    minority = np.minimum(positive, negative)
    # Under effects coding a level's sign is against the average level, which says little.
    is_plain = [all(f.against is None for f in term.factors) for term in terms.random]
    divided = [k for k in np.argsort(-minority) if minority[k] >= _DIVIDED and is_plain[k]]
    clauses = [
        f"{positive[k]:.0%} like {labels.paid_for(fit, tastes.names[k], 1.0).removeprefix('1 ')}"
        for k in divided[:MOST_NAMED]
        if k != terms.special.scale
    ]
    return [f"People disagree, by this fit: {listing(clauses)}."] if clauses else []


@by_fit("The table of profile")
def profiles(analysis: Analysis, fit: Fit) -> pd.DataFrame | None:
    """One quantity that is refused does not cost the others, and a warning names its own."""
    rows, interval = {}, partial(profile_interval, fit, analysis.data, prob=analysis.prob)
    for name, expression in analysis.settings.profiled.items():
        what = f"The profile interval of {name}"
        with held_warnings() as doubts:
            found = unless_refused(what, partial(interval, expression.evaluate))
        warn_of(doubt if found is None else f"{what}: " + doubt for doubt in doubts)
        if found is not None:
            rows[name] = found
    return pd.DataFrame(rows).T.rename_axis("quantity") if rows else None


def show_profiles(analysis: Analysis) -> Parts:
    if tables := profiles(analysis):
        note = (
            "The mean over people of each quantity, with an interval that assumes no shape of "
            "tastes. The estimate is that of the likeliest weights on the grid."
        )
        yield with_note(sheet_of(analysis, tables, "Profile intervals"), note)
