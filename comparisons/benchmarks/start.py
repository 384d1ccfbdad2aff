"""What a new process pays: the import, and a first fit with and without compiled code on disk."""

import os
import subprocess
import sys
import tempfile

from comparisons.benchmarks.harness import Row

PROGRAM = """
import time
started = time.perf_counter()
import rcgrid as rc
imported = time.perf_counter()
from comparisons.replicate.mode_canada import MODEL
rc.ElasticNet().fit(MODEL, rc.datasets.mode_canada())
print(imported - started, time.perf_counter() - imported)
"""


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        outputs = [
            subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
            for _ in range(3)
        ]
    imports, (cold, *warm) = zip(*(map(float, output.split()) for output in outputs), strict=True)
    return [
        Row(
            work="`import rcgrid`",
            ours=f"{min(imports):.2f} s",
            target="under a second",
            met=min(imports) < 1,
        ),
        Row(
            work="A process's first elastic net on ModeCanada, loading cvxpy",
            ours=f"{min(warm):.1f} s",
            beside=f"the first after installing, which compiles: {cold:.1f} s",
        ),
    ]
