"""The time of ``SmoothMixture`` beside ``DirichletMixture``, both with their default settings."""

import warnings

import rcgrid as rc
from comparisons.benchmarks.harness import Row, require_agreement, timed
from rcgrid import simulation as sim

_SEEDS = range(3)


def _fits(design: sim.Experiment, seed: int) -> tuple[float, float]:
    data = design.simulate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RcgridWarning)
        smooth, ours = timed(lambda: rc.SmoothMixture(box=design.box).fit(design.model, data))
        other, theirs = timed(lambda: rc.DirichletMixture(grid=design.grid).fit(design.model, data))
    gap = (smooth.distribution.mean() - other.distribution.mean()).abs() / design.truth.sd()
    require_agreement("The two fits' means, in true standard deviations,", gap.max(), 0.5)
    return ours, theirs


def run() -> list[Row]:
    _fits(sim.paper_continuous(n_points=25), 0)  # Imports and compilation are not timed.
    design = sim.paper_continuous(n_cases=10_000, n_points=250)
    times = [_fits(design, seed) for seed in _SEEDS]
    ours, theirs = (sum(each) / len(times) for each in zip(*times, strict=True))
    return [
        Row(
            work=f"`SmoothMixture`: 10,000 cases, mean of {len(times)} data sets",
            ours=f"{ours:.1f} s",
            beside=f"`DirichletMixture`, 250 points: {theirs:.1f} s",
            result=f"{ours / theirs:.2f} times the time",
            target="at most 2",
            met=ours <= 2 * theirs,
        )
    ]
