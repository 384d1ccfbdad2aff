"""The built-in estimators, each with its name in model files, its colour and its description."""

from dataclasses import dataclass

from rcgrid.estimators.base import Estimator
from rcgrid.estimators.bayesian.dirichlet import DirichletMixture
from rcgrid.estimators.bayesian.hierarchical import HierarchicalBayes
from rcgrid.estimators.bayesian.normal import BayesianNormalMixedLogit
from rcgrid.estimators.bayesian.smooth_mixture import SmoothMixture
from rcgrid.estimators.classes.latent_class import LatentClass
from rcgrid.estimators.grid.likelihood import GridLikelihood
from rcgrid.estimators.grid.logit_mixed import LogitMixedLogit
from rcgrid.estimators.parametric.normal import MultinomialLogit, NormalMixedLogit
from rcgrid.estimators.squares.elastic_net import ElasticNet
from rcgrid.estimators.squares.least_squares import FKRB


@dataclass(frozen=True)
class Method:
    """An estimator's class, its name in a model file, its colour, and the report's words for it.

    The colours are Okabe and Ito's without the yellow, which is lost on white, and Paul Tol's.
    """

    kind: type[Estimator]
    name: str
    colour: str
    description: str


_METHODS = (
    Method(
        FKRB,
        "fkrb",
        "#D55E00",
        "tastes of any shape, as shares of a few types (least squares on a grid)",
    ),
    Method(
        ElasticNet,
        "elastic_net",
        "#0072B2",
        "tastes of any shape, smoothed (the elastic net on a grid)",
    ),
    Method(DirichletMixture, "dirichlet", "#009E73", "tastes of any shape (Bayesian, on a grid)"),
    Method(
        GridLikelihood,
        "grid_likelihood",
        "#882255",
        "tastes of any shape, as shares of a few types (likelihood on a grid)",
    ),
    Method(
        LogitMixedLogit,
        "logit_mixed",
        "#AA4499",
        "tastes follow a flexible smooth curve (the logit-mixed logit)",
    ),
    Method(SmoothMixture, "smooth", "#332288", "tastes of any smooth shape (a Bayesian mixture)"),
    Method(
        HierarchicalBayes,
        "hierarchical_bayes",
        "#44AA99",
        "each person has tastes of their own (hierarchical Bayes)",
    ),
    Method(
        LatentClass, "latent_class", "#DDAA33", "people fall into a few segments (latent classes)"
    ),
    Method(
        NormalMixedLogit,
        "normal",
        "#CC79A7",
        "tastes follow a bell curve or another set shape (the usual mixed logit)",
    ),
    Method(
        BayesianNormalMixedLogit,
        "bayesian_normal",
        "#56B4E9",
        "tastes follow a bell curve or another set shape (Bayesian)",
    ),
    Method(MultinomialLogit, "logit", "#777777", "everyone has the same tastes"),
)
METHODS = {method.name: method.kind for method in _METHODS}
# By the name of the class, which is what a fit has as its ``estimator``.
BY_CLASS = {method.kind.__name__: method for method in _METHODS}


def default_estimators() -> dict[str, Estimator]:
    """Those that are compared when none is named."""
    return {name: METHODS[name]() for name in ("fkrb", "elastic_net", "dirichlet", "normal")}
