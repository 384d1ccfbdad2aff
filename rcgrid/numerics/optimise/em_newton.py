"""Climb the likelihood of a mixture, by steps that begin as EM's and turn into Newton's."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.threads import stop_if_abandoned

# No parameter moves by more than this in a step, or than half its own size.
_LONGEST_STEP = 2.0
# Damping is the share of EM in a step, the rest being Newton's method.
_LEAST_DAMPING = 1e-7


class Iterate(Protocol):
    """A log-likelihood at one vector of parameters, which are of order 1."""

    @property
    def vector(self) -> Floats: ...

    @property
    def value(self) -> float: ...

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, and the complete and the missing information (Louis, 1982)."""

    def moved(self, step: Floats) -> Self: ...


@dataclass(eq=False)
class Climb[P: Iterate]:
    """A climb that can be taken further."""

    place: P
    damping: float = 1.0
    gain: float = np.inf  # what the last step promised

    def run(self, steps: int, settled: float) -> Self:
        """At most this many steps, or until one promises less than ``settled``."""
        stop_if_abandoned()
        for _ in range(steps):
            if not self.gain > settled or not self._step(settled):
                break
        return self

    def _step(self, settled: float) -> bool:
        from scipy.linalg.lapack import dposv

        here = self.place
        gradient, complete, missing = here.derivatives()
        complete.flat[:: len(complete) + 1] += 1e-13 * complete.trace() + 1e-12
        reach, length = np.maximum(_LONGEST_STEP, np.abs(here.vector) / 2), 1.0
        while length > 1e-6:
            _, step, failed = dposv(complete - (1 - self.damping) * missing, gradient)
            if not failed:
                # EM's steps are short where the surface is flat, and so promise too little.
                self.gain = float(gradient @ step) * (1 + 100 * self.damping)
                if not self.gain > settled:
                    return False
                step *= length / max(1.0, (np.abs(step) / reach).max())
                there = here.moved(step)
                ratio = (there.value - here.value) / (gradient @ step)
                if ratio > 1e-4:
                    factor = 0.3 if ratio > 0.35 else 1.0 if ratio > 0.15 else 2.0
                    self.damping = min(max(self.damping * factor, _LEAST_DAMPING), 1.0)
                    self.place = there
                    return True
            if self.damping == 1.0 or not failed:
                length /= 2
            self.damping = min(max(3 * self.damping, 1e-3), 1.0)
        self.gain = 0.0
        return False
