"""Appendix B's update of the fixed coefficients on ModeCanada, beside the two-step fit."""

from functools import partial

import rcgrid as rc
from comparisons.benchmarks.harness import Row, timed
from comparisons.replicate.mode_canada import MODEL


def run() -> list[Row]:
    data, rows = rc.datasets.mode_canada(), []
    for estimator in (rc.FKRB, rc.ElasticNet):
        (_, frozen), (fit, seconds) = (
            timed(partial(estimator(fixed=how).fit, MODEL, data), 4)
            for how in ("two_step", "update")
        )
        rows.append(
            Row(
                work=f'`{estimator.__name__}(fixed="update")`, ModeCanada',
                ours=f"{seconds:.2f} s",
                beside=f"its two-step fit: {frozen:.2f} s",
                result=f"{seconds / frozen:.1f} times as long",
                target="at most 10 times",
                met=fit.converged and seconds <= 10 * frozen,
            )
        )
    return rows
