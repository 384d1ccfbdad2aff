"""The elastic net on the likelihood beside the one on least squares, in CPU seconds."""

import time

import rcgrid as rc
from comparisons.benchmarks.harness import Row
from comparisons.panels import PANELS


def run() -> list[Row]:
    load, model = PANELS["Swissmetro"]
    data, times = load(), {"squares": [], "likelihood": []}
    for _ in range(3):
        for loss, taken in times.items():
            started = time.process_time()
            rc.ElasticNet(loss=loss).fit(model, data)
            taken.append(time.process_time() - started)
    squares, likelihood = map(min, times.values())
    return [
        Row(
            work='`ElasticNet(loss="likelihood")`, Swissmetro, first step and 10 folds',
            ours=f"{likelihood:.2f} CPU s",
            beside=f"on least squares: {squares:.2f} CPU s",
            result=f"{likelihood / squares:.1f} times as long",
            target="at most 5 times",
            met=likelihood <= 5 * squares,
        )
    ]
