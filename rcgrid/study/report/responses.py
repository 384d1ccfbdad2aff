"""How choices respond to a change: the scenarios' shares and surplus, and elasticities."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import factorize, fold, match, text_of
from rcgrid.errors import phrase
from rcgrid.postestimation.intervals import TableInfo
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import Sheet
from rcgrid.results.publishing.table_footer import attributed
from rcgrid.spec.kernels.built_in import as_kernel
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.study import scenarios
from rcgrid.study.gathering import held_warnings, warn_of
from rcgrid.study.report.analysis import Analysis, ByFit, marked, once, unwarned
from rcgrid.study.report.parts import Parts, forest_of_fits, sheet_of, with_note
from rcgrid.study.report.payments import in_units
from rcgrid.study.report.words import MOST_NAMED, WITHHELD, Labels, amount, listing
from rcgrid.study.sampled import with_intervals
from rcgrid.study.scenarios import AS_IT_IS, CHANGE, SHARE, SURPLUS, Scenario
from rcgrid.study.schema import listed

# A table of alternatives shows so many; and their cross elasticities only if they are few.
_MOST_ALTERNATIVES, _MOST_WITH_CROSS = 30, 5
# A change in a share that would print as none.
_UNSEEN = 5e-4
_BY_POSITION = (
    "the options are unlabelled, so shares by their position on the screen do not show which "
    "kinds of option gain or lose"
)
# A stem and a position, as in 2, "B", "alt2", "Option B" and "left".
_POSITION = re.compile(
    r"(.*?)((?<!\d)\d|(?<![A-Z])[A-H]|\b(?i:[a-h]|left|middle|right|first|second|third))"
)
_FIRST = ("0", "1", "a", "left", "first")
# Beside the positions there may be so many others: a status quo, and none.
_MOST_OTHERS = 2
# Alternatives are alike if their labels explain less than this share of any column's variance.
_ALIKE = 0.1


def _regrouped(tables: dict[str, ByFit], analysis: Analysis, levels: list[str]) -> ByFit:
    """Each fit's tables as one, with these levels in its index."""
    own = {fit: {k: x[fit] for k, x in tables.items() if fit in x} for fit in analysis.fits}
    return {name: pd.concat(x).rename_axis(levels) for name, x in own.items() if x}


@once
def _by_scenario(analysis: Analysis) -> dict[str, ByFit]:
    """With rows (quantity, alternative). The data as it is leads any change."""
    found, doubts, data = {}, {}, analysis.offered
    if not all(each.profiles for each in analysis.scenarios.values()):
        as_it_is = partial(scenarios.outcome, Scenario(), None, data=data, prob=analysis.prob)
        found[AS_IT_IS] = analysis.for_each("The table of shares", as_it_is)
    for name in analysis.scenarios:
        with held_warnings() as doubts[repr(name)]:
            compute = partial(_outcome, analysis, name)
            found[name] = analysis.for_each(f"The scenario {name!r}", compute)
    warn_of(attributed(doubts))
    return {name: tables for name, tables in found.items() if tables}


def _outcome(analysis: Analysis, name: str, fit: Fit) -> pd.DataFrame | None:
    named, derived = analysis.scenarios, analysis.file.derived if analysis.file else {}
    own = named[name], named.get(named[name].against or ""), fit, analysis.offered, analysis.prob

    def shares() -> pd.DataFrame:
        for each in filter(None, own[:2]):
            scenarios.warn_of_derived(each, fit.core.terms, derived)
        return scenarios.outcome(*own)

    if (table := marked(f"The scenario {name!r}", shares)) is None:
        return None
    parts = [table]
    if (price := analysis.price_of(fit)) is not None:
        worth = partial(scenarios.surplus, *own, price, analysis.settings.at)
        parts += listed(marked(f"The surplus of the scenario {name!r}", worth))
    whole = pd.concat(parts).rename_axis(["quantity", "alternative"])
    info = TableInfo.of(parts[-1])
    warned = list(whole.index) if TableInfo.of(table).warned else info.warned
    return replace(info, warned=warned).on(whole)


def outcomes(analysis: Analysis) -> ByFit:
    return _regrouped(_by_scenario(analysis), analysis, ["scenario", "quantity", "alternative"])


def show_outcomes(analysis: Analysis) -> Parts:
    return [_outcome_sheet(analysis, *each) for each in _by_scenario(analysis).items()]


def _outcome_sheet(analysis: Analysis, name: str, tables: ByFit) -> Sheet:
    own, basis = analysis.scenarios.get(name), "the data as it is"
    if own is not None and (own.against or own.profiles):
        basis = own.against or "offering nothing"
    groups = {SHARE: "Share", CHANGE: f"Change in share from {basis}"}
    groups[SURPLUS] = f"Consumer surplus, against {basis}"
    first = next(iter(tables.values()))
    rank = first.loc[CHANGE if CHANGE in first.index else SHARE]
    kept = rank["estimate"].abs().nlargest(_MOST_ALTERNATIVES).index
    shares, gains, gain = {}, {}, {"": f"gain in each choice{in_units(analysis, tables)}"}
    for fit, each in tables.items():
        is_gain = each.index.get_level_values(0) == SURPLUS
        shares[fit] = each[~is_gain & each.index.isin(kept, level=1)].rename(groups, level=0)
        gains[fit] = each[is_gain].rename(groups, level=0).rename(gain, level=1)
    caption = "Predicted shares in the data as it is" if own is None else name
    sheet = sheet_of(analysis, shares, caption, is_share=True)
    if len(rank) > len(kept):
        whole = analysis.worded(phrase("whole_table", name="scenarios"))
        sheet = with_note(sheet, f"{whole} has the other alternatives.")
    if _screen_positions(analysis, name):
        sheet = with_note(sheet, f"{_BY_POSITION.capitalize()}.")
    if all(each.empty for each in gains.values()):
        return sheet
    return replace(sheet, rows=[*sheet.rows, *sheet_of(analysis, gains, "").rows])


def what_scenarios_do(analysis: Analysis) -> list[str]:
    name, labels = analysis.lead, analysis.labels
    fit, found = analysis.fits[name], []
    unit, kernel = labels(analysis.price_of(fit)), as_kernel(fit.model.kernel)
    # A log-sum is a surplus only if the kernel agrees with utility maximisation.
    is_sound = not kernel.own_warnings({x: fit.fixed[x] for x in kernel.own_parameters})
    for title, tables in _by_scenario(analysis).items():
        if title == AS_IT_IS or name not in tables:
            continue
        table, gain = unwarned(tables[name]), ""
        if table.empty or not fit.converged:
            found.append(f"{title}: {WITHHELD}.")
            continue
        if SURPLUS in tables[name].index.get_level_values(0):
            is_quoted = is_sound and len(table) == len(tables[name])
            gain = _surplus(table, unit) if is_quoted else f" Its worth is {WITHHELD}."
        unlabelled = _screen_positions(analysis, title)
        found.append(f"{title}: {_shares(table, labels, unlabelled)}.{gain}")
    return found


def _shares(table: pd.DataFrame, labels: Labels, unlabelled: list[str]) -> str:
    """The two that move most; or the largest, if there is nothing that they move from."""
    shares = table.xs(SHARE)
    if CHANGE not in table.index.get_level_values(0):
        largest = shares.nlargest(MOST_NAMED, "estimate").iterrows()
        return listing(f"{amount(row, as_percent=True)} choose {labels(x)}" for x, row in largest)
    changes = table.xs(CHANGE)["estimate"]
    changes = changes.drop(unlabelled, errors="ignore")
    if (changes.abs() < _UNSEEN).all():
        return _BY_POSITION if unlabelled else "no share moves by a tenth of a point"
    after = shares.reindex(changes.abs().nlargest(2).index).fillna({"estimate": 0.0})
    return ", and ".join(
        f"{labels(x)} goes from {row['estimate'] - changes[x]:z.1%} to "
        f"{amount(row, as_percent=True)}"
        for x, row in after.iterrows()
    ) + f"; {_BY_POSITION}" * bool(unlabelled)


def _surplus(table: pd.DataFrame, unit: str) -> str:
    row = table.xs(SURPLUS).iloc[0]
    verb, sign = ("gain", 1.0) if row["estimate"] >= 0 else ("lose", -1.0)
    return f" People {verb} {amount(row, sign=sign)} each time they choose, in units of {unit}."


@once
def _by_column(analysis: Analysis) -> dict[str, ByFit]:
    """Mean elasticities, with rows (changed, responding)."""

    def compute(column: str, fit: Fit, data: ChoiceData, draws: bool) -> pd.DataFrame:
        found = fit.elasticities(data, column, aggregate="mean", draws=draws)
        index = pd.MultiIndex.from_product([found[x].to_index() for x in ("changed", "responding")])
        return pd.DataFrame(found.values.reshape(-1, len(index)), columns=index)

    def table(column: str, fit: Fit) -> pd.DataFrame:
        return with_intervals(fit, analysis.offered, partial(compute, column), analysis.prob)

    return {
        column: tables
        for column in listed(analysis.settings.elasticities)
        if (tables := analysis.for_each(f"The elasticity to {column}", partial(table, column)))
    }


def elasticities(analysis: Analysis) -> ByFit:
    found = _regrouped(_by_column(analysis), analysis, ["column", "changed", "responding"])
    return {name: x.rename(columns={"estimate": "mean_elasticity"}) for name, x in found.items()}


def show_elasticities(analysis: Analysis) -> Parts:
    whole = analysis.worded(phrase("whole_table", name="elasticities"))
    for column, tables in _by_column(analysis).items():
        what = analysis.labels(column)
        shown = {name: _to_show(each, what, analysis.labels) for name, each in tables.items()}
        caption = f"Elasticities to {what}, averaged over cases."
        yield partial(forest_of_fits, analysis, shown, "percentage change", caption)
        caption = f"Elasticities to {what}: the percentage change in each probability"
        note = f"Means over the cases. {whole} has every pair."
        yield with_note(sheet_of(analysis, shown, caption), note)


def _to_show(table: pd.DataFrame, what: str, labels: Labels) -> pd.DataFrame:
    has_effect = table["estimate"].fillna(0).ne(0).groupby(level=0).transform("any")
    table = table[has_effect]  # An opt-out has no attributes to change.
    changed, responding = (table.index.get_level_values(k) for k in (0, 1))
    if len(set(responding)) <= _MOST_WITH_CROSS:
        headings = [f"{what} of {labels(x)} up 1%" for x in changed]
    else:
        table = table[changed == responding].head(_MOST_ALTERNATIVES)
        headings = [f"Its own {what} up 1%"] * len(table)
    rows = [labels(x) for x in table.index.get_level_values(1)]
    return table.set_axis(pd.MultiIndex.from_arrays([headings, rows])).dropna(how="all")


def _screen_positions(analysis: Analysis, title: str) -> list[str]:
    """The rows of a scenario that are only positions; none if it picks some of them out.

    No table states which they are, so it takes two of three signs: the labels read as positions,
    the model does not tell them apart, and they offer the same kinds of attributes.
    """
    own, core = analysis.scenarios.get(title, Scenario()), analysis.data.core
    if own.profiles or own.remove is not None:
        return []
    terms = analysis.fits[analysis.lead].core.terms
    labels = [x for x in analysis.data.alternatives.tolist() if x != core.opt_out]
    numbered = _numbered([analysis.labels(text_of(x)) for x in labels])
    labels = [labels[k] for k in numbered] or labels
    is_read = np.isin(core.alternative_codes, match(labels, core.alternatives))
    columns = {x: core.table[core.resolve(x)].take(core.rows[is_read]) for x in terms.columns}
    ranks = pd.DataFrame({name: factorize(values)[0] for name, values in columns.items()})
    by_label = ranks.groupby(core.alternative_codes[is_read]).transform("mean")
    specific = {term.alternative for term in terms.in_utility}
    signs = (
        bool(numbered),
        specific.isdisjoint(labels) and not isinstance(terms.model.kernel, NestedLogit),
        bool(columns) and (by_label.var() <= _ALIKE * ranks.var()).all(),
    )
    picked = labels if own.on is None else listed(own.on)
    is_general = (match(labels, picked) >= 0).all() or (match(labels, picked) < 0).all()
    return list(map(text_of, labels)) if len(labels) > 1 and sum(signs) > 1 and is_general else []


def _numbered(names: list[str]) -> list[int]:
    """Which names count up from the first position, after one stem."""
    found = {k: each for k, name in enumerate(names) if (each := _POSITION.fullmatch(name))}
    stem = next((each[1] for each in found.values() if fold(each[2]) in _FIRST), None)
    kept = [k for k, each in found.items() if each[1] == stem]
    return kept if len(kept) >= max(2, len(names) - _MOST_OTHERS) else []
