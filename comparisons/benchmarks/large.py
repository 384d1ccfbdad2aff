"""The largest grids in published work, and a million cases. Memory is the whole process's peak."""

import rcgrid as rc
from comparisons.benchmarks.harness import Row, isolated, paper_fit

CASES = [
    ("Cross-validated elastic net", rc.ElasticNet(), 10_000, 10_001, 4),
    ("`FKRB`", rc.FKRB(), 10_000, 83_251, 4),
    ('`ElasticNet(penalty="max")`', rc.ElasticNet(penalty="max"), 10_000, 83_251, 4),
    ("Cross-validated elastic net", rc.ElasticNet(), 1_000_000, 250, 2),
]


def run() -> list[Row]:
    rows = []
    for name, estimator, n_cases, n_points, limit in CASES:
        (fit, seconds), peak = isolated(paper_fit, estimator, n_cases, n_points)
        rows.append(
            Row(
                work=f"{name}, {n_cases:,} cases, {n_points:,} points",
                ours=f"{seconds:.0f} s, {peak:.2f} GB",
                result=fit.details["solver"].split(", ")[-1],
                target=f"under {limit} GB, in minutes",
                met=fit.converged and peak < limit and seconds < 600,
            )
        )
    return rows
