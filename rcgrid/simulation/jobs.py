"""One replication of a study: running it, and keeping it on disk."""

import json
import os
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.workspace import Workspace
from rcgrid.results.fit import Fit
from rcgrid.simulation.experiment import Experiment

type Measure = Callable[[Fit, ChoiceData], float]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one estimator made of one data set. ``error`` is empty unless it failed."""

    metrics: dict[str, float] = field(default_factory=dict)
    converged: bool = False
    error: str = ""
    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Replication:
    """One simulated data set and the fits to it. ``folder`` belongs to these settings alone."""

    experiment: Experiment
    estimators: Mapping[str, Estimator]
    measures: Mapping[str, Measure]
    seed: int
    folder: Path | None

    def run(self) -> dict[str, Outcome]:
        data = self.experiment.simulate(self.seed)
        workspace: Workspace | None = None
        outcomes = {}
        for name, estimator in self.estimators.items():
            started = time.process_time()
            try:
                workspace = workspace or Workspace(self.experiment.model, data)
                fit = workspace.fit(estimator)
            except (MemoryError, OSError, ImportError):
                raise  # The machine's fault, which must not be kept as the estimator's result.
            except Exception as error:
                message = f"{type(error).__name__}: {error}"
                outcomes[name] = Outcome(error=message, seconds=time.process_time() - started)
                continue
            seconds = time.process_time() - started
            metrics = self.experiment.score(fit).to_dict() | self._measure(fit, data)
            outcomes[name] = Outcome(
                metrics=metrics, converged=bool(fit.converged), seconds=seconds
            )
        # Results return in order, so a worker that waited to hand this over could lose it.
        if self.folder is not None and self.folder.is_dir():
            self.save(outcomes)
        return outcomes

    def load(self) -> dict[str, Outcome] | None:
        """The saved outcomes; None if there are none, or if the file is damaged."""
        if self.folder is None:
            return None
        try:
            saved = json.loads(self._file.read_bytes())
            if saved["settings"] != self.folder.name or saved["seed"] != self.seed:
                return None
            return {name: Outcome(**saved["outcomes"][name]) for name in self.estimators}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self, outcomes: Mapping[str, Outcome]) -> None:
        """Write the whole file or none of it."""
        if self.folder is None:
            return
        record = {
            "settings": self.folder.name,
            "seed": self.seed,
            "outcomes": {name: asdict(outcome) for name, outcome in outcomes.items()},
        }
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            with partial.open("w", encoding="utf-8") as file:
                json.dump(record, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._file)
        finally:
            partial.unlink(missing_ok=True)

    @property
    def _file(self) -> Path:
        assert self.folder is not None
        return self.folder / f"{self.seed}.json"

    def _measure(self, fit: Fit, data: ChoiceData) -> dict[str, float]:
        values = {}
        for name, measure in self.measures.items():
            value = measure(fit, data)
            try:
                values[name] = float(value)
            except (TypeError, ValueError):
                raise SpecificationError(
                    f"The measure {name!r} returned a {type(value).__name__}. Return one number, "
                    "or NaN where it does not apply."
                ) from None
        return values
