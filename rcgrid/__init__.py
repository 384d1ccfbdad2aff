"""The distribution of tastes in discrete choice, without assuming that it is normal."""

from importlib import import_module
from typing import TYPE_CHECKING

from rcgrid import _startup, constraints, datasets  # noqa: F401  _startup must come first.
from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage, control_function
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    RcgridError,
    RcgridWarning,
    SpecificationError,
)
from rcgrid.estimators.base import Estimator
from rcgrid.estimators.bayesian.dirichlet import DirichletMixture
from rcgrid.estimators.bayesian.from_draws import fit_from_draws
from rcgrid.estimators.bayesian.hierarchical import HierarchicalBayes
from rcgrid.estimators.bayesian.normal import BayesianNormalMixedLogit
from rcgrid.estimators.bayesian.smooth_mixture import SmoothMixture
from rcgrid.estimators.classes.latent_class import LatentClass
from rcgrid.estimators.grid.estimator import GridEstimator, Solution
from rcgrid.estimators.grid.likelihood import GridLikelihood
from rcgrid.estimators.grid.logit_mixed import LogitMixedLogit
from rcgrid.estimators.grid.matrix import fit_matrix
from rcgrid.estimators.grid.problem import GridProblem
from rcgrid.estimators.parametric.normal import MultinomialLogit, NormalMixedLogit
from rcgrid.estimators.squares.elastic_net import ElasticNet
from rcgrid.estimators.squares.least_squares import FKRB
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.bootstrap import bootstrap
from rcgrid.evaluation.compare import compare
from rcgrid.evaluation.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from rcgrid.evaluation.profile.interval import profile_interval
from rcgrid.files.read_table import read_table
from rcgrid.numerics import caching as _caching
from rcgrid.postestimation.wtp import WillingnessToPay
from rcgrid.results.comparison import Comparison
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.results.load import load
from rcgrid.results.publishing.table import Table, table
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import BinaryProbit, FunctionKernel
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.model import Model
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import interval

if TYPE_CHECKING:
    from rcgrid import bayes as bayes
    from rcgrid import diagnostics as diagnostics
    from rcgrid import plots as plots
    from rcgrid import simulation as simulation
    from rcgrid.study.choice_study import read_study
    from rcgrid.study.report.writing import report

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
    "Estimator",
    "FirstStage",
    "Fit",
    "FitDiagnostics",
    "FunctionKernel",
    "Grid",
    "GridEstimator",
    "GridLikelihood",
    "GridProblem",
    "HierarchicalBayes",
    "Kernel",
    "LatentClass",
    "LikelihoodRatio",
    "Logit",
    "LogitMixedLogit",
    "Model",
    "MultinomialLogit",
    "NestedLogit",
    "NormalMixedLogit",
    "PartitionedData",
    "RcgridError",
    "RcgridWarning",
    "SmoothMixture",
    "Solution",
    "SpecificationError",
    "Table",
    "WillingnessToPay",
    "Workspace",
    "bootstrap",
    "compare",
    "constraints",
    "control_function",
    "datasets",
    "fit_from_draws",
    "fit_matrix",
    "interval",
    "likelihood_ratio",
    "load",
    "profile_interval",
    "read_study",
    "read_table",
    "report",
    "table",
]

# These, some of which load a slow library, are imported on first use.
_SUBPACKAGES = ("bayes", "diagnostics", "plots", "simulation")
_FUNCTIONS = {"read_study": "study.choice_study", "report": "study.report.writing"}

_caching.house_pytensor()


def __getattr__(name: str) -> object:
    if name in _SUBPACKAGES:
        return import_module(f"rcgrid.{name}")
    if name in _FUNCTIONS:
        return getattr(import_module(f"rcgrid.{_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'rcgrid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_SUBPACKAGES, *_FUNCTIONS})
