"""The likelihood-ratio test of one fit within another."""

import math
from dataclasses import dataclass

import numpy as np

from rcgrid.answers.classes import has_classes
from rcgrid.data.labels import fold
from rcgrid.errors import DataError, SpecificationError, first_few, warn
from rcgrid.results.fit import Fit
from rcgrid.results.uncertainty import normal_covariance
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.tastes.normals import TransformedNormals

# A larger model may fall this far below a smaller one through the error of integration alone.
_SLACK = 0.05
_USUAL_LEVELS = (0.1, 0.05, 0.01)
_INSTEAD = "Compare their aic or bic in fit.statistics, or their held-out scores with rc.compare."


@dataclass(frozen=True, kw_only=True, repr=False)
class LikelihoodRatio:
    """What ``likelihood_ratio`` returns.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood.
    df
        The number of parameters that the larger model adds.
    p
        The chance of so large a gain if the smaller model is true.
    boundary
        The coefficients that vary over people in the larger model only. Their spread is then
        tested at 0, the end of its range, and ``p`` is from a mixture of chi-squared laws.
    robust_p
        If the larger fit needs robust errors, ``p`` after dividing the statistic by the design
        effect (Rao and Scott's correction). It is NaN if the restriction is not simply that some
        parameters are dropped, and None if classical errors serve.

    Examples
    --------
    >>> data, logit = rc.datasets.mode_canada(), rc.MultinomialLogit()
    >>> small = logit.fit(rc.Model(fixed=["time", "cost"]), data)
    >>> large = logit.fit(rc.Model(fixed=["time", "cost"], by_alternative=["income"]), data)
    >>> test = rc.likelihood_ratio(small, large)
    >>> test.df, bool(test.p < 0.001)
    (2, True)
    """

    statistic: float
    df: int
    p: float
    boundary: tuple[str, ...] = ()
    robust_p: float | None = None

    def __repr__(self) -> str:
        text = f"Likelihood ratio {self.statistic:.3f}, df {self.df}, p = {self.p:.3g}"
        if self.boundary:
            text += f" (a spread of 0 is on the boundary: {first_few(map(repr, self.boundary))})"
        if self.robust_p is not None and not math.isnan(self.robust_p):
            text += f"; allowing for clusters and weights, p = {self.robust_p:.3g}"
        return text


def likelihood_ratio(small: Fit, large: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    Both must be maximum-likelihood fits of the same choices: ``MultinomialLogit``,
    ``NormalMixedLogit``, or ``LatentClass`` with one number of classes.

    Parameters
    ----------
    small
        The fit of the restricted model.
    large
        The fit of a model that becomes the smaller one at some values of its parameters.

    Returns
    -------
    LikelihoodRatio
        A record with ``statistic``, ``df`` and ``p``.

    Examples
    --------
    >>> data, logit = rc.datasets.mode_canada(), rc.MultinomialLogit()
    >>> small = logit.fit(rc.Model(fixed=["cost"]), data)
    >>> large = logit.fit(rc.Model(fixed=["cost", "time"]), data)
    >>> test = rc.likelihood_ratio(small, large)
    >>> test.df, test.p < 0.001
    (1, True)
    """
    ours, theirs = _parameters(small, "small"), _parameters(large, "large")
    _require_same_choices(small, large)
    if (df := len(theirs) - len(ours)) <= 0:
        remedy = "Pass the smaller model first." if df else f"Neither is a restriction. {_INSTEAD}"
        raise SpecificationError(
            f"The first fit has {len(ours)} parameters and the second {len(theirs)}. {remedy}"
        )
    boundary = _boundary(small, large)
    gain = large.log_likelihood - small.log_likelihood
    if gain < -_SLACK:
        raise SpecificationError(
            f"The larger model's log-likelihood is lower, by {-gain:.3f}. Either it does not "
            "contain the smaller model, or its search stopped at a poor maximum, which more "
            "starts or nodes may mend."
        )
    _warn_of_doubts(small, large)
    statistic, added = max(2 * gain, 0.0), [name for name in theirs if name not in ours]
    is_correlated = any(name.startswith("corr(") for name in added)
    p = _tail(statistic, df, len(boundary), is_correlated)
    robust_p = None
    if large.diagnostics.covariance == "robust":
        effect = _design_effect(large, added) if len(added) == df else math.nan
        robust_p = _tail(statistic / effect, df, len(boundary), is_correlated)
        _warn_of_design(p, robust_p)
    return LikelihoodRatio(statistic=statistic, df=df, p=p, boundary=boundary, robust_p=robust_p)


def _tail(statistic: float, df: int, n_spreads: int, is_correlated: bool) -> float:
    """Self and Liang's mixture: each spread is estimated at 0 half the time, and then adds none.

    With correlations, one new spread gives Stram and Lee's even mixture of the last two laws,
    which for several is an upper bound.
    """
    from scipy.stats import binom, chi2

    if statistic == 0:
        return 1.0
    lost = np.arange((min(n_spreads, 1) if is_correlated else n_spreads) + 1)
    tails = np.where(lost < df, chi2.sf(statistic, np.maximum(df - lost, 1)), 0.0)
    return float(binom.pmf(lost, lost[-1], 0.5) @ tails)


def _parameters(fit: Fit, role: str) -> list[str]:
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"{role} must be a Fit, not a {type(fit).__name__}. Fit both models first."
        )
    if fit.draw_kind in ("posterior", "prior"):
        cause = "is Bayesian, so its likelihood is not at a maximum"
    elif fit.parameters is None:
        cause = "has weights on a grid, for which the gain in likelihood has no known law"
    else:
        return list(map(str, fit.parameters.index))
    raise SpecificationError(
        f"The {role} fit, of {fit.estimator}, {cause}. Compare held-out scores with rc.compare."
    )


def _require_same_choices(small: Fit, large: Fit) -> None:
    cause = None
    one, other = (None if each.sample is None else each.sample.signature for each in (small, large))
    if small.n_cases != large.n_cases:
        cause = f"one has {small.n_cases:,} cases and the other {large.n_cases:,}"
    elif one is None or other is None:
        warn(
            "A fit from an older file does not record its choices, so only the number of cases "
            "was checked. Be sure that both fits are of the same data."
        )
    elif not math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-6):
        cause = "their cases, offers, choices or weights differ, or the labels of those"
    if cause:
        raise DataError(
            f"The two fits are of different data: {cause}. Their likelihoods cannot be compared. "
            "Fit both models on the same ChoiceData."
        )


def _shapes(fit: Fit) -> dict[str, str]:
    """Of the coefficients that vary over people, other than by their traits."""
    tastes = fit.core.tastes.unshifted
    if not isinstance(tastes, TransformedNormals):
        return dict.fromkeys(tastes.names if len(tastes.weights) > 1 else (), "classes")
    pairs = zip(tastes.names, tastes.shapes, strict=True)
    return {name: shape for name, shape in pairs if shape != "point"}


def _boundary(small: Fit, large: Fit) -> tuple[str, ...]:
    """The coefficients that gain a spread, once it is clear that nothing rules out nesting."""
    few, many = (len(f.core.tastes.weights) if has_classes(f.core) else 1 for f in (small, large))
    if few != many:
        raise SpecificationError(
            f"The fits have {few} and {many} classes. An empty class has no tastes to estimate, so "
            f"the gain in likelihood follows no chi-squared law. {_INSTEAD}"
        )
    ours, theirs = _shapes(small), _shapes(large)
    kernels = small.model.kernel, large.model.kernel
    cause = None
    if changed := [name for name, shape in ours.items() if theirs.get(name) != shape]:
        cause = f"{first_few(map(repr, changed))} does not vary over people in the same way in it"
    elif type(kernels[0]) is not type(kernels[1]) and not (
        type(kernels[0]) is Logit and isinstance(kernels[1], NestedLogit)
    ):
        is_own = not type(kernels[1]).__module__.startswith("rcgrid.spec")
        cause = None if is_own else f"its kernel is {kernels[1]!r}, and not {kernels[0]!r}"
    if cause:
        raise SpecificationError(
            f"The larger model does not contain the smaller one: {cause}. {_INSTEAD}"
        )
    return () if many > 1 else tuple(name for name in theirs if name not in ours)


def _warn_of_doubts(small: Fit, large: Fit) -> None:
    for role, fit in (("smaller", small), ("larger", large)):
        if not fit.converged:
            warn(f"The {role} fit did not converge, so the test may be wrong. See its warnings.")
    terms = large.core.terms.in_utility
    known = {fold(name) for term in terms for name in (term.name, term.column)}
    lacking = [
        term.name
        for term in small.core.terms.in_utility
        if not {fold(term.name), fold(term.column)} & known
    ]
    if lacking:
        warn(
            f"The larger model has no term {first_few(map(repr, lacking))}. The test holds only if "
            "its other terms can add up to that."
        )


def _design_effect(large: Fit, added: list[str]) -> float:
    """The mean eigenvalue of the added parameters' robust covariance over their classical one."""
    assert large.parameters is not None
    block = np.ix_(*[large.parameters.index.get_indexer(added)] * 2)
    classical, robust = (
        normal_covariance(large, column)[block] for column in ("std_error", "robust_std_error")
    )
    if not np.isfinite([classical, robust]).all() or classical.diagonal().min() <= 0:
        return math.nan
    units = np.sqrt(np.outer(classical.diagonal(), classical.diagonal()))
    effect = float(np.trace(np.linalg.pinv(classical / units) @ (robust / units))) / len(added)
    return effect or math.nan


def _warn_of_design(p: float, robust_p: float) -> None:
    cause = (
        "The likelihood takes the choices as independent and equally weighted, and these are not, "
        "as their robust errors show."
    )
    if math.isnan(robust_p):
        warn(f"{cause} So p may be too small. Test with the robust fit.covariance instead.")
    elif any((p < level) != (robust_p < level) for level in _USUAL_LEVELS):
        warn(f"{cause} Allowing for that, p is {robust_p:.3g} and not {p:.3g}: report robust_p.")
