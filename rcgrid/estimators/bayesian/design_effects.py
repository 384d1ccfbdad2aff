"""What sampling weights and clusters do to variances, and a posterior's allowance for that.

A *design effect* is an estimate's variance over what a simple random sample of as many people would
give it. A posterior divides the weights by one number, so that it claims no more information than
there is. That is Kish's (1965) if the weights are unrelated to the choices. Otherwise the scores of
a rough normal fit give the mean effect (Rao and Scott, 1981) of the fixed coefficients, of the
means and of the spreads. The largest is taken: with their mean, tails' intervals are too narrow.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rcgrid.errors import first_few, phrase
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.search import Searcher
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout

_MOST_STEPS = 30
# An interval this much too narrow holds the truth 83% of the time, where it should 90%.
_TOO_NARROW = 1.2
# The chance of a warning about some coefficient when no interval is too narrow.
_FALSE_ALARMS = 0.01


@dataclass(frozen=True, kw_only=True)
class DesignEffects:
    """What a posterior divides the weights by, and what it must then say of its intervals."""

    overall: float = 1.0
    warnings: tuple[str, ...] = ()
    details: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, workspace: Workspace, overall: float | None = None) -> "DesignEffects":
        """``overall`` is given for a posterior that has been sampled already."""
        return workspace.once(("design effects", overall), partial(_measure, workspace, overall))


def _measure(workspace: Workspace, overall: float | None) -> DesignEffects:
    layout, kish = workspace.design.layout, workspace.design.layout.design_effect
    if workspace.data.core.layout.shares is not None:
        # The people of a market are checked by how far its shares stray from the fit.
        layout = replace(layout, copies_are_clusters=True)
    if kish == 1 and not layout.is_clustered:
        return DesignEffects()
    family, details = Family.of(workspace, None, False), {}
    if layout.is_clustered:
        details["clusters"] = f"{layout.n_clusters:,}, which the posterior does not allow for"
    influences = workspace.once("influences", partial(_influences, workspace, family))
    if influences is None:
        return DesignEffects(overall=overall or kish, details=details)
    kinds = np.split(influences, np.cumsum([len(family.fixed), len(family.random)]), axis=1)
    overall = overall or max(_mean_effect(layout, each) for each in kinds if each.size)
    if overall != kish:
        details["weights"] = f"scaled to {layout.weights.sum() / overall:,.0f} people"
    narrow = _too_narrow(layout, influences, overall)
    listed = [f"{family.names[k]!r} by a factor of {narrow[k]:.1f}" for k in narrow]
    cause = (
        "The posterior takes the people of a cluster as independent, and they are not"
        if layout.is_clustered
        else "The sampling weights go with some tastes more than with others"
    )
    message = (
        f"{cause}, so some intervals are too narrow: {first_few(listed)}. Use "
        + phrase("bootstrap")
        + ", or the robust errors of NormalMixedLogit."
    )
    return DesignEffects(overall=overall, warnings=(message,) * bool(narrow), details=details)


def _influences(workspace: Workspace, family: Family) -> Floats | None:
    """(n_people, n_parameters) How far each person moves each estimate; their squares sum to 1."""
    weights = workspace.design.layout.weights
    # A user's kernel need not be defined off its grid, and may fail there in any way.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        scores = Searcher(workspace, family, _MOST_STEPS, seed=0).rough_scores()
        scores = np.where(weights[:, None] > 0, scores, 0.0)
        scores -= weights @ scores / weights.sum()
        influences = scores @ np.linalg.pinv((scores.T * weights) @ scores, hermitian=True)
        influences /= np.sqrt(weights @ influences**2)
        if np.isfinite(influences).all():
            return np.asarray(influences)
    return None


def _mean_effect(layout: Layout, influences: Floats) -> float:
    """The mean over some parameters, shrunk to Kish's as far as chance explains the gap."""
    kish, sizes = layout.design_effect, (influences**2).mean(axis=1)
    if kish == 1:
        return kish
    excess, sizes = layout.sampling_weights - kish, sizes - 1 / layout.weights.sum()
    gap = (layout.weights * excess) @ sizes
    squares = (layout.weights * layout.sampling_weights) @ excess**2
    noise = squares * np.average(sizes**2, weights=layout.weights)
    return float(kish + gap - noise / gap) if gap**2 > noise else kish


def _too_narrow(layout: Layout, influences: Floats, overall: float) -> dict[int, float]:
    """Sandwich errors over the posterior's, for the parameters in which that is beyond chance."""
    from scipy.special import chdtri

    weights, sampling = layout.weights[:, None], layout.sampling_weights[:, None]
    sums, times = layout.cluster_sums(weights * influences)
    ratios = times @ sums**2 / overall
    # Their variance by chance, from pairs within a cluster and from the weights (Satterthwaite).
    squares = layout.cluster_sums(weights * sampling * influences**2)[0]
    single = weights * sampling * influences**4 * (2 * sampling**2 - (sampling - overall) ** 2)
    noise = np.maximum(2 * times @ squares**2 - single.sum(axis=0), 1e-12) / overall**2
    limits = chdtri(2 / noise, _FALSE_ALARMS / len(ratios)) * noise / 2
    is_narrow = ratios > np.maximum(limits, _TOO_NARROW**2)
    return {int(k): float(np.sqrt(ratios[k])) for k in np.argsort(-ratios) if is_narrow[k]}
