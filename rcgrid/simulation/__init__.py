"""Simulated choices, known truths, and Monte Carlo studies of any estimators."""

from rcgrid.simulation.base import Truth
from rcgrid.simulation.choices import simulate_choices
from rcgrid.simulation.designs import SHAPES, benchmark, paper_continuous, paper_discrete
from rcgrid.simulation.distributions import Discrete, Independent, Mixture, Normal
from rcgrid.simulation.experiment import Experiment, rmise
from rcgrid.simulation.study import run_study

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
