"""The whole cross-validated elastic net, beside NumPy's one Gram matrix and beside R."""

import numpy as np

import rcgrid as rc
from comparisons.benchmarks import r_peer
from comparisons.benchmarks.harness import Row, isolated, paper_fit, require_agreement, timed
from rcgrid.simulation import paper_continuous

WORK = "Elastic net, 10 folds x 101 penalties, 10,000 cases, 250 points"


def run() -> list[Row]:
    (fit, seconds), peak = isolated(paper_fit, rc.ElasticNet(), 10_000, 250, 7)
    ours, weights = f"{seconds:.3f} s, {peak:.2f} GB", fit.distribution.weights.to_numpy()
    design = paper_continuous(n_cases=10_000, n_points=250)
    data = design.simulate()
    table, points = data.to_frame(), design.grid.points.to_numpy()
    x = table[["x1", "x2"]].to_numpy()

    def plain() -> tuple[np.ndarray, np.ndarray]:
        exponential = np.exp(x @ points.T).reshape(10_000, 4, 250)
        kernel = (exponential / (1 + exponential.sum(axis=1, keepdims=True))).reshape(-1, 250)
        return kernel, kernel.T @ kernel

    (kernel, gram), floor = timed(plain, 7)
    gradient = gram @ weights - table["chosen"].to_numpy() @ kernel + fit.tuning.penalty * weights
    gap = weights @ gradient - gradient.min()
    require_agreement("Our weights and the optimum on NumPy's Gram matrix", gap, 1e-6)
    rows = [
        Row(
            work=WORK,
            ours=ours,
            beside=f"NumPy building the kernel and one Gram matrix: {floor:.3f} s",
            result=f"{seconds / floor:.1f} times as long",
            target="at most 4 times",
            met=seconds <= 4 * floor,
        )
    ]
    if reason := r_peer.missing("quadprog"):
        return [*rows, Row(work="The same", ours=ours, beside=reason)]
    (theirs,), curve, their_weights = np.split(r_peer.run_r("path.R", data, design.grid), [1, 102])
    require_agreement("The curves", np.abs(curve - fit.tuning.curve["mse"].values).max(), 1e-6)
    require_agreement("The weights", np.abs(their_weights - weights).max(), 1e-6)
    return [
        *rows,
        Row(
            work="The same",
            ours=ours,
            beside=f"R with quadprog on Gram matrices: {theirs:.1f} s",
            result=f"{theirs / seconds:.0f} times faster",
            target="100 times faster",
            met=bool(theirs >= 100 * seconds),
        ),
    ]
