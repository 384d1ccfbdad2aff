"""The distribution of tastes in discrete choice, without assuming that it is normal."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from rcgrid import constraints, datasets
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.files.read_table import read_table
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    RcgridError,
    RcgridWarning,
    SpecificationError,
)
from rcgrid.estimators.bayesian_normal import BayesianNormalMixedLogit
from rcgrid.estimators.dirichlet import DirichletMixture
from rcgrid.estimators.elastic_net import ElasticNet
from rcgrid.estimators.fkrb import FKRB
from rcgrid.estimators.grid_likelihood import GridLikelihood
from rcgrid.estimators.logit import MultinomialLogit
from rcgrid.estimators.matrix import fit_matrix
from rcgrid.estimators.normal import NormalMixedLogit
from rcgrid.estimators.smooth_mixture import SmoothMixture
from rcgrid.evaluation.bootstrap import bootstrap
from rcgrid.evaluation.compare import compare
from rcgrid.results.comparison import Comparison
from rcgrid.results.distribution import Distribution
from rcgrid.results.fit import Fit
from rcgrid.results.from_draws import fit_from_draws
from rcgrid.results.interval import interval
from rcgrid.results.storage.files import load
from rcgrid.results.welfare import WillingnessToPay
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.kernels import BinaryProbit, FunctionKernel, Logit
from rcgrid.spec.model import Model

if TYPE_CHECKING:
    from rcgrid import bayes as bayes
    from rcgrid import diagnostics as diagnostics
    from rcgrid import plots as plots
    from rcgrid import simulation as simulation

__version__ = "0.1.0"

__all__ = [
    "FKRB",
    "BayesianNormalMixedLogit",
    "BinaryProbit",
    "ChoiceData",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "Design",
    "DirichletMixture",
    "Distribution",
    "ElasticNet",
    "Fit",
    "FunctionKernel",
    "Grid",
    "GridLikelihood",
    "Kernel",
    "Logit",
    "Model",
    "MultinomialLogit",
    "NormalMixedLogit",
    "PartitionedData",
    "RcgridError",
    "RcgridWarning",
    "SmoothMixture",
    "SpecificationError",
    "WillingnessToPay",
    "bootstrap",
    "compare",
    "constraints",
    "datasets",
    "fit_from_draws",
    "fit_matrix",
    "interval",
    "load",
    "read_table",
]


def __getattr__(name: str) -> ModuleType:
    """These subpackages, some of which load a slow library, are imported on first use."""
    if name in ("bayes", "diagnostics", "plots", "simulation"):
        return import_module(f"rcgrid.{name}")
    raise AttributeError(f"module 'rcgrid' has no attribute {name!r}")
