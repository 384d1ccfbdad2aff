"""Telling alternatives that are positions on a screen from those whose labels mean something."""

import re

import numpy as np
import pandas as pd

from rcgrid.data.labels import factorize, fold, match, text_of
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.study.report.analysis import Analysis
from rcgrid.study.scenarios import Scenario
from rcgrid.study.schema import listed

BY_POSITION = (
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


def screen_positions(analysis: Analysis, title: str) -> list[str]:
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
    is_read = np.isin(core.alternative_codes, match(labels, core.structure.alternatives))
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
