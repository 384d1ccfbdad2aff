"""The opening of the report: what was found, in sentences."""

import numpy as np
import pandas as pd

from rcgrid.cli import scenarios
from rcgrid.cli.analysis import Analysis
from rcgrid.cli.implications import unwarned
from rcgrid.cli.report.positions import BY_POSITION, screen_positions
from rcgrid.cli.report.words import Labels, amount, joined
from rcgrid.postestimation.classes import has_classes
from rcgrid.postestimation.intervals import percent
from rcgrid.postestimation.levels import REFERENCE
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import NOT_CONVERGED, HeldFixed
from rcgrid.results.publishing.table_footer import attributed
from rcgrid.spec.kernels.built_in import as_kernel

# A finding names at most so many things, and calls people divided if so many are in the minority.
_MOST_NAMED, _DIVIDED = 3, 0.1
# A change in a share that would print as none.
_UNSEEN = 5e-4
_WITHHELD = "not quoted here, because of a warning below"


def lead_of(analysis: Analysis) -> str:
    """The fit that is quoted: the best that converged; or one as good, if only that has draws."""
    comparison, fits = analysis.comparison, analysis.fits
    if comparison is None:
        return next(iter(fits))
    behind = comparison.behind
    return min(
        map(str, comparison.table.index),
        key=lambda x: (not fits[x].converged, x in behind, fits[x].draw_kind == "point"),
    )


def what_was_fitted(analysis: Analysis, labels: Labels) -> list[str]:
    core, fits = analysis.loaded.data.core, analysis.fits
    layout, options = core.layout, [labels(x) for x in analysis.loaded.data.alternatives]
    noun = "choices" if core.answers is None else core.answers.noun
    size = f"{layout.total_cases:,.0f} {noun} by {layout.total_people:,.0f} people"
    if layout.shares is not None:
        size = f"the shares of {layout.n_cases:,} markets"
    elif core.roles.person is None:
        size = f"{layout.total_cases:,.0f} {noun}"
    options += ["an outside good"] * layout.outside_good
    among = joined(options) if len(options) <= 8 else f"{len(options):,} alternatives"
    sentences = [f"The data are {size}, among {among}."]
    described = {name: [_model_in_words(fit, labels)] for name, fit in fits.items()}
    return [*sentences, *attributed(described)]


def _model_in_words(fit: Fit, labels: Labels) -> str:
    terms = fit.core.terms

    def named(columns: list[str]) -> str:
        return joined(map(labels, dict.fromkeys(columns)))

    every = [name for term in terms.in_utility for name in term.columns]
    every += ["constants"] * any(term.column is None for term in (*terms.random, *terms.fixed))
    words = f"The model explains them by {named(every)}."
    if varying := [name for term in terms.random for name in term.columns or [term.name]]:
        words += f" It lets tastes for {named(varying)} differ among people"
        traits = [name for term in terms.traits.terms for name in term.columns]
        words += f", in part by their {named(traits)}." if traits else "."
    return words


def what_predicts_best(analysis: Analysis) -> list[str]:
    comparison = analysis.comparison
    if comparison is None or len(comparison.fits) < 2:
        ((name, fit),) = analysis.fits.items()
        score = fit.statistics["pseudo_r2"]
        measure = f" Its pseudo R-squared is {score:.2f}, where guessing scores 0 and certainty 1."
        return [
            f"Only {name} was fitted, so there is nothing to compare it with."
            + measure * bool(np.isfinite(score)),
            *_hit_rate(comparison),
        ]
    (best, *others), behind = map(str, comparison.table.index), comparison.behind
    level = [name for name in others if name not in behind]
    sentences = ["Each fit was tested on choices that it had not seen."]
    if not behind:
        sentences.append(f"{best} scores highest, but by so little that it may be chance.")
        sentences.append("These data do not say which predicts best.")
    else:
        sentences.append(f"{best} predicts them best, and clearly better than {joined(behind)}.")
        if level:
            sentences.append(f"Its lead over {joined(level)} may be chance.")
    return [*sentences, *_hit_rate(comparison)]


def _hit_rate(comparison: Comparison | None) -> list[str]:
    if comparison is None or "hit_rate" not in comparison.table:
        return []
    name, rate = next(iter(comparison.table["hit_rate"].items()))
    return [f"In {rate:.0%} of the unseen choices, {name} picked the option that was chosen."]


def what_matters(analysis: Analysis, labels: Labels) -> list[str]:
    name, implied = lead_of(analysis), analysis.implications
    fit, found = analysis.fits[name], []
    if not fit.converged:
        return [f"The estimates are {_WITHHELD}."]
    ranks = implied.importance.get(name)
    ranks = None if ranks is None else unwarned(ranks)
    order = [] if ranks is None else list(ranks.index)
    if ranks is not None and len(ranks) > 1:
        (first, share), *rest = (
            (labels(key), amount(row, as_percent=True))
            for key, row in ranks.head(_MOST_NAMED).iterrows()
        )
        found.append(
            f"The attribute that counts most is {first}, with {share} of the difference that all "
            f"of them can make. Next {'come' if len(rest) > 1 else 'comes'} "
            f"{joined(f'{key} with {part}' for key, part in rest)}."
        )
    if (worths := implied.part_worths.get(name)) is not None and not worths.attrs["warned"]:
        found += _preferences(worths, order, labels)
    listed = implied.listed_wtp.get(name)
    if (paid := implied.wtp.get(name) if listed is None else listed) is not None:
        found += _payments(analysis, fit, paid, order if listed is None else None, labels)
    found += _disagreements(fit, labels)
    if has_classes(fit.core) and len(shares := fit.distribution.weights) > 1:
        sizes = joined(f"{share:.0%}" for share in shares)
        found.append(f"People fall into {len(shares)} segments, of {sizes}.")
    return found


def source_of_figures(analysis: Analysis) -> str:
    name, prob = lead_of(analysis), analysis.file.sections.report.prob
    words = [f"These figures are from {name}."] * (len(analysis.fits) > 1)
    if analysis.fits[name].draw_kind != "point":
        words.append(f"Parentheses hold {percent(prob)} intervals.")
    return " ".join(words)


def _preferences(worths: pd.DataFrame, order: list[str], labels: Labels) -> list[str]:
    likes = []
    for attribute in order[:_MOST_NAMED]:
        own = worths.loc[attribute].rename(index=lambda x: x.removesuffix(REFERENCE))
        best, worst = own["estimate"].idxmax(), own["estimate"].idxmin()
        signs = np.sign(own.loc[[best, worst], ["lower", "upper"]].dropna())
        if len(signs) and (signs["lower"] != signs["upper"]).all():
            continue  # Neither end is clearly apart from the reference.
        steps = np.sign(np.diff(own["estimate"]))
        if attribute in worths.attrs["amounts"] and abs(steps.sum()) == len(steps):
            likes.append(f"{'more' if steps[0] > 0 else 'less'} {labels(attribute)}")
        elif best != worst:
            likes.append(f"{labels(attribute)} '{labels(best)}' to '{labels(worst)}'")
    return (
        [f"On average, and all else being equal, people prefer: {'; '.join(likes)}."]
        if likes
        else []
    )


def _payments(
    analysis: Analysis, fit: Fit, table: pd.DataFrame, order: list[str] | None, labels: Labels
) -> list[str]:
    """Of the changes that the file lists, or else of the most important attributes."""
    if table.attrs["warned"]:
        return [f"What people would pay is {_WITHHELD}."]
    changes = analysis.file.sections.report.changes
    rows = table[~table.index.str.endswith(REFERENCE) & np.isfinite(table["estimate"])]
    if order is not None:
        columns = {t.name: t.columns for t in fit.core.terms.in_utility}
        of = [next(iter(columns.get(name, [name])), "") for name in rows.index]
        sizes = rows["estimate"].abs()
        rows = rows.loc[[sizes[np.equal(of, x)].idxmax() for x in order if x in of]]
    clauses = []
    for name, row in rows.head(_MOST_NAMED + 1).iterrows():
        what = labels.paid_for(fit, name, 1.0 if order is not None else changes[name])
        is_liked = row["estimate"] >= 0
        paid = amount(row, sign=1.0 if is_liked else -1.0)
        clauses.append(f"{paid} {'for' if is_liked else 'to avoid'} {what}")
    who = "The median person" if table.attrs["statistic"] == "median" else "On average, people"
    unit = labels(analysis.implications.price_of(fit))
    return [f"{who} would pay, in units of {unit}: {'; '.join(clauses)}."] if clauses else []


def _disagreements(fit: Fit, labels: Labels) -> list[str]:
    tastes, terms = fit.core.tastes, fit.core.terms
    positive, negative = (tastes.weights @ (sign * tastes.points > 0) for sign in (1, -1))
    minority = np.minimum(positive, negative)
    # Under effects coding a level's sign is against the average level, which says little.
    is_plain = [all(f.against is None for f in term.factors) for term in terms.random]
    divided = [k for k in np.argsort(-minority) if minority[k] >= _DIVIDED and is_plain[k]]
    clauses = [
        f"{positive[k]:.0%} like {labels.paid_for(fit, tastes.names[k], 1.0).removeprefix('1 ')}"
        for k in divided[:_MOST_NAMED]
        if k != terms.special.scale
    ]
    return [f"People disagree, by this fit: {joined(clauses)}."] if clauses else []


def what_scenarios_do(analysis: Analysis, labels: Labels) -> list[str]:
    name, implied = lead_of(analysis), analysis.implications
    fit, found = analysis.fits[name], []
    unit, kernel = labels(implied.price_of(fit)), as_kernel(fit.model.kernel)
    # A log-sum is a surplus only if the kernel agrees with utility maximisation.
    is_sound = not kernel.own_warnings({x: fit.fixed[x] for x in kernel.own_parameters})
    for title, tables in implied.scenarios.items():
        if title == scenarios.AS_IT_IS or name not in tables:
            continue
        table, gain = unwarned(tables[name]), ""
        if table.empty or not fit.converged:
            found.append(f"{title}: {_WITHHELD}.")
            continue
        if scenarios.SURPLUS in tables[name].index.get_level_values(0):
            is_quoted = is_sound and len(table) == len(tables[name])
            gain = _surplus(table, unit) if is_quoted else f" Its worth is {_WITHHELD}."
        unlabelled = screen_positions(analysis, fit.core.terms, title, labels)
        found.append(f"{title}: {_shares(table, labels, unlabelled)}.{gain}")
    return found


def _shares(table: pd.DataFrame, labels: Labels, unlabelled: list[str]) -> str:
    """The two that move most; or the largest, if there is nothing that they move from."""
    shares = table.xs(scenarios.SHARE)
    if scenarios.CHANGE not in table.index.get_level_values(0):
        largest = shares.nlargest(_MOST_NAMED, "estimate").iterrows()
        return joined(f"{amount(row, as_percent=True)} choose {labels(x)}" for x, row in largest)
    changes = table.xs(scenarios.CHANGE)["estimate"]
    changes = changes.drop(unlabelled, errors="ignore")
    if (changes.abs() < _UNSEEN).all():
        return BY_POSITION if unlabelled else "no share moves by a tenth of a point"
    after = shares.reindex(changes.abs().nlargest(2).index).fillna({"estimate": 0.0})
    return ", and ".join(
        f"{labels(x)} goes from {row['estimate'] - changes[x]:z.1%} to "
        f"{amount(row, as_percent=True)}"
        for x, row in after.iterrows()
    ) + f"; {BY_POSITION}" * bool(unlabelled)


def _surplus(table: pd.DataFrame, unit: str) -> str:
    row = table.xs(scenarios.SURPLUS).iloc[0]
    verb, sign = ("gain", 1.0) if row["estimate"] >= 0 else ("lose", -1.0)
    return f" People {verb} {amount(row, sign=sign)} each time they choose, in units of {unit}."


def what_is_doubtful(analysis: Analysis) -> list[str]:
    """What no warning says."""

    def of(fit: Fit) -> list[str]:
        doubts = []
        if not fit.converged:
            doubts.append(NOT_CONVERGED)
        held = HeldFixed.of(fit)
        if fit.draw_kind == "point":
            doubts.append(
                "The estimates of tastes have no intervals, so their precision is unknown. "
                "rcgrid fit --bootstrap 200 gives them."
            )
        elif held is not None and not held.is_given:
            doubts.append(
                "The fixed coefficients were frozen at an earlier estimate. The other intervals "
                "ignore their error, and so are too narrow."
            )
        return doubts

    doubts = attributed({name: of(fit) for name, fit in analysis.fits.items()})
    edges = {name: fit.details.get("edges", "") for name, fit in analysis.fits.items()}
    if held := [f"{name} has {x.partition(';')[0]}" for name, x in edges.items() if x]:
        doubts.insert(
            0,
            f"Some weight sits at the edge of the grid of tastes: {joined(held)}. The data do not "
            "say how far out those people are, so means and spreads depend on the grid's reach. "
            "Medians and shares are safer.",
        )
    return doubts
