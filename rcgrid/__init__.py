"""The distribution of tastes in discrete choice, without assuming that it is normal."""

from rcgrid.data import datasets
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.files.read_table import read_table
from rcgrid.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    RcgridError,
    RcgridWarning,
    SpecificationError,
)
from rcgrid.estimators.elastic_net import ElasticNet
from rcgrid.estimators.fkrb import FKRB
from rcgrid.estimators.grid_likelihood import GridLikelihood
from rcgrid.estimators.logit import MultinomialLogit
from rcgrid.estimators.matrix import fit_matrix
from rcgrid.estimators.normal import NormalMixedLogit
from rcgrid.evaluation.compare import compare
from rcgrid.results.comparison import Comparison
from rcgrid.results.distribution import Distribution
from rcgrid.results.fit import Fit
from rcgrid.results.interval import interval
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.kernels import BinaryProbit, FunctionKernel, Logit
from rcgrid.spec.model import Model

__version__ = "0.1.0"

__all__ = [
    "FKRB",
    "BinaryProbit",
    "ChoiceData",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "Design",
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
    "RcgridError",
    "RcgridWarning",
    "SpecificationError",
    "compare",
    "datasets",
    "fit_matrix",
    "interval",
    "read_table",
]
