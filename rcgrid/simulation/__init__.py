"""Simulated choices, known truths, and Monte Carlo studies of any estimators."""

from rcgrid.simulation.choices import simulate_choices
from rcgrid.simulation.designs import SHAPES, benchmark, paper_continuous, paper_discrete
from rcgrid.simulation.experiment import Experiment
from rcgrid.simulation.metrics import rmise
from rcgrid.simulation.study import run_study
from rcgrid.simulation.truth import Truth
from rcgrid.simulation.truths import Discrete, Independent, Mixture, Normal

__all__ = [
    "SHAPES",
    "Discrete",
    "Experiment",
    "Independent",
    "Mixture",
    "Normal",
    "Truth",
    "benchmark",
    "paper_continuous",
    "paper_discrete",
    "rmise",
    "run_study",
    "simulate_choices",
]
