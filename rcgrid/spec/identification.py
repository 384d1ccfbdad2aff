"""Refuse, before any fitting, a model that the data cannot identify."""

from dataclasses import replace
from functools import partial

import numpy as np

from rcgrid.data.labels import locate
from rcgrid.errors import SpecificationError, first_few, phrase
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.plain import EXTREME, contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.formulas.expansion import Term
from rcgrid.spec.terms import Terms

# The least eigenvalue of the columns' correlations below which they count as collinear.
_COLLINEAR = 1e-11


def check_identified(terms: Terms, design: Design, labels: list[object]) -> None:
    """On the cases as offered. ``labels`` are the alternatives that their positions stand for."""
    terms.kernel.check_identified(design)
    if not terms.kernel.linear_utility:
        return
    listed = [*terms.random, *terms.fixed]
    if (scale := design.special.scale) is not None:
        listed[scale] = replace(listed[scale], name=str(terms.model.wtp_space))
    _check_constants(listed, design, labels, terms.opt_out)
    _check_traits(terms, design)
    listed += [Term(name, name) for name in terms.traits.names(terms.random)]
    products = partial(_cross_products, scales=design.column_scales)
    within = sum(design.map(products, len(listed)), np.zeros((2, len(listed), len(listed))))
    differences, levels = within
    spread = np.sqrt(differences.diagonal())
    flat = spread <= 1e-13 * np.sqrt(levels.diagonal())
    _refuse_empty([t for t, size in zip(listed, levels.diagonal(), strict=True) if not size], terms)
    if flat.any():
        _refuse_flat([term for term, is_flat in zip(listed, flat, strict=True) if is_flat])
    values, vectors = np.linalg.eigh(differences / np.outer(spread, spread))
    involved = np.abs(vectors[:, values < _COLLINEAR]).max(axis=1, initial=0.0) > 1e-4
    if involved.any():
        _refuse_term_on_base([t for t, bad in zip(listed, involved, strict=True) if bad], terms)
        names = [repr(term.name) for term, bad in zip(listed, involved, strict=True) if bad]
        raise SpecificationError(
            f"{first_few(names, 10)} are collinear: within the choice sets, one is a combination "
            "of the others, so their coefficients cannot be told apart. Leave one of them out."
        )


def _check_traits(terms: Terms, design: Design) -> None:
    for term, values in zip(terms.traits.terms, design.traits.T, strict=True):
        if np.ptp(values[design.layout.weights > 0]) == 0:
            raise SpecificationError(
                f"The trait {term.name!r} is the same for everyone, so it cannot explain why their "
                "tastes differ. Leave it out of traits."
            )


def _refuse_term_on_base(collinear: list[Term], terms: Terms) -> None:
    """Name ``base=`` if the cause is one constant, or one trait, on every alternative."""
    model, labels = terms.model, terms.alternatives
    if len({(term.column, term.level) for term in collinear}) > 1:
        return
    if not labels or {term.alternative for term in collinear} != set(labels):
        return
    base = next((label for label in labels if label != terms.opt_out), labels[0])
    if model.base is not None:
        base = labels[locate([model.base], labels)[0]]
    on_base = next(term for term in collinear if term.alternative == base)
    listed = {*model.random, *model.fixed}
    free = [repr(term.alternative) for term in collinear if term.name not in listed]
    remedy = "Leave it out."
    if free:
        remedy = f"To keep it, make another alternative the base, as in base={free[0]}."
    elif model.base is None:
        remedy = "Leave out that one, or any other, whose alternative is then the base (base=)."
    raise SpecificationError(
        f"{on_base.name!r} is on the base alternative, {base!r}, which the others are measured "
        f"against, so it is collinear with theirs. {remedy}"
    )


def _cross_products(design: Design, scales: Floats) -> Floats:
    x, weights = design.x, design.layout.row_weights
    if own := design.special.own:
        x, scales = np.delete(x, own, axis=1), np.delete(scales, own)
    differences = contrasts(x, design.layout)
    # Shrinking a row keeps the rank, and keeps a code such as 99999 from hiding the other rows.
    weights = weights / np.maximum(np.abs(differences / scales).max(axis=1) / EXTREME, 1.0) ** 2
    return np.array([(differences.T * weights) @ differences, (x.T * weights) @ x])


def _refuse_empty(empty: list[Term], terms: Terms) -> None:
    """A product or an expression that is 0 throughout."""
    for term in empty:
        has_levels = any(factor.level is not None for factor in term.parts)
        if len(term.parts) > 1 and has_levels:
            raise SpecificationError(
                f"{term.name!r} is 0 on every row, since its factors never occur together, so its "
                f"coefficient is not identified. In place of {term.column!r}, list by name those "
                "of its coefficients that do occur, or merge rare levels."
            )
        if any(factor.is_expression for factor in term.parts):
            remedy = "Check it, or leave it out."
            if terms.opt_out is not None:
                remedy += f" The opt-out's row is not read: use 'constant[{terms.opt_out}]' for it."
            raise SpecificationError(
                f"{term.name!r} is 0 on every row, so its coefficient is not identified. {remedy}"
            )


def _refuse_flat(terms: list[Term]) -> None:
    names = first_few(repr(term.name) for term in terms)
    generic = list(dict.fromkeys(term.column for term in terms if term.alternative is None))
    remedy = "Leave it out of the model."
    if generic:
        remedy = f"Give it a coefficient for each alternative with by_alternative={generic!r}."
        remedy += f" Or multiply it by an attribute, as in 'cost:{generic[0]}'."
    raise SpecificationError(
        f"{names} is constant within every choice set, so it cannot affect a choice and its "
        f"coefficient is not identified. {remedy}"
    )


def _check_constants(
    terms: list[Term], design: Design, labels: list[object], opt_out: object
) -> None:
    with_constant = {term.alternative for term in terms if term.column is None}
    layout = design.layout
    times = np.bincount(design.positions, layout.row_weights * layout.wins, len(labels))
    if opt_out in labels and times[labels.index(opt_out)] == 0:
        raise SpecificationError(
            f"Nobody chose the opt-out {opt_out!r}, so its utility would be minus infinity. Leave "
            "out its rows and opt_out=, which loses no choice."
        )
    # When all the others have a constant, the base has one too, in effect.
    is_full = not layout.outside_good and len(with_constant) == len(labels) - 1 > 0
    unchosen = [
        repr(label)
        for label, count in zip(labels, times, strict=True)
        if count == 0 and (is_full or label in with_constant)
    ]
    if unchosen:
        raise SpecificationError(
            f"Nobody chose {first_few(unchosen)}, so its constant would be minus infinity. Drop "
            "that alternative's rows, or fit without constants."
        )
    if (
        layout.outside_good
        and len(with_constant) == len(labels)
        and not layout.outside_shares.any()
    ):
        raise SpecificationError(
            "Nobody chose the outside good, so the constants would be infinite. Build the data "
            "with " + phrase("false", name="outside_good") + "."
        )
