"""The normal mixed logit on the Electricity panel, standard errors included, beside xlogit."""

import warnings
from importlib.util import find_spec

import rcgrid as rc
from comparisons.benchmarks.harness import Row, isolated, require_agreement, timed

NAMES = ["pf", "cl", "loc", "wk", "tod", "seas"]


def _ours(nodes: int, repeats: int) -> tuple[float, float]:
    model, data = rc.Model(random=NAMES), rc.datasets.electricity()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The nodes are too few")
        rc.NormalMixedLogit(rule="halton", nodes=20).fit(model, data)
        estimator = rc.NormalMixedLogit(rule="halton", nodes=nodes)
        fit, seconds = timed(lambda: estimator.fit(model, data), repeats)
    return fit.log_likelihood, seconds


def _adapted() -> Row:
    model, data = rc.Model(random=NAMES), rc.datasets.electricity()
    ours, seconds = timed(lambda: rc.NormalMixedLogit(correlated=True).fit(model, data), 3)
    sobol = rc.NormalMixedLogit(correlated=True, rule="sobol", nodes=8192)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The nodes are too few")
        theirs, their_seconds = timed(lambda: sobol.fit(model, data))
    errors = [abs(fit.log_likelihood - fit.log_density(data).sum()) for fit in (ours, theirs)]
    return Row(
        work="Correlated normal, Electricity panel, adapted nodes",
        ours=f"{seconds:.2f} s, log-likelihood off by {errors[0]:.1f}",
        beside=f"8,192 Sobol nodes: {their_seconds:.0f} s, off by {errors[1]:.1f}",
        result=f"{their_seconds / seconds:.0f} times faster",
        target="10 times faster, and within 1",
        met=their_seconds >= 10 * seconds and errors[0] <= 1,
    )


def _xlogit(nodes: int) -> tuple[float, float]:
    from xlogit import MixedLogit

    table, model = rc.datasets.electricity().to_frame(), MixedLogit()
    _, seconds = timed(
        lambda: model.fit(
            X=table[NAMES],
            y=table["choice"],
            varnames=NAMES,
            alts=table["alt"],
            ids=table["case"],
            panels=table["person"],
            randvars=dict.fromkeys(NAMES, "n"),
            n_draws=nodes,
            verbose=0,
        )
    )
    return model.loglikelihood, seconds


def run() -> list[Row]:
    work = "Normal mixed logit, Electricity panel, 600 Halton nodes"
    (value, seconds), peak = isolated(_ours, 600, 3)
    ours = f"{seconds:.2f} s, {peak:.2f} GB"
    first = Row(work=work, ours=ours, beside="skipped: needs xlogit (pip install xlogit)")
    if find_spec("xlogit"):
        (their_value, theirs), their_peak = isolated(_xlogit, 600)
        require_agreement("The log-likelihoods", abs(value - their_value), 0.01)
        first = Row(
            work=work,
            ours=ours,
            beside=f"xlogit: {theirs:.1f} s, {their_peak:.2f} GB",
            result=f"{theirs / seconds:.0f} times faster",
            target="5 times faster",
            met=theirs >= 5 * seconds,
        )
    (value, seconds), peak = isolated(_ours, 4000, 1)
    return [
        first,
        Row(
            work="The same, 4,000 nodes",
            ours=f"{seconds:.1f} s, {peak:.2f} GB",
            result=f"log-likelihood {value:.1f}",
            target="under 1 GB",
            met=peak < 1,
        ),
        _adapted(),
    ]
