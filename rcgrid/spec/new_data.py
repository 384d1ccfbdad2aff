"""Checks of rows that a fit has not seen, and the codes by which its kernel knows their labels."""

import difflib
from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import fold, locate, match
from rcgrid.errors import DataError, first_few, phrase, suggest, warn
from rcgrid.numerics.arrays import Ints
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.terms import Terms

# The likeness, by difflib, of a label of five letters with one of them wrong.
_MISSPELT = 0.8
_SHARE_ONE = "fit with one coefficient for all alternatives."


def check_new_data(terms: Terms, data: ChoiceData) -> None:
    if data.outside_good != terms.outside_good:
        raise DataError(
            f"The model was fitted with outside_good={terms.outside_good}, but this data has "
            f"outside_good={data.outside_good}. Build it with the same setting."
        )
    named = [label for pair in data.core.treated_as.items() for label in pair]
    if terms.opt_out is not None and (match(named, [terms.opt_out]) == 0).any():
        raise DataError(
            f"treat_as names the opt-out {terms.opt_out!r}, which has no attributes and is like "
            "no other alternative. Leave it out."
        )
    is_new = locate(data.core.treated_labels, terms.alternatives) < 0
    is_new &= np.arange(len(is_new)) != data.core.opt_out_code
    if terms.alternatives and (new := [*dict.fromkeys(compress(data.core.treated_labels, is_new))]):
        if new[0] not in data.alternatives or list(data.core.treated_labels).count(new[0]) > 1:
            raise DataError(
                f"treat_as gives {new[0]!r} as the alternative to be like, but the fit does not "
                f"know it. {suggest(new[0], terms.alternatives)}"
            )
        raise DataError(
            f"The alternative {first_few(map(repr, new))} is new, and the model has constants or "
            "by-alternative coefficients, which it cannot know for a new one. Use the labels it "
            f"was fitted on ({first_few(map(repr, terms.alternatives))}), or fit a model whose "
            "coefficients all apply to every alternative. " + _how_to_treat(new[0])
        )
    for name in terms.model.by_alternative:
        _warn_of_unused_values(terms, data, name)
    for name in [x for x in terms.blank if x not in terms.model.by_alternative]:
        if filled := terms.reader(data).filled_on(name, terms.absent_from(name), with_zeros=False):
            warn(
                f"{name!r} was blank on {first_few(map(repr, filled))} when the model was fitted, "
                "and has values there now, which count wherever a coefficient applies. If it still "
                "does not belong there, change it only on the other alternatives."
            )


def _warn_of_unused_values(terms: Terms, data: ChoiceData, name: str) -> None:
    """What an alternative never had in fitting has no coefficient there."""
    columns = terms.reader(data)
    untaken = (term for term in terms.untaken if term.column == name)
    if new := [
        f"{t.level!r} on {t.alternative!r}"
        for t in untaken
        if (columns.term(t, strict=False) > 0).any()
    ]:
        warn(
            f"{name!r} was never {first_few(new)} when the model was fitted, so that has no "
            f"coefficient and counts as the alternative's reference level. To let it count, "
            f"{_SHARE_ONE}"
        )
    own = [term for term in (*terms.random, *terms.fixed) if term.column == name]
    if name in terms.levels or any(term.alternative is None for term in own):
        return
    base = terms.model.base if terms.opt_out is None else terms.opt_out
    if base is None and not terms.outside_good:
        base = next(iter(terms.alternatives), None)
    for factors in dict.fromkeys(term.factors for term in own):
        covered = columns.rows_of([base, *(t.alternative for t in own if t.factors == factors)])
        is_used = np.abs(columns.product(factors, ~covered, strict=False)) > 0
        if lacking := data.alternatives[np.unique(data.core.alternative_codes[is_used])].tolist():
            warn(
                f"{name!r} was always 0 on {first_few(map(repr, lacking))} when the model was "
                "fitted, so it has no coefficient there and these values have no effect. To let "
                f"them count, {_SHARE_ONE}"
            )


def kernel_codes(terms: Terms, data: ChoiceData) -> tuple[Ints, tuple[Hashable, ...], Ints | None]:
    """Each row's code as in fitting; each code's label, and position in the data's labels."""
    if not terms.codes:
        return data.core.alternative_codes, (), None
    labels, treated = terms.codes, data.core.treated_labels
    codes = locate(treated, terms.codes)
    if terms.opt_out is not None and data.core.opt_out_code >= 0:
        codes[data.core.opt_out_code] = locate([terms.opt_out], terms.codes)[0]
    _warn_of_new_labels(terms, data, codes)
    is_new = (codes < 0) | pd.Index(codes).duplicated()
    if isinstance(terms.model.kernel, NestedLogit):
        labels += tuple(treated[k] for k in np.flatnonzero(is_new))
    elif len(set(treated)) < len(treated):
        raise DataError(
            "Two options stand for the same alternative, which only the logit and the nested "
            "logit allow. Offer them in turn, or give them different alternatives."
        )
    codes[is_new] = len(terms.codes) + np.arange(is_new.sum())
    positions = np.full(codes.max() + 1, -1)
    positions[codes] = np.arange(len(codes))
    return codes[data.core.alternative_codes], labels, positions


def _warn_of_new_labels(terms: Terms, data: ChoiceData, codes: Ints) -> None:
    """Nests need to know every label. Another kernel may, so it is told of likely misprints."""
    is_nested = isinstance(terms.model.kernel, NestedLogit)
    treated, alone = data.core.treated_labels, data.core.treated_as
    new = [treated[k] for k in np.flatnonzero(codes < 0) if alone.get(treated[k]) != treated[k]]
    if not new:
        return
    absent = {
        fold(terms.codes[k]): terms.codes[k] for k in np.setdiff1d(range(len(terms.codes)), codes)
    }
    near = [x for y in new[:5] for x in difflib.get_close_matches(fold(y), absent, 1, _MISSPELT)]
    if is_nested or near:
        effect = "it is in no nest" if is_nested else "the kernel takes it for a new one"
        hint = f" Did you mean {absent[near[0]]!r}?" if near else ""
        warn(
            f"The fit has not seen the alternative {first_few(map(repr, new))}, so {effect}.{hint} "
            + _how_to_treat(new[0])
        )


def _how_to_treat(label: Hashable) -> str:
    return (
        "To treat it like a fitted alternative, name that one "
        + phrase("treat_as", label=label)
        + " profile."
    )
