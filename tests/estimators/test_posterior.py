"""The driver that lengthens a run until its chains agree, on chains made by hand."""

import numpy as np
import pytest

from rcgrid.estimators.bayesian.posterior import ExtendableRun, sample_until_converged
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import WeightedPoints


class Scripted(ExtendableRun):
    """Independent draws, with one chain far off until the run has been lengthened enough."""

    def __init__(self, n_draws=1000, agrees_at=0, diverges_until=0, limit=10):
        self.n_draws, self.agrees_at, self.diverges_until = n_draws, agrees_at, diverges_until
        self.limit, self.rounds = limit, 0

    def tastes(self):
        shares = np.random.default_rng(0).uniform(0.2, 0.4, (4, self.n_draws))
        shares[0] += 0.5 * (self.rounds < self.agrees_at)
        weights = np.column_stack([shares.ravel(), 1 - shares.ravel()])
        draws = Draws(kind="posterior", shape=shares.shape, weights=weights)
        points = np.array([[0.0], [1.0]])
        return WeightedPoints(names=("x",), points=points, weights=weights.mean(0), draws=draws)

    def is_at_limit(self):
        return self.rounds >= self.limit

    def lengthen(self, convergence):
        self.rounds += 1

    def divergence_warnings(self):
        return ("It diverged.",) * (self.rounds < self.diverges_until)


@pytest.mark.parametrize(
    ("script", "rounds", "agrees"),
    [
        ({}, 0, True),
        ({"agrees_at": 2}, 2, True),
        ({"diverges_until": 3}, 3, True),
        ({"agrees_at": 5, "limit": 1}, 1, False),
        ({"agrees_at": 5, "n_draws": 50}, 0, False),
    ],
)
def test_a_run_goes_on_until_it_passes_or_cannot(script, rounds, agrees):
    run = Scripted(**script)
    _, convergence = sample_until_converged(run, 4 * run.n_draws, ())
    assert (run.rounds, not convergence.warnings(0)) == (rounds, agrees)
