"""The cost of a posterior that includes the fixed coefficients, on ModeCanada, in CPU seconds."""

import time
from dataclasses import replace

import rcgrid as rc
from comparisons.benchmarks.harness import Row, require_agreement
from comparisons.replicate.mode_canada import MODEL


def _run(estimator: rc.Estimator, data: rc.ChoiceData) -> tuple[rc.Fit, float, str]:
    """The fit, its effective draws a second, and both in words."""
    started = time.process_time()
    fit = estimator.fit(MODEL, data)
    seconds, size = time.process_time() - started, fit.diagnostics.effective_size
    return fit, size / seconds, f"{seconds:.1f} CPU s, effective size {size:,.0f}"


def run() -> list[Row]:
    data, normal = rc.datasets.mode_canada(), rc.BayesianNormalMixedLogit()
    dirichlet, smooth = rc.DirichletMixture(fixed="sample"), rc.SmoothMixture()
    for each in (dirichlet, smooth):  # Imports and compilation are not timed.
        each.fit(rc.Model(random=["time"], fixed=["cost"]), data.query("case <= 600"))
    pairs = [
        ('`DirichletMixture(fixed="sample")`', dirichlet, "frozen", {"fixed": "two_step"}),
        ("`SmoothMixture`", smooth, "frozen", {"fixed": "two_step"}),
        ("`BayesianNormalMixedLogit`", normal, "by NUTS", {"sampler": "nuts"}),
    ]
    rows = []
    for name, estimator, label, other in pairs:
        fit, rate, ours = _run(estimator, data)
        peer, peer_rate, theirs = _run(replace(estimator, **other), data)
        gaps = (fit.fixed - peer.fixed).abs() / fit.fixed_draws().std(("chain", "draw")).to_pandas()
        require_agreement("The fixed coefficients, in posterior deviations,", gaps.max(), 2.0)
        rows.append(
            Row(
                work=f"{name}, ModeCanada",
                ours=ours,
                beside=f"{label}: {theirs}",
                result=f"{rate / peer_rate:.2g} times the effective draws a second",
            )
        )
    return rows
