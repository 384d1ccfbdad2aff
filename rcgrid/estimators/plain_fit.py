"""The plain logit, which starts every search and is the least that a fit should reach."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rcgrid.errors import READ_OPTIONS, first_few
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.logit.mixing import Mixing
from rcgrid.numerics.logit.plain import EXTREME, PlainLogit, fit_plain_logit
from rcgrid.numerics.optimise.bfgs import climb
from rcgrid.postestimation.individuals import log_likelihood
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.parameter_index import SCALE
from rcgrid.tastes.points import WeightedPoints

# On larger data the plain fit is found on this many rows a coefficient, and judged on them all.
# It need only be near its best, so a short search will do.
_SAMPLE_ROWS, _MOST_STEPS = 2000, 30
# What a sound fit may lose to the plain one: this much and 1 a coefficient, for chance, and this
# share of the whole, for the spacing of its points.
_CHANCE_LOSS, _SPACING_LOSS = 3.0, 0.002


def plain_start(workspace: Workspace) -> PlainLogit:
    """The model's scaled coefficients at the plain logit, or zeros for a kernel not like it.

    A kernel's own parameters are at their starts.
    """
    design = workspace.design
    if not workspace.kernel.linear_utility:
        none = np.zeros(len(design.scales), dtype=bool)
        return PlainLogit(design.special.at_starts(np.zeros(len(none)), design.scales), none, none)
    return workspace.once("plain logit", lambda: _plain_logit(design, design))


def _plain_logit(sample: Design, whole: Design) -> PlainLogit:
    """On a sample, in the scales of the whole."""
    sample = sample.compact
    found = fit_plain_logit(sample.x / whole.column_scales, sample.layout, sample.offset)
    special = whole.special
    scaled = special.at_starts(found.coefficients, whole.scales)
    if special.scale is not None:
        scaled = special.from_utility(scaled, -scaled[special.scale] or 1.0)
    return replace(found, coefficients=scaled)


def parameter_warnings(workspace: Workspace, fit: Fit) -> tuple[str, ...]:
    """Warnings about the estimates of a kernel's own parameters, and of the scale."""
    design, own = workspace.design, workspace.terms.parameters
    found = list(workspace.kernel.own_warnings({name: float(fit.fixed[name]) for name, _ in own}))
    if (at := design.special.scale) is not None:
        price = workspace.terms.model.wtp_space
        scale = (
            fit.distribution.quantile(0.5)[SCALE] if at < len(design.random) else fit.fixed[SCALE]
        )
        # An estimator may hold the scale above 0, and the plain logit then shows what it hides.
        if min(scale, plain_start(workspace).coefficients[at]) <= 0:
            found.append(
                f"A higher {price!r} goes with being chosen more often, so the scale is not "
                "positive and the coefficients are not amounts that anyone would pay. If the "
                "column holds minus the price, reverse its sign. Otherwise the price may stand in "
                "for a quality that the model lacks."
            )
    return tuple(found)


def separation_warnings(workspace: Workspace, consequence: str) -> tuple[str, ...]:
    names = np.array([*workspace.design.random, *workspace.design.fixed])
    separating = names[plain_start(workspace).separating].tolist()
    if not separating:
        return ()
    return (
        f"Perfect separation: {first_few(map(repr, separating))} predicts some choices without "
        f"error, so {consequence}. Leave the column out, merge rare categories, or add data.",
    )


def data_warnings(workspace: Workspace) -> tuple[str, ...]:
    """Warnings about the choices themselves, which hold for every estimator."""
    return workspace.once("data warnings", partial(_data_warnings, workspace))


def _data_warnings(workspace: Workspace) -> tuple[str, ...]:
    found = []
    if workspace.design.layout.outside_good and not workspace.source.total(_outside_choices):
        found.append(
            "Nobody chose the outside good, so the coefficients are bent to explain why not, and "
            "even their signs may be wrong. Set outside_good to false, or keep the cases in which "
            "nothing was chosen."
        )
    design = workspace.design
    if (2 * np.abs(design.compact.x).max(axis=0) > EXTREME * design.column_scales).any():
        swayed = np.array([*design.random, *design.fixed])[plain_start(workspace).swayed].tolist()
        if swayed:
            found.append(
                f"A few values of {first_few(map(repr, swayed))}, over a hundred times as far out "
                "as is usual, decide its coefficient. If they are codes for a missing value or an "
                "alternative that was not on offer, say so with missing= or available=."
                + READ_OPTIONS
            )
    for term, values in zip(workspace.terms.traits.terms, design.traits.T, strict=True):
        apart = np.abs(values - np.median(values))[design.layout.weights > 0]
        if apart.any() and apart.max() > EXTREME * np.median(apart[apart > 0]):
            found.append(
                f"A few values of the trait {term.name!r} are over a hundred times as far out as "
                "is usual, and decide its shifts. If they are codes for a missing value, replace "
                "them or leave those people out. If they are real, use the trait's logarithm."
            )
    return tuple(found)


def _outside_choices(design: Design) -> float:
    layout = design.layout
    return float(layout.weights[layout.person_of_case] @ (layout.chosen < 0))


def below_plain(workspace: Workspace, fit: Fit, remedy: str) -> tuple[str, ...]:
    """A warning if a plain logit fits clearly better than this mixture."""
    design = workspace.design
    # A parametric search that fell short has said why.
    if not design.random or (fit.core.tastes.is_parametric and not fit.converged):
        return ()
    plain = _plain_fit(workspace, np.append(fit.distribution.quantile(0.5), fit.fixed))
    if plain is None:
        return ()
    point, value = plain
    least = value - _CHANCE_LOSS - len(design.scales) - _SPACING_LOSS * abs(value)
    if not fit.log_likelihood < least:
        return ()
    near = [f"{name!r} near {v:.4g}" for name, v in zip(design.random, point, strict=True)]
    return (
        f"These estimates do not fit as well as a plain logit (log-likelihood "
        f"{fit.log_likelihood:.1f} against {value:.1f}), which puts {first_few(near)}. {remedy}",
    )


def _plain_fit(workspace: Workspace, start: Floats) -> tuple[Floats, float] | None:
    """The best single point and its log-likelihood, if they can be had.

    A user's kernel is searched from the (n_random + n_fixed,) coefficients ``start``, and from 0.
    """
    design, kernel = workspace.design, workspace.kernel
    sample = design.sample(_SAMPLE_ROWS * len(design.scales))
    scales, n_random = design.scales, len(design.random)

    def objective(scaled: Floats) -> tuple[float, Floats]:
        point, fixed = np.split(scaled / scales, [n_random])
        scores = kernel.evaluator.scores(sample, Mixing.on_points(point[None], np.ones(1)), fixed)
        people = sample.layout.weights
        slopes = np.hstack([scores.mean, scores.fixed]) / scales
        return float(people @ scores.values), slopes * people[:, None]

    def from_start(scaled: Floats) -> tuple[Floats, float]:
        if not kernel.evaluator.is_logit:
            scaled = climb(objective, scaled, _MOST_STEPS, frequencies=sample.layout.frequencies)[0]
        point, fixed = np.split(scaled / scales, [n_random])
        tastes = WeightedPoints(
            names=design.random, points=point[None], weights=np.ones(1), fixed=fixed
        )
        of_part = partial(log_likelihood, tastes, kernel=kernel.evaluator)
        return point, workspace.source.total(of_part)

    def from_logit() -> tuple[Floats, float] | None:
        plain = None if sample is design else _plain_logit(sample, design)
        if plain is None or plain.separating.any():  # A sample may lack a rare level's choices.
            plain = plain_start(workspace)
        return None if plain.separating.any() else from_start(plain.coefficients)

    if kernel.linear_utility:
        return workspace.once("plain fit", from_logit)
    found = []
    for scaled in (start * scales, plain_start(workspace).coefficients):
        # A user's kernel need not be defined off its grid, and may fail there in any way.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            found.append(from_start(scaled))
    return max(found, key=lambda each: each[1], default=None)
