"""Running a study of designs by methods by replications, so that it can be stopped and resumed."""

import json
import re
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import rcgrid as rc
from comparisons.replicate import page


@dataclass(frozen=True, kw_only=True)
class Study:
    """``measure(design, method, replication)`` gives a record, which is kept as a JSON file."""

    name: str
    designs: Collection[str]
    methods: Collection[str]
    replications: int
    measure: Callable[[str, str, int], dict[str, object]]

    def run(self, about: str, arguments: Sequence[str] | None) -> tuple[pd.DataFrame, bool]:
        """The records that the command line asks for, and whether they are the whole study."""
        parser, methods = page.parser(about, self.replications), list(self.methods)
        parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
        options = parser.parse_args(arguments)
        folder = options.folder / self.name
        folder.mkdir(parents=True, exist_ok=True)
        jobs = (
            delayed(self._kept)(folder, design, method, replication)
            for replication in range(options.replications)
            for design in self.designs
            for method in options.methods
        )
        results = pd.DataFrame(Parallel(n_jobs=options.workers or -1)(jobs))
        return results, options.replications == self.replications and options.methods == methods

    def _kept(self, folder: Path, design: str, method: str, replication: int) -> dict[str, object]:
        path = folder / f"{re.sub(r'\W+', '_', design)}-{method}-{replication}.json"
        if not path.exists():
            started = time.process_time()
            with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
                record = self.measure(design, method, replication)
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(record | {"seconds": time.process_time() - started}))
            partial.replace(path)
        return {"design": design, "method": method, **json.loads(path.read_text())}
