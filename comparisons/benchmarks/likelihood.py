"""GridLikelihood, kernel included, beside the solver alone of R's mixsqp."""

import rcgrid as rc
from comparisons.benchmarks import r_peer
from comparisons.benchmarks.harness import Row, isolated, paper_fit, require_agreement
from rcgrid.simulation import paper_continuous

WORK = "`GridLikelihood`, 10,000 cases, 250 points"


def run() -> list[Row]:
    (fit, seconds), peak = isolated(paper_fit, rc.GridLikelihood(), 10_000, 250, 5)
    ours = f"{seconds:.3f} s, {peak:.2f} GB"
    if reason := r_peer.missing("mixsqp"):
        return [Row(work=WORK, ours=ours, beside=reason)]
    design = paper_continuous(n_cases=10_000, n_points=250)
    theirs, value = r_peer.run_r("likelihood.R", design.simulate(), design.grid)
    lead = fit.log_likelihood - value
    require_agreement("The log-likelihoods", abs(lead), 0.5)
    return [
        Row(
            work=WORK,
            ours=ours,
            beside=f"R's mixsqp, without building the kernel: {theirs:.2f} s",
            result=f"{theirs / seconds:.0f} times faster; log-likelihood {lead:+.1e} from its",
            target="faster, and no worse",
            met=bool(seconds < theirs and lead > -1e-6),
        )
    ]
