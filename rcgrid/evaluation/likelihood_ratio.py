"""The likelihood-ratio test of one fit within another."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcgrid.errors import DataError, SpecificationError, first_few, warn
from rcgrid.evaluation.nesting import INSTEAD, Nesting, has_correlations, nesting_of
from rcgrid.results.fit import Fit
from rcgrid.results.uncertainty import normal_covariance

# A larger model may fall this far below a smaller one through the error of integration alone.
_SLACK = 0.05
_USUAL_LEVELS = (0.1, 0.05, 0.01)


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
        effect (Rao and Scott's correction). It is NaN if the restriction cannot be traced to the
        larger fit's parameters, and None if classical errors serve.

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
    ``NormalMixedLogit``, or ``LatentClass`` with one number of classes. Models that cannot be
    nested are refused, and those that only the data could show to be so give a warning.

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
        remedy = "Pass the smaller model first." if df else f"Neither is a restriction. {INSTEAD}"
        raise SpecificationError(
            f"The first fit has {len(ours)} parameters and the second {len(theirs)}. {remedy}"
        )
    nesting = nesting_of(small, large)
    gain = large.log_likelihood - small.log_likelihood
    if gain < -_SLACK:
        raise SpecificationError(
            f"The larger model's log-likelihood is lower, by {-gain:.3f}. Either it does not "
            "contain the smaller model, or its search stopped at a poor maximum, which more "
            "starts or nodes may mend."
        )
    for role, fit in (("smaller", small), ("larger", large)):
        if not fit.converged:
            warn(f"The {role} fit did not converge, so the test may be wrong. See its warnings.")
    if nesting.doubts:
        warn(
            "The larger model does not seem to contain the smaller one, and p then means nothing: "
            f"{'; '.join(nesting.doubts)}. {INSTEAD}"
        )
    statistic, boundary = max(2 * gain, 0.0), nesting.boundary
    is_correlated = has_correlations(large)
    p = _tail(statistic, df, len(boundary), is_correlated)
    robust_p = None
    if large.diagnostics.covariance == "robust":
        effect = _design_effect(large, nesting, df)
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
    elif small.core.terms.outside_good != large.core.terms.outside_good:
        cause = "only one has an outside good"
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


def _design_effect(large: Fit, nesting: Nesting, df: int) -> float:
    """The mean eigenvalue of the restrictions' robust covariance over their classical one."""
    from scipy.linalg import null_space

    assert large.parameters is not None
    classical, robust = (normal_covariance(large, x) for x in ("std_error", "robust_std_error"))
    errors = np.sqrt(classical.diagonal())
    errors = np.where(errors > 0, errors, 1.0)
    kept = pd.DataFrame(nesting.directions, columns=large.parameters.index, dtype=np.float64)
    directions = kept.fillna(0.0).to_numpy() / errors
    restrictions = null_space(directions / (np.abs(directions).max(1, keepdims=True) + 1e-300))
    used = np.abs(restrictions).max(axis=1) > 1e-9
    restrictions = (restrictions / errors[:, None])[used]
    classical, robust = (
        restrictions.T @ each[np.ix_(used, used)] @ restrictions for each in (classical, robust)
    )
    if len(classical) != df or not np.isfinite([classical, robust]).all():
        return math.nan
    return float(np.trace(np.linalg.pinv(classical) @ robust)) / df or math.nan


def _warn_of_design(p: float, robust_p: float) -> None:
    cause = (
        "The likelihood takes the choices as independent and equally weighted, and these are not, "
        "as their robust errors show."
    )
    if math.isnan(robust_p):
        warn(f"{cause} So p may be too small. Test with the robust fit.covariance instead.")
    elif any((p < level) != (robust_p < level) for level in _USUAL_LEVELS):
        warn(f"{cause} Allowing for that, p is {robust_p:.3g} and not {p:.3g}: report robust_p.")
