"""How the cross-validated elastic net's time grows with the cases and with the points."""

import rcgrid as rc
from comparisons.benchmarks.harness import Row, isolated, paper_fit


def run() -> list[Row]:
    (_, base), _ = isolated(paper_fit, rc.ElasticNet(), 10_000, 250, 7)
    rows = []
    for what, n_cases, n_points, limit in [
        ("cases", 100_000, 250, 12),
        ("points", 10_000, 2500, 30),
    ]:
        (_, seconds), peak = isolated(paper_fit, rc.ElasticNet(), n_cases, n_points, 2)
        rows.append(
            Row(
                work=f"Elastic net, ten times the {what}",
                ours=f"{seconds:.1f} s, {peak:.2f} GB",
                beside=f"10,000 cases, 250 points: {base:.3f} s",
                result=f"{seconds / base:.1f} times as long",
                target=f"at most {limit} times",
                met=seconds <= limit * base,
            )
        )
    return rows
