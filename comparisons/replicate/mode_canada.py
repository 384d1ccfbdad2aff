"""The paper's application: travel time in the choice of train, air or car."""

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.replicate import published
from comparisons.replicate.page import mark

MODEL = rc.Model(
    random=["time"],
    fixed=["freq", "cost"],
    by_alternative=["income", "dist", "urban"],
    constants=True,
    base="car",
)
# How near the paper's mean elasticities ours are expected to come.
MARGIN = 0.02
_KEYS = ["estimator", "changed", "responding"]


def fit_all(data: rc.ChoiceData) -> dict[str, rc.Fit]:
    """The normal first step, and both second steps on 100 points within 3 of its deviations."""
    first = rc.NormalMixedLogit(rule="halton", nodes=100).fit(MODEL, data)
    mean, sd = first.parameters["estimate"][["time", "sd(time)"]]
    grid = rc.Grid.uniform({"time": (mean - 3 * sd, mean + 3 * sd)}, per_axis=100)
    return {
        "fkrb": rc.FKRB(grid=grid, first_step=first).fit(MODEL, data),
        "elastic_net": rc.ElasticNet(grid=grid, first_step=first).fit(MODEL, data),
        "normal": first,
    }


def elasticities(fits: dict[str, rc.Fit], data: rc.ChoiceData) -> pd.DataFrame:
    """The mean and the median over travellers, by estimator, changed and responding mode."""
    parts = {}
    for name, fit in fits.items():
        each = fit.elasticities(data, "time")
        summaries = {"mean": each.mean("case"), "median": each.median("case")}
        parts[name] = pd.DataFrame({key: value.to_series() for key, value in summaries.items()})
    return pd.concat(parts, names=_KEYS)


def tables(fits: dict[str, rc.Fit], data: rc.ChoiceData) -> dict[str, pd.DataFrame]:
    ours = elasticities(fits, data)
    ratios = pd.concat({name: ours.loc[name] / ours.loc["elastic_net"] for name in fits})
    return {
        "first_step": _first_step(fits["normal"], data),
        "weights": _weights(fits),
        "elasticities": _by_mode(ours, published("mode_canada_elasticities"), MARGIN),
        "ratios": _by_mode(ratios, published("mode_canada_ratios"), np.inf),
    }


def _first_step(fit: rc.Fit, data: rc.ChoiceData) -> pd.DataFrame:
    null = rc.MultinomialLogit().fit(rc.Model(constants=True), data).log_likelihood
    overall = {"log-likelihood": fit.log_likelihood, "McFadden R2": 1 - fit.log_likelihood / null}
    lines = []
    for name, estimate, se in published("mode_canada_first_step").itertuples(index=False):
        if name in overall:
            lines.append([name, f"{overall[name]:.3f} ({estimate:.3f})", ""])
        else:
            ours, error = fit.parameters.loc[name, ["estimate", "std_error"]]
            lines.append([f"`{name}`", f"{ours:.5f} ({estimate:.3f})", f"{error:.4f} ({se:.3f})"])
    return pd.DataFrame(lines, columns=["", "Estimate", "Standard error"])


def _weights(fits: dict[str, rc.Fit]) -> pd.DataFrame:
    lines = []
    for row in published("mode_canada_weights").itertuples():
        fit = fits[row.estimator]
        above = 100 * (1 - fit.distribution.cdf({"time": [0.0]})[0])
        lines.append(
            {
                "Estimator": f"`{row.estimator}`",
                "Positive weights": f"{(fit.distribution.weights > 1e-3).sum()} ({row.positive})",
                "Mean": f"{fit.distribution.mean()['time']:.5f} ({row.mean:.5f})",
                "Weight above 0, %": f"{above:.2f} ({row.above_zero_pct:.1f})",
                "Penalty": f"{fit.tuning.penalty:.1f}" if fit.tuning else "0",
                "Log-likelihood": f"{fit.log_likelihood:.2f}",
            }
        )
    return pd.DataFrame(lines)


def _by_mode(ours: pd.DataFrame, paper: pd.DataFrame, margin: float) -> pd.DataFrame:
    lines: dict[tuple[str, str], dict[str, str]] = {}
    for statistic in ("mean", "median"):
        for key, theirs in paper.set_index(_KEYS)[statistic].items():
            value, (estimator, changed, responding) = ours.loc[key, statistic], key
            line = lines.setdefault(key[:2], {"Estimator": f"`{estimator}`", "Time of": changed})
            line[f"{statistic.capitalize()}, {responding}"] = mark(
                f"{value:.3f} ({theirs:.3f})", abs(value - theirs) > margin
            )
    return pd.DataFrame(lines.values())
