"""Details and warnings for a fit to shares, rankings or best-worst answers, or with a residual."""

from dataclasses import replace

import numpy as np

from rcgrid.errors import first_few, phrase
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.individuals import log_likelihoods
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.share_design import ShareDesign

# Shares are overdispersed if they stray this many times as much as sampling would make them, in
# variance, and by this many standard deviations of that ratio.
_DISPERSED, _BEYOND_CHANCE = 2.0, 4.0


def described(fit: Fit, workspace: Workspace, *, is_least_squares: bool) -> Fit:
    """The fit with the kind of its data, and without any figure that rests on a nominal size."""
    core, layout = workspace.data.core, workspace.data.core.layout
    if absent := workspace.terms.absent:
        listed = (f"{name} on {first_few(labels)}" for name, labels in absent.items())
        fit = replace(fit, details={**fit.details, "absent": first_few(listed, 12, "; ")})
    if residuals := workspace.terms.residuals:
        held = (
            f"{', '.join(residuals)}, taken as known, so errors may be far too small. Use "
            + phrase("bootstrap_first_stage")
        )
        fit = replace(fit, details={**fit.details, "control function": held})
    if core.roles.weight is not None and not layout.lacks_sizes:
        total, squares = workspace.source.total(_weights_and_squares)
        fit = replace(
            fit, diagnostics=replace(fit.diagnostics, effective_people=total**2 / squares)
        )
    if core.answers is None:
        return fit
    if layout.shares is None:
        words = core.answers.noun
        if is_least_squares and workspace.design.layout.is_later is not None:
            words += "; least squares takes the first choices alone"
        return replace(fit, details={**fit.details, "answers": words})
    markets = int(np.count_nonzero(layout.weights))
    diagnostics = replace(fit.diagnostics, markets=markets)
    if not layout.lacks_sizes:
        return replace(fit, diagnostics=diagnostics)
    diagnostics = replace(diagnostics, first_step_log_likelihood=None)
    return replace(
        fit,
        log_likelihood=np.nan,
        n_cases=markets,
        n_people=markets,
        diagnostics=diagnostics,
        details={**fit.details, **diagnostics.details()},
    )


def _weights_and_squares(design: Design) -> Floats:
    layout = design.layout
    return np.array([layout.weights.sum(), layout.weights @ layout.sampling_weights])


def dispersion_warnings(workspace: Workspace, fit: Fit) -> tuple[str, ...]:
    """A warning if overdispersed shares make a posterior too narrow, or BIC's choice too large."""
    design, misled = workspace.design, []
    if fit.draw_kind == "posterior":
        misled.append("The posterior takes them as independent, so its intervals are too narrow")
    if fit.selection is not None and len(fit.selection) > 1:
        misled.append("BIC takes them as independent, so it picks too large a model")
    if not (misled and isinstance(design, ShareDesign)):
        return ()
    (state,) = fit.core.tastes.states(False)
    layout, markets = design.layout, design.compact.layout
    logs = log_likelihoods(state, design, workspace.kernel.evaluator)
    # Unlike Pearson's statistic, the deviance is not swollen by a few sales that were unlikely.
    sold = layout.counts > 0
    deviance = 2 * layout.counts[sold] @ (np.log(design.groups.fractions[sold]) - logs[sold])
    cells = (np.diff(markets.case_starts) + markets.outside_good - 1)[markets.counts > 0].sum()
    ratio = deviance / max(cells, 1)
    if ratio < max(_DISPERSED, 1 + _BEYOND_CHANCE * np.sqrt(2 / max(cells, 1))):
        return ()
    return (
        f"The shares stray from the fit {ratio:,.1f} times as much, in variance, as sampling "
        f"explains, as when the people of a market share a demand shock. {'. '.join(misled)}. Use "
        + phrase("bootstrap_and_compare")
        + " to choose, which resample whole markets.",
    )
